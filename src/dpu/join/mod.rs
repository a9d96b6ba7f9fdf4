//! The hash join: one side is collected and indexed, and the other streams past it.

mod filter;
mod probe;
mod sorted;
mod table;

pub use filter::{KeyFilter, MeteredFilter};
pub use probe::{Pick, Probe};
pub use sorted::SortedRows;
pub use table::JoinTable;
