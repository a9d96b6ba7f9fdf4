//! Rows that an operator keeps for later: in memory while there is room, and otherwise in a temporary file.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use offload_plan::{Result, Type};
use offload_store::{Packer, unpack};
use offload_vector::{Batch, TILE};

use crate::scheduler::{Worker, threads_for};
use crate::spill::Extent;

/// A larger batch goes to the file in pieces, so that reading one back takes little memory.
const SPILLED_ROWS: usize = 8 * TILE;
/// Pieces are written together up to about this size, since the kernel takes far longer over many small writes.
const WRITTEN_BYTES: usize = 1 << 20;
/// Every column of this many rows is large enough to overflow into a file.
pub const OVERFLOWING_ROWS: usize = 16 * TILE;

#[derive(Clone)]
pub enum Parcel {
    Held(Batch),
    /// With its rows, the memory that it takes once loaded, and which of the stored columns it has.
    Spilled {
        place: (Arc<Extent>, Range<usize>),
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
            Self::Spilled { place, rows, bytes, picked } => {
                let stored = |&column: &usize| picked.as_ref().map_or(column, |picked| picked[column]);
                Self::Spilled { place, rows, bytes, picked: Some(columns.iter().map(stored).collect()) }
            }
        }
    }

    pub fn load(self) -> Result<Batch> {
        match self {
            Self::Held(batch) => Ok(batch),
            Self::Spilled { place: (extent, part), rows, picked, .. } => {
                let batch = Batch { rows, columns: unpack(extent.read(part)?)? };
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
        self.keep_all(vec![batch], parcels)
    }

    pub fn keep_all(&self, batches: Vec<Batch>, parcels: &mut Vec<Parcel>) -> Result<()> {
        self.keep_each(batches, |_, parcel| parcels.push(parcel))
    }

    /// Makes parcels of the batches that have rows, and gives each to `add` with the number of its batch.
    pub fn keep_each(&self, batches: Vec<Batch>, mut add: impl FnMut(usize, Parcel)) -> Result<()> {
        let batches = batches.into_iter().enumerate().filter(|(_, batch)| batch.rows > 0);
        if self.held() <= self.allowance() / 3 {
            batches.for_each(|(at, batch)| add(at, Parcel::Held(batch)));
            return Ok(());
        }
        let cut = |(at, batch): (usize, Batch)| {
            batch.narrow_tiles(SPILLED_ROWS).into_iter().map(move |it| (at, it))
        };
        let mut pieces: VecDeque<_> =
            batches.flat_map(cut).map(|(at, piece)| (at, piece.bytes(), piece)).collect();
        let most = WRITTEN_BYTES.min(self.allowance() / (16 * self.control.settings.threads));
        while !pieces.is_empty() {
            let mut size = 0;
            let count = pieces.iter().take_while(|(_, bytes, _)| {
                let has_room = size == 0 || size + bytes <= most;
                size += if has_room { *bytes } else { 0 };
                has_room
            });
            let (count, mut packer) = (count.count(), Packer::with_capacity(size));
            let pack =
                |(at, bytes, piece): (_, _, Batch)| Ok((at, bytes, piece.rows, packer.add(&piece.columns)?));
            let packed: Vec<_> = pieces.drain(..count).map(pack).collect::<Result<_>>()?;
            let extent = Arc::new(self.control.budget.files.write(&packer.finish())?);
            offload_plan::interrupt::check();
            for (at, bytes, rows, part) in packed {
                add(at, Parcel::Spilled { place: (extent.clone(), part), rows, bytes, picked: None });
            }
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
        let is_spilled = |parcel: &Parcel| matches!(parcel, Parcel::Spilled { .. });
        if !parcels.iter().any(is_spilled) || need_of(&parcels, 0) <= self.room() {
            return self.concat(&self.load_all(parcels)?, types);
        }
        // Many small pieces would fill the memory, whereas a few large ones overflow.
        let (mut stretches, mut loaded, mut rows) = (Vec::new(), Vec::new(), 0);
        let most = self.allowance() / 8;
        let mut bytes = 0;
        for parcel in parcels {
            (rows, bytes) = (rows + parcel.rows(), bytes + parcel.bytes());
            loaded.push(parcel.load()?);
            if rows >= OVERFLOWING_ROWS || (bytes >= most && rows >= SPILLED_ROWS) {
                stretches.push(self.concat(&std::mem::take(&mut loaded), types)?);
                (rows, bytes) = (0, 0);
            }
        }
        stretches.append(&mut loaded);
        self.concat(&stretches, types)
    }
}
