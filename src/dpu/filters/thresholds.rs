//! Finds a floor that at least `n` rows reach, while the rows stream past.

use offload_vector::{flagged_rows, simd};

use super::top::TopAlgorithm;

/// Counts the rows that reach each of `w` thresholds. One that `n` rows have reached becomes the floor.
///
/// Cheetah doubles its thresholds from the first floor, which suits only some ranges of values. Here threshold
/// `i` is the greatest of the next `4^i` fields above the floor, so they are spaced by rank instead.
pub struct Thresholds {
    n: usize,
    floor: i64,
    /// The count of rows so far and their least field, until there are `n`.
    first: (usize, i64),
    counters: Vec<Counter>,
}

#[derive(Clone, Copy)]
struct Counter {
    threshold: i64,
    reached: usize,
    seen: usize,
}

impl Thresholds {
    /// More of them raise the floor no sooner.
    pub const MOST: usize = 4;

    pub fn new(n: usize, thresholds: usize) -> Self {
        let idle = Counter { threshold: i64::MIN, reached: 0, seen: 0 };
        Self { n, floor: i64::MIN, first: (0, i64::MAX), counters: vec![idle; thresholds] }
    }
}

impl TopAlgorithm for Thresholds {
    fn has_failed(&self) -> bool {
        false
    }

    fn floor(&self) -> i64 {
        self.floor
    }

    fn prune(&mut self, fields: &[i64]) -> Vec<u32> {
        let mut floor = self.floor;
        let forwarded = flagged_rows(&simd::map(fields, |field| u8::from(field >= floor)), true);
        let fields = simd::gather(fields, &forwarded);
        if self.first.0 < self.n {
            let wanted = &fields[..fields.len().min(self.n - self.first.0)];
            self.first = (self.first.0 + wanted.len(), simd::reduce(wanted, self.first.1, i64::min));
            floor = if self.first.0 == self.n { self.first.1 } else { floor };
        }
        for (i, counter) in self.counters.iter_mut().enumerate() {
            let sample = 1usize << (2 * i).min(16);
            // A threshold that has had many times its due of rows is too high, and gives way too.
            if counter.threshold <= self.floor || counter.seen / (8 * sample) > self.n {
                let above = fields.iter().copied().filter(|field| *field > self.floor);
                *counter =
                    Counter { threshold: above.take(sample).max().unwrap_or(i64::MIN), reached: 0, seen: 0 };
            }
            let threshold = counter.threshold;
            counter.seen += fields.len();
            counter.reached +=
                simd::reduce(&fields, 0, |count, field| count + usize::from(field >= threshold));
            floor = if counter.reached >= self.n { floor.max(threshold) } else { floor };
        }
        self.floor = floor;
        forwarded
    }
}
