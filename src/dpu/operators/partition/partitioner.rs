//! One round of partitioning.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use offload_plan::{Result, Type};
use offload_vector::hash::crc_rows;
use offload_vector::{Batch, Column, simd};

use super::Partitioning;
use crate::operators::roles::Sink;
use crate::runtime::{Buffered, Work, rows_in, threads_for};

/// The partition of each row.
pub type Targets<'a> = &'a (dyn Fn(&Batch) -> Result<Vec<u8>> + Sync);

/// Each round uses another byte of the keys' CRC.
pub fn by_hash(keys: &[usize], fan_out: usize, round: usize) -> impl Fn(&Batch) -> Result<Vec<u8>> + Sync {
    move |batch| {
        let crcs = crc_rows(&batch.pick(keys).columns, batch.rows);
        Ok(simd::map(&crcs, |crc| (crc >> (8 * round)) as u8 & (fan_out - 1) as u8))
    }
}

/// The rows of a batch, sorted by partition and otherwise in their order.
pub struct PartitionMap {
    rows: Vec<u32>,
    ends: [u32; 256],
}

impl PartitionMap {
    pub fn new(targets: &[u8]) -> Self {
        let mut rows = vec![0; targets.len()];
        let mut ends = [0u32; 256];
        let mut start = 0;
        targets.iter().for_each(|&target| ends[usize::from(target)] += 1);
        ends.iter_mut().for_each(|end| start += std::mem::replace(end, start));
        for (&target, row) in targets.iter().zip(0..) {
            rows[ends[usize::from(target)] as usize] = row;
            ends[usize::from(target)] += 1;
        }
        Self { rows, ends }
    }

    fn rows_of(&self, partition: usize) -> &[u32] {
        let start = partition.checked_sub(1).map_or(0, |before| self.ends[before]);
        &self.rows[start as usize..self.ends[partition] as usize]
    }

    /// A piece for each partition. They are made a column at a time, so that one stays in the cache.
    pub fn apply(&self, columns: Vec<Column>, partitions: usize) -> Vec<Batch> {
        let empty = |partition| Batch { rows: self.rows_of(partition).len(), columns: Vec::new() };
        let mut pieces: Vec<Batch> = (0..partitions).map(empty).collect();
        for column in columns {
            for (partition, piece) in pieces.iter_mut().enumerate().filter(|(_, piece)| piece.rows > 0) {
                piece.columns.push(column.take(self.rows_of(partition)));
            }
        }
        pieces
    }
}

pub struct Partitioner<'a> {
    pub partitioning: &'a Partitioning,
    pub types: &'a [Type],
    pub partitions: usize,
    pub targets: Targets<'a>,
}

/// Batches that wait to be divided, and the partitions so far.
pub struct Local(Vec<Batch>, Vec<Vec<Buffered>>);

impl Partitioner<'_> {
    fn is_enough(&self, rows: usize, bytes: usize) -> bool {
        rows >= self.partitioning.round(0, bytes / rows.max(1)).buffer_rows
    }

    fn divide(&self, Local(waiting, partitions): &mut Local) -> Result<()> {
        let started = Instant::now();
        let batch = self.partitioning.spill.threads.concat(&std::mem::take(waiting), self.types)?;
        if batch.rows > 0 {
            self.partitioning
                .observer
                .report(|| Work::Partitioned { batch: &batch, fan_out: self.partitions });
            let map = PartitionMap::new(&(self.targets)(&batch)?);
            let pieces = map.apply(batch.columns, self.partitions);
            let totals = &self.partitioning.metrics;
            totals.partitioned_rows.fetch_add(batch.rows as u64, Relaxed);
            totals.partition_nanoseconds.fetch_add(started.elapsed().as_nanos() as u64, Relaxed);
            self.partitioning.spill.keep_each(pieces, |at, buffer| partitions[at].push(buffer))?;
        }
        Ok(())
    }

    pub fn finish(&self, locals: Vec<Local>) -> Result<Vec<Vec<Buffered>>> {
        let mut all = self.start().1;
        for mut local in locals {
            self.divide(&mut local)?;
            all.iter_mut().zip(local.1).for_each(|(all, own)| all.extend(own));
        }
        Ok(all)
    }

    /// Rows keep their order within each partition.
    pub fn run(&self, buffers: Vec<Buffered>, threads: usize) -> Result<Vec<Vec<Buffered>>> {
        let threads = threads.min(threads_for(rows_in(&buffers)));
        let mut stretches = Vec::<Vec<Buffered>>::new();
        let mut size = (0, 0);
        for buffer in buffers {
            if stretches.is_empty() || self.is_enough(size.0, size.1) {
                stretches.push(Vec::new());
                size = (0, 0);
            }
            size = (size.0 + buffer.rows(), size.1 + buffer.bytes());
            stretches.last_mut().expect("one was pushed").push(buffer);
        }
        let locals = self.partitioning.spill.threads.map(threads, stretches, |stretch| {
            let mut local = Local(self.partitioning.spill.load_all(stretch)?, self.start().1);
            self.divide(&mut local).map(|()| local)
        })?;
        self.finish(locals)
    }
}

impl Sink for Partitioner<'_> {
    type Local = Local;

    fn start(&self) -> Local {
        Local(Vec::new(), vec![Vec::new(); self.partitions])
    }

    fn push(&self, local: &mut Local, batch: Batch, _: u64) -> Result<()> {
        local.0.push(batch);
        let (rows, bytes) =
            local.0.iter().fold((0, 0), |(rows, bytes), batch| (rows + batch.rows, bytes + batch.bytes()));
        if self.is_enough(rows, bytes) { self.divide(local) } else { Ok(()) }
    }
}
