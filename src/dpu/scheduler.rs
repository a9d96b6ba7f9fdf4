//! Threads: the backend's own, and its helpers.
//!
//! Helpers have every signal blocked and no way to reach PostgreSQL. An error or a panic on any thread
//! stops the others at their next `check`, and the backend waits for them before it goes on.

use std::cell::Cell;
use std::cmp::Ordering;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Arc, Mutex, OnceLock};
use std::time::{Duration, Instant};

use offload_fabric::{Configuration, Operation};
use offload_functions::{Environment, Span};
use offload_plan::zone::Zone;
use offload_plan::{Collation, Error, HostOrder, Result, Type, Value, catch, interrupt, stack, unwind};
use offload_vector::{Batch, Column};

use crate::counting::operation_on;
use crate::crew::{self, Crew, Finally, SPIN};
use crate::memory::Budget;
use crate::ranking::sort_ordinals;
use crate::spill::SpillSpace;
use crate::{Host, SwitchSettings, memory};

/// How long the backend sleeps between polls while it waits for helpers.
const POLL_INTERVAL: Duration = Duration::from_millis(2);
const CHORE_STACK: usize = 2 << 20;

/// In place of a node id, for an operator that no node of the plan stands for.
pub const UNCOUNTED: usize = usize::MAX;

static EXITING: AtomicBool = AtomicBool::new(false);

#[derive(Debug, Clone, Copy)]
pub struct Settings {
    /// The backend's own thread is one of these.
    pub threads: usize,
    pub memory: usize,
    /// The bytes that a thread's work should stay within: the cache that its core has to itself.
    pub scratchpad: usize,
    /// Whether to time each operator.
    pub timed: bool,
    /// Makes the first task panic, for tests.
    pub panic: bool,
    pub switch: SwitchSettings,
    /// Present if the query runs on a simulated device or rack.
    pub rack: Option<Configuration>,
}

impl Settings {
    pub fn unlimited(threads: usize) -> Self {
        Self {
            threads,
            memory: usize::MAX,
            scratchpad: 1 << 20,
            timed: false,
            panic: false,
            switch: SwitchSettings::default(),
            rack: None,
        }
    }
}

#[derive(Debug, Default)]
pub struct NodeMetrics {
    pub started: AtomicBool,
    /// Whether a join has exchanged its sides.
    pub is_swapped: AtomicBool,
    /// Whether a join has divided its sides.
    pub is_partitioned: AtomicBool,
    /// The rows in its vectors, if the scratchpad allows fewer than a tile's.
    pub vector_rows: AtomicUsize,
    /// Whether its input is materialized because the task before it had no room for it.
    pub starts_task: AtomicBool,
    pub rows: AtomicU64,
    /// In this node alone, summed over threads.
    pub nanoseconds: AtomicU64,
}

#[derive(Debug, Default)]
pub struct Totals {
    pub peak_memory: AtomicUsize,
    pub is_short_of_memory: AtomicBool,
    pub partitioned_rows: AtomicU64,
    /// Summed over threads.
    pub partition_nanoseconds: AtomicU64,
    /// For the simulated rack alone: the counts of a `Work`, and the most that a task has taken of a DPU's scratchpad.
    pub(crate) work: [[AtomicU64; 2]; Operation::ALL.len()],
    pub(crate) peak_scratchpad: AtomicUsize,
}

/// What the threads of one execution share.
pub struct Control {
    pub settings: Settings,
    pub metrics: Vec<NodeMetrics>,
    pub totals: Totals,
    pub budget: Budget,
    stopped: AtomicBool,
    error: OnceLock<Error>,
    /// What helpers have asked the backend to do for them, and whether there is any.
    requests: Mutex<Vec<Request>>,
    has_requests: AtomicBool,
    backend: std::thread::Thread,
}

type Request = Box<dyn FnOnce(&dyn Host) + Send>;

impl Control {
    /// Without `space`, nothing can be spilled.
    pub fn new(settings: Settings, nodes: usize, space: Option<SpillSpace>) -> Self {
        let metrics = (0..nodes).map(|_| NodeMetrics::default()).collect();
        Self {
            settings,
            metrics,
            totals: Totals::default(),
            budget: Budget::new(settings.memory, space),
            stopped: AtomicBool::new(false),
            error: OnceLock::new(),
            requests: Mutex::default(),
            has_requests: AtomicBool::new(false),
            backend: std::thread::current(),
        }
    }

    fn settle(&self, result: Result<()>) {
        if let Err(error) = result {
            self.error.get_or_init(|| error);
            self.stopped.store(true, SeqCst);
        }
    }
}

/// Stops every helper for good. A process that exits from inside `Host` calls this before it frees anything.
pub fn stop_all() {
    EXITING.store(true, SeqCst);
    Budget::abandon();
    Crew::all().join();
}

/// Has a thread of its own run `chore` for the rest of the process's life, and give idle memory back.
pub fn run_periodically(interval: Duration, chore: impl Fn() + Send + 'static) {
    memory::keep_freed(interval);
    let repeat = move || loop {
        std::thread::sleep(interval);
        chore();
        memory::release_idle();
    };
    // Without the thread, the process only holds on to more.
    drop(crew::spawn(CHORE_STACK, repeat));
}

/// One thread's view of an execution.
pub struct Worker<'a> {
    pub control: &'a Control,
    /// Present on the backend's thread only.
    pub host: Option<&'a dyn Host>,
    /// Where the morsel being processed stands in its source.
    pub morsel: Cell<u64>,
    /// How many sources the task has had before.
    pub stage: Cell<u64>,
    /// The node that time is being charged to, and since when.
    clock: Cell<Option<(usize, Instant)>>,
}

impl<'a> Worker<'a> {
    pub fn new(control: &'a Control, host: Option<&'a dyn Host>) -> Self {
        Self { control, host, morsel: Cell::new(0), stage: Cell::new(0), clock: Cell::new(None) }
    }

    /// Runs this thread's part of the execution: under its budget, stoppable from any long loop, and with whatever
    /// error it unwinds with returned.
    pub fn enter<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        let poll = || {
            let polled = self.host.map_or(Ok(()), Host::poll).and_then(|()| self.check_stopped());
            polled.and_then(|()| self.control.budget.check()).unwrap_or_else(|error| unwind(error))
        };
        catch(|| self.control.budget.apply(|| interrupt::polling(&poll, work)))
    }

    #[inline]
    fn check_stopped(&self) -> Result<()> {
        if self.control.stopped.load(Relaxed) || EXITING.load(Relaxed) { Err(Error::Stopped) } else { Ok(()) }
    }

    /// Fails if the query must stop. No loop runs for more than a few milliseconds without it.
    #[inline]
    pub fn check(&self) -> Result<()> {
        stack::check();
        if let Some(host) = self.host {
            host.poll()?;
            // Helpers read this line all the time, so it is written only for a change that matters.
            let allowance = host.allowance().min(self.control.settings.memory);
            if allowance != self.allowance() {
                self.control.budget.allowance.store(allowance, Relaxed);
            }
            if self.control.has_requests.load(Relaxed) {
                self.serve(host);
            }
        }
        self.check_stopped()?;
        if self.control.settings.timed && self.held() > self.control.totals.peak_memory.load(Relaxed) {
            self.control.totals.peak_memory.fetch_max(self.held(), Relaxed);
        }
        self.control.budget.check()
    }

    /// Once the query has stopped, a request is dropped, which its helper takes for the answer.
    #[cold]
    fn serve(&self, host: &dyn Host) {
        self.control.has_requests.store(false, SeqCst);
        let requests = std::mem::take(&mut *lock(&self.control.requests));
        requests.into_iter().filter(|_| !self.control.stopped.load(SeqCst)).for_each(|request| request(host));
    }

    /// Runs `work` on the backend's thread. A helper waits for the backend's next `check`.
    pub fn on_host<T: Send + 'static>(
        &self,
        work: impl FnOnce(&dyn Host) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        if let Some(host) = self.host {
            return work(host);
        }
        let (reply, answer) = mpsc::channel();
        lock(&self.control.requests).push(Box::new(move |host| _ = reply.send(catch(|| work(host)))));
        self.control.has_requests.store(true, SeqCst);
        self.control.backend.unpark();
        loop {
            match answer.recv_timeout(POLL_INTERVAL) {
                Ok(result) => return result,
                Err(RecvTimeoutError::Timeout) => self.check()?,
                Err(RecvTimeoutError::Disconnected) => return Err(Error::Stopped),
            }
        }
    }

    /// Orders the batches of a task as one thread would have made them.
    pub fn position(&self) -> u64 {
        self.stage.get() << 40 | self.morsel.get()
    }

    #[inline]
    pub fn held(&self) -> usize {
        self.control.budget.held()
    }

    /// What the query should stay below. Kept rows take up to a third of it, and operators work in the rest.
    pub fn allowance(&self) -> usize {
        self.control.budget.allowance.load(Relaxed)
    }

    /// What one operator may take for its work.
    pub fn room(&self) -> usize {
        let memory = (self.allowance().saturating_sub(self.held()) / 3 * 2).max(self.allowance() / 8);
        // What an operator needs includes copies that stay in memory, which are more than half of it.
        if self.control.settings.is_dpu() { memory.min(2 * self.control.settings.scratchpad) } else { memory }
    }

    /// Whether an operator that needs this much may do its work in one piece.
    pub fn fits(&self, need: usize) -> bool {
        let fits = need <= self.room();
        self.control.totals.is_short_of_memory.fetch_or(!fits, Relaxed);
        fits
    }

    /// Charges the time of `work` to a node, less what `work` charges to others.
    #[inline]
    pub fn timed<T>(&self, node: usize, work: impl FnOnce() -> T) -> T {
        stack::check();
        let outer = (self.control.settings.timed && node != UNCOUNTED).then(|| self.switch_clock(Some(node)));
        let result = work();
        if let Some(outer) = outer {
            self.switch_clock(outer);
        }
        result
    }

    fn switch_clock(&self, node: Option<usize>) -> Option<usize> {
        let now = Instant::now();
        let (previous, since) = self.clock.replace(node.map(|node| (node, now)))?;
        self.control.metrics[previous].nanoseconds.fetch_add((now - since).as_nanos() as u64, Relaxed);
        Some(previous)
    }

    /// How many threads to use for work that could occupy `wanted`.
    pub fn threads(&self, wanted: usize) -> usize {
        // The helpers are busy if this query runs inside a function that another one calls.
        if wanted > 1 && self.host.is_some() && !Crew::all().is_busy() {
            wanted.clamp(1, self.control.settings.threads)
        } else {
            1
        }
    }

    /// Runs `work` on this thread, and on those of `threads - 1` helpers that get to it before that has ended.
    pub fn parallel(&self, threads: usize, work: &(dyn Fn(&Worker) -> Result<()> + Sync)) -> Result<()> {
        let (control, crew) = (self.control, Crew::of(self.threads(threads) - 1));
        let is_alone = crew.is_empty();
        let work = |worker: &Worker| {
            // If there are helpers, the panic is theirs.
            if control.settings.panic {
                assert!(worker.host.is_some() && !is_alone, "offload.debug_panic is on");
                loop {
                    worker.check()?;
                }
            }
            work(worker)
        };
        if is_alone {
            return work(self);
        }
        let node = self.clock.get().map_or(UNCOUNTED, |(node, _)| node);
        let stop_on_panic = || {
            Finally(|| {
                if std::thread::panicking() {
                    control.stopped.store(true, SeqCst)
                }
            })
        };
        let help = || {
            let (_stop, helper) = (stop_on_panic(), Worker::new(control, None));
            control.settle(helper.enter(|| helper.timed(node, || work(&helper))));
        };
        crew.run(&help, || {
            let _stop = stop_on_panic();
            control.settle(catch(|| work(self)));
            crew.withdraw();
            let waiting = Instant::now();
            while crew.is_busy() {
                if waiting.elapsed() < SPIN {
                    std::thread::yield_now();
                } else {
                    self.host
                        .iter()
                        .for_each(|host| host.waiting(&|| std::thread::park_timeout(POLL_INTERVAL)));
                }
                control.settle(self.check());
            }
        });
        control.error.get().cloned().map_or(Ok(()), Err)
    }

    /// Like `Batch::concat`, with a column for each thread.
    pub fn concat(&self, parts: &[Batch], types: &[Type]) -> Result<Batch> {
        let rows = Batch::check_rows(parts.iter().map(|part| part.rows).sum())?;
        let join = |_: &Worker, (at, ty): (usize, &Type)| Batch::concat_column(parts, at, *ty);
        Ok(Batch { rows, columns: self.map(threads_for(rows), types.iter().enumerate().collect(), join)? })
    }

    /// Maps `items` on up to `threads` threads, keeping their order.
    pub fn map<T: Send, U: Send>(
        &self,
        threads: usize,
        items: Vec<T>,
        work: impl Fn(&Worker, T) -> Result<U> + Sync,
    ) -> Result<Vec<U>> {
        let threads = threads.min(items.len());
        let (pending, done) = (Mutex::new(items.into_iter().enumerate()), Mutex::new(Vec::new()));
        let next = || lock(&pending).next();
        self.parallel(threads, &|worker| {
            while let Some((index, item)) = next() {
                worker.check()?;
                let result = work(worker, item)?;
                lock(&done).push((index, result));
            }
            Ok(())
        })?;
        let mut done = std::mem::take(&mut *lock(&done));
        done.sort_unstable_by_key(|(index, _)| *index);
        Ok(done.into_iter().map(|(_, result)| result).collect())
    }
}

/// The threads that work on `rows` rows can use, given that a helper takes tens of microseconds to wake.
pub(crate) fn threads_for(rows: usize) -> usize {
    1 + rows / 10_000
}

/// A panic stops the whole execution, so what a poisoned lock guards is only ever dropped.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> std::sync::MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
}

impl Environment for Worker<'_> {
    fn check(&self) -> Result<()> {
        Worker::check(self)
    }

    fn spare_bytes(&self) -> usize {
        self.allowance() / 32
    }

    fn ranks(&self, column: &Column, collation: Collation) -> Result<Vec<i64>> {
        sort_ordinals(column, collation, self)
    }

    fn host_compare(&self, order: HostOrder, a: &[u8], b: &[u8]) -> Ordering {
        self.host.expect("collations run on the backend's thread").collate(order, a, b)
    }

    fn host_call(&self, call: usize, args: Batch, may_stop: bool) -> Result<Vec<Value>> {
        self.count(Operation::Host, args.rows);
        self.on_host(move |host| host.call(call, &args, may_stop))
    }

    fn host_aggregate(&self, call: usize, args: Batch, spans: Vec<Span>) -> Result<Column> {
        self.count(Operation::Host, args.rows);
        self.on_host(move |host| host.aggregate(call, &args, &spans))
    }

    fn zone(&self, name: Option<Vec<u8>>) -> Result<Arc<Zone>> {
        self.on_host(move |host| host.zone(name.as_deref()))
    }

    fn observe(&self, ty: Type, rows: usize) {
        self.count(operation_on(ty), rows);
    }
}
