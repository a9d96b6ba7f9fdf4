//! Counts and sums without keys, taken from the encoded values under a tile's mask.
//!
//! A tile that is counted here is not decoded. Any other goes on to the grouping, which merges the two.

use std::sync::{Arc, Mutex};

use offload_plan::{Aggregate, AggregateFunc, Numeric, Result, Type, Value};
use offload_store::Vector;
use offload_vector::{Batch, Column, TILE};

use super::condition::Selection;
use crate::runtime::{Metrics, lock};

/// With fewer rows than this, fetching just those reads less than the whole tile.
const LEAST_SUMMED: usize = TILE / 16;

struct Total {
    /// Among the columns that the scan reads. `count(*)` has none.
    column: Option<usize>,
    is_sum: bool,
    ty: Type,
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
            let column = call.arg.as_column().map(|id| id.0 as usize);
            let is_exact = matches!(call.arg.ty, Type::Int2 | Type::Int4 | Type::Int8 | Type::Numeric);
            let is_served = match call.func {
                AggregateFunc::Count => column.is_some() || *call == Aggregate::count_rows(),
                AggregateFunc::Sum => column.is_some() && is_exact,
                _ => false,
            };
            let is_sum = call.func == AggregateFunc::Sum;
            (is_served && !call.distinct).then_some(Total { column, is_sum, ty: call.ty })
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
                Some(value) => Value::Int(value.to_integer(total.ty)?),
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

fn add(totals: &mut [Option<Numeric>], parts: impl Iterator<Item = Option<Numeric>>) {
    for (total, part) in totals.iter_mut().zip(parts) {
        if let Some(part) = part {
            *total = Some(total.as_ref().unwrap_or(&Numeric::ZERO).plus(&part));
        }
    }
}

impl LocalTotals<'_> {
    /// Adds up and empties those selections for which that is possible, and the quicker way.
    pub fn take(&mut self, vectors: &[&Vector], all: &mut [Selection]) {
        let Totals { node, metrics, wanted, .. } = self.totals;
        if !wanted.iter().filter_map(|total| total.column).all(|column| vectors[column].lists_nulls()) {
            return;
        }
        let summed = || wanted.iter().filter(|total| total.is_sum).filter_map(|total| total.column);
        let is_taken = |it: &&mut Selection| {
            it.count > 0
                && it.chosen.is_none()
                && summed().all(|column| it.count >= LEAST_SUMMED && vectors[column].can_sum(it.tile))
        };
        let mut taken = Vec::with_capacity(all.len());
        taken.extend(all.iter_mut().filter(is_taken));
        add(&mut self.values, wanted.iter().map(|total| total.over(vectors, &taken)));
        let rows: usize = taken.into_iter().map(|it| std::mem::take(&mut it.count)).sum();
        metrics.add_rows(*node, rows);
    }
}

impl Drop for LocalTotals<'_> {
    fn drop(&mut self) {
        add(&mut lock(&self.totals.values), self.values.drain(..));
    }
}

impl Total {
    fn over(&self, vectors: &[&Vector], selections: &[&mut Selection]) -> Option<Numeric> {
        let vector = self.column.map(|column| vectors[column]);
        let mut values = 0;
        let mut sum = 0;
        for Selection { tile, count, mask, .. } in selections.iter().map(|it| &**it) {
            let mut valid = None;
            if let Some(vector) = vector.filter(|vector| vector.has_nulls()) {
                vector.keep_valid(*tile, valid.insert(mask.clone()));
            }
            let (mask, count) = valid.as_ref().map_or((mask, *count), |valid| (valid, valid.count()));
            values += count;
            let ints = vector.filter(|_| self.is_sum).and_then(|vector| vector.ordinals(*tile));
            sum += ints.map_or(count as i128, |ints| ints.sum(*tile, count, mask));
        }
        (values > 0).then(|| Numeric::new(sum, vector.filter(|_| self.is_sum).map_or(0, Vector::scale)))
    }
}
