//! Which columns of its tables and subqueries a query uses. An unused output of a subquery is never
//! translated, so that, as in PostgreSQL, it can neither raise an error nor cost time.

use std::collections::{BTreeSet, HashMap};

use pgrx::pg_sys::{CmdType, RTEKind, TargetEntry, Var};

use crate::pg::node::{Ptr, Query};

/// Output columns, by their number from 1.
#[derive(Clone)]
pub enum Wanted {
    All,
    Only(BTreeSet<i16>),
}

impl Wanted {
    pub const NONE: Self = Self::Only(BTreeSet::new());

    /// Whether the query's consumer reads the entry.
    pub fn includes(&self, entry: Ptr<TargetEntry>) -> bool {
        !entry.resjunk
            && match self {
                Self::All => true,
                Self::Only(numbers) => numbers.contains(&entry.resno),
            }
    }

    /// Whether the entry has to be computed, for the consumer, for a clause of the query, or for its count of rows.
    pub fn needs(&self, entry: Ptr<TargetEntry>) -> bool {
        entry.ressortgroupref != 0 || self.includes(entry) || entry.expr().returns_set()
    }
}

/// By range table index, the attribute numbers in use: 0 is the whole row, and a negative one a system column.
pub type Usage = HashMap<i32, BTreeSet<i16>>;

pub fn usage(query: Ptr<Query>, wanted: &Wanted) -> Usage {
    let mut usage = Usage::new();
    let rtable = query.rtable();
    let mut pending: Vec<_> = query.node().children().into_iter().map(|child| (child, 0)).collect();
    while let Some((node, depth)) = pending.pop() {
        if let Some(var) = node.cast::<Var>() {
            if var.varlevelsup == depth && usage.entry(var.varno).or_default().insert(var.varattno) {
                let source = rtable[var.varno as usize - 1];
                if source.rtekind == RTEKind::RTE_JOIN {
                    pending.extend(source.join_columns(var.varattno).into_iter().map(|column| (column, 0)));
                }
            }
        } else if depth > 0
            || node.cast::<TargetEntry>().is_none_or(|entry| !is_dropped(query, entry, wanted))
        {
            let depth = depth + u32::from(node.cast::<Query>().is_some());
            pending.extend(node.children().into_iter().map(|child| (child, depth)));
        }
    }
    usage
}

/// An aggregate's arguments are target entries too, but not of the query's own list.
fn is_dropped(query: Ptr<Query>, entry: Ptr<TargetEntry>, wanted: &Wanted) -> bool {
    query.commandType == CmdType::CMD_SELECT
        && !wanted.needs(entry)
        && query.targetList().iter().any(|own| own.is(entry))
}

/// With nulls for the outputs that nothing reads, as the planner would have it without a fence.
pub fn without_unused_outputs(subquery: Ptr<Query>, wanted: &Wanted) -> Ptr<Query> {
    let is_needed = |entry| {
        wanted.needs(entry)
            || subquery.setOperations().is_some()
            || entry.expr().returns_set()
            || entry.expr().is_volatile()
    };
    let blank = |entry: Ptr<TargetEntry>| {
        if is_needed(entry) { entry } else { entry.with_value(entry.expr().null_like()) }
    };
    subquery.with_targets(subquery.targetList().into_iter().map(blank).collect())
}
