//! Numbers keys that do not fit one word.

use crate::hash::mix;
use crate::numbering::{Keys, Numbering};
use crate::{Part, simd};

/// A row of words for each key: its parts, and then a bit for each part that is null.
#[derive(Default)]
pub struct WideTable {
    numbering: Numbering,
    known: Vec<i64>,
}

struct Rows<'a> {
    known: &'a mut Vec<i64>,
    batch: &'a [i64],
    width: usize,
}

impl Keys for Rows<'_> {
    #[inline(always)]
    fn is(&self, number: u32, row: usize) -> bool {
        let own = &self.batch[row * self.width..][..self.width];
        own.iter().zip(&self.known[number as usize * self.width..]).all(|(a, b)| a == b)
    }

    #[inline(always)]
    fn add(&mut self, row: usize) {
        self.known.extend(self.batch[row * self.width..][..self.width].iter().copied());
    }

    #[inline(always)]
    fn prefetch(&self, number: u32, is_located: bool) {
        if !is_located {
            simd::prefetch(self.known.as_ptr().wrapping_add(number as usize * self.width));
        }
    }
}

impl WideTable {
    pub fn insert_all(&mut self, keys: &[Part], rows: usize) -> Vec<u32> {
        let width = keys.len() + keys.len().div_ceil(64);
        let mut batch = vec![0; rows * width];
        let mut hashes = vec![0u64; rows];
        for (part, key) in keys.iter().enumerate() {
            let (ints, valid) = (key.ints(), key.valid);
            let zeroed = valid.map(|valid| simd::zip(&ints, valid, |value, valid| value * i64::from(valid)));
            let values = zeroed.as_deref().unwrap_or(&ints);
            simd::update(&mut hashes, values, |hash, value| mix(hash.rotate_left(23) ^ value as u64));
            batch.chunks_exact_mut(width).zip(values).for_each(|(row, value)| row[part] = *value);
            for (row, valid) in batch.chunks_exact_mut(width).zip(valid.unwrap_or_default()) {
                row[keys.len() + part / 64] |= i64::from(valid ^ 1) << (part % 64);
            }
        }
        let rows = &mut Rows { known: &mut self.known, batch: &batch, width };
        self.numbering.number_all(&simd::map(&hashes, |hash| hash as u32), rows)
    }
}
