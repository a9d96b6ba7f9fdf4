//! The scalar functions that the engine evaluates, and what the compiler may assume about each.

use std::cmp::Ordering;

use serde::{Deserialize, Serialize};

use crate::Value;
use crate::calendar::{Field, Interval};
use crate::zone::Zoned;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Compare {
    Eq,
    Ne,
    Lt,
    Le,
    Gt,
    Ge,
}

impl Compare {
    /// The same comparison with its operands swapped.
    pub fn flipped(self) -> Self {
        match self {
            Self::Lt => Self::Gt,
            Self::Le => Self::Ge,
            Self::Gt => Self::Lt,
            Self::Ge => Self::Le,
            symmetric => symmetric,
        }
    }

    pub fn negated(self) -> Self {
        match self {
            Self::Eq => Self::Ne,
            Self::Ne => Self::Eq,
            Self::Lt => Self::Ge,
            Self::Le => Self::Gt,
            Self::Gt => Self::Le,
            Self::Ge => Self::Lt,
        }
    }

    #[inline]
    pub fn holds(self, ordering: Ordering) -> bool {
        match self {
            Self::Eq => ordering.is_eq(),
            Self::Ne => ordering.is_ne(),
            Self::Lt => ordering.is_lt(),
            Self::Le => ordering.is_le(),
            Self::Gt => ordering.is_gt(),
            Self::Ge => ordering.is_ge(),
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Arith {
    Add,
    Subtract,
    Multiply,
    Divide,
    Modulo,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Rounding {
    Nearest,
    Zero,
    Down,
    Up,
}

/// An order that only PostgreSQL knows: a type's default one, under a collation.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct HostOrder {
    /// Absent for text, whose comparison never fails and takes any string.
    pub ty: Option<u32>,
    pub collation: u32,
}

/// How values in the form of text are ordered. Equality is always by bytes: where that is not SQL's, the
/// translator compares something else.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Collation {
    /// Only the backend's thread can ask for it. Without one, bytes decide.
    pub host: Option<HostOrder>,
    /// For char(n) values, which keep their trailing blanks but compare without.
    pub padded: bool,
}

impl Collation {
    pub const BYTES: Self = Self { host: None, padded: false };
}

/// How the database's encoding splits bytes into characters.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Charset {
    SingleByte,
    Utf8,
}

/// String functions that take SQL's arguments in SQL's order.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum TextFunc {
    Left,
    Right,
    TrimStart,
    TrimBoth,
    Position,
    StartsWith,
    Replace,
    SplitPart,
    IsAscii,
    AsciiLower,
    AsciiUpper,
    /// An integer's decimal digits.
    Digits,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum Func {
    And,
    Or,
    Not,
    IsNull,
    IsTrue,
    /// Condition and result in pairs, then the result when no condition holds.
    Case,
    Coalesce,
    /// The greatest (`Gt`) or least (`Lt`) argument that is not null.
    Extreme(Compare, Collation),
    /// Operands are of one kind, except that a date may be compared with a timestamp.
    Compare(Compare, Collation),
    NotDistinct,
    /// Membership in a list of constants, none of them null.
    In(Vec<Value>),
    /// `= ANY` of a parameter that is a `Value::List`. It becomes `In` once the parameter is known.
    Member,
    /// In the result's type. With a date as the result or both operands, it counts days.
    Arith(Arith),
    Negate,
    Abs,
    /// A numeric and its count of decimals, or a float alone.
    Round(Rounding),
    /// To the result's type.
    Cast,
    /// To `numeric(precision, scale)`.
    Fit {
        precision: i32,
        scale: i32,
    },
    /// What tells equal values apart: a numeric's scale, a float's sign.
    Variant,
    /// The float that is nearest to the result of `AggregateFunc::ExactSum`.
    RoundedSum,
    /// Leaves the query to PostgreSQL's plan if its argument is ever true, and is true otherwise. That is possible
    /// only before the first row, so a query that has one is speculative.
    Doubt,
    AddInterval(Interval),
    Extract(Field),
    Truncate(Field),
    Like(Charset),
    Substring(Charset),
    Length(Charset),
    Concat,
    /// Drops trailing blanks, which char(n) ignores when compared or cast.
    TrimBlanks,
    Text(TextFunc, Charset),
    /// Whether a string has a match for a pattern in the syntax of the regex crate.
    Regex(String),
    /// Of a float, or of a numeric at its own scale.
    Sqrt,
    /// In the zone of that name, or else the session's.
    Zoned(Zoned, Option<Vec<u8>>),
    /// The interval between two timestamps. An interval is 16 bytes of text, laid out as in PostgreSQL.
    Elapsed,
    /// An interval's months (0), days (1) or microseconds (2); or as a numeric count of microseconds, its
    /// length with years of 360 days (3) or of 365.25 (4).
    IntervalPart(usize),
    /// From months, days and microseconds.
    MakeInterval,
    /// One of the query's calls that PostgreSQL evaluates. The name is for EXPLAIN.
    Host {
        call: usize,
        name: String,
        can_fail: bool,
    },
}

impl Func {
    /// Whether a null in any argument makes the result null.
    pub fn is_strict(&self) -> bool {
        use Func::*;
        !matches!(
            self,
            And | Or | IsNull | IsTrue | Case | Coalesce | Extreme(..) | NotDistinct | Member | Host { .. }
        )
    }
}
