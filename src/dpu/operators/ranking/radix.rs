//! A partitioned radix sort of unsigned words.
//!
//! Threads divide the words by their leading digit, and each then sorts whole partitions within its cache.
//! A digit starts at the first bit in which the words differ, so common prefixes and heavy keys cost one pass.

use std::ops::{BitOr, BitXor, Shl, Shr};

use offload_plan::Result;
use offload_vector::simd;

use crate::runtime::{Threads, threads_for};

/// One thread sorts this many words without a look at interrupts.
const PIECE: usize = 64 * 1024;
/// Fewer words are compared instead.
const FEW: usize = 48;
/// With more, the places being written to no longer fit the first-level cache.
const SHARED_DIGIT_BITS: u32 = 8;
const LOCAL_DIGIT_BITS: u32 = 11;

pub trait Word:
    Copy
    + Ord
    + Send
    + Sync
    + From<u64>
    + Into<u128>
    + BitOr<Output = Self>
    + BitXor<Output = Self>
    + Shl<u32, Output = Self>
    + Shr<u32, Output = Self>
{
    const BITS: u32 = 8 * size_of::<Self>() as u32;

    #[inline(always)]
    fn low(self) -> usize {
        self.into() as usize
    }
}

impl Word for u64 {}
impl Word for u128 {}

#[derive(Clone, Copy)]
struct Digit {
    shift: u32,
    bits: u32,
}

impl Digit {
    /// Of words that are not all equal.
    fn leading<W: Word>(words: &[W], bits: u32) -> Self {
        let first = words[0];
        let differing: u128 = simd::reduce(words, W::from(0), |all, word| all | (word ^ first)).into();
        Self { shift: (u128::BITS - differing.leading_zeros()).saturating_sub(bits), bits }
    }

    /// Copies the words in the order of this digit, and otherwise in their own. Returns where each value of the
    /// digit ends.
    fn scatter<W: Word>(self, words: &[W], into: &mut [W]) -> Vec<u32> {
        let mut places = vec![0u32; 1 << self.bits];
        let mut start = 0;
        let last = places.len() - 1;
        let digit = |word: W| (word >> self.shift).low() & last;
        words.iter().for_each(|&word| places[digit(word)] += 1);
        places.iter_mut().for_each(|place| start += std::mem::replace(place, start));
        for &word in words {
            let place = &mut places[digit(word)];
            into[*place as usize] = word;
            *place += 1;
        }
        places
    }
}

fn sort_locally<W: Word>(words: &mut [W], spare: &mut [W]) {
    if words.len() <= FEW {
        return words.sort_unstable();
    }
    if words.is_sorted() {
        return;
    }
    let spare = &mut spare[..words.len()];
    let mut start = 0;
    for end in Digit::leading(words, (words.len().ilog2() - 2).min(LOCAL_DIGIT_BITS)).scatter(words, spare) {
        let part = std::mem::replace(&mut start, end as usize)..end as usize;
        if part.len() > 1 {
            sort_locally(&mut spare[part.clone()], &mut words[part]);
        }
    }
    words.copy_from_slice(spare);
}

/// Cuts sorted words into pieces for threads, and keeps together those that differ only in their lowest `bits`.
pub fn pieces<W: Word>(mut words: &mut [W], bits: u32) -> Vec<&mut [W]> {
    let mut pieces = Vec::new();
    while let Some(&last) = words.get(PIECE).or(words.last()) {
        let end = words.partition_point(|word| *word >> bits <= last >> bits);
        pieces.extend(words.split_off_mut(..end));
    }
    pieces
}

pub fn sort<W: Word>(mut words: &mut [W], threads: &Threads) -> Result<()> {
    if words.len() <= PIECE {
        sort_locally(words, &mut words.to_vec());
        return Ok(());
    }
    if words.is_sorted() {
        return Ok(());
    }
    let digit = Digit::leading(words, SHARED_DIGIT_BITS);
    let wanted = threads_for(words.len());
    let pieces = threads.map(wanted, words.chunks(PIECE).collect(), |piece| {
        let mut divided = piece.to_vec();
        Ok((digit.scatter(piece, &mut divided), divided))
    })?;
    let shares = |value: usize| {
        pieces.iter().map(move |(ends, divided)| {
            &divided[value.checked_sub(1).map_or(0, |before| ends[before] as usize)..ends[value] as usize]
        })
    };
    let room = |value| words.split_off_mut(..shares(value).map(<[W]>::len).sum()).expect("the sizes add up");
    let partitions = (0..1 << digit.bits).map(room).enumerate().collect();
    let large = threads.map(wanted, partitions, |(value, partition)| {
        let mut filled = 0;
        for share in shares(value) {
            partition[filled..][..share.len()].copy_from_slice(share);
            filled += share.len();
        }
        if filled > 4 * PIECE {
            return Ok(Some(partition));
        }
        sort_locally(partition, &mut partition.to_vec());
        threads.cancel.check().map(|()| None)
    })?;
    drop(pieces);
    large.into_iter().flatten().try_for_each(|partition| sort(partition, threads))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::runtime::{Observation, Runtime, Settings};

    fn check<W: Word + std::fmt::Debug>(mut words: Vec<W>) {
        let runtime = Runtime::new(Settings::UNLIMITED, 0, None, Observation::default());
        let mut expected = words.clone();
        expected.sort_unstable();
        sort(&mut words, &runtime.threads).unwrap();
        assert!(words == expected);
    }

    #[test]
    fn it_sorts_uniform_skewed_and_repeated_words() {
        let mut random = fastrand::Rng::with_seed(6);
        for len in [0, 1, FEW + 1, 5000, 9 * PIECE] {
            check((0..len).map(|_| random.u64(..)).collect());
            check((0..len).map(|_| random.u64(..3)).collect());
            check((0..len).map(|_| random.u128(..) >> random.u32(..128)).collect());
            check((0..len as u64).rev().map(|row| row | 1 << 63).collect());
        }
    }
}
