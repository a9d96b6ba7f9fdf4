//! The blocks that a thread has just freed, which it gets back first because they are still in its cache.
//!
//! mimalloc goes through all blocks of a page before it reuses one. So each vector of a pipeline landed in cold memory, and
//! merely reading the link to the next free block took 8% of the time of TPC-DS.

use std::alloc::Layout;
use std::cell::Cell;
use std::ptr::null_mut;

/// Sizes up to the one power of two have a class for each multiple of the alignment. Those up to the other have four
/// for each doubling, as in mimalloc.
const LEAST_BITS: u32 = 6;
const MOST_BITS: u32 = 15;
const CLASSES: usize = 4 * (1 + MOST_BITS - LEAST_BITS) as usize;
const ALIGNMENT: usize = 16;
const MAX_KEPT_BYTES: usize = 512 << 10;

struct Recent {
    /// For each class, the block that was freed last. It starts with a pointer to the one before.
    last: [Cell<*mut u8>; CLASSES],
    /// For more blocks. It is 0 outside `reusing`.
    room: Cell<usize>,
    is_on: Cell<bool>,
}

thread_local! {
    static RECENT: Recent = const {
        Recent { last: [const { Cell::new(null_mut()) }; CLASSES], room: Cell::new(0), is_on: Cell::new(false) }
    };
}

#[derive(Clone, Copy)]
pub struct Class(usize);

impl Class {
    #[inline(always)]
    pub fn of(layout: Layout) -> Option<Self> {
        let below = layout.size().wrapping_sub(1);
        (layout.align() <= ALIGNMENT && below < 1 << MOST_BITS).then(|| {
            let bits = (below | 1 << LEAST_BITS).ilog2();
            Self(4 * (bits - LEAST_BITS) as usize + (below >> (bits - 2)))
        })
    }

    /// Every block of the class must be allocated with this.
    #[inline(always)]
    pub fn layout(self) -> Layout {
        let doublings = (self.0 / 4).saturating_sub(1);
        let size = (self.0 + 1 - 4 * doublings) << (doublings + LEAST_BITS as usize - 2);
        // SAFETY: the alignment is a power of two, and the size is small.
        unsafe { Layout::from_size_align_unchecked(size, ALIGNMENT) }
    }

    #[inline(always)]
    pub fn take(self) -> Option<*mut u8> {
        RECENT.with(|recent| {
            let block = Some(recent.last[self.0].get()).filter(|block| !block.is_null())?;
            // SAFETY: `keep` wrote the link, and nothing has used the block since.
            recent.last[self.0].set(unsafe { block.cast::<*mut u8>().read() });
            recent.room.set(recent.room.get() + self.layout().size());
            Some(block)
        })
    }

    /// Tells whether the block is kept.
    ///
    /// # Safety
    /// It is mimalloc's, has the class's layout, and is no longer used.
    #[inline(always)]
    pub unsafe fn keep(self, block: *mut u8) -> bool {
        RECENT.with(|recent| {
            let Some(room) = recent.room.get().checked_sub(self.layout().size()) else { return false };
            recent.room.set(room);
            // SAFETY: the block is large and aligned enough for a pointer.
            unsafe { block.cast::<*mut u8>().write(recent.last[self.0].replace(block)) };
            true
        })
    }
}

/// Keeps blocks while `work` runs, and none afterwards.
pub fn reusing<T>(work: impl FnOnce() -> T) -> T {
    if RECENT.with(|recent| recent.is_on.replace(true)) {
        return work();
    }
    RECENT.with(|recent| recent.room.set(MAX_KEPT_BYTES));
    scopeguard::defer! {
        for block in (0..CLASSES).flat_map(|class| std::iter::from_fn(move || Class(class).take())) {
            // SAFETY: only unused blocks of mimalloc's are kept.
            unsafe { libmimalloc_sys::mi_free(block.cast()) };
        }
        RECENT.with(|recent| (recent.room.set(0), recent.is_on.set(false)));
    }
    work()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_class_is_the_least_that_holds_a_size() {
        for size in 1..=1 << MOST_BITS {
            let class = Class::of(Layout::from_size_align(size, 8).unwrap()).unwrap();
            assert!(class.layout().size() >= size);
            assert!(class.0 == 0 || Class(class.0 - 1).layout().size() < size);
        }
    }

    #[test]
    fn the_block_freed_last_comes_back_first() {
        reusing(|| {
            let place = |size| {
                let block = std::hint::black_box(vec![1u8; size]);
                block.as_ptr().addr()
            };
            assert_eq!(place(5000), place(5100));
            assert!(std::hint::black_box(vec![0u8; 5100]).iter().all(|byte| *byte == 0));
        });
        assert!((0..CLASSES).all(|class| Class(class).take().is_none()));
    }
}
