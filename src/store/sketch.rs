//! HyperLogLog sketches, which count a column's distinct values and merge across chunks.

use offload_plan::Type;

use crate::ColumnBuilder;

/// 1024 registers give a standard error of about 3%.
const INDEX_BITS: u32 = 10;

#[derive(Debug, Clone)]
pub(crate) struct Sketch(pub Vec<u8>);

impl Default for Sketch {
    fn default() -> Self {
        Self(vec![0; 1 << INDEX_BITS])
    }
}

impl Sketch {
    pub fn of(column: &ColumnBuilder) -> Self {
        let mut sketch = Self::default();
        let mut start = 0;
        for end in column.nulls.iter().copied().chain([column.len() as u32]) {
            match column.ty {
                Type::Text => (start..end).for_each(|row| sketch.add(digest(column.texts.get(row)))),
                _ => column.ints[start as usize..end as usize].iter().for_each(|int| sketch.add(*int as u64)),
            }
            start = end + 1;
        }
        for (_, value) in &column.exceptions {
            sketch.add(crc32fast::hash(&postcard::to_stdvec(value).expect("a numeric serializes")).into());
        }
        sketch
    }

    #[inline]
    fn add(&mut self, value: u64) {
        let hash = mix(value);
        let register = &mut self.0[(hash >> (64 - INDEX_BITS)) as usize];
        let rank = (hash | 1 << (64 - INDEX_BITS)).trailing_zeros() as u8 + 1;
        // It seldom rises, and a store for each row would make repeated values wait for each other.
        if rank > *register {
            *register = rank;
        }
    }

    pub fn merge(&mut self, registers: &[u8]) {
        self.0.iter_mut().zip(registers).for_each(|(mine, other)| *mine = (*mine).max(*other));
    }

    pub fn estimate(&self) -> f64 {
        let registers = self.0.len() as f64;
        let raw =
            0.72 * registers * registers / self.0.iter().map(|&rank| (-f64::from(rank)).exp2()).sum::<f64>();
        let empty = self.0.iter().filter(|&&rank| rank == 0).count() as f64;
        if raw <= 2.5 * registers && empty > 0.0 { registers * (registers / empty).ln() } else { raw }
    }
}

/// Sketches are stored, so their hash is spelled out here and not taken from a crate that may change it.
fn mix(value: u64) -> u64 {
    let mixed = (0..2).fold(value.wrapping_add(0x9e37_79b9_7f4a_7c15), |x, _| {
        (x ^ x >> 32).wrapping_mul(0xd6e8_feb8_6659_fd93)
    });
    mixed ^ mixed >> 32
}

fn digest(text: &[u8]) -> u64 {
    let (words, rest) = text.as_chunks();
    let last = text.last_chunk().map_or_else(
        || rest.iter().fold(0, |word, &byte| word << 8 | u64::from(byte)),
        |last| u64::from_le_bytes(*last),
    );
    let step = |hash: u64, word: &[u8; 8]| {
        (hash ^ u64::from_le_bytes(*word)).wrapping_mul(0xd6e8_feb8_6659_fd93).rotate_left(29)
    };
    words.iter().fold(text.len() as u64, step) ^ last
}
