//! Integers: offsets from each tile's minimum in the narrowest lane that holds them, or runs.
//!
//! Every other encoding is built on this one. The zone map doubles as the frame of reference.

use std::ops::Range;

use arrow_buffer::ScalarBuffer;
use offload_plan::Result;

use crate::frame::{Reader, Writer, damaged};
use crate::mask::Lane;
use crate::{Bounds, Ints, Mask, TILE, select_rows, simd};

/// Runs are chosen when they take at most this fraction of the lanes' bytes: lanes are faster to read.
const RUN_ADVANTAGE: usize = 4;
const RUN_BYTES: usize = 12;
const RUNS: usize = 0;

#[derive(Debug)]
enum Form {
    Runs { ends: ScalarBuffer<u32>, values: ScalarBuffer<i64> },
    U8(ScalarBuffer<u8>),
    U16(ScalarBuffer<u16>),
    U32(ScalarBuffer<u32>),
    U64(ScalarBuffer<u64>),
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

#[derive(Debug)]
pub struct IntVector {
    len: usize,
    /// The minimum and maximum of each tile.
    zones: ScalarBuffer<i64>,
    form: Form,
}

impl IntVector {
    pub(super) fn write(values: &[i64], out: &mut Writer) {
        let zones: Vec<Bounds> = values.chunks(TILE).map(Bounds::of).collect();
        out.number(values.len());
        out.array(&zones.iter().flat_map(|zone| [zone.min, zone.max]).collect::<Vec<_>>());

        let span = zones.iter().map(|zone| zone.span()).max().unwrap_or(0);
        let width = ((u64::BITS - span.leading_zeros()).div_ceil(8) as usize).next_power_of_two();
        let runs = 1 + values.windows(2).filter(|pair| pair[0] != pair[1]).count();
        if runs * RUN_BYTES * RUN_ADVANTAGE <= values.len() * width {
            let ends = (1..=values.len()).filter(|&end| values.get(end) != Some(&values[end - 1]));
            let (ends, values): (Vec<u32>, Vec<i64>) = ends.map(|end| (end as u32, values[end - 1])).unzip();
            out.number(RUNS);
            out.array(&ends);
            return out.array(&values);
        }
        out.number(width);
        match width {
            1 => out.array(&narrow::<u8>(values, &zones)),
            2 => out.array(&narrow::<u16>(values, &zones)),
            4 => out.array(&narrow::<u32>(values, &zones)),
            _ => out.array(&narrow::<u64>(values, &zones)),
        }
    }

    pub(super) fn read(from: &mut Reader) -> Result<Self> {
        let (len, zones) = (from.number()?, from.array()?);
        let form = match from.number()? {
            RUNS => Form::Runs { ends: from.array()?, values: from.array()? },
            1 => Form::U8(from.array()?),
            2 => Form::U16(from.array()?),
            4 => Form::U32(from.array()?),
            8 => Form::U64(from.array()?),
            _ => return Err(damaged("a vector has an unknown encoding")),
        };
        Ok(Self { len, zones, form })
    }

    pub(super) fn name(&self) -> &'static str {
        match self.form {
            Form::Runs { .. } => "run length",
            Form::U8(_) => "8-bit",
            Form::U16(_) => "16-bit",
            Form::U32(_) => "32-bit",
            Form::U64(_) => "64-bit",
        }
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

    /// Decodes the chosen rows of a tile, or all of them, through `convert`.
    #[inline]
    pub(super) fn decode_as<T: Copy>(
        &self,
        tile: usize,
        rows: Option<&[u32]>,
        convert: impl Fn(i64) -> T,
    ) -> Vec<T> {
        let base = self.zone(tile).min;
        by_form!(&self.form,
            lanes => {
                let lanes = &lanes[self.rows_of(tile)];
                match rows {
                    None => simd::map(lanes, |lane| convert(widen(base, lane))),
                    Some(rows) => rows.iter().map(|&row| convert(widen(base, lanes[row as usize]))).collect(),
                }
            },
            ends, values => {
                let mut all = Vec::with_capacity(TILE);
                self.runs(tile, ends, values).for_each(|(run, value)| all.resize(run.end, convert(value)));
                rows.map(|rows| simd::gather(&all, rows)).unwrap_or(all)
            }
        )
    }

    pub(super) fn decode(&self, tile: usize, rows: Option<&[u32]>) -> Ints {
        Ints { values: self.decode_as(tile, rows, |value| value).into(), bounds: self.zone(tile) }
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
        let low = range.min.abs_diff(zone.min);
        by_form!(&self.form,
            lanes => mask.keep_range(&lanes[self.rows_of(tile)], Lane::truncate(low), Lane::truncate(range.span())),
            ends, values => {
                let outside = self.runs(tile, ends, values).filter(|run| !(range.min..=range.max).contains(&run.1));
                outside.for_each(|(run, _)| mask.clear(run));
            }
        )
    }

    /// Those of the chosen rows of a tile, or of all, whose value passes `test`.
    #[inline]
    pub fn select(&self, tile: usize, rows: Option<&[u32]>, test: impl Fn(i64) -> bool) -> Vec<u32> {
        let base = self.zone(tile).min;
        by_form!(&self.form,
            lanes => select_lanes(&lanes[self.rows_of(tile)], rows, |lane| test(widen(base, lane))),
            _ends, _values => select_lanes(&self.decode_as(tile, None, |value| value), rows, test)
        )
    }

    /// Like `select`, for the values whose bit is set in a bitmap that starts at `min` and ends with a clear bit.
    pub fn select_members(&self, tile: usize, rows: Option<&[u32]>, bitmap: &[u64], min: i64) -> Vec<u32> {
        let last = bitmap.len().checked_sub(1).expect("the bitmap is not empty");
        self.select(tile, rows, move |value| {
            let bit = value.wrapping_sub(min) as usize;
            let word = (bit / 64).min(last);
            (bitmap[word] >> (bit % 64)) & 1 != 0
        })
    }
}

#[inline(always)]
fn widen(base: i64, lane: impl Lane) -> i64 {
    base.wrapping_add_unsigned(lane.into())
}

fn narrow<L: Lane>(values: &[i64], zones: &[Bounds]) -> Vec<L> {
    let mut lanes = Vec::with_capacity(values.len());
    for (tile, zone) in values.chunks(TILE).zip(zones) {
        lanes.extend(tile.iter().map(|value| L::truncate(value.wrapping_sub(zone.min) as u64)));
    }
    lanes
}

#[inline]
fn select_lanes<L: Copy>(lanes: &[L], rows: Option<&[u32]>, test: impl Fn(L) -> bool) -> Vec<u32> {
    match rows {
        None => crate::flagged_rows(&simd::map(lanes, |lane| u8::from(test(lane))), true),
        Some(rows) => select_rows(rows.iter().copied(), |row| test(lanes[row])),
    }
}
