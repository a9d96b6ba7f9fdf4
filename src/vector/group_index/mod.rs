//! Numbers the groups from 0 in the order of their first rows.
//!
//! Keys are packed into one word from the ranges seen so far. A small range indexes an array, and a
//! larger one a hash table. When a batch falls outside, the ranges grow and the index is rebuilt.

mod keys;
mod wide;

use offload_plan::{Result, Type};

use crate::Batch;
use crate::column::{Bounds, Column, Data, Ints};
use crate::mask::select_rows;
use crate::word_table::{Packing, WordTable};
use keys::KeyEncoder;
use wide::WideTable;

/// An array may have this many entries, or this many for each row of the batch that sizes it.
const DENSE_ENTRIES: u64 = 1 << 19;
const DENSE_ENTRIES_PER_ROW: u64 = 16;

enum Lookup {
    /// The group plus one for each word.
    Dense(Vec<u32>),
    Hashed(WordTable),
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
}

type Encoded<'a> = Vec<(Ints, Option<&'a [u8]>)>;

impl GroupIndex {
    pub fn new(types: Vec<Type>) -> Self {
        let encoders = types.iter().map(|_| KeyEncoder::default()).collect();
        Self { types, encoders, packing: Packing::default(), lookup: None, keys: Vec::new(), groups: 0 }
    }

    pub fn groups(&self) -> usize {
        self.groups
    }

    /// Whether finding a group takes no hashing.
    pub fn is_direct(&self) -> bool {
        matches!(self.lookup, Some(Lookup::Dense(_))) && !self.types.contains(&Type::Text)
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
        for ((key, encoder), ty) in keys.columns.iter_mut().zip(old.encoders).zip(old.types) {
            if ty == Type::Text {
                key.data = Data::Text(encoder.into_texts(key.ints())?);
            }
        }
        Ok(keys)
    }

    /// The group of each row; an empty list if there are no keys. Gives nothing if a key other than a
    /// string has left its range and `may_rebuild` is false. An array gets no more than `spare_bytes`, unless the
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
        let mut encoded = self.encode(keys)?;
        if !self.covers(&encoded, true) {
            // Bounds from a zone map or a build side can be far wider than the values.
            encoded.iter_mut().for_each(|(ints, _)| ints.bounds = Bounds::of(&ints.values));
        }
        if !self.covers(&encoded, true) {
            if !may_rebuild && !self.covers(&encoded, false) {
                return Ok(None);
            }
            let known = self.known_keys()?;
            let earlier = if known.rows > 0 { self.encode(&known.columns)? } else { Vec::new() };
            // Encoding the known keys again may have changed an encoder.
            encoded = self.encode(keys)?;
            self.lay_out(&encoded, &earlier, rows, spare_bytes);
            self.groups = 0;
            if known.rows > 0 {
                self.number(&earlier, known.rows)?;
            }
        }
        let (ids, first_rows) = self.number(&encoded, rows)?;
        if !first_rows.is_empty() {
            let kept = |(key, (numbers, _)): (&Column, (Ints, _))| match key.data {
                Data::Text(_) => Column { data: Data::Int(numbers), valid: key.valid.clone() },
                _ => key.clone(),
            };
            let mut new =
                Batch { rows, columns: keys.iter().zip(encoded).map(kept).collect() }.take(&first_rows);
            for column in &mut new.columns {
                column.valid = column.valid.take().filter(|valid| valid.contains(&0));
            }
            self.keys.push(new);
        }
        Ok(Some(ids))
    }

    fn encode<'a>(&mut self, keys: &'a [Column]) -> Result<Encoded<'a>> {
        let mut encoded = Vec::with_capacity(keys.len());
        for (encoder, key) in self.encoders.iter_mut().zip(keys) {
            let ints = loop {
                match encoder.encode(key)? {
                    Some(ints) => break ints,
                    None => self.lookup = None,
                }
            };
            encoded.push((ints, key.valid.as_deref().filter(|valid| valid.contains(&0))));
        }
        Ok(encoded)
    }

    fn covers(&self, keys: &Encoded, with_strings: bool) -> bool {
        let fits = |((ints, valid), (bounds, nullable)): (&(Ints, Option<_>), &(Bounds, bool))| {
            bounds.contains(ints.bounds) && (*nullable || valid.is_none())
        };
        match self.lookup {
            Some(Lookup::Wide(_)) => true,
            Some(_) => keys
                .iter()
                .zip(&self.packing.keys)
                .zip(&self.types)
                .all(|(key, ty)| fits(key) || (*ty == Type::Text && !with_strings)),
            None => false,
        }
    }

    /// Picks ranges that hold the new keys and the earlier ones, with room to grow, and an empty lookup.
    fn lay_out(&mut self, keys: &Encoded, earlier: &Encoded, rows: usize, spare_bytes: usize) {
        let range = |(i, (ints, valid)): (usize, &(Ints, Option<&[u8]>))| {
            let mut bounds = Bounds::of(&ints.values);
            let mut nullable = valid.is_some();
            let before = self.packing.keys.get(i).map(|(bounds, _)| *bounds);
            if let Some(((known, valid), before)) = earlier.get(i).zip(before) {
                bounds = bounds.union(Bounds::of(&known.values)).union(before);
                nullable = nullable || valid.is_some();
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
            Some(size)
                if size
                    <= DENSE_ENTRIES
                        .min((spare_bytes / size_of::<u32>()) as u64)
                        .max(DENSE_ENTRIES_PER_ROW * rows as u64) =>
            {
                Lookup::Dense(vec![0; size as usize])
            }
            None if keys.len() > 1 => Lookup::Wide(WideTable::default()),
            None if self.packing.keys[0].1 => Lookup::Wide(WideTable::default()),
            _ => Lookup::Hashed(WordTable::with_capacity(self.groups + rows)),
        });
    }

    /// The group of each row, and the first row of each new group.
    fn number(&mut self, keys: &Encoded, rows: usize) -> Result<(Vec<u32>, Vec<u32>)> {
        let known = self.groups as u32;
        let ids = match self.lookup.as_mut().expect("the index is laid out") {
            Lookup::Dense(groups) => {
                let words = self.packing.pack(keys, rows);
                let groups = groups.as_mut_slice();
                // Once every group has been seen, looking up is all there is to do.
                let found: Vec<u32> =
                    words.iter().map(|&word| groups[word as usize].wrapping_sub(1)).collect();
                if !found.contains(&u32::MAX) {
                    return Ok((found, Vec::new()));
                }
                let mut next = known;
                let number = |&word: &u64| {
                    let entry = groups[word as usize];
                    next += u32::from(entry == 0);
                    let entry = std::hint::select_unpredictable(entry == 0, next, entry);
                    groups[word as usize] = entry;
                    entry - 1
                };
                words.iter().map(number).collect()
            }
            Lookup::Hashed(table) if self.packing.size().is_none() => {
                table.insert_all(keys[0].0.values.inner().typed_data())
            }
            Lookup::Hashed(table) => table.insert_all(&self.packing.pack(keys, rows)),
            Lookup::Wide(table) => table.insert_all(keys, rows),
        };
        let mut next = known;
        let first_rows = select_rows(0..rows as u32, |row| {
            let first = ids[row] == next;
            next += u32::from(first);
            first
        });
        self.groups = next as usize;
        Ok((ids, first_rows))
    }
}
