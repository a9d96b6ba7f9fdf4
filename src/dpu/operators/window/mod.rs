//! Window functions. The rows of some partitions are sorted once, and each call is then computed over the whole of them.

mod frame;
mod totals;

use std::ops::Range;

use offload_functions::aggregate::AggregateKernel;
use offload_functions::{AggregateProperties, Environment, Span};
use offload_plan::interrupt::{Paced, Pacer};
use offload_plan::window::{Window, WindowFunc};
use offload_plan::{Aggregate, AggregateFunc, DataError, Expr, Result};
use offload_vector::{Batch, Column, Data, NO_ROW};

use super::holistic;
use super::holistic::Order;
use super::ranking::Sorter;
use crate::runtime::threads_for;
pub use totals::with_totals;

/// Sorted rows, and their partitions and peer groups.
struct Layout {
    rows: Batch,
    partitions: Vec<Range<u32>>,
    groups: Vec<Range<u32>>,
}

/// Where one row stands.
struct Place<'a> {
    row: u32,
    partition: &'a Range<u32>,
    /// The peer groups of its partition, and which of them is its own.
    groups: &'a [Range<u32>],
    group: usize,
}

impl Place<'_> {
    fn peers(&self) -> &Range<u32> {
        &self.groups[self.group]
    }
}

impl Layout {
    /// A value for each row, in order.
    fn each<T>(&self, mut value: impl FnMut(&Place) -> T) -> Vec<T> {
        let mut values = Vec::with_capacity(self.rows.rows);
        let mut later = self.groups.as_slice();
        let mut pacer = Pacer::default();
        for partition in &self.partitions {
            let groups;
            (groups, later) =
                later.split_at(later.iter().take_while(|group| group.end <= partition.end).count());
            for (group, peers) in groups.iter().enumerate() {
                for row in peers.clone() {
                    pacer.advance(8);
                    values.push(value(&Place { row, partition, groups, group }));
                }
            }
        }
        values
    }

    fn integer(&self, expr: &Expr, row: u32) -> Option<i64> {
        let column = self.rows.column(expr);
        column.is_valid(row as usize).then(|| column.ints().values[row as usize])
    }

    fn function(&self, func: WindowFunc, args: &[Expr], frames: &[Span]) -> Result<Column> {
        let ints =
            |value: &dyn Fn(&Place) -> u32| Ok(Data::Int(self.each(|at| value(at).into()).into()).into());
        let floats = |value: &dyn Fn(&Place) -> f64| Ok(Data::Float(self.each(value).into()).into());
        let picked = |rows: Vec<u32>| Ok(self.rows.column(&args[0]).take_or_null(&rows, args[0].ty));
        match func {
            WindowFunc::RowNumber => ints(&|at| at.row - at.partition.start + 1),
            WindowFunc::Rank => ints(&|at| at.peers().start - at.partition.start + 1),
            WindowFunc::DenseRank => ints(&|at| at.group as u32 + 1),
            WindowFunc::PercentRank => floats(&|at| {
                f64::from(at.peers().start - at.partition.start) / (at.partition.len() - 1).max(1) as f64
            }),
            WindowFunc::CumeDist => {
                floats(&|at| f64::from(at.peers().end - at.partition.start) / at.partition.len() as f64)
            }
            WindowFunc::Ntile => self.ntile(&args[0]),
            WindowFunc::Lag => self.shifted(args, -1),
            WindowFunc::Lead => self.shifted(args, 1),
            WindowFunc::FirstValue => {
                picked(frames.iter().paced().map(|frame| frame::nth(frame, 0)).collect())
            }
            WindowFunc::LastValue => {
                let last = |frame: &Span| {
                    frame.iter().rfind(|part| !part.is_empty()).map_or(NO_ROW, |part| part.end - 1)
                };
                picked(frames.iter().paced().map(last).collect())
            }
            WindowFunc::NthValue => {
                let pick = |(frame, row): (&Span, u32)| match self.integer(&args[1], row) {
                    Some(..=0) => Err(DataError::NthValueArgument),
                    Some(n) => Ok(frame::nth(frame, n as usize - 1)),
                    None => Ok(NO_ROW),
                };
                picked(frames.iter().paced().zip(0..).map(pick).collect::<Result<_, _>>()?)
            }
        }
    }

    /// The count of buckets is read at a partition's first row that has one, and numbering starts there.
    fn ntile(&self, buckets: &Expr) -> Result<Column> {
        let mut numbers = vec![0; self.rows.rows];
        let mut valid = vec![0; self.rows.rows];
        for partition in &self.partitions {
            let Some((first, count)) =
                partition.clone().find_map(|row| Some((row, self.integer(buckets, row)?)))
            else {
                continue;
            };
            if count <= 0 {
                return Err(DataError::NtileArgument.into());
            }
            let size = partition.len() as i64 / count;
            let larger = partition.len() as i64 % count;
            for (row, place) in (first as usize..partition.end as usize).zip(0..) {
                let bucket =
                    if place < larger * (size + 1) { place / (size + 1) } else { (place - larger) / size };
                numbers[row] = bucket + 1;
                valid[row] = 1;
            }
        }
        Ok(Column { data: Data::Int(numbers.into()), valid: Some(valid.into()) })
    }

    fn shifted(&self, args: &[Expr], direction: i64) -> Result<Column> {
        let values = self.rows.column(&args[0]);
        let rows = self.rows.rows as u32;
        let sources = self.each(|at| {
            let Some(distance) = args.get(1).map_or(Some(1), |distance| self.integer(distance, at.row))
            else {
                return NO_ROW;
            };
            let source = u32::try_from(i64::from(at.row) + direction * distance)
                .ok()
                .filter(|row| at.partition.contains(row));
            source.unwrap_or(if args.len() > 2 { rows + at.row } else { NO_ROW })
        });
        let parts: Vec<&Column> =
            [values].into_iter().chain(args.get(2).map(|default| self.rows.column(default))).collect();
        Ok(Column::concat(&parts, args[0].ty)?.take_or_null(&sources, args[0].ty))
    }
}

/// The value of an aggregate, whose expressions are columns of `rows`, for each frame.
fn aggregate(
    call: &Aggregate,
    rows: &Batch,
    frames: &[Span],
    sorter: &Sorter,
    env: &dyn Environment,
) -> Result<Column> {
    match call.descriptor().kernel {
        AggregateKernel::Running { over_frames, .. } => {
            over_frames(call, rows.column(&call.arg), frames, env)
        }
        AggregateKernel::Holistic(_) | AggregateKernel::Unsorted(..) => {
            let order: Vec<u32> = (0..rows.rows as u32).collect();
            holistic::compute(
                call,
                rows,
                Order { rows: &order, ties: &|_, _| false },
                frames,
                None,
                sorter,
                env,
            )
        }
    }
}

/// Sorts `rows`, and adds a column for each call. Every expression of the window is a column of `rows`.
pub fn compute(window: &Window, rows: Batch, sorter: &Sorter, env: &dyn Environment) -> Result<Batch> {
    let keys = window.partition.iter().chain(&window.order);
    let ranking = sorter.rank(keys.map(|key| (key, rows.column(&key.expr))), rows.rows)?;
    let order = ranking.sorted(usize::MAX)?;
    let partitions = ranking.runs(window.partition.len(), &order);
    let groups = ranking.runs(window.partition.len() + window.order.len(), &order);
    drop(ranking);
    let columns =
        sorter.threads.map(threads_for(rows.rows), rows.columns, |column| Ok(column.take(&order)))?;
    let layout = Layout { rows: Batch { rows: order.len(), columns }, partitions, groups };

    let reads_frame = |func: WindowFunc| {
        matches!(func, WindowFunc::FirstValue | WindowFunc::LastValue | WindowFunc::NthValue)
    };
    let is_whole = frame::is_whole_partition(window);
    let needs_frames = (!window.aggregates.is_empty() && !is_whole)
        || window.functions.iter().any(|(_, func, _)| reads_frame(*func));
    let frames = frame::frames(window, &layout, needs_frames, sorter)?;
    let mut added = Vec::new();
    for (_, func, args) in &window.functions {
        env.check()?;
        added.push(layout.function(*func, args, &frames)?);
    }
    if is_whole && !window.aggregates.is_empty() {
        let spans: Vec<Span> = layout.partitions.iter().map(|rows| [rows.clone(), 0..0, 0..0]).collect();
        let mut places = Vec::with_capacity(layout.rows.rows);
        layout
            .partitions
            .iter()
            .paced()
            .zip(0..)
            .for_each(|(rows, place)| places.resize(rows.end as usize, place));
        for (_, call) in &window.aggregates {
            added.push(aggregate(call, &layout.rows, &spans, sorter, env)?.take(&places));
        }
    }
    for (_, call) in window.aggregates.iter().filter(|_| !is_whole) {
        added.push(aggregate(call, &layout.rows, &frames, sorter, env)?);
    }
    let mut rows = layout.rows;
    rows.columns.append(&mut added);
    Ok(rows)
}

/// The memory that `compute` uses for each row, beside two copies of its input.
pub fn bytes_for_row(window: &Window) -> usize {
    64 + 16 * (window.partition.len() + window.order.len()) + 32 * window.defined().count()
}

/// Whether `compute` has to run on the backend's thread.
pub fn is_serial(window: &Window) -> bool {
    // Any thread could ask PostgreSQL for an aggregate, but it would only wait.
    let calls_out = |(_, call): &(_, Aggregate)| {
        (call.descriptor().is_serial)(call) || matches!(call.func, AggregateFunc::Host(_))
    };
    window.partition.iter().chain(&window.order).any(|key| key.collation.is_serial())
        || window.aggregates.iter().any(calls_out)
}
