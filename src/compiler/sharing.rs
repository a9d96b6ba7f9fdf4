//! Lets a rewrite read the rows of a plan more than once.

use offload_plan::logical::{Plan, Query};
use offload_plan::{ColumnSet, Expr};

/// A plan that runs once for several readers.
pub struct SharedRows {
    plan: usize,
    columns: ColumnSet,
}

impl SharedRows {
    pub fn new(rows: Plan, query: &mut Query) -> Self {
        let columns = rows.output();
        query.shared.push(rows);
        Self { plan: query.shared.len() - 1, columns }
    }

    /// A reader with columns of its own, which `exprs` are made to use.
    pub fn read<'a>(&self, exprs: impl IntoIterator<Item = &'a mut Expr>, query: &mut Query) -> Plan {
        let exprs: Vec<&mut Expr> = exprs.into_iter().collect();
        let used: ColumnSet = exprs.iter().flat_map(|expr| expr.columns()).collect();
        let columns: Vec<_> = used.intersection(&self.columns).map(|id| (query.twin(*id), *id)).collect();
        for expr in exprs {
            expr.rename(&|id| Some(columns.iter().find(|(_, source)| *source == id)?.0));
        }
        Plan::Shared { plan: self.plan, columns }
    }

    /// The reader that has the plan's own columns, of which there can be one.
    pub fn whole(self) -> Plan {
        Plan::Shared { plan: self.plan, columns: self.columns.iter().map(|id| (*id, *id)).collect() }
    }
}

/// Rewrites every plan of the query, with a function that may add shared ones.
pub fn rewrite_plans(query: &mut Query, rewrite: impl Fn(Plan, &mut Query) -> Plan) {
    let mut plans: Vec<Plan> = query.plans_mut().map(std::mem::take).collect();
    let shared = query.shared.len();
    plans.iter_mut().for_each(|plan| *plan = rewrite(std::mem::take(plan), query));
    let added = query.shared.split_off(shared);
    query.plans_mut().zip(plans).for_each(|(place, plan)| *place = plan);
    query.shared.extend(added);
}
