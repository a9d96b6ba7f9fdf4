//! What a partition consists of, and the facts that say when its rows may be served.

use std::collections::BTreeMap;
use std::ops::Range;

use offload_plan::Type;
use offload_vector::Bounds;
use serde::{Deserialize, Serialize};

use crate::BlockSet;

/// The heap that a partition copies.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Origin {
    pub system: u64,
    pub database: u32,
    pub file_node: u32,
}

/// A place in the WAL, with enough to tell whether a server's history passes through it.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Position {
    pub lsn: u64,
    pub timeline: u32,
    /// Of the WAL just before `lsn`, if that could be read.
    pub digest: Option<u32>,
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
    /// The heap blocks that it was read from, ascending. A block's *slot* is its place among them.
    #[serde(with = "crate::frame::verbatim")]
    pub runs: Vec<Range<u32>>,
    /// An update unit holds scattered blocks. Any other chunk has one run.
    pub is_unit: bool,
    /// The slots of the blocks that a newer chunk holds, or that the heap no longer has.
    pub retired: BlockSet,
    /// In the blocks that are not retired.
    pub rows: u64,
    pub bytes: u64,
    pub horizon: Horizon,
}

impl ChunkInfo {
    /// The blocks that are not retired.
    pub fn live_blocks(&self) -> impl Iterator<Item = u32> + '_ {
        let blocks = self.runs.iter().cloned().flatten();
        blocks.zip(0..).filter(|(_, slot)| !self.retired.contains(*slot)).map(|(block, _)| block)
    }

    pub fn slots(&self) -> usize {
        self.runs.iter().map(Range::len).sum()
    }

    /// The slots, not yet retired, of those of `blocks` that the chunk holds.
    pub(crate) fn live_slots_of(&self, blocks: &BlockSet) -> BlockSet {
        let mut slots = BlockSet::default();
        let mut first = 0;
        for run in &self.runs {
            slots.extend(blocks.within(run.clone()).map(|block| first + block - run.start));
            first += run.end - run.start;
        }
        slots.subtract(&self.retired);
        slots
    }
}

/// The blocks whose rows in the store cannot be trusted, according to the WAL before `lsn`.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Changes {
    pub lsn: u64,
    pub blocks: BlockSet,
}

/// What a database's worker has learnt from the WAL: the changed blocks of each manifest, by generation.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Journal {
    pub until: Position,
    pub changed: BTreeMap<u64, BlockSet>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Manifest {
    /// Random, and new for each manifest.
    pub generation: u64,
    pub origin: Origin,
    /// No chunk holds the effect of a later WAL record.
    pub read_until: Position,
    pub columns: Vec<ColumnKey>,
    pub stats: Vec<ColumnStats>,
    /// The rows written to chunks since `stats` and `sample` were made.
    pub drift: u64,
    /// Chunks in block order, then update units. No block is live in two of them.
    pub chunks: Vec<ChunkInfo>,
    /// The blocks that are live in some chunk.
    pub covered: BlockSet,
    /// Whether the first pass over the heap has reached its end.
    pub is_built: bool,
    /// The id of a chunk of random rows, for estimates. A small partition is its own sample.
    pub sample: Option<u64>,
    pub changes: Changes,
}

impl Manifest {
    /// Of a partition that holds no block yet, and will be read after the WAL has reached `lsn`.
    pub fn new(origin: Origin, columns: Vec<ColumnKey>, lsn: u64) -> Self {
        let changes = Changes { lsn, blocks: BlockSet::default() };
        let generation = 0;
        let drift = 0;
        let is_built = false;
        let sample = None;
        Self {
            generation,
            origin,
            read_until: Default::default(),
            columns,
            stats: Default::default(),
            drift,
            chunks: Default::default(),
            covered: Default::default(),
            is_built,
            sample,
            changes,
        }
    }

    pub fn rows(&self) -> u64 {
        self.chunks.iter().map(|chunk| chunk.rows).sum()
    }

    pub fn bytes(&self) -> u64 {
        self.chunks.iter().map(|chunk| chunk.bytes).sum()
    }

    /// Which of the heap's `blocks` have no rows in the store that can be trusted.
    pub fn pending(&self, changed: &BlockSet, blocks: u32) -> BlockSet {
        let mut pending = BlockSet::from(0..blocks);
        pending.subtract(&self.covered);
        pending.add(changed);
        pending.truncate(blocks);
        pending
    }

    /// One past the last block that is covered.
    pub fn end(&self) -> u32 {
        self.chunks.iter().filter_map(|chunk| chunk.runs.last()).map(|run| run.end).max().unwrap_or(0)
    }

    pub fn position(&self, column: &ColumnKey) -> Option<usize> {
        self.columns.iter().position(|stored| stored == column)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn blocks_are_found_in_their_slots() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..300 {
            let mut some = || {
                let share = random.f32();
                (0..200).filter(|_| random.f32() < share).collect::<Vec<u32>>()
            };
            let held = some();
            let asked = some();
            let retired = some().into_iter().collect::<BlockSet>();
            let runs = held.chunk_by(|a, b| a + 1 == *b).map(|run| run[0]..run[run.len() - 1] + 1).collect();
            let info = ChunkInfo {
                id: 0,
                runs,
                is_unit: true,
                retired,
                rows: 0,
                bytes: 0,
                horizon: Horizon::default(),
            };
            let is_due = |slot: &u32| asked.contains(&held[*slot as usize]) && !info.retired.contains(*slot);
            assert!(
                (0..held.len() as u32)
                    .filter(is_due)
                    .eq(info.live_slots_of(&asked.iter().copied().collect()).iter())
            );
        }
    }

    #[test]
    fn a_snapshot_must_see_every_transaction_that_the_chunk_saw() {
        let horizon = Horizon { newest: 100, running: vec![90] };
        assert!(horizon.is_seen_by(101, &[]));
        assert!(horizon.is_seen_by(200, &[90, 150]));
        assert!(!horizon.is_seen_by(100, &[]));
        assert!(!horizon.is_seen_by(200, &[95]));
    }
}
