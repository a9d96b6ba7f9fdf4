//! The groups of a batch's rows, and the loops that fold values into one state for each.

use offload_vector::{flagged_rows, simd};

/// Runs of this many rows on average are folded on whole registers.
const LONG_RUN: usize = 48;
/// Larger states are fetched so many rows ahead of their use, which takes a fifth off a sum into millions of groups.
const CACHED_BYTES: usize = 4 << 20;
const PREFETCH_DISTANCE: usize = 64;

#[derive(Clone, Copy)]
pub struct Groups<'a> {
    /// Each is below `count`. Empty if there are no keys, and so one group.
    ids: &'a [u32],
    count: usize,
    /// Where each run of equal ids ends, if they are long, as when rows and keys both follow the time.
    ends: &'a [u32],
    /// Which groups have had a row before these, unless all that were counted then have.
    occupied: Option<&'a [u8]>,
}

/// The ends of the runs of equal ids, or none if they are short.
pub fn long_runs(ids: &[u32]) -> Vec<u32> {
    let is_run = |at: usize| ids[at..at + LONG_RUN / 4].iter().all(|id| *id == ids[at]);
    if ids.len() < 2 * LONG_RUN || !(is_run(0) || is_run(ids.len() / 2)) {
        return Vec::new();
    }
    let mut ends = flagged_rows(&simd::map_pairs(ids, |earlier, later| u8::from(earlier != later)), true);
    if LONG_RUN * ends.len() > ids.len() {
        return Vec::new();
    }
    ends.iter_mut().for_each(|end| *end += 1);
    ends.push(ids.len() as u32);
    ends
}

impl<'a> Groups<'a> {
    /// `ends` are the `long_runs` of `ids`.
    pub fn new(ids: &'a [u32], count: usize, ends: &'a [u32]) -> Self {
        assert!(
            ids.is_empty() || (simd::reduce(ids, 0, u32::max) as usize) < count,
            "a group is out of bounds"
        );
        Self { ids, count, ends, occupied: None }
    }

    /// For groups that are counted before they have a row. The results of those that never get one are not used.
    pub fn with_vacancies(self, occupied: Option<&'a [u8]>) -> Self {
        Self { occupied, ..self }
    }

    pub fn occupied(self) -> Option<&'a [u8]> {
        self.occupied
    }

    pub fn ids(self) -> &'a [u32] {
        self.ids
    }

    pub fn count(self) -> usize {
        self.count
    }

    #[inline(always)]
    pub fn of(self, row: usize) -> usize {
        self.ids.get(row).map_or(0, |&id| id as usize)
    }

    /// Gives `take` each group with a stretch of its rows, if they come in long runs. Tells whether they do.
    #[inline]
    pub fn by_runs(self, rows: usize, mut take: impl FnMut(usize, std::ops::Range<usize>)) -> bool {
        if self.count == 1 {
            take(0, 0..rows);
            return true;
        }
        let mut start = 0;
        for end in self.ends.iter().map(|end| *end as usize) {
            take(self.of(start), std::mem::replace(&mut start, end)..end);
        }
        !self.ends.is_empty()
    }

    /// Like `by_runs`, and folds each run's values into its state.
    #[inline]
    pub fn fold_runs<T: Copy>(self, states: &mut [T], values: &[T], fold: impl Fn(T, T) -> T + Copy) -> bool {
        self.by_runs(values.len(), |group, rows| {
            states[group] = simd::reduce(&values[rows], states[group], fold)
        })
    }

    /// Calls `update` for each row, with its group's state. There must be keys.
    #[inline]
    pub fn scatter<S, V: Copy>(self, states: &mut [S], values: &[V], update: impl Fn(&mut S, V)) {
        assert!(states.len() >= self.count && values.len() == self.ids.len());
        if size_of_val(states) > CACHED_BYTES {
            for (row, (&id, &value)) in self.ids.iter().zip(values).enumerate() {
                let later = self.ids[(row + PREFETCH_DISTANCE).min(values.len() - 1)];
                simd::prefetch(states.as_ptr().wrapping_add(later as usize));
                update(&mut states[id as usize], value);
            }
            return;
        }
        for (&id, &value) in self.ids.iter().zip(values) {
            // SAFETY: ids are below the count. Without a check for each, a sum takes a quarter less time.
            update(unsafe { states.get_unchecked_mut(id as usize) }, value);
        }
    }

    /// Raises each group's state to the greatest of its values.
    #[inline]
    pub fn keep_greatest<T: Copy + Ord>(self, states: &mut [T], values: &[T]) {
        if self.fold_runs(states, values, T::max) {
            return;
        }
        if 4 * self.count >= values.len() {
            return self.scatter(states, values, |state, value| *state = value.max(*state));
        }
        // It seldom grows, and a store for each row would hold up the next row of its group.
        self.scatter(states, values, |state, value| {
            if value > *state {
                std::hint::cold_path();
                *state = value;
            }
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::aggregate::totals::{add_by_group, count_by_group};

    #[test]
    fn every_loop_folds_as_one_row_at_a_time_does() {
        let mut random = fastrand::Rng::with_seed(1);
        for (count, longest) in
            [1, 3, 9, 40, 900].into_iter().flat_map(|count| [1, 30, 400].map(|run| (count, run)))
        {
            let run = |_| std::iter::repeat_n(random.u32(..count), random.usize(1..=longest));
            let ids: Vec<u32> = (0..).flat_map(run).take(2001).collect();
            let values: Vec<i64> = ids.iter().map(|_| random.i64(-999..999)).collect();
            let ends = long_runs(&ids);
            assert!(longest < 400 || !ends.is_empty());
            let groups = Groups::new(&ids, count as usize, &ends);
            let [mut sums, mut sizes, mut greatest] = [(); 3].map(|()| vec![0; count as usize]);
            add_by_group(&mut sums, groups, &values);
            count_by_group(&mut sizes, groups, ids.len());
            groups.keep_greatest(&mut greatest, &values);
            for group in 0..count as usize {
                let own = || (0..ids.len()).filter(|row| groups.of(*row) == group).map(|row| values[row]);
                let expected = [own().sum(), own().count() as i64, own().fold(0, i64::max)];
                assert_eq!([sums[group], sizes[group], greatest[group]], expected);
            }
        }
    }
}
