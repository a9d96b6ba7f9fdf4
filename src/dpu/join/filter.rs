//! Sets of keys that a scan can test: exact bitmaps, and Bloom filters for sparse keys and for strings.

use std::sync::Arc;

use offload_store::IntVector;
use offload_switch::{Bloom, Demand, Meter, Sizing};
use offload_vector::hash::hash_bytes;
use offload_vector::{Bounds, Column, Data, Mask, Texts, flagged_rows};

use crate::switch::SwitchSettings;

/// A bitmap may always have this many bits, and beyond that this many for each key.
const FREE_BITS: u64 = 1 << 23;
const BITS_PER_KEY: u64 = 256;

/// A bit for each integer within the bounds, and then a word of zeros.
#[derive(Debug)]
pub struct Bitmap {
    bounds: Bounds,
    pub(super) words: Vec<u64>,
}

impl Bitmap {
    pub(super) fn suits(bounds: Bounds, keys: usize) -> bool {
        bounds.span() < FREE_BITS.max(BITS_PER_KEY * keys as u64).min(u32::MAX.into())
    }

    fn words_for(bounds: Bounds) -> usize {
        bounds.span() as usize / 64 + 2
    }

    pub(super) fn new(keys: &[i64], bounds: Bounds) -> Self {
        let mut words = vec![0; Self::words_for(bounds)];
        for offset in keys.iter().map(|key| key.wrapping_sub(bounds.min) as usize) {
            words[offset / 64] |= 1 << (offset % 64);
        }
        Self { bounds, words }
    }

    /// Any key outside the bounds gets a bit that is clear.
    #[inline(always)]
    pub(super) fn bit_of(&self, key: i64) -> usize {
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

pub type MeteredFilter = (Arc<KeyFilter>, Arc<Meter>);

impl KeyFilter {
    /// The filters for the values of a column, best first. `bitmap` is theirs, if it has been made already.
    pub fn sizings(
        column: &Column,
        bitmap: Option<Arc<Bitmap>>,
        SwitchSettings { profile, variants, .. }: SwitchSettings,
    ) -> impl Iterator<Item = Sizing<Self>> + use<> {
        let keys = column
            .valid
            .as_ref()
            .map_or_else(|| column.clone(), |valid| column.take(&flagged_rows(valid, true)));
        let ints = if let Data::Int(ints) = &keys.data { Some(ints.values.clone()) } else { None };
        let bounds =
            ints.as_ref().map(|ints| bitmap.as_ref().map_or_else(|| Bounds::of(ints), |it| it.bounds));
        let is_wanted = variants.is_bloom_in_register.is_none();
        let exact = ints.zip(bounds).filter(|(ints, bounds)| is_wanted && Bitmap::suits(*bounds, ints.len()));
        let exact = exact.map(|(ints, bounds)| {
            let bits = u64::from(u64::BITS - bounds.span().leading_zeros());
            Sizing::new(
                "bitmap, one-sided",
                Demand::array(bits, 1, 8 * Bitmap::words_for(bounds), &profile),
                move || Self::Bitmap(bitmap.unwrap_or_else(|| Arc::new(Bitmap::new(&ints, bounds)))),
            )
        });
        let blooms =
            Bloom::sizings(keys.len(), 64, variants.is_bloom_in_register, profile).map(move |sizing| {
                let keys = keys.clone();
                Sizing { algorithm: format!("{}, one-sided", sizing.algorithm), ..sizing }.map(
                    move |mut bloom| match bounds {
                        Some(bounds) => {
                            keys.ints().values.iter().for_each(|key| bloom.insert(*key as u64));
                            Self::Integers(bounds, bloom)
                        }
                        None => {
                            (0..keys.len()).for_each(|row| bloom.insert(hash_bytes(keys.texts().get(row))));
                            Self::Texts(bloom)
                        }
                    },
                )
            });
        exact.into_iter().chain(blooms)
    }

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
        texts.codes.iter().map(|&code| u8::from(bloom.may_hold(hash_bytes(texts.pool.get(code))))).collect()
    }
}
