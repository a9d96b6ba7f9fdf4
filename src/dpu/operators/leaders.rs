//! For a limit on each partition of a sort: drops the rows whose first key is behind that of enough others.
//!
//! The sort decides the answer, so a row that is kept needlessly costs only time.

use std::collections::BinaryHeap;

use offload_plan::{Result, SortKey, Type};
use offload_vector::{Batch, Column, GroupIndex, flagged_rows, simd};

use super::ranking::places;

/// With more keys than this, few rows are dropped.
const MAX_KEYS: usize = 1 << 18;
/// What a partition takes, without its keys and places.
const PARTITION_BYTES: usize = 96;

/// What one thread has seen of each partition.
pub struct Leaders {
    count: usize,
    key: SortKey,
    per: usize,
    partitions: GroupIndex,
    /// The places of the first `count` rows, in which less is better.
    best: Vec<BinaryHeap<i64>>,
    /// The last of those, once there are `count`.
    thresholds: Vec<i64>,
    /// The memory that is left for more partitions.
    room: usize,
}

impl Leaders {
    /// `types` are those of the partition's keys. The rows have these first, and then `key`.
    pub fn new(types: &[Type], key: &SortKey, count: usize, room: usize) -> Option<Self> {
        (key.expr.ty != Type::Text && (1..MAX_KEYS).contains(&count)).then(|| Self {
            count,
            key: key.clone(),
            per: types.len(),
            partitions: GroupIndex::new(types.into()),
            best: Vec::new(),
            thresholds: Vec::new(),
            room,
        })
    }

    pub fn is_full(&self) -> bool {
        self.room == 0 || self.best.len() * self.count > MAX_KEYS
    }

    /// The rows that can still be among the first. If they `are_new`, they count as rivals from now on.
    pub fn contenders(&mut self, batch: Batch, are_new: bool) -> Result<Batch> {
        let groups = self.partitions.assign(&batch.columns[..self.per], batch.rows, true, self.room)?;
        let mut groups = groups.expect("the index may be rebuilt");
        groups.resize(batch.rows, 0);
        let key_bytes =
            batch.columns[..self.per].iter().map(Column::bytes).sum::<usize>() / batch.rows.max(1);
        let added = self.partitions.groups() - self.best.len();
        self.room = self.room.saturating_sub(added * (PARTITION_BYTES + key_bytes + 8 * self.count));
        self.best.resize_with(self.partitions.groups(), BinaryHeap::new);
        self.thresholds.resize(self.partitions.groups(), i64::MAX);

        let column = &batch.columns[self.per];
        let (mut places, slack) = places(column);
        if self.key.descending {
            places.iter_mut().for_each(|place| *place = !*place);
        }
        if let Some(valid) = &column.valid {
            let null = if self.key.nulls_first { i64::MIN } else { i64::MAX };
            simd::update(&mut places, valid, |place, valid| if valid != 0 { place } else { null });
        }
        let rivals = groups.iter().map(|group| *group as usize).zip(places.iter().copied());
        match are_new {
            true if self.count == 1 => {
                rivals.for_each(|(group, place)| self.thresholds[group] = place.min(self.thresholds[group]))
            }
            // Rows often come in the key's order, and the best should be met first.
            true if places.first() > places.last() => {
                rivals.rev().for_each(|(group, place)| self.note(group, place))
            }
            true => rivals.for_each(|(group, place)| self.note(group, place)),
            false => {}
        }
        let contends =
            |group: u32, place: i64| u8::from(place.saturating_sub(slack) <= self.thresholds[group as usize]);
        let kept = flagged_rows(&simd::zip(&groups, &places, contends), true);
        Ok(if kept.len() < batch.rows { batch.take(&kept) } else { batch })
    }

    #[inline]
    fn note(&mut self, group: usize, place: i64) {
        if place >= self.thresholds[group] {
            return;
        }
        let best = &mut self.best[group];
        if best.len() < self.count {
            best.push(place);
        } else if let Some(mut last) = best.peek_mut() {
            *last = place;
        }
        if let Some(&last) = best.peek().filter(|_| best.len() == self.count) {
            self.thresholds[group] = last;
        }
    }
}
