//! The size of the store, for `offload.store_limit`. Counting it means walking every file, so a count is reused for
//! a multiple of the time that it took, and corrected for what this process writes meanwhile.

use std::cell::Cell;
use std::time::{Duration, Instant};

use offload_store::{Directory, size_of_tree};

use super::store;

const MIN_VALIDITY: Duration = Duration::from_secs(1);
const VALIDITY_FOR_WALK: u32 = 50;

#[derive(Clone, Copy)]
struct Count {
    expires: Instant,
    total: u64,
    /// The part of the total in the directory that was last asked about.
    own: u64,
}

thread_local! {
    static COUNT: Cell<Option<Count>> = const { Cell::new(None) };
}

/// Makes the next answer exact, as it should be at the start of a user's command.
pub fn forget() {
    COUNT.set(None);
}

/// The bytes of the store outside one table's directory.
pub fn outside(files: &Directory) -> u64 {
    let started = Instant::now();
    let count = COUNT.get().filter(|count| started < count.expires).unwrap_or_else(|| {
        let total = size_of_tree(store().path());
        Count {
            expires: Instant::now() + (started.elapsed() * VALIDITY_FOR_WALK).max(MIN_VALIDITY),
            total,
            own: 0,
        }
    });
    let own = size_of_tree(files.path());
    COUNT.set(Some(Count { own, ..count }));
    count.total.saturating_sub(own)
}

/// For the directory that `outside` was last asked about, once it has been written.
pub fn note_change(files: &Directory) {
    if let Some(count) = COUNT.get() {
        let own = size_of_tree(files.path());
        COUNT.set(Some(Count { total: count.total.saturating_sub(count.own) + own, own, ..count }));
    }
}
