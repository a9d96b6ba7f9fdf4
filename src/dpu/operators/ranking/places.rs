//! Numbers as integers that keep their order from one batch to another, whatever form each batch has.

use offload_plan::{Numeric, Type};
use offload_vector::hash::{float_ordinal, ordinals};
use offload_vector::{Column, Data, simd};

/// Numerics are compared as floats, which may be this many steps away from where another scale puts them.
const ROUNDING: i64 = 8;

/// Integers in about the order of the values, and by how much they may be off.
pub fn places(column: &Column) -> (Vec<i64>, i64) {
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
