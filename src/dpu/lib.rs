//! The executor: push-based and vectorized.
//!
//! A plan runs as a series of *tasks*. Each takes batches from a source, through operators, into a
//! sink, on several threads at once. The thread that calls in is one of them, and the only one that
//! holds the `Host`. No other thread is at work once a call has returned or unwound.
//!
//! Each folder imports only those before it here: `runtime`, `filters`, `operators`, `pipeline`.

#![feature(alloc_error_hook)]

mod execution;
pub mod filters;
pub mod operators;
pub mod pipeline;
pub mod runtime;
mod standalone;
#[cfg(test)]
mod tests;

pub use execution::Execution;
pub use standalone::{consume_heap, count_matches};
