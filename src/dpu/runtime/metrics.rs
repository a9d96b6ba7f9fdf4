//! What EXPLAIN ANALYZE shows of an execution.

use std::cell::Cell;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::time::Instant;

use offload_plan::stack;

/// In place of a node id, for an operator that no node of the plan stands for.
pub const UNCOUNTED: usize = usize::MAX;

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

thread_local! {
/// The node that this thread's time is being charged to, and since when.
static CLOCK: Cell<Option<(usize, Instant)>> = const { Cell::new(None) };
}

#[derive(Debug, Default)]
pub struct Metrics {
    /// By node id. Rows and time are counted only if `is_timed`.
    pub nodes: Vec<NodeMetrics>,
    pub partitioned_rows: AtomicU64,
    /// Summed over threads.
    pub partition_nanoseconds: AtomicU64,
    is_timed: bool,
}

impl Metrics {
    pub(super) fn new(nodes: usize, is_timed: bool) -> Self {
        Self { nodes: (0..nodes).map(|_| NodeMetrics::default()).collect(), is_timed, ..Self::default() }
    }

    #[inline]
    pub fn add_rows(&self, node: usize, rows: usize) {
        if let Some(node) = self.nodes.get(node).filter(|_| self.is_timed) {
            node.rows.fetch_add(rows as u64, Relaxed);
        }
    }

    /// Charges the time of `work` to a node, less what `work` charges to others.
    #[inline]
    pub fn timed<T>(&self, node: usize, work: impl FnOnce() -> T) -> T {
        stack::check();
        let outer = (self.is_timed && node != UNCOUNTED).then(|| self.switch_clock(Some(node)));
        let result = work();
        if let Some(outer) = outer {
            self.switch_clock(outer);
        }
        result
    }

    fn switch_clock(&self, node: Option<usize>) -> Option<usize> {
        let now = Instant::now();
        let (previous, since) = CLOCK.replace(node.map(|node| (node, now)))?;
        self.nodes[previous].nanoseconds.fetch_add((now - since).as_nanos() as u64, Relaxed);
        Some(previous)
    }

    pub(super) fn timed_node(&self) -> usize {
        CLOCK.get().map_or(UNCOUNTED, |(node, _)| node)
    }

    /// Runs `work` with the clock stopped, which may be that of another execution that this one runs within.
    pub(super) fn with_own_clock<T>(&self, work: impl FnOnce() -> T) -> T {
        let _outer = scopeguard::guard(CLOCK.take(), |outer| CLOCK.set(outer));
        work()
    }
}
