//! The engine's cost model, in nanoseconds of one thread.
//!
//! The figures are rough averages from profiles of TPC-H. They need to be right only about which plan
//! is cheaper, and within a small factor for the comparison with PostgreSQL.

use offload_plan::{Expr, JoinKind};

/// For each value decoded or gathered.
pub(crate) const COPY: f64 = 0.4;
/// For each node of an expression on each row.
const EVALUATE: f64 = 0.3;
const BUILD: f64 = 14.0;
const PROBE: f64 = 3.0;
/// For each row that a join filter tests in the scan.
const JOIN_FILTER: f64 = 0.8;
/// For each pair of rows that agree on the keys.
const MATCH: f64 = 4.0;
/// Tables with more rows than this leave the inner caches, and cost twice as much to probe.
const CACHED_ROWS: f64 = 100_000.0;
pub(crate) const GROUP_ROW: f64 = 3.0;
pub(crate) const GROUP: f64 = 25.0;
pub(crate) const SORT_COMPARISON: f64 = 3.0;

pub(crate) fn expressions<'a>(rows: f64, exprs: impl IntoIterator<Item = &'a Expr>) -> f64 {
    rows * EVALUATE * exprs.into_iter().map(Expr::size).sum::<usize>() as f64
}

/// Whether probe rows without a match can be dropped before they reach the join.
pub(crate) fn drops_unmatched_probe(kind: &JoinKind, build_left: bool) -> bool {
    if build_left { *kind != JoinKind::Full } else { !kind.keeps_unmatched_left() }
}

/// The cost of a hash join, and whether it is cheaper with the left side in the table.
pub(crate) fn join(kind: &JoinKind, left: f64, right: f64, pairs: f64) -> (f64, bool) {
    let with = |build: f64, probe: f64, build_left: bool| {
        let misses = if build > CACHED_ROWS { 2.0 } else { 1.0 };
        let probing = match drops_unmatched_probe(kind, build_left) {
            true => probe * JOIN_FILTER + probe.min(pairs) * PROBE * misses,
            false => probe * PROBE * misses,
        };
        build * BUILD + probing + pairs * MATCH
    };
    let (build_left, build_right) = (with(left, right, true), with(right, left, false));
    (build_left.min(build_right), build_left < build_right)
}
