//! Uses of the executor's parts outside a plan.

use offload_plan::{ColumnId, Expr, Result, ScanColumn};
use offload_store::ChunkBuilder;

use crate::operators::scan::{Conditions, HeapQueue, Scan, StoredChunk, TableRead, WHOLE};
use crate::pipeline::{Services, Task, place};
use crate::runtime::{Host, Observation, Runtime, Settings, SpillSpace, UNCOUNTED, rows_in};

/// The count of rows in `chunks` that pass `predicates`, which use the `columns` that the chunks were opened for.
pub fn count_matches(
    host: &dyn Host,
    chunks: Vec<StoredChunk>,
    columns: &[(ColumnId, ScanColumn)],
    predicates: &[Expr],
) -> Result<usize> {
    let Services { runtime, env, .. } =
        Services::new(Runtime::new(Settings::UNLIMITED, 0, None, Observation::default()));
    runtime.enter(host, 1, || {
        let layout: Vec<ColumnId> = columns.iter().map(|(id, _)| *id).collect();
        let bound: Vec<Expr> =
            predicates.iter().map(|predicate| place(predicate.clone(), &layout, &*env)).collect();
        let conditions = Conditions::new(&bound, Vec::new(), &env, Observation::default());
        let read = TableRead { stored: chunks, heap: None };
        let scan = Scan::new(read, columns, WHOLE, conditions, Vec::new(), true, &runtime);
        Ok(rows_in(&Task::new(&runtime, UNCOUNTED, scan).materialize(UNCOUNTED, usize::MAX)?))
    })
}

/// Passes each piece of the host's heap scan 0, with its number, to `consume` on any of `threads` threads.
/// What does not fit in `memory` overflows into `space`.
pub fn consume_heap(
    host: &dyn Host,
    threads: usize,
    memory: usize,
    space: SpillSpace,
    consume: &(dyn Fn(usize, ChunkBuilder) -> Result<()> + Sync),
) -> Result<()> {
    let runtime =
        Runtime::new(Settings { memory, ..Settings::UNLIMITED }, 0, Some(space), Observation::default());
    // There is nothing to fall back on.
    runtime.memory.commit();
    let queue = HeapQueue::new(0, runtime.host.clone());
    let work = || loop {
        runtime.cancel.check()?;
        match queue.take(threads - 1)? {
            Some((number, rows)) => consume(number, rows)?,
            None if queue.wait() => {}
            None => return Ok(()),
        }
    };
    runtime.enter(host, threads, || runtime.threads.parallel(threads, &work))
}
