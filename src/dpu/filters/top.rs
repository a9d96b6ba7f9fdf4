//! A top-N's filter, whose floor also reaches the scan, where it spares the decoding of other columns.

use std::ops::Range;
use std::sync::atomic::AtomicI64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};

use offload_store::{IntVector, Vector};
use offload_vector::{Bounds, Column, Mask, flagged_rows, simd};

use super::fields::Projection;
use super::meter::Meter;
use crate::runtime::lock;

pub trait TopAlgorithm: Send {
    /// The rows to forward: at least the `n` with the greatest fields, and all that tie with the last of them.
    fn prune(&mut self, fields: &[i64]) -> Vec<u32>;

    /// No row with a lesser field is among the top.
    fn floor(&self) -> i64;

    /// Asked once the input has ended: whether it may have lost a row, so that the input must be read again without it.
    fn has_failed(&self) -> bool;
}

pub struct TopFilter {
    pub projection: Projection,
    pub meter: Arc<Meter>,
    algorithm: Mutex<Box<dyn TopAlgorithm>>,
    floor: AtomicI64,
}

impl TopFilter {
    pub fn new(projection: Projection, algorithm: Box<dyn TopAlgorithm>, meter: Arc<Meter>) -> Self {
        Self { projection, meter, algorithm: Mutex::new(algorithm), floor: AtomicI64::new(i64::MIN) }
    }

    pub fn prune(&self, key: &Column) -> Vec<u32> {
        let fields = self.projection.fields(key);
        let mut algorithm = lock(&self.algorithm);
        let forwarded = algorithm.prune(&fields);
        self.floor.store(algorithm.floor(), Relaxed);
        forwarded
    }

    pub fn has_failed(&self) -> bool {
        lock(&self.algorithm).has_failed()
    }

    fn floor(&self) -> Option<i64> {
        Some(self.floor.load(Relaxed)).filter(|floor| *floor > i64::MIN && self.meter.admits(0))
    }

    /// A tile's ordinals, and those that reach `floor`, if no other row does.
    fn wanted<'a>(&self, floor: i64, vector: &'a Vector, tile: usize) -> Option<(&'a IntVector, Bounds)> {
        let key = &self.projection.key;
        let is_direct = vector.dictionary().is_none() && self.projection.counts_in(vector.scale());
        let ints = vector.ordinals(tile).filter(|_| is_direct && !(key.nulls_first && vector.has_nulls()))?;
        let all = Bounds { min: i64::MIN, max: i64::MAX };
        Some((
            ints,
            if key.descending { Bounds { min: floor, ..all } } else { Bounds { max: !floor, ..all } },
        ))
    }

    /// Whether their bounds put all of some tiles below the floor. They then count as so many pruned `rows`.
    pub fn excludes(&self, vector: &Vector, mut tiles: Range<usize>, rows: usize) -> bool {
        let is_below = |floor, tile| {
            self.wanted(floor, vector, tile).is_some_and(|(ints, range)| !range.overlaps(ints.zone(tile)))
        };
        let is_excluded = self.floor().is_some_and(|floor| tiles.all(|tile| is_below(floor, tile)));
        if is_excluded {
            self.meter.record(rows, 0);
        }
        is_excluded
    }

    /// Drops the rows of a tile that are below the floor, if that takes no decoding. Tells whether it is done.
    pub fn mask(&self, vector: &Vector, tile: usize, mask: &mut Mask) -> bool {
        let Some(floor) = self.floor() else { return true };
        let Some((ints, range)) = self.wanted(floor, vector, tile) else { return false };
        let before = mask.count();
        vector.keep_valid(tile, mask);
        ints.keep_range(tile, range, mask);
        self.meter.record(before - mask.count(), 0);
        true
    }

    /// Those of the chosen rows of a tile, or of all, that are not below the floor.
    pub fn select(&self, vector: &Vector, tile: usize, rows: Option<Vec<u32>>) -> Option<Vec<u32>> {
        let Some(floor) = self.floor().filter(|_| rows.as_ref().is_none_or(|rows| !rows.is_empty())) else {
            return rows;
        };
        let fields = self.projection.fields(&vector.decode(tile, rows.as_deref().into()));
        let kept = flagged_rows(&simd::map(&fields, |field| u8::from(field >= floor)), true);
        self.meter.record(fields.len() - kept.len(), 0);
        Some(rows.map(|rows| simd::gather(&rows, &kept)).unwrap_or(kept))
    }
}
