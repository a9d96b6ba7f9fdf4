//! Names and values as SQL for another server, always quoted.
//!
//! The text is in the database's encoding, which need not be UTF-8. So each `char` of a string here stands for one byte.

use std::ffi::{CStr, CString, c_char};

use pgrx::pg_sys::{self, Oid};

use super::node::Ptr;
use super::session::with_settings;

/// Those under which any server reads a value as it was meant.
const OUTPUT_SETTINGS: [(&str, &str); 3] =
    [("datestyle", "ISO"), ("intervalstyle", "postgres"), ("extra_float_digits", "3")];

fn widened(text: &CStr) -> String {
    text.to_bytes().iter().copied().map(char::from).collect()
}

/// # Safety
/// `text` is a C string.
unsafe fn widened_from(text: *const c_char) -> String {
    // SAFETY: the caller's contract.
    widened(unsafe { CStr::from_ptr(text) })
}

pub fn encoded(sql: &str) -> CString {
    CString::new(sql.chars().map(|byte| byte as u8).collect::<Vec<_>>()).expect("no part has a NUL")
}

pub fn name(name: &CStr) -> String {
    format!("\"{}\"", widened(name).replace('"', "\"\""))
}

/// Whether every server has the object, under the same name.
pub fn is_built_in(object: Oid) -> bool {
    object.to_u32() < pg_sys::FirstGenbkiObjectId
}

/// Nothing for a type that another server may lack, or whose text depends on that server's catalogs or locale.
pub fn type_name(ty: Oid, typmod: i32) -> Option<String> {
    is_built_in(ty).then_some(())?;
    // SAFETY: the type exists.
    unsafe {
        (pg_sys::get_typtype(ty) as u8 != pg_sys::TYPTYPE_PSEUDO && !pg_sys::type_is_rowtype(ty))
            .then_some(())?;
        let flags = pg_sys::FORMAT_TYPE_TYPEMOD_GIVEN as u16;
        let name = widened_from(pg_sys::format_type_extended(ty, typmod, flags));
        let own = name.trim_start_matches("pg_catalog.");
        (!["reg", "money", "aclitem"].iter().any(|start| own.starts_with(start))).then_some(name)
    }
}

pub fn function_name(function: Oid) -> Option<String> {
    is_built_in(function).then_some(())?;
    // SAFETY: a built-in function exists.
    Some(format!("pg_catalog.{}", name(unsafe { CStr::from_ptr(pg_sys::get_func_name(function)) })))
}

/// postgres_fdw's sessions search `pg_catalog` alone.
pub fn operator_name(operator: Oid) -> Option<String> {
    // SAFETY: a built-in operator exists.
    is_built_in(operator).then(|| unsafe { widened_from(pg_sys::get_opname(operator)) })
}

/// Nothing for one that a user has made.
pub fn collation_name(collation: Oid) -> Option<String> {
    (collation != Oid::INVALID && collation.to_u32() < pg_sys::FirstNormalObjectId).then_some(())?;
    // SAFETY: gives null for an unknown OID.
    let own = unsafe { CStr::from_ptr(pg_sys::get_collation_name(collation).as_ref()?) };
    Some(format!("pg_catalog.{}", name(own)))
}

/// Without its type.
pub fn literal(value: Ptr<pg_sys::Const>) -> String {
    if value.constisnull {
        return "NULL".into();
    }
    let settings = OUTPUT_SETTINGS.map(|(name, value)| (name.into(), value.into()));
    // SAFETY: a constant holds a value of its type.
    with_settings(&settings, || unsafe {
        let mut output = Oid::INVALID;
        pg_sys::getTypeOutputInfo(value.consttype, &mut output, &mut false);
        widened_from(pg_sys::quote_literal_cstr(pg_sys::OidOutputFunctionCall(output, value.constvalue)))
    })
}
