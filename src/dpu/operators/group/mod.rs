//! GROUP BY and aggregates.
//!
//! Each thread aggregates into its own table, and turns it into a *run* of partial results when it grows
//! large. Partial results are ordinary columns, so merging runs is grouping once more: sums are summed,
//! counts are summed, and extremes compared. Large merges are partitioned by key. Where a table turns out
//! to have nearly a group for each row, rows go straight to that merge.

mod lists;
mod merge;
mod padding;
mod places;
mod table;

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use offload_functions::aggregate::{Empty, GroupCache};
use offload_functions::{AggregateProperties, Evaluators};
use offload_plan::{Aggregate, Expr, Result, Type, Value};
use offload_vector::{Batch, Column};

use super::buffer::Ordered;
use super::footprint::Footprint;
use super::partition::{Keyed, Partition, Partitioning};
use super::ranking::Sorter;
use super::roles::Sink;
use super::scan::Totals;
use crate::runtime::{Buffered, lock, rows_in, threads_for};
use lists::{Caches, Holistic};
pub use merge::merge;
use merge::{divides_evenly, merge_by};
pub use padding::check_padding;
pub use table::{Aggregation, Layout, Table};

/// What merging or sorting takes for each row, beside its columns.
const BYTES_FOR_GROUP: usize = 24;

/// Merges rows into partial results on their way to a grouping, which takes over what it has at the end.
pub trait MergeStage: Send {
    /// Whether it takes the next rows. If not, they go straight to the grouping.
    fn admits(&self, rows: usize) -> bool;

    /// Takes the input of `Group::first_layout`.
    fn push(&mut self, batch: Batch) -> Result<()>;

    /// Runs in the form of that layout's output.
    fn finish(self: Box<Self>) -> Result<Vec<Batch>>;
}

pub struct Group {
    aggregation: Aggregation,
    partitioning: Partitioning,
    sorter: Sorter,
    /// The keys, then the argument of each aggregate.
    inputs: Evaluators,
    keys: usize,
    expected_groups: f64,
    /// The bytes at which a thread's table is certain to become a run.
    most_state: usize,
    /// Whether a run may have a key twice.
    has_repeats: bool,
    aggregates: Vec<Aggregate>,
    /// For each table of a thread: the aggregates that it serves, its columns among `inputs`, its layout.
    /// A DISTINCT aggregate has a table of its own, with the argument as one more key.
    tables: Vec<(Vec<usize>, Vec<usize>, Layout)>,
    merged: Layout,
    holistic: Holistic,
    /// In front of the first table. A task that has one stays on one thread.
    stage: Option<Mutex<Box<dyn MergeStage>>>,
    linear_caches: Caches,
    /// The totals of the rows that the scan below did not pass on.
    pub scanned: Option<Arc<Totals>>,
    /// The estimate for its input.
    pub expected_rows: f64,
}

impl Group {
    pub fn new(
        keys: Vec<Expr>,
        aggregates: Vec<Aggregate>,
        width: usize,
        expected_groups: f64,
        aggregation: Aggregation,
        partitioning: Partitioning,
        sorter: Sorter,
    ) -> Self {
        let key_types: Vec<Type> = keys.iter().map(|key| key.ty).collect();
        // A constant that is only counted need not be stretched over the batch.
        let counts_rows = |call: &Aggregate| *call == Aggregate::count_rows();
        let mut exprs = keys;
        let mut position = |call: &Aggregate| {
            if (counts_rows(call) || call.is_holistic()) && !exprs.is_empty() {
                return 0;
            }
            exprs.push(call.arg.clone());
            exprs.len() - 1
        };
        let arguments: Vec<usize> = aggregates.iter().map(&mut position).collect();
        let columns =
            |served: &[usize]| (0..key_types.len()).chain(served.iter().map(|&i| arguments[i])).collect();

        let (distinct, plain): (Vec<usize>, Vec<usize>) = (0..aggregates.len())
            .filter(|&i| !aggregates[i].is_holistic())
            .partition(|&i| aggregates[i].distinct);
        let mut tables = Vec::new();
        let holistic = Holistic::among(&aggregates, key_types.len(), &mut exprs);
        if !plain.is_empty() || aggregates.is_empty() {
            let layout = Layout {
                keys: key_types.clone(),
                aggregates: plain.iter().map(|&i| aggregates[i].clone()).collect(),
            };
            tables.push((plain.clone(), columns(&plain), layout));
        }
        for i in distinct {
            let keys = key_types.iter().copied().chain([aggregates[i].arg.ty]).collect();
            tables.push((vec![i], columns(&[i]), Layout { keys, aggregates: Vec::new() }));
        }
        let merged = Layout { keys: key_types.clone(), aggregates: aggregates.clone() };
        let inputs = Evaluators::new(&exprs, width, &aggregation.env);
        let scratchpad = aggregation.memory.scratchpad;
        Self {
            aggregation,
            partitioning,
            sorter,
            inputs,
            keys: key_types.len(),
            expected_groups,
            most_state: if scratchpad.is_strict { scratchpad.bytes / 2 } else { usize::MAX },
            has_repeats: false,
            aggregates,
            tables,
            merged,
            holistic,
            stage: None,
            linear_caches: BTreeMap::new(),
            scanned: None,
            expected_rows: 0.0,
        }
    }

    /// Of the table for the running aggregates without DISTINCT, if there are any.
    pub fn first_layout(&self) -> &Layout {
        &self.tables[0].2
    }

    pub fn merge_in(&mut self, stage: Box<dyn MergeStage>) {
        self.stage = Some(Mutex::new(stage));
    }

    pub fn cache_linear(&mut self, aggregate: usize, cache: Box<dyn GroupCache + Sync>) {
        self.linear_caches.insert(aggregate, cache);
    }

    pub fn is_serial(&self) -> bool {
        self.merged.is_serial() || self.stage.is_some()
    }

    pub fn finish(mut self, mut locals: Vec<Local>) -> Result<Vec<Buffered>> {
        let mut kept = Ordered::merge(locals.iter_mut().map(|local| std::mem::take(&mut local.kept)));
        for table in locals.iter_mut().filter_map(|local| local.distinct.take()) {
            self.partitioning.spill.keep_all(table.finish()?, &mut kept)?;
        }
        let rows = locals.iter().flat_map(|local| &local.tables).map(Table::groups).sum();
        self.has_repeats = locals.iter().flat_map(|local| &local.tables).any(|table| table.has_repeats);
        let mut each = self.aggregation.threads.map(
            threads_for(rows),
            locals,
            |Local { tables, mut runs, .. }| {
                for (table, runs) in tables.into_iter().zip(&mut runs) {
                    self.partitioning.spill.keep_all(table.finish()?, runs)?;
                }
                Ok(runs)
            },
        )?;
        let mut whole: Partition = (0..self.tables.len())
            .map(|i| each.iter_mut().flat_map(|runs| std::mem::take(&mut runs[i])).collect())
            .collect();
        if let Some(stage) = self.stage.take() {
            let runs = stage.into_inner().expect("no task has panicked").finish()?;
            whole[0].extend(runs.into_iter().map(Buffered::Held));
        }
        whole.push(kept);

        // Without keys, only the values of DISTINCT aggregates can be divided, and the results are merged again.
        let types: Vec<Vec<Type>> = self
            .tables
            .iter()
            .map(|(.., layout)| layout.output_types())
            .chain([self.holistic.types.clone()])
            .collect();
        let keys: Vec<usize> = (0..self.keys.max(1)).collect();
        let counts = self.tables.iter().map(|(.., layout)| layout.keys.len()).chain([self.keys]);
        let for_row = |types: &[Type]| Some(BYTES_FOR_GROUP + 16 * types.len());
        let inputs: Vec<Keyed> = types
            .iter()
            .zip(counts)
            .map(|(types, count)| Keyed {
                types,
                keys: &keys[..count.min(keys.len())],
                for_row: for_row(types),
            })
            .collect();
        let mut results = Vec::new();
        let mut partial = Vec::new();
        let partitions = self.partitioning.fit_memory(&inputs, whole)?;
        let mut caches = std::mem::take(&mut self.linear_caches);
        // Partitioning puts the rows of several runs into one.
        self.has_repeats |= partitions.len() > 1;
        for (at, mut partition) in partitions.into_iter().enumerate() {
            let kept = partition.pop().unwrap_or_default();
            if at == 0 || self.keys > 0 {
                partial.extend(self.finish_holistic(kept, &mut caches)?);
            }
            let (runs, is_merged) = self.finish_tables(partition)?;
            partial.extend(runs);
            if self.keys > 0 {
                let mut groups = std::mem::take(&mut partial);
                if !is_merged || !self.holistic.calls.is_empty() {
                    groups = merge(&self.merged, groups, self.has_repeats, &self.aggregation)?;
                }
                self.partitioning.spill.keep_all(groups, &mut results)?;
            }
        }
        if self.keys == 0 {
            // Over no rows there is still one row, and its counts are 0.
            let empty = |call: &Aggregate| {
                if call.descriptor().empty == Empty::Zero { Value::Int(0) } else { Value::Null }
            };
            let columns = self.aggregates.iter().map(|call| Column::single(&empty(call), call.ty)).collect();
            partial.push(Batch { rows: 1, columns });
            partial.extend(self.scanned.map(|totals| totals.finish()).transpose()?);
            results.extend(
                merge(&self.merged, partial, false, &self.aggregation)?.into_iter().map(Buffered::Held),
            );
        }
        Ok(results)
    }

    /// Turns the runs of each table into runs of all the aggregates, and tells whether those have no key twice.
    fn finish_tables(&self, runs: Partition) -> Result<(Vec<Batch>, bool)> {
        let mut is_merged = false;
        let mut partial = Vec::new();
        for ((served, _, layout), runs) in self.tables.iter().zip(runs) {
            let threads = threads_for(rows_in(&runs));
            let mut own = self.partitioning.spill.load_all(runs)?;
            if layout.keys.len() > self.keys {
                let counted = Layout {
                    keys: self.merged.keys.clone(),
                    aggregates: vec![self.aggregates[served[0]].clone()],
                };
                let has_whole_groups = self.keys > 0 && threads > 1 && divides_evenly(&own, self.keys);
                is_merged = has_whole_groups && self.tables.len() == 1;
                let leading = if has_whole_groups { self.keys } else { layout.keys.len() };
                let values = merge_by(leading, layout, own, self.has_repeats, &self.aggregation)?;
                own = self
                    .aggregation
                    .threads
                    .map(threads, values, |values| Table::group(&counted, values, &self.aggregation))?;
            }
            partial.extend(own.into_iter().map(|run| self.widen(run, served)));
        }
        Ok((partial, is_merged))
    }

    /// Gives a run a column for every aggregate: nulls for those that it does not serve.
    fn widen(&self, mut run: Batch, served: &[usize]) -> Batch {
        let own = run.columns.split_off(self.keys);
        run.columns.extend(self.aggregates.iter().enumerate().map(
            |(i, call)| match served.binary_search(&i) {
                Ok(position) => own[position].clone(),
                Err(_) => Column::nulls(call.ty, run.rows),
            },
        ));
        run
    }
}

pub struct Local {
    inputs: Evaluators,
    tables: Vec<Table>,
    /// Those that each table has given up.
    runs: Vec<Vec<Buffered>>,
    /// The rows of the holistic aggregates, and what may drop the repeats among them first.
    kept: Ordered,
    distinct: Option<Table>,
    /// Of the last batch.
    position: u64,
}

impl Sink for Group {
    type Local = Local;

    fn footprint(&self) -> Footprint {
        let vectors = self.inputs.count();
        Footprint {
            state: self.most_state.min((self.expected_groups * (8 * vectors + 8) as f64) as usize),
            vectors: vectors + 2,
            columns: 0,
        }
    }

    fn start(&self) -> Local {
        let own_rows = self.expected_rows / self.aggregation.threads.limit() as f64;
        Local {
            inputs: self.inputs.clone(),
            runs: vec![Vec::new(); self.tables.len()],
            kept: Ordered::default(),
            distinct: self.holistic.distinct.clone().map(|layout| Table::adaptive(layout, &self.aggregation)),
            position: 0,
            tables: self
                .tables
                .iter()
                .map(|(.., layout)| Table::adaptive(layout.clone(), &self.aggregation).expecting(own_rows))
                .collect(),
        }
    }

    fn push(&self, local: &mut Local, batch: Batch, position: u64) -> Result<()> {
        let Local { inputs, tables, runs, kept, distinct, position: last } = local;
        let mut has_skipped = std::mem::replace(last, position) + 1 < position;
        inputs.stream(batch, |inputs| {
            let listed = match distinct {
                Some(table) => {
                    table.push(inputs.pick(&self.holistic.columns)).and_then(|()| table.take_runs())?
                }
                None if self.holistic.calls.is_empty() => Vec::new(),
                None => vec![inputs.pick(&self.holistic.columns)],
            };
            for rows in listed {
                kept.keep(rows, position, &self.partitioning.spill, &self.partitioning.observer)?;
            }
            let mut stage = self.stage.as_ref().map(lock).filter(|stage| stage.admits(inputs.rows));
            for ((table, runs), (_, columns, _)) in tables.iter_mut().zip(&mut *runs).zip(&self.tables) {
                if has_skipped {
                    table.skip_to(&inputs.pick(columns))?;
                }
                match stage.take() {
                    Some(mut stage) => stage.push(inputs.pick(columns))?,
                    None => table.push(inputs.pick(columns))?,
                }
                self.partitioning.spill.keep_all(table.take_runs()?, runs)?;
            }
            has_skipped = false;
            Ok(())
        })
    }
}
