//! Values in memory: columns and batches, masks of rows, SIMD dispatch and hashing.
//!
//! A column is immutable, and its buffers are Arrow's. So a clone or a slice copies nothing.

mod arrow;
mod automaton;
mod batch;
mod bytes;
mod column;
mod concat;
mod group_index;
pub mod hash;
mod mask;
mod numbering;
mod numerics;
mod packing;
mod pool;
pub mod simd;
mod size;
pub mod values;
mod word_table;

pub use arrow::Digits;
pub use automaton::Automaton;
pub use batch::Batch;
pub use bytes::{compare_bytes, leading_word, same_bytes};
pub use column::{Bounds, Column, Data, Decimals, Flags, Ints, MAX_DECIMAL_SCALE, NO_ROW, Texts, both_valid};
pub use group_index::GroupIndex;
pub use mask::{Lane, Mask, Rows, TILE, clear_bits, expand_runs, flagged_rows, runs_of, select_rows};
pub use numbering::{Interner, Keys, Numbering};
pub use numerics::Numerics;
pub use packing::{Packing, Part};
pub use pool::{Pool, PoolBuilder};
pub use size::{BATCH_BYTES, SHORT_TEXT};
pub use word_table::WordTable;
