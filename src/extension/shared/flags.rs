//! What the planner should know of a statement before it weighs it. Most statements ask, so this takes no lock.
//!
//! A statement is named by the digest of its text and parameters. It has one slot, which another may take over.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use offload_vector::hash::mix;

use super::shared;
use crate::pg::{catalog, process};

pub const SLOTS: usize = 4096;

#[derive(Clone, Copy, PartialEq)]
pub enum Flag {
    /// It took far longer in PostgreSQL than estimated: its history says how long.
    Overrun = 0,
    /// PostgreSQL's plan has won, in so little time that weighing it again would add much.
    Quick = 1,
    /// It was weighed, and its estimates left it to PostgreSQL.
    Declined = 2,
}

/// Its slot, and what that holds for it, but for the last two bits. Each role has its own.
fn slot(digest: u64) -> (&'static AtomicU64, u64) {
    let key = mix(digest ^ (u64::from(process::database()) << 32 | u64::from(catalog::user().to_u32())));
    (&shared().flags[key as usize % SLOTS], key & !3)
}

pub fn get(digest: u64) -> Option<Flag> {
    let (slot, key) = slot(digest);
    let held = slot.load(Relaxed);
    [Flag::Overrun, Flag::Quick, Flag::Declined].into_iter().find(|flag| held == key | *flag as u64)
}

pub fn set(digest: u64, flag: Flag) {
    let (slot, key) = slot(digest);
    slot.store(key | flag as u64, Relaxed);
}

/// Takes that flag away, if the statement has it.
pub fn unset(digest: u64, flag: Flag) {
    let (slot, key) = slot(digest);
    _ = slot.compare_exchange(key | flag as u64, 0, Relaxed, Relaxed);
}

pub fn clear() {
    shared().flags.iter().for_each(|slot| slot.store(0, Relaxed));
}
