//! Starts a helper on another core than the backend's.
//!
//! Linux may wake a thread on its waker's core, and move it to an idle one only at a later tick. A query of a few
//! milliseconds has by then run on one core. So that core is forbidden for the wake-up alone. Failure costs speed.

use std::sync::Mutex;

use rustix::thread::{CpuSet, Pid, gettid, sched_getaffinity, sched_getcpu, sched_setaffinity};

use super::lock::lock;

/// One helper's place among the cores.
#[derive(Default)]
pub struct Affinity(Mutex<State>);

#[derive(Default)]
struct State {
    /// Known from the helper's first sleep until it wakes.
    sleeper: Option<Pid>,
    /// The cores that it may use again once it is awake.
    restored: Option<CpuSet>,
}

impl Affinity {
    /// The helper calls this when it runs out of work.
    pub fn sleep(&self) {
        lock(&self.0).sleeper = Some(gettid());
    }

    /// The helper calls this when it has work again.
    pub fn wake(&self) {
        if let Some(cores) = std::mem::take(&mut *lock(&self.0)).restored {
            _ = sched_setaffinity(None, &cores);
        }
    }

    /// Confines the helper, if it sleeps, to the cores that the caller may use but is not on.
    pub fn keep_away(&self) {
        let mut state = lock(&self.0);
        if let Some(helper) = state.sleeper
            && let Ok(all) = sched_getaffinity(None)
            && all.count() > 1
            && let core @ ..CpuSet::MAX_CPU = sched_getcpu()
        {
            let mut others = all;
            others.unset(core);
            state.restored = Some(all);
            _ = sched_setaffinity(Some(helper), &others);
        }
    }
}
