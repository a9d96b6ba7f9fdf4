//! Sums of floats without rounding, so that neither the order of the rows nor their division among threads shows.
//!
//! A total is an integer times a power of two. Partial totals travel as strings of bytes, and are rounded once.

use std::sync::Arc;

use num_bigint::BigInt;
use num_traits::{Signed, ToPrimitive, Zero};
use offload_plan::{Error, Result, Type};
use offload_vector::{Column, Data, PoolBuilder};

use super::sum::group_of;

/// The power of two of the last bit of the least float.
const LEAST_EXPONENT: i32 = -1074;
/// A mantissa of 53 bits and its sign fit into 128 bits when shifted this far.
const MAX_SHIFT: u32 = 73;
/// A total starts with room for values that are smaller than its first by this many bits.
const HEADROOM: i32 = 24;

/// What a total has met.
const ANY_VALUE: u8 = 1;
const NOT_NEGATIVE_ZERO: u8 = 2;
const POSITIVE_INFINITY: u8 = 4;
const NEGATIVE_INFINITY: u8 = 8;

#[derive(Clone, Default)]
struct Total {
    /// In units of two to the power of `exponent`.
    narrow: i128,
    exponent: i32,
    met: u8,
    /// What did not fit there, in units of the least float.
    wide: Option<Box<BigInt>>,
}

fn shifted(value: i128, by: i32) -> Option<i128> {
    (by < value.unsigned_abs().leading_zeros() as i32).then(|| value << by.min(127))
}

impl Total {
    #[inline]
    fn add_float(&mut self, value: f64) {
        let (bits, sign) = (value.to_bits(), if value.is_sign_negative() { -1 } else { 1 });
        let (biased, fraction) = ((bits >> 52 & 0x7ff) as i32, (bits & ((1 << 52) - 1)) as i64);
        let mantissa = i128::from(sign * (fraction | i64::from(biased > 0) << 52));
        let exponent = biased.max(1) - 1 + LEAST_EXPONENT;
        self.met |= ANY_VALUE | if bits == (-0f64).to_bits() { 0 } else { NOT_NEGATIVE_ZERO };
        let shift = (exponent - self.exponent) as u32;
        match (shift <= MAX_SHIFT).then(|| self.narrow.checked_add(mantissa << shift)).flatten() {
            Some(total) => self.narrow = total,
            None if mantissa == 0 => {}
            None => self.add(mantissa, exponent),
        }
    }

    fn add(&mut self, units: i128, exponent: i32) {
        if self.narrow == 0 {
            let room = (units.unsigned_abs().leading_zeros() as i32 - 1).clamp(0, HEADROOM);
            self.exponent = (exponent - room).max(LEAST_EXPONENT);
        }
        let least = self.exponent.min(exponent);
        let both = shifted(self.narrow, self.exponent - least).zip(shifted(units, exponent - least));
        match both.and_then(|(own, other)| own.checked_add(other)) {
            Some(total) => (self.narrow, self.exponent) = (total, least),
            None => {
                self.widen();
                (self.narrow, self.exponent) = (units, exponent);
            }
        }
    }

    fn widen(&mut self) -> &mut BigInt {
        let wide = self.wide.get_or_insert_default();
        **wide += BigInt::from(std::mem::take(&mut self.narrow)) << (self.exponent - LEAST_EXPONENT);
        wide
    }

    /// The flags, the exponent, the narrow part, and any wide part.
    fn write(&self, bytes: &mut Vec<u8>) {
        bytes.push(self.met);
        bytes.extend((self.exponent as i16).to_le_bytes());
        bytes.extend(self.narrow.to_le_bytes());
        bytes.extend(self.wide.iter().flat_map(|wide| wide.to_signed_bytes_le()));
    }

    fn add_written(&mut self, bytes: &[u8]) {
        let ([met, low, high], rest) = bytes.split_first_chunk().expect("a total has a head");
        let (narrow, wide) = rest.split_first_chunk().expect("a total has a narrow part");
        self.met |= met;
        self.add(i128::from_le_bytes(*narrow), i16::from_le_bytes([*low, *high]).into());
        if !wide.is_empty() {
            **self.wide.get_or_insert_default() += BigInt::from_signed_bytes_le(wide);
        }
    }

    /// The nearest float.
    fn rounded(mut self) -> f64 {
        match self.met & (POSITIVE_INFINITY | NEGATIVE_INFINITY) {
            0 if self.met & NOT_NEGATIVE_ZERO == 0 => return -0.0,
            0 => {}
            POSITIVE_INFINITY => return f64::INFINITY,
            NEGATIVE_INFINITY => return f64::NEG_INFINITY,
            _ => return f64::NAN,
        }
        if self.wide.is_some() {
            let all = std::mem::take(self.widen());
            // The last bit that is kept stands for all that are dropped, which decides a tie correctly.
            let dropped = all.bits().saturating_sub(120);
            let is_inexact = !all.is_zero() && all.trailing_zeros() < Some(dropped);
            let kept = (all.abs() >> dropped).to_i128().expect("it has 120 bits") | i128::from(is_inexact);
            self.narrow = if all.is_negative() { -kept } else { kept };
            self.exponent = LEAST_EXPONENT + dropped as i32;
        }
        // Either half of the exponent is that of a normal float.
        let power = |exponent: i32| f64::from_bits(((exponent + 1023) as u64) << 52);
        self.narrow as f64 * power(self.exponent / 2) * power(self.exponent - self.exponent / 2)
    }
}

pub struct ExactSum {
    totals: Vec<Total>,
    /// Beyond this, PostgreSQL's own sum might overflow on the way.
    limit: f64,
}

impl ExactSum {
    pub fn new(limit: f64) -> Self {
        Self { totals: Vec::new(), limit }
    }

    /// Takes floats, or partial totals.
    pub fn add(&mut self, values: &Column, ids: &[u32], groups: usize) -> Result<()> {
        self.totals.resize_with(groups, Total::default);
        let rows = (0..values.len()).filter(|&row| values.is_valid(row));
        let Data::Float(floats) = &values.data else {
            rows.for_each(|row| self.totals[group_of(ids, row)].add_written(values.texts().get(row)));
            return Ok(());
        };
        for row in rows {
            let (total, value) = (&mut self.totals[group_of(ids, row)], floats[row]);
            if value.abs() <= self.limit {
                total.add_float(value);
            } else if value.is_finite() {
                return Err(Error::Doubt("a float is too large to be summed safely"));
            } else {
                // A NaN counts as both infinities.
                total.met |= ANY_VALUE | if value < 0.0 { 0 } else { POSITIVE_INFINITY };
                total.met |= if value > 0.0 { 0 } else { NEGATIVE_INFINITY };
            }
        }
        Ok(())
    }

    pub fn finish(self) -> Result<Column> {
        let (mut pool, mut bytes) = (PoolBuilder::default(), Vec::new());
        for total in &self.totals {
            bytes.clear();
            total.write(&mut bytes);
            pool.push(&bytes);
        }
        let valid = self.totals.iter().map(|total| total.met & ANY_VALUE).collect();
        Ok(Column { data: Data::Text(Arc::new(pool.finish()?).into()), valid: Some(valid) })
    }
}

/// The floats of type `ty` that are nearest to some totals.
pub fn round_totals(totals: &Column, ty: Type) -> Data {
    let round = |row| {
        let mut total = Total::default();
        if totals.is_valid(row) {
            total.add_written(totals.texts().get(row));
        }
        if ty == Type::Float4 { f64::from(total.rounded() as f32) } else { total.rounded() }
    };
    Data::Float((0..totals.len()).map(round).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sum(values: &[f64], part: usize) -> f64 {
        let mut all = ExactSum::new(1e280);
        for values in values.chunks(part) {
            let mut own = ExactSum::new(1e280);
            own.add(&Data::Float(values.to_vec().into()).into(), &[], 1).unwrap();
            all.add(&own.finish().unwrap(), &[], 1).unwrap();
        }
        Column::from(round_totals(&all.finish().unwrap(), Type::Float8)).floats()[0]
    }

    #[test]
    fn rounds_once() {
        let least = f64::from_bits(1);
        let cases: [(&[f64], f64); 9] = [
            (&[1e16, 1.0, -1e16], 1.0),
            (&[1e200, least, -1e200, least], 2.0 * least),
            (&[1.0, f64::EPSILON / 2.0], 1.0),
            (&[1.0, f64::EPSILON / 2.0, 1e-300], 1.0 + f64::EPSILON),
            (&[-1.0, -f64::EPSILON / 2.0, -1e-300], -1.0 - f64::EPSILON),
            (&[-0.0, -0.0], -0.0),
            (&[-0.0, 0.0], 0.0),
            (&[-2.5, 2.5], 0.0),
            (&[f64::NEG_INFINITY, 1.0], f64::NEG_INFINITY),
        ];
        for (values, expected) in cases {
            (1..=3)
                .for_each(|part| assert_eq!(sum(values, part).to_bits(), expected.to_bits(), "{values:?}"));
        }
        assert!(sum(&[f64::INFINITY, f64::NEG_INFINITY], 1).is_nan() && sum(&[f64::NAN, 1.0], 1).is_nan());
    }

    #[test]
    fn values_that_cancel_leave_the_rest_in_any_order() {
        let mut random = fastrand::Rng::with_seed(26);
        for spread in [1, 30, 80, 900] {
            let mut value = || (random.f64() - 0.5) * 2f64.powi(random.i32(-spread..spread));
            let rest = value();
            let mut values: Vec<f64> =
                (0..500).map(|_| value()).flat_map(|it| [it, -it]).chain([rest]).collect();
            for part in [1, 7, 2000] {
                random.shuffle(&mut values);
                assert_eq!(sum(&values, part), rest);
            }
        }
    }
}
