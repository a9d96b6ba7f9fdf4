//! What the engine asks of PostgreSQL, and how a helper gets the backend's thread to ask it.

use std::cell::Cell;
use std::cmp::Ordering;
use std::ptr::NonNull;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use offload_functions::{Collator, Span};
use offload_plan::zone::Zone;
use offload_plan::{Error, HostOrder, Result, Value, catch};
use offload_store::ChunkBuilder;
use offload_vector::{Batch, Column};

use super::lock::lock;
use super::stop::Stop;

fn lacking<T>() -> Result<T> {
    Err(Error::Unsupported("this needs a running query".into()))
}

/// Every call comes on the backend's thread, and may unwind.
pub trait Host {
    /// Called often, and never under a lock, so that interrupts are served.
    fn poll(&self) -> Result<()>;

    /// Runs `wait`, in which the backend sleeps until another thread has done something.
    fn waiting(&self, wait: &dyn Fn()) {
        wait();
    }

    fn collate(&self, order: HostOrder, a: &[u8], b: &[u8]) -> Ordering;

    /// The next rows of a heap scan that `Tables::open` named, or nothing at its end.
    fn read_heap(&self, _scan: usize) -> Result<Option<ChunkBuilder>> {
        lacking()
    }

    /// Evaluates one of the query's calls on each row. With `may_stop`, it fails with `Error::TooWide` once the
    /// results pass `COMPUTED_BYTES`.
    fn call(&self, _call: usize, _args: &Batch, _may_stop: bool) -> Result<Vec<Value>> {
        lacking()
    }

    /// Runs one of the query's aggregates over each span of rows.
    fn aggregate(&self, _call: usize, _args: &Batch, _spans: &[Span]) -> Result<Column> {
        lacking()
    }

    /// How much memory the query may hold in all, given what the cluster's other queries hold now.
    fn allowance(&self) -> usize {
        usize::MAX
    }

    /// The zone of that name, or else the session's.
    fn zone(&self, _name: Option<&[u8]>) -> Result<Arc<Zone>> {
        lacking()
    }
}

/// A helper that waits for an answer looks this often at whether the query has stopped.
const PATIENCE: Duration = Duration::from_millis(2);

thread_local! {
/// Set on the backend's thread alone, for the innermost execution.
static HOST: Cell<Option<NonNull<dyn Host>>> = const { Cell::new(None) };
}

type Request = Box<dyn FnOnce(&dyn Host) + Send>;

pub struct HostCalls {
    stop: Arc<Stop>,
    /// What helpers have asked the backend to do for them, and whether there is any.
    requests: Mutex<Vec<Request>>,
    has_requests: AtomicBool,
    backend: std::thread::Thread,
}

impl HostCalls {
    pub(super) fn new(stop: Arc<Stop>) -> Self {
        Self {
            stop,
            requests: Mutex::default(),
            has_requests: AtomicBool::new(false),
            backend: std::thread::current(),
        }
    }

    /// Makes `host` this thread's during `work`.
    pub(super) fn serving<T>(&self, host: &dyn Host, work: impl FnOnce() -> T) -> T {
        // SAFETY: only the lifetime changes, and the pointer is taken back before the borrow ends.
        let host =
            unsafe { std::mem::transmute::<NonNull<dyn Host + '_>, NonNull<dyn Host>>(NonNull::from(host)) };
        let _outer = scopeguard::guard(HOST.replace(Some(host)), |outer| HOST.set(outer));
        work()
    }

    #[inline]
    pub fn is_backend(&self) -> bool {
        HOST.get().is_some()
    }

    /// Runs `work` if this is the backend's thread.
    #[inline]
    pub fn on_backend<T>(&self, work: impl FnOnce(&dyn Host) -> T) -> Option<T> {
        // SAFETY: `serving` is still on this thread's stack.
        HOST.get().map(|host| work(unsafe { host.as_ref() }))
    }

    /// Runs `work` on the backend's thread. A helper waits for the backend's next `Cancellation::check`.
    pub fn call<T: Send + 'static>(
        &self,
        work: impl FnOnce(&dyn Host) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        if self.is_backend() {
            return self.on_backend(work).expect("this is the backend");
        }
        let (reply, answer) = mpsc::channel();
        lock(&self.requests).push(Box::new(move |host| _ = reply.send(catch(|| work(host)))));
        self.has_requests.store(true, SeqCst);
        self.backend.unpark();
        loop {
            match answer.recv_timeout(PATIENCE) {
                Ok(result) => return result,
                Err(RecvTimeoutError::Timeout) => self.stop.check()?,
                Err(RecvTimeoutError::Disconnected) => return Err(Error::Stopped),
            }
        }
    }

    #[inline]
    pub(super) fn serve(&self, host: &dyn Host) {
        if self.has_requests.load(Relaxed) {
            self.serve_all(host);
        }
    }

    /// Once the query has stopped, a request is dropped, which its helper takes for the answer.
    #[cold]
    fn serve_all(&self, host: &dyn Host) {
        self.has_requests.store(false, SeqCst);
        let requests = std::mem::take(&mut *lock(&self.requests));
        requests.into_iter().filter(|_| self.stop.check().is_ok()).for_each(|request| request(host));
    }
}

impl Collator for HostCalls {
    fn host_compare(&self, order: HostOrder, a: &[u8], b: &[u8]) -> Ordering {
        self.on_backend(|host| host.collate(order, a, b)).expect("collations run on the backend's thread")
    }
}
