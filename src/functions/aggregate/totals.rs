//! Exact sums of integers and numerics.
//!
//! Values are added in 64 bits for as long as their bounds prove that no total can overflow, and the
//! totals then move into `Numeric`s.

use offload_plan::{Numeric, Result, Type};
use offload_vector::{Column, Data, Decimals, Flags, Ints, simd};

use super::descriptor::{Accumulator, Groups};
use crate::environment::Environment;

/// With this few groups, consecutive rows often hit one total, and each addition waits for the last.
const FEW_GROUPS: usize = 16;
const LANES: usize = 4;
/// With this few, it is quicker to add every value to every total, masked, on whole registers.
const MASKED_GROUPS: usize = 4;

fn is_masked(totals: &[i64]) -> bool {
    (2..=MASKED_GROUPS).contains(&totals.len()) && simd::Level::current() > simd::Level::Portable
}

#[inline(always)]
fn add_masked<T>(totals: &mut [i64], ids: &[u32], values: impl Iterator<Item = T>)
where
    T: Copy + Default + Into<i64> + std::ops::AddAssign,
{
    let sums = simd::vectorized(
        #[inline(always)]
        || {
            let mut sums = [T::default(); MASKED_GROUPS];
            for (&id, value) in ids.iter().zip(values) {
                for (group, sum) in sums.iter_mut().enumerate() {
                    *sum += if id == group as u32 { value } else { T::default() };
                }
            }
            sums
        },
    );
    totals.iter_mut().zip(sums).for_each(|(total, sum)| *total += sum.into());
}

pub fn count_by_group(totals: &mut [i64], ids: &[u32], rows: usize) {
    match is_masked(totals) {
        true => add_masked(totals, ids, ids.iter().map(|_| 1u32)),
        false => add_by_group(totals, ids, std::iter::repeat_n(1, rows)),
    }
}

/// Adds each value to its group's total. Without `ids`, there is one group.
#[inline]
pub fn add_by_group(totals: &mut [i64], ids: &[u32], mut values: impl Iterator<Item = i64>) {
    if let [only] = totals {
        *only += simd::vectorized(
            #[inline(always)]
            || values.sum::<i64>(),
        );
        return;
    }
    let mut rest = ids;
    if totals.len() <= FEW_GROUPS {
        let (blocks, mut lanes);
        ((blocks, rest), lanes) = (ids.as_chunks::<LANES>(), [[0i64; FEW_GROUPS]; LANES]);
        for block in blocks {
            for (lane, id) in lanes.iter_mut().zip(block) {
                lane[*id as usize % FEW_GROUPS] += values.next().unwrap_or(0);
            }
        }
        totals
            .iter_mut()
            .enumerate()
            .for_each(|(group, total)| *total += lanes.iter().map(|lane| lane[group]).sum::<i64>());
    }
    rest.iter().zip(values).for_each(|(&id, value)| totals[id as usize] += value);
}

/// The group of a row, where an empty list of ids means the only group.
#[inline(always)]
pub fn group_of(ids: &[u32], row: usize) -> usize {
    ids.get(row).map_or(0, |&id| id as usize)
}

#[derive(Default)]
pub struct Sum {
    /// In units of `10^-scale`.
    narrow: Vec<i64>,
    scale: u32,
    /// No narrow total exceeds this in magnitude.
    bound: u64,
    /// The rest of each total; shorter than `narrow` where that is zero.
    wide: Vec<Numeric>,
    /// For each group, one more than the greatest display scale among its narrow values, or 0 without
    /// any. Absent while that is `scale + 1` for all.
    shown: Option<Vec<u8>>,
    /// Which groups have had a value in `wide`.
    has_wide: Vec<u8>,
}

impl Sum {
    fn add(&mut self, values: &Column, ids: &[u32], groups: usize) {
        let (units, scale, shown) = match &values.data {
            Data::Int(ints) => (ints, 0, None),
            Data::Decimal(Decimals { units, scale, shown }) => (units, *scale, shown.as_deref()),
            _ => return self.add_wide(values, ids, groups),
        };
        let Some(growth) = units
            .bounds
            .magnitude()
            .checked_mul(units.values.len() as u64)
            // Widening goes over all groups, so it must be rare.
            .filter(|growth| *growth <= i64::MAX as u64 / (1 + groups / units.values.len().max(1)) as u64)
        else {
            return self.add_wide(values, ids, groups);
        };
        if scale != self.scale || self.bound + growth > i64::MAX as u64 {
            self.widen();
            self.scale = scale;
        }
        self.bound += growth;
        let valid = values.valid.as_deref().filter(|valid| valid.contains(&0));
        if valid.is_some() || shown.is_some() || self.shown.is_some() {
            let greatest = self.track_scales(groups);
            let mut scales = shown.map_or_else(
                || vec![scale as u8 + 1; units.values.len()],
                |shown| simd::map(shown, |scale| scale + 1),
            );
            if let Some(valid) = valid {
                simd::update(&mut scales, valid, |scale, valid| scale * valid);
            }
            if ids.is_empty() {
                greatest[0] = simd::reduce(&scales, greatest[0], u8::max);
            }
            // It seldom grows, and a store for each row would hold up the next row of its group.
            for (&id, &scale) in ids.iter().zip(&scales) {
                if greatest[id as usize] < scale {
                    greatest[id as usize] = scale;
                }
            }
        }
        self.narrow.resize(groups, 0);
        match valid {
            Some(valid) => add_by_group(
                &mut self.narrow,
                ids,
                units.values.iter().zip(valid).map(|(value, &valid)| value * i64::from(valid)),
            ),
            None if is_masked(&self.narrow) => {
                add_masked(&mut self.narrow, ids, units.values.iter().copied())
            }
            None => add_by_group(&mut self.narrow, ids, units.values.iter().copied()),
        }
    }

    fn track_scales(&mut self, groups: usize) -> &mut [u8] {
        let shown = self.shown.get_or_insert_with(|| vec![self.scale as u8 + 1; self.narrow.len()]);
        shown.resize(groups, 0);
        shown
    }

    #[inline(always)]
    fn add_to(&mut self, group: usize, value: &Numeric) {
        match (&mut self.wide[group], value) {
            (Numeric::Small { units, scale }, Numeric::Small { units: more, scale: own })
                if scale == own && units.checked_add(*more).is_some() =>
            {
                *units += more
            }
            (total, _) => *total = total.plus(value),
        }
        self.has_wide[group] = 1;
    }

    fn grow_wide(&mut self, groups: usize) {
        self.wide.resize(groups.max(self.wide.len()), Numeric::ZERO);
        self.has_wide.resize(self.wide.len(), 0);
    }

    fn add_wide(&mut self, values: &Column, ids: &[u32], groups: usize) {
        self.track_scales(groups);
        self.narrow.resize(groups, 0);
        self.grow_wide(groups);
        let rows = (0..values.len()).filter(|&row| values.is_valid(row));
        match &values.data {
            Data::Int(ints) => rows.for_each(|row| self.add_to(group_of(ids, row), &ints.values[row].into())),
            Data::Decimal(decimals) => {
                rows.for_each(|row| self.add_to(group_of(ids, row), &decimals.get(row)))
            }
            _ => rows.for_each(|row| self.add_to(group_of(ids, row), &values.numeric(row))),
        }
    }

    fn narrow_totals(&mut self) -> (Decimals, Option<Flags>) {
        let units = Ints::from(std::mem::take(&mut self.narrow));
        let shown = self.shown.take();
        let valid = shown.as_ref().map(|shown| simd::map(shown, |scale| u8::from(scale > 0)).into());
        let own = self.scale as u8;
        let shown = shown.map(|shown| simd::map(&shown, |scale| if scale == 0 { own } else { scale - 1 }));
        let shown = shown.filter(|shown| shown.iter().any(|&scale| scale != own)).map(Into::into);
        (Decimals { units, scale: self.scale, shown }, valid)
    }

    /// Moves the narrow totals into the wide ones.
    fn widen(&mut self) {
        let groups = self.narrow.len();
        if groups > 0 {
            let (totals, valid) = self.narrow_totals();
            self.grow_wide(groups);
            for group in (0..groups).filter(|&group| valid.as_ref().is_none_or(|valid| valid[group] != 0)) {
                self.add_to(group, &totals.get(group));
            }
            self.narrow = vec![0; groups];
            self.shown = Some(vec![0; groups]);
            self.bound = 0;
        }
    }
}

impl Accumulator for Sum {
    fn update(&mut self, values: &Column, groups: Groups, _: &dyn Environment) -> Result<()> {
        self.add(values, groups.ids, groups.count);
        Ok(())
    }

    fn finish(mut self: Box<Self>, _: &Column, ty: Type) -> Result<Column> {
        if self.wide.is_empty() {
            let (totals, valid) = self.narrow_totals();
            return Ok(Column {
                data: if ty == Type::Numeric { Data::Decimal(totals) } else { Data::Int(totals.units) },
                valid,
            });
        }
        self.widen();
        let totals = self.wide.into_iter();
        let data = match ty {
            Type::Numeric => Data::numerics(totals.map(Numeric::storable).collect::<Result<_, _>>()?),
            _ => Data::Int(totals.map(|total| total.to_integer(ty)).collect::<Result<Vec<_>, _>>()?.into()),
        };
        Ok(Column { data, valid: Some(self.has_wide.into()) })
    }
}
