//! The checksums that any of a server's processes has lately found right, which spares a new connection the work.
//!
//! An entry stands for one section of a file as of its last change, and lapses within a minute. So a write to the file is
//! always noticed, and silent damage no later than by a connection of that age. A lost entry costs one more check.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::OnceLock;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::SystemTime;

use rustix::fs::Stat;

const LAPSE_SECONDS: u64 = 60;

pub type Slots = [AtomicU64; 16 * 1024];

static SLOTS: OnceLock<&'static Slots> = OnceLock::new();

/// Gives this process the server's entries, which start as zeros. Without them it checks everything.
pub fn share(slots: &'static Slots) {
    SLOTS.get_or_init(|| slots);
}

/// A file, and a time that every write moves and that no program can set.
#[derive(Debug, Clone, Copy, Hash)]
pub(crate) struct Version(u64, u64, i64, u64);

impl From<&Stat> for Version {
    fn from(file: &Stat) -> Self {
        Self(file.st_dev, file.st_ino, file.st_ctime, file.st_ctime_nsec)
    }
}

/// What `check` says of a section, unless it has lately been found right.
pub(crate) fn is_right(file: Version, section: impl Hash, check: impl FnOnce() -> bool) -> bool {
    let Some(slots) = SLOTS.get() else { return check() };
    let period = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs() / LAPSE_SECONDS;
    let mut hasher = DefaultHasher::new();
    (file, section, period).hash(&mut hasher);
    let digest = hasher.finish() | 1 << 63;
    let slot = &slots[digest as usize % slots.len()];
    let is_right = slot.load(Relaxed) == digest || check();
    if is_right {
        slot.store(digest, Relaxed);
    }
    is_right
}
