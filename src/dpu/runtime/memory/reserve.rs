//! A few blocks that are there when the system has none, because unwinding and reporting an error allocate too.

use std::alloc::Layout;
use std::cell::UnsafeCell;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Release};

const BLOCK: usize = 8 << 10;
const BLOCKS: usize = 96;
/// Work that is not yet unwinding may fill only this many.
const FOR_ANY_USE: usize = 64;

#[repr(align(128))]
struct Blocks(UnsafeCell<[[u8; BLOCK]; BLOCKS]>);

// SAFETY: a block is used only by whoever has set its flag.
unsafe impl Sync for Blocks {}

static MEMORY: Blocks = Blocks(UnsafeCell::new([[0; BLOCK]; BLOCKS]));
static IS_TAKEN: [AtomicBool; BLOCKS] = [const { AtomicBool::new(false) }; BLOCKS];

#[inline]
fn offset(pointer: *mut u8) -> usize {
    pointer.addr().wrapping_sub(MEMORY.0.get().addr())
}

/// A block of zeros.
#[cold]
pub fn take(layout: Layout) -> Option<*mut u8> {
    (layout.size() <= BLOCK && layout.align() <= align_of::<Blocks>()).then_some(())?;
    // What cannot be refused by a budget is what reports errors and cleans up.
    let usable = if super::budget::is_in_force() { FOR_ANY_USE } else { BLOCKS };
    let number = IS_TAKEN[..usable].iter().position(|flag| !flag.swap(true, Acquire))?;
    let block = MEMORY.0.get().cast::<u8>().wrapping_add(number * BLOCK);
    // SAFETY: the block is now this caller's.
    unsafe { block.write_bytes(0, layout.size()) };
    Some(block)
}

#[inline]
pub fn holds(pointer: *mut u8) -> bool {
    offset(pointer) < BLOCK * BLOCKS
}

#[cold]
pub fn give_back(pointer: *mut u8) {
    IS_TAKEN[offset(pointer) / BLOCK].store(false, Release);
}
