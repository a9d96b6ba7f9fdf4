//! NetJoin's hash table, in the switch's own memory: slots of one size, each with a key and its value.
//!
//! Keys are stored whole, so a match is never a guess. A key that is too long for a slot cannot be entered, and so
//! matches nothing.

use offload_plan::Type;
use offload_vector::{Batch, Column, TILE};

use crate::keys::KeyWriter;
use crate::program::row_of;

/// The largest signature of the paper's switch. Each column of a key has one more byte, for its tag.
const KEY_BYTES: usize = 16;
const VALUE_BYTES: usize = 128;

pub struct KeyTable {
    writer: KeyWriter,
    key_bytes: usize,
    slot_bytes: usize,
    /// A key never starts with 0, which marks an empty slot.
    memory: Vec<u8>,
}

fn writer_for(types: &[Type]) -> KeyWriter {
    KeyWriter::new(types, 8 * (KEY_BYTES + types.len()) as u64, None).without_codes()
}

/// A fifth of them stay empty, which ends each search.
fn slots_for(rows: usize) -> usize {
    rows + rows / 4 + 1
}

impl KeyTable {
    /// Nothing unless every key and value fits a slot.
    pub fn bytes_for(types: &[Type], keys: &Batch, value_bytes: usize) -> Option<usize> {
        let mut writer = writer_for(types);
        let key_bytes = writer.bits() as usize / 8;
        let all_fit = |keys: Batch| {
            offload_plan::interrupt::check();
            writer
                .write(&keys.columns, keys.rows)
                .iter()
                .step_by(key_bytes.div_ceil(8))
                .all(|first| *first != 0)
        };
        (key_bytes <= KEY_BYTES + types.len() && value_bytes <= VALUE_BYTES && keys.tiles(TILE).all(all_fit))
            .then_some(slots_for(keys.rows) * (key_bytes + value_bytes))
    }

    /// For as many keys as `bytes_for` has accepted.
    pub fn new(types: &[Type], rows: usize, value_bytes: usize) -> Self {
        let writer = writer_for(types);
        let key_bytes = writer.bits() as usize / 8;
        let slot_bytes = key_bytes + value_bytes;
        Self { writer, key_bytes, slot_bytes, memory: vec![0; slots_for(rows) * slot_bytes] }
    }

    /// Where the slot of a key starts, or else the empty one that it would take.
    fn find(&self, key: &[u64]) -> usize {
        let first = row_of(key.iter().copied(), self.memory.len() / self.slot_bytes) * self.slot_bytes;
        let is_its = |start: &usize| {
            let own = &self.memory[*start..][..self.key_bytes];
            own[0] == 0
                || own.iter().copied().eq(key.iter().flat_map(|word| word.to_le_bytes()).take(own.len()))
        };
        let mut starts =
            (first..self.memory.len()).step_by(self.slot_bytes).chain((0..first).step_by(self.slot_bytes));
        starts.find(is_its).expect("some slots are empty")
    }

    /// Enters some `rows` of `keys`. `value` writes a row's value, which replaces any earlier one.
    pub fn insert(&mut self, keys: &[Column], rows: &[u32], value: impl Fn(usize, &mut Vec<u8>)) {
        let (words, width) = (self.writer.write(keys, keys[0].len()), self.key_bytes.div_ceil(8));
        let mut slot = Vec::new();
        for row in rows.iter().map(|row| *row as usize) {
            let key = &words[row * width..][..width];
            slot.clear();
            slot.extend(key.iter().flat_map(|word| word.to_le_bytes()).take(self.key_bytes));
            value(row, &mut slot);
            let start = self.find(key);
            self.memory[start..][..self.slot_bytes][..slot.len()].copy_from_slice(&slot);
        }
    }

    /// For each row, the bytes that start with its value.
    pub fn probe(&mut self, keys: &[Column], rows: usize) -> Vec<Option<&[u8]>> {
        let words = self.writer.write(keys, rows);
        let slots = words
            .chunks(self.key_bytes.div_ceil(8))
            .map(|key| &self.memory[self.find(key)..][..self.slot_bytes]);
        slots.map(|slot| (slot[0] != 0).then(|| &slot[self.key_bytes..])).collect()
    }
}
