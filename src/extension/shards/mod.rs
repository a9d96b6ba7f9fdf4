//! Divides a query over sharded tables into SQL for the shards, and a query that merges what they send.
//!
//! Invariant: the rewritten query over the union of the shards' rows means what the query did. Each step takes one
//! *part* out of FROM: a sharded table, with all that can be joined to it where its rows are. The shards reduce the part
//! as far as the rest of the query allows. What is not certain to mean the same on another server stays here, which
//! is always safe, and only costs traffic.

mod collations;
mod columns;
mod gathering;
mod merging;
mod reduction;
mod region;
mod spelling;
mod statement;
mod subqueries;
mod tables;
mod zones;

use pgrx::pg_sys::{Aggref, CmdType, PlannedStmt};

use crate::context::Context;
use crate::pg::clauses::entries_used;
use crate::pg::datum::SqlType;
use crate::pg::node::{Ptr, Query};
use crate::scan::shards::ShardQuery;
use gathering::{Gatherer, Part};

/// How much of a query's work the shards do for one part.
#[derive(Clone, Copy)]
pub struct Reach {
    /// They send groups, or their first rows.
    pub is_reduced: bool,
    pub has_join: bool,
    /// No table or condition of the query is left.
    pub is_whole: bool,
}

/// What one numbered entry stands for.
#[derive(Clone)]
pub struct Shipment {
    pub table: String,
    pub columns: Vec<SqlType>,
    /// Each gives one row. Together, their values are the parameters of every shard's query.
    pub inputs: Vec<Ptr<PlannedStmt>>,
    pub queries: Vec<ShardQuery>,
    /// Their union is the same for the local partitions.
    pub local: Vec<Ptr<Query>>,
    pub reach: Reach,
    pub rows: f64,
}

/// How many aggregates a part can compute by itself. The part with the most goes first, since the others then only count.
fn own_aggregates(query: Ptr<Query>, part: &Part) -> usize {
    let mut count = 0;
    for node in query.targetList().into_iter().map(|entry| entry.expr()).chain(query.havingQual()) {
        node.contains(&mut |node| {
            if node.cast::<Aggref>().is_some_and(|call| call.aggdistinct().is_empty()) {
                let used = entries_used(node);
                count += usize::from(!used.is_empty() && used.is_subset(&part.entries));
            }
            false
        });
    }
    count
}

/// Nothing if the query has no sharded table of its own. `outer` are the queries around it, outermost first.
pub fn rewrite(
    context: &Context,
    query: Ptr<Query>,
    outer: &[Ptr<Query>],
    counts_repeats: bool,
    shipments: &mut Vec<Shipment>,
) -> Result<Option<Ptr<Query>>, String> {
    if query.commandType != CmdType::CMD_SELECT || query.hasModifyingCTE || query.setOperations().is_some() {
        return Ok(None);
    }
    let mut query = subqueries::pulled_up(query, outer);
    let tables = tables::sharded_in(context, query)?;
    if tables.is_empty() {
        return Ok(None);
    }
    query = subqueries::simplified(context, query);
    let gatherer = Gatherer::new(context, &tables);
    let rank =
        |query, part: &Part| (own_aggregates(query, part), part.entries.len(), part.seed.rows() as u64);
    while let Some(part) = gatherer.parts(query).into_iter().rev().max_by_key(|part| rank(query, part)) {
        let (rest, shipment) = reduction::reduce(context, query, &part, counts_repeats, shipments.len())?;
        shipments.push(shipment);
        query = rest;
    }
    Ok(Some(query))
}
