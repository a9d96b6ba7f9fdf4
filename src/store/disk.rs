//! The reserve of free disk that the store and the temporary files leave to PostgreSQL.

use std::io;
use std::os::fd::AsFd;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

static RESERVE: AtomicU64 = AtomicU64::new(0);

pub fn set_reserve(bytes: u64) {
    RESERVE.store(bytes, Relaxed);
}

/// Fails unless the file system of `file` keeps its reserve after it has taken `bytes` more.
pub fn check_room(file: impl AsFd, bytes: u64) -> io::Result<()> {
    let disk = rustix::fs::fstatvfs(file)?;
    // A file system that reports no size has no known limit.
    if disk.f_blocks > 0 && disk.f_bavail.saturating_mul(disk.f_frsize) < RESERVE.load(Relaxed) + bytes {
        let why = "less than offload.disk_reserve would stay free";
        return Err(io::Error::new(io::ErrorKind::StorageFull, why));
    }
    Ok(())
}
