//! An execution's temporary files. They have no name, and so cannot outlive the process.

use std::collections::BTreeMap;
use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::sync::{Arc, Mutex, OnceLock};

use arrow_buffer::{Buffer, MutableBuffer};
use offload_plan::{Error, Result};

use crate::scheduler::{Worker, lock};

const PAGE: u64 = 4096;
/// The kernel lets one thread at a time write to a file, so each has its own, up to this many.
const FILES: usize = 8;

static WRITERS: AtomicUsize = AtomicUsize::new(0);

thread_local! {
    static OWN_FILE: usize = WRITERS.fetch_add(1, Relaxed) % FILES;
}

pub struct SpillFile {
    file: File,
    /// PostgreSQL's `temp_file_limit`, which is for all of them together.
    limit: u64,
    /// The file's length, and by size the stretches of it that are no longer used.
    space: Mutex<(u64, BTreeMap<u64, Vec<u64>>)>,
}

#[derive(Default)]
pub struct SpillFiles {
    files: [OnceLock<Arc<SpillFile>>; FILES],
    length: AtomicU64,
}

/// What one write has taken of a file.
pub struct Extent {
    file: Arc<SpillFile>,
    start: u64,
    room: u64,
}

fn failure(action: &str, cause: std::io::Error) -> Error {
    Error::Unsupported(format!("could not {action} a temporary file: {cause}"))
}

impl SpillFile {
    pub fn new(file: File, limit: u64) -> Self {
        Self { file, limit, space: Mutex::default() }
    }
}

impl SpillFiles {
    pub fn write(&self, bytes: &[u8], worker: &Worker) -> Result<Extent> {
        let own = &self.files[OWN_FILE.with(|own| *own)];
        if own.get().is_none() {
            _ = own.set(Arc::new(worker.on_host(|host| host.temporary_file())?));
        }
        let file = own.get().expect("it was just made").clone();
        let (needed, mut space) = ((bytes.len() as u64).next_multiple_of(PAGE), lock(&file.space));
        let reused =
            space.1.range_mut(needed..=2 * needed).find_map(|(room, starts)| Some((starts.pop()?, *room)));
        let (start, room) = reused.unwrap_or((space.0, needed));
        let growth = (start + room).saturating_sub(space.0);
        space.0 += growth;
        drop(space);
        if self.length.fetch_add(growth, Relaxed) + growth > file.limit {
            return Err(Error::Unsupported("its temporary files would exceed temp_file_limit".into()));
        }
        file.file.write_all_at(bytes, start).map_err(|cause| failure("write", cause))?;
        worker.control.totals.spilled_bytes.fetch_add(bytes.len() as u64, Relaxed);
        Ok(Extent { file, start, room })
    }
}

impl Extent {
    pub fn read(&self, part: Range<usize>) -> Result<Buffer> {
        let mut bytes = MutableBuffer::from_len_zeroed(part.len());
        let read = self.file.file.read_exact_at(&mut bytes, self.start + part.start as u64);
        read.map(|()| bytes.into()).map_err(|cause| failure("read", cause))
    }
}

impl Drop for Extent {
    fn drop(&mut self) {
        lock(&self.file.space).1.entry(self.room).or_default().push(self.start);
    }
}
