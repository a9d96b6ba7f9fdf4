//! Spares a shared plan the rows that none of its readers wants, as when each takes one year of a WITH query.
//!
//! Precondition: the conditions cannot fail or tell equal values apart, and no row that is spared could raise an error.
//! A numeric that outgrows its 131,072 digits is not counted as one, no more than in a sum.

use offload_functions::scalar::{CallSite, Scalar};
use offload_functions::{AggregateProperties, Properties};
use offload_plan::logical::{Plan, Query};
use offload_plan::{Arith, ColumnId, Compare, Expr, Func, JoinKind, Kind, Type, Value, stack};

use crate::pushdown::push;

pub fn run(query: &mut Query) {
    // A plan is read only by those after it.
    for index in (0..query.shared.len()).rev() {
        let mut readers = Vec::new();
        query.plans_mut().for_each(|plan| add_readers(plan, index, &[], &mut readers));
        let wanted = wanted_by_any(&readers);
        if wanted.is_empty() || !may_spare_rows(&query.shared[index]) {
            continue;
        }
        query.shared[index] = match std::mem::take(&mut query.shared[index]) {
            Plan::Barrier { input, evaluated } => {
                Plan::Barrier { input: Box::new(push(*input, wanted)), evaluated }
            }
            plan => push(plan, wanted),
        };
    }
}

/// Adds for each reader its conditions on a single column, in terms of the shared plan's own columns.
fn add_readers(plan: &Plan, index: usize, above: &[Expr], readers: &mut Vec<Vec<Expr>>) {
    match plan {
        Plan::Shared { plan, columns } if *plan == index => {
            let is_plain = |predicate: &&Expr| {
                let has_subquery = predicate.contains(&mut |part| matches!(part.kind, Kind::Scalar(_)));
                predicate.columns().len() == 1
                    && !has_subquery
                    && !with_small_sums(predicate).shows_variants()
            };
            let source = |id: ColumnId| columns.iter().find(|(own, _)| *own == id).map(|(_, source)| *source);
            let mut own: Vec<Expr> = above.iter().filter(is_plain).map(with_small_sums).collect();
            own.iter_mut().for_each(|predicate| predicate.rename(&source));
            readers.push(own);
        }
        // The rows of a recursion's last round are not a plan's.
        Plan::Recursive { recursion, .. } if recursion.working == index => readers.push(Vec::new()),
        Plan::Filter { input, predicates } => add_readers(input, index, predicates, readers),
        _ => plan.inputs().into_iter().for_each(|input| add_readers(input, index, &[], readers)),
    }
}

/// Works out sums of integer constants, such as `2001 + 1`, which would count as able to fail.
fn with_small_sums(predicate: &Expr) -> Expr {
    let mut folded = predicate.clone();
    folded.replace(&mut |part| {
        let (Func::Arith(op @ (Arith::Add | Arith::Subtract)), [a, b]) = part.as_call()? else { return None };
        let (Type::Int4, Value::Int(a), Value::Int(b)) = (part.ty, a.as_const()?, b.as_const()?) else {
            return None;
        };
        let sum = i32::try_from(if *op == Arith::Add { a + b } else { a - b }).ok()?;
        Some(Expr::constant(Value::Int(sum.into()), part.ty))
    });
    folded
}

/// A condition for each column that every reader has one on.
fn wanted_by_any(readers: &[Vec<Expr>]) -> Vec<Expr> {
    let on_column = |column: ColumnId| {
        let mut arms = Vec::new();
        for predicates in readers {
            let own: Vec<Expr> =
                predicates.iter().filter(|it| it.columns().contains(&column)).cloned().collect();
            let arm = (!own.is_empty()).then(|| Expr::all(own))?;
            arms.extend((!arms.contains(&arm)).then_some(arm));
        }
        Some(Expr::any(arms))
    };
    let columns = readers.first().map(|first| Expr::all(first.clone()).columns()).unwrap_or_default();
    columns.into_iter().filter_map(on_column).collect()
}

fn may_spare_rows(plan: &Plan) -> bool {
    let mut is_safe = true;
    plan.visit(&mut |node| {
        is_safe &= node.exprs().into_iter().all(|expr| is_total(expr, &mut Vec::new()))
            && match node {
                Plan::Join { kind, .. } => *kind != JoinKind::Single,
                Plan::Group { aggregates, .. } => {
                    aggregates.iter().all(|(_, call)| !call.descriptor().can_fail)
                }
                Plan::Window { .. } | Plan::Recursive { .. } => false,
                _ => true,
            };
    });
    is_safe
}

/// Whether the constant is zero, if it is one.
fn is_zero(expr: &Expr) -> Option<bool> {
    match (expr.as_call(), expr.as_const()) {
        (Some((Func::Cast, [inner])), _) if inner.ty.is_integral() => is_zero(inner),
        (_, Some(Value::Int(value))) => Some(*value == 0),
        (_, Some(Value::Numeric(value))) => Some(value.sign() == 0),
        _ => None,
    }
}

/// Whether the expression has a value wherever none of `nonzero` is zero.
pub fn is_total<'a>(expr: &'a Expr, nonzero: &mut Vec<&'a Expr>) -> bool {
    stack::check();
    let Some(site) = CallSite::of(expr) else { return !matches!(expr.kind, Kind::Scalar(_)) };
    let is_own_total = match (site.func, site.args) {
        (Func::Case, [condition, then, otherwise])
            if let Some((Func::Compare(Compare::Eq, _), [tested, zero])) = condition.as_call()
                && is_zero(zero) == Some(true) =>
        {
            let is_arm_total = is_total(condition, nonzero) && is_total(then, nonzero);
            nonzero.push(tested);
            let is_rest_total = is_total(otherwise, nonzero);
            nonzero.pop();
            return is_arm_total && is_rest_total;
        }
        (Func::Arith(Arith::Divide | Arith::Modulo), [_, divisor]) if expr.ty == Type::Numeric => {
            is_zero(divisor) == Some(false) || nonzero.contains(&divisor)
        }
        (Func::Arith(_), _) if expr.ty == Type::Numeric => true,
        _ => !(Scalar::of(site.func).can_fail)(&site),
    };
    is_own_total && site.args.iter().all(|arg| is_total(arg, nonzero))
}
