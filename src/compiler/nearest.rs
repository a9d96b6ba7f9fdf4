//! Finds as-of look-ups: joins on a range, of whose matches a sort or a `max` above keeps only the nearest.
//!
//! Precondition: all matches of one row of the other side fall into one group, where the range's value alone orders
//! them first. The first rows of a group are then among the first of each such row. A null is in no range, so where
//! nulls sort does not matter.

use offload_plan::logical::Plan;
use offload_plan::physical::Nearest;
use offload_plan::{AggregateFunc, ColumnSet, Compare, Expr, JoinKind, SortKey, stack};

use crate::condition::implied_ranges;
use crate::eager::{Aggregates, Keys};
use crate::pushdown::inline;

/// The first `count` rows in `order`, for each value of its first `per` keys.
pub struct FirstRows {
    pub order: Vec<SortKey>,
    pub per: usize,
    pub count: usize,
}

/// What the join below some computed columns may leave out.
pub struct LookUp {
    /// Whether it is the left side that is searched.
    pub is_swapped: bool,
    pub sorted_by: Expr,
    pub nearest: Nearest,
}

impl FirstRows {
    /// The rows that decide a grouping, if it asks only for the least or the greatest of one value.
    pub fn of_grouping(keys: &Keys, aggregates: &Aggregates) -> Option<Self> {
        let [(_, call)] = &aggregates[..] else { return None };
        let AggregateFunc::Extreme(op, _) = call.func else { return None };
        let extreme = SortKey { descending: op == Compare::Gt, ..SortKey::any_order(call.arg.clone()) };
        let order = keys.iter().map(|(_, key)| SortKey::any_order(key.clone())).chain([extreme]).collect();
        Some(Self { order, per: keys.len(), count: 1 })
    }

    pub fn look_up(mut self, plan: &Plan) -> Option<LookUp> {
        stack::check();
        match plan {
            Plan::Map { input, columns } => {
                for key in &mut self.order {
                    key.expr = inline(&key.expr, columns)?;
                }
                self.look_up(input)
            }
            Plan::Join { kind: kind @ (JoinKind::Inner | JoinKind::Left), left, right, on } => self
                .among(&right.output(), on, false)
                .or_else(|| self.among(&left.output(), on, true).filter(|_| *kind == JoinKind::Inner)),
            _ => None,
        }
    }

    fn among(&self, searched: &ColumnSet, on: &[Expr], is_swapped: bool) -> Option<LookUp> {
        let first =
            self.order.iter().position(|key| key.expr.uses_any(searched)).filter(|at| *at >= self.per)?;
        let SortKey { expr, descending, .. } = &self.order[first];
        let range = on.iter().flat_map(|term| implied_ranges(term, searched)).find(|it| it.build == *expr)?;
        let nearest = Nearest { count: self.count, descending: *descending };
        Some(LookUp { is_swapped, sorted_by: range.build, nearest })
    }
}
