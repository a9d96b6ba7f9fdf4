//! Columns as Arrow arrays. A value that Arrow cannot hold is an error, and is never changed to fit.
//!
//! The array shares the column's buffer for `bigint`, `double precision`, `time`, decimals of up to 18 digits, and
//! strings that lie back to back. Other values are copied, because Arrow's are narrower or count from 1970.

use std::sync::Arc;

use arrow_array::types::{
    ArrowPrimitiveType, Date32Type, Decimal128Type, Float32Type, Int16Type, Int32Type,
    IntervalMonthDayNanoType, TimestampMicrosecondType, UInt32Type,
};
use arrow_array::{
    ArrayRef, BinaryArray, BooleanArray, Decimal64Array, FixedSizeBinaryArray, Float64Array, Int64Array,
    PrimitiveArray, StringArray, Time64MicrosecondArray,
};
use arrow_buffer::{BooleanBuffer, IntervalMonthDayNano, NullBuffer, OffsetBuffer, ScalarBuffer};
use arrow_schema::{DECIMAL64_MAX_PRECISION, DECIMAL128_MAX_PRECISION};
use offload_plan::calendar::{DAY, Interval};
use offload_plan::{Error, LogicalType, Result};

use crate::column::{Column, Data};

/// From Arrow's epoch to PostgreSQL's.
const EPOCH_DAYS: i64 = 10_957;
const UUID_BYTES: usize = 16;

impl Column {
    /// Numerics get the greatest scale among them, and the narrower of two widths that holds them.
    pub fn to_arrow(&self, ty: LogicalType) -> Result<ArrayRef> {
        let array = self.try_to_arrow(ty);
        array.ok_or_else(|| Error::Unsupported(format!("Arrow cannot hold one of these {ty:?} values")))
    }

    fn try_to_arrow(&self, ty: LogicalType) -> Option<ArrayRef> {
        let int = |row: usize| self.ints().values[row];
        let nulls = self.null_buffer();
        Some(match ty {
            LogicalType::Bool => Arc::new(BooleanArray::new(bits(self.flags()), nulls)),
            LogicalType::Int2 => Arc::new(self.convert::<Int16Type>(|row| int(row).try_into().ok())?),
            LogicalType::Int4 => Arc::new(self.convert::<Int32Type>(|row| int(row).try_into().ok())?),
            LogicalType::Oid => Arc::new(self.convert::<UInt32Type>(|row| int(row).try_into().ok())?),
            LogicalType::Int8 => Arc::new(Int64Array::new(self.ints().values.clone(), nulls)),
            LogicalType::Float4 => {
                Arc::new(self.convert::<Float32Type>(|row| Some(self.floats()[row] as f32))?)
            }
            LogicalType::Float8 => {
                let Data::Float(values) = &self.data else { return None };
                Arc::new(Float64Array::new(values.clone(), nulls))
            }
            LogicalType::Numeric => self.decimal_array()?,
            LogicalType::Date => {
                let days = |row| from_1970(int(row), ty, EPOCH_DAYS)?.try_into().ok();
                Arc::new(self.convert::<Date32Type>(days)?)
            }
            LogicalType::Timestamp | LogicalType::TimestampTz => {
                let micros = |row| from_1970(int(row), ty, EPOCH_DAYS * DAY);
                let zone = (ty == LogicalType::TimestampTz).then_some("+00:00");
                Arc::new(self.convert::<TimestampMicrosecondType>(micros)?.with_timezone_opt(zone))
            }
            LogicalType::Time => {
                // PostgreSQL has 24:00:00, and Arrow does not.
                (0..self.len()).all(|row| !self.is_valid(row) || int(row) < DAY).then_some(())?;
                Arc::new(Time64MicrosecondArray::new(self.ints().values.clone(), nulls))
            }
            LogicalType::Interval => {
                Arc::new(self.convert::<IntervalMonthDayNanoType>(|row| interval(self.texts().get(row)))?)
            }
            LogicalType::Bytea => Arc::new(self.shared_binary().or_else(|| self.copied_binary())?),
            LogicalType::Text | LogicalType::Char => {
                // Shared bytes may include those of other rows, which need not be UTF-8.
                let checked = |array| StringArray::try_from_binary(array).ok();
                Arc::new(self.shared_binary().and_then(checked).or_else(|| checked(self.copied_binary()?))?)
            }
            LogicalType::Uuid => {
                let values = self.byte_strings();
                Arc::new(
                    FixedSizeBinaryArray::try_from_sparse_iter_with_size(values, UUID_BYTES as i32).ok()?,
                )
            }
            // Only PostgreSQL can tell what these bytes mean.
            LogicalType::Enum | LogicalType::Opaque => return None,
        })
    }

    fn null_buffer(&self) -> Option<NullBuffer> {
        self.valid.as_ref().map(|valid| bits(valid).into())
    }

    fn convert<T: ArrowPrimitiveType>(
        &self,
        value: impl Fn(usize) -> Option<T::Native>,
    ) -> Option<PrimitiveArray<T>> {
        let slot = |row| if self.is_valid(row) { value(row) } else { Some(T::Native::default()) };
        let values: Vec<T::Native> = (0..self.len()).map(slot).collect::<Option<_>>()?;
        Some(PrimitiveArray::new(values.into(), self.null_buffer()))
    }

    fn decimal_array(&self) -> Option<ArrayRef> {
        if let Data::Decimal(decimals) = &self.data
            && decimals.units.bounds.magnitude() < 10u64.pow(DECIMAL64_MAX_PRECISION.into())
        {
            let array = Decimal64Array::new(decimals.units.values.clone(), self.null_buffer());
            return Some(Arc::new(
                array.with_precision_and_scale(DECIMAL64_MAX_PRECISION, decimals.scale as i8).ok()?,
            ));
        }
        let scales = (0..self.len()).filter(|row| self.is_valid(*row)).map(|row| self.numeric(row).scale());
        let scale = scales.max().unwrap_or(0);
        let array = self.convert::<Decimal128Type>(|row| self.numeric(row).small_units_at(scale))?;
        let array = array.with_precision_and_scale(DECIMAL128_MAX_PRECISION, scale.try_into().ok()?).ok()?;
        array.validate_decimal_precision(DECIMAL128_MAX_PRECISION).ok()?;
        Some(Arc::new(array))
    }

    fn byte_strings(&self) -> impl Iterator<Item = Option<&[u8]>> {
        (0..self.len()).map(|row| self.is_valid(row).then(|| self.texts().get(row)))
    }

    /// Over the pool's own buffers, if the rows are consecutive entries of it.
    fn shared_binary(&self) -> Option<BinaryArray> {
        let texts = self.texts();
        let first = *texts.codes.first()?;
        texts.codes.iter().zip(first..).all(|(code, wanted)| *code == wanted).then_some(())?;
        let (offsets, bytes) = texts.pool.buffers(first as usize, self.len());
        i32::try_from(bytes.len()).ok()?;
        let offsets = OffsetBuffer::new(ScalarBuffer::<i32>::from(offsets.into_inner()));
        BinaryArray::try_new(offsets, bytes, self.null_buffer()).ok()
    }

    fn copied_binary(&self) -> Option<BinaryArray> {
        i32::try_from(self.byte_strings().flatten().map(<[u8]>::len).sum::<usize>()).ok()?;
        Some(self.byte_strings().collect())
    }
}

fn bits(flags: &[u8]) -> BooleanBuffer {
    BooleanBuffer::collect_bool(flags.len(), |row| flags[row] != 0)
}

/// Nothing for an infinity.
fn from_1970(value: i64, ty: LogicalType, epoch: i64) -> Option<i64> {
    let (least, most) = ty.physical().limits();
    value.checked_add(epoch).filter(|_| least < value && value < most)
}

fn interval(bytes: &[u8]) -> Option<IntervalMonthDayNano> {
    let Interval { months, days, micros } = Interval::from_bytes(bytes)?;
    Some(IntervalMonthDayNano::new(months, days, micros.checked_mul(1000)?))
}

#[cfg(test)]
mod tests {
    use arrow_array::Array;
    use arrow_array::cast::AsArray;
    use arrow_array::types::{Decimal64Type, Float64Type, Int64Type};
    use offload_plan::{Numeric, Value};

    use super::*;

    /// The values, and then a null.
    fn column(ty: LogicalType, values: impl IntoIterator<Item = Value>) -> Column {
        let values: Vec<Value> = values.into_iter().chain([Value::Null]).collect();
        Column::from_values(values.iter(), ty.physical()).unwrap()
    }

    fn convert(ty: LogicalType, value: Value) -> Option<ArrayRef> {
        let array = column(ty, [value]).to_arrow(ty).ok()?;
        array.to_data().validate_full().unwrap();
        assert!(array.is_valid(0) && array.is_null(1));
        Some(array)
    }

    fn first<T: ArrowPrimitiveType>(ty: LogicalType, value: Value) -> T::Native {
        convert(ty, value).unwrap().as_primitive::<T>().value(0)
    }

    fn number(units: i128, scale: u32) -> Value {
        Value::Numeric(Numeric::new(units, scale))
    }

    fn span(micros: i64) -> Value {
        Value::Text(Interval { months: 1, days: -2, micros }.to_bytes().into())
    }

    #[test]
    fn buffers_are_shared_where_the_layouts_agree() {
        let ints = column(LogicalType::Int8, [1, 2, 3].map(Value::Int)).slice(1, 3);
        let array = ints.to_arrow(LogicalType::Int8).unwrap();
        assert!(array.as_primitive::<Int64Type>().iter().eq([Some(2), Some(3), None]));
        assert_eq!(array.as_primitive::<Int64Type>().values().as_ptr(), ints.ints().values.as_ptr());

        let floats = column(LogicalType::Float8, [Value::Float(0.5)]);
        let array = floats.to_arrow(LogicalType::Float8).unwrap();
        assert_eq!(array.as_primitive::<Float64Type>().values().as_ptr(), floats.floats().as_ptr());

        let prices = column(LogicalType::Numeric, [number(150, 2), number(-7, 0)]);
        let Data::Decimal(decimals) = &prices.data else { panic!("these fit 64 bits") };
        let array = prices.to_arrow(LogicalType::Numeric).unwrap();
        assert_eq!(array.as_primitive::<Decimal64Type>().value_as_string(1), "-7.00");
        assert_eq!(array.as_primitive::<Decimal64Type>().values().as_ptr(), decimals.units.values.as_ptr());

        let texts =
            column(LogicalType::Text, ["a", "", "né"].map(|text| Value::Text(text.into()))).slice(1, 3);
        let array = texts.to_arrow(LogicalType::Text).unwrap();
        assert!(array.as_string::<i32>().iter().eq([Some(""), Some("né"), None]));
        assert_eq!(array.as_string::<i32>().values().as_ptr(), texts.texts().pool.bytes().as_ptr());
    }

    #[test]
    fn strings_in_any_order_are_copied() {
        let texts =
            column(LogicalType::Text, [&b"a"[..], b"\xff", b"c"].map(|text| Value::Text(text.into())));
        for (rows, wanted) in [
            (&[2, 3, 0, 2][..], &[Some("c"), None, Some("a"), Some("c")][..]),
            (&[0], &[Some("a")]),
            (&[], &[]),
        ] {
            let array = texts.take(rows).to_arrow(LogicalType::Text).unwrap();
            assert_eq!(array.as_string::<i32>().iter().collect::<Vec<_>>(), wanted);
        }
        assert_eq!(texts.to_arrow(LogicalType::Bytea).unwrap().as_binary::<i32>().value(1), b"\xff");
    }

    #[test]
    fn other_values_keep_their_meaning() {
        assert!(convert(LogicalType::Bool, Value::Bool(true)).unwrap().as_boolean().value(0));
        assert_eq!(first::<Int16Type>(LogicalType::Int2, Value::Int(-32768)), i16::MIN);
        assert_eq!(first::<Int32Type>(LogicalType::Int4, Value::Int(70_000)), 70_000);
        assert_eq!(first::<UInt32Type>(LogicalType::Oid, Value::Int(u32::MAX.into())), u32::MAX);
        assert_eq!(first::<Float32Type>(LogicalType::Float4, Value::Float(0.1f32.into())), 0.1);
        assert_eq!(first::<Decimal128Type>(LogicalType::Numeric, number(10i128.pow(30), 20)), 10i128.pow(30));
        let date = convert(LogicalType::Date, Value::Int(59)).unwrap();
        assert_eq!(date.as_primitive::<Date32Type>().value_as_date(0).unwrap().to_string(), "2000-02-29");
        assert_eq!(
            first::<TimestampMicrosecondType>(LogicalType::TimestampTz, Value::Int(1)),
            946_684_800_000_001
        );
        assert_eq!(
            first::<IntervalMonthDayNanoType>(LogicalType::Interval, span(3)),
            IntervalMonthDayNano::new(1, -2, 3000)
        );
        let uuid = convert(LogicalType::Uuid, Value::Text(vec![9; 16])).unwrap();
        assert_eq!(uuid.as_fixed_size_binary().value(0), [9; 16]);
        assert!(convert(LogicalType::Time, Value::Int(DAY - 1)).is_some());
    }

    #[test]
    fn a_value_that_arrow_cannot_hold_is_an_error() {
        for (ty, value) in [
            (LogicalType::Date, Value::Int(i32::MIN.into())),
            (LogicalType::Timestamp, Value::Int(i64::MIN)),
            (LogicalType::Timestamp, Value::Int(i64::MAX - DAY)),
            (LogicalType::Time, Value::Int(DAY)),
            (LogicalType::Numeric, number(10i128.pow(38), 0)),
            (LogicalType::Numeric, number(1, 39)),
            (LogicalType::Numeric, Value::Numeric(Numeric::from_float(f64::NAN, offload_plan::Type::Float8))),
            (LogicalType::Interval, span(i64::MAX / 2)),
            (LogicalType::Text, Value::Text(vec![0xff])),
            (LogicalType::Enum, Value::Text(vec![0; 4])),
        ] {
            assert!(convert(ty, value.clone()).is_none(), "{value:?}");
        }
    }
}
