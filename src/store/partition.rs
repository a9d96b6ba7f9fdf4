//! A partition with its chunks mapped, and the statistics drawn from them.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use offload_plan::{Error, Result};

use crate::sketch::Sketch;
use crate::{Bounds, Chunk, ChunkBuilder, ColumnStats, Directory, Effort, Manifest, TILE};

/// Enough to tell a predicate that keeps one row in a thousand from one that keeps one in a hundred.
const SAMPLE_ROWS: usize = 2 * TILE;

#[derive(Debug)]
pub struct Partition {
    pub manifest: Manifest,
    /// One for each chunk of the manifest.
    chunks: Vec<Result<Arc<Chunk>>>,
    sample: Option<Arc<Chunk>>,
}

impl Partition {
    /// Maps the chunks of `manifest`, taking over the sound ones that `previous` has mapped.
    pub fn open(directory: &Directory, manifest: Manifest, previous: Option<&Self>) -> Self {
        let sound =
            previous.into_iter().flat_map(|old| (0..old.chunks.len()).filter_map(|i| old.chunk(i).ok()));
        let mapped: HashMap<u64, &Arc<Chunk>> = sound.map(|chunk| (chunk.id(), chunk)).collect();
        let open = |id| {
            mapped.get(&id).map_or_else(|| directory.open_chunk(id).map(Arc::new), |&chunk| Ok(chunk.clone()))
        };
        Self {
            chunks: manifest.chunks.iter().map(|info| open(info.id)).collect(),
            sample: manifest.sample.and_then(|id| open(id).ok()),
            manifest,
        }
    }

    /// A chunk, or why it is known to be unusable.
    pub fn chunk(&self, index: usize) -> std::result::Result<&Arc<Chunk>, &Error> {
        let chunk = self.chunks[index].as_ref()?;
        chunk.known_fault().map_or(Ok(chunk), Err)
    }

    pub fn fault(&self) -> Option<&Error> {
        (0..self.chunks.len()).find_map(|index| self.chunk(index).err())
    }

    /// Chunks that together are a fair sample of the rows.
    pub fn sample(&self) -> Vec<Arc<Chunk>> {
        match self.manifest.sample {
            Some(_) => self.sample.iter().cloned().collect(),
            None => self.chunks.iter().flatten().cloned().collect(),
        }
    }

    /// Completes `manifest` with statistics and a sample of its chunks, and makes it the current one.
    pub fn publish(directory: &Directory, mut manifest: Manifest, check: &dyn Fn()) -> Result<()> {
        let chunks: Vec<Chunk> =
            manifest.chunks.iter().map(|info| directory.open_chunk(info.id)).collect::<Result<_>>()?;
        manifest.stats =
            (0..manifest.columns.len()).map(|column| stats(&chunks, column)).collect::<Result<_>>()?;
        manifest.sample = None;
        if manifest.rows() > SAMPLE_ROWS as u64 {
            let sample =
                Chunk::encode(manifest.generation, sample(&manifest, &chunks, check)?, Effort::Quick)?;
            directory.write_chunk(&sample)?;
            manifest.sample = Some(sample.id());
        }
        directory.write_manifest(&manifest)
    }
}

fn stats(chunks: &[Chunk], column: usize) -> Result<ColumnStats> {
    let (mut sketch, mut encodings) = (Sketch::default(), BTreeMap::new());
    for chunk in chunks {
        sketch.merge(&chunk.sketch(column)?);
        *encodings.entry(&chunk.entry(column).encoding).or_insert(0) += chunk.rows();
    }
    let entries = || chunks.iter().map(|chunk| chunk.entry(column));
    let nulls: u64 = entries().map(|entry| entry.nulls).sum();
    let bounds = entries().filter_map(|entry| entry.bounds).reduce(Bounds::union);
    let values = chunks.iter().map(Chunk::rows).sum::<usize>() as u64 - nulls;
    let most = bounds.map_or(values, |bounds| values.min(bounds.span().saturating_add(1)));
    Ok(ColumnStats {
        encoding: encodings
            .into_iter()
            .max_by_key(|(_, rows)| *rows)
            .map_or("empty".into(), |(name, _)| name.clone()),
        bytes: entries().map(|entry| entry.bytes()).sum(),
        nulls,
        distinct: sketch.estimate().round().min(most as f64),
        bounds,
    })
}

/// One row from each of equal stretches of the partition, at an irregular place within it.
fn sample(manifest: &Manifest, chunks: &[Chunk], check: &dyn Fn()) -> Result<ChunkBuilder> {
    let mut random = fastrand::Rng::with_seed(0);
    // Very long values would make the sample as large as a chunk.
    let bytes: u64 = manifest.chunks.iter().map(|chunk| chunk.bytes).sum();
    let (total, wanted) = (manifest.rows(), SAMPLE_ROWS as u64);
    let wanted = wanted.min((1 << 22) * total / bytes.max(1)).max(1);
    let mut picks = (0..wanted).map(|i| random.u64(i * total / wanted..(i + 1) * total / wanted)).peekable();

    let mut builder = ChunkBuilder::new(manifest.columns.iter().map(|column| column.ty));
    let mut start = 0;
    for (chunk, tile) in chunks.iter().flat_map(|chunk| (0..chunk.tiles()).map(move |tile| (chunk, tile))) {
        check();
        let end = start + chunk.tile_rows(tile) as u64;
        let rows: Vec<u32> =
            std::iter::from_fn(|| picks.next_if(|&row| row < end)).map(|row| (row - start) as u32).collect();
        for (index, column) in builder.columns.iter_mut().enumerate().filter(|_| !rows.is_empty()) {
            let values = chunk.vector(index)?.decode(tile, Some(&rows));
            (0..rows.len()).for_each(|row| column.push(&values.value(row)));
        }
        start = end;
    }
    builder.end_block(wanted as usize);
    Ok(builder)
}

#[cfg(test)]
mod tests {
    use offload_plan::Type;

    use super::*;
    use crate::{ChunkInfo, ColumnKey, Origin};

    fn publish(path: &std::path::Path) -> (Directory, std::path::PathBuf) {
        let directory = Directory::new(path.join("table"));
        directory.create().unwrap();
        let mut rows = ChunkBuilder::new([Type::Int8]);
        (0..50_000).for_each(|row| rows.columns[0].push_int(row % 5000 * 3));
        rows.end_block(50_000);
        let chunk = Chunk::encode(7, rows, Effort::Thorough).unwrap();
        directory.write_chunk(&chunk).unwrap();
        let manifest = Manifest {
            generation: 1,
            origin: Origin { system: 1, timeline: 1, database: 1, file_node: 1 },
            columns: vec![ColumnKey { attnum: 1, ty: Type::Int8, missing: 0 }],
            stats: Vec::new(),
            chunks: vec![ChunkInfo {
                id: 7,
                blocks: 0..1,
                rows: 50_000,
                bytes: 1,
                horizon: Default::default(),
            }],
            sample: None,
            changes: Default::default(),
        };
        Partition::publish(&directory, manifest, &|| ()).unwrap();
        (directory, path.join("table/0000000000000007.chunk"))
    }

    fn open(directory: &Directory) -> Partition {
        Partition::open(directory, directory.read_manifest().unwrap().unwrap(), None)
    }

    #[test]
    fn a_published_partition_opens_with_statistics() {
        let temporary = tempfile::tempdir().unwrap();
        let (directory, _) = publish(temporary.path());
        directory.sweep();
        let partition = open(&directory);
        assert!((4500.0..5500.0).contains(&partition.manifest.stats[0].distinct));
        assert_eq!(partition.sample()[0].rows(), SAMPLE_ROWS);
        assert_eq!(partition.chunk(0).unwrap().vector(0).unwrap().decode(1, None).ints().values[0], 2048 * 3);
    }

    #[test]
    fn damage_of_each_kind_is_found() {
        let damages: [(fn(&mut Vec<u8>), &str); 4] = [
            (|bytes| bytes[50_000] ^= 1, "checksum"),
            (|bytes| bytes.truncate(1000), "truncated"),
            (|bytes| bytes.clear(), "truncated"),
            (|bytes| *bytes.iter_mut().nth_back(7).unwrap() = 99, "format version 99"),
        ];
        for (damage, message) in damages {
            let temporary = tempfile::tempdir().unwrap();
            let (directory, file) = publish(temporary.path());
            let mut bytes = std::fs::read(&file).unwrap();
            damage(&mut bytes);
            std::fs::write(&file, bytes).unwrap();
            let partition = open(&directory);
            let _ = partition.chunk(0).map(|chunk| chunk.vector(0));
            assert!(partition.fault().unwrap().to_string().contains(message));
        }
    }
}
