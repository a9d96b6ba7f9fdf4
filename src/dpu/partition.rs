//! Divides rows that are too many for memory into partitions that each fit.
//!
//! A round has as small a fan-out as will do. Partitions that skew leaves too large get another round.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use offload_plan::{Result, Type};
use offload_store::{TILE, simd};

use crate::Batch;
use crate::hash::{hash_rows, mix};
use crate::parcel::{Parcel, need_of, rows_in};
use crate::scheduler::{Worker, threads_for};
use crate::task::Sink;

/// With more partitions in one round, their pieces get too small.
const MAX_FAN_OUT: usize = 64;
pub const MAX_ROUNDS: usize = 4;
/// Rows are divided this many at a time, if memory allows.
const BUFFER_ROWS: usize = 32 * TILE;

/// The partition of each row.
pub type Targets<'a> = &'a (dyn Fn(&Worker, &Batch) -> Result<Vec<u8>> + Sync);

/// A power of two that brings `need` to half of `room`, which leaves a margin for skew.
pub fn fan_out(need: usize, room: usize) -> usize {
    (2 * need).div_ceil(room.max(1)).next_power_of_two().clamp(2, MAX_FAN_OUT)
}

/// Each round uses other bits of the hash, and none that a hash table uses.
pub fn by_hash(
    keys: &[usize],
    fan_out: usize,
    round: usize,
) -> impl Fn(&Worker, &Batch) -> Result<Vec<u8>> + Sync {
    move |_, batch| {
        let hashes = hash_rows(&batch.pick(keys).columns, batch.rows);
        Ok(simd::map(&hashes, |hash| (mix(hash) >> (16 + 8 * round)) as u8 & (fan_out - 1) as u8))
    }
}

/// The rows of each partition, in their order.
pub fn rows_by_target(targets: &[u8], partitions: usize) -> Vec<Vec<u32>> {
    let mut rows: Vec<Vec<u32>> =
        (0..partitions).map(|_| Vec::with_capacity(targets.len() / partitions * 9 / 8)).collect();
    targets.iter().zip(0..).for_each(|(&target, row)| rows[usize::from(target)].push(row));
    rows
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
        rows >= BUFFER_ROWS || 24 * (bytes + 8 * rows) * worker.control.settings.threads >= worker.allowance()
    }

    fn divide(&self, Local(waiting, partitions): &mut Local, worker: &Worker) -> Result<()> {
        let started = Instant::now();
        let batch = Batch::concat(&std::mem::take(waiting), self.types, worker)?;
        if batch.rows > 0 {
            let rows = rows_by_target(&(self.targets)(worker, &batch)?, self.partitions);
            let pieces: Vec<Batch> = rows.iter().map(|rows| batch.take(rows)).collect();
            worker.control.totals.partitioned_rows.fetch_add(batch.rows as u64, Relaxed);
            worker
                .control
                .totals
                .partition_nanoseconds
                .fetch_add(started.elapsed().as_nanos() as u64, Relaxed);
            drop(batch);
            pieces
                .into_iter()
                .zip(partitions)
                .try_for_each(|(piece, parcels)| worker.keep(piece, parcels))?;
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
    let mut partitions = vec![Partition::new(); fan_out(before, room)];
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

/// Applies `work` to each partition of one input, and keeps the results.
pub fn each_partition(
    input: Keyed,
    parcels: Vec<Parcel>,
    worker: &Worker,
    work: impl Fn(Batch) -> Result<Vec<Batch>>,
) -> Result<Vec<Parcel>> {
    let (types, mut results) = (input.types, Vec::new());
    for mut partition in divide(&[input], vec![parcels], (worker.room(), 0), worker)? {
        let rows = worker.unite(partition.remove(0), types)?;
        if rows.rows > 0 {
            work(rows)?.into_iter().try_for_each(|batch| worker.keep(batch, &mut results))?;
        }
    }
    Ok(results)
}
