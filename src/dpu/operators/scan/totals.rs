//! Counts and sums without keys, taken from the encoded values under a tile's mask, and extremes from its bounds.
//!
//! A tile that is counted here is not decoded. Any other goes on to the grouping, which merges the two.

use std::sync::{Arc, Mutex};

use offload_plan::{Aggregate, AggregateFunc, Compare, Func, Numeric, Result, Type, Value};
use offload_store::Vector;
use offload_vector::{Batch, Bounds, Column, TILE};

use super::condition::Selection;
use crate::runtime::{Metrics, lock};

/// With fewer rows than this, fetching just those reads less than the whole tile.
const LEAST_SUMMED: usize = TILE / 16;

struct Total {
    /// Among the columns that the scan reads. `count(*)` has none.
    column: Option<usize>,
    kind: Kind,
    ty: Type,
}

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Count,
    Sum,
    Extreme(Compare),
}

pub struct Totals {
    /// That of the scan.
    node: usize,
    metrics: Arc<Metrics>,
    wanted: Vec<Total>,
    values: Mutex<Vec<Option<Numeric>>>,
}

impl Totals {
    /// The columns of `calls` are those that the scan reads. Gives nothing unless all can be served.
    pub fn new(node: usize, calls: &[Aggregate], metrics: Arc<Metrics>) -> Option<Self> {
        let total = |call: &Aggregate| {
            let is_widened = call.func == AggregateFunc::Sum && call.arg.ty == Type::Numeric;
            let arg = match call.arg.as_call() {
                Some((Func::Cast, [integer])) if is_widened && integer.ty == Type::Int8 => integer,
                _ => &call.arg,
            };
            let column = arg.as_column().map(|id| id.0 as usize);
            let is_exact = column.is_some() && (arg.ty.is_integral() || arg.ty == Type::Numeric);
            let kind = match call.func {
                AggregateFunc::Count if column.is_some() || *call == Aggregate::count_rows() => Kind::Count,
                AggregateFunc::Sum if is_exact => Kind::Sum,
                AggregateFunc::Extreme(op, _) if is_exact && arg.ty.is_integral() => Kind::Extreme(op),
                _ => return None,
            };
            (!call.distinct).then_some(Total { column, kind, ty: call.ty })
        };
        let wanted = calls.iter().map(total).collect::<Option<_>>()?;
        Some(Self { node, metrics, wanted, values: Mutex::new(vec![None; calls.len()]) })
    }

    pub(super) fn local(&self) -> LocalTotals<'_> {
        LocalTotals { totals: self, values: vec![None; self.wanted.len()] }
    }

    /// One row of partial results.
    pub fn finish(&self) -> Result<Batch> {
        let column = |(total, value): (&Total, &Option<Numeric>)| {
            let value = match value {
                None => Value::Null,
                Some(value) if total.ty == Type::Numeric => Value::Numeric(value.clone()),
                Some(value) => Value::Int(value.to_integer(Type::Int8)?),
            };
            Ok(Column::single(&value, total.ty))
        };
        let columns = self.wanted.iter().zip(lock(&self.values).iter()).map(column).collect::<Result<_>>()?;
        Ok(Batch { rows: 1, columns })
    }
}

/// One thread's part of the totals, which joins the others when it is dropped.
pub(super) struct LocalTotals<'a> {
    totals: &'a Totals,
    values: Vec<Option<Numeric>>,
}

fn add(wanted: &[Total], values: &mut [Option<Numeric>], parts: impl Iterator<Item = Option<Numeric>>) {
    for ((total, value), part) in wanted.iter().zip(values).zip(parts) {
        *value = match (value.take(), part, total.kind) {
            (Some(value), Some(part), Kind::Extreme(op)) => {
                Some(if op.holds(part.compare(&value)) { part } else { value })
            }
            (Some(value), Some(part), _) => Some(value.plus(&part)),
            (value, part, _) => value.or(part),
        };
    }
}

impl LocalTotals<'_> {
    /// Adds up and empties those selections for which that is possible, and the quicker way.
    pub fn take(&mut self, vectors: &[&Vector], all: &mut [Selection]) {
        let Totals { node, metrics, wanted, .. } = self.totals;
        if !wanted.iter().filter_map(|total| total.column).all(|column| vectors[column].lists_nulls()) {
            return;
        }
        let is_taken = |it: &&mut Selection| {
            it.count > 0 && it.chosen.is_none() && wanted.iter().all(|total| total.can_take(vectors, it))
        };
        let mut taken = Vec::with_capacity(all.len());
        taken.extend(all.iter_mut().filter(is_taken));
        add(wanted, &mut self.values, wanted.iter().map(|total| total.over(vectors, &taken)));
        let rows: usize = taken.into_iter().map(|it| std::mem::take(&mut it.count)).sum();
        metrics.add_rows(*node, rows);
    }
}

impl Drop for LocalTotals<'_> {
    fn drop(&mut self) {
        add(&self.totals.wanted, &mut lock(&self.totals.values), self.values.drain(..));
    }
}

impl Total {
    fn can_take(&self, vectors: &[&Vector], rows: &Selection) -> bool {
        self.column.map(|column| vectors[column]).is_none_or(|vector| match self.kind {
            Kind::Count => true,
            Kind::Sum => rows.count >= LEAST_SUMMED && vector.can_sum(rows.tile),
            // The place of a null holds a value from elsewhere.
            Kind::Extreme(_) => rows.count == rows.len && !vector.has_nulls() && vector.can_sum(rows.tile),
        })
    }

    fn over(&self, vectors: &[&Vector], selections: &[&mut Selection]) -> Option<Numeric> {
        let vector = self.column.map(|column| vectors[column]);
        if let Kind::Extreme(op) = self.kind {
            let zones = selections.iter().filter_map(|it| Some(vector?.ordinals(it.tile)?.zone(it.tile)));
            let all = zones.reduce(Bounds::union)?;
            return Some(if op == Compare::Gt { all.max } else { all.min }.into());
        }
        let mut values = 0;
        let mut sum = 0;
        for Selection { tile, count, mask, .. } in selections.iter().map(|it| &**it) {
            let mut valid = None;
            if let Some(vector) = vector.filter(|vector| vector.has_nulls()) {
                vector.keep_valid(*tile, valid.insert(mask.clone()));
            }
            let (mask, count) = valid.as_ref().map_or((mask, *count), |valid| (valid, valid.count()));
            values += count;
            let ints = vector.filter(|_| self.kind == Kind::Sum).and_then(|vector| vector.ordinals(*tile));
            sum += ints.map_or(count as i128, |ints| ints.sum(*tile, count, mask));
        }
        (values > 0)
            .then(|| Numeric::new(sum, vector.filter(|_| self.kind == Kind::Sum).map_or(0, Vector::scale)))
    }
}
