//! Tasks: a source, the operators that its batches stream through, and a sink.
//!
//! Sources, operators and sinks are shared by the threads and read-only. Each thread starts its own
//! state from them. No empty batch is ever passed on. `formation` may cut a task that is too large
//! for the scratchpad into several, which take turns within each morsel.

use std::collections::VecDeque;
use std::rc::Rc;
use std::sync::Mutex;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};

use offload_fabric::Operation;
use offload_plan::Result;
use offload_vector::{Batch, TILE};

use crate::formation::{self, Footprint, Inlet};
use crate::parcel::Parcel;
use crate::scheduler::{UNCOUNTED, Worker, lock, threads_for};

pub type Emit<'a> = &'a mut dyn FnMut(Batch) -> Result<()>;

/// One thread's reader of a source. Each call emits a morsel, and tells whether there may be another.
pub type Reader<'a> = Box<dyn FnMut(&Worker, Emit) -> Result<bool> + 'a>;

/// One thread's instance of an operator.
pub type Step<'a> = Box<dyn FnMut(&Worker, Batch, Emit) -> Result<()> + 'a>;

pub trait Source: Sync {
    /// How many threads it can keep busy.
    fn parallelism(&self) -> usize;

    fn start(&self, threads: usize) -> Reader<'_>;
}

pub trait Operator: Sync {
    fn footprint(&self) -> Footprint;

    fn start(&self) -> Step<'_>;

    /// Rows that follow once the input has ended.
    fn finish(&self) -> Option<Batch> {
        None
    }
}

pub trait Sink: Sync {
    type Local: Send;

    /// That of a sink which only keeps rows.
    fn footprint(&self) -> Footprint {
        Footprint::default()
    }

    fn start(&self) -> Self::Local;

    fn push(&self, local: &mut Self::Local, worker: &Worker, batch: Batch) -> Result<()>;

    /// Whether the task should pause after the morsels in progress.
    fn is_full(&self) -> bool {
        false
    }
}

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
    fn inlets(&self, (sink_node, sink): (usize, Footprint), worker: &Worker) -> Vec<Inlet> {
        let links = &self.operators[self.first..];
        let chain: Vec<_> =
            links.iter().map(|link| (link.operator.footprint(), link.factor)).chain([(sink, 1.0)]).collect();
        let mut inlets = formation::form(&chain, worker);
        worker.count(Operation::Task, inlets.len());
        inlets.retain(|inlet| inlet.at > 0 || inlet.vector_rows < TILE);
        for inlet in &inlets {
            let mut nodes = links[inlet.at..].iter().map(|link| link.node).chain([sink_node]);
            if let Some(metrics) = nodes.find_map(|node| worker.control.metrics.get(node)) {
                metrics.starts_task.fetch_or(inlet.at > 0, Relaxed);
                metrics.vector_rows.store(inlet.vector_rows % TILE, Relaxed);
            }
        }
        inlets
    }

    /// Once the source has ended, makes what an operator has kept back the next source.
    fn advance(&mut self, worker: &Worker) {
        self.source = None;
        while self.source.is_none() && self.first < self.operators.len().min(self.shared_from) {
            let Link { node: id, operator, .. } = &self.operators[self.first];
            self.first += 1;
            let rest = worker.timed(*id, || operator.finish());
            self.source = rest.map(|rows| (*id, Box::new(Batches::new(vec![rows])) as Box<dyn Source>));
        }
    }
}

pub struct Task {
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
    pub fn new(node: usize, source: impl Source + 'static) -> Self {
        let source = Some((node, Box::new(source) as Box<dyn Source>));
        let branch = Branch { source, operators: Vec::new(), first: 0, shared_from: usize::MAX };
        Self { branches: [branch].into(), stage: 0, rows: 0.0, serial: false }
    }

    /// Puts the rows of `other` after this task's.
    pub fn append(mut self, mut other: Self) -> Self {
        self.branches.back_mut().into_iter().for_each(|last| last.shared_from = last.operators.len());
        self.branches.append(&mut other.branches);
        Self { serial: self.serial || other.serial, rows: self.rows + other.rows, ..self }
    }

    /// Puts rows that the task has already given back in front of it.
    pub fn after(self, parcels: Vec<Parcel>) -> Self {
        Self::new(UNCOUNTED, Batches::of(parcels)).append(self)
    }

    pub fn add(&mut self, node: usize, operator: impl Operator + 'static) {
        let link = Link { node, operator: Rc::new(operator), factor: 1.0 };
        self.branches.iter_mut().for_each(|branch| branch.operators.push(link.clone()));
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
    pub fn run<S: Sink>(
        &mut self,
        worker: &Worker,
        threads: usize,
        node: usize,
        sink: &S,
    ) -> Result<Vec<S::Local>> {
        let locals = Mutex::new(Vec::new());
        while let Some(branch) = self.branches.front_mut() {
            let Some((source_node, source)) = &branch.source else {
                self.branches.pop_front();
                continue;
            };
            let inlets = branch.inlets((node, sink.footprint()), worker);
            let mut operators: Vec<(usize, &dyn Operator)> =
                branch.operators[branch.first..].iter().map(|link| (link.node, &*link.operator)).collect();
            inlets.iter().rev().for_each(|inlet| operators.insert(inlet.at, (UNCOUNTED, inlet)));
            let threads = if self.serial { 1 } else { worker.threads(source.parallelism().min(threads)) };
            let (paused, stage) = (AtomicBool::new(false), self.stage);
            // The threads go on with the states that they had for an earlier source.
            let idle = Mutex::new(std::mem::take(&mut *lock(&locals)));
            worker.parallel(threads, &|worker| {
                worker.stage.set(stage);
                let mut steps: Vec<_> =
                    operators.iter().map(|(id, operator)| (*id, operator.start())).collect();
                let earlier = lock(&idle).pop();
                let (mut read, mut local) = (source.start(threads), earlier.unwrap_or_else(|| sink.start()));
                let mut end = |batch| worker.timed(node, || sink.push(&mut local, worker, batch));
                loop {
                    let mut emit = |batch| forward(worker, *source_node, batch, &mut steps, &mut end);
                    let has_more = worker.timed(*source_node, || read(worker, &mut emit))?;
                    for (earlier, inlet) in inlets.iter().enumerate() {
                        step(worker, Batch::default(), &mut steps[inlet.at + earlier..], &mut end)?;
                    }
                    if !has_more {
                        break;
                    }
                    worker.check()?;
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
            branch.advance(worker);
            self.stage += 1;
        }
        Ok(std::mem::take(&mut *lock(&locals)))
    }

    /// Runs until it has `wanted` rows or the input ends, and returns them in the source's order.
    pub fn parcels(&mut self, worker: &Worker, node: usize, wanted: usize) -> Result<Vec<Parcel>> {
        self.parcels_within(worker, node, wanted, usize::MAX)
    }

    /// Like `parcels`, but it also pauses once they take `room` bytes.
    pub fn parcels_within(
        &mut self,
        worker: &Worker,
        node: usize,
        wanted: usize,
        room: usize,
    ) -> Result<Vec<Parcel>> {
        let sink = Collect { wanted, room, rows: AtomicUsize::new(0), bytes: AtomicUsize::new(0) };
        Ok(Ordered::merge(self.run(worker, threads_for(wanted), node, &sink)?))
    }

    /// Like `parcels`, for rows that must be in memory.
    pub fn collect(&mut self, worker: &Worker, node: usize, wanted: usize) -> Result<Vec<Batch>> {
        worker.load_all(self.parcels(worker, node, wanted)?)
    }
}

/// One thread's share of rows whose order in the source is to be restored.
#[derive(Default)]
pub struct Ordered {
    positions: Vec<u64>,
    parcels: Vec<Parcel>,
}

impl Ordered {
    pub fn keep(&mut self, batch: Batch, worker: &Worker) -> Result<()> {
        worker.count_columns(Operation::Sequential, &batch.columns);
        worker.keep(batch, &mut self.parcels)?;
        self.positions.resize(self.parcels.len(), worker.position());
        Ok(())
    }

    pub fn merge(shares: impl IntoIterator<Item = Self>) -> Vec<Parcel> {
        let mut all: Vec<_> =
            shares.into_iter().flat_map(|share| share.positions.into_iter().zip(share.parcels)).collect();
        all.sort_by_key(|(position, _)| *position);
        all.into_iter().map(|(_, parcel)| parcel).collect()
    }
}

/// Takes a batch that `node` produced through the remaining steps.
fn forward(worker: &Worker, node: usize, batch: Batch, steps: &mut [(usize, Step)], end: Emit) -> Result<()> {
    if batch.rows == 0 {
        return Ok(());
    }
    if let Some(metrics) = worker.control.metrics.get(node).filter(|_| worker.control.settings.timed) {
        metrics.rows.fetch_add(batch.rows as u64, Relaxed);
    }
    if batch.may_be_wide() {
        for piece in batch.narrow_tiles(usize::MAX) {
            step(worker, piece, steps, end)?;
            worker.check()?;
        }
        return Ok(());
    }
    step(worker, batch, steps, end)
}

fn step(worker: &Worker, batch: Batch, steps: &mut [(usize, Step)], end: Emit) -> Result<()> {
    match steps {
        [] => end(batch),
        [(id, step), rest @ ..] => {
            worker.timed(*id, || step(worker, batch, &mut |batch| forward(worker, *id, batch, rest, end)))
        }
    }
}

struct Collect {
    wanted: usize,
    room: usize,
    rows: AtomicUsize,
    bytes: AtomicUsize,
}

impl Sink for Collect {
    type Local = Ordered;

    fn start(&self) -> Ordered {
        Ordered::default()
    }

    fn push(&self, local: &mut Ordered, worker: &Worker, batch: Batch) -> Result<()> {
        self.rows.fetch_add(batch.rows, Relaxed);
        self.bytes.fetch_add(batch.bytes(), Relaxed);
        local.keep(batch, worker)
    }

    fn is_full(&self) -> bool {
        self.rows.load(Relaxed) >= self.wanted || self.bytes.load(Relaxed) >= self.room
    }
}

/// The source for rows that have been kept. It lets go of each parcel once that has been read.
pub struct Batches {
    rows: usize,
    /// The count of morsels so far, the first row of the next, and the parcels that are left.
    pending: Mutex<(u64, usize, VecDeque<Parcel>)>,
}

impl Batches {
    pub fn new(batches: Vec<Batch>) -> Self {
        Self::of(batches.into_iter().map(Parcel::Held).collect())
    }

    pub fn of(parcels: Vec<Parcel>) -> Self {
        Self { rows: crate::parcel::rows_in(&parcels), pending: Mutex::new((0, 0, parcels.into())) }
    }

    fn next(&self) -> Option<(u64, Parcel)> {
        let (count, first, parcels) = &mut *lock(&self.pending);
        *count += 1;
        let morsel = match parcels.front()? {
            Parcel::Held(batch) if batch.rows > TILE => {
                Some(batch.slice(*first, TILE.min(batch.rows - *first)))
            }
            _ => None,
        };
        *first += TILE;
        let whole = (morsel.is_none() || *first >= parcels[0].rows()).then(|| parcels.pop_front()).flatten();
        *first *= usize::from(whole.is_none());
        Some((*count, morsel.map(Parcel::Held).or(whole)?))
    }
}

impl Source for Batches {
    fn parallelism(&self) -> usize {
        threads_for(self.rows)
    }

    fn start(&self, _: usize) -> Reader<'_> {
        Box::new(|worker, emit| {
            let Some((position, parcel)) = self.next() else { return Ok(false) };
            worker.morsel.set(position);
            worker.count_parcels(Operation::Sequential, std::slice::from_ref(&parcel));
            match parcel.load()? {
                batch if batch.rows <= TILE => emit(batch)?,
                batch => batch.tiles(TILE).try_for_each(emit)?,
            }
            Ok(true)
        })
    }
}
