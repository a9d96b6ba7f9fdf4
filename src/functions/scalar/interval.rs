//! Intervals. One is 16 bytes of text, laid out as in PostgreSQL.

use std::sync::Arc;

use offload_plan::calendar::{DAY, Interval};
use offload_plan::{Arith, Compare, DataError, Error, Expr, Numeric, Result, Type, calendar};
use offload_vector::{Bounds, Data, Ints, Pool, Texts, simd};
use serde::{Deserialize, Serialize};

use super::binding::{Binding, Domain, Invocation, Signature};
use super::call::{Call, at};
use super::datetime::{is_epoch, seconds};
use super::descriptor::{CallSite, Kernel, Notation, SIMPLE, Scalar, Spread, always, never};

pub static FAMILY: &[&Scalar] = &[&ELAPSED, &ELAPSED_MICROS, &PART, &MAKE_INTERVAL];

/// From one timestamp to another.
static ELAPSED: Scalar = Scalar {
    notation: Notation::Call("elapsed"),
    signatures: &[Signature { functions: "timestamp_mi timestamptz_mi", bind: bind_elapsed }],
    is_strict: true,
    can_fail: always,
    is_serial: never,
    shows_variants: false,
    cost: |_| SIMPLE,
    spread: |_| Spread::Unknown,
    kernel: Kernel::Plain(elapsed),
};

/// The same as a count of microseconds, from which its parts follow.
static ELAPSED_MICROS: Scalar = Scalar {
    notation: Notation::Call("elapsedmicros"),
    signatures: &[],
    is_strict: true,
    can_fail: always,
    is_serial: never,
    shows_variants: false,
    cost: |_| SIMPLE,
    spread: |_| Spread::Unknown,
    kernel: Kernel::Plain(|call| Ok(Data::Int(elapsed_micros(call)?))),
};

static PART: Scalar = Scalar {
    notation: Notation::Call("intervalpart"),
    signatures: &[Signature {
        functions: "extract(text,interval)",
        bind: |call| {
            if is_epoch(call) {
                Some(epoch_of_interval())
            } else {
                super::date_arithmetic::interval_field(call)
            }
        },
    }],
    is_strict: true,
    can_fail: never,
    is_serial: never,
    shows_variants: false,
    cost: |_| SIMPLE,
    spread: |_| Spread::Unknown,
    kernel: Kernel::Plain(part),
};

/// From months, days and microseconds.
pub(crate) static MAKE_INTERVAL: Scalar = Scalar {
    notation: Notation::Call("makeinterval"),
    signatures: &[],
    is_strict: true,
    can_fail: always,
    is_serial: never,
    shows_variants: false,
    cost: |_| SIMPLE,
    spread: |_| Spread::Unknown,
    kernel: Kernel::Plain(make_interval),
};

fn intervals(call: &Call, interval: impl Fn(usize) -> Option<Interval>) -> Result<Data> {
    let all =
        call.each([0; 16], |row| interval(row).map(Interval::to_bytes).ok_or(DataError::IntervalOutOfRange))?;
    let end = u32::try_from(size_of_val(&all[..])).map_err(|_| Pool::too_large())?;
    Ok(Data::Text(Arc::new(Pool::new((0..=end).step_by(16).collect(), all.into_flattened().into())).into()))
}

fn elapsed_micros(call: &Call) -> Result<Ints> {
    let [later, earlier] = [0, 1].map(|arg| call.args[arg].ints());
    if later.bounds.magnitude().max(earlier.bounds.magnitude()) < 1 << 62 {
        let bounds =
            Bounds { min: later.bounds.min - earlier.bounds.max, max: later.bounds.max - earlier.bounds.min };
        return Ok(Ints {
            values: simd::zip(&later.values, &earlier.values, i64::wrapping_sub).into(),
            bounds,
        });
    }
    let finite = |value: i64| (calendar::infinity(value, Type::Timestamp) == 0).then_some(value);
    let micros = |row| finite(at(&later.values, row))?.checked_sub(finite(at(&earlier.values, row))?);
    Ok(call.each(0, |row| micros(row).ok_or(DataError::IntervalOutOfRange))?.into())
}

fn elapsed(call: &mut Call) -> Result<Data> {
    let micros = elapsed_micros(call)?.values;
    intervals(call, |row| {
        Some(Interval { months: 0, days: (micros[row] / DAY) as i32, micros: micros[row] % DAY })
    })
}

fn make_interval(call: &mut Call) -> Result<Data> {
    let [months, days, micros] = [0, 1, 2].map(|arg| &call.args[arg].ints().values);
    intervals(call, |row| {
        Some(Interval {
            months: at(months, row).try_into().ok()?,
            days: at(days, row).try_into().ok()?,
            micros: at(micros, row),
        })
    })
}

/// What `PART` takes from an interval.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum Part {
    Months,
    Days,
    Micros,
    /// As a numeric, its length in microseconds with years of 360 days, by which intervals are compared.
    Span,
    /// The same with years of 365.25 days.
    Epoch,
}

impl Part {
    pub fn of(self, interval: Expr) -> Expr {
        let ty = if matches!(self, Self::Span | Self::Epoch) { Type::Numeric } else { Type::Int8 };
        let Some(site) = CallSite::of(&interval).filter(|site| std::ptr::eq(Scalar::of(site.func), &ELAPSED))
        else {
            return Expr::call(PART.with(self), vec![interval], ty);
        };
        let micros = Expr::call(ELAPSED_MICROS.func(), site.args.into(), Type::Int8);
        match self {
            Self::Months => micros.arith(Arith::Multiply, Expr::bigint(0)),
            Self::Days => micros.arith(Arith::Divide, Expr::bigint(DAY)),
            Self::Micros => micros.arith(Arith::Modulo, Expr::bigint(DAY)),
            Self::Span | Self::Epoch => micros.cast(ty),
        }
    }
}

/// Intervals far from those that PostgreSQL 17 takes for infinite.
const FINITE: Domain = Domain {
    includes: |value| {
        let bound = |op, limit: i32| Part::Months.of(value.clone()).compare(op, Expr::bigint(limit.into()));
        Expr::all(vec![bound(Compare::Gt, i32::MIN), bound(Compare::Lt, i32::MAX)])
    },
    can_fail_outside: true,
};

fn part(call: &mut Call) -> Result<Data> {
    let column = &call.args[0];
    let Texts { codes, pool } = column.texts();
    let none = Interval { months: 0, days: 0, micros: 0 };
    let all = || codes.iter().map(|&code| Interval::from_bytes(pool.get(code)).unwrap_or(none));
    let ints = |part: fn(Interval) -> i64| Data::Int(all().map(part).collect::<Vec<_>>().into());
    let lengths = |extra_for_year: i64| {
        let length = |it: Interval| it.span() + i128::from(it.months / 12) * i128::from(extra_for_year);
        let mut are_narrow = true;
        let narrow = |it| i64::try_from(length(it)).inspect_err(|_| are_narrow = false).unwrap_or(0);
        let units: Vec<i64> = all().map(narrow).collect();
        match are_narrow {
            true => Data::decimals(units.into(), 0),
            false => Data::numerics(all().map(|it| Numeric::new(length(it), 0)).collect()),
        }
    };
    Ok(match call.options() {
        Part::Months => ints(|it| it.months.into()),
        Part::Days => ints(|it| it.days.into()),
        // Only sums use the microseconds alone.
        Part::Micros if all().enumerate().any(|(row, it)| it.is_extreme() && column.is_valid(row)) => {
            return Err(Error::Unsupported("it sums an interval that may be infinite".into()));
        }
        Part::Micros => ints(|it| it.micros),
        Part::Span => lengths(0),
        Part::Epoch => lengths(21 * DAY / 4),
    })
}

/// Where there are infinite intervals, the engine's error on an infinite timestamp is not PostgreSQL's.
fn bind_elapsed(call: &dyn Invocation) -> Option<Binding> {
    let mut binding = Binding::call(ELAPSED.func());
    binding.is_speculative = call.has_infinite_intervals();
    Some(binding)
}

fn epoch_of_interval() -> Binding {
    Binding::formula(|args, _| seconds(Part::Epoch.of(args[1].clone()))).within(1, FINITE)
}
