//! The three roles in a task: a source, the operators that its batches stream through, and a sink.
//!
//! All three are shared by the threads and read-only. Each thread starts its own state from them. No empty batch is
//! ever passed on.

use std::cell::Cell;

use offload_plan::Result;
use offload_vector::Batch;

use super::footprint::Footprint;

pub type Emit<'a> = &'a mut dyn FnMut(Batch) -> Result<()>;

/// One thread's reader of a source. Each call emits a morsel, and tells whether there may be another.
pub type Reader<'a> = Box<dyn FnMut(Emit) -> Result<bool> + 'a>;

/// One thread's instance of an operator.
pub type Step<'a> = Box<dyn FnMut(Batch, Emit) -> Result<()> + 'a>;

pub trait Source: Sync {
    /// How many threads it can keep busy.
    fn parallelism(&self) -> usize;

    /// Before it emits a morsel, the reader sets `morsel` to its place in the source.
    fn start<'a>(&'a self, threads: usize, morsel: &'a Cell<u64>) -> Reader<'a>;
}

pub trait Operator: Sync {
    fn footprint(&self) -> Footprint;

    fn start(&self) -> Step<'_>;

    /// Rows that follow once the input has ended.
    fn finish(&self) -> Option<Batch> {
        None
    }
}

pub trait Sink: Sync {
    type Local: Send;

    /// That of a sink which only keeps rows.
    fn footprint(&self) -> Footprint {
        Footprint::default()
    }

    fn start(&self) -> Self::Local;

    /// `position` orders the batches of a task as one thread would have made them.
    fn push(&self, local: &mut Self::Local, batch: Batch, position: u64) -> Result<()>;

    /// Whether the task should pause after the morsels in progress.
    fn is_full(&self) -> bool {
        false
    }
}
