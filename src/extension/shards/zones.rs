//! Calls that read the session's time zone, written with the zone as an argument. postgres_fdw's sessions are in UTC.

use offload_plan::Value;
use pgrx::pg_sys::{self as sys, Const};

use crate::pg::datum::SqlType;
use crate::pg::node::{Node, Ptr};
use crate::pg::{Oid, rewrite};

fn text(value: &str) -> Ptr<Node> {
    rewrite::constant(&Value::Text(value.into()), SqlType::of(sys::TEXTOID))
}

fn call(function: u32, args: &[Ptr<Node>], result: Oid) -> Ptr<Node> {
    rewrite::call(function, args, result, Oid::INVALID)
}

/// The session's zone. A colon keeps a name such as CET from being read as an abbreviation, which has no summer time.
fn zone() -> Ptr<Node> {
    let name = call(sys::F_CURRENT_SETTING_TEXT, &[text("TimeZone")], sys::TEXTOID);
    let args = [name, text("^([A-Za-z]+)$"), text(":\\1")];
    rewrite::call(sys::F_REGEXP_REPLACE_TEXT_TEXT_TEXT, &args, sys::TEXTOID, sys::C_COLLATION_OID)
}

fn local(instant: Ptr<Node>) -> Ptr<Node> {
    call(sys::F_TIMEZONE_TEXT_TIMESTAMPTZ, &[zone(), instant], sys::TIMESTAMPOID)
}

/// A date, a timestamp or an instant, as an instant.
pub fn instant(value: Ptr<Node>) -> Option<Ptr<Node>> {
    match value.ty() {
        sys::TIMESTAMPTZOID => Some(value),
        sys::TIMESTAMPOID => Some(call(sys::F_TIMESTAMPTZ_TIMESTAMP, &[value], sys::TIMESTAMPTZOID)),
        sys::DATEOID => Some(call(sys::F_TIMESTAMPTZ_DATE, &[value], sys::TIMESTAMPTZOID)),
        _ => None,
    }
}

fn lowered_text(node: Ptr<Node>) -> Option<String> {
    let Value::Text(bytes) = node.cast::<Const>()?.value() else { return None };
    Some(String::from_utf8(bytes).ok()?.to_ascii_lowercase())
}

/// Whether a format of `to_char` shows neither the zone nor the locale's words.
fn is_plain_format(format: Ptr<Node>) -> bool {
    lowered_text(format).is_some_and(|format| !["tz", "of", "tm"].iter().any(|part| format.contains(part)))
}

/// Whether a call gives the same in every session, although the catalog says that it may not.
pub fn is_settled(function: Oid, args: &[Ptr<Node>]) -> bool {
    match function.to_u32() {
        sys::F_DATE_TRUNC_TEXT_TIMESTAMPTZ_TEXT => true,
        sys::F_TO_CHAR_TIMESTAMP_TEXT => is_plain_format(args[1]),
        sys::F_EXTRACT_TEXT_TIMESTAMPTZ | sys::F_DATE_PART_TEXT_TIMESTAMPTZ => {
            lowered_text(args[0]).is_some_and(|field| field == "epoch")
        }
        _ => false,
    }
}

/// The same value as that of a call, from calls that are told the zone.
pub fn zoned(function: Oid, args: &[Ptr<Node>], result: Oid) -> Option<Ptr<Node>> {
    let field_of = |function| {
        // Every spelling of the zone's own fields starts so.
        lowered_text(args[0]).filter(|field| !field.starts_with("timezone"))?;
        Some(call(function, &[args[0], local(args[1])], result))
    };
    Some(match function.to_u32() {
        sys::F_TIMESTAMP_TIMESTAMPTZ => local(args[0]),
        sys::F_DATE_TIMESTAMPTZ => call(sys::F_DATE_TIMESTAMP, &[local(args[0])], result),
        sys::F_TIME_TIMESTAMPTZ => call(sys::F_TIME_TIMESTAMP, &[local(args[0])], result),
        sys::F_TIMESTAMPTZ_TIMESTAMP => call(sys::F_TIMEZONE_TEXT_TIMESTAMP, &[zone(), args[0]], result),
        sys::F_TIMESTAMPTZ_DATE => instant(call(sys::F_TIMESTAMP_DATE, args, sys::TIMESTAMPOID))?,
        sys::F_DATE_TRUNC_TEXT_TIMESTAMPTZ => {
            call(sys::F_DATE_TRUNC_TEXT_TIMESTAMPTZ_TEXT, &[args[0], args[1], zone()], result)
        }
        sys::F_EXTRACT_TEXT_TIMESTAMPTZ => field_of(sys::F_EXTRACT_TEXT_TIMESTAMP)?,
        sys::F_DATE_PART_TEXT_TIMESTAMPTZ => field_of(sys::F_DATE_PART_TEXT_TIMESTAMP)?,
        sys::F_TO_CHAR_TIMESTAMPTZ_TEXT => {
            call(sys::F_TO_CHAR_TIMESTAMP_TEXT, &[local(args[0]), args[1]], result)
        }
        _ => return None,
    })
}
