//! Errors across the border between C and Rust.
//!
//! pgrx turns an error into a panic and builds a new error from that, which loses its context, its position
//! and any SQLSTATE that a user made up. Calls that can run a user's code go through `catching` instead: the
//! error stays where PostgreSQL left it while Rust unwinds, and `boundary` throws it on, as `PG_RE_THROW` does.

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

use offload_dpu::runtime::memory::unlimited;
use offload_plan::{Error, catch};
use pgrx::pg_sys::elog::PgLogLevel;
use pgrx::pg_sys::panic::{ErrorReport, pgrx_extern_c_guard};
use pgrx::pg_sys::{self};

use super::c_string;
pub use pgrx::pg_sys::errcodes::PgSqlErrorCode as Code;

/// The payload of an unwinding that stands for PostgreSQL's current error.
struct Thrown;

/// Calls into C, and unwinds if that raises an error.
///
/// # Safety
/// `call` holds nothing with a destructor at the point where it may raise.
pub(super) unsafe fn catching<T>(call: impl FnOnce() -> T) -> T {
    // SAFETY: this is `PG_TRY`: it restores what it changes, and only `call`'s frames are jumped over.
    unsafe {
        let outer = (pg_sys::PG_exception_stack, pg_sys::error_context_stack);
        let memory = pg_sys::CurrentMemoryContext;
        let mut result = None;
        let jumped = cee_scape::call_with_sigsetjmp(false, |target| {
            pg_sys::PG_exception_stack = std::ptr::from_ref(target).cast_mut().cast();
            result = Some(call());
            0
        });
        (pg_sys::PG_exception_stack, pg_sys::error_context_stack) = outer;
        if jumped != 0 {
            pg_sys::CurrentMemoryContext = memory;
            resume_unwind(Box::new(Thrown));
        }
        result.expect("the call returned")
    }
}

/// Declares functions of the server that pgrx lacks or whose errors must survive whole.
macro_rules! server_functions {
    ($(fn $name:ident($($arg:ident: $ty:ty),*) $(-> $result:ty)?;)*) => {$(
        #[allow(non_snake_case, clippy::too_many_arguments)]
        pub(in crate::pg) unsafe fn $name($($arg: $ty),*) $(-> $result)? {
            unsafe extern "C-unwind" {
                fn $name($($arg: $ty),*) $(-> $result)?;
            }
            // SAFETY: the caller keeps the function's own contract, and the arguments are plain C values.
            unsafe { $crate::pg::error::catching(|| $name($($arg),*)) }
        }
    )*};
}
pub(super) use server_functions;

unsafe extern "C-unwind" {
    fn pg_re_throw() -> !;
}

/// Wraps the body of every function that PostgreSQL calls. A panic becomes an error with SQLSTATE XX000, and an
/// unwinding with an `Error` that error.
pub fn boundary<T>(body: impl FnOnce() -> T) -> T {
    // A process that exits does so from wherever it is, without unwinding, and then calls back in to free things.
    // SAFETY: reads a global.
    if unsafe { pg_sys::proc_exit_inprogress } {
        offload_dpu::runtime::stop_all();
    }
    let body = || catch(|| Ok(body())).unwrap_or_else(|error| unlimited(|| Report::of(&error).raise()));
    match catch_unwind(AssertUnwindSafe(body)) {
        Ok(result) => return result,
        // SAFETY: the caller is a function that PostgreSQL called, with nothing left to drop.
        Err(payload) if !payload.is::<Thrown>() => unsafe { throw(payload) },
        Err(payload) => drop(payload),
    }
    // SAFETY: as above, and `catching` has left the error in place.
    unsafe { pg_re_throw() }
}

/// # Safety
/// The caller has nothing left to drop.
#[cold]
unsafe fn throw(payload: Box<dyn std::any::Any + Send>) -> ! {
    // The error leaves by a jump, past whatever would end a scope. So it is caught once, outside the budget.
    // SAFETY: the caller's contract. Only the guard's own frames are jumped over, and the error stays in place.
    unsafe {
        let report = || catching(|| pgrx_extern_c_guard(|| resume_unwind(payload)));
        drop(unlimited(|| catch_unwind(AssertUnwindSafe(report))));
        pg_re_throw()
    }
}

/// Runs `work`, which uses PostgreSQL, for a caller that catches an unwinding with an `Error` and goes on. Such an
/// unwinding out of `work` becomes an error of PostgreSQL's, so that the abort releases what `work` held.
pub fn sealed<T>(work: impl FnOnce() -> T) -> T {
    // SAFETY: `boundary` has unwound all of `work` before it jumps.
    unsafe { catching(|| boundary(work)) }
}

/// Returns the payload of a panic in `work`. An error of PostgreSQL's goes on.
pub fn catching_panics<T>(work: impl FnOnce() -> T) -> std::thread::Result<T> {
    let is_panic = |payload: &Box<dyn std::any::Any + Send>| payload.is::<String>() || payload.is::<&str>();
    catch_unwind(AssertUnwindSafe(work)).map_err(|it| if is_panic(&it) { it } else { resume_unwind(it) })
}

/// Adds a line of context to any error that PostgreSQL raises in `work`.
pub(super) fn in_context<T>(line: &std::ffi::CStr, work: impl FnOnce() -> T) -> T {
    use std::ffi::{c_char, c_int, c_void};
    unsafe extern "C-unwind" {
        fn set_errcontext_domain(domain: *const c_char) -> c_int;
        fn errcontext_msg(format: *const c_char, ...) -> c_int;
    }
    unsafe extern "C-unwind" fn describe(line: *mut c_void) {
        // SAFETY: an error is being put together, and the argument is a C string.
        unsafe {
            set_errcontext_domain(std::ptr::null());
            errcontext_msg(c"%s".as_ptr(), line);
        }
    }
    // SAFETY: the entry leaves the stack before this frame goes, also when it unwinds.
    unsafe {
        let previous = pg_sys::error_context_stack;
        let mut entry = pg_sys::ErrorContextCallback {
            previous,
            callback: Some(describe),
            arg: line.as_ptr().cast_mut().cast(),
        };
        pg_sys::error_context_stack = &raw mut entry;
        scopeguard::defer! { pg_sys::error_context_stack = previous }
        work()
    }
}

/// Serves a cancel, a timeout or a request to exit, if one is pending.
#[inline]
pub fn check_interrupts() {
    server_functions! { fn ProcessInterrupts(); }
    // SAFETY: this is `CHECK_FOR_INTERRUPTS`.
    unsafe {
        if (&raw const pg_sys::InterruptPending).read_volatile() != 0 {
            ProcessInterrupts();
        }
    }
}

/// A message in PostgreSQL's form.
#[must_use]
pub struct Report(ErrorReport);

fn shown(text: impl ToString) -> String {
    c_string(&text.to_string()).to_string_lossy().into_owned()
}

impl Report {
    #[track_caller]
    pub fn new(code: Code, message: impl ToString) -> Self {
        Self(ErrorReport::new(code, shown(message), "pg_offload"))
    }

    /// For a SQLSTATE in its five-character form.
    #[track_caller]
    pub fn with_sqlstate(sqlstate: &str, message: impl ToString) -> Self {
        let code = sqlstate.bytes().rev().fold(0, |code, byte| code << 6 | i32::from(byte - b'0'));
        Self::new(code.into(), message)
    }

    #[track_caller]
    pub fn of(error: &Error) -> Self {
        let report = Self::with_sqlstate(error.sqlstate(), error);
        if let Error::Memory(setting) = error { report.hint(format!("Raise {setting}.")) } else { report }
    }

    #[track_caller]
    pub fn plain(message: impl ToString) -> Self {
        Self::new(Code::ERRCODE_SUCCESSFUL_COMPLETION, message)
    }

    pub fn detail(self, detail: impl ToString) -> Self {
        Self(self.0.set_detail(shown(detail)))
    }

    pub fn hint(self, hint: impl ToString) -> Self {
        Self(self.0.set_hint(shown(hint)))
    }

    pub fn raise(self) -> ! {
        resume_unwind(Box::new(self.0))
    }

    pub fn warn(self) {
        self.0.report(PgLogLevel::WARNING);
    }

    pub fn notice(self) {
        self.0.report(PgLogLevel::NOTICE);
    }

    pub fn log(self) {
        self.0.report(PgLogLevel::LOG_SERVER_ONLY);
    }
}
