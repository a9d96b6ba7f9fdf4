//! `offload.auto_load`: a database's worker follows the advice itself.
//!
//! It touches only what it has loaded. A table or a column is evicted only to make room for one that saves more.

use std::ffi::CString;

use super::advice::{Candidate, free_bytes};
use crate::pg::error::Report;
use crate::pg::list::{List, Listing};
use crate::pg::lock::lock_copy;
use crate::pg::relation::family;
use crate::shared;
use crate::shared::table_use::{self, TableUse};

/// A table is loaded once it would have saved the time that loading it takes, at this much for each value.
const LOAD_SECONDS: f64 = 20e-9;
/// A newcomer must save this many times as much for its space, so that two tables do not take turns.
const INCUMBENCY: f64 = 2.0;

/// The tables that are loaded automatically, or have earned it.
fn candidates(listed: &[Listing]) -> Vec<Candidate> {
    let (automatic, manual): (Vec<_>, Vec<_>) = listed.iter().partition(|it| it.is_automatic);
    let (manual, mut used): (Vec<_>, _) =
        (manual.iter().flat_map(|it| family(it.table, false)).collect(), table_use::all());
    for unused in automatic.iter().map(|it| it.table.to_u32()) {
        used.extend(used.iter().all(|it| it.table != unused).then(|| TableUse::of(unused)));
    }
    let candidate = |used: TableUse| {
        let loaded = automatic.iter().find(|it| it.table.to_u32() == used.table).map(|it| it.columns.clone());
        let it =
            Candidate::new(used.table.into(), used, loaded).filter(|it| !manual.contains(&it.table.oid()))?;
        let cost = LOAD_SECONDS * it.rows() * it.columns(false).len() as f64;
        (it.loaded.is_some() || (used.statements() > 0 && used.saving_seconds() >= cost)).then_some(it)
    };
    used.into_iter().filter_map(candidate).collect()
}

/// The columns for each candidate, if any. Those in use come first, and idle ones stay where there is room.
fn choose(candidates: &[Candidate]) -> Vec<Option<Vec<CString>>> {
    let mut free = free_bytes()
        + candidates.iter().filter(|it| it.loaded.is_some()).map(Candidate::stored_bytes).sum::<f64>();
    let mut chosen: Vec<Option<(Vec<CString>, f64)>> = vec![None; candidates.len()];
    for keeps_loaded in [false, true] {
        for (candidate, chosen) in candidates.iter().zip(&mut chosen) {
            let columns = candidate.columns(keeps_loaded);
            let before = chosen.as_ref().map_or(0.0, |it| it.1);
            let bytes = candidate.estimated_bytes(&columns);
            if (keeps_loaded || candidate.used.statements() > 0) && bytes - before <= free {
                free = free + before - bytes;
                *chosen = Some((columns, bytes));
            }
        }
    }
    chosen.into_iter().map(|it| it.map(|(columns, _)| columns)).collect()
}

/// Changes the list of loaded tables, in the caller's transaction. The worker then makes the files follow.
pub fn adjust() {
    let Some(list) = List::open() else { return };
    let listed = list.rows();
    let notes = shared::notes();
    let mut candidates = candidates(&listed);
    for candidate in candidates.iter_mut().filter(|it| it.loaded.is_some()) {
        if notes
            .iter()
            .any(|note| note.has_failed && candidate.heaps().any(|heap| heap.to_u32() == note.table))
        {
            candidate.used.misfits = table_use::with_table(candidate.used.table, |used| {
                used.misfits = (used.misfits + 1).min(20);
                used.misfits
            });
        }
    }
    let worth = |it: &Candidate| {
        let favour = if it.loaded.is_some() { INCUMBENCY } else { 1.0 };
        // Floats that are not negative order as their bits do.
        std::cmp::Reverse(
            (favour * it.used.saving_seconds() / it.estimated_bytes(&it.columns(false))).abs().to_bits(),
        )
    };
    candidates.sort_by_cached_key(worth);
    for (candidate, columns) in candidates.iter().zip(choose(&candidates)) {
        let table = candidate.table.oid();
        let name = candidate.table.name();
        // Under the lock, no `offload.load` is in the course of making the table a manual one.
        let is_ours = || lock_copy(table, false) && list.find(table).is_none_or(|it| it.is_automatic);
        if columns.clone().map(Some) == candidate.loaded || !is_ours() {
            continue;
        }
        let message = match columns {
            None => {
                list.remove(table);
                format!("pg_offload is evicting table \"{name}\" to make room")
            }
            Some(columns) => {
                let count = columns.len();
                list.put(&Listing { table, columns: Some(columns), is_automatic: true });
                format!("pg_offload is loading {count} columns of table \"{name}\"")
            }
        };
        Report::plain(message).detail("offload.auto_load is on.").log();
        candidate.table.invalidate_plans();
    }
}
