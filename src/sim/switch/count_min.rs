//! HAVING: a Count-Min sketch, whose estimate of a key's total is never too low.
//!
//! That holds only if nothing is subtracted, so weights are unsigned. The first pass adds them up. The second
//! forwards the rows of each key whose estimate reaches the bound.

use offload_vector::hash::mix;

use crate::Sizing;
use crate::program::{Atom, Builder, Machine, Program};
use crate::sizing::halving;

/// Each row of counters has its own third of the key's hash.
const DEPTH: u32 = 3;
const MAX_WIDTH: usize = 1 << 19;

/// `width` is a power of two.
pub fn program(width: usize, bound: u64) -> Program {
    let mut code = Builder::default();
    let (adds, hash, weight) = (code.flag("adds"), code.field("key_hash", 64), code.field("weight", 64));
    let mut reasons = vec![adds];
    for row in 0..DEPTH {
        let (counters, index) = (
            code.register(format!("counters{row}"), width),
            code.slice(hash, 64 / DEPTH * row, width.ilog2()),
        );
        let total = code.when(adds, |code| code.update(counters, index, Atom::Count, weight));
        reasons.push(code.is_below(total, bound));
    }
    let is_pruned = code.any(&reasons);
    let forwards = code.not(is_pruned);
    code.finish(forwards)
}

/// For about `keys` different keys.
pub fn sizings(keys: f64, bound: u64) -> impl Iterator<Item = Sizing> {
    halving(((4.0 * keys) as usize).clamp(1024, MAX_WIDTH).next_power_of_two(), 8).map(move |width| Sizing {
        has_lanes: false,
        ..Sizing::new(format!("Count-Min, d={DEPTH} w={width}"), program(width, bound), ())
    })
}

pub struct CountMin(pub Machine);

impl CountMin {
    pub fn add(&mut self, keys: &[u64], weights: &[u64]) {
        self.0.prune(keys.len(), |row, number| [1, mix(keys[row]), weights[row]][number]);
    }

    pub fn prune(&mut self, keys: &[u64]) -> Vec<u32> {
        self.0.prune(keys.len(), |row, number| [0, mix(keys[row]), 0][number])
    }
}
