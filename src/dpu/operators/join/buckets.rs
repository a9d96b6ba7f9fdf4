//! The hash table of a join that fits the scratchpad: chains through bucket and link arrays of 16-bit numbers.
//!
//! Words beyond its capacity overflow to an ordinary table, so a partition that is a little too large still works.

use offload_vector::hash::mix;
use offload_vector::{NO_ROW, WordTable, flagged_rows, simd};

/// A word, its link and its share of the buckets.
const ENTRY_BYTES: usize = 16;
const BUCKETS_FOR_WORD: usize = 3;

/// Numbers distinct words from 0. In the arrays, numbers count from 1, and 0 ends a chain.
pub struct Buckets {
    heads: Vec<u16>,
    links: Vec<u16>,
    words: Vec<u64>,
    overflow: WordTable,
}

impl Buckets {
    pub fn capacity(scratchpad: usize) -> usize {
        (scratchpad / ENTRY_BYTES).min(u16::MAX.into())
    }

    /// The most rows for which it is worth trying.
    pub fn most_rows(scratchpad: usize) -> usize {
        Self::capacity(scratchpad) / 4 * 5
    }

    /// The table, and the number of each word.
    pub fn new(words: &[u64], capacity: usize) -> (Self, Vec<u32>) {
        let held = words.len().min(capacity);
        let mut table = Self {
            heads: vec![0; (BUCKETS_FOR_WORD * held).next_power_of_two()],
            links: Vec::with_capacity(held + 1),
            words: Vec::with_capacity(held + 1),
            overflow: WordTable::with_capacity(0),
        };
        table.links.push(0);
        table.words.push(0);
        let mut numbers: Vec<u32> = words.iter().map(|&word| table.insert(word, capacity)).collect();
        if table.words.len() > capacity {
            let (rows, words) = absent(words, &numbers);
            let found = table.overflow.insert_all(&words);
            table.add_overflow(&mut numbers, &rows, found);
        }
        (table, numbers)
    }

    #[inline(always)]
    fn bucket(&self, word: u64) -> usize {
        mix(word) as usize & (self.heads.len() - 1)
    }

    #[inline(always)]
    fn insert(&mut self, word: u64, capacity: usize) -> u32 {
        let bucket = self.bucket(word);
        let mut at = usize::from(self.heads[bucket]);
        while at != 0 && self.words[at] != word {
            at = self.links[at].into();
        }
        if at == 0 && self.words.len() <= capacity {
            at = self.words.len();
            self.words.push(word);
            self.links.push(std::mem::replace(&mut self.heads[bucket], at as u16));
        }
        (at as u32).wrapping_sub(1)
    }

    fn add_overflow(&self, numbers: &mut [u32], rows: &[u32], found: Vec<u32>) {
        for (&row, number) in rows.iter().zip(found) {
            numbers[row as usize] = number.saturating_add(self.words.len() as u32 - 1);
        }
    }

    pub fn len(&self) -> usize {
        self.words.len() - 1 + self.overflow.len()
    }

    pub fn bytes(&self) -> usize {
        self.len() * ENTRY_BYTES
    }

    /// The number of each word, or `NO_ROW`. All chains advance a step at a time, with no branch on a match.
    pub fn find_all(&self, words: &[u64]) -> Vec<u32> {
        let mut numbers = vec![NO_ROW; words.len()];
        let start = |(&word, row): (&u64, u32)| (row, self.heads[self.bucket(word)]);
        let mut searches: Vec<(u32, u16)> = words.iter().zip(0..).map(start).collect();
        while !searches.is_empty() {
            let mut left = 0;
            for search in 0..searches.len() {
                let (row, at) = searches[search];
                let is_found = self.words[usize::from(at)] == words[row as usize];
                let next = self.links[usize::from(at)];
                numbers[row as usize] = (u32::from(at) * u32::from(is_found)).wrapping_sub(1);
                searches[left] = (row, next);
                left += usize::from(!is_found & (next != 0));
            }
            searches.truncate(left);
        }
        if !self.overflow.is_empty() {
            let (rows, words) = absent(words, &numbers);
            self.add_overflow(&mut numbers, &rows, self.overflow.find_all(&words));
        }
        numbers
    }
}

/// The rows that have no number, and their words.
fn absent(words: &[u64], numbers: &[u32]) -> (Vec<u32>, Vec<u64>) {
    let rows = flagged_rows(&simd::map(numbers, |number| u8::from(number == NO_ROW)), true);
    let words = simd::gather(words, &rows);
    (rows, words)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_numbers_words_as_the_ordinary_table_does() {
        let mut random = fastrand::Rng::with_seed(5);
        for (rows, values, capacity) in
            [(0, 1, 9), (500, 300, 1000), (500, 300, 100), (99_000, 1 << 20, 65_535)]
        {
            let mut words = || (0..rows).map(|_| random.u64(..values) << 20).collect::<Vec<_>>();
            let built = words();
            let mut probed = words();
            let mut plain = WordTable::with_capacity(0);
            probed.push(0);
            let (table, numbers) = Buckets::new(&built, capacity);
            assert_eq!((numbers, table.len()), (plain.insert_all(&built), plain.len()));
            assert_eq!(table.find_all(&probed), plain.find_all(&probed));
        }
    }
}
