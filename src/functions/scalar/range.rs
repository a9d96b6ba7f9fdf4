//! Ranges of integers, dates and timestamps. One is its type's OID, the bounds that it has, and a byte of flags.

use offload_plan::Result;
use offload_vector::Data;

use super::binding::{Binding, Invocation, Signature};
use super::call::Absent::Null;
use super::call::{Answer, Call};
use super::descriptor::{Kernel, Notation, STRING, Scalar, Spread, never};

pub static FAMILY: &[&Scalar] = &[&OVERLAPS, &CONTAINS, &HAS];

static OVERLAPS: Scalar = Scalar {
    notation: Notation::Infix("&&"),
    signatures: &[Signature {
        functions: "range_overlaps",
        bind: |call| Some(Binding::call(OVERLAPS.with(width(call, 0)?))),
    }],
    is_strict: true,
    can_fail: never,
    is_serial: never,
    shows_variants: false,
    cost: |_| STRING,
    spread: |_| Spread::HoldsFor(0.1),
    kernel: Kernel::Plain(|call| {
        both(call, |a, b| a.zip(b).is_some_and(|(a, b)| a[0] <= b[1] && b[0] <= a[1]))
    }),
};

static CONTAINS: Scalar = Scalar {
    notation: Notation::Infix("@>"),
    signatures: &[
        Signature {
            functions: "range_contains",
            bind: |call| Some(Binding::call(CONTAINS.with(width(call, 0)?))),
        },
        Signature {
            functions: "range_contained_by",
            bind: |call| Some(Binding::swapped(CONTAINS.with(width(call, 0)?))),
        },
    ],
    is_strict: true,
    can_fail: never,
    is_serial: never,
    shows_variants: false,
    cost: |_| STRING,
    spread: |_| Spread::HoldsFor(0.1),
    kernel: Kernel::Plain(|call| {
        both(call, |a, b| b.is_none_or(|b| a.is_some_and(|a| a[0] <= b[0] && b[1] <= a[1])))
    }),
};

static HAS: Scalar = Scalar {
    notation: Notation::Infix("@>"),
    signatures: &[
        Signature {
            functions: "range_contains_elem",
            bind: |call| Some(Binding::call(HAS.with(width(call, 0)?))),
        },
        Signature {
            functions: "elem_contained_by_range",
            bind: |call| Some(Binding::swapped(HAS.with(width(call, 1)?))),
        },
    ],
    is_strict: true,
    can_fail: never,
    is_serial: never,
    shows_variants: false,
    cost: |_| STRING,
    spread: |_| Spread::HoldsFor(0.1),
    kernel: Kernel::Plain(has),
};

const EMPTY: u8 = 1;
/// For the lower and the upper bound.
const INCLUSIVE: [u8; 2] = [2, 4];
const UNBOUNDED: [u8; 2] = [8, 16];

/// Twice the bounds, where one that is not included lies one further in. Nothing for an empty range.
type Span = Option<[i128; 2]>;

/// Of a bound in bytes, if the argument is of a built-in type whose bounds are integers.
fn width(call: &dyn Invocation, position: usize) -> Option<usize> {
    const INT4RANGE: u32 = 3904;
    const TSRANGE: u32 = 3908;
    const TSTZRANGE: u32 = 3910;
    const DATERANGE: u32 = 3912;
    const INT8RANGE: u32 = 3926;
    match call.type_oid(position)? {
        INT4RANGE | DATERANGE => Some(4),
        INT8RANGE | TSRANGE | TSTZRANGE => Some(8),
        _ => None,
    }
}

fn span(bytes: &[u8], width: usize) -> Answer<Span> {
    let [_, _, _, _, bounds @ .., flags] = bytes else { return Err(Null) };
    let mut values = bounds.chunks(width).map(|bytes| match *bytes {
        [a, b, c, d] => i32::from_ne_bytes([a, b, c, d]).into(),
        _ => i64::from_ne_bytes(bytes.try_into().expect("a bound has four or eight bytes")),
    });
    let bound =
        |(end, inward): (usize, i128)| match (flags & UNBOUNDED[end] == 0).then(|| values.next()).flatten() {
            Some(value) => 2 * i128::from(value) + if flags & INCLUSIVE[end] == 0 { inward } else { 0 },
            None => -inward * i128::MAX,
        };
    Ok((flags & EMPTY == 0).then(|| [(0, 1), (1, -1)].map(bound)))
}

fn both(call: &Call, holds: impl Fn(Span, Span) -> bool) -> Result<Data> {
    let width = call.options();
    call.answers(|row| Ok(holds(span(call.text(0, row), width)?, span(call.text(1, row), width)?)))
}

fn has(call: &mut Call) -> Result<Data> {
    let width = call.options();
    call.answers(|row| {
        let value = 2 * i128::from(call.integer(1, row));
        Ok(span(call.text(0, row), width)?.is_some_and(|[lower, upper]| (lower..=upper).contains(&value)))
    })
}
