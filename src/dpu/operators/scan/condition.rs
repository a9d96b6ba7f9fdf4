//! The conditions of a scan, each in the fastest form that a chunk's encoding allows.
//!
//! They run in the order that has paid best so far, except that those which can fail run last, as written.

use std::cmp::Ordering::{Equal, Greater, Less};
use std::sync::Arc;
use std::time::Instant;

use offload_functions::scalar::is_true;
use offload_functions::{Environment, Evaluator, Properties, only_text_column};
use offload_plan::{ColumnId, Compare, Expr, Result, Type};
use offload_store::{Chunk, IntVector, Vector};
use offload_vector::{Batch, Bounds, Data, Mask, Pool, Rows, TILE, flagged_rows, simd};

use super::decode_pieces;
use super::shape::{Encoded, Matching, Shape, as_bound, as_pair, as_spelled, position_in, units_within};
use super::survivors::{Reuse, Tiles};
use super::tables::StoredChunk;
use crate::filters::{KeyFilter, MeteredFilter};
use crate::runtime::{Observation, Work};

/// Conditions are reordered after this many tiles.
const REORDER_TILES: usize = 16;
/// A join filter that passes more than this is not worth its time, and rests between trials.
const USELESS_FILTER: f32 = 0.75;
/// The relative time to decode a string and look it up in a join filter.
const TEXT_FILTER_WEIGHT: f32 = 15.0;
/// A list of rows beats a mask once it spares most of a tile's cache lines: below one row in 32 for 8-byte lanes.
const SPARSE_ROWS_FOR_BYTE: usize = TILE / 32 / 8;
/// A look-up costs more than a comparison, so it needs this many rows for a mask to win.
const DENSE_ROWS: usize = TILE / 4;

/// The `count` rows that are left of the `len` of a tile: those that are chosen, or else those of the mask.
pub struct Selection {
    pub tile: usize,
    pub len: usize,
    pub count: usize,
    pub mask: Mask,
    pub chosen: Option<Vec<u32>>,
}

impl Selection {
    pub fn empty() -> Self {
        Self { tile: 0, len: 0, count: 0, mask: Mask::first(0), chosen: None }
    }
}

#[derive(Clone)]
struct Condition {
    /// The scan's columns that it uses; `evaluator` sees just these.
    columns: Vec<usize>,
    evaluator: Evaluator,
    shape: Shape,
    encoded: Encoded,
    can_fail: bool,
    /// The nanoseconds for a row that is decoded and evaluated: a guess at first, and then as measured.
    weight: f32,
    rows_in: f32,
    rows_out: f32,
    /// What a join filter has not yet told its meter.
    counts: [usize; 3],
    /// For an observer, the rows that it has tested of each tile, and the tile's.
    visits: Vec<(usize, usize)>,
    /// For a join filter that shares its work with other scans, and its part of that in the current chunk.
    reuse: Option<Reuse>,
    survivors: Option<Tiles>,
}

#[derive(Clone)]
pub struct Conditions {
    env: Arc<dyn Environment>,
    observer: Observation,
    list: Vec<Condition>,
    prepared_for: Option<Arc<Chunk>>,
    tiles: usize,
}

/// Lanes of one byte are looked up within a register, which is as quick as a comparison.
fn dense_rows(ints: &IntVector) -> usize {
    if ints.width() <= 1 { 4 * SPARSE_ROWS_FOR_BYTE } else { DENSE_ROWS }
}

/// Compares two tiles in narrow lanes, if their values are close enough together and `count` rows are worth it.
fn keep_pairs(op: Compare, pair: [&IntVector; 2], tile: usize, count: usize, mask: &mut Mask) -> bool {
    let Bounds { min, max } = pair[0].zone(tile).union(pair[1].zone(tile));
    let flags = if max.abs_diff(min) <= i16::MAX as u64 && count >= DENSE_ROWS / 12 {
        compare_tiles(op, pair, tile, |value| value.wrapping_sub(min) as i16)
    } else if max.abs_diff(min) <= i32::MAX as u64 && count >= DENSE_ROWS / 2 {
        compare_tiles(op, pair, tile, |value| value.wrapping_sub(min) as i32)
    } else {
        return false;
    };
    mask.keep_flagged(&flags);
    true
}

fn compare_tiles<T: Copy + Ord>(
    op: Compare,
    pair: [&IntVector; 2],
    tile: usize,
    narrow: impl Fn(i64) -> T + Copy,
) -> Vec<u8> {
    let [a, b] = pair.map(|ints| ints.decode_as(tile, Rows::All, narrow));
    let [less, equal, greater] = [Less, Equal, Greater].map(|order| op.holds(order));
    simd::zip(&a, &b, |a, b| u8::from((a < b) & less | (a == b) & equal | (a > b) & greater))
}

impl Condition {
    fn new(predicate: &Expr, shape: Shape, env: &Arc<dyn Environment>) -> Self {
        let used: Vec<ColumnId> = predicate.columns().into_iter().collect();
        let mut local = predicate.clone();
        local.rename(&|id| Some(ColumnId(used.binary_search(&id).ok()? as u32)));
        let text = predicate.contains(&mut |expr| expr.ty == Type::Text);
        Self {
            columns: used.iter().map(|id| id.0 as usize).collect(),
            evaluator: Evaluator::new(&local, env),
            shape,
            encoded: Encoded::No,
            can_fail: predicate.can_fail(),
            weight: predicate.size() as f32 * if text { 5.0 } else { 0.4 },
            rows_in: 2.0,
            rows_out: 1.0,
            counts: [0; 3],
            visits: Vec::new(),
            reuse: None,
            survivors: None,
        }
    }

    fn is_resting(&self) -> bool {
        matches!(self.shape, Shape::Join(..)) && self.rows_out > USELESS_FILTER * self.rows_in
    }

    /// The time spent for each row dropped.
    fn price(&self) -> f32 {
        let time = match self.encoded {
            Encoded::Within(_) | Encoded::Outside(_) => 0.05,
            Encoded::Entries(ref bitmap, _) if bitmap.len() <= 16 => 0.15,
            Encoded::Join(_) if self.survivors.as_ref().is_some_and(|tiles| tiles[0].get().is_some()) => 0.05,
            Encoded::Pair(_) => 0.4,
            Encoded::Entries(..) | Encoded::Join(_) => 0.6,
            Encoded::Spelled(..) => 1.5,
            Encoded::Matching(_) => 8.0,
            Encoded::No => self.weight,
        };
        if self.can_fail { f32::INFINITY } else { time / (1.001 - self.rows_out / self.rows_in) }
    }

    fn encode(&mut self, vectors: &[&Vector]) -> Result<Encoded> {
        Ok(match &self.shape {
            Shape::Range(_) if !self.columns[1..].iter().all(|other| vectors[*other].is_absent()) => {
                Encoded::No
            }
            Shape::Range(comparisons) => units_within(comparisons, vectors[self.columns[0]].scale())
                .map_or(Encoded::No, Encoded::Within),
            Shape::Join(filter, _) if matches!(**filter, KeyFilter::Texts(_)) => {
                let entries = |pool: &Arc<Pool>| Encoded::entries(&filter.test(&pool.clone().into()));
                vectors[self.columns[0]].dictionary().map_or(Encoded::No, entries)
            }
            Shape::Join(filter, _) => Encoded::Join(filter.clone()),
            Shape::Text(_) if let Some(pool) = vectors[self.columns[0]].dictionary() => {
                let entries =
                    Batch { rows: pool.len(), columns: vec![Data::Text(pool.clone().into()).into()] };
                Encoded::of_entries(&is_true(&self.evaluator.evaluate(&entries)?.stretched(pool.len())))
            }
            Shape::Spelled(text, is_equal) if let Some(pool) = vectors[self.columns[0]].dictionary() => {
                [Encoded::Outside, Encoded::Within][usize::from(*is_equal)](position_in(pool, text))
            }
            Shape::Spelled(text, is_equal) if vectors[self.columns[0]].is_compressed() => {
                Encoded::Spelled(text.clone(), *is_equal)
            }
            Shape::Text(matching) if vectors[self.columns[0]].is_compressed() => {
                matching.on(vectors[self.columns[0]])
            }
            Shape::Fixed(encoded) => encoded.clone(),
            Shape::Pair(op) if vectors[self.columns[0]].scale() == vectors[self.columns[1]].scale() => {
                Encoded::Pair(*op)
            }
            Shape::Text(_) | Shape::Spelled(..) | Shape::Pair(_) | Shape::General => Encoded::No,
        })
    }

    /// Clears the rows that fail from a mask of `count` rows, if that is the quicker way. Tells whether it was.
    fn keep(&self, vectors: &[&Vector], tile: usize, count: usize, mask: &mut Mask) -> bool {
        let ordinals = |at: usize| vectors[*self.columns.get(at)?].ordinals(tile);
        match (&self.encoded, ordinals(0)) {
            (Encoded::Within(range), Some(ints)) if count >= SPARSE_ROWS_FOR_BYTE * ints.width() => {
                ints.keep_range(tile, *range, mask)
            }
            (Encoded::Outside(range), Some(ints)) if count >= SPARSE_ROWS_FOR_BYTE * ints.width() => {
                let mut inside = mask.clone();
                ints.keep_range(tile, *range, &mut inside);
                mask.remove(&inside);
            }
            (Encoded::Spelled(text, is_equal), _) => {
                let mut equal = mask.clone();
                vectors[self.columns[0]].keep_equal(tile, text, &mut equal);
                if *is_equal { *mask = equal } else { mask.remove(&equal) }
            }
            (Encoded::Matching(matcher), _) if count >= DENSE_ROWS => {
                vectors[self.columns[0]].keep_matching(tile, matcher, mask)
            }
            (Encoded::Entries(bitmap, min), Some(ints)) if count >= dense_rows(ints) => {
                ints.keep_members(tile, bitmap, *min, mask)
            }
            (Encoded::Join(filter), Some(ints)) if count >= dense_rows(ints) => {
                return filter.keep(ints, tile, mask);
            }
            (Encoded::Pair(op), Some(ints)) => {
                return ordinals(1).is_some_and(|other| keep_pairs(*op, [ints, other], tile, count, mask));
            }
            _ => return false,
        }
        true
    }

    /// Drops the nulls, and all rows if the tile's bounds rule them out.
    fn check_zone(&mut self, vectors: &[&Vector], Selection { tile, mask, count, .. }: &mut Selection) {
        for vector in self.columns.iter().map(|&column| vectors[column]).filter(|vector| vector.has_nulls()) {
            vector.keep_valid(*tile, mask);
            *count = mask.count();
        }
        let excluded = match (&self.encoded, vectors[self.columns[0]].ordinals(*tile)) {
            (Encoded::Within(range), Some(ints)) => !range.overlaps(ints.zone(*tile)),
            (Encoded::Entries(bitmap, min), Some(ints)) => {
                !Bounds { min: *min, max: min.saturating_add(64 * bitmap.len() as i64) }
                    .overlaps(ints.zone(*tile))
            }
            (Encoded::Join(filter), Some(ints)) => !filter.may_meet(ints.zone(*tile)),
            _ => false,
        };
        if excluded {
            self.counts[0] += std::mem::take(count);
        }
    }

    /// Starts to fetch the rows that it will look up one by one.
    fn prefetch(&self, vectors: &[&Vector], Selection { tile, count, mask, chosen, .. }: &mut Selection) {
        let is_look_up =
            matches!(self.encoded, Encoded::Entries(..) | Encoded::Join(_)) && self.survivors.is_none();
        let ints = self.columns.first().and_then(|column| vectors[*column].ordinals(*tile));
        if is_look_up && !self.is_resting() && ints.is_some_and(|ints| (1..dense_rows(ints)).contains(count))
        {
            vectors[self.columns[0]].prefetch(*tile, chosen.get_or_insert_with(|| mask.rows()));
        }
    }

    fn narrow(
        &mut self,
        vectors: &[&Vector],
        rows: &mut Selection,
        is_trial: bool,
        env: &dyn Environment,
        is_observed: bool,
    ) -> Result<()> {
        let Selection { tile, len, mask, count, chosen } = rows;
        let before = *count;
        if self.is_resting() && !is_trial {
            self.counts = self.counts.map(|rows| rows + before);
            return Ok(());
        }
        self.visits.extend(is_observed.then_some((before, *len)));
        let is_exact = self.reuse.as_ref().is_some_and(|reuse| reuse.is_exact);
        let known = self.survivors.as_ref().and_then(|tiles| tiles[*tile].get()).filter(|_| chosen.is_none());
        if let Some(known) = known {
            mask.keep(known);
            *count = mask.count();
        }
        if known.is_some() && (is_exact || *count == 0) {
            // Nothing is left to test.
        } else if chosen.is_none() && self.keep(vectors, *tile, *count, mask) {
            *count = mask.count();
            if let Some(tiles) = self.survivors.as_ref().filter(|_| is_exact && before == *len) {
                tiles[*tile].get_or_init(|| Box::new(mask.clone()));
            }
        } else {
            let rows = (*count < *len).then(|| chosen.take().unwrap_or_else(|| mask.rows()));
            *count = chosen.insert(self.select(vectors, *tile, *len, rows.as_deref())?).len();
            env.check()?;
        }
        (self.counts[0], self.counts[1]) = (self.counts[0] + before, self.counts[1] + *count);
        // Recent tiles count most, because data is often clustered.
        self.rows_in = 0.9 * self.rows_in + before as f32;
        self.rows_out = 0.9 * self.rows_out + *count as f32;
        Ok(())
    }

    /// Those of `rows` that pass. The caller has dropped the nulls of an encoded condition.
    fn select(
        &mut self,
        vectors: &[&Vector],
        tile: usize,
        len: usize,
        rows: Option<&[u32]>,
    ) -> Result<Vec<u32>> {
        let ordinals = self.columns.first().and_then(|&column| vectors[column].ordinals(tile));
        Ok(match (&self.encoded, ordinals) {
            (&Encoded::Within(Bounds { min, max }), Some(ints)) => {
                ints.select(tile, rows, move |value| (min <= value) & (value <= max))
            }
            (&Encoded::Outside(Bounds { min, max }), Some(ints)) => {
                ints.select(tile, rows, move |value| (value < min) | (max < value))
            }
            (Encoded::Entries(bitmap, min), Some(ints)) => ints.select_members(tile, rows, bitmap, *min),
            (Encoded::Join(filter), Some(ints)) => filter.select(ints, tile, rows),
            _ => {
                let used: Vec<&Vector> = self.columns.iter().map(|&column| vectors[column]).collect();
                let mut kept = Vec::new();
                decode_pieces(&used, tile, rows.map_or(len, <[u32]>::len), rows.into(), |batch, rows| {
                    let passed = match &self.shape {
                        Shape::Join(filter, _) => flagged_rows(&filter.test(batch.columns[0].texts()), true),
                        _ => self.evaluator.select(&batch)?,
                    };
                    let passed = rows.list().map(|rows| simd::gather(&rows, &passed)).unwrap_or(passed);
                    if kept.is_empty() {
                        kept = passed
                    } else {
                        kept.extend(passed)
                    }
                    Ok(())
                })?;
                kept
            }
        })
    }
}

impl Conditions {
    /// Columns in `predicates` and `filters` are positions among the columns that the scan reads.
    pub fn new(
        predicates: &[Expr],
        filters: Vec<(usize, MeteredFilter, Option<Reuse>)>,
        env: &Arc<dyn Environment>,
        observer: Observation,
    ) -> Self {
        let mut list = Vec::new();
        let mut ranged = Vec::new();
        for predicate in predicates {
            let Some((column, ..)) = as_bound(predicate) else {
                let text = only_text_column(predicate).is_some()
                    && !predicate.can_fail()
                    && predicate.rejects_nulls(&predicate.columns());
                let shape = match Encoded::of_constants(predicate) {
                    Some(encoded) => Shape::Fixed(encoded),
                    None if text => {
                        as_spelled(predicate).unwrap_or_else(|| Shape::Text(Matching::new(predicate)))
                    }
                    None => as_pair(predicate).map_or(Shape::General, Shape::Pair),
                };
                list.push(Condition::new(predicate, shape, env));
                continue;
            };
            if !ranged.contains(&column) {
                ranged.push(column);
                let same = predicates.iter().filter_map(|other| {
                    Some((other.clone(), as_bound(other).filter(|bound| bound.0 == column)?))
                });
                let (terms, bounds) = same.map(|(term, (_, op, value))| (term, (op, value))).unzip();
                list.push(Condition::new(&Expr::all(terms), Shape::Range(bounds), env));
            }
        }
        for (column, (filter, meter), reuse) in filters {
            list.push(Condition {
                columns: vec![column],
                weight: TEXT_FILTER_WEIGHT,
                reuse,
                ..Condition::new(&Expr::boolean(true), Shape::Join(filter, meter), env)
            });
        }
        Self { env: env.clone(), observer, list, prepared_for: None, tiles: 0 }
    }

    pub(super) fn prepare(
        &mut self,
        StoredChunk { chunk, columns, .. }: &StoredChunk,
        vectors: &[&Vector],
    ) -> Result<()> {
        if !self.prepared_for.as_ref().is_some_and(|prepared| Arc::ptr_eq(prepared, chunk)) {
            for condition in &mut self.list {
                condition.encoded = condition.encode(vectors)?;
                condition.survivors = condition
                    .reuse
                    .as_ref()
                    .and_then(|reuse| reuse.tiles(chunk, columns[condition.columns[0]]));
            }
            self.prepared_for = Some(chunk.clone());
        }
        Ok(())
    }

    /// Whether a chunk's bounds show that none of its rows passes.
    pub(super) fn exclude(&self, stored: &StoredChunk) -> bool {
        self.list.iter().any(|condition| {
            let (Shape::Range(comparisons), [_]) = (&condition.shape, &condition.columns[..]) else {
                return false;
            };
            let bounds = stored.chunk.bounds(stored.columns[condition.columns[0]]);
            bounds.is_some_and(|own| units_within(comparisons, 0).is_some_and(|range| !range.overlaps(own)))
        })
    }

    pub(super) fn uses(&self, column: usize) -> bool {
        self.list.iter().any(|condition| condition.columns.contains(&column))
    }

    pub(super) fn report(&mut self, stored: &StoredChunk) {
        for condition in &mut self.list {
            if let Shape::Join(_, meter) = &condition.shape {
                meter.add(std::mem::take(&mut condition.counts));
            }
            for (rows, len) in condition.visits.drain(..) {
                condition
                    .columns
                    .iter()
                    .for_each(|column| self.observer.report(|| stored.reading(*column, rows, len)));
                // The steps of a decoded condition are counted as it is evaluated.
                self.observer
                    .report(|| Work::Filtered(if let Encoded::No = condition.encoded { 0 } else { rows }));
            }
        }
    }

    /// Narrows the selections of consecutive tiles. Each condition goes over all of them before the next does,
    /// because the processor's prefetching needs long runs of one column.
    pub(super) fn select(&mut self, vectors: &[&Vector], all: &mut [Selection]) -> Result<()> {
        let seen = self.tiles;
        let is_trial = |at: usize| seen + at < 2 || (seen + at).is_multiple_of(REORDER_TILES);
        if (0..all.len()).any(is_trial) {
            self.list.sort_by(|a, b| a.price().total_cmp(&b.price()));
        }
        self.tiles += all.len();
        // The zone maps and null masks come first, since they cost next to nothing.
        for condition in self.list.iter_mut().filter(|condition| !matches!(condition.encoded, Encoded::No)) {
            all.iter_mut().filter(|it| it.count > 0).for_each(|it| condition.check_zone(vectors, it));
        }
        // A simulator's counts must not depend on the clock.
        let may_time = self.list.len() > 1 && !self.observer.is_on();
        for condition in &mut self.list {
            let is_timed = may_time && !condition.can_fail && matches!(condition.encoded, Encoded::No);
            let start = is_timed.then(|| (Instant::now(), all.iter().map(|it| it.count).sum::<usize>()));
            for at in 0..all.len() {
                all.get_mut(at + 1).into_iter().for_each(|next| condition.prefetch(vectors, next));
                if all[at].count > 0 {
                    condition.narrow(
                        vectors,
                        &mut all[at],
                        is_trial(at),
                        &*self.env,
                        self.observer.is_on(),
                    )?;
                }
            }
            if let Some((start, rows)) = start.filter(|(_, rows)| *rows >= TILE && !condition.is_resting()) {
                // A thread that lost its core for a while must not spoil the order.
                let measured = start.elapsed().as_nanos() as f32 / rows as f32;
                condition.weight = 0.5 * (condition.weight + measured.min(8.0 * condition.weight));
            }
        }
        Ok(())
    }
}
