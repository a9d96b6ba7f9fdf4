//! Whether `auto` lets the shards do a fragment's work.
//!
//! PostgreSQL's costs say little about foreign tables, whose sizes it seldom knows. But its plan fetches every row that
//! passes a table's own conditions, so ours is no slower where it fetches fewer and skips nothing that the other does.

use pgrx::pg_sys::PlannedStmt;

use crate::pg::node::Ptr;
use crate::shards::Reach;

/// The engine's work on local tables may be estimated this many nanoseconds above all of PostgreSQL's plan.
const LOCAL_MARGIN: f64 = 5_000_000.0;
/// The share of PostgreSQL's estimate at which such a fragment is offered to the planner.
pub const OFFERED_SHARE: f64 = 0.1;

/// Why PostgreSQL's plan is kept, if it is. `excess` is the engine's estimate less PostgreSQL's.
pub fn objection(
    parts: &[Reach],
    fallback: Ptr<PlannedStmt>,
    is_for_cursor: bool,
    excess: f64,
) -> Option<&'static str> {
    let objections = [
        (
            fallback.is_remote()
                || !parts.iter().any(|part| part.is_reduced || (part.has_join && !is_for_cursor)),
            "the shards would send the same rows as for PostgreSQL's plan",
        ),
        (
            fallback.narrows_foreign_scans() && !parts.iter().all(|part| part.is_whole),
            "PostgreSQL's plan looks up single rows on the shards",
        ),
        (
            fallback.may_skip_rows() && !parts.iter().all(|part| part.is_reduced),
            "PostgreSQL's plan may stop before it has all rows of the shards",
        ),
        (excess > LOCAL_MARGIN, "PostgreSQL's plan is cheaper"),
    ];
    objections.into_iter().find_map(|(applies, reason)| applies.then_some(reason))
}
