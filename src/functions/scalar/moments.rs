//! The averages and variances of exact numbers, from the counts and sums that a grouping has made.
//!
//! They divide by a count that is not zero, and take the root of what is not negative, so they cannot fail.

use offload_plan::{Arith, DataError, Numeric, Result};
use offload_vector::{Data, MAX_DECIMAL_SCALE};

use super::call::{Absent, Call};
use super::descriptor::{Kernel, LONG_DIVISION, Notation, Scalar, Spread, never};

pub static FAMILY: &[&Scalar] = &[&AVERAGE, &VARIANCE];

/// Of a sum, which is null over no rows, and a count.
pub static AVERAGE: Scalar = Scalar {
    notation: Notation::Infix("/"),
    signatures: &[],
    is_strict: true,
    can_fail: never,
    is_serial: never,
    shows_variants: true,
    cost: |_| LONG_DIVISION,
    spread: |_| Spread::Unknown,
    kernel: Kernel::Plain(|call| {
        // The rows of a window's partition have the same.
        let mut last = (Numeric::ZERO, 0, Numeric::ZERO);
        let average = |row| {
            let (total, count) = (call.numeric(0, row), call.integer(1, row));
            if count != last.1 || total != last.0 || count == 0 {
                let average = divided(&total, count.into())?;
                last = (total, count, average);
            }
            Ok::<_, DataError>(last.2.clone())
        };
        Ok(Data::numerics(call.each(Numeric::ZERO, average)?))
    }),
};

/// Of the count, the sum and the sum of squares. The options tell whether it is a sample's, and whether its root is wanted.
pub static VARIANCE: Scalar = Scalar {
    notation: Notation::Custom(|site, args| {
        let (_, is_root): (bool, bool) = site.options();
        format!("{}({})", if is_root { "deviation" } else { "variance" }, args.join(", "))
    }),
    signatures: &[],
    is_strict: true,
    can_fail: never,
    is_serial: never,
    shows_variants: true,
    cost: |_| 2.0 * LONG_DIVISION,
    spread: |_| Spread::Unknown,
    kernel: Kernel::Plain(variances),
};

/// By a positive count.
#[inline(always)]
fn divided(total: &Numeric, count: i128) -> Result<Numeric, DataError> {
    if let Numeric::Small { units, scale: scale @ ..=MAX_DECIMAL_SCALE } = *total
        && let (Ok(units), Ok(count)) = (units.try_into(), count.try_into())
        && let Some((units, scale)) = Numeric::quotient((units, scale), (count, 0))
    {
        return Ok(Numeric::new(units, scale));
    }
    total.apply(Arith::Divide, &Numeric::new(count, 0))
}

fn variances(call: &mut Call) -> Result<Data> {
    let (is_sample, is_root): (bool, bool) = call.options();
    let mut error = None;
    let data = call.answers(|row| {
        let count = call.integer(0, row);
        let degrees =
            Some(count - i64::from(is_sample)).filter(|degrees| *degrees > 0).ok_or(Absent::Null)?;
        let variance = variance(count, degrees, &call.numeric(1, row), &call.numeric(2, row));
        let variance = variance.map_err(|fault| error = Some(fault)).or(Err(Absent::Null))?;
        Ok(if is_root { variance.sqrt() } else { variance })
    });
    error.map_or(data, |error| Err(error.into()))
}

/// In the steps that give PostgreSQL's digits.
pub(crate) fn variance(
    count: i64,
    degrees: i64,
    total: &Numeric,
    squares: &Numeric,
) -> Result<Numeric, DataError> {
    let narrow = || {
        let (&Numeric::Small { units: total, scale }, &Numeric::Small { units: squares, scale: doubled }) =
            (total, squares)
        else {
            return None;
        };
        let units = squares.checked_mul(count.into())?.checked_sub(total.checked_mul(total)?)?;
        (doubled == 2 * scale).then(|| Numeric::new(units, doubled))
    };
    let spread = match narrow() {
        Some(spread) => spread,
        None => squares
            .apply(Arith::Multiply, &count.into())?
            .apply(Arith::Subtract, &total.apply(Arith::Multiply, total)?)?,
    };
    if spread.sign() <= 0 {
        return Ok(Numeric::ZERO);
    }
    divided(&spread, i128::from(count) * i128::from(degrees))
}
