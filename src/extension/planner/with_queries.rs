//! Which WITH queries of a statement go into one of its fragments.

use pgrx::pg_sys::{self, FromExpr, RTEKind, RangeTblEntry};

use crate::pg::node::{Node, Ptr, Query};
use crate::pg::rewrite;

/// A query of `targets` over some of the rows of `query`, with those of its WITH queries that can move into it.
///
/// A WITH query that is also read elsewhere would run twice, so it must give the same rows every time.
pub fn part_of(
    query: Ptr<Query>,
    targets: Vec<Ptr<pg_sys::TargetEntry>>,
    rtable: Vec<Ptr<RangeTblEntry>>,
    from: Ptr<FromExpr>,
) -> Ptr<Query> {
    let part = rewrite::select(targets, rtable, from).with_privileges_of(query);
    let part = without_unread_ctes(part.with_ctes(query.cteList()));
    let can_move = |cte: &Ptr<pg_sys::CommonTableExpr>| {
        !changes_data(*cte)
            && !cte.ctequery().node().is_volatile()
            && (readers(part, *cte) == readers(query, *cte) || is_determined(cte.ctequery()))
    };
    without_unread_ctes(part.with_ctes(part.cteList().into_iter().filter(can_move).collect()))
}

/// Such a query runs once, whether or not anything reads it.
pub fn changes_data(cte: Ptr<pg_sys::CommonTableExpr>) -> bool {
    cte.ctequery().commandType != pg_sys::CmdType::CMD_SELECT
}

fn readers(query: Ptr<Query>, cte: Ptr<pg_sys::CommonTableExpr>) -> usize {
    let mut count = 0;
    query.node().contains(&mut |node| {
        let entries = node.cast::<Query>().into_iter().flat_map(|inner| inner.rtable());
        count += entries.filter(|entry| entry.ctename() == cte.ctename()).count();
        false
    });
    count
}

/// Whether a query only filters, joins and computes, so that it never chooses among ties or among equal values.
fn is_determined(query: Ptr<Query>) -> bool {
    let is_plain = |entry: &Ptr<RangeTblEntry>| {
        matches!(entry.rtekind, RTEKind::RTE_RELATION | RTEKind::RTE_SUBQUERY | RTEKind::RTE_JOIN)
    };
    let chooses = |inner: Ptr<Query>| {
        inner.is_grouped()
            || inner.hasWindowFuncs
            || inner.hasSubLinks
            || !inner.distinctClause().is_empty()
            || inner.limitCount().or(inner.limitOffset()).is_some()
            || inner.setOperations().is_some()
            || !inner.rtable().iter().all(is_plain)
    };
    !query.node().contains(&mut |node| node.cast().is_some_and(chooses))
}

pub fn without_unread_ctes(query: Ptr<Query>) -> Ptr<Query> {
    let body = query.with_ctes(Vec::new());
    let mut kept = Vec::<Ptr<pg_sys::CommonTableExpr>>::new();
    for cte in query.cteList().into_iter().rev() {
        let reads = &mut |node: Ptr<Node>| {
            node.cast::<Query>()
                .is_some_and(|it| it.rtable().iter().any(|entry| entry.ctename() == cte.ctename()))
        };
        // In WITH RECURSIVE, a query can also read those after it.
        if query.hasRecursive
            || (query.hasModifyingCTE && changes_data(cte))
            || kept.iter().map(|later| later.node()).chain([body.node()]).any(|reader| reader.contains(reads))
        {
            kept.insert(0, cte);
        }
    }
    query.with_ctes(kept)
}
