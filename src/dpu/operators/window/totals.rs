//! Aggregates over whole partitions, without a sort: the rows are grouped as they came, and each gets its group's results.

use offload_functions::AggregateProperties;
use offload_plan::window::Window;
use offload_plan::{Collation, Expr, Result};
use offload_vector::Batch;

use super::frame;
use crate::operators::group::{Aggregation, Layout, Table};
use crate::runtime::{Buffered, rows_in, threads_for};

/// Fewer rows are sorted in no time, and then come in PostgreSQL's order.
const FEWEST_ROWS: usize = 50_000;

fn is_suited(window: &Window) -> bool {
    window.order.is_empty()
        && window.functions.is_empty()
        && frame::is_whole_partition(window)
        && window.partition.iter().all(|key| key.collation == Collation::BYTES)
        && window.aggregates.iter().all(|(_, call)| !call.is_holistic())
}

/// The batches with a column more for each call, unless the window needs a sort, or has many partitions, or memory is
/// short. One thread adds the rows up, so floats are added in their order.
pub fn with_totals(window: &Window, buffers: &[Buffered], with: &Aggregation) -> Result<Option<Vec<Batch>>> {
    let rows = rows_in(buffers);
    let fits = with.memory.fits(rows * (4 + 16 * window.aggregates.len()));
    let batches: Option<Vec<&Batch>> = buffers.iter().map(Buffered::held).collect();
    let Some(batches) = batches.filter(|_| rows >= FEWEST_ROWS && fits && is_suited(window)) else {
        return Ok(None);
    };
    let keys = window.partition.iter().map(|key| &key.expr);
    let aggregates: Vec<_> = window.aggregates.iter().map(|(_, call)| call.clone()).collect();
    let inputs: Vec<&Expr> =
        keys.clone().chain(window.aggregates.iter().map(|(_, call)| &call.arg)).collect();
    let mut table = Table::new(Layout { keys: keys.map(|key| key.ty).collect(), aggregates }, with);
    let mut numbered = Vec::new();
    for batch in batches {
        with.threads.cancel.check()?;
        let columns = inputs.iter().map(|input| batch.column(input).clone()).collect();
        let Some(groups) = table.push_numbered(Batch { rows: batch.rows, columns })? else { return Ok(None) };
        numbered.push((batch.clone(), groups));
    }
    let totals = table.finish()?.remove(0).columns.split_off(window.partition.len());
    let extend = |(mut batch, mut groups): (Batch, Vec<u32>)| {
        groups.resize(batch.rows, 0);
        batch.columns.extend(totals.iter().map(|total| total.take(&groups)));
        Ok(batch)
    };
    with.threads.map(threads_for(rows), numbered, extend).map(Some)
}
