//! Run-time choice of instruction set, and the loops that most kernels are built from.
//!
//! `map`, `zip` and `reduce` compile their closure once for each level and leave the vectorizing to
//! the compiler. The few kernels written with intrinsics are in `mask`.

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
fn with_avx2<R>(kernel: impl FnOnce() -> R) -> R {
    kernel()
}

#[cfg(target_arch = "x86_64")]
#[target_feature(enable = "avx512f,avx512bw,avx512dq,avx512vl,avx2,bmi1,bmi2,popcnt,lzcnt")]
fn with_avx512<R>(kernel: impl FnOnce() -> R) -> R {
    kernel()
}

/// Runs `kernel` compiled for the current level. Mark the closure `#[inline(always)]`.
#[inline(always)]
pub fn vectorized<R>(kernel: impl FnOnce() -> R) -> R {
    match Level::current() {
        // SAFETY: the current level is one whose features were detected.
        #[cfg(target_arch = "x86_64")]
        Level::Avx512 => unsafe { with_avx512(kernel) },
        // SAFETY: as above.
        #[cfg(target_arch = "x86_64")]
        Level::Avx2 => unsafe { with_avx2(kernel) },
        _ => kernel(),
    }
}

/// Collects inside the dispatched function; `Iterator::collect` would leave it for one without its features.
#[inline(always)]
fn collect<T>(items: impl ExactSizeIterator<Item = T>) -> Vec<T> {
    let mut out = Vec::with_capacity(items.len());
    let slots = out.spare_capacity_mut();
    let written = vectorized(
        #[inline(always)]
        || {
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
    let slots = &mut out.spare_capacity_mut()[..a.len()];
    vectorized(
        #[inline(always)]
        move || {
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
    vectorized(
        #[inline(always)]
        move || {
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
    fn the_portable_crc_is_the_processors() {
        // RFC 3720 gives this for 32 zero bytes.
        assert_eq!(!(0..4).fold(!0, |crc, _| portable_crc(crc, 0)), 0x8a91_36aa);
        let mut random = fastrand::Rng::with_seed(4);
        let (words, mut crcs): (Vec<u64>, _) = ((0..99).map(|_| random.u64(..)).collect(), [7; 99]);
        update_crcs(&mut crcs, &words);
        assert!(crcs.into_iter().eq(words.iter().map(|word| portable_crc(7, *word))));
    }
}
