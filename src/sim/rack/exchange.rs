//! Sends rows through a flow: routes them, and passes on those that the network delivers.

use std::ops::Range;
use std::rc::Rc;

use offload_dpu::operators::limit::Slice;
use offload_dpu::operators::partition::Partitioner;
use offload_dpu::pipeline::TaskBuilder;
use offload_dpu::runtime::{Buffered, Work, rows_in};
use offload_fabric::{Channel, Flow, Kind, Recording, Site, Stage, Usage, balance};
use offload_functions::{Evaluators, Properties};
use offload_plan::{Expr, Result, Type};
use offload_vector::hash::{crc_rows, mix};
use offload_vector::{Batch, Column, simd};

use crate::ends::{Arrivals, Outbox, RowEnds};
use crate::pruning::{Pruners, Pruning};
use crate::run::{Rack, Rows, Spread};
use crate::wire::Format;

/// A target makes rows of no more than this many bytes at a time.
const UNLOADED_BYTES: usize = 64 << 10;

/// From the keys of some rows and their count, the position of each row's target.
pub type Function<'a> = &'a (dyn Fn(&[Column], usize) -> Vec<u8> + Sync);

pub enum Route<'a> {
    /// To the node that the hash of some expressions gives.
    Keys(Vec<Expr>),
    Function(Vec<Site>, Vec<Expr>, Function<'a>),
    To(Site),
    /// From a card to its node.
    Home,
    /// To any of the nodes.
    Balanced,
    /// To all of these.
    Replicate(Vec<Site>),
    /// Partial aggregates, to the switch above.
    Combine,
}

/// A well-mixed word for each row, unrelated to the bytes of the CRC by which a node partitions its own rows.
pub fn routing_hashes(keys: &[Column], rows: usize) -> Vec<u64> {
    simd::map(&crc_rows(keys, rows), |crc| mix(crc.into()))
}

pub fn node_of(hash: u64, nodes: usize) -> u8 {
    (((hash >> 32) * nodes as u64) >> 32) as u8
}

/// About the bytes of each column on the wire.
pub fn wire_bytes(buffers: &[Buffered], columns: usize) -> Result<Vec<usize>> {
    let mut bytes = vec![0; columns];
    for buffer in buffers {
        bytes
            .iter_mut()
            .zip(buffer.clone().load()?.columns)
            .for_each(|(all, column)| *all += column.narrow_bytes());
    }
    Ok(bytes)
}

impl Rack<'_> {
    /// What computes `keys` from batches of `rows`.
    pub fn evaluators(&self, rows: &Rows, keys: &[Expr]) -> Result<Evaluators> {
        let bind =
            |builder: &mut TaskBuilder| keys.iter().map(|key| builder.bind(key, &rows.layout)).collect();
        let keys: Vec<Expr> = self.with_idle_builder(bind)?;
        Ok(Evaluators::new(&keys, rows.layout.len(), &self.job.services.env))
    }

    /// The values of `keys` for all rows, wherever they are. Only statistics come from this.
    pub fn key_columns(&self, rows: &Rows, keys: &[Expr]) -> Result<Batch> {
        let mut evaluators = self.evaluators(rows, keys)?;
        let mut batches = Vec::new();
        for buffer in rows.buffers.iter().flatten() {
            let evaluate = || evaluators.evaluate(buffer.clone().load()?);
            batches.push(Batch { rows: buffer.rows(), columns: self.measure(evaluate)?.0 });
        }
        self.runtime.threads.concat(&batches, &keys.iter().map(|key| key.ty).collect::<Vec<_>>())
    }

    fn targets(&self, route: &Route, sources: &[Site]) -> Vec<Site> {
        match route {
            Route::Keys(_) | Route::Home | Route::Balanced => self.nodes(),
            Route::Function(targets, ..) | Route::Replicate(targets) => targets.clone(),
            Route::To(site) => vec![*site],
            Route::Combine => {
                let mut above: Vec<Site> =
                    sources.iter().map(|it| it.parent(&self.configuration.profile)).collect();
                above.sort_unstable();
                above.dedup();
                above
            }
        }
    }

    /// Divides the rows of one source, and gives each part with the positions of its targets.
    fn route(
        &self,
        route: &Route,
        targets: &[Site],
        source: Site,
        buffers: Vec<Buffered>,
        rows: &Rows,
    ) -> Result<Vec<(Range<usize>, Vec<Buffered>)>> {
        let whole = |site: Site, buffers| {
            let at = targets.iter().position(|target| *target == site).expect("the site is a target");
            Ok(vec![(at..at + 1, buffers)])
        };
        let by_hash: Function =
            &|keys, rows| simd::map(&routing_hashes(keys, rows), |it| node_of(it, targets.len()));
        let (keys, function) = match route {
            Route::Keys(keys) => (keys, by_hash),
            Route::Function(_, keys, function) => (keys, *function),
            Route::To(site) => return whole(*site, buffers),
            Route::Home => return whole(source.port(), buffers),
            Route::Combine => return whole(source.parent(&self.configuration.profile), buffers),
            Route::Replicate(_) => return Ok(vec![(0..targets.len(), buffers)]),
            Route::Balanced => {
                let all = rows_in(&buffers) as f64;
                let mut dealt = 0.0;
                let mut offset = 0;
                let deal = |(at, share): (usize, f64)| {
                    dealt += share;
                    let slice = Slice { offset, count: (all * dealt).round() as usize - offset };
                    offset += slice.count;
                    Ok((at..at + 1, slice.of(buffers.clone())?))
                };
                return balance(targets.len(), &self.configuration.profile)
                    .into_iter()
                    .enumerate()
                    .map(deal)
                    .collect();
            }
        };
        let types: Vec<Type> = rows.layout.iter().map(|id| self.query.columns[id.0 as usize].ty).collect();
        let evaluators = self.evaluators(rows, keys)?;
        let threads = if keys.iter().any(Expr::is_serial) { 1 } else { usize::MAX };
        let partitioner = Partitioner {
            partitioning: &self.job.services.partitioning,
            types: &types,
            partitions: targets.len(),
            targets: &|batch| Ok(function(&evaluators.clone().evaluate(batch.clone())?, batch.rows)),
        };
        Ok((0..).map(|at| at..at + 1).zip(partitioner.run(buffers, threads)?).collect())
    }

    /// Carries the outboxes' rows to their targets, which have `local` rows already.
    fn carry(
        &self,
        flow: &Flow,
        outboxes: &[Outbox],
        local: &Arrivals,
        pruners: Option<&Pruners>,
    ) -> Result<(Arrivals, Recording)> {
        let profile = &self.configuration.profile;
        let ends: usize = flow.channels.iter().map(|(channel, _)| channel.targets.len()).sum();
        // Rings and inboxes each get an eighth of the query's memory.
        let room = self.runtime.memory.allowance() / 8 / ends.max(1);
        let segments = (room / profile.segment_bytes as usize).clamp(1, profile.segments as usize);
        let is_small = pruners.is_some() || profile.is_tuned_for_latency;
        let segment_bytes = if is_small { 128 } else { profile.segment_bytes as usize };
        let batch_segments = match self.keeps_arrival(flow) {
            true => 1,
            false => (room.min(UNLOADED_BYTES) / segment_bytes).max(1),
        };
        let mut ends = RowEnds::new(self.runtime, pruners, outboxes, local.clone(), segments, batch_segments);
        let (recording, _) = self.measure(|| self.network.borrow_mut().carry(flow, &mut ends, segments))?;
        Ok((ends.finish()?, recording))
    }

    /// Where a query fixes the order of its rows, a target sorts them by their sources, whatever a sequencer says.
    fn keeps_arrival(&self, flow: &Flow) -> bool {
        flow.channels.iter().any(|(channel, _)| channel.kind == Kind::Replicate)
            && self.configuration.profile.is_replication_ordered
            && !self.query.keeps_order
            && !self.query.is_serial
    }

    pub fn send(&self, mut rows: Rows, route: Route, pruning: Option<Pruning>) -> Result<Rows> {
        let pruners = pruning.map(|it| self.pruners(it, &mut rows)).transpose()?.flatten();
        let mut sources = self.schedule(std::mem::take(&mut rows.stage))?;
        let sites = self.targets(&route, &rows.spread.sites);
        let kind = match route {
            Route::Replicate(_) => Kind::Replicate,
            Route::Combine => Kind::Combiner,
            _ => Kind::Shuffle,
        };
        let mut flow = Flow { channels: Vec::new(), packet_entries: pruners.as_ref().map(|all| all.entries) };
        let mut outboxes = Vec::new();
        let mut local: Arrivals = vec![Vec::new(); sites.len()];
        for (position, buffers) in std::mem::take(&mut rows.buffers).into_iter().enumerate() {
            let source = rows.spread.sites[position];
            let format = Rc::new(Format::of(&buffers)?);
            let parts =
                self.charge(source, &mut sources, || self.route(&route, &sites, source, buffers, &rows))?;
            for (own, buffers) in parts.into_iter().filter(|(_, buffers)| rows_in(buffers) > 0) {
                let (first_target, targets) = (own.start, sites[own].to_vec());
                if targets == [source] {
                    local[first_target].extend(buffers.into_iter().map(|buffer| (position, buffer)));
                    continue;
                }
                let channel = Channel { kind, source, targets, is_pruned: pruners.is_some() };
                flow.channels.push((channel, rows_in(&buffers)));
                let (format, buffers) = (format.clone(), buffers.into());
                outboxes.push(Outbox { source: position, first_target, format, buffers });
            }
        }
        let (arrivals, recording) = loop {
            let (arrivals, recording) = self.carry(&flow, &outboxes, &local, pruners.as_ref())?;
            if recording.is_whole {
                break (arrivals, recording);
            }
            // A restart has wiped what the switch had received.
            self.end_stage(Stage {
                sources: sources.clone(),
                flow: Some(recording),
                targets: Usage::default(),
            })?;
        };
        let mut targets = Usage::default();
        for (&site, mut arrived) in sites.iter().zip(arrivals) {
            if !self.keeps_arrival(&flow) {
                arrived.sort_by_key(|(source, _)| *source);
            }
            let buffers: Vec<Buffered> = arrived.into_iter().map(|(_, buffer)| buffer).collect();
            self.charge(site, &mut targets, || {
                self.runtime.observer.report(|| Work::MovedBuffers(&buffers));
                Ok(())
            })?;
            rows.buffers.push(buffers);
        }
        let hashes = if let Route::Keys(keys) = route { vec![keys] } else { Vec::new() };
        let stage = Stage { sources, flow: Some(recording), targets };
        Ok(Rows { spread: Spread { sites, hashes }, stage, ..rows })
    }
}
