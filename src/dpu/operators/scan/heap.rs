//! Hands rows from the backend's thread, which alone reads the heap, to the threads that encode them.

use std::collections::VecDeque;
use std::sync::{Arc, Condvar, Mutex};
use std::time::Duration;

use offload_plan::Result;
use offload_store::ChunkBuilder;

use crate::runtime::{HostCalls, lock};

/// A waiting helper wakes this often to see whether the query has stopped.
const PATIENCE: Duration = Duration::from_micros(500);

#[derive(Default)]
struct State {
    queue: VecDeque<(usize, ChunkBuilder)>,
    read: usize,
    ended: bool,
}

pub struct HeapQueue {
    scan: usize,
    host: Arc<HostCalls>,
    state: Mutex<State>,
    arrived: Condvar,
}

impl HeapQueue {
    pub fn new(scan: usize, host: Arc<HostCalls>) -> Self {
        Self { scan, host, state: Mutex::default(), arrived: Condvar::new() }
    }

    /// Rows for this thread, numbered in heap order, if there are any now.
    ///
    /// The backend leaves up to one piece queued for each helper, which bounds the memory in flight.
    pub fn take(&self, helpers: usize) -> Result<Option<(usize, ChunkBuilder)>> {
        if !lock(&self.state).ended
            && let Some(rows) = self.host.on_backend(|host| host.read_heap(self.scan)).transpose()?
        {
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

    pub fn is_read_here(&self) -> bool {
        self.host.is_backend()
    }

    /// Whether more rows can come. A helper first waits a moment for them.
    pub fn wait(&self) -> bool {
        let state = lock(&self.state);
        let more = !state.ended || !state.queue.is_empty();
        if more && state.queue.is_empty() && !self.host.is_backend() {
            drop(self.arrived.wait_timeout(state, PATIENCE));
        }
        more
    }
}
