//! The table scan: filters each tile on its encoded values, then decodes only the rows that survive.
//!
//! Rows from the heap are encoded on the spot and take the same path.

mod condition;
mod heap;
mod shape;
mod survivors;
mod tables;
mod totals;

use std::cell::Cell;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};

use offload_plan::{ColumnId, Error, Field, Result, ScanColumn, attnums_of};
use offload_store::{Chunk, Effort, Vector};
use offload_vector::{Batch, Rows, TILE};

use super::roles::{Emit, Reader, Source};
use crate::filters::TopFilter;
use crate::runtime::{Cancellation, Observation, Runtime, threads_for};
pub use condition::Conditions;
use condition::Selection;
pub use heap::HeapQueue;
pub use survivors::{Reuse, Survivors};
pub use tables::{StoredChunk, TableRead, Tables};
use totals::LocalTotals;
pub use totals::Totals;

/// A morsel has at most this many tiles, and fewer where that would leave threads idle.
const MORSEL_TILES: usize = 32;
/// Or, where its rows need not wait in memory for a client, those of a chunk: one thread then works out its dictionaries.
const CHUNK_TILES: usize = 72;
/// Below a top-N, tiles are filtered this many at a time, so that they meet a recent threshold.
const TOP_TILES: usize = 4;
/// A tile with fewer survivors than this waits for others, since each batch has a fixed cost in every operator.
const FULL_ENOUGH: usize = TILE / 3;
/// A guess, for choosing the count of threads.
const ROWS_PER_BLOCK: usize = 50;

pub struct Scan {
    stored: Vec<StoredChunk>,
    /// For each column, which of the heap's it comes from, and the field that it is of that.
    sources: Vec<(usize, Option<Field>)>,
    /// For each chunk, once it is read, those of its columns that are fields.
    fields: Vec<OnceLock<Result<Fields>>>,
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

type Fields = Vec<Option<Vector>>;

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

/// Decodes `count` rows, in several batches if they are too large for one. Each comes with its rows.
#[inline]
fn decode_pieces(
    vectors: &[&Vector],
    tile: usize,
    count: usize,
    rows: Rows,
    mut take: impl FnMut(Batch, Rows) -> Result<()>,
) -> Result<()> {
    let mut decode = |count, rows: Rows| {
        take(Batch { rows: count, columns: vectors.iter().map(|it| it.decode(tile, rows)).collect() }, rows)
    };
    let Some(most) = vectors.iter().map(|it| it.piece_rows() as u32).min().filter(|most| *most < TILE as u32)
    else {
        return decode(count, rows);
    };
    let rows = rows.list().unwrap_or_else(|| (0..count as u32).collect());
    rows.chunk_by(|a, b| a / most == b / most).try_for_each(|rows| decode(rows.len(), Rows::Listed(rows)))
}

impl Scan {
    pub fn new(
        mut read: TableRead,
        columns: &[(ColumnId, ScanColumn)],
        share: Share,
        conditions: Conditions,
        output: Vec<usize>,
        is_streamed: bool,
        Runtime { threads, host, observer, .. }: &Runtime,
    ) -> Self {
        let cancel = threads.cancel.clone();
        let threads = threads.limit();
        let attnums = attnums_of(columns);
        let source = |(_, column): &(ColumnId, ScanColumn)| {
            let position = attnums.iter().position(|own| *own == column.attnum).expect("it is among them");
            (position, column.part().cloned())
        };
        let sources: Vec<_> = columns.iter().map(source).collect();
        for stored in read.stored.iter_mut().filter(|_| attnums.len() < columns.len()) {
            stored.columns = sources.iter().map(|(position, _)| stored.columns[*position]).collect();
        }
        read.stored.retain(|stored| !conditions.exclude(stored));
        let stored_rows: usize = read.stored.iter().map(|stored| rows_of(&stored.chunk, share).len()).sum();
        let step = (stored_rows / TILE / (8 * threads))
            .clamp(1, if is_streamed { MORSEL_TILES } else { CHUNK_TILES });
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
            fields: read.stored.iter().map(|_| OnceLock::new()).collect(),
            stored: read.stored,
            sources,
            conditions,
            output,
            top: None,
            is_backward: false,
            keeps_order: false,
            totals: None,
            share,
            cancel,
            observer: observer.clone(),
        }
    }

    pub fn below(self, top: Option<(usize, Arc<TopFilter>)>) -> Result<Self> {
        let Some((column, pruner)) = &top else { return Ok(self) };
        let zone = |morsel: Option<&(usize, std::ops::Range<usize>)>| {
            let Some((chunk, tiles)) = morsel else { return Ok(None) };
            let stored = &self.stored[*chunk];
            let vector = match &self.sources[*column].1 {
                Some(_) => self.vectors(stored, &self.fields[*chunk])?[*column],
                None => stored.chunk.vector(stored.columns[*column])?,
            };
            Ok::<_, Error>(vector.ordinals(tiles.start).map(|ints| ints.zone(tiles.start)))
        };
        // Update units come last, and say nothing about the order of the table.
        let ends = zone(self.morsels.first())?.zip(zone(self.morsels.get(self.morsels.len() / 2))?);
        let is_backward = ends.is_some_and(|(first, later)| {
            if pruner.projection.key.descending { later.min > first.max } else { later.max < first.min }
        });
        Ok(Self { top, is_backward, ..self })
    }

    fn vectors<'a>(
        &self,
        StoredChunk { chunk, columns, .. }: &'a StoredChunk,
        fields: &'a OnceLock<Result<Fields>>,
    ) -> Result<Vec<&'a Vector>> {
        let field = |((_, field), column): (&(usize, Option<Field>), &usize)| {
            field.as_ref().map(|field| chunk.field(*column, field)).transpose()
        };
        let fields = fields.get_or_init(|| self.sources.iter().zip(columns).map(field).collect());
        let all = fields.as_ref().map_err(Error::clone)?.iter().zip(columns);
        all.map(|(field, column)| field.as_ref().map_or_else(|| chunk.vector(*column), Ok)).collect()
    }

    fn read(
        &self,
        Local { conditions, selections, totals }: &mut Local,
        stored: &StoredChunk,
        fields: &OnceLock<Result<Fields>>,
        tiles: std::ops::Range<usize>,
        emit: Emit,
    ) -> Result<()> {
        // No expression is evaluated on zero rows, which is what the dictionaries of an empty chunk have.
        if tiles.is_empty() {
            return Ok(());
        }
        // This comes before any other column is opened. The pruner's count of rows then includes skipped ones.
        if let Some((column, top)) = &self.top
            && self.sources[*column].1.is_none()
            && self.share == WHOLE
        {
            let rows = tiles.clone().map(|tile| stored.chunk.tile_rows(tile)).sum();
            if top.excludes(stored.chunk.vector(stored.columns[*column])?, tiles.clone(), rows) {
                return Ok(());
            }
        }
        let vectors = self.vectors(stored, fields)?;
        vectors.iter().for_each(|vector| vector.prefetch_zones(tiles.clone()));
        conditions.prepare(stored, &vectors)?;
        let output: Vec<&Vector> = self.output.iter().map(|&column| vectors[column]).collect();
        let mut decode =
            |tile, count, rows: Rows| decode_pieces(&output, tile, count, rows, |batch, _| emit(batch));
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
                    let columns = self.sources.iter().map(|(column, _)| *column).collect();
                    let chunk = Arc::new(Chunk::encode(0, rows, Effort::Quick)?);
                    let tiles = 0..chunk.tiles();
                    self.read(
                        &mut local,
                        &StoredChunk::whole(chunk, columns),
                        &OnceLock::new(),
                        tiles,
                        emit,
                    )?;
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
            self.read(&mut local, &self.stored[*chunk], &self.fields[*chunk], tiles.clone(), emit)?;
            Ok(true)
        })
    }
}
