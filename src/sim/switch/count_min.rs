//! HAVING: a Count-Min sketch, whose estimate of a key's total is never too low.
//!
//! That holds only if nothing is subtracted, so weights are unsigned. The first pass adds them up. The second
//! forwards the rows of each key whose estimate reaches the bound.

use offload_vector::hash::mix;
use offload_vector::select_rows;

use crate::{Demand, Profile, Sizing, halving, place};

const DEPTH: usize = 3;
const MAX_WIDTH: usize = 1 << 19;

pub struct CountMin {
    width: usize,
    counters: Vec<u64>,
}

impl CountMin {
    pub fn new(width: usize) -> Self {
        Self { width, counters: vec![0; DEPTH * width] }
    }

    /// For about `keys` different keys. The header has a hash and a weight.
    pub fn sizings(keys: f64, profile: Profile) -> impl Iterator<Item = Sizing<Self>> {
        halving(((4.0 * keys) as usize).clamp(1024, MAX_WIDTH), 8).map(move |width| {
            let demand = Demand::side_by_side(128, DEPTH, 8 * width, &profile);
            Sizing::new(format!("Count-Min, d={DEPTH} w={width}"), demand, move || Self::new(width))
        })
    }

    fn places(&self, key: u64) -> [usize; DEPTH] {
        std::array::from_fn(|row| row * self.width + place(mix(mix(key) ^ row as u64), self.width))
    }

    pub fn add(&mut self, keys: &[u64], weights: &[u64]) {
        for (key, weight) in keys.iter().zip(weights) {
            for place in self.places(*key) {
                self.counters[place] = self.counters[place].saturating_add(*weight);
            }
        }
    }

    pub fn prune(&self, keys: &[u64], bound: u64) -> Vec<u32> {
        select_rows(0..keys.len() as u32, |row| {
            self.places(keys[row]).iter().all(|at| self.counters[*at] >= bound)
        })
    }
}
