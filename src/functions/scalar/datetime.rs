//! Functions of dates and timestamps.

use offload_plan::calendar::{self, DAY, Field, HOUR, Interval, MINUTE, TIMESTAMPS};
use offload_plan::{Arith, Compare, DataError, Expr, Func, Numeric, Result, Type, Value, zone};
use offload_vector::{Bounds, Data, both_valid, simd};

use super::binding::{Binding, Domain, Invocation, Signature};
use super::call::Call;
use super::date_arithmetic::{float_epoch, shifted};
use super::descriptor::{CALENDAR, Kernel, Notation, Scalar, Spread, always, never};

pub static FAMILY: &[&Scalar] = &[&ADD_INTERVAL, &EXTRACT, &TRUNCATE];

pub(super) static ADD_INTERVAL: Scalar = Scalar {
    notation: Notation::Custom(|site, args| {
        let Interval { months, days, micros } = site.options();
        format!("({} + '{months} mons {days} days {micros} us')", args[0])
    }),
    signatures: &[
        Signature {
            functions: "timestamp_pl_interval",
            bind: |call| {
                step(call)
                    .map(|step| Binding::of(0, ADD_INTERVAL.with(step)))
                    .or_else(|| shifted(false, false))
            },
        },
        Signature {
            functions: "timestamp_mi_interval",
            bind: |call| {
                step(call)
                    .and_then(Interval::negated)
                    .map(|step| Binding::of(0, ADD_INTERVAL.with(step)))
                    .or_else(|| shifted(false, true))
            },
        },
        Signature { functions: "date_pl_interval", bind: |call| step(call).map(date_plus) },
        Signature { functions: "date_mi_interval", bind: |call| step(call)?.negated().map(date_plus) },
    ],
    is_strict: true,
    can_fail: always,
    is_serial: never,
    shows_variants: false,
    cost: |_| CALENDAR,
    spread: |_| Spread::Unknown,
    kernel: Kernel::Plain(|call| {
        let step: Interval = call.options();
        Ok(map_times(call, |timestamp| step.add_to(timestamp))?)
    }),
};

pub(super) static EXTRACT: Scalar = Scalar {
    notation: Notation::Custom(|site, args| {
        format!("extract({:?} FROM {})", site.options::<Field>(), args[0])
    }),
    signatures: &[
        Signature {
            functions: "extract(text,timestamp)",
            bind: |call| {
                Some(if is_epoch(call) { epoch() } else { Binding::of(1, EXTRACT.with(field(call)?)) })
            },
        },
        Signature {
            functions: "extract(text,date)",
            bind: |call| Some(Binding::of(1, EXTRACT.with(field(call).filter(|it| !it.is_time_of_day())?))),
        },
        Signature {
            functions: "date_part(text,timestamp)",
            bind: |call| {
                if is_epoch(call) {
                    return float_epoch();
                }
                Some(Binding::of(1, EXTRACT.with(whole_field(call)?)).then(Type::Numeric, Func::Cast))
            },
        },
    ],
    is_strict: true,
    can_fail: never,
    is_serial: never,
    shows_variants: false,
    cost: |_| CALENDAR,
    spread: |site| {
        let is_coarse = matches!(site.options(), Field::Year | Field::Quarter | Field::Month);
        Spread::Values(if is_coarse { 12.0 } else { 60.0 })
    },
    kernel: Kernel::Plain(|call| Ok(extract(call))),
};

static TRUNCATE: Scalar = Scalar {
    notation: Notation::Custom(|site, args| {
        format!("date_trunc('{:?}', {})", site.options::<Field>(), args[0])
    }),
    signatures: &[Signature {
        functions: "date_trunc(text,timestamp)",
        bind: |call| Some(Binding::of(1, TRUNCATE.with(field(call).filter(|it| it.truncates())?))),
    }],
    is_strict: true,
    can_fail: always,
    is_serial: never,
    shows_variants: false,
    cost: |_| CALENDAR,
    spread: |_| Spread::Unknown,
    kernel: Kernel::Plain(|call| Ok(truncate(call)?)),
};

/// Where the rows span few days, each day is truncated once.
fn starts_of<const UNIT: i64>(timestamps: &[i64]) -> Vec<i64> {
    timestamps.iter().map(|timestamp| timestamp - timestamp.rem_euclid(UNIT)).collect()
}

fn truncate(call: &Call) -> Result<Data, DataError> {
    let field: Field = call.options();
    let input = call.args[0].ints();
    if TIMESTAMPS.contains(&input.bounds.min) && TIMESTAMPS.contains(&input.bounds.max) {
        let starts = match field {
            Field::Hour => Some(starts_of::<HOUR>(&input.values)),
            Field::Minute => Some(starts_of::<MINUTE>(&input.values)),
            Field::Day => Some(starts_of::<DAY>(&input.values)),
            _ => None,
        };
        if let Some(starts) = starts {
            return Ok(Data::Int(starts.into()));
        }
    }
    let [first, last] = [input.bounds.min, input.bounds.max].map(|bound| bound.div_euclid(DAY));
    let has_few_days = !field.is_time_of_day() && (0..input.values.len() as i64).contains(&(last - first));
    let start_of = |day: i64| field.truncate(day.checked_mul(DAY)?).ok();
    let starts: Vec<i64> = (first..=last).take_while(|_| has_few_days).map_while(start_of).collect();
    map_times(call, |timestamp| {
        starts
            .get((timestamp.div_euclid(DAY) - first) as usize)
            .map_or_else(|| field.truncate(timestamp), |start| Ok(*start))
    })
}

pub(super) fn map_times(
    call: &Call,
    convert: impl Fn(i64) -> Result<i64, DataError>,
) -> Result<Data, DataError> {
    let values = &call.args[0].ints().values;
    Ok(Data::Int(call.each(0, |row| convert(values[row]))?.into()))
}

/// Of an infinite value, the year is infinite and the other fields are null.
fn extract(call: &mut Call) -> Data {
    let field: Field = call.options();
    let ty = call.types[0];
    let input = call.args[0].ints();
    let split = move |value: i64| {
        if ty == Type::Date { (value, 0) } else { (value.div_euclid(DAY), value.rem_euclid(DAY)) }
    };
    let [first, last] = [input.bounds.min, input.bounds.max].map(|bound| field.extract(split(bound).0, 0));
    let days = Bounds { min: split(input.bounds.min).0, max: split(input.bounds.max).0 };
    // Years rarely span more than a few, and comparing with their first days vectorizes.
    let fields = if field == Field::Year && first > 0 && last - first < 16 && ty == Type::Date {
        let mut years = vec![first; input.values.len()];
        for year in first + 1..=last {
            let start = calendar::Civil { year, month: 1, day: 1 }.days();
            simd::update(&mut years, &input.values, |year, days| year + i64::from(days >= start));
        }
        years
    } else if field == Field::Hour && ty != Type::Date {
        simd::map(&input.values, |value| value.rem_euclid(DAY) / HOUR)
    } else if field == Field::Minute && ty != Type::Date {
        simd::map(&input.values, |value| value.rem_euclid(HOUR) / MINUTE)
    } else if !field.is_time_of_day() && days.span() < input.values.len() as u64 / 2 {
        let each: Vec<i64> = (days.min..=days.max).map(|day| field.extract(day, 0)).collect();
        simd::map(&input.values, |value| each[(split(value).0 - days.min) as usize])
    } else {
        input.values.iter().map(|&value| split(value)).map(|(days, time)| field.extract(days, time)).collect()
    };
    let scale = if field == Field::Second { 6 } else { 0 };
    let infinite =
        [input.bounds.min, input.bounds.max].iter().any(|&bound| calendar::infinity(bound, ty) != 0);
    if infinite && field == Field::Year {
        let year = |(&value, year): (&i64, i64)| match calendar::infinity(value, ty) {
            0 => Numeric::from(year),
            sign => Numeric::Infinity { negative: sign < 0 },
        };
        return Data::numerics(input.values.iter().zip(fields).map(year).collect());
    }
    if infinite {
        let finite = simd::map(&input.values, |value| u8::from(calendar::infinity(value, ty) == 0)).into();
        call.valid = both_valid(call.valid.as_ref(), Some(&finite));
    }
    Data::decimals(fields.into(), scale)
}

/// From 1970, where an epoch counts from, to 2000.
const EPOCH: i64 = 10_957 * DAY;

/// A count of microseconds as seconds with six decimals.
pub(super) fn seconds(micros: Expr) -> Expr {
    micros
        .cast(Type::Numeric)
        .arith(Arith::Multiply, Expr::constant(Value::Numeric(Numeric::new(1, 6)), Type::Numeric))
}

/// Dates and times within `zone::NATIVE`.
pub(super) const MODERN: Domain = Domain {
    includes: |value| {
        let unit = if value.ty == Type::Date { DAY } else { 1 };
        let bound =
            |op, limit: i64| value.clone().compare(op, Expr::constant(Value::Int(limit / unit), value.ty));
        Expr::all(vec![bound(Compare::Ge, zone::NATIVE.start), bound(Compare::Lt, zone::NATIVE.end)])
    },
    can_fail_outside: true,
};

/// The field that the first argument names.
pub(super) fn field(call: &dyn Invocation) -> Option<Field> {
    Field::parse(&call.constant_bytes(0)?)
}

/// Seconds as a float are not the nearest one to their decimal.
pub(super) fn whole_field(call: &dyn Invocation) -> Option<Field> {
    field(call).filter(|field| *field != Field::Second)
}

pub(super) fn is_epoch(call: &dyn Invocation) -> bool {
    call.constant_bytes(0).is_some_and(|name| name.eq_ignore_ascii_case(b"epoch"))
}

/// The epoch of the timestamp that is the second argument.
pub(super) fn epoch() -> Binding {
    let since_1970 = |timestamp: &Expr| {
        Expr::call(Func::Arith(Arith::Add), vec![timestamp.clone(), Expr::bigint(EPOCH)], Type::Int8)
    };
    Binding::formula(move |args, _| seconds(since_1970(&args[1]))).within(1, MODERN)
}

/// The interval that is the second argument.
pub(super) fn step(call: &dyn Invocation) -> Option<Interval> {
    Interval::from_bytes(&call.constant_bytes(1)?).filter(|interval| !interval.is_extreme())
}

fn date_plus(step: Interval) -> Binding {
    Binding::of(0, Func::Cast).then(Type::Timestamp, ADD_INTERVAL.with(step))
}
