//! The parts that logical and physical plans have in common.

use serde::{Deserialize, Serialize};

use crate::func::FunctionId;
use crate::types::Value;
use crate::{Charset, Collation, ColumnId, Compare, Expr, Type};

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct ColumnInfo {
    /// For EXPLAIN only.
    pub name: String,
    pub ty: Type,
    /// For a key of a grouping that compares char(n) values with their padding, the characters that each must have.
    /// PostgreSQL does not enforce a declared length everywhere, so the executor checks it for every group.
    pub padded_to: Option<(usize, Charset)>,
    /// For a key of a grouping, whether other keys are the primary key of the row that it comes from.
    pub is_determined: bool,
}

impl ColumnInfo {
    pub fn new(name: impl Into<String>, ty: Type) -> Self {
        Self { name: name.into(), ty, padded_to: None, is_determined: false }
    }
}

/// One mention of a table in a query.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct TableRef {
    pub oid: u32,
    pub name: String,
    pub alias: String,
    pub source: Source,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum Source {
    /// The table itself, or those of it, its partitions and its children that can hold wanted rows.
    Heaps(Vec<u32>),
    /// A function in FROM: one of the query's statements that PostgreSQL runs.
    Statement(usize),
    /// One of the query's reads from other servers, with a guess at its rows.
    Shards { read: usize, rows: f64 },
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum JoinKind {
    Inner,
    Left,
    /// A left join in which a second match for one left row is an error.
    Single,
    Full,
    Semi,
    Anti,
    /// Keeps each left row once, and adds `mark`: the three-valued OR of `test` over its matches.
    Mark {
        mark: ColumnId,
        test: Expr,
    },
}

impl JoinKind {
    pub fn outputs_right(&self) -> bool {
        matches!(self, Self::Inner | Self::Left | Self::Single | Self::Full)
    }

    /// Whether a left row without a match can reach the output.
    pub fn keeps_unmatched_left(&self) -> bool {
        !matches!(self, Self::Inner | Self::Semi)
    }

    /// Whether what becomes of a row of one side depends on all of its matches.
    pub fn settles(&self, is_left: bool) -> bool {
        *self == Self::Full || (is_left && *self != Self::Inner)
    }

    pub fn test(&self) -> Option<&Expr> {
        match self {
            Self::Mark { test, .. } => Some(test),
            _ => None,
        }
    }

    pub fn mark(&self) -> Option<ColumnId> {
        match self {
            Self::Mark { mark, .. } => Some(*mark),
            _ => None,
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum AggregateFunc {
    /// Counts the values that are not null; `count(*)` counts a constant.
    Count,
    Sum,
    /// The sum behind a float average, which starts at +0 and fails where its squares overflow.
    AverageSum,
    /// The unrounded sum of floats or of such sums, for `rounded_sum`. A finite value beyond `limit` leaves the
    /// query to PostgreSQL. Only a grouping has it.
    ExactSum {
        limit: f64,
    },
    /// The greatest (`Gt`) or least (`Lt`) value.
    Extreme(Compare, Collation),
    /// `S = A*S + B`, of A, B, the state that follows a null one, and the initial state. With `restarts`, any row
    /// may follow a null state, and not only the first.
    Linear {
        fold: Fold,
        restarts: bool,
    },
    /// Any other aggregate that has a descriptor.
    Named(FunctionId),
    /// One of the query's calls that PostgreSQL evaluates.
    Host(usize),
}

/// The arithmetic of a linear aggregate.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum Fold {
    /// Floats that may underflow.
    Plain,
    /// Likewise, with each A between 0 and 1.
    Average,
    /// SQL's own floats, for which an underflow is an error.
    Float,
    /// Integers of this type held as floats, with two more arguments that bound every step.
    Integer(Type),
    Numeric,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Aggregate {
    pub func: AggregateFunc,
    /// For a holistic aggregate, the condition on which a row counts.
    pub arg: Expr,
    /// For a holistic aggregate, rows count as equal if they tie in `order`.
    pub distinct: bool,
    pub ty: Type,
    /// The arguments of a holistic aggregate, and their order.
    pub arguments: Vec<Expr>,
    pub order: Vec<SortKey>,
    /// The direct arguments of an ordered-set aggregate.
    pub direct: Vec<Value>,
}

impl Aggregate {
    pub fn new(func: AggregateFunc, arg: Expr, ty: Type) -> Self {
        Self { func, arg, distinct: false, ty, arguments: Vec::new(), order: Vec::new(), direct: Vec::new() }
    }

    pub fn count_rows() -> Self {
        Self::new(AggregateFunc::Count, Expr::boolean(true), Type::Int8)
    }

    crate::expr::list_exprs!(self, exprs, exprs_mut, |list, each| {
        list.push(each!(&self.arg));
        list.extend(each!(self.arguments).chain(each!(self.order).map(|key| each!(&key.expr))));
    });
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct SortKey {
    pub expr: Expr,
    pub descending: bool,
    pub nulls_first: bool,
    pub collation: Collation,
}

impl SortKey {
    /// For bringing equal values together.
    pub fn any_order(expr: Expr) -> Self {
        Self { expr, descending: false, nulls_first: false, collation: Collation::BYTES }
    }
}

/// A recursive WITH query. Its first input gives the first rows, and its second runs again while that gives any.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Recursion {
    /// The shared plan, with these very columns, that stands for the rows of the last round.
    pub working: usize,
    /// Each with its expression over either input.
    pub columns: Vec<(ColumnId, [Expr; 2])>,
    /// Over those columns. If there are any, a row is dropped if an earlier one had the same.
    pub keys: Vec<Expr>,
}

impl Recursion {
    pub fn defined(&self) -> impl Iterator<Item = ColumnId> {
        self.columns.iter().map(|(id, _)| *id)
    }

    crate::expr::list_exprs!(self, exprs, exprs_mut, |list, each| {
        list.extend(each!(self.columns).flat_map(|(_, exprs)| exprs).chain(each!(self.keys)));
    });
}
