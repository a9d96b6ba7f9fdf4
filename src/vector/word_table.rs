//! A hash table of 64-bit words.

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
