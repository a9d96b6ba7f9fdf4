//! Background workers: a launcher, and one worker for each database that has copies.
//!
//! They only make queries faster. Without them a query reads more WAL and more of the heap.

mod database;
mod launcher;

use std::cell::Cell;
use std::time::{Duration, Instant};

use pgrx::pg_sys::Datum;

use crate::pg::error::boundary;
use crate::pg::list::List;
use crate::pg::process;
use crate::settings;
use crate::shared;

/// How often a backend that finds a table without a copy makes sure that there is a worker.
const REMINDER_INTERVAL: Duration = Duration::from_secs(10);

#[unsafe(no_mangle)]
extern "C-unwind" fn offload_launcher(_: Datum) {
    boundary(launcher::run);
}

#[unsafe(no_mangle)]
extern "C-unwind" fn offload_worker(database: Datum) {
    boundary(|| database::run(database.value() as u32));
}

pub fn register() {
    if !process::is_upgrading() {
        process::register_permanent_worker("offload_launcher", "pg_offload launcher");
    }
}

/// Starts this database's worker unless it runs. Returns the reason if none can start.
pub fn ensure() -> Option<String> {
    let slot = shared::with_database(process::database(), |slot| *slot);
    if slot.is_some_and(|slot| slot.pid != 0) {
        return None;
    }
    shared::call_worker();
    let why = match slot {
        _ if settings::MAX_WORKERS.get() == 0 => "offload.max_workers is 0",
        None => "too many databases have loaded tables",
        // The launcher takes the slot after that of logical replication's, and a worker needs a third.
        Some(slot) if slot.was_refused || process::max_worker_processes() < 2 => {
            "no background worker slot is free; raise max_worker_processes"
        }
        Some(_) => return None,
    };
    Some(format!("no worker keeps the copy current: {why}"))
}

/// For a query on a table without a copy. The list of loaded tables can arrive without a call of
/// `offload.load`: on a standby, from a dump, or from a template database.
pub fn remind() {
    thread_local! {
        static LAST: Cell<Option<Instant>> = const { Cell::new(None) };
    }
    if LAST.get().is_none_or(|last| last.elapsed() > REMINDER_INTERVAL) {
        LAST.set(Some(Instant::now()));
        if List::open().is_some_and(|list| !list.rows().is_empty()) {
            ensure();
        }
    }
}
