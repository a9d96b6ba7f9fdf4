//! ORDER BY, with top-K when a limit bounds the rows needed.
//!
//! Each key becomes an unsigned rank, ranks are packed with the row number into one integer where they
//! fit, and those integers are sorted.

use std::cmp::Ordering;

use offload_plan::{Collation, Compare, Result, SortKey, Type};
use offload_store::{Bounds, Column, Data, Interner, TILE, flagged_rows, simd};

use crate::Batch;
use crate::expr::{Evaluators, compare};
use crate::hash::ordinals;
use crate::limit::Window;
use crate::scheduler::{Worker, threads_for};
use crate::task::Sink;

/// A sort is split into pieces of at most this many items, between which it can be cancelled.
const PIECE: usize = 16 * 1024;
/// Beyond this many rows, a limit is applied only after one full sort.
const MAX_TOP: usize = 1 << 18;

pub struct Sort {
    /// The keys, then the columns to pass on.
    pub inputs: Evaluators,
    pub types: Vec<Type>,
    pub keys: Vec<SortKey>,
    pub window: Window,
    /// The window applies to each value of this many leading keys.
    pub per: usize,
}

pub struct Local {
    inputs: Evaluators,
    batches: Vec<(u64, Batch)>,
    rows: usize,
    /// The first key of the last row that is still in the top.
    threshold: Option<Column>,
}

/// Sorts on several threads, by splitting at medians until the pieces are small.
fn sort_by<T: Send>(
    items: &mut [T],
    threads: usize,
    worker: &Worker,
    order: impl Fn(&Worker, &T, &T) -> Ordering + Sync,
) -> Result<()> {
    let mut pieces = vec![items];
    while pieces[0].len() > PIECE {
        let halves = worker.map(threads, pieces, |worker, piece| {
            let middle = piece.len() / 2;
            piece.select_nth_unstable_by(middle, |a, b| order(worker, a, b));
            Ok(piece.split_at_mut(middle))
        })?;
        pieces = halves.into_iter().flat_map(|(low, high)| [low, high]).collect();
    }
    worker.map(threads, pieces, |worker, piece| Ok(piece.sort_unstable_by(|a, b| order(worker, a, b))))?;
    Ok(())
}

/// The rank of each of `count` items, equal for items that `order` holds equal.
fn dense_ranks(
    count: usize,
    threads: usize,
    worker: &Worker,
    order: impl Fn(&Worker, u32, u32) -> Ordering + Sync,
) -> Result<Vec<i64>> {
    let mut items: Vec<u32> = (0..count as u32).collect();
    sort_by(&mut items, threads, worker, |worker, a, b| order(worker, *a, *b))?;
    let mut ranks = vec![0; count];
    for pair in items.windows(2) {
        ranks[pair[1] as usize] =
            ranks[pair[0] as usize] + i64::from(order(worker, pair[0], pair[1]).is_ne());
    }
    Ok(ranks)
}

/// Integers ordered as the values of a column are.
fn sort_ordinals(column: &Column, collation: Collation, worker: &Worker) -> Result<Vec<i64>> {
    let threads = if collation.host.is_some() { 1 } else { threads_for(column.len()) };
    Ok(match &column.data {
        Data::Decimal(decimals) => decimals.units.values.to_vec(),
        Data::Numeric(values) => dense_ranks(values.len(), threads, worker, |_, a, b| {
            values[a as usize].compare(&values[b as usize])
        })?,
        Data::Text(texts) => {
            let (mut interner, mut numbers) = (Interner::default(), Vec::with_capacity(texts.codes.len()));
            for codes in texts.codes.chunks(PIECE) {
                worker.check()?;
                numbers.extend(codes.iter().map(|&code| interner.intern(texts.pool.get(code))));
            }
            let entries = interner.entries();
            entries.check()?;
            let order = |worker: &Worker, a, b| worker.collate(collation, entries.get(a), entries.get(b));
            simd::gather(&dense_ranks(entries.len(), threads, worker, order)?, &numbers)
        }
        _ => ordinals(column).expect("the other forms have ordinals").values.to_vec(),
    })
}

/// Unsigned integers whose ascending order is the wanted one, and the bits that they need.
struct Digit(Vec<u64>, u32);

/// A key's digits, most significant first: one for nulls if there are any, and one for the values.
fn digits(column: &Column, key: &SortKey, worker: &Worker) -> Result<Vec<Digit>> {
    let ordinals = sort_ordinals(column, key.collation, worker)?;
    let (bounds, descending) = (Bounds::of(&ordinals), key.descending);
    let mut ranks =
        simd::map(&ordinals, |value| value.abs_diff(if descending { bounds.max } else { bounds.min }));
    let mut digits = Vec::new();
    if let Some(valid) = &column.valid {
        simd::update(&mut ranks, valid, |rank, valid| rank * u64::from(valid));
        digits.push(Digit(simd::map(valid, |valid| u64::from((valid != 0) == key.nulls_first)), 1));
    }
    digits.push(Digit(ranks, u64::BITS - bounds.span().leading_zeros()));
    Ok(digits)
}

impl Sort {
    fn top(&self) -> Option<usize> {
        Some(self.window.end()).filter(|top| self.per == 0 && (1..=MAX_TOP).contains(top))
    }

    /// Whether rows are compared as they arrive, under a collation that only the backend can apply.
    pub fn needs_host(&self) -> bool {
        self.top().is_some() && self.keys.iter().any(|key| key.collation.host.is_some())
    }

    /// The rows of `batch` that are inside `window`, in order. Ties keep their order.
    fn order(&self, batch: &Batch, window: Window, worker: &Worker) -> Result<Vec<u32>> {
        worker.reserve(batch.rows * (16 + 8 * self.keys.len()))?;
        let by_key = self.keys.iter().zip(&batch.columns).map(|(key, column)| digits(column, key, worker));
        let by_key: Vec<Vec<Digit>> = by_key.collect::<Result<_>>()?;
        let all: Vec<&Digit> = by_key.iter().flatten().collect();
        let threads = threads_for(batch.rows);

        // As many leading digits as fit go into one integer, above the row number.
        let (mut packed, mut bits, mut rest) = (vec![0u128; batch.rows], u32::BITS, all.as_slice());
        while let Some((Digit(ranks, width), later)) =
            rest.split_first().filter(|(digit, _)| bits + digit.1 <= u128::BITS)
        {
            packed.iter_mut().zip(ranks).for_each(|(word, &rank)| *word = *word << width | u128::from(rank));
            (bits, rest) = (bits + width, later);
        }
        packed.iter_mut().zip(0u32..).for_each(|(word, row)| *word = *word << u32::BITS | u128::from(row));
        let order = |_: &Worker, a: &u128, b: &u128| match rest {
            [] => a.cmp(b),
            _ => (a >> u32::BITS).cmp(&(b >> u32::BITS)).then_with(|| {
                let ranks = |word: u128| rest.iter().map(move |digit| digit.0[word as u32 as usize]);
                ranks(*a).cmp(ranks(*b)).then(a.cmp(b))
            }),
        };
        if self.per == 0 && window.end() < packed.len() {
            packed.select_nth_unstable_by(window.end(), |a, b| order(worker, a, b));
            packed.truncate(window.end());
        }
        sort_by(&mut packed, threads, worker, order)?;

        let rows: Vec<u32> = packed.iter().map(|&word| word as u32).collect();
        let same_part = |a: &u32, b: &u32| {
            by_key[..self.per].iter().flatten().all(|digit| digit.0[*a as usize] == digit.0[*b as usize])
        };
        Ok(rows
            .chunk_by(same_part)
            .flat_map(|part| part.iter().skip(window.offset).take(window.count))
            .copied()
            .collect())
    }

    fn gather(&self, mut batches: Vec<(u64, Batch)>, worker: &Worker) -> Result<Batch> {
        batches.sort_by_key(|(position, _)| *position);
        Batch::concat(&batches.into_iter().map(|(_, batch)| batch).collect::<Vec<_>>(), &self.types, worker)
    }

    pub fn finish(&self, locals: Vec<Local>, worker: &Worker) -> Result<Vec<Batch>> {
        let mut all = self.gather(locals.into_iter().flat_map(|local| local.batches).collect(), worker)?;
        if all.rows == 0 {
            return Ok(Vec::new());
        }
        let order = self.order(&all, self.window, worker)?;
        all.columns.drain(..self.keys.len());
        worker.map(threads_for(order.len()), order.chunks(TILE).collect(), |_, rows| Ok(all.take(rows)))
    }
}

impl Sink for Sort {
    type Local = Local;

    fn start(&self) -> Local {
        Local { inputs: self.inputs.clone(), batches: Vec::new(), rows: 0, threshold: None }
    }

    fn push(&self, local: &mut Local, worker: &Worker, batch: Batch) -> Result<()> {
        let mut batch = Batch { rows: batch.rows, columns: local.inputs.evaluate(worker, batch)? };
        if let Some(threshold) = &local.threshold {
            let (key, first) = (&self.keys[0], &batch.columns[0]);
            let op = if key.descending { Compare::Ge } else { Compare::Le };
            let mut contends = compare(op, key.collation, first, threshold, worker);
            if let Some(valid) = &first.valid {
                simd::update(&mut contends, valid, |contends, valid| {
                    if valid != 0 { contends } else { key.nulls_first.into() }
                });
            }
            batch = batch.take(&flagged_rows(&contends, true));
        }
        if batch.rows > 0 {
            local.rows += batch.rows;
            local.batches.push((worker.position.get(), batch));
        }
        if let Some(top) = self.top().filter(|top| {
            local.rows >= TILE / 2 + 2 * top || (local.batches.len() >= 64 && local.rows > 2 * top)
        }) {
            let all = self.gather(std::mem::take(&mut local.batches), worker)?;
            let best = all.take(&self.order(&all, Window { offset: 0, count: top }, worker)?);
            local.threshold = Some(best.columns[0].slice(top - 1, 1)).filter(|last| last.is_valid(0));
            (local.rows, local.batches) = (top, vec![(0, best)]);
        }
        Ok(())
    }
}
