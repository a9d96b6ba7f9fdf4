//! Arithmetic on timestamps and intervals that vary from row to row. Infinite and far values are left to PostgreSQL.

use offload_plan::calendar::{Civil, DAY, Field, Interval};
use offload_plan::{Numeric, Result, Type, zone};
use offload_vector::Data;

use super::binding::{Binding, Invocation, Signature};
use super::call::Absent::Unsure;
use super::call::{Answer, Call};
use super::datetime::is_epoch;
use super::descriptor::{
    CALENDAR, CallSite, Compute, Kernel, Notation, STRUCTURE, Scalar, Spread, always, never,
};
use super::time_zone::Clock;

pub static FAMILY: &[&Scalar] = &[
    &SHIFT,
    &AGE,
    &BIN,
    &FROM_EPOCH,
    &FLOAT_EPOCH,
    &MAKE_DATE,
    &SUM,
    &MULTIPLE,
    &INTERVAL_FIELD,
    &INTERVAL_EPOCH,
];

/// A timestamp and an interval. Its options say whether that is in a zone, and whether it is subtracted.
static SHIFT: Scalar = Scalar {
    notation: Notation::Custom(|site, args| {
        format!("({} {} {})", args[0], if site.options::<(bool, bool)>().1 { "-" } else { "+" }, args[1])
    }),
    signatures: &[],
    is_strict: true,
    can_fail: always,
    is_serial: never,
    shows_variants: false,
    cost: |_| CALENDAR,
    spread: |_| Spread::Unknown,
    kernel: Kernel::Prepared(prepare_shift),
};

static AGE: Scalar = Scalar {
    notation: Notation::Call("age"),
    signatures: &[
        Signature {
            functions: "age(timestamp,timestamp)",
            bind: |_| Some(Binding::partial(AGE.with(false))),
        },
        Signature {
            functions: "age(timestamptz,timestamptz)",
            bind: |_| Some(Binding::partial(AGE.with(true))),
        },
    ],
    is_strict: true,
    can_fail: always,
    is_serial: never,
    shows_variants: false,
    cost: |_| STRUCTURE,
    spread: |_| Spread::Unknown,
    kernel: Kernel::Prepared(prepare_age),
};

static BIN: Scalar = Scalar {
    notation: Notation::Call("date_bin"),
    signatures: &[Signature {
        functions: "date_bin(interval,timestamp,timestamp) date_bin(interval,timestamptz,timestamptz)",
        bind: |_| Some(Binding::partial(BIN.func())),
    }],
    is_strict: true,
    can_fail: always,
    is_serial: never,
    shows_variants: false,
    cost: |_| CALENDAR,
    spread: |_| Spread::Unknown,
    kernel: Kernel::Plain(bin),
};

static FROM_EPOCH: Scalar = Scalar {
    notation: Notation::Call("to_timestamp"),
    signatures: &[Signature {
        functions: "to_timestamp(float8)",
        bind: |_| Some(Binding::partial(FROM_EPOCH.func())),
    }],
    is_strict: true,
    can_fail: always,
    is_serial: never,
    shows_variants: false,
    cost: |_| CALENDAR,
    spread: |_| Spread::Unknown,
    kernel: Kernel::Plain(from_epoch),
};

static FLOAT_EPOCH: Scalar = Scalar {
    notation: Notation::Call("date_part"),
    signatures: &[],
    is_strict: true,
    can_fail: always,
    is_serial: never,
    shows_variants: false,
    cost: |_| CALENDAR,
    spread: |_| Spread::Unknown,
    kernel: Kernel::Plain(|call| {
        call.answers(|row| Ok((modern(call, 1, row)? + EPOCH_SECONDS * SECOND) as f64 / SECOND as f64))
    }),
};

static MAKE_DATE: Scalar = Scalar {
    notation: Notation::Call("make_date"),
    signatures: &[Signature { functions: "make_date", bind: |_| Some(Binding::partial(MAKE_DATE.func())) }],
    is_strict: true,
    can_fail: always,
    is_serial: never,
    shows_variants: false,
    cost: |_| CALENDAR,
    spread: |_| Spread::Unknown,
    kernel: Kernel::Plain(make_date),
};

/// Of two intervals, or with its option their difference.
static SUM: Scalar = Scalar {
    notation: Notation::Custom(|site, args| {
        format!("({} {} {})", args[0], if site.options() { "-" } else { "+" }, args[1])
    }),
    signatures: &[
        Signature { functions: "interval_pl", bind: |_| Some(Binding::partial(SUM.with(false))) },
        Signature { functions: "interval_mi", bind: |_| Some(Binding::partial(SUM.with(true))) },
    ],
    is_strict: true,
    can_fail: always,
    is_serial: never,
    shows_variants: false,
    cost: |_| CALENDAR,
    spread: |_| Spread::Unknown,
    kernel: Kernel::Plain(sum),
};

/// Of an interval, whose position is the option. PostgreSQL spreads a fraction over the fields.
static MULTIPLE: Scalar = Scalar {
    notation: Notation::Infix("*"),
    signatures: &[
        Signature { functions: "interval_mul", bind: |_| Some(Binding::partial(MULTIPLE.with(0))) },
        Signature { functions: "mul_d_interval", bind: |_| Some(Binding::partial(MULTIPLE.with(1))) },
    ],
    is_strict: true,
    can_fail: always,
    is_serial: never,
    shows_variants: false,
    cost: |_| CALENDAR,
    spread: |_| Spread::Unknown,
    kernel: Kernel::Plain(multiple),
};

static INTERVAL_FIELD: Scalar = Scalar {
    notation: Notation::Call("extract"),
    signatures: &[Signature {
        functions: "date_part(text,interval)",
        bind: |call| {
            if is_epoch(call) { Some(Binding::partial(INTERVAL_EPOCH.func())) } else { interval_field(call) }
        },
    }],
    is_strict: true,
    can_fail: always,
    is_serial: never,
    shows_variants: false,
    cost: |_| CALENDAR,
    spread: |_| Spread::Values(60.0),
    kernel: Kernel::Plain(field_of_interval),
};

/// As a float, whose parts are added in PostgreSQL's order.
static INTERVAL_EPOCH: Scalar = Scalar {
    notation: Notation::Call("date_part"),
    signatures: &[],
    is_strict: true,
    can_fail: always,
    is_serial: never,
    shows_variants: false,
    cost: |_| CALENDAR,
    spread: |_| Spread::Unknown,
    kernel: Kernel::Plain(|call| {
        call.answers(|row| {
            let Interval { months, days, micros } = interval(call, 1, row)?;
            let seconds = |count: i32, days: f64| f64::from(count) * (days * (DAY / SECOND) as f64);
            Ok(micros as f64 / SECOND as f64
                + seconds(months / 12, 365.25)
                + seconds(months % 12, 30.0)
                + seconds(days, 1.0))
        })
    }),
};

const SECOND: i64 = 1_000_000;
/// From 1970 to 2000.
const EPOCH_SECONDS: i64 = 946_684_800;

pub(super) fn shifted(is_zoned: bool, is_subtracted: bool) -> Option<Binding> {
    Some(Binding::partial(SHIFT.with((is_zoned, is_subtracted))))
}

pub(super) fn float_epoch() -> Option<Binding> {
    Some(Binding::partial(FLOAT_EPOCH.func()))
}

pub(super) fn interval_field(call: &dyn Invocation) -> Option<Binding> {
    let is_plain = |field: &Field| {
        matches!(field, Field::Year | Field::Month | Field::Day | Field::Hour | Field::Minute)
    };
    Some(Binding::partial(INTERVAL_FIELD.with(Field::parse(&call.constant_bytes(0)?).filter(is_plain)?)))
}

#[inline]
fn modern(call: &Call, arg: usize, row: usize) -> Answer<i64> {
    Some(call.integer(arg, row)).filter(|value| zone::NATIVE.contains(value)).ok_or(Unsure)
}

#[inline]
fn interval(call: &Call, arg: usize, row: usize) -> Answer<Interval> {
    Interval::from_bytes(call.text(arg, row)).filter(|it| !it.is_extreme()).ok_or(Unsure)
}

fn intervals(call: &Call, mut compute: impl FnMut(usize) -> Option<Interval>) -> Result<Data> {
    call.written(|row, out| {
        compute(row).filter(|it| !it.is_extreme()).map(|it| out.extend(it.to_bytes())).ok_or(Unsure)
    })
}

fn prepare_shift(site: &CallSite) -> Box<dyn Compute> {
    let (is_zoned, is_subtracted): (bool, bool) = site.options();
    let mut clock = Clock::new(is_zoned);
    Box::new(move |call: &mut Call| {
        clock.set(call)?;
        call.answers(|row| {
            let step = interval(call, 1, row)?;
            let step = if is_subtracted { step.negated() } else { Some(step) };
            step.and_then(|step| clock.add(call.integer(0, row), step)).ok_or(Unsure)
        })
    })
}

/// Subtracts field by field. A month that is borrowed has the days of the earlier one's.
fn age(later: i64, earlier: i64) -> Option<Interval> {
    let [to, from] = [later, earlier].map(|local| Civil::from_days(local.div_euclid(DAY)));
    let micros = later.rem_euclid(DAY) - earlier.rem_euclid(DAY);
    let days = to.day - from.day - i64::from(micros < 0);
    let months = 12 * (to.year - from.year) + to.month - from.month - i64::from(days < 0);
    let days = if days < 0 { days + from.month_length() } else { days };
    // Where clocks were set back, the later instant can read as the earlier.
    (later >= earlier && days >= 0).then(|| Interval {
        months: months as i32,
        days: days as i32,
        micros: micros.rem_euclid(DAY),
    })
}

fn prepare_age(site: &CallSite) -> Box<dyn Compute> {
    let mut clocks = [(); 2].map(|()| Clock::new(site.options()));
    Box::new(move |call: &mut Call| {
        clocks.iter_mut().try_for_each(|clock| clock.set(call))?;
        intervals(call, |row| {
            let [a, b] = [0, 1].map(|arg| clocks[arg].local(modern(call, arg, row).ok()?));
            if call.integer(0, row) < call.integer(1, row) { age(b?, a?)?.negated() } else { age(a?, b?) }
        })
    })
}

/// Minor releases differ on a value before the origin that starts a bin.
fn bin(call: &mut Call) -> Result<Data> {
    call.answers(|row| {
        let is_fixed = |stride: &Interval| {
            stride.months == 0
                && stride.days >= 0
                && stride.micros >= 0
                && (1..zone::MAX_STEP.into()).contains(&stride.span())
        };
        let stride = Some(interval(call, 0, row)?).filter(is_fixed).ok_or(Unsure)?.span() as i64;
        let value = modern(call, 1, row)?;
        let distance = value - modern(call, 2, row)?;
        let past = distance.rem_euclid(stride);
        if distance < 0 && past == 0 { Err(Unsure) } else { Ok(value - past) }
    })
}

fn from_epoch(call: &mut Call) -> Result<Data> {
    call.answers(|row| {
        let seconds = Some(call.float(0, row)).filter(|seconds| seconds.abs() < 1e11).ok_or(Unsure)?;
        Ok(((seconds - EPOCH_SECONDS as f64) * SECOND as f64).round_ties_even() as i64)
    })
}

fn make_date(call: &mut Call) -> Result<Data> {
    call.answers(|row| {
        let [year, month, day] = [0, 1, 2].map(|arg| call.integer(arg, row));
        Civil { year, month, day }.checked_days().ok_or(Unsure)
    })
}

fn sum(call: &mut Call) -> Result<Data> {
    let is_subtracted: bool = call.options();
    intervals(call, |row| {
        let [a, b] = [0, 1].map(|arg| interval(call, arg, row).ok());
        let (a, b) = (a?, if is_subtracted { b?.negated()? } else { b? });
        Some(Interval {
            months: a.months.checked_add(b.months)?,
            days: a.days.checked_add(b.days)?,
            micros: a.micros.checked_add(b.micros)?,
        })
    })
}

fn multiple(call: &mut Call) -> Result<Data> {
    let position = call.options::<i32>() as usize;
    intervals(call, |row| {
        let Interval { months, days, micros } = interval(call, position, row).ok()?;
        let factor =
            Some(call.float(1 - position, row)).filter(|factor| f64::from(*factor as i32) == *factor)? as i32;
        // PostgreSQL multiplies as floats.
        let micros =
            micros.checked_mul(factor.into()).filter(|it| it.unsigned_abs() < 1 << f64::MANTISSA_DIGITS)?;
        Some(Interval { months: months.checked_mul(factor)?, days: days.checked_mul(factor)?, micros })
    })
}

fn field_of_interval(call: &mut Call) -> Result<Data> {
    let field = call.options();
    let value = |row| {
        let Interval { months, days, micros } = interval(call, 1, row)?;
        Ok(match field {
            Field::Year => i64::from(months / 12),
            Field::Month => i64::from(months % 12),
            Field::Day => i64::from(days),
            time_of_day => time_of_day.extract(0, micros),
        })
    };
    match call.ty {
        Type::Numeric => call.answers(|row| value(row).map(Numeric::from)),
        _ => call.answers(|row| value(row).map(|value| value as f64)),
    }
}
