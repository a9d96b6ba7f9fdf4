//! Folds an associative operation over many spans of the same rows, in less than quadratic time.

use std::ops::Range;

use offload_plan::Result;
use offload_plan::interrupt::Paced;

use crate::environment::{Environment, Span};

/// A range of up to this many rows is folded row by row.
const SHORT: usize = 16;
const ROWS_BETWEEN_CHECKS: usize = 1 << 16;

/// Each level has the fold of every aligned block of rows, with blocks twice as long as on the level below.
struct Tree<T>(Vec<Vec<Option<T>>>);

/// The fold of each span, in row order. `value` gives nothing for a row that does not count.
pub fn fold_spans<T: Clone>(
    rows: usize,
    spans: &[Span],
    value: impl Fn(usize) -> Option<T>,
    combine: impl Fn(&T, &T) -> T,
    env: &dyn Environment,
) -> Result<Vec<Option<T>>> {
    let join = |a: Option<T>, b: Option<T>| match (&a, &b) {
        (Some(a), Some(b)) => Some(combine(a, b)),
        _ => a.or(b),
    };
    let one_by_one = |first: Option<T>, range: Range<usize>| range.paced().map(&value).fold(first, &join);
    let mut tree = None::<Tree<T>>;
    let mut results = Vec::with_capacity(spans.len());
    // For each of a span's three parts: the last range, and its fold.
    let mut last: [(Range<usize>, Option<T>); 3] = Default::default();
    // The rows folded one by one from scratch. The tree is built once they outnumber all rows a few times.
    let mut spent = 0;
    for (number, span) in spans.iter().enumerate() {
        if number % 1024 == 0 {
            env.check()?;
        }
        let mut total = None;
        for (range, (known, folded)) in span.iter().zip(&mut last).filter(|(range, _)| !range.is_empty()) {
            let range = range.start as usize..range.end as usize;
            *folded = if known.start == range.start && known.end <= range.end {
                one_by_one(folded.take(), known.end..range.end)
            } else if range.len() <= SHORT || spent < 2 * rows {
                spent += range.len();
                one_by_one(None, range.clone())
            } else {
                tree.get_or_insert_with(|| Tree::new((0..rows).paced().map(&value).collect(), join))
                    .fold(range.clone(), join)
            };
            *known = range;
            total = join(total, folded.clone());
        }
        results.push(total);
    }
    Ok(results)
}

/// Like `fold_spans`, for an operation that rounds: each span is folded from its first row to its last. As in
/// PostgreSQL, that takes quadratic time unless the spans only grow.
pub fn fold_in_order<T: Copy>(
    spans: &[Span],
    value: impl Fn(usize) -> Option<T>,
    combine: impl Fn(&T, &T) -> T,
    env: &dyn Environment,
) -> Result<Vec<Option<T>>> {
    let mut results = Vec::with_capacity(spans.len());
    let mut unchecked = 0;
    let mut extend = |mut total: Option<T>, rows: Range<u32>| {
        let mut rows = rows.start as usize..rows.end as usize;
        while !rows.is_empty() {
            let piece = rows.start..rows.end.min(rows.start + ROWS_BETWEEN_CHECKS);
            rows.start = piece.end;
            unchecked += piece.len();
            let mut values = piece.filter_map(&value);
            total = total
                .or_else(|| values.next())
                .map(|first| values.fold(first, |total, next| combine(&total, &next)));
            if unchecked >= ROWS_BETWEEN_CHECKS {
                unchecked = 0;
                env.check()?;
            }
        }
        Result::<_>::Ok(total)
    };
    let mut known = 0..0;
    let mut head = None;
    for [first, later @ ..] in spans {
        head = match known.start == first.start && known.end <= first.end {
            true => extend(head, known.end..first.end)?,
            false => extend(None, first.clone())?,
        };
        known = first.clone();
        results.push(later.iter().cloned().try_fold(head, &mut extend)?);
    }
    Ok(results)
}

impl<T: Clone> Tree<T> {
    fn new(leaves: Vec<Option<T>>, join: impl Fn(Option<T>, Option<T>) -> Option<T>) -> Self {
        let above = |level: &Vec<Option<T>>| {
            (level.len() > 1).then(|| {
                level.as_chunks().0.iter().paced().map(|[a, b]| join(a.clone(), b.clone())).collect()
            })
        };
        Self(std::iter::successors(Some(leaves), above).collect())
    }

    fn fold(&self, mut range: Range<usize>, join: impl Fn(Option<T>, Option<T>) -> Option<T>) -> Option<T> {
        let mut total = None;
        while !range.is_empty() {
            let level = range.start.trailing_zeros().min(range.len().ilog2());
            total = join(total, self.0[level as usize][range.start >> level].clone());
            range.start += 1 << level;
        }
        total
    }
}

/// The sum over each frame, from running totals. No total may overflow.
pub fn frame_totals(values: impl Iterator<Item = i64>, frames: &[Span]) -> Vec<i64> {
    let running: Vec<i64> = [0]
        .into_iter()
        .chain(values.paced())
        .scan(0, |total, value| Some(*total + value).inspect(|new| *total = *new))
        .collect();
    let sum = |frame: &Span| {
        frame.iter().map(|part| running[part.end as usize] - running[part.start as usize]).sum()
    };
    frames.iter().paced().map(sum).collect()
}
