//! Top-N: forwards at least the `n` rows with the greatest fields, and all that tie with the last of them.

use std::f64::consts::E;

use offload_vector::select_rows;

use crate::{Demand, Load, Profile, Sizing};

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
        let cells = vec![i64::MIN; rows * columns];
        let random = fastrand::Rng::with_seed(seed);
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
        delta: f64,
        most_columns: Option<usize>,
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
            let mut field = fields[at];
            let start = self.random.usize(..rows) * self.columns;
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
