//! Expressions that PostgreSQL evaluates for the engine: once for a query, or for each distinct argument.

use offload_plan::{Expr, Func, Kind, Type};
use pgrx::pg_sys::{self as sys, NodeTag, ParamKind};

use super::Translator;
use super::expr::Operand;
use crate::pg::clauses::{case_operand_in, is_engine_value};
use crate::pg::datum::SqlType;
use crate::pg::node::{Node, Ptr};
use crate::pg::version::is_self_sufficient;
use crate::pg::{catalog, rewrite};
use crate::scan::{HostCall, Parameter};

/// Storing the rows of one call and reading them back, in operators.
const ROWS_OPERATORS: f32 = 60.0;

/// The name of an expression in EXPLAIN.
fn name_of(node: Ptr<Node>) -> String {
    let node = node.cast::<sys::RangeTblFunction>().map_or(node, |function| function.funcexpr());
    node.function()
        .or(node.cast::<sys::Aggref>().map(|call| call.aggfnoid))
        .filter(|_| node.type_ != NodeTag::T_ScalarArrayOpExpr)
        .map_or_else(|| format!("{:?}", node.type_)[2..].to_lowercase(), catalog::plain_function_name)
}

impl Translator<'_> {
    /// Whether a node's value is the same for every row of an execution. A key of a grouping set is not.
    pub(super) fn is_invariant(&mut self, node: Ptr<Node>) -> bool {
        self.is_independent(node) && !(self.level().query.hasTargetSRFs && node.returns_set())
    }

    /// Like `is_invariant`, for a node that may give a set of values.
    pub(super) fn is_independent(&mut self, node: Ptr<Node>) -> bool {
        let grouping = self.level().grouping.as_ref();
        let varies = &mut |part| {
            is_engine_value(part) || grouping.is_some_and(|grouping| grouping.value_of(part).is_some())
        };
        !node.contains(varies) && case_operand_in(node).is_none()
    }

    /// The place of a node among those that the scan keeps for PostgreSQL to evaluate.
    ///
    /// Precondition: its value depends only on its arguments' values, since it is computed once for each
    /// combination of them, at any time, and on the engine's copies.
    pub(super) fn keep(&mut self, node: Ptr<Node>) -> usize {
        if node.is_volatile() {
            self.decline_volatile(node);
        }
        if let Some(function) = node.storage_function() {
            self.decline(format!(
                "{} looks at how a value is stored in the heap",
                catalog::plain_function_name(function)
            ));
        }
        node.contains(&mut |part| {
            if !is_self_sufficient(part.type_) {
                self.decline(format!(
                    "it has an expression of the kind {:?}, which the engine does not know",
                    part.type_
                ));
            }
            false
        });
        let nodes = &mut self.out.nodes;
        // Looking far back for a twin would take quadratic time.
        let twin = nodes.iter().enumerate().rev().take(64).find(|(_, known)| known.equals(node));
        twin.map(|(at, _)| at).unwrap_or_else(|| {
            nodes.push(node);
            nodes.len() - 1
        })
    }

    pub(super) fn add_call(&mut self, call: HostCall) -> usize {
        self.out.calls.iter().position(|(known, _)| *known == call).unwrap_or_else(|| {
            let name = match call {
                HostCall::Expression { node, .. }
                | HostCall::Rows { node, .. }
                | HostCall::Aggregate { node } => name_of(self.out.nodes[node]),
                HostCall::Classify(order) => {
                    format!("equality of {}", catalog::type_name(order.ty.map_or(sys::TEXTOID, Into::into)))
                }
            };
            self.out.calls.push((call, name));
            self.out.calls.len() - 1
        })
    }

    /// For a list, `ty` is that of its elements.
    pub(super) fn parameter(&mut self, node: Ptr<Node>, ty: Type, is_list: bool) -> Expr {
        let parameter = Parameter { node: self.keep(node), is_list };
        let params = &mut self.out.params;
        let index = params.iter().rposition(|known| *known == parameter).unwrap_or_else(|| {
            params.push(parameter);
            params.len() - 1
        });
        Expr { ty, kind: Kind::Param(index) }
    }

    /// `body` has a `PARAM_EXEC` placeholder for each argument.
    pub(super) fn host_call(&mut self, body: Ptr<Node>, args: Vec<(SqlType, Expr)>, can_fail: bool) -> Expr {
        let (types, args) = args.into_iter().unzip();
        let call = HostCall::Expression { node: self.keep(body), args: types };
        Expr::call(
            Func::Host {
                call: self.add_call(call),
                name: name_of(body),
                can_fail,
                operators: body.operators(),
            },
            args,
            Operand::type_of(body),
        )
    }

    /// A built-in function of values that are already translated.
    pub(super) fn host_function(
        &mut self,
        function: u32,
        args: Vec<(SqlType, Expr)>,
        result: sys::Oid,
    ) -> Expr {
        let none = sys::Oid::INVALID;
        let place = |(id, (sql, _)): (usize, &(SqlType, Expr))| {
            rewrite::placeholder(ParamKind::PARAM_EXEC, id, sql.oid.into(), -1, none)
        };
        let places: Vec<_> = args.iter().enumerate().map(place).collect();
        self.host_call(rewrite::call(function, &places, result, none), args, true)
    }

    /// An expression whose top the engine does not evaluate.
    pub(super) fn hosted(&mut self, node: Ptr<Node>, ty: Type) -> Expr {
        if self.is_invariant(node) {
            return self.parameter(node, ty, false);
        }
        let mut args = Vec::new();
        let body = self.detach(node, true, case_operand_in(node), &mut args);
        self.host_call(body, args, true)
    }

    /// The rows of a function for each row's arguments, as `HostRows` holds them.
    pub(super) fn hosted_rows(&mut self, function: Ptr<sys::RangeTblFunction>) -> Expr {
        let mut args = Vec::new();
        let body = self.detach(function.funcexpr(), true, None, &mut args);
        let (types, args) = args.into_iter().unzip();
        let call = HostCall::Rows { node: self.keep(function.with_call(body).node()), args: types };
        let operators = body.operators() + ROWS_OPERATORS;
        Expr::call(
            Func::Host { call: self.add_call(call), name: name_of(body), can_fail: true, operators },
            args,
            Type::Text,
        )
    }

    /// A copy of `node` with placeholders for `args`. With `is_certain`, PostgreSQL evaluates the node for
    /// every row, so the engine may compute those of its operands that it can.
    fn detach(
        &mut self,
        node: Ptr<Node>,
        is_certain: bool,
        tested: Option<Ptr<Node>>,
        args: &mut Vec<(SqlType, Expr)>,
    ) -> Ptr<Node> {
        use NodeTag::{T_CoerceViaIO, T_Const, T_FuncExpr, T_List, T_OpExpr, T_RelabelType};
        let is_certain = is_certain
            && matches!(node.type_, T_FuncExpr | T_OpExpr | T_CoerceViaIO | T_RelabelType | T_List);
        let mut replace = |this: &mut Self, child: Ptr<Node>| {
            let is_grouped =
                this.level().grouping.as_ref().is_some_and(|grouping| grouping.value_of(child).is_some());
            let value = if is_engine_value(child)
                || child.is_set_call()
                || is_grouped
                || tested.is_some_and(|tested| tested.is(child))
            {
                Some(this.expr(child))
            } else if is_certain && !matches!(child.type_, T_List | T_Const) && !this.is_invariant(child) {
                this.native(child, Operand::type_of(child))
            } else {
                None
            };
            let Some(value) = value else { return this.detach(child, is_certain, tested, args) };
            let arg = (SqlType::of(child.ty()), value);
            let id = args.iter().position(|known| *known == arg).unwrap_or_else(|| {
                args.push(arg);
                args.len() - 1
            });
            child.placeholder(ParamKind::PARAM_EXEC, id)
        };
        self.deeper(usize::from(node.type_ != T_List), |this| {
            node.map_children(&mut |child| replace(this, child))
        })
        .unwrap_or(node)
    }
}
