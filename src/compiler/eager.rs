//! Eager aggregation: groups the other relations of a join before one of them, which the aggregates do not use,
//! is joined. That pays where the rows collapse, or where the last relation brings wide keys.
//!
//! Precondition: each aggregate can be merged from its results for parts of a group, no aggregate reads the last
//! relation except to choose its rows, that relation is joined by an inner join, and the columns that become keys print alike if they are equal.

use offload_functions::aggregate::{Empty, Merging};
use offload_functions::{AggregateProperties, Properties};
use offload_plan::logical::{Plan, Query};
use offload_plan::{Aggregate, AggregateFunc, ColumnId, ColumnSet, Expr, Func, Numeric, Type, Value};

use crate::graph::{Graph, is_reorderable};
use crate::pushdown::inline;

pub type Keys = Vec<(ColumnId, Expr)>;
pub type Aggregates = Vec<(ColumnId, Aggregate)>;

/// A grouping below a join with `last` on `on`, and the keys and aggregates that finish it above.
pub struct Eager {
    pub rest: Graph,
    pub below: (Keys, Aggregates),
    pub last: Plan,
    pub on: Vec<Expr>,
    pub above: (Keys, Aggregates),
    /// The counts of a grouping without keys, from sums that are null over no rows.
    pub counts: Keys,
    /// Whether `last` brings strings or numerics to the keys, or conditions to the aggregates.
    pub spares_work: bool,
}

/// Whether its values print alike if they are equal.
pub fn is_exact(expr: &Expr) -> bool {
    expr.ty != Type::Numeric && !expr.ty.is_float()
}

/// Sums of floats would round in another order, which is allowed, but they could also overflow in another.
pub fn is_decomposable(call: &Aggregate) -> bool {
    call.merging() == Merging::Associative && !(call.descriptor().heeds_order)(call)
}

/// Each form of a grouping is lowered, which would take twice as long for each level of these below it.
pub fn groupings_in(plan: &Plan) -> usize {
    let mut groupings = 0;
    plan.visit(&mut |node| groupings += usize::from(matches!(node, Plan::Group { .. })));
    groupings
}

/// A grouping in terms of the input of `maps`, of which the outermost comes first.
pub fn inlined<'a>(
    keys: &Keys,
    aggregates: &Aggregates,
    maps: impl IntoIterator<Item = &'a Vec<(ColumnId, Expr)>>,
) -> Option<(Keys, Aggregates)> {
    let (mut keys, mut aggregates) = (keys.clone(), aggregates.clone());
    for columns in maps {
        for expr in
            keys.iter_mut().map(|(_, key)| key).chain(aggregates.iter_mut().map(|(_, call)| &mut call.arg))
        {
            *expr = inline(expr, columns)?;
        }
    }
    Some((keys, aggregates))
}

/// A new column for a key of a grouping. It has that name unless the key is a column itself.
pub fn column_for(key: &Expr, name: &str, query: &mut Query) -> ColumnId {
    match key.as_column() {
        Some(column) => query.twin(column),
        None => query.new_column(name, key.ty),
    }
}

/// Of an aggregate such as `sum(CASE WHEN condition THEN value END)`, where the condition reads only `columns` and the
/// value none of them: those two, and what a group of rows that fail the condition counts as.
///
/// The value is then computed for all rows, so it must not fail.
fn pivot<'a>(call: &'a Aggregate, columns: &ColumnSet) -> Option<(&'a Expr, &'a Expr, Expr)> {
    let (Func::Case, [condition, value, otherwise]) = call.arg.as_call()? else { return None };
    (condition.uses_any(columns)
        && condition.uses_only(columns)
        && !value.uses_any(columns)
        && !call.arg.can_fail())
    .then_some(())?;
    let is_zero = match otherwise.as_const()? {
        Value::Null => call.descriptor().empty == Empty::Zero,
        Value::Int(0) | Value::Numeric(Numeric::Small { units: 0, scale: 0 })
            if call.func == AggregateFunc::Sum =>
        {
            true
        }
        _ => return None,
    };
    Some((condition, value, if is_zero { Expr::bigint(0).cast(call.ty) } else { Expr::null(call.ty) }))
}

/// The form in which the relation with the most strings among the keys and conditions in the aggregates, or else the
/// most keys, is joined last.
pub fn candidate(input: &Plan, keys: &Keys, aggregates: &Aggregates, query: &mut Query) -> Option<Eager> {
    (is_reorderable(input)
        && groupings_in(input) <= 1
        && aggregates.iter().all(|(_, call)| is_decomposable(call)))
    .then_some(())?;
    let mut rest = Graph::of(input.clone());
    let (mut keys, aggregates) = inlined(keys, aggregates, &std::mem::take(&mut rest.maps))?;
    let is_used = |columns: &ColumnSet| {
        let attached =
            rest.relations.iter().flat_map(|(_, it)| it).flat_map(|it| it.on.iter().chain(it.kind.test()));
        aggregates
            .iter()
            .filter(|(_, call)| pivot(call, columns).is_none())
            .map(|(_, call)| &call.arg)
            .chain(attached)
            .any(|expr| expr.uses_any(columns))
    };
    let spared = |columns: &ColumnSet| {
        let strings = keys
            .iter()
            .filter(|(_, key)| matches!(key.ty, Type::Text | Type::Numeric) && key.uses_any(columns));
        strings.count() + aggregates.iter().filter_map(|(_, call)| pivot(call, columns)).count()
    };
    let outputs = rest
        .relations
        .iter()
        .enumerate()
        .filter(|(_, (_, it))| it.is_none())
        .map(|(at, (plan, _))| (at, plan.output()));
    let own_keys = |columns: &ColumnSet| keys.iter().filter(|(_, key)| key.uses_any(columns)).count();
    let (at, own) = outputs
        .filter(|(_, own)| !is_used(own))
        .max_by_key(|(_, own)| (spared(own), if spared(own) == 0 { own_keys(own) } else { 0 }))?;
    let spares_work = spared(&own) > 0;
    let (last, _) = rest.relations.remove(at);
    let mut on: Vec<Expr> = rest.predicates.extract_if(.., |predicate| predicate.uses_any(&own)).collect();

    // Whatever else is used above becomes a key below, which must therefore tell apart all that prints differently.
    let used: ColumnSet = on.iter().chain(keys.iter().map(|(_, key)| key)).flat_map(Expr::columns).collect();
    let carried: Vec<Expr> = (&used - &own).into_iter().map(|id| query.column(id)).collect();
    let is_joined = on.iter().any(|term| term.as_equality().is_some());
    (is_joined && carried.iter().all(is_exact) && rest.relations.iter().any(|(_, it)| it.is_none()))
        .then_some(())?;
    let below_keys: Keys =
        carried.into_iter().filter_map(|column| Some((query.twin(column.as_column()?), column))).collect();
    let twin =
        |id| below_keys.iter().find(|(_, column)| column.as_column() == Some(id)).map(|(twin, _)| *twin);
    on.iter_mut().chain(keys.iter_mut().map(|(_, key)| key)).for_each(|expr| expr.rename(&twin));
    let (mut partial, mut merging) = (Aggregates::new(), Aggregates::new());
    let mut counts = Keys::new();
    for (id, call) in &aggregates {
        let pivot = pivot(call, &own);
        let below = Aggregate {
            arg: pivot.as_ref().map_or(&call.arg, |(_, value, _)| value).clone(),
            ..call.clone()
        };
        let part =
            partial.iter().find(|(_, known)| *known == below).map(|(part, _)| *part).unwrap_or_else(|| {
                partial.push((query.twin(*id), below));
                partial[partial.len() - 1].0
            });
        let part = query.column(part);
        let chosen = pivot.map_or(part.clone(), |(condition, _, otherwise)| {
            Expr::choice(condition.clone(), part, otherwise)
        });
        let mut merged = *id;
        if keys.is_empty() && call.descriptor().empty == Empty::Zero {
            merged = query.twin(*id);
            counts.push((*id, query.column(merged).or_else(Expr::bigint(0))));
        }
        merging.push((merged, call.merged_by(chosen)));
    }
    (!below_keys.is_empty()).then_some(Eager {
        rest,
        below: (below_keys, partial),
        last,
        on,
        above: (keys, merging),
        counts,
        spares_work,
    })
}
