//! What the threads of one execution share: memory, spill files, cancellation, calls to the host, and the threads.
//!
//! Each is an object of its own that knows no operator. An operator is given those that it uses when it is made.

mod affinity;
mod cancellation;
mod host;
mod lock;
pub mod memory;
mod metrics;
mod observer;
mod pool;
mod spill;
mod stop;
mod threads;

use std::sync::Arc;

use offload_plan::Result;

pub use cancellation::Cancellation;
pub use host::{Host, HostCalls};
pub use lock::lock;
pub use memory::{Memory, Scratchpad, SpillSpace};
pub use metrics::{Metrics, NodeMetrics, UNCOUNTED};
pub use observer::{Observation, Observer, Work};
pub use pool::{run_periodically, stop_all};
pub use spill::{Buffered, OVERFLOWING_ROWS, Spill, need_of, rows_in};
use stop::Stop;
pub use threads::{Threads, threads_for};

#[derive(Debug, Clone, Copy)]
pub struct Settings {
    pub memory: usize,
    pub scratchpad: Scratchpad,
    /// Whether to time each operator.
    pub timed: bool,
    /// Makes the first task panic, for tests.
    pub panic: bool,
    /// Whether the first rounds of results are short, for a reader that may want no more.
    pub starts_small: bool,
}

impl Settings {
    pub const UNLIMITED: Self = Self {
        memory: usize::MAX,
        scratchpad: Scratchpad { bytes: 1 << 20, is_strict: false },
        timed: false,
        panic: false,
        starts_small: false,
    };
}

pub struct Runtime {
    pub memory: Arc<Memory>,
    pub host: Arc<HostCalls>,
    pub cancel: Arc<Cancellation>,
    pub metrics: Arc<Metrics>,
    pub threads: Arc<Threads>,
    pub spill: Spill,
    pub observer: Observation,
}

impl Runtime {
    /// For a plan of this many nodes. Without `space`, nothing can be spilled.
    pub fn new(settings: Settings, nodes: usize, space: Option<SpillSpace>, observer: Observation) -> Self {
        let stop = Arc::new(Stop::default());
        let memory = Arc::new(Memory::new(settings.memory, settings.scratchpad, space));
        let host = Arc::new(HostCalls::new(stop.clone()));
        let cancel = Arc::new(Cancellation {
            stop,
            host: host.clone(),
            memory: memory.clone(),
            notes_peak: settings.timed,
        });
        let metrics = Arc::new(Metrics::new(nodes, settings.timed));
        let threads = Arc::new(Threads::new(cancel.clone(), metrics.clone(), settings.panic));
        let spill = Spill { memory: memory.clone(), threads: threads.clone() };
        Self { memory, host, cancel, metrics, threads, spill, observer }
    }

    /// Runs `work` on the backend's thread, which may use up to `threads - 1` helpers.
    pub fn enter<T>(&self, host: &dyn Host, threads: usize, work: impl FnOnce() -> Result<T>) -> Result<T> {
        self.threads.set_limit(threads);

        self.host.serving(host, || self.threads.enter(work))
    }
}
