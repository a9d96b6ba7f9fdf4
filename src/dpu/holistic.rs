//! Picks the rows that count for a holistic aggregate, from those of each group or frame.

use std::ops::Range;

use offload_functions::aggregate::{AggregateKernel, GroupCache, Lists};
use offload_functions::scalar::is_true;
use offload_functions::{AggregateProperties, Span};
use offload_plan::interrupt::Paced;
use offload_plan::{Aggregate, Result};
use offload_vector::{Batch, Column};

use crate::ranking::Ranking;
use crate::scheduler::Worker;

/// The value of a holistic aggregate, whose expressions are columns of `rows`, for each span of `order`.
/// `ties` tells whether two rows are the same to DISTINCT. A linear aggregate may go through `cache`.
pub fn compute(
    call: &Aggregate,
    rows: &Batch,
    (order, ties): (&[u32], &dyn Fn(u32, u32) -> bool),
    spans: &[Span],
    cache: Option<&mut dyn GroupCache>,
    worker: &Worker,
) -> Result<Column> {
    let AggregateKernel::Holistic(kernel) = call.descriptor().kernel else {
        unreachable!("the aggregate is holistic")
    };
    let (wanted, mut kept) = (is_true(rows.column(&call.arg)), Vec::new());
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
        Some(cache) => Some((cache as &mut dyn GroupCache, arrivals(call, rows, &kept, worker)?)),
        None => None,
    };
    kernel(Lists { call, args, spans, cache, env: worker })
}

/// The order in which the `kept` rows reach a cache: that of the aggregate, with all groups mixed.
fn arrivals(call: &Aggregate, rows: &Batch, kept: &[u32], worker: &Worker) -> Result<Vec<u32>> {
    let keys: Vec<Column> = call.order.iter().map(|key| rows.column(&key.expr).take(kept)).collect();
    let mut arrivals =
        Ranking::new(call.order.iter().zip(&keys), kept.len(), worker)?.sorted(usize::MAX, worker)?;
    if keys.is_empty() {
        arrivals.sort_unstable_by_key(|at| kept[*at as usize]);
    }
    Ok(arrivals)
}
