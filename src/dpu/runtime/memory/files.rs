//! An execution's temporary files. They have no name, and so cannot outlive the process.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::ops::Range;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::PathBuf;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::sync::{Arc, Mutex, OnceLock};

use arrow_buffer::{Buffer, MutableBuffer};
use memmap2::{MmapMut, MmapOptions};
use offload_plan::{Error, Result, Shortage, faults};
use offload_store::disk;

use super::budget::unlimited;
use crate::runtime::lock::lock;

const PAGE: u64 = 4096;
/// The kernel lets one thread at a time write to a file, so each has its own, up to this many.
const FILES: usize = 8;

static WRITERS: AtomicUsize = AtomicUsize::new(0);
static CREATED: AtomicUsize = AtomicUsize::new(0);

thread_local! {
    static OWN_FILE: usize = WRITERS.fetch_add(1, Relaxed) % FILES;
}

/// Where temporary files go.
#[derive(Debug, Clone)]
pub struct SpillSpace {
    /// One of PostgreSQL's directories for them. It may not exist yet.
    pub directory: PathBuf,
    /// PostgreSQL's `temp_file_limit` in bytes, which is for all of them together.
    pub limit: u64,
}

struct SpillFile {
    file: File,
    /// The file's length, and by size the stretches of it that are no longer used.
    space: Mutex<(u64, BTreeMap<u64, Vec<u64>>)>,
}

pub struct SpillFiles {
    space: Option<SpillSpace>,
    files: [OnceLock<Arc<SpillFile>>; FILES],
    length: AtomicU64,
    /// The bytes that have been written or mapped.
    pub traffic: AtomicU64,
}

/// What one write or one mapping has taken of a file.
pub struct Extent {
    file: Arc<SpillFile>,
    start: u64,
    room: u64,
}

fn failure(action: &str, cause: std::io::Error) -> Error {
    Error::of_io(format_args!("{action} a temporary file"), &cause)
}

impl SpillFile {
    fn create(space: &SpillSpace) -> std::io::Result<Self> {
        // If the process is killed before the name is removed, the next start of the server removes it.
        let name = format!("pgsql_tmp{}.offload.{}", std::process::id(), CREATED.fetch_add(1, Relaxed));
        let path = space.directory.join(name);
        _ = fs::create_dir(&space.directory);
        let file =
            File::options().read(true).write(true).create(true).truncate(true).mode(0o600).open(&path)?;
        fs::remove_file(path)?;
        Ok(Self { file, space: Mutex::default() })
    }
}

impl SpillFiles {
    pub fn new(space: Option<SpillSpace>) -> Self {
        Self { space, files: Default::default(), length: AtomicU64::new(0), traffic: AtomicU64::new(0) }
    }

    fn take(&self, bytes: usize) -> Result<Extent> {
        let space = self.space.as_ref().ok_or(Error::Memory("offload.work_mem"))?;
        let own = &self.files[OWN_FILE.with(|own| *own)];
        if own.get().is_none() {
            _ = own.set(Arc::new(SpillFile::create(space).map_err(|cause| failure("create", cause))?));
        }
        let file = own.get().expect("it was just made").clone();
        let needed = (bytes as u64).next_multiple_of(PAGE);
        let mut used = lock(&file.space);
        let reused =
            used.1.range_mut(needed..=2 * needed).find_map(|(room, starts)| Some((starts.pop()?, *room)));
        let (start, room) = reused.unwrap_or((used.0, needed));
        let growth = (start + room).saturating_sub(used.0);
        used.0 += growth;
        drop(used);
        if self.length.fetch_add(growth, Relaxed) + growth > space.limit {
            let why = "its temporary files would exceed temp_file_limit";
            return Err(Error::Short(Shortage::TempFileLimit, why.into()));
        }
        if growth > 0 {
            disk::check_room(&file.file, growth).map_err(|cause| failure("write", cause))?;
        }
        self.traffic.fetch_add(bytes as u64, Relaxed);
        Ok(Extent { file, start, room })
    }

    pub fn write(&self, bytes: &[u8]) -> Result<Extent> {
        let extent = self.take(bytes.len())?;
        faults::write(bytes, |bytes| extent.file.file.write_all_at(bytes, extent.start))
            .map_err(|cause| failure("write", cause))?;
        Ok(extent)
    }

    /// Memory that the kernel can write out, since it belongs to a file. It holds arbitrary bytes.
    pub fn map(&self, bytes: usize) -> Result<(MmapMut, Extent)> {
        let extent = self.take(bytes)?;
        let file = &extent.file.file;
        let start = extent.start;
        // A write to a mapping cannot report a full disk, so the blocks are taken now.
        let allocate = |_: &[u8]| {
            Ok(rustix::fs::fallocate(file, rustix::fs::FallocateFlags::empty(), start, bytes as u64)?)
        };
        faults::write(&[], allocate).map_err(|cause| failure("extend", cause))?;
        // SAFETY: the file has no name, and the extent keeps this stretch of it from any other use.
        let map = unsafe { MmapOptions::new().offset(start).len(bytes).map_mut(file) };
        Ok((map.map_err(|cause| failure("map", cause))?, extent))
    }
}

impl Extent {
    pub fn read(&self, part: Range<usize>) -> Result<Buffer> {
        let mut bytes = MutableBuffer::from_len_zeroed(part.len());
        faults::before_read()
            .and_then(|()| self.file.file.read_exact_at(&mut bytes, self.start + part.start as u64))
            .map_err(|cause| failure("read", cause))?;
        Ok(bytes.into())
    }
}

impl Drop for Extent {
    fn drop(&mut self) {
        unlimited(|| lock(&self.file.space).1.entry(self.room).or_default().push(self.start));
    }
}
