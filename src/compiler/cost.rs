//! The engine's cost model, in nanoseconds of one thread.
//!
//! The figures are rough averages from profiles of TPC-H. They need to be right only about which plan
//! is cheaper, and within a small factor for the comparison with PostgreSQL.

use offload_functions::scalar::{CallSite, Scalar};
use offload_functions::{AggregateProperties, only_integral_column};
use offload_plan::{Aggregate, COSTLY_OPERATORS, Expr, Func, JoinKind, Type};

use crate::host_work::OPERATOR;

/// For each value decoded or gathered.
pub(crate) const COPY: f64 = 0.4;
/// For each column or constant of an expression on each row.
const OPERAND: f64 = 0.3;
/// For each row, to look up what a function of a date has given before.
const DATE_FUNCTION: f64 = 1.5;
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
/// For each row, a key with more than a few different strings.
const STRING_KEY: f64 = 15.0;
const FEW_STRINGS: f64 = 2000.0;
/// Beyond this many combinations of keys, groups are hashed.
const DENSE_GROUPS: f64 = 2e6;
pub(crate) const SORT_COMPARISON: f64 = 3.0;

/// Forming the tasks of one round of a recursion.
pub(crate) const ROUND: f64 = 20_000.0;

/// For each row and predicate of a scan.
const SCAN: f64 = 0.2;

/// The arguments that most rows evaluate.
pub(crate) fn usual_args(expr: &Expr) -> &[Expr] {
    match expr.as_call() {
        // Its last argument is PostgreSQL's version, for the odd value that the engine's does not cover.
        Some((Func::Case, args @ [_, _, other]))
            if matches!(other.as_call(), Some((Func::Host { .. }, _))) =>
        {
            &args[..2]
        }
        _ => expr.args(),
    }
}

fn per_row(expr: &Expr) -> f64 {
    let Some(site) = CallSite::of(expr) else { return OPERAND };
    if only_integral_column(expr).is_some_and(|(_, ty)| ty == Type::Date) {
        return DATE_FUNCTION;
    }
    (Scalar::of(site.func).cost)(&site) + usual_args(expr).iter().map(per_row).sum::<f64>()
}

/// For each row, what the engine's own functions in an expression take beyond PostgreSQL's price for an operator.
pub(crate) fn unpriced(expr: &Expr) -> f64 {
    offload_plan::stack::check();
    let Some(site) = CallSite::of(expr) else { return 0.0 };
    if only_integral_column(expr).is_some_and(|(_, ty)| ty == Type::Date) {
        return 0.0;
    }
    let own = if matches!(site.func, Func::Host { .. }) { 0.0 } else { (Scalar::of(site.func).cost)(&site) };
    (own - OPERATOR).max(0.0) + usual_args(expr).iter().map(unpriced).sum::<f64>()
}

/// What PostgreSQL reckons for the parts of an expression that it evaluates, in operators.
pub(crate) fn host_operators(expr: &Expr) -> f32 {
    offload_plan::stack::check();
    let own =
        if let Some((Func::Host { operators, .. }, _)) = expr.as_call() { operators.max(1.0) } else { 0.0 };
    own + usual_args(expr).iter().map(host_operators).sum::<f32>()
}

/// Puts the conditions with costly calls last, as PostgreSQL does. The others keep their order.
pub(crate) fn cheap_first(predicates: &mut [Expr]) {
    predicates.sort_by_cached_key(|it| {
        Some(host_operators(it)).filter(|cost| *cost > COSTLY_OPERATORS).map(|cost| cost as u64)
    });
}

pub(crate) fn expressions<'a>(rows: f64, exprs: impl IntoIterator<Item = &'a Expr>) -> f64 {
    rows * exprs.into_iter().map(per_row).sum::<f64>()
}

/// The cheapest predicate sees every row, and the others about as many as pass.
pub(crate) fn scan(stored: f64, passing: f64, predicates: &[Expr], columns: usize) -> f64 {
    let first = predicates
        .iter()
        .map(per_row)
        .reduce(f64::min)
        .map_or(0.0, |cost| SCAN + (cost - 4.0 * OPERAND).max(0.0));
    stored * first + expressions(passing, predicates) + passing * columns as f64 * COPY
}

/// For each row, to find its group from keys of these types and counts of distinct values.
pub(crate) fn keys(keys: impl Iterator<Item = (Type, f64)>) -> f64 {
    let mut cost = 0.0;
    let mut combinations = 1.0;
    for (ty, distinct) in keys {
        cost += if ty == Type::Numeric || (ty == Type::Text && distinct > FEW_STRINGS) {
            STRING_KEY
        } else {
            0.0
        } + 1.0;
        combinations *= distinct;
    }
    if cost == 0.0 {
        0.0
    } else {
        cost + if combinations > DENSE_GROUPS { 4.0 * GROUP_ROW } else { GROUP_ROW - 1.0 }
    }
}

/// For each row, beyond finding its group. A running aggregate with DISTINCT groups the row once more.
pub(crate) fn aggregate(call: &Aggregate) -> f64 {
    call.descriptor().cost + if call.distinct && !call.is_holistic() { GROUP } else { 0.0 }
}

/// Whether probe rows without a match can be dropped before they reach the join.
pub(crate) fn drops_unmatched_probe(kind: &JoinKind, build_left: bool) -> bool {
    if build_left { *kind != JoinKind::Full } else { !kind.keeps_unmatched_left() }
}

/// The cost of a hash join, and whether it is cheaper with the left side in the table.
pub(crate) fn join(kind: &JoinKind, [left, right]: [f64; 2], pairs: f64, asks_for_keys: bool) -> (f64, bool) {
    let matches = if asks_for_keys { pairs.min(left) } else { pairs };
    let with = |build: f64, probe: f64, build_left: bool| {
        let misses = if build > CACHED_ROWS { 2.0 } else { 1.0 };
        let probing = match drops_unmatched_probe(kind, build_left) {
            true => probe * JOIN_FILTER + probe.min(pairs) * PROBE * misses,
            false => probe * PROBE * misses,
        };
        build * BUILD + probing + matches * MATCH
    };
    let build_left = with(left, right, true);
    let build_right = with(right, left, false);
    (build_left.min(build_right), build_left < build_right)
}

/// Sorts the right side, and searches it for each left row.
pub(crate) fn join_nearest(left: f64, right: f64, pairs: f64) -> f64 {
    right * BUILD + (left + right) * SORT_COMPARISON * right.max(2.0).log2() + pairs * MATCH
}

/// Of two large sides of about one size, each with its rows and its distinct keys: whether the left is the one whose
/// keys are unique, if just one is. Its table needs no lists of rows, which take longer to make than all the rest.
pub(crate) fn has_better_keys([left, right]: [(f64, f64); 2]) -> Option<bool> {
    let is_better = |(rows, keys): (f64, f64), (other_rows, other_keys): (f64, f64)| {
        keys > 0.9 * rows
            && other_keys < 0.6 * other_rows
            && rows < 1.5 * other_rows
            && other_rows > CACHED_ROWS
    };
    (is_better(left, right) || is_better(right, left)).then(|| is_better(left, right))
}
