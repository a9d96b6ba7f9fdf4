//! Queries over tables whose partitions are on other servers.

use offload_plan::logical::Plan;
use offload_plan::{Field, ScanColumn, Source, TableRef};
use pgrx::pg_sys::RangeTblEntry;

use super::Translator;
use super::from::name_of;
use super::select::Selected;
use super::usage::{Wanted, without_unused_outputs};
use crate::pg::node::{Ptr, Query};
use crate::scan::shards::ShardRead;
use crate::shards::{self, Shipment};

impl Translator<'_> {
    /// `query`, with a numbered entry in the place of what the shards can do. Without `counts_repeats`, its reader
    /// does not care how often a row comes.
    pub(super) fn over_shards(
        &mut self,
        query: Ptr<Query>,
        wanted: &Wanted,
        counts_repeats: bool,
    ) -> Ptr<Query> {
        if !self.context.may_read_shards || !self.reasons.is_empty() || !self.admits_relation() {
            return query;
        }
        let outer: Vec<_> = self.levels.iter().map(|level| level.query).collect();
        let needed = without_unused_outputs(query, wanted);
        match shards::rewrite(self.context, needed, &outer, counts_repeats, &mut self.shipments) {
            Ok(rewritten) => rewritten.unwrap_or(query),
            Err(reason) => {
                self.decline(reason);
                query
            }
        }
    }

    /// The rows that the shards send, and those that the same query makes of the local partitions.
    pub(super) fn sharded_rows(&mut self, number: usize, entry: Ptr<RangeTblEntry>) -> Selected {
        let Shipment { table, columns, inputs, queries, local, reach, rows } = self.shipments[number].clone();
        // A shard may meet an error that PostgreSQL's plan avoids, and one that is lost must leave no partial answer.
        self.out.is_speculative = true;
        let ids: Vec<_> = columns
            .iter()
            .zip(1..)
            .map(|(sql, attnum)| self.new_column(name_of(entry, attnum), sql.ty))
            .collect();
        let scanned = columns
            .iter()
            .zip(1..)
            .map(|(sql, attnum)| ScanColumn { attnum, field: sql.is_jsonb().then_some(Field::DOCUMENT) });
        let remote = Plan::Scan {
            table: self.out.query.tables.len(),
            columns: ids.iter().copied().zip(scanned).collect(),
        };
        let alias = entry.eref().aliasname().to_string_lossy().into();
        let source = Source::Shards { read: self.out.shards.len(), rows };
        self.out.query.tables.push(TableRef { oid: 0, name: table, alias, source });
        let first = self.out.nodes.len();
        self.out.nodes.extend(inputs.into_iter().map(Ptr::node));
        self.out.shards.push((ShardRead { columns, inputs: first..self.out.nodes.len(), queries }, reach));

        if local.is_empty() {
            return (remote, ids.into_iter().map(Some).collect());
        }
        let mut branches = vec![(remote, ids.into_iter().map(|id| self.column(id)).collect())];
        for query in local {
            self.is_beside_shards = true;
            let (plan, output) = self.select_with(query, &Wanted::All, Self::clauses);
            self.is_beside_shards = false;
            branches.push((plan, output.into_iter().flatten().map(|id| self.column(id)).collect()));
        }
        let (plan, ids) = self.union(branches);
        (plan, ids.into_iter().map(Some).collect())
    }
}
