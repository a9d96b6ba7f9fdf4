//! Turns a grouping key of any type into integers, equal exactly where the values are.

use std::sync::Arc;

use offload_plan::{Numeric, Result, Type};

use super::words::{ABSENT, absent};
use crate::column::{Column, Data, Texts};
use crate::hash::{mix, ordinals};
use crate::numbering::Interner;
use crate::pool::Pool;
use crate::{Part, SHORT_TEXT, TILE, simd};

const RECENT_NUMERICS: usize = 512;
/// A pool is worth a table of its own once the rows from it reach this fraction of its entries.
const ENTRIES_PER_ROW: usize = 16;
/// A dictionary with no more entries is worth one at once.
const DICTIONARY_ENTRIES: usize = 1 << 16;

#[derive(Default)]
pub struct KeyEncoder {
    numbers: Interner,
    /// The pool of the last batch, the rows seen from it, and the number of each of its entries.
    pool: Option<(Arc<Pool>, usize, Vec<u32>)>,
    /// While all strings are from that pool and its entries differ, none is copied: this has the code of each number.
    uncopied: Option<Vec<u32>>,
    /// How many strings have been looked up among those numbers.
    looked_up: usize,
    /// A pool whose own codes serve as the numbers.
    borrowed: Option<Arc<Pool>>,
    /// The scale in whose units numerics are counted, until one does not fit.
    scale: Option<u32>,
    /// Whether numerics are numbered like strings.
    numbered: bool,
}

impl Column {
    /// Like `concat` for strings, with each distinct one in the pool once.
    pub fn concat_distinct(parts: &[&Self]) -> Result<Self> {
        let pool = &parts[0].texts().pool;
        if pool.is_distinct() && parts.iter().all(|part| Arc::ptr_eq(&part.texts().pool, pool)) {
            return Self::concat(parts, Type::Text);
        }
        let most = |part: &&Self| part.len().min(part.texts().pool.len());
        let strings = parts.iter().map(most).sum::<usize>().min(16 * TILE);
        let length = (pool.bytes().len() / pool.len().max(1) + 1).min(SHORT_TEXT);
        let numbers = Interner::with_capacity(strings, strings * length);
        let mut encoder = KeyEncoder { numbers, ..KeyEncoder::default() };
        let mut numbers = Vec::with_capacity(parts.iter().map(|part| part.len()).sum());
        for part in parts {
            offload_plan::interrupt::check();
            numbers.append(&mut encoder.number_texts(part.texts(), false));
        }
        let valid = Self::concat_validity(parts, numbers.len());
        Ok(Self { data: Data::Text(encoder.into_texts(numbers)?), valid })
    }
}

impl KeyEncoder {
    /// Before the first column: takes its codes for the numbers, if they can serve.
    pub fn borrow_from(&mut self, column: &Column) {
        if let Data::Text(texts) = &column.data {
            self.borrowed = texts.pool.is_distinct().then(|| texts.pool.clone());
        }
    }

    pub fn is_borrowing(&self) -> bool {
        self.borrowed.is_some()
    }

    pub fn accepts(&self, column: &Column) -> bool {
        self.borrowed.as_ref().is_none_or(|pool| Arc::ptr_eq(pool, &column.texts().pool))
    }

    /// The strings that it has numbered.
    pub fn strings(&self) -> usize {
        self.uncopied.as_ref().map_or(self.numbers.entries().len(), Vec::len)
    }

    /// Whether the strings come from dictionaries that have little in common.
    pub fn gains_little(&self) -> bool {
        self.pool.as_ref().is_some_and(|(pool, ..)| pool.is_distinct()) && 2 * self.strings() > self.looked_up
    }

    /// Gives nothing if the encoding had to change, which voids all earlier results. It changes at most once.
    pub fn encode(&mut self, column: &Column) -> Result<Option<Part<'static>>> {
        let numbers = match &column.data {
            Data::Text(Texts { codes, pool }) if self.is_borrowing() => {
                return Ok(Some(Part::of_codes(codes.clone(), pool.len())));
            }
            Data::Text(texts) => self.number_texts(texts, true),
            Data::Decimal(decimals) if !self.numbered => {
                let scale = *self.scale.get_or_insert(decimals.scale);
                let units = (decimals.scale <= scale).then(|| decimals.units_at(scale)).flatten();
                self.numbered = units.is_none();
                return Ok(units.map(|units| Part::new(units, None)));
            }
            Data::Numeric(_) if !self.numbered => {
                self.numbered = true;
                return Ok(None);
            }
            Data::Decimal(_) | Data::Numeric(_) => {
                let mut key = Vec::new();
                // Making a key takes divisions, which the values of the last rows are spared.
                let mut recent = [const { None::<(Numeric, u32)> }; RECENT_NUMERICS];
                let mut number = |value: Numeric| {
                    let units = value.small_units_at(value.scale()).unwrap_or(0);
                    let slot = &mut recent[mix(units as u64) as usize % RECENT_NUMERICS];
                    slot.take_if(|(known, _)| *known != value);
                    let (_, number) = slot.get_or_insert_with(|| {
                        key.clear();
                        value.write_key(&mut key);
                        (value, self.numbers.intern(&key))
                    });
                    *number
                };
                match &column.data {
                    Data::Numeric(values) => values.map(|value| number(value.clone())),
                    _ => (0..column.len()).map(|row| number(column.numeric(row))).collect(),
                }
            }
            _ => return Ok(ordinals(column).map(|ints| Part::new(ints, None))),
        };
        self.numbers.entries().check()?;
        Ok(Some(Part::of_codes(numbers.into(), self.strings())))
    }

    /// `may_stay` says that the pool could be the only one.
    fn number_texts(&mut self, Texts { codes, pool }: &Texts, may_stay: bool) -> Vec<u32> {
        let (_, rows, known) = match &mut self.pool {
            Some(cached) if Arc::ptr_eq(&cached.0, pool) => cached,
            other => {
                if let Some(((earlier, ..), codes)) = other.as_ref().zip(self.uncopied.take()) {
                    self.numbers.intern_all(earlier, &codes);
                }
                let is_dictionary = pool.is_distinct() && pool.len() <= DICTIONARY_ENTRIES;
                self.uncopied = (may_stay && other.is_none() && is_dictionary).then(Vec::new);
                other.insert((pool.clone(), 0, Vec::new()))
            }
        };
        *rows += codes.len();
        // A pool with an entry for each row has mostly been made for this batch.
        let is_listing = || *rows == pool.len() && known.is_empty() && codes.is_sorted_by(|a, b| a < b);
        if self.uncopied.is_none() && (*rows * ENTRIES_PER_ROW < pool.len() || is_listing()) {
            self.looked_up += codes.len();
            return self.numbers.intern_all(pool, codes);
        }
        known.resize(pool.len(), ABSENT);
        let mut numbers = simd::look_up(known, codes);
        let unseen = absent(&numbers);
        if !unseen.is_empty() {
            let mut new = vec![0; unseen.len()];
            let mut count = 0;
            for code in unseen.iter().map(|row| codes[*row as usize]) {
                let is_new = known[code as usize] == ABSENT;
                new[count] = code;
                count += usize::from(is_new);
                // Any other value keeps it from being listed twice.
                known[code as usize] -= u32::from(is_new);
            }
            self.looked_up += count;
            let found = match &mut self.uncopied {
                Some(used) => {
                    used.extend_from_slice(&new[..count]);
                    ((used.len() - count) as u32..used.len() as u32).collect()
                }
                None => self.numbers.intern_all(pool, &new[..count]),
            };
            new.iter().zip(found).for_each(|(&code, number)| known[code as usize] = number);
            unseen.iter().for_each(|&row| numbers[row as usize] = known[codes[row as usize] as usize]);
        }
        numbers
    }

    /// The strings that `numbers` stand for.
    pub fn into_texts(self, numbers: Vec<u32>) -> Result<Texts> {
        if let Some(((pool, ..), codes)) = self.pool.zip(self.uncopied) {
            return Ok(Texts { codes: simd::gather(&codes, &numbers).into(), pool });
        }
        let own = || self.numbers.into_entries().finish().map(|pool| Arc::new(pool.distinct()));
        Ok(Texts { codes: numbers.into(), pool: self.borrowed.map_or_else(own, Ok)? })
    }
}
