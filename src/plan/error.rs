//! Why the engine stops.

use std::fmt;

use crate::Type;

pub type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Debug, Clone, PartialEq)]
pub enum Error {
    /// An error that PostgreSQL raises too when it evaluates the same expression on the same row.
    Data(DataError),
    /// PostgreSQL has raised an error in something that it evaluated for the engine.
    Host(String),
    /// The query needs more memory than the named setting allows.
    Memory(&'static str),
    /// A file of the store cannot be read, written or trusted.
    Store(String),
    /// The engine cannot give PostgreSQL's answer for this query or these values.
    Unsupported(String),
    /// Another thread of the query has failed, and its error is the one to report.
    Stopped,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum DataError {
    DivisionByZero,
    OutOfRange(Type),
    FloatUnderflow,
    NumericFieldOverflow,
    NotFiniteInteger,
    InfiniteDates,
    NegativeSubstring,
    TrailingEscape,
    NegativeLimit,
    NegativeOffset,
    MoreThanOneRow,
    NegativeSqrt,
    IntervalOutOfRange,
    ZeroFieldPosition,
    NullFrameOffset,
    NegativeFrameOffset,
    NtileArgument,
    NthValueArgument,
}

impl DataError {
    pub fn sqlstate(self) -> &'static str {
        match self {
            Self::DivisionByZero => "22012",
            Self::OutOfRange(Type::Date | Type::Timestamp)
            | Self::InfiniteDates
            | Self::IntervalOutOfRange => "22008",
            Self::OutOfRange(_) | Self::FloatUnderflow | Self::NumericFieldOverflow => "22003",
            Self::NotFiniteInteger => "0A000",
            Self::NegativeSubstring => "22011",
            Self::TrailingEscape => "22025",
            Self::NegativeLimit => "2201W",
            Self::NegativeOffset => "2201X",
            Self::MoreThanOneRow => "21000",
            Self::NegativeSqrt => "2201F",
            Self::ZeroFieldPosition => "22023",
            Self::NullFrameOffset => "22004",
            Self::NegativeFrameOffset => "22013",
            Self::NtileArgument => "22014",
            Self::NthValueArgument => "22016",
        }
    }
}

impl From<DataError> for Error {
    fn from(error: DataError) -> Self {
        Self::Data(error)
    }
}

impl fmt::Display for DataError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::DivisionByZero => "division by zero",
            Self::OutOfRange(Type::Float4 | Type::Float8) => "value out of range: overflow",
            Self::OutOfRange(Type::Numeric) => "value overflows numeric format",
            Self::OutOfRange(ty) => return write!(f, "{ty} out of range"),
            Self::FloatUnderflow => "value out of range: underflow",
            Self::NumericFieldOverflow => "numeric field overflow",
            Self::NotFiniteInteger => "cannot convert NaN or infinity to an integer",
            Self::InfiniteDates => "cannot subtract infinite dates",
            Self::NegativeSubstring => "negative substring length not allowed",
            Self::TrailingEscape => "LIKE pattern must not end with escape character",
            Self::NegativeLimit => "LIMIT must not be negative",
            Self::NegativeOffset => "OFFSET must not be negative",
            Self::MoreThanOneRow => "more than one row returned by a subquery used as an expression",
            Self::NegativeSqrt => "cannot take square root of a negative number",
            Self::IntervalOutOfRange => "interval out of range",
            Self::ZeroFieldPosition => "field position must not be zero",
            Self::NullFrameOffset => "frame offset must not be null",
            Self::NegativeFrameOffset => "frame offset must not be negative",
            Self::NtileArgument => "argument of ntile must be greater than zero",
            Self::NthValueArgument => "argument of nth_value must be greater than zero",
        })
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Data(error) => error.fmt(f),
            Self::Memory(setting) => write!(f, "the query needs more memory than {setting} allows"),
            Self::Host(reason) | Self::Store(reason) | Self::Unsupported(reason) => f.write_str(reason),
            Self::Stopped => f.write_str("the query was stopped"),
        }
    }
}

impl std::error::Error for Error {}
