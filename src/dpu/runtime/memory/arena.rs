//! The first memory that mimalloc gets in a process, which starts with small pages.
//!
//! mimalloc asks for huge pages, and clearing one can take several milliseconds in a virtual machine. A connection that
//! only planned a statement touched three of them, and then held them.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use memmap2::{Advice, MmapOptions};

const BYTES: usize = 64 << 20;
const SMALL_PAGED_BYTES: usize = 8 << 20;

static IS_DUE: AtomicBool = AtomicBool::new(false);

/// Asks for it, unless the system counts memory that is never touched.
pub fn request() {
    let is_counted =
        std::fs::read("/proc/sys/vm/overcommit_memory").map_or(true, |mode| mode.starts_with(b"2"));
    IS_DUE.store(!is_counted, Relaxed);
}

/// Comes before each allocation.
#[inline(always)]
pub fn provide() {
    if IS_DUE.load(Relaxed) {
        map();
    }
}

/// If it fails, mimalloc maps memory of its own.
#[cold]
fn map() {
    let Some(Ok(map)) =
        IS_DUE.swap(false, Relaxed).then(|| MmapOptions::new().len(BYTES).no_reserve_swap().map_anon())
    else {
        return;
    };
    _ = map.advise_range(Advice::NoHugePage, 0, SMALL_PAGED_BYTES);
    _ = map.advise_range(Advice::HugePage, SMALL_PAGED_BYTES, BYTES - SMALL_PAGED_BYTES);
    let start = std::mem::ManuallyDrop::new(map).as_mut_ptr().cast_const().cast();
    // SAFETY: the mapping is writable, zeroed and never unmapped, and nothing else uses it.
    unsafe {
        libmimalloc_sys::mi_manage_os_memory_ex(
            start,
            BYTES,
            true,
            false,
            true,
            -1,
            false,
            std::ptr::null_mut(),
        )
    };
}
