//! Numbers keys that are one word each.
//!
//! A first pass looks each row up in one place, without a branch, so that many cache misses overlap. Only the rows that
//! it does not find take the second pass, in their order.

use offload_plan::interrupt::Paced;

use crate::hash::mix;
use crate::{TILE, flagged_rows, simd};

/// The group of each row, and the first row of each new group.
#[derive(Default)]
pub struct Numbered {
    pub ids: Vec<u32>,
    pub first_rows: Vec<u32>,
}

const ABSENT: u32 = u32::MAX;

fn absent(ids: &[u32]) -> Vec<u32> {
    flagged_rows(&simd::map(ids, |id| u8::from(id == ABSENT)), true)
}

/// For words that index `groups`, which has each one's group plus one. So many groups are `known`.
pub fn number_dense(groups: &mut [u32], words: &[u64], known: u32) -> Numbered {
    let mut ids: Vec<u32> = words.iter().map(|&word| groups[word as usize].wrapping_sub(1)).collect();
    let mut first_rows = absent(&ids);
    let mut next = known;
    for at in 0..first_rows.len() {
        let row = first_rows[at];
        let entry = &mut groups[words[row as usize] as usize];
        first_rows[(next - known) as usize] = row;
        next += u32::from(*entry == 0);
        *entry = std::hint::select_unpredictable(*entry == 0, next, *entry);
        ids[row as usize] = *entry - 1;
    }
    first_rows.truncate((next - known) as usize);
    Numbered { ids, first_rows }
}

/// Has `number` see only the first of each run of equal words, if there are many such.
pub fn number_by_runs(words: &[u64], number: impl FnOnce(&[u64]) -> Numbered) -> Numbered {
    const SAMPLE: usize = 64;
    if words.len() < SAMPLE
        || words[..SAMPLE].windows(2).filter(|pair| pair[0] == pair[1]).count() < 2 * SAMPLE / 3
    {
        return number(words);
    }
    let mut starts = vec![1];
    starts.extend(simd::map_pairs(words, |earlier, later| u8::from(earlier != later)));
    let heads = flagged_rows(&starts, true);
    let Numbered { ids, first_rows } = number(&simd::gather(words, &heads));
    let mut run = 0;
    let id = |starts: &u8| {
        run += usize::from(*starts);
        ids[run - 1]
    };
    Numbered { ids: starts.iter().map(id).collect(), first_rows: simd::gather(&heads, &first_rows) }
}

/// An open-addressed table.
pub struct WordNumbers {
    /// Places in `words`, whose first stands for an empty slot.
    slots: Vec<u32>,
    words: Vec<u64>,
}

impl WordNumbers {
    pub fn with_capacity(words: usize) -> Self {
        let mut table =
            Self { slots: vec![0; (2 * words).next_power_of_two()], words: Vec::with_capacity(words + 1) };
        table.words.push(0);
        table
    }

    /// The slot that has `word`, or the empty one where it belongs.
    #[inline(always)]
    fn locate(&self, word: u64) -> usize {
        let last = self.slots.len() - 1;
        let mut at = mix(word) as usize & last;
        while (self.slots[at] != 0) & (self.words[self.slots[at] as usize] != word) {
            at = (at + 1) & last;
        }
        at
    }

    fn reserve(&mut self, more: usize) {
        if 2 * (self.words.len() - 1 + more) > self.slots.len() {
            self.slots = vec![0; (3 * (self.words.len() + more)).next_power_of_two()];
            for place in (1..self.words.len()).paced() {
                let at = self.locate(self.words[place]);
                self.slots[at] = place as u32;
            }
        }
    }

    pub fn number(&mut self, words: &[u64]) -> Numbered {
        let mut all = Numbered { ids: Vec::with_capacity(words.len()), first_rows: Vec::new() };
        for words in words.chunks(TILE) {
            self.reserve(words.len());
            let (first, last) = (all.ids.len(), self.slots.len() - 1);
            all.ids.extend(words.iter().map(|&word| {
                let place = self.slots[mix(word) as usize & last];
                std::hint::select_unpredictable(self.words[place as usize] == word, place, 0).wrapping_sub(1)
            }));
            let (ids, known) = (&mut all.ids[first..], self.words.len());
            let mut rows = absent(ids);
            let mut next = known;
            self.words.resize(known + rows.len(), 0);
            for at in 0..rows.len() {
                let row = rows[at] as usize;
                let slot = self.locate(words[row]);
                let is_new = self.slots[slot] == 0;
                let place = std::hint::select_unpredictable(is_new, next as u32, self.slots[slot]);
                self.slots[slot] = place;
                self.words[next] = words[row];
                rows[next - known] = (first + row) as u32;
                next += usize::from(is_new);
                ids[row] = place - 1;
            }
            self.words.truncate(next);
            all.first_rows.extend(&rows[..next - known]);
        }
        all
    }
}
