//! Takes the clauses of a query apart: which entries of its range table each part has, and which it refers to.

use std::collections::BTreeSet;

use pgrx::pg_sys::{self, FromExpr, JoinExpr, JoinType, NodeTag, RTEKind, RangeTblEntry, RangeTblRef, Var};

use super::node::{Node, Ptr, Query};

/// Range table indexes.
pub type Entries = BTreeSet<usize>;

/// The columns of the query that `node` is in, or of `node` itself if it is a query, wherever they are used.
pub fn columns_in(node: Ptr<Node>) -> Vec<Ptr<Var>> {
    let mut found = Vec::new();
    let mut pending = node.children().into_iter().map(|child| (child, 0)).collect::<Vec<_>>();
    found.extend(node.cast::<Var>().filter(|var| var.varlevelsup == 0));
    while let Some((node, depth)) = pending.pop() {
        found.extend(node.cast::<Var>().filter(|var| var.varlevelsup == depth));
        let depth = depth + u32::from(node.cast::<Query>().is_some());
        pending.extend(node.children().into_iter().map(|child| (child, depth)));
    }
    found
}

/// Whether `query` refers to nothing outside itself. The translator does not tell: it skips what nothing reads.
pub fn is_self_contained(query: Ptr<Query>) -> bool {
    let mut pending = vec![(query.node(), 0)];
    let mut levels = Vec::<Ptr<Query>>::new();
    while let Some((node, depth)) = pending.pop() {
        levels.truncate(depth);
        levels.extend(node.cast::<Query>());
        let level = |up: u32| levels.iter().rev().nth(up as usize);
        let has_cte = |entry: &Ptr<RangeTblEntry>| {
            let is_it = |cte: &Ptr<pg_sys::CommonTableExpr>| cte.ctename() == entry.ctename();
            entry.rtekind != RTEKind::RTE_CTE
                || level(entry.ctelevelsup).is_some_and(|owner| owner.cteList().iter().any(is_it))
        };
        let has_entry = |var: Ptr<Var>| {
            level(var.varlevelsup)
                .is_some_and(|owner| owner.rtable()[var.varno as usize - 1].rtekind != RTEKind::RTE_RESULT)
        };
        if !(node.cast().is_none_or(has_entry)
            && aggregate_level(node).is_none_or(|up| level(up).is_some())
            && node.cast::<Query>().is_none_or(|inner| inner.rtable().iter().all(has_cte)))
        {
            return false;
        }
        pending.extend(node.children().into_iter().map(|child| (child, levels.len())));
    }
    true
}

/// For an aggregate or GROUPING(), how many queries out its grouping is.
pub fn aggregate_level(node: Ptr<Node>) -> Option<u32> {
    let grouping = node.cast::<pg_sys::GroupingFunc>().map(|call| call.agglevelsup);
    node.cast::<pg_sys::Aggref>().map(|call| call.agglevelsup).or(grouping)
}

pub fn entries_used(condition: Ptr<Node>) -> Entries {
    columns_in(condition).iter().map(|var| var.varno as usize).collect()
}

/// The entries that a FROM item consists of.
pub fn entries_of(item: Ptr<Node>) -> Entries {
    match (item.cast::<RangeTblRef>(), item.cast::<JoinExpr>(), item.cast::<FromExpr>()) {
        (Some(reference), ..) => [reference.rtindex as usize].into(),
        (_, Some(join), _) => {
            &(&entries_of(join.larg()) | &entries_of(join.rarg())) | &[join.rtindex as usize].into()
        }
        (.., from) => from.into_iter().flat_map(|from| from.fromlist()).flat_map(entries_of).collect(),
    }
}

/// Takes inner joins apart into their items and conditions.
pub fn flatten(node: Ptr<Node>, items: &mut Vec<Ptr<Node>>, conditions: &mut Vec<Ptr<Node>>) {
    let (parts, condition) = match (node.cast::<FromExpr>(), node.cast::<JoinExpr>()) {
        (Some(from), _) => (from.fromlist(), from.quals()),
        (_, Some(join)) if join.jointype == JoinType::JOIN_INNER => {
            (vec![join.larg(), join.rarg()], join.quals())
        }
        _ => return items.push(node),
    };
    parts.into_iter().for_each(|part| flatten(part, items, conditions));
    conditions.extend(condition.into_iter().flat_map(Ptr::conjuncts));
}

pub fn as_query(node: Ptr<Node>) -> Ptr<Query> {
    node.cast().expect("a query stays one")
}

/// Where an expression holds the value that an enclosing `CASE x WHEN` tests: only ever as its first
/// operand, under casts. Any other such node belongs to something inside the expression.
pub fn case_operand_in(node: Ptr<Node>) -> Option<Ptr<Node>> {
    let first = |node: &Ptr<Node>| {
        (node.type_ != NodeTag::T_CaseExpr && node.type_ != NodeTag::T_SubLink)
            .then(|| node.children().first().copied())?
    };
    std::iter::successors(Some(node), first).find(|node| node.type_ == NodeTag::T_CaseTestExpr)
}

/// Whether the node is a value that only the engine has.
pub fn is_engine_value(node: Ptr<Node>) -> bool {
    use NodeTag::{T_Aggref, T_GroupingFunc, T_SubLink, T_Var, T_WindowFunc};
    matches!(node.type_, T_Var | T_Aggref | T_GroupingFunc | T_WindowFunc | T_SubLink)
        || node
            .cast::<pg_sys::Param>()
            .is_some_and(|param| param.paramkind != pg_sys::ParamKind::PARAM_EXTERN)
}

/// The entry of the select list that a clause of the query refers to.
pub fn entry_of(query: Ptr<Query>, clause: Ptr<pg_sys::SortGroupClause>) -> Ptr<Node> {
    let found = query.targetList().into_iter().find(|entry| entry.ressortgroupref == clause.tleSortGroupRef);
    found.expect("a clause refers to an entry of the select list").expr()
}
