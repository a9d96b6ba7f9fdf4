//! Merges views and other plain subqueries into their parent, so that its grouping can reach their tables.

use std::collections::BTreeSet;

use pgrx::pg_sys::{CTEMaterialize, CmdType, RTEKind, RangeTblEntry, RangeTblRef, Var};

use super::region::Region;
use crate::context::Context;
use crate::pg::clauses::{as_query, columns_in};
use crate::pg::entry::vacant_entry;
use crate::pg::node::{Node, Ptr, Query};
use crate::pg::version::without_join_columns;

/// No more entries are gathered into one range table, which bounds the time for planning.
const MAX_ENTRIES: usize = 200;

/// With the columns of joins spelled out, and their entries vacant.
fn without_joins(query: Ptr<Query>) -> Ptr<Query> {
    let plain = as_query(query.node().map_children(&mut |part| without_join_columns(query, part)));
    let vacated =
        |entry: Ptr<RangeTblEntry>| if entry.rtekind == RTEKind::RTE_JOIN { vacant_entry() } else { entry };
    plain.with_rows(plain.rtable().into_iter().map(vacated).collect(), plain.jointree())
}

/// The query behind an entry, where PostgreSQL's planner too would look into it.
fn subquery_of(entry: Ptr<RangeTblEntry>, query: Ptr<Query>, outer: &[Ptr<Query>]) -> Option<Ptr<Query>> {
    if entry.rtekind == RTEKind::RTE_SUBQUERY {
        return (!entry.lateral && !entry.security_barrier).then(|| entry.subquery());
    }
    (entry.rtekind == RTEKind::RTE_CTE).then_some(())?;
    let owner = [query].into_iter().chain(outer.iter().rev().copied()).nth(entry.ctelevelsup as usize)?;
    let cte = owner.cteList().into_iter().find(|cte| cte.ctename() == entry.ctename())?;
    let is_inlined = match cte.ctematerialized {
        CTEMaterialize::CTEMaterializeDefault => cte.cterefcount == 1,
        choice => choice == CTEMaterialize::CTEMaterializeNever,
    };
    (is_inlined && !cte.cterecursive).then(|| cte.ctequery().moved_in(entry.ctelevelsup))
}

fn is_plain(query: Ptr<Query>) -> bool {
    query.commandType == CmdType::CMD_SELECT
        && !(query.is_grouped() || query.hasWindowFuncs || query.hasTargetSRFs)
        && query.setOperations().is_none()
        && query.limitCount().or(query.limitOffset()).is_none()
        && query.sortClause().is_empty()
        && query.distinctClause().is_empty()
        && query.cteList().is_empty()
        && query.rowMarks().is_empty()
        && !query.jointree().fromlist().is_empty()
}

/// Whether the outputs of entry `index` mean the same when they are written out in `query`.
fn can_stand_in(query: Ptr<Query>, index: usize, outputs: &[Ptr<Node>], is_nullable: bool) -> bool {
    let used: BTreeSet<i16> = columns_in(query.node())
        .iter()
        .filter(|var| var.varno as usize == index)
        .map(|var| var.varattno)
        .collect();
    let mut known = BTreeSet::new();
    used.into_iter().all(|attnum| {
        let Some(value) = usize::try_from(attnum - 1).ok().map(|at| outputs[at]) else { return false };
        let own: BTreeSet<_> = columns_in(value).iter().map(|var| (var.varno, var.varattno)).collect();
        // A grouping set makes its other keys null, so no output may be mistaken for a constant or for another.
        let is_distinct = !own.is_empty() && own.is_disjoint(&known);
        known.extend(own);
        (is_distinct || query.groupingSets().is_empty())
            && (!is_nullable || value.cast::<Var>().is_some_and(|var| var.varlevelsup == 0))
    })
}

fn merged(query: Ptr<Query>, index: usize, is_nullable: bool, outer: &[Ptr<Query>]) -> Option<Ptr<Query>> {
    let entries = query.rtable();
    let subquery = subquery_of(entries[index - 1], query, outer).filter(|it| is_plain(*it))?;
    let own: Vec<_> =
        subquery.outputs().into_iter().map(|entry| without_join_columns(subquery, entry.expr())).collect();
    can_stand_in(query, index, &own, is_nullable).then_some(())?;
    let lifted = without_joins(subquery).lifted(entries.len());
    let outputs = lifted.outputs();
    let joined = query.with_entries_of(lifted);
    let mut rtable = joined.rtable();
    rtable[index - 1] = vacant_entry();
    let mut written_out = |node: Ptr<Node>, depth: u32| {
        if depth == 0 && node.cast::<RangeTblRef>().is_some_and(|it| it.rtindex as usize == index) {
            return Some(lifted.jointree().node());
        }
        let var = node.cast::<Var>().filter(|var| var.varlevelsup == depth && var.varno as usize == index)?;
        Some(outputs[var.varattno as usize - 1].expr().deepened(depth))
    };
    let joined = joined.with_rows(rtable, query.jointree());
    Some(as_query(joined.node().map_children(&mut |part| part.replace(0, &mut written_out))))
}

pub fn pulled_up(query: Ptr<Query>, outer: &[Ptr<Query>]) -> Ptr<Query> {
    let mut query = without_joins(query);
    let mut index = 1;
    while index <= query.rtable().len() && query.rtable().len() < MAX_ENTRIES {
        let region = Region::of(query.jointree().node(), &query.rtable());
        if region.entries().contains(&index) {
            query = merged(query, index, region.position(index).is_none(), outer).unwrap_or(query);
        }
        index += 1;
    }
    query
}

/// With its expressions as the planner would run them.
pub fn simplified(context: &Context, query: Ptr<Query>) -> Ptr<Query> {
    let simplify = |node| context.request.simplify(query, node);
    let targets = query.targetList().into_iter().map(|entry| entry.with_value(simplify(entry.expr())));
    let from = simplify(query.jointree().node()).cast().expect("a FROM clause stays one");
    let having = query.havingQual().map(simplify);
    query.with_targets(targets.collect()).with_having(having).with_rows(query.rtable(), from)
}
