//! DISTINCT, and GROUP BY with min and max: a matrix of `d` rows, each a cache of the last `w` keys hashed to it.
//!
//! An entry is some words of key and then some fields. A key whose first word is 0 did not fit the header.

use std::f64::consts::E;

use offload_vector::hash::mix;

use crate::{Demand, Load, Profile, Sizing, halving, place};

/// Larger matrices take longer to clear than they can save.
const MAX_ROWS: usize = 1 << 16;
const COLUMNS: usize = 4;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Policy {
    Lru,
    /// A hit moves nothing, so the columns can share a stage.
    Fifo,
}

pub struct Matrix {
    policy: Policy,
    rows: usize,
    columns: usize,
    key_words: usize,
    entry_words: usize,
    cells: Vec<u64>,
}

/// The bits of hash and fingerprint that tell `distinct` keys apart in a matrix of `rows` rows, but for a
/// probability of `delta` (Cheetah's Theorem 4).
pub fn fingerprint_bits(distinct: f64, delta: f64) -> u32 {
    let for_rows = |rows: usize| {
        let (rows, spread) = (rows as f64, (2.0 * rows as f64 / delta).ln());
        let most_in_a_row = E * spread.max(distinct / rows);
        (rows * most_in_a_row * most_in_a_row / delta).log2().ceil() + rows.log2().ceil()
    };
    for_rows(1).max(for_rows(MAX_ROWS)) as u32
}

impl Matrix {
    pub fn new(policy: Policy, (rows, columns): (usize, usize), key_words: usize, fields: usize) -> Self {
        let entry_words = key_words + fields;
        Self { policy, rows, columns, key_words, entry_words, cells: vec![0; rows * columns * entry_words] }
    }

    /// For about `keys` different keys of `key_bits`, each with fields of `field_bits`.
    pub fn sizings(
        keys: f64,
        key_bits: u64,
        field_bits: &[u64],
        wanted: Option<Policy>,
        profile: Profile,
    ) -> impl Iterator<Item = Sizing<Self>> + use<> {
        let key_words = key_bits.div_ceil(64) as usize;
        let fields = field_bits.len();
        let header_bits = key_bits + field_bits.iter().sum::<u64>();
        let entry_bytes = 8 * (key_words + fields);
        let most_rows = (keys as usize).clamp(1024, MAX_ROWS).min(profile.sram as usize / entry_bytes);
        let sizing = move |policy: Policy, shape @ (rows, columns): (usize, usize)| {
            let demand = match policy {
                Policy::Fifo => Demand::side_by_side(header_bits, columns, rows * entry_bytes, &profile),
                Policy::Lru => {
                    Demand { header_bits, steps: vec![Load::new(1 + fields, rows * entry_bytes); columns] }
                }
            };
            let algorithm = format!("{} matrix, d={rows} w={columns}", format!("{policy:?}").to_uppercase());
            Sizing::new(algorithm, demand, move || Self::new(policy, shape, key_words, fields))
        };
        let policies = [Policy::Lru, Policy::Fifo].into_iter().filter(move |&policy| match fields {
            0 => wanted.is_none_or(|wanted| wanted == policy),
            _ => policy == Policy::Lru,
        });
        halving(most_rows, 1)
            .flat_map(|rows| halving(COLUMNS, 1).map(move |columns| (rows, columns)))
            .flat_map(move |shape| policies.clone().map(move |policy| sizing(policy, shape)))
    }

    /// Finds or makes the entry for `key`, and tells whether it was found. A new entry still has the fields of
    /// the one that it evicts, or zeros.
    #[inline]
    pub(crate) fn visit(&mut self, key: &[u64]) -> (&mut [u64], bool) {
        let entry = self.entry_words;
        let row_words = self.columns * self.entry_words;
        let start = place(key.iter().fold(0, |hash, word| mix(hash ^ word)), self.rows) * row_words;
        let row = &mut self.cells[start..start + row_words];
        let found = row.chunks_exact(entry).position(|cached| cached[0] == key[0] && cached.starts_with(key));
        let at = match (found, self.policy) {
            (Some(column), Policy::Fifo) => column * entry,
            _ => {
                row[..(found.unwrap_or(self.columns - 1) + 1) * entry].rotate_right(entry);
                row[..key.len()].copy_from_slice(key);
                0
            }
        };
        (&mut row[at + key.len()..at + entry], found.is_some())
    }

    /// The fields of every entry, zeros for an empty one.
    pub(crate) fn fields(&self) -> impl Iterator<Item = &[u64]> {
        self.cells.chunks_exact(self.entry_words).map(|entry| &entry[self.key_words..])
    }

    pub fn key_words(&self) -> usize {
        self.key_words
    }

    /// Forwards each row whose key is not cached, or that may beat the best of one of its key's fields. Each field
    /// comes with whether equal fields mean equal values.
    pub fn prune(&mut self, keys: &[u64], fields: &[(Vec<i64>, bool)]) -> Vec<u32> {
        let mut forwarded = Vec::new();
        for (key, row) in keys.chunks_exact(self.key_words).zip(0u32..) {
            let mut matters = key[0] == 0;
            if !matters {
                let (best, is_cached) = self.visit(key);
                matters = !is_cached;
                for (best, (values, is_exact)) in best.iter_mut().zip(fields) {
                    let value = values[row as usize];
                    if !is_cached || value > *best as i64 || (value == *best as i64 && !is_exact) {
                        *best = value as u64;
                        matters = true;
                    }
                }
            }
            forwarded.extend(matters.then_some(row));
        }
        forwarded
    }
}
