//! The conditions under which a CASE, COALESCE, AND or OR gets to a subquery, which need not run for other rows.
//!
//! A guard may hold for too many rows, but never for too few. It leaves out each term that is costly or can fail, since
//! it is evaluated a second time and on other rows.
//!
//! Precondition for a correlated subquery: PostgreSQL computes its value where that is used. It computes it for every
//! row below a window, a limit or a barrier, and on the null side of a join.

use offload_functions::Properties;
use offload_plan::logical::{Plan, Query};
use offload_plan::{ColumnId, ColumnSet, Expr, Func, JoinKind, Kind, Type};

/// Of the branches before a subquery's own, a guard rules out this many.
const MAX_EARLIER: usize = 8;
const MAX_TERM_SIZE: usize = 64;
/// A subquery that is used in more places than this has no guard.
const MAX_WAYS: usize = 8;

/// Adds the terms that hold on each way from `expr` down to a target.
fn add_ways(
    expr: &Expr,
    is_target: &dyn Fn(&Expr) -> bool,
    terms: &mut Vec<Expr>,
    ways: &mut Vec<Vec<Expr>>,
) {
    if is_target(expr) && ways.len() <= MAX_WAYS {
        return ways.push(terms.clone());
    }
    let Some((func, args)) = expr.as_call() else { return };
    let Some(last) = args.iter().rposition(|arg| arg.contains(&mut |part| is_target(part))) else { return };
    let fails = |condition: Expr| Expr::test(Func::IsTrue, vec![condition]).negated();
    let outside = terms.len();
    for (at, arg) in args[..=last].iter().enumerate() {
        let is_result = *func == Func::Case && at % 2 == 1;
        let earlier = terms.len();
        terms.extend(is_result.then(|| args[at - 1].clone()));
        add_ways(arg, is_target, terms, ways);
        terms.truncate(earlier);
        let goes_on = match func {
            _ if earlier - outside == MAX_EARLIER => None,
            Func::Case => is_result.then(|| fails(args[at - 1].clone())),
            Func::Or => Some(fails(arg.clone())),
            Func::And => Some(fails(arg.clone().negated())),
            Func::Coalesce => Some(arg.clone().is_null()),
            _ => None,
        };
        terms.extend(goes_on);
    }
    terms.truncate(outside);
}

/// A condition on `columns` that holds wherever one of `exprs` gets to a target, unless any row may.
pub fn guard<'a>(
    exprs: impl IntoIterator<Item = &'a Expr>,
    is_target: &dyn Fn(&Expr) -> bool,
    columns: &ColumnSet,
) -> Option<Expr> {
    let mut ways = Vec::new();
    exprs.into_iter().for_each(|expr| add_ways(expr, is_target, &mut Vec::new(), &mut ways));
    (1..=MAX_WAYS).contains(&ways.len()).then_some(())?;
    let is_usable = |term: &Expr| {
        term.size() <= MAX_TERM_SIZE
            && term.uses_only(columns)
            && !term.can_fail()
            && !term.contains(&mut |part| matches!(part.kind, Kind::Scalar(_)))
    };
    let usable = |terms: Vec<Expr>| {
        let kept: Vec<Expr> = terms.into_iter().flat_map(Expr::conjuncts).filter(is_usable).collect();
        (!kept.is_empty()).then(|| Expr::all(kept))
    };
    ways.into_iter().map(usable).collect::<Option<_>>().map(Expr::any)
}

/// The columns with the result of a correlated subquery, if the node joins one.
fn results(plan: &Plan) -> Option<ColumnSet> {
    let Plan::Join { kind, right, .. } = plan else { return None };
    let columns = match kind {
        JoinKind::Single => right.output(),
        _ => [kind.mark()?].into(),
    };
    (!right.outer_columns().is_empty()).then_some(columns)
}

/// Uses of some columns that nothing guards. Their types play no part.
fn plain_uses(columns: impl IntoIterator<Item = ColumnId>) -> Vec<Expr> {
    columns.into_iter().map(|id| Expr::column(id, Type::Bool)).collect()
}

/// Adds its guard to the condition of each correlated subquery's join.
pub fn run(query: &mut Query) {
    let output = query.output.clone();
    let root = query.shared.len() + query.scalars.len();
    for (at, plan) in query.plans_mut().enumerate() {
        let mut all = ColumnSet::new();
        plan.visit(&mut |node| all.extend(results(node).into_iter().flatten()));
        if !all.is_empty() {
            let uses =
                if at == root { plain_uses(output.iter().copied()) } else { plain_uses(plan.output()) };
            add_guards(plan, uses, &all);
        }
    }
}

/// `uses` are the expressions above the plan. `all` has the results of every subquery.
fn add_guards(plan: &mut Plan, mut uses: Vec<Expr>, all: &ColumnSet) {
    if let Some(own) = results(plan)
        && let Plan::Join { left, on, .. } = plan
    {
        let is_result = |expr: &Expr| expr.as_column().is_some_and(|id| own.contains(&id));
        on.extend(guard(&uses, &is_result, &left.output()).into_iter().flat_map(Expr::conjuncts));
    }
    let unguarded = |uses: &[Expr]| plain_uses(uses.iter().flat_map(Expr::columns));
    match plan {
        Plan::Window { .. } | Plan::Expand { .. } | Plan::Limit { .. } | Plan::Barrier { .. } => {
            uses = unguarded(&uses)
        }
        Plan::Group { .. } | Plan::Union { .. } => uses.clear(),
        _ => {}
    }
    uses.extend(plan.exprs().into_iter().filter(|expr| expr.uses_any(all)).cloned());
    let Plan::Join { kind, left, right, .. } = plan else {
        return plan.inputs_mut().into_iter().for_each(|input| add_guards(input, uses.clone(), all));
    };
    let mut on_left = if *kind == JoinKind::Full { unguarded(&uses) } else { uses.clone() };
    on_left.append(&mut plain_uses(right.outer_columns()));
    add_guards(left, on_left, all);
    add_guards(right, if *kind == JoinKind::Inner { uses } else { unguarded(&uses) }, all);
}
