//! Starts a worker for each database that needs one, and removes the files of databases that are gone.
//!
//! With more such databases than `offload.max_workers`, they take turns.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use crate::copies::store;
use crate::pg::error::{Report, in_transaction};
use crate::pg::process::{self, Worker};
use crate::pg::{catalog, lock, wal};
use crate::settings;
use crate::shared::{self, DatabaseSlot, shared};

const NAP: Duration = Duration::from_secs(1);
/// A worker keeps its place for at least this long.
const TURN: Duration = Duration::from_secs(2);

#[derive(Default)]
struct Launcher {
    running: BTreeMap<u32, Worker>,
    started: BTreeMap<u32, Instant>,
}

fn forget(database: u32) {
    store().child(database).remove();
    shared::with_database(database, |slot| *slot = DatabaseSlot::default());
    shared().notes.with(|notes| {
        notes.iter_mut().filter(|note| note.database == database).for_each(|note| note.clear_error())
    });
}

impl Launcher {
    /// The databases that have work and no worker, those that have waited longest first.
    fn waiting(&mut self) -> Vec<u32> {
        let slots: Vec<DatabaseSlot> = shared()
            .databases
            .with(|slots| slots.iter().filter(|slot| slot.database != 0).copied().collect());
        let (with_files, end) = (store().children(), wal::end());
        let known: BTreeSet<u32> =
            slots.iter().map(|slot| slot.database).chain(with_files.iter().copied()).collect();
        let mut waiting = Vec::new();
        for database in known.into_iter().filter(|database| !self.running.contains_key(database)) {
            if lock::is_database_claimed(database) {
                continue;
            }
            let slot = slots.iter().find(|slot| slot.database == database).copied().unwrap_or_default();
            if in_transaction(|| catalog::database_exists(database)) == Ok(false) {
                forget(database);
                self.started.remove(&database);
            } else if slot.is_called || (with_files.contains(&database) && slot.lsn < end) {
                waiting.push(database);
            }
        }
        waiting.sort_by_key(|database| self.started.get(database).copied());
        waiting
    }

    fn start(&mut self, database: u32) -> bool {
        let worker = Worker::start("offload_worker", "pg_offload worker", database);
        let was_refused = shared::with_database(database, |slot| {
            slot.must_yield = false;
            std::mem::replace(&mut slot.was_refused, worker.is_none())
        });
        let Some(worker) = worker else {
            if was_refused == Some(false) {
                Report::plain(format!("pg_offload could not start a worker for database {database}"))
                    .hint("Raise max_worker_processes.")
                    .log();
            }
            return false;
        };
        self.started.insert(database, Instant::now());
        self.running.insert(database, worker);
        true
    }

    fn round(&mut self) {
        self.running.retain(|_, worker| !worker.has_stopped());
        let most = settings::MAX_WORKERS.get() as usize;
        let mut surplus = self.running.len().saturating_sub(most);
        for database in self.waiting() {
            // A worker that fails at its start must not be started in a loop.
            let rests = self.started.get(&database).is_some_and(|started| started.elapsed() < NAP / 2);
            surplus += usize::from(!rests && (self.running.len() >= most || !self.start(database)));
        }
        let mut running: Vec<u32> = self.running.keys().copied().collect();
        running.retain(|database| most == 0 || self.started[database].elapsed() > TURN);
        running.sort_by_key(|database| self.started[database]);
        for database in running.into_iter().take(surplus) {
            shared::with_database(database, |slot| slot.must_yield = true);
        }
    }
}

pub fn run() {
    process::connect(0);
    shared().launcher.store(process::pid(), SeqCst);
    // After pg_upgrade, or with a backup that left the store out, only a database's own list knows of its copies.
    for database in in_transaction(catalog::databases).unwrap_or_default() {
        shared::with_database(database, |slot| slot.is_called = true);
    }
    let mut launcher = Launcher::default();
    loop {
        launcher.round();
        process::nap(NAP);
    }
}
