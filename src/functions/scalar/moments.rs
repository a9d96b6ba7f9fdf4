//! The averages and variances of exact numbers, from the counts and sums that a grouping has made.
//!
//! They divide by a count that is not zero, and take the root of what is not negative, so they cannot fail.

use offload_plan::{Arith, DataError, Numeric, Result, SmallNumeric};
use offload_vector::Data;

use super::arithmetic::words;
use super::call::{Call, at};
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
    kernel: Kernel::Plain(averages),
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

fn averages(call: &mut Call) -> Result<Data> {
    let counts = &call.args[1].ints().values[..];
    let general = |row| call.numeric(0, row).apply(Arith::Divide, &at(counts, row).into());
    let Some(totals) = words(&call.args[0]) else {
        let totals = call.small_numerics(0);
        let quick = |row| totals(row)?.apply(Arith::Divide, SmallNumeric::integer(at(counts, row).into()));
        return Ok(call.numerics(quick, general)?);
    };
    // The rows of a window's partition have the same.
    let mut last = (((0, 0), 0), None);
    let quick = |row| {
        let (total, count) = (totals(row), at(counts, row));
        if (total, count) != last.0 {
            last = ((total, count), SmallNumeric::quotient(total, (count, 0)));
        }
        last.1
    };
    Ok(call.numerics(quick, general)?)
}

fn variances(call: &mut Call) -> Result<Data> {
    let (is_sample, is_root): (bool, bool) = call.options();
    let degrees = |count: i64| count - i64::from(is_sample);
    let has_value = |row| u8::from(call.is_valid(row) && degrees(call.integer(0, row)) > 0);
    call.valid = Some((0..call.len()).map(has_value).collect());
    let (totals, squares) = (call.small_numerics(1), call.small_numerics(2));
    let quick = |row| {
        let count = call.integer(0, row);
        let variance = small_variance(count, degrees(count), totals(row)?, squares(row)?)?;
        if is_root { variance.sqrt() } else { Some(variance) }
    };
    let general = |row| {
        let count = call.integer(0, row);
        let variance = variance(count, degrees(count), &call.numeric(1, row), &call.numeric(2, row))?;
        Ok(if is_root { variance.sqrt() } else { variance })
    };
    Ok(call.numerics(quick, general)?)
}

#[inline(always)]
fn small_variance(
    count: i64,
    degrees: i64,
    total: SmallNumeric,
    squares: SmallNumeric,
) -> Option<SmallNumeric> {
    let scaled = squares.apply(Arith::Multiply, SmallNumeric::integer(count.into()))?;
    let spread = scaled.apply(Arith::Subtract, total.apply(Arith::Multiply, total)?)?;
    if spread.units <= 0 {
        return Some(SmallNumeric::ZERO);
    }
    spread.apply(Arith::Divide, SmallNumeric::integer(i128::from(count) * i128::from(degrees)))
}

/// In the steps that give PostgreSQL's digits.
pub(crate) fn variance(
    count: i64,
    degrees: i64,
    total: &Numeric,
    squares: &Numeric,
) -> Result<Numeric, DataError> {
    let scaled = squares.apply(Arith::Multiply, &count.into())?;
    let spread = scaled.apply(Arith::Subtract, &total.apply(Arith::Multiply, total)?)?;
    if spread.sign() <= 0 {
        return Ok(Numeric::ZERO);
    }
    spread.apply(Arith::Divide, &Numeric::new(i128::from(count) * i128::from(degrees), 0))
}
