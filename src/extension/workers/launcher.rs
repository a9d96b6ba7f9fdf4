//! Starts a worker for each database that needs one, and removes the files of databases that are gone.
//!
//! With more such databases than `offload.max_workers`, they take turns. They also give way to replication and to
//! parallel queries, which draw on the same slots: where few are free, a worker only pays brief visits.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use crate::copies::store;
use crate::pg::error::Report;
use crate::pg::process::{self, Worker};
use crate::pg::transaction::in_transaction;
use crate::pg::{catalog, lock, wal};
use crate::settings;
use crate::shared::{self, DatabaseSlot, shared};

const NAP: Duration = Duration::from_secs(1);
/// A worker keeps its place for at least this long.
const TURN: Duration = Duration::from_secs(2);

/// The slots for background workers that are left free.
const SPARE_SLOTS: usize = 2;
/// The rest after a worker that could not connect doubles this many times at most.
const MAX_DOUBLINGS: u32 = 10;

#[derive(Default)]
struct Launcher {
    /// How often in a row a database's worker has ended without having connected.
    failures: BTreeMap<u32, u32>,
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
        let with_files = store().children();
        let end = wal::end();
        let known: BTreeSet<u32> =
            slots.iter().map(|slot| slot.database).chain(with_files.iter().copied()).collect();
        let mut waiting = Vec::new();
        for database in known.into_iter().filter(|database| !self.running.contains_key(database)) {
            if lock::is_database_claimed(database) {
                continue;
            }
            let slot = slots.iter().find(|slot| slot.database == database).copied().unwrap_or_default();
            if in_transaction(|| catalog::is_valid_database(database)) == Ok(false) {
                forget(database);
                self.started.remove(&database);
            } else if slot.is_called || (with_files.contains(&database) && slot.lsn < end) {
                waiting.push(database);
            }
        }
        waiting.sort_by_key(|database| self.started.get(database).copied());
        waiting
    }

    /// A visitor leaves after one round.
    fn start(&mut self, database: u32, is_visitor: bool) -> bool {
        shared::with_database(database, |slot| (slot.must_yield, slot.has_connected) = (is_visitor, false));
        let worker = Worker::start("offload_worker", "pg_offload worker", database);
        let was_refused = shared::with_database(database, |slot| {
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
        for (database, _) in self.running.extract_if(.., |_, worker| worker.has_stopped()) {
            match shared::with_database(database, |slot| slot.has_connected) {
                Some(false) => *self.failures.entry(database).or_default() += 1,
                _ => _ = self.failures.remove(&database),
            }
        }
        let allowed = settings::MAX_WORKERS.get() as usize;
        let most =
            allowed.min((self.running.len() + process::free_worker_slots()).saturating_sub(SPARE_SLOTS));
        let is_visit = most == 0 && allowed > 0;
        let mut surplus = self.running.len().saturating_sub(most);
        for database in self.waiting() {
            let failures = self.failures.get(&database).map_or(0, |count| MAX_DOUBLINGS.min(*count));
            let rest = if is_visit { TURN } else { NAP / 2 } * (1 << failures);
            let rests = self.started.get(&database).is_some_and(|started| started.elapsed() < rest);
            let is_full = self.running.len() >= most + usize::from(is_visit);
            surplus += usize::from(!rests && (is_full || !self.start(database, is_visit)));
        }
        let is_over = self.running.len() > most;
        let mut running: Vec<u32> = self.running.keys().copied().collect();
        running.retain(|database| is_over || self.started[database].elapsed() > TURN);
        running.sort_by_key(|database| self.started[database]);
        for database in running.into_iter().take(surplus) {
            shared::with_database(database, |slot| slot.must_yield = true);
        }
    }
}

pub fn run() {
    process::connect(0);
    shared().launcher.store(process::pid(), SeqCst);
    // Group access may have been turned on since the files were written.
    store().set_modes(process::umask());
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
