//! The build side of a join on inequalities, sorted so that a probe row's candidates are one stretch of it.
//!
//! The stretch may hold rows that do not match, since the whole condition is tested on each pair anyway.

use offload_plan::{Expr, Numeric, Result, SortKey, Type};
use offload_vector::hash::{float_ordinal, ordinals};
use offload_vector::{Column, Data, simd};

use crate::operators::ranking::Sorter;

/// Numerics are compared as floats, which may be this many steps away from where another scale puts them.
const ROUNDING: i64 = 8;

pub struct SortedRows {
    rows: Vec<u32>,
    /// For each inequality: whether the build side is the lower one, and at each row the least value
    /// from there on if so, or else the greatest up to there. Either way they ascend.
    envelopes: Vec<(bool, Vec<i64>)>,
}

/// Integers in about the order of the values, and by how much they may be off.
fn places(column: &Column) -> (Vec<i64>, i64) {
    let nearest = |value: &Numeric| {
        let is_tiny = || value.abs().compare(&Numeric::from(1)).is_lt();
        value
            .to_float(Type::Float8)
            .unwrap_or_else(|_| if is_tiny() { 0.0 } else { f64::MAX * f64::from(value.sign()) })
    };
    match &column.data {
        Data::Decimal(decimals) => {
            let unit = 10i64.pow(decimals.scale) as f64;
            (simd::map(&decimals.units.values, |units| float_ordinal(units as f64 / unit)), ROUNDING)
        }
        Data::Numeric(values) => {
            (values.iter().map(|value| float_ordinal(nearest(value))).collect(), ROUNDING)
        }
        _ => (ordinals(column).expect("the other forms have ordinals").values.to_vec(), 0),
    }
}

impl SortedRows {
    pub fn new(bounds: &[(&Column, bool)], sorter: &Sorter) -> Result<Self> {
        let first = bounds[0].0;
        let key = SortKey::any_order(Expr::boolean(true));
        let mut rows = sorter.rank([(&key, first)], first.len())?.sorted(usize::MAX)?;
        rows.retain(|&row| bounds.iter().all(|(column, _)| column.is_valid(row as usize)));
        let envelope = |&(column, is_lower): &(&Column, bool)| {
            let mut values = simd::gather(&places(column).0, &rows);
            if is_lower {
                (1..values.len()).rev().for_each(|row| values[row - 1] = values[row - 1].min(values[row]));
            } else {
                (1..values.len()).for_each(|row| values[row] = values[row].max(values[row - 1]));
            }
            (is_lower, values)
        };
        Ok(Self { envelopes: bounds.iter().map(envelope).collect(), rows })
    }

    /// The build rows that each probe row can match, given its side of each inequality.
    pub fn candidates(&self, probe: &[Column]) -> Vec<&[u32]> {
        let mut stretches = vec![0..self.rows.len(); probe[0].len()];
        for (column, (is_lower, envelope)) in probe.iter().zip(&self.envelopes) {
            let (places, slack) = places(column);
            for (row, (stretch, place)) in stretches.iter_mut().zip(places).enumerate() {
                if !column.is_valid(row) {
                    stretch.end = 0;
                } else if *is_lower {
                    stretch.end = stretch
                        .end
                        .min(envelope.partition_point(|&least| least <= place.saturating_add(slack)));
                } else {
                    stretch.start = stretch
                        .start
                        .max(envelope.partition_point(|&most| most < place.saturating_sub(slack)));
                }
            }
        }
        stretches.into_iter().map(|stretch| self.rows.get(stretch).unwrap_or_default()).collect()
    }
}
