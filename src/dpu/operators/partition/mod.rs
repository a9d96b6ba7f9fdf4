//! Divides rows into partitions that each fit a room: the memory that is left, or the scratchpad.
//!
//! The rounds are planned anew from each partition's real size, so one that skew leaves too large gets another.

mod partitioner;
mod scheme;

use std::sync::Arc;

use offload_plan::{Result, Type};
use offload_vector::{Batch, TILE};

use crate::runtime::{Buffered, Metrics, Observation, Spill, need_of, rows_in, threads_for};
pub use partitioner::{PartitionMap, Partitioner, by_hash};
pub use scheme::{MAX_ROUNDS, Round};

/// An operator goes over a partition in several passes, each of which touches a small part of what it needs.
const SCRATCHPADS_FOR_PARTITION: usize = 8;

impl Round {
    /// The next fan-out on the way from `need` to half of `room`, which leaves a margin for skew.
    pub fn fan_out(self, need: usize, room: usize, rounds_so_far: usize) -> usize {
        self.scheme((2 * need).div_ceil(room.max(1)), MAX_ROUNDS - rounds_so_far).0[0]
    }
}

/// Deals buffers out in turn, for work that needs no keys together.
pub fn round_robin(buffers: Vec<Buffered>, partitions: usize) -> Vec<Vec<Buffered>> {
    let mut dealt = vec![Vec::new(); partitions];
    buffers.into_iter().enumerate().for_each(|(at, buffer)| dealt[at % partitions].push(buffer));
    dealt
}

/// One of the inputs that an operator divides together, by equal keys.
pub struct Keyed<'a> {
    pub types: &'a [Type],
    /// Without any, the input cannot be divided and goes whole to the first partition.
    pub keys: &'a [usize],
    /// The bytes that the operator uses for each row, or nothing if the rows only stream through it.
    pub for_row: Option<usize>,
}

/// The rows of each input that belong together.
pub type Partition = Vec<Vec<Buffered>>;

fn need(inputs: &[Keyed], partition: &Partition) -> usize {
    inputs.iter().zip(partition).filter_map(|(input, buffers)| Some(need_of(buffers, input.for_row?))).sum()
}

#[derive(Clone)]
pub struct Partitioning {
    pub spill: Spill,
    pub metrics: Arc<Metrics>,
    pub observer: Observation,
}

impl Partitioning {
    /// One column of the buffer fills half the scratchpad, if memory allows.
    pub fn round(&self, columns: usize, bytes_for_row: usize) -> Round {
        let scratchpad = self.spill.memory.scratchpad;
        let affordable =
            self.spill.memory.allowance() / (24 * self.spill.threads.limit() * (bytes_for_row + 8));
        // With a strict scratchpad, rounds go from memory to memory.
        let cached = if scratchpad.is_strict { 32 * TILE } else { scratchpad.bytes / 16 };
        Round { buffer_rows: cached.min(affordable).max(TILE / 8), columns }
    }

    pub fn round_for(&self, buffers: &[Buffered], columns: usize) -> Round {
        self.round(columns, buffers.iter().map(Buffered::bytes).sum::<usize>() / rows_in(buffers).max(1))
    }

    /// Partitions that each need no more than `room`, as far as their keys differ. `round` counts the rounds so far.
    pub fn divide(
        &self,
        inputs: &[Keyed],
        whole: Partition,
        room: usize,
        round: usize,
    ) -> Result<Vec<Partition>> {
        let before = need(inputs, &whole);
        if before <= room || round == MAX_ROUNDS || inputs.iter().all(|input| input.keys.is_empty()) {
            return Ok(vec![whole]);
        }
        let (largest, input) =
            whole.iter().zip(inputs).max_by_key(|(buffers, _)| rows_in(buffers)).expect("there are inputs");
        let fan_out = self.round_for(largest, input.types.len()).fan_out(before, room, round);
        let mut partitions = vec![Partition::new(); fan_out];
        for (Keyed { types, keys, .. }, buffers) in inputs.iter().zip(whole) {
            let partitioner = Partitioner {
                partitioning: self,
                types,
                partitions: partitions.len(),
                targets: &by_hash(keys, partitions.len(), round),
            };
            let mut pieces =
                if keys.is_empty() { vec![buffers] } else { partitioner.run(buffers, usize::MAX)? }
                    .into_iter();
            partitions.iter_mut().for_each(|partition| partition.push(pieces.next().unwrap_or_default()));
        }
        let mut leaves = Vec::new();
        for partition in partitions {
            // A partition that has hardly shrunk is mostly one key.
            let round = if need(inputs, &partition) > before / 10 * 9 { MAX_ROUNDS } else { round + 1 };
            leaves.extend(self.divide(inputs, partition, room, round)?);
        }
        Ok(leaves)
    }

    /// Divides inputs as far as memory needs.
    pub fn fit_memory(&self, inputs: &[Keyed], whole: Partition) -> Result<Vec<Partition>> {
        if self.spill.memory.fits(need(inputs, &whole)) {
            Ok(vec![whole])
        } else {
            self.divide(inputs, whole, self.spill.memory.room(), 0)
        }
    }

    /// Applies `work` to each partition of one input, and keeps the results. If it may run on any thread, a
    /// large input is divided even where memory allows, so that each thread works within its scratchpad.
    pub fn each_partition(
        &self,
        input: Keyed,
        buffers: Vec<Buffered>,
        is_serial: bool,
        work: impl Fn(Batch) -> Result<Vec<Batch>> + Sync,
    ) -> Result<Vec<Buffered>> {
        let types = input.types;
        let inputs = [input];
        let whole = vec![buffers];
        let rows = rows_in(&whole[0]);
        let needed = need(&inputs, &whole);
        let scratchpad = self.spill.memory.scratchpad;
        let room = SCRATCHPADS_FOR_PARTITION * scratchpad.bytes;
        let threads = if is_serial { 1 } else { self.spill.threads.available(threads_for(rows)) };
        // Threads share the memory that is left. A strict scratchpad is each one's own.
        let share =
            if scratchpad.is_strict { self.spill.memory.room() } else { self.spill.memory.room() / threads };
        let partitions = match self.spill.memory.fits(needed) {
            false => self.divide(&inputs, whole, share, 0)?,
            true if !is_serial && needed > 2 * room => self.divide(&inputs, whole, room, MAX_ROUNDS - 1)?,
            true => vec![whole],
        };
        let apply = |mut partition: Partition| {
            let rows = self.spill.unite(partition.remove(0), types)?;
            let mut results = Vec::new();
            if rows.rows > 0 {
                self.spill.keep_all(work(rows)?, &mut results)?;
            }
            Ok(results)
        };
        // A partition that would keep one thread busy for long, or take more than its share, has them all.
        let (shared, own): (Vec<_>, Vec<_>) = partitions.into_iter().partition(|partition| {
            threads == 1 || 2 * threads * rows_in(&partition[0]) > rows || need(&inputs, partition) > share
        });
        let mut results = self.spill.threads.map(1, shared, apply)?;
        results.append(&mut self.spill.threads.map(threads, own, apply)?);
        Ok(results.into_iter().flatten().collect())
    }
}
