//! Gives each reader its own copy of a shared plan that only joins whole tables. Keeping that many rows costs as much as
//! making them again, and a copy can have the reader's conditions and join filters.
//!
//! Precondition: the plan cannot fail, and gives the same rows every time.

use std::collections::HashMap;

use offload_plan::logical::{Plan, Query};
use offload_plan::{ColumnId, Expr, Func, JoinKind, Source};

use crate::sharing::rewrite_plans;

const MAX_READERS: usize = 3;
const MAX_TABLES: usize = 3;

/// Tells whether it has made any copy.
pub fn run(query: &mut Query) -> bool {
    let mut readers = vec![0; query.shared.len()];
    for plan in query.plans_mut() {
        plan.visit(&mut |node| {
            if let Plan::Shared { plan, .. } = node {
                readers[*plan] += 1;
            }
        });
    }
    let is_copied =
        |(plan, readers): (&Plan, usize)| (1..=MAX_READERS).contains(&readers) && is_plain_join(plan, query);
    let is_copied: Vec<bool> = query.shared.iter().zip(readers).map(is_copied).collect();
    if !is_copied.contains(&true) {
        return false;
    }
    let originals: Vec<Option<Plan>> = query
        .shared
        .iter_mut()
        .zip(is_copied)
        .map(|(plan, is_copied)| is_copied.then(|| std::mem::take(plan)))
        .collect();
    rewrite_plans(query, |plan, query| with_copies(plan, &originals, query));
    true
}

fn is_plain_join(plan: &Plan, query: &Query) -> bool {
    let is_plain = |expr: &Expr| {
        !expr.contains(&mut |part| !matches!(part.as_call(), None | Some((Func::Compare(..), _))))
    };
    let (mut tables, mut is_all_plain) = (0, true);
    plan.visit(&mut |node| {
        tables += usize::from(matches!(node, Plan::Scan { .. }));
        is_all_plain &= node.exprs().into_iter().all(|expr| is_plain(expr) && !expr.is_open())
            && match node {
                Plan::Scan { table, .. } => matches!(query.tables[*table].source, Source::Heaps(_)),
                _ => matches!(node, Plan::Map { .. } | Plan::Join { kind: JoinKind::Inner, .. }),
            };
    });
    is_all_plain && (2..=MAX_TABLES).contains(&tables)
}

fn with_copies(plan: Plan, originals: &[Option<Plan>], query: &mut Query) -> Plan {
    match plan {
        Plan::Shared { plan, columns } if let Some(original) = &originals[plan] => {
            let mut copy = original.clone();
            let mut twins = HashMap::new();
            define_anew(&mut copy, &mut twins, query);
            copy.rename(&|id| twins.get(&id).copied());
            copy.map(columns.into_iter().map(|(own, source)| (own, query.column(twins[&source]))).collect())
        }
        other => other.map_inputs(|input| with_copies(input, originals, query)),
    }
}

fn define_anew(plan: &mut Plan, twins: &mut HashMap<ColumnId, ColumnId>, query: &mut Query) {
    let mut renew = |id: &mut ColumnId| *id = *twins.entry(*id).or_insert_with(|| query.twin(*id));
    match plan {
        Plan::Scan { columns, .. } => columns.iter_mut().for_each(|(id, _)| renew(id)),
        Plan::Map { columns, .. } => columns.iter_mut().for_each(|(id, _)| renew(id)),
        _ => {}
    }
    plan.inputs_mut().into_iter().for_each(|input| define_anew(input, twins, query));
}
