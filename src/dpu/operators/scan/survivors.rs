//! Which rows of a column have passed a join's bitmap in one scan, for later scans of the same query.
//!
//! A subquery that compares rows with the others of their key reads the table again, for those keys or fewer. Chunks never
//! change, so what one scan has found holds for any other that reads the same vector.

use std::collections::HashMap;
use std::sync::{Arc, OnceLock};

use offload_store::Chunk;
use offload_vector::Mask;

use super::tables::StoredChunk;
use crate::filters::Bitmap;

/// For each tile of a vector, the rows that pass, once a scan has tested all of them.
pub type Tiles = Arc<[OnceLock<Box<Mask>>]>;

pub struct Survivors {
    bitmap: Arc<Bitmap>,
    /// By the address of the chunk, which is kept alive, and the column in it.
    vectors: HashMap<(usize, usize), (Arc<Chunk>, Tiles)>,
}

/// What one condition does with them.
#[derive(Clone)]
pub struct Reuse {
    survivors: Arc<Survivors>,
    /// Whether its own bitmap has the same keys, rather than fewer.
    pub is_exact: bool,
}

impl Survivors {
    /// `column` is a place among those of the `stored` chunks.
    pub fn new(bitmap: Arc<Bitmap>, stored: &[StoredChunk], column: usize) -> Self {
        let entry = |StoredChunk { chunk, columns, .. }: &StoredChunk| {
            let tiles = (0..chunk.tiles()).map(|_| OnceLock::new()).collect();
            ((Arc::as_ptr(chunk).addr(), columns[column]), (chunk.clone(), tiles))
        };
        Self { bitmap, vectors: stored.iter().map(entry).collect() }
    }

    /// Nothing if `bitmap` has a key that theirs lacks.
    pub fn reuse(self: &Arc<Self>, bitmap: &Bitmap) -> Option<Reuse> {
        let is_exact = self.bitmap.count() == bitmap.count();
        self.bitmap.includes(bitmap).then(|| Reuse { survivors: self.clone(), is_exact })
    }
}

impl Reuse {
    pub fn tiles(&self, chunk: &Arc<Chunk>, column: usize) -> Option<Tiles> {
        self.survivors.vectors.get(&(Arc::as_ptr(chunk).addr(), column)).map(|(_, tiles)| tiles.clone())
    }
}
