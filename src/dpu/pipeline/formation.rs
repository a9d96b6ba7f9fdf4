//! Task formation: where a chain of operators is cut, and how many rows its vectors have, so that the state and
//! the vectors of each task fit the scratchpad. Rows are materialized at a cut, and nowhere else.
//!
//! It happens when the chain is about to run, since join tables then have their real sizes.

use offload_vector::{Batch, TILE};

use crate::operators::footprint::{Footprint, size_vectors};
use crate::operators::roles::{Operator, Step};
use crate::runtime::{Memory, Observation, Scratchpad, Work};

/// Nanoseconds to write a value at a cut and read it again.
const MATERIALIZE_VALUE: f64 = 0.8;
/// A cut holds this many scratchpads of rows, so that loading the next task's state is worth it.
const HELD_SCRATCHPADS: usize = 4;

/// The start of a task.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct TaskStart {
    /// Its first operator.
    pub at: usize,
    pub vector_rows: usize,
}

/// The cheapest tasks for a chain that ends in its sink. Each operator comes with its rows out for each row in.
pub fn form(chain: &[(Footprint, f64)], scratchpad: Scratchpad, observer: &Observation) -> Vec<TaskStart> {
    let starts = cut(chain, scratchpad);
    observer.report(|| Work::Tasks(starts.len()));
    let ends = starts.iter().skip(1).map(|start| start.at).chain([chain.len()]);
    for (start, end) in starts.iter().zip(ends) {
        scratchpad.reserve(&chain[start.at..end], start.vector_rows, observer);
    }
    starts
}

fn cut(chain: &[(Footprint, f64)], scratchpad: Scratchpad) -> Vec<TaskStart> {
    let see = |rows: &mut f64, (footprint, factor): &(Footprint, f64)| {
        Some((*footprint, std::mem::replace(rows, (*rows * factor).clamp(1e-6, 1e6))))
    };
    let chain: Vec<(Footprint, f64)> = chain.iter().scan(1.0, see).collect();
    // For each length of a prefix, its least time and its last task.
    let mut best = vec![(0.0, TaskStart { at: 0, vector_rows: TILE })];
    for end in 1..=chain.len() {
        let from = |at: usize| {
            let (vector_rows, time) = size_vectors(&chain[at..end], scratchpad);
            let columns = at.checked_sub(1).map_or(0, |before| 1 + chain[before].0.columns);
            (
                best[at].0 + MATERIALIZE_VALUE * columns as f64 * chain[at].1 + time,
                TaskStart { at, vector_rows },
            )
        };
        best.push((0..end).map(from).min_by(|a, b| a.0.total_cmp(&b.0)).expect("the prefix is not empty"));
    }
    let earlier = |start: &TaskStart| (start.at > 0).then(|| best[start.at].1);
    let mut starts: Vec<TaskStart> = std::iter::successors(Some(best[chain.len()].1), earlier).collect();
    starts.reverse();
    starts
}

/// Holds rows at the start of a task, and cuts them into its vectors.
pub struct Boundary<'a> {
    pub start: TaskStart,
    pub memory: &'a Memory,
    pub observer: &'a Observation,
}

impl Operator for Boundary<'_> {
    fn footprint(&self) -> Footprint {
        Footprint::default()
    }

    /// An empty batch marks the end of a morsel, beyond which no row is held.
    fn start(&self) -> Step<'_> {
        let mut held = Vec::<Batch>::new();
        let mut bytes = 0;
        Box::new(move |batch, emit| {
            let room = (HELD_SCRATCHPADS * self.memory.scratchpad.bytes).min(self.memory.allowance() / 64);
            bytes += batch.bytes() + size_of::<Batch>();
            let may_wait = self.start.at > 0 && batch.rows > 0 && bytes < room;
            // Rows at a cut are written, and read again.
            (0..2 * self.start.at.min(1)).for_each(|_| self.observer.report(|| Work::Moved(&batch.columns)));
            held.push(batch);
            if may_wait {
                return Ok(());
            }
            bytes = 0;
            held.drain(..).try_for_each(|batch| batch.tiles(self.start.vector_rows).try_for_each(&mut *emit))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn tasks(chain: &[(usize, usize, f64)], scratchpad: usize) -> Vec<(usize, usize)> {
        let declared = |&(state, vectors, factor): &_| (Footprint { state, vectors, columns: 1 }, factor);
        let starts = cut(
            &chain.iter().map(declared).collect::<Vec<_>>(),
            Scratchpad { bytes: scratchpad, is_strict: false },
        );
        starts.iter().map(|start| (start.at, start.vector_rows)).collect()
    }

    #[test]
    fn a_chain_that_fits_is_one_task_of_whole_tiles() {
        assert_eq!(tasks(&[(20_000, 4, 0.5), (20_000, 4, 1.0), (0, 2, 1.0)], 1 << 20), [(0, TILE)]);
    }

    #[test]
    fn vectors_shrink_to_fit() {
        assert_eq!(tasks(&[(0, 4, 1.0)], 32 << 10), [(0, 1024)]);
    }

    #[test]
    fn states_that_fit_only_apart_are_cut_apart() {
        let starts = tasks(&[(900 << 10, 3, 1.0), (900 << 10, 3, 1.0), (0, 1, 1.0)], 1 << 20);
        assert_eq!(starts, [(0, TILE), (1, TILE)]);
    }
}
