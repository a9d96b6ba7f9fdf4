//! Which rows of a tile survive: bit masks, and their conversion to lists of rows.

#[cfg(target_arch = "x86_64")]
mod x86;

use std::borrow::Cow;
use std::mem::MaybeUninit;
use std::ops::Range;

use offload_plan::interrupt::Paced;

use crate::simd::{self, Level};

/// Rows in a tile. One decoded column takes 16 KiB, so a task's working set stays in the inner caches.
pub const TILE: usize = 2048;

/// A bit for each row of a tile.
#[derive(Clone, PartialEq, Eq, Debug)]
pub struct Mask([u64; TILE / 64]);

/// Some rows of a tile.
#[derive(Clone, Copy)]
pub enum Rows<'a> {
    All,
    /// Counted from the tile's start. They ascend, and may go on into later tiles.
    Listed(&'a [u32]),
    Kept(&'a Mask),
}

impl<'a> From<Option<&'a [u32]>> for Rows<'a> {
    fn from(rows: Option<&'a [u32]>) -> Self {
        rows.map_or(Self::All, Self::Listed)
    }
}

impl<'a> Rows<'a> {
    /// Nothing stands for all rows.
    pub fn list(self) -> Option<Cow<'a, [u32]>> {
        match self {
            Self::All => None,
            Self::Listed(rows) => Some(rows.into()),
            Self::Kept(mask) => Some(mask.rows().into()),
        }
    }

    /// The tiles that they reach from `tile`.
    pub fn tiles(self, tile: usize) -> Range<usize> {
        tile..tile + 1 + if let Self::Listed([.., last]) = self { *last as usize / TILE } else { 0 }
    }
}

impl Mask {
    #[inline]
    pub fn first(rows: usize) -> Self {
        let mut mask = Self([0; TILE / 64]);
        mask.set_first(rows);
        mask
    }

    #[inline]
    pub fn set_first(&mut self, rows: usize) {
        self.0.fill(u64::MAX);
        if rows < TILE {
            self.clear(rows..TILE);
        }
    }

    pub fn of(rows: &[u32]) -> Self {
        let mut mask = Self([0; TILE / 64]);
        rows.iter().for_each(|&row| mask.0[row as usize / 64] |= 1 << (row % 64));
        mask
    }

    pub fn keep_flagged(&mut self, flags: &[u8]) {
        self.keep_range(flags, 1, 0);
    }

    /// Keeps the rows whose value plus `first` is a set bit of `bitmap`, which ends with a clear word.
    pub fn keep_members<L: Lane>(&mut self, values: &[L], first: u32, bitmap: &[u64]) {
        self.keep_members_at(Level::current(), values, first, bitmap);
    }

    fn keep_members_at<L: Lane>(&mut self, level: Level, values: &[L], first: u32, bitmap: &[u64]) {
        assert!(size_of::<L>() <= 4 && (1..1 << 25).contains(&bitmap.len()));
        let (blocks, rest) = values.as_chunks::<64>();
        let words = self.0.iter_mut().zip(blocks).filter(|(word, _)| **word != 0);
        match level {
            #[cfg(target_arch = "x86_64")]
            Level::Avx2 | Level::Avx512 if size_of::<L>() == 1 => {
                let window = [0, 64, 128, 192].map(|start| bits_at(bitmap, first.wrapping_add(start)));
                // SAFETY: callers pass a level whose features were detected.
                unsafe { x86::keep_byte_members_avx2(words, window) }
            }
            // SAFETY: callers pass a level whose features were detected, and the sizes were checked above.
            #[cfg(target_arch = "x86_64")]
            Level::Avx512 => unsafe { x86::keep_members_avx512(words, first, bitmap) },
            // SAFETY: as above.
            #[cfg(target_arch = "x86_64")]
            Level::Avx2 => unsafe { x86::keep_members_avx2(words, first, bitmap) },
            _ => words.for_each(|(word, block)| *word &= member_bits(block, first, bitmap)),
        }
        if !rest.is_empty() {
            self.0[blocks.len()] &= member_bits(rest, first, bitmap);
        }
    }

    #[inline]
    pub fn count(&self) -> usize {
        simd::reduce(&self.0, 0, |count, word| count + word.count_ones() as usize)
    }

    /// `rows` must not be empty.
    #[inline]
    pub fn count_within(&self, rows: Range<usize>) -> usize {
        let (first, last) = (rows.start / 64, (rows.end - 1) / 64);
        let before = self.0[first] & !(u64::MAX << (rows.start % 64));
        let after = self.0[last] >> ((rows.end - 1) % 64) >> 1;
        let all: u32 = self.0[first..=last].iter().map(|word| word.count_ones()).sum();
        (all - before.count_ones() - after.count_ones()) as usize
    }

    pub fn keep(&mut self, rows: &Self) {
        self.keep_bits(&rows.0);
    }

    pub fn remove(&mut self, rows: &Self) {
        self.0.iter_mut().zip(&rows.0).for_each(|(mine, other)| *mine &= !other);
    }

    pub fn is_empty(&self) -> bool {
        self.0.iter().all(|&word| word == 0)
    }

    #[inline]
    pub fn clear(&mut self, rows: Range<usize>) {
        clear_bits(&mut self.0, rows);
    }

    /// The bits of 64 rows from `first` on, which may pass the end.
    #[inline]
    pub fn bits_from(&self, first: usize) -> u64 {
        let word = |at: usize| u128::from(self.0.get(at).copied().unwrap_or(0));
        ((word(first / 64 + 1) << 64 | word(first / 64)) >> (first % 64)) as u64
    }

    pub fn keep_bits(&mut self, words: &[u64]) {
        self.0.iter_mut().zip(words).for_each(|(mine, other)| *mine &= other);
    }

    /// Keeps the rows whose value is in `low..=low + span`.
    pub fn keep_range<L: Lane>(&mut self, values: &[L], low: L, span: L) {
        self.keep_range_at(Level::current(), values, low, span);
    }

    fn keep_range_at<L: Lane>(&mut self, level: Level, values: &[L], low: L, span: L) {
        let (blocks, rest) = values.as_chunks::<64>();
        let words = self.0.iter_mut().zip(blocks);
        match level {
            // SAFETY: callers pass a level whose features were detected.
            #[cfg(target_arch = "x86_64")]
            Level::Avx512 => unsafe { x86::keep_range_avx512(words, low, span) },
            // SAFETY: as above.
            #[cfg(target_arch = "x86_64")]
            Level::Avx2 => unsafe { x86::keep_range_avx2(words, low, span) },
            _ => words.for_each(|(word, block)| *word &= range_bits(block, low, span)),
        }
        if !rest.is_empty() {
            self.0[blocks.len()] &= range_bits(rest, low, span);
        }
    }

    /// The values of the surviving rows. Lanes have at most 32 bits.
    pub fn compress<L: Lane>(&self, values: &[L]) -> Vec<u32> {
        self.compress_at(Level::current(), values)
    }

    fn compress_at<L: Lane>(&self, level: Level, values: &[L]) -> Vec<u32> {
        let mut kept = Vec::with_capacity(values.len() + 16);
        let blocks = values.as_chunks::<64>().0;
        match level {
            // SAFETY: the level was detected, and `kept` has room for every value and 16 more.
            #[cfg(target_arch = "x86_64")]
            Level::Avx512 => unsafe { x86::compress_avx512(&self.0, blocks, &mut kept) },
            // SAFETY: as above.
            #[cfg(target_arch = "x86_64")]
            Level::Avx2 => unsafe { x86::compress_avx2(&self.0, blocks, &mut kept) },
            _ => {}
        }
        let done = if level == Level::Portable { 0 } else { blocks.len() };
        for (mut word, block) in self.0[done..].iter().copied().zip(values[64 * done..].chunks(64)) {
            while word != 0 {
                kept.push(block[word.trailing_zeros() as usize].into() as u32);
                word &= word - 1;
            }
        }
        kept
    }

    /// The sum of the values of the surviving rows.
    pub fn sum<L: Lane>(&self, values: &[L]) -> u128 {
        self.sum_at(Level::current(), values)
    }

    fn sum_at<L: Lane>(&self, level: Level, values: &[L]) -> u128 {
        let (blocks, rest) = values.as_chunks::<64>();
        let whole = match level {
            // SAFETY: callers pass a level whose features were detected.
            #[cfg(target_arch = "x86_64")]
            Level::Avx512 if size_of::<L>() <= 4 => unsafe { x86::sum_avx512(&self.0, blocks) }.into(),
            // SAFETY: as above.
            #[cfg(target_arch = "x86_64")]
            Level::Avx2 if size_of::<L>() <= 4 => unsafe { x86::sum_avx2(&self.0, blocks) }.into(),
            _ => simd::vectorized(
                #[inline(always)]
                || {
                    let mut sum = 0;
                    for (word, block) in self.0.iter().zip(blocks) {
                        sum += sum_of_set(*word, block);
                    }
                    sum
                },
            ),
        };
        whole + self.0.get(blocks.len()).map_or(0, |word| sum_of_set(*word, rest))
    }

    /// The surviving rows, ascending.
    pub fn rows(&self) -> Vec<u32> {
        let mut rows = Vec::new();
        self.append_rows(Level::current(), 0, &mut rows);
        rows
    }

    /// How many bits a word has cannot be predicted. So its first few are written whether or not they are there, and the
    /// next word's overwrite the surplus.
    fn append_sparse_rows(&self, count: usize, first: u32, rows: &mut Vec<u32>) {
        const AT_ONCE: usize = 4;
        let mut end = rows.len();
        rows.resize(end + count + AT_ONCE, 0);
        simd::vectorized(
            #[inline(always)]
            || {
                for (start, mut word) in (first..).step_by(64).zip(self.0) {
                    let mut at = end;
                    end += word.count_ones() as usize;
                    loop {
                        for slot in &mut rows[at..at + AT_ONCE] {
                            *slot = start + word.trailing_zeros();
                            word &= word.wrapping_sub(1);
                        }
                        at += AT_ONCE;
                        if word == 0 {
                            break;
                        }
                    }
                }
            },
        );
        rows.truncate(end);
    }

    fn append_rows(&self, level: Level, first: u32, rows: &mut Vec<u32>) {
        let count = self.count();
        // Below one row in 32, visiting each set bit beats expanding every byte.
        let level = if count < TILE / 32 { Level::Portable } else { level };
        rows.reserve(count + 16);
        match level {
            // SAFETY: the level was detected, and `rows` has room for the set bits and 16 more.
            #[cfg(target_arch = "x86_64")]
            Level::Avx512 => unsafe { x86::append_rows_avx512(&self.0, first, rows) },
            // SAFETY: as above.
            #[cfg(target_arch = "x86_64")]
            Level::Avx2 => unsafe { x86::append_rows_avx2(&self.0, first, rows) },
            _ => self.append_sparse_rows(count, first, rows),
        }
    }
}

#[inline(always)]
pub fn clear_bits(words: &mut [u64], rows: Range<usize>) {
    if rows.is_empty() {
        return;
    }
    let first = rows.start / 64;
    let last = (rows.end - 1) / 64;
    let from = u64::MAX << (rows.start % 64);
    let until = u64::MAX >> (63 - (rows.end - 1) % 64);
    // Whether a heap block's rows lie in one word or in two is not worth a branch.
    let apart = u64::from(first != last).wrapping_neg();
    words[first] &= !(from & (until | apart));
    words[last] &= !(until & apart);
    if last > first + 1 {
        words[first + 1..last].fill(0);
    }
}

/// The positions at which `flags` holds `wanted`.
pub fn flagged_rows(flags: &[u8], wanted: bool) -> Vec<u32> {
    let mut rows = Vec::new();
    for (tile, flags) in flags.chunks(TILE).enumerate() {
        let mut mask = Mask::first(flags.len());
        mask.keep_range(flags, wanted.into(), 0);
        mask.append_rows(Level::current(), (tile * TILE) as u32, &mut rows);
    }
    rows
}

/// Gives each row of a tile the value of its run, and tells whether it could. A bit of `starts` marks each run's first
/// row. It takes a processor that permutes lanes of this width, and 8 more `values` than there are runs.
pub fn expand_runs<L: Lane>(
    starts: &[u64; TILE / 64],
    values: &[L],
    into: &mut [MaybeUninit<L>; TILE],
) -> bool {
    #[cfg(target_arch = "x86_64")]
    if Level::current() > Level::Portable && size_of::<L>() <= 4 {
        // SAFETY: every level above the portable one has AVX2.
        return unsafe { x86::expand_runs_avx2(starts, values, into) };
    }
    let _ = (starts, values, into);
    false
}

/// Those of `rows` that pass `test`, found without a branch on the outcome.
#[inline(always)]
pub fn select_rows(
    rows: impl ExactSizeIterator<Item = u32>,
    mut test: impl FnMut(usize) -> bool,
) -> Vec<u32> {
    let mut kept = vec![0; rows.len()];
    let mut count = 0;
    for row in rows {
        kept[count] = row;
        count += usize::from(test(row as usize));
    }
    kept.truncate(count);
    kept
}

/// An unsigned integer that encoded values are stored in.
pub trait Lane: Copy + Into<u64> + arrow_buffer::ArrowNativeType {
    fn truncate(value: u64) -> Self;
    fn within(self, low: Self, span: Self) -> bool;
}

macro_rules! lanes {
    ($($lane:ty),*) => {$(
        impl Lane for $lane {
            #[inline(always)]
            fn truncate(value: u64) -> Self {
                value as Self
            }

            #[inline(always)]
            fn within(self, low: Self, span: Self) -> bool {
                self.wrapping_sub(low) <= span
            }
        }
    )*};
}
lanes!(u8, u16, u32, u64);

#[inline(always)]
fn range_bits<L: Lane>(values: &[L], low: L, span: L) -> u64 {
    let mut flags = [0u8; 64];
    flags.iter_mut().zip(values).for_each(|(flag, value)| *flag = value.within(low, span).into());
    // The product moves the low bit of each of eight bytes into the top byte.
    let pack = |bytes: &[u8; 8]| u64::from_le_bytes(*bytes).wrapping_mul(0x0102_0408_1020_4080) >> 56;
    flags.as_chunks::<8>().0.iter().rev().fold(0, |bits, bytes| bits << 8 | pack(bytes))
}

#[inline(always)]
fn sum_of_set<L: Lane>(word: u64, values: &[L]) -> u128 {
    let mut low = 0u64;
    let mut high = 0u64;
    for (bit, &value) in values.iter().enumerate() {
        let kept = value.into() & (word >> bit & 1).wrapping_neg();
        low = low.wrapping_add(kept & 0xffff_ffff);
        high = high.wrapping_add(kept >> 32);
    }
    u128::from(low) + (u128::from(high) << 32)
}

/// The 64 bits of a bitmap from `first` on, which wraps around. Those outside it are clear.
#[cfg(target_arch = "x86_64")]
fn bits_at(bitmap: &[u64], first: u32) -> u64 {
    let word = |bit: u32| u128::from(bitmap.get(bit as usize / 64).copied().unwrap_or(0));
    ((word(first.wrapping_add(64)) << 64 | word(first)) >> (first % 64)) as u64
}

#[inline(always)]
fn member_bits<L: Lane>(values: &[L], first: u32, bitmap: &[u64]) -> u64 {
    values.iter().rev().fold(0, |bits, &value| {
        let bit = first.wrapping_add(value.into() as u32) as usize;
        bits << 1 | bitmap[(bit / 64).min(bitmap.len() - 1)] >> (bit % 64) & 1
    })
}

/// Cuts `rows` rows into runs. `continues` says whether a row belongs with the one before it.
pub fn runs_of(rows: usize, continues: impl Fn(usize) -> bool) -> Vec<Range<u32>> {
    let ends = (1..=rows).paced().filter(|&row| row == rows || !continues(row));
    ends.scan(0, |start, end| Some(std::mem::replace(start, end as u32)..end as u32)).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn check_lane<L: Lane>(random: &mut fastrand::Rng) {
        for _ in 0..200 {
            let len = if random.bool() { TILE } else { random.usize(..TILE) };
            let values: Vec<L> = (0..len).map(|_| L::truncate(random.u64(..))).collect();
            let a = L::truncate(random.u64(..)).into();
            let b = L::truncate(random.u64(..)).into();
            let low = a.min(b);
            let span = a.abs_diff(b) >> random.u32(..8);
            let inside = |row: &u32| (low..=low + span).contains(&values[*row as usize].into());
            let expected: Vec<u32> = (0..len as u32).filter(inside).map(|row| row + 7).collect();
            for level in Level::available() {
                let mut mask = Mask::first(len);
                let mut rows = Vec::new();
                mask.keep_range_at(level, &values, L::truncate(low), L::truncate(span));
                mask.append_rows(level, 7, &mut rows);
                assert_eq!(rows, expected, "{level:?}");
            }
        }
    }

    #[test]
    fn a_cleared_range_loses_just_its_rows() {
        let mut random = fastrand::Rng::with_seed(5);
        for _ in 0..2000 {
            let start = random.usize(..=TILE);
            let rows = start..TILE.min(start + (random.usize(..=TILE) >> random.u32(..12)));
            let mut mask = Mask::first(TILE);
            mask.clear(rows.clone());
            assert!((0..rows.start).chain(rows.end..TILE).eq(mask.rows().iter().map(|row| *row as usize)));
        }
    }

    #[test]
    fn every_level_selects_the_rows_in_range() {
        let mut random = fastrand::Rng::with_seed(2);
        check_lane::<u8>(&mut random);
        check_lane::<u16>(&mut random);
        check_lane::<u32>(&mut random);
        check_lane::<u64>(&mut random);
    }

    fn check_members<L: Lane>(random: &mut fastrand::Rng) {
        for (words, is_sorted) in
            [1, 2, 16, 17, 60, 900].into_iter().flat_map(|words| [(words, false), (words, true)])
        {
            let bitmap: Vec<u64> = (1..words).map(|_| random.u64(..)).chain([0]).collect();
            let mut values: Vec<L> = (0..TILE - 9).map(|_| L::truncate(random.u64(..80 * words))).collect();
            if is_sorted {
                values.sort_by_key(|value| (*value).into());
            }
            let is_set =
                |bit: u64| bitmap.get(bit as usize / 64).is_some_and(|word| word >> (bit % 64) & 1 != 0);
            let is_member = |row: &u32| values[*row as usize].into().checked_sub(5).is_some_and(is_set);
            for level in Level::available() {
                let mut mask = Mask::first(values.len());
                mask.clear(60..130);
                let expected: Vec<u32> = mask.rows().into_iter().filter(is_member).collect();
                mask.keep_members_at(level, &values, -5i32 as u32, &bitmap);
                assert_eq!(mask.rows(), expected, "{level:?}");
                let kept = expected.iter().map(|&row| values[row as usize].into() as u32);
                assert_eq!(mask.sum_at(level, &values), kept.clone().map(u128::from).sum(), "{level:?}");
                assert!(mask.compress_at(level, &values).into_iter().eq(kept), "{level:?}");
            }
        }
    }

    #[test]
    fn every_level_selects_the_members_of_a_bitmap() {
        let mut random = fastrand::Rng::with_seed(2);
        check_members::<u8>(&mut random);
        check_members::<u16>(&mut random);
        check_members::<u32>(&mut random);
    }

    #[test]
    fn clearing_a_range_leaves_the_rest() {
        let mut mask = Mask::first(200);
        mask.clear(3..197);
        assert_eq!(mask.rows(), [0, 1, 2, 197, 198, 199]);
    }
}
