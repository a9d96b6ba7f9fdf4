//! Sends rows through a flow: routes them, and passes on those that the network delivers.

use std::ops::Range;

use offload_fabric::{Connection, Delivery, Flow, Kind, Observer, Operation, Site, balance};
use offload_functions::{Evaluators, Properties};
use offload_plan::{Expr, Result, Type};
use offload_vector::hash::{crc_rows, mix};
use offload_vector::{Batch, Column, simd};

use super::pruning::{Pruners, Pruning};
use super::{Rack, Rows, Spread};
use crate::limit::Slice;
use crate::parcel::{Parcel, rows_in};
use crate::partition::Partitioner;
use crate::scheduler::Worker;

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
struct Cargo {
    parcels: Vec<Parcel>,
    /// The first entry of each parcel.
    starts: Vec<u32>,
}

impl Cargo {
    /// `entries` ascend.
    fn take(&self, entries: &[u32]) -> Result<Vec<Batch>> {
        offload_plan::stack::check();
        let parcel = |entry: &u32| self.starts.partition_point(|start| start <= entry) - 1;
        let take = |entries: &[u32]| {
            let at = parcel(&entries[0]);
            Ok(self.parcels[at].clone().load()?.take(&simd::map(entries, |entry| entry - self.starts[at])))
        };
        entries.chunk_by(|a, b| parcel(a) == parcel(b)).map(take).collect()
    }
}

struct Switches<'a> {
    worker: &'a Worker<'a>,
    cargoes: &'a [Cargo],
    pruners: Option<Pruners>,
}

impl Observer for Switches<'_> {
    fn poll(&mut self) -> Result<()> {
        self.worker.check()
    }

    fn prune(&mut self, switch: Site, connection: usize, entries: Vec<u32>) -> Result<Vec<u32>> {
        let Some(pruner) = self.pruners.as_ref().and_then(|all| all.get(&switch)) else { return Ok(entries) };
        let (mut forwarded, mut rest) = (Vec::new(), &entries[..]);
        for batch in self.cargoes[connection].take(&entries)? {
            let own = rest.split_off(..batch.rows).expect("the batches hold the entries");
            forwarded.extend(simd::gather(own, &pruner.forwarded(self.worker, &batch)?));
        }
        Ok(forwarded)
    }
}

/// The bytes of each column on the wire.
pub fn wire_bytes(parcels: &[Parcel], columns: usize) -> Result<Vec<usize>> {
    let mut bytes = vec![0; columns];
    for parcel in parcels {
        bytes
            .iter_mut()
            .zip(parcel.clone().load()?.columns)
            .for_each(|(all, column)| *all += column.narrow_bytes());
    }
    Ok(bytes)
}

impl Rack<'_> {
    /// What computes `keys` from batches of `rows`.
    pub(super) fn evaluators(&self, rows: &Rows, keys: &[Expr]) -> Result<Evaluators> {
        let bind = |former: &mut crate::former::Former| {
            keys.iter().map(|key| former.bind(key, &rows.layout)).collect()
        };
        let keys: Vec<Expr> = self.with_idle_former(bind)?;
        Ok(Evaluators::new(&keys, rows.layout.len()))
    }

    /// The values of `keys` for all rows, wherever they are. Only statistics come from this.
    pub(super) fn key_columns(&self, rows: &Rows, keys: &[Expr]) -> Result<Batch> {
        let (mut evaluators, mut batches) = (self.evaluators(rows, keys)?, Vec::new());
        for parcel in rows.parcels.iter().flatten() {
            let evaluate = || evaluators.evaluate(self.worker, parcel.clone().load()?);
            batches.push(Batch { rows: parcel.rows(), columns: self.measure(evaluate)?.0 });
        }
        self.worker.concat(&batches, &keys.iter().map(|key| key.ty).collect::<Vec<_>>())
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
        (route, targets): (&Route, &[Site]),
        (source, parcels): (Site, Vec<Parcel>),
        rows: &Rows,
    ) -> Result<Vec<(Range<usize>, Vec<Parcel>)>> {
        let whole = |site: Site, parcels| {
            let at = targets.iter().position(|target| *target == site).expect("the site is a target");
            Ok(vec![(at..at + 1, parcels)])
        };
        let by_hash: Function =
            &|keys, rows| simd::map(&routing_hashes(keys, rows), |it| node_of(it, targets.len()));
        let (keys, function) = match route {
            Route::Keys(keys) => (keys, by_hash),
            Route::Function(_, keys, function) => (keys, *function),
            Route::To(site) => return whole(*site, parcels),
            Route::Home => return whole(source.port(), parcels),
            Route::Combine => return whole(source.parent(&self.configuration.profile), parcels),
            Route::Replicate(_) => return Ok(vec![(0..targets.len(), parcels)]),
            Route::Balanced => {
                let (all, mut dealt, mut offset) = (rows_in(&parcels) as f64, 0.0, 0);
                let deal = |(at, share): (usize, f64)| {
                    dealt += share;
                    let slice = Slice { offset, count: (all * dealt).round() as usize - offset };
                    offset += slice.count;
                    Ok((at..at + 1, slice.of(parcels.clone())?))
                };
                return balance(targets.len(), &self.configuration.profile)
                    .into_iter()
                    .enumerate()
                    .map(deal)
                    .collect();
            }
        };
        let types: Vec<Type> = rows.layout.iter().map(|id| self.query.columns[id.0 as usize].ty).collect();
        let (evaluators, threads) =
            (self.evaluators(rows, keys)?, if keys.iter().any(Expr::is_serial) { 1 } else { usize::MAX });
        let partitioner = Partitioner {
            types: &types,
            partitions: targets.len(),
            targets: &|worker, batch| {
                Ok(function(&evaluators.clone().evaluate(worker, batch.clone())?, batch.rows))
            },
        };
        Ok((0..).map(|at| at..at + 1).zip(partitioner.run(parcels, self.worker, threads)?).collect())
    }

    /// The rows of each target come in the order of their sources, and then in their own.
    fn unload(&self, mut delivery: Delivery, cargoes: &[Cargo]) -> Result<Vec<Parcel>> {
        delivery.sort_unstable_by_key(|(connection, entries)| (*connection, entries.start));
        let mut parcels = Vec::new();
        for arrived in delivery.chunk_by(|a, b| a.0 == b.0) {
            let cargo = &cargoes[arrived[0].0];
            let end =
                arrived.iter().try_fold(0, |end, (_, entries)| (entries.start == end).then_some(entries.end));
            if end == Some(rows_in(&cargo.parcels) as u32) {
                parcels.extend(cargo.parcels.iter().cloned());
            } else {
                let entries: Vec<u32> = arrived.iter().flat_map(|(_, entries)| entries.clone()).collect();
                cargo
                    .take(&entries)?
                    .into_iter()
                    .try_for_each(|batch| self.worker.keep(batch, &mut parcels))?;
            }
        }
        Ok(parcels)
    }

    pub(super) fn send(&self, mut rows: Rows, route: Route, pruning: Option<Pruning>) -> Result<Rows> {
        let pruners = pruning.map(|it| self.pruners(it, &rows)).transpose()?.filter(|all| !all.is_empty());
        let (sources, mut usage) = (rows.spread.sites.clone(), std::mem::take(&mut rows.usage));
        let (targets, mut connections, mut cargoes) =
            (self.targets(&route, &sources), Vec::new(), Vec::new());
        for (&source, parcels) in sources.iter().zip(std::mem::take(&mut rows.parcels)) {
            let all: usize = wire_bytes(&parcels, rows.layout.len())?.into_iter().sum();
            let width = (all as f64 / rows_in(&parcels) as f64).max(1.0);
            let parts =
                self.charge(source, &mut usage, || self.route((&route, &targets), (source, parcels), &rows))?;
            for (targets, parcels) in parts {
                let entries = Batch::check_rows(rows_in(&parcels))?;
                let bytes = (width * entries as f64).round() as usize;
                connections.push(Connection { source, targets, entries, bytes });
                let start =
                    |first: &mut u32, it: &Parcel| Some(std::mem::replace(first, *first + it.rows() as u32));
                cargoes.push(Cargo { starts: parcels.iter().scan(0, start).collect(), parcels });
            }
        }
        let kind = match route {
            Route::Replicate(_) => Kind::Replicate,
            Route::Combine => Kind::Combiner,
            _ => Kind::Shuffle,
        };
        // Each entry of a packet takes an ALU in every stage.
        let pruned_entries =
            pruners.as_ref().map(|_| self.worker.control.settings.switch.profile.alus as usize);
        let flow = Flow { kind, targets, connections, pruned_entries };
        let mut switches = Switches { worker: self.worker, cargoes: &cargoes, pruners };
        let (deliveries, _) =
            self.measure(|| self.network.borrow_mut().run(&flow, &mut switches, &mut usage))?;
        for (&target, delivery) in flow.targets.iter().zip(deliveries) {
            let parcels = self.charge(target, &mut usage, || {
                let parcels = self.unload(delivery, &cargoes)?;
                self.worker.count_parcels(Operation::Sequential, &parcels);
                Ok(parcels)
            })?;
            rows.parcels.push(parcels);
        }
        let hashes = if let Route::Keys(keys) = route { vec![keys] } else { Vec::new() };
        Ok(Rows { spread: Spread { sites: flow.targets, hashes }, usage, ..rows })
    }
}
