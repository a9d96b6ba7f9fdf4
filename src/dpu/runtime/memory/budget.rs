//! The memory of one execution, and what happens when it runs out.
//!
//! Operators that can divide their work spill on their own, well before that. What is left cannot be divided: one
//! window partition, one group's list, one very large value. Its large allocations *overflow* into mappings of a
//! temporary file, which are not private memory, and which the kernel writes out when it needs the room.

use std::alloc::Layout;
use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::mem::ManuallyDrop;
use std::sync::Mutex;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};

use memmap2::MmapMut;
use offload_plan::{Error, Result};

use super::allocator::{count, release_freed, used};
use super::files::{Extent, SpillFiles, SpillSpace};
use crate::runtime::lock::lock;

/// What a query that can no longer fall back may take beyond its limit, in small allocations, before it fails.
const GRACE: usize = 32 << 20;
/// Near the limit, the resident memory is looked at each time this much has been allocated.
const LOOK_INTERVAL: usize = 8 << 20;

/// By address.
static MAPPED: Mutex<BTreeMap<usize, (MmapMut, Extent)>> = Mutex::new(BTreeMap::new());
static MAPPINGS: AtomicUsize = AtomicUsize::new(0);
static CLAIMED: AtomicUsize = AtomicUsize::new(0);

thread_local! {
    static CURRENT: Cell<*const Budget> = const { Cell::new(std::ptr::null()) };
    /// Why the last allocation was refused. It needs no destructor, whose registration would allocate.
    static REFUSAL: RefCell<ManuallyDrop<Option<Error>>> = const { RefCell::new(ManuallyDrop::new(None)) };
}

pub struct Budget {
    before: usize,
    pub limit: usize,
    /// What the query should stay below: its limit, or less if the cluster's other queries leave less.
    pub allowance: AtomicUsize,
    /// Whether rows have been returned, so that a failure would reach the user.
    pub is_committed: AtomicBool,
    /// The sum of all large allocations, freed or not.
    turnover: AtomicUsize,
    pub files: SpillFiles,
}

fn with_current<T>(budget: *const Budget, work: impl FnOnce() -> T) -> T {
    let _outer = scopeguard::guard(CURRENT.replace(budget), |outer| CURRENT.set(outer));
    work()
}

/// Runs `work`, which must not be left halfway, without a budget that could refuse it memory.
pub fn unlimited<T>(work: impl FnOnce() -> T) -> T {
    with_current(std::ptr::null(), work)
}

/// A second unwinding would abort the process, so nothing is refused during the first.
#[inline]
pub(super) fn is_in_force() -> bool {
    !CURRENT.get().is_null() && !std::thread::panicking()
}

fn ask<T>(question: impl FnOnce(&Budget) -> Option<T>) -> Option<T> {
    // SAFETY: the pointer is set only while `Budget::apply` has the budget borrowed.
    let budget = is_in_force().then(|| unsafe { &*CURRENT.get() })?;
    unlimited(|| question(budget))
}

/// The process's private memory, which includes what mimalloc keeps for reuse.
fn resident() -> Option<usize> {
    let text = std::fs::read_to_string("/proc/self/statm").ok()?;
    let mut pages = text.split(' ').skip(1).map(str::parse::<usize>);
    let all = pages.next()?.ok()?;
    let shared = pages.next()?.ok()?;
    Some(all.saturating_sub(shared) * rustix::param::page_size())
}

impl Budget {
    pub fn new(limit: usize, space: Option<SpillSpace>) -> Self {
        Self {
            before: used(),
            limit,
            allowance: AtomicUsize::new(limit),
            is_committed: AtomicBool::new(false),
            turnover: AtomicUsize::new(0),
            files: SpillFiles::new(space),
        }
    }

    /// Charges this thread's allocations during `work` to the budget.
    pub fn apply<T>(&self, work: impl FnOnce() -> T) -> T {
        with_current(self, work)
    }

    /// For a process that exits from within `apply`, and may drop the budget first.
    pub fn abandon() {
        CURRENT.set(std::ptr::null());
    }

    #[inline]
    pub fn held(&self) -> usize {
        used().saturating_sub(self.before)
    }

    #[inline]
    pub fn check(&self) -> Result<()> {
        self.check_for(0)
    }

    /// Fails unless the query may hold `bytes` more.
    #[inline]
    pub fn check_for(&self, bytes: usize) -> Result<()> {
        let excess = (self.held() + bytes).saturating_sub(self.limit);
        // What is claimed is one value or one state, which PostgreSQL's own plan would hold as well.
        let is_over =
            excess > 0 && (!self.is_committed.load(Relaxed) || excess > GRACE + CLAIMED.load(Relaxed));
        if is_over { Err(Error::Memory("offload.work_mem")) } else { Ok(()) }
    }

    /// Gives freed memory back to the system where that and `bytes` more would pass the limit.
    fn make_room(&self, bytes: usize) {
        let before = self.turnover.fetch_add(bytes, Relaxed);
        let is_due =
            (before + bytes) / LOOK_INTERVAL > before / LOOK_INTERVAL && before + bytes > self.limit / 4;
        if is_due
            && resident().is_some_and(|resident| resident + bytes > self.limit.saturating_add(GRACE / 2))
        {
            release_freed();
        }
    }
}

/// The place of a large allocation that does not fit the budget, or null if no file can take it either.
pub(super) fn divert(layout: Layout) -> Option<*mut u8> {
    ask(|budget| {
        // The last quarter is left to small allocations, and a block counts twice since it is likely to grow.
        if budget.held().saturating_add(2 * layout.size()) <= budget.allowance.load(Relaxed) / 4 * 3 {
            budget.make_room(layout.size());
            return None;
        }
        match budget.files.map(layout.size()) {
            Ok((mut map, extent)) => {
                let pointer = map.as_mut_ptr();
                MAPPINGS.fetch_add(1, Relaxed);
                lock(&MAPPED).insert(pointer.addr(), (map, extent));
                Some(pointer)
            }
            Err(_) if budget.held() + layout.size() <= budget.limit => None,
            Err(error) => {
                REFUSAL.with_borrow_mut(|refusal| **refusal = Some(error));
                Some(std::ptr::null_mut())
            }
        }
    })
}

pub(super) fn take_refusal() -> Option<Error> {
    REFUSAL.with_borrow_mut(|refusal| refusal.take())
}

#[inline]
pub(super) fn is_mapped(pointer: *mut u8) -> bool {
    MAPPINGS.load(Relaxed) > 0 && lock(&MAPPED).contains_key(&pointer.addr())
}

/// Frees a block if it has overflowed, and says whether it had.
#[inline]
pub(super) fn unmap(pointer: *mut u8) -> bool {
    let removed = (MAPPINGS.load(Relaxed) > 0).then(|| lock(&MAPPED).remove(&pointer.addr())).flatten();
    removed.inspect(|_| _ = MAPPINGS.fetch_sub(1, Relaxed)).is_some()
}

/// Memory that PostgreSQL holds for the engine, counted like the engine's own until this is dropped.
pub struct Claim(usize);

impl Claim {
    /// Unwinds if the query has no room, as long as it can still fall back.
    pub fn new(bytes: usize) -> Self {
        let is_refused = ask(|budget| {
            budget.make_room(bytes);
            Some(
                budget.held() + bytes > budget.limit.saturating_add(GRACE)
                    && !budget.is_committed.load(Relaxed),
            )
        });
        if is_refused == Some(true) {
            offload_plan::unwind(Error::Memory("offload.work_mem"));
        }
        CLAIMED.fetch_add(bytes, Relaxed);
        count(bytes as isize);
        Self(bytes)
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        count(-(self.0 as isize));
        CLAIMED.fetch_sub(self.0, Relaxed);
    }
}
