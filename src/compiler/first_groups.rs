//! Finds the first groups before their rows are joined, as for the ten latest orders with a count of their items.
//!
//! Precondition: the sort starts with a key of the grouping, and every row that has the key's column reaches its group.
//! Each of the first `n` values of that key then makes at least one group, and no later value can be among `n` groups.

use offload_plan::logical::{Plan, Query};
use offload_plan::physical::Limit;
use offload_plan::{ColumnId, Expr, Func, JoinKind, SortKey, Type, stack};

use crate::estimate::Statistics;
use crate::sharing::{SharedRows, rewrite_plans};

/// It pays if the key has this many values for each group that is wanted.
const VALUES_FOR_GROUP: f64 = 16.0;

pub fn run(query: &mut Query, statistics: &dyn Statistics) {
    rewrite_plans(query, |mut plan, query| {
        narrow(&mut plan, query, statistics);
        plan
    });
}

fn narrow(plan: &mut Plan, query: &mut Query, statistics: &dyn Statistics) {
    plan.inputs_mut().into_iter().for_each(|input| narrow(input, query, statistics));
    let Plan::Limit { input, count, offset, per, .. } = plan else { return };
    let Plan::Sort { input, keys } = &mut **input else { return };
    let limit = Limit { count: count.clone(), offset: offset.clone(), ties: false, ties_by_value: false };
    let Some(wanted) = limit.end().filter(|_| per.is_empty()) else { return };
    let Some((rows, column)) =
        keys[0].expr.as_column().and_then(|column| origin(input, column, Stage::Groups))
    else {
        return;
    };
    if distinct(rows, column, statistics).is_some_and(|values| values > VALUES_FOR_GROUP * wanted as f64) {
        *rows = with_first_values(std::mem::take(rows), column, &keys[0], wanted, query);
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Stage {
    Groups,
    Rows,
    /// Below a join that may multiply them.
    Unjoined,
}

/// The rows that a column comes from, and its name there.
fn origin(plan: &mut Plan, column: ColumnId, stage: Stage) -> Option<(&mut Plan, ColumnId)> {
    stack::check();
    let defined = |columns: &[(ColumnId, Expr)]| {
        columns.iter().find(|(id, _)| *id == column).map(|(_, it)| it.as_column())
    };
    let below = match &*plan {
        Plan::Map { columns, .. } => Some((defined(columns).unwrap_or(Some(column))?, stage)),
        Plan::Group { keys, .. } if stage == Stage::Groups => Some((defined(keys)??, Stage::Rows)),
        Plan::Join { kind: JoinKind::Left, left, .. }
            if stage != Stage::Groups && left.output().contains(&column) =>
        {
            Some((column, Stage::Unjoined))
        }
        _ => None,
    };
    match below {
        Some((column, stage)) => origin(plan.inputs_mut().remove(0), column, stage),
        None => (stage == Stage::Unjoined).then_some((plan, column)),
    }
}

fn distinct(rows: &Plan, column: ColumnId, statistics: &dyn Statistics) -> Option<f64> {
    let mut found = None;
    rows.visit(&mut |node| {
        if let Plan::Scan { table, columns } = node
            && let Some((_, own)) = columns.iter().find(|(id, _)| *id == column)
        {
            found = statistics.distinct(*table, own);
        }
    });
    found
}

/// Those of `rows` whose column has one of its first `count` values in that order.
fn with_first_values(rows: Plan, column: ColumnId, order: &SortKey, count: i64, query: &mut Query) -> Plan {
    let rows = SharedRows::new(rows, query);
    let mut read = query.column(column);
    let key = query.twin(column);
    let values = rows.read([&mut read], query).group(vec![(key, read)], Vec::new());
    let first = Plan::Limit {
        input: Box::new(values.sort(vec![SortKey { expr: query.column(key), ..*order }])),
        count: Expr::bigint(count),
        offset: Expr::null(Type::Int8),
        per: Vec::new(),
        ties: true,
    };
    let is_among = Expr::test(Func::NotDistinct, vec![query.column(column), query.column(key)]);
    rows.whole().join(JoinKind::Semi, first, vec![is_among])
}
