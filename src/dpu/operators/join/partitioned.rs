//! The partitioned join, for a build side that does not fit in memory, or is quicker in pieces that fit the
//! scratchpad. Both sides are divided by key, and each thread joins one partition at a time.

use crate::operators::roles::Operator;
use std::cell::Cell;
use std::sync::Mutex;

use offload_plan::Result;
use offload_vector::{Batch, TILE};

use super::buckets::Buckets;
use super::probe::ProbePlan;
use super::table::BuildPlan;
use crate::operators::footprint::size_vectors;
use crate::operators::partition::{Keyed, MAX_ROUNDS, Partitioner, Partitioning, by_hash, round_robin};
use crate::operators::roles::{Emit, Reader, Source};
use crate::runtime::{Buffered, Spill, lock, need_of, rows_in};

/// The bytes of a join table for each row, while it is built.
pub const FOR_ROW: usize = 56;

/// Nanoseconds for each row to build a table and to probe it, and for each value to fetch it from the build side:
/// with the table in the scratchpad, and with one far larger.
const IN_CACHE: [f64; 3] = [8.0, 3.0, 0.5];
const IN_MEMORY: [f64; 3] = [30.0, 6.0, 3.0];

/// What the partitions of one join have in common.
pub struct PartitionedJoin {
    pub build: BuildPlan,
    pub partitioning: Partitioning,
}

/// The source of the joined rows.
pub struct Partitioned {
    join: PartitionedJoin,
    plan: ProbePlan,
    /// The probe side's columns, without the keys that were added to divide it.
    width: usize,
    /// The build rows and the probe rows of each partition.
    pending: Mutex<std::iter::Enumerate<std::vec::IntoIter<[Vec<Buffered>; 2]>>>,
}

impl PartitionedJoin {
    /// Whether partitions beat one table that all threads share, which one thread has to build. The probe side has
    /// this many rows and columns.
    pub fn is_quicker(&self, build: &[Buffered], probes: f64, columns: usize) -> bool {
        let Spill { memory, threads } = &self.partitioning.spill;
        let rows = rows_in(build);
        let partitions = rows / Buckets::capacity(memory.scratchpad.bytes);
        // The cache that the cores share serves a few scratchpads' worth nearly as fast.
        if partitions < 4 || self.build.keys.is_empty() || self.build.is_direct(build) {
            return false;
        }
        let threads = threads.available(usize::MAX) as f64;
        let divide =
            |columns| self.partitioning.round(columns, 8 * columns).scheme(2 * partitions, MAX_ROUNDS).1;
        let probe = |costs: [f64; 3]| probes * (costs[1] + costs[2] * (self.build.types.len() - 1) as f64);
        let apart = rows as f64 * (divide(self.build.types.len()) + IN_CACHE[0])
            + probes * divide(columns)
            + probe(IN_CACHE);
        apart / threads < rows as f64 * IN_MEMORY[0] + probe(IN_MEMORY) / threads
            && probes * (8 * columns) as f64 <= memory.room() as f64 / 4.0
    }

    /// The most memory for one thread's table.
    fn most_for_table(&self) -> usize {
        let Spill { memory, threads } = &self.partitioning.spill;
        memory.allowance() / 3 / threads.limit()
    }

    /// How much of that a table should take, if this many rows have this need.
    fn room(&self, rows: usize, need: usize) -> usize {
        let memory = &self.partitioning.spill.memory;
        let cached = need / rows.max(1) * Buckets::most_rows(memory.scratchpad.bytes);
        self.most_for_table().min(if memory.scratchpad.is_strict { memory.room() } else { cached })
    }

    /// The partitions of the first round, for a build side that is expected to be `factor` times its `start`.
    pub fn fan_out(&self, start: &[Buffered], factor: f64) -> usize {
        if self.build.keys.is_empty() {
            return 1;
        }
        let need = need_of(start, FOR_ROW);
        let round = self.partitioning.round_for(start, self.build.types.len());
        round.fan_out((need as f64 * factor) as usize, self.room(rows_in(start), need), 0)
    }

    /// The first round over a build side that is all there.
    pub fn divide(&self, buffers: Vec<Buffered>) -> Result<Vec<Vec<Buffered>>> {
        let partitions = self.fan_out(&buffers, 1.0);
        let targets = &by_hash(&self.build.keys, partitions, 0);
        Partitioner { partitioning: &self.partitioning, types: &self.build.types, partitions, targets }
            .run(buffers, usize::MAX)
    }

    /// Divides both sides further where the first round was not enough. `probe` describes the probe side's rows, of
    /// whose columns `plan` reads the first `width`.
    pub fn pair_up(
        self,
        builds: Vec<Vec<Buffered>>,
        probes: Vec<Vec<Buffered>>,
        probe: Keyed,
        plan: ProbePlan,
        width: usize,
    ) -> Result<Partitioned> {
        let need = builds.iter().map(|build| need_of(build, FOR_ROW)).sum();
        let room = self.room(builds.iter().map(|build| rows_in(build)).sum(), need);
        let inputs =
            [Keyed { types: &self.build.types, keys: &self.build.keys, for_row: Some(FOR_ROW) }, probe];
        let threads = self.partitioning.spill.threads.limit();
        let share = probes.iter().map(|probe| rows_in(probe)).sum::<usize>() / (4 * threads) + 1;
        let mut pending = Vec::new();
        for (build, probe) in builds.into_iter().zip(probes) {
            for mut partition in self.partitioning.divide(&inputs, vec![build, probe], room, 1)? {
                let probe = partition.remove(1);
                let build = partition.remove(0);
                // A heavy hitter's build rows are spread over several tables, and its probe rows over several
                // threads. Each part of one side then meets each of the other.
                let parts = rows_in(&probe) / share.max(4 * rows_in(&build)) + 1;
                let probes = round_robin(probe, if plan.settles_build() { 1 } else { parts });
                for block in
                    blocks(build, if plan.settles_probe() { usize::MAX } else { self.most_for_table() })
                {
                    pending.extend(probes.iter().map(|probe| [block.clone(), probe.clone()]));
                }
            }
        }
        Ok(Partitioned { join: self, plan, width, pending: Mutex::new(pending.into_iter().enumerate()) })
    }
}

/// Cuts buffers into lists that each fit `room`.
fn blocks(buffers: Vec<Buffered>, room: usize) -> Vec<Vec<Buffered>> {
    let mut blocks = vec![Vec::new()];
    let mut need = 0;
    for buffer in buffers {
        let own = need_of(std::slice::from_ref(&buffer), FOR_ROW);
        if need > 0 && need + own > room {
            blocks.push(Vec::new());
            need = 0;
        }
        need += own;
        blocks.last_mut().expect("there is a first").push(buffer);
    }
    blocks
}

impl Partitioned {
    fn join(&self, [build, probe]: [Vec<Buffered>; 2], emit: Emit) -> Result<()> {
        let (table, sorted) = self.join.build.index(build)?;
        let operator = self.plan.clone().probe(table, sorted);
        let Partitioning { spill, observer, .. } = &self.join.partitioning;
        let task = [(operator.footprint(), 1.0)];
        let (rows, _) = size_vectors(&task, spill.memory.scratchpad);
        spill.memory.scratchpad.reserve(&task, rows, observer);
        let mut step = operator.start();
        for buffer in probe {
            let mut batch = buffer.load()?;
            batch.columns.truncate(self.width);
            batch.tiles(rows).try_for_each(|tile| step(tile, emit))?;
            spill.threads.cancel.check()?;
        }
        operator.finish().iter().flat_map(|rest: &Batch| rest.tiles(TILE)).try_for_each(emit)
    }
}

impl Source for Partitioned {
    fn parallelism(&self) -> usize {
        lock(&self.pending).len()
    }

    fn start<'a>(&'a self, _: usize, morsel: &'a Cell<u64>) -> Reader<'a> {
        Box::new(move |emit| {
            let Some((position, partition)) = lock(&self.pending).next() else { return Ok(false) };
            morsel.set(position as u64);
            self.join(partition, emit).map(|()| true)
        })
    }
}
