//! Rows that an operator keeps for later: in memory while there is room, and otherwise in a temporary file.

use std::collections::BTreeMap;
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};

use arrow_buffer::MutableBuffer;
use offload_plan::{Error, Result, Type};
use offload_store::{Column, TILE};

use crate::Batch;
use crate::scheduler::{Worker, lock, threads_for};

/// A larger batch goes to the file in pieces, so that reading one back takes little memory.
const SPILLED_ROWS: usize = 8 * TILE;
const PAGE: u64 = 4096;

/// An execution's temporary file, which has no name and so cannot outlive the process.
pub struct SpillFile {
    file: File,
    /// PostgreSQL's `temp_file_limit`.
    limit: u64,
    /// The file's length, and by size the stretches of it that are no longer used.
    space: Mutex<(u64, BTreeMap<u64, Vec<u64>>)>,
}

pub struct Extent {
    file: Arc<SpillFile>,
    start: u64,
    room: u64,
    len: usize,
}

impl Drop for Extent {
    fn drop(&mut self) {
        lock(&self.file.space).1.entry(self.room).or_default().push(self.start);
    }
}

fn failure(action: &str, cause: std::io::Error) -> Error {
    Error::Unsupported(format!("could not {action} a temporary file: {cause}"))
}

impl SpillFile {
    pub fn new(file: File, limit: u64) -> Self {
        Self { file, limit, space: Mutex::default() }
    }

    fn write(self: &Arc<Self>, bytes: &[u8]) -> Result<Extent> {
        let (needed, mut space) = ((bytes.len() as u64).next_multiple_of(PAGE), lock(&self.space));
        let reused =
            space.1.range_mut(needed..=2 * needed).find_map(|(room, starts)| Some((starts.pop()?, *room)));
        let (start, room) = reused.unwrap_or((space.0, needed));
        space.0 = space.0.max(start + room);
        drop(space);
        if start + room > self.limit {
            return Err(Error::Unsupported("its temporary file would exceed temp_file_limit".into()));
        }
        self.file.write_all_at(bytes, start).map_err(|cause| failure("write", cause))?;
        Ok(Extent { file: self.clone(), start, room, len: bytes.len() })
    }
}

#[derive(Clone)]
pub enum Parcel {
    Held(Batch),
    /// With its rows, the memory that it takes once loaded, and which of the stored columns it has.
    Spilled {
        extent: Arc<Extent>,
        rows: usize,
        bytes: usize,
        picked: Option<Vec<usize>>,
    },
}

impl Parcel {
    pub fn rows(&self) -> usize {
        let (Self::Held(Batch { rows, .. }) | Self::Spilled { rows, .. }) = self;
        *rows
    }

    pub fn bytes(&self) -> usize {
        match self {
            Self::Held(batch) => batch.bytes(),
            Self::Spilled { bytes, .. } => *bytes,
        }
    }

    pub fn pick(&self, columns: &[usize]) -> Self {
        match self.clone() {
            Self::Held(batch) => Self::Held(batch.pick(columns)),
            Self::Spilled { extent, rows, bytes, picked } => {
                let stored = |&column: &usize| picked.as_ref().map_or(column, |picked| picked[column]);
                Self::Spilled { extent, rows, bytes, picked: Some(columns.iter().map(stored).collect()) }
            }
        }
    }

    pub fn load(self) -> Result<Batch> {
        match self {
            Self::Held(batch) => Ok(batch),
            Self::Spilled { extent, rows, picked, .. } => {
                let mut bytes = MutableBuffer::from_len_zeroed(extent.len);
                extent
                    .file
                    .file
                    .read_exact_at(&mut bytes, extent.start)
                    .map_err(|cause| failure("read", cause))?;
                let batch = Batch { rows, columns: Column::unpack(bytes.into())? };
                Ok(picked.map(|columns| batch.pick(&columns)).unwrap_or(batch))
            }
        }
    }
}

pub fn rows_in(parcels: &[Parcel]) -> usize {
    parcels.iter().map(Parcel::rows).sum()
}

/// The memory to put parcels together, and then use `for_row` bytes more for each row.
pub fn need_of(parcels: &[Parcel], for_row: usize) -> usize {
    parcels.iter().map(|parcel| 2 * parcel.bytes() + for_row * parcel.rows()).sum()
}

impl Worker<'_> {
    /// Adds a batch to `parcels`, unless it has no rows.
    pub fn keep(&self, batch: Batch, parcels: &mut Vec<Parcel>) -> Result<()> {
        if self.held() <= self.allowance() / 3 {
            parcels.extend((batch.rows > 0).then_some(Parcel::Held(batch)));
            return Ok(());
        }
        if self.control.spill_file.get().is_none() {
            let file = self.on_host(|host| host.temporary_file())?;
            self.control.spill_file.get_or_init(|| Arc::new(file));
        }
        let file = self.control.spill_file.get().expect("it was just made");
        for first in (0..batch.rows).step_by(SPILLED_ROWS) {
            let piece = batch.slice(first, SPILLED_ROWS.min(batch.rows - first));
            let extent = Arc::new(file.write(&Column::pack(&piece.columns)?)?);
            self.control.totals.spilled_bytes.fetch_add(extent.len as u64, Relaxed);
            parcels.push(Parcel::Spilled { extent, rows: piece.rows, bytes: piece.bytes(), picked: None });
        }
        Ok(())
    }

    pub fn load_all(&self, parcels: Vec<Parcel>) -> Result<Vec<Batch>> {
        let spilled =
            parcels.iter().filter(|parcel| matches!(parcel, Parcel::Spilled { .. })).map(Parcel::rows).sum();
        match threads_for(spilled) {
            1 => parcels.into_iter().map(Parcel::load).collect(),
            threads => self.map(threads, parcels, |_, parcel| parcel.load()),
        }
    }

    pub fn unite(&self, parcels: Vec<Parcel>, types: &[Type]) -> Result<Batch> {
        Batch::concat(&self.load_all(parcels)?, types, self)
    }
}
