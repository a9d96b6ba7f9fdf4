//! Operators and functions of arrays.

use std::sync::Arc;

use offload_plan::interrupt::{Paced, Pacer};
use offload_plan::{Expr, Func, LogicalType, Result, Type};
use offload_vector::{BATCH_BYTES, Column, Data, Flags, NO_ROW, Pool};
use serde::{Deserialize, Serialize};

use super::binding::{Binding, Invocation, Signature};
use super::call::Absent::Null;
use super::call::{Answer, Call};
use super::descriptor::{CallSite, Compute, Kernel, Notation, STRING, STRUCTURE, Scalar, Spread, never};
use super::text::split;
use offload_vector::values::array::{Array, ArrayWriter, Element, Place};
use offload_vector::values::numeric::read_numeric;

pub static FAMILY: &[&Scalar] =
    &[&SIZE, &SUBSCRIPT, &NTH, &HAS_ELEMENT, &SHARES, &JOIN, &SPLIT, &SPLIT_AT, &KEY];

pub(super) static SIZE: Scalar = Scalar {
    notation: Notation::Custom(|site, args| format!("{:?}({})", site.options::<Size>(), args.join(", "))),
    signatures: &[
        Signature { functions: "cardinality", bind: |_| Some(Binding::call(SIZE.with(Size::Cardinality))) },
        Signature { functions: "array_ndims", bind: |_| Some(Binding::call(SIZE.with(Size::Dimensions))) },
        Signature { functions: "array_length", bind: |_| Some(Binding::call(SIZE.with(Size::Length))) },
        Signature { functions: "array_lower", bind: |_| Some(Binding::call(SIZE.with(Size::Lower))) },
        Signature { functions: "array_upper", bind: |_| Some(Binding::call(SIZE.with(Size::Upper))) },
    ],
    is_strict: true,
    can_fail: never,
    is_serial: never,
    shows_variants: false,
    cost: |_| STRING,
    spread: |_| Spread::Values(10.0),
    kernel: Kernel::Plain(size),
};

static SUBSCRIPT: Scalar = Scalar {
    notation: Notation::Custom(|_, args| format!("{}[{}]", args[0], args[1..].join("]["))),
    signatures: &[],
    is_strict: true,
    can_fail: never,
    is_serial: never,
    shows_variants: true,
    cost: |_| STRUCTURE,
    spread: |_| Spread::Unknown,
    kernel: Kernel::Plain(subscript),
};

/// The element at a position from 1, whatever the dimensions and bounds are.
pub(super) static NTH: Scalar = Scalar {
    notation: Notation::Call("nth"),
    signatures: &[],
    is_strict: true,
    can_fail: never,
    is_serial: never,
    shows_variants: true,
    cost: |_| STRUCTURE,
    spread: |_| Spread::Unknown,
    kernel: Kernel::Prepared(prepare_nth),
};

/// For elements that are equal by their bytes.
pub static HAS_ELEMENT: Scalar = Scalar {
    notation: Notation::Custom(|_, args| format!("({} = ANY ({}))", args[0], args[1])),
    signatures: &[],
    is_strict: false,
    can_fail: never,
    is_serial: never,
    shows_variants: false,
    cost: |_| STRUCTURE,
    spread: |_| Spread::HoldsFor(0.1),
    kernel: Kernel::Plain(has_element),
};

/// Whether the first has any element of the second, or with its second option all.
static SHARES: Scalar = Scalar {
    notation: Notation::Custom(|site, args| {
        format!("({} {} {})", args[0], if site.options::<(Element, bool)>().1 { "@>" } else { "&&" }, args[1])
    }),
    signatures: &[
        Signature {
            functions: "arraycontains",
            bind: |call| Some(Binding::call(SHARES.with((comparable(call)?, true)))),
        },
        Signature {
            functions: "arraycontained",
            bind: |call| Some(Binding::swapped(SHARES.with((comparable(call)?, true)))),
        },
        Signature {
            functions: "arrayoverlap",
            bind: |call| Some(Binding::call(SHARES.with((comparable(call)?, false)))),
        },
    ],
    is_strict: true,
    can_fail: never,
    is_serial: never,
    shows_variants: false,
    cost: |_| STRUCTURE,
    spread: |_| Spread::HoldsFor(0.1),
    kernel: Kernel::Plain(shares),
};

static JOIN: Scalar = Scalar {
    notation: Notation::Call("array_to_string"),
    signatures: &[Signature {
        functions: "array_to_string(anyarray,text)",
        bind: |call| Some(Binding::call(JOIN.with(call.element(0).filter(is_printable)?))),
    }],
    is_strict: true,
    can_fail: never,
    is_serial: never,
    shows_variants: true,
    cost: |_| 2.0 * STRUCTURE,
    spread: |_| Spread::Unknown,
    kernel: Kernel::Plain(join),
};

static SPLIT: Scalar = Scalar {
    notation: Notation::Call("string_to_array"),
    signatures: &[Signature {
        functions: "string_to_array(text,text)",
        bind: |call| splitter(call).map(Binding::call),
    }],
    is_strict: true,
    can_fail: never,
    is_serial: never,
    shows_variants: false,
    cost: |_| 2.0 * STRUCTURE,
    spread: |_| Spread::Unknown,
    kernel: Kernel::Plain(split_to_array),
};

/// One element of the array that `SPLIT` would make.
static SPLIT_AT: Scalar = Scalar {
    notation: Notation::Custom(|_, args| format!("(string_to_array({}, {}))[{}]", args[0], args[1], args[2])),
    signatures: &[],
    is_strict: true,
    can_fail: never,
    is_serial: never,
    shows_variants: false,
    cost: |_| STRUCTURE,
    spread: |_| Spread::Unknown,
    kernel: Kernel::Plain(split_at),
};

/// Bytes that are equal exactly where the arrays are, for elements that are equal by theirs.
pub static KEY: Scalar = Scalar {
    notation: Notation::Call("array_key"),
    signatures: &[],
    is_strict: true,
    can_fail: never,
    is_serial: never,
    shows_variants: false,
    cost: |_| 2.0 * STRUCTURE,
    spread: |_| Spread::Unknown,
    kernel: Kernel::Plain(key),
};

#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub(super) enum Size {
    Cardinality,
    Dimensions,
    Length,
    Lower,
    Upper,
}

#[inline]
fn array<'a>(call: &'a Call, arg: usize, row: usize) -> Answer<Array<'a>> {
    Array::new(call.text(arg, row)).ok_or(Null)
}

fn size(call: &mut Call) -> Result<Data> {
    let size = call.options();
    call.answers(|row| {
        let array = array(call, 0, row)?;
        let extent = || array.extent(usize::try_from(call.integer(1, row) - 1).ok()?);
        match size {
            Size::Cardinality => Some(array.count() as i64),
            Size::Dimensions => Some(array.dimensions() as i64).filter(|count| *count > 0),
            Size::Length => extent().map(|(_, length)| length),
            Size::Lower => extent().map(|(lower, _)| lower),
            Size::Upper => extent().map(|(lower, length)| lower + length - 1),
        }
        .ok_or(Null)
    })
}

/// A column of the elements that `pick` finds.
fn picked<'a>(
    call: &Call,
    element: Element,
    mut pick: impl FnMut(usize) -> Answer<&'a [u8]>,
) -> Result<Data> {
    match call.ty {
        Type::Bool => call.answers(|row| Ok(element.integer(pick(row)?) != 0)),
        Type::Float4 | Type::Float8 => call.answers(|row| Ok(element.float(pick(row)?))),
        Type::Numeric => call.answers(|row| pick(row).map(read_numeric)),
        Type::Text => call.written(|row, out| pick(row).map(|bytes| out.extend(bytes))),
        Type::Int2 | Type::Int4 | Type::Int8 | Type::Date | Type::Timestamp => {
            call.answers(|row| Ok(element.integer(pick(row)?)))
        }
    }
}

/// An element of the first argument, which the others are the subscripts of.
pub fn subscripted(element: Element, args: Vec<Expr>, ty: Type) -> Expr {
    match (args[0].as_call(), &args[1..]) {
        (Some((func, parts)), [index]) if *func == SPLIT.func() => {
            Expr::call(SPLIT_AT.func(), parts.iter().chain([index]).cloned().collect(), ty)
        }
        _ => Expr::call(SUBSCRIPT.with(element), args, ty),
    }
}

fn split_at(call: &mut Call) -> Result<Data> {
    call.written(|row, out| {
        let text = Some(call.text(0, row)).filter(|text| !text.is_empty()).ok_or(Null)?;
        let index = usize::try_from(call.integer(2, row) - 1).or(Err(Null))?;
        split(text, call.text(1, row)).nth(index).map(|part| out.extend(part)).ok_or(Null)
    })
}

fn subscript(call: &mut Call) -> Result<Data> {
    let element = call.options();
    picked(call, element, |row| {
        let array = Some(array(call, 0, row)?)
            .filter(|array| array.dimensions() == call.args.len() - 1)
            .ok_or(Null)?;
        let index = (0..array.dimensions()).try_fold(0, |index, dimension| {
            let (lower, length) = array.extent(dimension)?;
            Some(call.integer(dimension + 1, row) - lower)
                .filter(|own| (0..length).contains(own))
                .map(|own| index * length + own)
        });
        array.elements(element).nth(index.ok_or(Null)? as usize).flatten().ok_or(Null)
    })
}

/// The elements of all arrays in a pool, and where those of each start and the last end.
#[derive(Clone)]
struct Flattened {
    elements: Column,
    starts: Vec<u32>,
}

impl Flattened {
    fn of(pool: &Pool, element: Element, call: &Call) -> Result<Self> {
        let mut all = Vec::new();
        let mut starts = vec![0];
        for code in 0..pool.len() as u32 {
            all.extend(Array::new(pool.get(code)).into_iter().flat_map(|array| array.elements(element)));
            starts.push(all.len() as u32);
        }
        let valid: Flags = all.iter().map(|bytes| u8::from(bytes.is_some())).collect();
        let rows = Column::from(Data::Bool(valid.clone()));
        let each = Call { args: vec![rows], valid: None, absences: Default::default(), ..*call };
        let data = picked(&each, element, |at| all[at].ok_or(Null))?;
        Ok(Self { elements: Column { data, valid: valid.contains(&0).then_some(valid) }, starts })
    }
}

/// The positions in an array come in order, so it goes on from the last, even in the next batch. Once a pool has been
/// asked for more elements than it has arrays, all are taken apart, so that equal strings share their code.
fn prepare_nth(site: &CallSite) -> Box<dyn Compute> {
    let element = site.options();
    let mut pool: Option<Arc<Pool>> = None;
    let mut last: Option<(u32, Place)> = None;
    let mut asked = 0;
    let mut flattened: Option<Flattened> = None;
    Box::new(move |call: &mut Call| {
        let texts = &call.args[0].texts().clone();
        if !pool.replace(texts.pool.clone()).is_some_and(|known| Arc::ptr_eq(&known, &texts.pool)) {
            last = None;
            asked = 0;
            flattened = None;
        }
        asked += call.len();
        if flattened.is_none() && asked > 2 * texts.pool.len() && texts.pool.bytes().len() <= BATCH_BYTES {
            flattened = Some(Flattened::of(&texts.pool, element, call)?);
        }
        if let Some(Flattened { elements, starts }) = &flattened {
            let source = |row| {
                let code = texts.codes[call.at(0, row)] as usize;
                let at = i64::from(starts[code]) + call.integer(1, row) - 1;
                if call.is_valid(row) && at < starts[code + 1].into() { at as u32 } else { NO_ROW }
            };
            let found = elements.take_or_null(&(0..call.len()).map(source).collect::<Vec<_>>(), call.ty);
            call.valid = found.valid;
            return Ok(found.data);
        }
        picked(call, element, |row| {
            let code = texts.codes[call.at(0, row)];
            let index = call.integer(1, row) as usize - 1;
            let mut elements = array(call, 0, row)?.elements(element);
            elements.place =
                last.filter(|(own, place)| *own == code && place.index <= index).unwrap_or_default().1;
            let found = elements.nth(index - elements.place.index);
            last = Some((code, elements.place));
            found.flatten().ok_or(Null)
        })
    })
}

fn has_element(call: &mut Call) -> Result<Data> {
    let element: Element = call.options();
    call.answers(|row| {
        let array = array(call, 1, row).ok().filter(|_| call.has(1, row)).ok_or(Null)?;
        let is_sought = |bytes: &[u8]| match &call.args[0].data {
            Data::Text(_) => bytes == call.text(0, row),
            Data::Bool(flags) => bytes[0] == flags[call.at(0, row)],
            _ => element.integer(bytes) == call.integer(0, row),
        };
        let mut answer = Ok(false);
        for own in array.elements(element) {
            match own.filter(|_| call.has(0, row)) {
                Some(bytes) if is_sought(bytes) => return Ok(true),
                Some(_) => {}
                None => answer = Err(Null),
            }
        }
        answer
    })
}

/// PostgreSQL refuses two arrays whose elements are of different types, even if one is a domain over the other.
fn comparable(call: &dyn Invocation) -> Option<Element> {
    let (element, other) = call.element(0).zip(call.element(1))?;
    (element.oid == other.oid && element.is_equal_by_bytes(|| call.is_deterministic())).then_some(element)
}

/// A null is in no array.
fn shares(call: &mut Call) -> Result<Data> {
    let (element, wants_all): (Element, bool) = call.options();
    let mut pacer = Pacer::default();
    call.answers(|row| {
        let own = array(call, 0, row)?;
        let mut has = |wanted: Option<&[u8]>| {
            pacer.advance(own.count());
            wanted.is_some() && own.elements(element).any(|it| it == wanted)
        };
        Ok(array(call, 1, row)?.elements(element).any(|wanted| has(wanted) != wants_all) != wants_all)
    })
}

fn is_printable(element: &Element) -> bool {
    element.logical.is_integer() || matches!(element.logical, LogicalType::Text | LogicalType::Char)
}

fn join(call: &mut Call) -> Result<Data> {
    let element: Element = call.options();
    call.strings(|row, pool| {
        let start = pool.byte_len();
        let elements = array(call, 0, row).into_iter().flat_map(|array| array.elements(element)).flatten();
        for (at, bytes) in elements.enumerate() {
            pool.extend(if at > 0 { call.text(1, row) } else { b"" });
            match element.len {
                Some(_) => pool.extend(itoa::Buffer::new().format(element.integer(bytes)).as_bytes()),
                None => pool.extend(bytes),
            }
            super::call::check_length(pool.byte_len() - start)?;
        }
        Ok(())
    })
}

/// A null separator splits into characters, so the function is strict only with a constant one.
pub(super) fn splitter(call: &dyn Invocation) -> Option<Func> {
    call.constant_bytes(1).and(call.searchable_charset()).map(|_| SPLIT.func())
}

fn split_to_array(call: &mut Call) -> Result<Data> {
    let mut writer = ArrayWriter::new(Element::TEXT);
    call.written(|row, out| {
        let text = call.text(0, row);
        split(text, call.text(1, row))
            .filter(|_| !text.is_empty())
            .paced()
            .for_each(|part| writer.push(Some(part)));
        writer.finish(out);
        Ok(())
    })
}

fn key(call: &mut Call) -> Result<Data> {
    let element: Element = call.options();
    call.written(|row, out| {
        let array = array(call, 0, row)?;
        out.push(array.dimensions() as u8);
        out.extend(array.shape());
        for bytes in array.elements(element) {
            out.extend(bytes.map_or(u32::MAX, |bytes| bytes.len() as u32).to_ne_bytes());
            out.extend(bytes.unwrap_or_default());
        }
        Ok(())
    })
}
