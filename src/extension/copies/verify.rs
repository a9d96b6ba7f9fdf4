//! Compares a copy with its heap.

use offload_plan::{Error, Result};
use offload_store::{Chunk, ChunkInfo, Effort};
use offload_vector::{Rows, TILE};

use super::{Copy, cache, column_key, directory, journal, report_damage};
use crate::pg::error::check_interrupts;
use crate::pg::heap::{HeapReader, Ring};
use crate::pg::relation::{Attribute, Relation};
use crate::pg::snapshot::Snapshot;

pub enum Fault {
    /// A file is missing or fails a check, and queries would notice.
    Damaged(String),
    /// The files are intact, but their rows are not the heap's.
    Different(String),
}

/// The values of `rows`, which ascend, in one column.
fn values<'a>(
    chunk: &'a Chunk,
    column: usize,
    rows: &'a [u32],
) -> Result<impl Iterator<Item = offload_plan::Value> + 'a> {
    let vector = chunk.vector(column)?;
    Ok(rows.chunk_by(|a, b| *a as usize / TILE == *b as usize / TILE).flat_map(move |rows| {
        check_interrupts();
        let within: Vec<u32> = rows.iter().map(|row| row % TILE as u32).collect();
        let decoded = vector.decode(rows[0] as usize / TILE, Rows::Listed(&within));
        (0..rows.len()).map(move |row| decoded.value(row))
    }))
}

/// Whether the `served` blocks of a chunk hold what `reader` finds in them. `positions` are those of its columns.
fn agrees(
    chunk: &Chunk,
    info: &ChunkInfo,
    served: impl Fn(u32) -> bool,
    reader: &mut HeapReader,
    positions: &[usize],
) -> Result<bool> {
    let slots = info.runs.iter().cloned().flatten().zip(0..);
    let mut slots = slots.filter(|(block, slot)| !info.retired.contains(*slot) && served(*block)).peekable();
    while slots.peek().is_some() {
        let mut read = offload_store::BlockSet::default();
        let rows = reader.read(
            |rows| rows.is_full(1),
            || slots.next().inspect(|(_, slot)| read.insert(*slot)).map(|(block, _)| block),
        );
        let fresh = Chunk::encode(0, rows, Effort::Quick)?;
        let stored: Vec<u32> = chunk.rows_of_slots(read)?.ranges().flatten().collect();
        let all: Vec<u32> = (0..fresh.rows() as u32).collect();
        if stored.len() != all.len() {
            return Ok(false);
        }
        for (column, position) in positions.iter().enumerate() {
            if values(chunk, *position, &stored)?.ne(values(&fresh, column, &all)?) {
                return Ok(false);
            }
        }
    }
    Ok(true)
}

fn compare(relation: Relation, copy: &Copy, snapshot: Snapshot) -> Result<Option<Fault>> {
    let manifest = &copy.partition.manifest;
    let is_stored = |column: &Attribute| manifest.position(&column_key(relation, column)).is_some();
    let columns: Vec<Attribute> = relation.attributes().into_iter().filter(is_stored).collect();
    let positions = copy.positions(relation, &columns).expect("these columns are stored");
    let ((xmax, running), blocks) = (snapshot.bounds(), relation.blocks());
    let admission =
        copy.partition.admit(&copy.changes.blocks, blocks, |horizon| horizon.is_seen_by(xmax, &running));
    let mut reader = HeapReader::new(relation, &columns, snapshot, Ring::bulk()).for_store();
    for (index, chunk, _) in &admission.chunks {
        let served = |block| block < blocks && !admission.heap.contains(block);
        if !agrees(chunk, &manifest.chunks[*index], served, &mut reader, &positions)? {
            return Ok(Some(Fault::Different(format!("chunk {:016x} differs from the heap", chunk.id()))));
        }
    }
    Ok(None)
}

/// Looks for a fault in the copy of a heap. Having none, as after a rewrite, is no fault. The caller
/// holds `lock_copy`.
pub fn verify(relation: Relation) -> Option<Fault> {
    let table = relation.oid();
    cache::forget(table);
    let checked = Snapshot::with_latest(|snapshot| {
        let Some(copy) = journal::caught_up(relation) else {
            let gone = || Error::Store("its manifest is missing".into());
            return directory(table).read_manifest()?.map(|_| None).ok_or_else(gone);
        };
        copy.partition.fault().cloned().map_or(Ok(()), Err)?;
        copy.partition.mapped().try_for_each(|chunk| chunk.verify())?;
        compare(relation, &copy, snapshot)
    });
    checked.unwrap_or_else(|fault| {
        report_damage(table, &fault.to_string());
        Some(Fault::Damaged(fault.to_string()))
    })
}
