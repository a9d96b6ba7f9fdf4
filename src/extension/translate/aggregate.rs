//! GROUP BY and aggregates.

use offload_plan::logical::Plan;
use offload_plan::{Aggregate, AggregateFunc, Arith, Collation, ColumnId, Compare, Expr, Func, Type};
use pgrx::pg_sys::{self as sys, Aggref, SortGroupClause, Var};

use super::expr::Operand;
use super::sublink::attach;
use super::{Pending, Translator};
use crate::pg::catalog;
use crate::pg::datum::SqlType;
use crate::pg::node::{Node, Ptr};

/// A grouping that is being put together.
pub struct Grouping {
    keys: Vec<(ColumnId, Expr)>,
    aggregates: Vec<(ColumnId, Aggregate)>,
    /// The expressions of GROUP BY, each with its value for a group.
    grouped: Vec<(Ptr<Node>, Expr)>,
    /// Subqueries in the arguments of aggregates.
    pending: Vec<Pending>,
    /// Whether a primary key among the keys lets the query use other columns of its table.
    has_dependent_columns: bool,
}

impl Grouping {
    pub fn new(has_dependent_columns: bool) -> Self {
        let (keys, aggregates, grouped, pending) = Default::default();
        Self { keys, aggregates, grouped, pending, has_dependent_columns }
    }

    pub fn over(self, plan: Plan) -> Plan {
        attach(plan, self.pending).group(self.keys, self.aggregates)
    }

    /// The value of `node` for a group, if it is one of the expressions of GROUP BY.
    pub fn value_of(&self, node: Ptr<Node>) -> Option<Expr> {
        self.grouped.iter().find(|(grouped, _)| grouped.equals(node)).map(|(_, value)| value.clone())
    }
}

/// The aggregates that the engine computes.
#[derive(Clone, Copy)]
enum Builtin {
    Count,
    Sum,
    Average,
    Extreme(Compare),
}

#[rustfmt::skip]
fn builtin(function: u32) -> Option<Builtin> {
    Some(match function {
        sys::F_COUNT_ | sys::F_COUNT_ANY => Builtin::Count,
        sys::F_SUM_INT2 | sys::F_SUM_INT4 | sys::F_SUM_INT8 | sys::F_SUM_FLOAT4 | sys::F_SUM_FLOAT8
        | sys::F_SUM_NUMERIC => Builtin::Sum,
        sys::F_AVG_INT2 | sys::F_AVG_INT4 | sys::F_AVG_INT8 | sys::F_AVG_FLOAT4 | sys::F_AVG_FLOAT8
        | sys::F_AVG_NUMERIC => Builtin::Average,
        sys::F_MAX_INT2 | sys::F_MAX_INT4 | sys::F_MAX_INT8 | sys::F_MAX_FLOAT4 | sys::F_MAX_FLOAT8
        | sys::F_MAX_NUMERIC | sys::F_MAX_TEXT | sys::F_MAX_BPCHAR | sys::F_MAX_DATE | sys::F_MAX_TIME
        | sys::F_MAX_TIMESTAMP | sys::F_MAX_TIMESTAMPTZ | sys::F_BOOL_OR => Builtin::Extreme(Compare::Gt),
        sys::F_MIN_INT2 | sys::F_MIN_INT4 | sys::F_MIN_INT8 | sys::F_MIN_FLOAT4 | sys::F_MIN_FLOAT8
        | sys::F_MIN_NUMERIC | sys::F_MIN_TEXT | sys::F_MIN_BPCHAR | sys::F_MIN_DATE | sys::F_MIN_TIME
        | sys::F_MIN_TIMESTAMP | sys::F_MIN_TIMESTAMPTZ | sys::F_BOOL_AND
        | sys::F_EVERY => Builtin::Extreme(Compare::Lt),
        _ => return None,
    })
}

impl Translator<'_> {
    fn add_aggregate(&mut self, grouping: &mut Grouping, name: &str, call: Aggregate) -> Expr {
        let known = grouping.aggregates.iter().find(|(_, known)| *known == call).map(|(id, _)| *id);
        let id = known.unwrap_or_else(|| {
            let id = self.new_column(name, call.ty);
            grouping.aggregates.push((id, call));
            id
        });
        self.column(id)
    }

    fn name_of(&self, expr: &Expr) -> String {
        expr.as_column().map_or("key".into(), |id| self.out.query.columns[id.0 as usize].name.clone())
    }

    /// One of the values that `expr` has in a group.
    fn any_value(&mut self, grouping: &mut Grouping, expr: Expr) -> Expr {
        let (name, func) = (self.name_of(&expr), AggregateFunc::Extreme(Compare::Lt, Collation::BYTES));
        self.add_aggregate(grouping, &name, Aggregate { func, ty: expr.ty, arg: expr, distinct: false })
    }

    /// Groups by `value`, and returns its value for a group.
    pub(super) fn add_key(
        &mut self,
        grouping: &mut Grouping,
        node: Option<Ptr<Node>>,
        value: &Operand,
        clause: Ptr<SortGroupClause>,
    ) -> Expr {
        let key = self.group_key(value, clause);
        let id = self.new_column(self.name_of(&value.expr), key.ty);
        let shown =
            if key == value.expr { self.column(id) } else { self.any_value(grouping, value.expr.clone()) };
        grouping.keys.push((id, key));
        grouping.grouped.extend(node.map(|node| (node, shown.clone())));
        shown
    }

    /// The value for a group of a column of the query at `level`, which is `value` for a row.
    pub(super) fn grouped_column(&mut self, level: usize, var: Ptr<Var>, value: Expr) -> Expr {
        let Some(mut grouping) = self.levels[level].grouping.take() else { return value };
        let is_same =
            |key: Ptr<Var>| (key.varlevelsup, key.varno, key.varattno) == (0, var.varno, var.varattno);
        let key = grouping
            .grouped
            .iter()
            .find(|(node, _)| node.cast().is_some_and(is_same))
            .map(|(_, key)| key.clone());
        if key.is_none() && !grouping.has_dependent_columns {
            self.decline("an expression of its GROUP BY is written differently elsewhere");
        }
        let grouped = key.unwrap_or_else(|| self.any_value(&mut grouping, value));
        self.levels[level].grouping = Some(grouping);
        grouped
    }

    pub(super) fn aggregate(&mut self, call: Ptr<Aggref>) -> Expr {
        let ty = SqlType::of(call.aggtype).ty;
        let Some(mut grouping) = (call.agglevelsup == 0).then(|| self.level().grouping.take()).flatten()
        else {
            self.decline("a subquery has an aggregate of the outer query");
            return Expr::null(ty);
        };
        let outer = std::mem::take(&mut self.level().pending);
        let value = self.builtin_aggregate(&mut grouping, call, ty).unwrap_or_else(|| {
            self.decline(format!("the engine lacks the aggregate {}", catalog::function_name(call.aggfnoid)));
            Expr::null(ty)
        });
        grouping.pending.append(&mut std::mem::replace(&mut self.level().pending, outer));
        self.level().grouping = Some(grouping);
        value
    }

    fn builtin_aggregate(&mut self, grouping: &mut Grouping, call: Ptr<Aggref>, ty: Type) -> Option<Expr> {
        // Order makes no difference to these, but for the last digits of a float.
        let builtin = builtin(call.aggfnoid.to_u32())?;
        self.functions.insert(call.aggfnoid.to_u32());
        let value = call.args().first().map(|entry| self.operand(entry.expr()));
        let distinct =
            call.aggdistinct().first().copied().filter(|_| !matches!(builtin, Builtin::Extreme(_)));
        let mut arg = match (&value, distinct) {
            (Some(value), Some(clause)) => self.group_key(value, clause),
            (Some(value), None) => value.expr.clone(),
            (None, _) => Expr::boolean(true),
        };
        if let Some(filter) = call.aggfilter() {
            arg = arg.only_if(self.expr(filter));
        }
        let of = |func, arg, ty| Aggregate { func, arg, distinct: distinct.is_some(), ty };
        let count = of(AggregateFunc::Count, arg.clone(), Type::Int8);
        Some(match builtin {
            Builtin::Count => self.add_aggregate(grouping, "count", count),
            Builtin::Sum => {
                let arg = if ty == Type::Numeric { arg.cast(ty) } else { arg };
                self.add_aggregate(grouping, "sum", of(AggregateFunc::Sum, arg, ty))
            }
            Builtin::Average => {
                let func = if ty.is_float() { AggregateFunc::AverageSum } else { AggregateFunc::Sum };
                let sum_type = if matches!(arg.ty, Type::Int2 | Type::Int4) { Type::Int8 } else { ty };
                let arg = if sum_type == ty { arg.cast(ty) } else { arg };
                let sum = self.add_aggregate(grouping, "sum", of(func, arg, sum_type));
                let count = self.add_aggregate(grouping, "count", count);
                // Over no rows the sum is null, which spares the division.
                Expr::call(Func::Arith(Arith::Divide), vec![sum.cast(ty), count.cast(ty)], ty)
            }
            Builtin::Extreme(op) => {
                let order = self.order_of(value?.sql, call.inputcollid)?;
                self.add_aggregate(
                    grouping,
                    if op == Compare::Gt { "max" } else { "min" },
                    of(AggregateFunc::Extreme(op, order), arg, ty),
                )
            }
        })
    }
}
