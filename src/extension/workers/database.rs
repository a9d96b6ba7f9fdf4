//! One database's worker: tails the WAL, folds changed blocks into the copies, and rebuilds and removes them.
//!
//! It stays out of everyone's way. It waits for no lock, works in short transactions, leaves when a command
//! wants the database to itself, and rests for a multiple of the time that each step took.

use std::collections::BTreeMap;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use offload_store::{BlockSet, Budget, Journal};

use crate::copies::listing::{self, Columns};
use crate::copies::propagate::{Outcome, Pace, propagate};
use crate::copies::{Copy, cache, database_directory, directory, journal, obstacle, removal, signal};
use crate::pg::error::Report;
use crate::pg::heap::NEVER;
use crate::pg::relation::Opened;
use crate::pg::transaction::in_transaction;
use crate::pg::{Oid, hooks, lock, process, snapshot, wal, with_scratch_memory};
use crate::settings;
use crate::shared::{self, DatabaseSlot};
use crate::workload::automatic;

/// Also how long DROP DATABASE may wait for the worker to notice.
const NAP: Duration = Duration::from_millis(100);
/// The WAL is tailed after every nap while queries read the copies, and this often otherwise.
const IDLE_TAIL_INTERVAL: Duration = Duration::from_secs(1);
/// A copy counts as in use for this long after a query.
const IN_USE: Duration = Duration::from_secs(30);
/// The list of loaded tables can change without any invalidation, as on a standby.
const SURVEY_INTERVAL: Duration = Duration::from_secs(5);
const RETRY_INTERVAL: Duration = Duration::from_secs(2);
/// A step reads about this many blocks, which takes a fraction of a second.
const STEP_BLOCKS: usize = 8192;

/// The rest after a step, in multiples of its processor time: for a table that has stopped changing, for one that
/// changes and is queried, and for one that only changes.
const REST_WHEN_QUIET: u32 = 1;
const REST_WHEN_QUERIED: u32 = 3;
const REST_WHEN_ONLY_WRITTEN: u32 = 30;

static CATALOGS_CHANGED: AtomicBool = AtomicBool::new(true);

struct Table {
    columns: Columns,
    /// Whether it needs a step even if no block has changed.
    is_due: bool,
    has_changes: bool,
    /// Whether the last look at the WAL found more of them.
    is_changing: bool,
    /// The last step that wrote only small units, and the last that compacted: its end, and how long it took.
    /// Each kind rests on its own, so that compaction never keeps small changes waiting for long.
    last_steps: [(Instant, Duration); 2],
    has_failed: bool,
    /// Blocks that it is no use reading until one of `blockers` has ended.
    parked: BlockSet,
    blockers: Vec<u64>,
}

struct Worker {
    database: u32,
    tables: BTreeMap<u32, Table>,
    /// Whether the last survey found files that it could not judge yet.
    has_strays: bool,
    surveyed: (Instant, Duration),
    tailed: Instant,
    journal: Journal,
}

impl Table {
    fn new() -> Self {
        let last_steps = [(Instant::now(), Duration::ZERO); 2];
        Self {
            columns: Columns::default(),
            is_due: true,
            has_changes: false,
            is_changing: false,
            last_steps,
            has_failed: false,
            parked: BlockSet::default(),
            blockers: Vec::new(),
        }
    }

    /// What a step may read now, if there should be one.
    fn budget(&self, oid: Oid) -> Option<Budget> {
        let is_queried = signal(oid).was_read_within(IN_USE);
        let [for_units, for_chunks] = self.last_steps.map(|(ended, took)| {
            ended.elapsed()
                >= match (self.is_changing, is_queried) {
                    _ if self.has_failed => (took * REST_WHEN_ONLY_WRITTEN).max(RETRY_INTERVAL),
                    (false, _) => took * REST_WHEN_QUIET,
                    (true, true) => took * REST_WHEN_QUERIED,
                    (true, false) => took * REST_WHEN_ONLY_WRITTEN,
                }
        });
        let chunks = if self.is_changing && is_queried { 1 } else { STEP_BLOCKS };
        let is_wanted =
            if for_chunks { self.is_due || self.has_changes } else { self.has_changes && is_queried };
        (is_wanted && for_units)
            .then_some(Budget { chunks: if for_chunks { chunks } else { 0 }, units: STEP_BLOCKS })
    }

    /// Nothing if the table is busy.
    fn try_step(&self, oid: Oid, budget: Budget) -> Option<Outcome> {
        let relation = Opened::if_free(oid)?;
        lock::lock_copy(oid, false).then_some(())?;
        if !relation.is_heap() || obstacle(*relation).is_some() {
            if directory(oid).exists() {
                removal::remove_now(oid);
            }
            return Some(Outcome::default());
        }
        // A load or an unload that has just committed changes what is wanted.
        if CATALOGS_CHANGED.load(Relaxed) && listing::wanted_for(oid).as_ref() != Some(&self.columns) {
            return None;
        }
        Some(propagate(
            *relation,
            &listing::attributes(*relation, &self.columns),
            Pace::Background(budget, &self.parked),
            false,
        ))
    }

    fn step(&mut self, oid: Oid, budget: Budget) {
        let started = process::processor_time();
        let result = in_transaction(|| self.try_step(oid, budget));
        self.has_failed = result.is_err();
        let has_compacted = matches!(result, Ok(Some(Outcome { has_compacted: true, .. })));
        self.last_steps[usize::from(has_compacted)] = (Instant::now(), process::processor_time() - started);
        match result {
            Ok(Some(outcome)) => {
                self.is_due = outcome.is_partial;
                self.has_changes = false;
                self.parked.extend(outcome.unsettled.iter().map(|(block, _)| *block));
                self.blockers
                    .extend(outcome.unsettled.iter().map(|(_, xid)| *xid).filter(|xid| *xid != NEVER));
                self.blockers.sort_unstable();
                self.blockers.dedup();
            }
            Ok(None) => {}
            Err(message) => {
                self.is_due = true;
                let is_repeated = shared::with_note(oid.to_u32(), |note| {
                    let is_repeated = note.has_failed;
                    note.set_error(&message);
                    note.has_failed = true;
                    is_repeated
                });
                if !is_repeated {
                    Report::plain(format!(
                        "pg_offload could not update its copy of table {}: {message}",
                        oid.to_u32()
                    ))
                    .detail("Queries read the affected rows from the heap, and the update is tried again.")
                    .log();
                }
            }
        }
    }
}

impl Worker {
    /// Finds out which tables should have a copy, and removes the files of the others.
    fn survey(&mut self, thorough: bool) {
        let started = process::processor_time();
        if settings::AUTO_LOAD.get() && !process::is_standby() {
            _ = in_transaction(automatic::adjust);
        }
        let found = in_transaction(|| {
            let wanted = listing::wanted();
            let mut strays = database_directory().children();
            strays.retain(|table| !wanted.contains_key(table));
            // A first load holds the lock until its row in the list is visible.
            let locked: Vec<u32> =
                strays.extract_if(.., |table| lock::lock_copy((*table).into(), false)).collect();
            let wanted = if locked.is_empty() { wanted } else { listing::wanted() };
            locked
                .into_iter()
                .filter(|table| !wanted.contains_key(table))
                .for_each(|table| removal::remove_now(table.into()));
            (wanted, !strays.is_empty())
        });
        self.surveyed = (Instant::now(), process::processor_time() - started);
        let Ok((wanted, has_strays)) = found else { return CATALOGS_CHANGED.store(true, Relaxed) };
        self.has_strays = has_strays;
        self.tables.retain(|oid, _| wanted.contains_key(oid));
        for (oid, columns) in wanted {
            let table = self.tables.entry(oid).or_insert_with(Table::new);
            // The periodic survey notices a manifest that has vanished; a step notices any other file.
            if !directory(oid.into()).has_manifest() {
                cache::forget(oid.into());
                table.is_due = true;
            }
            table.is_due |= thorough || table.columns != columns;
            table.columns = columns;
        }
    }

    /// Reads the WAL that is new, and writes down for the backends what it changed.
    fn tail(&mut self) {
        let end = wal::end();
        let mut copies: Vec<Copy> =
            self.tables.keys().filter_map(|oid| cache::look_up((*oid).into())).collect();
        let before: Vec<usize> = copies.iter().map(|copy| copy.changes.blocks.len()).collect();
        journal::read_wal(&mut copies, end);
        let mut changed = BTreeMap::new();
        for (Copy { table: oid, partition, changes, .. }, before) in copies.into_iter().zip(before) {
            let table = self.tables.get_mut(&oid.to_u32()).expect("the copy is of one of the tables");
            if !table.blockers.iter().all(|xid| snapshot::is_in_progress(*xid)) {
                (table.parked, table.blockers) = Default::default();
            }
            table.is_changing = changes.blocks.len() > before
                || (table.is_changing && end > self.journal.until.lsn && before > 0);
            table.has_changes = changes.blocks.iter().any(|block| !table.parked.contains(block));
            table.is_due |= changes.lsn < end;
            if changes.lsn >= end {
                changed.insert(partition.manifest.generation, changes.blocks);
            }
        }
        if end > self.journal.until.lsn && !changed.is_empty() {
            wal::flush(end);
            self.journal = Journal { until: wal::position(end), changed };
            // Without the file, backends read the same WAL for themselves.
            settings::publish_disk_reserve();
            _ = database_directory().write_journal(&self.journal);
            signal(Oid::INVALID).advance();
        }
        shared::with_database(self.database, |slot| slot.lsn = end);
    }

    /// Returns whether the worker should go on.
    fn round(&mut self) -> bool {
        process::accept_invalidations();
        let news = shared::with_database(self.database, |slot| {
            (std::mem::take(&mut slot.is_called), slot.must_yield)
        });
        let (is_called, must_yield) = news.unwrap_or_default();
        CATALOGS_CHANGED.fetch_or(is_called, Relaxed);
        let since = self.surveyed.0.elapsed();
        let is_rested = since >= self.surveyed.1 * REST_WHEN_ONLY_WRITTEN;
        if is_rested && (CATALOGS_CHANGED.load(Relaxed) || self.has_strays || since > SURVEY_INTERVAL) {
            self.survey(CATALOGS_CHANGED.swap(false, Relaxed));
            if self.tables.is_empty() && !self.has_strays && !CATALOGS_CHANGED.load(Relaxed) {
                database_directory().remove_if_childless();
                shared::with_database(self.database, |slot| slot.lsn = 0);
                return false;
            }
        }
        let in_use = self.tables.keys().any(|oid| signal((*oid).into()).was_read_within(IN_USE));
        if in_use || is_called || must_yield || self.tailed.elapsed() >= IDLE_TAIL_INTERVAL {
            _ = in_transaction(|| self.tail());
            self.tailed = Instant::now();
        }
        for (oid, table) in &mut self.tables {
            if let Some(budget) =
                table.budget((*oid).into()).filter(|_| !lock::is_database_claimed(self.database))
            {
                table.step((*oid).into(), budget);
            }
        }
        if must_yield && self.tables.values().any(|table| table.is_due || table.has_changes) {
            shared::with_database(self.database, |slot| slot.is_called = true);
        }
        !must_yield
    }
}

pub fn run(database: u32) {
    // A launcher that was restarted does not know the workers of its predecessor.
    let pid = process::pid();
    let take = |slot: &mut DatabaseSlot| slot.pid == 0 && std::mem::replace(&mut slot.pid, pid) == 0;
    if shared::with_database(database, take) != Some(true) {
        return;
    }
    process::before_exit(|| {
        let pid = process::pid();
        shared::shared()
            .databases
            .with(|slots| slots.iter_mut().filter(|slot| slot.pid == pid).for_each(|slot| slot.pid = 0));
    });
    process::connect(database);
    shared::with_database(database, |slot| slot.has_connected = true);
    process::lower_priority();
    hooks::watch_relations(|| CATALOGS_CHANGED.store(true, Relaxed));
    let long_ago = Instant::now().checked_sub(IDLE_TAIL_INTERVAL).unwrap_or_else(Instant::now);

    let mut worker = Worker {
        database,
        tables: BTreeMap::new(),
        has_strays: false,
        surveyed: (long_ago, Duration::ZERO),
        tailed: long_ago,
        journal: Journal::default(),
    };
    let mut is_lowered = process::lower_session_priority();
    while !lock::is_database_claimed(database) && with_scratch_memory(|| worker.round()) {
        is_lowered = is_lowered || process::lower_session_priority();
        process::nap(NAP);
    }
}
