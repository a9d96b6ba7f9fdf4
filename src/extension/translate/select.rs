//! One SELECT, clause by clause.

use std::collections::HashMap;

use offload_plan::logical::Plan;
use offload_plan::{ColumnId, Expr, Type};
use pgrx::pg_sys::{self, CmdType, SortGroupClause, TargetEntry, Var};

use super::aggregate::Grouping;
use super::expr::Operand;
use super::usage::{Wanted, usage};
use super::{Level, Translator};
use crate::pg::node::{Node, Ptr, Query};

/// A subquery takes about as much stack as this many levels of an expression.
const DEPTH_OF_QUERY: usize = 4;

/// A plan, and for each column of the select list where the plan has it, if it was wanted.
pub type Selected = (Plan, Vec<Option<ColumnId>>);

/// A computed entry of the select list.
struct Target {
    entry: Ptr<TargetEntry>,
    value: Operand,
}

fn target<'a>(targets: &'a [Target], clause: Ptr<SortGroupClause>) -> &'a Operand {
    let found = targets.iter().find(|target| target.entry.ressortgroupref == clause.tleSortGroupRef);
    &found.expect("a clause refers to an entry of the select list").value
}

fn obstacles(query: Ptr<Query>) -> impl Iterator<Item = &'static str> {
    let obstacles = [
        (query.commandType != CmdType::CMD_SELECT || query.hasModifyingCTE, "it changes data"),
        (!query.rowMarks().is_empty(), "it locks rows with FOR UPDATE or FOR SHARE"),
        (query.hasRecursive, "it has a recursive WITH query"),
        (query.hasTargetSRFs, "its select list has a set-returning function"),
        (query.hasWindowFuncs, "it has a window function"),
        (query.setOperations().is_some(), "it has UNION, INTERSECT or EXCEPT"),
        (!query.groupingSets().is_empty(), "it has grouping sets"),
        (query.hasDistinctOn, "it has DISTINCT ON"),
        (query.limitOption == pg_sys::LimitOption::LIMIT_OPTION_WITH_TIES, "it has WITH TIES"),
    ];
    obstacles.into_iter().filter_map(|(applies, reason)| applies.then_some(reason))
}

impl Translator<'_> {
    pub(super) fn select(&mut self, query: Ptr<Query>, wanted: &Wanted) -> Selected {
        self.select_with(query, wanted, Self::clauses)
    }

    /// Translates a query by `body`, inside a new level.
    pub(super) fn select_with(
        &mut self,
        query: Ptr<Query>,
        wanted: &Wanted,
        body: impl FnOnce(&mut Self, Ptr<Query>, &Wanted) -> Selected,
    ) -> Selected {
        let obstacles: Vec<_> = obstacles(query).collect();
        obstacles.iter().for_each(|reason| self.decline(*reason));
        let translate = |this: &mut Self| {
            this.levels.push(Level {
                query,
                columns: HashMap::new(),
                shared: HashMap::new(),
                pending: Vec::new(),
                grouping: None,
            });
            let selected = body(this, query, wanted);
            this.levels.pop();
            selected
        };
        let selected =
            (obstacles.is_empty() && self.admits_relation()).then(|| self.deeper(DEPTH_OF_QUERY, translate));
        selected.flatten().unwrap_or_else(|| {
            let entries = query.targetList().into_iter().filter(|entry| !entry.resjunk);
            (
                Plan::OneRow,
                entries.map(|entry| Some(self.new_column("", Operand::type_of(entry.expr())))).collect(),
            )
        })
    }

    /// An expression of the current query, ready to be translated.
    pub(super) fn prepare(&mut self, node: Ptr<Node>) -> Ptr<Node> {
        self.request.simplify(self.level().query, node)
    }

    /// The rows of FROM and WHERE.
    pub(super) fn rows(&mut self, query: Ptr<Query>, wanted: &Wanted) -> Plan {
        self.join_tree(query.jointree().node(), &usage(query, wanted))
    }

    fn clauses(&mut self, query: Ptr<Query>, wanted: &Wanted) -> Selected {
        let mut plan = self.rows(query, wanted);
        let entries: Vec<_> = query.targetList().into_iter().filter(|entry| wanted.needs(*entry)).collect();
        let nodes: Vec<_> = entries.iter().map(|entry| self.prepare(entry.expr())).collect();

        if query.hasAggs || !query.groupClause().is_empty() || query.havingQual().is_some() {
            let mut grouping = Grouping::new(!query.constraintDeps.is_null());
            for clause in query.groupClause() {
                let at = entries.iter().position(|entry| entry.ressortgroupref == clause.tleSortGroupRef);
                let node = nodes[at.expect("a clause refers to an entry of the select list")];
                let value = self.operand(node);
                self.add_key(&mut grouping, Some(node), &value, clause);
            }
            plan = self.attach_pending(plan);
            self.level().grouping = Some(grouping);
        }
        let having = query.havingQual().map(|condition| self.condition(condition));
        let mut targets: Vec<Target> = entries
            .into_iter()
            .zip(&nodes)
            .map(|(entry, node)| Target { entry, value: self.operand(*node) })
            .collect();
        if let Some(grouping) = self.level().grouping.take() {
            plan = grouping.over(plan);
        }
        plan = having.into_iter().fold(plan, |plan, condition| condition.apply(plan));
        plan = self.attach_pending(plan);

        // Even a constant becomes a column, which an outer join above can then make null.
        let mut computed = Vec::new();
        for (Target { entry, value }, node) in targets.iter_mut().zip(nodes) {
            if value.expr.as_column().is_none()
                || node.contains(&mut |part| part.cast::<Var>().is_some_and(|var| var.varlevelsup > 0))
            {
                let name = if entry.resname().is_empty() { c"key" } else { entry.resname() };
                let id = self.new_column(name.to_string_lossy(), value.expr.ty);
                computed.push((id, std::mem::replace(&mut value.expr, self.column(id))));
            }
        }
        plan = plan.map(computed);
        if !query.distinctClause().is_empty() {
            plan = self.distinct(plan, query, &mut targets);
        }
        let keys: Vec<_> = query
            .sortClause()
            .into_iter()
            .map(|clause| self.sort_key(target(&targets, clause), clause))
            .collect();
        if !keys.is_empty() {
            plan = Plan::Sort { input: Box::new(plan), keys };
        }

        let column = |entry: Ptr<TargetEntry>| {
            targets
                .iter()
                .find(|target| target.entry.resno == entry.resno && wanted.includes(entry))?
                .value
                .expr
                .as_column()
        };
        let output = query.targetList().into_iter().filter(|entry| !entry.resjunk).map(column).collect();
        (self.limit(plan, query), output)
    }

    fn distinct(&mut self, plan: Plan, query: Ptr<Query>, targets: &mut [Target]) -> Plan {
        let mut grouping = Grouping::new(false);
        for clause in query.distinctClause() {
            let distinct = self.add_key(&mut grouping, None, target(targets, clause), clause);
            let same =
                targets.iter_mut().filter(|target| target.entry.ressortgroupref == clause.tleSortGroupRef);
            same.for_each(|target| target.value.expr = distinct.clone());
        }
        grouping.over(plan)
    }

    fn limit(&mut self, plan: Plan, query: Ptr<Query>) -> Plan {
        if query.limitCount().is_none() && query.limitOffset().is_none() {
            return plan;
        }
        let [count, offset] = [query.limitCount(), query.limitOffset()].map(|clause| {
            let prepared = clause.map(|node| self.prepare(node));
            prepared.map_or(Expr::null(Type::Int8), |node| self.expr(node))
        });
        if !std::mem::take(&mut self.level().pending).is_empty() {
            self.decline("its LIMIT or OFFSET has a subquery that is not a single independent value");
        }
        Plan::Limit { input: Box::new(plan), count, offset, per: Vec::new() }
    }
}
