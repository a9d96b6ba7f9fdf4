//! This process's mappings of copies, kept between queries.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::{Arc, Mutex, MutexGuard, Once, PoisonError};
use std::time::Duration;

use offload_store::{Chunk, Journal, Partition};

use super::{Copy, database_directory, directory, report_damage, signal};
use crate::pg::{Oid, process, wal};
use crate::shared::{Signal, shared};

/// An idle process lets go of removed files, and so of their disk space, within this time.
const RELEASE_INTERVAL: Duration = Duration::from_secs(5);

struct Entry {
    signal: &'static Signal,
    /// The signal's version before `copy` was read.
    version: u64,
    copy: Option<Copy>,
    /// Chunks of outdated copies. The next one will probably have most, and a query should not wait while the others
    /// are unmapped.
    spare: Vec<Arc<Chunk>>,
}

static ENTRIES: Mutex<BTreeMap<u32, Entry>> = Mutex::new(BTreeMap::new());

thread_local! {
    static JOURNAL: RefCell<Option<(u64, Rc<Journal>)>> = const { RefCell::new(None) };
}

/// Nothing calls PostgreSQL under this lock.
fn entries() -> MutexGuard<'static, BTreeMap<u32, Entry>> {
    ENTRIES.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Entry {
    fn is_current(&self) -> bool {
        self.version == self.signal.version()
    }

    fn take_chunks(&mut self) -> Vec<Arc<Chunk>> {
        self.spare.extend(self.copy.take().iter().flat_map(|copy| copy.partition.mapped()).cloned());
        std::mem::take(&mut self.spare)
    }
}

fn start_releasing() {
    static STARTED: Once = Once::new();
    let database = database_directory();
    let release = move || {
        for (table, entry) in entries().iter_mut() {
            if !entry.is_current() {
                entry.spare = entry.take_chunks();
            }
            entry.spare.retain(|chunk| database.child(*table).has_chunk(chunk));
        }
    };
    STARTED.call_once(|| offload_dpu::runtime::run_periodically(RELEASE_INTERVAL, release));
}

/// What the database's worker has last written down.
fn journal() -> Rc<Journal> {
    let version = signal(Oid::INVALID).version();
    JOURNAL.with_borrow(|cached| cached.clone().filter(|(read, _)| *read == version)).map_or_else(
        || {
            let stored = database_directory().read_journal().ok().flatten();
            let journal =
                Rc::new(stored.filter(|journal| wal::has_passed(journal.until)).unwrap_or_default());
            JOURNAL.set(Some((version, journal.clone())));
            journal
        },
        |(_, journal)| journal,
    )
}

/// Reads a table's manifest. The flag says that the answer may change without a signal.
fn read(table: Oid, version: u64, mapped: &mut Vec<Arc<Chunk>>) -> (Option<Copy>, bool) {
    let fault = match directory(table).read_manifest() {
        Ok(None) => return (None, false),
        Ok(Some(manifest)) if wal::has_passed(manifest.read_until) => {
            start_releasing();
            offload_store::verified::share(&shared().verified);
            let changes = manifest.changes.clone();
            let partition = Arc::new(Partition::open(&directory(table), manifest, mapped));
            return (Some(Copy { table, partition, changes, version }), false);
        }
        // A standby that has restarted replays its way back to where it was.
        Ok(Some(manifest)) if process::is_standby() && manifest.read_until.lsn > wal::end() => {
            return (None, true);
        }
        Ok(Some(_)) => "its files are from another history of the database".into(),
        Err(fault) => fault.to_string(),
    };
    report_damage(table, &fault);
    (None, false)
}

/// The latest copy of a table, whichever of the table's heaps it was made from.
pub fn look_up(table: Oid) -> Option<Copy> {
    let cached =
        entries().get(&table.to_u32()).filter(|entry| entry.is_current()).map(|entry| entry.copy.clone());
    let mut copy = cached.unwrap_or_else(|| {
        let mut spare =
            entries().remove(&table.to_u32()).map(|mut old| old.take_chunks()).unwrap_or_default();
        let (signal, version) = (signal(table), signal(table).version());
        let (copy, is_provisional) = read(table, version, &mut spare);
        if !is_provisional {
            entries().insert(table.to_u32(), Entry { signal, version, copy: copy.clone(), spare });
        }
        copy
    })?;
    let journal = journal();
    if let Some(blocks) = journal.changed.get(&copy.partition.manifest.generation)
        && journal.until.lsn > copy.changes.lsn
    {
        copy.changes.lsn = journal.until.lsn;
        copy.changes.blocks = blocks.clone();
    }
    Some(copy)
}

/// Keeps what was learnt about a copy's changes for the next look-up.
pub fn remember(copy: &Copy) {
    if let Some(cached) = entries().get_mut(&copy.table.to_u32()).and_then(|entry| entry.copy.as_mut())
        && Arc::ptr_eq(&cached.partition, &copy.partition)
    {
        cached.changes.clone_from(&copy.changes);
    }
}

/// Makes the next look-up read and map the files afresh.
pub fn forget(table: Oid) {
    entries().remove(&table.to_u32());
}
