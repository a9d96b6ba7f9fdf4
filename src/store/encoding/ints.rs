//! Integers: steps from each tile's minimum, in as few bits as pays; or runs.
//!
//! Every other encoding is built on this one. The zone map doubles as the frame of reference.

use std::ops::Range;

use arrow_buffer::ScalarBuffer;
use offload_plan::Result;
use offload_vector::{Bounds, Ints, Lane, Mask, Rows, TILE, flagged_rows, select_rows, simd};

use super::lanes::{Lanes, MIN_PACKED_ROWS, Word, packed_bytes};
use crate::frame::{Reader, Writer, damaged};

/// Runs are chosen when they take at most this fraction of the lanes' bytes: lanes are faster to read.
const RUN_ADVANTAGE: usize = 4;
const RUN_BYTES: usize = 12;
const RUNS: usize = 0;
/// Lanes are packed when that leaves at most this percentage of their bytes.
const MAX_PACKED_PERCENT: usize = 85;

#[derive(Debug, Clone)]
enum Form {
    Runs { ends: ScalarBuffer<u32>, values: ScalarBuffer<i64> },
    U8(Lanes<u8>),
    U16(Lanes<u16>),
    U32(Lanes<u32>),
    U64(Lanes<u64>),
}

/// Expands to `$narrow` for each width of lane, or to `$runs`.
macro_rules! by_form {
    ($form:expr, $lanes:ident => $narrow:expr, $ends:ident, $values:ident => $runs:expr) => {
        match $form {
            Form::U8($lanes) => $narrow,
            Form::U16($lanes) => $narrow,
            Form::U32($lanes) => $narrow,
            Form::U64($lanes) => $narrow,
            Form::Runs { ends: $ends, values: $values } => $runs,
        }
    };
}

#[derive(Debug, Clone)]
pub struct IntVector {
    len: usize,
    /// The minimum and maximum of each tile.
    zones: ScalarBuffer<i64>,
    /// What a lane counts in, such as the seconds of timestamps that have no fractions.
    step: u64,
    form: Form,
}

impl IntVector {
    pub(super) fn write(values: &[i64], out: &mut Writer) {
        let zones: Vec<Bounds> = values.chunks(TILE).map(Bounds::of).collect();
        out.number(values.len());
        out.array(&zones.iter().flat_map(|zone| [zone.min, zone.max]).collect::<Vec<_>>());

        let is_long = values.len() >= MIN_PACKED_ROWS;
        let step = if is_long { common_step(values, &zones) } else { 1 };
        out.number(step as usize);
        let span = zones.iter().map(|zone| zone.span()).max().unwrap_or(0) / step;
        let needed = (u64::BITS - span.leading_zeros()).max(1) as usize;
        let width = needed.div_ceil(8).next_power_of_two();
        let packs =
            is_long && 100 * packed_bytes(values.len(), needed) <= MAX_PACKED_PERCENT * values.len() * width;
        let bits = if packs { needed } else { 8 * width };
        let run_bytes = RUN_BYTES * (1 + values.windows(2).filter(|pair| pair[0] != pair[1]).count());
        // Long vectors have a smaller form for short runs.
        let most_bits = if is_long { bits.min(2) } else { bits };
        if run_bytes * RUN_ADVANTAGE <= values.len() * width && 8 * run_bytes <= values.len() * most_bits {
            let ends = (1..=values.len()).filter(|&end| values.get(end) != Some(&values[end - 1]));
            let (ends, values): (Vec<u32>, Vec<i64>) = ends.map(|end| (end as u32, values[end - 1])).unzip();
            out.number(RUNS);
            out.array(&ends);
            return out.array(&values);
        }
        out.number(width);
        match width {
            1 => Lanes::write(&narrow::<u8>(values, &zones, step), bits, out),
            2 => Lanes::write(&narrow::<u16>(values, &zones, step), bits, out),
            4 => Lanes::write(&narrow::<u32>(values, &zones, step), bits, out),
            _ => Lanes::write(&narrow::<u64>(values, &zones, step), bits, out),
        }
    }

    pub(super) fn read(from: &mut Reader) -> Result<Self> {
        let len = from.number()?;
        let zones = from.array()?;
        let step = from.number()?.max(1) as u64;
        let form = match from.number()? {
            RUNS => Form::Runs { ends: from.array()?, values: from.array()? },
            1 => Form::U8(Lanes::read(from)?),
            2 => Form::U16(Lanes::read(from)?),
            4 => Form::U32(Lanes::read(from)?),
            8 => Form::U64(Lanes::read(from)?),
            _ => return Err(damaged("a vector has an unknown encoding")),
        };
        Ok(Self { len, zones, step, form })
    }

    pub(super) fn name(&self) -> String {
        by_form!(&self.form, lanes => lanes.name(), _ends, _values => "run length".into())
    }

    /// The bytes of a lane. Runs have none.
    #[inline]
    pub fn width(&self) -> usize {
        by_form!(&self.form, lanes => lanes.bits.div_ceil(8), _ends, _values => 0)
    }

    #[inline]
    pub fn zone(&self, tile: usize) -> Bounds {
        Bounds { min: self.zones[2 * tile], max: self.zones[2 * tile + 1] }
    }

    pub(super) fn bounds(&self) -> Bounds {
        Bounds::of(&self.zones)
    }

    pub(super) fn rows_of(&self, tile: usize) -> Range<usize> {
        tile * TILE..self.len.min((tile + 1) * TILE)
    }

    /// The runs that meet a tile, each with its rows counted from the tile's start.
    fn runs<'a>(
        &self,
        tile: usize,
        ends: &'a [u32],
        values: &'a [i64],
    ) -> impl Iterator<Item = (Range<usize>, i64)> {
        let rows = self.rows_of(tile);
        let first = ends.partition_point(|&end| end as usize <= rows.start);
        ends[first..].iter().zip(&values[first..]).scan(0, move |start, (&end, &value)| {
            let run = *start..(end as usize).min(rows.end) - rows.start;
            *start = run.end;
            (!run.is_empty()).then_some((run, value))
        })
    }

    /// What `convert` makes of the values behind some lanes of a tile.
    #[inline]
    fn widened<L: Lane, T>(&self, tile: usize, lanes: &[L], convert: impl Fn(i64) -> T) -> Vec<T> {
        let base = self.zone(tile).min;
        match self.step {
            1 => simd::map(lanes, |lane| convert(widen(base, lane, 1))),
            step => simd::map(lanes, |lane| convert(widen(base, lane, step))),
        }
    }

    /// Decodes rows through `convert`.
    #[inline]
    pub fn decode_as<T: Copy>(&self, tile: usize, rows: Rows, convert: impl Fn(i64) -> T) -> Vec<T> {
        if let Rows::Kept(mask) = rows
            && let Some(lanes) = self.compress(tile, mask)
        {
            return self.widened(tile, &lanes, convert);
        }
        let rows = rows.list();
        by_form!(&self.form,
            lanes => match rows.as_deref() {
                None => lanes.with_tile(self.rows_of(tile), |lanes| self.widened(tile, lanes, convert)),
                Some(rows) => self.gathered(lanes, tile, rows, convert),
            },
            ends, values => match rows {
                None => {
                    let mut all = Vec::with_capacity(TILE);
                    self.runs(tile, ends, values).for_each(|(run, value)| all.resize(run.end, convert(value)));
                    all
                }
                Some(rows) => {
                    let first = (tile * TILE) as u32;
                    let mut run = ends.partition_point(|&end| end <= first);
                    let value = |&row: &u32| {
                        run += ends[run..].iter().take_while(|&&end| end <= first + row).count();
                        convert(values[run])
                    };
                    rows.iter().map(value).collect()
                }
            }
        )
    }

    #[inline]
    fn gathered<L: Word, T>(
        &self,
        lanes: &Lanes<L>,
        tile: usize,
        rows: &[u32],
        convert: impl Fn(i64) -> T,
    ) -> Vec<T> {
        let mut values = Vec::with_capacity(rows.len());
        for (later, rows) in by_tile(rows) {
            let (base, step) = (self.zone(tile + later).min, self.step);
            let convert = &convert;
            let convert = move |lane| convert(widen(base, lane, step));
            if lanes.is_packed() && !lanes.is_sparse(rows.len()) {
                lanes.with_tile(self.rows_of(tile + later), |lanes| {
                    values.extend(rows.iter().map(move |&row| convert(lanes[row as usize % TILE])))
                });
            } else {
                lanes.gather(tile * TILE, rows, &mut values, convert);
            }
        }
        values
    }

    fn compress(&self, tile: usize, mask: &Mask) -> Option<Vec<u32>> {
        match &self.form {
            Form::U8(lanes) => Some(lanes.with_tile(self.rows_of(tile), |lanes| mask.compress(lanes))),
            Form::U16(lanes) => Some(lanes.with_tile(self.rows_of(tile), |lanes| mask.compress(lanes))),
            Form::U32(lanes) => Some(lanes.with_tile(self.rows_of(tile), |lanes| mask.compress(lanes))),
            Form::U64(_) | Form::Runs { .. } => None,
        }
    }

    pub(super) fn decode(&self, tile: usize, rows: Rows) -> Ints {
        let bounds = rows.tiles(tile).map(|tile| self.zone(tile)).fold(self.zone(tile), Bounds::union);
        Ints { values: self.decode_as(tile, rows, |value| value).into(), bounds }
    }

    pub(super) fn prefetch_zones(&self, tiles: Range<usize>) {
        self.zones[2 * tiles.start..2 * tiles.end].chunks(8).for_each(|line| simd::prefetch(line.as_ptr()));
    }

    /// Starts to fetch the chosen rows of a tile from memory.
    #[inline]
    pub(super) fn prefetch(&self, tile: usize, rows: &[u32]) {
        by_form!(&self.form, lanes => lanes.prefetch(tile * TILE, rows), _ends, _values => {})
    }

    /// Keeps the rows of a tile whose value is within `range`, without decoding them.
    pub fn keep_range(&self, tile: usize, range: Bounds, mask: &mut Mask) {
        let zone = self.zone(tile);
        if !range.overlaps(zone) {
            return mask.clear(0..TILE);
        }
        if range.contains(zone) {
            return;
        }
        let range = Bounds { min: range.min.max(zone.min), max: range.max.min(zone.max) };
        let low = range.min.abs_diff(zone.min).div_ceil(self.step);
        let Some(span) = (range.max.abs_diff(zone.min) / self.step).checked_sub(low) else {
            return mask.clear(0..TILE);
        };
        by_form!(&self.form,
            lanes => lanes.keep(self.rows_of(tile), mask, |lanes, mask| {
                mask.keep_range(lanes, Lane::truncate(low), Lane::truncate(span))
            }),
            ends, values => {
                let outside = self.runs(tile, ends, values).filter(|run| !(range.min..=range.max).contains(&run.1));
                outside.for_each(|(run, _)| mask.clear(run));
            }
        )
    }

    /// The sum of the `count` rows of `mask`.
    pub fn sum(&self, tile: usize, count: usize, mask: &Mask) -> i128 {
        by_form!(&self.form,
            lanes => {
                let steps = lanes.with_tile(self.rows_of(tile), |lanes| mask.sum(lanes));
                i128::from(self.zone(tile).min) * count as i128 + (steps * u128::from(self.step)) as i128
            },
            ends, values => {
                self.runs(tile, ends, values).map(|(run, value)| mask.count_within(run) as i128 * i128::from(value)).sum()
            }
        )
    }

    /// Those of the chosen rows of a tile, or of all, whose value passes `test`.
    #[inline]
    pub fn select(&self, tile: usize, rows: Option<&[u32]>, test: impl Fn(i64) -> bool) -> Vec<u32> {
        let base = self.zone(tile).min;
        by_form!(&self.form,
            lanes => match rows {
                Some(rows) if lanes.is_packed() && lanes.is_sparse(rows.len()) => {
                    let mut passes = Vec::with_capacity(rows.len());
                    lanes.gather(tile * TILE, rows, &mut passes, |lane| u8::from(test(widen(base, lane, self.step))));
                    simd::gather(rows, &flagged_rows(&passes, true))
                }
                _ => lanes.with_tile(self.rows_of(tile), |lanes| match self.step {
                    1 => select_lanes(lanes, rows, |lane| test(widen(base, lane, 1))),
                    step => select_lanes(lanes, rows, |lane| test(widen(base, lane, step))),
                }),
            },
            _ends, _values => select_lanes(&self.decode_as(tile, Rows::All, |value| value), rows, test)
        )
    }

    /// Like `select`, for the values whose bit is set in a bitmap that starts at `min` and ends with a clear word.
    pub fn select_members(&self, tile: usize, rows: Option<&[u32]>, bitmap: &[u64], min: i64) -> Vec<u32> {
        let last = bitmap.len().checked_sub(1).expect("the bitmap is not empty");
        self.select(tile, rows, move |value| {
            let bit = value.wrapping_sub(min) as usize;
            let word = (bit / 64).min(last);
            (bitmap[word] >> (bit % 64)) & 1 != 0
        })
    }

    /// Like `select_members`, on a mask.
    pub fn keep_members(&self, tile: usize, bitmap: &[u64], min: i64, mask: &mut Mask) {
        let zone = self.zone(tile);
        // Offsets are then right in 32 bits, and one below the bitmap is taken for one above it.
        let is_near = self.step == 1
            && bitmap.len() < 1 << 25
            && zone.min.abs_diff(min).max(zone.max.abs_diff(min)) < 1 << 31;
        let first = zone.min.wrapping_sub(min) as u32;
        match &self.form {
            Form::U8(lanes) if is_near => {
                lanes.keep(self.rows_of(tile), mask, |lanes, mask| mask.keep_members(lanes, first, bitmap))
            }
            Form::U16(lanes) if is_near => {
                lanes.keep(self.rows_of(tile), mask, |lanes, mask| mask.keep_members(lanes, first, bitmap))
            }
            Form::U32(lanes) if is_near => {
                lanes.keep(self.rows_of(tile), mask, |lanes, mask| mask.keep_members(lanes, first, bitmap))
            }
            Form::Runs { ends, values } => {
                let is_member = |value: i64| {
                    let bit = value.wrapping_sub(min) as usize;
                    bitmap.get(bit / 64).is_some_and(|word| word >> (bit % 64) & 1 != 0)
                };
                self.runs(tile, ends, values)
                    .filter(|run| !is_member(run.1))
                    .for_each(|(run, _)| mask.clear(run));
            }
            _ => *mask = Mask::of(&self.select_members(tile, Some(&mask.rows()), bitmap, min)),
        }
    }
}

/// Cuts ascending rows into those of each tile, which comes with its number.
pub(super) fn by_tile(mut rows: &[u32]) -> impl Iterator<Item = (usize, &[u32])> {
    std::iter::from_fn(move || {
        let tile = *rows.first()? as usize / TILE;
        let is_inside = |row: &u32| (*row as usize) < (tile + 1) * TILE;
        let count =
            if rows.last().is_some_and(is_inside) { rows.len() } else { rows.partition_point(is_inside) };
        Some((tile, rows.split_off(..count)?))
    })
}

#[inline(always)]
fn widen(base: i64, lane: impl Lane, step: u64) -> i64 {
    base.wrapping_add_unsigned(step.wrapping_mul(lane.into()))
}

/// The greatest number that divides the distance of every value from its tile's minimum.
fn common_step(values: &[i64], zones: &[Bounds]) -> u64 {
    let mut step = 0;
    for (tile, zone) in values.chunks(TILE).zip(zones) {
        for value in tile {
            let mut rest = value.abs_diff(zone.min);
            while step != 0 {
                (rest, step) = (step, rest % step);
            }
            step = rest;
            if step == 1 {
                return step;
            }
        }
    }
    step.max(1)
}

fn narrow<L: Lane>(values: &[i64], zones: &[Bounds], step: u64) -> Vec<L> {
    let mut lanes = Vec::with_capacity(values.len());
    for (tile, zone) in values.chunks(TILE).zip(zones) {
        let distances = tile.iter().map(|value| value.wrapping_sub(zone.min) as u64);
        match step {
            1 => lanes.extend(distances.map(L::truncate)),
            _ => lanes.extend(distances.map(|distance| L::truncate(distance / step))),
        }
    }
    lanes
}

#[inline]
fn select_lanes<L: Copy>(lanes: &[L], rows: Option<&[u32]>, test: impl Fn(L) -> bool) -> Vec<u32> {
    match rows {
        None => flagged_rows(&simd::map(lanes, |lane| u8::from(test(lane))), true),
        Some(rows) => select_rows(rows.iter().copied(), |row| test(lanes[row])),
    }
}
