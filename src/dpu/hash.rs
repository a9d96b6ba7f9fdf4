//! Keys as integers: values that SQL holds equal get the same integer or the same hash.

use std::hash::BuildHasher;

use offload_plan::Numeric;
use offload_store::{Bounds, Column, Data, Ints, simd};
pub use offload_switch::mix;

/// An integer ordered as PostgreSQL orders floats: the zeros are equal, and NaN is last.
#[inline(always)]
pub fn float_ordinal(value: f64) -> i64 {
    let bits = (value + 0.0).to_bits() as i64;
    if value.is_nan() { i64::MAX } else { bits ^ ((bits >> 63) & i64::MAX) }
}

/// Integers ordered and equal as the column's values are, for the types that have such in any batch.
pub fn ordinals(column: &Column) -> Option<Ints> {
    match &column.data {
        Data::Int(ints) => Some(ints.clone()),
        Data::Bool(flags) => {
            Some(Ints { values: simd::map(flags, i64::from).into(), bounds: Bounds { min: 0, max: 1 } })
        }
        Data::Float(values) => Some(simd::map(values, float_ordinal).into()),
        _ => None,
    }
}

fn hash_decimal(mut units: i64, mut scale: u32) -> u64 {
    while scale > 0 && units % 10 == 0 {
        (units, scale) = (units / 10, scale - 1);
    }
    (units as u64).wrapping_add(u64::from(scale) << 48)
}

pub fn hash_bytes(bytes: &[u8]) -> u64 {
    foldhash::fast::FixedState::default().hash_one(bytes)
}

fn hash_numeric(value: &Numeric) -> u64 {
    match value.trimmed() {
        Numeric::Small { units, scale } if i64::try_from(units).is_ok() => hash_decimal(units as i64, scale),
        _ => {
            let mut key = Vec::new();
            value.write_key(&mut key);
            hash_bytes(&key)
        }
    }
}

/// A word for each row, whatever form the column is in.
fn words_of(column: &Column, rows: usize) -> Vec<u64> {
    let mut words: Vec<u64> = match &column.data {
        Data::Decimal(decimals) => {
            decimals.units.values.iter().map(|&units| hash_decimal(units, decimals.scale)).collect()
        }
        Data::Numeric(values) => values.iter().map(hash_numeric).collect(),
        Data::Text(texts) if texts.pool.len() < rows / 2 => {
            let entries: Vec<u64> =
                (0..texts.pool.len() as u32).map(|code| hash_bytes(texts.pool.get(code))).collect();
            simd::gather(&entries, &texts.codes)
        }
        Data::Text(texts) => (0..rows).map(|row| hash_bytes(texts.get(row))).collect(),
        _ => {
            simd::map(&ordinals(column).expect("the other forms have ordinals").values, |value| value as u64)
        }
    };
    if let Some(valid) = &column.valid {
        simd::update(&mut words, valid, |word, valid| if valid != 0 { word } else { u64::MAX });
    }
    words
}

pub fn hash_rows(columns: &[Column], rows: usize) -> Vec<u64> {
    let mut hashes = vec![0; rows];
    for column in columns {
        simd::update(
            &mut hashes,
            &words_of(column, rows),
            |hash: u64, word| mix(hash.rotate_left(23) ^ word),
        );
    }
    hashes
}

/// The CRC-32C of each row. Partitioning uses it, so the rows of a partition still differ in `hash_rows`.
pub fn crc_rows(columns: &[Column], rows: usize) -> Vec<u32> {
    let mut crcs = vec![0; rows];
    columns.iter().for_each(|column| simd::update_crcs(&mut crcs, &words_of(column, rows)));
    crcs
}

/// Numbers distinct words from 0, in an open-addressing table.
pub struct WordTable {
    /// A word and its number plus one, so that zeroed memory is an empty table.
    entries: Vec<(u64, u32)>,
    len: usize,
}

/// Lookups fetch the entry this many words ahead of its use.
const PREFETCH_DISTANCE: usize = 16;

impl WordTable {
    pub const ENTRY_BYTES: usize = 16;

    pub fn with_capacity(words: usize) -> Self {
        Self { entries: vec![(0, 0); (2 * words).next_power_of_two().max(16)], len: 0 }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    #[inline(always)]
    fn home(&self, word: u64) -> usize {
        mix(word) as usize & (self.entries.len() - 1)
    }

    /// The entry that holds `word`, or the free one where it belongs.
    #[inline(always)]
    fn locate(&self, word: u64) -> usize {
        let mut index = self.home(word);
        while self.entries[index].1 != 0 && self.entries[index].0 != word {
            index = (index + 1) & (self.entries.len() - 1);
        }
        index
    }

    #[inline(always)]
    fn prefetch(&self, words: &[u64], row: usize) {
        if let Some(&word) = words.get(row + PREFETCH_DISTANCE) {
            simd::prefetch(self.entries.as_ptr().wrapping_add(self.home(word)));
        }
    }

    /// The number of each word, or `u32::MAX`.
    pub fn find_all(&self, words: &[u64]) -> Vec<u32> {
        let find = |(row, &word): (usize, &u64)| {
            self.prefetch(words, row);
            self.entries[self.locate(word)].1.wrapping_sub(1)
        };
        words.iter().enumerate().map(find).collect()
    }

    /// The number of each word, adding those that are new.
    pub fn insert_all(&mut self, words: &[u64]) -> Vec<u32> {
        if 2 * (self.len + words.len()) > self.entries.len() {
            let old =
                std::mem::replace(&mut self.entries, Self::with_capacity(self.len + words.len()).entries);
            for entry in old.into_iter().filter(|entry| entry.1 != 0) {
                let index = self.locate(entry.0);
                self.entries[index] = entry;
            }
        }
        let insert = |(row, &word): (usize, &u64)| {
            self.prefetch(words, row);
            let index = self.locate(word);
            if self.entries[index].1 == 0 {
                self.len += 1;
                self.entries[index] = (word, self.len as u32);
            }
            self.entries[index].1 - 1
        };
        words.iter().enumerate().map(insert).collect()
    }
}

/// Packs several integer keys, each within known bounds, into one word.
#[derive(Debug, Clone, Default)]
pub struct Packing {
    /// The bounds of each key, and whether it has a code for null after them.
    pub keys: Vec<(Bounds, bool)>,
}

impl Packing {
    /// How many different words there can be, if they fit in 63 bits.
    pub fn size(&self) -> Option<u64> {
        let codes = |(bounds, nullable): &(Bounds, bool)| bounds.span().checked_add(1 + u64::from(*nullable));
        self.keys
            .iter()
            .try_fold(1u64, |size, key| size.checked_mul(codes(key)?))
            .filter(|size| *size < 1 << 63)
    }

    /// The word of each row. It is meaningless for a row with a key outside the bounds.
    pub fn pack(&self, keys: &[(Ints, Option<&[u8]>)], rows: usize) -> Vec<u64> {
        let mut words: Option<Vec<u64>> = None;
        for ((ints, valid), &(bounds, nullable)) in keys.iter().zip(&self.keys) {
            let (null, codes) = (bounds.span() + 1, bounds.span() + 1 + u64::from(nullable));
            let code = move |value: i64| value.wrapping_sub(bounds.min) as u64;
            let shift = move |word: u64, code: u64| word.wrapping_mul(codes).wrapping_add(code);
            let with_nulls = valid.map(|valid| {
                simd::zip(&ints.values, valid, |value, valid| if valid != 0 { code(value) } else { null })
            });
            match (&mut words, with_nulls) {
                (None, with_nulls) => {
                    words = Some(with_nulls.unwrap_or_else(|| simd::map(&ints.values, code)))
                }
                (Some(words), Some(codes)) => simd::update(words, &codes, shift),
                (Some(words), None) => {
                    simd::update(words, &ints.values, move |word, value| shift(word, code(value)))
                }
            }
        }
        words.unwrap_or_else(|| vec![0; rows])
    }
}
