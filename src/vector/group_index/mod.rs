//! Numbers the groups from 0 in the order of their first rows.
//!
//! Keys are packed into one word from the ranges seen so far. A small range indexes an array or a bitmap, and a
//! larger one a hash table. When a batch falls outside, the ranges grow and the index is rebuilt.

mod keys;
mod wide;
mod words;

use offload_plan::{Result, Type};

use crate::column::{Bounds, Column, Data};
use crate::mask::select_rows;
use crate::{Batch, Packing, Part, TILE, simd};
use keys::KeyEncoder;
use wide::WideTable;
use words::{ABSENT, Numbered, WordNumbers, note_new, number_by_runs, number_dense};

/// An array may have this many entries, or this many for each row of the batch that sizes it.
const DENSE_ENTRIES: u64 = 1 << 19;
const DENSE_ENTRIES_PER_ROW: u64 = 16;
/// Filling it must not take longer than hashing, so at first it has only this many for each row so far.
const FREE_ENTRIES_PER_ROW: u64 = 64;
/// It may grow to this many, with an entry for each row that the index has seen.
const MOST_DENSE_ENTRIES: u64 = 1 << 21;
/// A bitmap has this many bits in the place of each entry, but is not given the first `DENSE_ENTRIES` for free.
const BITS_FOR_ENTRY: u64 = 32;
/// So many strings stay in the cache.
const FEW_STRINGS: usize = 32 * 1024;

enum Lookup {
    /// The group of each word.
    Dense(Vec<u32>),
    /// A bit for each word, where only the keys are wanted.
    Seen(Vec<u64>),
    Hashed(WordNumbers),
    /// For keys that do not fit one word.
    Wide(WideTable),
}

pub struct GroupIndex {
    types: Vec<Type>,
    encoders: Vec<KeyEncoder>,
    packing: Packing,
    lookup: Option<Lookup>,
    /// The keys of each group as its first row had them, in pieces. A string is kept as its number.
    keys: Vec<Batch>,
    groups: usize,
    rows_seen: u64,
    /// Whether a dictionary's codes stand for its strings. The index then serves that dictionary alone.
    pub borrows_codes: bool,
    /// Whether `assign` may leave out the groups of the rows.
    pub is_for_keys: bool,
}

type Encoded<'a> = Vec<Part<'a>>;

impl GroupIndex {
    pub fn new(types: Vec<Type>) -> Self {
        let encoders = types.iter().map(|_| KeyEncoder::default()).collect();
        let (packing, keys) = Default::default();
        Self {
            types,
            encoders,
            packing,
            lookup: None,
            keys,
            groups: 0,
            rows_seen: 0,
            borrows_codes: false,
            is_for_keys: false,
        }
    }

    pub fn groups(&self) -> usize {
        self.groups
    }

    /// Whether finding a group takes no hashing.
    pub fn is_direct(&self) -> bool {
        matches!(self.lookup, Some(Lookup::Dense(_) | Lookup::Seen(_)))
            && self.encoders.iter().all(|encoder| encoder.strings() < FEW_STRINGS)
    }

    /// Whether it has copied many strings out of dictionaries, and found few of them again.
    pub fn should_borrow(&self) -> bool {
        self.encoders.iter().any(|encoder| encoder.strings() >= FEW_STRINGS && encoder.gains_little())
    }

    fn known_keys(&self) -> Result<Batch> {
        let types: Vec<Type> =
            self.types.iter().map(|&ty| if ty == Type::Text { Type::Int8 } else { ty }).collect();
        Ok(Batch { rows: self.groups, ..Batch::concat(&self.keys, &types)? })
    }

    /// The keys of all groups. The index is left empty, remembering only how wide the ranges were.
    pub fn take_keys(&mut self) -> Result<Batch> {
        let mut keys = self.known_keys()?;
        let old = std::mem::replace(self, Self::new(self.types.clone()));
        self.packing = old.packing;
        self.rows_seen = old.rows_seen;
        self.borrows_codes = old.borrows_codes;
        self.is_for_keys = old.is_for_keys;
        for ((key, encoder), ty) in keys.columns.iter_mut().zip(old.encoders).zip(old.types) {
            if ty == Type::Text {
                key.data =
                    Data::Text(encoder.into_texts(simd::map(&key.ints().values, |number| number as u32))?);
            }
        }
        Ok(keys)
    }

    /// The group of each row; an empty list if there are no keys. Gives nothing if a key other than a
    /// string has left its range and `may_rebuild` is false, or if borrowed codes are not those of the keys. An array gets no more than `spare_bytes`, unless the
    /// batch alone is worth it.
    pub fn assign(
        &mut self,
        keys: &[Column],
        rows: usize,
        may_rebuild: bool,
        spare_bytes: usize,
    ) -> Result<Option<Vec<u32>>> {
        if keys.is_empty() {
            self.groups = 1;
            return Ok(Some(Vec::new()));
        }
        if self.borrows_codes && self.groups == 0 {
            self.encoders.iter_mut().zip(keys).for_each(|(encoder, key)| encoder.borrow_from(key));
        }
        if !self.encoders.iter().zip(keys).all(|(encoder, key)| encoder.accepts(key)) {
            return Ok(None);
        }
        self.rows_seen += rows as u64;
        let mut encoded = self.encode(keys)?;
        let most_entries = self.most_entries(rows as u64, spare_bytes);
        if !self.covers(&encoded, true) {
            // Bounds from a zone map or a build side can be far wider than the values.
            encoded.iter_mut().for_each(|part| part.bounds = part.tight_bounds());
        }
        let has_earned_array = matches!(self.lookup, Some(Lookup::Hashed(_)))
            && self.packing.size().is_some_and(|size| size <= most_entries);
        if !self.covers(&encoded, true) || has_earned_array {
            if !may_rebuild && !self.covers(&encoded, false) {
                return Ok(None);
            }
            let known = self.known_keys()?;
            let earlier = if known.rows > 0 { self.encode(&known.columns)? } else { Vec::new() };
            // Encoding the known keys again may have changed an encoder.
            encoded = self.encode(keys)?;
            self.lay_out(&encoded, &earlier, rows, most_entries);
            self.groups = 0;
            if known.rows > 0 {
                self.groups = self.number(&earlier, known.rows).first_rows.len();
            }
        }
        let Numbered { ids, first_rows } = self.number(&encoded, rows);
        self.groups += first_rows.len();
        if !first_rows.is_empty() {
            let kept = |(key, part): (&Column, &Part)| match key.data {
                Data::Text(_) => Column {
                    data: Data::Int(part.take(&first_rows)),
                    valid: part.valid.map(|valid| simd::gather(valid, &first_rows).into()),
                },
                _ => key.take(&first_rows),
            };
            let mut new =
                Batch { rows: first_rows.len(), columns: keys.iter().zip(&encoded).map(kept).collect() };
            for column in &mut new.columns {
                column.valid = column.valid.take().filter(|valid| valid.contains(&0));
            }
            self.keys.push(new);
        }
        Ok(Some(ids))
    }

    /// The most words for which it has an array or a bitmap, once it has seen a batch of `rows`.
    fn most_entries(&self, rows: u64, spare_bytes: usize) -> u64 {
        let free = (FREE_ENTRIES_PER_ROW * self.rows_seen).clamp(DENSE_ENTRIES / 32, DENSE_ENTRIES);
        let earned = self.rows_seen.min(MOST_DENSE_ENTRIES);
        let entries = |wanted: u64| {
            wanted.min((spare_bytes / size_of::<u32>()) as u64).max(DENSE_ENTRIES_PER_ROW * rows)
        };
        let most = match self.is_for_keys {
            true => BITS_FOR_ENTRY * entries(earned.max(free / 8)),
            false => entries(earned.max(free)),
        };
        most.min(u32::MAX.into())
    }

    fn encode<'a>(&mut self, keys: &'a [Column]) -> Result<Encoded<'a>> {
        let mut encoded = Vec::with_capacity(keys.len());
        for (encoder, key) in self.encoders.iter_mut().zip(keys) {
            let part = loop {
                match encoder.encode(key)? {
                    Some(part) => break part,
                    None => self.lookup = None,
                }
            };
            encoded.push(Part { valid: key.valid.as_deref().filter(|valid| valid.contains(&0)), ..part });
        }
        Ok(encoded)
    }

    fn covers(&self, keys: &Encoded, with_strings: bool) -> bool {
        let fits = |(part, (bounds, nullable)): (&Part, &(Bounds, bool))| {
            bounds.contains(part.bounds) && (*nullable || part.valid.is_none())
        };
        match self.lookup {
            Some(Lookup::Wide(_)) => true,
            None => false,
            Some(_) => keys
                .iter()
                .zip(&self.packing.keys)
                .zip(&self.types)
                .all(|(key, ty)| fits(key) || (*ty == Type::Text && !with_strings)),
        }
    }

    /// Picks ranges that hold the new keys and the earlier ones, with room to grow, and an empty lookup.
    fn lay_out(&mut self, keys: &Encoded, earlier: &Encoded, rows: usize, most_entries: u64) {
        let range = |(i, part): (usize, &Part)| {
            let is_borrowed = self.encoders[i].is_borrowing();
            let mut bounds = if is_borrowed { part.bounds } else { part.tight_bounds() };
            let mut nullable = part.valid.is_some();
            let before = self.packing.keys.get(i).map(|(bounds, _)| *bounds);
            if let Some((known, before)) = earlier.get(i).zip(before) {
                bounds = bounds.union(known.tight_bounds()).union(before);
                nullable = nullable || known.valid.is_some();
                // A range at least doubles when it grows, so rebuilds are few.
                let room = bounds.span() / 2 + 1;
                bounds.min = if bounds.min < before.min {
                    bounds.min.saturating_sub_unsigned(room)
                } else {
                    bounds.min
                };
                bounds.max = if bounds.max > before.max {
                    bounds.max.saturating_add_unsigned(room)
                } else {
                    bounds.max
                };
            } else if let Some(before) =
                before.filter(|before| bounds.min > before.min && before.span() < DENSE_ENTRIES)
            {
                // Ascending keys have moved on from the last run, and will cover as much again.
                bounds.max = bounds.max.max(bounds.min.saturating_add_unsigned(before.span()));
            }
            (bounds, nullable)
        };
        self.packing = Packing { keys: keys.iter().enumerate().map(range).collect() };
        self.lookup = Some(match self.packing.size() {
            Some(size) if size <= most_entries && self.is_for_keys => {
                Lookup::Seen(vec![0; size.div_ceil(64) as usize])
            }
            Some(size) if size <= most_entries => Lookup::Dense((0..size).map(|_| ABSENT).collect()),
            None if keys.len() > 1 => Lookup::Wide(WideTable::default()),
            None if self.packing.keys[0].1 => Lookup::Wide(WideTable::default()),
            _ => Lookup::Hashed(WordNumbers::with_capacity(self.groups + rows)),
        });
    }

    fn number(&mut self, keys: &Encoded, rows: usize) -> Numbered {
        let mut next = self.groups as u32;
        match self.lookup.as_mut().expect("the index is laid out") {
            Lookup::Dense(groups) => {
                let words = self.packing.pack(keys, rows);
                // A few groups are all known soon, and finding them is then quicker than finding runs.
                match groups.len() < TILE {
                    true => number_dense(groups, &words, next),
                    false => number_by_runs(&words, |words| number_dense(groups, words, next)),
                }
            }
            Lookup::Seen(seen) => {
                Numbered { ids: Vec::new(), first_rows: note_new(seen, &self.packing.pack(keys, rows)) }
            }
            Lookup::Hashed(table) if self.packing.size().is_none() => {
                number_by_runs(keys[0].ints().inner().typed_data(), |words| table.number(words))
            }
            Lookup::Hashed(table) => {
                number_by_runs(&self.packing.pack(keys, rows), |words| table.number(words))
            }
            Lookup::Wide(table) => {
                let ids = table.insert_all(keys, rows);
                let first_rows = select_rows(0..rows as u32, |row| {
                    let first = ids[row] == next;
                    next += u32::from(first);
                    first
                });
                Numbered { ids, first_rows }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::{HashMap, HashSet};
    use std::sync::Arc;

    use super::*;
    use crate::{PoolBuilder, Texts};

    #[test]
    fn groups_are_numbered_in_order_of_appearance_whatever_the_keys_do() {
        let mut random = fastrand::Rng::with_seed(2);
        for _ in 0..300 {
            let (mut index, mut model, mut key) = (GroupIndex::new(vec![Type::Int8]), HashMap::new(), 0i64);
            let (range, ascending) = (1i64 << random.u32(1..62), random.usize(..6));
            for batch in 0..6 {
                let mut next = |_| {
                    key = if batch < ascending {
                        key + random.i64(0..3) / 2
                    } else {
                        random.i64(-range..range)
                    };
                    key
                };
                let keys: Vec<i64> = (0..[1, 700, 5000][batch % 3]).map(&mut next).collect();
                let ids =
                    index.assign(&[Data::Int(keys.clone().into()).into()], keys.len(), true, usize::MAX);
                for (key, id) in keys.into_iter().zip(ids.unwrap().unwrap()) {
                    let next = model.len() as u32;
                    assert_eq!(id, *model.entry(key).or_insert(next));
                }
            }
            let keys = index.take_keys().unwrap();
            assert!(model.iter().all(|(key, id)| keys.columns[0].ints().values[*id as usize] == *key));
        }
    }

    #[test]
    fn keys_come_back_whichever_pools_their_strings_are_from() {
        let mut random = fastrand::Rng::with_seed(3);
        for round in 0..200 {
            let mut index = GroupIndex::new(vec![Type::Text, Type::Int8]);
            index.is_for_keys = random.bool();
            let (mut expected, mut seen, mut pool) = (Vec::new(), HashSet::new(), None);
            let (range, run) = (1i64 << random.u32(1..24), [1, 5, 90][round % 3]);
            for _ in 0..5 {
                if pool.is_none() || random.u8(..4) == 0 {
                    let mut names: Vec<u32> = (0..random.u32(1..60)).collect();
                    random.shuffle(&mut names);
                    let mut entries = PoolBuilder::default();
                    names.iter().for_each(|name| _ = entries.push(name.to_string().as_bytes()));
                    pool = Some(Arc::new(entries.finish().unwrap().distinct()));
                }
                let pool = pool.clone().unwrap();
                let draw = |_| {
                    let row =
                        (random.u32(..pool.len() as u32), random.i64(-range..range), random.u8(..9).min(1));
                    std::iter::repeat_n(row, run)
                };
                let (codes, ints, valid): (Vec<_>, Vec<_>, Vec<_>) = (0..).flat_map(draw).take(900).collect();
                let keys = [
                    Column {
                        data: Data::Text(Texts { codes: codes.into(), pool }),
                        valid: Some(valid.into()),
                    },
                    Data::Int(ints.into()).into(),
                ];
                let ids = index.assign(&keys, 900, true, usize::MAX).unwrap().unwrap();
                let rows = Vec::from_iter((0..900).map(|row| keys.each_ref().map(|key| key.value(row))));
                expected.extend(rows.iter().filter(|row| seen.insert(format!("{row:?}"))).cloned());
                assert!(index.is_for_keys || ids.iter().map(|id| &expected[*id as usize]).eq(&rows));
            }
            let keys = index.take_keys().unwrap();
            assert!((0..keys.rows).map(|row| [0, 1].map(|key| keys.columns[key].value(row))).eq(expected));
        }
    }
}
