//! The commonest reasons for declining and for falling back. They can quote a query, so each belongs to a role.

use crate::pg::function::{Call, Cell, Void};
use crate::pg::{catalog, process};
use crate::shared::{Message, Reason, ReasonOrigin, now, shared};

/// When all slots are taken, the rarest reason gives way, and of those the oldest.
pub fn record(text: &str, is_fallback: bool) {
    let origin = ReasonOrigin { database: process::database(), role: catalog::user().to_u32(), is_fallback };
    let text = Message::new(text);
    shared().reasons.with(|all| {
        let known = all.iter().position(|it| it.origin == origin && it.text == text);
        let at = known.unwrap_or_else(|| {
            let at = (0..all.len())
                .min_by_key(|at| (all[*at].count, all[*at].last_seen))
                .expect("there are slots");
            all[at] = Reason { origin, text, count: 0, last_seen: 0 };
            at
        });
        all[at].count += 1;
        all[at].last_seen = now();
    });
}

/// The rows of `offload.reasons`.
pub fn rows(call: &Call) -> Void {
    let database = process::database();
    let mut all = shared().reasons.with(|all| all.to_vec());
    all.retain(|it| it.origin.database == database && catalog::may_see_activity_of(it.origin.role.into()));
    all.sort_by_key(|it| std::cmp::Reverse(it.count));
    call.return_rows(all.into_iter().map(
        |Reason { origin: ReasonOrigin { role, is_fallback, .. }, text, count, last_seen }| {
            let outcome = Cell::Text(if is_fallback { "fell back" } else { "declined" }.into());
            [outcome, text.get().into(), count.into(), Cell::Time(last_seen), Cell::Oid(role.into())]
        },
    ))
}
