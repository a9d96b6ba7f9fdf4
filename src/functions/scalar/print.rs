//! Casts to text, and the functions that join values of any type as text.
//!
//! How dates and floats are printed depends on settings, so those are left to PostgreSQL.

use offload_plan::{Expr, LogicalType, Result, Type, Value};
use offload_vector::{Column, Data};

use super::binding::{Binding, Invocation, Signature};
use super::call::Absent::Null;
use super::call::Call;
use super::descriptor::{Kernel, Notation, STRUCTURE, Scalar, Spread, never};
use super::jsonb::{self, JSONB};
use super::text::{DIGITS, join, join_short};

pub static FAMILY: &[&Scalar] = &[&DECIMALS, &UUID, &JOINED];

static DECIMALS: Scalar = Scalar {
    notation: Notation::Custom(|_, args| format!("{}::text", args[0])),
    signatures: &[],
    is_strict: true,
    can_fail: never,
    is_serial: never,
    shows_variants: true,
    cost: |_| STRUCTURE,
    spread: |_| Spread::Unknown,
    kernel: Kernel::Plain(|call| {
        call.written(|row, out| {
            call.numeric(0, row).write_text(out);
            Ok(())
        })
    }),
};

static UUID: Scalar = Scalar {
    notation: Notation::Custom(|_, args| format!("{}::text", args[0])),
    signatures: &[],
    is_strict: true,
    can_fail: never,
    is_serial: never,
    shows_variants: false,
    cost: |_| STRUCTURE,
    spread: |_| Spread::Unknown,
    kernel: Kernel::Plain(uuid),
};

/// The arguments that are not null, with the first between them.
static JOINED: Scalar = Scalar {
    notation: Notation::Call("concat_ws"),
    signatures: &[
        Signature {
            functions: "concat",
            bind: |call| joined(call, 0, |values| [vec![text(b"")], values].concat()),
        },
        Signature { functions: "concat_ws", bind: |call| joined(call, 0, |values| values) },
        Signature { functions: "format(text,any)", bind: bind_format },
    ],
    is_strict: false,
    can_fail: never,
    is_serial: never,
    shows_variants: true,
    cost: |_| STRUCTURE,
    spread: |_| Spread::Unknown,
    kernel: Kernel::Plain(concat),
};

/// Leaves out the parts that are null.
pub(super) fn concatenated(parts: Vec<Expr>) -> Expr {
    Expr::call(JOINED.func(), [vec![text(b"")], parts].concat(), Type::Text)
}

pub(super) fn text(bytes: &[u8]) -> Expr {
    Expr::constant(Value::Text(bytes.into()), Type::Text)
}

/// What prints a value of a type as its output function does, if the engine can.
pub fn printer(ty: LogicalType, oid: u32) -> Option<fn(Expr) -> Expr> {
    Some(match ty {
        LogicalType::Text | LogicalType::Char => |value| value,
        LogicalType::Int2 | LogicalType::Int4 | LogicalType::Int8 => {
            |value| Expr::call(DIGITS.func(), vec![value], Type::Text)
        }
        LogicalType::Numeric => |value| Expr::call(DECIMALS.func(), vec![value], Type::Text),
        LogicalType::Uuid => |value| Expr::call(UUID.func(), vec![value], Type::Text),
        LogicalType::Opaque if oid == JSONB => {
            |value| Expr::call(jsonb::TEXT.func(), vec![value], Type::Text)
        }
        _ => return None,
    })
}

pub(super) fn write_hex(bytes: &[u8], out: &mut Vec<u8>) {
    out.extend(
        bytes
            .iter()
            .flat_map(|byte| [byte >> 4, byte & 15])
            .map(|digit| b"0123456789abcdef"[usize::from(digit)]),
    );
}

fn uuid(call: &mut Call) -> Result<Data> {
    call.written(|row, out| {
        let bytes = call.text(0, row);
        for part in [0..4, 4..6, 6..8, 8..10, 10..16] {
            out.extend((part.start > 0).then_some(b'-'));
            write_hex(bytes.get(part).ok_or(Null)?, out);
        }
        Ok(())
    })
}

/// Prints the arguments from the `first` on, and lets `arrange` make the arguments of `JOINED` of them.
fn joined(
    call: &dyn Invocation,
    first: usize,
    arrange: impl Fn(Vec<Expr>) -> Vec<Expr> + 'static,
) -> Option<Binding> {
    let printers: Vec<_> = (first..call.count())
        .map(|at| printer(call.logical(at)?, call.type_oid(at)?))
        .collect::<Option<_>>()?;
    Some(Binding::formula(move |args, ty| {
        let values = printers.iter().zip(&args[first..]).map(|(print, arg)| print(arg.clone()));
        Expr::call(JOINED.func(), arrange(values.collect()), ty)
    }))
}

/// For a constant pattern with one `%s` for each argument, and no other `%`.
fn bind_format(call: &dyn Invocation) -> Option<Binding> {
    let pattern = call.constant_bytes(0)?;
    let parts: Vec<Expr> = super::text::split(&pattern, b"%s")
        .map(|part| (!part.contains(&b'%')).then(|| text(part)))
        .collect::<Option<_>>()?;
    (parts.len() == call.count()).then_some(())?;
    joined(call, 1, move |values| {
        let before = [text(b"")].into_iter().chain(values);
        before.zip(parts.clone()).flat_map(|(value, part)| [value, part]).collect()
    })
}

fn concat(call: &mut Call) -> Result<Data> {
    let rows = call.len();
    call.valid = call.args[0].valid.as_ref().and_then(|_| call.args[0].clone().stretched(rows).valid);
    if call.args[0].len() == 1 {
        let values = &call.args[1..];
        let separated =
            || values.iter().flat_map(|value| [&call.args[0], value]).skip(1).cloned().collect::<Vec<_>>();
        let joined = match call.text(0, 0).is_empty() {
            true => join_short(call, values),
            false => {
                (!values.iter().any(Column::has_nulls)).then(|| join_short(call, &separated())).flatten()
            }
        };
        if let Some(joined) = joined {
            return joined;
        }
    }
    call.strings(|row, pool| {
        let values = (1..call.args.len()).filter(|arg| call.has(*arg, row));
        join(values.flat_map(|arg| [call.text(0, row), call.text(arg, row)]).skip(1), pool)
    })
}
