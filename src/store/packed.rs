//! Decoded columns as bytes, for temporary files. Speed counts for more than size, so integers are only narrowed.

use std::ops::Range;
use std::sync::Arc;

use arrow_buffer::{Buffer, MutableBuffer};
use offload_plan::{Numeric, Result};
use offload_vector::{Bounds, Column, Data, Decimals, Ints, Lane, Pool, SHORT_TEXT, Texts, simd};

use crate::frame::{Reader, Writer, damaged};

const BOOL: usize = 0;
const INT: usize = 1;
const FLOAT: usize = 2;
const DECIMAL: usize = 3;
const NUMERIC: usize = 4;
const TEXT: usize = 5;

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
        out.pool(pool);
        return Ok(());
    }
    out.array(&Vec::from_iter(0..codes.len() as u32));
    write_entries(pool, codes, out)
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
                Data::Numeric(values) => out
                    .array(&postcard::to_stdvec(&Vec::from_iter(values.iter())).expect("numerics serialize")),
                Data::Text(texts) => write_texts(texts, out)?,
            }
        }
        Ok(start..out.0.len())
    }

    pub fn finish(self) -> Buffer {
        self.0.0.into()
    }
}

/// `bytes` are those that a `Packer` made of columns that had rows.
pub fn unpack(bytes: Buffer) -> Result<Vec<Column>> {
    let from = &mut Reader::new(bytes);
    let optional = |from: &mut Reader| from.array::<u8>().map(|flags| (!flags.is_empty()).then_some(flags));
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
                let values: Vec<Numeric> =
                    postcard::from_bytes(&from.array()?).map_err(|_| damaged("a numeric is malformed"))?;
                Data::Numeric(values.into())
            }
            _ => Data::Text(Texts { codes: from.array()?, pool: Arc::new(from.pool()?) }),
        };
        Ok(Column { data, valid })
    };
    (0..count).map(column).collect()
}

/// Writes a pool that has an entry for each of `codes`.
fn write_entries(pool: &Pool, codes: &[u32], out: &mut Writer) -> Result<()> {
    let mut offsets = Vec::with_capacity(codes.len() + 1);
    let mut end = 0;
    offsets.push(0);
    offsets.extend(codes.iter().map(|&code| {
        end += pool.get(code).len();
        end as u32
    }));
    u32::try_from(end).map_err(|_| Pool::too_large())?;
    out.array(&offsets);
    out.number(end);
    out.align();
    pool.scattered(codes).for_each(|text| out.0.extend_from_slice(text));
    Ok(())
}
