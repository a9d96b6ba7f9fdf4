//! Which blocks to read again from the heap, and how the new chunks take the place of old ones.
//!
//! A changed block goes into an update unit. Small units are merged, and a chunk is rewritten once a fixed
//! share of it is superseded, so each change causes a bounded amount of reading. Which blocks are chosen
//! decides only speed; `replace` keeps the manifest right for any choice.

use std::ops::Range;

use crate::builder::{CHUNK_BLOCKS, CHUNK_BYTES, CHUNK_ROWS};
use crate::{BlockSet, ChunkInfo, Manifest};

/// A chunk is rewritten once one block in this many is changed or superseded.
const COMPACT_AT: usize = 5;
/// This many units of about one size are merged.
const UNITS_PER_TIER: usize = 8;
/// Merging a unit of this many blocks is compaction, which waits for the budget for chunks.
const LARGE_UNIT: usize = UNITS_PER_TIER.pow(2);

/// About how many blocks may be read for each purpose.
#[derive(Debug, Clone, Copy)]
pub struct Budget {
    pub chunks: usize,
    pub units: usize,
}

impl Budget {
    pub const UNLIMITED: Self = Self { chunks: usize::MAX, units: usize::MAX };
}

#[derive(Debug, Default)]
pub struct Rereads {
    /// Blocks for chunks, in long runs.
    pub chunks: BlockSet,
    /// Blocks for update units.
    pub units: BlockSet,
    /// Whether any are for chunks, or for merging large units.
    pub compacts: bool,
    /// Whether the budget left something for later.
    pub is_partial: bool,
}

impl Rereads {
    pub fn is_empty(&self) -> bool {
        self.chunks.is_empty() && self.units.is_empty()
    }
}

/// Whether a chunk is far from every limit at which one closes.
fn is_small(chunk: &ChunkInfo) -> bool {
    chunk.rows < CHUNK_ROWS as u64 / 2
        && chunk.bytes < CHUNK_BYTES as u64 / 8
        && chunk.slots() < CHUNK_BLOCKS / 2
}

fn live(unit: &ChunkInfo) -> usize {
    unit.slots() - unit.retired.len()
}

/// The stretch of the heap that one chunk answers for.
struct Segment {
    range: Range<u32>,
    /// Blocks that the chunk holds in vain, or that it lacks.
    stale: usize,
    /// The count of stale blocks at which it is rewritten.
    due_at: usize,
    is_small: bool,
}

impl Manifest {
    /// The segments of the chunks, and then the tail of the heap beyond them.
    fn segments(&self, pending: &BlockSet, blocks: u32) -> Vec<Segment> {
        let mut segments = Vec::<Segment>::new();
        let mut start = 0;

        for chunk in self.chunks.iter().filter(|chunk| !chunk.is_unit) {
            let range = start..chunk.runs[0].end.clamp(start, blocks);
            let good = chunk.slots() - chunk.retired.len() - chunk.live_slots_of(pending).len();
            let size = range.len().max(chunk.slots());
            start = range.end;
            let due_at = size.div_ceil(COMPACT_AT);
            segments.push(Segment { range, stale: size - good, due_at, is_small: is_small(chunk) });
        }
        let due_at = segments.last().map_or(1, |last| last.due_at);
        segments.push(Segment {
            range: start..blocks,
            stale: (blocks - start) as usize,
            due_at,
            is_small: false,
        });
        segments
    }

    /// The units that are mostly superseded, or one of many of their size.
    fn units_to_merge(&self) -> Vec<&ChunkInfo> {
        let tier = |unit: &ChunkInfo| is_small(unit).then(|| live(unit).max(1).ilog(UNITS_PER_TIER));
        let units = || self.chunks.iter().filter(|chunk| chunk.is_unit);
        let tiers: Vec<u32> = units().filter_map(tier).collect();
        let crowded = |own: u32| tiers.iter().filter(|&&other| other == own).count() >= UNITS_PER_TIER;
        let due = |unit: &&ChunkInfo| 2 * live(unit) < unit.slots() || tier(unit).is_some_and(crowded);
        units().filter(due).collect()
    }

    /// What to read so that the store covers the `pending` ones of the heap's `blocks`.
    pub fn plan_rereads(&self, pending: &BlockSet, blocks: u32, budget: Budget) -> Rereads {
        let segments = self.segments(pending, blocks);
        let mut due: Vec<usize> =
            (0..segments.len()).filter(|&i| segments[i].stale >= segments[i].due_at).collect();
        due.sort_by_key(|&i| std::cmp::Reverse(8 * segments[i].stale / segments[i].range.len().max(1)));

        let mut rereads = Rereads { units: pending.clone(), ..Rereads::default() };
        let mut left = budget.chunks;
        for i in due {
            let Range { start, end } = segments[i].range;
            if left == 0 {
                rereads.is_partial = true;
                // A unit would copy much of a chunk that is about to be rewritten anyway.
                if pending.within(start..end).count() >= segments[i].due_at {
                    rereads.units.remove_range(start..end);
                }
                continue;
            }
            let taken = segments[i].range.len().min(left.max(CHUNK_BLOCKS));
            rereads.chunks.insert_range(start..start + taken as u32);
            rereads.units.remove_range(start..end);
            rereads.is_partial |= taken < segments[i].range.len();
            left = left.saturating_sub(taken);
            if let Some(before) = i.checked_sub(1).map(|i| &segments[i]).filter(|before| before.is_small) {
                rereads.chunks.insert_range(before.range.clone());
            }
        }
        rereads.compacts = !rereads.chunks.is_empty();
        for unit in self.units_to_merge() {
            let is_large = live(unit) >= LARGE_UNIT;
            if is_large && budget.chunks == 0 {
                rereads.is_partial = true;
            } else {
                rereads.units.extend(unit.live_blocks());
                rereads.compacts |= is_large;
            }
        }
        rereads.units.truncate(blocks);
        rereads.units.subtract(&rereads.chunks);
        let beyond = rereads.units.iter().nth(budget.units);
        if let Some(beyond) = beyond {
            rereads.units.truncate(beyond);
            rereads.is_partial = true;
        }
        rereads
    }

    /// Adds chunks, and retires the old copies of their blocks and of blocks beyond the heap's `blocks`.
    /// `count_rows` gives the rows in some slots of an old chunk.
    pub fn replace(&mut self, new: Vec<ChunkInfo>, blocks: u32, count_rows: impl Fn(u64, &BlockSet) -> u64) {
        let mut superseded = BlockSet::default();
        new.iter().flat_map(|chunk| &chunk.runs).for_each(|run| superseded.insert_range(run.clone()));
        self.covered.add(&superseded);
        self.covered.truncate(blocks);
        superseded.insert_range(blocks..self.end());

        for old in &mut self.chunks {
            let slots = old.live_slots_of(&superseded);
            old.rows = old.rows.saturating_sub(count_rows(old.id, &slots));
            old.retired.add(&slots);
        }
        self.chunks.retain(|old| old.retired.len() < old.slots());
        self.drift += new.iter().map(|chunk| chunk.rows).sum::<u64>();
        self.chunks.extend(new);
        self.chunks.sort_by_key(|chunk| if chunk.is_unit { u32::MAX } else { chunk.runs[0].end });
    }

    /// Forgets the chunks that `keep` rejects, which makes their blocks pending.
    pub fn retain(&mut self, mut keep: impl FnMut(&ChunkInfo) -> bool) {
        for lost in self.chunks.extract_if(.., |chunk| !keep(chunk)) {
            self.covered.subtract(&lost.live_blocks().collect());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Horizon, Origin};

    const ROWS_PER_BLOCK: usize = 100;

    /// Cuts `blocks` into chunks as a load would.
    fn chunks_of(blocks: &BlockSet, is_unit: bool) -> Vec<ChunkInfo> {
        let blocks: Vec<u32> = blocks.iter().collect();
        let pieces = blocks.chunk_by(|a, b| is_unit || a + 1 == *b).flat_map(|run| run.chunks(1300));
        let info = |piece: &[u32]| ChunkInfo {
            id: 0,
            runs: piece.chunk_by(|a, b| a + 1 == *b).map(|run| run[0]..run[run.len() - 1] + 1).collect(),
            is_unit,
            retired: BlockSet::default(),
            rows: (piece.len() * ROWS_PER_BLOCK) as u64,
            bytes: 1,
            horizon: Horizon::default(),
        };
        pieces.map(info).collect()
    }

    /// Brings the manifest up to date, and returns the count of blocks that it read.
    fn propagate(manifest: &mut Manifest, mut changed: BlockSet, blocks: u32, budget: usize) -> usize {
        let mut read = 0;
        loop {
            let rereads = manifest.plan_rereads(
                &manifest.pending(&changed, blocks),
                blocks,
                Budget { chunks: budget, units: budget },
            );
            let mut new = chunks_of(&rereads.chunks, false);
            new.append(&mut chunks_of(&rereads.units, true));
            manifest.replace(new, blocks, |_, slots| (slots.len() * ROWS_PER_BLOCK) as u64);
            changed.subtract(&rereads.chunks);
            changed.subtract(&rereads.units);
            read += rereads.chunks.len() + rereads.units.len();
            if !rereads.is_partial {
                assert!(manifest.pending(&changed, blocks).is_empty());
                return read;
            }
        }
    }

    fn empty() -> Manifest {
        Manifest::new(Origin { system: 0, database: 0, file_node: 0 }, Vec::new(), 0)
    }

    #[test]
    fn each_block_stays_live_in_exactly_one_chunk() {
        let mut random = fastrand::Rng::with_seed(2);
        let mut manifest = empty();
        let mut blocks = 6000;
        for _ in 0..300 {
            match random.u8(..10) {
                0 => blocks = random.u32(1..9000),
                1 => manifest.retain(|_| random.u8(..4) > 0),
                _ => blocks += random.u32(..20),
            }
            let changed = (0..1 << random.u32(..11)).map(|_| random.u32(..blocks)).collect();
            propagate(&mut manifest, changed, blocks, [500, usize::MAX][random.usize(..2)]);
            let mut live: Vec<u32> = manifest.chunks.iter().flat_map(ChunkInfo::live_blocks).collect();
            live.sort_unstable();
            assert!(live.into_iter().eq(0..blocks) && manifest.covered.iter().eq(0..blocks));
            assert_eq!(manifest.rows(), u64::from(blocks) * ROWS_PER_BLOCK as u64);
        }
    }

    #[test]
    fn large_units_are_merged_only_on_the_budget_for_chunks() {
        let mut manifest = empty();
        let blocks = 20_000;
        let nothing = BlockSet::default();
        propagate(&mut manifest, nothing.clone(), blocks, usize::MAX);
        for unit in 0..UNITS_PER_TIER as u32 {
            manifest.replace(chunks_of(&(unit..blocks).step_by(200).collect(), true), blocks, |_, _| 0);
        }
        let plan = |chunks| manifest.plan_rereads(&nothing, blocks, Budget { chunks, ..Budget::UNLIMITED });
        assert!(plan(0).is_empty() && plan(0).is_partial && !plan(0).compacts);
        assert!(plan(1).units.len() == 100 * UNITS_PER_TIER && plan(1).compacts);
    }

    #[test]
    fn work_and_size_stay_in_proportion_under_steady_changes() {
        let mut random = fastrand::Rng::with_seed(3);
        let mut manifest = empty();
        let mut blocks = 20_000;
        propagate(&mut manifest, BlockSet::default(), blocks, usize::MAX);
        let mut read = 0;
        for _ in 0..1500 {
            blocks += 1;
            read += propagate(&mut manifest, (0..20).map(|_| random.u32(..blocks)).collect(), blocks, 4000);
            assert!(manifest.chunks.len() < 60);
            assert!(manifest.chunks.iter().map(ChunkInfo::slots).sum::<usize>() < blocks as usize * 3 / 2);
        }
        assert!(read < 1500 * 21 * 10, "{read}");
    }
}
