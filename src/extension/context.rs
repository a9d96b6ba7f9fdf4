//! What holds for every fragment of one statement.

use std::cell::RefCell;
use std::collections::{HashMap, HashSet};

use offload_plan::Value;
use pgrx::pg_sys::{PlannedStmt, RangeTblEntry};

use crate::pg::Oid;
use crate::pg::node::Ptr;
use crate::pg::planning::Request;

pub struct Context<'a> {
    pub request: &'a Request,
    /// PostgreSQL's plan.
    pub statement: Ptr<PlannedStmt>,
    /// The tables that PostgreSQL's plan reads. Partitions and children that it has pruned are not among them.
    pub scanned: HashSet<Oid>,
    /// By table, the partitions and children that PostgreSQL's plan has considered.
    pub children: HashMap<Oid, Vec<Oid>>,
    /// Tables that a hint keeps out of the engine.
    pub excluded: &'a [String],
    pub may_read_shards: bool,
    /// The encoding and the locale of each foreign server that has been asked, and under `None` those of this database.
    pub locales: RefCell<HashMap<Option<Oid>, Option<[Value; 2]>>>,
}

impl<'a> Context<'a> {
    pub fn new(request: &'a Request, statement: Ptr<PlannedStmt>, excluded: &'a [String]) -> Self {
        Self {
            request,
            statement,
            scanned: statement.scanned_tables(),
            children: statement.children(),
            excluded,
            may_read_shards: statement.may_read_shards(),
            locales: RefCell::default(),
        }
    }

    /// A table and its partitions and children at any depth, as PostgreSQL's plan has them.
    pub fn family(&self, table: Oid) -> Vec<Oid> {
        let mut members = vec![table];
        let mut known = HashSet::from([table]);
        let mut next = 0;
        while let Some(parent) = members.get(next) {
            let children = self.children.get(parent).into_iter().flatten();
            members.extend(children.filter(|child| known.insert(**child)));
            next += 1;
        }
        members
    }

    /// The tables whose rows an entry stands for, without those that PostgreSQL has pruned.
    pub fn members(&self, entry: Ptr<RangeTblEntry>) -> Vec<Oid> {
        // TimescaleDB clears the flag to add the children itself, and leaves a name as its mark.
        let inherits = entry.inh || !entry.ctename().is_empty();
        let mut members = if inherits { self.family(entry.relid) } else { vec![entry.relid] };
        if members.len() > 1 || entry.relkind as u8 == pgrx::pg_sys::RELKIND_PARTITIONED_TABLE {
            members.retain(|member| self.scanned.contains(member));
        }
        members
    }
}
