//! The helper threads of one backend: a rayon pool that starts on first use, with every signal blocked.
//!
//! A job is *offered* to some helpers. Unlike a scope of rayon's, an offer is taken back when the backend has run out
//! of work, so a helper that finds no free core delays nothing. No job outlives the call that offered it.

use std::any::Any;
use std::cell::RefCell;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::rc::Rc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Mutex};
use std::thread::{self, Thread};
use std::time::Duration;

use rayon::{ThreadPool, ThreadPoolBuilder};

use super::affinity::Affinity;
use super::lock::lock;
use super::memory::{Budget, keep_freed, release_idle, unlimited};
use super::stop::EXITING;

const STACK: usize = 8 << 20;
const CHORE_STACK: usize = 2 << 20;

type Job<'a> = &'a (dyn Fn() + Sync);

struct Pool {
    threads: ThreadPool,
    /// By the helper's index in the pool.
    affinities: Arc<[Affinity]>,
}

thread_local! {
    static POOL: RefCell<Option<Rc<Pool>>> = const { RefCell::new(None) };
    /// The one that the backend has made, until every helper is done with it.
    static OFFER: RefCell<Option<Arc<Offer>>> = const { RefCell::new(None) };
}

impl Pool {
    fn start(helpers: usize) -> Option<Self> {
        let affinities: Arc<[Affinity]> = (0..helpers).map(|_| Affinity::default()).collect();
        let own = affinities.clone();
        let builder =
            ThreadPoolBuilder::new().num_threads(helpers).start_handler(move |index| own[index].sleep());
        let threads = builder.spawn_handler(|helper| spawn(STACK, || helper.run())).build().ok()?;
        Some(Self { threads, affinities })
    }
}

pub struct Offer {
    /// Absent once it has been taken back.
    job: Mutex<Option<Job<'static>>>,
    running: AtomicUsize,
    panic: Mutex<Option<Box<dyn Any + Send>>>,
    backend: Thread,
}

impl Offer {
    fn accept(&self) {
        // Counted under the lock, so that a job is either withdrawn or seen to be running.
        let Some(job) = lock(&self.job).inspect(|_| _ = self.running.fetch_add(1, SeqCst)) else { return };
        if let Err(panic) = catch_unwind(AssertUnwindSafe(job)) {
            *lock(&self.panic) = Some(panic);
        }
        self.running.fetch_sub(1, SeqCst);
        self.backend.unpark();
    }

    /// Keeps any further helper from starting on the job.
    pub fn withdraw(&self) {
        *lock(&self.job) = None;
    }

    pub fn is_running(&self) -> bool {
        self.running.load(SeqCst) > 0
    }
}

/// Returns once no helper has a job.
fn join() {
    // A process that is exiting may have dropped the variable already.
    if let Ok(Some(offer)) = OFFER.try_with(RefCell::take) {
        offer.withdraw();
        while offer.is_running() {
            thread::park_timeout(Duration::from_millis(1));
        }
    }
}

pub fn is_busy() -> bool {
    OFFER.with_borrow(Option::is_some)
}

/// Some of this thread's helpers.
pub struct Helpers {
    pool: Rc<Pool>,
    count: usize,
}

impl Helpers {
    /// As many as the system lets start, if any.
    pub fn up_to(count: usize) -> Option<Self> {
        (count > 0).then_some(())?;
        let size = |pool: &Rc<Pool>| pool.threads.current_num_threads();
        let grow = |known: &mut Option<Rc<Pool>>| {
            let present = known.as_ref().map_or(0, size);
            let sizes = std::iter::successors(Some(count), |count| Some(count / 2));
            *known = sizes
                .take_while(|count| *count > present)
                .find_map(Pool::start)
                .map(Rc::new)
                .or(known.take());
            known.clone()
        };
        let pool = unlimited(|| POOL.with_borrow_mut(grow))?;
        Some(Self { count: count.min(size(&pool)), pool })
    }

    /// Offers `job` to each helper, runs `meanwhile`, and joins them. A helper's panic goes on here.
    pub fn run(&self, job: Job, meanwhile: impl FnOnce(&Offer)) {
        assert!(!is_busy(), "a helper has one job at a time");
        // SAFETY: a helper uses the job only while the offer is running, and `join` ends that, on a panic too.
        let job = unsafe { std::mem::transmute::<Job, Job<'static>>(job) };
        let offer = Arc::new(Offer {
            job: Mutex::new(Some(job)),
            running: AtomicUsize::new(0),
            panic: Mutex::new(None),
            backend: thread::current(),
        });
        let joining = scopeguard::guard((), |()| join());

        // A refused allocation must not leave rayon's queue halfway.
        unlimited(|| self.spawn(&offer));
        meanwhile(&offer);
        drop(joining);
        if let Some(panic) = lock(&offer.panic).take() {
            resume_unwind(panic);
        }
    }

    fn spawn(&self, offer: &Arc<Offer>) {
        OFFER.set(Some(offer.clone()));
        self.pool.affinities.iter().for_each(Affinity::keep_away);
        for _ in 0..self.count {
            let offer = offer.clone();
            let affinities = self.pool.affinities.clone();
            self.pool.threads.spawn(move || {
                let affinity = &affinities[rayon::current_thread_index().expect("this is a helper")];
                affinity.wake();
                offer.accept();
                affinity.sleep();
            });
        }
    }
}

/// Stops every helper for good. A process that exits from inside `Host` calls this before it frees anything.
pub fn stop_all() {
    EXITING.store(true, SeqCst);
    Budget::abandon();
    join();
}

/// Has a thread of its own run `chore` for the rest of the process's life, and give idle memory back.
pub fn run_periodically(interval: Duration, chore: impl Fn() + Send + 'static) {
    keep_freed(interval);
    let repeat = move || loop {
        std::thread::sleep(interval);
        chore();
        release_idle();
    };
    // Without the thread, the process only holds on to more.
    drop(spawn(CHORE_STACK, repeat));
}

/// Threads inherit the signal mask, so one that starts here never takes one of PostgreSQL's signals.
fn spawn(stack: usize, work: impl FnOnce() + Send + 'static) -> std::io::Result<()> {
    // SAFETY: an all-zero `sigset_t` is valid, and the calls only fill and read these two.
    let previous = unsafe {
        let mut all = std::mem::zeroed();
        let mut previous = std::mem::zeroed();
        libc::sigfillset(&mut all);
        // It comes from the thread's own access to a file that was cut, and kills the process if it is blocked.
        libc::sigdelset(&mut all, libc::SIGBUS);
        libc::pthread_sigmask(libc::SIG_SETMASK, &all, &mut previous);
        previous
    };
    scopeguard::defer! {
        // SAFETY: `previous` was filled above.
        unsafe { libc::pthread_sigmask(libc::SIG_SETMASK, &previous, std::ptr::null_mut()) };
    }
    let guarded = || {
        offload_plan::stack::guard_this_thread();
        work();
    };
    unlimited(|| thread::Builder::new().name("pg_offload".into()).stack_size(stack).spawn(guarded).map(drop))
}

#[cfg(test)]
mod tests {

    use super::*;

    const MOMENT: Duration = Duration::from_micros(300);

    fn helpers(count: usize) -> Helpers {
        Helpers::up_to(count).unwrap()
    }

    fn wait_for(count: &AtomicUsize, wanted: usize) {
        while count.load(SeqCst) < wanted {
            thread::yield_now();
        }
    }

    #[test]
    fn every_offer_reaches_a_helper_whether_or_not_it_sleeps() {
        let helpers = helpers(3);
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..500 {
            let count = AtomicUsize::new(0);
            helpers.run(&|| _ = count.fetch_add(1, SeqCst), |_| wait_for(&count, 3));
            assert_eq!(count.into_inner(), 3);
            thread::sleep(MOMENT * random.u32(..100) / 100);
        }
    }

    #[test]
    fn no_job_outlives_its_call_even_if_that_panics() {
        let helpers = helpers(2);
        let started = AtomicUsize::new(0);
        let ended = AtomicUsize::new(0);
        let job = || {
            started.fetch_add(1, SeqCst);
            thread::sleep(MOMENT);
            ended.fetch_add(1, SeqCst);
        };
        for round in 0..200 {
            let meanwhile = |_: &Offer| {
                thread::sleep(MOMENT * (round % 10) / 10);
                if round % 3 == 0 {
                    resume_unwind(Box::new(()));
                }
            };
            assert_eq!(
                catch_unwind(AssertUnwindSafe(|| helpers.run(&job, meanwhile))).is_err(),
                round % 3 == 0
            );
            let done = ended.load(SeqCst);
            thread::sleep(MOMENT);
            assert_eq!(started.load(SeqCst), done);
        }
    }

    #[test]
    fn a_helper_passes_its_panic_on_and_stays_usable() {
        let helpers = helpers(1);
        let count = AtomicUsize::new(0);
        let fail = || {
            count.fetch_add(1, SeqCst);
            resume_unwind(Box::new(7))
        };
        let panic = catch_unwind(AssertUnwindSafe(|| helpers.run(&fail, |_| wait_for(&count, 1))));
        assert_eq!(panic.unwrap_err().downcast_ref(), Some(&7));
        helpers.run(&|| _ = count.fetch_add(1, SeqCst), |_| wait_for(&count, 2));
    }

    #[test]
    fn a_helper_works_on_all_of_the_cores() {
        let helpers = helpers(1);
        let cores = || thread::available_parallelism().unwrap().get();
        for _ in 0..20 {
            let seen = AtomicUsize::new(0);
            helpers.run(&|| seen.store(cores(), SeqCst), |_| wait_for(&seen, 1));
            assert_eq!(seen.into_inner(), cores());
            thread::sleep(MOMENT);
        }
    }
}
