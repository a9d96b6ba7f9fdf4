//! Decoded columns as bytes, for temporary files. Speed counts for more than size, so integers are only narrowed.

use std::ops::Range;
use std::sync::Arc;

use arrow_buffer::{Buffer, MutableBuffer};
use offload_plan::{Numeric, Result};

use crate::frame::{Reader, Writer, damaged};
use crate::mask::Lane;
use crate::{Bounds, Column, Data, Decimals, Ints, Pool, Texts, simd};

const BOOL: usize = 0;
const INT: usize = 1;
const FLOAT: usize = 2;
const DECIMAL: usize = 3;
const NUMERIC: usize = 4;
const TEXT: usize = 5;

/// While no string is longer than this, the average is a good enough measure of each.
const SHORT_TEXT: usize = 256;

fn write_ints(values: &[i64], out: &mut Writer) {
    fn narrow<L: Lane>(values: &[i64], min: i64, out: &mut Writer) {
        out.array(&simd::map(values, |value| L::truncate(value.wrapping_sub(min) as u64)));
    }
    let bounds = Bounds::of(values);
    [bounds.min, bounds.max].into_iter().for_each(|bound| out.number(bound as usize));
    match bounds.span() {
        ..0x100 => narrow::<u8>(values, bounds.min, out),
        0x100..0x1_0000 => narrow::<u16>(values, bounds.min, out),
        0x1_0000..0x1_0000_0000 => narrow::<u32>(values, bounds.min, out),
        _ => narrow::<u64>(values, bounds.min, out),
    }
}

fn read_ints(from: &mut Reader) -> Result<Ints> {
    fn widen<L: Lane>(min: i64, from: &mut Reader) -> Result<Vec<i64>> {
        Ok(simd::map(&from.array::<L>()?, |lane| min.wrapping_add_unsigned(lane.into())))
    }
    let bounds = Bounds { min: from.number()? as i64, max: from.number()? as i64 };
    let values = match bounds.span() {
        ..0x100 => widen::<u8>(bounds.min, from),
        0x100..0x1_0000 => widen::<u16>(bounds.min, from),
        0x1_0000..0x1_0000_0000 => widen::<u32>(bounds.min, from),
        _ => widen::<u64>(bounds.min, from),
    };
    Ok(Ints { values: values?.into(), bounds })
}

fn write_texts(texts: &Texts, out: &mut Writer) -> Result<()> {
    let Texts { codes, pool } = texts;
    if pool.len() <= codes.len() && (pool.longest() <= SHORT_TEXT || pool.bytes().len() <= texts.bytes()) {
        out.array(codes);
        pool.write(out);
        return Ok(());
    }
    out.array(&Vec::from_iter(0..codes.len() as u32));
    pool.write_entries(codes, out)
}

/// Puts batches of columns one after the other.
pub struct Packer(Writer);

impl Packer {
    pub fn with_capacity(bytes: usize) -> Self {
        Self(Writer(MutableBuffer::new(bytes)))
    }

    /// Returns where they lie.
    pub fn add(&mut self, columns: &[Column]) -> Result<Range<usize>> {
        let out = &mut self.0;
        out.align();
        let start = out.0.len();
        out.number(columns.len());
        for column in columns {
            out.array(column.valid.as_deref().unwrap_or_default());
            out.number(match column.data {
                Data::Bool(_) => BOOL,
                Data::Int(_) => INT,
                Data::Float(_) => FLOAT,
                Data::Decimal(_) => DECIMAL,
                Data::Numeric(_) => NUMERIC,
                Data::Text(_) => TEXT,
            });
            match &column.data {
                Data::Bool(flags) => out.array(flags),
                Data::Int(ints) => write_ints(&ints.values, out),
                Data::Float(values) => out.array(values),
                Data::Decimal(Decimals { units, scale, shown }) => {
                    write_ints(&units.values, out);
                    out.number(*scale as usize);
                    out.array(shown.as_deref().unwrap_or_default());
                }
                Data::Numeric(values) => {
                    out.array(&postcard::to_stdvec(&**values).expect("numerics serialize"))
                }
                Data::Text(texts) => write_texts(texts, out)?,
            }
        }
        Ok(start..out.0.len())
    }

    pub fn finish(self) -> Buffer {
        self.0.0.into()
    }
}

impl Texts {
    /// With each row's string counted, however many rows share it.
    fn bytes(&self) -> usize {
        self.codes.iter().map(|&code| self.pool.get(code).len()).sum()
    }
}

impl Column {
    /// Whether some rows may take far more memory than others.
    #[inline]
    pub fn may_be_wide(&self) -> bool {
        match &self.data {
            Data::Text(texts) => texts.pool.longest() > SHORT_TEXT,
            Data::Numeric(values) => values.iter().any(|value| value.heap_bytes() > SHORT_TEXT),
            Data::Bool(_) | Data::Int(_) | Data::Float(_) | Data::Decimal(_) => false,
        }
    }

    /// The bytes of one row's value, where that is not of a fixed size.
    #[inline]
    pub fn width(&self, row: usize) -> usize {
        match &self.data {
            Data::Text(texts) => texts.get(row).len(),
            Data::Numeric(values) => values[row].heap_bytes(),
            Data::Bool(_) | Data::Int(_) | Data::Float(_) | Data::Decimal(_) => 0,
        }
    }

    /// About the memory that the column would take on its own.
    pub fn bytes(&self) -> usize {
        if self.may_be_wide() {
            return (0..self.len()).map(|row| 8 + self.width(row)).sum();
        }
        let for_row = match &self.data {
            Data::Bool(_) => 1,
            Data::Numeric(_) => size_of::<Numeric>(),
            Data::Text(Texts { codes, pool }) => {
                4 + (pool.bytes().len() + 4 * pool.len()) / pool.len().max(codes.len()).max(1)
            }
            _ => 8,
        };
        self.len() * (for_row + usize::from(self.valid.is_some()))
    }

    /// The bytes of its values in their narrowest fixed width, or as strings with a length or as codes.
    pub fn narrow_bytes(&self) -> usize {
        let width = |span: u64| ((u64::BITS - span.leading_zeros()).div_ceil(8) as usize).next_power_of_two();
        let values = match &self.data {
            Data::Int(ints) | Data::Decimal(Decimals { units: ints, .. }) => {
                self.len() * width(ints.bounds.span())
            }
            Data::Text(Texts { codes, pool }) => {
                let coded = codes.len() * width(pool.len() as u64) + pool.bytes().len() + pool.len();
                coded.min(codes.iter().map(|&code| 1 + pool.get(code).len()).sum())
            }
            Data::Bool(flags) => flags.len(),
            Data::Float(values) => 8 * values.len(),
            Data::Numeric(values) => 16 * values.len(),
        };
        values + self.valid.as_ref().map_or(0, |valid| valid.len().div_ceil(8))
    }

    /// `bytes` are those that a `Packer` made of columns that had rows.
    pub fn unpack(bytes: Buffer) -> Result<Vec<Self>> {
        let from = &mut Reader::new(bytes);
        let optional =
            |from: &mut Reader| from.array::<u8>().map(|flags| (!flags.is_empty()).then_some(flags));
        let count = from.number()?;
        let column = |_| {
            let valid = optional(from)?;
            let data = match from.number()? {
                BOOL => Data::Bool(from.array()?),
                INT => Data::Int(read_ints(from)?),
                FLOAT => Data::Float(from.array()?),
                DECIMAL => Data::Decimal(Decimals {
                    units: read_ints(from)?,
                    scale: from.number()? as u32,
                    shown: optional(from)?,
                }),
                NUMERIC => {
                    let values: Vec<Numeric> = postcard::from_bytes(&from.array()?)
                        .map_err(|_| damaged("a numeric is malformed"))?;
                    Data::Numeric(values.into())
                }
                _ => Data::Text(Texts { codes: from.array()?, pool: Arc::new(Pool::read(from)?) }),
            };
            Ok(Self { data, valid })
        };
        (0..count).map(column).collect()
    }
}
