//! What the workload has done, and what should be loaded for it. It is kept in shared memory, and lost at a restart.

pub mod advice;
pub mod automatic;
pub mod learned;
pub mod reasons;
