//! UNION, INTERSECT, EXCEPT and VALUES.

use std::collections::BTreeSet;

use offload_plan::logical::Plan;
use offload_plan::window::{Frame, Window, WindowFunc};
use offload_plan::{Aggregate, AggregateFunc, ColumnId, Compare, Expr, Func, SortKey, Type};
use pgrx::pg_sys::{Const, ParamKind, RangeTblEntry, RangeTblRef, SetOperation, SetOperationStmt};

use super::Translator;
use super::expr::Operand;
use super::grouping::Grouping;
use super::select::Selected;
use super::usage::Wanted;
use crate::pg::datum::SqlType;
use crate::pg::node::{Node, Ptr, Query};
use crate::pg::rewrite;

/// A VALUES list with more rows than this must consist of constants.
const MAX_COMPUTED_ROWS: usize = 10_000;

/// The range table index by which a query refers to the result of its set operation.
pub fn leftmost(mut node: Ptr<Node>) -> i32 {
    while let Some(operation) = node.cast::<SetOperationStmt>() {
        node = operation.larg();
    }
    node.cast::<RangeTblRef>().expect("a leaf is a reference").rtindex
}

/// The operands of an operation, with those of like unions on its left in their place.
fn operands(operation: Ptr<SetOperationStmt>) -> Vec<Ptr<Node>> {
    let is_like = |inner: &Ptr<SetOperationStmt>| {
        let same_types = inner
            .columns()
            .into_iter()
            .map(|it| (it.0, it.2))
            .eq(operation.columns().into_iter().map(|it| (it.0, it.2)));
        [operation.op, inner.op] == [SetOperation::SETOP_UNION; 2]
            && (inner.all || !operation.all)
            && same_types
    };
    let chain: Vec<_> =
        std::iter::successors(Some(operation), |outer| outer.larg().cast().filter(is_like)).collect();
    [chain[chain.len() - 1].larg()].into_iter().chain(chain.iter().rev().map(|link| link.rarg())).collect()
}

/// The shape of a tree of set operations, as far as it decides what PostgreSQL's planner may do with it.
struct Shape {
    has_except: bool,
    only_appends: bool,
    has_casts: bool,
}

impl Shape {
    fn of(query: Ptr<Query>, top: Ptr<SetOperationStmt>) -> Self {
        let mut shape = Self { has_except: false, only_appends: true, has_casts: false };
        let rtable = query.rtable();
        let mut pending = vec![top.node()];
        while let Some(node) = pending.pop() {
            if let Some(operation) = node.cast::<SetOperationStmt>() {
                shape.has_except |= operation.op == SetOperation::SETOP_EXCEPT;
                shape.only_appends &= operation.op == SetOperation::SETOP_UNION && operation.all;
                pending.extend([operation.larg(), operation.rarg()]);
            } else {
                let own = rtable[leftmost(node) as usize - 1].subquery().outputs();
                shape.has_casts |=
                    own.iter().zip(top.columns()).any(|(entry, (ty, ..))| entry.expr().ty() != ty);
            }
        }
        shape
    }
}

impl Translator<'_> {
    /// The set operations of `query`, which are fenced off where PostgreSQL's planner does not look into them.
    pub(super) fn whole_set_operation(
        &mut self,
        query: Ptr<Query>,
        top: Ptr<SetOperationStmt>,
        used: &BTreeSet<i16>,
    ) -> Selected {
        let shape = Shape::of(query, top);
        if !shape.only_appends {
            // A condition that tells equal values apart would drop rows that are to cancel others.
            let (plan, output) = self.set_operation(top, used);
            return (if shape.has_except || shape.has_casts { plan.barrier() } else { plan }, output);
        }
        let has_limit = query.limitCount().is_some() || query.limitOffset().is_some();
        if !shape.has_casts && !has_limit && query.sortClause().is_empty() && query.cteList().is_empty() {
            return self.set_operation(top, used);
        }
        let (plan, output) = self.set_operation(top, &(1..=top.columns().len() as i16).collect());
        let unused = output.iter().zip(1..).map(|(id, attnum)| id.filter(|_| !used.contains(&attnum)));
        (self.fully_evaluated((plan, unused.collect())).0, output)
    }

    /// Each input comes with its value for each column.
    pub(super) fn union(&mut self, inputs: Vec<(Plan, Vec<Expr>)>) -> (Plan, Vec<ColumnId>) {
        let ids: Vec<ColumnId> =
            inputs[0].1.iter().map(|value| self.new_column(self.name_of(value), value.ty)).collect();
        let columns = ids
            .iter()
            .enumerate()
            .map(|(at, id)| (*id, inputs.iter().map(|(_, values)| values[at].clone()).collect()));
        (
            Plan::Union {
                columns: columns.collect(),
                inputs: inputs.into_iter().map(|(plan, _)| plan).collect(),
            },
            ids,
        )
    }

    /// The rows of an operand, and its `used` columns in the types of `operation`.
    pub(super) fn set_operand(
        &mut self,
        node: Ptr<Node>,
        operation: Ptr<SetOperationStmt>,
        used: &BTreeSet<i16>,
    ) -> (Plan, Vec<Expr>) {
        let ((plan, output), types): (Selected, Vec<_>) = match node.cast::<SetOperationStmt>() {
            Some(inner) => (self.set_operation(inner, used), inner.columns()),
            None => {
                let query = self.level().query.rtable()[leftmost(node) as usize - 1].subquery();
                let types = query
                    .outputs()
                    .into_iter()
                    .map(|entry| (entry.expr().ty(), -1, entry.expr().collation()))
                    .collect();
                (self.select(query, &Wanted::Only(used.clone())), types)
            }
        };
        let outer = std::mem::replace(&mut self.sublink_output, output);
        let wanted = operation.columns();
        let cast = |attnum: &i16| {
            let at = *attnum as usize - 1;
            let id = *attnum as usize;
            let value = rewrite::placeholder(ParamKind::PARAM_SUBLINK, id, types[at].0, -1, types[at].2)
                .coerced(wanted[at].0);
            let value = self.prepare(value);
            self.expr(value)
        };
        let values = used.iter().map(cast).collect();
        self.sublink_output = outer;
        (plan, values)
    }

    fn set_operation(&mut self, operation: Ptr<SetOperationStmt>, used: &BTreeSet<i16>) -> Selected {
        let types = operation.columns();
        let is_append = operation.op == SetOperation::SETOP_UNION && operation.all;
        let read: BTreeSet<i16> =
            (1..=types.len() as i16).filter(|attnum| !is_append || used.contains(attnum)).collect();
        let translate = |this: &mut Self| {
            operands(operation).into_iter().map(|node| this.set_operand(node, operation, &read)).collect()
        };
        let nulls = || {
            read.iter()
                .map(|attnum| Expr::null(SqlType::of(types[*attnum as usize - 1].0).ty))
                .collect::<Vec<_>>()
        };
        let mut inputs: Vec<_> =
            self.deeper(1, translate).unwrap_or_else(|| vec![(Plan::OneRow, nulls()); 2]);
        if operation.op != SetOperation::SETOP_UNION {
            inputs
                .iter_mut()
                .zip([true, false])
                .for_each(|((_, values), is_left)| values.push(Expr::boolean(is_left)));
        }
        let (plan, ids) = self.union(inputs);
        let (plan, ids) = if is_append { (plan, ids) } else { self.combine(plan, &ids, operation) };
        let mut ids = ids.into_iter();
        (
            plan,
            (1..=types.len() as i16)
                .map(|attnum| read.contains(&attnum).then(|| ids.next()).flatten())
                .collect(),
        )
    }

    /// Groups the rows of both sides. `ids` ends with the side, unless the operation is a union.
    fn combine(
        &mut self,
        mut plan: Plan,
        ids: &[ColumnId],
        operation: Ptr<SetOperationStmt>,
    ) -> (Plan, Vec<ColumnId>) {
        let mut grouping = Grouping::default();
        let mut shown = Vec::new();
        for (((ty, typmod, collation), clause), id) in
            operation.columns().into_iter().zip(operation.groupClauses()).zip(ids)
        {
            let value = Operand { expr: self.column(*id), sql: SqlType::of(ty), typmod, collation };
            let value = self.add_key(&mut grouping, None, &value, clause);
            shown.push((self.out.query.twin(*id), value));
        }
        // Without a column, a key is still needed so that no rows give no row.
        grouping.keys.push((self.new_column("key", Type::Bool), Expr::boolean(true)));
        let mut conditions = Vec::new();
        if let Some(side) = ids.get(shown.len()).map(|id| self.column(*id)) {
            if operation.all {
                // The nth copy of a row on the left meets its nth copy on the right.
                let partition = grouping
                    .keys
                    .iter()
                    .map(|(_, key)| key)
                    .chain([&side])
                    .cloned()
                    .map(SortKey::any_order)
                    .collect();
                let copy = self.new_column("row_number", Type::Int8);
                let functions = vec![(copy, WindowFunc::RowNumber, Vec::new())];
                plan = plan.window(Window {
                    partition,
                    order: Vec::new(),
                    frame: Frame::ALL,
                    functions,
                    aggregates: Vec::new(),
                });
                grouping.keys.push((self.out.query.twin(copy), self.column(copy)));
            }
            let [on_left, only_on_left] =
                [(Compare::Gt, "on_left"), (Compare::Lt, "only_on_left")].map(|(op, name)| {
                    let call = Aggregate::new(
                        AggregateFunc::Extreme(op, offload_plan::Collation::BYTES),
                        side.clone(),
                        Type::Bool,
                    );
                    self.add_aggregate(&mut grouping.aggregates, name, call)
                });
            conditions.push(match operation.op {
                SetOperation::SETOP_INTERSECT => Expr::test(Func::And, vec![on_left, only_on_left.negated()]),
                _ => only_on_left,
            });
        }
        let ids = shown.iter().map(|(id, _)| *id).collect();
        (self.group(plan, grouping).filter(conditions).map(shown), ids)
    }

    /// Of several rows, PostgreSQL computes every cell.
    pub(super) fn values(&mut self, entry: Ptr<RangeTblEntry>, mut used: BTreeSet<i16>) -> Selected {
        let rows = entry.values_lists();
        if rows.len() == 1 {
            return self.value_columns(entry, &used);
        }
        let cells = rows.into_iter().flat_map(|row| row.node().children().into_iter().zip(1..));
        used.extend(cells.filter(|(cell, _)| cell.cast::<Const>().is_none()).map(|(_, attnum)| attnum));
        let selected = self.value_columns(entry, &used);
        self.fully_evaluated(selected)
    }

    fn value_columns(&mut self, entry: Ptr<RangeTblEntry>, used: &BTreeSet<i16>) -> Selected {
        let row = |row: Ptr<pgrx::pg_sys::List>| -> Vec<Ptr<Node>> {
            let cells = row.node().children();
            used.iter().map(|attnum| self.prepare(cells[*attnum as usize - 1])).collect()
        };
        let rows: Vec<Vec<Ptr<Node>>> = entry.values_lists().into_iter().map(row).collect();
        let (plan, ids) = if rows.iter().flatten().all(|cell| cell.cast::<Const>().is_some()) {
            let column = |(at, first): (usize, &Ptr<Node>)| {
                let values = rows.iter().filter_map(|row| row[at].cast::<Const>()).map(Ptr::value).collect();
                (self.new_column(format!("column{}", at + 1), Operand::type_of(*first)), values)
            };
            let columns: Vec<_> = rows[0].iter().enumerate().map(column).collect();
            let ids = columns.iter().map(|(id, _)| *id).collect();
            (Plan::Values { rows: rows.len(), columns }, ids)
        } else {
            if rows.len() > MAX_COMPUTED_ROWS {
                self.decline(format!(
                    "a VALUES list has more than {MAX_COMPUTED_ROWS} rows that are not constant"
                ));
            }
            let input = |row: &Vec<Ptr<Node>>| {
                let values = row.iter().map(|cell| self.expr(*cell)).collect();
                (self.attach_pending(Plan::OneRow), values)
            };
            let inputs = rows.iter().take(MAX_COMPUTED_ROWS).map(input).collect();
            self.union(inputs)
        };
        let mut ids = ids.into_iter();
        (
            plan,
            (1..=used.last().copied().unwrap_or(0))
                .map(|attnum| used.contains(&attnum).then(|| ids.next()).flatten())
                .collect(),
        )
    }
}
