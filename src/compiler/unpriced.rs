//! The work that both executors do, but that only the engine's estimate has.
//!
//! PostgreSQL prices a regular expression like an addition, and an aggregate that keeps or sorts its rows like a count.
//! It takes no less time for them than the engine, so they must not tip the choice in its favour.

use offload_plan::physical::{Op, Query};
use offload_plan::{Aggregate, AggregateFunc, Expr};

use crate::host_work::OPERATOR;
use crate::{Statistics, cost};

fn of_all<'a>(exprs: impl IntoIterator<Item = &'a Expr>) -> f64 {
    exprs.into_iter().map(cost::unpriced).sum()
}

fn of_aggregate(call: &Aggregate) -> f64 {
    let own = if matches!(call.func, AggregateFunc::Host(_)) { 0.0 } else { cost::aggregate(call) };
    (own - OPERATOR).max(0.0) + of_all(call.exprs())
}

/// In nanoseconds of one thread. Where it is not certain that PostgreSQL evaluates something for a row, that is left out.
pub fn work(query: &Query, statistics: &dyn Statistics) -> f64 {
    let mut work = 0.0;
    query.visit(&mut |node| {
        let input = node.inputs.first().map_or(0.0, |input| input.rows);
        let conditions = |predicates: &[Expr], rows: f64| {
            let least = predicates.iter().map(cost::unpriced).reduce(f64::min).unwrap_or(0.0);
            (rows - node.rows).max(0.0) * least + node.rows * of_all(predicates)
        };
        work += match &node.op {
            Op::Scan(scan) => conditions(&scan.predicates, statistics.rows(scan.table)),
            Op::Filter(predicates) => conditions(predicates, input),
            Op::Map(columns) => input * of_all(columns.iter().map(|(_, expr)| expr)),
            Op::Window(window) => input * of_all(window.exprs()),
            Op::Expand { count, .. } => input * cost::unpriced(count),
            Op::Group { keys, aggregates } => {
                let calls: f64 = aggregates.iter().map(|(_, call)| of_aggregate(call)).sum();
                input * (of_all(keys.iter().map(|(_, key)| key)) + calls)
            }
            _ => 0.0,
        };
    });
    work
}
