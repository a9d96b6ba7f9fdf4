//! A directory of the store: a partition's, with its manifest and chunks, or a database's, with its journal.
//!
//! No file is ever changed: each is written under a temporary name and renamed. Nothing is synced,
//! because a file that a crash loses or tears fails its checksum and costs only speed.

use std::fmt::Display;
use std::fs::{self, DirBuilder, File, OpenOptions};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::ptr::NonNull;
use std::sync::Arc;

use arrow_buffer::Buffer;
use offload_plan::{Error, Result, faults, interrupt};
use rustix::fs::{AtFlags, Stat, fstat, statat};
use serde::de::DeserializeOwned;

use crate::frame::{seal, unseal};
use crate::mapping::Mapping;
use crate::{Chunk, Journal, Manifest, disk};

/// The most that is granted. The server's umask takes the group's bits away unless the data directory has them.
const FILE_MODE: u32 = 0o640;
const DIRECTORY_MODE: u32 = 0o750;
/// A file is written in pieces of this size, between which a cancel is served and the free disk looked at.
const WRITTEN_BYTES: usize = 8 << 20;

const MANIFEST: &str = "manifest";
const JOURNAL: &str = "journal";
/// A file whose vectors are this long on average is mapped in huge pages, which scan up to 1.4 times as fast and take
/// fewer faults. With shorter ones, a read from disk would bring in many columns that the query does not need.
#[cfg(target_os = "linux")]
const LONG_VECTOR: usize = 96 << 10;

/// A file's length and the time of its last change.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Stamp(i64, i64, u64);

impl From<Stat> for Stamp {
    fn from(file: Stat) -> Self {
        Self(file.st_size, file.st_mtime, file.st_mtime_nsec)
    }
}

/// The bytes that the files below `path` take.
pub fn size_of_tree(path: &Path) -> u64 {
    let size = |entry: fs::DirEntry| match entry.metadata().ok()? {
        metadata if metadata.is_dir() => Some(size_of_tree(&entry.path())),
        metadata => Some(metadata.len()),
    };
    fs::read_dir(path).into_iter().flatten().flatten().filter_map(size).sum()
}

#[derive(Debug, Clone)]
pub struct Directory(PathBuf);

fn chunk_name(id: u64) -> String {
    format!("{id:016x}.chunk")
}

fn failure(action: &str, path: &Path, cause: impl Display) -> Error {
    Error::Store(format!("could not {action} file \"{}\": {cause}", path.display()))
}

impl Directory {
    pub fn new(path: PathBuf) -> Self {
        Self(path)
    }

    fn write(&self, name: &str, bytes: &[u8]) -> Result<()> {
        let path = self.0.join(name);
        let temporary = self.0.join(format!("{name}.{}.tmp", std::process::id()));
        let write = || -> io::Result<()> {
            let mut file = OpenOptions::new()
                .write(true)
                .create(true)
                .truncate(true)
                .mode(FILE_MODE)
                .open(&temporary)?;
            for (number, piece) in bytes.chunks(WRITTEN_BYTES).enumerate() {
                interrupt::check();
                disk::check_room(&file, (bytes.len() - number * WRITTEN_BYTES) as u64)?;
                faults::write(piece, |piece| file.write_all(piece))?;
            }
            fs::rename(&temporary, &path)
        };
        write().map_err(|cause| {
            let _ = fs::remove_file(&temporary);
            Error::of_io(format_args!("write file \"{}\"", path.display()), &cause)
        })
    }

    fn read<T: DeserializeOwned>(&self, name: &str) -> Result<Option<T>> {
        let path = self.0.join(name);
        match faults::before_read().and_then(|()| fs::read(&path)) {
            Ok(bytes) => unseal(&bytes).map(Some).map_err(|cause| failure("read", &path, cause)),
            Err(cause) if cause.kind() == ErrorKind::NotFound => Ok(None),
            Err(cause) => Err(failure("read", &path, cause)),
        }
    }

    pub fn exists(&self) -> bool {
        self.0.exists()
    }

    pub fn create(&self) -> Result<()> {
        let create = || DirBuilder::new().recursive(true).mode(DIRECTORY_MODE).create(&self.0);
        // `remove_if_childless` may take the parent away at the wrong moment.
        create()
            .or_else(|_| create())
            .map_err(|cause| Error::of_io(format_args!("create directory \"{}\"", self.0.display()), &cause))
    }

    /// Gives the directory and all below it the modes that new files get, under the given umask.
    pub fn set_modes(&self, umask: u32) {
        let set =
            |path: &Path, mode: u32| _ = fs::set_permissions(path, fs::Permissions::from_mode(mode & !umask));
        set(&self.0, DIRECTORY_MODE);
        for entry in fs::read_dir(&self.0).into_iter().flatten().flatten() {
            match entry.file_type() {
                Ok(kind) if kind.is_dir() => Self(entry.path()).set_modes(umask),
                Ok(kind) if kind.is_file() => set(&entry.path(), FILE_MODE),
                _ => {}
            }
        }
    }

    pub fn read_manifest(&self) -> Result<Option<Manifest>> {
        self.read(MANIFEST)
    }

    pub fn write_manifest(&self, manifest: &Manifest) -> Result<()> {
        self.write(MANIFEST, &seal(manifest))
    }

    pub fn read_journal(&self) -> Result<Option<Journal>> {
        self.read(JOURNAL)
    }

    pub fn write_journal(&self, journal: &Journal) -> Result<()> {
        self.write(JOURNAL, &seal(journal))
    }

    pub fn write_chunk(&self, chunk: &Chunk) -> Result<()> {
        self.write(&chunk_name(chunk.id()), chunk.bytes())
    }

    pub fn open_chunk(&self, id: u64) -> Result<Chunk> {
        let path = self.0.join(chunk_name(id));
        let file = faults::before_read().and_then(|()| File::open(&path));
        let mapped = file.and_then(|file| Ok((fstat(&file)?, Mapping::of(&file)?)));
        let (status, mapping) = mapped.map_err(|cause| failure("map", &path, cause))?;
        let mapping = Arc::new(mapping);
        let start = NonNull::from(&mapping.map[..]).cast();
        let len = mapping.map.len();
        // SAFETY: the buffer owns the mapping that these bytes lie in.
        let bytes = unsafe { Buffer::from_custom_allocation(start, len, mapping.clone()) };
        let mut chunk = Chunk::open(id, bytes).map_err(|cause| failure("read", &path, cause))?;
        #[cfg(target_os = "linux")]
        if len / chunk.columns().max(1) >= LONG_VECTOR {
            _ = mapping.map.advise(memmap2::Advice::HugePage);
        }
        chunk.file = Some((status.into(), (&status).into(), mapping));
        Ok(chunk)
    }

    /// Condemns those of the mapped `chunks` whose file is gone or not as it was. Checksums are verified once, so
    /// this is what catches a later change.
    pub fn check_chunks<'a>(&self, chunks: impl IntoIterator<Item = &'a Arc<Chunk>>) {
        self.compare_files(chunks, false);
    }

    /// Fails unless what has been read from `chunks` is what was written. A file that was removed meanwhile, as
    /// the worker does with those that it has replaced, stays readable through its mapping.
    pub fn vouch_for(&self, chunks: &[Arc<Chunk>]) -> Result<()> {
        self.compare_files(chunks, true);
        chunks.iter().find_map(|chunk| chunk.known_fault().cloned()).map_or(Ok(()), Err)
    }

    fn compare_files<'a>(&self, chunks: impl IntoIterator<Item = &'a Arc<Chunk>>, may_be_gone: bool) {
        // Every query does this for every chunk, and walking the whole path would double the time.
        let directory = File::open(&self.0);
        for chunk in chunks {
            let Some((stamp, _, mapping)) = &chunk.file else { continue };
            let name = chunk_name(chunk.id());
            let condemn =
                |action, cause: &dyn Display| chunk.condemn(failure(action, &self.0.join(&name), cause));
            let is_excused = |cause: ErrorKind| may_be_gone && cause == ErrorKind::NotFound;
            match directory.as_ref().map(|directory| statat(directory, &name, AtFlags::empty())) {
                _ if mapping.is_lost() => condemn("read", &"it is cut short, or its disk has failed"),
                Ok(Ok(file)) if *stamp == file.into() => {}
                Ok(Ok(_)) => condemn("trust", &"it changed after it was written"),
                Ok(Err(cause)) if !is_excused(cause.kind()) => condemn("read", &cause),
                Err(cause) if !is_excused(cause.kind()) => condemn("read", cause),
                Ok(Err(_)) | Err(_) => {}
            }
        }
    }

    pub fn has_chunk(&self, chunk: &Chunk) -> bool {
        self.0.join(chunk_name(chunk.id())).exists()
    }

    pub fn has_manifest(&self) -> bool {
        self.0.join(MANIFEST).exists()
    }

    pub fn remove_manifest(&self) {
        let _ = fs::remove_file(self.0.join(MANIFEST));
    }

    /// Removes a database's directory and its journal, unless a partition is in it, even one just created.
    pub fn remove_if_childless(&self) {
        if self.each_child().next().is_none() {
            // This leaves any subdirectory alone.
            fs::read_dir(&self.0)
                .into_iter()
                .flatten()
                .flatten()
                .for_each(|file| _ = fs::remove_file(file.path()));
            let _ = fs::remove_dir(&self.0);
        }
    }

    pub fn path(&self) -> &Path {
        &self.0
    }

    pub fn child(&self, number: u32) -> Self {
        Self(self.0.join(number.to_string()))
    }

    /// The numbers of its subdirectories.
    pub fn children(&self) -> Vec<u32> {
        self.each_child().collect()
    }

    fn each_child(&self) -> impl Iterator<Item = u32> {
        let entries = fs::read_dir(&self.0).into_iter().flatten().flatten();
        entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok())
    }

    /// Removes what the manifest on disk does not name. The caller keeps other writers of chunks out.
    ///
    /// A process that has mapped a removed file goes on reading it.
    pub fn sweep(&self) {
        let Ok(Some(manifest)) = self.read_manifest() else { return self.remove() };
        let chunks = manifest.chunks.iter().map(|chunk| chunk.id).chain(manifest.sample);
        let named: std::collections::HashSet<String> =
            chunks.map(chunk_name).chain([MANIFEST.into()]).collect();
        for file in fs::read_dir(&self.0).into_iter().flatten().flatten() {
            if !file.file_name().to_str().is_some_and(|name| named.contains(name)) {
                let _ = fs::remove_file(file.path());
            }
        }
    }

    pub fn remove(&self) {
        // A worker may add its journal meanwhile, which fails the first attempt.
        let _ = fs::remove_dir_all(&self.0).or_else(|_| fs::remove_dir_all(&self.0));
    }
}
