//! Where the rows of a sharded table are.

use std::collections::{BTreeMap, BTreeSet};

use pgrx::pg_sys::{RTEKind, RangeTblEntry};

use crate::context::Context;
use crate::pg::Oid;
use crate::pg::clauses::{columns_in, entries_of};
use crate::pg::foreign::RemoteTable;
use crate::pg::node::{Ptr, Query};
use crate::pg::relation::Opened;

/// The guess for a foreign table that has never been analyzed.
const UNKNOWN_ROWS: f64 = 100_000.0;

/// The OID of a foreign server, or nothing for this one.
type Place = Option<u32>;

/// A table of which PostgreSQL's plan reads some part through postgres_fdw.
pub struct Sharded {
    pub index: usize,
    pub table: Opened,
    /// As in `RemoteQuery`.
    pub user: Oid,
    pub leaves: Vec<(Opened, RemoteTable)>,
    places: BTreeSet<Place>,
    /// The columns of its key, and the places of each immediate partition.
    layout: Option<(Vec<i16>, Vec<BTreeSet<Place>>)>,
}

pub type Tables = BTreeMap<usize, Sharded>;

impl Sharded {
    fn of(context: &Context, query: Ptr<Query>, index: usize, entry: Ptr<RangeTblEntry>) -> Option<Self> {
        (entry.rtekind == RTEKind::RTE_RELATION && entry.tablesample().is_none()).then_some(())?;
        let table = Opened::locked(entry.relid)?;
        let alias = entry.eref().aliasname().to_string_lossy().into_owned();
        let mut homes = BTreeMap::<u32, Place>::new();
        let mut leaves = Vec::new();
        for member in
            context.members(entry).into_iter().filter_map(Opened::locked).filter(|it| !it.is_partitioned())
        {
            [member.name(), table.name(), alias.clone()]
                .iter()
                .all(|name| !context.excluded.contains(name))
                .then_some(())?;
            let remote = if member.is_foreign() { Some(member.remote()?) } else { None };
            homes.insert(member.oid().to_u32(), remote.as_ref().map(|it| it.server.to_u32()));
            leaves.extend(remote.map(|remote| (member, remote)));
        }
        (!leaves.is_empty()).then_some(())?;
        let places = homes.values().copied().collect();
        let layout = table.partition_key().and_then(|key| {
            let mut take = |partition| {
                context.family(partition).iter().filter_map(|it| homes.remove(&it.to_u32())).collect()
            };
            let each = table.partitions().into_iter().map(&mut take).collect();
            // A partition may have been detached since the plan was made.
            homes.is_empty().then_some((key, each))
        });
        Some(Self { index, table, user: query.reader_of(entry), leaves, places, layout })
    }

    pub fn servers(&self) -> impl Iterator<Item = Oid> {
        self.places.iter().flatten().map(|server| Oid::from(*server))
    }

    pub fn leaves_on(&self, server: Oid) -> impl Iterator<Item = &(Opened, RemoteTable)> {
        self.leaves.iter().filter(move |(_, remote)| remote.server == server)
    }

    pub fn has_local_rows(&self) -> bool {
        self.places.contains(&None)
    }

    pub fn rows(&self) -> f64 {
        let rows = |(leaf, _): &(Opened, _)| {
            Some(leaf.estimated_rows()).filter(|rows| *rows > 0.0).unwrap_or(UNKNOWN_ROWS)
        };
        self.leaves.iter().map(rows).sum()
    }

    /// Whether rows in different places differ in one of the columns that pass `is_compared`.
    pub fn keeps_apart(&self, is_compared: impl Fn(i16) -> bool) -> bool {
        self.layout.as_ref().is_some_and(|(key, homes)| {
            key.iter().copied().all(is_compared) && homes.iter().all(|places| places.len() <= 1)
        })
    }

    /// Whether a row of this table and one of `other` are in one place if the pairs of columns that pass `is_equal` are equal.
    pub fn meets(&self, other: &Self, is_equal: impl Fn(i16, i16) -> bool) -> bool {
        let are_alike = || {
            let ((own_key, own), (their_key, theirs)) = (self.layout.as_ref()?, other.layout.as_ref()?);
            let agree = |(a, b): (&BTreeSet<Place>, &BTreeSet<Place>)| {
                a.is_empty() || b.is_empty() || (a.len() == 1 && a == b)
            };
            Some(
                self.table.is_partitioned_like(*other.table)
                    && own_key.iter().zip(their_key).all(|(a, b)| is_equal(*a, *b))
                    && own.iter().zip(theirs).all(agree),
            )
        };
        self.user == other.user
            && ((self.places.len() == 1 && self.places == other.places) || are_alike() == Some(true))
    }
}

/// By their places in the range table.
pub fn sharded_in(context: &Context, query: Ptr<Query>) -> Result<Tables, String> {
    let rtable = query.rtable();
    let entries = entries_of(query.jointree().node()).into_iter().filter(|index| *index > 0);
    let tables: Tables = entries
        .filter_map(|index| Some((index, Sharded::of(context, query, index, rtable[index - 1])?)))
        .collect();
    for var in if tables.is_empty() { Vec::new() } else { columns_in(query.node()) } {
        let Some(sharded) = tables.get(&(var.varno as usize)) else { continue };
        if var.varattno <= 0 || sharded.table.is_virtual(var.varattno) {
            let name = sharded.table.name();
            return Err(format!(
                "it uses the whole row, a system column or a virtual column of the sharded table \"{name}\""
            ));
        }
    }
    Ok(tables)
}
