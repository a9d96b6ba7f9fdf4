//! Puts rows in order, and tells which of them tie.
//!
//! Each key becomes an unsigned rank, ranks are packed with the row number into one integer where they
//! fit, and those integers are sorted.

mod leading;
mod places;
mod radix;
mod strings;

use offload_vector::hash::ordinals;
use std::cmp::Ordering;
use std::ops::Range;
use std::sync::Arc;

use offload_functions::scalar::comparison::collate;
use offload_functions::scalar::text::trim_blanks;
use offload_plan::interrupt::{Paced, Pacer};
use offload_plan::{Collation, Result, SortKey};
use offload_vector::{Bounds, Column, Data, Decimals, Interner, Texts, flagged_rows, simd};

use crate::runtime::{HostCalls, Observation, Threads, Work, threads_for};
pub use places::places;
use radix::Word;

/// A sort is split into pieces of at most this many items, between which it can be cancelled.
const PIECE: usize = 16 * 1024;
const STEPS_OF_COMPARISON: usize = 16;

/// A comparison that serves a cancel now and then, for one pass over any number of items.
fn paced<T>(order: impl Fn(&T, &T) -> Ordering) -> impl FnMut(&T, &T) -> Ordering {
    let mut pacer = Pacer::default();
    move |a, b| {
        pacer.advance(STEPS_OF_COMPARISON);
        order(a, b)
    }
}

/// Sorts on several threads, by splitting at medians until the pieces are small.
fn sort_by<T: Send>(
    items: &mut [T],
    wanted: usize,
    threads: &Threads,
    order: impl Fn(&T, &T) -> Ordering + Sync,
) -> Result<()> {
    let mut pieces = vec![items];
    while pieces[0].len() > PIECE {
        let halves = threads.map(wanted, pieces, |piece| {
            let middle = piece.len() / 2;
            piece.select_nth_unstable_by(middle, paced(|a, b| order(a, b)));
            Ok(piece.split_at_mut(middle))
        })?;
        pieces = halves.into_iter().flat_map(|(low, high)| [low, high]).collect();
    }
    threads.map(wanted, pieces, |piece| {
        piece.sort_unstable_by(|a, b| order(a, b));
        Ok(())
    })?;
    Ok(())
}

/// The rank of each of `count` items, equal for items that `order` holds equal.
fn dense_ranks(
    count: usize,
    wanted: usize,
    threads: &Threads,
    order: impl Fn(u32, u32) -> Ordering + Sync,
) -> Result<Vec<i64>> {
    let mut items: Vec<u32> = (0..count as u32).paced().collect();
    sort_by(&mut items, wanted, threads, |a, b| order(*a, *b))?;
    let mut ranks = vec![0; count];
    let mut order = paced(|a, b| order(*a, *b));
    for pair in items.windows(2) {
        ranks[pair[1] as usize] = ranks[pair[0] as usize] + i64::from(order(&pair[0], &pair[1]).is_ne());
    }
    Ok(ranks)
}

/// Unsigned integers whose ascending order is the wanted one, and the bits that they need.
struct Digit(Vec<u64>, u32);

#[derive(Clone)]
pub struct Sorter {
    pub threads: Arc<Threads>,
    pub host: Arc<HostCalls>,
    pub observer: Observation,
}

impl Sorter {
    /// Integers ordered as the values of a column are.
    pub fn ordinals(&self, column: &Column, collation: Collation) -> Result<Vec<i64>> {
        let threads = &self.threads;
        let wanted = if collation.is_serial() { 1 } else { threads_for(column.len()) };
        Ok(match &column.data {
            Data::Decimal(decimals) => decimals.units.values.to_vec(),
            Data::Numeric(values) => dense_ranks(values.len(), wanted, threads, |a, b| {
                values[a as usize].compare(&values[b as usize])
            })?,
            Data::Text(Texts { codes, pool }) if collation.host.is_none() => {
                let entry =
                    |code| if collation.padded { trim_blanks(pool.get(code)) } else { pool.get(code) };
                if pool.len() >= codes.len() {
                    return strings::ranks(codes.len(), |row| entry(codes[row]), threads);
                }
                let ranks = strings::ranks(pool.len(), |code| entry(code as u32), threads)?;
                codes.iter().paced().map(|code| ranks[*code as usize]).collect()
            }
            Data::Text(texts) => {
                let mut interner = Interner::default();
                let mut numbers = Vec::with_capacity(texts.codes.len());
                // The entries of a dictionary are looked up once.
                let is_dictionary = texts.pool.len() < texts.codes.len();
                let mut known = vec![None; if is_dictionary { texts.pool.len() } else { 0 }];
                for (row, &code) in texts.codes.iter().enumerate() {
                    if row % PIECE == 0 {
                        threads.cancel.check()?;
                    }
                    let mut intern = || interner.intern(texts.pool.get(code));
                    numbers.push(match known.get_mut(code as usize) {
                        // The slot of a null need not hold a value of the type.
                        _ if !column.is_valid(row) => 0,
                        Some(number) => *number.get_or_insert_with(intern),
                        None => intern(),
                    });
                }
                if interner.entries().is_empty() {
                    return Ok(vec![0; numbers.len()]);
                }
                let entries = interner.entries();
                entries.check()?;
                let order = |a, b| collate(&*self.host, collation, entries.get(a), entries.get(b));
                let ranks = dense_ranks(entries.len(), wanted, threads, order)?;
                numbers.iter().paced().map(|number| ranks[*number as usize]).collect()
            }
            _ => ordinals(column).expect("the other forms have ordinals").values.to_vec(),
        })
    }

    /// A key's digits, most significant first: one for nulls if there are any, and one for the values.
    fn digits(&self, column: &Column, key: &SortKey) -> Result<Vec<Digit>> {
        let ordinals = match &column.data {
            Data::Int(ints) | Data::Decimal(Decimals { units: ints, .. }) => ints.values.clone(),
            _ => self.ordinals(column, key.collation)?.into(),
        };
        let wanted = threads_for(ordinals.len() / 8);
        let pieces = || ordinals.chunks(4 * PIECE);
        let bounds = self.threads.map(wanted, pieces().collect(), |piece| Ok(Bounds::of(piece)))?;
        let bounds = bounds.into_iter().reduce(Bounds::union).unwrap_or(Bounds::of(&[]));
        let origin = if key.descending { bounds.max } else { bounds.min };
        let mut ranks = vec![0; ordinals.len()];
        self.threads.map(wanted, ranks.chunks_mut(4 * PIECE).zip(pieces()).collect(), |(ranks, piece)| {
            simd::update(ranks, piece, |_, value| value.abs_diff(origin));
            Ok(())
        })?;
        let mut digits = Vec::new();
        if let Some(valid) = &column.valid {
            simd::update(&mut ranks, valid, |rank, valid| rank * u64::from(valid));
            digits.push(Digit(simd::map(valid, |valid| u64::from((valid != 0) == key.nulls_first)), 1));
        }
        digits.push(Digit(ranks, u64::BITS - bounds.span().leading_zeros()));
        Ok(digits)
    }

    /// Each key comes with its values; its own expression is not used.
    pub fn rank<'k>(
        &self,
        keys: impl IntoIterator<Item = (&'k SortKey, &'k Column)>,
        rows: usize,
    ) -> Result<Ranking<'_>> {
        let rank = |(key, column)| self.threads.cancel.check().and_then(|()| self.digits(column, key));
        Ok(Ranking { sorter: self, by_key: keys.into_iter().map(rank).collect::<Result<_>>()?, rows })
    }
}

/// The sort keys of some rows, as digits.
pub struct Ranking<'a> {
    sorter: &'a Sorter,
    by_key: Vec<Vec<Digit>>,
    rows: usize,
}

impl Ranking<'_> {
    /// Whether two rows tie in some of the keys.
    #[inline]
    pub fn ties(&self, keys: Range<usize>, a: u32, b: u32) -> bool {
        self.by_key[keys].iter().flatten().all(|digit| digit.0[a as usize] == digit.0[b as usize])
    }

    /// The stretches of rows in some `order` that tie in the first `keys`.
    pub fn runs(&self, keys: usize, order: &[u32]) -> Vec<Range<u32>> {
        let mut ends = Vec::new();
        for first in (0..order.len().saturating_sub(1)).step_by(PIECE) {
            offload_plan::interrupt::check();
            let rows = &order[first..order.len().min(first + PIECE + 1)];
            let mut differs = vec![0; rows.len() - 1];
            for digit in self.by_key[..keys].iter().flatten() {
                let own = simd::map_pairs(&simd::gather(&digit.0, rows), |a, b| u8::from(a != b));
                simd::update(&mut differs, &own, |a, b| a | b);
            }
            ends.extend(flagged_rows(&differs, true).into_iter().map(|row| first as u32 + row + 1));
        }
        ends.extend((!order.is_empty()).then_some(order.len() as u32));
        let mut start = 0;
        ends.into_iter().map(|end| std::mem::replace(&mut start, end)..end).collect()
    }

    pub fn compare(&self, a: usize, b: usize) -> Ordering {
        let mut orders = self.by_key.iter().flatten().map(|digit| digit.0[a].cmp(&digit.0[b]));
        orders.find(|order| order.is_ne()).unwrap_or(Ordering::Equal)
    }

    /// The first `wanted` rows in order. Ties keep their order.
    pub fn sorted(&self, wanted: usize) -> Result<Vec<u32>> {
        self.sorter.observer.report(|| Work::Sorted(self.rows));
        let digits: Vec<&Digit> = self.by_key.iter().flatten().collect();
        let excess =
            (digits.iter().map(|digit| digit.1).sum::<u32>() + self.row_bits()).saturating_sub(u64::BITS);
        // Few rows differ only in the last bits of their last key, as with timestamps and floats.
        let may_cut = wanted >= self.rows
            && excess + self.row_bits() <= u64::BITS
            && digits.last().is_some_and(|last| 2 * excess <= last.1);
        match excess {
            0 => self.sorted_as::<u64>(&digits, wanted),
            _ if may_cut => self.sorted_in_two_steps(&digits, excess),
            _ => self.sorted_as::<u128>(&digits, wanted),
        }
    }

    fn row_bits(&self) -> u32 {
        self.rows.max(1).ilog2() + 1
    }

    /// A word for each row: the digits without the last one's `cut` lowest bits, and then the row's number.
    fn pack<W: Word>(&self, digits: &[&Digit], cut: u32) -> Result<Vec<W>> {
        let row_bits = self.row_bits();
        let mut words = vec![W::from(0); self.rows];
        let pack = |(first, words): (usize, &mut [W])| {
            for (count, &&Digit(ref ranks, width)) in (1..).zip(digits) {
                let cut = if count == digits.len() { cut } else { 0 };
                simd::update(words, &ranks[first..], |word, rank| {
                    word << (width - cut) | (rank >> cut).into()
                });
            }
            words
                .iter_mut()
                .zip(first as u64..)
                .for_each(|(word, row)| *word = *word << row_bits | row.into());
            Ok(())
        };
        let pieces = (0..).step_by(PIECE).zip(words.chunks_mut(PIECE)).collect();
        self.sorter.threads.map(threads_for(self.rows / 8), pieces, pack)?;
        Ok(words)
    }

    fn rows_of<W: Word>(&self, words: &[W]) -> Result<Vec<u32>> {
        let mask = (1 << self.row_bits()) - 1;
        let mut rows = vec![0; words.len()];
        let pieces = rows.chunks_mut(4 * PIECE).zip(words.chunks(4 * PIECE)).collect();
        self.sorter.threads.map(threads_for(self.rows / 8), pieces, |(rows, words)| {
            simd::update(rows, words, |_, word| (word.low() & mask) as u32);
            Ok(())
        })?;
        Ok(rows)
    }

    /// Sorts without the last digit's `cut` lowest bits, and then the rows that tie by those bits.
    fn sorted_in_two_steps(&self, digits: &[&Digit], cut: u32) -> Result<Vec<u32>> {
        let (row_bits, threads) = (self.row_bits(), &self.sorter.threads);
        let mut words = self.pack::<u64>(digits, cut)?;
        radix::sort(&mut words, threads)?;
        let ties = |a: &u64, b: &u64| (a ^ b) >> row_bits == 0;
        let ranks = &digits[digits.len() - 1].0;
        let long = threads.map(threads_for(self.rows / 8), radix::pieces(&mut words, row_bits), |piece| {
            let mut long = Vec::new();
            for tied in piece.chunk_by_mut(ties).filter(|tied| tied.len() > 1) {
                for word in tied.iter_mut().paced() {
                    let row = *word & ((1 << row_bits) - 1);
                    *word = (ranks[row as usize] & ((1 << cut) - 1)) << row_bits | row;
                }
                if tied.len() > PIECE { long.push(tied) } else { tied.sort_unstable() }
            }
            Ok(long)
        })?;
        long.into_iter().flatten().try_for_each(|tied| radix::sort(tied, threads))?;
        self.rows_of(&words)
    }

    fn sorted_as<W: Word>(&self, digits: &[&Digit], wanted: usize) -> Result<Vec<u32>> {
        // As many leading digits as fit go into one word, above the row number.
        let row_bits = self.row_bits();
        let mut bits = row_bits;
        let fits = |digit: &&&Digit| {
            bits += digit.1;
            bits <= W::BITS
        };
        let (packed, rest) = digits.split_at(digits.iter().take_while(fits).count());
        let mut words = self.pack::<W>(packed, 0)?;
        let threads = &self.sorter.threads;
        let row = move |word: W| word.low() & ((1 << row_bits) - 1);
        let order = |a: &W, b: &W| {
            let ranks = |word: W| rest.iter().map(move |digit| digit.0[row(word)]);
            (*a >> row_bits).cmp(&(*b >> row_bits)).then_with(|| ranks(*a).cmp(ranks(*b)).then(a.cmp(b)))
        };
        if wanted < words.len() {
            words.select_nth_unstable_by(wanted, paced(|a, b| order(a, b)));
            words.truncate(wanted);
        }
        radix::sort(&mut words, threads)?;
        if !rest.is_empty() {
            let tied = words.chunk_by_mut(|a, b| *a >> row_bits == *b >> row_bits);
            for (run, words) in tied.filter(|words| words.len() > 1).enumerate() {
                // Only the builder looks at interrupts.
                if words.len() > PIECE / 64 || run % 64 == 0 {
                    sort_by(words, threads_for(words.len()), threads, order)?;
                } else {
                    words.sort_unstable_by(|a, b| order(a, b));
                }
            }
        }
        self.rows_of(&words)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::runtime::{Runtime, Settings};

    #[test]
    fn keys_of_any_width_are_sorted_and_ties_keep_their_order() {
        let runtime = Runtime::new(Settings::UNLIMITED, 0, None, Observation::default());
        let sorter = Sorter {
            threads: runtime.threads.clone(),
            host: runtime.host.clone(),
            observer: Observation::default(),
        };
        let mut random = fastrand::Rng::with_seed(2);
        let key = SortKey::any_order(offload_plan::Expr::boolean(true));
        for (rows, bits, clusters) in
            [(900, 60, 900), (90_000, 50, 2), (150_000, 63, 9000), (9000, 30, 9), (1, 63, 1)]
        {
            let starts: Vec<i64> = (0..clusters).map(|_| random.i64(0..i64::MAX >> (63 - bits))).collect();
            let draw = |_| (random.i64(0..3), starts[random.usize(..clusters)] ^ random.i64(0..9));
            let (first, second): (Vec<i64>, Vec<i64>) = (0..rows).map(draw).unzip();
            let mut expected: Vec<u32> = (0..rows as u32).collect();
            expected.sort_by_key(|row| (first[*row as usize], second[*row as usize]));
            let columns = [first, second].map(|values| Column::from(Data::Int(values.into())));
            let ranking = sorter.rank(columns.iter().map(|column| (&key, column)), rows).unwrap();
            assert!(ranking.sorted(usize::MAX).unwrap() == expected);
        }
    }
}
