//! PostgreSQL's `numeric`, one value at a time: exact, with its display scales, NaN and infinities.
//!
//! A finite value is `units / 10^scale`, where `scale` is also the count of decimals printed. Units
//! live in an `i128` whenever they fit, so each value has one representation.

use std::borrow::Cow;
use std::cmp::Ordering;
use std::fmt;

use num_bigint::{BigInt, BigUint, Sign};
use num_integer::Integer;
use num_traits::{Signed, ToPrimitive, Zero};
use serde::{Deserialize, Serialize};

use crate::small_numeric::{POWERS, float_decimals, last_place, pow10, quotient_scale};
use crate::{Arith, DataError, Rounding, SmallNumeric, Type};

/// The limits of PostgreSQL's storage format.
pub(crate) const MAX_SCALE: u32 = 16_383;
const MAX_INTEGER_DIGITS: i64 = 131_072;
fn big_pow10(exponent: u32) -> BigInt {
    BigInt::from(10).pow(exponent)
}

/// `==` tells whether two values print alike; `compare` is SQL's comparison.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Numeric {
    Small { units: i128, scale: u32 },
    Big { units: Box<BigInt>, scale: u32 },
    NaN,
    Infinity { negative: bool },
}

use Numeric::{Big, Infinity, NaN, Small};

impl From<i64> for Numeric {
    fn from(value: i64) -> Self {
        Self::new(value.into(), 0)
    }
}

impl From<SmallNumeric> for Numeric {
    #[inline(always)]
    fn from(SmallNumeric { units, scale }: SmallNumeric) -> Self {
        Small { units, scale }
    }
}

impl Numeric {
    pub const ZERO: Self = Self::new(0, 0);

    #[inline]
    pub const fn new(units: i128, scale: u32) -> Self {
        Small { units, scale }
    }

    #[inline(always)]
    pub fn small(&self) -> Option<SmallNumeric> {
        if let Small { units, scale } = *self { Some(SmallNumeric { units, scale }) } else { None }
    }

    fn from_big(units: BigInt, scale: u32) -> Self {
        match units.to_i128() {
            Some(units) => Small { units, scale },
            None => Big { units: Box::new(units), scale },
        }
    }

    /// From base-10000 digits, of which the first counts `10000^weight`.
    #[inline(always)]
    pub fn from_digits(
        negative: bool,
        weight: i32,
        scale: u32,
        digits: impl ExactSizeIterator<Item = u16>,
    ) -> Self {
        let shift = 4 * (weight + 1 - digits.len() as i32) + scale as i32;
        if digits.len() <= 4 && (-3..=18).contains(&shift) {
            let whole = digits.fold(0, |sum, digit| sum * 10_000 + i64::from(digit));
            let whole = if negative { -whole } else { whole };
            let units = match shift {
                -3 => (whole / 1000).into(),
                -2 => (whole / 100).into(),
                -1 => (whole / 10).into(),
                _ => i128::from(whole) * POWERS[shift as usize],
            };
            return Small { units, scale };
        }
        Self::from_many_digits(negative, shift, scale, digits)
    }

    /// The digits times `10^shift` are the units.
    #[cold]
    fn from_many_digits(negative: bool, shift: i32, scale: u32, digits: impl Iterator<Item = u16>) -> Self {
        let pairs: Vec<u8> = digits.flat_map(|digit| [(digit / 100) as u8, (digit % 100) as u8]).collect();
        let magnitude = BigUint::from_radix_be(&pairs, 100).unwrap_or_default();
        let whole = BigInt::from_biguint(if negative { Sign::Minus } else { Sign::Plus }, magnitude);
        let factor = big_pow10(shift.unsigned_abs());
        Self::from_big(if shift < 0 { whole / factor } else { whole * factor }, scale)
    }

    /// The cast from a float type, which keeps the decimal digits that the type guarantees.
    pub fn from_float(value: f64, ty: Type) -> Self {
        if !value.is_finite() {
            return if value.is_nan() { NaN } else { Infinity { negative: value < 0.0 } };
        }
        SmallNumeric::from_float(value, ty).map_or_else(|| Self::from_printed_float(value, ty), Self::from)
    }

    fn from_printed_float(value: f64, ty: Type) -> Self {
        let decimals = float_decimals(ty);
        let text = format!("{value:.decimals$e}").replace('.', "");
        let (digits, exponent) = text.split_once('e').expect("the format has an exponent");
        let [digits, exponent] =
            [digits, exponent].map(|part| part.parse::<i64>().expect("the format has digits"));
        match u32::try_from(decimals as i64 - exponent) {
            Ok(scale) => Self::new(digits.into(), scale).trimmed(),
            Err(_) => Self::from_big(digits * big_pow10((exponent - decimals as i64) as u32), 0),
        }
    }

    /// Fills `digits` with the base-10000 digits of a finite value, without zeros at either end, and
    /// returns the weight of the first.
    pub fn to_digits(&self, digits: &mut Vec<u16>) -> i32 {
        digits.clear();
        let padding = self.scale().wrapping_neg() % 4;
        let padded = match self {
            Small { units, .. } => units.unsigned_abs().checked_mul(10u128.pow(padding)),
            _ => None,
        };
        if let Some(mut wide) = padded {
            // Four digits at a time go from 128 bits into 64, where dividing is quick.
            while wide > u64::MAX.into() {
                let low;
                (wide, low) = wide.div_rem(&10u128.pow(16));
                digits.extend([0, 4, 8, 12].map(|zeros| (low as u64 / 10u64.pow(zeros) % 10_000) as u16));
            }
            let mut rest = wide as u64;
            while rest > 0 {
                digits.push((rest % 10_000) as u16);
                rest /= 10_000;
            }
        } else {
            let pairs = self.units_at(self.scale() + padding).magnitude().to_radix_le(100);
            let digit =
                |pair: &[u8]| u16::from(pair[0]) + 100 * pair.get(1).map_or(0, |&high| u16::from(high));
            digits.extend(pairs.chunks(2).map(digit));
        }
        let weight = digits.len() as i32 - 1 - self.scale().div_ceil(4) as i32;
        digits.reverse();
        while digits.last() == Some(&0) {
            digits.pop();
        }
        if digits.is_empty() { 0 } else { weight }
    }

    #[inline]
    pub fn is_finite(&self) -> bool {
        matches!(self, Small { .. } | Big { .. })
    }

    #[inline]
    pub fn heap_bytes(&self) -> usize {
        if let Self::Big { units, .. } = self { units.bits() as usize / 8 } else { 0 }
    }

    pub fn scale(&self) -> u32 {
        match self {
            Small { scale, .. } | Big { scale, .. } => *scale,
            _ => 0,
        }
    }

    /// -1, 0 or 1; NaN counts as positive.
    pub fn sign(&self) -> i32 {
        match self {
            Small { units, .. } => units.signum() as i32,
            Big { units, .. } if units.is_negative() => -1,
            Infinity { negative: true } => -1,
            _ => 1,
        }
    }

    /// The units at a scale no less than the value's own, if they fit.
    #[inline]
    pub fn small_units_at(&self, target: u32) -> Option<i128> {
        self.small()?.units_at(target)
    }

    fn units_at(&self, target: u32) -> Cow<'_, BigInt> {
        let units = match self {
            Small { units, .. } => Cow::Owned(BigInt::from(*units)),
            Big { units, .. } => Cow::Borrowed(&**units),
            _ => unreachable!("special values have no units"),
        };
        match target - self.scale() {
            0 => units,
            shift => Cow::Owned(&*units * big_pow10(shift)),
        }
    }

    /// NaN equals itself and is greater than everything else.
    #[inline]
    pub fn compare(&self, other: &Self) -> Ordering {
        let quick = || self.small()?.compare(other.small()?);
        quick().unwrap_or_else(|| self.compare_any(other))
    }

    /// As `plus`, which it is quicker than for small values.
    #[inline(always)]
    pub fn increase(&mut self, other: &Self) {
        match self.small().zip(other.small()).and_then(|(a, b)| a.apply(Arith::Add, b)) {
            Some(sum) => *self = sum.into(),
            None => *self = self.plus(other),
        }
    }

    fn compare_any(&self, other: &Self) -> Ordering {
        let class = |value: &Self| match value {
            Infinity { negative: true } => 0,
            Small { .. } | Big { .. } => 1,
            Infinity { negative: false } => 2,
            NaN => 3,
        };
        if !self.is_finite() || !other.is_finite() {
            return class(self).cmp(&class(other));
        }
        let scale = self.scale().max(other.scale());
        self.units_at(scale).cmp(&other.units_at(scale))
    }

    pub fn negated(&self) -> Self {
        match self {
            Small { units, scale } if *units != i128::MIN => Self::new(-units, *scale),
            NaN => NaN,
            Infinity { negative } => Infinity { negative: !negative },
            _ => Self::from_big(-&*self.units_at(self.scale()), self.scale()),
        }
    }

    pub fn abs(&self) -> Self {
        if self.sign() < 0 { self.negated() } else { self.clone() }
    }

    pub fn apply(&self, op: Arith, other: &Self) -> Result<Self, DataError> {
        if let Some(result) = self.small().zip(other.small()).and_then(|(a, b)| a.apply(op, b)) {
            return Ok(result.into());
        }
        match op {
            Arith::Add => self.plus(other),
            Arith::Subtract => self.plus(&other.negated()),
            Arith::Multiply => self.times(other)?,
            Arith::Divide => self.divided_by(other)?,
            Arith::Modulo => self.modulo(other)?,
        }
        .storable()
    }

    /// The sum, which may be too long to store: see `storable`.
    #[inline]
    pub fn plus(&self, other: &Self) -> Self {
        let scale = self.scale().max(other.scale());
        if let (Some(a), Some(b)) = (self.small_units_at(scale), other.small_units_at(scale))
            && let Some(units) = a.checked_add(b)
        {
            return Small { units, scale };
        }
        match (self, other) {
            (NaN, _) | (_, NaN) => NaN,
            (Infinity { .. }, Infinity { .. }) if self != other => NaN,
            (Infinity { .. }, _) => self.clone(),
            (_, Infinity { .. }) => other.clone(),
            _ => Self::from_big(&*self.units_at(scale) + &*other.units_at(scale), scale),
        }
    }

    fn times(&self, other: &Self) -> Result<Self, DataError> {
        let scale = self.scale() + other.scale();
        let product = match (self, other) {
            (NaN, _) | (_, NaN) => NaN,
            (Infinity { .. }, _) | (_, Infinity { .. }) => match self.sign() * other.sign() {
                0 => NaN,
                sign => Infinity { negative: sign < 0 },
            },
            _ => Self::from_big(&*self.units_at(self.scale()) * &*other.units_at(other.scale()), scale),
        };
        if scale > MAX_SCALE { product.round(MAX_SCALE as i32, Rounding::Nearest) } else { Ok(product) }
    }

    fn divided_by(&self, other: &Self) -> Result<Self, DataError> {
        match (self, other) {
            (NaN, _) | (_, NaN) | (Infinity { .. }, Infinity { .. }) => return Ok(NaN),
            _ if other.sign() == 0 => return Err(DataError::DivisionByZero),
            (Infinity { .. }, _) => return Ok(Infinity { negative: self.sign() != other.sign() }),
            (_, Infinity { .. }) => return Ok(Self::ZERO),
            _ => {}
        }
        let scale =
            quotient_scale([self.leading_digit(), other.leading_digit()], self.scale().max(other.scale()));
        let dividend_scale = (scale + other.scale()).max(self.scale());
        let (a, b) = (self.units_at(dividend_scale), other.units_at(dividend_scale - scale));
        Ok(Self::from_big(divide(&*a, &*b, Rounding::Nearest), scale))
    }

    fn modulo(&self, other: &Self) -> Result<Self, DataError> {
        let scale = self.scale().max(other.scale());
        Ok(match (self, other) {
            (NaN, _) | (_, NaN) => NaN,
            _ if other.sign() == 0 => return Err(DataError::DivisionByZero),
            (Infinity { .. }, _) => NaN,
            (_, Infinity { .. }) => self.clone(),
            _ => Self::from_big(&*self.units_at(scale) % &*other.units_at(scale), scale),
        })
    }

    /// The square root of a value that is not negative, rounded at the value's own scale.
    pub fn sqrt(&self) -> Self {
        if !self.is_finite() {
            return self.clone();
        }
        if let Some(root) = self.small().and_then(SmallNumeric::sqrt) {
            return root.into();
        }
        let tenths = self.units_at(2 * self.scale() + 2).sqrt();
        Self::from_big((tenths + 5) / 10, self.scale())
    }

    /// Digits before the decimal point, or minus the zeros that follow it. `None` for zero.
    fn integer_digits(&self) -> Option<i64> {
        let digits = match self {
            Small { units: 0, .. } => return None,
            Small { units, .. } => i64::from(last_place(units.unsigned_abs())) + 1,
            Big { units, .. } => units.magnitude().to_radix_le(10).len() as i64,
            _ => return None,
        };
        Some(digits - i64::from(self.scale()))
    }

    /// The weight and value of the first base-10000 digit.
    fn leading_digit(&self) -> (i64, u16) {
        if let Some(small) = self.small() {
            return small.leading_digit();
        }
        let mut all = Vec::new();
        (self.to_digits(&mut all).into(), all[0])
    }

    /// The value itself, if PostgreSQL's format has room for it.
    #[inline]
    pub fn storable(self) -> Result<Self, DataError> {
        // A decimal digit takes more than three bits, which spares most values the exact count.
        let long = matches!(&self, Big { units, .. } if units.bits() as i64 > 3 * MAX_INTEGER_DIGITS);
        if long && self.integer_digits() > Some(MAX_INTEGER_DIGITS) {
            return Err(DataError::OutOfRange(Type::Numeric));
        }
        Ok(self)
    }

    /// Rounds to `decimals` places, which may be negative. The result shows `max(decimals, 0)` of them.
    pub fn round(&self, decimals: i32, rounding: Rounding) -> Result<Self, DataError> {
        if !self.is_finite() {
            return Ok(self.clone());
        }
        let decimals = i64::from(decimals).clamp(-MAX_INTEGER_DIGITS - 1, MAX_SCALE.into());
        let scale = decimals.max(0) as u32;
        let Ok(dropped) = u32::try_from(i64::from(self.scale()) - decimals) else {
            return Ok(self.plus(&Self::new(0, scale)));
        };
        let zeros = (-decimals).max(0) as u32;
        if let (Some(small), 0, Rounding::Nearest) = (self.small(), zeros, rounding)
            && let Some(rounded) = small.rounded(scale)
        {
            return Ok(rounded.into());
        }
        if let (Small { units, .. }, Some(divisor)) = (self, pow10(dropped))
            && let Some(units) = divide(units, &divisor, rounding).checked_mul(POWERS[zeros as usize])
        {
            return Ok(Small { units, scale });
        }
        let kept = divide(&*self.units_at(self.scale()), &big_pow10(dropped), rounding);
        Self::from_big(kept * big_pow10(zeros), scale).storable()
    }

    /// The cast to `numeric(precision, scale)`.
    pub fn fit(&self, precision: i32, scale: i32) -> Result<Self, DataError> {
        let rounded = self.round(scale, Rounding::Nearest)?;
        if matches!(rounded, Infinity { .. }) || rounded.integer_digits() > Some((precision - scale).into()) {
            return Err(DataError::NumericFieldOverflow);
        }
        Ok(rounded)
    }

    /// The same number without trailing decimal zeros, so that equal numbers are `==`.
    pub fn trimmed(&self) -> Self {
        match self {
            &Small { mut units, mut scale } => {
                while scale > 0 && units % 10 == 0 {
                    units /= 10;
                    scale -= 1;
                }
                Small { units, scale }
            }
            Big { units, scale } => {
                let digits = units.magnitude().to_radix_le(10);
                let zeros = (digits.iter().take_while(|&&digit| digit == 0).count() as u32).min(*scale);
                Self::from_big(&**units / big_pow10(zeros), scale - zeros)
            }
            _ => self.clone(),
        }
    }

    /// Appends bytes that are the same exactly for equal numbers.
    pub fn write_key(&self, key: &mut Vec<u8>) {
        let trimmed = self.trimmed();
        key.extend(trimmed.scale().to_le_bytes());
        match trimmed {
            Small { units, .. } => key.extend(units.to_le_bytes()),
            Big { units, .. } => key.extend(units.to_signed_bytes_le()),
            NaN => {}
            Infinity { negative } => key.push(negative.into()),
        }
    }

    /// Appends it as PostgreSQL prints it.
    pub fn write_text(&self, out: &mut Vec<u8>) {
        let small =
            if let Small { units, .. } = self { u64::try_from(units.unsigned_abs()).ok() } else { None };
        let Some(magnitude) = small else { return out.extend(self.to_string().as_bytes()) };
        let mut buffer = itoa::Buffer::new();
        let digits = buffer.format(magnitude).as_bytes();
        let scale = self.scale() as usize;
        out.extend((self.sign() < 0).then_some(b'-'));
        out.extend(std::iter::repeat_n(b'0', (scale + 1).saturating_sub(digits.len())));
        out.extend(digits);
        if scale > 0 {
            out.insert(out.len() - scale, b'.');
        }
    }

    /// The cast to an integer type.
    pub fn to_integer(&self, ty: Type) -> Result<i64, DataError> {
        let (min, max) = ty.limits();
        match self.round(0, Rounding::Nearest)? {
            Small { units, .. } if (min.into()..=max.into()).contains(&units) => Ok(units as i64),
            NaN | Infinity { .. } => Err(DataError::NotFiniteInteger),
            _ => Err(DataError::OutOfRange(ty)),
        }
    }

    /// The cast to a float type: the nearest float, as parsing the text gives it.
    pub fn to_float(&self, ty: Type) -> Result<f64, DataError> {
        // Both operands are exact here, so the one rounding is the division's.
        if let (Type::Float8, &Small { units, scale: scale @ ..=22 }) = (ty, self)
            && units.unsigned_abs() < 1 << f64::MANTISSA_DIGITS
        {
            return Ok(units as i64 as f64 / POWERS[scale as usize] as f64);
        }
        let text = self.to_string();
        let parsed = if ty == Type::Float4 { text.parse::<f32>().map(f64::from) } else { text.parse() };
        let fits =
            |float: &f64| float.is_finite() == self.is_finite() && (*float == 0.0) == (self.sign() == 0);
        parsed.ok().filter(fits).ok_or(DataError::OutOfRange(ty))
    }
}

/// Integer division with the given rounding. `Nearest` rounds halves away from zero.
fn divide<T: Integer + Signed + Clone>(dividend: &T, divisor: &T, rounding: Rounding) -> T {
    let (quotient, remainder) = dividend.div_rem(divisor);
    let negative = dividend.is_negative() != divisor.is_negative();
    let away = !Zero::is_zero(&remainder)
        && match rounding {
            Rounding::Nearest => remainder.abs() >= divisor.abs() - remainder.abs(),
            Rounding::Zero => false,
            Rounding::Down => negative,
            Rounding::Up => !negative,
        };
    match (away, negative) {
        (false, _) => quotient,
        (true, false) => quotient + T::one(),
        (true, true) => quotient - T::one(),
    }
}

impl fmt::Display for Numeric {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let sign = if self.sign() < 0 { "-" } else { "" };
        let digits = match self {
            Small { units, .. } => units.unsigned_abs().to_string(),
            Big { units, .. } => units.magnitude().to_string(),
            NaN => return f.write_str("NaN"),
            Infinity { .. } => return write!(f, "{sign}Infinity"),
        };
        let scale = self.scale() as usize;
        let padded = "0".repeat((scale + 1).saturating_sub(digits.len())) + &digits;
        let (whole, fraction) = padded.split_at(padded.len() - scale);
        write!(f, "{sign}{whole}{}{fraction}", if scale > 0 { "." } else { "" })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn number(text: &str) -> Numeric {
        let scale = text.split_once('.').map_or(0, |(_, fraction)| fraction.len());
        Numeric::from_big(text.replace('.', "").parse().unwrap(), scale as u32)
    }

    #[test]
    fn division_picks_postgresql_scales() {
        for (a, b, quotient) in [
            ("1", "3", "0.33333333333333333333"),
            ("10", "4", "2.5000000000000000"),
            ("-2.00", "3", "-0.66666666666666666667"),
            ("0", "7", "0.00000000000000000000"),
            ("37734107.00", "1478493", "25.5220058532573370"),
            ("0.00001", "100000", "0.0000000001000000000000000000"),
            ("100000000000000000000000000000000000000001", "2", "50000000000000000000000000000000000000001"),
        ] {
            assert_eq!(number(a).apply(Arith::Divide, &number(b)).unwrap().to_string(), quotient);
        }
    }

    #[test]
    fn roots_are_those_of_big_integers() {
        let mut random = fastrand::Rng::with_seed(2);
        for _ in 0..20_000 {
            let units = random.i128(0..) >> random.u32(..128);
            let value = Numeric::new(units, random.u32(..40));
            let tenths = value.units_at(2 * value.scale() + 2).sqrt();
            assert_eq!(value.sqrt(), Numeric::from_big((tenths + 5) / 10, value.scale()));
        }
    }

    #[test]
    fn quotients_are_those_of_big_integers() {
        let mut random = fastrand::Rng::with_seed(3);
        for _ in 0..50_000 {
            let [a, b] = [(); 2].map(|()| (random.i128(0..) >> random.u32(..128), random.u32(..30)));
            let (a, b) = (Numeric::new(a.0, a.1), Numeric::new(b.0.max(1), b.1));
            let quotient = a.apply(Arith::Divide, &b).unwrap();
            let tenths = &*a.units_at(a.scale() + b.scale() + quotient.scale() + 1)
                / &*b.units_at(a.scale() + b.scale());
            assert_eq!(quotient, Numeric::from_big((tenths + 5) / 10, quotient.scale()), "{a} / {b}");
        }
    }

    #[test]
    fn small_results_are_those_of_big_integers() {
        let mut random = fastrand::Rng::with_seed(4);
        let mut quick = 0;
        for _ in 0..30_000 {
            let [a, b] =
                [(); 2].map(|()| Numeric::new(random.i128(..) >> random.u32(..128), random.u32(..45)));
            let [x, y] = [&a, &b].map(|value| value.small().unwrap());
            let scale = x.scale.max(y.scale);
            let (left, right) = (a.units_at(scale).into_owned(), b.units_at(scale).into_owned());
            assert_eq!(a.compare(&b), left.cmp(&right));
            for (op, expected) in [
                (Arith::Add, Ok(Numeric::from_big(&left + &right, scale))),
                (Arith::Subtract, Ok(Numeric::from_big(&left - &right, scale))),
                (Arith::Multiply, a.times(&b)),
                (Arith::Divide, a.divided_by(&b)),
                (Arith::Modulo, a.modulo(&b)),
            ] {
                assert_eq!(a.apply(op, &b), expected, "{a} {op:?} {b}");
                quick += usize::from(x.apply(op, y).is_some());
            }
            if let (Ok(dividend), Ok(divisor), ..=18) = (x.units.try_into(), y.units.try_into(), scale)
                && let Some(quotient) = SmallNumeric::quotient((dividend, x.scale), (divisor, y.scale))
            {
                assert_eq!(Ok(quotient.into()), a.divided_by(&b), "{a} / {b}");
            }
        }
        assert!(quick > 40_000);
    }

    #[test]
    fn floats_become_the_numerics_that_they_print_as() {
        let mut random = fastrand::Rng::with_seed(14);
        let mut moderate = 0;
        for round in 0..200_000 {
            let power = 10f64.powi(random.i32(-12..18));
            let value = match round % 4 {
                0 => (random.f64() - 0.5) * power,
                1 => random.i32(-9999..9999) as f64 * power,
                2 => f64::from_bits(power.to_bits() - 20 + random.u64(..40)),
                _ => (random.i64(0..1 << 51) >> random.u32(..40)) as f64 / 8.0,
            };
            for ty in [Type::Float4, Type::Float8] {
                if let Some(quick) = SmallNumeric::from_float(value, ty) {
                    assert_eq!(Numeric::from(quick), Numeric::from_printed_float(value, ty), "{value:e}");
                    moderate += 1;
                }
            }
        }
        assert!(moderate > 200_000);
    }

    #[test]
    fn rounding_follows_the_mode() {
        let round = |text, decimals, mode| number(text).round(decimals, mode).unwrap().to_string();
        assert_eq!(round("-2.5", 0, Rounding::Nearest), "-3");
        assert_eq!(round("1250.5", -2, Rounding::Nearest), "1300");
        assert_eq!(round("1.5", 3, Rounding::Zero), "1.500");
        assert_eq!(round("-1.01", 0, Rounding::Down), "-2");
        assert_eq!(round("-1.01", 0, Rounding::Up), "-1");
        assert_eq!(number("99.995").fit(4, 2), Err(DataError::NumericFieldOverflow));
    }

    #[test]
    fn digits_round_trip_and_keys_ignore_scale() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut digits = Vec::new();
        for _ in 0..5000 {
            let units = BigInt::from(random.i128(..) >> random.u32(..128)) * big_pow10(random.u32(..3) * 7);
            let value = Numeric::from_big(units, random.u32(..30));
            let weight = value.to_digits(&mut digits);
            let back = Numeric::from_digits(value.sign() < 0, weight, value.scale(), digits.iter().copied());
            assert_eq!(back, value);
            assert_eq!(value.leading_digit(), (weight.into(), digits.first().copied().unwrap_or(0)));
            let longer = value.round(45, Rounding::Zero).unwrap();
            assert_eq!(longer.trimmed(), value.trimmed());
            assert!(longer.compare(&value).is_eq());
        }
    }
}
