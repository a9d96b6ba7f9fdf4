//! Finds out whether all that a snapshot sees is in the flushed WAL, so that its query need not wait for the disk.
//!
//! An ordinary commit is flushed before anyone sees it. An asynchronous one first leaves its position in the commit
//! log, which forgets that only once the WAL is flushed so far. Hint bits rely on the same. Saying no is always safe.

use std::cell::Cell;

use pgrx::pg_sys::{self, TransactionId};

use super::error::server_functions;
use super::process::is_standby;
use super::snapshot::{Epoch, Snapshot};
use super::wal;

/// With more transactions to look up, a flush may well be quicker.
const MOST_LOOKED_UP: u64 = 1024;
const XIDS_FOR_PAGE: u64 = 4 * pg_sys::BLCKSZ as u64;

server_functions! {
    fn TransactionIdGetStatus(xid: TransactionId, lsn: *mut u64) -> std::ffi::c_int;
}

thread_local! {
    /// Every transaction before this one has ended, and its commit, if any, is flushed.
    static SETTLED: Cell<u64> = const { Cell::new(0) };
}

fn commit_position(xid: u64) -> u64 {
    let mut lsn = 0;
    // SAFETY: it only fills `lsn`, or raises an error.
    unsafe { TransactionIdGetStatus((xid as u32).into(), &mut lsn) };
    lsn
}

/// The oldest transaction that a snapshot sees running, and the first that it does not see at all.
fn ends(snapshot: Snapshot) -> [u64; 2] {
    let epoch = Epoch::now();
    [snapshot.data().xmin, snapshot.data().xmax].map(|xid| epoch.widen(xid))
}

/// How far the WAL is flushed, if that is known to cover what an MVCC snapshot sees. It may lie inside a record.
pub fn flushed_for(snapshot: Snapshot) -> Option<u64> {
    // SAFETY: reads this process's state.
    let has_written = unsafe { pg_sys::GetTopFullTransactionIdIfAny() }.value != 0;
    let ([xmin, xmax], first) = (ends(snapshot), SETTLED.get());
    // The snapshot keeps the commit log from being truncated only from its own page on.
    let is_kept = first / XIDS_FOR_PAGE >= xmin / XIDS_FOR_PAGE;
    if has_written || is_standby() || first == 0 || !is_kept || xmax.saturating_sub(first) > MOST_LOOKED_UP {
        return None;
    }
    let needed = (first..xmax).map(commit_position).max().unwrap_or(0);
    // SAFETY: the server is not in recovery. This comes second, because a position may have been forgotten.
    let flushed = unsafe { pg_sys::GetFlushRecPtr(std::ptr::null_mut()) };
    (needed <= flushed).then(|| {
        SETTLED.set(first.max(xmin));
        flushed
    })
}

/// Flushes all of the WAL, which covers what an MVCC snapshot sees, and returns its end.
pub fn flush_for(snapshot: Snapshot) -> u64 {
    let end = wal::end();
    wal::flush(end);
    SETTLED.set(SETTLED.get().max(ends(snapshot)[0]));
    end
}
