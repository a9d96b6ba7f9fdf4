//! Ordered values as fields of a header, which are unsigned and may be narrow.

use offload_dpu::filters::{Projection, bits_of};

/// A narrow type has one more bit, so that nulls and constants beyond its range have fields of their own.
pub fn width_of(projection: &Projection) -> u32 {
    if projection.is_exact() { bits_of(projection.key.expr.ty) as u32 + 1 } else { 64 }
}

/// Keeps the order of values, and all differences between those that fit.
#[inline]
pub fn narrowed(value: i64, bits: u32) -> u64 {
    let least = i64::MIN >> (64 - bits);
    value.clamp(least, !least).abs_diff(least)
}
