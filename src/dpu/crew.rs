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
        // Under this lock, a helper that is just waking cannot miss that it has been confined.
        let mut restored = lock(&self.seat.cores);
        if !self.seat.is_awake.load(SeqCst) {
            cores.set(cores.get().or_else(Cores::own));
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
        crate::memory::unlimited(|| Self(HELPERS.try_with(|all| all.borrow().clone()).unwrap_or_default()))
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
        let mut panics: Vec<_> = self.0.iter().filter_map(|helper| lock(&helper.seat.panic).take()).collect();
        if let Some(panic) = panics.pop() {
            resume_unwind(panic);
        }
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
        // It comes from the thread's own access to a file that was cut, and kills the process if it is blocked.
        libc::sigdelset(&mut all, libc::SIGBUS);
        libc::pthread_sigmask(libc::SIG_SETMASK, &all, &mut previous);
        previous
    };
    let _restore = Finally(|| {
        // SAFETY: `previous` was filled above.
        unsafe { libc::pthread_sigmask(libc::SIG_SETMASK, &previous, std::ptr::null_mut()) };
    });
    let guarded = || {
        offload_plan::stack::guard_this_thread();
        work();
    };
    crate::memory::unlimited(|| {
        thread::Builder::new().name("pg_offload".into()).stack_size(stack).spawn(guarded).ok()
    })
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::AtomicUsize;

    use super::*;

    fn wait_for(count: &AtomicUsize, wanted: usize) {
        while count.load(SeqCst) < wanted {
            thread::yield_now();
        }
    }

    #[test]
    fn every_offer_reaches_a_helper_whether_it_sleeps_or_lingers() {
        let (crew, mut random) = (Crew::of(3), fastrand::Rng::with_seed(1));
        for _ in 0..500 {
            let count = AtomicUsize::new(0);
            crew.run(&|| _ = count.fetch_add(1, SeqCst), || wait_for(&count, 3));
            assert_eq!(count.into_inner(), 3);
            match random.u8(..3) {
                0 => crew.rest(),
                1 => thread::sleep(2 * SPIN * random.u32(..100) / 100),
                _ => {}
            }
        }
    }

    #[test]
    fn no_job_outlives_its_call_even_if_that_panics() {
        let (crew, started, ended) = (Crew::of(2), AtomicUsize::new(0), AtomicUsize::new(0));
        let job = || {
            started.fetch_add(1, SeqCst);
            thread::sleep(SPIN);
            ended.fetch_add(1, SeqCst);
        };
        for round in 0..200 {
            let meanwhile = || {
                thread::sleep(SPIN * (round % 10) / 10);
                if round % 3 == 0 {
                    resume_unwind(Box::new(()));
                }
            };
            assert_eq!(catch_unwind(AssertUnwindSafe(|| crew.run(&job, meanwhile))).is_err(), round % 3 == 0);
            let done = ended.load(SeqCst);
            thread::sleep(SPIN);
            assert_eq!(started.load(SeqCst), done);
        }
    }

    #[test]
    fn a_helper_passes_its_panic_on_and_stays_usable() {
        let (crew, count) = (Crew::of(1), AtomicUsize::new(0));
        let fail = || {
            count.fetch_add(1, SeqCst);
            resume_unwind(Box::new(7))
        };
        let panic = catch_unwind(AssertUnwindSafe(|| crew.run(&fail, || wait_for(&count, 1))));
        assert_eq!(panic.unwrap_err().downcast_ref(), Some(&7));
        crew.run(&|| _ = count.fetch_add(1, SeqCst), || wait_for(&count, 2));
    }

    #[test]
    fn a_helper_works_on_all_of_the_cores() {
        let (crew, cores) = (Crew::of(1), || thread::available_parallelism().unwrap().get());
        for _ in 0..20 {
            let seen = AtomicUsize::new(0);
            crew.run(&|| seen.store(cores(), SeqCst), || wait_for(&seen, 1));
            assert_eq!(seen.into_inner(), cores());
            crew.rest();
            thread::sleep(SPIN);
        }
    }
}
