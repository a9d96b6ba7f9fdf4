//! Finds the first rows of each side of a join without a condition, where only its first pairs in some order are wanted.
//!
//! Precondition: each of the leading keys uses one side alone, and nothing between the join and the sort can fail. A row
//! that `n` others of its side come before is then in none of the first `n` pairs.

use offload_functions::Properties;
use offload_plan::logical::{Plan, Query};
use offload_plan::physical::Limit;
use offload_plan::{Expr, JoinKind, SortKey, Type, stack};

use crate::pushdown::inline;

pub fn run(query: &mut Query) {
    query.plans_mut().for_each(narrow);
}

fn narrow(plan: &mut Plan) {
    plan.inputs_mut().into_iter().for_each(narrow);
    let Plan::Limit { input, count, offset, per, .. } = plan else { return };
    let Plan::Sort { input, keys } = &mut **input else { return };
    let limit = Limit { count: count.clone(), offset: offset.clone(), ties: false, ties_by_value: false };
    if let Some(wanted) = limit.end().filter(|wanted| *wanted > 0 && per.is_empty()) {
        limit_sides(input, keys.clone(), wanted);
    }
}

fn limit_sides(plan: &mut Plan, keys: Vec<SortKey>, wanted: i64) {
    stack::check();
    if keys.iter().map(|key| &key.expr).chain(plan.exprs()).any(Expr::can_fail) {
        return;
    }
    match plan {
        Plan::Map { input, columns } => {
            let inlined = |key: SortKey| Some(SortKey { expr: inline(&key.expr, columns)?, ..key });
            limit_sides(input, keys.into_iter().map_while(inlined).collect(), wanted);
        }
        Plan::Join { kind: JoinKind::Inner, left, right, on } if on.is_empty() => {
            let sides = [left.output(), right.output()];
            let leading = keys.iter().take_while(|key| sides.iter().any(|side| key.expr.uses_only(side)));
            for (side, columns) in [left, right].into_iter().zip(&sides) {
                let own: Vec<SortKey> =
                    leading.clone().filter(|key| key.expr.uses_any(columns)).cloned().collect();
                if !own.is_empty() {
                    limit_sides(side, own.clone(), wanted);
                    **side = Plan::Limit {
                        input: Box::new(std::mem::take(side).sort(own)),
                        count: Expr::bigint(wanted),
                        offset: Expr::null(Type::Int8),
                        per: Vec::new(),
                        ties: true,
                    };
                }
            }
        }
        _ => {}
    }
}
