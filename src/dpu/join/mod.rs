//! The hash join: one side is collected and indexed, and the other streams past it.

mod buckets;
mod filter;
mod form;
mod partitioned;
mod probe;
mod sorted;
mod table;

pub use filter::{KeyFilter, MeteredFilter};
pub use table::JoinTable;
