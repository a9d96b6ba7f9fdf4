//! What values mean, apart from the physical `Type` in which the engine holds them.
//!
//! The store and the operators see only the physical type, which many logical ones share. The translator asks the
//! logical type how values compare, and spells that out in terms of the physical one.

use serde::{Deserialize, Serialize};

use crate::types::Type;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum LogicalType {
    Bool,
    Int2,
    Int4,
    Int8,
    Float4,
    Float8,
    Numeric,
    /// `text` and `varchar`.
    Text,
    /// `char(n)`.
    Char,
    Date,
    Timestamp,
    TimestampTz,
    Time,
    Oid,
    Bytea,
    Uuid,
    Interval,
    Enum,
    /// Any type of which the engine knows nothing.
    Opaque,
}

/// How to tell whether two values of a type are equal, and which comes first.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Comparison {
    /// As their physical forms compare.
    Physical,
    /// By their collation, and if `is_padded` without their trailing blanks.
    Collated { is_padded: bool },
    /// By their length in microseconds, with 30 days to a month.
    Span,
    /// Equal where their bytes are, in an order that only PostgreSQL knows.
    HostOrder,
    /// Only PostgreSQL knows either.
    Host,
}

impl LogicalType {
    pub fn physical(self) -> Type {
        match self {
            Self::Bool => Type::Bool,
            Self::Int2 => Type::Int2,
            Self::Int4 => Type::Int4,
            Self::Int8 | Self::Time | Self::Oid => Type::Int8,
            Self::Float4 => Type::Float4,
            Self::Float8 => Type::Float8,
            Self::Numeric => Type::Numeric,
            Self::Date => Type::Date,
            Self::Timestamp | Self::TimestampTz => Type::Timestamp,
            Self::Text
            | Self::Char
            | Self::Bytea
            | Self::Uuid
            | Self::Interval
            | Self::Enum
            | Self::Opaque => Type::Text,
        }
    }

    pub fn comparison(self) -> Comparison {
        match self {
            Self::Bool
            | Self::Int2
            | Self::Int4
            | Self::Int8
            | Self::Float4
            | Self::Float8
            | Self::Numeric
            | Self::Date
            | Self::Timestamp
            | Self::TimestampTz
            | Self::Time
            | Self::Oid
            | Self::Bytea
            | Self::Uuid => Comparison::Physical,
            Self::Text => Comparison::Collated { is_padded: false },
            Self::Char => Comparison::Collated { is_padded: true },
            Self::Interval => Comparison::Span,
            Self::Enum => Comparison::HostOrder,
            Self::Opaque => Comparison::Host,
        }
    }

    pub fn is_integer(self) -> bool {
        matches!(self, Self::Int2 | Self::Int4 | Self::Int8)
    }

    pub fn is_float(self) -> bool {
        matches!(self, Self::Float4 | Self::Float8)
    }

    pub fn is_number(self) -> bool {
        self.is_integer() || self.is_float() || self == Self::Numeric
    }

    /// Whether the two differ at most in their width, so that their values compare without a cast.
    pub fn is_like(self, other: Self) -> bool {
        self == other || (self.is_integer() && other.is_integer()) || (self.is_float() && other.is_float())
    }
}
