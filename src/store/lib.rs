//! The encoded columnar copy of a table, and the decoded columns that the executor computes on.
//!
//! A *partition* is the copy of one heap. It consists of *chunks*, each holding the rows of a range of
//! heap blocks, and *update units*, small chunks that supersede scattered blocks. A chunk has one encoded *vector* for each column, read a *tile* at a time.
//!
//! The store is a cache. Whatever fails a check here is reported, never repaired or guessed at, and
//! the caller reads the heap.

mod blocks;
mod builder;
mod chunk;
mod column;
mod concat;
mod directory;
pub mod disk;
mod encoding;
mod frame;
mod manifest;
mod mapping;
mod mask;
mod numbering;
mod packed;
mod partition;
mod pool;
pub mod simd;
mod sketch;
mod statistics;
mod upkeep;

pub use blocks::BlockSet;
pub use builder::{ChunkBuilder, ColumnBuilder};
pub use chunk::{Chunk, Effort, SlotRows};
pub use column::{Bounds, Column, Data, Decimals, Flags, Ints, NO_ROW, Texts, both_valid};
pub use directory::{Directory, size_of_tree};
pub use encoding::{IntVector, Vector};
pub use frame::FORMAT_VERSION;
pub use manifest::{
    Changes, ChunkInfo, ColumnKey, ColumnStats, Horizon, Journal, Manifest, Origin, Position,
};
pub use mask::{Mask, Rows, TILE, flagged_rows, select_rows};
pub use numbering::{Interner, Keys, Numbering};
pub use packed::Packer;
pub use partition::{Admission, Partition};
pub use pool::{Pool, PoolBuilder};
pub use upkeep::{Budget, Rereads};
