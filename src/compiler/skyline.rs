//! Recognises a subquery that asks whether any row dominates another.
//!
//! If some row does, then so does a row of the skyline. So the subquery's rows can be cut down to their skyline,
//! whether or not they come from the same table as the outer ones.
//!
//! Precondition: the condition holds for a better row whenever it holds for a worse one, and only existence is asked.

use offload_plan::physical::JoinRange;
use offload_plan::{ColumnSet, Compare, Expr, Func};

use crate::condition::implied_ranges;

/// The dimensions, if `terms` hold for each better right row whenever they hold for a worse one.
pub fn dimensions(terms: &[Expr], right: &ColumnSet) -> Option<Vec<JoinRange>> {
    let dimensions = implied_ranges(&Expr::all(terms.into()), right);
    let is_single =
        |range: &JoinRange| dimensions.iter().filter(|other| other.build == range.build).count() == 1;
    let mut terms = terms.iter().filter(|term| term.uses_any(right));
    (dimensions.len() >= 2
        && dimensions.iter().all(is_single)
        && terms.all(|term| is_monotone(term, false, &dimensions, right)))
    .then_some(dimensions)
}

/// Where every dimension is at least as good, "differs" means "is better".
fn is_monotone(term: &Expr, is_negated: bool, dimensions: &[JoinRange], right: &ColumnSet) -> bool {
    let is_dimension = |a: &Expr, b: &Expr| {
        dimensions.iter().any(|it| (&it.probe, &it.build) == (a, b) || (&it.probe, &it.build) == (b, a))
    };
    match term.as_call() {
        Some((Func::And | Func::Or, terms)) => {
            terms.iter().all(|term| is_monotone(term, is_negated, dimensions, right))
        }
        Some((Func::Not, [inner])) => is_monotone(inner, !is_negated, dimensions, right),
        Some((Func::Compare(Compare::Eq, _) | Func::NotDistinct, [a, b])) => is_negated && is_dimension(a, b),
        Some((Func::Compare(Compare::Ne, _), [a, b])) => !is_negated && is_dimension(a, b),
        _ => {
            !is_negated && implied_ranges(term, right).first().is_some_and(|range| dimensions.contains(range))
        }
    }
}
