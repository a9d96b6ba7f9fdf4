//! The holistic aggregates of a grouping, which keep their rows and mostly sort them by key at the end.

use std::collections::BTreeMap;

use offload_functions::aggregate::{AggregateKernel, Arrivals, GroupCache};
use offload_functions::scalar::is_true;
use offload_functions::{AggregateProperties, Span};
use offload_plan::{Aggregate, AggregateFunc, Expr, Result, SortKey, Type};
use offload_vector::{Batch, GroupIndex, TILE, flagged_rows, simd};

use super::table::{Aggregation, Layout};
use super::{BYTES_FOR_GROUP, Group};
use crate::operators::evaluation::computed;
use crate::operators::holistic::{self, Order};
use crate::operators::partition::Keyed;
use crate::runtime::{Buffered, Work, threads_for};

/// With this many groups, the rows are divided among the threads by their keys.
const GROUPS_FOR_THREADS: f64 = 64.0;
/// Unless their states stay in the cache, and one pass without a sort is quicker than dividing them among the threads.
const GROUPS_FOR_CACHE: f64 = 16_384.0;
const THREADS_FOR_ONE_PASS: usize = 4;

/// For linear aggregates, by their place.
pub type Caches = BTreeMap<usize, Box<dyn GroupCache + Sync>>;

pub struct Holistic {
    /// By their place among all aggregates, with each expression a column of the kept rows.
    pub calls: Vec<(usize, Aggregate)>,
    /// Which of the grouping's inputs are kept. The keys come first.
    pub columns: Vec<usize>,
    pub types: Vec<Type>,
    /// Of a table that drops repeated rows before they are kept, if no call can tell.
    pub distinct: Option<Layout>,
}

/// Whether rows that tie are the same in all that the call sees, and count once.
fn ignores_repeats(call: &Aggregate) -> bool {
    let is_exact = |key: &SortKey| {
        let is_by_bytes = !key.collation.padded && key.collation.host.is_none_or(|order| order.ty.is_none());
        is_by_bytes && !key.expr.ty.is_float() && key.expr.ty != Type::Numeric
    };
    let is_ordered = |arg: &Expr| arg.as_const().is_some() || call.order.iter().any(|key| key.expr == *arg);
    call.distinct && call.order.iter().all(is_exact) && call.arguments.iter().all(is_ordered)
}

impl Holistic {
    /// `inputs` start with so many `keys`, and gain what the calls need.
    pub fn among(aggregates: &[Aggregate], keys: usize, inputs: &mut Vec<Expr>) -> Self {
        let mut calls: Vec<_> =
            aggregates.iter().cloned().enumerate().filter(|(_, call)| call.is_holistic()).collect();
        let is_distinct = !calls.is_empty() && calls.iter().all(|(_, call)| ignores_repeats(call));
        let mut kept = inputs[..keys].to_vec();
        calls
            .iter_mut()
            .flat_map(|(_, call)| call.exprs_mut())
            .for_each(|expr| *expr = computed(&mut kept, expr));
        let place = |expr| computed(inputs, expr).as_column().expect("it is a reference").0 as usize;
        let types: Vec<Type> = kept.iter().map(|expr| expr.ty).collect();
        let distinct = is_distinct.then(|| Layout { keys: types.clone(), aggregates: Vec::new() });
        Self { calls, columns: kept.iter().map(place).collect(), types, distinct }
    }
}

impl Group {
    /// A run for each order that a holistic aggregate wants its rows in.
    pub(super) fn finish_holistic(&self, kept: Vec<Buffered>, caches: &mut Caches) -> Result<Vec<Batch>> {
        if self.holistic.calls.is_empty() || (kept.is_empty() && self.keys > 0) {
            return Ok(Vec::new());
        }
        let is_few = self.expected_groups < GROUPS_FOR_CACHE
            && self.aggregation.threads.limit() <= THREADS_FOR_ONE_PASS;
        if (is_few || self.expected_groups < GROUPS_FOR_THREADS)
            && let Some(pieces) = kept.iter().map(Buffered::held).collect::<Option<Vec<_>>>()
            && let Some(run) = self.unsorted_run(&pieces)?
        {
            return Ok(vec![run]);
        }
        let is_divisible = self.expected_groups >= GROUPS_FOR_THREADS
            && self.keys > 0
            && caches.is_empty()
            && self.holistic.calls.iter().all(|(_, call)| {
                !matches!(call.func, AggregateFunc::Host(_))
                    && call.order.iter().all(|key| !key.collation.is_serial())
            });
        if !is_divisible {
            return self.holistic_runs(self.partitioning.spill.unite(kept, &self.holistic.types)?, caches);
        }
        let keys: Vec<usize> = (0..self.keys).collect();
        let input = Keyed {
            types: &self.holistic.types,
            keys: &keys,
            for_row: Some(BYTES_FOR_GROUP + 16 * self.holistic.types.len()),
        };
        let runs = self.partitioning.each_partition(input, kept, false, |rows| {
            self.unsorted_run(&[&rows])?
                .map_or_else(|| self.holistic_runs(rows, &mut Caches::new()), |run| Ok(vec![run]))
        })?;
        self.partitioning.spill.load_all(runs)
    }

    /// The results of all calls, if each can do without a sort.
    fn unsorted_run(&self, pieces: &[&Batch]) -> Result<Option<Batch>> {
        let kernel = |(_, call): &(usize, Aggregate)| match call.descriptor().kernel {
            AggregateKernel::Unsorted(_, kernel) if !call.distinct => Some(kernel),
            _ => None,
        };
        let Some(kernels) = self.holistic.calls.iter().map(kernel).collect::<Option<Vec<_>>>() else {
            return Ok(None);
        };
        if pieces.iter().all(|piece| piece.rows == 0) {
            return Ok(None);
        }
        let Aggregation { threads, env, observer, .. } = &self.aggregation;
        let mut index = GroupIndex::new(self.holistic.types[..self.keys].into());
        let mut numbered = Vec::new();
        for rows in pieces.iter().flat_map(|piece| piece.tiles(8 * TILE)) {
            env.check()?;
            observer.report(|| Work::Grouped { rows: rows.rows, table_bytes: 8 * index.groups() });
            let ids = index.assign(&rows.columns[..self.keys], rows.rows, true, env.spare_bytes())?;
            let ids = ids.filter(|_| self.keys > 0).unwrap_or_else(|| vec![0; rows.rows]);
            numbered.push((rows, ids));
        }
        let compute = |((_, call), kernel): (&(usize, Aggregate), fn(Arrivals) -> _)| {
            let counted = |at: usize| {
                let (rows, ids) = &numbered[at];
                let wanted = is_true(rows.column(&call.arg));
                if !wanted.contains(&0) {
                    return Some((rows.clone(), ids[..].into()));
                }
                let wanted = Some(flagged_rows(&wanted, true)).filter(|wanted| !wanted.is_empty())?;
                Some((rows.take(&wanted), simd::gather(ids, &wanted).into()))
            };
            kernel(Arrivals {
                call,
                groups: index.groups(),
                pieces: &Vec::from_iter((0..numbered.len()).filter_map(counted)),
            })
        };
        let wanted = threads_for(pieces.iter().map(|piece| piece.rows).sum());
        let columns = threads.map(wanted, self.holistic.calls.iter().zip(kernels).collect(), compute)?;
        let Some(columns) = columns.into_iter().collect::<Option<Vec<_>>>() else { return Ok(None) };
        let mut run = index.take_keys()?;
        run.columns.extend(columns);
        Ok(Some(self.widen(run, &Vec::from_iter(self.holistic.calls.iter().map(|(at, _)| *at)))))
    }

    fn holistic_runs(&self, rows: Batch, caches: &mut Caches) -> Result<Vec<Batch>> {
        let mut runs = Vec::new();
        let any_order = SortKey::any_order(Expr::boolean(true));
        for (at, (_, first)) in self.holistic.calls.iter().enumerate() {
            let is_alike = |(_, call): &&(usize, Aggregate)| call.order == first.order;
            if self.holistic.calls[..at].iter().any(|earlier| is_alike(&earlier)) {
                continue;
            }
            let keys = rows.columns[..self.keys].iter().map(|column| (&any_order, column));
            let ranking = self
                .sorter
                .rank(keys.chain(first.order.iter().map(|key| (key, rows.column(&key.expr)))), rows.rows)?;
            let order = ranking.sorted(usize::MAX)?;
            let mut groups = ranking.runs(self.keys, &order);
            groups.extend((order.is_empty()).then_some(0..0));
            let firsts: Vec<u32> =
                groups.iter().filter_map(|group| order.get(group.start as usize).copied()).collect();
            let mut run = Batch {
                rows: groups.len(),
                columns: rows.columns[..self.keys].iter().map(|key| key.take(&firsts)).collect(),
            };
            let spans: Vec<Span> = groups.into_iter().map(|group| [group, 0..0, 0..0]).collect();
            let ties = |a, b| ranking.ties(0..self.keys + first.order.len(), a, b);
            let (served, calls): (Vec<usize>, Vec<_>) =
                self.holistic.calls.iter().filter(is_alike).map(|(i, call)| (*i, call)).unzip();
            for (call, at) in calls.into_iter().zip(&served) {
                run.columns.push(holistic::compute(
                    call,
                    &rows,
                    Order { rows: &order, ties: &ties },
                    &spans,
                    caches.get_mut(at).map(|cache| &mut **cache as &mut dyn GroupCache),
                    &self.sorter,
                    &*self.aggregation.env,
                )?);
            }
            runs.push(self.widen(run, &served));
        }
        Ok(runs)
    }
}
