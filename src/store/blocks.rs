//! Sets of heap block numbers.

use std::ops::Range;

use serde::{Deserialize, Serialize};

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct BlockSet {
    #[serde(with = "crate::frame::verbatim")]
    words: Vec<u64>,
}

/// Each word that `range` touches, with the bits of it that are inside.
fn words_of(range: Range<u32>) -> impl Iterator<Item = (usize, u64)> {
    let start = range.start as usize;
    let end = range.end as usize;
    (start / 64..if start < end { end.div_ceil(64) } else { 0 }).map(move |word| {
        let low = start.saturating_sub(word * 64);
        let high = (end - word * 64).min(64);
        (word, (u64::MAX >> (64 - high)) & (u64::MAX << low))
    })
}

impl BlockSet {
    pub fn insert(&mut self, block: u32) {
        self.insert_range(block..block + 1);
    }

    pub fn insert_range(&mut self, range: Range<u32>) {
        for (word, bits) in words_of(range) {
            if word >= self.words.len() {
                self.words.resize(word + 1, 0);
            }
            self.words[word] |= bits;
        }
    }

    pub fn remove_range(&mut self, range: Range<u32>) {
        let words = self.words.len();
        words_of(range)
            .take_while(|(word, _)| *word < words)
            .for_each(|(word, bits)| self.words[word] &= !bits);
    }

    #[inline]
    pub fn contains(&self, block: u32) -> bool {
        self.words.get(block as usize / 64).is_some_and(|word| word >> (block % 64) & 1 != 0)
    }

    pub fn len(&self) -> usize {
        self.words.iter().map(|word| word.count_ones() as usize).sum()
    }

    pub fn is_empty(&self) -> bool {
        self.words.iter().all(|&word| word == 0)
    }

    pub fn add(&mut self, other: &Self) {
        self.words.resize(self.words.len().max(other.words.len()), 0);
        self.words.iter_mut().zip(&other.words).for_each(|(mine, other)| *mine |= other);
    }

    pub fn subtract(&mut self, other: &Self) {
        self.words.iter_mut().zip(&other.words).for_each(|(mine, other)| *mine &= !other);
    }

    /// Drops the members from `end` on.
    pub fn truncate(&mut self, end: u32) {
        self.words.truncate((end as usize).div_ceil(64));
        self.remove_range(end..u32::MAX);
    }

    /// The members within `range`, ascending.
    pub fn within(&self, range: Range<u32>) -> impl Iterator<Item = u32> + '_ {
        words_of(range).map_while(|(word, inside)| Some((word, self.words.get(word)? & inside))).flat_map(
            |(word, bits)| {
                std::iter::successors(Some(bits), |bits| Some(bits & bits.wrapping_sub(1)))
                    .take_while(|&bits| bits != 0)
                    .map(move |bits| word as u32 * 64 + bits.trailing_zeros())
            },
        )
    }

    pub fn iter(&self) -> impl Iterator<Item = u32> + '_ {
        self.within(0..u32::MAX)
    }
}

impl From<Range<u32>> for BlockSet {
    fn from(range: Range<u32>) -> Self {
        let mut set = Self::default();
        set.insert_range(range);
        set
    }
}

impl Extend<u32> for BlockSet {
    fn extend<I: IntoIterator<Item = u32>>(&mut self, blocks: I) {
        blocks.into_iter().for_each(|block| self.insert(block));
    }
}

impl FromIterator<u32> for BlockSet {
    fn from_iter<I: IntoIterator<Item = u32>>(blocks: I) -> Self {
        let mut set = Self::default();
        set.extend(blocks);
        set
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn it_behaves_as_a_set() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut set = BlockSet::default();
        let mut model = BTreeSet::new();
        for _ in 0..2000 {
            let start = random.u32(..400);
            let range = start..start + random.u32(..130);
            assert!(set.within(range.clone()).eq(model.range(range.clone()).copied()));

            match random.u8(..5) {
                0 | 1 => {
                    set.insert_range(range.clone());
                    model.extend(range);
                }
                2 | 3 => {
                    set.remove_range(range.clone());
                    model.retain(|block| !range.contains(block));
                }
                _ => {
                    set.truncate(range.end);
                    model.retain(|block| *block < range.end);
                }
            }
            assert_eq!((set.len(), set.contains(start)), (model.len(), model.contains(&start)));
        }
    }
}
