//! Window functions and their frames.

use serde::{Deserialize, Serialize};

use crate::{Aggregate, ColumnId, Expr, SortKey};

/// The calls that share one window definition.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Window {
    pub partition: Vec<SortKey>,
    pub order: Vec<SortKey>,
    pub frame: Frame,
    pub functions: Vec<(ColumnId, WindowFunc, Vec<Expr>)>,
    pub aggregates: Vec<(ColumnId, Aggregate)>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum WindowFunc {
    RowNumber,
    Rank,
    DenseRank,
    PercentRank,
    CumeDist,
    Ntile,
    /// A value, and optionally a distance and a default.
    Lag,
    Lead,
    FirstValue,
    LastValue,
    NthValue,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Frame {
    pub unit: FrameUnit,
    pub start: Bound,
    pub end: Bound,
    pub exclusion: Exclusion,
    /// In a RANGE frame with an offset, the order's key in the type of the bounds.
    pub key: Option<Expr>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum FrameUnit {
    Rows,
    Range,
    Groups,
}

/// The expression is a count of rows or groups, the same throughout a partition. In a RANGE frame it is each row's limit on the key.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum Bound {
    Unbounded,
    Current,
    Preceding(Expr),
    Following(Expr),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Exclusion {
    Nothing,
    Row,
    Group,
    Ties,
}

impl Frame {
    /// The whole partition.
    pub const ALL: Self = Self {
        unit: FrameUnit::Rows,
        start: Bound::Unbounded,
        end: Bound::Unbounded,
        exclusion: Exclusion::Nothing,
        key: None,
    };
}

impl Window {
    pub fn defined(&self) -> impl Iterator<Item = ColumnId> {
        self.functions.iter().map(|(id, ..)| *id).chain(self.aggregates.iter().map(|(id, _)| *id))
    }

    crate::expr::list_exprs!(self, exprs, exprs_mut, |list, each| {
        for key in each!(self.partition).chain(each!(self.order)) {
            list.push(each!(&key.expr));
        }
        for bound in [each!(&self.frame.start), each!(&self.frame.end)] {
            if let Bound::Preceding(expr) | Bound::Following(expr) = bound {
                list.push(expr);
            }
        }
        list.extend(each!(self.frame.key));
        each!(self.functions).for_each(|(.., args)| list.extend(args));
        each!(self.aggregates).for_each(|(_, call)| list.extend(each!(in call)));
    });
}
