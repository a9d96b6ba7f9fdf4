//! A join whose build side does not fit in memory. Both sides are divided by key, and each thread joins one
//! partition at a time.

use std::sync::Mutex;

use offload_plan::{Result, Type};
use offload_store::TILE;

use super::{Recipe, Shape};
use crate::Batch;
use crate::parcel::{Parcel, need_of};
use crate::partition::{Keyed, Partitioner, by_hash, divide, fan_out};
use crate::scheduler::{Worker, lock};
use crate::task::{Emit, Operator, Reader, Source, Task};

/// The bytes of a join table for each row, while it is built.
pub const FOR_ROW: usize = 56;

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

impl Partitioned {
    /// Runs the probe side's task, whose rows have these types and keys.
    pub fn new(
        (shape, build): (Shape, Vec<Parcel>),
        (task, (types, keys)): (&mut Task, (Vec<Type>, Vec<usize>)),
        (recipe, width): (Recipe, usize),
        node: usize,
        worker: &Worker,
    ) -> Result<Self> {
        let room = worker.allowance() / 3 / worker.control.settings.threads;
        let count = if keys.is_empty() { 1 } else { fan_out(need_of(&build, FOR_ROW), room) };
        let builds = worker.timed(node, || {
            let targets = &by_hash(&shape.keys, count, 0);
            Partitioner { types: &shape.types, partitions: count, targets }.run(build, worker, usize::MAX)
        })?;
        let probes = Partitioner { types: &types, partitions: count, targets: &by_hash(&keys, count, 0) };
        let probes = probes.finish(task.run(worker, usize::MAX, node, &probes)?, worker)?;

        let inputs = [
            Keyed { types: &shape.types, keys: &shape.keys, for_row: Some(FOR_ROW) },
            Keyed { types: &types, keys: &keys, for_row: None },
        ];
        let mut pending = Vec::new();
        for (build, probe) in builds.into_iter().zip(probes) {
            for mut partition in
                worker.timed(node, || divide(&inputs, vec![build, probe], (room, 1), worker))?
            {
                let (probe, build) = (partition.remove(1), partition.remove(0));
                // The rows of a heavy key are spread over several tables, each of which sees the whole probe side.
                let room = if recipe.settles_probe() { usize::MAX } else { room };
                pending.extend(blocks(build, room).into_iter().map(|block| [block, probe.clone()]));
            }
        }
        Ok(Self { shape, recipe, width, pending: Mutex::new(pending.into_iter().enumerate()) })
    }

    fn join(&self, [build, probe]: [Vec<Parcel>; 2], worker: &Worker, emit: Emit) -> Result<()> {
        let (table, sorted) = self.shape.index(build, worker)?;
        let operator = self.recipe.clone().probe(table, sorted);
        let mut step = operator.start();
        for parcel in probe {
            let mut batch = parcel.load()?;
            batch.columns.truncate(self.width);
            batch.tiles(TILE).try_for_each(|tile| step(worker, tile, emit))?;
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
