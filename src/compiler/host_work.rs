//! The time that a plan spends in calls to PostgreSQL, all of which the backend's thread makes.

use offload_plan::physical::{Node, Op, Query};
use offload_plan::{AggregateFunc, Expr, Func, stack};

use crate::cost;
use crate::estimate::Domains;

/// In nanoseconds: turning a call's arguments into datums, and its result into a column.
const CALL: f64 = 110.0;
/// What PostgreSQL's own cost allows for one operator. Both executors run the same function, so both count it alike.
const OPERATOR: f64 = 7.5;
/// For each row of an aggregate that PostgreSQL computes.
const AGGREGATED_ROW: f64 = 40.0;

/// A call is made once for each combination of arguments.
fn of_expression(expr: &Expr, rows: f64, domains: &Domains) -> f64 {
    stack::check();
    let below = cost::usual_args(expr).iter().map(|arg| of_expression(arg, rows, domains)).sum::<f64>();
    let Some((Func::Host { operators, .. }, args)) = expr.as_call() else { return below };
    let combinations: f64 = args.iter().map(|arg| domains.of(arg).distinct).product();
    below + rows.min(combinations) * (CALL + OPERATOR * f64::from(*operators))
}

fn of_node(node: &Node, table_rows: impl Fn(usize) -> f64, domains: &Domains) -> f64 {
    let over = |rows: f64, exprs: &mut dyn Iterator<Item = &Expr>| -> f64 {
        exprs.map(|expr| of_expression(expr, rows, domains)).sum()
    };
    let input = |at: usize| node.inputs[at].rows;
    // Each sees the rows that those after it have yet to drop.
    let conditions = |predicates: &[Expr], most: f64| -> f64 {
        let hosted: Vec<&Expr> = predicates.iter().filter(|it| cost::host_operators(it) > 0.0).collect();
        let each = hosted.iter().rev().scan(node.rows, |rows, predicate| {
            *rows = most.min(*rows / domains.selectivity(predicate));
            Some(of_expression(predicate, *rows, domains))
        });
        each.sum()
    };
    match &node.op {
        Op::OneRow | Op::Shared { .. } | Op::Received(_) | Op::Values { .. } | Op::Limit(_) => 0.0,
        Op::Scan(scan) => conditions(&scan.predicates, table_rows(scan.table)),
        Op::Filter(predicates) => conditions(predicates, input(0)),
        Op::Map(columns) => over(input(0), &mut columns.iter().map(|(_, expr)| expr)),
        Op::Union(columns) => (0..node.inputs.len())
            .map(|at| over(input(at), &mut columns.iter().map(|(_, each)| &each[at])))
            .sum(),
        Op::Expand { count, .. } => of_expression(count, input(0), domains),
        Op::Window(window) => over(input(0), &mut window.exprs().into_iter()),
        Op::Sort { keys, .. } | Op::Skyline { dimensions: keys, .. } => {
            over(input(0), &mut keys.iter().map(|key| &key.expr))
        }
        Op::Join(join) => {
            over(input(0), &mut join.keys.iter().map(|key| &key.probe))
                + over(input(1), &mut join.keys.iter().map(|key| &key.build))
                + conditions(&join.residual, input(0) * input(1))
        }
        Op::Group { keys, aggregates } => {
            let hosted =
                aggregates.iter().filter(|(_, call)| matches!(call.func, AggregateFunc::Host(_))).count();
            let arguments = aggregates.iter().flat_map(|(_, call)| call.exprs());
            over(input(0), &mut keys.iter().map(|(_, key)| key).chain(arguments))
                + input(0) * hosted as f64 * AGGREGATED_ROW
        }
    }
}

pub fn of(query: &Query, table_rows: impl Fn(usize) -> f64, domains: &Domains) -> f64 {
    let mut work = 0.0;
    query.visit(&mut |node| work += of_node(node, &table_rows, domains));
    work
}
