//! A task: a source and the operators that its batches stream through, which can be run into any sink.
//!
//! `formation` may cut a task that is too large for the scratchpad into several, which take turns within each morsel.

use std::cell::Cell;
use std::collections::VecDeque;
use std::rc::Rc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};

use offload_plan::Result;
use offload_vector::{Batch, TILE};

use super::formation::{Boundary, TaskStart, form};
use crate::operators::buffer::{Batches, Collect, Ordered};
use crate::operators::footprint::Footprint;
use crate::operators::prune::Prune;
use crate::operators::roles::{Emit, Operator, Sink, Source, Step};
use crate::runtime::{Buffered, Runtime, UNCOUNTED, Work, lock, threads_for};

#[derive(Clone)]
struct Link {
    node: usize,
    operator: Rc<dyn Operator>,
    /// The rows that it is expected to give for each that it takes.
    factor: f64,
}

/// One source of a task, with the operators that its batches pass.
struct Branch {
    /// With the id of the node that it belongs to. Absent once everything has been read.
    source: Option<(usize, Box<dyn Source>)>,
    operators: Vec<Link>,
    /// The operator that the source feeds. Those before it have finished.
    first: usize,
    /// The operators from here on are a later branch's too, and finish there.
    shared_from: usize,
}

impl Branch {
    /// Where the operators that are still to run, and then the sink, need another task or smaller vectors.
    fn starts(&self, sink_node: usize, sink: Footprint, runtime: &Runtime) -> Vec<TaskStart> {
        let links = &self.operators[self.first..];
        let chain: Vec<_> =
            links.iter().map(|link| (link.operator.footprint(), link.factor)).chain([(sink, 1.0)]).collect();
        let mut starts = form(&chain, runtime.memory.scratchpad, &runtime.observer);
        starts.retain(|start| start.at > 0 || start.vector_rows < TILE);
        for start in &starts {
            let mut nodes = links[start.at..].iter().map(|link| link.node).chain([sink_node]);
            if let Some(metrics) = nodes.find_map(|node| runtime.metrics.nodes.get(node)) {
                metrics.starts_task.fetch_or(start.at > 0, Relaxed);
                metrics.vector_rows.store(start.vector_rows % TILE, Relaxed);
            }
        }
        starts
    }

    /// Once the source has ended, makes what an operator has kept back the next source.
    fn advance(&mut self, runtime: &Runtime) {
        self.source = None;
        while self.source.is_none() && self.first < self.operators.len().min(self.shared_from) {
            let Link { node: id, operator, .. } = &self.operators[self.first];
            self.first += 1;
            let rest = runtime.metrics.timed(*id, || operator.finish());
            self.source = rest.map(|rows| {
                let source = Batches::new(vec![Buffered::Held(rows)], runtime.observer.clone());
                (*id, Box::new(source) as Box<dyn Source>)
            });
        }
    }
}

pub struct Task {
    runtime: Arc<Runtime>,
    /// They run one after the other. A union has several.
    branches: VecDeque<Branch>,
    /// The count of sources that have ended.
    stage: u64,
    /// The estimate for the last node.
    rows: f64,
    /// Whether the task must stay on the backend's thread.
    pub serial: bool,
}

impl Task {
    pub fn new(runtime: &Arc<Runtime>, node: usize, source: impl Source + 'static) -> Self {
        let source = Some((node, Box::new(source) as Box<dyn Source>));
        let branch = Branch { source, operators: Vec::new(), first: 0, shared_from: usize::MAX };
        Self { runtime: runtime.clone(), branches: [branch].into(), stage: 0, rows: 0.0, serial: false }
    }

    /// A task that gives rows which are there already.
    pub fn of(runtime: &Arc<Runtime>, node: usize, buffers: Vec<Buffered>) -> Self {
        Self::new(runtime, node, Batches::new(buffers, runtime.observer.clone()))
    }

    /// Puts the rows of `other` after this task's.
    pub fn append(mut self, mut other: Self) -> Self {
        self.branches.back_mut().into_iter().for_each(|last| last.shared_from = last.operators.len());
        self.branches.append(&mut other.branches);
        Self { serial: self.serial || other.serial, rows: self.rows + other.rows, ..self }
    }

    /// Puts rows that the task has already given back in front of it.
    pub fn after(self, buffers: Vec<Buffered>) -> Self {
        Self::of(&self.runtime, UNCOUNTED, buffers).append(self)
    }

    pub fn add(&mut self, node: usize, operator: impl Operator + 'static) {
        let link = Link { node, operator: Rc::new(operator), factor: 1.0 };
        self.branches.iter_mut().for_each(|branch| branch.operators.push(link.clone()));
    }

    pub fn prune(&mut self, pruner: Prune) {
        self.serial |= pruner.is_serial;
        self.add(UNCOUNTED, pruner);
    }

    /// Notes the estimate for the node that was added last.
    pub fn expecting(mut self, node: usize, rows: f64) -> Self {
        let last = self.branches.iter_mut().filter_map(|branch| branch.operators.last_mut());
        last.filter(|link| link.node == node).for_each(|link| link.factor = rows / self.rows.max(1.0));
        Self { rows, ..self }
    }

    pub fn is_done(&self) -> bool {
        self.branches.iter().all(|branch| branch.source.is_none())
    }

    /// Runs on up to `threads` threads until the input ends or the sink is full, and returns the sink's
    /// local states. Time in the sink is charged to `node`.
    pub fn run<S: Sink>(&mut self, threads: usize, node: usize, sink: &S) -> Result<Vec<S::Local>> {
        let runtime = &*self.runtime;
        let Runtime { memory, metrics, cancel, observer, .. } = runtime;
        let locals = Mutex::new(Vec::new());
        while let Some(branch) = self.branches.front_mut() {
            let Some((source_node, source)) = &branch.source else {
                self.branches.pop_front();
                continue;
            };
            let starts = branch.starts(node, sink.footprint(), runtime);
            let boundaries: Vec<Boundary> =
                starts.iter().map(|&start| Boundary { start, memory, observer }).collect();
            let mut operators: Vec<(usize, &dyn Operator)> =
                branch.operators[branch.first..].iter().map(|link| (link.node, &*link.operator)).collect();
            boundaries.iter().rev().for_each(|it| operators.insert(it.start.at, (UNCOUNTED, it)));
            let threads =
                if self.serial { 1 } else { runtime.threads.available(source.parallelism().min(threads)) };
            let paused = AtomicBool::new(false);
            let stage = self.stage;
            // The threads go on with the states that they had for an earlier source.
            let idle = Mutex::new(std::mem::take(&mut *lock(&locals)));
            runtime.threads.parallel(threads, &|| {
                let morsel = Cell::new(0);
                let mut steps: Vec<_> =
                    operators.iter().map(|(id, operator)| (*id, operator.start())).collect();
                let earlier = lock(&idle).pop();
                let mut read = source.start(threads, &morsel);
                let mut local = earlier.unwrap_or_else(|| sink.start());
                let mut end =
                    |batch| metrics.timed(node, || sink.push(&mut local, batch, stage << 40 | morsel.get()));
                loop {
                    let mut emit = |batch| {
                        forward(runtime, *source_node, batch, &mut steps, &mut end)
                            .inspect(|()| observer.report(|| Work::EndOfTile))
                    };
                    let has_more = metrics.timed(*source_node, || read(&mut emit))?;
                    for (earlier, start) in starts.iter().enumerate() {
                        step(runtime, Batch::default(), &mut steps[start.at + earlier..], &mut end)?;
                    }
                    if !has_more {
                        break;
                    }
                    cancel.check()?;
                    if sink.is_full() {
                        paused.store(true, Relaxed);
                        break;
                    }
                }
                lock(&locals).push(local);
                Ok(())
            })?;
            lock(&locals).append(&mut lock(&idle));
            if paused.into_inner() {
                break;
            }
            branch.advance(runtime);
            self.stage += 1;
        }
        Ok(std::mem::take(&mut *lock(&locals)))
    }

    /// Runs until it has `wanted` rows or the input ends, and returns them in the source's order.
    pub fn materialize(&mut self, node: usize, wanted: usize) -> Result<Vec<Buffered>> {
        self.materialize_within(node, wanted, usize::MAX)
    }

    /// Like `materialize`, but it also pauses once they take `room` bytes.
    pub fn materialize_within(&mut self, node: usize, wanted: usize, room: usize) -> Result<Vec<Buffered>> {
        let runtime = self.runtime.clone();
        let sink = Collect::new(wanted, room, &runtime.spill, &runtime.observer);
        Ok(Ordered::merge(self.run(threads_for(wanted), node, &sink)?))
    }

    /// Like `materialize`, for rows that must be in memory.
    pub fn collect(&mut self, node: usize, wanted: usize) -> Result<Vec<Batch>> {
        let buffers = self.materialize(node, wanted)?;
        self.runtime.spill.load_all(buffers)
    }
}

/// Takes a batch that `node` produced through the remaining steps.
fn forward(
    runtime: &Runtime,
    node: usize,
    batch: Batch,
    steps: &mut [(usize, Step)],
    end: Emit,
) -> Result<()> {
    if batch.rows == 0 {
        return Ok(());
    }
    runtime.metrics.add_rows(node, batch.rows);
    if batch.may_be_wide() {
        for piece in batch.narrow_tiles(usize::MAX) {
            step(runtime, piece, steps, end)?;
            runtime.cancel.check()?;
        }
        return Ok(());
    }
    step(runtime, batch, steps, end)
}

fn step(runtime: &Runtime, batch: Batch, steps: &mut [(usize, Step)], end: Emit) -> Result<()> {
    match steps {
        [] => end(batch),
        [(id, step), rest @ ..] => {
            runtime.metrics.timed(*id, || step(batch, &mut |batch| forward(runtime, *id, batch, rest, end)))
        }
    }
}
