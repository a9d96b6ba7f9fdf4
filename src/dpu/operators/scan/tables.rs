//! Where a scan's rows are.

use std::sync::Arc;

use offload_plan::{Expr, Result};
use offload_store::{Chunk, SlotRows};

use crate::runtime::{Host, Work};

pub trait Tables: Host {
    /// Says where the rows that the query's snapshot sees in one of its tables are. It may leave out
    /// partitions that fail `predicates`, whose columns are positions in `attnums`.
    fn open(&self, table: usize, attnums: &[i16], predicates: &[Expr]) -> Result<TableRead>;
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
    /// Rows that are not to be read.
    pub skipped: SlotRows,
}

impl StoredChunk {
    /// Reading some `rows` of the `len` that a tile of a column has.
    pub(super) fn reading(&self, column: usize, rows: usize, len: usize) -> Work<'static> {
        Work::Read {
            rows,
            of: len,
            bytes: self.chunk.vector_bytes(self.columns[column]) * len / self.chunk.rows(),
        }
    }

    pub fn whole(chunk: Arc<Chunk>, columns: Vec<usize>) -> Self {
        Self { chunk, columns, skipped: SlotRows::default() }
    }
}
