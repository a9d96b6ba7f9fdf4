//! GROUP BY, with grouping sets.

use offload_functions::AggregateProperties;
use offload_functions::aggregate::ordered::FIRST;
use offload_functions::aggregate::{Empty, ONLY};
use offload_functions::scalar::text::TRIM_END;
use offload_plan::logical::Plan;
use offload_plan::{
    Aggregate, AggregateFunc, Arith, Collation, ColumnId, Compare, Expr, Func, JoinKind, Type, Value,
};
use pgrx::pg_sys::{Const, GroupingFunc, RELKIND_PARTITIONED_TABLE, RTEKind, SortGroupClause, Var};

use super::expr::Operand;
use super::rollup;
use super::sublink::attach;
use super::{Context, Pending, Translator};
use crate::pg::node::{Node, Ptr, Query};
use crate::pg::{catalog, rewrite};

/// The modifier of char(n) is n plus this.
const HEADER_IN_TYPMOD: i32 = 4;

/// A grouping that is being put together.
#[derive(Default)]
pub struct Grouping {
    pub keys: Vec<(ColumnId, Expr)>,
    pub aggregates: Vec<(ColumnId, Aggregate)>,
    /// Subqueries in the arguments of aggregates.
    pub pending: Vec<Pending>,
    /// For each key of GROUP BY: its reference, its expression, and its value for a group.
    grouped: Vec<(u32, Ptr<Node>, Expr)>,

    /// The column that numbers a group's set, and the references of each set's keys.
    sets: Option<(ColumnId, Vec<Vec<u32>>)>,
}

impl Grouping {
    /// The value of `node` for a group, if it is one of the expressions of GROUP BY. A constant never is,
    /// and neither is a call that the translator has made up.
    pub fn value_of(&self, node: Ptr<Node>) -> Option<Expr> {
        (!rewrite::is_invented(node)).then_some(())?;
        let found = self
            .grouped
            .iter()
            .find(|(_, grouped, _)| grouped.equals(node) && node.cast::<Const>().is_none());
        found.map(|(.., value)| value.clone())
    }

    /// Whether all rows of a group have one and the same row of the table that `var` is a column of.
    /// It goes by the keys other than that column.
    fn determines(&self, context: &Context, query: Ptr<Query>, var: Ptr<Var>) -> bool {
        let entry = query.rtable()[var.varno as usize - 1];
        let is_in_all_sets =
            |key: &u32| self.sets.iter().flat_map(|(_, sets)| sets).all(|set| set.contains(key));
        let keys = self.grouped.iter().filter(|(key, ..)| is_in_all_sets(key)).map(|(_, node, _)| *node);
        let is_own = |key: Ptr<Var>| (key.varno, key.varattno) == (var.varno, var.varattno);
        let keys = keys.filter(|key| !key.cast().is_some_and(is_own));
        // A child of plain inheritance can repeat its parent's key.
        entry.rtekind == RTEKind::RTE_RELATION
            && catalog::has_primary_key(keys.collect(), entry.relid, var.varno)
            && (entry.relkind as u8 == RELKIND_PARTITIONED_TABLE
                || !context.children.contains_key(&entry.relid))
    }

    /// The value for a group of the entry of the select list with this reference, if it is a key.
    pub fn value_by_reference(&self, reference: u32) -> Option<Expr> {
        self.grouped.iter().find(|(own, ..)| *own == reference).map(|(.., value)| value.clone())
    }
}

/// Whether `number` is that of a set which passes `test`.
fn set_is(number: Expr, sets: &[Vec<u32>], test: impl Fn(&Vec<u32>) -> bool) -> Expr {
    let numbers: Vec<Value> =
        sets.iter().zip(0..).filter(|(set, _)| test(set)).map(|(_, number)| Value::Int(number)).collect();
    if numbers.is_empty() { Expr::boolean(false) } else { Expr::test(Func::In(numbers), vec![number]) }
}

impl Translator<'_> {
    pub(super) fn start_grouping(&mut self, query: Ptr<Query>) -> Grouping {
        let sets = (!query.groupingSets().is_empty())
            .then(|| (self.new_column("grouping_set", Type::Int4), rewrite::grouping_sets(query)));
        Grouping { sets, ..Grouping::default() }
    }

    pub(super) fn add_aggregate(
        &mut self,
        aggregates: &mut Vec<(ColumnId, Aggregate)>,
        name: &str,
        call: Aggregate,
    ) -> Expr {
        let known = aggregates.iter().find(|(_, known)| *known == call).map(|(id, _)| *id);
        let id = known.unwrap_or_else(|| {
            let id = self.new_column(name, call.ty);
            aggregates.push((id, call));
            id
        });
        self.column(id)
    }

    /// One of the values that `expr` has in a group. Precondition: they are all equal.
    fn any_value(&mut self, grouping: &mut Grouping, expr: Expr) -> Expr {
        let name = self.name_of(&expr);
        let ty = expr.ty;
        self.add_aggregate(
            &mut grouping.aggregates,
            &name,
            Aggregate::new(AggregateFunc::Extreme(Compare::Lt, Collation::BYTES), expr, ty),
        )
    }

    /// Groups by `value`, and returns its value for a group.
    pub(super) fn add_key(
        &mut self,
        grouping: &mut Grouping,
        node: Option<Ptr<Node>>,
        value: &Operand,
        clause: Ptr<SortGroupClause>,
    ) -> Expr {
        let mut key = self.group_key(value, clause);
        let reference = clause.tleSortGroupRef;
        let id = self.new_column(self.name_of(&value.expr), key.ty);
        // Values that are all padded to one length need no trimming. The executor checks that they are.
        if key.as_call().is_some_and(|(func, _)| *func == TRIM_END.func())
            && let Ok(length) = usize::try_from(value.typmod - HEADER_IN_TYPMOD)
            && let Some(charset) = catalog::charset()
        {
            key = value.expr.clone();
            self.out.query.columns[id.0 as usize].padded_to = Some((length, charset));
        }
        let mut shown = self.column(id);
        if key != value.expr {
            shown = self.any_value(grouping, value.expr.clone());
            if let Some((number, sets)) = &grouping.sets {
                shown = shown.only_if(set_is(self.column(*number), sets, |set| set.contains(&reference)));
            }
        }
        grouping.keys.push((id, key));
        grouping.grouped.extend(node.map(|node| (reference, node, shown.clone())));
        shown
    }

    /// Marks the keys that tell no groups apart, because others are the primary key of their table.
    pub(super) fn mark_determined(&mut self, grouping: &Grouping, query: Ptr<Query>) {
        for ((id, _), (_, node, _)) in grouping.keys.iter().zip(&grouping.grouped) {
            let var = node.cast::<Var>().filter(|var| var.varlevelsup == 0 && var.varattno > 0);
            self.out.query.columns[id.0 as usize].is_determined = grouping.sets.is_none()
                && grouping.keys.len() > 1
                && var.is_some_and(|var| grouping.determines(self.context, query, var));
        }
    }

    /// The value for a group of a column of the query at `level`, which is `value` for a row.
    pub(super) fn grouped_column(&mut self, level: usize, var: Ptr<Var>, value: Expr) -> Expr {
        let Some(mut grouping) = self.levels[level].grouping.take() else { return value };
        let is_same =
            |key: Ptr<Var>| (key.varlevelsup, key.varno, key.varattno) == (0, var.varno, var.varattno);
        let key = grouping
            .grouped
            .iter()
            .find(|(_, node, _)| node.cast().is_some_and(is_same))
            .map(|(.., key)| key.clone());
        let grouped = match key {
            Some(key) => key,
            None if grouping.determines(self.context, self.levels[level].query, var) => {
                let (name, ty) = (self.name_of(&value), value.ty);
                self.add_aggregate(&mut grouping.aggregates, &name, Aggregate::new(ONLY.func(), value, ty))
            }
            // Like PostgreSQL, take all such columns from one row of the group.
            None => {
                if grouping.sets.is_some() {
                    self.decline("an expression of its grouping sets is written differently elsewhere");
                }
                let name = self.name_of(&value);
                let first = FIRST.func();
                let call = Aggregate::new(first, Expr::boolean(true), value.ty);
                self.add_aggregate(
                    &mut grouping.aggregates,
                    &name,
                    Aggregate { arguments: vec![value], ..call },
                )
            }
        };
        self.levels[level].grouping = Some(grouping);
        grouped
    }

    /// `GROUPING(...)`: a bit for each argument that the group's set lacks.
    pub(super) fn grouping_bits(&mut self, call: Ptr<GroupingFunc>) -> Expr {
        let int = |value: i64| Expr::constant(Value::Int(value), Type::Int4);
        if call.agglevelsup > 0 {
            self.decline("a subquery has an aggregate of the outer query");
        }
        let Some((number, sets)) = self.level().grouping.as_ref().and_then(|grouping| grouping.sets.clone())
        else {
            return int(0);
        };
        let bit = |(place, reference): (usize, &u32)| {
            Expr::choice(
                set_is(self.column(number), &sets, |set| set.contains(reference)),
                int(0),
                int(1 << place),
            )
        };
        call.references()
            .iter()
            .rev()
            .enumerate()
            .map(bit)
            .fold(int(0), |sum, bit| sum.arith(Arith::Add, bit))
    }

    pub(super) fn group(&mut self, plan: Plan, grouping: Grouping) -> Plan {
        let Grouping { keys, mut aggregates, pending, grouped, sets, .. } = grouping;
        let plan = attach(plan, pending);
        let Some((number, sets)) = sets else { return plan.group(keys, aggregates) };

        let can_merge = aggregates.iter().all(|(_, call)| !call.distinct && !call.is_holistic());
        let mut counts = Vec::new();
        for (id, _) in
            aggregates.iter_mut().filter(|(_, call)| can_merge && call.descriptor().empty == Empty::Zero)
        {
            let shown = std::mem::replace(id, self.out.query.twin(*id));
            counts.push((shown, self.column(*id).or_else(Expr::bigint(0))));
        }
        let is_exact = aggregates.iter().all(|(_, call)| !call.arg.ty.is_float());
        let is_closed = || plan.clone().group(keys.clone(), aggregates.clone()).outer_columns().is_empty();
        if can_merge && is_exact && sets.len() <= rollup::MAX_SETS && is_closed() {
            let has_keys =
                |set: &Vec<u32>| grouped.iter().map(|(reference, ..)| set.contains(reference)).collect();
            let sets: Vec<_> = sets.iter().map(has_keys).collect();
            return rollup::cascade(&mut self.out.query, plan, &keys, &aggregates, (number, &sets))
                .map(counts)
                .barrier();
        }

        // Otherwise each row is repeated for each set, with nulls for the keys that the set lacks. Where results can
        // be combined, the rows are first grouped by all the keys together.
        let set = self.out.query.twin(number);
        let present = self.new_column("present", Type::Bool);
        let fine: Vec<(ColumnId, Expr)> =
            keys.iter().map(|(id, key)| (self.out.query.twin(*id), key.clone())).collect();
        let coarse = keys.iter().zip(&fine).zip(&grouped).map(|(((id, _), (fine, _)), (reference, ..))| {
            (*id, self.column(*fine).only_if(set_is(self.column(set), &sets, |set| set.contains(reference))))
        });
        let keys = [(number, self.column(set))].into_iter().chain(coarse).collect();
        let rows = if can_merge {
            let mut partial = Vec::new();
            for (id, call) in &mut aggregates {
                let part = self.out.query.twin(*id);
                partial.push((part, std::mem::replace(call, call.merged_by(self.column(part)))));
            }
            plan.group(fine, partial)
        } else {
            aggregates
                .iter_mut()
                .for_each(|(_, call)| call.arg = call.arg.clone().only_if(self.column(present)));
            plan.map(fine)
        };
        // An empty set has its group even without rows.
        let numbers = Plan::Values {
            rows: sets.len(),
            columns: vec![(set, (0..sets.len() as i64).map(Value::Int).collect())],
        };
        let counts_anyway =
            Expr::any(vec![self.column(present), set_is(self.column(set), &sets, Vec::is_empty)]);
        let repeated =
            numbers.join(JoinKind::Left, rows.map(vec![(present, Expr::boolean(true))]), Vec::new());
        // PostgreSQL tests the groups of all sets, where a condition on a key would test the rows.
        repeated.filter(vec![counts_anyway]).group(keys, aggregates).map(counts).barrier()
    }
}
