//! What PostgreSQL computes although nothing reads it, and whose errors a query must therefore raise.
//!
//! It is safe to evaluate more than PostgreSQL does: an error before the first row only makes its plan run.

use offload_functions::scalar::conditional::DOUBT;
use offload_functions::{AggregateProperties, Properties, plan_can_fail};
use offload_plan::logical::Plan;
use offload_plan::{Aggregate, ColumnId, ColumnSet, Expr, Func, JoinKind, Kind};

use super::Translator;
use super::select::Selected;

/// Adds the columns of `plan` that cannot be computed without the risk of an error.
/// It looks only into the nodes that it `enters`.
fn add_fallible(plan: &Plan, enters: fn(&Plan) -> bool, found: &mut ColumnSet) {
    if !enters(plan) {
        return;
    }
    plan.inputs().into_iter().for_each(|input| add_fallible(input, enters, found));
    let is_fallible = |expr: &Expr| {
        expr.can_fail() || expr.uses_any(found) || expr.contains(&mut |it| matches!(it.kind, Kind::Scalar(_)))
    };
    let of_calls = |calls: &[(ColumnId, Aggregate)]| -> Vec<ColumnId> {
        let is_risky =
            |call: &Aggregate| call.descriptor().can_fail || call.exprs().into_iter().any(is_fallible);
        calls.iter().filter(|(_, call)| is_risky(call)).map(|(id, _)| *id).collect()
    };
    let own: Vec<ColumnId> = match plan {
        Plan::Map { columns, .. } => {
            columns.iter().filter(|(_, it)| is_fallible(it)).map(|(id, _)| *id).collect()
        }
        Plan::Union { columns, .. } => {
            columns.iter().filter(|(_, each)| each.iter().any(is_fallible)).map(|(id, _)| *id).collect()
        }
        Plan::Group { aggregates, .. } => of_calls(aggregates),
        Plan::Join { kind: JoinKind::Single, right, .. } => right.output().into_iter().collect(),
        Plan::Join { kind: JoinKind::Mark { mark, test }, right, .. }
            if plan_can_fail(right) || is_fallible(test) =>
        {
            vec![*mark]
        }
        // Functions such as `ntile` check their arguments.
        Plan::Window { window, .. } => {
            let functions = window.functions.iter().filter(|(.., args)| !args.is_empty()).map(|(id, ..)| *id);
            functions.chain(of_calls(&window.aggregates)).collect()
        }
        _ => Vec::new(),
    };
    found.extend(own);
}

/// Whether an output can fail that PostgreSQL would compute only where it is used, if the query were a subquery.
pub fn has_lazy_output(plan: &Plan, output: &[ColumnId]) -> bool {
    let mut fallible = ColumnSet::new();
    add_fallible(
        plan,
        |plan| matches!(plan, Plan::Map { .. } | Plan::Filter { .. } | Plan::Join { .. }),
        &mut fallible,
    );
    output.iter().any(|id| fallible.contains(id))
}

/// The nodes that may still be at work after the plan's first row.
fn streamed(root: &Plan) -> Vec<&Plan> {
    let mut nodes = Vec::new();
    let mut pending = vec![root];
    while let Some(node) = pending.pop() {
        if !matches!(node, Plan::Group { .. } | Plan::Sort { .. } | Plan::Window { .. }) {
            pending.extend(node.inputs());
            nodes.push(node);
        }
    }
    nodes
}

pub fn can_fail_late(root: &Plan) -> bool {
    streamed(root).into_iter().flat_map(Plan::exprs).any(Expr::can_fail)
}

/// Whether it can fail after its first row, on a row that PostgreSQL's plan may never get to. A join may look at
/// only some of a table's rows there, and a limit stops within what is one batch here.
pub fn can_fail_needlessly(root: &Plan) -> bool {
    let rows = if let Plan::Map { input, .. } = root { input } else { root };
    match rows {
        Plan::Limit { .. } => plan_can_fail(rows),
        _ => can_fail_late(rows) && streamed(rows).into_iter().any(|node| matches!(node, Plan::Join { .. })),
    }
}

impl Translator<'_> {
    /// Keeps each output that can fail from being dropped as unused, or from being spared a row by a condition above.
    pub(super) fn fully_evaluated(&mut self, (plan, output): Selected) -> Selected {
        let mut fallible = ColumnSet::new();
        add_fallible(&plan, |_| true, &mut fallible);
        let evaluated: Vec<Expr> =
            output.iter().flatten().filter(|id| fallible.contains(id)).map(|id| self.column(*id)).collect();
        if evaluated.is_empty() {
            return (plan, output);
        }
        self.out.is_speculative = true;
        (Plan::Barrier { input: Box::new(plan), evaluated }, output)
    }

    /// A condition that holds, unless `doubt` does on some row: then PostgreSQL's own plan runs the query.
    pub(super) fn unless(&mut self, doubt: Expr) -> Expr {
        self.has_doubts = true;
        Expr::test(DOUBT.func(), vec![Expr::test(Func::IsTrue, vec![doubt])])
    }
}
