//! Bounds batches of computed values in bytes, as `TILE` bounds them in rows.
//!
//! Stored values are measured, and a wide batch is cut before an operator sees it. The size of computed values is
//! known only afterwards, so a kernel gives up with `Error::TooWide`, and is then tried on fewer rows.

use std::cell::Cell;
use std::ops::Range;

use offload_plan::{Error, Result};
use offload_vector::BATCH_BYTES;

use crate::environment::Environment;

/// The most bytes for the result of one function. It is more than a batch has, so that a few copies of the input need no second try.
pub const COMPUTED_BYTES: usize = 4 * BATCH_BYTES;

thread_local! {
    static MAY_RETRY: Cell<bool> = const { Cell::new(false) };
}

/// Fails if `bytes` are too many for one result, and the caller can try fewer rows.
#[inline]
pub fn check_width(bytes: usize) -> Result<()> {
    if bytes > COMPUTED_BYTES && MAY_RETRY.get() { Err(Error::TooWide) } else { Ok(()) }
}

/// Passes to `take` what `compute` gives for consecutive ranges of `rows`, each as long as its values allow.
/// An attempt of `compute` that fails must have no effect.
pub fn in_pieces<T>(
    rows: usize,
    env: &dyn Environment,
    mut compute: impl FnMut(Range<usize>) -> Result<T>,
    mut take: impl FnMut(T) -> Result<()>,
) -> Result<()> {
    let mut first = 0;
    let mut step = rows;
    while first < rows {
        let piece = first..rows.min(first + step);
        let outer = MAY_RETRY.replace(piece.len() > 1);
        let restore = scopeguard::guard(outer, |outer| MAY_RETRY.set(outer));
        let result = compute(piece.clone());
        drop(restore);
        match result {
            Err(Error::TooWide) => step = piece.len().div_ceil(4),
            result => {
                take(result?)?;
                first = piece.end;
                step += step.div_ceil(4);
            }
        }
        if first < rows {
            env.check()?;
        }
    }
    Ok(())
}
