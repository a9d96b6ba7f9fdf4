//! Arithmetic with PostgreSQL's overflow rules and result scales.
//!
//! Where the operands' bounds prove that nothing overflows, a loop without checks runs. Decimals that
//! leave 64 bits go on as `Numeric`.

use offload_plan::{Arith, DataError, Numeric, Result, Rounding, Type, Value};
use offload_vector::{Bounds, Data, Decimals, Ints, simd};

use super::{Call, at};
use crate::scheduler::Worker;

/// Operations on numerics of thousands of digits take long enough to need a check this often.
const ROWS_PER_CHECK: usize = 16;

pub(super) fn binary(op: Arith, call: &Call, worker: &Worker) -> Result<Data> {
    Ok(match (&call.args[0].data, &call.args[1].data) {
        (Data::Int(a), Data::Int(b)) => Data::Int(ints(op, a, b, call.ty, call)?),
        (Data::Float(a), Data::Float(b)) => {
            Data::Float(call.each(0.0, |row| float(op, at(a, row), at(b, row), call.ty))?.into())
        }
        (Data::Decimal(a), Data::Decimal(b)) if let Some(narrow) = decimals(op, a, b, call) => narrow,
        _ => Data::numerics(call.each(Numeric::ZERO, |row| -> Result<Numeric> {
            if row % ROWS_PER_CHECK == 0 {
                worker.check()?;
            }
            let [a, b] = [0, 1].map(|arg| call.args[arg].numeric(call.at(arg, row)));
            Ok(a.apply(op, &b)?)
        })?),
    })
}

/// The bounds of a sum, difference or product, if they fit 64 bits.
fn result_bounds(op: Arith, a: Bounds, b: Bounds) -> Option<Bounds> {
    Some(match op {
        Arith::Add => Bounds { min: a.min.checked_add(b.min)?, max: a.max.checked_add(b.max)? },
        Arith::Subtract => Bounds { min: a.min.checked_sub(b.max)?, max: a.max.checked_sub(b.min)? },
        Arith::Multiply => Bounds::of(&[
            a.min.checked_mul(b.min)?,
            a.min.checked_mul(b.max)?,
            a.max.checked_mul(b.min)?,
            a.max.checked_mul(b.max)?,
        ]),
        Arith::Divide | Arith::Modulo => return None,
    })
}

fn ints(op: Arith, a: &Ints, b: &Ints, ty: Type, call: &Call) -> Result<Ints, DataError> {
    let (min, max) = ty.limits();
    let narrow = a.bounds.magnitude().max(b.bounds.magnitude()) <= i32::MAX as u64;
    if let Some(bounds) =
        result_bounds(op, a.bounds, b.bounds).filter(|bounds| Bounds { min, max }.contains(*bounds))
    {
        let (a, b) = (&*a.values, &*b.values);
        let values = match op {
            Arith::Add => simd::zip(a, b, i64::wrapping_add),
            Arith::Subtract => simd::zip(a, b, i64::wrapping_sub),
            // AVX2 has a multiplication of 32-bit halves, but none of 64 bits.
            _ if narrow => simd::zip(a, b, |a, b| i64::from(a as i32) * i64::from(b as i32)),
            _ => simd::zip(a, b, i64::wrapping_mul),
        };
        return Ok(Ints { values: values.into(), bounds });
    }
    let checked = |row| {
        let (a, b) = (at(&a.values, row), at(&b.values, row));
        let result = match op {
            Arith::Add => a.checked_add(b),
            Arith::Subtract => a.checked_sub(b),
            Arith::Multiply => a.checked_mul(b),
            _ if b == 0 => return Err(DataError::DivisionByZero),
            Arith::Divide => a.checked_div(b),
            Arith::Modulo => Some(a.wrapping_rem(b)),
        };
        result.filter(|result| (min..=max).contains(result)).ok_or(DataError::OutOfRange(ty))
    };
    Ok(call.each(0, checked)?.into())
}

fn decimals(op: Arith, a: &Decimals, b: &Decimals, call: &Call) -> Option<Data> {
    let (scale, a_units, b_units) = match op {
        Arith::Multiply => (a.scale + b.scale, a.units.clone(), b.units.clone()),
        Arith::Divide | Arith::Modulo => return None,
        _ => {
            let scale = a.scale.max(b.scale);
            (scale, a.units_at(scale)?, b.units_at(scale)?)
        }
    };
    let mut result = Data::decimals(ints(op, &a_units, &b_units, Type::Int8, call).ok()?, scale);
    if a.shown.is_some() || b.shown.is_some() {
        let Data::Decimal(result) = &mut result else { return None };
        let product = op == Arith::Multiply;
        result.shown = Some(
            simd::zip(&a.shown_scales(), &b.shown_scales(), |a, b| if product { a + b } else { a.max(b) })
                .into(),
        );
    }
    Some(result)
}

/// A `real` is computed in double precision and rounded, which gives the same result for these operations.
#[inline]
fn float(op: Arith, a: f64, b: f64, ty: Type) -> Result<f64, DataError> {
    let (wide, may_vanish) = match op {
        Arith::Add => (a + b, true),
        Arith::Subtract => (a - b, true),
        Arith::Multiply => (a * b, a == 0.0 || b == 0.0),
        _ if b == 0.0 && !a.is_nan() => return Err(DataError::DivisionByZero),
        _ => (a / b, a == 0.0 || b.is_infinite()),
    };
    let result = if ty == Type::Float4 { (wide as f32).into() } else { wide };
    if result.is_infinite() && !a.is_infinite() && !b.is_infinite() {
        return Err(DataError::OutOfRange(ty));
    }
    if result == 0.0 && !may_vanish { Err(DataError::FloatUnderflow) } else { Ok(result) }
}

/// Negation, or the absolute value.
pub(super) fn unary(absolute: bool, call: &Call) -> Result<Data, DataError> {
    let flip = move |value: i64| if absolute && value >= 0 { value } else { value.wrapping_neg() };
    let arg = &call.args[0];
    Ok(match &arg.data {
        Data::Float(values) => {
            Data::Float(simd::map(values, |value| if absolute { value.abs() } else { -value }).into())
        }
        Data::Int(ints) => {
            let checked =
                |row: usize| Some(ints.values[row]).filter(|&value| value != call.ty.limits().0).map(flip);
            Data::Int(call.each(0, |row| checked(row).ok_or(DataError::OutOfRange(call.ty)))?.into())
        }
        Data::Decimal(decimals) if decimals.units.bounds.min > i64::MIN => Data::Decimal(Decimals {
            units: simd::map(&decimals.units.values, flip).into(),
            ..decimals.clone()
        }),
        _ => Data::numerics(
            (0..arg.len())
                .map(|row| if absolute { arg.numeric(row).abs() } else { arg.numeric(row).negated() })
                .collect(),
        ),
    })
}

pub(super) fn round(rounding: Rounding, call: &Call) -> Result<Data, DataError> {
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

pub(super) fn sqrt(call: &Call) -> Result<Data, DataError> {
    let arg = &call.args[0];
    Ok(match &arg.data {
        Data::Float(values) => {
            let root = |row: usize| {
                if values[row] < 0.0 { Err(DataError::NegativeSqrt) } else { Ok(values[row].sqrt()) }
            };
            Data::Float(call.each(0.0, root)?.into())
        }
        _ => Data::numerics(call.each(Numeric::ZERO, |row| {
            Some(arg.numeric(row))
                .filter(|value| value.sign() >= 0)
                .map(|value| value.sqrt())
                .ok_or(DataError::NegativeSqrt)
        })?),
    })
}
