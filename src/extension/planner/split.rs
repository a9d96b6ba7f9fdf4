//! Partial offload: finds the fragments of a query that the engine can run, when it cannot run the whole.
//!
//! The largest candidate is tried first: a subquery, then a grouping, then a set of joined tables with their
//! conditions. Each that is chosen becomes a fenced subquery, which PostgreSQL plans the rest around and the
//! custom scan then stands in for. The rewritten query means the same with or without the engine.

use pgrx::pg_sys::{
    self, CmdType, FromExpr, JoinExpr, JoinType, NodeTag, RTEKind, RangeTblEntry, SubLink, Var,
};

use super::decision::{Decision, Verdict};
use super::outputs::{Needs, output};
use super::with_queries::{changes_data, part_of, without_unread_ctes};
use crate::pg::clauses::{
    Entries, aggregate_level, as_query, columns_in, entries_of, entries_used, flatten, is_self_contained,
};
use crate::pg::custom_path::Offer;
use crate::pg::node::{Node, Ptr, Query};
use crate::pg::rewrite;
use crate::pg::version::without_join_columns;
use crate::translate::usage::{Wanted, usage, without_unused_outputs};

/// No more fragments are weighed than this, nor in a FROM clause with more items or conditions, which bounds
/// the time for planning.
const MAX_CANDIDATES: usize = 64;

pub struct Splitter<'a, 'b> {
    pub decision: &'a mut Decision<'b>,
    pub offers: Vec<(u64, Offer)>,
    pub needs: Needs,
}

/// `SELECT * FROM` a subquery.
fn all_of(entry: Ptr<RangeTblEntry>) -> Ptr<Query> {
    let column = |(output, number): (Ptr<pg_sys::TargetEntry>, usize)| {
        output.with_value(output.expr().column_like(1, number, 0))
    };
    let targets = entry.subquery().outputs().into_iter().zip(1..).map(column).collect();
    rewrite::select(targets, vec![entry], rewrite::from(vec![rewrite::reference(1)], Vec::new()))
}

/// A query whose joins are being handed to the engine, piece by piece.
struct Joins {
    query: Ptr<Query>,
    rtable: Vec<Ptr<RangeTblEntry>>,
    /// Each column that has moved into a fragment, with its entry and its number there.
    moved: Vec<(Ptr<Var>, usize, usize)>,
}

impl Joins {
    /// The query of `items` and `conditions`, and the columns of theirs that something else uses.
    fn fragment(&self, items: &[Ptr<Node>], conditions: &[Ptr<Node>]) -> (Ptr<Query>, Vec<Ptr<Var>>) {
        let own: Entries = items.iter().flat_map(|item| entries_of(*item)).collect();
        let keep = |(entry, index): (&Ptr<RangeTblEntry>, usize)| {
            if own.contains(&index) { *entry } else { crate::pg::entry::vacant_entry() }
        };
        let rtable: Vec<_> = self.rtable.iter().zip(1..).map(keep).collect();
        let from = rewrite::from(items.into(), conditions.into());
        let inside = columns_in(rewrite::select(Vec::new(), rtable.clone(), from).node());
        let mut outputs: Vec<Ptr<Var>> = columns_in(self.query.node());
        outputs
            .retain(|var| own.contains(&(var.varno as usize)) && !inside.iter().any(|other| other.is(*var)));
        outputs.sort_by_key(|var| (var.varno, var.varattno));
        outputs.dedup_by_key(|var| (var.varno, var.varattno));
        let column = |(var, number): (&Ptr<Var>, usize)| output(self.query, var.in_own_query(), number, 0);
        (part_of(self.query, outputs.iter().zip(1..).map(column).collect(), rtable, from), outputs)
    }

    fn names(&self, items: &[Ptr<Node>]) -> String {
        let entries = items.iter().flat_map(|item| entries_of(*item)).map(|index| self.rtable[index - 1]);
        let names = entries
            .filter(|entry| entry.rtekind != RTEKind::RTE_JOIN)
            .map(|entry| entry.eref().aliasname().to_string_lossy().into_owned());
        names.collect::<Vec<_>>().join(", ")
    }
}

impl Splitter<'_, '_> {
    /// The entry that stands for `query`, if the engine is to run it.
    fn fence(&mut self, name: String, query: Ptr<Query>) -> Option<Ptr<RangeTblEntry>> {
        (self.decision.verdicts.len() < MAX_CANDIDATES && is_self_contained(query)).then_some(())?;
        if let Some(reason) = self.needs.obstacle(query) {
            self.decision.verdicts.push(Verdict::on(name, reason));
            return None;
        }
        let offer = self.decision.weigh(name, query, None)?;
        let marker = crate::copies::random_id();
        self.offers.push((marker, offer));
        let entry = rewrite::fenced_entry(query, marker);
        // For a recheck, PostgreSQL keeps the row that a subquery gave, and has its own scan of that give it again.
        let is_wrapped = self.decision.context.statement.may_recheck_rows();
        Some(if is_wrapped { rewrite::fenced_entry(all_of(entry), !marker) } else { entry })
    }

    fn subquery(&mut self, name: String, query: Ptr<Query>) -> Ptr<Query> {
        let entry = (query.commandType == CmdType::CMD_SELECT).then(|| self.fence(name, query)).flatten();
        entry.map_or_else(|| self.split(query, true), all_of)
    }

    /// `query` with fenced subqueries for the fragments that were chosen. Its grouping is a candidate only
    /// with `tries_grouping`.
    pub fn split(&mut self, mut query: Ptr<Query>, tries_grouping: bool) -> Ptr<Query> {
        if self.decision.verdicts.len() >= MAX_CANDIDATES {
            return query;
        }
        let has_joins =
            matches!(query.commandType, CmdType::CMD_SELECT | CmdType::CMD_UPDATE | CmdType::CMD_DELETE);
        if has_joins && query.setOperations().is_none() {
            let plain = as_query(query.node().map_children(&mut |part| without_join_columns(query, part)));
            let grouped = (tries_grouping && plain.is_grouped()).then(|| self.grouping(plain)).flatten();
            query = grouped.or_else(|| self.joins(plain)).map_or(query, without_unread_ctes);
        }
        let usage = usage(query, &Wanted::All);
        let mut rtable = query.rtable();
        let is_fenced = |entry: &Ptr<RangeTblEntry>, offers: &[(u64, Offer)]| {
            offers.iter().any(|(marker, _)| [*marker, !*marker].contains(&rewrite::marker_of(*entry)))
        };
        for (entry, index) in
            rtable.iter_mut().zip(1..).filter(|(entry, _)| entry.rtekind == RTEKind::RTE_SUBQUERY)
        {
            if !is_fenced(entry, &self.offers) {
                let used = usage.get(&index).cloned().unwrap_or_default();
                let wanted = if used.contains(&0) || query.setOperations().is_some() {
                    Wanted::All
                } else {
                    Wanted::Only(used)
                };
                let name = format!("the subquery {}", entry.eref().aliasname().to_string_lossy());
                *entry = entry
                    .with_subquery(self.subquery(name, without_unused_outputs(entry.subquery(), &wanted)));
            }
        }
        as_query(
            query
                .with_rows(rtable, query.jointree())
                .node()
                .map_children(&mut |part| self.inner_queries(part)),
        )
    }

    /// Splits the WITH queries and the subqueries in expressions below `node`.
    fn inner_queries(&mut self, node: Ptr<Node>) -> Ptr<Node> {
        let cte = node.cast::<pg_sys::CommonTableExpr>();
        let sublink = node.cast::<SubLink>();
        let name = cte.map_or("a subquery in an expression".into(), |cte| {
            format!("the WITH query {}", cte.ctename().to_string_lossy())
        });
        // The planner does better with these two if it can see into them.
        let is_opaque = !cte.is_some_and(|cte| cte.cterecursive)
            && sublink.is_none_or(|it| it.subLinkType != pg_sys::SubLinkType::EXISTS_SUBLINK);
        match node.type_ {
            NodeTag::T_Query => node,
            _ if cte.is_some_and(|cte| cte.cterefcount == 0 && !changes_data(cte)) => node,
            NodeTag::T_CommonTableExpr | NodeTag::T_SubLink => {
                node.map_children(&mut |part| match part.cast::<Query>() {
                    Some(inner) if is_opaque => self.subquery(name.clone(), inner).node(),
                    Some(inner) if cte.is_some() => self.split(inner, true).node(),
                    _ => self.inner_queries(part),
                })
            }
            _ => node.map_children(&mut |part| self.inner_queries(part)),
        }
    }

    /// Offloads FROM, WHERE, GROUP BY and the aggregates, and leaves the later clauses.
    fn grouping(&mut self, query: Ptr<Query>) -> Option<Ptr<Query>> {
        let is_key = |entry: &Ptr<pg_sys::TargetEntry>| {
            query.groupClause().iter().any(|key| key.tleSortGroupRef == entry.ressortgroupref)
        };
        let keys: Vec<_> = query.targetList().into_iter().filter(is_key).collect();
        let (mut outputs, mut is_possible): (Vec<Ptr<Node>>, _) =
            (keys.iter().map(|key| key.expr()).collect(), true);
        let mut read = |node: Ptr<Node>, depth: u32| {
            let level = aggregate_level(node);
            is_possible &= depth == 0 || level != Some(depth);
            let value = match node.cast::<Var>() {
                Some(var) if var.varlevelsup == depth => var.in_own_query(),
                _ if depth > 0 || node.type_ == NodeTag::T_Const => return None,
                _ => (level == Some(0) || keys.iter().any(|key| key.expr().equals(node))).then_some(node)?,
            };
            let at = outputs.iter().position(|known| known.equals(value)).unwrap_or_else(|| {
                outputs.push(value);
                outputs.len() - 1
            });
            Some(node.column_like(1, at + 1, depth))
        };
        let mut above = |entry: Ptr<pg_sys::TargetEntry>| match keys.iter().position(|key| key.is(entry)) {
            Some(at) => entry.with_value(entry.expr().column_like(1, at + 1, 0)),
            None => entry.with_value(entry.expr().replace(0, &mut read)),
        };
        let targets = query.targetList().into_iter().map(&mut above).collect();
        let having = query.havingQual().map(|having| having.replace(0, &mut read));
        is_possible.then_some(())?;

        let below = outputs.iter().enumerate().map(|(at, value)| {
            output(query, *value, at + 1, keys.get(at).map_or(0, |key| key.ressortgroupref))
        });
        let below =
            part_of(query, below.collect(), query.rtable(), query.jointree()).with_grouping_of(Some(query));
        // HAVING alone makes a grouping, which this form cannot express.
        let entry = below.is_grouped().then(|| self.fence("its grouping".into(), below))??;
        let from = rewrite::from(vec![rewrite::reference(1)], having.into_iter().collect());
        Some(query.with_grouping_of(None).with_targets(targets).with_rows(vec![entry], from))
    }

    /// Offloads sets of joined FROM items with their conditions.
    fn joins(&mut self, query: Ptr<Query>) -> Option<Ptr<Query>> {
        let mut joins = Joins { query, rtable: query.rtable(), moved: Vec::new() };
        let before = self.offers.len();
        let from = self.region(&mut joins, query.jointree().node(), Vec::new());
        (self.offers.len() > before).then_some(())?;
        let rtable = joins.rtable;
        let moved = joins.moved;
        let mut redirect = |node: Ptr<Node>, depth: u32| {
            // The fragments' own columns are out of reach, being one level further in than any use of these.
            let var = node.cast::<Var>().filter(|var| var.varlevelsup == depth)?;
            let (_, entry, number) =
                moved.iter().find(|(old, ..)| (old.varno, old.varattno) == (var.varno, var.varattno))?;
            Some(node.column_like(*entry, *number, depth))
        };
        Some(as_query(
            query.with_rows(rtable, from).node().map_children(&mut |part| part.replace(0, &mut redirect)),
        ))
    }

    /// Rewrites the inner joins at the top of `node`, to which `conditions` apply as well.
    fn region(
        &mut self,
        joins: &mut Joins,
        node: Ptr<Node>,
        mut conditions: Vec<Ptr<Node>>,
    ) -> Ptr<FromExpr> {
        let mut items = Vec::new();
        flatten(node, &mut items, &mut conditions);
        if items.len().max(conditions.len()) > MAX_CANDIDATES {
            return rewrite::from(items, conditions);
        }
        let is_eligible = |items: &[Ptr<Node>], conditions: &[Ptr<Node>]| {
            let target = joins.query.resultRelation as usize;
            let (fragment, _) = joins.fragment(items, conditions);
            !items.iter().any(|item| entries_of(*item).contains(&target))
                && is_self_contained(fragment)
                && self.decision.is_eligible(fragment)
        };
        let (eligible, mut rest): (Vec<_>, Vec<_>) =
            items.into_iter().partition(|item| is_eligible(&[*item], &[]));

        // Items are put together only where a condition connects them.
        let mut groups: Vec<(Vec<_>, Vec<_>)> =
            eligible.iter().map(|item| (vec![*item], Vec::new())).collect();
        conditions.retain(|condition| {
            let used = entries_used(*condition);
            let touches = |item: &Ptr<Node>| !entries_of(*item).is_disjoint(&used);
            let needed: Vec<_> = eligible.iter().copied().filter(touches).collect();
            if needed.is_empty() || !is_eligible(&needed, &[*condition]) {
                return true;
            }
            let (items, earlier): (Vec<_>, Vec<_>) =
                groups.extract_if(.., |(items, _)| items.iter().any(touches)).unzip();
            groups.push((items.concat(), [earlier.concat(), vec![*condition]].concat()));
            false
        });
        let mut placed = Vec::new();
        for (items, mut own) in groups {
            let (fragment, outputs) = joins.fragment(&items, &own);
            let Some(entry) = self.fence(format!("the rows of {}", joins.names(&items)), fragment) else {
                placed.extend(items);
                conditions.append(&mut own);
                continue;
            };
            items
                .into_iter()
                .flat_map(entries_of)
                .for_each(|index| joins.rtable[index - 1] = crate::pg::entry::vacant_entry());
            joins.rtable.push(entry);
            joins
                .moved
                .extend(outputs.into_iter().zip(1..).map(|(var, number)| (var, joins.rtable.len(), number)));
            placed.push(rewrite::reference(joins.rtable.len()));
        }

        // Conditions on the preserved side of an outer join hold there too.
        for item in &mut rest {
            let Some(join) = item.cast::<JoinExpr>().filter(|join| join.jointype != JoinType::JOIN_FULL)
            else {
                continue;
            };
            let side = if join.jointype == JoinType::JOIN_RIGHT { join.rarg() } else { join.larg() };
            let own = conditions
                .extract_if(.., |it| entries_used(*it).is_subset(&entries_of(side)) && !it.is_volatile())
                .collect();
            *item = rewrite::with_preserved_side(join, self.region(joins, side, own).node());
        }
        // An item that is left may refer to the others laterally, so those come first.
        rewrite::from([placed, rest].concat(), conditions)
    }
}
