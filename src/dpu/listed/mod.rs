//! Aggregates that are computed from a list of rows: those of a group, or of a window's frame.

pub mod fold;
mod linear;
mod moments;

use std::ops::Range;
use std::sync::Arc;

use offload_plan::interrupt::Paced;
use offload_plan::{Aggregate, AggregateFunc, Listed, Result};
use offload_switch::{Cache, Meter};
use offload_vector::{Batch, Column, Data, NO_ROW, PoolBuilder};

use crate::Span;
use crate::expr::{is_true, join};
use crate::ranking::{Ranking, runs_of, sort_ordinals};
use crate::scheduler::Worker;

pub fn rows_of(span: &Span) -> impl Iterator<Item = usize> + use<> {
    span.clone().into_iter().flatten().map(|row| row as usize)
}

/// The value of a listed aggregate, whose expressions are columns of `rows`, for each span of `order`.
/// `ties` tells whether two rows are the same to DISTINCT. A linear aggregate may go through `cache`.
pub fn compute(
    call: &Aggregate,
    rows: &Batch,
    (order, ties): (&[u32], &dyn Fn(u32, u32) -> bool),
    spans: &[Span],
    cache: Option<(Cache, Arc<Meter>)>,
    worker: &Worker,
) -> Result<Column> {
    let AggregateFunc::Listed(func) = call.func else { unreachable!("the aggregate is listed") };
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
        columns: call.listed.iter().map(|arg| rows.column(arg).take(&kept)).collect(),
    };

    let valid = || Some(spans.iter().map(|span| u8::from(rows_of(span).next().is_some())).collect());
    let picked = |pick: &dyn Fn(Range<u32>) -> u32| {
        let rows = spans.iter().map(|[rows, ..]| if rows.is_empty() { NO_ROW } else { pick(rows.clone()) });
        Ok(args.columns[0].take_or_null(&rows.collect::<Vec<_>>(), call.ty))
    };
    match func {
        Listed::Host(index) => {
            worker.count(offload_fabric::Operation::Host, args.rows);
            worker.on_host(move |host| host.aggregate(index, &args, &spans))
        }
        Listed::Linear { fold, restarts } => {
            let Some((cache, meter)) = cache.filter(|_| !kept.is_empty()) else {
                return linear::compute((fold, restarts), &args, &spans, None, worker);
            };
            // Rows reach the switch in the aggregate's order, with all groups mixed.
            let keys: Vec<Column> = call.order.iter().map(|key| rows.column(&key.expr).take(&kept)).collect();
            let mut arrivals =
                Ranking::new(call.order.iter().zip(&keys), kept.len(), worker)?.sorted(usize::MAX, worker)?;
            if keys.is_empty() {
                arrivals.sort_unstable_by_key(|at| kept[*at as usize]);
            }
            linear::compute((fold, restarts), &args, &spans, Some((cache, &meter, arrivals)), worker)
        }
        Listed::Moments(moment) => moments::compute(moment, &args, &spans, worker),
        Listed::Strings => Ok(Column { data: strings(&args, &spans, worker)?, valid: valid() }),
        Listed::First => picked(&|rows| rows.start),
        Listed::DiscretePercentile(fraction) => {
            picked(&|rows| rows.start + ((fraction * rows.len() as f64).ceil() as u32).max(1) - 1)
        }
        Listed::ContinuousPercentile(fraction) => {
            let interpolate = |[rows, ..]: &Span| {
                let values = &args.columns[0].floats()[rows.start as usize..rows.end as usize];
                let place = fraction * values.len().saturating_sub(1) as f64;
                match [place.floor(), place.ceil()].map(|place| values.get(place as usize)) {
                    [Some(low), Some(high)] if place.fract() > 0.0 => low + place.fract() * (high - low),
                    [only, _] => only.copied().unwrap_or(0.0),
                }
            };
            Ok(Column { data: Data::Float(spans.iter().map(interpolate).collect()), valid: valid() })
        }
        Listed::Mode => {
            let ranks = sort_ordinals(&args.columns[0], call.order[0].collation, worker)?;
            picked(&|rows| {
                let ranks = &ranks[rows.start as usize..];
                let runs = runs_of(rows.len(), |row| ranks[row] == ranks[row - 1]);
                rows.start
                    + runs
                        .into_iter()
                        .rev()
                        .max_by_key(Range::len)
                        .map_or(0, |first_longest| first_longest.start)
            })
        }
    }
}

fn strings(args: &Batch, spans: &[Span], worker: &Worker) -> Result<Data> {
    let (values, delimiters, mut pool) = (args.columns[0].texts(), &args.columns[1], PoolBuilder::default());
    for span in spans {
        worker.check()?;
        let delimiter = |row| if delimiters.is_valid(row) { delimiters.texts().get(row) } else { b"" };
        join(rows_of(span).paced().flat_map(|row| [delimiter(row), values.get(row)]).skip(1), &mut pool)?;
        pool.push(b"");
    }
    Ok(Data::Text(Arc::new(pool.finish()?).into()))
}
