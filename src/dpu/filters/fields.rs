//! Turns the values of a sort key into *fields*: integers that are greater for the better value.
//!
//! Different values may have one field, so only a strict inequality of fields is a reason to drop a row.

use std::sync::OnceLock;

use offload_functions::scalar::text::trim_blanks;
use offload_plan::{Numeric, Rounding, SortKey, Type};
use offload_vector::hash::{float_ordinal, ordinals};
use offload_vector::{Column, Data, simd};

/// A field counts a numeric in no finer units than this, which leaves it room for 12 more digits.
const FINEST_SCALE: u32 = 6;

pub fn bits_of(ty: Type) -> u64 {
    match ty {
        Type::Bool => 8,
        Type::Int2 => 16,
        Type::Int4 | Type::Date | Type::Float4 => 32,
        _ => 64,
    }
}

/// Gives the value that comes first in an order the greater field, or an equal one, whatever form its column has.
pub struct Projection {
    pub key: SortKey,
    /// Set by the first numerics.
    scale: OnceLock<u32>,
}

fn units_at(value: &Numeric, scale: u32) -> i64 {
    let units = value.round(scale as i32, Rounding::Down).ok().and_then(|value| value.small_units_at(scale));
    let is_low = value.compare(&Numeric::ZERO).is_lt();
    units.and_then(|units| units.try_into().ok()).unwrap_or(if is_low { i64::MIN } else { i64::MAX })
}

impl Projection {
    pub fn new(key: &SortKey) -> Result<Self, String> {
        match key.collation.host {
            Some(_) => Err("only PostgreSQL knows the order of its values".into()),
            None => Ok(Self { key: key.clone(), scale: OnceLock::new() }),
        }
    }

    /// Whether different values have different fields, and none has a null's.
    pub fn is_exact(&self) -> bool {
        bits_of(self.key.expr.ty) < 64 && !self.key.expr.ty.is_float()
    }

    /// Whether the integers of a column in units of `10^-scale` are what its fields are made from.
    pub fn counts_in(&self, scale: u32) -> bool {
        self.key.expr.ty.is_integral() || self.scale.get() == Some(&scale)
    }

    pub fn fields(&self, column: &Column) -> Vec<i64> {
        self.fields_with(column, if self.key.nulls_first { i64::MAX } else { i64::MIN })
    }

    pub fn fields_with(&self, column: &Column, null: i64) -> Vec<i64> {
        let flip = if self.key.descending { 0 } else { -1 };
        let mut fields = match &column.data {
            Data::Decimal(decimals) => {
                let scale = *self.scale.get_or_init(|| decimals.scale.min(FINEST_SCALE));
                let units = &decimals.units.values;
                let factor = 10i64.pow(scale.abs_diff(decimals.scale));
                match scale.cmp(&decimals.scale) {
                    std::cmp::Ordering::Equal => simd::map(units, |units| units ^ flip),
                    std::cmp::Ordering::Less => simd::map(units, |units| units.div_euclid(factor) ^ flip),
                    std::cmp::Ordering::Greater => {
                        simd::map(units, |units| units.saturating_mul(factor) ^ flip)
                    }
                }
            }
            Data::Numeric(values) => {
                let scale = *self.scale.get_or_init(|| FINEST_SCALE);
                values.iter().map(|value| units_at(value, scale) ^ flip).collect()
            }
            Data::Text(texts) => {
                let prefix = |row: usize| {
                    let text =
                        if self.key.collation.padded { trim_blanks(texts.get(row)) } else { texts.get(row) };
                    let mut bytes = [0; 8];
                    bytes[..text.len().min(8)].copy_from_slice(&text[..text.len().min(8)]);
                    i64::from_be_bytes(bytes) ^ i64::MIN ^ flip
                };
                (0..column.len()).map(prefix).collect()
            }
            Data::Float(values) => simd::map(values, |value| float_ordinal(value) ^ flip),
            _ => simd::map(&ordinals(column).expect("the other forms have ordinals").values, |value| {
                value ^ flip
            }),
        };
        if let Some(valid) = &column.valid {
            simd::update(&mut fields, valid, |field, valid| if valid != 0 { field } else { null });
        }
        fields
    }
}
