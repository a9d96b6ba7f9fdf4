//! Sums of floats without rounding, so that neither the order of the rows nor their division among threads shows.
//!
//! A float is cut into two integers that count in units which all groups share, and those are added as any integers are.
//! What is too small for the units goes to a `Total` of any precision.
//!
//! Partial totals are merged as they are, and `ROUNDED_SUM` rounds the last.

use std::ops::RangeInclusive;
use std::sync::Arc;

use offload_plan::interrupt::Paced;
use offload_plan::{Aggregate, AggregateFunc, Error, Result, Type};
use offload_vector::{Column, Data, PoolBuilder, flagged_rows, simd};

use super::descriptor::{Accumulator, AggregateKernel, Aggregator, Empty, Merging};
use super::groups::Groups;
use super::totals::add_by_group;
use crate::environment::Environment;
use crate::scalar::float_total::Total;

pub static FAMILY: &[&Aggregator] = &[&EXACT_SUM];

pub(super) static EXACT_SUM: Aggregator = Aggregator {
    name: "sum",
    signatures: &[],
    empty: Empty::Null,
    can_fail: false,
    heeds_order: |_| false,
    is_serial: |_| false,
    merging: |_| Merging::Associative,
    cost: 0.0,
    kernel: AggregateKernel::Running {
        start,
        merge: |call| call.func,
        over_frames: |_, _, _, _| unreachable!("only a grouping has an exact sum"),
    },
};

/// The bits of each of the two integers, which leaves room for the sum of `ROWS_IN_WORD` of them.
const LIMB_BITS: i32 = 50;
const ROWS_IN_WORD: usize = 1 << 12;
/// So many of their combinations fit 128 bits.
const ROWS_IN_TOTAL: usize = 1 << 26;
/// The units allow for values this many bits greater than those so far.
const HEADROOM: i32 = 6;
/// Floats with these exponents are cut without overflow or underflow.
const ORDINARY_EXPONENTS: RangeInclusive<i32> = -900..=900;

/// What a group has met among the floats that were cut.
const NOTHING: u8 = 0;
const NEGATIVE_ZEROS: u8 = 1;
const OTHER_VALUES: u8 = 2;

#[derive(Default)]
struct ExactSum {
    /// For each group, in units of two to the power of `exponent`; and how many rows have gone into them.
    units: Vec<i128>,
    exponent: i32,
    rows: usize,
    met: Vec<u8>,
    /// The rest of each group's total. It is shorter than `met` where that is nothing.
    rest: Vec<Total>,
    /// Beyond this, PostgreSQL's own sum might overflow on the way.
    limit: f64,
}

/// Takes from each value the nearest multiple of two to the power of `exponent`, and gives the multiples and the rests.
/// Adding a far greater float rounds at that place, and leaves the multiple in the last bits.
fn cut(values: &[f64], exponent: i32) -> (Vec<i64>, Vec<f64>) {
    let great = 1.5 * f64::from_bits(((exponent + 52 + 1023) as u64) << 52);
    (
        simd::map(values, |value| (value + great).to_bits().wrapping_sub(great.to_bits()) as i64),
        simd::map(values, |value| value - ((value + great) - great)),
    )
}

impl ExactSum {
    fn add_each(&mut self, floats: &[f64], rows: impl Iterator<Item = usize>, groups: Groups) -> Result<()> {
        self.rest.resize_with(groups.count(), Total::default);
        for row in rows {
            let (total, value) = (&mut self.rest[groups.of(row)], floats[row]);
            if value.abs() <= self.limit {
                total.add_float(value);
            } else if value.is_finite() {
                return Err(Error::Doubt("a float is too large to be summed safely"));
            } else {
                total.add_special(value);
            }
        }
        Ok(())
    }

    fn take_total(&mut self, group: usize) -> Total {
        let mut total = self.rest.get_mut(group).map(std::mem::take).unwrap_or_default();
        if let Some(units) = self.units.get_mut(group).filter(|_| self.met[group] != NOTHING) {
            total.add_sum(std::mem::take(units), self.exponent, self.met[group] == NEGATIVE_ZEROS);
        }
        total
    }

    /// Makes the units suit `rows` more values, all below two to the power of `top`.
    fn make_room(&mut self, top: i32, rows: usize) {
        if self.rows == 0 || top > self.exponent + 2 * LIMB_BITS || self.rows + rows > ROWS_IN_TOTAL {
            if self.rows > 0 {
                self.rest = (0..self.met.len()).paced().map(|group| self.take_total(group)).collect();
            }
            self.exponent = top + HEADROOM - 2 * LIMB_BITS;
            self.rows = 0;
        }
        self.rows += rows;
    }

    /// For values that the units suit, with zeros for the nulls.
    fn add_all(&mut self, floats: &[f64], valid: Option<&[u8]>, groups: Groups) -> Result<()> {
        self.units.resize(groups.count(), 0);
        if groups.count() > floats.len() || simd::reduce(&self.met, OTHER_VALUES, u8::min) != OTHER_VALUES {
            let kind = |value: f64, valid: u8| valid * (OTHER_VALUES - u8::from(value.to_bits() == 1 << 63));
            groups.keep_greatest(&mut self.met, &simd::zip(floats, valid.unwrap_or(&[1]), kind));
        }
        let (high, rests) = cut(floats, self.exponent + LIMB_BITS);
        let (low, rests) = cut(&rests, self.exponent);
        let join = |high: i64, low: i64| (i128::from(high) << LIMB_BITS) + i128::from(low);
        if floats.len() <= ROWS_IN_WORD && 8 * groups.count() <= floats.len() {
            let [high, low] = [high, low].map(|limbs| {
                let mut sums = vec![0; groups.count()];
                add_by_group(&mut sums, groups, &limbs);
                sums
            });
            self.units
                .iter_mut()
                .zip(high)
                .zip(low)
                .for_each(|((units, high), low)| *units += join(high, low));
        } else {
            (0..floats.len()).for_each(|row| self.units[groups.of(row)] += join(high[row], low[row]));
        }
        let rows = flagged_rows(&simd::map(&rests, |rest| u8::from(rest != 0.0)), true);
        if rows.is_empty() {
            Ok(())
        } else {
            self.add_each(&rests, rows.into_iter().map(|row| row as usize), groups)
        }
    }

    /// Takes floats, or partial totals.
    fn add(&mut self, values: &Column, groups: Groups) -> Result<()> {
        self.met.resize(groups.count(), NOTHING);
        let rows = (0..values.len()).filter(|&row| values.is_valid(row));
        let Data::Float(floats) = &values.data else {
            self.rest.resize_with(groups.count(), Total::default);
            rows.for_each(|row| self.rest[groups.of(row)].add_written(values.texts().get(row)));
            return Ok(());
        };
        let valid = values.valid.as_deref();
        let zeroed =
            valid.map(|valid| simd::zip(floats, valid, |value, valid| if valid != 0 { value } else { 0.0 }));
        let floats = zeroed.as_deref().unwrap_or(floats);
        let greatest = simd::reduce(floats, 0, |greatest, value| greatest.max(value.abs().to_bits() as i64));
        let top = ((greatest >> 52) as i32 - 1022).max(*ORDINARY_EXPONENTS.start());
        if f64::from_bits(greatest as u64) <= self.limit
            && ORDINARY_EXPONENTS.contains(&top)
            && floats.len() <= ROWS_IN_TOTAL
        {
            self.make_room(top, floats.len());
            return self.add_all(floats, valid, groups);
        }
        self.add_each(floats, rows, groups)
    }
}

impl Accumulator for ExactSum {
    fn update(&mut self, values: &Column, groups: Groups, _: &dyn Environment) -> Result<()> {
        self.add(values, groups)
    }

    fn finish(mut self: Box<Self>, _: &Column, _: Type) -> Result<Column> {
        let mut pool = PoolBuilder::default();
        let mut bytes = Vec::new();
        let groups = 0..self.met.len();
        let write = |group| {
            let total = self.take_total(group);
            bytes.clear();
            total.write(&mut bytes);
            pool.push(&bytes);
            u8::from(total.has_value())
        };
        let valid = groups.map(write).collect();
        Ok(Column { data: Data::Text(Arc::new(pool.finish()?).into()), valid: Some(valid) })
    }
}

fn start(call: &Aggregate) -> Box<dyn Accumulator> {
    let AggregateFunc::ExactSum { limit } = call.func else { unreachable!("the sum is exact") };
    Box::new(ExactSum { limit, ..ExactSum::default() })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::aggregate::long_runs;

    #[test]
    fn cut_floats_sum_as_whole_ones_do() {
        let mut random = fastrand::Rng::with_seed(11);
        for round in 0..400 {
            let (count, spread) = ([1, 3, 40, 3000][round % 4], [1, 9, 70, 900][round / 4 % 4]);
            let mut sum = ExactSum { limit: 1e280, ..ExactSum::default() };
            let mut expected = vec![Total::default(); count];
            for _ in 0..4 {
                let (scale, zeros) = (random.i32(-spread..spread), random.u8(..3));
                let mut value = |_| match random.u8(..2) < zeros {
                    true => -0.0,
                    false => {
                        (random.f64() - 0.4)
                            * 2f64.powi((scale + random.i32(-spread..spread)).clamp(-1070, 920))
                    }
                };
                let floats: Vec<f64> = (0..[1, 700, 5000][round % 3]).map(&mut value).collect();
                let (ids, valid): (Vec<u32>, Vec<u8>) =
                    floats.iter().map(|_| (random.u32(..count as u32), random.u8(..9).min(1))).unzip();
                for row in (0..floats.len()).filter(|row| valid[*row] != 0) {
                    expected[ids[row] as usize].add_float(floats[row]);
                }
                let values = Column { data: Data::Float(floats.into()), valid: Some(valid.into()) };
                sum.add(&values, Groups::new(&ids, count, &long_runs(&ids))).unwrap();
            }
            let outcome = |total: Total| total.has_value().then(|| total.rounded().to_bits());
            assert!(
                (0..count).map(|group| outcome(sum.take_total(group))).eq(expected.into_iter().map(outcome))
            );
        }
    }
}
