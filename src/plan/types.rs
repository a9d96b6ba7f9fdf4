//! Physical types, and single values.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::{Numeric, calendar};

/// How values are held: see `LogicalType` for what they mean. `Text` is any string of bytes.
///
/// Chunk files name a type by its place in this list, so a new one goes at the end.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Type {
    Bool,
    Int2,
    Int4,
    Int8,
    Float4,
    Float8,
    Numeric,
    Text,
    /// Days since 2000-01-01, with the extremes of `i32` as the infinities.
    Date,
    /// Microseconds since 2000-01-01, with the extremes of `i64` as the infinities.
    Timestamp,
}

impl Type {
    /// Whether values are held as `i64`, ordered and equal as those integers are.
    pub fn is_integral(self) -> bool {
        matches!(self, Self::Int2 | Self::Int4 | Self::Int8 | Self::Date | Self::Timestamp)
    }

    pub fn is_float(self) -> bool {
        matches!(self, Self::Float4 | Self::Float8)
    }

    /// The least and greatest `i64` that an integral type holds.
    pub fn limits(self) -> (i64, i64) {
        match self {
            Self::Int2 => (i16::MIN.into(), i16::MAX.into()),
            Self::Int4 | Self::Date => (i32::MIN.into(), i32::MAX.into()),
            _ => (i64::MIN, i64::MAX),
        }
    }
}

impl fmt::Display for Type {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Bool => "boolean",
            Self::Int2 => "smallint",
            Self::Int4 => "integer",
            Self::Int8 => "bigint",
            Self::Float4 => "real",
            Self::Float8 => "double precision",
            Self::Numeric => "numeric",
            Self::Text => "text",
            Self::Date => "date",
            Self::Timestamp => "timestamp",
        })
    }
}

/// One value. Equality means identical output, so 1.0 and 1.00 differ, as do the two float zeros.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub enum Value {
    Null,
    Bool(bool),
    Int(i64),
    Float(f64),
    Numeric(Numeric),
    /// Bytes in the database's encoding.
    Text(Vec<u8>),
    /// The elements of an array parameter. No column holds one.
    List(Vec<Value>),
}

impl PartialEq for Value {
    fn eq(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Null, Self::Null) => true,
            (Self::Bool(a), Self::Bool(b)) => a == b,
            (Self::Int(a), Self::Int(b)) => a == b,
            (Self::Float(a), Self::Float(b)) => a.to_bits() == b.to_bits(),
            (Self::Numeric(a), Self::Numeric(b)) => a == b,
            (Self::Text(a), Self::Text(b)) => a == b,
            (Self::List(a), Self::List(b)) => a == b,
            _ => false,
        }
    }
}

impl Value {
    /// The value as EXPLAIN prints it.
    pub fn literal(&self, ty: Type) -> String {
        match self {
            Self::Null => "NULL".into(),
            Self::Bool(value) => value.to_string(),
            Self::Int(days) if ty == Type::Date => format!("'{}'", calendar::format_date(*days)),
            Self::Int(micros) if ty == Type::Timestamp => {
                format!("'{}'", calendar::format_timestamp(*micros))
            }
            Self::Int(value) => value.to_string(),
            Self::Float(value) => format!("{value:?}"),
            Self::Numeric(value) => value.to_string(),
            Self::List(values) => format!("({} values)", values.len()),
            Self::Text(bytes) if bytes.iter().any(|byte| *byte < b'\t') || str::from_utf8(bytes).is_err() => {
                format!("({} bytes)", bytes.len())
            }
            Self::Text(bytes) => format!("'{}'", String::from_utf8_lossy(bytes).replace('\'', "''")),
        }
    }
}

impl Value {
    /// The memory that it takes beside its own size.
    pub fn heap_bytes(&self) -> usize {
        match self {
            Self::Text(text) => text.len(),
            Self::Numeric(number) => number.heap_bytes(),
            Self::List(values) => values.iter().map(|value| size_of::<Self>() + value.heap_bytes()).sum(),
            Self::Null | Self::Bool(_) | Self::Int(_) | Self::Float(_) => 0,
        }
    }
}
