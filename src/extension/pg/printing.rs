//! Values as PostgreSQL prints them, in UTF-8, and the elements of arrays.

use std::ffi::{CStr, CString, c_char};

use offload_plan::Value;
use offload_vector::Column;
use pgrx::pg_sys::{self, Datum, FmgrInfo, Oid};

use super::datum::{DatumWriter, SqlType, elements};
use super::error::{check_interrupts, in_context, server_functions};
use super::{c_string, with_scratch_memory};

/// Whether the database's text needs no conversion. That of SQL_ASCII has none, and may be invalid.
pub fn is_utf8() -> bool {
    // SAFETY: reads a global.
    [pg_sys::pg_enc::PG_UTF8, pg_sys::pg_enc::PG_SQL_ASCII]
        .contains(&(unsafe { pg_sys::GetDatabaseEncoding() } as _))
}

pub fn in_utf8(text: &CStr) -> Vec<u8> {
    server_functions! { fn pg_server_to_any(text: *const c_char, length: i32, encoding: i32) -> *const c_char; }
    if is_utf8() {
        return text.to_bytes().into();
    }
    // SAFETY: the result is a C string, which is copied.
    unsafe {
        CStr::from_ptr(pg_server_to_any(
            text.as_ptr(),
            text.count_bytes() as i32,
            pg_sys::pg_enc::PG_UTF8 as i32,
        ))
    }
    .to_bytes()
    .into()
}

/// The text of each value. An error says that it came in the column of that name.
pub fn printed(column: &Column, sql: SqlType, name: &str) -> Vec<Value> {
    server_functions! { fn OutputFunctionCall(function: *mut FmgrInfo, value: Datum) -> *mut c_char; }
    let context: CString = c_string(&format!("while converting the column \"{name}\""));
    let mut writer = DatumWriter::new(sql);
    // SAFETY: the function is that of the values' type, and its state lives as long as the scratch memory.
    let print = || unsafe {
        let (mut output, mut function) = (Oid::INVALID, FmgrInfo::default());
        pg_sys::getTypeOutputInfo(sql.oid.into(), &mut output, &mut false);
        pg_sys::fmgr_info(output, &mut function);
        let text = |row| {
            check_interrupts();
            let text = writer
                .write(column, row)
                .map(|value| CStr::from_ptr(OutputFunctionCall(&mut function, value)));
            text.map_or(Value::Null, |text| Value::Text(in_utf8(text)))
        };
        (0..column.len()).map(text).collect()
    };
    in_context(&context, || with_scratch_memory(print))
}

/// The elements of each array, none for a null.
pub fn elements_of(column: &Column, sql: SqlType) -> Vec<Vec<Value>> {
    let mut writer = DatumWriter::new(sql);
    // SAFETY: the values are of that type.
    let read = |array| unsafe { elements(array, sql.oid.into()) };
    let each = |row| writer.write(column, row).and_then(read).map_or(Vec::new(), |it| it.1);
    with_scratch_memory(|| (0..column.len()).map(each).collect())
}
