//! Groups rows by the arguments of a holistic DISTINCT aggregate first, so that it keeps and sorts each value once.
//!
//! Precondition: the keys and those arguments are equal only if they are the same, and the other aggregates can be merged.

use offload_functions::AggregateProperties;
use offload_plan::Expr;
use offload_plan::logical::Query;

use crate::eager::{Aggregates, Keys, column_for, is_decomposable, is_exact};

/// The grouping that drops the repeats, and the one above it.
pub fn candidate(keys: &Keys, aggregates: &Aggregates, query: &mut Query) -> Option<[(Keys, Aggregates); 2]> {
    let is_served = aggregates.iter().any(|(_, call)| call.distinct && call.is_holistic())
        // Over no rows, a sum of counts would be null.
        && aggregates.iter().all(|(_, call)| call.distinct || (is_decomposable(call) && !keys.is_empty()));
    is_served.then_some(())?;
    let (mut keys, mut aggregates) = (keys.clone(), aggregates.clone());
    let (mut fine, mut partial) = (Keys::new(), Aggregates::new());
    for (id, call) in aggregates.iter_mut().filter(|(_, call)| !call.distinct) {
        let part = query.twin(*id);
        partial.push((part, std::mem::replace(call, call.merged_by(query.column(part)))));
    }
    let arguments =
        aggregates.iter_mut().filter(|(_, call)| call.distinct).flat_map(|(_, call)| call.exprs_mut());
    for expr in keys.iter_mut().map(|(_, key)| key).chain(arguments).filter(|expr| expr.as_const().is_none())
    {
        is_exact(expr).then_some(())?;
        let known = fine.iter().find(|(_, known)| known == expr).map(|(id, _)| *id);
        let id = known.unwrap_or_else(|| column_for(expr, "value", query));
        let grouped = std::mem::replace(expr, Expr::column(id, expr.ty));
        fine.extend(known.is_none().then_some((id, grouped)));
    }
    (!fine.is_empty()).then_some([(fine, partial), (keys, aggregates)])
}
