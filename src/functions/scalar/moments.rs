//! The averages and variances of exact numbers, from the counts and sums that a grouping has made.
//!
//! They divide by a count that is not zero, and take the root of what is not negative, so they cannot fail.

use offload_plan::{Arith, DataError, Numeric, Result};
use offload_vector::Data;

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
        let average = |row| call.numeric(0, row).apply(Arith::Divide, &call.integer(1, row).into());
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
    let spread = squares
        .apply(Arith::Multiply, &count.into())?
        .apply(Arith::Subtract, &total.apply(Arith::Multiply, total)?)?;
    if spread.sign() <= 0 {
        return Ok(Numeric::ZERO);
    }
    spread.apply(Arith::Divide, &Numeric::new(i128::from(count) * i128::from(degrees), 0))
}
