//! Why the engine stops.

use std::fmt;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

use crate::Type;

pub type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Debug, Clone, PartialEq)]
pub enum Error {
    /// An error that PostgreSQL raises too when it evaluates the same expression on the same row.
    Data(DataError),
    /// PostgreSQL has raised an error in something that it evaluated for the engine.
    Host(String),
    /// With these values, only PostgreSQL's own plan can tell what it answers.
    Doubt(&'static str),
    /// The query needs more memory than the named setting allows.
    Memory(&'static str),
    /// The system has refused something.
    Short(Shortage, String),
    /// The values computed for a batch are too large, and the caller has offered to try fewer rows.
    TooWide,
    /// A file of the store cannot be read, written or trusted.
    Store(String),
    /// The engine cannot give PostgreSQL's answer for this query or these values.
    Unsupported(String),
    /// Another thread of the query has failed, and its error is the one to report.
    Stopped,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Shortage {
    Memory,
    Stack,
    Disk,
    TempFileLimit,
    /// A read or a write has failed for another cause than a full disk.
    Io,
}

impl Error {
    pub fn sqlstate(&self) -> &'static str {
        match self {
            Self::Data(data) => data.sqlstate(),
            Self::Memory(_) | Self::Short(Shortage::Memory, _) => "53200",
            Self::Short(Shortage::Stack, _) => "54001",
            Self::Short(Shortage::Disk, _) => "53100",
            Self::Short(Shortage::TempFileLimit, _) => "53400",
            Self::Short(Shortage::Io, _) => "58030",
            Self::Store(_) => "XX001",
            Self::Stopped => "57014",
            Self::Host(_) | Self::Doubt(_) | Self::Unsupported(_) | Self::TooWide => "0A000",
        }
    }

    /// For a failed operation on a file, which `action` describes as in "write a temporary file".
    pub fn of_io(action: impl fmt::Display, cause: &std::io::Error) -> Self {
        use std::io::ErrorKind::{OutOfMemory, QuotaExceeded, StorageFull};
        let shortage = match cause.kind() {
            StorageFull | QuotaExceeded => Shortage::Disk,
            OutOfMemory => Shortage::Memory,
            _ => Shortage::Io,
        };
        Self::Short(shortage, format!("could not {action}: {cause}"))
    }
}

/// Leaves code that cannot return an error, such as the allocator's callers, for the nearest `catch`.
#[cold]
pub fn unwind(error: Error) -> ! {
    resume_unwind(Box::new(error))
}

/// Runs `work`, and returns the error that it unwinds with, if it does. Other panics go on.
pub fn catch<T>(work: impl FnOnce() -> Result<T>) -> Result<T> {
    catch_unwind(AssertUnwindSafe(work))
        .unwrap_or_else(|payload| Err(*payload.downcast().unwrap_or_else(|other| resume_unwind(other))))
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
            Self::Host(reason) | Self::Store(reason) | Self::Unsupported(reason) | Self::Short(_, reason) => {
                f.write_str(reason)
            }
            Self::Doubt(reason) => f.write_str(reason),
            Self::TooWide => f.write_str("the values of a batch are too large"),
            Self::Stopped => f.write_str("the query was stopped"),
        }
    }
}

impl std::error::Error for Error {}
