//! Starts a helper on another core than the backend's.
//!
//! Linux may wake a thread on its waker's core, and move it to an idle one only at a later tick. A query of a few
//! milliseconds has by then run on one core. So that core is forbidden for the wake-up alone. Failure costs speed.

use std::thread::JoinHandle;

/// The cores that the backend may use.
#[cfg(target_os = "linux")]
#[derive(Clone, Copy)]
pub struct Cores(libc::cpu_set_t);

#[cfg(target_os = "linux")]
impl Cores {
    const SIZE: usize = size_of::<libc::cpu_set_t>();

    pub fn own() -> Option<Self> {
        // SAFETY: all zeros are an empty set, and the call writes no more than its size.
        unsafe {
            let mut set = std::mem::zeroed();
            (libc::sched_getaffinity(0, Self::SIZE, &mut set) == 0).then_some(Self(set))
        }
    }

    /// Confines `thread` to those that this thread is not on, if there are any.
    pub fn keep_away(mut self, thread: &JoinHandle<()>) {
        use std::os::unix::thread::JoinHandleExt;
        // SAFETY: the core's number is within the set, and a handle keeps its thread's id valid.
        unsafe {
            let core = libc::sched_getcpu() as usize;
            if core < 8 * Self::SIZE && libc::CPU_COUNT(&self.0) > 1 {
                libc::CPU_CLR(core, &mut self.0);
                libc::pthread_setaffinity_np(thread.as_pthread_t(), Self::SIZE, &self.0);
            }
        }
    }

    /// Lets this thread use all of them.
    pub fn adopt(&self) {
        // SAFETY: only reads the set.
        unsafe { libc::sched_setaffinity(0, Self::SIZE, &self.0) };
    }
}

#[cfg(not(target_os = "linux"))]
#[derive(Clone, Copy)]
pub enum Cores {}

#[cfg(not(target_os = "linux"))]
impl Cores {
    pub fn own() -> Option<Self> {
        None
    }

    pub fn keep_away(self, _: &JoinHandle<()>) {}

    pub fn adopt(&self) {}
}
