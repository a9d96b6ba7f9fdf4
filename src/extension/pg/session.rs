//! Runs a statement for the user, under settings of its own.

use std::ffi::{CStr, c_char, c_int};

use pgrx::pg_sys::{self, GucAction, GucContext, GucSource};

use super::error::server_functions;
use super::{c_string, string};

pub fn setting(name: &CStr) -> String {
    // SAFETY: raises an error for an unknown name, and otherwise returns a C string.
    unsafe { string(pg_sys::GetConfigOption(name.as_ptr(), false, false)) }
}

/// As a function's `SET` clauses do. After an error, the transaction's end restores them.
pub fn with_settings<T>(settings: &[(String, String)], work: impl FnOnce() -> T) -> T {
    server_functions! {
        fn set_config_option(
            name: *const c_char, value: *const c_char, context: GucContext::Type, source: GucSource::Type,
            action: GucAction::Type, is_changed: bool, level: c_int, is_reload: bool
        ) -> c_int;
    }
    // SAFETY: the strings are copied, and the level is closed as it was opened.
    unsafe {
        let level = pg_sys::NewGUCNestLevel();
        for (name, value) in settings.iter().map(|(name, value)| (c_string(name), c_string(value))) {
            let context = GucContext::PGC_USERSET;
            let source = GucSource::PGC_S_SESSION;
            set_config_option(
                name.as_ptr(),
                value.as_ptr(),
                context,
                source,
                GucAction::GUC_ACTION_SAVE,
                true,
                0,
                false,
            );
        }
        let result = work();
        pg_sys::AtEOXact_GUC(true, level);
        result
    }
}

/// Runs a statement read-only under the caller's snapshot, and returns the count of its rows.
pub fn run_discarding(text: &CStr) -> u64 {
    server_functions! {
        fn SPI_execute_extended(text: *const c_char, options: *const pg_sys::SPIExecuteOptions) -> c_int;
    }
    // SAFETY: this is SPI's protocol. After an error, the transaction's end closes the connection.
    unsafe {
        pg_sys::SPI_connect();
        let options =
            pg_sys::SPIExecuteOptions { read_only: true, dest: pg_sys::None_Receiver, ..Default::default() };
        SPI_execute_extended(text.as_ptr(), &options);
        let rows = pg_sys::SPI_processed;
        pg_sys::SPI_finish();
        rows
    }
}
