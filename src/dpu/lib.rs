//! The executor: push-based and vectorized.
//!
//! A plan runs as a series of *tasks*. Each takes batches from a source, through operators, into a
//! sink, on several threads at once. The thread that calls in is one of them, and the only one that
//! holds the `Host`. No other thread is at work once a call has returned or unwound.

#![feature(alloc_error_hook)]

mod cores;
mod counting;
mod crew;
mod execution;
mod feed;
mod formation;
mod former;
mod group;

mod holistic;
mod host;
mod join;
mod limit;
pub mod memory;
mod parcel;
mod partition;
mod project;
mod rack;
mod radix;
mod ranking;
mod scan;
mod scheduler;
mod skyline;
mod sort;
mod spill;
mod switch;
mod task;
mod window;

pub use execution::{Execution, count_matches};
pub use feed::consume_heap;
pub use host::{Host, StoredChunk, TableRead, Tables};
pub use rack::Simulation;
pub use scheduler::{NodeMetrics, Settings, Totals, run_periodically, stop_all};
pub use spill::SpillSpace;
pub use switch::{SwitchReport, SwitchSettings};
