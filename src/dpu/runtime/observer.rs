//! Tells an observer, if there is one, of the work that operators do. Without one, each report is a single test.

use std::sync::Arc;

use offload_plan::Type;
use offload_vector::{Batch, Column};

use super::spill::Buffered;

/// What one step has done. Plain counts are of rows.
pub enum Work<'a> {
    /// Compared in their encoded form.
    Filtered(usize),
    /// One step of an expression or of an aggregate, on values of a type.
    Computed(Type, usize),
    Sorted(usize),
    HostCalls(usize),
    /// Rows that have met a hash table of some size.
    Built {
        rows: usize,
        table_bytes: usize,
    },
    Probed {
        rows: usize,
        table_bytes: usize,
    },
    Grouped {
        rows: usize,
        table_bytes: usize,
    },
    /// Some of the `of` rows of a stored vector, which together take `bytes`.
    Read {
        rows: usize,
        of: usize,
        bytes: usize,
    },
    /// Written to memory, or read from there.
    Moved(&'a [Column]),
    MovedBuffers(&'a [Buffered]),
    /// One round of partitioning.
    Partitioned {
        batch: &'a Batch,
        fan_out: usize,
    },
    /// This many tasks have been formed.
    Tasks(usize),
    /// A task asks a strict scratchpad for some bytes of state, and for two buffers for each of its vectors.
    Scratchpad {
        state: usize,
        vectors: usize,
        vector_bytes: usize,
    },
    /// A batch from a task's source has been through all of its operators.
    EndOfTile,
}

pub trait Observer: Send + Sync {
    /// It is called on any thread.
    fn observe(&self, work: Work);
}

#[derive(Clone, Default)]
pub struct Observation(pub Option<Arc<dyn Observer>>);

impl Observation {
    #[inline]
    pub fn is_on(&self) -> bool {
        self.0.is_some()
    }

    #[inline]
    pub fn report<'a>(&self, work: impl FnOnce() -> Work<'a>) {
        if let Some(observer) = &self.0 {
            observer.observe(work());
        }
    }
}
