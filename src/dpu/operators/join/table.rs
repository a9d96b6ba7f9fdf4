//! The build side of a join, indexed by key.
//!
//! Keys become one word each: exactly where they can, or else a hash that the probe must verify. A word
//! leads to a *slot*, one for each distinct word, and a slot to its rows.

use std::sync::Arc;

use offload_plan::{Result, Type};
use offload_vector::hash::{hash_rows, ordinals};
use offload_vector::{
    Batch, Bounds, Column, Flags, Ints, NO_ROW, Packing, Part, TILE, WordTable, both_valid, flagged_rows,
    simd,
};

use super::buckets::Buckets;
use super::sorted::SortedRows;
use crate::filters::{Bitmap, JoinKeys};
use crate::operators::ranking::Sorter;
use crate::runtime::{Buffered, Cancellation, Observation, Scratchpad, Spill, Work, rows_in};

/// The rows of a slot are copied this many at a time, since their count cannot be predicted.
const AT_ONCE: usize = 8;

enum Words {
    Single,
    Packed(Packing),
    Hashed,
}

enum Slots {
    /// Every integer within the bounds is a key.
    Dense(Bounds),
    /// A key's slot is the count of keys below it, taken from a bitmap and the count before each word.
    Ranked(Arc<Bitmap>, Vec<u32>),
    Chained(Buckets),
    Hashed(WordTable),
}

enum SlotRows {
    /// Slot `i` is row `i`.
    Same,
    One(Vec<u32>),
    /// The rows of slot `i` are `rows[starts[i]..starts[i + 1]]`. `AT_ONCE` more follow the last.
    Many {
        starts: Vec<u32>,
        rows: Vec<u32>,
    },
}

/// The columns of a build side, and which of them it is indexed by.
pub struct BuildPlan {
    pub types: Vec<Type>,
    pub keys: Vec<usize>,
    pub nulls_match: Vec<bool>,
    /// Each with whether it is at most the probe side's value.
    pub ranges: Vec<(usize, bool)>,
    pub spill: Spill,
    pub sorter: Sorter,
    pub observer: Observation,
}

impl BuildPlan {
    /// Whether the keys are known to be close enough together to index an array.
    pub fn is_direct(&self, buffers: &[Buffered]) -> bool {
        let bounds = |&key: &usize| {
            let own = |buffer: &Buffered| match buffer {
                Buffered::Held(batch) => Some(ordinals(&batch.columns[key])?.bounds),
                Buffered::Spilled { .. } => None,
            };
            Some((buffers.iter().map(own).reduce(|a, b| Some(a?.union(b?)))??, false))
        };
        let size =
            self.keys.iter().map(bounds).collect::<Option<_>>().and_then(|keys| Packing { keys }.size());
        size.is_some_and(|size| Bitmap::suits(Bounds { min: 1, max: size as i64 }, rows_in(buffers)))
    }

    pub fn index(&self, buffers: Vec<Buffered>) -> Result<(JoinTable, Option<SortedRows>)> {
        let rows = self.spill.unite(buffers, &self.types)?;

        let keys = rows.pick(&self.keys).columns;
        let table = JoinTable::build(
            rows,
            keys,
            self.nulls_match.clone(),
            self.spill.memory.scratchpad,
            &self.spill.threads.cancel,
        )?;
        let rows = &table.batch;
        let bounds: Vec<_> =
            self.ranges.iter().map(|(column, is_lower)| (&rows.columns[*column], *is_lower)).collect();
        let sorted = (!bounds.is_empty() && !table.is_unique())
            .then(|| SortedRows::new(&bounds, &table.find(&table.keys, rows.rows), &self.sorter))
            .transpose()?;
        self.observer.report(|| Work::Built { rows: table.batch.rows, table_bytes: table.bytes() });
        Ok((table, sorted))
    }
}

pub struct JoinTable {
    pub batch: Batch,
    pub keys: Vec<Column>,
    nulls_match: Vec<bool>,
    words: Words,
    slots: Slots,
    rows: SlotRows,
}

/// The bounds of the values that are not null.
fn tight_bounds(ints: &Ints, column: &Column) -> Bounds {
    match &column.valid {
        Some(valid) => Bounds::of(&simd::gather(&ints.values, &flagged_rows(valid, true))),
        None => Bounds::of(&ints.values),
    }
}

impl Words {
    /// The word of each row, and which rows can match at all.
    fn encode(&self, keys: &[Column], nulls_match: &[bool], rows: usize) -> (Ints, Option<Flags>) {
        let strict = keys.iter().zip(nulls_match).filter(|(_, nulls_match)| !**nulls_match);
        let mut usable =
            strict.fold(None, |usable, (key, _)| both_valid(usable.as_ref(), key.valid.as_ref()));
        let words = match self {
            Self::Single => return (ordinals(&keys[0]).expect("the build side had ordinals"), usable),
            Self::Hashed => hash_rows(keys, rows),
            Self::Packed(packing) => {
                let parts: Vec<_> = keys
                    .iter()
                    .map(|key| {
                        Part::new(ordinals(key).expect("the build side had ordinals"), key.valid.as_deref())
                    })
                    .collect();
                for (part, &(Bounds { min, max }, _)) in parts.iter().zip(&packing.keys) {
                    if !(Bounds { min, max }).contains(part.bounds) {
                        let inside =
                            |value, valid: u8| u8::from((min <= value) & (value <= max)) | (valid ^ 1);
                        let inside = simd::zip(&part.ints(), part.valid.unwrap_or(&[1]), inside).into();
                        usable = both_valid(usable.as_ref(), Some(&inside));
                    }
                }
                packing.pack(&parts, rows)
            }
        };
        let values = arrow_buffer::Buffer::from_vec(words).into();
        (Ints { values, bounds: Bounds { min: i64::MIN, max: i64::MAX } }, usable)
    }
}

impl Slots {
    /// The slot of each word, or `NO_ROW`.
    fn find(&self, words: &arrow_buffer::ScalarBuffer<i64>) -> Vec<u32> {
        match self {
            &Self::Dense(bounds) => simd::map(words, |word| {
                let offset = word.wrapping_sub(bounds.min) as u64;
                if offset <= bounds.span() { offset as u32 } else { NO_ROW }
            }),
            Self::Ranked(bitmap, ranks) => {
                let (bitmap, bits, ranks): (&Bitmap, &[u64], &[u32]) = (bitmap, &bitmap.words, ranks);
                simd::map(words, |word| {
                    let bit = bitmap.bit_of(word);
                    let from_top = bits[bit / 64] << (63 - bit % 64);
                    let absent = ((from_top >> 63) as u32).wrapping_sub(1);
                    (ranks[bit / 64] + from_top.count_ones()).wrapping_sub(1) | absent
                })
            }
            Self::Chained(table) => table.find_all(words.inner().typed_data()),
            Self::Hashed(table) => table.find_all(words.inner().typed_data()),
        }
    }
}

impl JoinTable {
    fn build(
        batch: Batch,
        keys: Vec<Column>,
        nulls_match: Vec<bool>,
        scratchpad: Scratchpad,
        cancel: &Cancellation,
    ) -> Result<Self> {
        let packing = || {
            let bounds = keys
                .iter()
                .zip(&nulls_match)
                .map(|(key, nulls_match)| Some((tight_bounds(&ordinals(key)?, key), *nulls_match)));
            Some(Packing { keys: bounds.collect::<Option<_>>()? }).filter(|packing| packing.size().is_some())
        };
        let words = match keys.as_slice() {
            [key] if !nulls_match[0] && ordinals(key).is_some() => Words::Single,
            _ => packing().map_or(Words::Hashed, Words::Packed),
        };
        let (all, usable) = words.encode(&keys, &nulls_match, batch.rows);
        let kept = usable.filter(|usable| usable.contains(&0)).map(|usable| flagged_rows(&usable, true));
        let values = kept.as_ref().map_or(all.values.clone(), |kept| simd::gather(&all.values, kept).into());

        let bounds = Bounds::of(&values);
        // Serial ids in their order are their own rows.
        if kept.is_none()
            && values.len().checked_sub(1) == Some(bounds.span() as usize)
            && values.is_sorted_by(|a, b| a < b)
        {
            return Ok(Self {
                batch,
                keys,
                nulls_match,
                words,
                slots: Slots::Dense(bounds),
                rows: SlotRows::Same,
            });
        }
        let (slots, count, row_slots) = if Bitmap::suits(bounds, values.len())
            && !(scratchpad.is_strict && bounds.span() > scratchpad.bytes as u64)
        {
            let bitmap = Bitmap::new(&values, bounds);
            let mut ranks = simd::map(&bitmap.words, u64::count_ones);
            let mut count = 0;
            ranks.iter_mut().for_each(|rank| count += std::mem::replace(rank, count));
            let slots = if u64::from(count) > bounds.span() {
                Slots::Dense(bounds)
            } else {
                Slots::Ranked(Arc::new(bitmap), ranks)
            };
            let row_slots = slots.find(&values);
            (slots, count as usize, row_slots)
        } else if values.len() <= Buckets::most_rows(scratchpad.bytes) {
            let (table, row_slots) =
                Buckets::new(values.inner().typed_data(), Buckets::capacity(scratchpad.bytes));
            let count = table.len();
            (Slots::Chained(table), count, row_slots)
        } else {
            let mut table = WordTable::with_capacity(values.len());
            let mut row_slots = Vec::with_capacity(values.len());
            for words in values.inner().typed_data().chunks(32 * TILE) {
                cancel.check()?;
                row_slots.extend(table.insert_all(words));
            }
            let count = table.len();
            (Slots::Hashed(table), count, row_slots)
        };
        cancel.check()?;
        let rows = SlotRows::new(&row_slots, count, kept.as_deref());
        Ok(Self { batch, keys, nulls_match, words, slots, rows })
    }

    /// What probes read.
    pub fn bytes(&self) -> usize {
        self.batch.bytes()
            + match &self.slots {
                Slots::Dense(_) => 0,
                Slots::Ranked(_, ranks) => 12 * ranks.len(),
                Slots::Chained(table) => table.bytes(),
                Slots::Hashed(table) => 2 * WordTable::ENTRY_BYTES * table.len(),
            }
    }

    /// Whether its filter is a by-product of the table.
    pub fn has_filter(&self) -> bool {
        matches!((&self.words, &self.slots), (Words::Single, Slots::Dense(_) | Slots::Ranked(..)))
    }

    /// The values of one key, which is integral or text, and what the table knows about them.
    pub fn join_keys(&self, key: usize) -> JoinKeys<'_> {
        let (range, bitmap) = match &self.slots {
            Slots::Dense(bounds) if self.has_filter() => (Some(*bounds), None),
            Slots::Ranked(bitmap, _) if self.has_filter() => (None, Some(bitmap.clone())),
            _ => (None, None),
        };
        JoinKeys { column: &self.keys[key], range, bitmap }
    }

    /// The slot of each row's keys, or `NO_ROW`.
    pub fn find(&self, keys: &[Column], rows: usize) -> Vec<u32> {
        let (words, usable) = self.words.encode(keys, &self.nulls_match, rows);
        let mut slots = self.slots.find(&words.values);
        if let Some(usable) = usable {
            simd::update(&mut slots, &usable, |slot, usable| if usable != 0 { slot } else { NO_ROW });
        }
        slots
    }

    /// Whether rows in one slot may still differ in their keys.
    pub fn needs_verifying(&self) -> bool {
        matches!(self.words, Words::Hashed)
    }

    pub fn is_unique(&self) -> bool {
        !matches!(self.rows, SlotRows::Many { .. })
    }

    /// For unique keys, turns each slot into its row, and leaves `NO_ROW` as it is.
    pub fn rows_of_unique(&self, mut slots: Vec<u32>) -> Vec<u32> {
        if let SlotRows::One(rows) = &self.rows {
            slots.iter_mut().for_each(|slot| *slot = rows.get(*slot as usize).copied().unwrap_or(NO_ROW));
        }
        slots
    }

    /// For keys that are not unique: each of `rows` with each row of its slot, unless that makes more than `most` pairs.
    pub fn few_pairs(&self, rows: &[u32], slots: &[u32], most: usize) -> Option<(Vec<u32>, Vec<u32>)> {
        let SlotRows::Many { starts, rows: partners } = &self.rows else {
            unreachable!("the keys are unique")
        };
        let [firsts, ends] = [&starts[..], &starts[1..]].map(|starts| simd::gather(starts, slots));
        let count = firsts.iter().zip(&ends).map(|(first, end)| (end - first) as usize).sum();
        (count <= most).then_some(())?;
        let [mut probe, mut build] = [(); 2].map(|()| vec![0; count + AT_ONCE]);
        let mut filled = 0;
        for ((&row, first), end) in rows.iter().zip(firsts).zip(ends) {
            let (mut from, mut into) = (first as usize, filled);
            filled += (end - first) as usize;
            while into < filled {
                probe[into..into + AT_ONCE].fill(row);
                build[into..into + AT_ONCE].copy_from_slice(&partners[from..from + AT_ONCE]);
                (from, into) = (from + AT_ONCE, into + AT_ONCE);
            }
        }
        probe.truncate(count);
        build.truncate(count);
        Some((probe, build))
    }

    /// For keys that are not unique, the rows of a slot.
    #[inline]
    pub fn rows_of(&self, slot: u32) -> &[u32] {
        let SlotRows::Many { starts, rows } = &self.rows else { unreachable!("the keys are unique") };
        &rows[starts[slot as usize] as usize..starts[slot as usize + 1] as usize]
    }
}

impl SlotRows {
    /// `row_slots` has the slot of each of the `kept` rows, or of all rows.
    fn new(row_slots: &[u32], slots: usize, kept: Option<&[u32]>) -> Self {
        let row = |i: usize| kept.map_or(i as u32, |kept| kept[i]);
        if slots == row_slots.len() && kept.is_none() && row_slots.is_sorted() {
            return Self::Same;
        }
        let mut rows = vec![0; row_slots.len() + if slots == row_slots.len() { 0 } else { AT_ONCE }];
        if slots == row_slots.len() {
            row_slots.iter().enumerate().for_each(|(i, &slot)| rows[slot as usize] = row(i));
            return Self::One(rows);
        }
        let mut starts = vec![0u32; slots + 1];
        let mut end = 0;
        row_slots.iter().for_each(|&slot| starts[slot as usize] += 1);
        for start in &mut starts {
            end += *start;
            *start = end;
        }
        for (i, &slot) in row_slots.iter().enumerate().rev() {
            starts[slot as usize] -= 1;
            rows[starts[slot as usize] as usize] = row(i);
        }
        Self::Many { starts, rows }
    }
}
