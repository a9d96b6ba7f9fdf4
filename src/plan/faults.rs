//! Seeded fault injection, for `make faults`. Allocations and file operations ask here whether to fail.

use std::io;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64};

#[derive(Debug, Clone, Copy)]
pub enum Site {
    Allocation,
    File,
}

/// By site, one in how many operations fails. With 0, none does.
static ODDS: [AtomicU32; 2] = [const { AtomicU32::new(0) }; 2];
static STATE: AtomicU64 = AtomicU64::new(0);

pub fn set_odds(site: Site, odds: u32) {
    ODDS[site as usize].store(odds, Relaxed);
}

pub fn set_seed(seed: u64) {
    STATE.store(seed, Relaxed);
}

/// SplitMix64, whose state any thread can advance without a lock or an allocation.
fn draw() -> u64 {
    let word = STATE.fetch_add(0x9e37_79b9_7f4a_7c15, Relaxed);
    let word = (word ^ word >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let word = (word ^ word >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
    word ^ word >> 31
}

#[inline]
pub fn may_strike(site: Site) -> bool {
    ODDS[site as usize].load(Relaxed) != 0
}

#[inline]
pub fn strikes(site: Site) -> bool {
    let odds = ODDS[site as usize].load(Relaxed);
    odds != 0 && draw().is_multiple_of(odds.into())
}

/// The error of a read, if one is due.
pub fn before_read() -> io::Result<()> {
    if strikes(Site::File) { Err(io::Error::from_raw_os_error(libc::EIO)) } else { Ok(()) }
}

/// Writes `bytes` through `write`. A fault leaves the write short, and then reports ENOSPC or EIO.
pub fn write(bytes: &[u8], write: impl FnOnce(&[u8]) -> io::Result<()>) -> io::Result<()> {
    if !strikes(Site::File) {
        return write(bytes);
    }
    write(&bytes[..draw() as usize % bytes.len().max(1)])?;
    Err(io::Error::from_raw_os_error([libc::ENOSPC, libc::EIO][draw() as usize % 2]))
}
