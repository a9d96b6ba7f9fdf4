//! Moves each predicate as far down as it can go, and weakens joins by what the predicates above imply.
//!
//! Predicates that end up together keep their order, so one that guards another still runs first.
//!
//! Precondition: a predicate drops whole groups and partitions, passes no limit, and enters the null side of a join
//! only if it rejects those nulls. A term is copied or taken out of an OR only if it cannot fail.

use offload_functions::Properties;
use offload_plan::logical::{Plan, Query};
use offload_plan::{Collation, ColumnId, ColumnSet, Expr, Func, JoinKind, SortKey, Type};

/// Inlining definitions into a predicate stops at this many nodes, since nested views can double it each time.
const MAX_INLINED_SIZE: usize = 512;

pub fn run(query: &mut Query) {
    query.plans_mut().for_each(|plan| *plan = push(std::mem::take(plan), Vec::new()));
}

/// `expr` in terms of the columns that `definitions` are computed from, unless that is too large.
pub fn inline(expr: &Expr, definitions: &[(ColumnId, Expr)]) -> Option<Expr> {
    let mut inlined = expr.clone();
    inlined.replace(&mut |expr| {
        let id = expr.as_column()?;
        definitions.iter().find(|(defined, _)| *defined == id).map(|(_, definition)| definition.clone())
    });
    (inlined.size() <= MAX_INLINED_SIZE.max(expr.size())).then_some(inlined)
}

pub fn push(plan: Plan, mut predicates: Vec<Expr>) -> Plan {
    offload_plan::stack::check();
    // Sends down what `lowered` gives a form for, and keeps the rest above the node.
    let through = |plan: Plan, predicates: Vec<Expr>, lowered: &dyn Fn(&Expr) -> Option<Expr>| {
        let mut below = Vec::new();
        let mut above = Vec::new();
        for predicate in predicates {
            match lowered(&predicate) {
                Some(lowered) => below.extend(split(lowered)),
                None => above.push(predicate),
            }
        }
        plan.map_inputs(|input| push(input, std::mem::take(&mut below))).filter(above)
    };
    match plan {
        Plan::Filter { input, predicates: own } => {
            push(*input, own.into_iter().flat_map(split).chain(predicates).collect())
        }
        Plan::Map { ref columns, .. } => {
            let columns = columns.clone();
            through(plan, predicates, &|predicate| inline(predicate, &columns))
        }
        Plan::Group { ref keys, .. } if !keys.is_empty() => {
            // A condition that tells equal keys apart changes the groups, as it does when PostgreSQL moves it. Where
            // PostgreSQL would not, the translator has put a barrier above the grouping.
            let keys = keys.clone();
            let ids: ColumnSet = keys.iter().map(|(id, _)| *id).collect();
            through(plan, predicates, &|predicate| {
                inline(predicate, &keys).filter(|_| predicate.uses_only(&ids))
            })
        }
        Plan::Union { inputs, columns } => {
            let definitions = |branch: usize| -> Vec<_> {
                columns.iter().map(|(id, exprs)| (*id, exprs[branch].clone())).collect()
            };
            let definitions: Vec<_> = (0..inputs.len()).map(definitions).collect();
            let mut below = vec![Vec::new(); inputs.len()];
            let mut above = Vec::new();
            for predicate in predicates {
                match definitions.iter().map(|own| inline(&predicate, own)).collect::<Option<Vec<_>>>() {
                    Some(each) => {
                        below.iter_mut().zip(each).for_each(|(own, lowered)| own.extend(split(lowered)))
                    }
                    None => above.push(predicate),
                }
            }
            let inputs = inputs.into_iter().zip(below).map(|(input, own)| push(input, own)).collect();
            Plan::Union { inputs, columns }.filter(above)
        }
        Plan::Window { ref window, .. } => {
            // It must drop whole partitions, so it may not tell equal values apart.
            let is_exact = |key: &&SortKey| {
                key.collation == Collation::BYTES && key.expr.ty != Type::Numeric && !key.expr.ty.is_float()
            };
            let keys: ColumnSet =
                window.partition.iter().filter(is_exact).filter_map(|key| key.expr.as_column()).collect();
            through(plan, predicates, &|predicate| predicate.uses_only(&keys).then(|| predicate.clone()))
        }
        Plan::Expand { position, .. } => through(plan, predicates, &|predicate| {
            (!predicate.columns().contains(&position)).then(|| predicate.clone())
        }),
        Plan::Sort { .. } => through(plan, predicates, &|predicate| Some(predicate.clone())),
        Plan::Barrier { ref evaluated, .. } if evaluated.is_empty() => {
            through(plan, predicates, &|predicate| (!predicate.shows_variants()).then(|| predicate.clone()))
        }
        Plan::Join { kind: JoinKind::Mark { mark, test }, left, right, mut on } => {
            let marked = Expr::column(mark, test.ty);
            let certain = test == Expr::boolean(true);
            let (kind, value) = if predicates.contains(&marked) {
                (JoinKind::Semi, true)
            } else if certain && predicates.contains(&marked.clone().negated()) {
                (JoinKind::Anti, false)
            } else {
                return push_into_join(JoinKind::Mark { mark, test }, *left, *right, on, predicates);
            };
            on.push(test);
            predicates.retain(|predicate| {
                *predicate != if value { marked.clone() } else { marked.clone().negated() }
            });
            push(left.join(kind, *right, on).map(vec![(mark, Expr::boolean(value))]), predicates)
        }
        Plan::Join { kind, left, right, on } => push_into_join(kind, *left, *right, on, predicates),
        _ => through(plan, predicates, &|_| None),
    }
}

fn push_into_join(
    kind: JoinKind,
    mut left: Plan,
    mut right: Plan,
    on: Vec<Expr>,
    mut above: Vec<Expr>,
) -> Plan {
    let left_columns = left.output();
    let right_columns = right.output();
    let needs = |columns| above.iter().any(|predicate| predicate.rejects_nulls(columns));
    match kind {
        JoinKind::Left if needs(&right_columns) => {
            return push_into_join(JoinKind::Inner, left, right, on, above);
        }
        JoinKind::Full if needs(&left_columns) => {
            return push_into_join(JoinKind::Left, left, right, on, above);
        }
        JoinKind::Full if needs(&right_columns) => {
            return push_into_join(JoinKind::Left, right, left, on, above);
        }
        _ => {}
    }
    let mut on: Vec<Expr> = on.into_iter().flat_map(split).collect();
    if kind == JoinKind::Inner {
        on.append(&mut above);
    }
    let mut to_left = Vec::new();
    let mut to_right = Vec::new();
    if kind != JoinKind::Full {
        if !kind.keeps_unmatched_left() {
            to_left = restrict(&mut on, &left_columns);
        }
        to_left.append(&mut restrict(&mut above, &left_columns));
        to_right = restrict(&mut on, &right_columns);
    }
    if kind != JoinKind::Full && is_grouping(&right) {
        to_right.extend(across_keys(&to_left, &on, &right_columns));
    }
    if !kind.keeps_unmatched_left() && is_grouping(&left) {
        let mut copies = across_keys(&to_right, &on, &left_columns);
        copies.retain(|copy| !to_left.contains(copy));
        to_left.append(&mut copies);
    }
    if !kind.keeps_unmatched_left() {
        stop_padding(&mut left, &on);
    }
    if kind != JoinKind::Full {
        stop_padding(&mut right, &on);
    }
    push(left, to_left).join(kind, push(right, to_right), on).filter(above)
}

fn is_grouping(plan: &Plan) -> bool {
    offload_plan::stack::check();
    match plan {
        Plan::Map { input, .. } | Plan::Filter { input, .. } | Plan::Barrier { input, .. } => {
            is_grouping(input)
        }
        _ => matches!(plan, Plan::Group { .. }),
    }
}

/// What comparisons of one side's integral keys with constants imply for the keys in `other`. A scan gains as much from a
/// join filter, but a grouping may have to run first.
fn across_keys(predicates: &[Expr], on: &[Expr], other: &ColumnSet) -> Vec<Expr> {
    let pairs = on.iter().filter_map(Expr::as_equality).flat_map(|(a, b, _)| [(a, b), (b, a)]);
    let pairs = pairs.filter(|(own, theirs)| own.ty == theirs.ty && own.ty.is_integral());
    let copies = pairs
        .filter(|(_, theirs)| theirs.as_column().is_some_and(|id| other.contains(&id)))
        .flat_map(|(own, theirs)| {
            predicates.iter().filter_map(move |predicate| match predicate.as_call()? {
                (Func::Compare(op, _), [key, constant])
                    if key == own && key.as_column().is_some() && constant.as_const().is_some() =>
                {
                    Some(theirs.clone().compare(*op, constant.clone()))
                }
                _ => None,
            })
        });
    copies.collect()
}

/// Makes a left join in `plan` an inner one if a join above, on `on`, would drop each row that it pads.
fn stop_padding(plan: &mut Plan, on: &[Expr]) {
    offload_plan::stack::check();
    let Plan::Join { kind, left, right, .. } = plan else { return };
    if *kind == JoinKind::Left {
        let padded = right.output();
        if on.iter().any(|predicate| predicate.rejects_nulls(&padded)) {
            *kind = JoinKind::Inner;
        }
    }
    if *kind != JoinKind::Full {
        stop_padding(left, on);
    }
    if *kind == JoinKind::Inner {
        stop_padding(right, on);
    }
}

/// Takes out the predicates on `columns` alone, and adds what the remaining ones imply about them.
fn restrict(predicates: &mut Vec<Expr>, columns: &ColumnSet) -> Vec<Expr> {
    let mut taken: Vec<Expr> = predicates.extract_if(.., |predicate| predicate.uses_only(columns)).collect();
    taken.extend(predicates.iter().filter_map(|predicate| implied(predicate, columns)).flat_map(split));
    taken
}

/// A condition on `columns` alone that holds wherever `predicate` does.
fn implied(predicate: &Expr, columns: &ColumnSet) -> Option<Expr> {
    match predicate.as_call() {
        Some((Func::Or, arms)) => {
            arms.iter().map(|arm| implied(arm, columns)).collect::<Option<_>>().map(Expr::any)
        }
        Some((Func::And, terms)) => {
            let kept: Vec<Expr> = terms.iter().filter_map(|term| implied(term, columns)).collect();
            (!kept.is_empty()).then(|| Expr::all(kept))
        }
        _ => (predicate.uses_only(columns) && !predicate.can_fail()).then(|| predicate.clone()),
    }
}

/// The conjuncts of a predicate, with the terms common to every arm of an OR taken out of it.
fn split(predicate: Expr) -> Vec<Expr> {
    let mut conjuncts = Vec::new();
    for conjunct in predicate.conjuncts() {
        let Some((Func::Or, arms)) = conjunct.as_call() else {
            conjuncts.push(conjunct);
            continue;
        };
        let mut arms: Vec<Vec<Expr>> = arms.iter().cloned().map(Expr::conjuncts).collect();
        let everywhere = |term: &&Expr| !term.can_fail() && arms.iter().all(|arm| arm.contains(term));
        let common: Vec<Expr> = arms[0].iter().filter(everywhere).cloned().collect();
        arms.iter_mut().for_each(|arm| arm.retain(|term| !common.contains(term)));
        conjuncts.extend(common);
        if arms.iter().all(|arm| !arm.is_empty()) {
            conjuncts.push(Expr::any(arms.into_iter().map(Expr::all).collect()));
        }
    }
    conjuncts
}
