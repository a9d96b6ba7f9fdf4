//! One SELECT, clause by clause.

use std::collections::HashMap;

use offload_plan::logical::Plan;
use offload_plan::{COSTLY_OPERATORS, ColumnId, Expr, SortKey, Type};
use pgrx::pg_sys::{self, CmdType, SortGroupClause, TargetEntry, Var};

use super::expr::Operand;
use super::grouping::Grouping;
use super::sets::leftmost;
use super::sublink::attach;
use super::usage::{Wanted, usage};
use super::{Level, Translator};
use crate::pg::node::{Node, Ptr, Query};

/// A subquery takes about as much stack as this many levels of an expression.
const DEPTH_OF_QUERY: usize = 4;

/// A plan, and for each column of the select list where the plan has it, if it was wanted.
pub type Selected = (Plan, Vec<Option<ColumnId>>);

/// A computed entry of the select list.
pub struct Target {
    entry: Ptr<TargetEntry>,
    value: Operand,
}

pub fn target(targets: &[Target], clause: Ptr<SortGroupClause>) -> &Operand {
    let found = targets.iter().find(|target| target.entry.ressortgroupref == clause.tleSortGroupRef);
    &found.expect("a clause refers to an entry of the select list").value
}

fn obstacles(query: Ptr<Query>) -> impl Iterator<Item = &'static str> {
    let obstacles = [
        (query.commandType != CmdType::CMD_SELECT || query.hasModifyingCTE, "it changes data"),
        (!query.rowMarks().is_empty(), "it locks rows with FOR UPDATE or FOR SHARE"),
        (
            query.hasTargetSRFs && query.hasWindowFuncs,
            "its select list has both a window and a set-returning function",
        ),
    ];
    obstacles.into_iter().filter_map(|(applies, reason)| applies.then_some(reason))
}

/// Whether PostgreSQL computes an entry of the select list only for the rows that a sort and its limit keep.
fn waits_for_limit(query: Ptr<Query>, entry: Ptr<TargetEntry>, value: Ptr<Node>) -> bool {
    query.limitCount().is_some()
        && query.limitOffset().is_none()
        && !query.sortClause().is_empty()
        && query.distinctClause().is_empty()
        && entry.ressortgroupref == 0
        && !query.hasTargetSRFs
        && value.operators() > COSTLY_OPERATORS
}

impl Translator<'_> {
    pub(super) fn select(&mut self, query: Ptr<Query>, wanted: &Wanted) -> Selected {
        let query = self.over_shards(query, wanted, true);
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
                sets: Vec::new(),
                grouping: None,
                windows: None,
            });
            let selected = body(this, query, wanted);
            this.levels.pop();
            selected
        };
        let selected =
            (obstacles.is_empty() && self.admits_relation()).then(|| self.deeper(DEPTH_OF_QUERY, translate));
        selected.flatten().unwrap_or_else(|| {
            let entries = query.outputs().into_iter();
            (
                Plan::OneRow,
                entries.map(|entry| Some(self.new_column("", Operand::type_of(entry.expr())))).collect(),
            )
        })
    }

    /// An expression of the current query, ready to be translated.
    pub(super) fn prepare(&mut self, node: Ptr<Node>) -> Ptr<Node> {
        self.context.request.simplify(self.level().query, node)
    }

    /// The rows of FROM and WHERE.
    pub(super) fn rows(&mut self, query: Ptr<Query>, wanted: &Wanted) -> Plan {
        let usage = usage(query, wanted);
        let Some(operation) = query.setOperations() else {
            return self.join_tree(query.jointree().node(), &usage);
        };
        let index = leftmost(operation.node());
        let (plan, output) =
            self.whole_set_operation(query, operation, &usage.get(&index).cloned().unwrap_or_default());
        self.define(index, output);
        plan
    }

    /// Translates entries of the select list, and returns the columns to compute for them. Even a constant
    /// becomes a column, which an outer join above can then make null.
    fn targets(
        &mut self,
        entries: Vec<(Ptr<TargetEntry>, Ptr<Node>)>,
        targets: &mut Vec<Target>,
    ) -> Vec<(ColumnId, Expr)> {
        let mut computed = Vec::new();
        for (entry, node) in entries {
            let key = self
                .level()
                .grouping
                .as_ref()
                .and_then(|grouping| grouping.value_by_reference(entry.ressortgroupref));
            let mut value = match key {
                Some(key) => Operand::new(node, key),
                None => self.operand(node),
            };
            let is_outer = &mut |part: Ptr<Node>| part.cast::<Var>().is_some_and(|var| var.varlevelsup > 0);
            if value.expr.as_column().is_none() || node.contains(is_outer) {
                let name = if entry.resname().is_empty() { c"key" } else { entry.resname() };
                let id = self.new_column(name.to_string_lossy(), value.expr.ty);
                computed.push((id, std::mem::replace(&mut value.expr, self.column(id))));
            }
            targets.push(Target { entry, value });
        }
        computed
    }

    pub(super) fn clauses(&mut self, query: Ptr<Query>, wanted: &Wanted) -> Selected {
        let mut plan = self.rows(query, wanted);
        let entries = query.targetList().into_iter().filter(|entry| wanted.needs(*entry));
        let entries: Vec<_> = entries.map(|entry| (entry, self.prepare(entry.expr()))).collect();
        let is_key = |entry: Ptr<TargetEntry>| {
            query.groupClause().iter().any(|key| key.tleSortGroupRef == entry.ressortgroupref)
        };
        let with_sets = |are_keys: bool| {
            entries
                .iter()
                .filter(move |(entry, _)| query.hasTargetSRFs && is_key(*entry) == are_keys)
                .map(|(_, node)| *node)
                .collect::<Vec<_>>()
        };
        let later_sets = with_sets(false);
        if let Some(expansion) = self.expand(with_sets(true)) {
            plan = expansion.apply(plan);
            if later_sets.iter().any(|node| node.returns_set()) {
                self.decline("it has set-returning functions both in and above its grouping");
            }
        }
        if query.is_grouped() {
            let mut grouping = self.start_grouping(query);
            for clause in query.groupClause() {
                let found = entries.iter().find(|(entry, _)| entry.ressortgroupref == clause.tleSortGroupRef);
                let (_, node) = *found.expect("a clause refers to an entry of the select list");
                let value = self.operand(node);
                self.add_key(&mut grouping, Some(node), &value, clause);
            }
            self.mark_determined(&grouping, query);
            plan = self.attach_pending(plan);
            self.level().grouping = Some(grouping);
        }

        // Aggregates are collected from every later clause before the grouping is put together.
        let having = query.havingQual().map(|condition| self.condition(condition));

        let expansion = self.expand(later_sets);
        let (late, early): (Vec<_>, Vec<_>) =
            entries.into_iter().partition(|(_, node)| node.has_window_function());
        let (costly, early): (Vec<_>, Vec<_>) =
            early.into_iter().partition(|(entry, node)| waits_for_limit(query, *entry, *node));
        let mut targets = Vec::new();
        let ((early, costly), early_subqueries) = self.with_own_subqueries(|this| {
            (this.targets(early, &mut targets), this.targets(costly, &mut targets))
        });
        self.level().windows = (!late.is_empty()).then(|| self.define_windows(query, &targets));
        let late = self.targets(late, &mut targets);

        if let Some(grouping) = self.level().grouping.take() {
            plan = self.group(plan, grouping);
        }
        plan = having.into_iter().fold(plan, |plan, condition| condition.apply(plan));
        plan = expansion.into_iter().fold(plan, |plan, expansion| expansion.apply(plan));
        plan = attach(plan, early_subqueries).map(early);
        plan = self.level().windows.take().into_iter().fold(plan, |plan, windows| windows.over(plan));
        plan = self.attach_pending(plan).map(late);

        if !query.distinctClause().is_empty() && !query.hasDistinctOn {
            plan = self.distinct(plan, query, &mut targets);
        }
        let keys: Vec<_> = query
            .sortClause()
            .into_iter()
            .map(|clause| self.sort_key(target(&targets, clause), clause))
            .collect();
        if query.hasDistinctOn {
            let per = query
                .distinctClause()
                .into_iter()
                .map(|clause| self.group_key(target(&targets, clause), clause))
                .collect();
            let is_free = |(clause, _): &(Ptr<SortGroupClause>, &SortKey)| {
                query.distinctClause().iter().all(|fixed| fixed.tleSortGroupRef != clause.tleSortGroupRef)
            };
            let within =
                query.sortClause().into_iter().zip(&keys).filter(is_free).map(|(_, key)| key.clone());
            plan = plan.sort(within.collect()).first(per);
        }
        let column = |entry: Ptr<TargetEntry>| {
            targets
                .iter()
                .find(|target| target.entry.resno == entry.resno && wanted.includes(entry))?
                .value
                .expr
                .as_column()
        };
        let output = query.outputs().into_iter().map(column).collect();
        (self.limit(plan.sort(keys), query).map(costly), output)
    }

    fn distinct(&mut self, plan: Plan, query: Ptr<Query>, targets: &mut [Target]) -> Plan {
        let mut grouping = Grouping::default();
        for clause in query.distinctClause() {
            let distinct = self.add_key(&mut grouping, None, target(targets, clause), clause);
            let same =
                targets.iter_mut().filter(|target| target.entry.ressortgroupref == clause.tleSortGroupRef);
            same.for_each(|target| target.value.expr = distinct.clone());
        }
        self.group(plan, grouping)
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
        let ties = query.limitOption == pg_sys::LimitOption::LIMIT_OPTION_WITH_TIES;
        Plan::Limit { input: Box::new(plan), count, offset, per: Vec::new(), ties }
    }
}
