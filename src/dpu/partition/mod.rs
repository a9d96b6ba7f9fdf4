//! Divides rows into partitions that each fit a room: the memory that is left, or the scratchpad.
//!
//! The rounds are planned anew from each partition's real size, so one that skew leaves too large gets another.

mod scheme;

use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use offload_plan::{Result, Type};
use offload_vector::hash::crc_rows;
use offload_vector::{Batch, Column, TILE, simd};

use crate::parcel::{Parcel, need_of, rows_in};
use crate::scheduler::{Worker, threads_for};
use crate::task::Sink;
pub use scheme::{MAX_ROUNDS, Round};

/// An operator goes over a partition in several passes, each of which touches a small part of what it needs.
const SCRATCHPADS_FOR_PARTITION: usize = 8;

/// The partition of each row.
pub type Targets<'a> = &'a (dyn Fn(&Worker, &Batch) -> Result<Vec<u8>> + Sync);

impl Round {
    /// One column of the buffer fills half the scratchpad, if memory allows.
    pub fn new(columns: usize, bytes_for_row: usize, worker: &Worker) -> Self {
        let settings = &worker.control.settings;
        let affordable = worker.allowance() / (24 * settings.threads * (bytes_for_row + 8));
        // The DPU's rounds go from memory to memory.
        let cached = if settings.is_dpu() { 32 * TILE } else { settings.scratchpad / 16 };
        Self { buffer_rows: cached.min(affordable).max(TILE / 8), columns }
    }

    pub fn of(parcels: &[Parcel], columns: usize, worker: &Worker) -> Self {
        Self::new(columns, parcels.iter().map(Parcel::bytes).sum::<usize>() / rows_in(parcels).max(1), worker)
    }

    /// The next fan-out on the way from `need` to half of `room`, which leaves a margin for skew.
    pub fn fan_out(self, need: usize, room: usize, rounds_so_far: usize) -> usize {
        self.scheme((2 * need).div_ceil(room.max(1)), MAX_ROUNDS - rounds_so_far).0[0]
    }
}

/// Each round uses another byte of the keys' CRC.
pub fn by_hash(
    keys: &[usize],
    fan_out: usize,
    round: usize,
) -> impl Fn(&Worker, &Batch) -> Result<Vec<u8>> + Sync {
    move |_, batch| {
        let crcs = crc_rows(&batch.pick(keys).columns, batch.rows);
        Ok(simd::map(&crcs, |crc| (crc >> (8 * round)) as u8 & (fan_out - 1) as u8))
    }
}

/// Deals parcels out in turn, for work that needs no keys together.
pub fn round_robin(parcels: Vec<Parcel>, partitions: usize) -> Vec<Vec<Parcel>> {
    let mut dealt = vec![Vec::new(); partitions];
    parcels.into_iter().enumerate().for_each(|(at, parcel)| dealt[at % partitions].push(parcel));
    dealt
}

/// The rows of a batch, sorted by partition and otherwise in their order.
pub struct PartitionMap {
    rows: Vec<u32>,
    ends: [u32; 256],
}

impl PartitionMap {
    pub fn new(targets: &[u8]) -> Self {
        let (mut rows, mut ends, mut start) = (vec![0; targets.len()], [0u32; 256], 0);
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
    pub types: &'a [Type],
    pub partitions: usize,
    pub targets: Targets<'a>,
}

/// Batches that wait to be divided, and the partitions so far.
pub struct Local(Vec<Batch>, Vec<Vec<Parcel>>);

impl Partitioner<'_> {
    fn is_enough(worker: &Worker, rows: usize, bytes: usize) -> bool {
        rows >= Round::new(0, bytes / rows.max(1), worker).buffer_rows
    }

    fn divide(&self, Local(waiting, partitions): &mut Local, worker: &Worker) -> Result<()> {
        let started = Instant::now();
        let batch = worker.concat(&std::mem::take(waiting), self.types)?;
        if batch.rows > 0 {
            worker.count_round(&batch.columns, batch.rows, self.partitions);
            let map = PartitionMap::new(&(self.targets)(worker, &batch)?);
            let (pieces, totals) = (map.apply(batch.columns, self.partitions), &worker.control.totals);
            totals.partitioned_rows.fetch_add(batch.rows as u64, Relaxed);
            totals.partition_nanoseconds.fetch_add(started.elapsed().as_nanos() as u64, Relaxed);
            worker.keep_each(pieces, |at, parcel| partitions[at].push(parcel))?;
        }
        Ok(())
    }

    pub fn finish(&self, locals: Vec<Local>, worker: &Worker) -> Result<Vec<Vec<Parcel>>> {
        let mut all = self.start().1;
        for mut local in locals {
            self.divide(&mut local, worker)?;
            all.iter_mut().zip(local.1).for_each(|(all, own)| all.extend(own));
        }
        Ok(all)
    }

    /// Rows keep their order within each partition.
    pub fn run(&self, parcels: Vec<Parcel>, worker: &Worker, threads: usize) -> Result<Vec<Vec<Parcel>>> {
        let threads = threads.min(threads_for(rows_in(&parcels)));
        let (mut stretches, mut size) = (Vec::<Vec<Parcel>>::new(), (0, 0));
        for parcel in parcels {
            if stretches.is_empty() || Self::is_enough(worker, size.0, size.1) {
                stretches.push(Vec::new());
                size = (0, 0);
            }
            size = (size.0 + parcel.rows(), size.1 + parcel.bytes());
            stretches.last_mut().expect("one was pushed").push(parcel);
        }
        let locals = worker.map(threads, stretches, |worker, stretch| {
            let mut local = Local(worker.load_all(stretch)?, self.start().1);
            self.divide(&mut local, worker).map(|()| local)
        })?;
        self.finish(locals, worker)
    }
}

impl Sink for Partitioner<'_> {
    type Local = Local;

    fn start(&self) -> Local {
        Local(Vec::new(), vec![Vec::new(); self.partitions])
    }

    fn push(&self, local: &mut Local, worker: &Worker, batch: Batch) -> Result<()> {
        local.0.push(batch);
        let (rows, bytes) =
            local.0.iter().fold((0, 0), |(rows, bytes), batch| (rows + batch.rows, bytes + batch.bytes()));
        if Self::is_enough(worker, rows, bytes) { self.divide(local, worker) } else { Ok(()) }
    }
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
pub type Partition = Vec<Vec<Parcel>>;

fn need(inputs: &[Keyed], partition: &Partition) -> usize {
    inputs.iter().zip(partition).filter_map(|(input, parcels)| Some(need_of(parcels, input.for_row?))).sum()
}

/// Partitions that each need no more than `room`, as far as their keys differ. `round` counts the rounds so far.
pub fn divide(
    inputs: &[Keyed],
    whole: Partition,
    (room, round): (usize, usize),
    worker: &Worker,
) -> Result<Vec<Partition>> {
    let before = need(inputs, &whole);
    if before <= room || round == MAX_ROUNDS || inputs.iter().all(|input| input.keys.is_empty()) {
        return Ok(vec![whole]);
    }
    let (largest, input) =
        whole.iter().zip(inputs).max_by_key(|(parcels, _)| rows_in(parcels)).expect("there are inputs");
    let fan_out = Round::of(largest, input.types.len(), worker).fan_out(before, room, round);
    let mut partitions = vec![Partition::new(); fan_out];
    for (Keyed { types, keys, .. }, parcels) in inputs.iter().zip(whole) {
        let partitioner = Partitioner {
            types,
            partitions: partitions.len(),
            targets: &by_hash(keys, partitions.len(), round),
        };
        let mut pieces =
            if keys.is_empty() { vec![parcels] } else { partitioner.run(parcels, worker, usize::MAX)? }
                .into_iter();
        partitions.iter_mut().for_each(|partition| partition.push(pieces.next().unwrap_or_default()));
    }
    let mut leaves = Vec::new();
    for partition in partitions {
        // A partition that has hardly shrunk is mostly one key.
        let round = if need(inputs, &partition) > before / 10 * 9 { MAX_ROUNDS } else { round + 1 };
        leaves.extend(divide(inputs, partition, (room, round), worker)?);
    }
    Ok(leaves)
}

/// Divides inputs as far as memory needs.
pub fn fit_memory(inputs: &[Keyed], whole: Partition, worker: &Worker) -> Result<Vec<Partition>> {
    if worker.fits(need(inputs, &whole)) {
        Ok(vec![whole])
    } else {
        divide(inputs, whole, (worker.room(), 0), worker)
    }
}

/// Applies `work` to each partition of one input, and keeps the results. If it may run on any thread, a
/// large input is divided even where memory allows, so that each thread works within its scratchpad.
pub fn each_partition(
    input: Keyed,
    parcels: Vec<Parcel>,
    (worker, needs_host): (&Worker, bool),
    work: impl Fn(&Worker, Batch) -> Result<Vec<Batch>> + Sync,
) -> Result<Vec<Parcel>> {
    let (types, inputs, whole) = (input.types, [input], vec![parcels]);
    let (rows, needed) = (rows_in(&whole[0]), need(&inputs, &whole));
    let settings = &worker.control.settings;
    let room = SCRATCHPADS_FOR_PARTITION * settings.scratchpad;
    let threads = if needs_host { 1 } else { worker.threads(threads_for(rows)) };
    // Threads share the memory that is left. The cores of a DPU each have their own.
    let share = if settings.is_dpu() { worker.room() } else { worker.room() / threads };
    let partitions = match worker.fits(needed) {
        false => divide(&inputs, whole, (share, 0), worker)?,
        true if !needs_host && needed > 2 * room => divide(&inputs, whole, (room, MAX_ROUNDS - 1), worker)?,
        true => vec![whole],
    };
    let apply = |worker: &Worker, mut partition: Partition| {
        let (rows, mut results) = (worker.unite(partition.remove(0), types)?, Vec::new());
        if rows.rows > 0 {
            worker.keep_all(work(worker, rows)?, &mut results)?;
        }
        Ok(results)
    };
    // A partition that would keep one thread busy for long, or take more than its share, has them all.
    let (shared, own): (Vec<_>, Vec<_>) = partitions.into_iter().partition(|partition| {
        threads == 1 || 2 * threads * rows_in(&partition[0]) > rows || need(&inputs, partition) > share
    });
    let mut results = worker.map(1, shared, apply)?;
    results.append(&mut worker.map(threads, own, apply)?);
    Ok(results.into_iter().flatten().collect())
}
