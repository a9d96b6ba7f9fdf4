//! Gathers neighbouring joins into one graph, in which they can be reordered freely.
//!
//! Precondition: every order gives the same rows and errors. That excludes full joins, joins that raise an error at a
//! second match, and any join within the right side of one that is not inner.

use offload_plan::logical::Plan;
use offload_plan::{ColumnId, Expr, JoinKind};

use crate::pushdown::inline;

/// The right side of a left, semi, anti or mark join. It can be joined, alone and as the right side,
/// to any plan that has the other columns of its condition.
#[derive(Debug, Clone)]
pub struct Attachment {
    pub kind: JoinKind,
    pub on: Vec<Expr>,
}

#[derive(Debug, Default)]
pub struct Graph {
    pub relations: Vec<(Plan, Option<Attachment>)>,
    /// Each must hold of the result, and may be tested as soon as its columns are there.
    pub predicates: Vec<Expr>,
    /// Computed columns that were lifted out from between the joins, outermost first.
    pub maps: Vec<Vec<(ColumnId, Expr)>>,
}

/// Whether the plan's top is a join that a graph can hold.
pub fn is_reorderable(plan: &Plan) -> bool {
    offload_plan::stack::check();
    match plan {
        // Moving a single join would change which rows can raise its error.
        Plan::Join { kind, .. } => !matches!(kind, JoinKind::Full | JoinKind::Single),
        Plan::Filter { input, .. } | Plan::Map { input, .. } => is_reorderable(input),
        _ => false,
    }
}

impl Graph {
    pub fn of(plan: Plan) -> Self {
        let mut graph = Self::default();
        graph.add(plan);
        graph
    }

    fn add(&mut self, plan: Plan) {
        offload_plan::stack::check();
        match plan {
            _ if !is_reorderable(&plan) => self.relations.push((plan, None)),
            Plan::Filter { input, predicates } => {
                self.predicates.splice(0..0, predicates);
                self.add(*input);
            }
            Plan::Map { input, columns } if self.inline_everywhere(&columns) => {
                self.maps.push(columns);
                self.add(*input);
            }
            Plan::Join { kind: JoinKind::Inner, left, right, on } => {
                self.predicates.splice(0..0, on);
                self.add(*left);
                self.add(*right);
            }
            Plan::Join { kind, left, right, on } => {
                self.relations.push((*right, Some(Attachment { kind, on })));
                self.add(*left);
            }
            _ => self.relations.push((plan, None)),
        }
    }

    /// Rewrites every condition so far without `columns`, or none of them.
    fn inline_everywhere(&mut self, columns: &[(ColumnId, Expr)]) -> bool {
        let attached = self.relations.iter_mut().filter_map(|(_, attachment)| attachment.as_mut());
        let conditions = attached.flat_map(|Attachment { kind, on }| {
            on.iter_mut().chain(if let JoinKind::Mark { test, .. } = kind { Some(test) } else { None })
        });
        let rewritten: Option<Vec<(Expr, &mut Expr)>> =
            conditions.chain(&mut self.predicates).map(|expr| Some((inline(expr, columns)?, expr))).collect();
        rewritten.map(|pairs| pairs.into_iter().for_each(|(new, old)| *old = new)).is_some()
    }
}
