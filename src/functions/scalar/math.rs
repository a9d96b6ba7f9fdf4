//! Rounding, absolute values, signs and roots.

use offload_plan::{DataError, Numeric, Result, Rounding, Type};
use offload_vector::{Data, Decimals, MAX_DECIMAL_SCALE, simd};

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

/// For numerics in 64 bits and a count of `decimals` that leaves them there, with the scale that `Numeric::round` gives.
pub(super) fn round_decimals(values: &Data, decimals: i64, rounding: Rounding) -> Option<Decimals> {
    #[inline(always)]
    fn each(units: &[i64], divisor: i64, [negative, positive]: [i64; 2], factor: i64) -> Vec<i64> {
        units
            .iter()
            .map(|&units| (units + if units < 0 { -negative } else { positive }) / divisor * factor)
            .collect()
    }
    let Data::Decimal(own) = values else { return None };
    let scale = u32::try_from(decimals.max(0)).ok().filter(|scale| *scale <= MAX_DECIMAL_SCALE)?;
    let dropped = i64::from(own.scale) - decimals;
    if dropped <= 0 {
        return Some(Decimals { units: own.units_at(scale)?, scale, shown: None });
    }
    (dropped < MAX_DECIMAL_SCALE.into() && own.units.bounds.magnitude() < 1 << 62).then_some(())?;
    let divisor = 10i64.pow(dropped as u32);
    // What is added to the magnitude of a negative value and of another, before it is cut off.
    let added = match rounding {
        Rounding::Nearest => [divisor / 2; 2],
        Rounding::Zero => [0; 2],
        Rounding::Down => [divisor - 1, 0],
        Rounding::Up => [0, divisor - 1],
    };
    let (units, factor) = (&own.units.values, 10i64.pow((-decimals).max(0) as u32));
    // Dividing by a constant is a multiplication.
    let units = match divisor {
        10 => each(units, 10, added, factor),
        100 => each(units, 100, added, factor),
        1000 => each(units, 1000, added, factor),
        10_000 => each(units, 10_000, added, factor),
        1_000_000 => each(units, 1_000_000, added, factor),
        _ => each(units, divisor, added, factor),
    };
    Some(Decimals { units: units.into(), scale, shown: None })
}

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
    let constant = match call.args.get(1) {
        Some(arg) => (arg.len() == 1).then(|| arg.ints().values[0]),
        None => Some(0),
    };
    if let Some(rounded) =
        constant.and_then(|decimals| round_decimals(&call.args[0].data, decimals, rounding))
    {
        return Ok(Data::Decimal(rounded));
    }
    let decimals = |row| constant.unwrap_or_else(|| call.integer(1, row)) as i32;
    let values = call.small_numerics(0);
    let quick =
        |row| values(row).filter(|_| rounding == Rounding::Nearest)?.rounded(decimals(row).try_into().ok()?);
    Ok(call.numerics(quick, |row| call.numeric(0, row).round(decimals(row), rounding))?)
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
    if !simd::reduce(values, false, |any, value| any | (value < 0.0)) {
        return Ok(Data::Float(simd::map(values, f64::sqrt).into()));
    }
    let root =
        |row: usize| if values[row] < 0.0 { Err(DataError::NegativeSqrt) } else { Ok(values[row].sqrt()) };
    Ok(Data::Float(call.each(0.0, root)?.into()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn decimals_round_as_single_numerics_do() {
        let mut random = fastrand::Rng::with_seed(13);
        let mut rounded = 0;
        for _ in 0..20_000 {
            let mut draw = |_| Numeric::new((random.i64(..) >> random.u32(..64)).into(), random.u32(..2) * 4);
            let values: Vec<Numeric> =
                (0..3).map(&mut draw).chain([Numeric::new(-25, 1), Numeric::new(150, 0)]).collect();
            let (decimals, rounding) = (
                random.i32(-20..21),
                [Rounding::Nearest, Rounding::Zero, Rounding::Down, Rounding::Up][random.usize(..4)],
            );
            if let Some(all) = round_decimals(&Data::numerics(values.clone()), decimals.into(), rounding) {
                assert!(
                    values
                        .iter()
                        .map(|value| value.round(decimals, rounding).unwrap())
                        .eq((0..5).map(|row| all.get(row)))
                );
                rounded += 1;
            }
        }
        assert!(rounded > 5000);
    }
}
