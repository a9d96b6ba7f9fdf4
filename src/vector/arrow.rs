//! Columns as Arrow arrays. A value that Arrow cannot hold is an error, and is never changed to fit.
//!
//! The array shares the column's buffer for `bigint`, `double precision`, `time`, and
//! strings that lie back to back. Other values are copied, because Arrow's are narrower or count from 1970.

use std::sync::Arc;

use arrow_array::types::{
    ArrowPrimitiveType, Date32Type, Decimal128Type, Decimal256Type, Float32Type, Int16Type, Int32Type,
    IntervalMonthDayNanoType, TimestampMicrosecondType, UInt32Type,
};
use arrow_array::{
    ArrayRef, BinaryArray, BooleanArray, FixedSizeBinaryArray, Float64Array, Int64Array, PrimitiveArray,
    StringArray, Time64MicrosecondArray,
};
use arrow_buffer::{BooleanBuffer, IntervalMonthDayNano, NullBuffer, OffsetBuffer, ScalarBuffer, i256};
use arrow_schema::{DECIMAL128_MAX_PRECISION, DECIMAL256_MAX_PRECISION};
use offload_plan::calendar::{DAY, Interval};
use offload_plan::{LogicalType, Numeric};

use crate::column::{Column, Data};

/// From Arrow's epoch to PostgreSQL's.
const EPOCH_DAYS: i64 = 10_957;
const UUID_BYTES: usize = 16;

impl Column {
    /// Nothing if Arrow cannot hold one of the values. Numerics need `to_decimals`.
    pub fn to_arrow(&self, ty: LogicalType) -> Option<ArrayRef> {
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
            LogicalType::Date => {
                let days = |row| from_1970(int(row), ty, EPOCH_DAYS)?.try_into().ok();
                Arc::new(self.convert::<Date32Type>(days)?)
            }
            LogicalType::Timestamp | LogicalType::TimestampTz => {
                let micros = |row| from_1970(int(row), ty, EPOCH_DAYS * DAY);
                let zone = (ty == LogicalType::TimestampTz).then_some("UTC");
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
            LogicalType::Numeric => return None,
        })
    }

    pub fn null_buffer(&self) -> Option<NullBuffer> {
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

    /// Nothing if one of the numerics does not fit.
    pub fn to_decimals(&self, digits: Digits) -> Option<ArrayRef> {
        let (precision, scale) = (digits.precision, u32::from(digits.scale));
        let fitted = |row| {
            Some(self.numeric(row))
                .filter(Numeric::is_finite)
                .map(|it| if it.scale() > scale { it.trimmed() } else { it })
        };
        if precision > DECIMAL128_MAX_PRECISION {
            let array = self.convert::<Decimal256Type>(|row| wide_units(&fitted(row)?, digits))?;
            return Some(Arc::new(array.with_precision_and_scale(precision, scale as i8).ok()?));
        }
        let limit = 10u128.pow(precision.into());
        let array = match &self.data {
            Data::Decimal(decimals)
                if decimals.scale == scale && u128::from(decimals.units.bounds.magnitude()) < limit =>
            {
                PrimitiveArray::new(
                    decimals.units.values.iter().map(|units| i128::from(*units)).collect(),
                    self.null_buffer(),
                )
            }
            _ => self.convert::<Decimal128Type>(|row| {
                fitted(row)?.small_units_at(scale).filter(|units| units.unsigned_abs() < limit)
            })?,
        };
        Some(Arc::new(array.with_precision_and_scale(precision, scale as i8).ok()?))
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
        let texts = self.texts();
        let mut bytes = Vec::with_capacity(texts.bytes());
        let mut offsets = Vec::with_capacity(self.len() + 1);
        offsets.push(0);
        for value in self.byte_strings() {
            bytes.extend_from_slice(value.unwrap_or_default());
            offsets.push(bytes.len() as i32);
        }
        i32::try_from(bytes.len()).ok()?;
        BinaryArray::try_new(OffsetBuffer::new(offsets.into()), bytes.into(), self.null_buffer()).ok()
    }
}

/// The digits of a finite number before its point, without leading zeros, and those after it.
fn split_digits(value: &Numeric) -> (String, String) {
    let mut text = Vec::new();
    value.abs().write_text(&mut text);
    let text = String::from_utf8_lossy(&text);
    let (whole, fraction) = text.split_once('.').unwrap_or((&text, ""));
    (whole.trim_start_matches('0').into(), fraction.into())
}

fn wide_units(value: &Numeric, Digits { precision, scale }: Digits) -> Option<i256> {
    let (whole, fraction) = split_digits(value);
    (whole.len() <= usize::from(precision - scale) && fraction.len() <= scale.into()).then_some(())?;
    let units = i256::from_string(&format!("0{whole}{fraction:0<0$}", usize::from(scale)))?;
    Some(if value.sign() < 0 { units.wrapping_neg() } else { units })
}

/// The precision and the scale of one of Arrow's decimal types.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Digits {
    pub precision: u8,
    pub scale: u8,
}

impl Digits {
    /// Nothing if Arrow has no such type.
    pub fn new(whole: u32, scale: u32) -> Option<Self> {
        let precision = u8::try_from(whole + scale).ok().filter(|it| *it <= DECIMAL256_MAX_PRECISION)?;
        Some(Self { precision: precision.max(1), scale: scale as u8 })
    }

    /// The full precision of the narrower type that holds these numerics, if one does. Unless they `are_all`, and if
    /// their scales vary as those of quotients do, half of the spare digits go after the point.
    pub fn fitting<'a>(columns: impl Iterator<Item = &'a Column>, are_all: bool) -> Self {
        let (mut largest, mut least_scale, mut scale) = (Numeric::ZERO, u32::MAX, 0);
        for column in columns {
            let values =
                (0..column.len()).filter(|row| column.is_valid(*row)).map(|row| column.numeric(row).abs());
            for value in values.filter(Numeric::is_finite) {
                (least_scale, scale) = (least_scale.min(value.scale()), scale.max(value.scale()));
                if value.compare(&largest).is_gt() {
                    largest = value;
                }
            }
        }
        let whole = split_digits(&largest).0.len() as u32;
        let is_narrow = whole + scale <= DECIMAL128_MAX_PRECISION.into();
        let precision = if is_narrow { DECIMAL128_MAX_PRECISION } else { DECIMAL256_MAX_PRECISION };
        let room = u32::from(precision).saturating_sub(whole);
        let spare = if are_all || least_scale == scale { 0 } else { room.saturating_sub(scale) / 2 };
        Self { precision, scale: (scale + spare).min(room) as u8 }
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
    use arrow_array::types::{Float64Type, Int64Type};
    use offload_plan::Value;

    use super::*;

    /// The values, and then a null.
    fn column(ty: LogicalType, values: impl IntoIterator<Item = Value>) -> Column {
        let values: Vec<Value> = values.into_iter().chain([Value::Null]).collect();
        Column::from_values(values.iter(), ty.physical()).unwrap()
    }

    fn convert(ty: LogicalType, value: Value) -> Option<ArrayRef> {
        let column = column(ty, [value]);
        let array = match ty {
            LogicalType::Numeric => column.to_decimals(Digits::fitting([&column].into_iter(), true)),
            _ => column.to_arrow(ty),
        }?;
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
        assert_eq!(first::<Decimal256Type>(LogicalType::Numeric, number(-15, 39)), i256::from(-15));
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
            (LogicalType::Numeric, number(1, 77)),
            (LogicalType::Numeric, Value::Numeric(Numeric::from_float(f64::NAN, offload_plan::Type::Float8))),
            (LogicalType::Interval, span(i64::MAX / 2)),
            (LogicalType::Text, Value::Text(vec![0xff])),
            (LogicalType::Enum, Value::Text(vec![0; 4])),
        ] {
            assert!(convert(ty, value.clone()).is_none(), "{value:?}");
        }
    }
}
