//! The encoded columnar copy of a table.
//!
//! A *partition* is the copy of one heap. It consists of *chunks*, each holding the rows of a range of
//! heap blocks, and *update units*, small chunks that supersede scattered blocks. A chunk has one encoded *vector* for each column, read a *tile* at a time.
//!
//! The store is a cache. Whatever fails a check here is reported, never repaired or guessed at, and
//! the caller reads the heap.

mod blocks;
mod builder;
mod chunk;
mod directory;
pub mod disk;
mod encoding;
mod frame;
mod manifest;
mod mapping;
mod packed;
mod partition;
mod sketch;
mod statistics;
mod upkeep;
pub mod verified;

pub use blocks::BlockSet;
pub use builder::{ChunkBuilder, ColumnBuilder, Content, Effort};
pub use chunk::{Chunk, SlotRows};
pub use directory::{Directory, size_of_tree};
pub use encoding::{IntVector, Matcher, Vector};
pub use frame::FORMAT_VERSION;
pub use manifest::{
    Changes, ChunkInfo, ColumnKey, ColumnStats, Horizon, Journal, Manifest, Origin, Position,
};
pub use packed::{Packer, unpack};
pub use partition::{Admission, Partition};
pub use upkeep::{Budget, Rereads};
