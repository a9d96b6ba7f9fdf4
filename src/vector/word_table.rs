//! A hash table of 64-bit words, and the packing of several keys into one.

use crate::column::{Bounds, Ints};
use crate::hash::mix;
use crate::simd;

/// Numbers distinct words from 0, in an open-addressing table.
pub struct WordTable {
    /// A word and its number plus one, so that zeroed memory is an empty table.
    entries: Vec<(u64, u32)>,
    len: usize,
}

/// Lookups fetch the entry this many words ahead of its use.
const PREFETCH_DISTANCE: usize = 16;

impl WordTable {
    pub const ENTRY_BYTES: usize = 16;

    pub fn with_capacity(words: usize) -> Self {
        Self { entries: vec![(0, 0); (2 * words).next_power_of_two().max(16)], len: 0 }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    #[inline(always)]
    fn home(&self, word: u64) -> usize {
        mix(word) as usize & (self.entries.len() - 1)
    }

    /// The entry that holds `word`, or the free one where it belongs.
    #[inline(always)]
    fn locate(&self, word: u64) -> usize {
        let mut index = self.home(word);
        while self.entries[index].1 != 0 && self.entries[index].0 != word {
            index = (index + 1) & (self.entries.len() - 1);
        }
        index
    }

    #[inline(always)]
    fn prefetch(&self, words: &[u64], row: usize) {
        if let Some(&word) = words.get(row + PREFETCH_DISTANCE) {
            simd::prefetch(self.entries.as_ptr().wrapping_add(self.home(word)));
        }
    }

    /// The number of each word, or `u32::MAX`.
    pub fn find_all(&self, words: &[u64]) -> Vec<u32> {
        let find = |(row, &word): (usize, &u64)| {
            self.prefetch(words, row);
            self.entries[self.locate(word)].1.wrapping_sub(1)
        };
        words.iter().enumerate().map(find).collect()
    }

    /// The number of each word, adding those that are new.
    pub fn insert_all(&mut self, words: &[u64]) -> Vec<u32> {
        if 2 * (self.len + words.len()) > self.entries.len() {
            let old =
                std::mem::replace(&mut self.entries, Self::with_capacity(self.len + words.len()).entries);
            for entry in old.into_iter().filter(|entry| entry.1 != 0) {
                let index = self.locate(entry.0);
                self.entries[index] = entry;
            }
        }
        let insert = |(row, &word): (usize, &u64)| {
            self.prefetch(words, row);
            let index = self.locate(word);
            if self.entries[index].1 == 0 {
                self.len += 1;
                self.entries[index] = (word, self.len as u32);
            }
            self.entries[index].1 - 1
        };
        words.iter().enumerate().map(insert).collect()
    }
}

/// Packs several integer keys, each within known bounds, into one word.
#[derive(Debug, Clone, Default)]
pub struct Packing {
    /// The bounds of each key, and whether it has a code for null after them.
    pub keys: Vec<(Bounds, bool)>,
}

impl Packing {
    /// How many different words there can be, if they fit in 63 bits.
    pub fn size(&self) -> Option<u64> {
        let codes = |(bounds, nullable): &(Bounds, bool)| bounds.span().checked_add(1 + u64::from(*nullable));
        self.keys
            .iter()
            .try_fold(1u64, |size, key| size.checked_mul(codes(key)?))
            .filter(|size| *size < 1 << 63)
    }

    /// The word of each row. It is meaningless for a row with a key outside the bounds.
    pub fn pack(&self, keys: &[(Ints, Option<&[u8]>)], rows: usize) -> Vec<u64> {
        let mut words: Option<Vec<u64>> = None;
        for ((ints, valid), &(bounds, nullable)) in keys.iter().zip(&self.keys) {
            let null = bounds.span() + 1;
            let codes = bounds.span() + 1 + u64::from(nullable);
            let code = move |value: i64| value.wrapping_sub(bounds.min) as u64;
            let shift = move |word: u64, code: u64| word.wrapping_mul(codes).wrapping_add(code);
            let with_nulls = valid.map(|valid| {
                simd::zip(&ints.values, valid, |value, valid| if valid != 0 { code(value) } else { null })
            });
            match (&mut words, with_nulls) {
                (None, with_nulls) => {
                    words = Some(with_nulls.unwrap_or_else(|| simd::map(&ints.values, code)))
                }
                (Some(words), Some(codes)) => simd::update(words, &codes, shift),
                (Some(words), None) => {
                    simd::update(words, &ints.values, move |word, value| shift(word, code(value)))
                }
            }
        }
        words.unwrap_or_else(|| vec![0; rows])
    }
}
