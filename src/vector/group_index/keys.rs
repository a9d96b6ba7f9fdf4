//! Turns a grouping key of any type into integers, equal exactly where the values are.

use std::sync::Arc;

use offload_plan::{Numeric, Result};

use crate::column::{Bounds, Column, Data, Ints, Texts};
use crate::hash::{mix, ordinals};
use crate::numbering::Interner;
use crate::pool::Pool;
use crate::simd;

const RECENT_NUMERICS: usize = 512;
const UNSEEN: u32 = u32::MAX;
/// A pool is worth a table of its own once the rows from it reach this fraction of its entries.
const ENTRIES_PER_ROW: usize = 16;

#[derive(Default)]
pub struct KeyEncoder {
    numbers: Interner,
    /// The pool of the last batch, the rows seen from it, and the number of each of its entries.
    pool: Option<(Arc<Pool>, usize, Vec<u32>)>,
    /// The scale in whose units numerics are counted, until one does not fit.
    scale: Option<u32>,
    /// Whether numerics are numbered like strings.
    numbered: bool,
}

impl KeyEncoder {
    /// Gives nothing if the encoding had to change, which voids all earlier results. It changes at most once.
    pub fn encode(&mut self, column: &Column) -> Result<Option<Ints>> {
        let numbers = match &column.data {
            Data::Text(texts) => self.number_texts(texts),
            Data::Decimal(decimals) if !self.numbered => {
                let scale = *self.scale.get_or_insert(decimals.scale);
                let units = (decimals.scale <= scale).then(|| decimals.units_at(scale)).flatten();
                self.numbered = units.is_none();
                return Ok(units);
            }
            Data::Numeric(_) if !self.numbered => {
                self.numbered = true;
                return Ok(None);
            }
            Data::Decimal(_) | Data::Numeric(_) => {
                let mut key = Vec::new();
                // Making a key takes divisions, which the values of the last rows are spared.
                let mut recent = [const { None::<(Numeric, u32)> }; RECENT_NUMERICS];
                let number = |row| {
                    let value = column.numeric(row);
                    let units = value.small_units_at(value.scale()).unwrap_or(0);
                    let slot = &mut recent[mix(units as u64) as usize % RECENT_NUMERICS];
                    slot.take_if(|(known, _)| *known != value);
                    let (_, number) = slot.get_or_insert_with(|| {
                        key.clear();
                        value.write_key(&mut key);
                        (value, self.numbers.intern(&key))
                    });
                    i64::from(*number)
                };
                (0..column.len()).map(number).collect()
            }
            _ => return Ok(ordinals(column)),
        };
        self.numbers.entries().check()?;
        Ok(Some(Ints {
            values: numbers.into(),
            bounds: Bounds { min: 0, max: self.numbers.entries().len() as i64 - 1 },
        }))
    }

    fn number_texts(&mut self, Texts { codes, pool }: &Texts) -> Vec<i64> {
        let (_, rows, known) = match &mut self.pool {
            Some(cached) if Arc::ptr_eq(&cached.0, pool) => cached,
            other => other.insert((pool.clone(), 0, Vec::new())),
        };
        *rows += codes.len();
        if *rows * ENTRIES_PER_ROW < pool.len() {
            return simd::map(&self.numbers.intern_all(pool, codes), i64::from);
        }
        known.resize(pool.len(), UNSEEN);
        if pool.len() >= codes.len() || known.contains(&UNSEEN) {
            let mut new = vec![0; codes.len()];
            let mut count = 0;
            for &code in codes {
                let is_new = known[code as usize] == UNSEEN;
                new[count] = code;
                count += usize::from(is_new);
                // Any other value keeps it from being listed twice.
                known[code as usize] -= u32::from(is_new);
            }
            let numbers = self.numbers.intern_all(pool, &new[..count]);
            new.iter().zip(numbers).for_each(|(&code, number)| known[code as usize] = number);
        }
        let numbers = known.as_slice();
        simd::map(codes, |code| numbers[code as usize].into())
    }

    /// The strings that `numbers` stand for.
    pub fn into_texts(self, numbers: &Ints) -> Result<Texts> {
        let codes = simd::map(&numbers.values, |number| number as u32).into();
        Ok(Texts { codes, pool: Arc::new(self.numbers.into_entries().finish()?) })
    }
}
