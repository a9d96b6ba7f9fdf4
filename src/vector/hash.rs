//! Keys as integers: values that SQL holds equal get the same integer or the same hash.

use std::hash::BuildHasher;

use offload_plan::Numeric;

use crate::column::{Bounds, Column, Data, Ints};
use crate::simd;

/// Spreads a word over all bits.
#[inline(always)]
pub fn mix(word: u64) -> u64 {
    let product = u128::from(word ^ 0x2545_f491_4f6c_dd1d) * 0x9e37_79b9_7f4a_7c15;
    product as u64 ^ (product >> 64) as u64
}

/// An integer ordered as PostgreSQL orders floats: the zeros are equal, and NaN is last.
#[inline(always)]
pub fn float_ordinal(value: f64) -> i64 {
    let bits = (value + 0.0).to_bits() as i64;
    if value.is_nan() { i64::MAX } else { bits ^ ((bits >> 63) & i64::MAX) }
}

/// Integers ordered and equal as the column's values are, for the types that have such in any batch.
pub fn ordinals(column: &Column) -> Option<Ints> {
    match &column.data {
        Data::Int(ints) => Some(ints.clone()),
        Data::Bool(flags) => {
            Some(Ints { values: simd::map(flags, i64::from).into(), bounds: Bounds { min: 0, max: 1 } })
        }
        Data::Float(values) => Some(simd::map(values, float_ordinal).into()),
        _ => None,
    }
}

/// The same for equal numbers of any scale, without a division: each factor of 5 is multiplied by its inverse modulo
/// 2^64, and those of 2 are counted. `odd` is the low word of the units without their `twos`.
#[inline(always)]
fn hash_units(odd: u64, twos: u32, scale: u32) -> u64 {
    const FIFTH: u64 = 0xcccc_cccc_cccc_cccd;
    let exponent = if odd == 0 { 0 } else { u64::from(twos.wrapping_sub(scale)) << 48 };
    odd.wrapping_mul(FIFTH.wrapping_pow(scale)).wrapping_add(exponent)
}

#[inline]
pub fn hash_bytes(bytes: &[u8]) -> u64 {
    foldhash::fast::FixedState::default().hash_one(bytes)
}

fn hash_numeric(value: &Numeric) -> u64 {
    match value {
        Numeric::Small { units, scale } => {
            hash_units(units.unbounded_shr(units.trailing_zeros()) as u64, units.trailing_zeros(), *scale)
        }
        Numeric::Big { units, scale } => {
            let twos = units.trailing_zeros().unwrap_or(0);
            let low = (&**units >> twos).iter_u64_digits().next().unwrap_or(0);
            hash_units(low.wrapping_mul(value.sign() as i64 as u64), twos as u32, *scale)
        }
        Numeric::NaN => 2,
        Numeric::Infinity { negative } => 4 + 2 * u64::from(*negative),
    }
}

/// A word for each row, whatever form the column is in.
fn words_of(column: &Column, rows: usize) -> Vec<u64> {
    let mut words: Vec<u64> = match &column.data {
        Data::Decimal(decimals) => {
            let odd = |units: i64| units.unbounded_shr(units.trailing_zeros()) as u64;
            simd::map(&decimals.units.values, |units| {
                hash_units(odd(units), units.trailing_zeros(), decimals.scale)
            })
        }
        Data::Numeric(values) => values.map(hash_numeric),
        Data::Text(texts) if texts.pool.len() < rows / 2 => {
            let entries: Vec<u64> =
                (0..texts.pool.len() as u32).map(|code| hash_bytes(texts.pool.get(code))).collect();
            simd::gather(&entries, &texts.codes)
        }
        Data::Text(texts) => texts.pool.map(&texts.codes[..rows], hash_bytes),
        _ => {
            simd::map(&ordinals(column).expect("the other forms have ordinals").values, |value| value as u64)
        }
    };
    if let Some(valid) = &column.valid {
        simd::update(&mut words, valid, |word, valid| if valid != 0 { word } else { u64::MAX });
    }
    words
}

pub fn hash_rows(columns: &[Column], rows: usize) -> Vec<u64> {
    let mut hashes = vec![0; rows];
    for column in columns {
        simd::update(
            &mut hashes,
            &words_of(column, rows),
            |hash: u64, word| mix(hash.rotate_left(23) ^ word),
        );
    }
    hashes
}

/// The CRC-32C of each row. Partitioning uses it, so the rows of a partition still differ in `hash_rows`.
pub fn crc_rows(columns: &[Column], rows: usize) -> Vec<u32> {
    let mut crcs = vec![0; rows];
    columns.iter().for_each(|column| simd::update_crcs(&mut crcs, &words_of(column, rows)));
    crcs
}

#[cfg(test)]
mod tests {
    use offload_plan::{Arith, Rounding};

    use super::*;

    #[test]
    fn equal_numbers_hash_alike_in_every_form() {
        let mut random = fastrand::Rng::with_seed(3);
        let hash = |value: &Numeric| hash_rows(&[Data::numerics(vec![value.clone()]).into()], 1);
        for _ in 0..2000 {
            let value = Numeric::new((random.i64(..) >> random.u32(..64)).into(), random.u32(..6));
            let longer = value.round(random.i32(6..60), Rounding::Nearest).unwrap();
            assert_eq!(hash(&value), hash(&longer));
            assert_ne!(hash(&value), hash(&longer.apply(Arith::Add, &Numeric::new(1, 5)).unwrap()));
        }
    }
}
