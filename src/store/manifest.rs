//! What a partition consists of, and the facts that say when its rows may be served.

use std::ops::Range;

use offload_plan::Type;
use serde::{Deserialize, Serialize};

use crate::{BlockSet, Bounds};

/// The heap that a partition copies, and the WAL history that its positions belong to.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Origin {
    pub system: u64,
    pub timeline: u32,
    pub database: u32,
    pub file_node: u32,
}

/// All that, beside the heap itself, decides what a column's vectors hold.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct ColumnKey {
    pub attnum: i16,
    pub ty: Type,
    /// A digest of the value shown by rows older than the column.
    pub missing: u64,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct ColumnStats {
    pub encoding: String,
    pub bytes: u64,
    pub nulls: u64,
    pub distinct: f64,
    pub bounds: Option<Bounds>,
}

/// A chunk's change number: which transactions a snapshot must see as ended to see the chunk's rows.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Horizon {
    /// The newest transaction, as a 64-bit id, that the chunk's content depends on.
    pub newest: u64,
    /// Older ones that were still running, and on which it therefore does not depend.
    pub running: Vec<u64>,
}

impl Horizon {
    /// Whether a snapshot that sees the transactions below `xmax`, except `running`, sees all of these.
    pub fn is_seen_by(&self, xmax: u64, running: &[u64]) -> bool {
        self.newest < xmax && running.iter().all(|xid| *xid > self.newest || self.running.contains(xid))
    }
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct ChunkInfo {
    pub id: u64,
    pub blocks: Range<u32>,
    pub rows: u64,
    pub bytes: u64,
    pub horizon: Horizon,
}

/// The blocks whose rows in the store cannot be trusted, according to the WAL before `lsn`.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Changes {
    pub lsn: u64,
    pub blocks: BlockSet,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Manifest {
    /// Random, and new for each manifest.
    pub generation: u64,
    pub origin: Origin,
    pub columns: Vec<ColumnKey>,
    pub stats: Vec<ColumnStats>,
    /// In block order, from block 0 without a gap.
    pub chunks: Vec<ChunkInfo>,
    /// The id of a chunk of random rows, for estimates. A small partition is its own sample.
    pub sample: Option<u64>,
    pub changes: Changes,
}

impl Manifest {
    pub fn rows(&self) -> u64 {
        self.chunks.iter().map(|chunk| chunk.rows).sum()
    }

    /// The count of heap blocks covered.
    pub fn blocks(&self) -> u32 {
        self.chunks.last().map_or(0, |chunk| chunk.blocks.end)
    }

    pub fn position(&self, column: &ColumnKey) -> Option<usize> {
        self.columns.iter().position(|stored| stored == column)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_snapshot_must_see_every_transaction_that_the_chunk_saw() {
        let horizon = Horizon { newest: 100, running: vec![90] };
        assert!(horizon.is_seen_by(101, &[]));
        assert!(horizon.is_seen_by(200, &[90, 150]));
        assert!(!horizon.is_seen_by(100, &[]));
        assert!(!horizon.is_seen_by(200, &[95]));
    }
}
