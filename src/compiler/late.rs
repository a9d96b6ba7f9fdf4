//! Finds the computed columns that can wait until a sort has dropped most rows.
//!
//! Precondition: the column cannot fail, since PostgreSQL computes it for every row.

use offload_functions::Properties;
use offload_plan::physical::{Node, Op};
use offload_plan::{Aggregate, AggregateFunc, Arith, ColumnId, ColumnSet, Expr, Func, SortKey};

fn without_cast(expr: &Expr) -> &Expr {
    if let Some((Func::Cast, [inner])) = expr.as_call() { inner } else { expr }
}

/// The aggregate below `node` whose result `expr` is.
fn aggregate(expr: &Expr, node: &Node) -> Option<Aggregate> {
    let column = without_cast(expr).as_column().filter(|_| !expr.can_fail())?;
    let mut found = None;
    node.visit(&mut |below| {
        if let Op::Group { aggregates, .. } = &below.op {
            aggregates
                .iter()
                .filter(|(id, _)| *id == column)
                .for_each(|(_, call)| found = Some(call.clone()));
        }
    });
    found
}

/// The average of floats is a division, but the sum is null where the count is zero.
fn is_average(expr: &Expr, node: &Node) -> bool {
    let Some((Func::Arith(Arith::Divide), [sum, count])) = expr.as_call() else { return false };
    aggregate(sum, node).zip(aggregate(count, node)).is_some_and(|(sum, count)| {
        matches!((sum.func, count.func), (AggregateFunc::AverageSum, AggregateFunc::Count))
            && without_cast(&sum.arg) == without_cast(&count.arg)
    })
}

/// Removes them from the sort's input. Those that can fail stay, since PostgreSQL would raise their error.
pub fn take_columns(Node { op, inputs, .. }: &mut Node, keys: &[SortKey]) -> Vec<(ColumnId, Expr)> {
    let Op::Map(columns) = op else { return Vec::new() };
    let used: ColumnSet = keys.iter().flat_map(|key| key.expr.columns()).collect();
    let can_wait =
        |expr: &Expr| expr.as_call().is_some() && (!expr.can_fail() || is_average(expr, &inputs[0]));
    columns.extract_if(.., |(id, expr)| !used.contains(id) && can_wait(expr)).collect()
}
