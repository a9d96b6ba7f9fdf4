//! Sets of heap block numbers.

use std::ops::Range;

use serde::{Deserialize, Serialize};

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct BlockSet {
    words: Vec<u64>,
}

impl BlockSet {
    pub fn insert(&mut self, block: u32) {
        let word = block as usize / 64;
        if word >= self.words.len() {
            self.words.resize(word + 1, 0);
        }
        self.words[word] |= 1 << (block % 64);
    }

    /// The members within `range`, ascending.
    pub fn within(&self, range: Range<u32>) -> impl Iterator<Item = u32> + '_ {
        let words = range.start as usize / 64..self.words.len().min((range.end as usize).div_ceil(64));
        let members = words.flat_map(|word| {
            let rest =
                std::iter::successors(Some(self.words[word]), |bits| Some(bits & bits.wrapping_sub(1)));
            rest.take_while(|&bits| bits != 0).map(move |bits| word as u32 * 64 + bits.trailing_zeros())
        });
        members.filter(move |block| range.contains(block))
    }
}

impl Extend<u32> for BlockSet {
    fn extend<I: IntoIterator<Item = u32>>(&mut self, blocks: I) {
        blocks.into_iter().for_each(|block| self.insert(block));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_range_lists_its_members_only() {
        let mut set = BlockSet::default();
        set.extend([0, 63, 64, 65, 700]);
        assert_eq!(set.within(63..65).collect::<Vec<_>>(), [63, 64]);
        assert_eq!(set.within(65..9000).collect::<Vec<_>>(), [65, 700]);
        assert_eq!(set.within(8000..9000).count(), 0);
    }
}
