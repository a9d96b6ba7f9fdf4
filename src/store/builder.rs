//! Rows on their way from the heap into a chunk.

use offload_plan::{Numeric, Type, Value};
use offload_vector::{MAX_DECIMAL_SCALE, PoolBuilder};

/// A chunk closes at the first block boundary past either limit.
pub(crate) const CHUNK_ROWS: usize = 128 * 1024;
pub(crate) const CHUNK_BYTES: usize = 32 << 20;
/// Each file costs every query a check, so a heap's chunks may pass `CHUNK_ROWS` to stay this few.
const CHUNKS_FOR_HEAP: usize = 64;
/// Bounds the blocks of a chunk over a stretch of heap that holds few rows.
pub(crate) const CHUNK_BLOCKS: usize = 16 * 1024;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Content {
    Values,
    /// jsonb, which is worth shredding.
    Documents,
    /// A vector of a shredded column, which is read in pieces as small as that needs.
    PartsOfDocuments,
}

/// The values of one column, not yet encoded. Only the fields that its type needs are filled.
#[derive(Debug)]
pub struct ColumnBuilder {
    pub(crate) ty: Type,
    pub content: Content,
    /// Integers, booleans, the bits of floats, and the units of numerics.
    pub(crate) ints: Vec<i64>,
    pub(crate) scales: Vec<u8>,
    /// Numerics that `ints` and `scales` cannot hold, by row.
    pub(crate) exceptions: Vec<(u32, Numeric)>,
    exception_bytes: usize,
    pub(crate) texts: PoolBuilder,
    pub(crate) nulls: Vec<u32>,
}

impl ColumnBuilder {
    pub fn new(ty: Type) -> Self {
        Self::of(ty, Content::Values)
    }

    pub fn of(ty: Type, content: Content) -> Self {
        Self {
            ty,
            content,
            ints: Vec::new(),
            scales: Vec::new(),
            exceptions: Vec::new(),
            exception_bytes: 0,
            texts: PoolBuilder::default(),
            nulls: Vec::new(),
        }
    }

    pub(crate) fn len(&self) -> usize {
        self.ints.len() + self.texts.len()
    }

    #[inline]
    pub fn push_int(&mut self, value: i64) {
        self.ints.push(value);
    }

    /// Floats go in as their bits.
    #[inline]
    pub fn extend_ints(&mut self, values: impl Iterator<Item = i64>) {
        self.ints.extend(values);
    }

    #[inline]
    pub fn push_float(&mut self, value: f64) {
        self.ints.push(value.to_bits() as i64);
    }

    #[inline]
    pub fn push_text(&mut self, text: &[u8]) {
        self.texts.push(text);
    }

    #[inline(always)]
    pub fn push_numeric(&mut self, value: Numeric) {
        let (units, scale) = match value {
            Numeric::Small { units, scale: scale @ ..=MAX_DECIMAL_SCALE } if i64::try_from(units).is_ok() => {
                (units as i64, scale as u8)
            }
            _ => {
                self.note_exception(value);
                (0, 0)
            }
        };
        self.ints.push(units);
        self.scales.push(scale);
    }

    #[cold]
    fn note_exception(&mut self, value: Numeric) {
        self.exception_bytes += value.heap_bytes();
        self.exceptions.push((self.ints.len() as u32, value));
    }

    pub fn push_null(&mut self) {
        self.nulls.push(self.len() as u32);
        match self.ty {
            Type::Text => self.push_text(b""),
            Type::Numeric => self.push_numeric(Numeric::ZERO),
            _ => self.push_int(0),
        }
    }

    /// Adds nulls until it has that many rows.
    pub(crate) fn pad_to(&mut self, rows: usize) {
        (self.len()..rows).for_each(|_| self.push_null());
    }

    pub fn push(&mut self, value: &Value) {
        match value {
            Value::Null => self.push_null(),
            Value::Bool(value) => self.push_int((*value).into()),
            Value::Int(value) => self.push_int(*value),
            Value::Float(value) => self.push_float(*value),
            Value::Numeric(value) => self.push_numeric(value.clone()),
            Value::Text(text) => self.push_text(text),
            Value::List(_) => unreachable!("no column holds a list"),
        }
    }

    fn bytes(&self) -> usize {
        8 * self.len()
            + self.texts.byte_len()
            + size_of_val(self.exceptions.as_slice())
            + self.exception_bytes
    }
}

#[derive(Debug)]
pub struct ChunkBuilder {
    pub columns: Vec<ColumnBuilder>,
    /// The first row of each block, and the count of rows at the end.
    pub(crate) block_starts: Vec<u32>,
}

impl ChunkBuilder {
    pub fn new(types: impl IntoIterator<Item = Type>) -> Self {
        Self { columns: types.into_iter().map(ColumnBuilder::new).collect(), block_starts: vec![0] }
    }

    /// Closes a heap block, after `rows` values were pushed to every column for it.
    pub fn end_block(&mut self, rows: usize) {
        self.block_starts.push((self.rows() + rows) as u32);
    }

    pub fn rows(&self) -> usize {
        self.block_starts[self.blocks()] as usize
    }

    pub fn blocks(&self) -> usize {
        self.block_starts.len() - 1
    }

    /// Whether the builder holds a chunk's worth divided by `parts`.
    pub fn is_full(&self, parts: usize) -> bool {
        self.rows() >= CHUNK_ROWS / parts || self.is_at_limit(parts)
    }

    /// Whether it holds enough for a stored chunk of a heap with that many blocks.
    pub fn is_full_for(&self, heap_blocks: u32) -> bool {
        if self.blocks() < heap_blocks as usize / CHUNKS_FOR_HEAP {
            self.is_at_limit(1)
        } else {
            self.is_full(1)
        }
    }

    fn is_at_limit(&self, parts: usize) -> bool {
        self.blocks() >= CHUNK_BLOCKS / parts || self.bytes() >= CHUNK_BYTES / parts
    }

    pub fn bytes(&self) -> usize {
        self.columns.iter().map(ColumnBuilder::bytes).sum()
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Effort {
    /// For rows that one query reads once: no string compression and no statistics.
    Quick,
    Thorough,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn chunks_grow_with_their_heap_up_to_a_size() {
        let rows = |heap_blocks| {
            let mut builder = ChunkBuilder::new([Type::Int8; 4]);
            while !builder.is_full_for(heap_blocks) {
                builder.columns.iter_mut().for_each(|column| (0..128).for_each(|row| column.push_int(row)));
                builder.end_block(128);
            }
            builder.rows()
        };
        assert_eq!([10_000, 64 * 3000, u32::MAX].map(rows), [CHUNK_ROWS, 3000 * 128, CHUNK_BYTES / 32]);
    }
}
