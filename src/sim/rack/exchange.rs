//! Sends rows through a flow: routes them, and passes on those that the network delivers.

use std::ops::Range;

use offload_dpu::operators::limit::Slice;
use offload_dpu::operators::partition::Partitioner;
use offload_dpu::pipeline::TaskBuilder;
use offload_dpu::runtime::{Buffered, Cancellation, Work, rows_in};
use offload_fabric::{Connection, Delivery, Flow, Kind, Observer, Site, balance};
use offload_functions::{Evaluators, Properties};
use offload_plan::{Expr, Result, Type};
use offload_vector::hash::{crc_rows, mix};
use offload_vector::{Batch, Column, simd};

use crate::pruning::{Pruners, Pruning};
use crate::run::{Rack, Rows, Spread};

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

/// What one connection carries.
struct Payload {
    buffers: Vec<Buffered>,
    /// The first entry of each buffer.
    starts: Vec<u32>,
}

impl Payload {
    /// `entries` ascend.
    fn take(&self, entries: &[u32]) -> Result<Vec<Batch>> {
        offload_plan::stack::check();
        let buffer = |entry: &u32| self.starts.partition_point(|start| start <= entry) - 1;
        let take = |entries: &[u32]| {
            let at = buffer(&entries[0]);
            Ok(self.buffers[at].clone().load()?.take(&simd::map(entries, |entry| entry - self.starts[at])))
        };
        entries.chunk_by(|a, b| buffer(a) == buffer(b)).map(take).collect()
    }
}

struct Switches<'a> {
    cancel: &'a Cancellation,
    payloads: &'a [Payload],
    pruners: Option<Pruners>,
}

impl Observer for Switches<'_> {
    fn poll(&mut self) -> Result<()> {
        self.cancel.check()
    }

    fn prune(&mut self, switch: Site, connection: usize, entries: Vec<u32>) -> Result<Vec<u32>> {
        let Some(pruner) = self.pruners.as_ref().and_then(|all| all.by_switch.get(&switch)) else {
            return Ok(entries);
        };
        let mut forwarded = Vec::new();
        let mut rest = &entries[..];
        for batch in self.payloads[connection].take(&entries)? {
            let own = rest.split_off(..batch.rows).expect("the batches hold the entries");
            forwarded.extend(simd::gather(own, &pruner.forwarded(&batch)?));
        }
        Ok(forwarded)
    }
}

/// The bytes of each column on the wire.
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

    fn unload(&self, delivery: Delivery, payloads: &[Payload]) -> Result<Vec<Buffered>> {
        let mut buffers = Vec::new();
        for arrived in delivery.chunk_by(|a, b| a.0 == b.0) {
            let payload = &payloads[arrived[0].0];
            let end =
                arrived.iter().try_fold(0, |end, (_, entries)| (entries.start == end).then_some(entries.end));
            if end == Some(rows_in(&payload.buffers) as u32) {
                buffers.extend(payload.buffers.iter().cloned());
            } else {
                let entries: Vec<u32> = arrived.iter().flat_map(|(_, entries)| entries.clone()).collect();
                self.runtime.spill.keep_all(payload.take(&entries)?, &mut buffers)?;
            }
        }
        Ok(buffers)
    }

    pub fn send(&self, mut rows: Rows, route: Route, pruning: Option<Pruning>) -> Result<Rows> {
        let pruners = pruning.map(|it| self.pruners(it, &mut rows)).transpose()?.flatten();
        let sources = rows.spread.sites.clone();
        let mut usage = std::mem::take(&mut rows.usage);
        let targets = self.targets(&route, &sources);
        let mut connections = Vec::new();
        let mut payloads = Vec::new();
        for (&source, buffers) in sources.iter().zip(std::mem::take(&mut rows.buffers)) {
            let all: usize = wire_bytes(&buffers, rows.layout.len())?.into_iter().sum();
            let width = (all as f64 / rows_in(&buffers) as f64).max(1.0);
            let parts =
                self.charge(source, &mut usage, || self.route(&route, &targets, source, buffers, &rows))?;
            for (targets, buffers) in parts {
                let entries = Batch::check_rows(rows_in(&buffers))?;
                let bytes = (width * entries as f64).round() as usize;
                connections.push(Connection { source, targets, entries, bytes });
                let start = |first: &mut u32, it: &Buffered| {
                    Some(std::mem::replace(first, *first + it.rows() as u32))
                };
                payloads.push(Payload { starts: buffers.iter().scan(0, start).collect(), buffers });
            }
        }
        let kind = match route {
            Route::Replicate(_) => Kind::Replicate,
            Route::Combine => Kind::Combiner,
            _ => Kind::Shuffle,
        };
        let pruned_entries = pruners.as_ref().map(|all| all.entries);
        // Where a query fixes the order of its rows, the target sorts them again by their sources.
        let keeps_arrival = kind == Kind::Replicate
            && self.configuration.profile.is_replication_ordered
            && !self.query.keeps_order
            && !self.query.is_serial;
        let flow = Flow { kind, targets, connections, pruned_entries };
        let mut switches = Switches { cancel: &self.runtime.cancel, payloads: &payloads, pruners };
        let (deliveries, _) =
            self.measure(|| self.network.borrow_mut().run(&flow, &mut switches, &mut usage))?;
        for (&target, mut delivery) in flow.targets.iter().zip(deliveries) {
            if !keeps_arrival {
                delivery.sort_unstable_by_key(|(connection, entries)| (*connection, entries.start));
            }
            let buffers = self.charge(target, &mut usage, || {
                let buffers = self.unload(delivery, &payloads)?;
                self.runtime.observer.report(|| Work::MovedBuffers(&buffers));
                Ok(buffers)
            })?;
            rows.buffers.push(buffers);
        }
        let hashes = if let Route::Keys(keys) = route { vec![keys] } else { Vec::new() };
        Ok(Rows { spread: Spread { sites: flow.targets, hashes }, usage, ..rows })
    }
}
