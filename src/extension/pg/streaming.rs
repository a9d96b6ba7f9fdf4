//! A function that returns a set of `bytea`, one for each call, so that the set is never held as a whole.

use std::ffi::c_void;

use pgrx::pg_sys::{self, Datum, ExprDoneCond, ReturnSetInfo};

use super::error::{Code, Report, boundary};
use super::function::Call;
use super::{in_memory, with_scratch_memory};

/// After an error it is dropped without `end`, and must then not call PostgreSQL.
pub trait Stream {
    fn next(&mut self) -> Option<&[u8]>;

    fn end(self: Box<Self>);
}

struct State {
    stream: Option<Box<dyn Stream>>,
    /// Holds this state, and all that the stream has of PostgreSQL's.
    memory: pg_sys::MemoryContext,
    function: *mut pg_sys::FmgrInfo,
    /// Drops `stream` when that memory goes, which is the only notice of an error.
    release: pg_sys::MemoryContextCallback,
}

unsafe extern "C-unwind" fn release(state: *mut c_void) {
    // SAFETY: the state is in the memory that is about to be freed.
    boundary(|| drop(unsafe { (*state.cast::<State>()).stream.take() }));
}

/// Runs at the end of the set, or when its reader stops or starts again.
unsafe extern "C-unwind" fn finish(state: Datum) {
    // SAFETY: the argument is a live state, whose stream is not running.
    boundary(|| unsafe {
        let state = state.cast_mut_ptr::<State>();
        (*(*state).function).fn_extra = std::ptr::null_mut();
        (*state).stream.take().into_iter().for_each(Stream::end);
        pg_sys::MemoryContextDelete((*state).memory);
    });
}

/// pgrx gives these two a callback without the right to unwind.
mod server {
    use super::{Datum, pg_sys};
    type Callback = unsafe extern "C-unwind" fn(Datum);
    crate::pg::error::server_functions! {
        fn RegisterExprContextCallback(context: *mut pg_sys::ExprContext, callback: Callback, argument: Datum);
        fn UnregisterExprContextCallback(context: *mut pg_sys::ExprContext, callback: Callback, argument: Datum);
    }
}

impl Call {
    /// `start` runs at the first call, in memory that lasts as long as its stream.
    pub fn return_stream(&self, start: impl FnOnce() -> Box<dyn Stream>) -> Datum {
        // SAFETY: this is the protocol of `SRF_RETURN_NEXT`, with our own state in `fn_extra`.
        unsafe {
            let (function, result) = ((*self.0).flinfo, (*self.0).resultinfo.cast::<ReturnSetInfo>());
            if result.is_null() || (*result).type_ != pg_sys::NodeTag::T_ReturnSetInfo {
                let message = "set-valued function called in context that cannot accept a set";
                Report::new(Code::ERRCODE_FEATURE_NOT_SUPPORTED, message).raise()
            }
            if (*function).fn_extra.is_null() {
                let memory = pg_sys::AllocSetContextCreateInternal(
                    (*function).fn_mcxt,
                    c"pg_offload".as_ptr(),
                    0,
                    8 << 10,
                    8 << 20,
                );
                let stream = Some(in_memory(memory, start));
                let state = pg_sys::MemoryContextAlloc(memory, size_of::<State>()).cast::<State>();
                let release = pg_sys::MemoryContextCallback {
                    func: Some(release),
                    arg: state.cast(),
                    ..Default::default()
                };
                state.write(State { stream, memory, function, release });
                pg_sys::MemoryContextRegisterResetCallback(memory, &raw mut (*state).release);
                server::RegisterExprContextCallback((*result).econtext, finish, Datum::from(state));
                (*function).fn_extra = state.cast();
            }
            let state = (*function).fn_extra.cast::<State>();
            let stream = (*state).stream.as_mut().expect("the stream has not ended");
            let Some(bytes) = with_scratch_memory(|| stream.next()) else {
                server::UnregisterExprContextCallback((*result).econtext, finish, Datum::from(state));
                super::error::catching(|| finish(Datum::from(state)));
                ((*result).isDone, (*self.0).isnull) = (ExprDoneCond::ExprEndResult, true);
                return Datum::null();
            };
            (*result).isDone = ExprDoneCond::ExprMultipleResult;
            let length = i32::try_from(bytes.len()).unwrap_or(i32::MAX - 4);
            pg_sys::cstring_to_text_with_len(bytes.as_ptr().cast(), length).into()
        }
    }
}
