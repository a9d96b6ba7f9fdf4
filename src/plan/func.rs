//! How an expression names the function that it calls.
//!
//! Only those whose algebra the compiler relies on have a variant. What is true of any function, these included, is
//! in its descriptor in the crate `functions`.

use std::cmp::Ordering;

use serde::{Deserialize, Serialize};

use crate::Value;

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

/// An order that is not that of the bytes: a type's default one, under a collation.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct HostOrder {
    /// Absent for text, whose comparison never fails and takes any string.
    pub ty: Option<u32>,
    pub collation: u32,
    /// Present if any thread can compare, by this handle of the process's on a locale.
    pub locale: Option<u8>,
}

/// How values in the form of text are ordered. Equality is always by bytes: where that is not SQL's, the
/// translator compares something else.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Collation {
    /// Without one, bytes decide.
    pub host: Option<HostOrder>,
    /// For char(n) values, which keep their trailing blanks but compare without.
    pub padded: bool,
}

impl Collation {
    pub const BYTES: Self = Self { host: None, padded: false };

    /// Whether only the backend's thread can compare by it.
    pub fn is_serial(self) -> bool {
        self.host.is_some_and(|order| order.locale.is_none())
    }
}

/// The place of a descriptor among the scalar functions, or among the aggregates.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct FunctionId {
    pub family: u8,
    pub position: u8,
}

/// How the database's encoding splits bytes into characters.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Charset {
    SingleByte,
    Utf8,
}

/// PostgreSQL evaluates an expression that costs more than this many operators as late as it can.
pub const COSTLY_OPERATORS: f32 = 10.0;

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

    /// To the result's type.
    Cast,
    /// Any other function, with what was fixed for this call when it was translated, in serialized form.
    Named(FunctionId, Vec<u8>),
    /// A named function whose kernel may leave rows to PostgreSQL, which then evaluates that call on the same arguments.
    Partial {
        native: Box<Func>,
        call: usize,
    },
    /// One of the query's calls that PostgreSQL evaluates. The name is for EXPLAIN.
    Host {
        call: usize,
        name: String,
        can_fail: bool,
        /// Its cost to PostgreSQL's planner, in multiples of an operator's.
        operators: f32,
    },
}
