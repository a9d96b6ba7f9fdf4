//! Runs a physical plan: streams the rows of its last task.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use offload_plan::physical::{Op, Query};
use offload_plan::{ColumnId, Expr, Result, Value};
use offload_store::TILE;

use crate::crew::{Crew, Finally};
use crate::former::{Former, place, positions};
use crate::limit::Slice;
use crate::parcel::Parcel;
use crate::rack::{Rack, Simulation};
use crate::scan::{Conditions, Scan};
use crate::scheduler::{Control, NodeMetrics, Settings, Totals, UNCOUNTED, Worker};
use crate::task::{Batches, Task};
use crate::{Batch, Host, StoredChunk, SwitchReport, TableRead, Tables};

/// Results come in rounds of about this many rows, between which no thread runs.
const ROUND_ROWS: usize = 32 * TILE;
/// No more than this is read back from the temporary file for one round.
const ROUND_BYTES: usize = 4 << 20;

pub struct Execution {
    query: Arc<Query>,
    params: Vec<Value>,
    control: Control,
    /// The last task, once it is formed, and what a limit at the root still lets through.
    root: Option<(Task, Slice)>,
    /// Rows that it has given, and that are yet to be returned.
    waiting: VecDeque<Parcel>,
    pub switch: SwitchReport,
    pub simulation: Option<Simulation>,
}

impl Execution {
    pub fn new(query: Arc<Query>, params: Vec<Value>, settings: Settings) -> Self {
        Self {
            control: Control::new(settings, query.nodes),
            query,
            params,
            root: None,
            waiting: VecDeque::new(),
            switch: SwitchReport::default(),
            simulation: None,
        }
    }

    /// The next rows, with the columns of the select list; none at the end. With `all`, every row is
    /// computed before the first is returned.
    pub fn next(&mut self, tables: &dyn Tables, threads: usize, all: bool) -> Result<Vec<Batch>> {
        self.control.settings.threads = threads;
        let _rest = Finally(|| Crew::all().rest());
        let (query, worker) = (&*self.query, Worker::new(&self.control, Some(tables)));
        let streamed = if matches!(query.root.op, Op::Limit(_)) && !worker.is_counting() {
            &query.root.inputs[0]
        } else {
            &query.root
        };
        let (task, slice) = match &mut self.root {
            Some(root) => root,
            empty if let Some(configuration) = self.control.settings.rack => {
                let (parcels, simulation, switch) =
                    Rack::execute((query, &self.params), tables, &worker, configuration)?;
                (self.simulation, self.switch) = (Some(simulation), switch);
                empty.insert((Task::new(UNCOUNTED, Batches::of(parcels)), Slice::ALL))
            }
            empty => {
                let mut former = Former::new(query, &self.params, tables, &worker, &mut self.switch);
                let slice =
                    if let Op::Limit(limit) = &query.root.op { former.slice(limit)? } else { Slice::ALL };
                self.control.metrics[query.root.id].started.store(true, Relaxed);
                empty.insert((former.form_unless_empty(streamed, slice)?, slice))
            }
        };
        let order = positions(&query.output, &streamed.output);
        let (mut rows, mut bytes) = (Vec::new(), 0);
        while slice.count > 0 && bytes < ROUND_BYTES.min(worker.allowance() / 8).max(1) {
            if self.waiting.is_empty() && rows.is_empty() && !task.is_done() {
                // A query that is short of memory can still fail, which must happen while it can fall back.
                let all = all || worker.control.totals.is_short_of_memory.load(Relaxed);
                let wanted = slice.end().min(if all { usize::MAX } else { ROUND_ROWS });
                self.waiting = task.parcels(&worker, query.root.id, wanted)?.into();
                continue;
            }
            let Some(parcel) = self.waiting.pop_front() else { break };
            let size = if let Parcel::Spilled { bytes, .. } = parcel { bytes } else { 0 };
            if let Some(batch) = slice.advance(&parcel.load()?.pick(&order)) {
                bytes += size;
                rows.push(batch);
            }
        }
        if streamed.id != query.root.id {
            self.control.metrics[query.root.id]
                .rows
                .fetch_add(rows.iter().map(|batch| batch.rows as u64).sum(), Relaxed);
        }
        Ok(rows)
    }

    /// Whether `next` has returned every row.
    pub fn is_done(&self) -> bool {
        self.root
            .as_ref()
            .is_some_and(|(task, slice)| (task.is_done() && self.waiting.is_empty()) || slice.count == 0)
    }

    pub fn totals(&self) -> &Totals {
        &self.control.totals
    }

    /// By node id. Rows and time are counted only if `Settings::timed` is set.
    pub fn metrics(&self) -> &[NodeMetrics] {
        &self.control.metrics
    }
}

/// The count of rows in `chunks` that pass `predicates`, which use the `columns` that the chunks were opened for.
pub fn count_matches(
    host: &dyn Host,
    chunks: Vec<StoredChunk>,
    columns: &[ColumnId],
    predicates: &[Expr],
) -> Result<usize> {
    let control = Control::new(Settings::unlimited(1), 0);
    let worker = Worker::new(&control, Some(host));
    let bound: Vec<Expr> =
        predicates.iter().map(|predicate| place(predicate.clone(), columns, &worker)).collect();
    let scan = Scan::new(
        (TableRead { stored: chunks, heap: None }, (0, 1)),
        Conditions::new(&bound, Vec::new()),
        Vec::new(),
        1,
    );
    Ok(Task::new(0, scan).collect(&worker, 0, usize::MAX)?.iter().map(|batch| batch.rows).sum())
}
