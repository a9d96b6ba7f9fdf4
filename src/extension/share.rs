//! A query's share of the cluster's threads and memory.

use std::cell::Cell;
use std::sync::Once;
use std::sync::atomic::Ordering::SeqCst;

use offload_dpu::runtime::memory;
use offload_plan::{Error, Result};

use crate::pg::process;
use crate::settings;
use crate::shared::shared;

/// Smaller changes in a query's memory are not published.
const MEMORY_STEP: i64 = 256 << 10;

thread_local! {
    /// The threads and bytes that this process has added to the cluster's totals.
    static HELD: Cell<(i64, i64)> = const { Cell::new((0, 0)) };
}

fn hold(threads: i64, bytes: i64) -> (i64, i64) {
    static AT_EXIT: Once = Once::new();
    // A process that is told to exit does so from inside `poll`, and runs no destructor.
    AT_EXIT.call_once(|| {
        process::before_exit(|| {
            hold(-HELD.get().0, -HELD.get().1);
            HAS_EXITED.set(true);
        });
    });
    if HAS_EXITED.get() {
        return (0, 0);
    }
    HELD.set((HELD.get().0 + threads, HELD.get().1 + bytes));
    (shared().threads.fetch_add(threads, SeqCst) + threads, shared().memory.fetch_add(bytes, SeqCst) + bytes)
}

thread_local! {
    static HAS_EXITED: Cell<bool> = const { Cell::new(false) };
}

struct Threads(i64);

impl Drop for Threads {
    fn drop(&mut self) {
        hold(-self.0, 0);
    }
}

pub struct Share {
    memory_before: usize,
    published: Cell<i64>,
}

impl Default for Share {
    fn default() -> Self {
        Self { memory_before: memory::used(), published: Cell::new(0) }
    }
}

impl Share {
    /// Runs `work` with as many threads as the settings leave. The backend's own is never refused.
    pub fn with_threads<T>(&self, work: impl FnOnce(usize) -> T) -> T {
        let mut threads = Threads(settings::THREADS.get().into());
        let excess = (hold(threads.0, 0).0 - i64::from(settings::MAX_THREADS.get())).clamp(0, threads.0 - 1);
        drop(Threads(excess));
        threads.0 -= excess;
        work(threads.0 as usize)
    }

    /// What the query holds and what the cluster has to spare, in steps that change seldom.
    #[inline]
    pub fn allowance(&self) -> usize {
        let others = (shared().memory.load(SeqCst) - self.published.get()).max(0) as u64;
        let allowance = settings::bytes(&settings::MAX_WORK_MEM).saturating_sub(others) as usize;
        allowance - allowance % (allowance / 16).max(1).next_power_of_two()
    }

    /// Publishes what the query has allocated. With `may_fail`, it fails if that takes the cluster over its limit.
    #[inline]
    pub fn account_memory(&self, may_fail: bool) -> Result<()> {
        let growth = memory::used().saturating_sub(self.memory_before) as i64 - self.published.get();
        if growth.abs() >= MEMORY_STEP {
            self.published.set(self.published.get() + growth);
            if hold(0, growth).1 as u64 > settings::bytes(&settings::MAX_WORK_MEM) && growth > 0 && may_fail {
                return Err(Error::Memory("offload.max_work_mem"));
            }
        }
        Ok(())
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        if self.published.get() != 0 {
            hold(0, -self.published.get());
        }
    }
}
