//! Task formation: where a chain of operators is cut, and how many rows its vectors have, so that the state and
//! the vectors of each task fit the scratchpad. Rows are materialized at a cut, and nowhere else.
//!
//! It happens when the chain is about to run, since join tables then have their real sizes.

use std::sync::atomic::Ordering::Relaxed;

use offload_fabric::Operation;
use offload_vector::{Batch, TILE};

use crate::scheduler::Worker;
use crate::task::{Operator, Step};

const MIN_VECTOR_ROWS: usize = 64;
/// Nanoseconds to start on a vector, for a look-up in state that has left the scratchpad, for a value of a
/// vector that has, and to write a value at a cut and read it again.
const START_VECTOR: f64 = 60.0;
const MISS_STATE: f64 = 2.0;
const MISS_VALUE: f64 = 0.25;
const MATERIALIZE_VALUE: f64 = 0.8;
/// For a byte that a strict scratchpad lacks. It outweighs any time.
const OVERDRAW: f64 = 1e15;
/// A cut holds this many scratchpads of rows, so that loading the next task's state is worth it.
const HELD_SCRATCHPADS: usize = 4;

/// What an operator declares of its use of the scratchpad.
#[derive(Debug, Clone, Copy, Default)]
pub struct Footprint {
    /// The bytes that it looks rows up in.
    pub state: usize,
    /// The vectors that it makes for a batch, and how many columns it passes on.
    pub vectors: usize,
    pub columns: usize,
}

/// The start of a task.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Inlet {
    /// Its first operator.
    pub at: usize,
    pub vector_rows: usize,
}

/// The room for a task.
#[derive(Clone, Copy)]
struct Scratchpad {
    bytes: usize,
    /// Whether it is the DPU's, which cannot be overdrawn, and holds two of each vector so that transfers overlap.
    is_strict: bool,
}

impl Scratchpad {
    /// A larger state misses however the chain is cut.
    fn holds(self, state: usize) -> bool {
        (1..=self.bytes / 4 * (4 - usize::from(self.is_strict))).contains(&state)
    }

    fn taken_by(self, operators: &[(Footprint, f64)], vector_rows: usize) -> usize {
        let own = |(it, _): &(Footprint, f64)| {
            it.state * usize::from(self.holds(it.state)) + 16 * vector_rows * it.vectors
        };
        operators.iter().map(own).sum()
    }
}

/// The cheapest vector size for one task, and its time. Each operator comes with the share of rows that it sees.
fn size_vectors(operators: &[(Footprint, f64)], scratchpad: Scratchpad) -> (usize, f64) {
    let resident = || operators.iter().filter(|(it, _)| scratchpad.holds(it.state));
    let state: usize = resident().map(|(it, _)| it.state).sum();
    let look_ups: f64 = resident().map(|(_, rows)| rows).sum();
    let vectors: usize = operators.iter().map(|(it, _)| it.vectors).sum();
    let values: f64 = operators.iter().map(|(it, rows)| it.vectors as f64 * rows).sum();
    let entering = operators[0].1;
    let time = |rows: usize| {
        let bytes = state as f64 + 8.0 * rows as f64 * (values / entering).min(vectors as f64);
        let missing = (1.0 - scratchpad.bytes as f64 / bytes).max(0.0);
        let excess = if scratchpad.is_strict {
            scratchpad.taken_by(operators, rows).saturating_sub(scratchpad.bytes)
        } else {
            0
        };
        START_VECTOR * vectors as f64 * entering / rows as f64
            + missing * (MISS_STATE * look_ups + MISS_VALUE * values)
            + excess as f64 * OVERDRAW
    };
    let least = if scratchpad.is_strict { 1 } else { MIN_VECTOR_ROWS };
    let sizes = (0..=(TILE / least).ilog2()).map(|halvings| (TILE >> halvings, time(TILE >> halvings)));
    sizes.min_by(|a, b| a.1.total_cmp(&b.1)).expect("there are sizes")
}

/// The cheapest tasks for a chain that ends in its sink. Each operator comes with its rows out for each row in.
pub fn form(chain: &[(Footprint, f64)], worker: &Worker) -> Vec<Inlet> {
    let (settings, totals) = (&worker.control.settings, &worker.control.totals);
    let scratchpad = Scratchpad { bytes: settings.scratchpad, is_strict: settings.is_dpu() };
    let inlets = cut(chain, scratchpad);
    if scratchpad.is_strict {
        let ends = inlets.iter().skip(1).map(|inlet| inlet.at).chain([chain.len()]);
        let taken =
            inlets.iter().zip(ends).map(|(it, end)| scratchpad.taken_by(&chain[it.at..end], it.vector_rows));
        totals.peak_scratchpad.fetch_max(taken.max().unwrap_or(0), Relaxed);
    }
    inlets
}

fn cut(chain: &[(Footprint, f64)], scratchpad: Scratchpad) -> Vec<Inlet> {
    let see = |rows: &mut f64, (footprint, factor): &(Footprint, f64)| {
        Some((*footprint, std::mem::replace(rows, (*rows * factor).clamp(1e-6, 1e6))))
    };
    let chain: Vec<(Footprint, f64)> = chain.iter().scan(1.0, see).collect();
    // For each length of a prefix, its least time and its last task.
    let mut best = vec![(0.0, Inlet { at: 0, vector_rows: TILE })];
    for end in 1..=chain.len() {
        let from = |at: usize| {
            let (vector_rows, time) = size_vectors(&chain[at..end], scratchpad);
            let columns = at.checked_sub(1).map_or(0, |before| 1 + chain[before].0.columns);
            (best[at].0 + MATERIALIZE_VALUE * columns as f64 * chain[at].1 + time, Inlet { at, vector_rows })
        };
        best.push((0..end).map(from).min_by(|a, b| a.0.total_cmp(&b.0)).expect("the prefix is not empty"));
    }
    let earlier = |inlet: &Inlet| (inlet.at > 0).then(|| best[inlet.at].1);
    let mut inlets: Vec<Inlet> = std::iter::successors(Some(best[chain.len()].1), earlier).collect();
    inlets.reverse();
    inlets
}

impl Operator for Inlet {
    fn footprint(&self) -> Footprint {
        Footprint::default()
    }

    /// An empty batch marks the end of a morsel, beyond which no row is held.
    fn start(&self) -> Step<'_> {
        let (mut held, mut bytes) = (Vec::<Batch>::new(), 0);
        Box::new(move |worker, batch, emit| {
            let room = (HELD_SCRATCHPADS * worker.control.settings.scratchpad).min(worker.allowance() / 64);
            bytes += batch.bytes() + size_of::<Batch>();
            let may_wait = self.at > 0 && batch.rows > 0 && bytes < room;
            // Rows at a cut are written, and read again.
            (0..2 * self.at.min(1)).for_each(|_| worker.count_columns(Operation::Sequential, &batch.columns));
            held.push(batch);
            if may_wait {
                return Ok(());
            }
            bytes = 0;
            held.drain(..).try_for_each(|batch| batch.tiles(self.vector_rows).try_for_each(&mut *emit))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn tasks(chain: &[(usize, usize, f64)], scratchpad: usize) -> Vec<(usize, usize)> {
        let declared = |&(state, vectors, factor): &_| (Footprint { state, vectors, columns: 1 }, factor);
        let inlets = cut(
            &chain.iter().map(declared).collect::<Vec<_>>(),
            Scratchpad { bytes: scratchpad, is_strict: false },
        );
        inlets.iter().map(|inlet| (inlet.at, inlet.vector_rows)).collect()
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
        let inlets = tasks(&[(900 << 10, 3, 1.0), (900 << 10, 3, 1.0), (0, 1, 1.0)], 1 << 20);
        assert_eq!(inlets, [(0, TILE), (1, TILE)]);
    }
}
