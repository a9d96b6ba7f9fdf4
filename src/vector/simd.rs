//! Run-time choice of instruction set, and the loops that most kernels are built from.
//!
//! `map`, `zip` and `reduce` compile their closure once for each level and leave the vectorizing to
//! the compiler. Most kernels written with intrinsics are in `mask`.

use std::sync::atomic::{AtomicU8, Ordering};

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Level {
    Portable = 1,
    Avx2,
    Avx512,
}

/// Zero until first use. Never above what `Level::best` reports, which makes the dispatch sound.
static LEVEL: AtomicU8 = AtomicU8::new(0);

impl Level {
    /// The highest level that this processor runs.
    pub fn best() -> Self {
        #[cfg(target_arch = "x86_64")]
        {
            use std::arch::is_x86_feature_detected as has;
            if has!("avx2") && has!("bmi1") && has!("bmi2") && has!("popcnt") && has!("lzcnt") {
                let wide = has!("avx512f") && has!("avx512bw") && has!("avx512dq") && has!("avx512vl");
                return if wide { Self::Avx512 } else { Self::Avx2 };
            }
        }
        Self::Portable
    }

    /// Every level that this processor runs.
    pub fn available() -> impl Iterator<Item = Self> {
        [Self::Portable, Self::Avx2, Self::Avx512].into_iter().filter(|level| *level <= Self::best())
    }

    #[inline]
    pub fn current() -> Self {
        match LEVEL.load(Ordering::Relaxed) {
            1 => Self::Portable,
            2 => Self::Avx2,
            3 => Self::Avx512,
            _ => Self::limit(Self::Avx512),
        }
    }

    /// Makes the whole process use the best level up to `cap`, and returns it.
    pub fn limit(cap: Self) -> Self {
        let level = cap.min(Self::best());
        LEVEL.store(level as u8, Ordering::Relaxed);
        level
    }
}

#[cfg(target_arch = "x86_64")]
#[target_feature(enable = "avx2,bmi1,bmi2,popcnt,lzcnt")]
fn with_avx2<T, R>(out: &mut [T], kernel: impl FnOnce(&mut [T]) -> R) -> R {
    kernel(out)
}

#[cfg(target_arch = "x86_64")]
#[target_feature(enable = "avx512f,avx512bw,avx512dq,avx512vl,avx2,bmi1,bmi2,popcnt,lzcnt")]
fn with_avx512<T, R>(out: &mut [T], kernel: impl FnOnce(&mut [T]) -> R) -> R {
    kernel(out)
}

/// Runs `kernel` compiled for the current level. Mark the closure `#[inline(always)]`.
#[inline(always)]
pub fn vectorized<R>(kernel: impl FnOnce() -> R) -> R {
    writing::<(), R>(
        &mut [],
        #[inline(always)]
        |_| kernel(),
    )
}

/// Like `vectorized`. Only as an argument is `out` known to overlap nothing that the kernel has captured, which could
/// otherwise be read again after each store.
#[inline(always)]
fn writing<T, R>(out: &mut [T], kernel: impl FnOnce(&mut [T]) -> R) -> R {
    match Level::current() {
        // SAFETY: the current level is one whose features were detected.
        #[cfg(target_arch = "x86_64")]
        Level::Avx512 => unsafe { with_avx512(out, kernel) },
        // SAFETY: as above.
        #[cfg(target_arch = "x86_64")]
        Level::Avx2 => unsafe { with_avx2(out, kernel) },
        _ => kernel(out),
    }
}

/// Collects inside the dispatched function; `Iterator::collect` would leave it for one without its features.
#[inline(always)]
fn collect<T>(items: impl ExactSizeIterator<Item = T>) -> Vec<T> {
    let mut out = Vec::with_capacity(items.len());
    let written = writing(
        out.spare_capacity_mut(),
        #[inline(always)]
        move |slots| {
            let mut written = 0;
            for (slot, item) in slots.iter_mut().zip(items) {
                slot.write(item);
                written += 1;
            }
            written
        },
    );
    // SAFETY: the loop wrote that many slots, all within the capacity.
    unsafe { out.set_len(written) };
    out
}

/// Like `map`, onto the end of `out`. Mark a long closure `#[inline(always)]`.
#[inline]
pub fn extend<A: Copy, T>(out: &mut Vec<T>, a: &[A], f: impl Fn(A) -> T) {
    out.reserve(a.len());
    writing(
        &mut out.spare_capacity_mut()[..a.len()],
        #[inline(always)]
        move |slots| {
            for (slot, &a) in slots.iter_mut().zip(a) {
                slot.write(f(a));
            }
        },
    );
    // SAFETY: the loop wrote that many slots.
    unsafe { out.set_len(out.len() + a.len()) };
}

#[inline]
pub fn map<A: Copy, T>(a: &[A], f: impl Fn(A) -> T) -> Vec<T> {
    collect(a.iter().map(move |&a| f(a)))
}

/// Pairs up two slices, of which one of length 1 stands for its value repeated.
#[inline]
pub fn zip<A: Copy, B: Copy, T>(a: &[A], b: &[B], f: impl Fn(A, B) -> T) -> Vec<T> {
    match (a, b) {
        (_, &[b]) => map(a, move |a| f(a, b)),
        (&[a], _) => map(b, move |b| f(a, b)),
        _ => collect(a.iter().zip(b).map(move |(&a, &b)| f(a, b))),
    }
}

/// For each row, `a` where its flag is set and `b` elsewhere. A slice of length 1 stands for its value repeated.
#[inline]
pub fn select<T: Copy>(flags: &[u8], a: &[T], b: &[T]) -> Vec<T> {
    let pick = |flag: u8, a, b| std::hint::select_unpredictable(flag != 0, a, b);
    match (a, b) {
        (_, &[b]) => zip(flags, a, move |flag, a| pick(flag, a, b)),
        (&[a], _) => zip(flags, b, move |flag, b| pick(flag, a, b)),
        _ => collect(flags.iter().zip(a).zip(b).map(move |((&flag, &a), &b)| pick(flag, a, b))),
    }
}

/// Maps each element but the first, together with the one before it.
#[inline]
pub fn map_pairs<A: Copy, T>(a: &[A], f: impl Fn(A, A) -> T) -> Vec<T> {
    collect(a.iter().zip(a.get(1..).unwrap_or_default()).map(move |(&earlier, &later)| f(earlier, later)))
}

/// Folds `b` into `a`, element by element.
#[inline]
pub fn update<A: Copy, B: Copy>(a: &mut [A], b: &[B], f: impl Fn(A, B) -> A) {
    writing(
        a,
        #[inline(always)]
        move |a| {
            for (a, &b) in a.iter_mut().zip(b) {
                *a = f(*a, b);
            }
        },
    );
}

#[inline]
pub fn reduce<A: Copy, T>(a: &[A], first: T, f: impl Fn(T, A) -> T) -> T {
    vectorized(
        #[inline(always)]
        move || {
            let mut result = first;
            for &a in a {
                result = f(result, a);
            }
            result
        },
    )
}

#[inline]
pub fn gather<T: Copy>(values: &[T], rows: &[u32]) -> Vec<T> {
    assert!(rows.is_empty() || (reduce(rows, 0, u32::max) as usize) < values.len(), "a row is out of bounds");
    // SAFETY: that was the greatest row. Without a check for each, the loop is unrolled.
    rows.iter().map(|&row| unsafe { *values.get_unchecked(row as usize) }).collect()
}

/// Like `gather`. A few values are held in registers, which gives eight rows at a time.
pub fn look_up(values: &[u32], rows: &[u32]) -> Vec<u32> {
    #[cfg(target_arch = "x86_64")]
    if values.len() <= 32 && rows.len() >= 64 && Level::current() > Level::Portable {
        assert!((reduce(rows, 0, u32::max) as usize) < values.len(), "a row is out of bounds");
        // SAFETY: every level above the portable one has AVX2.
        return unsafe {
            match values.len() {
                ..=8 => look_up_avx2::<1>(values, rows),
                9..=16 => look_up_avx2::<2>(values, rows),
                _ => look_up_avx2::<4>(values, rows),
            }
        };
    }
    gather(values, rows)
}

#[cfg(target_arch = "x86_64")]
#[target_feature(enable = "avx2")]
fn look_up_avx2<const REGISTERS: usize>(values: &[u32], rows: &[u32]) -> Vec<u32> {
    use std::arch::x86_64::*;
    use std::mem::transmute;
    let mut table = [[0u32; 8]; REGISTERS];
    table.as_flattened_mut()[..values.len()].copy_from_slice(values);
    let (blocks, rest) = rows.as_chunks::<8>();
    let mut found = Vec::<u32>::with_capacity(rows.len());
    // SAFETY: a register is eight words, and the loop writes that many for each block, within the capacity.
    unsafe {
        let table = table.map(|words| transmute::<[u32; 8], __m256>(words));
        for (at, block) in blocks.iter().enumerate() {
            let rows = transmute::<[u32; 8], __m256i>(*block);
            let among = |register: usize| _mm256_permutevar8x32_ps(table[register % REGISTERS], rows);
            let is_odd = _mm256_castsi256_ps(_mm256_slli_epi32::<28>(rows));
            let is_late = _mm256_castsi256_ps(_mm256_slli_epi32::<27>(rows));
            let pair = |first| _mm256_blendv_ps(among(first), among(first + 1), is_odd);
            let own = match REGISTERS {
                1 => among(0),
                2 => pair(0),
                _ => _mm256_blendv_ps(pair(0), pair(2), is_late),
            };
            _mm256_storeu_ps(found.as_mut_ptr().add(8 * at).cast(), own);
        }
        found.set_len(8 * blocks.len());
    }
    found.extend(rest.iter().map(|&row| values[row as usize]));
    found
}

/// Like `gather`, for bytes that are 0 or 1. A few of them are the bits of a word.
pub fn gather_flags(flags: &[u8], rows: &[u32]) -> Vec<u8> {
    if flags.len() > 32 || Level::current() == Level::Portable {
        return gather(flags, rows);
    }
    let bits = flags.iter().rev().fold(0, |bits, flag| bits << 1 | u32::from(*flag));
    map(rows, |row| (bits.wrapping_shr(row) & 1) as u8)
}

/// Moves the lowest of `bits` to the set bits of `places`, in their order.
#[inline(always)]
pub fn deposit(bits: u64, places: u64) -> u64 {
    #[cfg(target_arch = "x86_64")]
    if Level::current() > Level::Portable {
        // SAFETY: every level above the portable one has BMI2.
        return unsafe { std::arch::x86_64::_pdep_u64(bits, places) };
    }
    portable_deposit(bits, places)
}

#[inline]
fn portable_deposit(mut bits: u64, mut places: u64) -> u64 {
    let mut placed = 0;
    while places != 0 {
        placed |= places & places.wrapping_neg() & (bits & 1).wrapping_neg();
        (places, bits) = (places & (places - 1), bits >> 1);
    }
    placed
}

/// Adds a word to each CRC-32C.
pub fn update_crcs(crcs: &mut [u32], words: &[u64]) {
    #[cfg(target_arch = "x86_64")]
    if Level::current() > Level::Portable {
        // SAFETY: every processor with AVX2 has the instruction.
        return update(crcs, words, |crc, word| unsafe {
            std::arch::x86_64::_mm_crc32_u64(crc.into(), word) as u32
        });
    }
    update(crcs, words, portable_crc);
}

/// The instruction, unlike the checksum, inverts the bits neither before nor after.
fn portable_crc(crc: u32, word: u64) -> u32 {
    !crc32c::crc32c_append(!crc, &word.to_le_bytes())
}

/// Starts to fetch the cache line of an address, which need not be valid.
#[inline(always)]
pub fn prefetch<T>(address: *const T) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch has no effect that the program can observe, and SSE is always there.
    unsafe {
        std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T0 }>(address.cast());
    }
    #[cfg(not(target_arch = "x86_64"))]
    let _ = address;
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn small_tables_give_what_a_gather_does() {
        let mut random = fastrand::Rng::with_seed(7);
        for len in 1..40 {
            let values: Vec<u32> = (0..len).map(|_| random.u32(..)).collect();
            let rows: Vec<u32> = (0..60 + 3 * len).map(|_| random.u32(..len)).collect();
            assert_eq!(look_up(&values, &rows), gather(&values, &rows));
            let flags = map(&values, |value| value as u8 & 1);
            assert_eq!(gather_flags(&flags, &rows), gather(&flags, &rows));
        }
    }

    #[test]
    fn the_portable_deposit_is_the_processors() {
        assert_eq!(portable_deposit(0b1101, 0b1011_0000), 0b1001_0000);
        let mut random = fastrand::Rng::with_seed(8);
        for (bits, places) in (0..999).map(|_| (random.u64(..), random.u64(..))) {
            assert_eq!(deposit(bits, places), portable_deposit(bits, places));
        }
    }

    #[test]
    fn the_portable_crc_is_the_processors() {
        // RFC 3720 gives this for 32 zero bytes.
        assert_eq!(!(0..4).fold(!0, |crc, _| portable_crc(crc, 0)), 0x8a91_36aa);
        let mut random = fastrand::Rng::with_seed(4);
        let (words, mut crcs): (Vec<u64>, _) = ((0..99).map(|_| random.u64(..)).collect(), [7; 99]);
        update_crcs(&mut crcs, &words);
        assert!(crcs.into_iter().eq(words.iter().map(|word| portable_crc(7, *word))));
    }
}
