//! Turns a logical plan into a physical one.
//!
//! The passes, in order: `decorrelate` removes uses of outer columns, `pushdown` moves predicates to the
//! scans, `lower` picks operators (with `order` for joins), `prune` drops unused columns, and
//! `join_filters` lets each build side thin out the scans below its probe side.
//!
//! Statistics decide only speed. No pass relies on them for a result.

pub mod cost;
mod decorrelate;
mod estimate;
mod graph;
mod join_filters;
mod lower;
mod order;
mod prune;
mod pushdown;
#[cfg(test)]
mod tests;

pub use estimate::Statistics;
use offload_plan::{Result, logical, physical};

#[derive(Debug)]
pub struct Compiled {
    pub query: physical::Query,
    /// The estimated count of result rows.
    pub rows: f64,
    /// The estimated work in nanoseconds of one thread, with every block in the store.
    pub work: f64,
}

pub fn compile(mut query: logical::Query, statistics: &dyn Statistics) -> Result<Compiled> {
    decorrelate::run(&mut query)?;
    pushdown::run(&mut query);
    let mut compiled = lower::run(query, statistics)?;
    prune::run(&mut compiled.query);
    join_filters::run(&mut compiled.query);
    Ok(compiled)
}
