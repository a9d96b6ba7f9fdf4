//! Sums of floats without rounding, so that neither the order of the rows nor their division among threads shows.
//!
//! Partial totals are merged as they are, and `ROUNDED_SUM` rounds the last.

use std::sync::Arc;

use offload_plan::{Aggregate, AggregateFunc, Error, Result, Type};
use offload_vector::{Column, Data, PoolBuilder};

use super::descriptor::{Accumulator, AggregateKernel, Aggregator, Empty, Merging};
use super::groups::Groups;
use crate::environment::Environment;
use crate::scalar::float_total::Total;

pub static FAMILY: &[&Aggregator] = &[&EXACT_SUM];

pub(super) static EXACT_SUM: Aggregator = Aggregator {
    name: "sum",
    signatures: &[],
    empty: Empty::Null,
    can_fail: false,
    heeds_order: |_| false,
    is_serial: |_| false,
    merging: |_| Merging::Associative,
    cost: 0.0,
    kernel: AggregateKernel::Running {
        start,
        merge: |call| call.func,
        over_frames: |_, _, _, _| unreachable!("only a grouping has an exact sum"),
    },
};

struct ExactSum {
    totals: Vec<Total>,
    /// Beyond this, PostgreSQL's own sum might overflow on the way.
    limit: f64,
}

impl Accumulator for ExactSum {
    /// Takes floats, or partial totals.
    fn update(&mut self, values: &Column, groups: Groups, _: &dyn Environment) -> Result<()> {
        self.totals.resize_with(groups.count(), Total::default);
        let rows = (0..values.len()).filter(|&row| values.is_valid(row));
        let Data::Float(floats) = &values.data else {
            rows.for_each(|row| self.totals[groups.of(row)].add_written(values.texts().get(row)));
            return Ok(());
        };
        for row in rows {
            let total = &mut self.totals[groups.of(row)];
            let value = floats[row];
            if value.abs() <= self.limit {
                total.add_float(value);
            } else if value.is_finite() {
                return Err(Error::Doubt("a float is too large to be summed safely"));
            } else {
                total.add_special(value);
            }
        }
        Ok(())
    }

    fn finish(self: Box<Self>, _: &Column, _: Type) -> Result<Column> {
        let mut pool = PoolBuilder::default();
        let mut bytes = Vec::new();
        for total in &self.totals {
            bytes.clear();
            total.write(&mut bytes);
            pool.push(&bytes);
        }
        let valid = self.totals.iter().map(|total| u8::from(total.has_value())).collect();
        Ok(Column { data: Data::Text(Arc::new(pool.finish()?).into()), valid: Some(valid) })
    }
}

fn start(call: &Aggregate) -> Box<dyn Accumulator> {
    let AggregateFunc::ExactSum { limit } = call.func else { unreachable!("the sum is exact") };
    Box::new(ExactSum { totals: Vec::new(), limit })
}
