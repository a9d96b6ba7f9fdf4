//! Rows that an operator keeps for later: in memory while there is room, and otherwise in a temporary file.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use offload_plan::{Result, Type};
use offload_store::{Packer, unpack};
use offload_vector::{Batch, TILE};

use super::memory::{Extent, Memory};
use super::threads::{Threads, threads_for};

/// A larger batch goes to the file in pieces, so that reading one back takes little memory.
const SPILLED_ROWS: usize = 8 * TILE;
/// Pieces are written together up to about this size, since the kernel takes far longer over many small writes.
const WRITTEN_BYTES: usize = 1 << 20;
/// Every column of this many rows is large enough to overflow into a file.
pub const OVERFLOWING_ROWS: usize = 16 * TILE;

#[derive(Clone)]
pub enum Buffered {
    Held(Batch),
    /// With its rows, the memory that it takes once loaded, and which of the stored columns it has.
    Spilled {
        place: (Arc<Extent>, Range<usize>),
        rows: usize,
        bytes: usize,
        picked: Option<Vec<usize>>,
    },
}

impl Buffered {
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

    pub fn held(&self) -> Option<&Batch> {
        if let Self::Held(batch) = self { Some(batch) } else { None }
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

pub fn rows_in(buffers: &[Buffered]) -> usize {
    buffers.iter().map(Buffered::rows).sum()
}

/// The memory to put buffers together, and then use `for_row` bytes more for each row.
pub fn need_of(buffers: &[Buffered], for_row: usize) -> usize {
    buffers.iter().map(|buffer| 2 * buffer.bytes() + for_row * buffer.rows()).sum()
}

#[derive(Clone)]
pub struct Spill {
    pub memory: Arc<Memory>,
    pub threads: Arc<Threads>,
}

/// How many of the first sizes fit into `most` together, at least one; and their sum.
fn first_within(sizes: impl Iterator<Item = usize>, most: usize) -> (usize, usize) {
    let sums = sizes.scan(0, |sum, size| {
        *sum += size;
        Some(*sum)
    });
    (1..).zip(sums).take_while(|&(count, sum)| count == 1 || sum <= most).last().unwrap_or_default()
}

impl Spill {
    /// Adds a batch to `buffers`, unless it has no rows.
    pub fn keep(&self, batch: Batch, buffers: &mut Vec<Buffered>) -> Result<()> {
        self.keep_all(vec![batch], buffers)
    }

    pub fn keep_all(&self, batches: Vec<Batch>, buffers: &mut Vec<Buffered>) -> Result<()> {
        self.keep_each(batches, |_, buffer| buffers.push(buffer))
    }

    /// Buffers the batches that have rows, and gives each to `add` with the number of its batch.
    pub fn keep_each(&self, batches: Vec<Batch>, mut add: impl FnMut(usize, Buffered)) -> Result<()> {
        let batches = batches.into_iter().enumerate().filter(|(_, batch)| batch.rows > 0);
        if self.memory.held() <= self.memory.allowance() / 3 {
            batches.for_each(|(at, batch)| add(at, Buffered::Held(batch)));
            return Ok(());
        }
        let cut = |(at, batch): (usize, Batch)| {
            batch.narrow_tiles(SPILLED_ROWS).into_iter().map(move |it| (at, it))
        };
        let mut pieces: VecDeque<_> =
            batches.flat_map(cut).map(|(at, piece)| (at, piece.bytes(), piece)).collect();
        let most = WRITTEN_BYTES.min(self.memory.allowance() / (16 * self.threads.limit()));
        while !pieces.is_empty() {
            let (count, size) = first_within(pieces.iter().map(|(_, bytes, _)| *bytes), most);
            let mut packer = Packer::with_capacity(size);
            let pack =
                |(at, bytes, piece): (_, _, Batch)| Ok((at, bytes, piece.rows, packer.add(&piece.columns)?));
            let packed: Vec<_> = pieces.drain(..count).map(pack).collect::<Result<_>>()?;
            let extent = Arc::new(self.memory.budget.files.write(&packer.finish())?);
            offload_plan::interrupt::check();
            for (at, bytes, rows, part) in packed {
                add(at, Buffered::Spilled { place: (extent.clone(), part), rows, bytes, picked: None });
            }
        }
        Ok(())
    }

    pub fn load_all(&self, buffers: Vec<Buffered>) -> Result<Vec<Batch>> {
        let spilled = buffers
            .iter()
            .filter(|buffer| matches!(buffer, Buffered::Spilled { .. }))
            .map(Buffered::rows)
            .sum();
        match threads_for(spilled) {
            1 => buffers.into_iter().map(Buffered::load).collect(),
            threads => self.threads.map(threads, buffers, Buffered::load),
        }
    }

    pub fn unite(&self, buffers: Vec<Buffered>, types: &[Type]) -> Result<Batch> {
        let is_spilled = |buffer: &Buffered| matches!(buffer, Buffered::Spilled { .. });
        if !buffers.iter().any(is_spilled) || need_of(&buffers, 0) <= self.memory.room() {
            return self.threads.concat(&self.load_all(buffers)?, types);
        }
        // Many small pieces would fill the memory, whereas a few large ones overflow.
        let mut stretches = Vec::new();
        let mut loaded = Vec::new();
        let mut rows = 0;
        let most = self.memory.allowance() / 8;
        let mut bytes = 0;
        for buffer in buffers {
            rows += buffer.rows();
            bytes += buffer.bytes();
            loaded.push(buffer.load()?);
            if rows >= OVERFLOWING_ROWS || (bytes >= most && rows >= SPILLED_ROWS) {
                stretches.push(self.threads.concat(&std::mem::take(&mut loaded), types)?);
                rows = 0;
                bytes = 0;
            }
        }
        stretches.append(&mut loaded);
        self.threads.concat(&stretches, types)
    }
}
