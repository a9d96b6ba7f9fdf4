//! Picks the rows that count for a holistic aggregate, from those of each group or frame.

use std::ops::Range;

use offload_functions::aggregate::{AggregateKernel, GroupCache, Lists};
use offload_functions::scalar::is_true;
use offload_functions::{AggregateProperties, Environment, Span};
use offload_plan::interrupt::Paced;
use offload_plan::{Aggregate, Result};
use offload_vector::{Batch, Column};

use super::ranking::Sorter;

/// Rows in the order that an aggregate wants them.
pub struct Order<'a> {
    pub rows: &'a [u32],
    /// Whether two rows are the same to DISTINCT.
    pub ties: &'a dyn Fn(u32, u32) -> bool,
}

/// The value of a holistic aggregate, whose expressions are columns of `rows`, for each span of `order`.
/// A linear aggregate may go through `cache`.
pub fn compute(
    call: &Aggregate,
    rows: &Batch,
    order: Order,
    spans: &[Span],
    cache: Option<&mut dyn GroupCache>,
    sorter: &Sorter,
    env: &dyn Environment,
) -> Result<Column> {
    let Order { rows: order, ties } = order;
    let (AggregateKernel::Holistic(kernel) | AggregateKernel::Unsorted(kernel, _)) = call.descriptor().kernel
    else {
        unreachable!("the aggregate is holistic")
    };
    let wanted = is_true(rows.column(&call.arg));
    let mut kept = Vec::new();
    // For each place in `order`, how many rows before it are kept.
    let mut before = vec![0];
    for &row in order.iter().paced() {
        if wanted[row as usize] != 0 && !(call.distinct && kept.last().is_some_and(|&last| ties(last, row))) {
            kept.push(row);
        }
        before.push(kept.len() as u32);
    }
    let narrow = |range: &Range<u32>| before[range.start as usize]..before[range.end as usize];
    let spans: Vec<Span> = spans.iter().paced().map(|span| span.each_ref().map(narrow)).collect();
    let args = Batch {
        rows: kept.len(),
        columns: call.arguments.iter().map(|arg| rows.column(arg).take(&kept)).collect(),
    };

    let cache = match cache.filter(|_| !kept.is_empty()) {
        Some(cache) => Some((cache as &mut dyn GroupCache, arrivals(call, rows, &kept, sorter)?)),
        None => None,
    };
    kernel(Lists { call, args, spans, cache, env })
}

/// The order in which the `kept` rows reach a cache: that of the aggregate, with all groups mixed.
fn arrivals(call: &Aggregate, rows: &Batch, kept: &[u32], sorter: &Sorter) -> Result<Vec<u32>> {
    let keys: Vec<Column> = call.order.iter().map(|key| rows.column(&key.expr).take(kept)).collect();
    let mut arrivals = sorter.rank(call.order.iter().zip(&keys), kept.len())?.sorted(usize::MAX)?;
    if keys.is_empty() {
        arrivals.sort_unstable_by_key(|at| kept[*at as usize]);
    }
    Ok(arrivals)
}
