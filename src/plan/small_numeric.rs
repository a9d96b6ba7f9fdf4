//! Arithmetic on the numerics whose units fit 128 bits, which nearly all do.
//!
//! Such a value stays in registers, whereas a `Numeric` that is returned goes through memory and stalls its reader. An
//! operation gives nothing if it fails or needs more bits, and `Numeric` then decides.

use std::cmp::Ordering;

use num_integer::Integer;

use crate::numeric::MAX_SCALE;
use crate::{Arith, Type};

/// Division keeps at least this many significant digits, and at most this many decimals.
const DIVISION_DIGITS: i64 = 16;
const MAX_DIVISION_SCALE: i64 = 1000;

pub(crate) const POWERS: [i128; 39] = {
    let mut powers = [1; 39];
    let mut i = 1;
    while i < powers.len() {
        powers[i] = powers[i - 1] * 10;
        i += 1;
    }
    powers
};

#[inline]
pub fn pow10(exponent: u32) -> Option<i128> {
    POWERS.get(exponent as usize).copied()
}

/// As `select_div_scale`, which estimates from the operands' leading digits. `least` is the greater of their scales.
#[inline(always)]
pub(crate) fn quotient_scale(
    [(weight, digit), (other_weight, other_digit)]: [(i64, u16); 2],
    least: u32,
) -> u32 {
    let quotient_weight = weight - other_weight - i64::from(digit <= other_digit);
    (DIVISION_DIGITS - 4 * quotient_weight).max(least.into()).min(MAX_DIVISION_SCALE) as u32
}

/// The digits after the first that a float type guarantees.
#[inline(always)]
pub(crate) fn float_decimals(ty: Type) -> usize {
    (if ty == Type::Float4 { f32::DIGITS } else { f64::DIGITS }) as usize - 1
}

/// The power of ten that a positive number's first digit counts. The bits tell it to within one, without a division.
#[inline(always)]
pub(crate) fn last_place(units: u128) -> u32 {
    let least = units.ilog2() * 1233 / 4096;
    least + u32::from(POWERS.get(least as usize + 1).is_some_and(|power| units >= *power as u128))
}

/// One multiplication of words if both fit, which takes a fraction of the time of a checked one.
#[inline(always)]
fn product(a: i128, b: i128) -> Option<i128> {
    match (i64::try_from(a), i64::try_from(b)) {
        (Ok(a), Ok(b)) => Some(i128::from(a) * i128::from(b)),
        _ => a.checked_mul(b),
    }
}

/// `units / 10^scale`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct SmallNumeric {
    pub units: i128,
    pub scale: u32,
}

impl SmallNumeric {
    pub const ZERO: Self = Self::integer(0);

    #[inline(always)]
    pub const fn integer(units: i128) -> Self {
        Self { units, scale: 0 }
    }

    /// As `Numeric::from_float`, if the value times a power of ten has those digits within 128 bits.
    #[inline(always)]
    pub fn from_float(value: f64, ty: Type) -> Option<Self> {
        if value == 0.0 {
            return Some(Self::ZERO);
        }
        let decimals = float_decimals(ty);
        let mantissa = u128::from(value.to_bits() & ((1 << 52) - 1) | 1 << 52);
        let exponent = (value.to_bits() >> 52 & 0x7ff) as i32 - 1023;
        let shift = u32::try_from(52 - exponent).ok().filter(|shift| (1..100).contains(shift))?;
        // The count of digits follows from the exponent to within one.
        let most = u32::try_from(decimals as i32 - ((exponent * 1233) >> 12))
            .ok()
            .filter(|scale| (1..=22).contains(scale))?;
        let exact = |scale: u32| mantissa * POWERS[scale as usize] as u128;
        let mut scale = most - u32::from(exact(most) >> shift >= POWERS[decimals + 1] as u128);
        let (whole, rest) = ((exact(scale) >> shift) as i64, exact(scale) & ((1 << shift) - 1));
        (POWERS[decimals]..POWERS[decimals + 1]).contains(&whole.into()).then_some(())?;
        let mut units = whole + i64::from(rest + (whole & 1) as u128 > 1 << (shift - 1));
        for (zeros, power) in [(8, 100_000_000), (4, 10_000), (2, 100), (1, 10)] {
            if scale >= zeros && units % power == 0 {
                (units, scale) = (units / power, scale - zeros);
            }
        }
        Some(Self { units: if value < 0.0 { -units } else { units }.into(), scale })
    }

    /// The units at a scale no less than the value's own.
    #[inline(always)]
    pub fn units_at(self, scale: u32) -> Option<i128> {
        if scale == self.scale {
            Some(self.units)
        } else {
            product(self.units, pow10(scale.checked_sub(self.scale)?)?)
        }
    }

    #[inline(always)]
    pub fn compare(self, other: Self) -> Option<Ordering> {
        let scale = self.scale.max(other.scale);
        Some(self.units_at(scale)?.cmp(&other.units_at(scale)?))
    }

    #[inline(always)]
    pub fn apply(self, op: Arith, other: Self) -> Option<Self> {
        let scale =
            if op == Arith::Multiply { self.scale + other.scale } else { self.scale.max(other.scale) };
        let units = match op {
            Arith::Add => self.units_at(scale)?.checked_add(other.units_at(scale)?),
            Arith::Subtract => self.units_at(scale)?.checked_sub(other.units_at(scale)?),
            Arith::Multiply => product(self.units, other.units).filter(|_| scale <= MAX_SCALE),
            Arith::Modulo => self.units_at(scale)?.checked_rem(other.units_at(scale)?),
            Arith::Divide => return self.divided_by(other),
        }?;
        Some(Self { units, scale })
    }

    /// Of two numbers given as units and a scale of up to 18. It takes half the time of `apply`.
    #[inline(always)]
    pub fn quotient((a, a_scale): (i64, u32), (b, b_scale): (i64, u32)) -> Option<Self> {
        let (dividend, divisor) = (a.unsigned_abs(), b.unsigned_abs());
        let digits = [leading_digit_of(dividend, a_scale), leading_digit_of(divisor, b_scale)];
        let scale = quotient_scale(digits, a_scale.max(b_scale));
        let dividend = u128::from(dividend).checked_mul(pow10(scale + b_scale - a_scale)? as u128)?;
        let units =
            i128::try_from(dividend.checked_add((divisor / 2).into())?.checked_div(divisor.into())?).ok()?;
        Some(Self { units: if (a < 0) == (b < 0) { units } else { -units }, scale })
    }

    #[inline(always)]
    fn divided_by(self, other: Self) -> Option<Self> {
        let divisor = Some(other.units.unsigned_abs()).filter(|divisor| *divisor > 0)?;
        let scale =
            quotient_scale([self.leading_digit(), other.leading_digit()], self.scale.max(other.scale));
        let zeros = (scale + other.scale).checked_sub(self.scale)?;
        let units = match self.units_at(self.scale + zeros) {
            Some(dividend) => ((dividend.unsigned_abs() + divisor / 2) / divisor).try_into().ok()?,
            None => long_quotient(self.units.unsigned_abs(), zeros, divisor)?,
        };
        Some(Self { units: if (self.units < 0) == (other.units < 0) { units } else { -units }, scale })
    }

    /// To the nearest value with `scale` decimals, unless it has fewer.
    #[inline(always)]
    pub fn rounded(self, scale: u32) -> Option<Self> {
        let divisor = pow10(self.scale.checked_sub(scale)?)? as u128;
        let kept = ((self.units.unsigned_abs() + divisor / 2) / divisor) as i128;
        Some(Self { units: if self.units < 0 { kept.wrapping_neg() } else { kept }, scale })
    }

    /// Of a value that is not negative, rounded at its own scale.
    #[inline(always)]
    pub fn sqrt(self) -> Option<Self> {
        let tenths = root_of_product(self.units, pow10(self.scale + 2)?)?;
        Some(Self { units: ((tenths as u128 + 5) / 10) as i128, ..self })
    }

    /// The weight and value of the first base-10000 digit.
    #[inline(always)]
    pub(crate) fn leading_digit(self) -> (i64, u16) {
        let units = self.units.unsigned_abs();
        if let Ok(word) = units.try_into() {
            return leading_digit_of(word, self.scale);
        }
        let weight = (i64::from(last_place(units)) - i64::from(self.scale)).div_euclid(4);
        (weight, (units / POWERS[(4 * weight + i64::from(self.scale)) as usize] as u128) as u16)
    }
}

#[inline(always)]
fn leading_digit_of(units: u64, scale: u32) -> (i64, u16) {
    let Some(bits) = units.checked_ilog2() else { return (0, 0) };
    let least = bits * 1233 / 4096;
    let place = least + u32::from(units >= POWERS[least as usize + 1] as u64);
    let weight = (i64::from(place) - i64::from(scale)) >> 2;
    let below = 4 * weight + i64::from(scale);
    let power = |exponent: i64| POWERS[exponent.max(0) as usize] as u64;
    (weight, (units * power(-below) / power(below)) as u16)
}

/// Within a few roundings. The exact conversion is a call that takes ten times as long.
#[inline(always)]
fn roughly(value: i128) -> f64 {
    let magnitude = value.unsigned_abs();
    let float = (magnitude >> 64) as u64 as f64 * u64::MAX as f64 + magnitude as u64 as f64;
    if value < 0 { -float } else { float }
}

/// `dividend * 10^zeros / divisor`, rounded, if that fits. It brings down as many zeros at a time as the rest has room for.
fn long_quotient(dividend: u128, mut zeros: u32, divisor: u128) -> Option<i128> {
    let step = (divisor.leading_zeros() * 3 / 10).min(38);
    (step > 0).then_some(())?;
    let (mut quotient, mut rest) = dividend.div_rem(&divisor);
    while zeros > 0 {
        let factor = POWERS[step.min(zeros) as usize] as u128;
        let digits;
        (digits, rest) = (rest * factor).div_rem(&divisor);
        quotient = quotient.checked_mul(factor)?.checked_add(digits)?;
        zeros -= step.min(zeros);
    }
    quotient.checked_add(u128::from(rest >= divisor - rest))?.try_into().ok()
}

/// The square root of `a * b`, rounded down, unless it has more than about 26 digits. The product need not fit: a float
/// comes so close to the root that what remains of the product does.
fn root_of_product(a: i128, b: i128) -> Option<i128> {
    let estimate = Some((roughly(a) * roughly(b)).sqrt()).filter(|root| *root < 1e26)?;
    let rest = |root: i128| a.wrapping_mul(b).wrapping_sub(root.wrapping_mul(root));
    let mut root = estimate as i128;
    root += (roughly(rest(root)) / (2.0 * estimate).max(1.0)) as i64 as i128;
    while rest(root) < 0 {
        root -= 1;
    }
    while rest(root) > 2 * root {
        root += 1;
    }
    Some(root)
}
