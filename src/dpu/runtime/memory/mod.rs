//! How much memory an operator may use. The allocator does the counting, so no operator can forget to.

mod allocator;
mod arena;
mod budget;
mod files;
mod recent;
mod reserve;

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};

pub(super) use allocator::{keep_freed, release_idle};
pub use allocator::{reusing, reusing_within, start, used};
pub(super) use budget::Budget;
pub use budget::{Claim, unlimited};
pub use files::{Extent, SpillSpace};

/// The fast memory that one thread's work should stay within.
#[derive(Debug, Clone, Copy)]
pub struct Scratchpad {
    pub bytes: usize,
    /// Whether it cannot be overdrawn, as on RAPID's DPU, rather than being the cache that a core has to itself.
    pub is_strict: bool,
}

pub struct Memory {
    pub(super) budget: Budget,
    pub scratchpad: Scratchpad,
    peak: AtomicUsize,
    is_short: AtomicBool,
}

impl Memory {
    pub(super) fn new(limit: usize, scratchpad: Scratchpad, space: Option<SpillSpace>) -> Self {
        Self {
            budget: Budget::new(limit, space),
            scratchpad,
            peak: AtomicUsize::new(0),
            is_short: AtomicBool::new(false),
        }
    }

    #[inline]
    pub fn held(&self) -> usize {
        self.budget.held()
    }

    /// What the query should stay below. Kept rows take up to a third of it, and operators work in the rest.
    pub fn allowance(&self) -> usize {
        self.budget.allowance.load(Relaxed)
    }

    /// Helpers read the allowance all the time, so it is written only for a change.
    #[inline]
    pub(super) fn limit_allowance(&self, most: usize) {
        let allowance = most.min(self.budget.limit);
        if allowance != self.allowance() {
            self.budget.allowance.store(allowance, Relaxed);
        }
    }

    /// What one operator may take for its work.
    pub fn room(&self) -> usize {
        let memory = (self.allowance().saturating_sub(self.held()) / 3 * 2).max(self.allowance() / 8);
        // What an operator needs includes copies that stay in memory, which are more than half of it.
        if self.scratchpad.is_strict { memory.min(2 * self.scratchpad.bytes) } else { memory }
    }

    /// Whether an operator that needs this much may do its work in one piece.
    pub fn fits(&self, need: usize) -> bool {
        let fits = need <= self.room();
        self.is_short.fetch_or(!fits, Relaxed);
        fits
    }

    /// Whether something has not fitted.
    pub fn is_short(&self) -> bool {
        self.is_short.load(Relaxed)
    }

    /// Whether the query could hold this much more without failing.
    pub fn can_take(&self, bytes: usize) -> bool {
        self.budget.check_for(bytes).is_ok()
    }

    /// Says that the query can no longer fall back, so that it is refused memory only as a last resort.
    pub fn commit(&self) {
        self.budget.is_committed.store(true, Relaxed);
    }

    pub(super) fn note_peak(&self) {
        if self.held() > self.peak() {
            self.peak.fetch_max(self.held(), Relaxed);
        }
    }

    /// Known only if the execution is timed.
    pub fn peak(&self) -> usize {
        self.peak.load(Relaxed)
    }

    pub fn spilled_bytes(&self) -> u64 {
        self.budget.files.traffic.load(Relaxed)
    }
}
