//! Waits for the writers that are in the middle of changing a table's pages.

use pgrx::pg_sys::{self, LWLockMode};

use super::error::check_interrupts;
use super::relation::Relation;
use super::version::buffered_file;

/// Reading one block from the heap takes as long as looking at this many buffers.
const BUFFERS_FOR_BLOCK: u64 = 200;
const BUFFERS_FOR_CHECK: usize = 1 << 16;

pub fn is_cheaper_to_wait(table: Relation) -> bool {
    // SAFETY: reads a setting.
    u64::from(table.blocks()) * BUFFERS_FOR_BLOCK >= unsafe { pg_sys::NBuffers } as u64
}

/// Returns once each lock that was held on a page of the table has been released. A sequential scan waits likewise.
pub fn wait_for_page_writers(table: Relation) {
    let file = table.file_node();
    // SAFETY: there are that many descriptors. A buffer whose content is locked is pinned, so its tag stays as it is. Any
    // other tag may be read wrongly, which at worst adds a needless wait. A content lock may be taken without a pin.
    unsafe {
        for index in 0..pg_sys::NBuffers as usize {
            let buffer = &raw mut (*pg_sys::BufferDescriptors.add(index)).bufferdesc;
            let is_pinned =
                (&raw const (*buffer).state.value).read_volatile() & pg_sys::BUF_REFCOUNT_MASK != 0;
            if is_pinned && buffered_file(&(&raw const (*buffer).tag).read_volatile()) == file {
                pg_sys::LWLockAcquire(&raw mut (*buffer).content_lock, LWLockMode::LW_SHARED);
                pg_sys::LWLockRelease(&raw mut (*buffer).content_lock);
            }
            if index % BUFFERS_FOR_CHECK == 0 {
                check_interrupts();
            }
        }
    }
}
