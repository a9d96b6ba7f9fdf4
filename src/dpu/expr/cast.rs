//! Casts.

use offload_plan::{DataError, Numeric, Type, calendar};
use offload_vector::hash::ordinals;
use offload_vector::{Bounds, Column, Data, simd};

use super::{Call, datetime};

pub(super) fn cast(call: &Call) -> Result<Data, DataError> {
    let (arg, from, to) = (&call.args[0], call.types[0], call.ty);
    let (min, max) = to.limits();
    let out_of_range = DataError::OutOfRange(to);
    let ints =
        |convert: &dyn Fn(usize) -> Result<i64, DataError>| Ok(Data::Int(call.each(0, convert)?.into()));
    let floats =
        |convert: &dyn Fn(usize) -> Result<f64, DataError>| Ok(Data::Float(call.each(0.0, convert)?.into()));
    match (&arg.data, to) {
        (Data::Int(_), Type::Timestamp) => datetime::map(call, calendar::date_to_timestamp),
        (Data::Int(_), Type::Date) => {
            datetime::map(call, |timestamp| Ok(calendar::timestamp_to_date(timestamp)))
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
        (Data::Float(values), Type::Numeric) => {
            Ok(Data::numerics(values.iter().map(|&value| Numeric::from_float(value, from)).collect()))
        }
        (Data::Float(values), _) => ints(&|row| {
            let rounded = values[row].round_ties_even();
            (min as f64..-(min as f64)).contains(&rounded).then_some(rounded as i64).ok_or(out_of_range)
        }),

        (_, Type::Float4 | Type::Float8) => floats(&|row| arg.numeric(row).to_float(to)),
        _ => ints(&|row| arg.numeric(row).to_integer(to)),
    }
}

pub(super) fn fit(precision: i32, scale: i32, call: &Call) -> Result<Data, DataError> {
    Ok(Data::numerics(call.each(Numeric::ZERO, |row| call.args[0].numeric(row).fit(precision, scale))?))
}

pub(super) fn variant(column: &Column) -> Data {
    let variants: Vec<i64> = match &column.data {
        Data::Float(values) => simd::map(values, |value| i64::from(value.is_sign_negative())),
        _ => (0..column.len()).map(|row| column.numeric(row).scale().into()).collect(),
    };
    Data::Int(variants.into())
}
