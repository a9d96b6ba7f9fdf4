//! Numbers distinct keys from 0 in the order of their first appearance.
//!
//! The table is open-addressed, which lets a batch fetch slots and keys ahead of their use.

use std::hash::BuildHasher;

use offload_plan::interrupt;

use crate::{Pool, PoolBuilder, TILE, same_bytes, simd};

/// A table with fewer slots stays in the cache, and so do its keys.
const CACHED_SLOTS: usize = 16 * 1024;
/// How many rows ahead the slot is fetched. The key follows in two steps.
const DISTANCE: usize = 18;

/// The keys that have a number, and a batch of rows.
pub trait Keys {
    fn is(&self, number: u32, row: usize) -> bool;

    /// Gives the row's key the next number.
    fn add(&mut self, row: usize);

    /// Starts to fetch a key. It is called twice, in case the key has to be located first.
    fn prefetch(&self, number: u32, is_located: bool);
}

#[derive(Default)]
pub struct Numbering {
    /// A hash and its number plus one, so that growing reads no key and zeroed memory is empty.
    slots: Vec<(u32, u32)>,
    len: usize,
}

impl Numbering {
    fn reserve(&mut self, more: usize) {
        let wanted = (2 * (self.len + more)).next_power_of_two().max(16);
        if wanted <= self.slots.len() {
            return;
        }
        for old in std::mem::replace(&mut self.slots, vec![(0, 0); wanted]).chunks_mut(32 * TILE) {
            interrupt::check();
            // Whether a slot is taken cannot be predicted, so those that are move to the front without a branch.
            let mut taken = 0;
            for at in 0..old.len() {
                old[taken] = old[at];
                taken += usize::from(old[taken].1 != 0);
            }
            for &slot in &old[..taken] {
                let at = self.locate(slot.0, |_| false);
                self.slots[at] = slot;
            }
        }
    }

    /// The slot whose number `is_key`, or the free one where the key belongs.
    #[inline(always)]
    fn locate(&self, hash: u32, is_key: impl Fn(u32) -> bool) -> usize {
        let last = self.slots.len() - 1;
        let mut at = hash as usize & last;
        while self.slots[at].1 != 0 && !(self.slots[at].0 == hash && is_key(self.slots[at].1 - 1)) {
            at = (at + 1) & last;
        }
        at
    }

    #[inline(always)]
    fn number(&mut self, hash: u32, row: usize, keys: &mut impl Keys) -> u32 {
        let at = self.locate(hash, |number| keys.is(number, row));
        if self.slots[at].1 == 0 {
            keys.add(row);
            self.len += 1;
            self.slots[at] = (hash, self.len as u32);
        }
        self.slots[at].1 - 1
    }

    pub fn number_all(&mut self, hashes: &[u32], keys: &mut impl Keys) -> Vec<u32> {
        self.reserve(hashes.len());
        let last = self.slots.len() - 1;
        let number = |(row, &hash): (usize, &u32)| {
            if let Some(ahead) =
                hashes[row..].first_chunk::<{ DISTANCE + 1 }>().filter(|_| last > CACHED_SLOTS)
            {
                simd::prefetch(self.slots.as_ptr().wrapping_add(ahead[DISTANCE] as usize & last));
                for (hash, is_located) in [(ahead[DISTANCE / 2], false), (ahead[DISTANCE / 4], true)] {
                    keys.prefetch(self.slots[hash as usize & last].1.saturating_sub(1), is_located);
                }
            }
            self.number(hash, row, keys)
        };
        hashes.iter().enumerate().map(number).collect()
    }
}

/// A numbering of strings.
#[derive(Default)]
pub struct Interner {
    numbering: Numbering,
    entries: PoolBuilder,
}

struct Strings<'a, F>(&'a mut PoolBuilder, F);

impl<'a, F: Fn(usize) -> &'a [u8]> Keys for Strings<'_, F> {
    #[inline(always)]
    fn is(&self, number: u32, row: usize) -> bool {
        same_bytes(self.0.get(number), self.1(row))
    }

    #[inline(always)]
    fn add(&mut self, row: usize) {
        self.0.push(self.1(row));
    }

    #[inline(always)]
    fn prefetch(&self, number: u32, is_located: bool) {
        self.0.prefetch(number, is_located);
    }
}

#[inline(always)]
fn hash(text: &[u8]) -> u32 {
    foldhash::fast::FixedState::default().hash_one(text) as u32
}

impl Interner {
    pub fn with_capacity(strings: usize, bytes: usize) -> Self {
        let mut interner = Self::default();
        interner.numbering.reserve(strings);
        interner.entries.reserve(bytes);
        interner
    }

    #[inline]
    pub fn intern(&mut self, text: &[u8]) -> u32 {
        if 2 * self.numbering.len >= self.numbering.slots.len() {
            self.numbering.reserve(1);
        }
        self.numbering.number(hash(text), 0, &mut Strings(&mut self.entries, |_| text))
    }

    /// The numbers of some entries of a pool.
    pub fn intern_all(&mut self, pool: &Pool, codes: &[u32]) -> Vec<u32> {
        let mut numbers = Vec::with_capacity(codes.len());
        // A tile's strings are still in the cache when they are compared.
        for codes in codes.chunks(TILE) {
            let hashes: Vec<u32> = pool.scattered(codes).map(hash).collect();
            let strings = &mut Strings(&mut self.entries, |row: usize| pool.get(codes[row]));
            numbers.append(&mut self.numbering.number_all(&hashes, strings));
        }
        numbers
    }

    pub fn entries(&self) -> &PoolBuilder {
        &self.entries
    }

    pub fn into_entries(self) -> PoolBuilder {
        self.entries
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashMap;

    use super::*;

    #[test]
    fn strings_are_numbered_in_order_of_appearance() {
        let mut random = fastrand::Rng::with_seed(8);
        let mut pool = PoolBuilder::default();
        let mut model = HashMap::new();
        let codes: Vec<u32> =
            (0..60_000).map(|_| pool.push(random.u32(..40_000).to_string().as_bytes())).collect();
        let pool = pool.finish().unwrap();
        let mut interner = Interner::default();
        let mut numbers: Vec<u32> =
            codes[..999].iter().map(|code| interner.intern(pool.get(*code))).collect();
        numbers.extend(interner.intern_all(&pool, &codes[999..]));
        for (code, number) in codes.into_iter().zip(numbers) {
            let next = model.len() as u32;
            assert_eq!(number, *model.entry(pool.get(code)).or_insert(next));
            assert_eq!(interner.entries().get(number), pool.get(code));
        }
    }
}
