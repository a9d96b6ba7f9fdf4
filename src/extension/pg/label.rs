//! The security label that marks a loaded table: `load` or `auto`, and then an array of column names if only some
//! are loaded, as in `load {day,amount}`. The view `offload.loaded` reads the same form.

use std::ffi::{CStr, CString, c_char};
use std::sync::OnceLock;

use pgrx::pg_sys::{self, Datum, ObjectAddress, Oid};

use super::catalog;
use super::error::{Code, Report, boundary, server_functions};
use super::list::{Listing, strings, text_array};

const PROVIDER: &CStr = c"pg_offload";
const PG_SECLABEL: u32 = 3596;
const PG_SECLABEL_OBJECT_INDEX: u32 = 3597;

type Check = unsafe extern "C-unwind" fn(*const ObjectAddress, *const c_char);

server_functions! {
    fn register_label_provider(provider: *const c_char, check: Check);
    fn OidInputFunctionCall(function: Oid, text: *const c_char, parameter: Oid, typmod: i32) -> Datum;
    fn SetSecurityLabel(object: *const ObjectAddress, provider: *const c_char, label: *const c_char);
}

/// Column names as SQL writes an array.
pub fn array_text(names: &[CString]) -> CString {
    // SAFETY: the datum is an array, and the result a C string.
    unsafe { CStr::from_ptr(pg_sys::OidOutputFunctionCall(pg_sys::F_ARRAY_OUT.into(), text_array(names))) }
        .into()
}

fn parse(table: Oid, label: &CStr) -> Option<Listing> {
    let (word, rest) = label.to_bytes_with_nul().split_at_checked(4)?;
    let columns = match rest {
        [0] => None,
        // SAFETY: `rest` ends with a NUL, and the result is a `text[]` unless an error is raised.
        [b' ', b'{', ..] => Some(unsafe {
            strings(OidInputFunctionCall(
                pg_sys::F_ARRAY_IN.into(),
                rest.as_ptr().cast(),
                pg_sys::TEXTOID,
                -1,
            ))?
        }),
        _ => return None,
    };
    matches!(word, b"load" | b"auto").then(|| Listing { table, columns, is_automatic: word == b"auto" })
}

/// The latest committed labels, and this transaction's own: of one table, or of all.
fn read(table: Option<Oid>) -> Vec<Listing> {
    let mut found = Vec::new();
    catalog::scan(PG_SECLABEL, table.map(|table| (PG_SECLABEL_OBJECT_INDEX, table)), |row| {
        // SAFETY: the last two columns of `pg_seclabel` are texts, and never null.
        let text = |at: usize| unsafe { CStr::from_ptr(pg_sys::text_to_cstring(row[at].cast_mut_ptr())) };
        let oid = |datum: Datum| Oid::from(datum.value() as u32);
        if oid(row[1]) == pg_sys::RelationRelationId && text(3) == PROVIDER {
            found.extend(parse(oid(row[0]), text(4)));
        }
    });
    found
}

pub fn all() -> Vec<Listing> {
    read(None)
}

pub fn of(table: Oid) -> Option<Listing> {
    read(Some(table)).pop()
}

pub fn set(table: Oid, listing: Option<&Listing>) {
    let label = listing.map(|listing| {
        let word: &[u8] = if listing.is_automatic { b"auto" } else { b"load" };
        let columns = listing.columns.as_ref().map(|names| [b" ", array_text(names).as_bytes()].concat());
        CString::new([word, &columns.unwrap_or_default()].concat()).expect("no part has a NUL")
    });
    let object = ObjectAddress { classId: pg_sys::RelationRelationId, objectId: table, objectSubId: 0 };
    // SAFETY: the strings are copied. The look-up of the old label must see what was committed before a lock wait.
    super::snapshot::Snapshot::with_some(|| unsafe {
        pg_sys::InvalidateCatalogSnapshot();
        SetSecurityLabel(&object, PROVIDER.as_ptr(), label.as_deref().map_or(std::ptr::null(), CStr::as_ptr));
        pg_sys::CommandCounterIncrement();
    });
}

/// Accepts `SECURITY LABEL FOR pg_offload`, which is how a dump loads a table. `changed` is told of the table.
pub fn provide(changed: fn(Oid)) {
    static CHANGED: OnceLock<fn(Oid)> = OnceLock::new();
    unsafe extern "C-unwind" fn check(object: *const ObjectAddress, label: *const c_char) {
        // SAFETY: PostgreSQL passes the object, and a C string or null.
        let (object, label) = unsafe { (*object, (!label.is_null()).then(|| CStr::from_ptr(label))) };
        boundary(|| {
            let table = object.objectId;
            if object.classId != pg_sys::RelationRelationId
                || object.objectSubId != 0
                || !catalog::is_table(table)
            {
                Report::new(
                    Code::ERRCODE_WRONG_OBJECT_TYPE,
                    "pg_offload labels only tables and materialized views",
                )
                .raise();
            }
            if label.is_some_and(|label| parse(table, label).is_none()) {
                Report::new(Code::ERRCODE_INVALID_NAME, "the label is not one of pg_offload's")
                    .hint("Call offload.load instead.")
                    .raise();
            }
            CHANGED.get().inspect(|changed| changed(table));
        });
    }
    CHANGED.get_or_init(|| changed);
    // SAFETY: the name is copied.
    unsafe { register_label_provider(PROVIDER.as_ptr(), check) };
}
