//! What the engine asks of PostgreSQL. Every call comes on the backend's thread, and may unwind.

use std::cmp::Ordering;
use std::ops::Range;
use std::sync::Arc;

use offload_plan::Result;
use offload_store::{Chunk, ChunkBuilder};

pub trait Host {
    /// Called often, and never under a lock, so that interrupts are served.
    fn poll(&self) -> Result<()>;

    /// The next rows of a heap scan that `Tables::open` named, or nothing at its end.
    fn read_heap(&self, scan: usize) -> Result<Option<ChunkBuilder>>;

    fn collate(&self, collation: u32, a: &[u8], b: &[u8]) -> Ordering;
}

pub trait Tables: Host {
    /// Says where the rows that the query's snapshot sees in one of its tables are.
    fn open(&self, table: usize, attnums: &[i16]) -> Result<TableRead>;
}

#[derive(Debug, Default)]
pub struct TableRead {
    pub stored: Vec<StoredChunk>,
    /// The scan that gives the remaining rows, and its count of blocks.
    pub heap: Option<(usize, u64)>,
}

#[derive(Debug, Clone)]
pub struct StoredChunk {
    pub chunk: Arc<Chunk>,
    /// The position in the chunk of each column that was asked for.
    pub columns: Vec<usize>,
    /// Rows that are not to be read, ascending.
    pub skipped: Vec<Range<u32>>,
}
