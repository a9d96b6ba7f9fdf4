//! Threads: the backend's own, and helpers from a rayon pool that starts on first use.
//!
//! Helpers have every signal blocked and no way to reach PostgreSQL. An error or a panic on any thread
//! stops the others at their next `check`, and the backend waits for them before it goes on.

use std::cell::{Cell, RefCell};
use std::cmp::Ordering;
use std::rc::Rc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Arc, Mutex, OnceLock};
use std::time::{Duration, Instant};

use offload_fabric::{Configuration, Operation};
use offload_plan::{Collation, Error, Result};
use rayon::{ThreadPool, ThreadPoolBuilder};

use crate::expr::trim_blanks;
use crate::{Host, SpillFile, SwitchSettings, memory};

/// How long the backend sleeps between polls while it waits for helpers.
const POLL_INTERVAL: Duration = Duration::from_millis(2);
/// Helpers usually finish within a morsel of the backend, which is less than a wake-up costs.
const SPIN: Duration = Duration::from_micros(200);
const HELPER_STACK: usize = 8 << 20;

/// In place of a node id, for an operator that no node of the plan stands for.
pub const UNCOUNTED: usize = usize::MAX;

static BUSY_HELPERS: AtomicUsize = AtomicUsize::new(0);
static EXITING: AtomicBool = AtomicBool::new(false);

thread_local! {
    static POOL: RefCell<Option<Rc<ThreadPool>>> = const { RefCell::new(None) };
}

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
    pub spilled_bytes: AtomicU64,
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
    pub spill_file: OnceLock<Arc<SpillFile>>,
    memory_before: usize,
    /// The latest of `Host::allowance`.
    allowance: AtomicUsize,
    stopped: AtomicBool,
    error: OnceLock<Error>,
    /// What helpers have asked the backend to do for them, and whether there is any.
    requests: Mutex<Vec<Request>>,
    has_requests: AtomicBool,
    backend: std::thread::Thread,
}

type Request = Box<dyn FnOnce(&dyn Host) + Send>;

impl Control {
    pub fn new(settings: Settings, nodes: usize) -> Self {
        let metrics = (0..nodes).map(|_| NodeMetrics::default()).collect();
        Self {
            settings,
            metrics,
            totals: Totals::default(),
            spill_file: OnceLock::new(),
            memory_before: memory::used(),
            allowance: AtomicUsize::new(usize::MAX),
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
    while BUSY_HELPERS.load(SeqCst) > 0 {
        std::thread::sleep(Duration::from_millis(1));
    }
}

fn pool(helpers: usize) -> Option<Rc<ThreadPool>> {
    POOL.with_borrow_mut(|pool| {
        if pool.as_ref().is_none_or(|pool| pool.current_num_threads() < helpers) {
            let builder = ThreadPoolBuilder::new().num_threads(helpers).stack_size(HELPER_STACK);
            *pool = with_signals_blocked(|| builder.thread_name(|_| "pg_offload".into()).build())
                .ok()
                .map(Rc::new);
        }
        pool.clone()
    })
}

/// Has a thread of its own run `chore` for the rest of the process's life, and give idle memory back.
pub fn run_periodically(interval: Duration, chore: impl Fn() + Send + 'static) {
    let repeat = move || loop {
        std::thread::sleep(interval);
        chore();
        memory::release_idle();
    };
    // Without the thread, the process only holds on to more.
    drop(with_signals_blocked(|| std::thread::Builder::new().name("pg_offload".into()).spawn(repeat)));
}

/// Threads inherit the signal mask, so those started by `start` never take one of PostgreSQL's signals.
fn with_signals_blocked<T>(start: impl FnOnce() -> T) -> T {
    // SAFETY: an all-zero `sigset_t` is valid, and the calls only fill and read these two.
    let previous = unsafe {
        let (mut all, mut previous) = (std::mem::zeroed(), std::mem::zeroed());
        libc::sigfillset(&mut all);
        libc::pthread_sigmask(libc::SIG_SETMASK, &all, &mut previous);
        previous
    };
    let started = start();
    // SAFETY: `previous` was filled above.
    unsafe { libc::pthread_sigmask(libc::SIG_SETMASK, &previous, std::ptr::null_mut()) };
    started
}

/// Runs its closure when dropped, which includes unwinding.
struct Finally<F: FnMut()>(F);

impl<F: FnMut()> Drop for Finally<F> {
    fn drop(&mut self) {
        (self.0)();
    }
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

    /// Fails if the query must stop. No loop runs for more than a few milliseconds without it.
    #[inline]
    pub fn check(&self) -> Result<()> {
        if let Some(host) = self.host {
            host.poll()?;
            // Helpers read this line all the time, so it is written only for a change that matters.
            let allowance = host.allowance().min(self.control.settings.memory);
            if allowance != self.control.allowance.load(Relaxed) {
                self.control.allowance.store(allowance, Relaxed);
            }
            if self.control.has_requests.load(Relaxed) {
                self.serve(host);
            }
        }
        if self.control.stopped.load(Relaxed) || EXITING.load(Relaxed) {
            return Err(Error::Stopped);
        }
        self.reserve(0)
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
        lock(&self.control.requests).push(Box::new(move |host| _ = reply.send(work(host))));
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
        memory::used().saturating_sub(self.control.memory_before)
    }

    /// What the query should stay below. Kept rows take up to a third of it, and operators work in the rest.
    pub fn allowance(&self) -> usize {
        self.control.allowance.load(Relaxed).min(self.control.settings.memory)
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

    /// Fails unless the query may allocate `bytes` more.
    #[inline]
    pub fn reserve(&self, bytes: usize) -> Result<()> {
        let held = self.held();
        if self.control.settings.timed && held > self.control.totals.peak_memory.load(Relaxed) {
            self.control.totals.peak_memory.fetch_max(held, Relaxed);
        }
        if held.saturating_add(bytes) > self.control.settings.memory {
            return Err(Error::Memory("offload.work_mem"));
        }
        Ok(())
    }

    pub fn collate(&self, collation: Collation, a: &[u8], b: &[u8]) -> Ordering {
        let (a, b) = if collation.padded { (trim_blanks(a), trim_blanks(b)) } else { (a, b) };
        match collation.host {
            Some(order) if a != b => {
                self.host.expect("collations run on the backend's thread").collate(order, a, b)
            }
            _ => a.cmp(b),
        }
    }

    /// Charges the time of `work` to a node, less what `work` charges to others.
    #[inline]
    pub fn timed<T>(&self, node: usize, work: impl FnOnce() -> T) -> T {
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
        if self.host.is_some() && BUSY_HELPERS.load(SeqCst) == 0 {
            wanted.clamp(1, self.control.settings.threads)
        } else {
            1
        }
    }

    /// Runs `work` once on each of up to `threads` threads, this one included.
    pub fn parallel(&self, threads: usize, work: &(dyn Fn(&Worker) -> Result<()> + Sync)) -> Result<()> {
        let helpers = self.threads(threads) - 1;
        let Some(pool) = (helpers > 0).then(|| pool(self.control.settings.threads - 1)).flatten() else {
            return work(self);
        };
        let (control, node) = (self.control, self.clock.get().map(|(node, _)| node));
        let stop_on_panic = || Finally(|| _ = control.stopped.fetch_or(std::thread::panicking(), SeqCst));
        pool.in_place_scope(|scope| {
            let _stop = stop_on_panic();
            for _ in 0..helpers {
                BUSY_HELPERS.fetch_add(1, SeqCst);
                scope.spawn(|_| {
                    let _done = Finally(|| {
                        BUSY_HELPERS.fetch_sub(1, SeqCst);
                        control.backend.unpark();
                    });
                    let _stop = stop_on_panic();
                    let helper = Worker::new(control, None);
                    control.settle(
                        node.map_or_else(|| work(&helper), |node| helper.timed(node, || work(&helper))),
                    );
                });
            }
            control.settle(work(self));
            let waiting = Instant::now();
            while BUSY_HELPERS.load(SeqCst) > 0 {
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
