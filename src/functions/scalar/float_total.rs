//! Sums of floats without rounding. A total is an integer times a power of two, and travels as a string of bytes.

use num_bigint::BigInt;
use num_traits::{Signed, ToPrimitive, Zero};
use offload_plan::Type;
use offload_vector::{Column, Data};

use super::descriptor::{Kernel, Notation, SIMPLE, Scalar, Spread, never};

pub static FAMILY: &[&Scalar] = &[&ROUNDED_SUM];

/// The float that is nearest to a total.
pub static ROUNDED_SUM: Scalar = Scalar {
    notation: Notation::Call("roundedsum"),
    signatures: &[],
    is_strict: true,
    can_fail: never,
    is_serial: never,
    shows_variants: false,
    cost: |_| SIMPLE,
    spread: |_| Spread::Unknown,
    kernel: Kernel::Plain(|call| Ok(round_totals(&call.args[0], call.ty))),
};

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
pub(crate) struct Total {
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
    pub fn add_float(&mut self, value: f64) {
        let bits = value.to_bits();
        let sign = if value.is_sign_negative() { -1 } else { 1 };
        let biased = (bits >> 52 & 0x7ff) as i32;
        let fraction = (bits & ((1 << 52) - 1)) as i64;
        let mantissa = i128::from(sign * (fraction | i64::from(biased > 0) << 52));
        let exponent = biased.max(1) - 1 + LEAST_EXPONENT;
        self.met |= ANY_VALUE | if bits == (-0f64).to_bits() { 0 } else { NOT_NEGATIVE_ZERO };
        let shift = (exponent - self.exponent) as u32;
        match (shift <= MAX_SHIFT).then(|| self.narrow.checked_add(mantissa << shift)).flatten() {
            Some(total) => self.narrow = total,
            None => self.add(mantissa, exponent),
        }
    }

    /// Adds the sum of some finite floats, in units of two to the power of `exponent`.
    pub fn add_sum(&mut self, units: i128, exponent: i32, is_negative_zero: bool) {
        self.met |= ANY_VALUE | if is_negative_zero { 0 } else { NOT_NEGATIVE_ZERO };
        self.add(units, exponent);
    }

    fn add(&mut self, units: i128, exponent: i32) {
        if units == 0 {
            return;
        }
        let (units, exponent) = (units >> units.trailing_zeros(), exponent + units.trailing_zeros() as i32);
        if self.narrow == 0 {
            // A float's mantissa, with its zeros, must be added in these units.
            let bits = (u128::BITS - units.unsigned_abs().leading_zeros()) as i32;
            let room = (f64::MANTISSA_DIGITS as i32 + HEADROOM - bits).max(0);
            self.exponent = (exponent - room).max(LEAST_EXPONENT);
        }
        let least = self.exponent.min(exponent);
        let both = shifted(self.narrow, self.exponent - least).zip(shifted(units, exponent - least));
        match both.and_then(|(own, other)| own.checked_add(other)) {
            Some(total) => (self.narrow, self.exponent) = (total, least),
            None => {
                self.widen();
                self.narrow = units;
                self.exponent = exponent;
            }
        }
    }

    /// An infinity or a NaN, which counts as both infinities.
    pub fn add_special(&mut self, value: f64) {
        self.met |= ANY_VALUE | if value < 0.0 { 0 } else { POSITIVE_INFINITY };
        self.met |= if value > 0.0 { 0 } else { NEGATIVE_INFINITY };
    }

    pub fn has_value(&self) -> bool {
        self.met & ANY_VALUE != 0
    }

    fn widen(&mut self) -> &mut BigInt {
        let wide = self.wide.get_or_insert_default();
        **wide += BigInt::from(std::mem::take(&mut self.narrow)) << (self.exponent - LEAST_EXPONENT);
        wide
    }

    /// The flags, the exponent, the narrow part, and any wide part.
    pub fn write(&self, bytes: &mut Vec<u8>) {
        bytes.push(self.met);
        bytes.extend((self.exponent as i16).to_le_bytes());
        bytes.extend(self.narrow.to_le_bytes());
        bytes.extend(self.wide.iter().flat_map(|wide| wide.to_signed_bytes_le()));
    }

    pub fn add_written(&mut self, bytes: &[u8]) {
        let ([met, low, high], rest) = bytes.split_first_chunk().expect("a total has a head");
        let (narrow, wide) = rest.split_first_chunk().expect("a total has a narrow part");
        self.met |= met;
        self.add(i128::from_le_bytes(*narrow), i16::from_le_bytes([*low, *high]).into());
        if !wide.is_empty() {
            **self.wide.get_or_insert_default() += BigInt::from_signed_bytes_le(wide);
        }
    }

    /// The nearest float.
    pub fn rounded(mut self) -> f64 {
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

/// The floats of type `ty` that are nearest to some totals.
fn round_totals(totals: &Column, ty: Type) -> Data {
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
        let mut all = Total::default();
        for values in values.chunks(part) {
            let mut own = Total::default();
            let mut bytes = Vec::new();
            values.iter().for_each(|&value| {
                if value.is_finite() { own.add_float(value) } else { own.add_special(value) }
            });
            own.write(&mut bytes);
            all.add_written(&bytes);
        }
        all.rounded()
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
