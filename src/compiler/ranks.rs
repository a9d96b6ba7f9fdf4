//! Keeps only the first rows of each partition below a window, where a condition on their rank drops the others.
//!
//! Precondition: every function of the window depends only on the rows before its own.

use offload_plan::logical::{Plan, Query};
use offload_plan::window::{Window, WindowFunc};
use offload_plan::{Collation, Compare, Expr, Func, Type, Value};

pub fn run(query: &mut Query) {
    query.plans_mut().for_each(limit_ranks);
}

fn limit_ranks(plan: &mut Plan) {
    plan.inputs_mut().into_iter().for_each(limit_ranks);
    let Plan::Filter { input, predicates } = plan else { return };
    let Plan::Window { input, window } = &mut **input else { return };
    let looks_back =
        |function| matches!(function, WindowFunc::RowNumber | WindowFunc::Rank | WindowFunc::DenseRank);
    let is_simple = window.aggregates.is_empty()
        && window.functions.iter().all(|(_, function, _)| looks_back(*function))
        && window.partition.iter().all(|key| key.collation == Collation::BYTES)
        && !window.order.is_empty();
    if is_simple && let Some((count, ties)) = predicates.iter().filter_map(|it| kept_rows(it, window)).min() {
        **input = Plan::Limit {
            input: Box::new(std::mem::take(input).sort(window.order.clone())),
            count: Expr::bigint(count),
            offset: Expr::null(Type::Int8),
            per: window.partition.iter().map(|key| key.expr.clone()).collect(),
            ties,
        };
    }
}

/// How many rows of each partition can pass, and whether those that tie with the last can too.
fn kept_rows(predicate: &Expr, window: &Window) -> Option<(i64, bool)> {
    let (Func::Compare(op, _), [a, b]) = predicate.as_call()? else { return None };
    let (column, op, bound) = if a.as_column().is_some() { (a, *op, b) } else { (b, op.flipped(), a) };
    let count = match (op, bound.as_const()?) {
        (Compare::Le | Compare::Eq, Value::Int(bound @ 1..)) => *bound,
        (Compare::Lt, Value::Int(bound @ 2..)) => bound - 1,
        _ => return None,
    };
    match window.functions.iter().find(|(id, ..)| Some(*id) == column.as_column())?.1 {
        WindowFunc::RowNumber => Some((count, false)),
        WindowFunc::Rank => Some((count, true)),
        _ => None,
    }
}
