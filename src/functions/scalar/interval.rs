//! Intervals. One is 16 bytes of text, laid out as in PostgreSQL.

use offload_plan::calendar::{DAY, Interval};
use offload_plan::{Compare, DataError, Error, Expr, Numeric, Result, Type, calendar};
use offload_vector::{Data, Texts};
use serde::{Deserialize, Serialize};

use super::binding::{Binding, Domain, Invocation, Signature};
use super::call::{Call, at};
use super::datetime::{is_epoch, seconds};
use super::descriptor::{Kernel, Notation, SIMPLE, Scalar, Spread, always, never};

pub static FAMILY: &[&Scalar] = &[&ELAPSED, &PART, &MAKE_INTERVAL];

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
    call.strings(|row, pool| {
        pool.extend(&interval(row).ok_or(DataError::IntervalOutOfRange)?.to_bytes());
        Ok(())
    })
}

fn elapsed(call: &mut Call) -> Result<Data> {
    let [later, earlier] = [0, 1].map(|arg| &call.args[arg].ints().values);
    let finite = |value: i64| (calendar::infinity(value, Type::Timestamp) == 0).then_some(value);
    intervals(call, |row| {
        let micros = finite(at(later, row))?.checked_sub(finite(at(earlier, row))?)?;
        Some(Interval { months: 0, days: (micros / DAY) as i32, micros: micros % DAY })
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
        Expr::call(PART.with(self), vec![interval], ty)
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
        Data::numerics(all().map(|it| Numeric::new(length(it), 0)).collect())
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
