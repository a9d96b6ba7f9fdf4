//! Window definitions and the calls over them.

use offload_plan::calendar::Interval;
use offload_plan::logical::Plan;
use offload_plan::window::{Bound, Exclusion, Frame, FrameUnit, Window, WindowFunc};
use offload_plan::{Arith, ColumnId, Compare, Expr, JoinKind, LogicalType, Type, Value};
use pgrx::pg_sys::{self as sys, Const, ParamKind, WindowClause};

use super::aggregate::Call;
use super::expr::Operand;
use super::select::{Target, target};
use super::sublink::attach;
use super::{Pending, Translator};
use crate::pg::datum::SqlType;
use crate::pg::node::{Node, Ptr, Query};
use crate::pg::{catalog, rewrite};

/// The windows of a query, while their calls are being collected.
#[derive(Default)]
pub struct Windows {
    /// By the reference that calls use.
    defined: Vec<(u32, Window)>,
    /// Subqueries in the arguments of calls.
    pending: Vec<Pending>,
    /// The conditions that the frames' offsets are valid, which PostgreSQL checks even without rows. They come with a
    /// column to mark the rows by.
    checks: Option<(ColumnId, Vec<Expr>)>,
}

impl Windows {
    pub fn over(mut self, plan: Plan) -> Plan {
        self.defined.retain(|(_, window)| window.defined().next().is_some());
        // Windows with one order must agree on the order of ties, which they do if they run in a row.
        let orders: Vec<_> =
            self.defined.iter().map(|(_, window)| (window.partition.clone(), window.order.clone())).collect();
        let first_alike = |window: &Window| {
            orders
                .iter()
                .position(|(partition, order)| (partition, order) == (&window.partition, &window.order))
        };
        self.defined.sort_by_key(|(_, window)| first_alike(window));
        let mut plan = attach(plan, self.pending);
        if let Some((present, checks)) = self.checks {
            // The preserved side of an outer join is read even if the other has no row.
            let rows = plan.map(vec![(present, Expr::boolean(true))]);
            let input = Plan::OneRow.filter(checks).join(JoinKind::Left, rows, Vec::new());
            let present = Expr::column(present, Type::Bool);
            plan = Plan::Barrier { input: Box::new(input), evaluated: vec![present.clone()] }
                .filter(vec![present]);
        }
        self.defined.into_iter().fold(plan, |plan, (_, window)| plan.window(window))
    }
}

fn builtin(function: u32) -> Option<WindowFunc> {
    Some(match function {
        sys::F_ROW_NUMBER => WindowFunc::RowNumber,
        sys::F_RANK_ => WindowFunc::Rank,
        sys::F_DENSE_RANK_ => WindowFunc::DenseRank,
        sys::F_PERCENT_RANK_ => WindowFunc::PercentRank,
        sys::F_CUME_DIST_ => WindowFunc::CumeDist,
        sys::F_NTILE => WindowFunc::Ntile,
        sys::F_LAG_ANYELEMENT | sys::F_LAG_ANYELEMENT_INT4 | sys::F_LAG_ANYCOMPATIBLE_INT4_ANYCOMPATIBLE => {
            WindowFunc::Lag
        }
        sys::F_LEAD_ANYELEMENT
        | sys::F_LEAD_ANYELEMENT_INT4
        | sys::F_LEAD_ANYCOMPATIBLE_INT4_ANYCOMPATIBLE => WindowFunc::Lead,
        sys::F_FIRST_VALUE => WindowFunc::FirstValue,
        sys::F_LAST_VALUE => WindowFunc::LastValue,
        sys::F_NTH_VALUE => WindowFunc::NthValue,
        _ => return None,
    })
}

impl Translator<'_> {
    pub(super) fn define_windows(&mut self, query: Ptr<Query>, targets: &[Target]) -> Windows {
        let define = |clause: Ptr<WindowClause>| {
            let partition = clause
                .partitionClause()
                .into_iter()
                .map(|key| self.partition_key(target(targets, key), key))
                .collect();
            let order: Vec<_> = clause
                .orderClause()
                .into_iter()
                .map(|key| self.sort_key(target(targets, key), key))
                .collect();
            let first = clause.orderClause().first().map(|key| (target(targets, *key), order[0].descending));
            let frame = self.frame(clause, first);
            (clause.winref, Window { partition, order, frame, functions: Vec::new(), aggregates: Vec::new() })
        };
        let defined: Vec<(u32, Window)> = query.windowClause().into_iter().map(define).collect();
        let frames =
            defined.iter().map(|(_, window)| &window.frame).filter(|frame| frame.unit != FrameUnit::Range);
        let checks: Vec<Expr> = frames
            .flat_map(|frame| [&frame.start, &frame.end])
            .filter_map(|bound| self.offset_check(bound))
            .collect();
        let pending = std::mem::take(&mut self.level().pending);
        if !pending.is_empty() {
            self.decline(
                "the offset of a window's frame has a subquery that is not a single independent value",
            );
        }
        let checks = (!checks.is_empty()).then(|| (self.new_column("present", Type::Bool), checks));
        Windows { defined, pending, checks }
    }

    /// The condition that an offset in rows or groups is valid, unless that is known.
    fn offset_check(&mut self, bound: &Bound) -> Option<Expr> {
        let (Bound::Preceding(offset) | Bound::Following(offset)) = bound else { return None };
        let is_invalid = offset.clone().compare(Compare::Lt, Expr::bigint(0)).or_else(Expr::boolean(true));
        (!matches!(offset.as_const(), Some(Value::Int(0..)))).then(|| self.unless(is_invalid))
    }

    /// `order` is the first key, and whether it descends.
    fn frame(&mut self, clause: Ptr<WindowClause>, order: Option<(&Operand, bool)>) -> Frame {
        let has = |option: u32| clause.frameOptions as u32 & option != 0;
        let unit = match () {
            () if has(sys::FRAMEOPTION_ROWS) => FrameUnit::Rows,
            () if has(sys::FRAMEOPTION_GROUPS) => FrameUnit::Groups,
            () => FrameUnit::Range,
        };
        let mut key = None;
        let mut bound = |offset: Option<Ptr<Node>>, is_current: bool, precedes: bool| {
            let Some(offset) = offset.map(|offset| self.prepare(offset)) else {
                return if is_current { Bound::Current } else { Bound::Unbounded };
            };
            let value = match order.filter(|_| unit == FrameUnit::Range) {
                Some((order, descends)) => {
                    let (own, limit) = self.range_limit(order, offset, precedes == descends).unwrap_or_else(|| {
                        self.decline("the offset of a RANGE frame is not a plain constant, or its key has an unusual type");
                        (order.expr.clone(), order.expr.clone())
                    });
                    key = Some(own);
                    limit
                }
                None => self.expr(offset),
            };
            if precedes { Bound::Preceding(value) } else { Bound::Following(value) }
        };
        let start = bound(
            clause.startOffset(),
            has(sys::FRAMEOPTION_START_CURRENT_ROW),
            has(sys::FRAMEOPTION_START_OFFSET_PRECEDING),
        );
        let end = bound(
            clause.endOffset(),
            has(sys::FRAMEOPTION_END_CURRENT_ROW),
            has(sys::FRAMEOPTION_END_OFFSET_PRECEDING),
        );
        let exclusion = match () {
            () if has(sys::FRAMEOPTION_EXCLUDE_CURRENT_ROW) => Exclusion::Row,
            () if has(sys::FRAMEOPTION_EXCLUDE_GROUP) => Exclusion::Group,
            () if has(sys::FRAMEOPTION_EXCLUDE_TIES) => Exclusion::Ties,
            () => Exclusion::Nothing,
        };
        Frame { unit, start, end, exclusion, key }
    }

    /// The key in a type that has room for the offset, and the key plus or minus the offset.
    fn range_limit(&mut self, key: &Operand, offset: Ptr<Node>, adds: bool) -> Option<(Expr, Expr)> {
        let value = offset.cast::<Const>()?.value();
        let op = if adds { Arith::Add } else { Arith::Subtract };
        let is_plain = match &value {
            Value::Int(offset) => *offset >= 0,
            Value::Float(offset) => offset.is_finite() && *offset >= 0.0,
            Value::Numeric(offset) => offset.is_finite() && offset.sign() >= 0,
            Value::Text(bytes) => {
                SqlType::of(offset.ty()).logical == LogicalType::Interval
                    && Interval::from_bytes(bytes).filter(|it| !it.is_extreme())?.span() >= 0
            }
            _ => false,
        };
        is_plain.then_some(())?;
        let in_type = |ty: Type| {
            let key = key.expr.clone().cast(ty);
            let offset = Expr::constant(value.clone(), Operand::type_of(offset)).cast(ty);
            Some((key.clone(), key.arith(op, offset)))
        };
        let (ty, functions) = match key.sql.logical {
            LogicalType::Int2 | LogicalType::Int4 | LogicalType::Int8 | LogicalType::Numeric => {
                return in_type(Type::Numeric);
            }
            LogicalType::Float4 | LogicalType::Float8 => return in_type(Type::Float8),
            LogicalType::Date | LogicalType::Timestamp => {
                (sys::TIMESTAMPOID, [sys::F_TIMESTAMP_MI_INTERVAL, sys::F_TIMESTAMP_PL_INTERVAL])
            }
            LogicalType::TimestampTz => {
                (sys::TIMESTAMPTZOID, [sys::F_TIMESTAMPTZ_MI_INTERVAL, sys::F_TIMESTAMPTZ_PL_INTERVAL])
            }
            _ => return None,
        };
        let none = sys::Oid::INVALID;
        let outer = std::mem::replace(&mut self.sublink_output, vec![key.expr.as_column()]);
        let mut own = rewrite::placeholder(ParamKind::PARAM_SUBLINK, 1, key.sql.oid.into(), -1, none);
        if key.sql.logical == LogicalType::Date {
            own = rewrite::call(sys::F_TIMESTAMP_DATE, &[own], ty, none);
        }
        let limit = rewrite::call(functions[usize::from(adds)], &[own, offset], ty, none);
        let both = (self.expr(own), self.expr(limit));
        self.sublink_output = outer;
        Some(both)
    }

    pub(super) fn window_call(&mut self, call: Ptr<sys::WindowFunc>, ty: Type) -> Expr {
        let mut windows = self.level().windows.take().expect("the query has windows");
        let (_, window) = windows
            .defined
            .iter_mut()
            .find(|(reference, _)| *reference == call.winref)
            .expect("the window is defined");
        let (value, mut subqueries) =
            self.with_own_subqueries(|this| match builtin(call.winfnoid.to_u32()) {
                Some(func) => {
                    let id = this.new_column(catalog::plain_function_name(call.winfnoid), ty);
                    window.functions.push((
                        id,
                        func,
                        call.args().into_iter().map(|arg| this.expr(arg)).collect(),
                    ));
                    this.column(id)
                }
                // A user's aggregate may have another implementation for frames that move.
                None if !call.winagg || call.winfnoid.to_u32() >= sys::FirstNormalObjectId => {
                    this.decline(format!(
                        "the engine cannot run {} over a window",
                        catalog::function_name(call.winfnoid)
                    ));
                    Expr::null(ty)
                }
                None => {
                    let function = call.winfnoid;
                    let result = call.wintype;
                    let collation = call.inputcollid;
                    let call = Call {
                        function,
                        result,
                        collation,
                        args: call.args(),
                        filter: call.aggfilter(),
                        written: None,
                    };
                    this.aggregate_value(&call, &mut window.aggregates)
                }
            });
        windows.pending.append(&mut subqueries);
        self.level().windows = Some(windows);
        value
    }
}
