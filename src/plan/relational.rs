//! The parts that logical and physical plans have in common.

use serde::{Deserialize, Serialize};

use crate::{Charset, Collation, ColumnId, Compare, Expr, Type};

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct ColumnInfo {
    /// For EXPLAIN only.
    pub name: String,
    pub ty: Type,
    /// For a key of a grouping that compares char(n) values with their padding, the characters that each must have.
    /// PostgreSQL does not enforce a declared length everywhere, so the executor checks it for every group.
    pub padded_to: Option<(usize, Charset)>,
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
    /// The unrounded sum of floats or of such sums, for `Func::RoundedSum`. A finite value beyond `limit` leaves the
    /// query to PostgreSQL. Only a grouping has it.
    ExactSum {
        limit: f64,
    },
    /// The greatest (`Gt`) or least (`Lt`) value.
    Extreme(Compare, Collation),
    Listed(Listed),
}

/// PostgreSQL's average also sums squared deviations, which may overflow for values beyond this.
pub const MAX_AVERAGED: f64 = 1e140;

/// An aggregate that is computed from the list of a group's rows, in order.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum Listed {
    /// Of values and their delimiters.
    Strings,
    DiscretePercentile(f64),
    ContinuousPercentile(f64),
    Mode,
    /// The value in the first row, null or not. All such calls of a grouping read the same row.
    First,
    /// Of one float, or of the two floats y and x.
    Moments(Moment),
    /// `S = A*S + B`, of A, B, the state that follows a null one, and the initial state. With `restarts`, any row
    /// may follow a null state, and not only the first.
    Linear {
        fold: Fold,
        restarts: bool,
    },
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

/// The flag is set for a sample, and clear for a population.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Moment {
    Variance(bool),
    Deviation(bool),
    Covariance(bool),
    Correlation,
    Slope,
    Intercept,
    Determination,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Aggregate {
    pub func: AggregateFunc,
    /// For a listed aggregate, the condition on which a row is listed.
    pub arg: Expr,
    /// For a listed aggregate, rows count as equal if they tie in `order`.
    pub distinct: bool,
    pub ty: Type,
    /// The arguments of a listed aggregate, and their order.
    pub listed: Vec<Expr>,
    pub order: Vec<SortKey>,
}

impl Aggregate {
    pub fn new(func: AggregateFunc, arg: Expr, ty: Type) -> Self {
        Self { func, arg, distinct: false, ty, listed: Vec::new(), order: Vec::new() }
    }

    pub fn count_rows() -> Self {
        Self::new(AggregateFunc::Count, Expr::boolean(true), Type::Int8)
    }

    pub fn is_listed(&self) -> bool {
        matches!(self.func, AggregateFunc::Listed(_))
    }

    /// The aggregate that combines this one's results, which are in `partial`, for parts of a group.
    /// Of a listed one, at most one part may have a result.
    pub fn merging(&self, partial: Expr) -> Self {
        let func = match self.func {
            AggregateFunc::Extreme(..) | AggregateFunc::ExactSum { .. } => self.func,
            AggregateFunc::Listed(_) => AggregateFunc::Extreme(Compare::Lt, Collation::BYTES),
            _ => AggregateFunc::Sum,
        };
        Self::new(func, partial, self.ty)
    }

    crate::expr::list_exprs!(self, exprs, exprs_mut, |list, each| {
        list.push(each!(&self.arg));
        list.extend(each!(self.listed).chain(each!(self.order).map(|key| each!(&key.expr))));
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
