//! Turns a physical plan into tasks, and runs them.

mod blocking;
mod builder;
mod formation;
mod hooks;
mod join;
mod pruning;
mod recursion;
mod scan;
mod services;
mod task;

pub use builder::{Job, TaskBuilder, only_value, place, positions};
pub use hooks::{Driver, Exchange, Hooks, Stages};
pub use services::Services;
pub use task::Task;
