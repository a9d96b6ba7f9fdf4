//! Scalar expressions, by kind of node.

use offload_plan::{Compare, Expr, Func, Type};
use pgrx::pg_sys::{self as sys, BoolExprType, BoolTestType, NodeTag, NullTestType, ParamKind};

use super::Translator;
use crate::pg::datum::SqlType;
use crate::pg::node::{Node, Ptr};
use crate::pg::{Oid, catalog};

/// A larger expression is not written out twice, since nesting would double it each time.
const MAX_DUPLICATED_SIZE: usize = 1000;

/// A translated expression, with what SQL knows about it.
#[derive(Clone)]
pub struct Operand {
    pub expr: Expr,
    pub sql: SqlType,
    pub typmod: i32,
    pub collation: Oid,
}

impl Operand {
    pub fn new(node: Ptr<Node>, expr: Expr) -> Self {
        // A cast to plain char keeps the padding, and what is known about its length.
        let typmod = match node.cast::<sys::RelabelType>() {
            Some(cast) if SqlType::of(cast.arg().ty()).oid == sys::BPCHAROID.to_u32() => cast.arg().typmod(),
            Some(_) => -1,
            None => node.typmod(),
        };
        Self { expr, sql: SqlType::of(node.ty()), typmod, collation: node.collation() }
    }

    pub fn type_of(node: Ptr<Node>) -> Type {
        SqlType::of(node.ty()).ty
    }
}

impl Translator<'_> {
    pub(super) fn operand(&mut self, node: Ptr<Node>) -> Operand {
        Operand::new(node, self.expr(node))
    }

    pub(super) fn duplicate(&mut self, operand: &Operand) -> Operand {
        if operand.expr.size() <= MAX_DUPLICATED_SIZE {
            return operand.clone();
        }
        self.decline(format!(
            "a CASE, NULLIF or ANY tests an expression of more than {MAX_DUPLICATED_SIZE} terms"
        ));
        Operand { expr: Expr::null(operand.expr.ty), ..*operand }
    }

    fn exprs(&mut self, nodes: Vec<Ptr<Node>>) -> Vec<Expr> {
        nodes.into_iter().map(|node| self.expr(node)).collect()
    }

    pub(super) fn expr(&mut self, node: Ptr<Node>) -> Expr {
        if let Some(grouped) = self.level().grouping.as_ref().and_then(|grouping| grouping.value_of(node)) {
            return grouped;
        }
        let ty = Operand::type_of(node);
        let translate = |this: &mut Self| this.native(node, ty).unwrap_or_else(|| this.hosted(node, ty));
        self.deeper(1, translate).unwrap_or(Expr::null(ty))
    }

    /// Gives nothing, having translated nothing below it, if the engine does not evaluate this kind of node.
    pub(super) fn native(&mut self, node: Ptr<Node>, ty: Type) -> Option<Expr> {
        Some(match node.type_ {
            NodeTag::T_Var => self.var(node.cast()?, ty),
            NodeTag::T_Const => Expr::constant(node.cast::<sys::Const>()?.value(), ty),
            NodeTag::T_Param => {
                let param =
                    node.cast::<sys::Param>().filter(|param| param.paramkind == ParamKind::PARAM_SUBLINK)?;
                self.sublink_output[param.paramid as usize - 1].map_or(Expr::null(ty), |id| self.column(id))
            }
            NodeTag::T_Aggref => self.aggregate(node.cast()?),
            NodeTag::T_SubLink => self.sublink(node.cast()?),
            NodeTag::T_GroupingFunc => self.grouping_bits(node.cast()?),
            NodeTag::T_WindowFunc => self.window_call(node.cast()?, ty),
            NodeTag::T_CoerceViaIO => self.textual_cast(node.cast()?)?,
            NodeTag::T_SubscriptingRef => self.subscript(node.cast()?, ty)?,
            NodeTag::T_FuncExpr | NodeTag::T_OpExpr if node.is_set_call() => self.set_value(node, ty),
            NodeTag::T_FuncExpr => self.function_call(node.cast()?)?,
            NodeTag::T_ArrayExpr => self.listed_array(node.cast()?)?,
            NodeTag::T_DistinctExpr | NodeTag::T_NullIfExpr => self.comparing(node.cast()?, ty)?,
            NodeTag::T_OpExpr => {
                let call = node.cast::<sys::OpExpr>()?;
                let function = catalog::operator_function(call.opno);
                self.comparing(call, ty)
                    .or_else(|| self.call(function, &call.args(), call.inputcollid, call.opresulttype))?
            }
            NodeTag::T_ScalarArrayOpExpr => self.quantified(node.cast()?)?,
            NodeTag::T_RelabelType => {
                let arg = node.cast::<sys::RelabelType>()?.arg();
                // An integer and an oid have the same bits, but not the same form in the engine.
                (Operand::type_of(arg) == ty).then(|| self.expr(arg))?
            }
            NodeTag::T_BoolExpr => {
                let call = node.cast::<sys::BoolExpr>()?;
                let mut args = self.exprs(call.args());
                match call.boolop {
                    BoolExprType::AND_EXPR => Expr::all(args),
                    BoolExprType::OR_EXPR => Expr::any(args),
                    _ => args.remove(0).negated(),
                }
            }
            NodeTag::T_CaseExpr => self.case(node.cast()?, ty),
            NodeTag::T_CaseTestExpr => self.duplicate(&self.case_operand.clone()?).expr,
            NodeTag::T_CoalesceExpr => {
                Expr::call(Func::Coalesce, self.exprs(node.cast::<sys::CoalesceExpr>()?.args()), ty)
            }
            NodeTag::T_MinMaxExpr => {
                let call = node.cast::<sys::MinMaxExpr>()?;
                let op = if call.op == sys::MinMaxOp::IS_GREATEST { Compare::Gt } else { Compare::Lt };
                let order = self.order_of(SqlType::of(call.minmaxtype), call.inputcollid)?;
                Expr::call(Func::Extreme(op, order), self.exprs(call.args()), ty)
            }
            NodeTag::T_NullTest => {
                let test = node.cast::<sys::NullTest>().filter(|test| !test.argisrow)?;
                let is_null = self.expr(test.arg()).is_null();
                if test.nulltesttype == NullTestType::IS_NULL { is_null } else { is_null.negated() }
            }
            NodeTag::T_BooleanTest => {
                let test = node.cast::<sys::BooleanTest>()?;
                let arg = self.expr(test.arg());
                let holds = match test.booltesttype {
                    BoolTestType::IS_TRUE | BoolTestType::IS_NOT_TRUE => Expr::test(Func::IsTrue, vec![arg]),
                    BoolTestType::IS_FALSE | BoolTestType::IS_NOT_FALSE => {
                        Expr::test(Func::IsTrue, vec![arg.negated()])
                    }
                    _ => Expr::test(Func::IsNull, vec![arg]),
                };
                let is_plain = matches!(
                    test.booltesttype,
                    BoolTestType::IS_TRUE | BoolTestType::IS_FALSE | BoolTestType::IS_UNKNOWN
                );
                if is_plain { holds } else { holds.negated() }
            }
            _ => return None,
        })
    }

    fn var(&mut self, var: Ptr<sys::Var>, ty: Type) -> Expr {
        let level = self.levels.len().checked_sub(1 + var.varlevelsup as usize);
        let found = level.and_then(|level| {
            Some((level, self.levels[level].columns.get(&(var.varno, var.varattno))?.clone()))
        });
        match found {
            Some((level, value)) if value.ty == ty => self.grouped_column(level, var, value),
            _ => {
                if self.reasons.is_empty() {
                    self.decline("it depends on a row of an outer query");
                }
                Expr::null(ty)
            }
        }
    }

    fn case(&mut self, case: Ptr<sys::CaseExpr>, ty: Type) -> Expr {
        let tested = case.arg().map(|arg| self.operand(arg));
        let mut args = Vec::new();
        for arm in case.args() {
            let inner = tested.clone().or_else(|| self.case_operand.clone());
            let outer = std::mem::replace(&mut self.case_operand, inner);
            args.push(self.expr(arm.expr()));
            self.case_operand = outer;
            args.push(self.expr(arm.result()));
        }
        args.push(self.expr(case.defresult()));
        Expr::call(Func::Case, args, ty)
    }
}
