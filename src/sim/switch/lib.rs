//! A simulated programmable switch: Cheetah's pruners and Marple's aggregation cache.
//!
//! A pruner drops rows that cannot change a query's answer. Forwarding more is always safe, so it may be
//! small, may be bypassed, and may fail to fit. It sees only *fields*, integers that the workers derive from a
//! row, and uses only what a switch has: hashes, comparisons, sums, shifts, table look-ups and registers.
//!
//! `Switch` takes part in an execution through the executor's traits `Filters` and `Stages`.

mod cache;
mod count_min;
mod filter;
mod formula;
mod keys;
mod matrix;
mod merging;
mod pipeline;
mod profile;
pub mod sizings;
mod stages;
mod switch;
#[cfg(test)]
mod tests;
mod top;

pub use cache::Cache;
pub use count_min::CountMin;
pub use filter::{Formula, TruthTable};
pub use matrix::{Matrix, Policy, fingerprint_bits};
pub use pipeline::{Demand, Load, Pipeline, Sizing};
pub use profile::{Profile, Variants};
pub use switch::{Room, Switch, SwitchReport, SwitchSettings};
pub use top::RandomizedTop;

/// One of `count` places, from the high bits of a hash.
#[inline(always)]
fn place(hash: u64, count: usize) -> usize {
    (((hash >> 32) * count as u64) >> 32) as usize
}

/// `first`, then its halves down to `least`.
fn halving(first: usize, least: usize) -> impl Iterator<Item = usize> {
    std::iter::successors(Some(first.max(least)), move |&size| (size > least).then(|| least.max(size / 2)))
}
