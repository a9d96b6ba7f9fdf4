//! Packs several integer keys, each within known bounds, into one word.

use std::num::Wrapping;
use std::ops::{Add, Mul};

use arrow_buffer::ScalarBuffer;

use crate::column::{Bounds, Ints};
use crate::{Lane, simd};

pub(crate) enum Numbers {
    Ints(ScalarBuffer<i64>),
    /// Those of strings, of which a register holds twice as many.
    Codes(ScalarBuffer<u32>),
}

/// One key of some rows, as integers.
pub struct Part<'a> {
    pub(crate) numbers: Numbers,
    pub bounds: Bounds,
    pub valid: Option<&'a [u8]>,
}

impl<'a> Part<'a> {
    pub fn new(Ints { values, bounds }: Ints, valid: Option<&'a [u8]>) -> Self {
        Self { numbers: Numbers::Ints(values), bounds, valid }
    }

    /// Of codes below `count`.
    pub(crate) fn of_codes(codes: ScalarBuffer<u32>, count: usize) -> Self {
        Self { numbers: Numbers::Codes(codes), bounds: Bounds { min: 0, max: count as i64 - 1 }, valid: None }
    }

    pub fn ints(&self) -> ScalarBuffer<i64> {
        match &self.numbers {
            Numbers::Ints(values) => values.clone(),
            Numbers::Codes(codes) => simd::map(codes, i64::from).into(),
        }
    }

    pub(crate) fn tight_bounds(&self) -> Bounds {
        match &self.numbers {
            Numbers::Ints(values) => Bounds::of(values),
            Numbers::Codes(codes) => {
                let max = simd::reduce(codes, 0, u32::max);
                Bounds { min: simd::reduce(codes, max, u32::min).into(), max: max.into() }
            }
        }
    }

    pub(crate) fn take(&self, rows: &[u32]) -> Ints {
        let values = match &self.numbers {
            Numbers::Ints(values) => simd::gather(values, rows),
            Numbers::Codes(codes) => simd::map(&simd::gather(codes, rows), i64::from),
        };
        Ints { values: values.into(), bounds: self.bounds }
    }
}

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

    /// The word of each row, in a type that holds `size`. It is meaningless for a row with a key outside the bounds.
    pub fn pack<W: Lane>(&self, parts: &[Part], rows: usize) -> Vec<W>
    where
        Wrapping<W>: Add<Output = Wrapping<W>> + Mul<Output = Wrapping<W>>,
    {
        let mut words = None;
        for (part, key) in parts.iter().zip(&self.keys) {
            words = Some(match &part.numbers {
                Numbers::Ints(values) => append(words, values, part.valid, *key),
                Numbers::Codes(codes) => append(words, codes, part.valid, *key),
            });
        }
        words.unwrap_or_else(|| vec![W::default(); rows])
    }
}

/// Adds a key to the words, as their last digit.
fn append<W: Lane, T: Copy + Into<i64>>(
    words: Option<Vec<W>>,
    values: &[T],
    valid: Option<&[u8]>,
    (bounds, nullable): (Bounds, bool),
) -> Vec<W>
where
    Wrapping<W>: Add<Output = Wrapping<W>> + Mul<Output = Wrapping<W>>,
{
    let null = W::truncate(bounds.span() + 1);
    let codes = Wrapping(W::truncate(bounds.span() + 1 + u64::from(nullable)));
    let offset = Wrapping(W::truncate(bounds.min.wrapping_neg() as u64));
    let code = move |value: T| (Wrapping(W::truncate(value.into() as u64)) + offset).0;
    let shift = move |word: W, code: W| (Wrapping(word) * codes + Wrapping(code)).0;
    let with_nulls = valid.map(|valid| {
        simd::zip(values, valid, move |value, valid| {
            std::hint::select_unpredictable(valid != 0, code(value), null)
        })
    });
    let Some(mut words) = words else { return with_nulls.unwrap_or_else(|| simd::map(values, code)) };
    match with_nulls {
        Some(codes) => simd::update(&mut words, &codes, shift),
        None => simd::update(&mut words, values, move |word, value| shift(word, code(value))),
    }
    words
}
