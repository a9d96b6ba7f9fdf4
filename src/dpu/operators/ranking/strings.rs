//! Ranks strings by their bytes, without comparing them: words of their first bytes are sorted, and then words of the next
//! bytes of those that tie.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use offload_plan::Result;
use offload_plan::interrupt::{Paced, Pacer};
use offload_vector::leading_word;

use super::{PIECE, radix};
use crate::runtime::{Threads, threads_for};

/// A word has this many bytes of a string, then how many it has left, up to one more, and then its number in 32 bits.
const STEP: usize = 11;

fn number(word: u128) -> usize {
    word as u32 as usize
}

fn ties(a: &u128, b: &u128) -> bool {
    (a ^ b) >> 32 == 0
}

fn goes_on(word: u128) -> bool {
    usize::from((word >> 32) as u8) > STEP
}

#[inline]
fn word_of(rest: &[u8], number: usize) -> u128 {
    let leading =
        u128::from(leading_word(rest)) << 64 | u128::from(leading_word(rest.get(8..).unwrap_or_default()));
    leading >> 40 << 40 | (rest.len().min(STEP + 1) as u128) << 32 | number as u128
}

/// Strings that agree in their first `depth` bytes, and how many are less than they.
struct Stretch<'a> {
    words: &'a mut [u128],
    first: usize,
    depth: usize,
}

struct Ranker<'a, F> {
    text: F,
    /// Equal strings all have the place of the first of them.
    ranks: Vec<AtomicU32>,
    threads: &'a Threads,
}

impl<'t, F: Fn(usize) -> &'t [u8] + Sync> Ranker<'_, F> {
    fn load(&self, words: &mut [u128], depth: usize) {
        words
            .iter_mut()
            .paced()
            .for_each(|word| *word = word_of(&(self.text)(number(*word))[depth..], number(*word)));
    }

    /// Ranks those of a sorted stretch that need no more bytes, and adds the others to `open`.
    fn settle<'a>(&self, Stretch { words, mut first, depth }: Stretch<'a>, open: &mut Vec<Stretch<'a>>) {
        for words in words.chunk_by_mut(ties) {
            let next = first + words.len();
            if words.len() > 1 && goes_on(words[0]) {
                open.push(Stretch { words, first, depth: depth + STEP });
            } else {
                words.iter().paced().for_each(|word| self.ranks[number(*word)].store(first as u32, Relaxed));
            }
            first = next;
        }
    }

    /// Finishes a sorted stretch on this thread, but for the long ones within it, which it returns.
    fn finish<'a>(&self, sorted: Stretch<'a>) -> Result<Vec<Stretch<'a>>> {
        let (mut open, mut long) = (Vec::new(), Vec::new());
        let mut pacer = Pacer::default();
        self.settle(sorted, &mut open);
        while let Some(stretch) = open.pop() {
            if stretch.words.len() > PIECE {
                long.push(stretch);
                continue;
            }
            pacer.advance(16 * stretch.words.len());
            self.load(stretch.words, stretch.depth);
            stretch.words.sort_unstable();
            self.settle(stretch, &mut open);
        }
        Ok(long)
    }

    /// Sorts a long stretch on all threads.
    fn divide<'a>(&self, Stretch { words, mut first, depth }: Stretch<'a>) -> Result<Vec<Stretch<'a>>> {
        let wanted = threads_for(words.len());
        self.threads.map(wanted, words.chunks_mut(PIECE).collect(), |words| {
            self.load(words, depth);
            Ok(())
        })?;
        radix::sort(words, self.threads)?;
        let stretch = |words: &'a mut [u128]| {
            first += words.len();
            Stretch { first: first - words.len(), words, depth }
        };
        let pieces = radix::pieces(words, 32).into_iter().map(stretch).collect();
        Ok(self.threads.map(wanted, pieces, |piece| self.finish(piece))?.into_iter().flatten().collect())
    }
}

/// For each of `count` strings, how many are less.
pub fn ranks<'t>(
    count: usize,
    text: impl Fn(usize) -> &'t [u8] + Sync,
    threads: &Threads,
) -> Result<Vec<i64>> {
    let ranker = Ranker { text, ranks: (0..count).paced().map(|_| AtomicU32::new(0)).collect(), threads };
    let mut words: Vec<u128> = (0..count).paced().map(|number| number as u128).collect();
    let mut long = vec![Stretch { words: &mut words, first: 0, depth: 0 }];
    while let Some(stretch) = long.pop() {
        long.append(&mut ranker.divide(stretch)?);
    }
    Ok(ranker.ranks.into_iter().paced().map(|rank| rank.into_inner().into()).collect())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::runtime::{Observation, Runtime, Settings};

    #[test]
    fn a_rank_is_the_count_of_lesser_strings() {
        let runtime = Runtime::new(Settings::UNLIMITED, 0, None, Observation::default());
        let mut random = fastrand::Rng::with_seed(12);
        for (count, prefix, longest) in [(0, 0, 1), (900, 0, 30), (90_000, 9, 5), (90_000, 40, 18)] {
            let draw = |_| {
                let tail: Vec<u8> =
                    (0..random.usize(..longest)).map(|_| [0, 0, 255][random.usize(..3)]).collect();
                [vec![b'/'; prefix], tail].concat()
            };
            let texts: Vec<Vec<u8>> = (0..count).map(draw).collect();
            let mut sorted = texts.clone();
            sorted.sort();
            let expected = texts.iter().map(|text| sorted.partition_point(|other| other < text) as i64);
            assert!(expected.eq(ranks(count, |at| &texts[at], &runtime.threads).unwrap()));
        }
    }
}
