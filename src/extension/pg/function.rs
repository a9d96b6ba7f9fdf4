//! Functions that SQL calls.

use std::ffi::{CStr, CString};

use pgrx::pg_sys::{self, Datum, Oid};

use super::c_string;
use super::error::{Code, Report};
use super::list::{Listing, strings};

/// Exports Rust functions of a `Call` under the names that the extension's script uses.
macro_rules! sql_functions {
    ($($name:ident, $info:ident => $function:path;)*) => {$(
        #[unsafe(no_mangle)]
        extern "C" fn $info() -> &'static pgrx::pg_sys::Pg_finfo_record {
            &pgrx::pg_sys::Pg_finfo_record { api_version: 1 }
        }

        #[unsafe(no_mangle)]
        unsafe extern "C-unwind" fn $name(info: pgrx::pg_sys::FunctionCallInfo) -> pgrx::pg_sys::Datum {
            // SAFETY: PostgreSQL passes a valid call.
            $crate::pg::error::boundary(|| $function(&unsafe { $crate::pg::function::Call::new(info) }).into())
        }
    )*};
}
pub(crate) use sql_functions;

/// The arguments of a call. Each is read as the type that the extension's script declares.
pub struct Call(pub(super) pg_sys::FunctionCallInfo);

/// What a function returns that gives nothing, or gives its rows through `Call::return_rows`.
pub struct Void;

impl From<Void> for Datum {
    fn from(_: Void) -> Self {
        Self::null()
    }
}

/// What a statement does to a row of `offload.loaded`.
pub struct Change {
    pub old: Option<Listing>,
    pub new: Option<Listing>,
    /// What the trigger returns to say that it is done.
    pub result: Datum,
}

/// A value in a returned row.
pub enum Cell {
    Null,
    /// Or one of its aliases, such as `regclass`.
    Oid(Oid),
    /// In seconds since 1970, with 0 for none.
    Time(u64),
    Flag(bool),
    Bigint(i64),
    Float(f64),
    Text(String),
    Name(CString),
    Texts(Vec<String>),
    Names(Vec<CString>),
}

impl Cell {
    fn datum(&self) -> Datum {
        // SAFETY: copies a C string.
        let text = |text: &CStr| Datum::from(unsafe { pg_sys::cstring_to_text(text.as_ptr()) });
        match self {
            Self::Null => Datum::null(),
            Self::Oid(oid) => (*oid).into(),
            // SAFETY: only converts.
            Self::Time(seconds) => unsafe { pg_sys::time_t_to_timestamptz(*seconds as i64) }.into(),
            Self::Names(names) => super::list::text_array(names),
            Self::Bigint(value) => (*value).into(),
            Self::Float(value) => value.to_bits().into(),
            Self::Text(value) => text(&c_string(value)),
            Self::Name(name) => text(name),
            Self::Flag(value) => (*value).into(),
            Self::Texts(values) => {
                super::list::text_array(&values.iter().map(|value| c_string(value)).collect::<Vec<_>>())
            }
        }
    }
}

impl From<u64> for Cell {
    fn from(value: u64) -> Self {
        Self::Bigint(value as i64)
    }
}

impl From<Option<String>> for Cell {
    fn from(text: Option<String>) -> Self {
        text.map_or(Self::Null, Self::Text)
    }
}

impl Call {
    /// # Safety
    /// `info` is the current call's.
    pub unsafe fn new(info: pg_sys::FunctionCallInfo) -> Self {
        Self(info)
    }

    fn argument(&self, index: usize) -> Option<Datum> {
        // SAFETY: the call has `nargs` arguments.
        let argument = unsafe { (*self.0).args.as_slice((*self.0).nargs as usize)[index] };
        (!argument.isnull).then_some(argument.value)
    }

    /// Nothing unless the call is that of a row trigger on `offload.loaded`.
    pub fn trigger(&self) -> Option<Change> {
        // SAFETY: the context is checked to be a trigger's, and the rows to be those of the view.
        unsafe {
            (*self.0).context.as_ref().filter(|context| context.type_ == pg_sys::NodeTag::T_TriggerData)?;
            let data = &*(*self.0).context.cast::<pg_sys::TriggerData>();
            let is_ours = super::list::list_table() == Some((*data.tg_relation).rd_id);
            (is_ours && data.tg_event & pg_sys::TRIGGER_EVENT_ROW != 0).then_some(())?;
            let read = |row: pg_sys::HeapTuple| Listing::of(row, (*data.tg_relation).rd_att);
            let (old, new) = match data.tg_event & pg_sys::TRIGGER_EVENT_OPMASK {
                pg_sys::TRIGGER_EVENT_INSERT => (None, Some(data.tg_trigtuple)),
                pg_sys::TRIGGER_EVENT_UPDATE => (Some(data.tg_trigtuple), Some(data.tg_newtuple)),
                _ => (Some(data.tg_trigtuple), None),
            };
            Some(Change { old: old.map(read), new: new.map(read), result: new.or(old)?.into() })
        }
    }

    pub fn table(&self, index: usize) -> Oid {
        let missing =
            || Report::new(Code::ERRCODE_NULL_VALUE_NOT_ALLOWED, "the table must not be null").raise();
        self.argument(index).map_or_else(missing, |datum| (datum.value() as u32).into())
    }

    pub fn text(&self, index: usize) -> Option<CString> {
        // SAFETY: the argument is a text.
        self.argument(index)
            .map(|text| unsafe { CStr::from_ptr(pg_sys::text_to_cstring(text.cast_mut_ptr())) }.into())
    }

    pub fn float(&self, index: usize) -> Option<f64> {
        self.argument(index).map(|datum| f64::from_bits(datum.value() as u64))
    }

    pub fn return_float(&self, value: Option<f64>) -> Datum {
        // SAFETY: the call is the current one.
        unsafe { (*self.0).isnull = value.is_none() };
        value.map_or(Cell::Null, Cell::Float).datum()
    }

    /// `what` is one element, for the error.
    pub fn strings(&self, index: usize, what: &str) -> Option<Vec<CString>> {
        let null =
            || Report::new(Code::ERRCODE_NULL_VALUE_NOT_ALLOWED, format!("{what} must not be null")).raise();
        // SAFETY: the argument is a `text[]`.
        self.argument(index).map(|array| unsafe { strings(array) }.unwrap_or_else(null))
    }

    /// Each row has the function's output columns, in order.
    pub fn return_rows<const N: usize>(&self, rows: impl IntoIterator<Item = [Cell; N]>) -> Void {
        // SAFETY: the set-up checks that the caller takes a set, and the count of columns is checked here.
        unsafe {
            pg_sys::InitMaterializedSRF(self.0, 0);
            let result = &*(*self.0).resultinfo.cast::<pg_sys::ReturnSetInfo>();
            assert_eq!((*result.setDesc).natts as usize, N, "the library and the extension's script differ");
            for row in rows {
                let mut values = row.each_ref().map(Cell::datum);
                let mut nulls = row.each_ref().map(|cell| matches!(cell, Cell::Null | Cell::Time(0)));
                pg_sys::tuplestore_putvalues(
                    result.setResult,
                    result.setDesc,
                    values.as_mut_ptr(),
                    nulls.as_mut_ptr(),
                );
            }
        }
        Void
    }
}

/// Raises PostgreSQL's error if the transaction is read-only, or part of a parallel operation.
pub fn prevent_if_read_only(command: &CStr) {
    // SAFETY: both take any name.
    unsafe {
        pg_sys::PreventCommandIfReadOnly(command.as_ptr());
        pg_sys::PreventCommandIfParallelMode(command.as_ptr());
    }
}
