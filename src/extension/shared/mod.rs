//! What the server's processes tell each other. None of it is needed for a right answer.

mod databases;
pub mod flags;
pub mod history;
pub mod table_use;

use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicI32, AtomicI64, AtomicU64};
use std::time::{Duration, SystemTime};

use crate::pg::error::{Code, Report};
use crate::pg::process::{self, Guarded, Plain, Segment};
pub use databases::{DatabaseSlot, await_worker_exit, call_worker, with_database};
use table_use::TableUse;

const SIGNALS: usize = 4096;
const MESSAGE_BYTES: usize = 300;

pub static SEGMENT: Segment<Shared> = Segment::new();

pub struct Shared {
    pub offloaded: AtomicU64,
    pub declined: AtomicU64,
    pub fell_back: AtomicU64,
    pub memory: AtomicI64,
    pub threads: AtomicI64,
    pub launcher: AtomicI32,
    signals: [Signal; SIGNALS],
    pub databases: Guarded<[DatabaseSlot; 1024]>,
    pub switch: Guarded<offload_switch::Pipeline>,
    pub notes: Guarded<[Note; 256]>,
    pub tables: Guarded<[TableUse; table_use::SLOTS]>,
    pub histories: Guarded<[history::History; history::SLOTS]>,
    flags: [AtomicU64; flags::SLOTS],
    pub reasons: Guarded<[Reason; 256]>,
    pub verified: offload_store::verified::Slots,
    /// Digests of recent log lines.
    logged: [AtomicU64; 256],
}

// SAFETY: it consists of numbers and flags.
unsafe impl Plain for Shared {}

pub fn shared() -> &'static Shared {
    SEGMENT.get().unwrap_or_else(|| {
        Report::new(Code::ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE, "pg_offload is not preloaded")
            .hint("Add pg_offload to shared_preload_libraries in postgresql.conf, and restart the server.")
            .raise()
    })
}

/// News of one table. Tables that happen to share a signal cause each other some needless work.
pub struct Signal {
    /// Moves after the table's manifest, or for table 0 the database's journal, was replaced or removed.
    version: AtomicU64,
    /// When a query last read the copy, in seconds.
    read_at: AtomicU64,
}

/// In seconds since 1970.
pub fn now() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs()
}

impl Signal {
    pub fn of(database: u32, table: u32) -> &'static Self {
        &shared().signals[database.wrapping_mul(0x9e37_79b9).wrapping_add(table) as usize % SIGNALS]
    }

    pub fn version(&self) -> u64 {
        self.version.load(SeqCst)
    }

    pub fn advance(&self) {
        self.version.fetch_add(1, SeqCst);
    }

    pub fn mark_read(&self) {
        self.read_at.store(now(), SeqCst);
    }

    pub fn was_read_within(&self, span: Duration) -> bool {
        now().abs_diff(self.read_at.load(SeqCst)) <= span.as_secs()
    }
}

/// The start of a text.
#[derive(Clone, Copy, PartialEq)]
pub struct Message {
    len: usize,
    bytes: [u8; MESSAGE_BYTES],
}

impl Message {
    const EMPTY: Self = Self { len: 0, bytes: [0; MESSAGE_BYTES] };

    pub fn new(text: &str) -> Self {
        let mut message = Self { len: text.floor_char_boundary(MESSAGE_BYTES), ..Self::EMPTY };
        message.bytes[..message.len].copy_from_slice(&text.as_bytes()[..message.len]);
        message
    }

    pub fn get(&self) -> Option<String> {
        (self.len > 0).then(|| String::from_utf8_lossy(&self.bytes[..self.len]).into_owned())
    }
}

/// Why queries of one role were declined, or fell back.
#[derive(Clone, Copy)]
pub struct Reason {
    pub origin: ReasonOrigin,
    pub text: Message,
    pub count: u64,
    pub last_seen: u64,
}

#[derive(Clone, Copy, PartialEq)]
pub struct ReasonOrigin {
    pub database: u32,
    pub role: u32,
    /// Whether the engine had started.
    pub is_fallback: bool,
}

/// A load in progress, or something that went wrong with a table's copy.
#[derive(Clone, Copy)]
pub struct Note {
    pub database: u32,
    pub table: u32,
    /// The process that is building the copy, or 0.
    pub loader: i32,
    pub progress: f64,
    /// Whether a file was found damaged and awaits repair.
    pub is_damaged: bool,
    /// Whether the last attempt to update the copy has failed.
    pub has_failed: bool,
    error: Message,
}

impl Note {
    const EMPTY: Self = Self {
        database: 0,
        table: 0,
        loader: 0,
        progress: 0.0,
        is_damaged: false,
        has_failed: false,
        error: Message::EMPTY,
    };

    pub fn is_blank(&self) -> bool {
        self.loader == 0 && self.error.len == 0 && !self.is_damaged
    }

    pub fn error(&self) -> Option<String> {
        self.error.get()
    }

    pub fn set_error(&mut self, message: &str) {
        self.error = Message::new(message);
    }

    pub fn clear_error(&mut self) {
        self.error.len = 0;
        self.is_damaged = false;
        self.has_failed = false;
    }
}

/// Changes the note on a table of this database. When all are in use, the change is lost.
pub fn with_note<T>(table: u32, change: impl FnOnce(&mut Note) -> T) -> T {
    let database = process::database();
    shared().notes.with(|notes| {
        let mut fresh = Note { database, table, ..Note::EMPTY };
        if let Some(note) = notes.iter_mut().find(|note| (note.database, note.table) == (database, table)) {
            return change(note);
        }
        let result = change(&mut fresh);
        notes.iter_mut().find(|note| note.is_blank()).into_iter().for_each(|free| *free = fresh);
        result
    })
}

/// The notes on this database's tables.
pub fn notes() -> Vec<Note> {
    let database = process::database();
    shared().notes.with(|notes| {
        notes.iter().filter(|note| note.database == database && !note.is_blank()).copied().collect()
    })
}

/// Whether no process has recently asked about the same `event`. It keeps one fault to one log line.
pub fn is_news(event: impl Hash) -> bool {
    let mut hasher = DefaultHasher::new();
    (process::database(), event).hash(&mut hasher);
    let digest = hasher.finish();
    let logged = &shared().logged;
    logged[digest as usize % logged.len()].swap(digest, SeqCst) != digest
}
