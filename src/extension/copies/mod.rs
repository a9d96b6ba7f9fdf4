//! The columnar copies of this database's tables. docs/consistency.md says why they are never stale.
//!
//! A copy's files are in `pg_offload/<database>/<table>/` under the data directory. Only the holder of
//! `lock_copy` writes or removes them. Readers take no lock: every manifest, however old, is right.

pub mod cache;
pub mod journal;
pub mod listing;
pub mod propagate;
pub mod removal;
mod renaming;
pub mod usage;
pub mod verify;

use std::sync::Arc;

use offload_store::{Changes, ColumnKey, Directory, Origin, Partition};
use pgrx::pg_sys::{RELPERSISTENCE_PERMANENT, RELPERSISTENCE_TEMP};

use crate::pg::error::Report;
use crate::pg::relation::{Attribute, Relation};
use crate::pg::{Oid, catalog, process, wal};
use crate::shared::{self, Signal};

/// A table's copy, and what this process knows of the changes since it was made.
#[derive(Clone)]
pub struct Copy {
    pub table: Oid,
    pub partition: Arc<Partition>,
    pub changes: Changes,
    /// That of the table's signal before the manifest was read.
    version: u64,
}

/// Backends and workers run in the data directory.
pub fn store() -> Directory {
    Directory::new("pg_offload".into())
}

pub fn database_directory() -> Directory {
    store().child(process::database())
}

pub fn directory(table: Oid) -> Directory {
    database_directory().child(table.to_u32())
}

pub fn signal(table: Oid) -> &'static Signal {
    Signal::of(process::database(), table.to_u32())
}

fn origin(relation: Relation) -> Origin {
    Origin {
        system: wal::system_identifier(),
        database: process::database(),
        file_node: relation.file_node(),
    }
}

pub fn column_key(relation: Relation, column: &Attribute) -> ColumnKey {
    let missing = postcard::to_stdvec(&relation.missing_value(column)).expect("a value serializes");
    let digest = (missing.len() as u64) << 32 | u64::from(crc32fast::hash(&missing));
    ColumnKey { attnum: column.attnum, ty: column.sql.ty, missing: digest }
}

/// Why the WAL cannot vouch for a copy of a heap, if it cannot.
pub fn obstacle(relation: Relation) -> Option<&'static str> {
    match relation.persistence() {
        RELPERSISTENCE_PERMANENT if relation.is_system() => Some("it is a system catalog"),
        RELPERSISTENCE_PERMANENT if catalog::snapshots_expire() => Some("old_snapshot_threshold is set"),
        RELPERSISTENCE_PERMANENT if !wal::is_complete() => Some("wal_level is minimal"),
        RELPERSISTENCE_PERMANENT => None,
        RELPERSISTENCE_TEMP => Some("it is temporary"),
        _ => Some("it is unlogged"),
    }
}

impl Copy {
    /// The copy of the heap that the table has now. Its `changes` may lag.
    pub fn of(relation: Relation) -> Option<Self> {
        (relation.is_heap() && obstacle(relation).is_none()).then_some(())?;
        cache::look_up(relation.oid()).filter(|copy| copy.partition.manifest.origin == origin(relation))
    }

    /// Like `of`, for a reader of the chunks: those whose files have changed are marked unusable.
    pub fn checked(relation: Relation) -> Option<Self> {
        let check = || Self::of(relation).inspect(|copy| copy.partition.check_files(&directory(copy.table)));
        let copy = check()?;
        // Files also go when a newer manifest no longer needs them.
        let copy = if copy.partition.fault().is_some() && !copy.is_latest() { check()? } else { copy };
        copy.report_fault();
        Some(copy)
    }

    fn is_latest(&self) -> bool {
        self.version == signal(self.table).version()
    }

    /// Where the chunks hold `columns`, if they hold them all.
    pub fn positions(&self, relation: Relation, columns: &[Attribute]) -> Option<Vec<usize>> {
        columns.iter().map(|column| self.partition.manifest.position(&column_key(relation, column))).collect()
    }

    pub fn report_fault(&self) {
        if let Some(fault) = self.partition.fault().filter(|_| self.is_latest()) {
            report_damage(self.table, &fault.to_string());
        }
    }
}

/// Logs a fault of a copy's files, once, and has the worker repair it.
fn report_damage(table: Oid, fault: &str) {
    shared::with_note(table.to_u32(), |note| {
        note.set_error(fault);
        note.is_damaged = true;
    });
    if shared::is_news((table, signal(table).version())) {
        Report::plain(format!("pg_offload cannot use part of its copy of table {}: {fault}", table.to_u32()))
            .detail("Queries read those rows from the heap until the copy is repaired.")
            .log();
        shared::call_worker();
    }
}

/// Unlike a seeded generator, this differs in every process that the postmaster forks.
pub fn random_id() -> u64 {
    getrandom::u64().expect("the kernel gives random bytes")
}
