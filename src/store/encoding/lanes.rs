//! Unsigned integers of one width: each in a lane of its own, packed into as few bits as they need, or without repeats.
//!
//! A packed tile is laid out as in FastLanes: it is cut into as many stretches as a lane has bits, and the n-th rows of
//! all stretches share their words. So a stretch is unpacked with one shift for all its rows, in a loop that vectorizes.

use std::mem::MaybeUninit;
use std::ops::{BitAnd, BitOr, Range, Shl, Shr};

use arrow_buffer::ScalarBuffer;
use offload_plan::Result;
use offload_vector::{Lane, Mask, TILE, simd};

use super::repeats::Repeats;
use crate::frame::{Reader, Writer, damaged};

/// Fewer rows are not worth packing.
pub const MIN_PACKED_ROWS: usize = 8 * TILE;

pub trait Word:
    Lane
    + PartialEq
    + Shl<usize, Output = Self>
    + Shr<usize, Output = Self>
    + BitAnd<Output = Self>
    + BitOr<Output = Self>
{
    const WIDTH: usize = 8 * size_of::<Self>();
    /// The rows in a stretch.
    const STRETCH: usize = TILE / Self::WIDTH;
}

impl Word for u8 {}
impl Word for u16 {}
impl Word for u32 {}
impl Word for u64 {}

#[derive(Debug, Clone)]
pub struct Lanes<L: Word> {
    words: ScalarBuffer<L>,
    pub bits: usize,
    /// If present, `words` has one lane for each run.
    repeats: Option<Repeats>,
}

/// In place of the bits.
const REPEATS: usize = 0;

/// The bytes that so many packed values take. The last tile is filled up.
pub fn packed_bytes(len: usize, bits: usize) -> usize {
    len.next_multiple_of(TILE) * bits / 8
}

impl<L: Word> Lanes<L> {
    pub fn write(values: &[L], bits: usize, out: &mut Writer) {
        if Repeats::pay(values, bits) {
            out.number(REPEATS);
            return Repeats::write(values, out);
        }
        out.number(bits);
        if bits == L::WIDTH {
            return out.array(values);
        }
        let mut words = vec![L::default(); packed_bytes(values.len(), bits) / size_of::<L>()];
        for (number, stretch) in values.chunks(L::STRETCH).enumerate() {
            let (start, shift) = Self::place(number * L::STRETCH, bits);
            simd::update(&mut words[start..][..stretch.len()], stretch, |word, value| word | value << shift);
            if shift + bits > L::WIDTH {
                let next = &mut words[start + L::STRETCH..][..stretch.len()];
                simd::update(next, stretch, |word, value| word | value >> (L::WIDTH - shift));
            }
        }
        out.array(&words);
    }

    pub fn read(from: &mut Reader) -> Result<Self> {
        match from.number()? {
            REPEATS => Ok(Self { bits: L::WIDTH, repeats: Some(Repeats::read(from)?), words: from.array()? }),
            bits if bits <= L::WIDTH => Ok(Self { bits, repeats: None, words: from.array()? }),
            _ => Err(damaged("a vector has an unknown encoding")),
        }
    }

    pub fn name(&self) -> String {
        format!("{}-bit{}", self.bits, if self.repeats.is_some() { " without repeats" } else { "" })
    }

    /// Whether it is quicker to find this many rows of a tile one by one than to unpack all.
    #[inline(always)]
    pub fn is_sparse(&self, rows: usize) -> bool {
        rows < if self.repeats.is_some() { TILE / 12 } else { 32 * size_of::<L>() }
    }

    /// Whether a tile must be decoded before its rows lie side by side.
    #[inline(always)]
    pub fn is_packed(&self) -> bool {
        self.bits < L::WIDTH || self.repeats.is_some()
    }

    /// The word in which a row starts, and its first bit there.
    #[inline(always)]
    fn place(row: usize, bits: usize) -> (usize, usize) {
        let bit = row / L::STRETCH * bits;
        (bit / L::WIDTH * L::STRETCH + row % L::STRETCH, bit % L::WIDTH)
    }

    #[inline(always)]
    fn mask(&self) -> L {
        L::truncate(u64::MAX >> (64 - self.bits))
    }

    /// Appends what `convert` makes of each of some rows, which count from `first`.
    #[inline]
    pub fn gather<T>(&self, first: usize, rows: &[u32], into: &mut Vec<T>, convert: impl Fn(L) -> T) {
        if !self.is_packed() {
            let lanes = &self.words[first..];
            return simd::extend(into, rows, move |row| convert(lanes[row as usize]));
        }
        let (words, bits, mask) = (&self.words[..], self.bits, self.mask());
        if let Some(repeats) = &self.repeats {
            let run_of = repeats.finder();
            return simd::extend(
                into,
                rows,
                #[inline(always)]
                move |row| convert(words[run_of(first + row as usize)]),
            );
        }
        simd::extend(
            into,
            rows,
            #[inline(always)]
            move |row| {
                let (at, shift) = Self::place(first + row as usize, bits);
                // A value that ends in its first word has that word's bits above it, which the mask drops.
                let next = words[at + usize::from(shift + bits > L::WIDTH) * L::STRETCH];
                convert((words[at] >> shift | next << 1 << (L::WIDTH - 1 - shift)) & mask)
            },
        );
    }

    /// Calls `read` with the `rows` of one whole tile.
    #[inline]
    pub fn with_tile<T>(&self, rows: Range<usize>, read: impl FnOnce(&[L]) -> T) -> T {
        let mut unpacked;
        let lanes = if self.is_packed() {
            unpacked = Aligned([MaybeUninit::uninit(); TILE + 64]);
            match &self.repeats {
                Some(repeats) => repeats.expand(&self.words, rows.start / TILE, &mut unpacked.0),
                None => self.unpack(rows.start, unpacked.0.first_chunk_mut().expect("it is longer")),
            }
            // SAFETY: both set a whole tile. Clearing it first took 2% of TPC-H.
            unsafe { unpacked.0[..TILE][..rows.len()].assume_init_ref() }
        } else {
            &self.words[rows]
        };
        read(lanes)
    }

    /// Has `filter` clear the bits of lanes, for the `rows` of one whole tile. It may be shown only one lane of each run.
    #[inline]
    pub fn keep(&self, rows: Range<usize>, mask: &mut Mask, filter: impl FnOnce(&[L], &mut Mask)) {
        match &self.repeats {
            Some(repeats) => repeats.keep(&self.words, rows.start / TILE, mask, filter),
            None => self.with_tile(rows, |lanes| filter(lanes, mask)),
        }
    }

    #[inline(never)]
    fn unpack(&self, first: usize, into: &mut [MaybeUninit<L>; TILE]) {
        let (bits, mask) = (self.bits, self.mask());
        let words = &self.words[Self::place(first, bits).0..][..bits * L::STRETCH];
        simd::vectorized(
            #[inline(always)]
            || {
                for (number, stretch) in into.chunks_exact_mut(L::STRETCH).enumerate() {
                    let (start, shift) = Self::place(number * L::STRETCH, bits);
                    let own = &words[start..][..L::STRETCH];
                    if shift + bits > L::WIDTH {
                        let next = &words[start + L::STRETCH..][..L::STRETCH];
                        for row in 0..L::STRETCH {
                            stretch[row].write((own[row] >> shift | next[row] << (L::WIDTH - shift)) & mask);
                        }
                    } else {
                        for row in 0..L::STRETCH {
                            stretch[row].write(own[row] >> shift & mask);
                        }
                    }
                }
            },
        );
    }

    /// Starts to fetch some rows of the tile that starts at `first`.
    #[inline]
    pub fn prefetch(&self, first: usize, rows: &[u32]) {
        let fetch = |word: usize| simd::prefetch(self.words.as_ptr().wrapping_add(word));
        if let Some(repeats) = &self.repeats {
            return repeats.prefetch(&self.words, first / TILE);
        }
        let (words, per_line) = (self.bits * L::STRETCH, 64 / size_of::<L>());
        if rows.len() >= words / per_line {
            return (0..words).step_by(per_line).for_each(|word| fetch(first / L::WIDTH * self.bits + word));
        }
        for &row in rows {
            let (at, shift) = Self::place(first + row as usize, self.bits);
            fetch(at);
            fetch(at + usize::from(shift + self.bits > L::WIDTH) * L::STRETCH);
        }
    }
}

#[repr(align(64))]
struct Aligned<T>(T);

#[cfg(test)]
mod tests {
    use super::*;

    fn round_trips<L: Word>() {
        let mut random = fastrand::Rng::with_seed(4);
        for (bits, longest_run) in (1..=L::WIDTH).flat_map(|bits| [1, 20, 300].map(|run| (bits, run))) {
            let run = |_| {
                std::iter::repeat_n(L::truncate(random.u64(..) >> (64 - bits)), random.usize(1..=longest_run))
            };
            let values: Vec<L> = (0..).flat_map(run).take(9 * TILE + 300).collect();
            let mut out = Writer::default();
            Lanes::write(&values, bits, &mut out);
            let lanes = Lanes::<L>::read(&mut Reader::new(out.0.into())).unwrap();
            assert!(bits < L::WIDTH || lanes.repeats.is_some() == (longest_run > 1));
            for rows in [0..TILE, TILE..2 * TILE, 9 * TILE..values.len()] {
                lanes.with_tile(rows.clone(), |tile| assert_eq!(tile, &values[rows.clone()]));
                let (mut kept, bound) = (Mask::first(rows.len()), values[rows.start + 7]);
                lanes
                    .keep(rows.clone(), &mut kept, |lanes, mask| mask.keep_range(lanes, L::default(), bound));
                let is_within = |row: &u32| values[rows.start + *row as usize].into() <= bound.into();
                assert_eq!(kept.rows(), Vec::from_iter((0..rows.len() as u32).filter(is_within)));
                let mut each = Vec::new();
                lanes.gather(rows.start, &Vec::from_iter(0..rows.len() as u32), &mut each, |lane| lane);
                assert_eq!(each, &values[rows]);
            }
        }
    }

    #[test]
    fn every_width_round_trips() {
        round_trips::<u8>();
        round_trips::<u16>();
        round_trips::<u32>();
        round_trips::<u64>();
    }
}
