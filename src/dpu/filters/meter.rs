//! Counts a pruner's rows, and turns it off while it prunes too little.
//!
//! A pruner is on trial for a window of rows. After a poor one it is bypassed for longer each time, so that
//! all its trials together cost little, and yet it comes back if the data changes.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

const WINDOW_ROWS: u64 = 32 * 1024;
/// The first rest is this many windows, and each later one twice the last, up to the longest.
const FIRST_REST: u64 = 4;
const LONGEST_REST: u64 = 64;

/// Threads update it without a lock. A race can only make a window or a rest a little longer or shorter.
#[derive(Debug, Default)]
pub struct Meter {
    /// A pruner that forwards more than this share of a window is not worth its time.
    most_forwarded: f64,
    rows_in: AtomicU64,
    pruned: AtomicU64,
    bypassed: AtomicU64,
    /// The rows that had been examined and pruned when the window began.
    window: [AtomicU64; 2],
    rest: AtomicU64,
    /// The count of rows at which the rest ends.
    resumes: AtomicU64,
}

impl Meter {
    pub fn new(most_forwarded: f64) -> Self {
        Self { most_forwarded, ..Self::default() }
    }

    /// Whether the pruner should look at the next `rows` rows. If not, they are counted as forwarded.
    #[inline]
    pub fn admits(&self, rows: usize) -> bool {
        let is_resting = self.rows_in.load(Relaxed) < self.resumes.load(Relaxed);
        if is_resting && rows > 0 {
            self.rows_in.fetch_add(rows as u64, Relaxed);
            self.bypassed.fetch_add(rows as u64, Relaxed);
        }
        !is_resting
    }

    #[inline]
    pub fn record(&self, rows: usize, forwarded: usize) {
        let rows_in = self.rows_in.fetch_add(rows as u64, Relaxed) + rows as u64;
        let pruned = self.pruned.fetch_add((rows - forwarded) as u64, Relaxed) + (rows - forwarded) as u64;
        let examined = rows_in.saturating_sub(self.bypassed.load(Relaxed));
        let start = self.window[0].load(Relaxed);
        // If two threads closed one window, one would find that none of its rows had been pruned.
        if examined >= start + WINDOW_ROWS
            && self.window[0].compare_exchange(start, examined, Relaxed, Relaxed).is_ok()
        {
            let seen = examined - start;
            let dropped = pruned.saturating_sub(self.window[1].swap(pruned, Relaxed));
            let is_poor = (dropped as f64) < (1.0 - self.most_forwarded) * seen as f64;
            let rest = u64::from(is_poor) * (2 * self.rest.load(Relaxed)).clamp(FIRST_REST, LONGEST_REST);
            self.rest.store(rest, Relaxed);
            self.resumes.store(rows_in + rest * WINDOW_ROWS, Relaxed);
        }
    }

    /// Adds to `counts`, for a caller that decides for itself when to rest.
    pub fn add(&self, [rows_in, rows_out, bypassed]: [usize; 3]) {
        self.rows_in.fetch_add(rows_in as u64, Relaxed);
        self.pruned.fetch_add((rows_in - rows_out) as u64, Relaxed);
        self.bypassed.fetch_add(bypassed as u64, Relaxed);
    }

    /// The rows in, the rows out, and how many of those went past while the pruner was off.
    pub fn counts(&self) -> [u64; 3] {
        let rows_in = self.rows_in.load(Relaxed);
        [rows_in, rows_in - self.pruned.load(Relaxed), self.bypassed.load(Relaxed)]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pruner_rests_while_it_is_useless_and_then_returns() {
        let meter = Meter::new(0.75);
        let offer = |batches: usize, forwarded: usize| {
            (0..batches).filter(|_| meter.admits(2048)).for_each(|_| meter.record(2048, forwarded));
        };
        offer(2000, 2048);
        let [rows_in, rows_out, bypassed] = meter.counts();
        assert!(rows_in == rows_out && bypassed > rows_in * 9 / 10);
        offer(4000, 0);
        assert!(meter.counts()[1] <= rows_out + LONGEST_REST * WINDOW_ROWS);
        assert!(meter.admits(2048));
    }
}
