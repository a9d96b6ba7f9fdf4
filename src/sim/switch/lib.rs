//! A simulated programmable switch: Cheetah's pruners and Marple's aggregation cache.
//!
//! A pruner drops rows that cannot change a query's answer. Forwarding more is always safe, so it may be
//! small, may be bypassed, and may fail to fit. It is a `program` over *fields*, integers that the workers derive
//! from a row.
//!
//! `Switch` takes part in an execution through the executor's traits `Filters` and `Stages`.

pub mod cache;
pub mod count_min;
mod fields;
pub mod filter;
mod formula;
pub mod join;
mod keys;
pub mod matrix;
mod merging;
pub mod operands;
pub mod p4;
mod profile;
pub mod program;
mod sizing;
pub mod skyline;
mod stages;
mod switch;
pub mod table;
#[cfg(test)]
mod tests;
pub mod top;

pub use profile::Variants;
pub use program::{Demand, Machine, Pipeline, Placed, Policy, Profile};
pub use sizing::Sizing;
pub use switch::{Room, Switch, SwitchReport, SwitchSettings};
