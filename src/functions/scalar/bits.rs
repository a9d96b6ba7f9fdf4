//! Operators on the bits of integers.

use offload_plan::{Expr, Result, Type, Value};
use offload_vector::{Data, simd};

use super::binding::{Binding, Signature};
use super::call::Absent::Unsure;
use super::call::Call;
use super::descriptor::{Kernel, Notation, SIMPLE, Scalar, Spread, never};

pub static FAMILY: &[&Scalar] = &[&AND, &OR, &XOR, &SHIFT];

static AND: Scalar = Scalar {
    notation: Notation::Infix("&"),
    signatures: &[Signature {
        functions: "int2and int4and int8and",
        bind: |_| Some(Binding::call(AND.func())),
    }],
    is_strict: true,
    can_fail: never,
    is_serial: never,
    shows_variants: false,
    cost: |_| SIMPLE,
    spread: |_| Spread::Unknown,
    kernel: Kernel::Plain(|call| bitwise(call, |a, b| a & b)),
};

static OR: Scalar = Scalar {
    notation: Notation::Infix("|"),
    signatures: &[Signature { functions: "int2or int4or int8or", bind: |_| Some(Binding::call(OR.func())) }],
    is_strict: true,
    can_fail: never,
    is_serial: never,
    shows_variants: false,
    cost: |_| SIMPLE,
    spread: |_| Spread::Unknown,
    kernel: Kernel::Plain(|call| bitwise(call, |a, b| a | b)),
};

static XOR: Scalar = Scalar {
    notation: Notation::Infix("#"),
    signatures: &[
        Signature { functions: "int2xor int4xor int8xor", bind: |_| Some(Binding::call(XOR.func())) },
        Signature {
            functions: "int2not int4not int8not",
            bind: |_| {
                Some(Binding::formula(|args, ty| {
                    Expr::call(XOR.func(), vec![args[0].clone(), Expr::constant(Value::Int(-1), ty)], ty)
                }))
            },
        },
    ],
    is_strict: true,
    can_fail: never,
    is_serial: never,
    shows_variants: false,
    cost: |_| SIMPLE,
    spread: |_| Spread::Unknown,
    kernel: Kernel::Plain(|call| bitwise(call, |a, b| a ^ b)),
};

/// To the right, or with its option to the left. C leaves a count beyond the width to the processor.
static SHIFT: Scalar = Scalar {
    notation: Notation::Custom(|site, args| {
        format!("({} {} {})", args[0], if site.options() { "<<" } else { ">>" }, args[1])
    }),
    signatures: &[
        Signature { functions: "int4shl int8shl", bind: |_| Some(Binding::partial(SHIFT.with(true))) },
        Signature { functions: "int4shr int8shr", bind: |_| Some(Binding::partial(SHIFT.with(false))) },
    ],
    is_strict: true,
    can_fail: never,
    is_serial: never,
    shows_variants: false,
    cost: |_| SIMPLE,
    spread: |_| Spread::Unknown,
    kernel: Kernel::Plain(shift),
};

fn bitwise(call: &Call, combine: impl Fn(i64, i64) -> i64 + Copy) -> Result<Data> {
    Ok(Data::Int(simd::zip(&call.args[0].ints().values, &call.args[1].ints().values, combine).into()))
}

fn shift(call: &mut Call) -> Result<Data> {
    let is_left: bool = call.options();
    let unused = if call.ty == Type::Int4 { 32 } else { 0 };
    call.answers(|row| {
        let count =
            Some(call.integer(1, row)).filter(|count| (0..64 - unused).contains(count)).ok_or(Unsure)?;
        let value = call.integer(0, row);
        Ok(if is_left { value << (count + unused) >> unused } else { value >> count })
    })
}
