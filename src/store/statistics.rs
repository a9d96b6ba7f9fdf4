//! A partition's statistics and its sample. Both count retired rows too, which does no harm to an estimate.

use std::collections::{BTreeMap, HashSet};

use offload_plan::{Field, Result, Type};
use offload_vector::{Bounds, Rows, TILE};

use crate::sketch::Sketch;
use crate::{Chunk, ChunkBuilder, ColumnStats, Directory, Effort, Manifest};

/// Enough to tell a predicate that keeps one row in a thousand from one that keeps one in a hundred.
pub(crate) const SAMPLE_ROWS: usize = 2 * TILE;

/// The values of a field are counted in this many rows, each time that a query is planned.
const COUNTED_ROWS: usize = 512;

impl Manifest {
    /// Whether enough rows were rewritten that the statistics are worth their pass over every chunk.
    pub fn needs_statistics(&self) -> bool {
        self.stats.is_empty() || self.drift * 2 >= self.rows().max(1)
    }

    /// Draws statistics and a sample from the chunks in `directory`, calling `check` often.
    pub fn renew_statistics(&mut self, directory: &Directory, check: &dyn Fn()) -> Result<()> {
        let chunks: Vec<Chunk> =
            self.chunks.iter().map(|info| directory.open_chunk(info.id)).collect::<Result<_>>()?;
        self.stats = (0..self.columns.len()).map(|column| stats(&chunks, column)).collect::<Result<_>>()?;
        self.sample = None;
        self.drift = 0;
        if self.rows() > SAMPLE_ROWS as u64 {
            let sample = Chunk::encode(self.generation, sample(self, &chunks, check)?, Effort::Quick)?;
            directory.write_chunk(&sample)?;
            self.sample = Some(sample.id());
        }
        Ok(())
    }
}

impl Chunk {
    /// For a sample, the count of a field's distinct values, if they are so few that it has most of them.
    pub fn few_values(&self, column: usize, field: &Field) -> Option<usize> {
        let vector = (field.reading.ty() == Type::Text && self.rows() > 0)
            .then(|| self.field(column, field).ok())??;
        let rows: Vec<u32> = (0..self.rows().min(vector.piece_rows()).min(COUNTED_ROWS) as u32).collect();
        let values = vector.decode(0, Rows::Listed(&rows));
        let distinct: HashSet<&[u8]> = (0..rows.len()).map(|row| values.texts().get(row)).collect();
        (4 * distinct.len() <= rows.len()).then_some(distinct.len())
    }
}

fn stats(chunks: &[Chunk], column: usize) -> Result<ColumnStats> {
    let mut sketch = Sketch::default();
    let mut encodings = BTreeMap::new();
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
    let bytes = manifest.bytes();
    let total = chunks.iter().map(Chunk::rows).sum::<usize>() as u64;
    let wanted = SAMPLE_ROWS as u64;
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
            let values = chunk.vector(index)?.decode(tile, Rows::Listed(&rows));
            (0..rows.len()).for_each(|row| column.push(&values.value(row)));
        }
        start = end;
    }
    builder.end_block(wanted as usize);
    Ok(builder)
}
