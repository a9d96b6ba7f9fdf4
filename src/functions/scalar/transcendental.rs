//! Logarithms, powers, trigonometry and buckets.
//!
//! Rust's functions of floats call the libm that the server does, so the bits agree. Every special case, from a zero
//! result to an overflow, is PostgreSQL's.

use offload_plan::{Result, Type};
use offload_vector::{Data, simd};
use serde::{Deserialize, Serialize};

use super::binding::{Binding, Signature};
use super::call::Absent::Unsure;
use super::call::{Call, at};
use super::descriptor::{Kernel, Notation, STRING, STRUCTURE, Scalar, Spread, always, never};

pub static FAMILY: &[&Scalar] = &[&LIBM, &BUCKET];

static LIBM: Scalar = Scalar {
    notation: Notation::Custom(|site, args| {
        format!("{}({})", format!("{:?}", site.options::<Function>()).to_lowercase(), args.join(", "))
    }),
    signatures: &[
        Signature {
            functions: "ln(float8) dlog1",
            bind: |_| Some(Binding::partial(LIBM.with(Function::Ln))),
        },
        Signature {
            functions: "log(float8) log10(float8) dlog10",
            bind: |_| Some(Binding::partial(LIBM.with(Function::Log))),
        },
        Signature {
            functions: "exp(float8) dexp",
            bind: |_| Some(Binding::partial(LIBM.with(Function::Exp))),
        },
        Signature {
            functions: "power(float8,float8) pow(float8,float8) dpow",
            bind: |_| Some(Binding::partial(LIBM.with(Function::Power))),
        },
        Signature { functions: "sin", bind: |_| Some(Binding::partial(LIBM.with(Function::Sin))) },
        Signature { functions: "cos", bind: |_| Some(Binding::partial(LIBM.with(Function::Cos))) },
        Signature { functions: "tan", bind: |_| Some(Binding::partial(LIBM.with(Function::Tan))) },
        Signature { functions: "asin", bind: |_| Some(Binding::partial(LIBM.with(Function::Asin))) },
        Signature { functions: "acos", bind: |_| Some(Binding::partial(LIBM.with(Function::Acos))) },
        Signature { functions: "atan", bind: |_| Some(Binding::partial(LIBM.with(Function::Atan))) },
        Signature { functions: "atan2", bind: |_| Some(Binding::partial(LIBM.with(Function::Atan2))) },
        Signature { functions: "radians", bind: |_| Some(Binding::partial(LIBM.with(Function::Radians))) },
        Signature { functions: "degrees", bind: |_| Some(Binding::partial(LIBM.with(Function::Degrees))) },
    ],
    is_strict: true,
    can_fail: always,
    is_serial: never,
    shows_variants: false,
    cost: |_| STRUCTURE,
    spread: |_| Spread::Unknown,
    kernel: Kernel::Plain(libm),
};

static BUCKET: Scalar = Scalar {
    notation: Notation::Call("width_bucket"),
    signatures: &[Signature {
        functions: "width_bucket(float8,float8,float8,int4) width_bucket(numeric,numeric,numeric,int4)",
        bind: |_| Some(Binding::partial(BUCKET.func())),
    }],
    is_strict: true,
    can_fail: always,
    is_serial: never,
    shows_variants: false,
    cost: |_| STRING,
    spread: |_| Spread::Values(20.0),
    kernel: Kernel::Plain(bucket),
};

/// Within these, the digits that PostgreSQL's division of numerics keeps are enough to find the right bucket.
const MAX_BUCKETS: i64 = 10_000;
const MAX_WIDTH: i128 = 10_000_000_000;
const RADIANS_PER_DEGREE: f64 = std::f64::consts::PI / 180.0;

#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
enum Function {
    Ln,
    Log,
    Exp,
    Power,
    Sin,
    Cos,
    Tan,
    Asin,
    Acos,
    Atan,
    Atan2,
    Radians,
    Degrees,
}

fn libm(call: &mut Call) -> Result<Data> {
    let [xs, ys] = [0, call.args.len() - 1].map(|arg| call.args[arg].floats());
    let each = |compute: fn(f64) -> f64| xs.iter().copied().map(compute).collect();
    let results: Vec<f64> = match call.options() {
        Function::Ln => each(f64::ln),
        Function::Log => each(f64::log10),
        Function::Exp => each(f64::exp),
        Function::Power => simd::zip(xs, ys, f64::powf),
        Function::Sin => each(f64::sin),
        Function::Cos => each(f64::cos),
        Function::Tan => each(f64::tan),
        Function::Asin => each(f64::asin),
        Function::Acos => each(f64::acos),
        Function::Atan => each(f64::atan),
        Function::Atan2 => simd::zip(xs, ys, f64::atan2),
        Function::Radians => simd::map(xs, |x| x * RADIANS_PER_DEGREE),
        Function::Degrees => simd::map(xs, |x| x / RADIANS_PER_DEGREE),
    };
    // Any other zero may be an underflow.
    let is_sure = |x: f64, result: f64| {
        let is_normal = (f64::MIN_POSITIVE..=f64::MAX).contains(&result.abs());
        x.is_finite() & (is_normal | (result == 0.0) & ((x == 0.0) | (x == 1.0)))
    };
    let sure = simd::zip(xs, &results, |x, result| u8::from(is_sure(x, result)));
    if !sure.contains(&0) && simd::reduce(ys, true, |all, y| all & y.is_finite()) {
        return Ok(Data::Float(results.into()));
    }
    call.answers(|row| Some(results[row]).filter(|_| sure[row] != 0 && at(ys, row).is_finite()).ok_or(Unsure))
}

/// PostgreSQL's versions multiply and divide in different orders, so both must give the same bucket.
fn float_bucket([value, low, high]: [f64; 3], count: i64) -> Option<i64> {
    (low < high && (high - low).is_finite() && !value.is_nan()).then_some(())?;
    if !(low..high).contains(&value) {
        return Some(if value < low { 0 } else { count + 1 });
    }
    let older = (count as f64 * (value - low) / (high - low) + 1.0) as i64;
    let newer = (count as f64 * ((value - low) / (high - low))) as i64 + 1;
    (older == newer && newer <= count).then_some(newer)
}

fn exact_bucket(call: &Call, row: usize, count: i64) -> Option<i64> {
    let numbers = [0, 1, 2].map(|arg| call.numeric(arg, row));
    let scale = numbers.iter().map(|number| number.scale()).max()?;
    let [value, low, high] = numbers.map(|number| number.small_units_at(scale));
    let (value, low, high) = (value?, low?, high?);
    let width = high.checked_sub(low).filter(|width| (1..MAX_WIDTH).contains(width))? as i64;
    Some(if value < low {
        0
    } else if value >= high {
        count + 1
    } else {
        (value - low) as i64 * count / width + 1
    })
}

fn bucket(call: &mut Call) -> Result<Data> {
    call.answers(|row| {
        let count =
            Some(call.integer(3, row)).filter(|count| (1..=MAX_BUCKETS).contains(count)).ok_or(Unsure)?;
        match call.types[0] {
            Type::Numeric => exact_bucket(call, row, count),
            _ => float_bucket([0, 1, 2].map(|arg| call.float(arg, row)), count),
        }
        .ok_or(Unsure)
    })
}
