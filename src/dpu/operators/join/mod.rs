//! The hash join: one side is collected and indexed, and the other streams past it.

mod buckets;
mod partitioned;
mod probe;
mod sorted;
mod table;

pub use partitioned::{FOR_ROW, Partitioned, PartitionedJoin};
pub use probe::{Pick, ProbePlan};
pub use table::{BuildPlan, JoinTable};
