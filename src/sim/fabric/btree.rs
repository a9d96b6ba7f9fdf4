//! A B+-tree of keys that is built once, and counts what its look-ups touch.

/// The size that gave the thesis's one-sided reads their best throughput.
pub const PAGE_BYTES: usize = 2048;
/// An entry is a key, and a value or a pointer.
pub const FAN_OUT: usize = PAGE_BYTES / 16;

#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Walks {
    pub lookups: u64,
    pub pages: u64,
    pub comparisons: u64,
    pub found: u64,
}

/// From the leaves up. Each level is cut into pages, and has the first key of each page of the level below.
pub struct BTree(Vec<Vec<i64>>);

impl BTree {
    /// The keys ascend.
    pub fn new(keys: Vec<i64>) -> Self {
        let above = |level: &Vec<i64>| {
            (level.len() > FAN_OUT).then(|| level.iter().step_by(FAN_OUT).copied().collect())
        };
        Self(std::iter::successors(Some(keys), above).collect())
    }

    pub fn keys(&self) -> usize {
        self.0[0].len()
    }

    pub fn look_up(&self, key: i64, walks: &mut Walks) {
        let mut place = 0;
        for level in self.0.iter().rev() {
            let page = level.chunks(FAN_OUT).nth(place).unwrap_or_default();
            let within = page.partition_point(|other| {
                walks.comparisons += 1;
                *other <= key
            });
            place = place * FAN_OUT + within.saturating_sub(1);
            walks.pages += 1;
        }
        walks.lookups += 1;
        walks.found += u64::from(self.0[0].get(place) == Some(&key));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_look_up_reads_one_page_of_each_level_and_finds_only_members() {
        for (keys, levels) in [(0, 1), (128, 1), (129, 2), (20_000, 3)] {
            let (tree, mut walks) = (BTree::new((0..keys).map(|key| 2 * key).collect()), Walks::default());
            (-3..2 * keys + 3).for_each(|key| tree.look_up(key, &mut walks));
            assert_eq!((walks.found, walks.pages), (keys as u64, levels * walks.lookups));
        }
    }
}
