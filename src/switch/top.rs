//! Top-N: forwards at least the `n` rows with the greatest fields, and all that tie with the last of them.

use std::f64::consts::E;

use offload_vector::{flagged_rows, select_rows, simd};

use crate::{Demand, Load, Profile, Sizing, halving};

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
    pub fn new(n: usize, thresholds: usize) -> Self {
        let idle = Counter { threshold: i64::MIN, reached: 0, seen: 0 };
        Self { n, floor: i64::MIN, first: (0, i64::MAX), counters: vec![idle; thresholds] }
    }

    pub fn sizings(n: usize, header_bits: u64) -> impl Iterator<Item = Sizing<Self>> {
        halving(4, 1).map(move |w| {
            let demand = Demand { header_bits, steps: vec![Load::new(1, 24); w + 1] };
            Sizing::new(format!("thresholds, N={n} w={w}"), demand, move || Self::new(n, w))
        })
    }

    /// No row with a lesser field is among the top.
    pub fn floor(&self) -> i64 {
        self.floor
    }

    pub fn prune(&mut self, fields: &[i64]) -> Vec<u32> {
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

/// Sends each row to a random one of `d` rows, which keeps the `w` greatest fields that it has seen.
///
/// It loses a row of the top if more than `w` of them meet. `is_certain` tells afterwards whether none did.
pub struct RandomizedTop {
    n: usize,
    columns: usize,
    /// Each row descends.
    cells: Vec<i64>,
    greatest_pruned: Option<i64>,
    random: fastrand::Rng,
}

impl RandomizedTop {
    pub fn new(n: usize, rows: usize, columns: usize, seed: u64) -> Self {
        let (cells, random) = (vec![i64::MIN; rows * columns], fastrand::Rng::with_seed(seed));
        Self { n, columns, cells, greatest_pruned: None, random }
    }

    /// The columns with which `rows` rows fail with a probability of at most `delta` (Cheetah's Theorem 2).
    pub fn columns(n: usize, rows: usize, delta: f64) -> Option<usize> {
        let spread = (rows as f64 / delta).ln();
        let room = (rows as f64 / (n as f64 * E) * spread).ln();
        (room > 0.0).then(|| ((1.3 * spread / room) as usize).max(1))
    }

    /// The matrix with the fewest cells, which prunes best, and then ever narrower ones.
    pub fn sizings(
        n: usize,
        (delta, most_columns): (f64, Option<usize>),
        header_bits: u64,
        seed: u64,
        profile: &Profile,
    ) -> Vec<Sizing<Self>> {
        let heights = std::iter::successors(Some(1), |rows| Some(rows + 1 + rows / 16));
        let mut shapes: Vec<(usize, usize)> = heights
            .take_while(|rows| 8 * *rows as u64 <= profile.sram)
            .filter_map(|rows| Some((rows, Self::columns(n, rows, delta)?.min(n))))
            .collect();
        shapes.dedup_by_key(|(_, columns)| *columns);
        shapes.sort_by_key(|(rows, columns)| rows.saturating_mul(*columns));
        let sizing = |(rows, columns): (usize, usize)| {
            let columns = columns.min(most_columns.unwrap_or(columns));
            // One more register keeps the greatest field that was pruned.
            let mut steps = vec![Load::new(1, 8 * rows); columns];
            steps.push(Load::new(1, 8));
            let algorithm = format!("randomized matrix, N={n} d={rows} w={columns} delta={delta}");
            Sizing::new(algorithm, Demand { header_bits, steps }, move || Self::new(n, rows, columns, seed))
        };
        shapes.into_iter().filter(|(_, columns)| *columns < profile.stages).map(sizing).collect()
    }

    pub fn prune(&mut self, fields: &[i64]) -> Vec<u32> {
        let rows = self.cells.len() / self.columns;
        select_rows(0..fields.len() as u32, |at| {
            let (mut field, start) = (fields[at], self.random.usize(..rows) * self.columns);
            let row = &mut self.cells[start..start + self.columns];
            if field < row[row.len() - 1] {
                self.greatest_pruned = self.greatest_pruned.max(Some(field));
                return false;
            }
            row.iter_mut().for_each(|cell| (*cell, field) = (field.max(*cell), field.min(*cell)));
            true
        })
    }

    /// Whether `n` rows were forwarded that each beat all that were pruned.
    pub fn is_certain(&self) -> bool {
        self.greatest_pruned
            .is_none_or(|pruned| self.cells.iter().filter(|cell| **cell > pruned).count() >= self.n)
    }
}
