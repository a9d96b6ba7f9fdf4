//! The sink that keeps rows in their order, and the source that gives them back.

use std::cell::Cell;
use std::collections::VecDeque;
use std::sync::Mutex;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use offload_plan::Result;
use offload_vector::{Batch, TILE};

use super::roles::{Reader, Sink, Source};
use crate::runtime::{Buffered, Observation, Spill, Work, lock, rows_in, threads_for};

/// One thread's share of rows whose order in the source is to be restored.
#[derive(Default)]
pub struct Ordered {
    positions: Vec<u64>,
    buffers: Vec<Buffered>,
}

impl Ordered {
    pub fn keep(&mut self, batch: Batch, position: u64, spill: &Spill, observer: &Observation) -> Result<()> {
        observer.report(|| Work::Moved(&batch.columns));
        spill.keep(batch, &mut self.buffers)?;
        self.positions.resize(self.buffers.len(), position);
        Ok(())
    }

    /// Replaces each batch that is in memory by some of its rows.
    pub fn narrow(self, mut kept: impl FnMut(Batch) -> Result<Batch>) -> Result<Self> {
        let mut narrowed = Self::default();
        for (position, buffer) in self.positions.into_iter().zip(self.buffers) {
            let buffer =
                if let Buffered::Held(batch) = buffer { Buffered::Held(kept(batch)?) } else { buffer };
            if buffer.rows() > 0 {
                narrowed.positions.push(position);
                narrowed.buffers.push(buffer);
            }
        }
        Ok(narrowed)
    }

    pub fn merge(shares: impl IntoIterator<Item = Self>) -> Vec<Buffered> {
        let mut all: Vec<_> =
            shares.into_iter().flat_map(|share| share.positions.into_iter().zip(share.buffers)).collect();
        all.sort_by_key(|(position, _)| *position);
        all.into_iter().map(|(_, buffer)| buffer).collect()
    }
}

/// It is full at `wanted` rows, or `room` bytes.
pub struct Collect<'a> {
    wanted: usize,
    room: usize,
    rows: AtomicUsize,
    bytes: AtomicUsize,
    spill: &'a Spill,
    observer: &'a Observation,
}

impl<'a> Collect<'a> {
    pub fn new(wanted: usize, room: usize, spill: &'a Spill, observer: &'a Observation) -> Self {
        Self { wanted, room, rows: AtomicUsize::new(0), bytes: AtomicUsize::new(0), spill, observer }
    }
}

impl Sink for Collect<'_> {
    type Local = Ordered;

    fn start(&self) -> Ordered {
        Ordered::default()
    }

    fn push(&self, local: &mut Ordered, batch: Batch, position: u64) -> Result<()> {
        self.rows.fetch_add(batch.rows, Relaxed);
        self.bytes.fetch_add(batch.bytes(), Relaxed);
        local.keep(batch, position, self.spill, self.observer)
    }

    fn is_full(&self) -> bool {
        self.rows.load(Relaxed) >= self.wanted || self.bytes.load(Relaxed) >= self.room
    }
}

/// The source for rows that have been kept. It lets go of each buffer once that has been read.
pub struct Batches {
    rows: usize,
    /// The count of morsels so far, the first row of the next, and the buffers that are left.
    pending: Mutex<(u64, usize, VecDeque<Buffered>)>,
    observer: Observation,
}

impl Batches {
    pub fn new(buffers: Vec<Buffered>, observer: Observation) -> Self {
        Self { rows: rows_in(&buffers), pending: Mutex::new((0, 0, buffers.into())), observer }
    }

    fn next(&self) -> Option<(u64, Buffered)> {
        let (count, first, buffers) = &mut *lock(&self.pending);
        *count += 1;
        let morsel = match buffers.front()? {
            Buffered::Held(batch) if batch.rows > TILE => {
                Some(batch.slice(*first, TILE.min(batch.rows - *first)))
            }
            _ => None,
        };
        *first += TILE;
        let whole = (morsel.is_none() || *first >= buffers[0].rows()).then(|| buffers.pop_front()).flatten();
        *first *= usize::from(whole.is_none());
        Some((*count, morsel.map(Buffered::Held).or(whole)?))
    }
}

impl Source for Batches {
    fn parallelism(&self) -> usize {
        threads_for(self.rows)
    }

    fn start<'a>(&'a self, _: usize, morsel: &'a Cell<u64>) -> Reader<'a> {
        Box::new(move |emit| {
            let Some((position, buffer)) = self.next() else { return Ok(false) };
            morsel.set(position);
            self.observer.report(|| Work::MovedBuffers(std::slice::from_ref(&buffer)));
            match buffer.load()? {
                batch if batch.rows <= TILE => emit(batch)?,
                batch => batch.tiles(TILE).try_for_each(emit)?,
            }
            Ok(true)
        })
    }
}
