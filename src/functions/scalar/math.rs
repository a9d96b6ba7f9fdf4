//! Rounding, absolute values, signs and roots.

use offload_plan::{DataError, Numeric, Result, Rounding, Type, Value};
use offload_vector::{Data, simd};

use super::arithmetic::unary;
use super::binding::{Binding, Signature};
use super::call::Call;
use super::descriptor::{Kernel, LONG_DIVISION, Notation, SIMPLE, Scalar, Spread, always, never};

pub static FAMILY: &[&Scalar] = &[&ABS, &ROUND, &SIGN, &SQRT];

pub static ABS: Scalar = Scalar {
    notation: Notation::Call("abs"),
    signatures: &[Signature {
        functions: "int2abs int4abs int8abs float4abs float8abs numeric_abs abs(int2) abs(int4) \
            abs(int8) abs(float4) abs(float8) abs(numeric)",
        bind: |_| Some(Binding::call(ABS.func())),
    }],
    is_strict: true,
    can_fail: |site| site.ty.is_integral(),
    is_serial: never,
    shows_variants: false,
    cost: |_| SIMPLE,
    spread: |_| Spread::Unknown,
    kernel: Kernel::Plain(|call| Ok(unary(true, call)?)),
};

/// Of a numeric and its count of decimals, or of a float alone.
static ROUND: Scalar = Scalar {
    notation: Notation::Custom(|site, args| {
        let name = match site.options() {
            Rounding::Nearest => "round",
            Rounding::Zero => "trunc",
            Rounding::Down => "floor",
            Rounding::Up => "ceil",
        };
        format!("{name}({})", args.join(", "))
    }),
    signatures: &[
        Signature {
            functions: "round(float8) round(numeric) round(numeric,int4)",
            bind: |_| Some(Binding::call(ROUND.with(Rounding::Nearest))),
        },
        Signature {
            functions: "trunc(float8) trunc(numeric) trunc(numeric,int4)",
            bind: |_| Some(Binding::call(ROUND.with(Rounding::Zero))),
        },
        Signature {
            functions: "floor(float8) floor(numeric)",
            bind: |_| Some(Binding::call(ROUND.with(Rounding::Down))),
        },
        Signature {
            functions: "ceil(float8) ceil(numeric) ceiling(float8) ceiling(numeric)",
            bind: |_| Some(Binding::call(ROUND.with(Rounding::Up))),
        },
    ],
    is_strict: true,
    can_fail: |site| site.ty == Type::Numeric,
    is_serial: never,
    shows_variants: false,
    cost: |site| if site.ty == Type::Numeric { LONG_DIVISION } else { SIMPLE },
    spread: |_| Spread::Unknown,
    kernel: Kernel::Plain(round),
};

static SIGN: Scalar = Scalar {
    notation: Notation::Call("sign"),
    signatures: &[Signature {
        functions: "sign(float8) sign(numeric)",
        bind: |_| Some(Binding::call(SIGN.func())),
    }],
    is_strict: true,
    can_fail: never,
    is_serial: never,
    shows_variants: false,
    cost: |_| SIMPLE,
    spread: |_| Spread::Values(3.0),
    kernel: Kernel::Plain(sign),
};

/// Of a float, or of a numeric at its own scale.
static SQRT: Scalar = Scalar {
    notation: Notation::Call("sqrt"),
    signatures: &[Signature { functions: "dsqrt sqrt(float8)", bind: |_| Some(Binding::call(SQRT.func())) }],
    is_strict: true,
    can_fail: always,
    is_serial: never,
    shows_variants: false,
    cost: |_| SIMPLE,
    spread: |_| Spread::Unknown,
    kernel: Kernel::Plain(sqrt),
};

fn round(call: &mut Call) -> Result<Data> {
    let rounding = call.options();
    if let Data::Float(values) = &call.args[0].data {
        let rounded = simd::map(values, |value| match rounding {
            Rounding::Nearest => value.round_ties_even(),
            Rounding::Zero => value.trunc(),
            Rounding::Down => value.floor(),
            Rounding::Up => value.ceil(),
        });
        return Ok(Data::Float(rounded.into()));
    }
    let decimals = |row| match call.args.get(1).map(|arg| arg.value(call.at(1, row))) {
        Some(Value::Int(decimals)) => decimals as i32,
        _ => 0,
    };
    Ok(Data::numerics(
        call.each(Numeric::ZERO, |row| call.args[0].numeric(call.at(0, row)).round(decimals(row), rounding))?,
    ))
}

/// The sign of a float's NaN is 0, and that of a numeric's is NaN.
fn sign(call: &mut Call) -> Result<Data> {
    let arg = &call.args[0];
    let of_numeric = |row| match arg.numeric(row) {
        Numeric::NaN => Numeric::NaN,
        value => Numeric::new(value.sign().into(), 0),
    };
    Ok(match &arg.data {
        Data::Float(values) => Data::Float(
            simd::map(values, |value| f64::from(i8::from(value > 0.0) - i8::from(value < 0.0))).into(),
        ),
        Data::Decimal(decimals) => Data::decimals(simd::map(&decimals.units.values, i64::signum).into(), 0),
        _ => Data::numerics((0..arg.len()).map(of_numeric).collect()),
    })
}

fn sqrt(call: &mut Call) -> Result<Data> {
    let values = call.args[0].floats();
    let root =
        |row: usize| if values[row] < 0.0 { Err(DataError::NegativeSqrt) } else { Ok(values[row].sqrt()) };
    Ok(Data::Float(call.each(0.0, root)?.into()))
}
