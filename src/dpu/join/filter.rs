//! Sets of integer keys that a scan can test: exact bitmaps, and Bloom filters for sparse keys.

use offload_store::{Bounds, IntVector};

use crate::hash::mix;

/// A bitmap may always have this many bits, and beyond that this many for each key.
const FREE_BITS: u64 = 1 << 23;
const BITS_PER_KEY: u64 = 256;
const BLOOM_BITS_PER_KEY: usize = 16;

#[derive(Debug)]
pub struct KeyFilter {
    pub(super) bounds: Bounds,
    /// Whether `words` has a bit for each integer within the bounds, and then a word of zeros.
    pub(super) exact: bool,
    pub(super) words: Vec<u64>,
}

/// The word of a Bloom filter that a key belongs to, and its three bits there.
#[inline(always)]
fn bloom_bits(key: i64, words: usize) -> (usize, u64) {
    let hash = mix(key as u64);
    (
        (hash >> 32) as usize & (words - 1),
        1 << (hash % 64) | 1 << ((hash >> 6) % 64) | 1 << ((hash >> 12) % 64),
    )
}

impl KeyFilter {
    pub(super) fn fits_bitmap(bounds: Bounds, keys: usize) -> bool {
        bounds.span() < FREE_BITS.max(BITS_PER_KEY * keys as u64).min(u32::MAX.into())
    }

    pub(super) fn new(keys: &[i64], bounds: Bounds) -> Self {
        let exact = Self::fits_bitmap(bounds, keys.len());
        let len = if exact {
            bounds.span() as usize / 64 + 2
        } else {
            (keys.len() * BLOOM_BITS_PER_KEY / 64).next_power_of_two()
        };
        let mut words = vec![0; len];
        for &key in keys {
            let offset = key.wrapping_sub(bounds.min) as usize;
            let (word, bits) = if exact { (offset / 64, 1 << (offset % 64)) } else { bloom_bits(key, len) };
            words[word] |= bits;
        }
        Self { bounds, exact, words }
    }

    /// For a bitmap, the bit of a key. Any key outside the bounds gets one that is clear.
    #[inline(always)]
    pub(super) fn bit_of(&self, key: i64) -> usize {
        (key.wrapping_sub(self.bounds.min) as usize).min(self.words.len() * 64 - 1)
    }

    /// Whether any key may lie in `zone`.
    pub fn may_meet(&self, zone: Bounds) -> bool {
        // Looking through a longer stretch of the bitmap would cost more than it can save.
        const MAX_WORDS: usize = 256;
        if !self.exact || !self.bounds.overlaps(zone) {
            return self.bounds.overlaps(zone);
        }
        let [first, last] =
            [zone.min.max(self.bounds.min), zone.max.min(self.bounds.max)].map(|key| self.bit_of(key) / 64);
        last - first > MAX_WORDS || self.words[first..=last].iter().any(|&word| word != 0)
    }

    /// Those of the chosen rows of a tile, or of all, whose value may be a key.
    pub fn select(&self, values: &IntVector, tile: usize, rows: Option<&[u32]>) -> Vec<u32> {
        let (words, min) = (self.words.as_slice(), self.bounds.min);
        if self.exact {
            return values.select_members(tile, rows, words, min);
        }
        values.select(tile, rows, move |key| {
            let (word, bits) = bloom_bits(key, words.len());
            words[word] & bits == bits
        })
    }
}
