//! Set-returning functions, each as a count of rows and the columns of the row at a position.

use offload_plan::calendar::{DAY, Interval};
use offload_plan::interrupt::Paced;
use offload_plan::{Error, Form, Func, Result, Type, Value, zone};
use offload_vector::Data;
use offload_vector::values::array::{ArrayWriter, Element};

use super::array::{NTH, SIZE, Size, splitter};
use super::binding::Invocation;
use super::call::Absent::Null;
use super::call::Call;
use super::descriptor::{
    CallSite, Compute, Kernel, Notation, SIMPLE, STRUCTURE, Scalar, Spread, always, never,
};
use super::json_path::all_matches;
use super::jsonb::{FOR_KEYS, MEMBER, MEMBERS};
use super::time_zone::Clock;

pub static FAMILY: &[&Scalar] = &[&LENGTH, &TERM, &CALENDAR_SERIES];

/// Of a series from the first argument to the second. The step is its option.
static LENGTH: Scalar = Scalar {
    notation: Notation::Call("series_length"),
    signatures: &[],
    is_strict: true,
    can_fail: |site| site.args[0].ty == Type::Timestamp,
    is_serial: never,
    shows_variants: false,
    cost: |_| SIMPLE,
    spread: |_| Spread::Unknown,
    kernel: Kernel::Plain(length),
};

/// The value of that series at the position that is the third argument.
static TERM: Scalar = Scalar {
    notation: Notation::Call("series_term"),
    signatures: &[],
    is_strict: true,
    can_fail: never,
    is_serial: never,
    shows_variants: false,
    cost: |_| SIMPLE,
    spread: |_| Spread::Unknown,
    kernel: Kernel::Plain(term),
};

/// As an array, the timestamps from the first argument to the second in steps of the third, which may differ in length.
static CALENDAR_SERIES: Scalar = Scalar {
    notation: Notation::Call("series"),
    signatures: &[],
    is_strict: true,
    can_fail: always,
    is_serial: never,
    shows_variants: false,
    cost: |_| 10.0 * STRUCTURE,
    spread: |_| Spread::Unknown,
    kernel: Kernel::Prepared(prepare_calendar_series),
};

/// PostgreSQL's own plan makes a longer series of that kind, which it need not hold at once.
const MAX_CALENDAR_STEPS: usize = 1 << 20;

pub struct SetSignature {
    /// As in `Signature`.
    pub functions: &'static str,
    pub bind: fn(&dyn Invocation) -> Option<SetBinding>,
}

pub struct SetBinding {
    /// How many of the call's arguments the functions take. The others are constants.
    pub args: usize,
    /// If present, it makes one array or document of those, and the functions take that instead.
    pub collect: Option<Func>,
    /// Gives the count of rows. A null is none.
    pub count: Func,
    /// Each takes a position from 1 as one more argument, and gives a null beyond the count.
    pub columns: Vec<Func>,
}

pub static SETS: &[SetSignature] = &[
    SetSignature { functions: "unnest(anyarray)", bind: |call| Some(elements(call.element(0)?)) },
    SetSignature {
        functions: "string_to_table(text,text)",
        bind: |call| Some(SetBinding { args: 2, collect: Some(splitter(call)?), ..elements(Element::TEXT) }),
    },
    SetSignature {
        functions: "jsonb_path_query",
        bind: |call| {
            Some(SetBinding {
                collect: Some(all_matches(call)?),
                ..members(false, &[(Form::Document, false)])?
            })
        },
    },
    SetSignature { functions: "generate_series(int4,int4) generate_series(int8,int8)", bind: |_| series(1) },
    SetSignature {
        functions: "generate_series(int4,int4,int4) generate_series(int8,int8,int8)",
        bind: |call| if let Value::Int(step) = call.constant(2)? { series(step) } else { None },
    },
    SetSignature {
        functions: "generate_series(timestamp,timestamp,interval)",
        bind: |call| fixed_step(call, true).map_or_else(|| calendar_series(false), series),
    },
    SetSignature {
        functions: "generate_series(timestamptz,timestamptz,interval)",
        bind: |call| fixed_step(call, false).map_or_else(|| calendar_series(true), series),
    },
    SetSignature { functions: "jsonb_array_elements", bind: |_| members(false, &[(Form::Document, false)]) },
    SetSignature { functions: "jsonb_array_elements_text", bind: |_| members(false, &[(Form::Text, false)]) },
    SetSignature {
        functions: "jsonb_object_keys",
        bind: |_| {
            Some(SetBinding { collect: Some(FOR_KEYS.func()), ..members(true, &[(Form::Text, false)])? })
        },
    },
    SetSignature {
        functions: "jsonb_each",
        bind: |_| members(true, &[(Form::Text, false), (Form::Document, true)]),
    },
    SetSignature {
        functions: "jsonb_each_text",
        bind: |_| members(true, &[(Form::Text, false), (Form::Text, true)]),
    },
];

fn elements(element: Element) -> SetBinding {
    SetBinding {
        args: 1,
        collect: None,
        count: SIZE.with(Size::Cardinality),
        columns: vec![NTH.with(element)],
    }
}

fn calendar_series(is_zoned: bool) -> Option<SetBinding> {
    Some(SetBinding {
        args: 3,
        collect: Some(CALENDAR_SERIES.with(is_zoned)),
        ..elements(Element::TIMESTAMP)
    })
}

/// Each step starts from the last value, so that months from January 31 go on from February's last day.
fn prepare_calendar_series(site: &CallSite) -> Box<dyn Compute> {
    let mut clock = Clock::new(site.options());
    Box::new(move |call: &mut Call| {
        clock.set(call)?;
        let mut writer = ArrayWriter::new(Element::TIMESTAMP);
        let mut out = Vec::new();
        call.strings(|row, pool| {
            const DOUBT: Error =
                Error::Doubt("a series of timestamps is very long, or has odd bounds or steps");
            let step = Interval::from_bytes(call.text(2, row))
                .filter(|step| step.span() != 0 && !step.is_extreme())
                .ok_or(DOUBT)?;
            let beyond = step.span().cmp(&0);
            let mut value = call.integer(0, row);
            for count in (0..).paced() {
                if value.cmp(&call.integer(1, row)) == beyond {
                    break;
                }
                writer.push(Some(&value.to_ne_bytes()));
                value = clock.add(value, step).filter(|_| count < MAX_CALENDAR_STEPS).ok_or(DOUBT)?;
            }
            out.clear();
            writer.finish(&mut out);
            pool.extend(&out);
            Ok(())
        })
    })
}

fn members(of_object: bool, columns: &[(Form, bool)]) -> Option<SetBinding> {
    Some(SetBinding {
        args: 1,
        collect: None,
        count: MEMBERS.with(of_object),
        columns: columns.iter().map(|options| MEMBER.with(options)).collect(),
    })
}

fn series(step: i64) -> Option<SetBinding> {
    (step != 0).then(|| SetBinding {
        args: 2,
        collect: None,
        count: LENGTH.with(step),
        columns: vec![TERM.with(step)],
    })
}

/// In microseconds, if every step is as long. In a time zone a day is not.
fn fixed_step(call: &dyn Invocation, are_days_fixed: bool) -> Option<i64> {
    let step = Interval::from_bytes(&call.constant_bytes(2)?)?;
    let is_short = i64::from(step.days).abs() < zone::MAX_STEP / DAY
        && step.micros.unsigned_abs() < zone::MAX_STEP as u64;
    (step.months == 0 && (are_days_fixed || step.days == 0) && is_short).then(|| step.span() as i64)
}

fn count(call: &Call, row: usize, step: i64) -> i64 {
    let distance =
        (i128::from(call.integer(1, row)) - i128::from(call.integer(0, row))) * i128::from(step.signum());
    if distance < 0 { 0 } else { (distance as u64 / step.unsigned_abs()).min(i64::MAX as u64 - 1) as i64 + 1 }
}

fn length(call: &mut Call) -> Result<Data> {
    let step = call.options();
    let length = |row| {
        let is_odd = call.types[0] == Type::Timestamp
            && [0, 1].iter().any(|&arg| !zone::NATIVE.contains(&call.integer(arg, row)));
        if is_odd {
            Err(Error::Doubt("a series of timestamps leaves the years 1800 to 2200"))
        } else {
            Ok(count(call, row, step))
        }
    };
    Ok(Data::Int(call.each(0, length)?.into()))
}

fn term(call: &mut Call) -> Result<Data> {
    let step: i64 = call.options();
    call.answers(|row| {
        let position =
            Some(call.integer(2, row)).filter(|position| *position <= count(call, row, step)).ok_or(Null)?;
        Ok(call.integer(0, row).wrapping_add((position - 1).wrapping_mul(step)))
    })
}
