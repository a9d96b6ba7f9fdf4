//! Background workers: a launcher, and one worker for each database that has copies.
//!
//! They only make queries faster. Without them a query reads more WAL and more of the heap.

pub mod courtesy;
mod database;
mod launcher;

use std::cell::Cell;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use pgrx::pg_sys::Datum;

use crate::pg::error::boundary;
use crate::pg::list::List;
use crate::pg::process;
use crate::settings;
use crate::shared::{self, shared};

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

/// Has this database's worker look at every table, and starts one if there is none.
pub fn call() {
    let worker = shared::with_database(process::database(), |slot| {
        slot.is_called = true;
        slot.pid
    });
    process::wake(worker.filter(|&pid| pid != 0).unwrap_or_else(|| shared().launcher.load(SeqCst)));
}

/// For a command that has claimed a database. `DROP DATABASE WITH (FORCE)` fails if it finds a process there that
/// its user may not terminate, so it must not get that far while the worker is still leaving.
pub fn await_leaving(database: u32) {
    let worker = shared()
        .databases
        .with(|slots| slots.iter().find(|slot| slot.database == database).map(|slot| slot.pid));
    worker.into_iter().filter(|pid| *pid != 0).for_each(process::await_exit);
}

/// Starts this database's worker unless it runs. Returns the reason if none can start.
pub fn ensure() -> Option<String> {
    let slot = shared::with_database(process::database(), |slot| *slot);
    if slot.is_some_and(|slot| slot.pid != 0) {
        return None;
    }
    call();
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
