//! Scalar expressions, by kind of node.

use offload_plan::{Compare, Expr, Func, Kind, Type};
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
    pub fn type_of(node: Ptr<Node>) -> Type {
        SqlType::of(node.ty()).ty
    }
}

/// Whether a node's value is the same for every row of an execution.
fn is_invariant(node: Ptr<Node>) -> bool {
    !node.contains(&mut |part| match part.type_ {
        NodeTag::T_Var | NodeTag::T_Aggref | NodeTag::T_GroupingFunc | NodeTag::T_WindowFunc => true,
        NodeTag::T_SubLink | NodeTag::T_CaseTestExpr => true,
        _ => part.cast::<sys::Param>().is_some_and(|param| param.paramkind != ParamKind::PARAM_EXTERN),
    })
}

impl Translator<'_> {
    pub(super) fn operand(&mut self, node: Ptr<Node>) -> Operand {
        // A cast to plain char keeps the padding, and what is known about its length.
        let typmod = match node.cast::<sys::RelabelType>() {
            Some(cast) if SqlType::of(cast.arg().ty()).oid == sys::BPCHAROID.to_u32() => cast.arg().typmod(),
            Some(_) => -1,
            None => node.typmod(),
        };
        Operand { expr: self.expr(node), sql: SqlType::of(node.ty()), typmod, collation: node.collation() }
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
        let translate = |this: &mut Self| this.native(node, ty).unwrap_or_else(|| this.foreign(node, ty));
        self.deeper(1, translate).unwrap_or(Expr::null(ty))
    }

    /// An expression whose top the engine does not evaluate.
    fn foreign(&mut self, node: Ptr<Node>, ty: Type) -> Expr {
        if is_invariant(node) {
            self.out.params.push(node);
            return Expr { ty, kind: Kind::Param(self.out.params.len() - 1) };
        }
        let function = node.cast::<sys::FuncExpr>().map(|call| call.funcid);
        match function.or(node.cast::<sys::OpExpr>().map(|call| catalog::operator_function(call.opno))) {
            Some(function) => {
                self.decline(format!("the engine lacks the function {}", catalog::function_name(function)))
            }
            None => self.decline(format!(
                "the engine lacks expressions of kind {}",
                &format!("{:?}", node.type_)[2..]
            )),
        }
        Expr::null(ty)
    }

    /// Gives nothing, having translated nothing below it, if the engine does not evaluate this kind of node.
    fn native(&mut self, node: Ptr<Node>, ty: Type) -> Option<Expr> {
        Some(match node.type_ {
            NodeTag::T_Var => self.var(node.cast()?, ty),
            NodeTag::T_Const => Expr::constant(node.cast::<sys::Const>()?.value(), ty),
            NodeTag::T_Param => {
                let param =
                    node.cast::<sys::Param>().filter(|param| param.paramkind == ParamKind::PARAM_SUBLINK)?;
                self.column(self.sublink_output[param.paramid as usize - 1]?)
            }
            NodeTag::T_Aggref => self.aggregate(node.cast()?),
            NodeTag::T_SubLink => self.sublink(node.cast()?)?,
            NodeTag::T_FuncExpr => self.function(node.cast()?, ty)?,
            NodeTag::T_OpExpr | NodeTag::T_DistinctExpr | NodeTag::T_NullIfExpr => {
                self.operator(node.cast()?, ty)?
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
                let is_null = Expr::test(Func::IsNull, vec![self.expr(test.arg())]);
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
                    self.decline("it uses a column that the engine cannot reach");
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

    fn operator(&mut self, call: Ptr<sys::OpExpr>, ty: Type) -> Option<Expr> {
        let (args, kind) = (call.args(), call.node().type_);
        let types = [args.first()?, args.last()?].map(|arg| SqlType::of(arg.ty()));
        if kind == NodeTag::T_OpExpr
            && self.comparison(call.opno, types[0], types[1], call.inputcollid).is_none()
        {
            return self.call(catalog::operator_function(call.opno), &args, call.inputcollid, ty);
        }
        let (op, order) = self.comparison(call.opno, types[0], types[1], call.inputcollid)?;
        (kind == NodeTag::T_OpExpr || op == Compare::Eq).then_some(())?;
        self.functions.insert(catalog::operator_function(call.opno).to_u32());
        let (a, b) = (self.operand(args[0]), self.operand(args[1]));
        let first = (kind == NodeTag::T_NullIfExpr).then(|| self.duplicate(&a).expr);
        let operands = Self::comparands(op, a, b);
        Some(match first {
            Some(first) => Expr::call(
                Func::Case,
                vec![Expr::test(Func::Compare(op, order), operands), Expr::null(ty), first],
                ty,
            ),
            None if kind == NodeTag::T_DistinctExpr => Expr::test(Func::NotDistinct, operands).negated(),
            None => Expr::test(Func::Compare(op, order), operands),
        })
    }
}
