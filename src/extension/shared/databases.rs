//! The state of each database's worker, and how a backend calls it.

use std::sync::atomic::Ordering::SeqCst;

use super::shared;
use crate::pg::process;

/// The state of one database's worker. The slot is free while `database` is 0.
#[derive(Clone, Copy, Default)]
pub struct DatabaseSlot {
    pub database: u32,
    /// Of the running worker, or 0.
    pub pid: i32,
    /// How far the WAL has been read.
    pub lsn: u64,
    /// A backend has news for the worker.
    pub is_called: bool,
    /// Another database is waiting for the worker's place.
    pub must_yield: bool,
    /// The server had no slot for another background worker.
    pub was_refused: bool,
    /// The latest worker has got as far as connecting.
    pub has_connected: bool,
}

/// Changes the slot of a database, taking a free one if need be.
pub fn with_database<T>(database: u32, change: impl FnOnce(&mut DatabaseSlot) -> T) -> Option<T> {
    shared().databases.with(|slots| {
        let find = |wanted: u32| slots.iter().position(|slot| slot.database == wanted);
        let slot = &mut slots[find(database).or_else(|| find(0))?];
        slot.database = database;
        Some(change(slot))
    })
}

/// Has this database's worker look at every table, and starts one if there is none.
pub fn call_worker() {
    let worker = with_database(process::database(), |slot| {
        slot.is_called = true;
        slot.pid
    });
    process::wake(worker.filter(|&pid| pid != 0).unwrap_or_else(|| shared().launcher.load(SeqCst)));
}

/// For a command that has claimed a database. `DROP DATABASE WITH (FORCE)` fails if it finds a process there that
/// its user may not terminate, so it must not get that far while the worker is still leaving.
pub fn await_worker_exit(database: u32) {
    let worker = shared()
        .databases
        .with(|slots| slots.iter().find(|slot| slot.database == database).map(|slot| slot.pid));
    worker.into_iter().filter(|pid| *pid != 0).for_each(process::await_exit);
}
