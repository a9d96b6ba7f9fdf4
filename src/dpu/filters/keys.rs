//! Sets of keys that a scan can test: exact bitmaps, and Bloom filters for sparse keys and for strings.

use std::sync::Arc;

use offload_store::IntVector;
use offload_vector::hash::hash_bytes;
use offload_vector::{Bounds, Column, Data, Mask, Texts, flagged_rows, simd};

use super::bloom::Bloom;
use super::meter::Meter;

/// A bitmap may always have this many bits, and beyond that this many for each key.
const FREE_BITS: u64 = 1 << 23;
const BITS_PER_KEY: u64 = 256;

/// A bit for each integer within the bounds, and then a word of zeros.
#[derive(Debug)]
pub struct Bitmap {
    bounds: Bounds,
    pub words: Vec<u64>,
}

impl Bitmap {
    pub fn suits(bounds: Bounds, keys: usize) -> bool {
        bounds.span() < FREE_BITS.max(BITS_PER_KEY * keys as u64).min(u32::MAX.into())
    }

    fn words_for(bounds: Bounds) -> usize {
        bounds.span() as usize / 64 + 2
    }

    pub fn new(keys: &[i64], bounds: Bounds) -> Self {
        let mut words = vec![0; Self::words_for(bounds)];
        let mut set = |key: i64| {
            let offset = key.wrapping_sub(bounds.min) as usize;
            words[offset / 64] |= 1 << (offset % 64);
        };
        // Neighbouring keys often share a word, and each would wait for the last. So four stretches take turns.
        let quarter = keys.len() / 4;
        (0..quarter).for_each(|at| (0..4).for_each(|stretch| set(keys[stretch * quarter + at])));
        keys[4 * quarter..].iter().copied().for_each(set);
        Self { bounds, words }
    }

    pub fn count(&self) -> usize {
        simd::reduce(&self.words, 0, |count, word| count + word.count_ones() as usize)
    }

    /// Whether it has less than one in this many of the integers within its bounds.
    pub fn is_sparser_than(&self, factor: usize) -> bool {
        factor * self.count() < 64 * self.words.len()
    }

    pub fn includes(&self, other: &Self) -> bool {
        let start = other.bounds.min.abs_diff(self.bounds.min) as usize;
        let word = |at: usize| u128::from(self.words.get(start / 64 + at).copied().unwrap_or(0));
        let covers = |(at, theirs): (usize, &u64)| {
            theirs & !(((word(at + 1) << 64 | word(at)) >> (start % 64)) as u64) == 0
        };
        self.bounds.contains(other.bounds) && other.words.iter().enumerate().all(covers)
    }

    /// Any key outside the bounds gets a bit that is clear.
    #[inline(always)]
    pub fn bit_of(&self, key: i64) -> usize {
        (key.wrapping_sub(self.bounds.min) as usize).min(self.words.len() * 64 - 1)
    }
}

#[derive(Debug)]
pub enum KeyFilter {
    /// Every integer within the bounds is a key.
    Range(Bounds),
    Bitmap(Arc<Bitmap>),
    Integers(Bounds, Bloom),
    Texts(Bloom),
}

/// The values of one key on a join's build side.
pub struct JoinKeys<'a> {
    pub column: &'a Column,
    /// If they are all the integers within some bounds, those.
    pub range: Option<Bounds>,
    /// Theirs, if the join has made it already.
    pub bitmap: Option<Arc<Bitmap>>,
}

/// Those of them that are not null, ready to become a filter.
#[derive(Clone)]
pub struct KeyValues {
    keys: Column,
    /// Absent for strings.
    pub bounds: Option<Bounds>,
    bitmap: Option<Arc<Bitmap>>,
}

impl JoinKeys<'_> {
    pub fn values(&self) -> KeyValues {
        let keys = self
            .column
            .valid
            .as_ref()
            .map_or_else(|| self.column.clone(), |valid| self.column.take(&flagged_rows(valid, true)));
        let bounds = match (&self.bitmap, &keys.data) {
            (Some(bitmap), _) => Some(bitmap.bounds),
            (None, Data::Int(ints)) => Some(Bounds::of(&ints.values)),
            (None, _) => None,
        };
        KeyValues { keys, bounds, bitmap: self.bitmap.clone() }
    }
}

impl KeyValues {
    pub fn count(&self) -> usize {
        self.keys.len()
    }

    /// The size of their bitmap, if they are dense enough for one.
    pub fn bitmap_bytes(&self) -> Option<usize> {
        self.bounds
            .filter(|bounds| Bitmap::suits(*bounds, self.count()))
            .map(|bounds| 8 * Bitmap::words_for(bounds))
    }

    pub fn into_bitmap(self) -> KeyFilter {
        let bounds = self.bounds.expect("the keys are integers");
        KeyFilter::Bitmap(
            self.bitmap.unwrap_or_else(|| Arc::new(Bitmap::new(&self.keys.ints().values, bounds))),
        )
    }

    pub fn into_bloom(self, mut bloom: Bloom) -> KeyFilter {
        match self.bounds {
            Some(bounds) => {
                self.keys.ints().values.iter().for_each(|key| bloom.insert(*key as u64));
                KeyFilter::Integers(bounds, bloom)
            }
            None => {
                (0..self.count()).for_each(|row| bloom.insert(hash_bytes(self.keys.texts().get(row))));
                KeyFilter::Texts(bloom)
            }
        }
    }
}

pub type MeteredFilter = (Arc<KeyFilter>, Arc<Meter>);

impl KeyFilter {
    /// Whether any key may lie in `zone`.
    pub fn may_meet(&self, zone: Bounds) -> bool {
        // Looking through a longer stretch of the bitmap would cost more than it can save.
        const MAX_WORDS: usize = 256;
        match self {
            Self::Bitmap(bitmap) if bitmap.bounds.overlaps(zone) => {
                let ends = [zone.min.max(bitmap.bounds.min), zone.max.min(bitmap.bounds.max)];
                let [first, last] = ends.map(|key| bitmap.bit_of(key) / 64);
                last - first > MAX_WORDS || bitmap.words[first..=last].iter().any(|&word| word != 0)
            }
            Self::Bitmap(_) => false,
            Self::Range(bounds) | Self::Integers(bounds, _) => bounds.overlaps(zone),
            Self::Texts(_) => true,
        }
    }

    /// Those of the chosen rows of a tile, or of all, whose integer may be a key.
    pub fn select(&self, values: &IntVector, tile: usize, rows: Option<&[u32]>) -> Vec<u32> {
        match self {
            Self::Range(bounds) => values.select(tile, rows, |key| (bounds.min <= key) & (key <= bounds.max)),
            Self::Bitmap(bitmap) => values.select_members(tile, rows, &bitmap.words, bitmap.bounds.min),
            Self::Integers(_, bloom) | Self::Texts(bloom) => {
                values.select(tile, rows, |key| bloom.may_hold(key as u64))
            }
        }
    }

    /// Like `select`, on a mask. Tells whether this kind of filter can do that.
    pub fn keep(&self, values: &IntVector, tile: usize, mask: &mut Mask) -> bool {
        match self {
            Self::Range(bounds) => values.keep_range(tile, *bounds, mask),
            Self::Bitmap(bitmap) => values.keep_members(tile, &bitmap.words, bitmap.bounds.min, mask),
            _ => return false,
        }
        true
    }

    /// A flag for each string that may be a key, if the keys are strings.
    pub fn test(&self, texts: &Texts) -> Vec<u8> {
        let Self::Texts(bloom) = self else { return vec![1; texts.codes.len()] };
        simd::map(&texts.pool.map(&texts.codes, hash_bytes), |hash| u8::from(bloom.may_hold(hash)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bitmap_includes_just_the_subsets_of_its_keys() {
        let mut random = fastrand::Rng::with_seed(3);
        let bitmap = |keys: &[i64]| Bitmap::new(keys, Bounds::of(keys));
        for _ in 0..2000 {
            let all: Vec<i64> = (0..40).map(|_| random.i64(-300..300)).collect();
            let mut some = all[..random.usize(1..40)].to_vec();
            some.extend(random.bool().then(|| random.i64(-400..400)));
            assert_eq!(bitmap(&all).includes(&bitmap(&some)), some.iter().all(|key| all.contains(key)));
        }
    }
}
