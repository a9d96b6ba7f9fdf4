//! The build side of a join on inequalities, sorted within each key so that a probe row's candidates are one stretch
//! of it.
//!
//! The stretch may hold rows that do not match, since the whole condition is tested on each pair anyway.

use std::ops::Range;

use offload_plan::interrupt::Paced;
use offload_plan::{Expr, Result, SortKey};
use offload_vector::{Column, NO_ROW, simd};

use crate::operators::ranking::{Sorter, places};

pub struct SortedRows {
    pub rows: Vec<u32>,
    /// The rows of slot `i` are `rows[starts[i]..starts[i + 1]]`.
    starts: Vec<usize>,
    /// For each inequality: whether the build side is the lower one, and at each row the least value from there
    /// to the end of its slot if so, or else the greatest up to there. Either way they ascend within a slot.
    envelopes: Vec<(bool, Vec<i64>)>,
}

impl SortedRows {
    /// `slots` has that of each row's keys.
    pub fn new(bounds: &[(&Column, bool)], slots: &[u32], sorter: &Sorter) -> Result<Self> {
        let key = SortKey::any_order(Expr::boolean(true));
        let mut by_value = sorter.rank([(&key, bounds[0].0)], slots.len())?.sorted(usize::MAX)?;
        let is_valid =
            |row: usize| slots[row] != NO_ROW && bounds.iter().all(|(column, _)| column.is_valid(row));
        by_value.retain(|&row| is_valid(row as usize));

        let count = slots.iter().filter(|&&slot| slot != NO_ROW).max().map_or(0, |last| *last as usize + 1);
        let mut starts = vec![0; count + 1];
        by_value.iter().paced().for_each(|&row| starts[slots[row as usize] as usize] += 1);
        (1..=count).for_each(|slot| starts[slot] += starts[slot - 1]);
        let mut rows = vec![0; by_value.len()];
        for &row in by_value.iter().rev().paced() {
            let start = &mut starts[slots[row as usize] as usize];
            *start -= 1;
            rows[*start] = row;
        }

        let envelope = |&(column, is_lower): &(&Column, bool)| {
            let mut values = simd::gather(&places(column).0, &rows);
            for slot in starts.windows(2).paced() {
                let own = &mut values[slot[0]..slot[1]];
                if is_lower {
                    (1..own.len()).rev().for_each(|row| own[row - 1] = own[row - 1].min(own[row]));
                } else {
                    (1..own.len()).for_each(|row| own[row] = own[row].max(own[row - 1]));
                }
            }
            (is_lower, values)
        };
        Ok(Self { envelopes: bounds.iter().map(envelope).collect(), rows, starts })
    }

    /// The stretch of `rows` that each probe row can match, given its slot and its side of each inequality.
    pub fn candidates(&self, slots: &[u32], probe: &[Column]) -> Vec<Range<usize>> {
        let of_slot =
            |&slot: &u32| self.starts.get(slot as usize..slot as usize + 2).map_or(0..0, |it| it[0]..it[1]);
        let mut stretches: Vec<_> = slots.iter().map(of_slot).collect();
        for (column, (is_lower, envelope)) in probe.iter().zip(&self.envelopes) {
            let (places, slack) = places(column);
            for (row, (stretch, place)) in stretches.iter_mut().zip(places).enumerate() {
                let own = &envelope[stretch.clone()];
                if !column.is_valid(row) {
                    stretch.end = stretch.start;
                } else if *is_lower {
                    stretch.end =
                        stretch.start + own.partition_point(|&least| least <= place.saturating_add(slack));
                } else {
                    stretch.start += own.partition_point(|&most| most < place.saturating_sub(slack));
                }
            }
        }
        stretches
    }

    /// Takes `count` rows off one end of a stretch, and those that tie with them in the first inequality's value.
    pub fn take_nearest(&self, stretch: &mut Range<usize>, count: usize, descending: bool) -> &[u32] {
        let values = &self.envelopes[0].1[stretch.clone()];
        let Range { start, end } = *stretch;
        if values.len() <= count {
            stretch.end = start;
            &self.rows[start..end]
        } else if descending {
            let (rest, last) = (&values[..values.len() - count], values[values.len() - count]);
            let has_ties = rest[rest.len() - 1] == last;
            stretch.end =
                start + if has_ties { rest.partition_point(|&value| value < last) } else { rest.len() };
            &self.rows[stretch.end..end]
        } else {
            let (rest, last) = (&values[count..], values[count - 1]);
            stretch.start +=
                count + if rest[0] == last { rest.partition_point(|&value| value <= last) } else { 0 };
            &self.rows[start..stretch.start]
        }
    }
}
