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
fn add_fallible(plan: &Plan, found: &mut ColumnSet) {
    plan.inputs().into_iter().for_each(|input| add_fallible(input, found));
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

impl Translator<'_> {
    /// Keeps each output that can fail from being dropped as unused, or from being spared a row by a condition above.
    pub(super) fn fully_evaluated(&mut self, (plan, output): Selected) -> Selected {
        let mut fallible = ColumnSet::new();
        add_fallible(&plan, &mut fallible);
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
