//! The operators. None of them knows the plan: `pipeline` makes each, and hands it what it uses of the runtime.

pub mod buffer;
pub mod evaluation;
pub mod expand;
pub mod footprint;
pub mod group;
mod holistic;
pub mod join;
mod leaders;
pub mod limit;
pub mod partition;
pub mod project;
pub mod prune;
pub mod ranking;
pub mod roles;
pub mod scan;
pub mod skyline;
pub mod sort;
pub mod window;
