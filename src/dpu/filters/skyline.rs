//! Skyline: keeps the `w` points with the highest scores, and prunes each row that one of them beats in every field.
//!
//! The score only chooses the points, with one comparison for each. It has no part in the decision to prune.

use std::sync::{Arc, Mutex};

use offload_plan::SortKey;
use offload_vector::{flagged_rows, select_rows, simd};

use super::fields::Projection;
use super::meter::Meter;

/// A logarithm is the place of the highest bit, and a fraction from this many bits below it.
const LOG_BITS: u32 = 16;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Score {
    Sum,
    /// A sum of approximate logarithms, which does not favour the dimension with the widest range.
    Product,
}

/// Those of some rows, given as a list of fields for each dimension, that no stored point beats.
pub type Undominated = Box<dyn Fn(&[Vec<i64>]) -> Vec<u32> + Sync>;

pub trait SkylineAlgorithm: Send {
    /// As `Undominated`, and stores the rows that score high enough.
    fn prune(&mut self, fields: &[Vec<i64>]) -> Vec<u32>;

    /// With the points that it has now.
    fn finished(&self) -> Undominated;
}

#[derive(Clone)]
pub struct SkylinePoints {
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

impl SkylinePoints {
    pub fn new(score: Score, points: usize) -> Self {
        Self { score, capacity: points, origin: Vec::new(), points: Vec::new() }
    }

    fn undominated(&self, fields: &[Vec<i64>]) -> Vec<u32> {
        let mut escapes = vec![u8::from(self.points.is_empty()); fields[0].len()];
        for (values, &bound) in fields.iter().zip(self.points.first().map_or(&[][..], |(_, best)| best)) {
            simd::update(&mut escapes, values, |escapes, value| escapes | u8::from(value >= bound));
        }
        self.points.iter().skip(1).fold(flagged_rows(&escapes, true), |rows, (_, point)| {
            select_rows(rows.into_iter(), |row| !beats(point, fields, row))
        })
    }
}

impl SkylineAlgorithm for SkylinePoints {
    fn finished(&self) -> Undominated {
        let points = self.clone();
        Box::new(move |fields| points.undominated(fields))
    }

    fn prune(&mut self, fields: &[Vec<i64>]) -> Vec<u32> {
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

/// The points that the threads share, and how each dimension becomes a field.
pub struct SkylineFilter {
    pub points: Mutex<Box<dyn SkylineAlgorithm>>,
    pub projections: Vec<Projection>,
    pub meter: Arc<Meter>,
}

impl SkylineFilter {
    pub fn new(dimensions: &[SortKey], points: Box<dyn SkylineAlgorithm>, meter: Arc<Meter>) -> Self {
        Self {
            points: Mutex::new(points),
            projections: dimensions.iter().flat_map(Projection::new).collect(),
            meter,
        }
    }
}
