//! What the compiler asks of the switch. Each pruner belongs to a node, and thins out that node's input.

use serde::{Deserialize, Serialize};

use crate::{Expr, SortKey};

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum SwitchMode {
    Off,
    /// Only the pruners that save time on a CPU.
    #[default]
    Auto,
    On,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub enum Pruner {
    /// Only rows on which all of these hold matter.
    Filter(Vec<Expr>),
    /// Of the rows with the same keys, only one matters, and those that come first in one of the orders.
    Repeats {
        keys: Vec<Expr>,
        orders: Vec<SortKey>,
    },
    /// Only rows that pass this can give the min or max that HAVING wants.
    HavingExtreme(Expr),
    /// Only groups matter in which `value`, with true as 1, sums to `bound`, or if `is_strict` to more.
    HavingTotal {
        value: Expr,
        bound: Expr,
        is_strict: bool,
    },
    Top,
    /// Probe rows without a match do not matter. Keys that reach a scan are its `join_filters` instead.
    Probe,
    /// Build rows without a match do not matter, and a first pass over the probe side finds them.
    Build,
    /// Of a skyline, rows that another beats. Of the anti join above it, probe rows that one of those beats.
    Skyline,
    /// Pre-aggregates the associative aggregates.
    Cache,
    /// Pre-aggregates the linear aggregate at this place.
    LinearCache(usize),
}

impl Pruner {
    pub fn name(&self) -> &'static str {
        match self {
            Self::Filter(_) => "Filter",
            Self::Repeats { orders, .. } if orders.is_empty() => "Distinct",
            Self::Repeats { .. } => "Group By",
            Self::HavingExtreme(_) | Self::HavingTotal { .. } => "Having",
            Self::Top => "Top-N",
            Self::Probe | Self::Build => "Join",
            Self::Skyline => "Skyline",
            Self::Cache | Self::LinearCache(_) => "Aggregation Cache",
        }
    }
}
