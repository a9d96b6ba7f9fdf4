//! Numerics as decimal scaled binary: 64-bit multiples of one power of ten, and exceptions for the rest.

use arrow_buffer::ScalarBuffer;
use offload_plan::{Numeric, Result};
use offload_vector::{Data, Decimals, MAX_DECIMAL_SCALE, Pool, PoolBuilder, Rows};

use super::{IntVector, fill_gaps};
use crate::ColumnBuilder;
use crate::frame::{Reader, Writer};

#[derive(Debug)]
pub(super) struct DecimalVector {
    pub units: IntVector,
    pub scale: u32,
    pub shown: Option<IntVector>,
    exception_rows: ScalarBuffer<u32>,
    /// A serialized `Numeric` for each of `exception_rows`.
    exceptions: Pool,
}

/// The least scale at which the most values fit in 64 bits.
fn common_scale(values: impl Iterator<Item = (i64, u8)>) -> u8 {
    let mut fitting = [0usize; MAX_DECIMAL_SCALE as usize + 1];
    for (units, scale) in values {
        let room = 17usize.saturating_sub(units.unsigned_abs().checked_ilog10().unwrap_or(0) as usize);
        fitting.iter_mut().skip(scale.into()).take(room + 1).for_each(|count| *count += 1);
    }
    (0..=MAX_DECIMAL_SCALE as u8).rev().max_by_key(|&scale| fitting[usize::from(scale)]).unwrap_or(0)
}

impl DecimalVector {
    pub fn write(column: ColumnBuilder, out: &mut Writer) -> Result<()> {
        let ColumnBuilder { ints: mut units, mut scales, mut exceptions, nulls, .. } = column;
        let gaps = |exceptions: &[(u32, Numeric)]| {
            let mut rows: Vec<u32> =
                exceptions.iter().map(|(row, _)| *row).chain(nulls.iter().copied()).collect();
            rows.sort_unstable();
            rows
        };
        let mut absent = gaps(&exceptions);
        fill_gaps(&mut scales, &absent);

        let mut scale = scales.first().copied().unwrap_or(0);
        let mut shown = Vec::new();
        if scales.iter().fold(false, |differs, &other| differs | (other != scale)) {
            let present = || (0..scales.len()).filter(|&row| absent.binary_search(&(row as u32)).is_err());
            scale = common_scale(present().map(|row| (units[row], scales[row])));
            for row in present() {
                let factor = scale.checked_sub(scales[row]).map(|shift| 10i64.pow(shift.into()));
                match factor.and_then(|factor| units[row].checked_mul(factor)) {
                    Some(scaled) => units[row] = scaled,
                    None => {
                        exceptions.push((row as u32, Numeric::new(units[row].into(), scales[row].into())))
                    }
                }
            }
            exceptions.sort_unstable_by_key(|(row, _)| *row);
            absent = gaps(&exceptions);
            shown.extend(scales.iter().map(|&shown| i64::from(shown.min(scale))));
            fill_gaps(&mut shown, &absent);
        }
        fill_gaps(&mut units, &absent);

        IntVector::write(&units, out);
        out.number(scale.into());
        let mixed = shown.iter().any(|&shown| shown != i64::from(scale));
        out.number(mixed.into());
        if mixed {
            IntVector::write(&shown, out);
        }
        out.array(&exceptions.iter().map(|(row, _)| *row).collect::<Vec<_>>());
        let mut pool = PoolBuilder::default();
        for (_, value) in &exceptions {
            pool.push(&postcard::to_stdvec(value).expect("a numeric serializes"));
        }
        out.pool(&pool.finish()?);
        Ok(())
    }

    pub fn read(from: &mut Reader) -> Result<Self> {
        Ok(Self {
            units: IntVector::read(from)?,
            scale: from.number()? as u32,
            shown: if from.number()? != 0 { Some(IntVector::read(from)?) } else { None },
            exception_rows: from.array()?,
            exceptions: from.pool()?,
        })
    }

    pub fn has_exceptions(&self, tile: usize) -> bool {
        let rows = self.units.rows_of(tile);
        let first = self.exception_rows.partition_point(|&row| (row as usize) < rows.start);
        self.exception_rows.get(first).is_some_and(|&row| (row as usize) < rows.end)
    }

    pub fn has_any_exception(&self) -> bool {
        !self.exception_rows.is_empty()
    }

    pub fn name(&self) -> String {
        let exceptions = if self.exception_rows.is_empty() { "" } else { " with exceptions" };
        format!("scaled decimal, {}{exceptions}", self.units.name())
    }

    pub fn decode(&self, tile: usize, rows: Rows) -> Data {
        let shown = self.shown.as_ref().map(|shown| shown.decode_as(tile, rows, |scale| scale as u8).into());
        let decimals = Decimals { units: self.units.decode(tile, rows), scale: self.scale, shown };
        if self.exception_rows.is_empty() || !rows.tiles(tile).any(|tile| self.has_exceptions(tile)) {
            return Data::Decimal(decimals);
        }
        let start = self.units.rows_of(tile).start as u32;
        let rows = rows.list();
        let value = |i: usize| match self
            .exception_rows
            .binary_search(&(start + rows.as_ref().map_or(i as u32, |rows| rows[i])))
        {
            Ok(found) => postcard::from_bytes(self.exceptions.get(found as u32)).expect("the checksum held"),
            Err(_) => decimals.get(i),
        };
        Data::numerics((0..decimals.units.values.len()).map(value).collect())
    }
}
