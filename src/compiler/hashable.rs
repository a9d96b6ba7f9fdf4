//! Finds keys for two kinds of join that have none as they are written, and would test every pair of rows.
//!
//! Precondition: the condition cannot fail, since its parts are evaluated on other rows than before.

use offload_functions::Properties;
use offload_plan::logical::{Plan, Query};
use offload_plan::{ColumnId, ColumnSet, Compare, Expr, Func, JoinKind, Type, Value};

use crate::sharing::{SharedRows, rewrite_plans};

/// Both sides of a join on an OR are repeated for each of its arms, up to this many.
const MAX_ARMS: usize = 8;

pub fn run(query: &mut Query) {
    rewrite_plans(query, rewrite);
}

/// The left and the right operand, if `predicate` is an equality between the sides that no null satisfies.
fn key<'a>(predicate: &'a Expr, right: &ColumnSet) -> Option<[&'a Expr; 2]> {
    let (a, b, false) = predicate.as_equality()? else { return None };
    let is_left = |expr: &Expr| !expr.uses_any(right) && !expr.columns().is_empty();
    [[a, b], [b, a]].into_iter().find(|[a, b]| is_left(a) && b.uses_any(right) && b.uses_only(right))
}

fn rewrite(plan: Plan, query: &mut Query) -> Plan {
    match plan.map_inputs(|input| rewrite(input, query)) {
        Plan::Join { kind: JoinKind::Mark { mark, test }, left, right, on }
            if on.is_empty() && is_row_equality(&test, &right.output()) =>
        {
            mark_by_rows(*left, *right, mark, &test, query)
        }
        Plan::Join { kind, left, right, mut on }
            if on.iter().any(|it| matches!(it.as_call(), Some((Func::Or, _)))) =>
        {
            let columns = right.output();
            let is_hashable = |predicate: &Expr| {
                keys_of_arms(predicate, &columns)
                    .is_some_and(|keys| !kind.outputs_right() || are_alike(&keys))
            };
            let is_wanted = !matches!(kind, JoinKind::Full | JoinKind::Single)
                && on.iter().all(|predicate| key(predicate, &columns).is_none());
            match on.iter().position(is_hashable).filter(|_| is_wanted) {
                Some(at) => join_on_either(kind, *left, *right, &on.remove(at), on, query),
                None => left.join(kind, *right, on),
            }
        }
        other => other,
    }
}

/// A row has a match if it has one under some arm. An outer join pads the rows that have none, for their first arm.
fn join_on_either(
    kind: JoinKind,
    left: Plan,
    right: Plan,
    either: &Expr,
    others: Vec<Expr>,
    query: &mut Query,
) -> Plan {
    if kind == JoinKind::Inner {
        return join_by_arm(kind, left, right, either, others, query).0;
    }
    let right = SharedRows::new(right, query);
    let test = kind.test().cloned().unwrap_or(Expr::boolean(true));
    let arms =
        either.args().iter().map(|arm| ([arm.clone().conjuncts(), others.clone()].concat(), test.clone()));
    let (marked, has_match) = mark_by_each(&right, left, arms.collect(), query);
    match kind {
        JoinKind::Semi => marked.filter(vec![has_match]),
        JoinKind::Anti => marked.filter(vec![has_match.negated()]),
        JoinKind::Mark { mark, .. } => marked.map(vec![(mark, has_match)]),
        _ => {
            let (joined, [left_arm, right_arm]) =
                join_by_arm(kind, marked, right.whole(), either, others, query);
            let is_padded =
                Expr::all(vec![has_match.negated(), left_arm.compare(Compare::Eq, Expr::bigint(0))]);
            joined.filter(vec![Expr::any(vec![right_arm.is_null().negated(), is_padded])])
        }
    }
}

fn are_alike(keys: &[[&Expr; 2]]) -> bool {
    keys.iter().all(|key| key.map(|side| side.ty) == keys[0].map(|side| side.ty))
}

/// A key for each arm of an OR, if they all have one.
fn keys_of_arms<'a>(predicate: &'a Expr, right: &ColumnSet) -> Option<Vec<[&'a Expr; 2]>> {
    let (Func::Or, arms) = predicate.as_call()? else { return None };
    let of_arm = |arm: &'a Expr| match arm.as_call() {
        Some((Func::And, terms)) => terms.iter().find_map(|term| key(term, right)),
        _ => key(arm, right),
    };
    let keys: Vec<[&Expr; 2]> = arms.iter().map(of_arm).collect::<Option<_>>()?;
    (keys.len() <= MAX_ARMS && !predicate.can_fail()).then_some(keys)
}

/// Each row appears once for each arm, with that arm's key. A pair counts under the first arm that holds for it.
/// Returns the number of the arm on each side too.
fn join_by_arm(
    kind: JoinKind,
    left: Plan,
    right: Plan,
    either: &Expr,
    others: Vec<Expr>,
    query: &mut Query,
) -> (Plan, [Expr; 2]) {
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
    let arms = [left_arm.clone(), right_arm.clone()];
    let own = [(left_key, right_key), (left_arm.clone(), right_arm), (first, left_arm)];
    let on = own.map(|(a, b)| a.compare(Compare::Eq, b)).into_iter().chain(others).collect();
    (left.join(kind, right, on), arms)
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
    let right = SharedRows::new(right, query);
    let null_on_left = has_null(0).compare(Compare::Eq, Expr::boolean(true));
    let each = vec![(test.clone().conjuncts(), Expr::boolean(true)), (vec![null_on_left], test.clone())];
    let (marked, found) = mark_by_each(&right, left, each, query);
    let (mut test, mut null_on_right) = (test.clone(), has_null(1));
    let with_null = right.read([&mut test, &mut null_on_right], query).filter(vec![null_on_right]);
    let other = query.twin(mark);
    let marked = marked.join(JoinKind::Mark { mark: other, test }, with_null, Vec::new());
    marked.map(vec![(mark, Expr::any(vec![found, query.column(other)]))])
}

/// Marks each row of `left` once for each condition and test, and returns the OR of those marks too.
fn mark_by_each(
    right: &SharedRows,
    mut left: Plan,
    each: Vec<(Vec<Expr>, Expr)>,
    query: &mut Query,
) -> (Plan, Expr) {
    let mut marks = Vec::new();
    for (mut on, mut test) in each {
        let right = right.read(on.iter_mut().chain([&mut test]), query);
        let mark = query.new_column("matched", Type::Bool);
        marks.push(query.column(mark));
        left = left.join(JoinKind::Mark { mark, test }, right, on);
    }
    (left, Expr::any(marks))
}
