//! Runs work on the backend's thread and on its helpers.
//!
//! An error or a panic on any thread stops the others at their next check, and the backend waits for them before it
//! goes on.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use offload_plan::{Result, Type, catch, interrupt};
use offload_vector::Batch;

use super::cancellation::Cancellation;
use super::lock::lock;
use super::metrics::Metrics;
use super::pool;
use super::pool::{Helpers, Offer};

/// The backend stays awake this long for its helpers, since a sleeping core is slow to wake.
const SPIN: Duration = Duration::from_micros(300);
/// How long the backend sleeps between polls while it waits for helpers.
const POLL_INTERVAL: Duration = Duration::from_millis(2);

/// A thread keeps no more of the large blocks that it has freed than a core's share of the cache holds.
const MAX_REUSED_BYTES: usize = 6 << 20;

/// The threads that work on `rows` rows can use, given that a helper takes tens of microseconds to wake.
pub fn threads_for(rows: usize) -> usize {
    1 + rows / 10_000
}

pub struct Threads {
    pub cancel: Arc<Cancellation>,
    metrics: Arc<Metrics>,
    /// The backend's own thread is one of these.
    limit: AtomicUsize,
    must_panic: bool,
}

impl Threads {
    pub(super) fn new(cancel: Arc<Cancellation>, metrics: Arc<Metrics>, must_panic: bool) -> Self {
        Self { cancel, metrics, limit: AtomicUsize::new(1), must_panic }
    }

    pub fn limit(&self) -> usize {
        self.limit.load(Relaxed)
    }

    pub(super) fn set_limit(&self, threads: usize) {
        self.limit.store(threads, Relaxed);
    }

    /// Runs this thread's part of the execution: under its budget, stoppable from any long loop, and with whatever
    /// error it unwinds with returned.
    pub(super) fn enter<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        let kept = (self.cancel.memory.allowance() / (16 * self.limit())).min(MAX_REUSED_BYTES);
        let stoppable =
            || interrupt::polling(&|| self.cancel.interrupt(), || super::memory::reusing_within(kept, work));
        self.metrics.with_own_clock(|| catch(|| self.cancel.memory.budget.apply(stoppable)))
    }

    /// How many threads to use for work that could occupy `wanted`.
    pub fn available(&self, wanted: usize) -> usize {
        // The helpers are also busy if this query runs inside a function that another one calls.
        if wanted > 1 && self.cancel.host.is_backend() && !pool::is_busy() {
            wanted.min(self.limit())
        } else {
            1
        }
    }

    /// Runs `work` on this thread, and on those of `threads - 1` helpers that get to it before that has ended.
    pub fn parallel(&self, threads: usize, work: &(dyn Fn() -> Result<()> + Sync)) -> Result<()> {
        let helpers = Helpers::up_to(self.available(threads) - 1);
        let is_alone = helpers.is_none();
        let work = || {
            // If there are helpers, the panic is theirs.
            if self.must_panic {
                assert!(self.cancel.host.is_backend() && !is_alone, "offload.debug_panic is on");
                loop {
                    self.cancel.check()?;
                }
            }
            work()
        };
        let Some(helpers) = helpers else { return work() };
        let stop = &self.cancel.stop;
        let node = self.metrics.timed_node();
        let help = || {
            scopeguard::defer_on_unwind!(stop.raise());
            stop.settle(self.enter(|| self.metrics.timed(node, work)));
        };
        helpers.run(&help, |offer| {
            scopeguard::defer_on_unwind!(stop.raise());
            stop.settle(catch(work));
            offer.withdraw();
            self.wait_for(offer);
        });
        stop.outcome()
    }

    /// Meanwhile the backend serves interrupts, and the helpers' calls.
    fn wait_for(&self, offer: &Offer) {
        let since = Instant::now();
        while offer.is_running() {
            if since.elapsed() < SPIN {
                std::thread::yield_now();
            } else {
                self.cancel
                    .host
                    .on_backend(|host| host.waiting(&|| std::thread::park_timeout(POLL_INTERVAL)));
            }
            self.cancel.stop.settle(self.cancel.check());
        }
    }

    /// Maps `items` on up to `threads` threads, keeping their order.
    pub fn map<T: Send, U: Send>(
        &self,
        threads: usize,
        items: Vec<T>,
        work: impl Fn(T) -> Result<U> + Sync,
    ) -> Result<Vec<U>> {
        let threads = threads.min(items.len());
        let pending = Mutex::new(items.into_iter().enumerate());
        let done = Mutex::new(Vec::new());
        let next = || lock(&pending).next();
        self.parallel(threads, &|| {
            while let Some((index, item)) = next() {
                self.cancel.check()?;
                let result = work(item)?;
                lock(&done).push((index, result));
            }
            Ok(())
        })?;
        let mut done = std::mem::take(&mut *lock(&done));
        done.sort_unstable_by_key(|(index, _)| *index);
        Ok(done.into_iter().map(|(_, result)| result).collect())
    }

    /// Like `Batch::concat`, with a column for each thread.
    pub fn concat(&self, parts: &[Batch], types: &[Type]) -> Result<Batch> {
        let rows = Batch::check_rows(parts.iter().map(|part| part.rows).sum())?;
        let join = |(at, ty): (usize, &Type)| Batch::concat_column(parts, at, *ty);
        Ok(Batch { rows, columns: self.map(threads_for(rows), types.iter().enumerate().collect(), join)? })
    }
}
