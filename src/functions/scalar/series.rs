//! Set-returning functions, each as a count of rows and the columns of the row at a position.

use offload_plan::calendar::{DAY, Interval};
use offload_plan::{Error, Form, Func, Result, Type, Value, zone};
use offload_vector::Data;

use super::array::{NTH, SIZE, Size};
use super::binding::Invocation;
use super::call::Absent::Null;
use super::call::Call;
use super::descriptor::{Kernel, Notation, SIMPLE, Scalar, Spread, never};
use super::jsonb::{MEMBER, MEMBERS};

pub static FAMILY: &[&Scalar] = &[&LENGTH, &TERM];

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

pub struct SetSignature {
    /// As in `Signature`.
    pub functions: &'static str,
    pub bind: fn(&dyn Invocation) -> Option<SetBinding>,
}

pub struct SetBinding {
    /// How many of the call's arguments the functions take. The others are constants.
    pub args: usize,
    /// Gives the count of rows. A null is none.
    pub count: Func,
    /// Each takes a position from 1 as one more argument, and gives a null beyond the count.
    pub columns: Vec<Func>,
}

pub static SETS: &[SetSignature] = &[
    SetSignature {
        functions: "unnest(anyarray)",
        bind: |call| {
            Some(SetBinding {
                args: 1,
                count: SIZE.with(Size::Cardinality),
                columns: vec![NTH.with(call.element(0)?)],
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
        bind: |call| series(fixed_step(call, true)?),
    },
    SetSignature {
        functions: "generate_series(timestamptz,timestamptz,interval)",
        bind: |call| series(fixed_step(call, false)?),
    },
    SetSignature { functions: "jsonb_array_elements", bind: |_| members(false, &[(Form::Document, false)]) },
    SetSignature { functions: "jsonb_array_elements_text", bind: |_| members(false, &[(Form::Text, false)]) },
    SetSignature { functions: "jsonb_object_keys", bind: |_| members(true, &[(Form::Text, false)]) },
    SetSignature {
        functions: "jsonb_each",
        bind: |_| members(true, &[(Form::Text, false), (Form::Document, true)]),
    },
    SetSignature {
        functions: "jsonb_each_text",
        bind: |_| members(true, &[(Form::Text, false), (Form::Text, true)]),
    },
];

fn members(of_object: bool, columns: &[(Form, bool)]) -> Option<SetBinding> {
    Some(SetBinding {
        args: 1,
        count: MEMBERS.with(of_object),
        columns: columns.iter().map(|options| MEMBER.with(options)).collect(),
    })
}

fn series(step: i64) -> Option<SetBinding> {
    (step != 0).then(|| SetBinding { args: 2, count: LENGTH.with(step), columns: vec![TERM.with(step)] })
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
