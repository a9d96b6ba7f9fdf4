//! Computes a subquery's columns that can fail where they are used, as PostgreSQL does once it has merged the subquery
//! into its parent. So a row that a join drops, or that takes another branch of a CASE, raises no error and costs nothing.
//! Every call to PostgreSQL counts as able to fail, so that this covers the costly columns too.
//!
//! Precondition: PostgreSQL merges the subquery. It does not if that groups, sorts, limits or has a window, and a column
//! does not rise out of the null side of a join.

use offload_functions::Properties;
use offload_plan::logical::{Plan, Query};
use offload_plan::{ColumnId, ColumnSet, Expr, JoinKind, Value, stack};

use crate::pushdown::inline;

/// A plan, and columns over its output that it has yet to compute.
struct Deferred {
    plan: Plan,
    columns: Vec<(ColumnId, Expr)>,
}

impl Deferred {
    /// Computes those of the columns that are `needed`.
    fn compute(mut self, needed: &ColumnSet) -> Self {
        let now = self.columns.extract_if(.., |(id, _)| needed.contains(id)).collect();
        Self { plan: self.plan.map(now), ..self }
    }

    /// Spells the columns out in `exprs`, or computes those that would make one too large.
    fn inline_into(mut self, exprs: Vec<&mut Expr>) -> Self {
        for expr in exprs {
            if self.columns.is_empty() {
                break;
            }
            match inline(expr, &self.columns) {
                Some(inlined) => *expr = inlined,
                None => self = self.compute(&expr.columns()),
            }
        }
        self
    }
}

pub fn run(query: &mut Query) {
    query.plans_mut().for_each(|plan| *plan = complete(std::mem::take(plan)));
}

/// Whether a select list over these rows can belong to a subquery that PostgreSQL merges.
fn is_merged(rows: &Plan) -> bool {
    stack::check();
    match rows {
        Plan::Group { .. } | Plan::Window { .. } | Plan::Limit { .. } | Plan::Expand { .. } => false,
        Plan::Filter { input, .. } | Plan::Map { input, .. } | Plan::Join { left: input, .. } => {
            is_merged(input)
        }
        Plan::OneRow
        | Plan::Scan { .. }
        | Plan::Shared { .. }
        | Plan::Values { .. }
        | Plan::Union { .. }
        | Plan::Recursive { .. }
        | Plan::Sort { .. }
        | Plan::Barrier { .. } => true,
    }
}

fn is_sorted_map(plan: &Plan) -> bool {
    matches!(plan, Plan::Map { input, .. } if matches!(**input, Plan::Sort { .. }))
}

/// With all of its columns.
fn complete(plan: Plan) -> Plan {
    let Plan::Map { input, mut columns } = plan else {
        let Deferred { plan, columns } = defer(plan);
        return plan.map(columns);
    };
    let mut input = defer(*input).inline_into(columns.iter_mut().map(|(_, expr)| expr).collect());
    input.columns.append(&mut columns);
    input.plan.map(input.columns)
}

fn defer(mut plan: Plan) -> Deferred {
    stack::check();
    let whole = |plan| Deferred { plan, columns: Vec::new() };
    match plan {
        Plan::Map { input, mut columns } => {
            let mut input = defer(*input).inline_into(columns.iter_mut().map(|(_, expr)| expr).collect());
            if is_merged(&input.plan) {
                input.columns.extend(columns.extract_if(.., |(_, expr)| expr.can_fail()));
            }
            Deferred { plan: input.plan.map(columns), ..input }
        }
        Plan::Filter { input, mut predicates } => {
            let input = defer(*input).inline_into(predicates.iter_mut().collect());
            Deferred { plan: input.plan.filter(predicates), ..input }
        }
        Plan::Join { kind, left, right, on } if kind != JoinKind::Full => {
            let needed = on.iter().chain(kind.test()).flat_map(Expr::columns).collect();
            let mut left = defer(*left).compute(&needed);
            let mut right = if kind == JoinKind::Inner {
                defer(*right).compute(&needed)
            } else {
                whole(complete(*right))
            };
            left.columns.append(&mut right.columns);
            Deferred { plan: left.plan.join(kind, right.plan, on), ..left }
        }
        Plan::Group { ref mut input, .. } => {
            let input = defer(std::mem::take(input)).inline_into(plan.exprs_mut());
            *plan.inputs_mut()[0] = input.plan;
            whole(plan)
        }
        // PostgreSQL computes the rows that an OFFSET skips.
        Plan::Limit { input, count, offset, per, ties: false }
            if is_sorted_map(&input) && per.is_empty() && offset.as_const() == Some(&Value::Null) =>
        {
            let Plan::Map { input, columns } = *input else { unreachable!("it is a map") };
            whole(complete(Plan::Limit { input, count, offset, per, ties: false }).map(columns))
        }
        other => whole(other.map_inputs(complete)),
    }
}
