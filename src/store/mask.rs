//! Which rows of a tile survive: bit masks, and their conversion to lists of rows.

use std::ops::Range;

use crate::simd::{self, Level};

/// Rows in a tile. One decoded column takes 16 KiB, so a task's working set stays in the inner caches.
pub const TILE: usize = 2048;

/// A bit for each row of a tile.
#[derive(Clone, PartialEq, Eq, Debug)]
pub struct Mask([u64; TILE / 64]);

impl Mask {
    pub fn first(rows: usize) -> Self {
        Self(std::array::from_fn(|word| low_bits(rows.saturating_sub(word * 64))))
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
    pub(crate) fn keep_members<L: Lane>(&mut self, values: &[L], first: u32, bitmap: &[u64]) {
        self.keep_members_at(Level::current(), values, first, bitmap);
    }

    fn keep_members_at<L: Lane>(&mut self, level: Level, values: &[L], first: u32, bitmap: &[u64]) {
        assert!(size_of::<L>() <= 4 && (1..1 << 25).contains(&bitmap.len()));
        let (blocks, rest) = values.as_chunks::<64>();
        let words = self.0.iter_mut().zip(blocks).filter(|(word, _)| **word != 0);
        match level {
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

    pub fn count(&self) -> usize {
        simd::reduce(&self.0, 0, |count, word| count + word.count_ones() as usize)
    }

    pub fn is_empty(&self) -> bool {
        self.0.iter().all(|&word| word == 0)
    }

    pub fn clear(&mut self, rows: Range<usize>) {
        for word in rows.start / 64..rows.end.div_ceil(64) {
            self.0[word] &=
                !(low_bits(rows.end - word * 64) & !low_bits(rows.start.saturating_sub(word * 64)));
        }
    }

    pub(crate) fn keep_bits(&mut self, words: &[u64]) {
        self.0.iter_mut().zip(words).for_each(|(mine, other)| *mine &= other);
    }

    /// Keeps the rows whose value is in `low..=low + span`.
    pub(crate) fn keep_range<L: Lane>(&mut self, values: &[L], low: L, span: L) {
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

    /// The surviving rows, ascending.
    pub fn rows(&self) -> Vec<u32> {
        let mut rows = Vec::new();
        self.append_rows(Level::current(), 0, &mut rows);
        rows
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
            _ => {
                for (start, mut word) in (first..).step_by(64).zip(self.0) {
                    while word != 0 {
                        rows.push(start + word.trailing_zeros());
                        word &= word - 1;
                    }
                }
            }
        }
    }
}

fn low_bits(count: usize) -> u64 {
    if count >= 64 { u64::MAX } else { (1 << count) - 1 }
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
pub(crate) trait Lane: Copy + Into<u64> + arrow_buffer::ArrowNativeType {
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
fn member_bits<L: Lane>(values: &[L], first: u32, bitmap: &[u64]) -> u64 {
    values.iter().rev().fold(0, |bits, &value| {
        let bit = first.wrapping_add(value.into() as u32) as usize;
        bits << 1 | bitmap[(bit / 64).min(bitmap.len() - 1)] >> (bit % 64) & 1
    })
}

#[cfg(target_arch = "x86_64")]
mod x86 {
    use std::arch::x86_64::*;

    use super::Lane;

    #[target_feature(enable = "avx2")]
    pub fn keep_range_avx2<'a, L: Lane>(
        words: impl Iterator<Item = (&'a mut u64, &'a [L; 64])>,
        low: L,
        span: L,
    ) {
        let (low, span): (u64, u64) = (low.into(), span.into());
        for (word, block) in words {
            // SAFETY: a block has `2 * size_of::<L>()` registers, and each arm reads just those.
            let load = |i: usize| unsafe { _mm256_loadu_si256(block.as_ptr().cast::<__m256i>().add(i)) };
            // An unsigned `x <= span` is `min(x, span) == x`.
            let bits = match size_of::<L>() {
                1 => (0..2).fold(0, |bits, i| {
                    let x = _mm256_sub_epi8(load(i), _mm256_set1_epi8(low as i8));
                    let hit = _mm256_cmpeq_epi8(_mm256_min_epu8(x, _mm256_set1_epi8(span as i8)), x);
                    bits | u64::from(_mm256_movemask_epi8(hit) as u32) << (32 * i)
                }),
                2 => (0..2).fold(0, |bits, i| {
                    let hit = |i| {
                        let x = _mm256_sub_epi16(load(i), _mm256_set1_epi16(low as i16));
                        _mm256_cmpeq_epi16(_mm256_min_epu16(x, _mm256_set1_epi16(span as i16)), x)
                    };
                    let packed = _mm256_permute4x64_epi64::<0b11_01_10_00>(_mm256_packs_epi16(
                        hit(2 * i),
                        hit(2 * i + 1),
                    ));
                    bits | u64::from(_mm256_movemask_epi8(packed) as u32) << (32 * i)
                }),
                4 => (0..8).fold(0, |bits, i| {
                    let x = _mm256_sub_epi32(load(i), _mm256_set1_epi32(low as i32));
                    let hit = _mm256_cmpeq_epi32(_mm256_min_epu32(x, _mm256_set1_epi32(span as i32)), x);
                    bits | (_mm256_movemask_ps(_mm256_castsi256_ps(hit)) as u64) << (8 * i)
                }),
                // There is no unsigned 64-bit minimum, so compare as signed with the top bits flipped.
                _ => !(0..16).fold(0, |bits, i| {
                    let x = _mm256_sub_epi64(load(i), _mm256_set1_epi64x(low as i64 ^ i64::MIN));
                    let miss = _mm256_cmpgt_epi64(x, _mm256_set1_epi64x(span as i64 ^ i64::MIN));
                    bits | (_mm256_movemask_pd(_mm256_castsi256_pd(miss)) as u64) << (4 * i)
                }),
            };
            *word &= bits;
        }
    }

    #[target_feature(enable = "avx512f,avx512bw")]
    pub fn keep_range_avx512<'a, L: Lane>(
        words: impl Iterator<Item = (&'a mut u64, &'a [L; 64])>,
        low: L,
        span: L,
    ) {
        let (low, span): (u64, u64) = (low.into(), span.into());
        for (word, block) in words {
            *word &= (0..size_of::<L>()).fold(0, |bits, i| {
                // SAFETY: a block has `size_of::<L>()` registers.
                let x = unsafe { _mm512_loadu_si512(block.as_ptr().cast::<__m512i>().add(i)) };
                let hit: u64 = match size_of::<L>() {
                    1 => _mm512_cmple_epu8_mask(
                        _mm512_sub_epi8(x, _mm512_set1_epi8(low as i8)),
                        _mm512_set1_epi8(span as i8),
                    ),
                    2 => _mm512_cmple_epu16_mask(
                        _mm512_sub_epi16(x, _mm512_set1_epi16(low as i16)),
                        _mm512_set1_epi16(span as i16),
                    )
                    .into(),
                    4 => _mm512_cmple_epu32_mask(
                        _mm512_sub_epi32(x, _mm512_set1_epi32(low as i32)),
                        _mm512_set1_epi32(span as i32),
                    )
                    .into(),
                    _ => _mm512_cmple_epu64_mask(
                        _mm512_sub_epi64(x, _mm512_set1_epi64(low as i64)),
                        _mm512_set1_epi64(span as i64),
                    )
                    .into(),
                };
                bits | hit << (64 / size_of::<L>() * i)
            });
        }
    }

    /// # Safety
    /// Lanes have at most 32 bits, and the bitmap has from 1 to `2^25` words.
    #[target_feature(enable = "avx2")]
    pub unsafe fn keep_members_avx2<'a, L: Lane>(
        words: impl Iterator<Item = (&'a mut u64, &'a [L; 64])>,
        first: u32,
        bitmap: &[u64],
    ) {
        let (first, last) = (_mm256_set1_epi32(first as i32), _mm256_set1_epi32(2 * bitmap.len() as i32 - 1));
        for (word, block) in words {
            // SAFETY: each load is of 8 lanes of the block, and each index is clamped to the bitmap.
            *word &= (0..8).fold(0, |bits, i| unsafe {
                let lanes = block.as_ptr().add(8 * i);
                let values = match size_of::<L>() {
                    1 => _mm256_cvtepu8_epi32(_mm_loadl_epi64(lanes.cast())),
                    2 => _mm256_cvtepu16_epi32(_mm_loadu_si128(lanes.cast())),
                    _ => _mm256_loadu_si256(lanes.cast()),
                };
                let offsets = _mm256_add_epi32(values, first);
                let halves = _mm256_i32gather_epi32::<4>(
                    bitmap.as_ptr().cast(),
                    _mm256_min_epu32(_mm256_srli_epi32::<5>(offsets), last),
                );
                let signs = _mm256_sllv_epi32(halves, _mm256_andnot_si256(offsets, _mm256_set1_epi32(31)));
                bits | (_mm256_movemask_ps(_mm256_castsi256_ps(signs)) as u64) << (8 * i)
            });
        }
    }

    /// # Safety
    /// As for `keep_members_avx2`.
    #[target_feature(enable = "avx512f,avx512bw")]
    pub unsafe fn keep_members_avx512<'a, L: Lane>(
        words: impl Iterator<Item = (&'a mut u64, &'a [L; 64])>,
        first: u32,
        bitmap: &[u64],
    ) {
        let (first, last) = (_mm512_set1_epi32(first as i32), _mm512_set1_epi32(2 * bitmap.len() as i32 - 1));
        // A small bitmap fits in two registers, where a permutation replaces the gather.
        let mut small = [0u64; 16];
        let is_small = bitmap.len() <= small.len();
        small.iter_mut().zip(bitmap).for_each(|(copy, word)| *copy = *word);
        // SAFETY: `small` is two registers long.
        let [low, high] = [0, 8].map(|at| unsafe { _mm512_loadu_si512(small.as_ptr().add(at).cast()) });
        for (word, block) in words {
            // SAFETY: each load is of 16 lanes of the block, and each index is clamped to the bitmap.
            *word &= (0..4).fold(0, |bits, i| unsafe {
                let lanes = block.as_ptr().add(16 * i);
                let values = match size_of::<L>() {
                    1 => _mm512_cvtepu8_epi32(_mm_loadu_si128(lanes.cast())),
                    2 => _mm512_cvtepu16_epi32(_mm256_loadu_si256(lanes.cast())),
                    _ => _mm512_loadu_si512(lanes.cast()),
                };
                let offsets = _mm512_add_epi32(values, first);
                let indexes = _mm512_min_epu32(_mm512_srli_epi32::<5>(offsets), last);
                let halves = match is_small {
                    true => _mm512_permutex2var_epi32(low, indexes, high),
                    false => _mm512_i32gather_epi32::<4>(indexes, bitmap.as_ptr().cast()),
                };
                let hit = _mm512_test_epi32_mask(_mm512_rorv_epi32(halves, offsets), _mm512_set1_epi32(1));
                bits | u64::from(hit) << (16 * i)
            });
        }
    }

    /// For each byte, the positions of its set bits, one to a byte.
    static SET_BITS: [u64; 256] = {
        let mut table = [0; 256];
        let mut byte = 1;
        while byte < 256 {
            table[byte] = table[byte & (byte - 1)] << 8 | byte.trailing_zeros() as u64;
            byte += 1;
        }
        table
    };

    /// # Safety
    /// `rows` must have spare capacity for the set bits and 8 more.
    #[target_feature(enable = "avx2,popcnt")]
    pub unsafe fn append_rows_avx2(words: &[u64], first: u32, rows: &mut Vec<u32>) {
        let (out, mut len) = (rows.as_mut_ptr(), rows.len());
        let mut start = _mm256_set1_epi32(first as i32);
        for word in words {
            for byte in word.to_le_bytes() {
                let positions = _mm256_cvtepu8_epi32(_mm_cvtsi64_si128(SET_BITS[usize::from(byte)] as i64));
                // SAFETY: `len` counts set bits only, and the store reaches 8 past it.
                unsafe { _mm256_storeu_si256(out.add(len).cast(), _mm256_add_epi32(positions, start)) };
                len += byte.count_ones() as usize;
                start = _mm256_add_epi32(start, _mm256_set1_epi32(8));
            }
        }
        // SAFETY: every slot below `len` was written.
        unsafe { rows.set_len(len) };
    }

    /// # Safety
    /// `rows` must have spare capacity for the set bits and 16 more.
    #[target_feature(enable = "avx512f,popcnt")]
    pub unsafe fn append_rows_avx512(words: &[u64], first: u32, rows: &mut Vec<u32>) {
        let (out, mut len) = (rows.as_mut_ptr(), rows.len());
        let counting = _mm512_setr_epi32(0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15);
        let mut positions = _mm512_add_epi32(counting, _mm512_set1_epi32(first as i32));
        for word in words {
            for bits in [0, 16, 32, 48].map(|shift| (word >> shift) as u16) {
                // SAFETY: `len` counts set bits only, and the store reaches 16 past it.
                unsafe {
                    _mm512_storeu_si512(out.add(len).cast(), _mm512_maskz_compress_epi32(bits, positions))
                };
                len += bits.count_ones() as usize;
                positions = _mm512_add_epi32(positions, _mm512_set1_epi32(16));
            }
        }
        // SAFETY: every slot below `len` was written.
        unsafe { rows.set_len(len) };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn check_lane<L: Lane>(random: &mut fastrand::Rng) {
        for _ in 0..200 {
            let len = if random.bool() { TILE } else { random.usize(..TILE) };
            let values: Vec<L> = (0..len).map(|_| L::truncate(random.u64(..))).collect();
            let (a, b) = (L::truncate(random.u64(..)).into(), L::truncate(random.u64(..)).into());
            let (low, span) = (a.min(b), a.abs_diff(b) >> random.u32(..8));
            let inside = |row: &u32| (low..=low + span).contains(&values[*row as usize].into());
            let expected: Vec<u32> = (0..len as u32).filter(inside).map(|row| row + 7).collect();
            for level in Level::available() {
                let (mut mask, mut rows) = (Mask::first(len), Vec::new());
                mask.keep_range_at(level, &values, L::truncate(low), L::truncate(span));
                mask.append_rows(level, 7, &mut rows);
                assert_eq!(rows, expected, "{level:?}");
            }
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
        for words in [1, 2, 16, 17, 900] {
            let bitmap: Vec<u64> = (1..words).map(|_| random.u64(..)).chain([0]).collect();
            let values: Vec<L> = (0..TILE - 9).map(|_| L::truncate(random.u64(..80 * words))).collect();
            let is_set =
                |bit: u64| bitmap.get(bit as usize / 64).is_some_and(|word| word >> (bit % 64) & 1 != 0);
            let is_member = |row: &u32| values[*row as usize].into().checked_sub(5).is_some_and(is_set);
            for level in Level::available() {
                let mut mask = Mask::first(values.len());
                mask.clear(60..130);
                let expected: Vec<u32> = mask.rows().into_iter().filter(is_member).collect();
                mask.keep_members_at(level, &values, -5i32 as u32, &bitmap);
                assert_eq!(mask.rows(), expected, "{level:?}");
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
