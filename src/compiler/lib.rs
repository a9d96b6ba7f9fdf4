//! Turns a logical plan into a physical one.
//!
//! The passes, in order: `fields` has scans read the paths of documents,
//! `guards` says for which rows a subquery runs, `decorrelate` removes uses of outer columns,
//! `pushdown` moves predicates to the scans and, with `unshare` and `wanted_rows`, into shared plans,
//! `lazy` postpones columns that can fail,
//! `ranks`, `first_groups`, `top_pairs` and `hashable` spare windows, groupings and joins needless rows,
//! `once_for_group` moves work above groupings,
//! `lower` picks operators (with `order` and `nearest` for joins, and `eager`, `outer_totals` and `repeats`
//! for groupings), `once_for_build` moves work below joins,
//! `prune` drops unused columns, and `pruners` (with `join_filters`) says what the switch may drop.
//!
//! Around `lower`, `determinism` makes the result the same in every run.
//!
//! Statistics decide speed, and which of the allowed roundings a float sum gets. No pass relies on them for more.

mod condition;
pub mod cost;
mod decorrelate;
pub mod describe;
mod determinism;
mod eager;
mod estimate;
mod fields;
mod first_groups;
mod graph;
mod guards;
mod hashable;
mod host_work;
mod join_filters;
mod late;
mod lazy;
mod linear;
mod lower;
mod nearest;
mod once_for_build;
mod once_for_group;
mod order;
mod outer_totals;
mod planned;
mod prune;
mod pruners;
mod pushdown;
mod ranks;
mod repeats;
mod sharing;
mod skyline;
#[cfg(test)]
mod tests;
mod top_pairs;
mod unpriced;
mod unshare;
mod wanted_rows;

pub use estimate::Statistics;
pub use linear::linear_form;
use offload_plan::pruner::SwitchMode;
use offload_plan::{Result, logical, physical};

#[derive(Debug)]
pub struct Compiled {
    pub query: physical::Query,
    /// The estimated count of result rows.
    pub rows: f64,
    /// The estimated work in nanoseconds of one thread, with every block in the store.
    pub work: f64,
    /// Likewise for each call to PostgreSQL, which no other thread can share.
    pub host_work: host_work::HostWork,
    /// The part of `work` that PostgreSQL does too, but leaves out of its costs.
    pub unpriced_work: f64,
}

pub fn compile(
    mut query: logical::Query,
    statistics: &dyn Statistics,
    switch: SwitchMode,
) -> Result<Compiled> {
    fields::run(&mut query);
    guards::run(&mut query);
    decorrelate::run(&mut query)?;
    pushdown::run(&mut query);
    if unshare::run(&mut query) {
        pushdown::run(&mut query);
    }
    wanted_rows::run(&mut query);
    lazy::run(&mut query);
    ranks::run(&mut query);
    first_groups::run(&mut query, statistics);
    top_pairs::run(&mut query);
    hashable::run(&mut query);
    once_for_group::run(&mut query);
    let is_serial = determinism::float_sums(&mut query, statistics);
    let (mut compiled, domains) = lower::run(query, statistics, switch)?;
    once_for_build::run(&mut compiled.query);
    prune::run(&mut compiled.query);
    compiled.host_work = host_work::of(&compiled.query, |table| statistics.rows(table), &domains);
    compiled.unpriced_work = unpriced::work(&compiled.query, statistics).min(compiled.work);
    compiled.query.is_serial = is_serial;
    determinism::row_order(&mut compiled.query);
    pruners::run(&mut compiled.query);
    Ok(compiled)
}
