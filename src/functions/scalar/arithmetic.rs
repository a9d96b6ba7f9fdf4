//! Arithmetic with PostgreSQL's overflow rules and result scales.
//!
//! Where the operands' bounds prove that nothing overflows, a loop without checks runs. Decimals that
//! leave 64 bits go on as `Numeric`.

use offload_plan::{Arith, DataError, Func, Result, SmallNumeric, Type, Value, calendar};
use offload_vector::{Bounds, Column, Data, Decimals, Ints, simd};

use super::binding::{Binding, Signature};
use super::call::{Call, at};
use super::descriptor::{CallSite, Kernel, LONG_DIVISION, Notation, SIMPLE, Scalar, Spread, always, never};

pub static FAMILY: &[&Scalar] = &[&ADD, &SUBTRACT, &MULTIPLY, &DIVIDE, &MODULO, &NEGATE];

pub(super) static ADD: Scalar = Scalar {
    notation: Notation::Infix("+"),
    signatures: &[
        Signature {
            functions: "int2pl int4pl int8pl int24pl int42pl int28pl int82pl int48pl int84pl float4pl \
                float8pl float48pl float84pl numeric_add date_pli",
            bind: |_| Some(Binding::call(Func::Arith(Arith::Add))),
        },
        Signature {
            functions: "integer_pl_date",
            bind: |_| Some(Binding::formula(|args, _| args[1].clone().arith(Arith::Add, args[0].clone()))),
        },
    ],
    is_strict: true,
    can_fail: always,
    is_serial: never,
    shows_variants: false,
    cost: |_| SIMPLE,
    spread: |_| Spread::Unknown,
    kernel: Kernel::Plain(|call| binary(Arith::Add, call)),
};

pub(super) static SUBTRACT: Scalar = Scalar {
    notation: Notation::Infix("-"),
    signatures: &[Signature {
        functions: "int2mi int4mi int8mi int24mi int42mi int28mi int82mi int48mi int84mi float4mi \
            float8mi float48mi float84mi numeric_sub date_mi date_mii",
        bind: |_| Some(Binding::call(Func::Arith(Arith::Subtract))),
    }],
    is_strict: true,
    can_fail: always,
    is_serial: never,
    shows_variants: false,
    cost: |_| SIMPLE,
    spread: |_| Spread::Unknown,
    kernel: Kernel::Plain(|call| binary(Arith::Subtract, call)),
};

pub(super) static MULTIPLY: Scalar = Scalar {
    notation: Notation::Infix("*"),
    signatures: &[Signature {
        functions: "int2mul int4mul int8mul int24mul int42mul int28mul int82mul int48mul int84mul \
            float4mul float8mul float48mul float84mul numeric_mul",
        bind: |_| Some(Binding::call(Func::Arith(Arith::Multiply))),
    }],
    is_strict: true,
    can_fail: always,
    is_serial: never,
    shows_variants: false,
    cost: |_| SIMPLE,
    spread: |_| Spread::Unknown,
    kernel: Kernel::Plain(|call| binary(Arith::Multiply, call)),
};

pub(super) static DIVIDE: Scalar = Scalar {
    notation: Notation::Infix("/"),
    signatures: &[Signature {
        functions: "int2div int4div int8div int24div int42div int28div int82div int48div int84div \
            float4div float8div float48div float84div numeric_div",
        bind: |_| Some(Binding::call(Func::Arith(Arith::Divide))),
    }],
    is_strict: true,
    can_fail: division_can_fail,
    is_serial: never,
    shows_variants: false,
    cost: |site| if site.ty == Type::Numeric { LONG_DIVISION } else { SIMPLE },
    spread: |_| Spread::Unknown,
    kernel: Kernel::Plain(|call| binary(Arith::Divide, call)),
};

pub(super) static MODULO: Scalar = Scalar {
    notation: Notation::Infix("%"),
    signatures: &[Signature {
        functions: "int2mod int4mod int8mod numeric_mod mod(int2,int2) mod(int4,int4) mod(int8,int8) \
            mod(numeric,numeric)",
        bind: |_| Some(Binding::call(Func::Arith(Arith::Modulo))),
    }],
    is_strict: true,
    can_fail: division_can_fail,
    is_serial: never,
    shows_variants: false,
    cost: |_| SIMPLE,
    spread: |_| Spread::Unknown,
    kernel: Kernel::Plain(|call| binary(Arith::Modulo, call)),
};

pub(super) static NEGATE: Scalar = Scalar {
    notation: Notation::Custom(|_, args| format!("(- {})", args[0])),
    signatures: &[Signature {
        functions: "int2um int4um int8um float4um float8um numeric_uminus",
        bind: |_| Some(Binding::call(Func::Negate)),
    }],
    is_strict: true,
    can_fail: |site| site.ty.is_integral(),
    is_serial: never,
    shows_variants: false,
    cost: |_| SIMPLE,
    spread: |_| Spread::Unknown,
    kernel: Kernel::Plain(|call| Ok(unary(false, call)?)),
};

/// Dividing an integer by a positive constant is the only arithmetic that cannot fail.
fn division_can_fail(site: &CallSite) -> bool {
    !(site.ty.is_integral() && matches!(site.last_constant(), Some(Value::Int(1..))))
}

fn binary(op: Arith, call: &Call) -> Result<Data> {
    Ok(match (&call.args[0].data, &call.args[1].data) {
        _ if call.types[0] == Type::Date => count_days(op, call)?,
        (Data::Int(a), Data::Int(b)) => Data::Int(ints(op, a, b, call.ty, call)?),
        (Data::Float(a), Data::Float(b)) if let Some(values) = ordinary_floats(op, a, b, call.ty) => {
            Data::Float(values.into())
        }
        (Data::Float(a), Data::Float(b)) => {
            Data::Float(call.each(0.0, |row| float(op, at(a, row), at(b, row), call.ty))?.into())
        }
        (Data::Decimal(a), Data::Decimal(b)) if let Some(narrow) = decimals(op, a, b, call) => narrow,
        _ => numerics(op, call)?,
    })
}

fn numerics(op: Arith, call: &Call) -> Result<Data, DataError> {
    let general = |row| call.numeric(0, row).apply(op, &call.numeric(1, row));
    let (a, b) = (call.small_numerics(0), call.small_numerics(1));
    match (op, words(&call.args[0]).zip(words(&call.args[1]))) {
        (Arith::Divide, Some((a, b))) => call.numerics(|row| SmallNumeric::quotient(a(row), b(row)), general),
        _ => call.numerics(|row| a(row)?.apply(op, b(row)?), general),
    }
}

/// Reads the units and the scale of each row, if the column has decimals of one scale.
pub(super) fn words(column: &Column) -> Option<impl Fn(usize) -> (i64, u32)> {
    let Data::Decimal(Decimals { units, scale, shown: None }) = &column.data else { return None };
    let (units, scale) = (&units.values[..], *scale);
    Some(move |row| (at(units, row), scale))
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
        let a = &*a.values;
        let b = &*b.values;
        let values = match op {
            Arith::Add => simd::zip(a, b, i64::wrapping_add),
            Arith::Subtract => simd::zip(a, b, i64::wrapping_sub),
            // AVX2 has a multiplication of 32-bit halves, but none of 64 bits.
            _ if narrow => simd::zip(a, b, |a, b| i64::from(a as i32) * i64::from(b as i32)),
            _ => simd::zip(a, b, i64::wrapping_mul),
        };
        return Ok(Ints { values: values.into(), bounds });
    }
    if narrow && matches!(op, Arith::Divide | Arith::Modulo) && b.bounds.min > 0 {
        return Ok(divide_narrow(op, a, b));
    }
    let checked = |row| {
        let a = at(&a.values, row);
        let b = at(&b.values, row);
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

/// For operands of 32 bits and a positive divisor. A quotient of floats is then exact enough, and vectorizes.
fn divide_narrow(op: Arith, a: &Ints, b: &Ints) -> Ints {
    let quotient = |a: i64, b: i64| {
        let exact = f64::from(a as i32) / f64::from((b as i32).max(1));
        // SAFETY: it is finite and no greater than the dividend. A cast that saturates would not vectorize.
        unsafe { exact.to_int_unchecked::<i32>() }
    };
    let most = if op == Arith::Divide { i64::MAX } else { b.bounds.max - 1 };
    let divisor = if op == Arith::Divide { b.bounds.min } else { 1 };
    let bounds = Bounds {
        min: (a.bounds.min / divisor).clamp(-most, 0),
        max: (a.bounds.max / divisor).clamp(0, most),
    };
    let values = match op {
        Arith::Divide => simd::zip(&a.values, &b.values, |a, b| quotient(a, b).into()),
        _ => simd::zip(&a.values, &b.values, |a, b| {
            (a as i32).wrapping_sub(quotient(a, b).wrapping_mul(b as i32)).into()
        }),
    };
    Ints { values: values.into(), bounds }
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

/// The results in double precision, unless any is infinite, or a zero that may be an underflow.
fn ordinary_floats(op: Arith, a: &[f64], b: &[f64], ty: Type) -> Option<Vec<f64>> {
    let checked =
        |result: f64, may_vanish: bool| if may_vanish | (result != 0.0) { result } else { f64::NAN };
    let values = match op {
        _ if ty != Type::Float8 => return None,
        Arith::Add => simd::zip(a, b, |a, b| a + b),
        Arith::Subtract => simd::zip(a, b, |a, b| a - b),
        Arith::Multiply => simd::zip(a, b, |a, b| checked(a * b, (a == 0.0) | (b == 0.0))),
        Arith::Divide | Arith::Modulo => simd::zip(a, b, |a, b| checked(a / b, a == 0.0)),
    };
    simd::reduce(&values, true, |all, value| all & value.is_finite()).then_some(values)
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

/// A date plus or minus days, or the days between two dates.
fn count_days(op: Arith, call: &Call) -> Result<Data, DataError> {
    let [a, b] = [0, 1].map(|arg| &call.args[arg].ints().values);
    let [own, other] = [0, 1].map(|arg| call.args[arg].ints());
    let is_finite =
        |bounds: Bounds| calendar::DATES.contains(&bounds.min) && calendar::DATES.contains(&bounds.max);
    let results = result_bounds(op, own.bounds, other.bounds);
    if is_finite(own.bounds)
        && if call.ty == Type::Date { results.is_some_and(is_finite) } else { is_finite(other.bounds) }
    {
        return Ok(Data::Int(ints(op, own, other, Type::Int8, call)?));
    }
    let days = call.each(0, |row| match (at(a, row), at(b, row)) {
        (date, days) if call.ty == Type::Date => {
            calendar::add_days(date, if op == Arith::Add { days } else { -days })
        }
        (a, b) if calendar::infinity(a, Type::Date) != 0 || calendar::infinity(b, Type::Date) != 0 => {
            Err(DataError::InfiniteDates)
        }
        (a, b) => Ok(a - b),
    })?;
    Ok(Data::Int(days.into()))
}
