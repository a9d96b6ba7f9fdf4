//! Exact sums of integers and numerics.
//!
//! Values are added in 64 bits for as long as their bounds prove that no total can overflow, and the
//! totals then move into `Numeric`s.

use offload_plan::{Numeric, Result, Type};
use offload_vector::{Column, Data, Decimals, Flags, Ints, simd};

use super::descriptor::Accumulator;
use super::groups::Groups;
use crate::environment::Environment;

/// With this few groups, it is quicker to add every value to every total, masked, on whole registers.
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

pub fn count_by_group(totals: &mut [i64], groups: Groups, rows: usize) {
    if groups.by_runs(rows, |group, rows| totals[group] += rows.len() as i64) {
        return;
    }
    match is_masked(totals) {
        true => add_masked(totals, groups.ids(), groups.ids().iter().map(|_| 1u32)),
        false => groups.scatter(totals, groups.ids(), |total, _| *total += 1),
    }
}

/// Adds each value to its group's total.
pub fn add_by_group(totals: &mut [i64], groups: Groups, values: &[i64]) {
    if groups.fold_runs(totals, values, i64::wrapping_add) {
        return;
    }
    match is_masked(totals) {
        true => add_masked(totals, groups.ids(), values.iter().copied()),
        false => groups.scatter(totals, values, |total, value| *total += value),
    }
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
    fn add(&mut self, values: &Column, groups: Groups) {
        let (units, scale, shown) = match &values.data {
            Data::Int(ints) => (ints, 0, None),
            Data::Decimal(Decimals { units, scale, shown }) => (units, *scale, shown.as_deref()),
            _ => return self.add_wide(values, groups),
        };
        let Some(growth) = units
            .bounds
            .magnitude()
            .checked_mul(units.values.len() as u64)
            // Widening goes over all groups, so it must be rare.
            .filter(|growth| {
                *growth <= i64::MAX as u64 / (1 + groups.count() / units.values.len().max(1)) as u64
            })
        else {
            return self.add_wide(values, groups);
        };
        if scale != self.scale || self.bound + growth > i64::MAX as u64 {
            if groups.occupied().is_some() && !self.narrow.is_empty() {
                self.track_scales(groups);
            }
            self.widen();
            self.scale = scale;
        }
        self.bound += growth;
        let valid = values.valid.as_deref().filter(|valid| valid.contains(&0));
        if valid.is_some() || shown.is_some() || self.shown.is_some() {
            self.note_scales(groups, units.values.len(), shown, valid);
        }
        self.narrow.resize(groups.count(), 0);
        let zeroed =
            valid.map(|valid| simd::zip(&units.values, valid, |value, valid| value & -i64::from(valid)));
        add_by_group(&mut self.narrow, groups, zeroed.as_deref().unwrap_or(&units.values));
    }

    /// For `rows` values at the totals' scale.
    fn note_scales(&mut self, groups: Groups, rows: usize, shown: Option<&[u8]>, valid: Option<&[u8]>) {
        let full = self.scale as u8 + 1;
        let greatest = self.track_scales(groups);
        if greatest.len() <= 4 * rows && simd::reduce(greatest, full, u8::min) == full {
            return;
        }
        let mut scales = shown.map_or_else(|| vec![full; rows], |shown| simd::map(shown, |scale| scale + 1));
        if let Some(valid) = valid {
            simd::update(&mut scales, valid, |scale, valid| scale & valid.wrapping_neg());
        }
        groups.keep_greatest(greatest, &scales);
    }

    fn track_scales(&mut self, groups: Groups) -> &mut [u8] {
        let (full, known) = (self.scale as u8 + 1, self.narrow.len());
        let shown = self.shown.get_or_insert_with(|| match groups.occupied() {
            Some(occupied) => simd::map(&occupied[..known], |is_occupied| is_occupied * full),
            None => vec![full; known],
        });
        shown.resize(groups.count(), 0);
        shown
    }

    #[inline(always)]
    fn add_to(&mut self, group: usize, value: &Numeric) {
        self.wide[group].increase(value);
        self.has_wide[group] = 1;
    }

    fn grow_wide(&mut self, groups: usize) {
        self.wide.resize(groups.max(self.wide.len()), Numeric::ZERO);
        self.has_wide.resize(self.wide.len(), 0);
    }

    fn add_wide(&mut self, values: &Column, groups: Groups) {
        self.track_scales(groups);
        self.narrow.resize(groups.count(), 0);
        self.grow_wide(groups.count());
        let rows = (0..values.len()).filter(|&row| values.is_valid(row));
        match &values.data {
            Data::Int(ints) => rows.for_each(|row| self.add_to(groups.of(row), &ints.values[row].into())),
            Data::Decimal(decimals) => rows.for_each(|row| self.add_to(groups.of(row), &decimals.get(row))),
            Data::Numeric(numerics) => rows.for_each(|row| self.add_to(groups.of(row), &numerics[row])),
            _ => unreachable!("the values are exact numbers"),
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
        self.add(values, groups);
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

#[cfg(test)]
mod tests {
    use offload_plan::Value;

    use super::*;

    #[test]
    fn a_group_that_was_vacant_and_then_gets_only_nulls_has_no_sum() {
        let cell = |units: i64, scale, valid: u8| Column {
            data: Data::decimals(vec![units].into(), scale),
            valid: Some(vec![valid].into()),
        };
        for later_scale in [1, 2] {
            let mut sum = Box::new(Sum::default());
            sum.add(&cell(15, 1, 1), Groups::new(&[0], 2, &[]).with_vacancies(Some(&[0, 0])));
            sum.add(&cell(0, later_scale, 0), Groups::new(&[1], 2, &[]).with_vacancies(Some(&[1, 0])));
            let totals = sum.finish(&cell(0, 0, 0), Type::Numeric).unwrap();
            assert_eq!(
                [0, 1].map(|group| totals.value(group)),
                [Value::Numeric(Numeric::new(15, 1)), Value::Null]
            );
        }
    }
}
