//! Counts and sums without keys, taken from the encoded values under a tile's mask.
//!
//! A tile that is counted here is not decoded. Any other goes on to the grouping, which merges the two.

use std::sync::Mutex;
use std::sync::atomic::Ordering::Relaxed;

use offload_plan::{Aggregate, AggregateFunc, Numeric, Result, Type, Value};
use offload_store::{Column, Mask, TILE, Vector};

use crate::Batch;
use crate::scheduler::{Worker, lock};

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
    wanted: Vec<Total>,
    values: Mutex<Vec<Option<Numeric>>>,
}

/// The totals of some tiles of one chunk, in its units.
pub struct Subtotals<'a> {
    totals: &'a Totals,
    vectors: &'a [&'a Vector],
    rows: usize,
    /// For each aggregate, the count of values and their sum.
    values: Vec<(usize, i128)>,
}

impl Totals {
    /// The columns of `calls` are those that the scan reads. Gives nothing unless all can be served.
    pub fn new(node: usize, calls: &[Aggregate]) -> Option<Self> {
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
        Some(Self { node, wanted, values: Mutex::new(vec![None; calls.len()]) })
    }

    pub fn start<'a>(&'a self, vectors: &'a [&'a Vector]) -> Subtotals<'a> {
        Subtotals { totals: self, vectors, rows: 0, values: vec![(0, 0); self.wanted.len()] }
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

impl Subtotals<'_> {
    /// Takes the `count` rows of `mask`, if it can and that is the quicker way. Tells whether it did.
    pub fn add(&mut self, tile: usize, count: usize, mask: &Mask) -> bool {
        let (wanted, vectors) = (&self.totals.wanted, self.vectors);
        let mut summed = wanted.iter().filter(|total| total.is_sum).filter_map(|total| total.column);
        if !summed.all(|column| count >= LEAST_SUMMED && vectors[column].can_sum(tile)) {
            return false;
        }
        for (total, (values, sum)) in wanted.iter().zip(&mut self.values) {
            let (vector, mut own) = (total.column.map(|column| vectors[column]), None);
            if let Some(vector) = vector.filter(|vector| vector.has_nulls()) {
                vector.keep_valid(tile, own.insert(mask.clone()));
            }
            let (mask, count) = own.as_ref().map_or((mask, count), |own| (own, own.count()));
            *values += count;
            if total.is_sum
                && let Some(ints) = vector.and_then(|vector| vector.ordinals(tile))
            {
                *sum += ints.sum(tile, count, mask);
            }
        }
        self.rows += count;
        true
    }

    pub fn report(self, worker: &Worker) {
        worker.control.metrics[self.totals.node].rows.fetch_add(self.rows as u64, Relaxed);
        let mut all = lock(&self.totals.values);
        for ((total, all), (count, sum)) in self.totals.wanted.iter().zip(&mut *all).zip(self.values) {
            let own = match total.column.filter(|_| total.is_sum) {
                Some(column) => Numeric::new(sum, self.vectors[column].scale()),
                None => Numeric::from(count as i64),
            };
            if count > 0 {
                *all = Some(all.as_ref().unwrap_or(&Numeric::ZERO).plus(&own));
            }
        }
    }
}
