//! Numbers keys that are one word each.
//!
//! A first pass looks each row up in one place, without a branch, so that many cache misses overlap. Only the rows that
//! it does not find take the second pass, in their order.

use offload_plan::interrupt::Paced;

use crate::hash::mix;
use crate::{Lane, TILE, flagged_rows, select_rows, simd};

/// The group of each row, and the first row of each new group.
#[derive(Default)]
pub struct Numbered {
    pub ids: Vec<u32>,
    pub first_rows: Vec<u32>,
}

pub const ABSENT: u32 = u32::MAX;

pub fn absent(ids: &[u32]) -> Vec<u32> {
    match simd::reduce(ids, 0, u32::max) {
        ABSENT => flagged_rows(&simd::map(ids, |id| u8::from(id == ABSENT)), true),
        _ => Vec::new(),
    }
}

/// For words that index `groups`, which has each one's group or `ABSENT`. So many groups are `known`.
pub fn number_dense(groups: &mut [u32], words: &[u32], known: u32) -> Numbered {
    let mut ids = simd::look_up(groups, words);
    let mut first_rows = absent(&ids);
    let mut next = known;
    for at in 0..first_rows.len() {
        let row = first_rows[at];
        let entry = &mut groups[words[row as usize] as usize];
        first_rows[(next - known) as usize] = row;
        *entry = next.min(*entry);
        next += u32::from(*entry == next);
        ids[row as usize] = *entry;
    }
    first_rows.truncate((next - known) as usize);
    Numbered { ids, first_rows }
}

/// The first row of each word whose bit is not yet set in `seen`, which it then is.
pub fn note_new(seen: &mut [u64], words: &[u32]) -> Vec<u32> {
    let is_new = simd::map(words, |word| !(seen[word as usize / 64] >> (word % 64)) as u8 & 1);
    select_rows(flagged_rows(&is_new, true).into_iter(), |row| {
        let (bits, bit) = (&mut seen[words[row] as usize / 64], 1 << (words[row] % 64));
        std::mem::replace(bits, *bits | bit) & bit == 0
    })
}

/// Has `number` see only the first of each run of equal words, if there are many such.
pub fn number_by_runs<W: Lane + PartialEq>(words: &[W], number: impl FnOnce(&[W]) -> Numbered) -> Numbered {
    const SAMPLE: usize = 64;
    /// Filling a run of this many rows is worth the branch at its end.
    const LONG_RUN: usize = 32;
    if words.len() < SAMPLE
        || words[..SAMPLE].windows(2).filter(|pair| pair[0] == pair[1]).count() < 2 * SAMPLE / 3
    {
        return number(words);
    }
    let mut starts = vec![1];
    starts.extend(simd::map_pairs(words, |earlier, later| u8::from(earlier != later)));
    let heads = flagged_rows(&starts, true);
    let Numbered { ids, first_rows } = number(&simd::gather(words, &heads));
    let first_rows = simd::gather(&heads, &first_rows);
    if LONG_RUN * heads.len() <= words.len() {
        let mut all = Vec::with_capacity(words.len());
        let ends = heads[1..].iter().map(|end| *end as usize).chain([words.len()]);
        ends.zip(ids).for_each(|(end, id)| all.resize(end, id));
        return Numbered { ids: all, first_rows };
    }
    let mut all = vec![0; starts.len().next_multiple_of(8)];
    starts.resize(all.len(), 0);
    let mut before = u32::MAX;
    simd::vectorized(
        #[inline(always)]
        || {
            for (runs, starts) in all.as_chunks_mut::<8>().0.iter_mut().zip(starts.as_chunks::<8>().0) {
                // The product has in each byte the sum of the bytes up to it.
                let counts = u64::from_le_bytes(*starts).wrapping_mul(0x0101_0101_0101_0101).to_le_bytes();
                *runs = counts.map(|count| before.wrapping_add(count.into()));
                before = before.wrapping_add(counts[7].into());
            }
        },
    );
    all.truncate(words.len());
    Numbered { ids: simd::gather(&ids, &all), first_rows }
}

/// An open-addressed table. Unlike a join's `WordTable`, it keeps the words apart from its slots, so that those can be
/// sparse and still stay in the cache.
pub struct WordNumbers {
    /// Places in `words`, whose first stands for an empty slot.
    slots: Vec<u32>,
    words: Vec<u64>,
}

/// Each collision costs a mispredicted branch, so a table has four slots for a word while they fit the cache.
fn slots_for(words: usize) -> usize {
    (2 * words).max((4 * words).min(1 << 18)).next_power_of_two()
}

impl WordNumbers {
    pub fn with_capacity(words: usize) -> Self {
        let mut table = Self { slots: vec![0; slots_for(words)], words: Vec::with_capacity(words + 1) };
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
        if slots_for(self.words.len() - 1 + more) > self.slots.len() {
            self.slots = vec![0; slots_for(3 * (self.words.len() + more) / 2)];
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
