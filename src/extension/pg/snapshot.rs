//! Snapshots, with transaction ids widened to 64 bits so that they can be stored.

use std::ptr::NonNull;

use offload_store::Horizon;
use pgrx::pg_sys::{self, TransactionId};

use super::error::server_functions;
use super::relation::Relation;

server_functions! {
    fn CheckForSerializableConflictOutNeeded(relation: pg_sys::Relation, snapshot: pg_sys::Snapshot) -> bool;
    fn PredicateLockRelation(relation: pg_sys::Relation, snapshot: pg_sys::Snapshot);
}

/// A snapshot that stays registered or active for as long as this is used.
#[derive(Clone, Copy)]
pub struct Snapshot(NonNull<pg_sys::SnapshotData>);

/// Widens the ids of transactions that are less than 2^31 old, as all that still matter are.
#[derive(Clone, Copy)]
pub(super) struct Epoch(u64);

impl Epoch {
    pub fn now() -> Self {
        // SAFETY: reads shared memory under its lock.
        Self(unsafe { pg_sys::ReadNextFullTransactionId() }.value)
    }

    #[inline]
    pub fn widen(self, xid: TransactionId) -> u64 {
        self.0.saturating_add_signed((xid.into_inner().wrapping_sub(self.0 as u32) as i32).into())
    }
}

pub fn is_in_progress(xid: u64) -> bool {
    // SAFETY: takes any id.
    unsafe { pg_sys::TransactionIdIsInProgress((xid as u32).into()) }
}

impl Snapshot {
    /// # Safety
    /// `snapshot` stays registered or active while the result is used.
    pub(super) unsafe fn new(snapshot: pg_sys::Snapshot) -> Self {
        Self(NonNull::new(snapshot).expect("there is a snapshot"))
    }

    /// Runs `work` under a new snapshot, whatever the isolation level.
    pub fn with_latest<T>(work: impl FnOnce(Self) -> T) -> T {
        // SAFETY: the snapshot is active until `work` returns; an abort pops it too.
        unsafe {
            pg_sys::PushActiveSnapshot(pg_sys::GetLatestSnapshot());
            let result = work(Self::new(pg_sys::GetActiveSnapshot()));
            pg_sys::PopActiveSnapshot();
            result
        }
    }

    /// Runs `work` under some snapshot, which fetching a TOAST value asks for.
    pub fn with_some<T>(work: impl FnOnce() -> T) -> T {
        // SAFETY: reads this process's state.
        if unsafe { pg_sys::ActiveSnapshotSet() } { work() } else { Self::with_latest(|_| work()) }
    }

    pub(super) fn raw(self) -> pg_sys::Snapshot {
        self.0.as_ptr()
    }

    pub(super) fn data(&self) -> &pg_sys::SnapshotData {
        // SAFETY: the type's invariant.
        unsafe { self.0.as_ref() }
    }

    /// Whether it is of the ordinary kind, which `xmax` and `running` describe.
    pub fn is_mvcc(self) -> bool {
        self.data().snapshot_type == pg_sys::SnapshotType::SNAPSHOT_MVCC
    }

    /// The first transaction that had not ended yet, and the older ones that had not either.
    pub fn bounds(self) -> (u64, Vec<u64>) {
        let data = self.data();
        let epoch = Epoch::now();
        let (ids, count) = match data.takenDuringRecovery {
            true => (data.subxip, data.subxcnt as usize),
            false => (data.xip, data.xcnt as usize),
        };
        // SAFETY: the array has that many ids.
        (epoch.widen(data.xmax), (0..count).map(|i| epoch.widen(unsafe { *ids.add(i) })).collect())
    }

    /// The horizon of rows read under this snapshot that depend on no transaction after `newest`.
    pub fn horizon(self, newest: u64) -> Horizon {
        // SAFETY: reads this process's state.
        let own = unsafe { pg_sys::GetTopFullTransactionIdIfAny() }.value;
        let running = self.bounds().1.into_iter().chain([own]).filter(|xid| (1..newest).contains(xid));
        Horizon { newest, running: running.collect() }
    }

    /// Whether reads of the table take part in the conflict detection of a serializable transaction.
    pub fn detects_conflicts(self, relation: Relation) -> bool {
        // SAFETY: both are valid.
        unsafe { CheckForSerializableConflictOutNeeded(relation.raw(), self.raw()) }
    }

    /// Records that the whole table was read, as a sequential scan does.
    pub fn lock_predicate(self, relation: Relation) {
        // SAFETY: both are valid.
        unsafe { PredicateLockRelation(relation.raw(), self.raw()) };
    }
}
