//! Calls of aggregates. To add one, add its OID to `builtin`; PostgreSQL runs any other for the engine.

use offload_plan::{
    Aggregate, AggregateFunc, Arith, ColumnId, Compare, Expr, Func, Listed, Moment, Numeric, SortKey, Type,
    Value,
};
use pgrx::pg_sys::{self as sys, Aggref, Const};

use super::Translator;
use crate::pg::datum::{Class, SqlType};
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

/// The aggregates that the engine computes.
#[derive(Clone, Copy)]
enum Builtin {
    Count,
    Sum,
    Average,
    Extreme(Compare),
    /// Of exact numbers: whether it is of a sample, and whether its root is taken.
    Variance(bool, bool),
    Listed(Listed),
}

/// `fraction` is the direct argument, if it is a known one between 0 and 1.
#[rustfmt::skip]
fn builtin(function: u32, fraction: Option<f64>) -> Option<Builtin> {
    let moment = |moment| Builtin::Listed(Listed::Moments(moment));
    Some(match function {
        sys::F_COUNT_ | sys::F_COUNT_ANY => Builtin::Count,
        sys::F_SUM_INT2 | sys::F_SUM_INT4 | sys::F_SUM_INT8 | sys::F_SUM_FLOAT4 | sys::F_SUM_FLOAT8
        | sys::F_SUM_NUMERIC | sys::F_SUM_INTERVAL => Builtin::Sum,
        sys::F_AVG_INT2 | sys::F_AVG_INT4 | sys::F_AVG_INT8 | sys::F_AVG_FLOAT4 | sys::F_AVG_FLOAT8
        | sys::F_AVG_NUMERIC | sys::F_AVG_INTERVAL => Builtin::Average,
        sys::F_MAX_INT2 | sys::F_MAX_INT4 | sys::F_MAX_INT8 | sys::F_MAX_FLOAT4 | sys::F_MAX_FLOAT8
        | sys::F_MAX_NUMERIC | sys::F_MAX_TEXT | sys::F_MAX_BPCHAR | sys::F_MAX_DATE | sys::F_MAX_TIME
        | sys::F_MAX_TIMESTAMP | sys::F_MAX_TIMESTAMPTZ | sys::F_MAX_INTERVAL | sys::F_MAX_ANYENUM
        | sys::F_BOOL_OR => Builtin::Extreme(Compare::Gt),
        sys::F_MIN_INT2 | sys::F_MIN_INT4 | sys::F_MIN_INT8 | sys::F_MIN_FLOAT4 | sys::F_MIN_FLOAT8
        | sys::F_MIN_NUMERIC | sys::F_MIN_TEXT | sys::F_MIN_BPCHAR | sys::F_MIN_DATE | sys::F_MIN_TIME
        | sys::F_MIN_TIMESTAMP | sys::F_MIN_TIMESTAMPTZ | sys::F_MIN_INTERVAL | sys::F_MIN_ANYENUM
        | sys::F_BOOL_AND | sys::F_EVERY => Builtin::Extreme(Compare::Lt),

        sys::F_VAR_POP_INT2 | sys::F_VAR_POP_INT4 | sys::F_VAR_POP_INT8
        | sys::F_VAR_POP_NUMERIC => Builtin::Variance(false, false),
        sys::F_VAR_SAMP_INT2 | sys::F_VAR_SAMP_INT4 | sys::F_VAR_SAMP_INT8 | sys::F_VAR_SAMP_NUMERIC
        | sys::F_VARIANCE_INT2 | sys::F_VARIANCE_INT4 | sys::F_VARIANCE_INT8
        | sys::F_VARIANCE_NUMERIC => Builtin::Variance(true, false),
        sys::F_STDDEV_POP_INT2 | sys::F_STDDEV_POP_INT4 | sys::F_STDDEV_POP_INT8
        | sys::F_STDDEV_POP_NUMERIC => Builtin::Variance(false, true),
        sys::F_STDDEV_SAMP_INT2 | sys::F_STDDEV_SAMP_INT4 | sys::F_STDDEV_SAMP_INT8 | sys::F_STDDEV_SAMP_NUMERIC
        | sys::F_STDDEV_INT2 | sys::F_STDDEV_INT4 | sys::F_STDDEV_INT8
        | sys::F_STDDEV_NUMERIC => Builtin::Variance(true, true),
        sys::F_VAR_POP_FLOAT4 | sys::F_VAR_POP_FLOAT8 => moment(Moment::Variance(false)),
        sys::F_VAR_SAMP_FLOAT4 | sys::F_VAR_SAMP_FLOAT8 | sys::F_VARIANCE_FLOAT4
        | sys::F_VARIANCE_FLOAT8 => moment(Moment::Variance(true)),
        sys::F_STDDEV_POP_FLOAT4 | sys::F_STDDEV_POP_FLOAT8 => moment(Moment::Deviation(false)),
        sys::F_STDDEV_SAMP_FLOAT4 | sys::F_STDDEV_SAMP_FLOAT8 | sys::F_STDDEV_FLOAT4
        | sys::F_STDDEV_FLOAT8 => moment(Moment::Deviation(true)),
        sys::F_COVAR_POP => moment(Moment::Covariance(false)),
        sys::F_COVAR_SAMP => moment(Moment::Covariance(true)),
        sys::F_CORR => moment(Moment::Correlation),
        sys::F_REGR_SLOPE => moment(Moment::Slope),
        sys::F_REGR_INTERCEPT => moment(Moment::Intercept),
        sys::F_REGR_R2 => moment(Moment::Determination),

        sys::F_STRING_AGG_TEXT_TEXT | sys::F_STRING_AGG_BYTEA_BYTEA => Builtin::Listed(Listed::Strings),
        sys::F_PERCENTILE_DISC_FLOAT8_ANYELEMENT => Builtin::Listed(Listed::DiscretePercentile(fraction?)),
        sys::F_PERCENTILE_CONT_FLOAT8_FLOAT8 => Builtin::Listed(Listed::ContinuousPercentile(fraction?)),
        sys::F_MODE => Builtin::Listed(Listed::Mode),
        _ => return None,
    })
}

/// Whether the order that a call gives its rows can show in its result, or in an error.
fn heeds_order(call: &Call, builtin: Builtin) -> bool {
    let Some(written) = call.written else { return false };
    let is_ordered = !written.aggorder().is_empty();
    let is_computed =
        |entry: &Ptr<sys::TargetEntry>| entry.resjunk && entry.expr().cast::<sys::Var>().is_none();
    let class = SqlType::of(call.result).class;
    written.args().iter().any(is_computed)
        || match builtin {
            // DISTINCT sorts too.
            Builtin::Sum | Builtin::Average => {
                class == Class::Float && (is_ordered || !written.aggdistinct().is_empty())
            }
            // Of 1.0 and 1.00, the last one wins.
            Builtin::Extreme(_) => is_ordered && class != Class::Integer,
            Builtin::Count | Builtin::Variance(..) | Builtin::Listed(_) => false,
        }
}

/// PostgreSQL keeps all digits of the squares in a variance, and a product has at most 16,383 after the point.
const MAX_SCALE_OF_SQUARED: i64 = 8000;

type Aggregates = Vec<(ColumnId, Aggregate)>;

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
        let direct = call.written.and_then(|written| written.aggdirectargs().first()?.cast::<Const>());
        let fraction = direct.and_then(|direct| {
            if let Value::Float(value @ 0.0..=1.0) = direct.value() { Some(value) } else { None }
        });
        let distinct = call.written.and_then(|written| written.aggdistinct().first().copied());
        let is_interval = call.result == sys::INTERVALOID;
        let builtin = match builtin(call.function.to_u32(), fraction) {
            Some(Builtin::Listed(func)) => return self.listed(call, Some(func), into),
            // These are computed from several sums, each of which would have its own idea of distinct values.
            Some(Builtin::Variance(..)) if distinct.is_some() => return self.listed(call, None, into),
            Some(Builtin::Sum | Builtin::Average) if distinct.is_some() && is_interval => {
                return self.listed(call, None, into);
            }
            Some(builtin) if !heeds_order(call, builtin) => builtin,
            _ => return self.listed(call, None, into),
        };
        let (ty, value) = (SqlType::of(call.result).ty, call.args.first().map(|arg| self.operand(*arg)));
        let distinct = distinct.filter(|_| !matches!(builtin, Builtin::Extreme(_)));
        let mut arg = match (&value, distinct) {
            (Some(value), Some(clause)) => self.group_key(value, clause),
            (Some(value), None) => value.expr.clone(),
            (None, _) => Expr::boolean(true),
        };
        if let Some(filter) = call.filter {
            arg = arg.only_if(self.expr(filter));
        }
        let mut add = |this: &mut Self, name, func, arg, ty| {
            this.add_aggregate(
                into,
                name,
                Aggregate { distinct: distinct.is_some(), ..Aggregate::new(func, arg, ty) },
            )
        };
        let count = add(self, "count", AggregateFunc::Count, arg.clone(), Type::Int8);
        let mut sum = |this: &mut Self, arg: Expr| match arg.ty {
            Type::Text => {
                let part = |part| Expr::call(Func::IntervalPart(part), vec![arg.clone()], Type::Int8);
                Expr::call(
                    Func::MakeInterval,
                    [0, 1, 2].map(|at| add(this, "sum", AggregateFunc::Sum, part(at), Type::Int8)).into(),
                    ty,
                )
            }
            Type::Int2 | Type::Int4 => add(this, "sum", AggregateFunc::Sum, arg, Type::Int8).cast(ty),
            Type::Float4 | Type::Float8 if matches!(builtin, Builtin::Average) => {
                add(this, "sum", AggregateFunc::AverageSum, arg.cast(ty), ty)
            }
            _ => add(this, "sum", AggregateFunc::Sum, arg.cast(ty), ty),
        };
        match builtin {
            Builtin::Count | Builtin::Listed(_) => count,
            Builtin::Sum => sum(self, arg),
            // Over no rows the sum is null, which spares the division.
            Builtin::Average if is_interval => {
                let args = vec![
                    (SqlType::of(call.result), sum(self, arg)),
                    (SqlType::of(sys::FLOAT8OID), count.cast(Type::Float8)),
                ];
                self.host_function(sys::F_INTERVAL_DIV, args, call.result)
            }
            Builtin::Average => sum(self, arg).arith(Arith::Divide, count.cast(ty)),
            Builtin::Variance(is_sample, is_root) => {
                let is_integral = arg.ty != Type::Numeric;
                let value = arg.cast(ty);
                let (total, squares) =
                    (sum(self, value.clone()), sum(self, value.clone().arith(Arith::Multiply, value)));
                let scale = Expr::call(Func::Variant, vec![total.clone()], Type::Int8);
                let mut variance = variance(count.cast(ty), total, squares, is_sample);
                if !is_integral {
                    variance = variance
                        .only_if(self.unless(scale.compare(Compare::Gt, Expr::bigint(MAX_SCALE_OF_SQUARED))));
                }
                if is_root { Expr::call(Func::Sqrt, vec![variance], ty) } else { variance }
            }
            Builtin::Extreme(op) => {
                let order = value.and_then(|value| self.order_of(value.sql, call.collation));
                let func = AggregateFunc::Extreme(
                    op,
                    order.unwrap_or_else(|| self.decline_order("compare", call.result)),
                );
                add(self, if op == Compare::Gt { "max" } else { "min" }, func, arg, ty)
            }
        }
    }

    /// An aggregate of a list of rows, which PostgreSQL runs unless `func` is given.
    fn listed(&mut self, call: &Call, func: Option<Listed>, into: &mut Aggregates) -> Expr {
        let entries = call.written.map(|written| written.args()).unwrap_or_default();
        let nodes = if call.written.is_some() {
            entries.iter().map(|entry| entry.expr()).collect()
        } else {
            call.args.clone()
        };
        let values: Vec<_> = nodes.into_iter().map(|node| self.operand(node)).collect();
        let (ordered, distinct) =
            call.written.map(|written| (written.aggorder(), written.aggdistinct())).unwrap_or_default();
        // PostgreSQL's own ordered-set aggregates sort for themselves.
        let sorts = func.is_some() || call.written.is_none_or(|written| written.aggkind as u8 == b'n');
        let clauses = if distinct.is_empty() { &ordered } else { &distinct };
        let key = |clause: &Ptr<sys::SortGroupClause>| {
            let at = entries.iter().position(|entry| entry.ressortgroupref == clause.tleSortGroupRef);
            self.sort_key(&values[at.expect("a clause refers to an argument")], *clause)
        };
        let order: Vec<SortKey> = clauses.iter().filter(|_| sorts).map(key).collect();

        let is_faithful = |func: &Listed| *func != Listed::Mode || values[0].sql.class != Class::Interval;
        let listed: Vec<Expr> = values.iter().take(call.args.len()).map(|value| value.expr.clone()).collect();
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
        let listed: Vec<Expr> = listed.into_iter().map(guard).collect();
        let order = order.into_iter().map(|key| SortKey { expr: guard(key.expr.clone()), ..key }).collect();
        let plain =
            Aggregate::new(AggregateFunc::Count, Expr::all(conditions.clone()), SqlType::of(call.result).ty);
        let aggregate = Aggregate { distinct: !distinct.is_empty(), listed, order, ..plain };
        if let Some(value) = self.linear(call, &aggregate, into) {
            return value;
        }
        let func = match func.filter(is_faithful) {
            Some(func) => {
                let strict = if matches!(func, Listed::Moments(_)) { aggregate.listed.len() } else { 1 };
                conditions
                    .extend(aggregate.listed[..strict].iter().map(|value| value.clone().is_null().negated()));
                func
            }
            None => {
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
                Listed::Host(self.add_call(HostCall::Aggregate { node }))
            }
        };
        let aggregate =
            Aggregate { func: AggregateFunc::Listed(func), arg: Expr::all(conditions), ..aggregate };
        self.add_aggregate(into, &catalog::plain_function_name(call.function), aggregate)
    }
}

/// From the count, the sum and the sum of squares, all numeric, in the steps that give PostgreSQL's digits.
fn variance(count: Expr, total: Expr, squares: Expr, is_sample: bool) -> Expr {
    let number = |value: i64| Expr::constant(Value::Numeric(Numeric::from(value)), Type::Numeric);
    let degrees = count.clone().arith(Arith::Subtract, number(is_sample.into()));
    let spread = count
        .clone()
        .arith(Arith::Multiply, squares)
        .arith(Arith::Subtract, total.clone().arith(Arith::Multiply, total));
    let quotient = spread.clone().arith(Arith::Divide, count.arith(Arith::Multiply, degrees.clone()));
    Expr::choice(spread.compare(Compare::Le, number(0)), number(0), quotient)
        .only_if(degrees.compare(Compare::Gt, number(0)))
}
