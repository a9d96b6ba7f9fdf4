//! The blocks that a thread has just freed, which it gets back first because they are still in its cache.
//!
//! mimalloc goes through all blocks of a page before it reuses one. So each vector of a pipeline landed in cold memory, and
//! merely reading the link to the next free block took 8% of the time of TPC-DS.

use std::alloc::Layout;
use std::cell::Cell;
use std::ptr::{NonNull, null_mut};

/// Sizes up to the one power of two have a class for each multiple of the alignment. Those up to the other have four
/// for each doubling, as in mimalloc.
const LEAST_BITS: u32 = 6;
const MOST_BITS: u32 = 20;
const CLASSES: usize = 4 * (1 + MOST_BITS - LEAST_BITS) as usize;
/// Those up to 32 kB, which are the vectors of a pipeline.
const SMALL_CLASSES: usize = 4 * (1 + 15 - LEAST_BITS) as usize;
const ALIGNMENT: usize = 16;
const MAX_KEPT_BYTES: usize = 512 << 10;
/// Of larger blocks, such as the columns and the table of a partition, so many are kept.
const LARGE_BLOCKS: usize = 24;

type Block = (Class, NonNull<u8>);

pub struct Recent {
    /// For each small class, the block that was freed last. It starts with a pointer to the one before.
    last: [Cell<*mut u8>; SMALL_CLASSES],
    /// For more blocks. It is 0 unless they are being kept.
    room: Cell<usize>,
    /// The large blocks, the latest first, and the bytes that they may take together.
    large: [Cell<Option<Block>>; LARGE_BLOCKS],
    most_large_bytes: Cell<usize>,
    is_on: Cell<bool>,
}

#[derive(Clone, Copy, PartialEq)]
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

    pub fn all() -> impl Iterator<Item = Self> {
        (0..CLASSES).map(Self)
    }
}

impl Recent {
    pub const fn new() -> Self {
        Self {
            last: [const { Cell::new(null_mut()) }; SMALL_CLASSES],
            room: Cell::new(0),
            large: [const { Cell::new(None) }; LARGE_BLOCKS],
            most_large_bytes: Cell::new(0),
            is_on: Cell::new(false),
        }
    }

    #[inline(never)]
    fn take_large(&self, class: Class) -> Option<*mut u8> {
        let at = self.large.iter().position(|kept| kept.get().is_some_and(|(own, _)| own == class))?;
        let taken = self.large[at..].iter().rev().fold(None, |later, kept| kept.replace(later));
        taken.map(|(_, block)| block.as_ptr())
    }

    /// Puts a block first, and frees the oldest for which there is then no room.
    ///
    /// # Safety
    /// As for `keep`.
    #[inline(never)]
    unsafe fn keep_large(&self, class: Class, block: *mut u8) -> bool {
        let mut room = self.most_large_bytes.get();
        if class.layout().size() > room {
            return false;
        }
        // SAFETY: only unused blocks of mimalloc's are kept.
        let free = |(_, block): Block| unsafe { libmimalloc_sys::mi_free(block.as_ptr().cast()) };
        let mut moved = NonNull::new(block).map(|block| (class, block));
        for kept in &self.large {
            let size = moved.map_or(0, |(class, _)| class.layout().size());
            moved.take_if(|_| size > room).map(free);
            room = room.saturating_sub(size);
            moved = kept.replace(moved);
        }
        moved.map(free);
        true
    }

    #[inline(always)]
    pub fn take(&self, class: Class) -> Option<*mut u8> {
        if class.0 >= SMALL_CLASSES {
            return self.take_large(class);
        }
        let block = Some(self.last[class.0].get()).filter(|block| !block.is_null())?;
        // SAFETY: `keep` wrote the link, and nothing has used the block since.
        self.last[class.0].set(unsafe { block.cast::<*mut u8>().read() });
        self.room.set(self.room.get() + class.layout().size());
        Some(block)
    }

    /// Tells whether the block is kept.
    ///
    /// # Safety
    /// It is mimalloc's, has the class's layout, and is no longer used.
    #[inline(always)]
    pub unsafe fn keep(&self, class: Class, block: *mut u8) -> bool {
        if class.0 >= SMALL_CLASSES {
            // SAFETY: the contract is the same.
            return unsafe { self.keep_large(class, block) };
        }
        let Some(room) = self.room.get().checked_sub(class.layout().size()) else { return false };
        self.room.set(room);
        // SAFETY: the block is large and aligned enough for a pointer.
        unsafe { block.cast::<*mut u8>().write(self.last[class.0].replace(block)) };
        true
    }

    /// Starts to keep blocks, the large ones up to `large_bytes`, and tells whether it did not before.
    pub fn open(&self, large_bytes: usize) -> bool {
        let was_closed = !self.is_on.replace(true);
        if was_closed {
            self.room.set(MAX_KEPT_BYTES);
            self.most_large_bytes.set(large_bytes);
        }
        was_closed
    }

    pub fn close(&self) {
        for block in Class::all().flat_map(|class| std::iter::from_fn(move || self.take(class))) {
            // SAFETY: only unused blocks of mimalloc's are kept.
            unsafe { libmimalloc_sys::mi_free(block.cast()) };
        }
        self.room.set(0);
        self.most_large_bytes.set(0);
        self.is_on.set(false);
    }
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
}
