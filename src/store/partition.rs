//! A partition with its chunks mapped, and the choice of which blocks it may serve.

use std::collections::HashMap;
use std::sync::Arc;

use offload_plan::{Error, Result};

use crate::{BlockSet, Chunk, Directory, Horizon, Manifest, SlotRows};

#[derive(Debug)]
pub struct Partition {
    pub manifest: Manifest,
    /// One for each chunk of the manifest.
    chunks: Vec<Result<Arc<Chunk>>>,
    sample: Option<Result<Arc<Chunk>>>,
}

/// Where one snapshot finds each block of a heap.
#[derive(Debug, Default)]
pub struct Admission {
    /// By its place in the manifest, each chunk to read, and the rows of it to skip.
    pub chunks: Vec<(usize, Arc<Chunk>, SlotRows)>,
    pub heap: BlockSet,
}

fn sound(chunk: &Result<Arc<Chunk>>) -> Result<&Arc<Chunk>, &Error> {
    let chunk = chunk.as_ref()?;
    chunk.known_fault().map_or(Ok(chunk), Err)
}

impl Partition {
    /// Maps the chunks of `manifest`, except those that it can take out of `spare`.
    pub fn open(directory: &Directory, manifest: Manifest, spare: &mut Vec<Arc<Chunk>>) -> Self {
        let mut mapped: HashMap<u64, Arc<Chunk>> = spare.drain(..).map(|chunk| (chunk.id(), chunk)).collect();
        let mut open = |id| mapped.remove(&id).map_or_else(|| directory.open_chunk(id).map(Arc::new), Ok);
        let chunks = manifest.chunks.iter().map(|info| open(info.id)).collect();
        let sample = manifest.sample.map(open);
        spare.extend(mapped.into_values());
        Self { chunks, sample, manifest }
    }

    /// A chunk, or why it is known to be unusable.
    pub fn chunk(&self, index: usize) -> Result<&Arc<Chunk>, &Error> {
        sound(&self.chunks[index])
    }

    /// The mapped chunks with no known fault, the sample included.
    pub fn mapped(&self) -> impl Iterator<Item = &Arc<Chunk>> {
        self.chunks.iter().chain(&self.sample).filter_map(|chunk| sound(chunk).ok())
    }

    pub fn fault(&self) -> Option<&Error> {
        self.chunks.iter().chain(&self.sample).find_map(|chunk| sound(chunk).err())
    }

    pub fn check_files(&self, directory: &Directory) {
        directory.check_chunks(self.mapped());
    }

    /// Chunks that together are a fair sample of the rows.
    pub fn sample(&self) -> Vec<Arc<Chunk>> {
        let chunks = if self.sample.is_some() { self.sample.as_slice() } else { &self.chunks };
        chunks.iter().filter_map(|chunk| sound(chunk).ok()).cloned().collect()
    }

    /// Splits a heap of `blocks` blocks between the store and the heap, for a snapshot that `sees` horizons.
    pub fn admit(&self, changed: &BlockSet, blocks: u32, sees: impl Fn(&Horizon) -> bool) -> Admission {
        let mut admission = Admission { chunks: Vec::new(), heap: self.manifest.pending(changed, blocks) };
        let mut unwanted = changed.clone();
        unwanted.insert_range(blocks..self.manifest.end());

        for (index, info) in self.manifest.chunks.iter().enumerate() {
            let admit = |chunk: &Arc<Chunk>| {
                let mut skipped = info.live_slots_of(&unwanted);
                skipped.add(&info.retired);
                Some((index, chunk.clone(), chunk.rows_of_slots(skipped).ok()?))
            };
            match self.chunk(index).ok().filter(|_| sees(&info.horizon)).and_then(admit) {
                Some(admitted) => admission.chunks.push(admitted),
                None => admission.heap.extend(info.live_blocks().filter(|block| *block < blocks)),
            }
        }
        admission
    }
}

#[cfg(test)]
mod tests {
    use offload_plan::Type;

    use super::*;
    use crate::statistics::SAMPLE_ROWS;
    use crate::{ChunkBuilder, ChunkInfo, ColumnKey, Effort, Origin};

    fn publish(path: &std::path::Path) -> (Directory, std::path::PathBuf) {
        let directory = Directory::new(path.join("table"));
        directory.create().unwrap();
        let mut rows = ChunkBuilder::new([Type::Int8]);
        (0..50_000).for_each(|row| rows.columns[0].push_int(row % 5000 * 3));
        rows.end_block(50_000);
        let chunk = Chunk::encode(7, rows, Effort::Thorough).unwrap();
        directory.write_chunk(&chunk).unwrap();
        let origin = Origin { system: 1, database: 1, file_node: 1 };
        let mut manifest =
            Manifest::new(origin, vec![ColumnKey { attnum: 1, ty: Type::Int8, missing: 0 }], 0);
        let info = ChunkInfo {
            id: 7,
            runs: std::iter::once(0..1).collect(),
            is_unit: false,
            retired: BlockSet::default(),
            rows: 50_000,
            bytes: 1,
            horizon: Horizon::default(),
        };
        manifest.replace(vec![info], 1, |_, _| 0);
        manifest.renew_statistics(&directory, &|| ()).unwrap();
        directory.write_manifest(&manifest).unwrap();
        (directory, path.join("table/0000000000000007.chunk"))
    }

    fn open(directory: &Directory) -> Partition {
        Partition::open(directory, directory.read_manifest().unwrap().unwrap(), &mut Vec::new())
    }

    #[test]
    fn a_published_partition_opens_with_statistics() {
        let temporary = tempfile::tempdir().unwrap();
        let (directory, _) = publish(temporary.path());
        directory.sweep();
        let partition = open(&directory);
        assert!((4500.0..5500.0).contains(&partition.manifest.stats[0].distinct));
        assert_eq!(partition.sample()[0].rows(), SAMPLE_ROWS);
        assert_eq!(
            partition.chunk(0).unwrap().vector(0).unwrap().decode(1, offload_vector::Rows::All).ints().values
                [0],
            2048 * 3
        );
    }

    #[test]
    fn damage_of_each_kind_is_found() {
        type Damage = fn(&mut Vec<u8>);
        let damages: [(Damage, &str); 4] = [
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

    #[test]
    fn a_file_that_changes_under_its_mapping_is_not_admitted() {
        let temporary = tempfile::tempdir().unwrap();
        let (directory, file) = publish(temporary.path());
        let partition = open(&directory);
        assert_eq!(partition.admit(&BlockSet::default(), 1, |_| true).heap.len(), 0);
        std::fs::write(&file, b"").unwrap();
        partition.check_files(&directory);
        assert_eq!(partition.admit(&BlockSet::default(), 1, |_| true).heap.len(), 1);
    }
}
