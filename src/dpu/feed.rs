//! Hands rows from the backend's thread, which alone reads the heap, to the threads that encode them.

use std::collections::VecDeque;
use std::sync::{Condvar, Mutex};
use std::time::Duration;

use offload_plan::Result;
use offload_store::ChunkBuilder;

use crate::scheduler::{Control, Worker, lock};
use crate::{Host, Settings, SpillSpace};

/// A waiting helper wakes this often to see whether the query has stopped.
const PATIENCE: Duration = Duration::from_micros(500);

#[derive(Default)]
struct State {
    queue: VecDeque<(usize, ChunkBuilder)>,
    read: usize,
    ended: bool,
}

pub struct Feed {
    scan: usize,
    state: Mutex<State>,
    arrived: Condvar,
}

impl Feed {
    pub fn new(scan: usize) -> Self {
        Self { scan, state: Mutex::default(), arrived: Condvar::new() }
    }

    /// Rows for this worker, numbered in heap order, if there are any now.
    ///
    /// The backend leaves up to one piece queued for each helper, which bounds the memory in flight.
    pub fn take(&self, worker: &Worker, helpers: usize) -> Result<Option<(usize, ChunkBuilder)>> {
        if let Some(host) = worker.host.filter(|_| !lock(&self.state).ended) {
            let rows = host.read_heap(self.scan)?;
            let mut state = lock(&self.state);
            state.ended = rows.is_none();
            let number = state.read;
            state.queue.extend(rows.map(|rows| (number, rows)));
            state.read += 1;
            self.arrived.notify_all();
            if !state.ended && state.queue.len() <= helpers {
                return Ok(None);
            }
        }
        Ok(lock(&self.state).queue.pop_front())
    }

    /// Whether more rows can come. A helper first waits a moment for them.
    pub fn wait(&self, worker: &Worker) -> bool {
        let state = lock(&self.state);
        let more = !state.ended || !state.queue.is_empty();
        if more && state.queue.is_empty() && worker.host.is_none() {
            drop(self.arrived.wait_timeout(state, PATIENCE));
        }
        more
    }
}

/// Passes each piece of the host's heap scan 0, with its number, to `consume` on any of `threads` threads.
/// What does not fit in `memory` overflows into `space`.
pub fn consume_heap(
    host: &dyn Host,
    threads: usize,
    memory: usize,
    space: SpillSpace,
    consume: &(dyn Fn(usize, ChunkBuilder) -> Result<()> + Sync),
) -> Result<()> {
    let control = Control::new(Settings { memory, ..Settings::unlimited(threads) }, 0, Some(space));
    // There is nothing to fall back on.
    control.budget.is_committed.store(true, std::sync::atomic::Ordering::Relaxed);
    let (feed, backend) = (Feed::new(0), Worker::new(&control, Some(host)));
    let work = |worker: &Worker| loop {
        worker.check()?;
        match feed.take(worker, threads - 1)? {
            Some((number, rows)) => consume(number, rows)?,
            None if feed.wait(worker) => {}
            None => return Ok(()),
        }
    };
    backend.enter(|| backend.parallel(threads, &work))
}
