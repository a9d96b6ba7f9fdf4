//! The allocator, which counts and limits what the engine holds so that no operator can forget to.
//!
//! It is mimalloc underneath, because that reuses freed memory: page faults on fresh memory cost as much as a
//! short query. An allocation that is refused, by the query's `Budget` or by the system, unwinds with an `Error`.

use std::alloc::{GlobalAlloc, Layout};
use std::cell::Cell;
use std::ptr::null_mut;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicIsize};

use mimalloc::MiMalloc;
use offload_plan::faults::{self, Site};
use offload_plan::{Error, Shortage};

use super::budget::unlimited;
use super::recent::{Class, Recent};
use super::{arena, budget, reserve};

/// A thread reports its balance once it reaches this many bytes, which keeps the shared counter cold.
const REPORT_BYTES: isize = 128 << 10;
/// From this size on, an allocation asks the budget. Smaller ones are noticed by the next `Cancellation::check`.
const LARGE: usize = 32 << 10;

/// Options of mimalloc that its bindings do not name.
const PURGE_DELAY: libmimalloc_sys::mi_option_t = 15;
const ARENA_RESERVE: libmimalloc_sys::mi_option_t = 23;

static USED: AtomicIsize = AtomicIsize::new(0);
static IS_BUSY: AtomicBool = AtomicBool::new(false);
/// It holds from the moment the library is loaded, since pgrx allocates before `start` is called.
static IS_STARTING: AtomicBool = AtomicBool::new(true);

/// In one variable, since a shared library calls a function to find each.
struct Local {
    unreported: Cell<isize>,
    recent: Recent,
}

thread_local! {
    static LOCAL: Local = const { Local { unreported: Cell::new(0), recent: Recent::new() } };
}

/// The bytes of private memory that this process has allocated from Rust, or claimed.
pub fn used() -> usize {
    USED.load(Relaxed).max(0) as usize
}

/// Sets the allocator up, and runs `work` without taking address space: the postmaster may need all that it has
/// for shared memory.
pub fn start(work: impl FnOnce()) {
    std::alloc::set_alloc_error_hook(|layout| {
        offload_plan::unwind(unlimited(|| {
            let message = || format!("out of memory: the engine could not allocate {} bytes", layout.size());
            budget::take_refusal().unwrap_or_else(|| Error::Short(Shortage::Memory, message()))
        }))
    });
    let is_limited = rustix::process::getrlimit(rustix::process::Resource::As).current.is_some();
    if is_limited {
        // SAFETY: the option is a count of kilobytes. By default mimalloc reserves a gigabyte at a time.
        unsafe { libmimalloc_sys::mi_option_set(ARENA_RESERVE, 32 << 10) };
    }

    work();
    if !is_limited {
        arena::request();
    }
    IS_STARTING.store(false, Relaxed);
}

/// Lets a busy process keep freed memory for this long. With mimalloc's default of a second, TPC-H spent over 2% of its
/// time on clearing fresh pages.
pub fn keep_freed(time: std::time::Duration) {
    // SAFETY: the option is a count of milliseconds, and may change at any time.
    unsafe { libmimalloc_sys::mi_option_set(PURGE_DELAY, time.as_millis() as _) };
}

pub(super) fn release_freed() {
    // SAFETY: may be called on any thread at any time.
    unsafe { libmimalloc_sys::mi_collect(true) };
}

/// Returns freed memory to the system, if there was no sizeable allocation since the last call.
pub fn release_idle() {
    if !IS_BUSY.swap(false, Relaxed) {
        release_freed();
    }
}

impl Local {
    #[inline(always)]
    fn count(&self, bytes: isize) {
        let mut balance = self.unreported.get() + bytes;
        if balance.abs() >= REPORT_BYTES {
            USED.fetch_add(std::mem::take(&mut balance), Relaxed);
            IS_BUSY.store(true, Relaxed);
        }
        self.unreported.set(balance);
    }
}

#[inline]
pub(super) fn count(bytes: isize) {
    LOCAL.with(|local| local.count(bytes));
}

/// Has this thread keep the blocks that it frees while `work` runs, and none afterwards.
pub fn reusing<T>(work: impl FnOnce() -> T) -> T {
    reusing_within(0, work)
}

/// Likewise, and for large blocks too, which take up to `bytes` that are not counted.
pub fn reusing_within<T>(bytes: usize, work: impl FnOnce() -> T) -> T {
    let is_outermost = LOCAL.with(|local| local.recent.open(bytes));
    scopeguard::defer! {
        if is_outermost {
            LOCAL.with(|local| local.recent.close());
        }
    }
    work()
}

/// A block that this thread has just freed. Most allocations end here.
#[inline(always)]
fn reused(layout: Layout) -> Option<*mut u8> {
    let class =
        Class::of(layout).filter(|_| layout.size() < LARGE && !faults::may_strike(Site::Allocation))?;
    LOCAL.with(|local| local.recent.take(class).inspect(|_| local.count(layout.size() as isize)))
}

#[inline(never)]
fn fresh(layout: Layout) -> *mut u8 {
    diverted(layout).unwrap_or_else(|| obtain(layout))
}

/// Where an allocation comes from, unless that is mimalloc. Null refuses it.
#[inline]
fn diverted(layout: Layout) -> Option<*mut u8> {
    arena::provide();
    if faults::strikes(Site::Allocation) && budget::is_in_force() {
        return Some(null_mut());
    }
    if layout.size() >= LARGE {
        return budget::divert(layout);
    }
    IS_STARTING.load(Relaxed).then_some(())?;
    let block = reserve::take(layout);
    // A program that never calls `start`, such as a test, gets here too.
    IS_STARTING.store(block.is_some(), Relaxed);
    block
}

/// Counts what mimalloc has given, or turns to the reserve if it has given nothing.
#[inline]
fn counted(pointer: *mut u8, layout: Layout) -> *mut u8 {
    if pointer.is_null() {
        return reserve::take(layout).unwrap_or(null_mut());
    }
    count(layout.size() as isize);
    pointer
}

/// What is asked of mimalloc, so that a block can later serve any size of its class.
#[inline(always)]
fn rounded(layout: Layout) -> Layout {
    Class::of(layout).map_or(layout, Class::layout)
}

#[inline(always)]
fn obtain(layout: Layout) -> *mut u8 {
    // SAFETY: `GlobalAlloc` is never asked for an empty block.
    let unused = || unsafe { MiMalloc.alloc(rounded(layout)) };
    let recent = Class::of(layout).and_then(|class| LOCAL.with(|local| local.recent.take(class)));
    counted(recent.unwrap_or_else(unused), layout)
}

struct Counting;

#[global_allocator]
static ALLOCATOR: Counting = Counting;

// SAFETY: each block comes from mimalloc, the reserve or a mapping, fits its layout, and goes back to its source.
unsafe impl GlobalAlloc for Counting {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        reused(layout).unwrap_or_else(|| fresh(layout))
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller's contract is the same, and a block that is not null has that many bytes.
        unsafe {
            let Some(pointer) = diverted(layout).or_else(|| Class::of(layout).map(|_| obtain(layout))) else {
                return counted(MiMalloc.alloc_zeroed(layout), layout);
            };
            if !pointer.is_null() {
                pointer.write_bytes(0, layout.size());
            }
            pointer
        }
    }

    #[inline]
    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        if reserve::holds(pointer) {
            reserve::give_back(pointer);
        } else if layout.size() < LARGE || !budget::unmap(pointer) {
            // SAFETY: the caller's contract is the same, and a block with a class has that class's layout.
            LOCAL.with(|local| unsafe {
                local.count(-(layout.size() as isize));
                if !Class::of(layout).is_some_and(|class| local.recent.keep(class, pointer)) {
                    MiMalloc.dealloc(pointer, rounded(layout))
                }
            })
        }
    }

    #[inline]
    unsafe fn realloc(&self, pointer: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        // SAFETY: the caller's contract is the same, and makes the new layout valid.
        unsafe {
            let wanted = Layout::from_size_align_unchecked(size, layout.align());
            let is_foreign =
                reserve::holds(pointer) || (layout.size() >= LARGE && budget::is_mapped(pointer));
            let moved = match diverted(wanted) {
                Some(moved) => moved,
                None if is_foreign || Class::of(wanted).is_some() => obtain(wanted),
                None => {
                    let moved = MiMalloc.realloc(pointer, rounded(layout), size);
                    if !moved.is_null() {
                        count(size as isize - layout.size() as isize);
                        return moved;
                    }
                    counted(moved, wanted)
                }
            };
            if !moved.is_null() {
                moved.copy_from_nonoverlapping(pointer, size.min(layout.size()));
                self.dealloc(pointer, layout);
            }
            moved
        }
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_block_freed_last_comes_back_first() {
        super::reusing_within(200_000, || {
            let place = |size| {
                let block = std::hint::black_box(vec![1u8; size]);
                block.as_ptr().addr()
            };
            assert_eq!(place(5000), place(5100));
            assert_eq!([70_000, 50_000, 150_000, 150_001].map(place)[3], place(150_002));
            assert!(
                super::LOCAL
                    .with(|local| local
                        .recent
                        .take(super::Class::of(super::Layout::new::<[u8; 70_000]>()).unwrap()))
                    .is_none()
            );
            assert!(std::hint::black_box(vec![0u8; 5100]).iter().all(|byte| *byte == 0));
        });
        assert!(
            super::LOCAL.with(|local| super::Class::all().all(|class| local.recent.take(class).is_none()))
        );
    }

    #[test]
    fn the_options_are_the_ones_with_these_defaults() {
        // SAFETY: only reads.
        let default = |option| unsafe { libmimalloc_sys::mi_option_get(option) };
        assert_eq!([super::PURGE_DELAY, super::ARENA_RESERVE].map(default), [1000, 1 << 20]);
    }

    #[test]
    fn an_allocation_that_the_system_refuses_is_an_error() {
        super::start(|| ());
        let outcome = offload_plan::catch(|| Ok(std::hint::black_box(Vec::<u8>::with_capacity(1 << 60))));
        assert_eq!(outcome.unwrap_err().sqlstate(), "53200");
    }
}
