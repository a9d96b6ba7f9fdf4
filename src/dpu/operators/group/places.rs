//! Groups by one integer whose values fill most of a range, such as a foreign key. A key's place in the range is then its
//! group, so there is no index to search, and the groups come out in order, which makes them cheap to merge.

use offload_vector::{Batch, Bounds, Column, Data, Ints, Packing, Part, flagged_rows, simd};

/// An index of fewer places stays in the cache.
const FEWEST: u64 = 4096;
/// The states of all places may take this many bytes. Far beyond the last cache, partitioning first is quicker.
pub const MOST_BYTES: usize = 64 << 20;
/// The first rows miss the ends of the range by less than this part of it.
const MARGIN: u64 = 256;

pub struct Places {
    /// Its one key has a last place for null.
    packing: Packing,
    occupied: Vec<u8>,
}

impl Places {
    /// For the keys of a column that is all there is, unless there would be more places than rows.
    pub fn for_all(keys: &Column) -> Option<Self> {
        let bounds = Bounds::of(&keys.ints().values);
        (FEWEST..keys.len() as u64).contains(&bounds.span()).then(|| Self::new(bounds))
    }

    /// For a stream with `keys` next, of which the `rows` so far have had so many `groups` within `reach`. Nothing if it
    /// needs more than `most` places, if keys move through their range, or if they repeat more often than half of it
    /// would explain.
    pub fn for_stream(keys: &Column, reach: Bounds, rows: usize, groups: usize, most: usize) -> Option<Self> {
        (FEWEST..most as u64).contains(&reach.span()).then_some(())?;
        let half = reach.span() as f64 / 2.0;
        (groups as f64 >= -half * (-(rows as f64) / half).exp_m1()).then_some(())?;
        let next = Bounds::of(&keys.ints().values);
        let all @ Bounds { min, max } = reach.union(next);
        (next.span() >= all.span() / 8 * 7).then_some(())?;
        let margin = all.span() / MARGIN;
        let bounds =
            Bounds { min: min.saturating_sub_unsigned(margin), max: max.saturating_add_unsigned(margin) };
        (bounds.span() < most as u64).then(|| Self::new(bounds))
    }

    fn new(bounds: Bounds) -> Self {
        Self {
            packing: Packing { keys: vec![(bounds, true)] },
            occupied: vec![0; bounds.span() as usize + 2],
        }
    }

    fn bounds(&self) -> Bounds {
        self.packing.keys[0].0
    }

    pub fn occupied(&self) -> &[u8] {
        &self.occupied
    }

    /// The place of each key, unless one has none.
    pub fn of(&self, keys: &Column) -> Option<Vec<u32>> {
        let ints = keys.ints();
        let fits = self.bounds().contains(ints.bounds) || self.bounds().contains(Bounds::of(&ints.values));
        fits.then(|| self.packing.pack(&[Part::new(ints.clone(), keys.valid.as_deref())], keys.len()))
    }

    pub fn occupy(&mut self, places: &[u32]) {
        let occupied = &mut self.occupied[..];
        places.iter().for_each(|place| occupied[*place as usize] = 1);
    }

    /// The keys of the occupied places, followed by their rows of `results`.
    pub fn into_run(self, results: Vec<Column>) -> Batch {
        let Bounds { min, max } = self.bounds();
        let places = flagged_rows(&self.occupied, true);
        let values = simd::map(&places, |place| min.wrapping_add(i64::from(place).min(max - min)));
        let bounds = Bounds { min: values[0], max: values[values.len() - 1] };
        let null = self.occupied.len() as u32 - 1;
        let valid = (places.last() == Some(&null))
            .then(|| simd::map(&places, |place| u8::from(place != null)).into());
        let keys = Column { data: Data::Int(Ints { values: values.into(), bounds }), valid };
        let columns =
            [keys].into_iter().chain(results.into_iter().map(|column| column.take(&places))).collect();
        Batch { rows: places.len(), columns }
    }
}

#[cfg(test)]
mod tests {
    use offload_plan::Value;

    use super::*;

    fn column(keys: impl Iterator<Item = i64>) -> Column {
        Data::Int(Vec::from_iter(keys).into()).into()
    }

    #[test]
    fn only_keys_that_are_spread_over_a_lasting_range_get_places() {
        let reach = Bounds { min: 0, max: 99_999 };
        let spread = column((0..2000).map(|row| row * 50));
        let is_placed = |keys, groups, most| Places::for_stream(keys, reach, 20_000, groups, most).is_some();
        assert!(is_placed(&spread, 18_100, 200_000));
        assert!(!is_placed(&spread, 9000, 200_000));
        assert!(!is_placed(&spread, 18_100, 100_000));
        assert!(!is_placed(&column((0..2000).map(|row| 100_000 + row * 50)), 18_100, 900_000));
    }

    #[test]
    fn the_run_has_each_key_that_came_and_null_last() {
        for max in [5000, i64::MAX] {
            let mut places = Places::new(Bounds { min: max - 9, max });
            let keys = column([max, max - 9, max - 4, max].into_iter());
            let ids = places.of(&Column { valid: Some(vec![1, 1, 0, 1].into()), ..keys }).unwrap();
            assert!(places.of(&column([max - 10].into_iter())).is_none());
            places.occupy(&ids);
            let run = places.into_run(vec![column(0..11)]);
            let values = |at: usize| Vec::from_iter((0..run.rows).map(|row| run.columns[at].value(row)));
            assert_eq!(values(0), [Value::Int(max - 9), Value::Int(max), Value::Null]);
            assert_eq!(values(1), [0, 9, 10].map(Value::Int));
        }
    }
}
