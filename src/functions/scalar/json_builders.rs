//! Functions that make jsonb and json of other values.
//!
//! Each argument of a builder is first converted by itself. So PostgreSQL converts only those of types that the engine
//! cannot print, and the engine still puts them together.

use std::collections::BTreeMap;
use std::io::Write;

use offload_plan::calendar::{Civil, DAY};
use offload_plan::{Error, Expr, Form, LogicalType, Result, Type};
use offload_vector::values::jsonb::{Container, ContainerWriter, Json, write_quoted};
use offload_vector::{Column, Data};

use super::binding::{Binding, Conversion, Invocation, Signature};
use super::call::Absent::Unsure;
use super::call::Call;
use super::descriptor::{CallSite, Compute, Kernel, Notation, STRUCTURE, Scalar, Spread, never};
use super::jsonb::JSONB;
use super::print::{concatenated, printer, text};
use super::time_zone::Clock;

pub static FAMILY: &[&Scalar] = &[&CONVERT, &BUILD];

/// Of a scalar.
static CONVERT: Scalar = Scalar {
    notation: Notation::Call("to_json"),
    signatures: &[
        Signature { functions: "to_jsonb", bind: |call| bind_conversion(call, Conversion::ToJsonb) },
        Signature { functions: "to_json", bind: |call| bind_conversion(call, Conversion::ToJson) },
    ],
    is_strict: true,
    can_fail: |site| matches!(site.args[0].ty, Type::Date | Type::Timestamp),
    is_serial: never,
    shows_variants: true,
    cost: |_| STRUCTURE,
    spread: |_| Spread::Unknown,
    kernel: Kernel::Prepared(prepare_conversion),
};

/// An array of its arguments, or an object of those that its option names.
static BUILD: Scalar = Scalar {
    notation: Notation::Call("jsonb_build"),
    signatures: &[
        Signature { functions: "jsonb_build_object(any)", bind: bind_object },
        Signature {
            functions: "jsonb_build_array(any)",
            bind: |call| {
                Some(converting(call, Conversion::ToJsonb, 0, Binding::call(BUILD.with(Keys::None))))
            },
        },
        Signature { functions: "json_build_object(any)", bind: bind_object_text },
        Signature { functions: "json_build_array(any)", bind: bind_array_text },
    ],
    is_strict: false,
    can_fail: never,
    is_serial: never,
    shows_variants: true,
    cost: |_| 3.0 * STRUCTURE,
    spread: |_| Spread::Unknown,
    kernel: Kernel::Prepared(prepare_container),
};

pub const JSON: u32 = 114;
const SECOND: i64 = 1_000_000;

/// In their order, each with the position of its value.
type Keys = Option<Vec<(Vec<u8>, usize)>>;

fn bind_conversion(call: &dyn Invocation, to: Conversion) -> Option<Binding> {
    use LogicalType::{
        Bool, Char, Date, Int2, Int4, Int8, Numeric, Opaque, Text, Timestamp, TimestampTz, Uuid,
    };
    let (logical, oid) = call.logical(0).zip(call.type_oid(0))?;
    let printed =
        || printer(logical, oid).map(|print| Binding::formula(move |args, _| print(args[0].clone())));
    match (logical, oid, to) {
        (Bool | Int2 | Int4 | Int8 | Numeric | Text | Char, ..) => {
            Some(Binding::call(CONVERT.with((to, logical))))
        }
        (Date | Timestamp | TimestampTz, ..) => Some(Binding::partial(CONVERT.with((to, logical)))),
        (Uuid, ..) => Some(printed()?.then(Type::Text, CONVERT.with((to, Text)))),
        (Opaque, JSONB, Conversion::ToJson) => printed(),
        (Opaque, JSONB, Conversion::ToJsonb) | (Opaque, JSON, Conversion::ToJson) => {
            Some(Binding::formula(|args, _| args[0].clone()))
        }
        _ => None,
    }
}

/// As in XML Schema, whatever `DateStyle` says.
fn write_moment(value: i64, logical: LogicalType, clock: &mut Clock, out: &mut Vec<u8>) -> Option<()> {
    let local = if logical == LogicalType::Date { value.checked_mul(DAY)? } else { clock.local(value)? };
    let Civil { year, month, day } =
        Some(Civil::from_days(local.div_euclid(DAY))).filter(|it| (1..=9999).contains(&it.year))?;
    write!(out, "{year:04}-{month:02}-{day:02}").ok()?;
    if logical == LogicalType::Date {
        return Some(());
    }
    let seconds = local.rem_euclid(DAY) / SECOND;
    write!(out, "T{:02}:{:02}:{:02}", seconds / 3600, seconds / 60 % 60, seconds % 60).ok()?;
    if let micros @ 1.. = local.rem_euclid(SECOND) {
        write!(out, ".{micros:06}").ok()?;
        while out.pop_if(|digit| *digit == b'0').is_some() {}
    }
    if logical == LogicalType::TimestampTz {
        let minutes = Some(local - value).filter(|offset| offset % (60 * SECOND) == 0)? / (60 * SECOND);
        write!(
            out,
            "{}{:02}:{:02}",
            if minutes < 0 { '-' } else { '+' },
            minutes.abs() / 60,
            minutes.abs() % 60
        )
        .ok()?;
    }
    Some(())
}

fn prepare_conversion(site: &CallSite) -> Box<dyn Compute> {
    let (to, logical): (Conversion, LogicalType) = site.options();
    let mut clock = Clock::new(logical == LogicalType::TimestampTz);
    Box::new(move |call: &mut Call| {
        clock.set(call)?;
        if let Data::Text(texts) = &call.args[0].data {
            check_size(texts.pool.longest() + 8)?;
        }
        let mut printed = Vec::new();
        let mut words = Vec::new();
        call.written(|row, out| {
            printed.clear();
            let value = match &call.args[0].data {
                Data::Bool(flags) => Json::Bool(flags[row] != 0),
                Data::Text(texts) => Json::String(texts.get(row)),
                _ if logical.is_number() => {
                    let number =
                        if logical.is_integer() { call.integer(0, row).into() } else { call.numeric(0, row) };
                    match to {
                        _ if !number.is_finite() => number.write_text(&mut printed),
                        Conversion::ToJson => number.write_text(out),
                        Conversion::ToJsonb => {
                            ContainerWriter::scalar(out).push_number(&number, &mut words, out)
                        }
                    }
                    if number.is_finite() {
                        return Ok(());
                    }
                    Json::String(&printed)
                }
                _ => {
                    write_moment(call.integer(0, row), logical, &mut clock, &mut printed).ok_or(Unsure)?;
                    Json::String(&printed)
                }
            };
            match to {
                Conversion::ToJson => value.write_text(out, &mut Default::default()),
                Conversion::ToJsonb => _ = value.write(Form::Document, out),
            }
            Ok(())
        })
    })
}

/// Converts the values among the arguments, each of which follows that many `keys`.
fn converting(call: &dyn Invocation, to: Conversion, keys: usize, mut binding: Binding) -> Binding {
    binding.conversions = (0..call.count()).map(|at| (at % (keys + 1) == keys).then_some(to)).collect();
    binding
}

/// If all are constant strings, and each has a value.
fn keys(call: &dyn Invocation) -> Option<Vec<Vec<u8>>> {
    let key = |at| call.constant_bytes(at).filter(|_| call.logical(at) == Some(LogicalType::Text));
    call.count().is_multiple_of(2).then(|| (0..call.count()).step_by(2).map(key).collect())?
}

/// Of equal keys the last counts.
fn bind_object(call: &dyn Invocation) -> Option<Binding> {
    let ordered: BTreeMap<_, usize> =
        keys(call)?.into_iter().map(|key| (key.len(), key)).zip((1..).step_by(2)).collect();
    let keys: Keys = Some(ordered.into_iter().map(|((_, key), position)| (key, position)).collect());
    Some(converting(call, Conversion::ToJsonb, 1, Binding::call(BUILD.with(keys))))
}

/// Each value follows its label, and the last is followed by `end`.
fn labelled(labels: Vec<Vec<u8>>, keys: usize, end: &'static [u8]) -> Binding {
    Binding::formula(move |args, _| {
        let values = args[keys..].iter().step_by(keys + 1).map(|value| value.clone().or_else(text(b"null")));
        let parts = labels.iter().zip(values).flat_map(|(label, value)| [text(label), value]);
        concatenated(parts.chain([text(end)]).collect::<Vec<Expr>>())
    })
}

fn bind_object_text(call: &dyn Invocation) -> Option<Binding> {
    let label = |(at, key): (usize, Vec<u8>)| {
        let mut label = Vec::from(if at == 0 { "{" } else { ", " });
        write_quoted(&key, &mut label);
        [&label, &b" : "[..]].concat()
    };
    let labels = keys(call)?.into_iter().enumerate().map(label).collect();
    Some(converting(call, Conversion::ToJson, 1, labelled(labels, 1, b"}")))
}

fn bind_array_text(call: &dyn Invocation) -> Option<Binding> {
    let labels = (0..call.count()).map(|at| Vec::from(if at == 0 { "[" } else { ", " })).collect();
    Some(converting(call, Conversion::ToJson, 0, labelled(labels, 0, b"]")))
}

/// A jsonb value as a part of another, where an SQL null is a JSON null.
#[inline]
pub(crate) fn member(values: &Column, row: usize) -> Json<'_> {
    Container::root(values.texts().get(row))
        .filter(|_| values.is_valid(row))
        .map_or(Json::Null, Container::value)
}

pub(crate) fn check_size(bytes: usize) -> Result<()> {
    if bytes > ContainerWriter::MAX_BYTES {
        Err(Error::Doubt("a jsonb value is longer than 256 MB"))
    } else {
        Ok(())
    }
}

fn prepare_container(site: &CallSite) -> Box<dyn Compute> {
    let keys: Keys = site.options();
    Box::new(move |call: &mut Call| {
        let mut out = Vec::new();
        call.strings(|row, pool| {
            out.clear();
            let value = |arg: usize| member(&call.args[arg], call.at(arg, row));
            match &keys {
                Some(keys) => {
                    let mut object = ContainerWriter::object(keys.len(), &mut out);
                    keys.iter().for_each(|(key, _)| object.push(Json::String(key), &mut out));
                    keys.iter().for_each(|(_, arg)| object.push(value(*arg), &mut out));
                }
                None => {
                    let mut array = ContainerWriter::array(call.args.len(), &mut out);
                    (0..call.args.len()).for_each(|arg| array.push(value(arg), &mut out));
                }
            }
            check_size(out.len())?;
            pool.extend(&out);
            Ok(())
        })
    })
}
