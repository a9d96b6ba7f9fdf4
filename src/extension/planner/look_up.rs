//! Recognises the look-up of one row by its primary key, before PostgreSQL plans it.
//!
//! The planner alters a statement, so any other is copied first. For these the copy would be a hundredth of their time.

use pgrx::pg_sys::{Const, OpExpr, Param, RTEKind, RelabelType, Var};

use crate::pg::catalog;
use crate::pg::node::{Node, Ptr, Query};
use crate::pg::relation::Opened;

fn without_relabeling(node: Ptr<Node>) -> Ptr<Node> {
    node.cast::<RelabelType>().map_or(node, |cast| cast.arg())
}

/// The column that a condition holds equal to one value.
fn fixed_column(condition: Ptr<Node>) -> Option<i16> {
    let call = condition.cast::<OpExpr>()?;
    let [column, value] = <[_; 2]>::try_from(call.args()).ok()?.map(without_relabeling);
    let is_value = value.cast::<Const>().is_some() || value.cast::<Param>().is_some();
    Some(column.cast::<Var>()?.varattno).filter(|_| is_value && catalog::is_equality(call.opno))
}

pub fn is_by_primary_key(query: Ptr<Query>) -> bool {
    let ([table], Some(condition), false) =
        (&query.rtable()[..], query.jointree().quals(), query.hasSubLinks)
    else {
        return false;
    };
    let fixed: Vec<i16> = condition.conjuncts().into_iter().filter_map(fixed_column).collect();
    let is_possible = table.rtekind == RTEKind::RTE_RELATION && !fixed.is_empty();
    let key = is_possible.then(|| Opened::planned(table.relid)).flatten().map(|table| table.primary_key());
    key.is_some_and(|key| !key.is_empty() && key.iter().all(|column| fixed.contains(column)))
}
