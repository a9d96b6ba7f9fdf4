//! Filters that an operator fills, and that drop rows long before they would reach it: a join's keys, a top-N's
//! threshold, and the best points of a skyline.
//!
//! Passing too many rows is always safe, so a filter may be small, may rest, and may be left out.

mod bloom;
mod fields;
mod keys;
mod meter;
mod skyline;
mod thresholds;
mod top;

use std::sync::Arc;

use offload_plan::SortKey;

use crate::runtime::Memory;
pub use bloom::Bloom;
pub use fields::{Projection, bits_of};
pub use keys::{Bitmap, JoinKeys, KeyFilter, KeyValues, MeteredFilter};
pub use meter::Meter;
pub use skyline::{Score, SkylineAlgorithm, SkylineFilter, SkylinePoints, Undominated};
pub use thresholds::Thresholds;
pub use top::{TopAlgorithm, TopFilter};

/// On a CPU, a filter rests while it forwards more than this share.
pub const MOST_FORWARDED: f64 = 0.75;
const SKYLINE_POINTS: usize = 8;

/// Chooses the form and the size of each filter that a plan asks for.
pub trait Filters {
    fn for_join(&self, keys: JoinKeys, memory: &Memory) -> Option<MeteredFilter>;

    /// For a sort that keeps `count` rows, and whose first key is `key`.
    fn for_top(&self, key: &SortKey, count: usize, memory: &Memory) -> Option<TopFilter>;

    fn for_skyline(&self, dimensions: &[SortKey], memory: &Memory) -> Option<SkylineFilter>;
}

/// The executor's own choice, which only memory limits.
pub struct CpuFilters;

fn meter() -> Arc<Meter> {
    Arc::new(Meter::new(MOST_FORWARDED))
}

/// Whether a filter of this size leaves the query most of the memory that it has left.
pub fn is_affordable(bytes: usize, memory: &Memory) -> bool {
    memory.can_take(4 * bytes)
}

impl Filters for CpuFilters {
    fn for_join(&self, keys: JoinKeys, memory: &Memory) -> Option<MeteredFilter> {
        let sparse = || {
            let values = keys.values();
            if values.bitmap_bytes().is_some_and(|bytes| is_affordable(bytes, memory)) {
                return Some(values.into_bitmap());
            }
            let words = Bloom::sizes(values.count()).find(|words| is_affordable(8 * words, memory))?;
            Some(values.into_bloom(Bloom::new(true, words)))
        };
        Some((Arc::new(keys.range.map(KeyFilter::Range).or_else(sparse)?), meter()))
    }

    fn for_top(&self, key: &SortKey, count: usize, _: &Memory) -> Option<TopFilter> {
        Some(TopFilter::new(
            Projection::new(key).ok()?,
            Box::new(Thresholds::new(count, Thresholds::MOST)),
            meter(),
        ))
    }

    fn for_skyline(&self, dimensions: &[SortKey], _: &Memory) -> Option<SkylineFilter> {
        Some(SkylineFilter::new(
            dimensions,
            Box::new(SkylinePoints::new(Score::Product, SKYLINE_POINTS)),
            meter(),
        ))
    }
}
