//! Casts.

use offload_plan::{DataError, Func, Numeric, Result, Rounding, SmallNumeric, Type, Value, calendar, pow10};
use offload_vector::hash::ordinals;
use offload_vector::{Bounds, Column, Data, Decimals, Ints, simd};

use super::binding::{Binding, Invocation, Signature};
use super::call::Call;
use super::datetime::map_times;
use super::descriptor::{Kernel, Notation, SIMPLE, Scalar, Spread, always, never};
use super::math::round_decimals;

pub static FAMILY: &[&Scalar] = &[&CAST, &FIT, &VARIANT];

pub(super) static CAST: Scalar = Scalar {
    notation: Notation::Custom(|site, args| format!("{}::{}", args[0], site.ty)),
    signatures: &[Signature {
        functions: "int2(int4) int2(int8) int2(float4) int2(float8) int2(numeric) int4(int2) \
            int4(int8) int4(float4) int4(float8) int4(numeric) int8(int2) int8(int4) \
            int8(float4) int8(float8) int8(numeric) float4(int2) float4(int4) float4(int8) \
            float4(float8) float4(numeric) float8(int2) float8(int4) float8(int8) \
            float8(float4) float8(numeric) numeric(int2) numeric(int4) numeric(int8) \
            numeric(float4) numeric(float8) bool(int4) int4(bool) date(timestamp) \
            timestamp(date) int2up int4up int8up float4up float8up numeric_uplus",
        bind: |_| Some(Binding::call(Func::Cast)),
    }],
    is_strict: true,
    can_fail: |site| !is_total(site.args[0].ty, site.ty),
    is_serial: never,
    shows_variants: false,
    cost: |_| SIMPLE,
    spread: |_| Spread::Unknown,
    kernel: Kernel::Plain(|call| Ok(cast(call)?)),
};

/// To `numeric(precision, scale)`.
static FIT: Scalar = Scalar {
    notation: Notation::Custom(|site, args| {
        let (precision, scale): (i32, i32) = site.options();
        format!("{}::numeric({precision},{scale})", args[0])
    }),
    signatures: &[Signature { functions: "numeric(numeric,int4)", bind: bind_fit }],
    is_strict: true,
    can_fail: always,
    is_serial: never,
    shows_variants: false,
    cost: |_| SIMPLE,
    spread: |_| Spread::Unknown,
    kernel: Kernel::Plain(fit),
};

/// What tells equal values apart: a numeric's scale, a float's sign.
pub static VARIANT: Scalar = Scalar {
    notation: Notation::Call("variant"),
    signatures: &[],
    is_strict: true,
    can_fail: never,
    is_serial: never,
    shows_variants: true,
    cost: |_| SIMPLE,
    spread: |_| Spread::Values(60.0),
    kernel: Kernel::Plain(|call| Ok(variant(&call.args[0]))),
};

fn cast(call: &Call) -> Result<Data, DataError> {
    let arg = &call.args[0];
    let from = call.types[0];
    let to = call.ty;
    let (min, max) = to.limits();
    let out_of_range = DataError::OutOfRange(to);
    let ints =
        |convert: &dyn Fn(usize) -> Result<i64, DataError>| Ok(Data::Int(call.each(0, convert)?.into()));
    let floats =
        |convert: &dyn Fn(usize) -> Result<f64, DataError>| Ok(Data::Float(call.each(0.0, convert)?.into()));
    match (&arg.data, to) {
        (Data::Int(_), Type::Timestamp) => map_times(call, calendar::date_to_timestamp),
        (Data::Int(Ints { values, bounds }), Type::Date) => {
            let [min, max] = [bounds.min, bounds.max].map(calendar::timestamp_to_date);
            Ok(Data::Int(Ints {
                values: simd::map(values, calendar::timestamp_to_date).into(),
                bounds: Bounds { min, max },
            }))
        }
        (Data::Int(values), Type::Bool) => {
            Ok(Data::Bool(simd::map(&values.values, |value| u8::from(value != 0)).into()))
        }
        (Data::Int(values), Type::Numeric) => Ok(Data::decimals(values.clone(), 0)),
        (Data::Int(values), Type::Float4) => {
            Ok(Data::Float(simd::map(&values.values, |value| f64::from(value as f32)).into()))
        }
        (Data::Int(values), Type::Float8) => {
            Ok(Data::Float(simd::map(&values.values, |value| value as f64).into()))
        }
        (Data::Int(values), _) if (Bounds { min, max }).contains(values.bounds) => Ok(arg.data.clone()),
        (Data::Int(values), _) => ints(&|row| {
            Some(values.values[row]).filter(|value| (min..=max).contains(value)).ok_or(out_of_range)
        }),
        (Data::Bool(_), _) => Ok(Data::Int(ordinals(arg).expect("booleans have ordinals"))),

        (Data::Float(_), Type::Float8) => Ok(arg.data.clone()),
        (Data::Float(values), Type::Float4) => {
            floats(&|row| match (values[row], f64::from(values[row] as f32)) {
                (wide, narrow) if narrow.is_infinite() && wide.is_finite() => Err(out_of_range),
                (wide, narrow) if narrow == 0.0 && wide != 0.0 => Err(DataError::FloatUnderflow),
                (_, narrow) => Ok(narrow),
            })
        }
        (Data::Float(values), Type::Numeric) => call.numerics(
            |row| SmallNumeric::from_float(values[row], from),
            |row| Ok(Numeric::from_float(values[row], from)),
        ),
        (Data::Float(values), _)
            if simd::reduce(values, true, |all, value| all & (value.abs() < max as f64 / 2.0)) =>
        {
            Ok(Data::Int(simd::map(values, |value| value.round_ties_even() as i64).into()))
        }
        (Data::Float(values), _) => ints(&|row| {
            let rounded = values[row].round_ties_even();
            (min as f64..-(min as f64)).contains(&rounded).then_some(rounded as i64).ok_or(out_of_range)
        }),

        // Both operands are exact, so the one rounding is the division's.
        (Data::Decimal(Decimals { units, scale, .. }), Type::Float8)
            if units.bounds.magnitude() < 1 << f64::MANTISSA_DIGITS =>
        {
            let divisor = 10i64.pow(*scale) as f64;
            Ok(Data::Float(simd::map(&units.values, |units| units as f64 / divisor).into()))
        }
        (_, Type::Float4 | Type::Float8) => floats(&|row| arg.numeric(row).to_float(to)),
        (data, _) => match round_decimals(data, 0, Rounding::Nearest) {
            Some(Decimals { units, .. }) if (Bounds { min, max }).contains(units.bounds) => {
                Ok(Data::Int(units))
            }
            _ => ints(&|row| arg.numeric(row).to_integer(to)),
        },
    }
}

fn fit(call: &mut Call) -> Result<Data> {
    let (precision, scale): (i32, i32) = call.options();
    let fits = |rounded: &Decimals| {
        pow10(precision as u32).is_none_or(|limit| i128::from(rounded.units.bounds.magnitude()) < limit)
    };
    if let Some(rounded) = round_decimals(&call.args[0].data, scale.into(), Rounding::Nearest).filter(fits) {
        return Ok(Data::Decimal(rounded));
    }
    Ok(Data::numerics(call.each(Numeric::ZERO, |row| call.args[0].numeric(row).fit(precision, scale))?))
}

fn bind_fit(call: &dyn Invocation) -> Option<Binding> {
    // Past a header of 4, the precision is in the high half and the scale in 11 signed bits.
    let Value::Int(typmod @ 4..) = call.constant(1)? else { return None };
    let packed = typmod as i32 - 4;
    Some(Binding::of(0, FIT.with((packed >> 16, packed << 21 >> 21))))
}

/// Whether every value of one type has a counterpart in the other.
fn is_total(from: Type, to: Type) -> bool {
    matches!(
        (from, to),
        (Type::Int2 | Type::Int4 | Type::Int8, Type::Int8 | Type::Numeric | Type::Float4 | Type::Float8)
            | (Type::Bool | Type::Int2, Type::Int4)
            | (Type::Int4, Type::Bool)
            | (Type::Float4, Type::Float8)
            | (Type::Timestamp, Type::Date)
    )
}

pub(crate) fn variant(column: &Column) -> Data {
    let variants: Vec<i64> = match &column.data {
        Data::Float(values) => simd::map(values, |value| i64::from(value.is_sign_negative())),
        _ => (0..column.len()).map(|row| column.numeric(row).scale().into()).collect(),
    };
    Data::Int(variants.into())
}
