//! Finds keys for two kinds of join that have none as they are written, and would test every pair of rows.
//!
//! Precondition: the condition cannot fail, since its parts are evaluated on other rows than before.

use offload_functions::Properties;
use offload_plan::logical::{Plan, Query};
use offload_plan::{ColumnId, ColumnSet, Compare, Expr, Func, JoinKind, Type, Value};

/// Both sides of a join on an OR are repeated for each of its arms, up to this many.
const MAX_ARMS: usize = 8;

pub fn run(query: &mut Query) {
    let mut plans: Vec<Plan> = query.plans_mut().map(std::mem::take).collect();
    let shared = query.shared.len();
    plans.iter_mut().for_each(|plan| *plan = rewrite(std::mem::take(plan), query));
    let added = query.shared.split_off(shared);
    query.plans_mut().zip(plans).for_each(|(place, plan)| *place = plan);
    query.shared.extend(added);
}

/// The left and the right operand, if `predicate` is an equality between the sides that no null satisfies.
fn key<'a>(predicate: &'a Expr, right: &ColumnSet) -> Option<[&'a Expr; 2]> {
    let (a, b, false) = predicate.as_equality()? else { return None };
    let is_left = |expr: &Expr| !expr.uses_any(right) && !expr.columns().is_empty();
    [[a, b], [b, a]].into_iter().find(|[a, b]| is_left(a) && b.uses_any(right) && b.uses_only(right))
}

fn rewrite(plan: Plan, query: &mut Query) -> Plan {
    match plan.map_inputs(|input| rewrite(input, query)) {
        Plan::Join { kind: JoinKind::Inner, left, right, mut on } => {
            let columns = right.output();
            let has_key = on.iter().any(|predicate| key(predicate, &columns).is_some());
            let found =
                on.iter().position(|predicate| !has_key && keys_of_arms(predicate, &columns).is_some());
            let Some(either) = found.map(|at| on.remove(at)) else {
                return left.join(JoinKind::Inner, *right, on);
            };
            join_by_arm(*left, *right, &either, on, query)
        }
        Plan::Join { kind: JoinKind::Mark { mark, test }, left, right, on }
            if on.is_empty() && is_row_equality(&test, &right.output()) =>
        {
            mark_by_rows(*left, *right, mark, &test, query)
        }
        other => other,
    }
}

/// A key for each arm of an OR, if they all have one of the same types.
fn keys_of_arms<'a>(predicate: &'a Expr, right: &ColumnSet) -> Option<Vec<[&'a Expr; 2]>> {
    let (Func::Or, arms) = predicate.as_call()? else { return None };
    let of_arm = |arm: &'a Expr| match arm.as_call() {
        Some((Func::And, terms)) => terms.iter().find_map(|term| key(term, right)),
        _ => key(arm, right),
    };
    let keys: Vec<[&Expr; 2]> = arms.iter().map(of_arm).collect::<Option<_>>()?;
    let are_alike = keys.iter().all(|key| key.map(|side| side.ty) == keys[0].map(|side| side.ty));
    (are_alike && keys.len() <= MAX_ARMS && !predicate.can_fail()).then_some(keys)
}

/// Each row appears once for each arm, with that arm's key. A pair counts under the first arm that holds for it.
fn join_by_arm(left: Plan, right: Plan, either: &Expr, others: Vec<Expr>, query: &mut Query) -> Plan {
    let keys = keys_of_arms(either, &right.output()).expect("each arm has a key");
    let mut repeat = |rows: Plan, side: usize| {
        let ty = keys[0][side].ty;
        let arm = query.new_column("arm", Type::Int8);
        let chosen = query.new_column("key", ty);
        let numbers = Plan::Values {
            rows: keys.len(),
            columns: vec![(arm, (0..keys.len() as i64).map(Value::Int).collect())],
        };
        let branches = keys.iter().zip(0..).flat_map(|(key, number)| {
            [query.column(arm).compare(Compare::Eq, Expr::bigint(number)), key[side].clone()]
        });
        let value = Expr::call(Func::Case, branches.chain([Expr::null(ty)]).collect(), ty);
        // The barrier keeps the join order from taking the repetition apart.
        let repeated = rows.join(JoinKind::Inner, numbers, Vec::new()).map(vec![(chosen, value)]).barrier();
        (repeated, query.column(arm), query.column(chosen))
    };
    let (left, left_arm, left_key) = repeat(left, 0);
    let (right, right_arm, right_key) = repeat(right, 1);
    let branches =
        either.args().iter().zip(0..).flat_map(|(arm, number)| [arm.clone(), Expr::bigint(number)]);
    let first = Expr::call(Func::Case, branches.chain([Expr::null(Type::Int8)]).collect(), Type::Int8);
    let own = [(left_key, right_key), (left_arm.clone(), right_arm), (first, left_arm)];
    left.join(
        JoinKind::Inner,
        right,
        own.map(|(a, b)| a.compare(Compare::Eq, b)).into_iter().chain(others).collect(),
    )
}

fn is_row_equality(test: &Expr, right: &ColumnSet) -> bool {
    matches!(test.as_call(), Some((Func::And, terms)) if terms.iter().all(|term| key(term, right).is_some()))
        && !test.can_fail()
}

/// `(a, b) IN (...)` is true if a row is equal, which a hash join finds. Otherwise it can be unknown only through a
/// null, so just the rows of either side that have one are tested against all of the other.
fn mark_by_rows(left: Plan, right: Plan, mark: ColumnId, test: &Expr, query: &mut Query) -> Plan {
    let columns = right.output();
    let has_null = |side: usize| {
        let keys = test.args().iter().filter_map(|term| key(term, &columns));
        Expr::any(keys.map(|key| key[side].clone().is_null()).collect())
    };
    let plan = query.shared.len();
    query.shared.push(right);
    let mut read = || {
        let copies: Vec<(ColumnId, ColumnId)> =
            test.columns().intersection(&columns).map(|id| (query.twin(*id), *id)).collect();
        let over_copies = [test.clone(), has_null(1)].map(|mut expr| {
            expr.rename(&|id| Some(copies.iter().find(|(_, source)| *source == id)?.0));
            expr
        });
        (Plan::Shared { plan, columns: copies }, over_copies)
    };
    let (all, [equal, _]) = read();
    let (with_null, [null_on_right, is_incomplete]) = read();
    let (all_again, [null_on_left, _]) = read();
    let always = query.new_column("always", Type::Bool);
    let joins = [
        (Expr::boolean(true), all, equal.conjuncts()),
        (null_on_right, with_null.filter(vec![is_incomplete]), Vec::new()),
        (
            null_on_left,
            all_again.map(vec![(always, Expr::boolean(true))]),
            vec![has_null(0).compare(Compare::Eq, query.column(always))],
        ),
    ];
    let mut marks = Vec::new();
    let marked = joins.into_iter().fold(left, |rows, (test, right, on)| {
        let own = query.twin(mark);
        marks.push(query.column(own));
        rows.join(JoinKind::Mark { mark: own, test }, right, on)
    });
    marked.map(vec![(mark, Expr::any(marks))])
}
