//! The parts that logical and physical plans have in common.

use serde::{Deserialize, Serialize};

use crate::{Collation, ColumnId, Compare, Expr, Type};

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct ColumnInfo {
    /// For EXPLAIN only.
    pub name: String,
    pub ty: Type,
}

/// One mention of a table in a query.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct TableRef {
    pub oid: u32,
    pub name: String,
    pub alias: String,
    /// Whether partitions and children are read too.
    pub inherit: bool,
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

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum AggregateFunc {
    /// Counts the values that are not null; `count(*)` counts a constant.
    Count,
    Sum,
    /// The sum behind a float average, which starts at +0 and fails where its squares overflow.
    AverageSum,
    /// The greatest (`Gt`) or least (`Lt`) value.
    Extreme(Compare, Collation),
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Aggregate {
    pub func: AggregateFunc,
    pub arg: Expr,
    pub distinct: bool,
    pub ty: Type,
}

impl Aggregate {
    pub fn count_rows() -> Self {
        Self { func: AggregateFunc::Count, arg: Expr::boolean(true), distinct: false, ty: Type::Int8 }
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct SortKey {
    pub expr: Expr,
    pub descending: bool,
    pub nulls_first: bool,
    pub collation: Collation,
}
