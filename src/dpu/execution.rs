//! Runs a physical plan: streams the rows of its last task.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use offload_plan::physical::{Op, Query};
use offload_plan::{Result, Value};
use offload_vector::{Batch, Column, TILE};

use crate::operators::limit::Slice;
use crate::operators::scan::Tables;
use crate::pipeline::{Hooks, Job, Services, Task, TaskBuilder, positions};
use crate::runtime::{Buffered, Metrics, Runtime, Settings, SpillSpace, UNCOUNTED};

/// Results come in rounds of about this many rows, between which no thread runs.
const ROUND_ROWS: usize = 32 * TILE;
/// A cursor's rounds grow to that from this.
const FIRST_ROUND_ROWS: usize = 128;
/// No more than this is read back from the temporary file for one round.
const ROUND_BYTES: usize = 4 << 20;
/// A round also ends once its rows take this much.
const ROUND_KEPT_BYTES: usize = 32 << 20;

pub struct Execution {
    query: Arc<Query>,
    params: Vec<Value>,
    services: Services,
    hooks: Hooks,
    /// The last task, once it is formed, and what a limit at the root still lets through.
    root: Option<(Task, Slice)>,
    /// Rows that it has given, and that are yet to be returned.
    waiting: VecDeque<Buffered>,
    /// The rows of the next round.
    round_rows: usize,
}

impl Execution {
    pub fn new(
        query: Arc<Query>,
        params: Vec<Value>,
        settings: Settings,
        space: SpillSpace,
        hooks: Hooks,
    ) -> Self {
        let services =
            Services::new(Runtime::new(settings, query.nodes, Some(space), hooks.observer.clone()));
        Self {
            query,
            params,
            services,
            hooks,
            root: None,
            waiting: VecDeque::new(),
            round_rows: if settings.starts_small { FIRST_ROUND_ROWS } else { ROUND_ROWS },
        }
    }

    /// The next rows, with the columns of the select list; none at the end. With `all`, every row is
    /// computed before the first is returned.
    pub fn next(&mut self, tables: &dyn Tables, threads: usize, all: bool) -> Result<Vec<Batch>> {
        let threads = if self.query.is_serial { 1 } else { threads };
        let runtime = self.services.runtime.clone();
        let rows = runtime.enter(tables, threads, || self.round(tables, &runtime, all));
        runtime.memory.commit();
        rows
    }

    fn round(&mut self, tables: &dyn Tables, runtime: &Arc<Runtime>, all: bool) -> Result<Vec<Batch>> {
        let query = &*self.query;
        let Runtime { memory, metrics, cancel, .. } = &**runtime;
        let job = Job { query, params: &self.params, tables, services: &self.services };
        let streamed = if matches!(query.root.op, Op::Limit(_)) && self.hooks.driver.is_none() {
            &query.root.inputs[0]
        } else {
            &query.root
        };
        let (task, slice) = match &mut self.root {
            Some(root) => root,
            empty if let Some(driver) = &self.hooks.driver => {
                empty.insert((Task::of(runtime, UNCOUNTED, driver.run(job)?), Slice::ALL))
            }
            empty => {
                let mut builder = TaskBuilder::new(job);
                builder.filters = self.hooks.filters.as_deref().unwrap_or(builder.filters);
                builder.stages = self.hooks.stages.as_deref();
                let slice =
                    if let Op::Limit(limit) = &query.root.op { builder.slice(limit)? } else { Slice::ALL };
                metrics.nodes[query.root.id].started.store(true, Relaxed);
                empty.insert((builder.form_unless_empty(streamed, slice)?, slice))
            }
        };
        let order = positions(&query.output, &streamed.output);
        let mut rows = Vec::new();
        let mut bytes = 0;
        while slice.count > 0 && bytes < ROUND_BYTES.min(memory.allowance() / 8).max(1) {
            if self.waiting.is_empty() && rows.is_empty() && !task.is_done() {
                // A query that is short of memory can still fail, which must happen while it can fall back.
                let all = all || memory.is_short();
                let (wanted, room) =
                    if all { (usize::MAX, usize::MAX) } else { (self.round_rows, ROUND_KEPT_BYTES) };
                self.round_rows = ROUND_ROWS.min(4 * self.round_rows);
                self.waiting = task.materialize_within(query.root.id, slice.end().min(wanted), room)?.into();
                continue;
            }
            let Some(buffer) = self.waiting.pop_front() else { break };
            let buffer = match buffer {
                Buffered::Held(batch) if batch.rows > TILE || batch.may_be_wide() => {
                    let mut pieces = batch.narrow_tiles(TILE).into_iter().map(Buffered::Held);
                    let first = pieces.next().expect("a buffer has rows");
                    pieces.rev().for_each(|piece| self.waiting.push_front(piece));
                    first
                }
                buffer => buffer,
            };
            let is_spilled = matches!(buffer, Buffered::Spilled { .. });
            if let Some(batch) = slice.advance(&buffer.load()?.pick(&order)) {
                // The caller makes sure afterwards that the store's files were sound, and must not read them later.
                let before = memory.held();
                let columns = batch.columns.into_iter().map(Column::detached).collect::<Result<_>>()?;
                let batch = Batch { columns, ..batch };
                bytes += if is_spilled { batch.bytes() } else { memory.held().saturating_sub(before) };
                rows.push(batch);
            }
            cancel.check()?;
        }
        if streamed.id != query.root.id {
            metrics.nodes[query.root.id]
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
        self.services.runtime.memory.spilled_bytes()
    }

    pub fn peak_memory(&self) -> usize {
        self.services.runtime.memory.peak()
    }

    pub fn metrics(&self) -> &Metrics {
        &self.services.runtime.metrics
    }
}
