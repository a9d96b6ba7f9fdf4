//! The thin layer over PostgreSQL. Raw pointers and `unsafe` stop here.
//!
//! Everything in it runs on the backend's thread, inside `error::boundary`, and may unwind with an error
//! of PostgreSQL's. What it takes from the server (locks, pins, memory) belongs to the transaction, which
//! releases it after an error; so no destructor calls PostgreSQL while unwinding.

pub mod aggregate;
pub mod buffers;
mod calls;
pub mod catalog;
pub mod clauses;
pub mod collation;
mod conflict;
pub mod custom_path;
pub mod custom_scan;
pub mod datum;
mod deform;
pub mod durable;
pub mod entry;
pub mod error;
pub mod evaluate;
pub mod executor;
pub mod explain;
pub mod foreign;
pub mod function;
pub mod groupings;
pub mod heap;
pub mod hooks;
mod inlining;
pub mod join_search;
pub mod label;
pub mod list;
mod list_table;
pub mod lock;
mod look_up;
pub mod nested;
pub mod node;
pub mod partitioning;
pub mod planning;
pub mod plans;
pub mod printing;
pub mod process;
pub mod relation;
pub mod remote_scan;
pub mod rewrite;
pub mod session;
pub mod set_function;
pub mod snapshot;
pub mod sql_text;
pub mod streaming;
pub mod transaction;
pub mod trial;
pub mod version;
pub mod wal;
pub mod watch;

use std::ffi::{CStr, CString, c_char};

use pgrx::pg_sys;
pub use pgrx::pg_sys::Oid;

/// A name or message of PostgreSQL's, for display.
///
/// # Safety
/// `text` is null or a C string.
unsafe fn string(text: *const c_char) -> String {
    if text.is_null() {
        String::new()
    } else {
        // SAFETY: the caller's contract.
        unsafe { CStr::from_ptr(text) }.to_string_lossy().into_owned()
    }
}

/// Text for display, made valid in the database's encoding.
fn c_string(text: &str) -> CString {
    // SAFETY: reads a global.
    let utf8 = unsafe { pg_sys::GetDatabaseEncoding() } == pg_sys::pg_enc::PG_UTF8 as i32;
    let shown = |c: char| if c != '\0' && (utf8 || c.is_ascii()) { c } else { '?' };
    CString::new(text.chars().map(shown).collect::<String>()).expect("no NUL is left")
}

/// Runs `work` in a memory context of its own, which is then freed.
pub fn with_scratch_memory<T>(work: impl FnOnce() -> T) -> T {
    // SAFETY: the context is a child of the current one, which frees it if an error of PostgreSQL's unwinds `work`.
    unsafe {
        let parent = pg_sys::CurrentMemoryContext;
        let name = c"pg_offload".as_ptr();
        let scratch = pg_sys::AllocSetContextCreateInternal(parent, name, 0, 8 << 10, 8 << 20);
        let result = offload_plan::catch(|| Ok(in_memory(scratch, work)));
        pg_sys::MemoryContextDelete(scratch);
        result.unwrap_or_else(|error| offload_plan::unwind(error))
    }
}

/// # Safety
/// `context` is a live memory context.
unsafe fn in_memory<T>(context: pg_sys::MemoryContext, work: impl FnOnce() -> T) -> T {
    struct Restore(pg_sys::MemoryContext);
    impl Drop for Restore {
        fn drop(&mut self) {
            // SAFETY: the context was current before, and outlives the one that was made current after it.
            unsafe { pg_sys::CurrentMemoryContext = self.0 };
        }
    }
    // SAFETY: the caller's contract.
    unsafe {
        let _outer = Restore(pg_sys::MemoryContextSwitchTo(context));
        work()
    }
}
