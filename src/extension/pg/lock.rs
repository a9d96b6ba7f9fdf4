//! Heavyweight locks, and ways to see who else wants one.

use pgrx::pg_sys::LockTagType::{LOCKTAG_ADVISORY, LOCKTAG_OBJECT, LOCKTAG_RELATION};
use pgrx::pg_sys::{self, LOCKMODE, LOCKTAG, Oid};

use super::process::database;
use super::relation::Relation;

/// Sets our advisory locks apart from those of `pg_advisory_lock`, which has 1 or 2 here.
const COPY_LOCK: u16 = 0x0ff1;

fn tag(kind: pg_sys::LockTagType::Type, fields: [u32; 3], last: u16) -> LOCKTAG {
    let method = if kind == LOCKTAG_ADVISORY { pg_sys::USER_LOCKMETHOD } else { pg_sys::DEFAULT_LOCKMETHOD };
    LOCKTAG {
        locktag_field1: fields[0],
        locktag_field2: fields[1],
        locktag_field3: fields[2],
        locktag_field4: last,
        locktag_type: kind as u8,
        locktag_lockmethodid: method as u8,
    }
}

fn acquire(tag: &LOCKTAG, mode: u32, for_session: bool, wait: bool) -> bool {
    // SAFETY: takes any tag.
    let result = unsafe { pg_sys::LockAcquire(tag, mode as LOCKMODE, for_session, !wait) };
    result != pg_sys::LockAcquireResult::LOCKACQUIRE_NOT_AVAIL
}

/// Whether nobody holds or awaits a lock that conflicts with `mode`.
fn is_available(tag: &LOCKTAG, mode: u32) -> bool {
    // SAFETY: releases the lock that was just taken.
    acquire(tag, mode, true, false) && unsafe { pg_sys::LockRelease(tag, mode as LOCKMODE, true) }
}

/// Takes, until the transaction ends, the right to write or remove the files of a table's copy.
/// It is an advisory lock because a standby grants no other exclusive one.
pub fn lock_copy(table: Oid, wait: bool) -> bool {
    let tag = tag(LOCKTAG_ADVISORY, [database(), 0, table.to_u32()], COPY_LOCK);
    let locked = acquire(&tag, pg_sys::ExclusiveLock, false, wait);
    // SAFETY: callers are in a transaction, and must see what the last holder committed.
    unsafe { pg_sys::AcceptInvalidationMessages() };
    locked
}

/// Whether a command is waiting for every process to leave a database: to drop, rename, move or copy it.
pub fn is_database_claimed(database: u32) -> bool {
    let tag = tag(LOCKTAG_OBJECT, [0, pg_sys::DatabaseRelationId.to_u32(), database], 0);
    !is_available(&tag, pg_sys::RowExclusiveLock)
}

impl Relation {
    fn tag(self) -> LOCKTAG {
        tag(LOCKTAG_RELATION, [database(), self.oid().to_u32(), 0], 0)
    }

    /// Whether DDL is waiting for the readers of the table, of which this process is one.
    pub fn is_claimed(self) -> bool {
        !is_available(&self.tag(), pg_sys::RowShareLock)
    }

    /// Whether another transaction may be changing its rows.
    pub fn has_other_writers(self) -> bool {
        let mut count = 0;
        // SAFETY: takes any tag, and fills the count.
        unsafe { pg_sys::GetLockConflicts(&self.tag(), pg_sys::ShareLock as LOCKMODE, &mut count) };
        count > 0
    }
}
