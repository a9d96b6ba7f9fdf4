//! Short runs, such as an order's values on each of its lines: a bit for each row that starts one, and a lane for each run.
//!
//! A run ends with its tile. A row's run is found by counting bits, from a count that is kept for each word of them.

use std::mem::MaybeUninit;

use arrow_buffer::ScalarBuffer;
use offload_plan::Result;
use offload_vector::{Mask, TILE, expand_runs, simd};

use super::lanes::{MIN_PACKED_ROWS, Word};
use crate::frame::{Reader, Writer};

const WORDS: usize = TILE / 64;
/// Expanding takes about as long as unpacking if a run fills this many bytes. One store fills `STORED_BYTES`.
const MIN_RUN_BYTES: usize = 10;
const STORED_BYTES: usize = 64;
/// Of the bits that the lanes would take otherwise.
const MAX_PERCENT: usize = 60;

#[derive(Debug, Clone)]
pub struct Repeats {
    starts: ScalarBuffer<u64>,
    /// The runs before each tile, and those of its tile before each word of `starts`.
    before_tile: ScalarBuffer<u32>,
    before_word: ScalarBuffer<u16>,
}

fn starts_run<L: Word>(values: &[L], row: usize) -> bool {
    row.is_multiple_of(TILE) || values[row] != values[row - 1]
}

impl Repeats {
    /// Instead of lanes of `bits`.
    pub fn pay<L: Word>(values: &[L], bits: usize) -> bool {
        let runs = 1 + values.iter().zip(values.iter().skip(1)).filter(|(a, b)| a != b).count();
        let own_bits = runs * L::WIDTH + values.len() * (64 + 16) / 64;
        values.len() >= MIN_PACKED_ROWS
            && size_of_val(values) >= MIN_RUN_BYTES * runs
            && 100 * own_bits <= MAX_PERCENT * values.len() * bits
    }

    /// Writes the lanes last.
    pub fn write<L: Word>(values: &[L], out: &mut Writer) {
        let (mut starts, mut lanes) = (vec![0u64; values.len().div_ceil(TILE) * WORDS], Vec::new());
        for row in (0..values.len()).filter(|row| starts_run(values, *row)) {
            starts[row / 64] |= 1 << (row % 64);
            lanes.push(values[row]);
        }
        let (mut before_tile, mut before_word) = (vec![0], Vec::new());
        for tile in starts.chunks(WORDS) {
            let mut runs = 0;
            for word in tile {
                before_word.push(runs as u16);
                runs += word.count_ones();
            }
            before_tile.push(before_tile[before_tile.len() - 1] + runs);
        }
        out.array(&starts);
        out.array::<u32>(&before_tile);
        out.array(&before_word);
        out.array(&lanes);
    }

    pub fn read(from: &mut Reader) -> Result<Self> {
        Ok(Self { starts: from.array()?, before_tile: from.array()?, before_word: from.array()? })
    }

    /// What gives the run of a row.
    #[inline(always)]
    pub fn finder(&self) -> impl Fn(usize) -> usize {
        let (starts, before_tile, before_word) =
            (&self.starts[..], &self.before_tile[..], &self.before_word[..]);
        #[inline(always)]
        move |row| {
            let before = before_tile[row / TILE] as usize + usize::from(before_word[row / 64]);
            before + (starts[row / 64] << (63 - row % 64)).count_ones() as usize - 1
        }
    }

    #[inline]
    fn lanes_of<'a, L>(&self, lanes: &'a [L], tile: usize) -> &'a [L] {
        &lanes[self.before_tile[tile] as usize..self.before_tile[tile + 1] as usize]
    }

    /// Sets all rows of a tile. Each run is written with one store from its start, and the next run overwrites what was too much.
    #[inline(never)]
    pub fn expand<L: Word>(&self, lanes: &[L], tile: usize, into: &mut [MaybeUninit<L>; TILE + 64]) {
        let starts = &self.starts[tile * WORDS..][..WORDS];
        let (first, whole) = (self.before_tile[tile] as usize, into.first_chunk_mut().expect("it is longer"));
        if expand_runs(starts.try_into().expect("they are a tile's"), &lanes[first..], whole) {
            return;
        }
        let lanes = self.lanes_of(lanes, tile);
        let stored = STORED_BYTES / size_of::<L>();
        simd::vectorized(
            #[inline(always)]
            || {
                let mut runs = 0;
                for (word, &own) in starts.iter().enumerate() {
                    // A run starts anew wherever the last store may have ended, which takes no branch on its length.
                    let mut stores = own | (u64::MAX / (u64::MAX >> (64 - stored)));
                    while stores != 0 {
                        let bit = stores.trailing_zeros() as usize % 64;
                        runs += (own >> bit & 1) as usize;
                        into[word % WORDS * 64 + bit..][..stored].fill(MaybeUninit::new(lanes[runs - 1]));
                        stores &= stores - 1;
                    }
                }
            },
        );
    }

    /// Keeps the rows of those runs of a tile that `filter` keeps.
    #[inline]
    pub fn keep<L>(&self, lanes: &[L], tile: usize, mask: &mut Mask, filter: impl FnOnce(&[L], &mut Mask)) {
        let lanes = self.lanes_of(lanes, tile);
        let mut runs = Mask::first(lanes.len());
        filter(lanes, &mut runs);
        self.spread(tile, &runs, mask);
    }

    #[inline(never)]
    fn spread(&self, tile: usize, runs: &Mask, mask: &mut Mask) {
        let (starts, before) =
            (&self.starts[tile * WORDS..][..WORDS], &self.before_word[tile * WORDS..][..WORDS]);
        let mut words = [0; WORDS];
        simd::vectorized(
            #[inline(always)]
            || {
                let mut last = 0;
                for ((word, starts), before) in words.iter_mut().zip(starts.iter().copied()).zip(before) {
                    // A bit goes to the start of each run that differs from the one before, and is then carried upwards.
                    let own = runs.bits_from(usize::from(*before));
                    let flips = last ^ simd::deposit(own ^ (own << 1 | last), starts);
                    *word = [1, 2, 4, 8, 16, 32].iter().fold(flips, |bits, shift| bits ^ bits << shift);
                    last = *word >> 63;
                }
            },
        );
        mask.keep_bits(&words);
    }

    pub fn prefetch<L>(&self, lanes: &[L], tile: usize) {
        simd::prefetch(self.before_word[tile * WORDS..].as_ptr());
        self.starts[tile * WORDS..][..WORDS].chunks(8).for_each(|line| simd::prefetch(line.as_ptr()));
        self.lanes_of(lanes, tile).chunks(64 / size_of::<L>()).for_each(|line| simd::prefetch(line.as_ptr()));
    }
}
