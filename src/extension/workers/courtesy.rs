//! Lets a short query finish before the worker goes on.
//!
//! A low priority is not enough for that: the kernel still gives the worker a turn of several milliseconds, for which
//! the whole query waits. Pauses take a bounded share of the time, so the worker is neither starved nor slow to yield.

use std::cell::Cell;
use std::sync::LazyLock;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use crate::settings::machine;
use crate::shared::shared;

const PAUSE: Duration = Duration::from_millis(1);
/// A pause is paid for by this many times its length, of which only so much can be saved up.
const PRICE: u32 = 4;
const MOST_SAVED: Duration = Duration::from_millis(60);

static CORES: LazyLock<i64> = LazyLock::new(|| machine::cores().into());

thread_local! {
    /// The time before this has been spent.
    static SPENT: Cell<Option<Instant>> = const { Cell::new(None) };
}

/// Sleeps while the engine has every core, as far as the savings go. The caller holds no buffer or lightweight lock.
pub fn give_way() {
    while shared().threads.load(Relaxed) >= *CORES {
        let now = Instant::now();
        let saved = SPENT.get().map_or(MOST_SAVED, |spent| MOST_SAVED.min(now - spent));
        let Some(left) = saved.checked_sub(PAUSE * PRICE) else { return };
        SPENT.set(now.checked_sub(left));
        std::thread::sleep(PAUSE);
    }
}
