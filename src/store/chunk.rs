//! Chunks: the rows of a range of heap blocks, in one immutable buffer that is also the file's content.
//!
//! A vector's checksum is verified when the vector is first used, so a query pays for its own columns.

use std::ops::Range;
use std::sync::{Arc, OnceLock};

use arrow_buffer::{Buffer, ScalarBuffer};
use offload_plan::{Error, Field, Result, Type, interrupt};
use offload_vector::{Bounds, Mask, TILE, clear_bits, simd};
use serde::{Deserialize, Serialize};

use crate::builder::Effort;
use crate::directory::Stamp;
use crate::frame::{Reader, Writer, damaged, seal, unseal};
use crate::mapping::Mapping;
use crate::sketch::Sketch;
use crate::verified::{self, Version};
use crate::{BlockSet, ChunkBuilder, ColumnBuilder, Vector};

#[derive(Debug, Hash, Serialize, Deserialize)]
struct Section {
    start: usize,
    len: usize,
    checksum: u32,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct ColumnEntry {
    ty: Type,
    vector: Section,
    sketch: Section,
    pub encoding: String,
    pub nulls: u64,
    pub bounds: Option<Bounds>,
}

impl ColumnEntry {
    pub fn bytes(&self) -> u64 {
        self.vector.len as u64
    }
}

#[derive(Debug, Serialize, Deserialize)]
struct Footer {
    id: u64,
    rows: usize,
    block_starts: Section,
    columns: Vec<ColumnEntry>,
}

#[derive(Debug)]
pub struct Chunk {
    bytes: Buffer,
    footer: Footer,
    vectors: Vec<OnceLock<Result<Vector>>>,
    block_starts: OnceLock<Result<ScalarBuffer<u32>>>,
    /// What its file looked like when it was mapped, and the mapping.
    pub(crate) file: Option<(Stamp, Version, Arc<Mapping>)>,
    /// The first that has been met: a failed checksum, or a file that differs from its stamp.
    fault: OnceLock<Error>,
}

/// The rows of some of a chunk's blocks: their slots, and the first row of every slot.
#[derive(Debug, Clone, Default)]
pub struct SlotRows(Option<(BlockSet, ScalarBuffer<u32>)>);

impl SlotRows {
    pub fn is_empty(&self) -> bool {
        self.0.is_none()
    }

    pub fn ranges(&self) -> impl Iterator<Item = Range<u32>> + '_ {
        self.0.iter().flat_map(|(slots, starts)| {
            slots.iter().map(|slot| starts[slot as usize]..starts[slot as usize + 1])
        })
    }

    /// Clears them from the `masks` of `tiles`.
    pub fn clear_from<'a>(&self, tiles: Range<usize>, masks: impl Iterator<Item = &'a mut Mask>) {
        let Some((slots, starts)) = &self.0 else { return };
        let first = tiles.start * TILE;
        let end = tiles.end * TILE;
        let starts = &starts[..];
        // Blocks hold about as many rows each. Fetching that stretch ahead spares the searches their misses.
        let guess =
            |row: usize| (row * starts.len() / (starts[starts.len() - 1] as usize + 1)).min(starts.len());
        starts[guess(first)..guess(end)].chunks(16).for_each(|line| simd::prefetch(line.as_ptr()));
        let slots_before = |row: usize| starts.partition_point(|start| (*start as usize) < row) as u32;
        let mut slots = slots.within(slots_before(first + 1) - 1..slots_before(end)).peekable();
        if slots.peek().is_some() {
            let mut words = vec![u64::MAX; (end - first) / 64];
            let place = |slot: u32| (starts[slot as usize] as usize).clamp(first, end) - first;
            slots.for_each(|slot| clear_bits(&mut words, place(slot)..place(slot + 1)));
            masks.zip(words.chunks(TILE / 64)).for_each(|(mask, words)| mask.keep_bits(words));
        }
    }
}

/// Appends what `write` produces to `out`, and returns it too.
fn section(out: &mut Writer, write: impl FnOnce(&mut Writer) -> Result<()>) -> Result<(Section, Buffer)> {
    let mut part = Writer::default();
    interrupt::check();
    write(&mut part)?;
    interrupt::check();
    out.align();
    let section = Section { start: out.0.len(), len: part.0.len(), checksum: crc32fast::hash(&part.0) };
    out.0.extend_from_slice(part.0.as_slice());
    Ok((section, part.0.into()))
}

fn array_section<T: arrow_buffer::ArrowNativeType>(out: &mut Writer, values: &[T]) -> Result<Section> {
    let write = |part: &mut Writer| {
        part.array(values);
        Ok(())
    };
    Ok(section(out, write)?.0)
}

fn write_column(column: ColumnBuilder, effort: Effort, out: &mut Writer) -> Result<ColumnEntry> {
    let ty = column.ty;
    let nulls = column.nulls.len();
    let rows = column.len();
    let registers = if effort == Effort::Thorough { Sketch::of(&column).0 } else { Vec::new() };
    let sketch = array_section(out, &registers)?;
    let (vector, bytes) = section(out, |part| Vector::write(column, effort, part))?;
    let written = Vector::read(ty, &mut Reader::new(bytes))?;
    let bounds = written.bounds().filter(|_| nulls < rows);
    Ok(ColumnEntry { ty, vector, sketch, encoding: written.name(), nulls: nulls as u64, bounds })
}

impl Chunk {
    pub fn encode(id: u64, rows: ChunkBuilder, effort: Effort) -> Result<Self> {
        let mut out = Writer::default();
        let footer = Footer {
            id,
            rows: rows.rows(),
            block_starts: array_section(&mut out, &rows.block_starts)?,
            columns: rows
                .columns
                .into_iter()
                .map(|column| write_column(column, effort, &mut out))
                .collect::<Result<_>>()?,
        };
        out.0.extend_from_slice(&seal(&footer));
        Self::open(id, out.0.into())
    }

    pub(crate) fn open(id: u64, bytes: Buffer) -> Result<Self> {
        let footer: Footer = unseal(&bytes)?;
        if footer.id != id {
            return Err(damaged("the file holds another chunk"));
        }
        let vectors = footer.columns.iter().map(|_| OnceLock::new()).collect();
        Ok(Self { bytes, footer, vectors, block_starts: OnceLock::new(), file: None, fault: OnceLock::new() })
    }

    pub fn id(&self) -> u64 {
        self.footer.id
    }

    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    pub fn rows(&self) -> usize {
        self.footer.rows
    }

    pub fn columns(&self) -> usize {
        self.footer.columns.len()
    }

    pub fn tiles(&self) -> usize {
        self.rows().div_ceil(TILE)
    }

    /// The encoded size of one column.
    pub fn vector_bytes(&self, column: usize) -> usize {
        self.footer.columns[column].vector.len
    }

    /// Those of an integral column that is not all null. They are known without reading the vector.
    pub fn bounds(&self, column: usize) -> Option<Bounds> {
        self.footer.columns[column].bounds
    }

    #[inline]
    pub fn tile_rows(&self, tile: usize) -> usize {
        TILE.min(self.rows() - tile * TILE)
    }

    fn has_checksum(&self, section: &Section) -> bool {
        let bytes = self.bytes.get(section.start..).and_then(|rest| rest.get(..section.len));
        bytes.is_some_and(|bytes| crc32fast::hash(bytes) == section.checksum)
    }

    fn checksum_fault(&self) -> Error {
        Error::Store(format!("chunk {:016x} fails its checksum", self.id()))
    }

    fn reader(&self, section: &Section) -> Result<Reader> {
        let check = || self.has_checksum(section);
        if !self
            .file
            .as_ref()
            .map_or_else(check, |(_, version, _)| verified::is_right(*version, section, check))
        {
            return Err(self.checksum_fault());
        }
        Ok(Reader::new(self.bytes.slice_with_length(section.start, section.len)))
    }

    pub fn vector(&self, column: usize) -> Result<&Vector> {
        let entry = &self.footer.columns[column];
        let read = || self.read(&entry.vector, |from| Vector::read(entry.ty, from));
        self.vectors[column].get_or_init(read).as_ref().map_err(Error::clone)
    }

    /// A field of each document in a jsonb column.
    pub fn field(&self, column: usize, field: &Field) -> Result<Vector> {
        Ok(self.vector(column)?.field(field, self.rows()))
    }

    pub fn known_fault(&self) -> Option<&Error> {
        self.fault.get()
    }

    /// Parses a section, and remembers a fault.
    fn read<T>(&self, section: &Section, parse: impl FnOnce(&mut Reader) -> Result<T>) -> Result<T> {
        self.reader(section)
            .and_then(|mut from| parse(&mut from))
            .inspect_err(|fault| self.condemn(fault.clone()))
    }

    /// Checks every checksum afresh, and remembers a fault.
    pub fn verify(&self) -> Result<()> {
        let sections = self.footer.columns.iter().flat_map(|entry| [&entry.vector, &entry.sketch]);
        if sections.chain([&self.footer.block_starts]).all(|section| self.has_checksum(section)) {
            return Ok(());
        }
        self.condemn(self.checksum_fault());
        Err(self.checksum_fault())
    }

    /// Keeps this process from using the chunk again.
    pub fn condemn(&self, fault: Error) {
        self.fault.get_or_init(|| fault);
    }

    /// The rows of the blocks in the given slots.
    pub fn rows_of_slots(&self, slots: BlockSet) -> Result<SlotRows> {
        if slots.is_empty() {
            return Ok(SlotRows::default());
        }
        let read = || self.read(&self.footer.block_starts, Reader::array);
        let starts = self.block_starts.get_or_init(read).clone()?;
        Ok(SlotRows(Some((slots, starts))))
    }

    pub(crate) fn entry(&self, column: usize) -> &ColumnEntry {
        &self.footer.columns[column]
    }

    pub(crate) fn sketch(&self, column: usize) -> Result<ScalarBuffer<u8>> {
        self.reader(&self.entry(column).sketch)?.array()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_rows_of_slots_are_cleared_from_their_tiles() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..200 {
            let mut rows = ChunkBuilder::new([]);
            (0..300).for_each(|_| rows.end_block(random.usize(..3 * TILE) >> random.u32(..16)));
            let chunk = Chunk::encode(0, rows, Effort::Quick).unwrap();
            let slots = chunk.rows_of_slots((0..300).filter(|_| random.bool()).collect()).unwrap();
            let first = random.usize(..chunk.tiles());
            let tiles = first..random.usize(first..chunk.tiles()) + 1;
            let mut masks = vec![Mask::first(TILE); tiles.len()];
            slots.clear_from(tiles.clone(), masks.iter_mut());
            let gone: BlockSet = slots.ranges().flatten().collect();
            for (tile, mask) in tiles.zip(masks) {
                assert!(
                    (0..TILE as u32).filter(|row| !gone.contains((tile * TILE) as u32 + row)).eq(mask.rows())
                );
            }
        }
    }
}
