//! The kernels of masks in AVX2 and AVX-512.

use std::arch::x86_64::*;
use std::mem::MaybeUninit;

use super::{Lane, TILE};

/// Starts to fetch the block's place in the next tile. Columns are decoded in turns, which are too short for
/// the processor's own prefetching. Into the second-level cache, this reads 1.4 times as fast as into the first.
#[inline(always)]
fn fetch_next<L>(block: &[L; 64]) {
    let next = block.as_ptr().wrapping_add(TILE).cast::<[u8; 64]>();
    (0..size_of::<L>()).for_each(|line| {
        // SAFETY: a prefetch has no effect that the program can observe.
        unsafe { _mm_prefetch::<_MM_HINT_T1>(next.wrapping_add(line).cast()) }
    });
}

/// The `i`-th 8 lanes of a block, which have at most 32 bits.
#[inline]
#[target_feature(enable = "avx2")]
fn eight<L>(block: &[L; 64], i: usize) -> __m256i {
    let lanes = block[8 * i..][..8].as_ptr();
    // SAFETY: each load is of no more than those lanes.
    unsafe {
        match size_of::<L>() {
            1 => _mm256_cvtepu8_epi32(_mm_loadl_epi64(lanes.cast())),
            2 => _mm256_cvtepu16_epi32(_mm_loadu_si128(lanes.cast())),
            _ => _mm256_loadu_si256(lanes.cast()),
        }
    }
}

/// Like `eight`, for 16 lanes.
#[inline]
#[target_feature(enable = "avx512f")]
fn sixteen<L>(block: &[L; 64], i: usize) -> __m512i {
    let lanes = block[16 * i..][..16].as_ptr();
    // SAFETY: each load is of no more than those lanes.
    unsafe {
        match size_of::<L>() {
            1 => _mm512_cvtepu8_epi32(_mm_loadu_si128(lanes.cast())),
            2 => _mm512_cvtepu16_epi32(_mm256_loadu_si256(lanes.cast())),
            _ => _mm512_loadu_si512(lanes.cast()),
        }
    }
}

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
                let packed =
                    _mm256_permute4x64_epi64::<0b11_01_10_00>(_mm256_packs_epi16(hit(2 * i), hit(2 * i + 1)));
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
    let first = _mm256_set1_epi32(first as i32);
    let last = _mm256_set1_epi32(2 * bitmap.len() as i32 - 1);
    let mut small = [0u64; 4];
    small.iter_mut().zip(bitmap).for_each(|(copy, word)| *copy = *word);
    for (word, block) in words {
        // SAFETY: each index is clamped to the bitmap, and so is the window, for which a short bitmap has a copy.
        unsafe {
            let offsets = |i: usize| _mm256_add_epi32(eight(block, i), first);
            let index = |i: usize| _mm256_min_epu32(_mm256_srli_epi32::<5>(offsets(i)), last);
            let test = |i: usize, halves| {
                let signs = _mm256_sllv_epi32(halves, _mm256_andnot_si256(offsets(i), _mm256_set1_epi32(31)));
                (_mm256_movemask_ps(_mm256_castsi256_ps(signs)) as u64) << (8 * i)
            };
            // Keys that ascend with the rows, or those of a small table, lie within one register's worth of the bitmap.
            let start = (_mm256_cvtsi256_si32(index(0)) as usize).min((2 * bitmap.len()).saturating_sub(8));
            let within = |i: usize| _mm256_sub_epi32(index(i), _mm256_set1_epi32(start as i32));
            let is_near = |places| _mm256_testz_si256(places, _mm256_set1_epi32(!7)) != 0;
            *word &= if is_near(within(7))
                && is_near((0..7).fold(within(7), |all, i| _mm256_or_si256(all, within(i))))
            {
                let halves = if bitmap.len() < small.len() { small.as_ptr() } else { bitmap.as_ptr() };
                let window = _mm256_loadu_si256(halves.cast::<u32>().add(start).cast());
                (0..8).fold(0, |bits, i| bits | test(i, _mm256_permutevar8x32_epi32(window, within(i))))
            } else {
                (0..8).fold(0, |bits, i| {
                    bits | test(i, _mm256_i32gather_epi32::<4>(bitmap.as_ptr().cast(), index(i)))
                })
            };
        }
    }
}

/// For lanes of one byte, each a bit of `window`.
#[target_feature(enable = "avx2")]
pub fn keep_byte_members_avx2<'a, L: Lane>(
    words: impl Iterator<Item = (&'a mut u64, &'a [L; 64])>,
    window: [u64; 4],
) {
    let [a, b, c, d] = window.map(|word| word as i64);
    let (low, high) = (_mm256_setr_epi64x(a, b, a, b), _mm256_setr_epi64x(c, d, c, d));
    let powers = _mm256_set1_epi64x(0x8040_2010_0804_0201_u64 as i64);
    for (word, block) in words {
        *word &= (0..2).fold(0, |bits, i| {
            // SAFETY: a block has at least two registers.
            let lanes = unsafe { _mm256_loadu_si256(block.as_ptr().cast::<__m256i>().add(i)) };
            let places = _mm256_and_si256(_mm256_srli_epi16::<3>(lanes), _mm256_set1_epi8(15));
            let bytes = _mm256_blendv_epi8(
                _mm256_shuffle_epi8(low, places),
                _mm256_shuffle_epi8(high, places),
                lanes,
            );
            let bit = _mm256_shuffle_epi8(powers, _mm256_and_si256(lanes, _mm256_set1_epi8(7)));
            let hit = _mm256_cmpeq_epi8(_mm256_and_si256(bytes, bit), bit);
            bits | u64::from(_mm256_movemask_epi8(hit) as u32) << (32 * i)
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
    let first = _mm512_set1_epi32(first as i32);
    let last = _mm512_set1_epi32(2 * bitmap.len() as i32 - 1);
    // A small bitmap fits in two registers, where a permutation replaces the gather.
    let mut small = [0u64; 16];
    let is_small = bitmap.len() <= small.len();
    small.iter_mut().zip(bitmap).for_each(|(copy, word)| *copy = *word);
    // SAFETY: `small` is two registers long.
    let [low, high] = [0, 8].map(|at| unsafe { _mm512_loadu_si512(small.as_ptr().add(at).cast()) });
    for (word, block) in words {
        // SAFETY: each index is clamped to the bitmap, and so is the window, of which a large bitmap has room for two.
        unsafe {
            let offsets = [
                _mm512_add_epi32(sixteen(block, 0), first),
                _mm512_add_epi32(sixteen(block, 1), first),
                _mm512_add_epi32(sixteen(block, 2), first),
                _mm512_add_epi32(sixteen(block, 3), first),
            ];
            let index = |i: usize| _mm512_min_epu32(_mm512_srli_epi32::<5>(offsets[i]), last);
            let test = |i: usize, halves| {
                let hit = _mm512_test_epi32_mask(_mm512_rorv_epi32(halves, offsets[i]), _mm512_set1_epi32(1));
                u64::from(hit) << (16 * i)
            };
            if is_small {
                *word &=
                    (0..4).fold(0, |bits, i| bits | test(i, _mm512_permutex2var_epi32(low, index(i), high)));
                continue;
            }
            // Keys that ascend with the rows, as a parent's do in its children, lie within one register's worth of it.
            let start = (_mm512_cvtsi512_si32(index(0)) as usize).min(2 * bitmap.len() - 16);
            let within = |i: usize| _mm512_sub_epi32(index(i), _mm512_set1_epi32(start as i32));
            let furthest =
                _mm512_or_si512(_mm512_or_si512(within(0), within(1)), _mm512_or_si512(within(2), within(3)));
            *word &= if _mm512_cmpge_epu32_mask(furthest, _mm512_set1_epi32(16)) == 0 {
                let window = _mm512_loadu_si512(bitmap.as_ptr().cast::<u32>().add(start).cast());
                (0..4).fold(0, |bits, i| bits | test(i, _mm512_permutexvar_epi32(within(i), window)))
            } else {
                (0..4).fold(0, |bits, i| {
                    bits | test(i, _mm512_i32gather_epi32::<4>(index(i), bitmap.as_ptr().cast()))
                })
            };
        }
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

/// For each byte, how many of its bits above the first are set up to each one, one count to a byte.
static LATER_STARTS: [u64; 256] = {
    let mut table = [0; 256];
    let mut byte = 2;
    while byte < 256 {
        table[byte] = table[byte & (byte - 1)]
            + if byte & 1 == 0 { 0x0101_0101_0101_0101 << (8 * byte.trailing_zeros()) } else { 0 };
        byte += 1;
    }
    table
};

/// Eight rows lie in at most eight runs, so one permutation of those runs' values gives them all.
#[target_feature(enable = "avx2,popcnt")]
pub fn expand_runs_avx2<L: Lane>(
    starts: &[u64; TILE / 64],
    values: &[L],
    into: &mut [MaybeUninit<L>; TILE],
) -> bool {
    let runs: u32 = starts.iter().map(|word| word.count_ones()).sum();
    if starts[0] & 1 == 0 || values.len() < runs as usize + 8 || size_of::<L>() > 4 {
        return false;
    }
    let mut before = 0;
    for (byte, rows) in starts.iter().flat_map(|word| word.to_le_bytes()).zip(into.as_chunks_mut::<8>().0) {
        let places = _mm_cvtsi64_si128(LATER_STARTS[usize::from(byte)] as i64);
        // SAFETY: the first row starts a run, so `own` is at one of the runs, which has 8 values from it on. Each arm
        // reads and writes 8 lanes.
        unsafe {
            let (own, rows) = (values.as_ptr().add(before + usize::from(byte & 1) - 1), rows.as_mut_ptr());
            match size_of::<L>() {
                1 => _mm_storel_epi64(rows.cast(), _mm_shuffle_epi8(_mm_loadl_epi64(own.cast()), places)),
                2 => {
                    let doubled = _mm_add_epi8(places, places);
                    let pairs = _mm_unpacklo_epi8(doubled, _mm_add_epi8(doubled, _mm_set1_epi8(1)));
                    _mm_storeu_si128(rows.cast(), _mm_shuffle_epi8(_mm_loadu_si128(own.cast()), pairs))
                }
                _ => {
                    let all = _mm256_loadu_si256(own.cast());
                    _mm256_storeu_si256(
                        rows.cast(),
                        _mm256_permutevar8x32_epi32(all, _mm256_cvtepu8_epi32(places)),
                    )
                }
            }
        }
        before += byte.count_ones() as usize;
    }
    true
}

/// Appends the values whose bits are set. `values` gives those at some places among the `i`-th 8 of a word.
///
/// # Safety
/// `out` must have spare capacity for the set bits and 8 more.
#[inline]
#[target_feature(enable = "avx2,popcnt")]
unsafe fn append_avx2<T>(
    words: impl Iterator<Item = (u64, T)>,
    values: impl Fn(&T, usize, __m256i) -> __m256i,
    out: &mut Vec<u32>,
) {
    let first = out.as_mut_ptr();
    let mut len = out.len();
    for (word, block) in words {
        for (i, byte) in word.to_le_bytes().into_iter().enumerate() {
            let places = _mm256_cvtepu8_epi32(_mm_cvtsi64_si128(SET_BITS[usize::from(byte)] as i64));
            // SAFETY: `len` counts set bits only, and the store reaches 8 past it.
            unsafe { _mm256_storeu_si256(first.add(len).cast(), values(&block, i, places)) };
            len += byte.count_ones() as usize;
        }
    }
    // SAFETY: every slot below `len` was written.
    unsafe { out.set_len(len) };
}

/// Appends the values whose bits are set. `values` gives the `i`-th 16 that belong to a word.
///
/// # Safety
/// `out` must have spare capacity for the set bits and 16 more.
#[inline]
#[target_feature(enable = "avx512f,popcnt")]
unsafe fn append_avx512<T>(
    words: impl Iterator<Item = (u64, T)>,
    values: impl Fn(&T, usize) -> __m512i,
    out: &mut Vec<u32>,
) {
    let first = out.as_mut_ptr();
    let mut len = out.len();
    for (word, block) in words {
        for i in 0..4 {
            let bits = (word >> (16 * i)) as u16;
            let all = values(&block, i);
            // Merging into the source avoids a false dependency that zeroing has on AMD's processors.
            let kept = _mm512_mask_compress_epi32(all, bits, all);
            // SAFETY: `len` counts set bits only, and the store reaches 16 past it.
            unsafe { _mm512_storeu_si512(first.add(len).cast(), kept) };
            len += bits.count_ones() as usize;
        }
    }
    // SAFETY: every slot below `len` was written.
    unsafe { out.set_len(len) };
}

/// # Safety
/// As for `append_avx2`.
#[target_feature(enable = "avx2,popcnt")]
pub unsafe fn append_rows_avx2(words: &[u64], first: u32, rows: &mut Vec<u32>) {
    let values =
        |start: &u32, i, places| _mm256_add_epi32(places, _mm256_set1_epi32((start + 8 * i as u32) as i32));
    // SAFETY: the caller's contract.
    unsafe { append_avx2(words.iter().copied().zip((first..).step_by(64)), values, rows) }
}

/// # Safety
/// As for `append_avx512`.
#[target_feature(enable = "avx512f,popcnt")]
pub unsafe fn append_rows_avx512(words: &[u64], first: u32, rows: &mut Vec<u32>) {
    let counting = _mm512_setr_epi32(0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15);
    let values =
        |start: &u32, i| _mm512_add_epi32(counting, _mm512_set1_epi32((start + 16 * i as u32) as i32));
    // SAFETY: the caller's contract.
    unsafe { append_avx512(words.iter().copied().zip((first..).step_by(64)), values, rows) }
}

/// # Safety
/// As for `append_avx2`.
#[target_feature(enable = "avx2,popcnt")]
pub unsafe fn compress_avx2<L>(words: &[u64], blocks: &[[L; 64]], out: &mut Vec<u32>) {
    let words = words.iter().copied().zip(blocks.iter().inspect(|block| fetch_next(block)));
    // SAFETY: the caller's contract.
    unsafe {
        append_avx2(words, |block, i, places| _mm256_permutevar8x32_epi32(eight(block, i), places), out)
    }
}

/// # Safety
/// As for `append_avx512`.
#[target_feature(enable = "avx512f,popcnt")]
pub unsafe fn compress_avx512<L>(words: &[u64], blocks: &[[L; 64]], out: &mut Vec<u32>) {
    let words = words.iter().copied().zip(blocks.iter().inspect(|block| fetch_next(block)));
    // SAFETY: the caller's contract.
    unsafe { append_avx512(words, |block, i| sixteen(block, i), out) }
}

#[target_feature(enable = "avx2")]
pub fn sum_avx2<L>(words: &[u64], blocks: &[[L; 64]]) -> u64 {
    let bits = _mm256_setr_epi32(1, 2, 4, 8, 16, 32, 64, 128);
    let mut pairs = _mm256_setzero_si256();
    let mut odd = _mm256_setzero_si256();
    for (word, block) in words.iter().zip(blocks) {
        for (i, byte) in word.to_le_bytes().into_iter().enumerate() {
            let is_kept = _mm256_cmpeq_epi32(_mm256_and_si256(_mm256_set1_epi8(byte as i8), bits), bits);
            let kept = _mm256_and_si256(eight(block, i), is_kept);
            pairs = _mm256_add_epi64(pairs, kept);
            odd = _mm256_add_epi64(odd, _mm256_srli_epi64::<32>(kept));
        }
    }
    // SAFETY: any bits are valid integers.
    let sums = unsafe { std::mem::transmute::<[__m256i; 2], [[u64; 4]; 2]>([pairs, odd]) };
    sum_of_halves(sums.map(|lanes| lanes.into_iter().fold(0, u64::wrapping_add)))
}

#[target_feature(enable = "avx512f")]
pub fn sum_avx512<L>(words: &[u64], blocks: &[[L; 64]]) -> u64 {
    let mut pairs = _mm512_setzero_si512();
    let mut odd = _mm512_setzero_si512();
    for (word, block) in words.iter().zip(blocks) {
        for i in 0..4 {
            let kept = _mm512_maskz_mov_epi32((word >> (16 * i)) as u16, sixteen(block, i));
            pairs = _mm512_add_epi64(pairs, kept);
            odd = _mm512_add_epi64(odd, _mm512_srli_epi64::<32>(kept));
        }
    }
    sum_of_halves([pairs, odd].map(|sums| _mm512_reduce_add_epi64(sums) as u64))
}

/// The sum of 32-bit values, from the wrapping sum of their pairs as 64-bit words and the sum of the upper halves.
fn sum_of_halves([pairs, odd]: [u64; 2]) -> u64 {
    pairs.wrapping_sub(odd << 32) + odd
}
