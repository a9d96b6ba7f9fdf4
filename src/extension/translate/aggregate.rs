//! Calls of aggregates. PostgreSQL runs for the engine any that has no descriptor.

use offload_functions::aggregate::{AggregateBinding, AggregateCall, Parts, pooled};
use offload_functions::{AggregateProperties, Properties};
use offload_plan::{Aggregate, AggregateFunc, Collation, ColumnId, Expr, SortKey, Type};
use pgrx::pg_sys::{self as sys, Aggref, Const};

use super::functions::{Written, converted, with_known_type};
use super::{Translator, builtins};
use crate::pg::datum::SqlType;
use crate::pg::node::{Node, Ptr};
use crate::pg::{Oid, catalog, rewrite};
use crate::scan::HostCall;

/// What a call in a grouping and a call over a window have in common.
pub struct Call {
    pub function: Oid,
    pub result: Oid,
    pub collation: Oid,
    pub args: Vec<Ptr<Node>>,
    pub filter: Option<Ptr<Node>>,
    /// With its DISTINCT, ORDER BY and direct arguments.
    pub written: Option<Ptr<Aggref>>,
}

impl Call {
    fn bind(&self) -> Option<AggregateBinding> {
        if self.written.is_some_and(Ptr::is_merging) {
            return pooled::binding(
                &catalog::plain_function_name(self.function),
                self.result == sys::NUMERICOID,
            );
        }
        let call = AggregateCall {
            args: &Written {
                args: &self.args.iter().copied().map(with_known_type).collect::<Vec<_>>(),
                collation: self.collation,
            },
            result: SqlType::of(self.result).logical,
            element: catalog::element(self.result),
            is_distinct: self.written.is_some_and(|written| !written.aggdistinct().is_empty()),
            is_ordered: self.written.is_some_and(|written| !written.aggorder().is_empty()),
            direct: self
                .written
                .and_then(|written| written.aggdirectargs().first()?.cast::<Const>())
                .map(Ptr::value),
        };
        (builtins::aggregate_signature(self.function)?.bind)(&call)
    }

    /// Such a key can raise an error, even where the order does not show in the result.
    fn sorts_by_expression(&self) -> bool {
        let is_computed =
            |entry: &Ptr<sys::TargetEntry>| entry.resjunk && entry.expr().cast::<sys::Var>().is_none();
        self.written.is_some_and(|written| written.args().iter().any(is_computed))
    }
}

type Aggregates = Vec<(ColumnId, Aggregate)>;

/// Collects the running aggregates that one call is computed from.
struct CallParts<'a, 't> {
    translator: &'a mut Translator<'t>,
    call: &'a Call,
    is_distinct: bool,
    into: &'a mut Aggregates,
}

impl Parts for CallParts<'_, '_> {
    fn add(&mut self, func: AggregateFunc, arg: Expr, ty: Type) -> Expr {
        let part = Aggregate { distinct: self.is_distinct, ..Aggregate::new(func, arg, ty) };
        self.translator.add_aggregate(self.into, part.descriptor().name, part)
    }

    fn order(&mut self) -> Collation {
        let order = self.translator.order_of(SqlType::of(self.call.args[0].ty()), self.call.collation);
        order.unwrap_or_else(|| self.translator.decline_order("compare", self.call.result))
    }

    fn unless(&mut self, doubt: Expr) -> Expr {
        self.translator.unless(doubt)
    }

    fn divide_interval(&mut self, interval: Expr, divisor: Expr) -> Expr {
        let args = vec![(SqlType::of(sys::INTERVALOID), interval), (SqlType::of(sys::FLOAT8OID), divisor)];
        self.translator.host_function(sys::F_INTERVAL_DIV, args, sys::INTERVALOID)
    }
}

impl Translator<'_> {
    pub(super) fn aggregate(&mut self, written: Ptr<Aggref>) -> Expr {
        let Some(mut grouping) = (written.agglevelsup == 0).then(|| self.level().grouping.take()).flatten()
        else {
            self.decline("a subquery has an aggregate of the outer query");
            return Expr::null(SqlType::of(written.aggtype).ty);
        };
        let call = Call {
            function: written.aggfnoid,
            result: written.aggtype,
            collation: written.inputcollid,
            args: written
                .args()
                .into_iter()
                .filter(|entry| !entry.resjunk)
                .map(|entry| entry.expr())
                .collect(),
            filter: written.aggfilter(),
            written: Some(written),
        };
        let (value, mut subqueries) =
            self.with_own_subqueries(|this| this.aggregate_value(&call, &mut grouping.aggregates));
        grouping.pending.append(&mut subqueries);
        self.level().grouping = Some(grouping);
        value
    }

    /// The value of a call, in terms of the aggregates that it adds to `into`.
    pub(super) fn aggregate_value(&mut self, call: &Call, into: &mut Aggregates) -> Expr {
        let (value, ignores_repeats) = match call.bind() {
            Some(AggregateBinding::Running { value, ignores_repeats }) if !call.sorts_by_expression() => {
                (value, ignores_repeats)
            }
            binding => return self.holistic(call, binding, into),
        };
        let operand = call.args.first().map(|arg| self.operand(*arg));
        let distinct = call
            .written
            .and_then(|written| written.aggdistinct().first().copied())
            .filter(|_| !ignores_repeats);
        let mut arg = match (&operand, distinct) {
            (Some(operand), Some(clause)) => self.group_key(operand, clause),
            (Some(operand), None) => operand.expr.clone(),
            (None, _) => Expr::boolean(true),
        };
        if let Some(filter) = call.filter {
            arg = arg.only_if(self.expr(filter));
        }
        let mut parts = CallParts { translator: self, call, is_distinct: distinct.is_some(), into };
        value(&mut parts, arg, SqlType::of(call.result).ty)
    }

    /// An aggregate of a list of rows, which PostgreSQL runs unless it has a holistic binding.
    fn holistic(&mut self, call: &Call, binding: Option<AggregateBinding>, into: &mut Aggregates) -> Expr {
        let entries = call.written.map(|written| written.args()).unwrap_or_default();
        let nodes = if call.written.is_some() {
            entries.iter().map(|entry| entry.expr()).collect()
        } else {
            call.args.clone()
        };
        let is_native = matches!(binding, Some(AggregateBinding::Holistic { .. }));
        let values: Vec<_> = nodes
            .into_iter()
            .map(|node| self.operand(if is_native { with_known_type(node) } else { node }))
            .collect();
        let (ordered, distinct) =
            call.written.map(|written| (written.aggorder(), written.aggdistinct())).unwrap_or_default();
        // PostgreSQL's own ordered-set aggregates sort for themselves.
        let sorts = is_native || call.written.is_none_or(|written| written.aggkind as u8 == b'n');
        let clauses = if distinct.is_empty() { &ordered } else { &distinct };
        let key = |clause: &Ptr<sys::SortGroupClause>| {
            let at = entries.iter().position(|entry| entry.ressortgroupref == clause.tleSortGroupRef);
            self.sort_key(&values[at.expect("a clause refers to an argument")], *clause)
        };
        let order: Vec<SortKey> = clauses.iter().filter(|_| sorts).map(key).collect();

        let mut arguments: Vec<Expr> =
            values.iter().take(call.args.len()).map(|value| value.expr.clone()).collect();
        if let Some(AggregateBinding::Holistic { conversion: Some((at, to)), .. }) = binding {
            arguments[at] = self.expr(converted(call.args[at], to));
        }
        let mut conditions: Vec<Expr> = call.filter.map(|filter| self.expr(filter)).into_iter().collect();
        // Arguments are evaluated only on the rows that the filter passes.
        let guard = |expr: Expr| {
            conditions
                .first()
                .filter(|_| expr.can_fail())
                .into_iter()
                .cloned()
                .fold(expr.clone(), Expr::only_if)
        };
        let arguments: Vec<Expr> = arguments.into_iter().map(guard).collect();
        let order = order.into_iter().map(|key| SortKey { expr: guard(key.expr.clone()), ..key }).collect();
        let plain =
            Aggregate::new(AggregateFunc::Count, Expr::all(conditions.clone()), SqlType::of(call.result).ty);
        let aggregate = Aggregate { distinct: !distinct.is_empty(), arguments, order, ..plain };
        if let Some(value) = self.linear(call, &aggregate, into) {
            return value;
        }
        let (func, direct) = match binding {
            Some(AggregateBinding::Holistic { func, direct, strict_args, .. }) => {
                conditions.extend(
                    aggregate.arguments[..strict_args].iter().map(|value| value.clone().is_null().negated()),
                );
                (func, direct)
            }
            _ => {
                if call.written.is_some_and(|written| {
                    !written.aggdirectargs().into_iter().all(|arg| self.is_invariant(arg))
                }) {
                    self.decline(
                        "the direct argument of an ordered-set aggregate differs from group to group",
                    );
                }
                let node = self.keep(rewrite::aggregate_call(
                    call.function,
                    call.result,
                    call.collation,
                    &call.args,
                    call.written,
                ));
                (AggregateFunc::Host(self.add_call(HostCall::Aggregate { node })), Vec::new())
            }
        };
        let aggregate = Aggregate { func, direct, arg: Expr::all(conditions), ..aggregate };
        self.add_aggregate(into, &catalog::plain_function_name(call.function), aggregate)
    }
}
