//! Runs a physical plan: streams the rows of its last task.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use offload_plan::physical::{Op, Query};
use offload_plan::{ColumnId, Expr, Result, Value};
use offload_vector::{Batch, Column, TILE};

use crate::crew::{Crew, Finally};
use crate::former::{Former, place, positions};
use crate::limit::Slice;
use crate::parcel::Parcel;
use crate::rack::{Rack, Simulation};
use crate::scan::{Conditions, Scan};
use crate::scheduler::{Control, NodeMetrics, Settings, Totals, UNCOUNTED, Worker};
use crate::task::{Batches, Task};
use crate::{Host, SpillSpace, StoredChunk, SwitchReport, TableRead, Tables};

/// Results come in rounds of about this many rows, between which no thread runs.
const ROUND_ROWS: usize = 32 * TILE;
/// No more than this is read back from the temporary file for one round.
const ROUND_BYTES: usize = 4 << 20;
/// A round also ends once its rows take this much.
const ROUND_KEPT_BYTES: usize = 32 << 20;

pub struct Execution {
    query: Arc<Query>,
    params: Vec<Value>,
    control: Arc<Control>,
    /// The last task, once it is formed, and what a limit at the root still lets through.
    root: Option<(Task, Slice)>,
    /// Rows that it has given, and that are yet to be returned.
    waiting: VecDeque<Parcel>,
    pub switch: SwitchReport,
    pub simulation: Option<Simulation>,
}

impl Execution {
    pub fn new(query: Arc<Query>, params: Vec<Value>, settings: Settings, space: SpillSpace) -> Self {
        Self {
            control: Arc::new(Control::new(settings, query.nodes, Some(space))),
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
        let threads = if self.query.is_serial { 1 } else { threads };
        Arc::get_mut(&mut self.control).expect("no round is running").settings.threads = threads;
        let (_rest, control) = (Finally(|| Crew::all().rest()), self.control.clone());
        let worker = Worker::new(&control, Some(tables));
        let rows = worker.enter(|| self.round(tables, &worker, all));
        control.budget.is_committed.store(true, Relaxed);
        rows
    }

    fn round(&mut self, tables: &dyn Tables, worker: &Worker, all: bool) -> Result<Vec<Batch>> {
        let query = &*self.query;
        let streamed = if matches!(query.root.op, Op::Limit(_)) && !worker.is_counting() {
            &query.root.inputs[0]
        } else {
            &query.root
        };
        let (task, slice) = match &mut self.root {
            Some(root) => root,
            empty if let Some(configuration) = self.control.settings.rack => {
                let (parcels, simulation, switch) =
                    Rack::execute((query, &self.params), tables, worker, configuration)?;
                (self.simulation, self.switch) = (Some(simulation), switch);
                empty.insert((Task::new(UNCOUNTED, Batches::of(parcels)), Slice::ALL))
            }
            empty => {
                let mut former = Former::new(query, &self.params, tables, worker, &mut self.switch);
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
                let (wanted, room) =
                    if all { (usize::MAX, usize::MAX) } else { (ROUND_ROWS, ROUND_KEPT_BYTES) };
                self.waiting =
                    task.parcels_within(worker, query.root.id, slice.end().min(wanted), room)?.into();
                continue;
            }
            let Some(parcel) = self.waiting.pop_front() else { break };
            let parcel = match parcel {
                Parcel::Held(batch) if batch.rows > TILE || batch.may_be_wide() => {
                    let mut pieces = batch.narrow_tiles(TILE).into_iter().map(Parcel::Held);
                    let first = pieces.next().expect("a parcel has rows");
                    pieces.rev().for_each(|piece| self.waiting.push_front(piece));
                    first
                }
                parcel => parcel,
            };
            let is_spilled = matches!(parcel, Parcel::Spilled { .. });
            if let Some(batch) = slice.advance(&parcel.load()?.pick(&order)) {
                // The caller makes sure afterwards that the store's files were sound, and must not read them later.
                let before = worker.held();
                let columns = batch.columns.into_iter().map(Column::detached).collect::<Result<_>>()?;
                let batch = Batch { columns, ..batch };
                bytes += if is_spilled { batch.bytes() } else { worker.held().saturating_sub(before) };
                rows.push(batch);
            }
            worker.check()?;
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

    pub fn spilled_bytes(&self) -> u64 {
        self.control.budget.files.traffic.load(Relaxed)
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
    let control = Control::new(Settings::unlimited(1), 0, None);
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
