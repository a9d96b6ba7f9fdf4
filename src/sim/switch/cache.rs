//! The directory of Marple's aggregation cache: rows of 8 keys, of which the least recently used is evicted.
//!
//! A key's time in the cache is a *stay*. The rows of one stay fold into one partial state, which the backing
//! store merges when the stay ends. The states are the caller's, who knows their types.

use crate::{Demand, Load, Matrix, Policy, Profile, Sizing, halving};

const WAYS: usize = 8;
const MAX_ROWS: usize = 1 << 15;

pub struct Cache {
    /// Each entry's field is the number of its stay.
    directory: Matrix,
    stays: u64,
}

impl Cache {
    pub fn new(entries: usize, key_words: usize) -> Self {
        Self { directory: Matrix::new(Policy::Lru, (entries.div_ceil(WAYS), WAYS), key_words, 1), stays: 0 }
    }

    /// For about `keys` different keys of `key_bits`, with `registers` words of state, fed by `value_bits`.
    pub fn sizings(
        keys: f64,
        key_bits: u64,
        value_bits: u64,
        registers: usize,
        profile: Profile,
    ) -> impl Iterator<Item = Sizing<Self>> {
        let key_words = key_bits.div_ceil(64) as usize;
        let most_rows =
            (keys as usize / 2).clamp(128, MAX_ROWS).min(profile.sram as usize / (WAYS * 8 * key_words));
        halving(most_rows, 1).map(move |rows| {
            let entries = rows * WAYS;
            let mut demand = Demand::side_by_side(key_bits + value_bits, registers, 8 * entries, &profile);
            demand.steps.insert(0, Load::new(1, 8 * entries * key_words));
            Sizing::new(format!("{WAYS}-way LRU, {rows} rows"), demand, move || Self::new(entries, key_words))
        })
    }

    pub fn key_words(&self) -> usize {
        self.directory.key_words()
    }

    /// The stay that a row belongs to, counted from 1, and the stay that this ends, if any. A key that did not
    /// fit the header has a stay of one row.
    #[inline]
    pub fn visit(&mut self, key: &[u64]) -> (u64, Option<u64>) {
        if key[0] == 0 {
            self.stays += 1;
            return (self.stays, Some(self.stays));
        }
        let (stay, is_cached) = self.directory.visit(key);
        if is_cached {
            return (stay[0], None);
        }
        self.stays += 1;
        (self.stays, Some(std::mem::replace(&mut stay[0], self.stays)).filter(|ended| *ended != 0))
    }

    /// The stays that have not ended.
    pub fn current(&self) -> impl Iterator<Item = u64> {
        self.directory.fields().map(|stay| stay[0]).filter(|stay| *stay != 0)
    }
}
