//! The partitioned join, for a build side that does not fit in memory, or is quicker in pieces that fit the
//! scratchpad. Both sides are divided by key, and each thread joins one partition at a time.

use std::sync::Mutex;
use std::sync::atomic::Ordering::Relaxed;

use offload_plan::{Result, Type};
use offload_vector::{Batch, TILE};

use super::buckets::Buckets;
use super::probe::Recipe;
use super::table::Shape;
use crate::formation::form;
use crate::parcel::{Parcel, need_of, rows_in};
use crate::partition::{Keyed, MAX_ROUNDS, Partitioner, Round, by_hash, divide, round_robin};
use crate::scheduler::{Worker, lock};
use crate::task::{Emit, Operator, Reader, Source, Task};

/// The bytes of a join table for each row, while it is built.
pub const FOR_ROW: usize = 56;
/// An estimate is trusted up to this many times the rows that were seen. Later rounds make up for the rest.
const MAX_FACTOR: f64 = 1000.0;

/// Nanoseconds for each row to build a table and to probe it, and for each value to fetch it from the build side:
/// with the table in the scratchpad, and with one far larger.
const IN_CACHE: [f64; 3] = [8.0, 3.0, 0.5];
const IN_MEMORY: [f64; 3] = [30.0, 6.0, 3.0];

/// Whether partitions beat one table that all threads share, which one thread has to build. The probe side has
/// this many rows and columns.
pub fn is_quicker(shape: &Shape, build: &[Parcel], (probes, columns): (f64, usize), worker: &Worker) -> bool {
    let (rows, settings) = (rows_in(build), &worker.control.settings);
    let partitions = rows / Buckets::capacity(settings.scratchpad);
    // The cache that the cores share serves a few scratchpads' worth nearly as fast.
    if partitions < 4 || shape.keys.is_empty() || shape.is_direct(build) {
        return false;
    }
    let threads = worker.threads(usize::MAX) as f64;
    let divide = |columns| Round::new(columns, 8 * columns, worker).scheme(2 * partitions, MAX_ROUNDS).1;
    let probe = |costs: [f64; 3]| probes * (costs[1] + costs[2] * (shape.types.len() - 1) as f64);
    let apart =
        rows as f64 * (divide(shape.types.len()) + IN_CACHE[0]) + probes * divide(columns) + probe(IN_CACHE);
    apart / threads < rows as f64 * IN_MEMORY[0] + probe(IN_MEMORY) / threads
        && probes * (8 * columns) as f64 <= worker.room() as f64 / 4.0
}

pub struct Partitioned {
    shape: Shape,
    recipe: Recipe,
    /// The probe side's columns, without the keys that were added to divide it.
    width: usize,
    /// The build rows and the probe rows of each partition.
    pending: Mutex<std::iter::Enumerate<std::vec::IntoIter<[Vec<Parcel>; 2]>>>,
}

/// Cuts parcels into lists that each fit `room`.
fn blocks(parcels: Vec<Parcel>, room: usize) -> Vec<Vec<Parcel>> {
    let (mut blocks, mut need) = (vec![Vec::new()], 0);
    for parcel in parcels {
        let own = need_of(std::slice::from_ref(&parcel), FOR_ROW);
        if need > 0 && need + own > room {
            blocks.push(Vec::new());
            need = 0;
        }
        need += own;
        blocks.last_mut().expect("there is a first").push(parcel);
    }
    blocks
}

/// The memory for one thread's table, and how much of it the table of some of these rows should take.
fn rooms((rows, need): (usize, usize), worker: &Worker) -> (usize, usize) {
    let settings = &worker.control.settings;
    let memory = worker.allowance() / 3 / settings.threads;
    let cached = need / rows.max(1) * Buckets::most_rows(settings.scratchpad);
    (memory, memory.min(if settings.is_dpu() { worker.room() } else { cached }))
}

/// The task that gives the rest of a build side, which is expected to be `factor` times its start in all.
pub struct Rest {
    pub task: Task,
    pub factor: f64,
}

/// The first round over a build side.
pub fn divide_build(
    shape: &Shape,
    (start, rest): (Vec<Parcel>, Option<Rest>),
    node: usize,
    worker: &Worker,
) -> Result<Vec<Vec<Parcel>>> {
    let need = need_of(&start, FOR_ROW);
    let (_, room) = rooms((rows_in(&start), need), worker);
    let expected = (need as f64 * rest.as_ref().map_or(1.0, |rest| rest.factor.min(MAX_FACTOR))) as usize;
    let round = Round::of(&start, shape.types.len(), worker);
    let partitions = if shape.keys.is_empty() { 1 } else { round.fan_out(expected, room, 0) };
    let partitioner =
        Partitioner { types: &shape.types, partitions, targets: &by_hash(&shape.keys, partitions, 0) };
    match rest {
        None => worker.timed(node, || partitioner.run(start, worker, usize::MAX)),
        Some(Rest { task, .. }) => {
            partitioner.finish(task.after(start).run(worker, usize::MAX, node, &partitioner)?, worker)
        }
    }
}

impl Partitioned {
    /// Runs the probe side's task, whose rows have these types and keys.
    pub fn new(
        (shape, builds): (Shape, Vec<Vec<Parcel>>),
        (task, (types, keys)): (&mut Task, (Vec<Type>, Vec<usize>)),
        (recipe, width): (Recipe, usize),
        node: usize,
        worker: &Worker,
    ) -> Result<Self> {
        worker.control.metrics[node].is_partitioned.store(true, Relaxed);
        let (settings, count) = (&worker.control.settings, builds.len());
        let size =
            builds.iter().fold((0, 0), |(rows, need), it| (rows + rows_in(it), need + need_of(it, FOR_ROW)));
        let (memory, room) = rooms(size, worker);
        let probes = Partitioner { types: &types, partitions: count, targets: &by_hash(&keys, count, 0) };
        let probes = probes.finish(task.run(worker, usize::MAX, node, &probes)?, worker)?;

        let inputs = [
            Keyed { types: &shape.types, keys: &shape.keys, for_row: Some(FOR_ROW) },
            Keyed { types: &types, keys: &keys, for_row: None },
        ];
        let share = probes.iter().map(|probe| rows_in(probe)).sum::<usize>() / (4 * settings.threads) + 1;
        let mut pending = Vec::new();
        for (build, probe) in builds.into_iter().zip(probes) {
            for mut partition in
                worker.timed(node, || divide(&inputs, vec![build, probe], (room, 1), worker))?
            {
                let (probe, build) = (partition.remove(1), partition.remove(0));
                // A heavy hitter's build rows are spread over several tables, and its probe rows over several
                // threads. Each part of one side then meets each of the other.
                let parts = rows_in(&probe) / share.max(4 * rows_in(&build)) + 1;
                let probes = round_robin(probe, if recipe.settles_build() { 1 } else { parts });
                for block in blocks(build, if recipe.settles_probe() { usize::MAX } else { memory }) {
                    pending.extend(probes.iter().map(|probe| [block.clone(), probe.clone()]));
                }
            }
        }
        Ok(Self { shape, recipe, width, pending: Mutex::new(pending.into_iter().enumerate()) })
    }

    fn join(&self, [build, probe]: [Vec<Parcel>; 2], worker: &Worker, emit: Emit) -> Result<()> {
        let (table, sorted) = self.shape.index(build, worker)?;
        let operator = self.recipe.clone().probe(table, sorted);
        let (mut step, rows) =
            (operator.start(), form(&[(operator.footprint(), 1.0)], worker)[0].vector_rows);
        for parcel in probe {
            let mut batch = parcel.load()?;
            batch.columns.truncate(self.width);
            batch.tiles(rows).try_for_each(|tile| step(worker, tile, emit))?;
            worker.check()?;
        }
        operator.finish().iter().flat_map(|rest: &Batch| rest.tiles(TILE)).try_for_each(emit)
    }
}

impl Source for Partitioned {
    fn parallelism(&self) -> usize {
        lock(&self.pending).len()
    }

    fn start(&self, _: usize) -> Reader<'_> {
        Box::new(|worker, emit| {
            let Some((position, partition)) = lock(&self.pending).next() else { return Ok(false) };
            worker.morsel.set(position as u64);
            self.join(partition, worker, emit).map(|()| true)
        })
    }
}
