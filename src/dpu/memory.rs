//! The allocator, which counts what the engine holds so that no operator can forget to.
//!
//! It is mimalloc underneath, because that reuses freed memory: page faults on fresh memory cost as
//! much as a short query.

use std::alloc::{GlobalAlloc, Layout};
use std::cell::Cell;
use std::sync::atomic::{AtomicBool, AtomicIsize, Ordering};
use std::time::Duration;

use mimalloc::MiMalloc;

/// A thread reports its balance once it reaches this many bytes, which keeps the shared counter cold.
const REPORT_BYTES: isize = 128 << 10;

static USED: AtomicIsize = AtomicIsize::new(0);
static IS_BUSY: AtomicBool = AtomicBool::new(false);

thread_local! {
    static UNREPORTED: Cell<isize> = const { Cell::new(0) };
}

/// The bytes that this process has allocated from Rust.
pub fn used() -> usize {
    USED.load(Ordering::Relaxed).max(0) as usize
}

/// mimalloc's `mi_option_purge_delay`, which its bindings do not name.
const PURGE_DELAY: libmimalloc_sys::mi_option_t = 15;

/// Lets a busy process keep freed memory for this long.
pub(crate) fn keep_freed(time: Duration) {
    // SAFETY: the option is a count of milliseconds, and may change at any time.
    unsafe { libmimalloc_sys::mi_option_set(PURGE_DELAY, time.as_millis() as _) };
}

/// Returns freed memory to the system, if there was no sizeable allocation since the last call.
pub(crate) fn release_idle() {
    if !IS_BUSY.swap(false, Ordering::Relaxed) {
        // SAFETY: may be called on any thread at any time.
        unsafe { libmimalloc_sys::mi_collect(true) };
    }
}

#[inline]
fn count(bytes: isize) {
    let mut balance = UNREPORTED.get() + bytes;
    if balance.abs() >= REPORT_BYTES {
        USED.fetch_add(std::mem::take(&mut balance), Ordering::Relaxed);
        IS_BUSY.store(true, Ordering::Relaxed);
    }
    UNREPORTED.set(balance);
}

struct Counting;

#[global_allocator]
static ALLOCATOR: Counting = Counting;

// SAFETY: every method passes its arguments and result through to `MiMalloc` unchanged.
unsafe impl GlobalAlloc for Counting {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        count(layout.size() as isize);
        // SAFETY: the caller's contract is the same.
        unsafe { MiMalloc.alloc(layout) }
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        count(layout.size() as isize);
        // SAFETY: the caller's contract is the same.
        unsafe { MiMalloc.alloc_zeroed(layout) }
    }

    #[inline]
    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        count(-(layout.size() as isize));
        // SAFETY: the caller's contract is the same.
        unsafe { MiMalloc.dealloc(pointer, layout) }
    }

    #[inline]
    unsafe fn realloc(&self, pointer: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        count(size as isize - layout.size() as isize);
        // SAFETY: the caller's contract is the same.
        unsafe { MiMalloc.realloc(pointer, layout, size) }
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_purge_delay_is_the_option_whose_default_is_a_second() {
        // SAFETY: only reads.
        assert_eq!(unsafe { libmimalloc_sys::mi_option_get(super::PURGE_DELAY) }, 1000);
    }
}
