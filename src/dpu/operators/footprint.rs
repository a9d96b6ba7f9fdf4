//! What operators keep in the scratchpad, and the length of vectors that suits it.

use offload_vector::TILE;

use crate::runtime::{Observation, Scratchpad, Work};

const MIN_VECTOR_ROWS: usize = 64;

/// Nanoseconds to start on a vector, for a look-up in state that has left the scratchpad, and for a value of a
/// vector that has.
const START_VECTOR: f64 = 60.0;
const MISS_STATE: f64 = 2.0;
const MISS_VALUE: f64 = 0.25;

/// For a byte that a strict scratchpad lacks. It outweighs any time.
const OVERDRAW: f64 = 1e15;

/// What an operator declares of its use of the scratchpad.
#[derive(Debug, Clone, Copy, Default)]
pub struct Footprint {
    /// The bytes that it looks rows up in.
    pub state: usize,
    /// The vectors that it makes for a batch, and how many columns it passes on.
    pub vectors: usize,
    pub columns: usize,
}

impl Scratchpad {
    /// A larger state misses however the chain is cut.
    fn holds(self, state: usize) -> bool {
        (1..=self.bytes / 4 * (4 - usize::from(self.is_strict))).contains(&state)
    }

    /// The bytes of state that a task keeps in it, and its count of vectors.
    fn kept(self, operators: &[(Footprint, f64)]) -> (usize, usize) {
        let states = operators.iter().map(|(it, _)| it.state).filter(|state| self.holds(*state));
        (states.sum(), operators.iter().map(|(it, _)| it.vectors).sum())
    }

    /// Asks a strict one for a task's memory.
    pub(crate) fn reserve(self, operators: &[(Footprint, f64)], vector_rows: usize, observer: &Observation) {
        if self.is_strict {
            let (state, vectors) = self.kept(operators);
            observer.report(|| Work::Scratchpad { state, vectors, vector_bytes: 8 * vector_rows });
        }
    }
}

/// The cheapest vector size for one task, and its time. Each operator comes with the share of rows that it sees.
pub fn size_vectors(operators: &[(Footprint, f64)], scratchpad: Scratchpad) -> (usize, f64) {
    let (state, vectors) = scratchpad.kept(operators);
    let look_ups: f64 =
        operators.iter().filter(|(it, _)| scratchpad.holds(it.state)).map(|(_, rows)| rows).sum();
    let values: f64 = operators.iter().map(|(it, rows)| it.vectors as f64 * rows).sum();
    let entering = operators[0].1;
    let time = |rows: usize| {
        let bytes = state as f64 + 8.0 * rows as f64 * (values / entering).min(vectors as f64);
        let missing = (1.0 - scratchpad.bytes as f64 / bytes).max(0.0);
        // A strict one holds two of each vector, so that transfers overlap.
        let excess = if scratchpad.is_strict {
            (state + 16 * rows * vectors).saturating_sub(scratchpad.bytes)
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
