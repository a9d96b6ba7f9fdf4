//! Work in a transaction or a subtransaction of its own, whose error does not end the caller's.

use std::panic::{AssertUnwindSafe, catch_unwind};

use offload_dpu::runtime::memory::unlimited;
use offload_plan::{Error, catch};
use pgrx::pg_sys;

use super::conflict::Holding;
use super::error::{Code, Report, boundary, catching, check_interrupts, sealed, server_functions};
use super::string;

/// Runs `work` in a transaction of its own, and returns the message of an error that aborts it.
pub fn in_transaction<T>(work: impl FnOnce() -> T) -> Result<T, String> {
    // SAFETY: only a background worker calls this, between transactions. The handler does what the main
    // loop of a backend does after an error.
    unsafe {
        let memory = pg_sys::CurrentMemoryContext;
        let transaction = || {
            pg_sys::SetCurrentStatementStartTimestamp();
            pg_sys::StartTransactionCommand();
            let result = work();
            pg_sys::CommitTransactionCommand();
            result
        };
        let outcome = catch_unwind(AssertUnwindSafe(|| catching(|| boundary(transaction)))).map_err(|_| {
            let error = pg_sys::CopyErrorData();
            let message = string((*error).message);
            pg_sys::FreeErrorData(error);
            pg_sys::AbortOutOfAnyTransaction();
            pg_sys::FlushErrorState();
            message
        });
        pg_sys::CurrentMemoryContext = memory;
        outcome
    }
}

/// Runs `work` in a subtransaction, and returns an error that PostgreSQL's own plan may avoid. A cancel, the
/// server's lack of resources and the like are thrown on, as is anything in a parallel operation.
pub fn attempt<T>(work: impl FnOnce() -> Result<T, Error>) -> Result<T, Error> {
    attempt_unless(&[b"08", b"40", b"53", b"55", b"57", b"58"], work)
}

/// Like `attempt`, and also returns the failure to reach another server.
pub fn attempt_remotely<T>(work: impl FnOnce() -> Result<T, Error>) -> Result<T, Error> {
    attempt_unless(&[b"40", b"53", b"55", b"57", b"58"], work)
}

/// Errors of the given classes are thrown on.
fn attempt_unless<T>(classes: &[&[u8; 2]], work: impl FnOnce() -> Result<T, Error>) -> Result<T, Error> {
    server_functions! { fn ReThrowError(error: *mut pg_sys::ErrorData); }
    // SAFETY: this is what a PL/pgSQL block with an exception handler does.
    unsafe {
        if pg_sys::IsInParallelMode() {
            return sealed(work);
        }
        let outer = (pg_sys::CurrentMemoryContext, pg_sys::CurrentResourceOwner);
        let holding = Holding::start();
        pg_sys::BeginInternalSubTransaction(std::ptr::null());
        pg_sys::CurrentMemoryContext = outer.0;
        let outcome = catch_unwind(AssertUnwindSafe(|| sealed(|| catch(work)))).map_err(|_| {
            let error = pg_sys::CopyErrorData();
            pg_sys::FlushErrorState();
            error
        });
        unlimited(|| match outcome {
            Ok(Ok(_)) => pg_sys::ReleaseCurrentSubTransaction(),
            Ok(Err(_)) | Err(_) => pg_sys::RollbackAndReleaseCurrentSubTransaction(),
        });
        (pg_sys::CurrentMemoryContext, pg_sys::CurrentResourceOwner) = outer;
        let was_interrupted = holding.is_some_and(Holding::end);
        if was_interrupted {
            check_interrupts();
        }
        outcome.unwrap_or_else(|error| {
            let message = string((*error).message);
            if was_interrupted && (*error).sqlerrcode == Code::ERRCODE_QUERY_CANCELED as i32 {
                return Err(Error::Doubt("recovery has interrupted a call to PostgreSQL"));
            }
            let class = [0, 6].map(|shift| ((*error).sqlerrcode >> shift & 0x3f) as u8 + b'0');
            if classes.contains(&&class) {
                ReThrowError(error);
            }
            if &class == b"XX" {
                Report::plain(format!(
                    "pg_offload left a query to PostgreSQL after an internal error: {message}"
                ))
                .log();
            }
            Err(Error::Host(message))
        })
    }
}
