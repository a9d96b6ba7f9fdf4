//! Mapped files that may be cut short, or fail to be read, without ending the process.
//!
//! Touching such a page raises SIGBUS. The handler puts zeros in the place of the whole mapping and marks it, so
//! the reader goes on with nonsense. Whoever reads a chunk therefore asks `Directory::check_chunks` afterwards,
//! and before it lets any result out.

use std::ffi::{c_int, c_void};
use std::fs::File;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicPtr, AtomicUsize};
use std::sync::{Mutex, MutexGuard, OnceLock, PoisonError};

use memmap2::Mmap;

/// What the handler knows of one mapping. Entries are reused but never freed, so it needs no lock.
#[derive(Debug, Default)]
struct Entry {
    start: AtomicUsize,
    /// 0 while the entry is not in use.
    len: AtomicUsize,
    is_lost: AtomicBool,
    next: Option<&'static Entry>,
}

static FIRST: AtomicPtr<Entry> = AtomicPtr::new(std::ptr::null_mut());
static UNUSED: Mutex<Vec<&'static Entry>> = Mutex::new(Vec::new());
static EARLIER_HANDLER: OnceLock<libc::sigaction> = OnceLock::new();

fn unused() -> MutexGuard<'static, Vec<&'static Entry>> {
    UNUSED.lock().unwrap_or_else(PoisonError::into_inner)
}

fn first() -> Option<&'static Entry> {
    // SAFETY: the pointer is null or to an entry that was leaked.
    unsafe { FIRST.load(SeqCst).as_ref() }
}

extern "C" fn on_bus_error(signal: c_int, info: *mut libc::siginfo_t, _: *mut c_void) {
    // SAFETY: the kernel passes a valid `info`. Only a range that is ours is replaced, and by readable memory.
    unsafe {
        let address = if (*info).si_code > 0 { (*info).si_addr().addr() } else { 0 };
        for entry in std::iter::successors(first(), |entry| entry.next) {
            let len = entry.len.load(SeqCst);
            let start = entry.start.load(SeqCst);
            if address.wrapping_sub(start) < len {
                entry.is_lost.store(true, SeqCst);
                let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_FIXED;
                if libc::mmap(start as *mut c_void, len, libc::PROT_READ, flags, -1, 0) != libc::MAP_FAILED {
                    return;
                }
            }
        }
        EARLIER_HANDLER.get().inspect(|earlier| _ = libc::sigaction(signal, *earlier, std::ptr::null_mut()));
        libc::raise(signal);
    }
}

fn install_handler() -> libc::sigaction {
    // SAFETY: all zeros are a valid `sigaction`, and the handler has the form that SA_SIGINFO asks for.
    unsafe {
        let (mut own, mut earlier): (libc::sigaction, libc::sigaction) = std::mem::zeroed();
        own.sa_sigaction = on_bus_error as *const () as usize;
        own.sa_flags = libc::SA_SIGINFO;
        libc::sigaction(libc::SIGBUS, &own, &mut earlier);
        earlier
    }
}

#[derive(Debug)]
pub(crate) struct Mapping {
    pub map: Mmap,
    entry: &'static Entry,
}

impl Mapping {
    pub fn of(file: &File) -> std::io::Result<Self> {
        EARLIER_HANDLER.get_or_init(install_handler);
        // SAFETY: we never write a file after its rename. If someone else does, the readers see other numbers,
        // and they check every offset that they take from there.
        let map = unsafe { Mmap::map(file) }?;
        let mut unused = unused();
        let entry = unused.pop().unwrap_or_else(|| {
            let entry: &'static Entry = Box::leak(Box::new(Entry { next: first(), ..Entry::default() }));
            FIRST.store(std::ptr::from_ref(entry).cast_mut(), SeqCst);
            entry
        });
        entry.is_lost.store(false, SeqCst);
        entry.start.store(map.as_ptr().addr(), SeqCst);
        entry.len.store(map.len(), SeqCst);
        Ok(Self { map, entry })
    }

    /// Whether zeros have taken the place of the file.
    pub fn is_lost(&self) -> bool {
        self.entry.is_lost.load(SeqCst)
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        self.entry.len.store(0, SeqCst);
        unused().push(self.entry);
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    #[test]
    fn a_file_that_is_cut_reads_as_zeros_and_says_so() {
        let mut file = tempfile::tempfile().unwrap();
        file.write_all(&[7; 1 << 20]).unwrap();
        let mapping = super::Mapping::of(&file).unwrap();
        assert_eq!((mapping.map[0], mapping.is_lost()), (7, false));
        file.set_len(0).unwrap();
        assert_eq!((std::hint::black_box(&mapping.map)[1 << 19], mapping.is_lost()), (0, true));
    }
}
