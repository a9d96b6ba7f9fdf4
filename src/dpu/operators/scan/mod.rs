//! The table scan: filters each tile on its encoded values, then decodes only the rows that survive.
//!
//! Rows from the heap are encoded on the spot and take the same path.

mod condition;
mod heap;
mod tables;
mod totals;

use std::cell::Cell;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use offload_plan::{Error, Result};
use offload_store::{Chunk, Effort, Vector};
use offload_vector::{Batch, Rows, TILE};

use super::roles::{Emit, Reader, Source};
use crate::filters::TopFilter;
use crate::runtime::{Cancellation, HostCalls, Observation, Threads, threads_for};
pub use condition::Conditions;
use condition::Selection;
pub use heap::HeapQueue;
pub use tables::{StoredChunk, TableRead, Tables};
use totals::LocalTotals;
pub use totals::Totals;

/// A morsel has at most this many tiles, and fewer where that would leave threads idle.
const MORSEL_TILES: usize = 32;
/// Below a top-N, tiles are filtered this many at a time, so that they meet a recent threshold.
const TOP_TILES: usize = 4;
/// A tile with fewer survivors than this waits for others, since each batch has a fixed cost in every operator.
const FULL_ENOUGH: usize = TILE / 3;
/// A guess, for choosing the count of threads.
const ROWS_PER_BLOCK: usize = 50;

pub struct Scan {
    stored: Vec<StoredChunk>,
    /// A chunk and some of its tiles.
    morsels: Vec<(usize, std::ops::Range<usize>)>,
    next: AtomicUsize,
    heap: Option<HeapQueue>,
    rows: usize,
    conditions: Conditions,
    /// Which of the columns read are passed on.
    output: Vec<usize>,
    /// The pruner of a sort above, and the column of its key.
    top: Option<(usize, Arc<TopFilter>)>,
    /// Whether to start with the last morsel, because the rows that the sort wants are likely there.
    is_backward: bool,
    /// Whether the morsels must be started in the order of their positions, as for a limit.
    pub keeps_order: bool,
    /// Those of a grouping just above.
    pub totals: Option<Arc<Totals>>,
    share: Share,
    cancel: Arc<Cancellation>,
    observer: Observation,
}

/// What one thread keeps from morsel to morsel.
struct Local<'a> {
    conditions: Conditions,
    selections: [Selection; MORSEL_TILES],
    totals: Option<LocalTotals<'a>>,
}

/// Which part of each chunk to read, of how many.
pub type Share = (usize, usize);

pub const WHOLE: Share = (0, 1);

fn rows_of(chunk: &Chunk, (part, parts): Share) -> std::ops::Range<usize> {
    chunk.rows() * part / parts..chunk.rows() * (part + 1) / parts
}

impl Scan {
    pub fn new(
        mut read: TableRead,
        share: Share,
        conditions: Conditions,
        output: Vec<usize>,
        threads: &Threads,
        host: &Arc<HostCalls>,
        observer: Observation,
    ) -> Self {
        let cancel = threads.cancel.clone();
        let threads = threads.limit();
        read.stored.retain(|stored| !conditions.exclude(stored));
        let stored_rows: usize = read.stored.iter().map(|stored| rows_of(&stored.chunk, share).len()).sum();
        let step = (stored_rows / TILE / (8 * threads)).clamp(1, MORSEL_TILES);
        let mut morsels = Vec::new();
        let mut left = stored_rows / TILE;
        for (chunk, stored) in read.stored.iter().enumerate() {
            let own = rows_of(&stored.chunk, share);
            let mut first = own.start / TILE;
            let last = own.end.div_ceil(TILE);
            while first < last && !own.is_empty() {
                // The first are small, so that a LIMIT does not wait for a whole one, and so are the last, so that
                // the threads end together.
                let size = step.min(1 << morsels.len().min(8)).min((left / (2 * threads)).max(2));
                let end = last.min(first + size);
                left = left.saturating_sub(end - first);
                morsels.push((chunk, std::mem::replace(&mut first, end)..end));
            }
        }
        Self {
            morsels,
            next: AtomicUsize::new(0),
            heap: read.heap.map(|(scan, _)| HeapQueue::new(scan, host.clone())),
            rows: stored_rows + read.heap.map_or(0, |(_, blocks)| blocks as usize * ROWS_PER_BLOCK),
            stored: read.stored,
            conditions,
            output,
            top: None,
            is_backward: false,
            keeps_order: false,
            totals: None,
            share,
            cancel,
            observer,
        }
    }

    pub fn below(self, top: Option<(usize, Arc<TopFilter>)>) -> Result<Self> {
        let Some((column, pruner)) = &top else { return Ok(self) };
        let zone = |morsel: Option<&(usize, std::ops::Range<usize>)>| {
            let Some((chunk, tiles)) = morsel else { return Ok(None) };
            let vector = self.stored[*chunk].chunk.vector(self.stored[*chunk].columns[*column])?;
            Ok::<_, Error>(vector.ordinals(tiles.start).map(|ints| ints.zone(tiles.start)))
        };
        // Update units come last, and say nothing about the order of the table.
        let ends = zone(self.morsels.first())?.zip(zone(self.morsels.get(self.morsels.len() / 2))?);
        let is_backward = ends.is_some_and(|(first, later)| {
            if pruner.projection.key.descending { later.min > first.max } else { later.max < first.min }
        });
        Ok(Self { top, is_backward, ..self })
    }

    fn read(
        &self,
        Local { conditions, selections, totals }: &mut Local,
        stored: &StoredChunk,
        tiles: std::ops::Range<usize>,
        emit: Emit,
    ) -> Result<()> {
        // No expression is evaluated on zero rows, which is what the dictionaries of an empty chunk have.
        if tiles.is_empty() {
            return Ok(());
        }
        let vectors: Vec<&Vector> =
            stored.columns.iter().map(|&column| stored.chunk.vector(column)).collect::<Result<_>>()?;
        vectors.iter().for_each(|vector| vector.prefetch_zones(tiles.clone()));
        conditions.prepare(&stored.chunk, &vectors)?;
        let mut decode = |tile: usize, count: usize, rows: Rows| {
            let columns = self.output.iter().map(|&column| vectors[column].decode(tile, rows));
            emit(Batch { rows: count, columns: columns.collect() })
        };
        // The survivors of several tiles, counted from the first, travel as one batch.
        let mut first_tile = 0;
        let mut gathered = Vec::new();
        let own = rows_of(&stored.chunk, self.share);
        let step = if self.top.is_some() { TOP_TILES } else { MORSEL_TILES };
        for first in tiles.clone().step_by(step) {
            let all = &mut selections[..step.min(tiles.end - first)];
            let mut tops = Vec::with_capacity(step);
            (first..)
                .zip(all.iter_mut())
                .for_each(|(tile, it)| it.mask.set_first(stored.chunk.tile_rows(tile)));
            stored.skipped.clear_from(first..first + all.len(), all.iter_mut().map(|it| &mut it.mask));
            for (tile, selection) in (first..).zip(all.iter_mut()) {
                let len = stored.chunk.tile_rows(tile);
                let mask = &mut selection.mask;
                let is_shared = own.start > tile * TILE || own.end < tile * TILE + len;
                if is_shared {
                    mask.clear(0..own.start.saturating_sub(tile * TILE));
                    mask.clear(TILE.min(own.end - tile * TILE)..TILE);
                }
                tops.push(self.top.as_ref().filter(|(column, top)| !top.mask(vectors[*column], tile, mask)));
                let is_whole = stored.skipped.is_empty() && self.top.is_none() && !is_shared;
                selection.count = if is_whole { len } else { mask.count() };
                selection.tile = tile;
                selection.len = len;
                selection.chosen = None;
            }
            conditions.select(&vectors, all)?;
            totals.iter_mut().for_each(|totals| totals.take(&vectors, all));
            for (selection, top) in all.iter_mut().zip(tops).filter(|(it, _)| it.count > 0) {
                let Selection { tile, len, mut count, ref mask, .. } = *selection;
                let mut chosen = selection.chosen.take();
                for &column in self.output.iter().filter(|it| self.observer.is_on() && !conditions.uses(**it))
                {
                    self.observer.report(|| stored.reading(column, count, len));
                }
                if chosen.is_none() && (count < FULL_ENOUGH || (count < len && top.is_some())) {
                    chosen = Some(mask.rows());
                }
                if let Some((column, top)) = top {
                    chosen = top.select(vectors[*column], tile, chosen);
                    count = chosen.as_ref().map_or(len, Vec::len);
                }
                if !gathered.is_empty() && (count >= FULL_ENOUGH || gathered.len() + count > TILE) {
                    decode(first_tile, gathered.len(), Rows::Listed(&gathered))?;
                    gathered.clear();
                }
                match chosen {
                    Some(rows) if count < FULL_ENOUGH => {
                        self.output.iter().for_each(|&column| vectors[column].prefetch(tile, &rows));
                        first_tile = if gathered.is_empty() { tile } else { first_tile };
                        gathered.extend(rows.iter().map(|row| row + ((tile - first_tile) * TILE) as u32));
                    }
                    _ if count == len => decode(tile, count, Rows::All)?,
                    rows => decode(tile, count, rows.as_deref().map_or(Rows::Kept(mask), Rows::Listed))?,
                }
                self.cancel.check()?;
            }
        }
        if !gathered.is_empty() {
            decode(first_tile, gathered.len(), Rows::Listed(&gathered))?;
        }
        conditions.report(stored);
        Ok(())
    }
}

impl Source for Scan {
    fn parallelism(&self) -> usize {
        threads_for(self.rows)
    }

    fn start<'a>(&'a self, threads: usize, morsel: &'a Cell<u64>) -> Reader<'a> {
        let mut local = Local {
            conditions: self.conditions.clone(),
            selections: std::array::from_fn(|_| Selection::empty()),
            totals: self.totals.as_deref().map(Totals::local),
        };
        Box::new(move |emit| {
            // The heap is the slow part, so it goes first unless there is nobody to overlap it with.
            let stored_first =
                (threads == 1 || self.keeps_order) && self.next.load(Relaxed) < self.morsels.len();
            if let Some(heap) = self.heap.as_ref().filter(|_| !stored_first) {
                if let Some((number, rows)) = heap.take(threads - 1)? {
                    morsel.set((self.morsels.len() + number) as u64);
                    let columns = (0..rows.columns.len()).collect();
                    let chunk = Arc::new(Chunk::encode(0, rows, Effort::Quick)?);
                    let tiles = 0..chunk.tiles();
                    self.read(&mut local, &StoredChunk::whole(chunk, columns), tiles, emit)?;
                    return Ok(true);
                }
                if heap.is_read_here() && heap.wait() {
                    return Ok(true);
                }
            }
            let taken = self.next.fetch_add(1, Relaxed);
            let position = if self.is_backward { self.morsels.len().wrapping_sub(taken + 1) } else { taken };
            let Some((chunk, tiles)) = self.morsels.get(position) else {
                return Ok(self.heap.as_ref().is_some_and(|heap| heap.wait()));
            };
            morsel.set(position as u64);
            self.read(&mut local, &self.stored[*chunk], tiles.clone(), emit)?;
            Ok(true)
        })
    }
}
