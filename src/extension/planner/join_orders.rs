//! Spares PostgreSQL its search for a join order, for the statements that this connection has last run in the engine.
//!
//! Its plan is then only the cost to beat and the fallback, and finding it can take longer than the engine's whole run.

use std::cell::RefCell;
use std::collections::BTreeMap;

use pgrx::pg_sys::PlannedStmt;

use crate::pg::join_search::{Searches, repeating};
use crate::pg::node::Ptr;
use crate::pg::planning::Request;

const MAX_STATEMENTS: usize = 256;

thread_local! {
    /// By the digest of the statement.
    static KNOWN: RefCell<BTreeMap<u64, Searches>> = const { RefCell::new(BTreeMap::new()) };
}

/// PostgreSQL's plan, and the searches behind it. They are forgotten unless they are given to `keep`.
pub fn plan(request: &Request, digest: Option<u64>) -> (Ptr<PlannedStmt>, Searches) {
    let Some(digest) = digest else { return (request.plan_ordinarily(), Vec::new()) };
    repeating(KNOWN.with_borrow_mut(|known| known.remove(&digest)).unwrap_or_default(), || {
        request.plan_ordinarily()
    })
}

pub fn keep(digest: u64, searches: Searches) {
    if searches.iter().any(Option::is_some) {
        KNOWN.with_borrow_mut(|known| {
            // Digests are as good as random, and so is the one that makes room.
            if known.len() == MAX_STATEMENTS {
                let next = known.range(digest..).chain(&*known).next().map(|(other, _)| *other);
                next.and_then(|next| known.remove(&next));
            }
            known.insert(digest, searches);
        });
    }
}
