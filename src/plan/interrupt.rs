//! Lets a long loop in any crate serve a cancel, without a context to pass down or an error to pass up.

use std::cell::Cell;
use std::ptr::NonNull;

type Poll<'a> = dyn Fn() + 'a;

thread_local! {
    static POLL: Cell<Option<NonNull<Poll<'static>>>> = const { Cell::new(None) };
}

/// Runs `work`, during which `check` calls `poll` on this thread. To stop the work, `poll` unwinds.
pub fn polling<T>(poll: &Poll, work: impl FnOnce() -> T) -> T {
    struct Restore(Option<NonNull<Poll<'static>>>);
    impl Drop for Restore {
        fn drop(&mut self) {
            POLL.set(self.0);
        }
    }
    // SAFETY: only the lifetime changes, and the pointer is taken back before `poll` ends.
    let poll = unsafe { std::mem::transmute::<NonNull<Poll>, NonNull<Poll<'static>>>(NonNull::from(poll)) };
    let _outer = Restore(POLL.replace(Some(poll)));
    work()
}

/// Unwinds if the work must stop. The caller holds no lock that another thread may wait for.
#[inline]
pub fn check() {
    if let Some(poll) = POLL.get() {
        // SAFETY: `polling` is still on the stack.
        unsafe { poll.as_ref()() };
    }
}

/// Calls `check` at intervals, for a loop whose steps differ in cost.
#[derive(Default)]
pub struct Pacer(usize);

impl Pacer {
    /// About a millisecond of work, in bytes read or simple steps.
    const INTERVAL: usize = 256 << 10;

    #[inline]
    pub fn advance(&mut self, work: usize) {
        self.0 += work;
        if self.0 >= Self::INTERVAL {
            self.0 = 0;
            check();
        }
    }
}

pub trait Paced: Iterator + Sized {
    /// The same items, with a `check` about every millisecond if each costs one miss of the cache.
    #[inline]
    fn paced(self) -> impl Iterator<Item = Self::Item> {
        let mut pacer = Pacer::default();
        self.inspect(move |_| pacer.advance(32))
    }
}

impl<I: Iterator> Paced for I {}
