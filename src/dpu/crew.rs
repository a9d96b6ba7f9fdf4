//! The helper threads of one backend. They start on first use, with every signal blocked.
//!
//! A job is offered to each helper. An offer that is still open when the backend has run out of work is taken
//! back, so a helper that finds no free core delays nothing. No job outlives the call that offered it.

use std::any::Any;
use std::cell::{Cell, RefCell};
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::rc::Rc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle, Thread};
use std::time::{Duration, Instant};

use crate::cores::Cores;
use crate::scheduler::lock;

const STACK: usize = 8 << 20;
/// Within a query, a thread stays awake this long for the others, since a sleeping core is slow to wake.
pub const SPIN: Duration = Duration::from_micros(300);

type Job<'a> = &'a (dyn Fn() + Sync);

/// What the backend shares with one helper.
#[derive(Default)]
struct Seat {
    offer: Mutex<Option<Job<'static>>>,
    is_offered: AtomicBool,
    /// From an offer until it is done or taken back.
    is_busy: AtomicBool,
    is_awake: AtomicBool,
    /// Whether another offer is likely to come soon.
    is_wanted: AtomicBool,
    is_dismissed: AtomicBool,
    /// The cores that it may use again once it is awake.
    cores: Mutex<Option<Cores>>,
    panic: Mutex<Option<Box<dyn Any + Send>>>,
}

impl Seat {
    fn take_offer(&self) -> Option<Job<'static>> {
        let mut offer = lock(&self.offer);
        self.is_offered.store(false, SeqCst);
        offer.take()
    }

    fn serve(&self, backend: &Thread) {
        while !self.is_dismissed.load(SeqCst) {
            self.is_awake.store(true, SeqCst);
            lock(&self.cores).take().iter().for_each(Cores::adopt);
            let mut since = Instant::now();
            loop {
                if let Some(job) = self.is_offered.load(SeqCst).then(|| self.take_offer()).flatten() {
                    *lock(&self.panic) = catch_unwind(AssertUnwindSafe(job)).err();
                    self.is_busy.store(false, SeqCst);
                    backend.unpark();
                    since = Instant::now();
                }
                if !self.is_wanted.load(SeqCst) || since.elapsed() > SPIN {
                    break;
                }
                thread::yield_now();
            }
            self.is_awake.store(false, SeqCst);
            // An offer that came before the line above has woken nobody.
            if !self.is_offered.load(SeqCst) {
                thread::park();
            }
        }
    }
}

struct Helper {
    seat: Arc<Seat>,
    thread: JoinHandle<()>,
}

impl Helper {
    fn start() -> Option<Self> {
        let (seat, backend) = (Arc::new(Seat::default()), thread::current());
        let own = seat.clone();
        Some(Self { seat, thread: spawn(STACK, move || own.serve(&backend))? })
    }

    fn wake(&self, cores: &Cell<Option<Cores>>) {
        self.seat.is_wanted.store(true, SeqCst);
        if !self.seat.is_awake.load(SeqCst) {
            cores.set(cores.get().or_else(Cores::own));
            let mut restored = lock(&self.seat.cores);
            *restored = cores.get().inspect(|cores| cores.keep_away(&self.thread));
            drop(restored);
            self.thread.thread().unpark();
        }
    }
}

impl Drop for Helper {
    fn drop(&mut self) {
        self.seat.is_dismissed.store(true, SeqCst);
        self.thread.thread().unpark();
    }
}

thread_local! {
    static HELPERS: RefCell<Vec<Rc<Helper>>> = const { RefCell::new(Vec::new()) };
}

/// Some of this thread's helpers.
pub struct Crew(Vec<Rc<Helper>>);

impl Crew {
    /// Up to `count` helpers, as far as the system lets them start.
    pub fn of(count: usize) -> Self {
        if count == 0 {
            return Self(Vec::new());
        }
        HELPERS.with_borrow_mut(|all| {
            all.extend((all.len()..count).map_while(|_| Helper::start()).map(Rc::new));
            Self(all.iter().take(count).cloned().collect())
        })
    }

    pub fn all() -> Self {
        // A process that is exiting may have dismissed them already.
        Self(HELPERS.try_with(|all| all.borrow().clone()).unwrap_or_default())
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn is_busy(&self) -> bool {
        self.0.iter().any(|helper| helper.seat.is_busy.load(SeqCst))
    }

    /// Lets them sleep as soon as they are idle.
    pub fn rest(&self) {
        self.0.iter().for_each(|helper| helper.seat.is_wanted.store(false, SeqCst));
    }

    /// Takes back the offers that no helper has got to.
    pub fn withdraw(&self) {
        for Helper { seat, .. } in self.0.iter().map(Rc::as_ref) {
            if seat.take_offer().is_some() {
                seat.is_busy.store(false, SeqCst);
            }
        }
    }

    /// Returns once no helper has a job.
    pub fn join(&self) {
        self.withdraw();
        while self.is_busy() {
            thread::park_timeout(Duration::from_millis(1));
        }
    }

    /// Offers `job` to each helper, runs `meanwhile`, and joins them. A helper's panic goes on here.
    pub fn run(&self, job: Job, meanwhile: impl FnOnce()) {
        assert!(!self.is_busy(), "a helper has one job at a time");
        // SAFETY: a helper uses the job only while its seat is busy, and `join` ends that, on a panic too.
        let job = unsafe { std::mem::transmute::<Job, Job<'static>>(job) };
        let joining = Finally(|| self.join());
        let cores = Cell::new(None);
        for helper in &self.0 {
            let mut offer = lock(&helper.seat.offer);
            *offer = Some(job);
            helper.seat.is_busy.store(true, SeqCst);
            helper.seat.is_offered.store(true, SeqCst);
            drop(offer);
            helper.wake(&cores);
        }
        meanwhile();
        drop(joining);
        self.0.iter().filter_map(|helper| lock(&helper.seat.panic).take()).last().map(resume_unwind);
    }
}

/// Runs its closure when dropped, which includes unwinding.
pub struct Finally<F: FnMut()>(pub F);

impl<F: FnMut()> Drop for Finally<F> {
    fn drop(&mut self) {
        (self.0)();
    }
}

/// Threads inherit the signal mask, so one that starts here never takes one of PostgreSQL's signals.
pub fn spawn(stack: usize, work: impl FnOnce() + Send + 'static) -> Option<JoinHandle<()>> {
    // SAFETY: an all-zero `sigset_t` is valid, and the calls only fill and read these two.
    let previous = unsafe {
        let (mut all, mut previous) = (std::mem::zeroed(), std::mem::zeroed());
        libc::sigfillset(&mut all);
        libc::pthread_sigmask(libc::SIG_SETMASK, &all, &mut previous);
        previous
    };
    let started = thread::Builder::new().name("pg_offload".into()).stack_size(stack).spawn(work);
    // SAFETY: `previous` was filled above.
    unsafe { libc::pthread_sigmask(libc::SIG_SETMASK, &previous, std::ptr::null_mut()) };
    started.ok()
}
