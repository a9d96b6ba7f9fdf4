//! Skyline: keeps the `w` points with the highest scores, and prunes each row that one of them beats in every field.
//!
//! The score only chooses the points, with one comparison for each. It has no part in the decision to prune.

use offload_vector::{flagged_rows, select_rows, simd};

use crate::{Demand, Load, Sizing};

const MAX_POINTS: usize = 10;
/// A logarithm is the place of the highest bit, from the TCAM, and a table's entry for the bits below it.
const LOG_BITS: u32 = 16;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Score {
    Sum,
    /// A sum of approximate logarithms, which does not favour the dimension with the widest range.
    Product,
}

#[derive(Clone)]
pub struct Skyline {
    score: Score,
    capacity: usize,
    /// The least fields of the first rows, from which scores are measured.
    origin: Vec<i64>,
    /// By descending score.
    points: Vec<(u64, Vec<i64>)>,
}

fn logarithm(value: u64) -> u64 {
    let shift = (value | 1).ilog2().saturating_sub(LOG_BITS - 1);
    (u64::from(shift) << LOG_BITS) + ((((value >> shift) + 1) as f32).log2() * (1 << LOG_BITS) as f32) as u64
}

impl Skyline {
    pub fn new(score: Score, points: usize) -> Self {
        Self { score, capacity: points, origin: Vec::new(), points: Vec::new() }
    }

    pub fn sizings(field_bits: &[u64], wanted: Option<Score>) -> impl Iterator<Item = Sizing<Self>> + use<> {
        let (dimensions, header_bits) = (field_bits.len(), field_bits.iter().sum());
        let sizing = move |score: Score, points: usize| {
            let mut steps = Vec::new();
            if score == Score::Product {
                steps.push(Load { tcam: 64 * dimensions as u64, ..Load::default() });
                steps.push(Load::new(0, 4 << LOG_BITS));
            }
            let adders =
                (0..dimensions.next_power_of_two().ilog2()).map(|level| dimensions.div_ceil(2 << level));
            steps.extend(adders.map(|adders| Load::new(adders, 0)));
            steps.extend([Load::new(1, 8), Load::new(dimensions, 8 * dimensions)].repeat(points));
            let name = if score == Score::Sum { "sum" } else { "approximate product" };
            let algorithm = format!("{name}, D={dimensions} w={points}");
            Sizing::new(algorithm, Demand { header_bits, steps }, move || Self::new(score, points))
        };
        let scores = [Score::Product, Score::Sum]
            .into_iter()
            .filter(move |it| wanted.is_none_or(|wanted| wanted == *it));
        scores.flat_map(move |score| (1..=MAX_POINTS).rev().map(move |points| sizing(score, points)))
    }

    /// Those of the rows, given as a list of fields for each dimension, that no stored point beats.
    pub fn undominated(&self, fields: &[Vec<i64>]) -> Vec<u32> {
        let mut escapes = vec![u8::from(self.points.is_empty()); fields[0].len()];
        for (values, &bound) in fields.iter().zip(self.points.first().map_or(&[][..], |(_, best)| best)) {
            simd::update(&mut escapes, values, |escapes, value| escapes | u8::from(value >= bound));
        }
        self.points.iter().skip(1).fold(flagged_rows(&escapes, true), |rows, (_, point)| {
            select_rows(rows.into_iter(), |row| !beats(point, fields, row))
        })
    }

    /// Like `undominated`, and stores the rows that score high enough.
    pub fn prune(&mut self, fields: &[Vec<i64>]) -> Vec<u32> {
        if self.origin.is_empty() {
            let least = |values: &Vec<i64>| values.iter().copied().filter(|value| *value > i64::MIN).min();
            self.origin = fields.iter().map(|values| least(values).unwrap_or(0)).collect();
        }
        let mut rows = self.undominated(fields);
        rows.retain(|&row| {
            let row = row as usize;
            if self.points.iter().any(|(_, point)| beats(point, fields, row)) {
                return false;
            }
            let offsets = fields
                .iter()
                .zip(&self.origin)
                .map(|(values, &origin)| values[row].max(origin).abs_diff(origin));
            let score =
                offsets.map(|offset| if self.score == Score::Sum { offset } else { logarithm(offset) });
            let score = score.fold(0, u64::saturating_add);
            let rank = self.points.partition_point(|(other, _)| *other > score);
            if rank < self.capacity && self.points.get(rank).is_none_or(|(other, _)| *other < score) {
                self.points.truncate(self.capacity - 1);
                self.points.insert(rank, (score, fields.iter().map(|values| values[row]).collect()));
            }
            true
        });
        rows
    }
}

#[inline(always)]
fn beats(point: &[i64], fields: &[Vec<i64>], row: usize) -> bool {
    point.iter().zip(fields).fold(true, |beats, (bound, values)| beats & (*bound > values[row]))
}
