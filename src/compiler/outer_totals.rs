//! Groups the right side of a left join by its keys before the join, as for each customer's count of orders.
//!
//! Precondition: the right side is used only by equalities in the join's condition and by aggregates, which read nothing
//! else and can be merged from parts. None of those can fail, since they then see rows without a partner too.

use offload_functions::aggregate::Empty;
use offload_functions::{AggregateProperties, Properties};
use offload_plan::logical::{Plan, Query};
use offload_plan::{Aggregate, AggregateFunc, Expr, JoinKind};

use crate::eager::{Aggregates, Keys, column_for, groupings_in, inlined, is_decomposable};

/// The result of an aggregate for the one row that a left row without a partner becomes.
fn without_partner(call: &Aggregate) -> Option<Expr> {
    let mut value = call.arg.clone();
    value.replace(&mut |part| part.as_column().map(|_| Expr::null(part.ty)));
    match call.func {
        AggregateFunc::Count => Some(Expr::choice(value.is_null(), Expr::bigint(0), Expr::bigint(1))),
        AggregateFunc::Sum | AggregateFunc::Extreme(..) => Some(value.cast(call.ty)),
        _ => (call.arg.as_column().is_some() && call.descriptor().empty == Empty::Null)
            .then(|| Expr::null(call.ty)),
    }
}

/// The join with its right side grouped, and the grouping that finishes it.
pub fn candidate(
    mut input: &Plan,
    keys: &Keys,
    aggregates: &Aggregates,
    query: &mut Query,
) -> Option<(Plan, Keys, Aggregates)> {
    let mut maps = Vec::new();
    while let Plan::Map { input: below, columns } = input {
        maps.push(columns);
        input = below;
    }
    let Plan::Join { kind: JoinKind::Left, left, right, on } = input else { return None };
    (groupings_in(input) == 0
        && !keys.is_empty()
        && aggregates.iter().all(|(_, call)| is_decomposable(call)))
    .then_some(())?;

    let (keys, mut aggregates) = inlined(keys, aggregates, maps)?;
    let own = right.output();
    let is_own = |expr: &Expr| expr.uses_only(&own) && !expr.can_fail() && !expr.is_open();
    (keys.iter().all(|(_, key)| !key.uses_any(&own)) && aggregates.iter().all(|(_, call)| is_own(&call.arg)))
        .then_some(())?;

    let (mut on, mut below) = (on.clone(), Keys::new());
    for term in on.iter_mut().filter(|term| term.uses_any(&own)) {
        let (a, b, false) = term.as_equality()? else { return None };
        let (key, _) =
            [(a, b), (b, a)].into_iter().find(|(key, other)| is_own(key) && !other.uses_any(&own))?;
        let key = key.clone();
        let id = column_for(&key, "key", query);
        term.replace(&mut |part| (*part == key).then(|| query.column(id)));
        below.push((id, key));
    }
    let is_alone = query.column(below.first()?.0).is_null();
    let mut partial = Aggregates::new();
    for (id, call) in &mut aggregates {
        let part = query.twin(*id);
        let merging =
            call.merged_by(Expr::choice(is_alone.clone(), without_partner(call)?, query.column(part)));
        partial.push((part, std::mem::replace(call, merging)));
    }
    Some((
        left.as_ref().clone().join(JoinKind::Left, right.as_ref().clone().group(below, partial), on),
        keys,
        aggregates,
    ))
}
