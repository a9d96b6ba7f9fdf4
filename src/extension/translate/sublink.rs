//! Subqueries in expressions. One that is independent and gives one value is run once; any other becomes a
//! join, which the compiler decorrelates.

use offload_plan::logical::Plan;
use offload_plan::{ColumnId, Expr, Func, JoinKind, Kind, Type, Value};
use pgrx::pg_sys::{BoolExpr, BoolExprType, Const, SubLink, SubLinkType};

use super::usage::Wanted;
use super::{Pending, Translator};
use crate::pg::node::{Node, Ptr, Query};

/// A WHERE, ON or HAVING condition, split so that its subqueries run only on rows that pass the rest.
#[derive(Default)]
pub struct Condition {
    pub plain: Vec<Expr>,
    pub subqueries: Vec<Pending>,
    pub dependent: Vec<Expr>,
}

pub fn attach(plan: Plan, subqueries: Vec<Pending>) -> Plan {
    subqueries.into_iter().fold(plan, |plan, (kind, subquery)| plan.join(kind, subquery, Vec::new()))
}

impl Condition {
    pub fn apply(self, plan: Plan) -> Plan {
        attach(plan.filter(self.plain), self.subqueries).filter(self.dependent)
    }
}

/// Whether a subquery has rows exactly if its FROM and WHERE have.
fn is_plain_existence(query: Ptr<Query>) -> bool {
    let is_harmless = |limit: Ptr<Node>| {
        let limit = limit
            .cast::<pgrx::pg_sys::FuncExpr>()
            .filter(|cast| cast.funcid.to_u32() == pgrx::pg_sys::F_INT8_INT4)
            .map_or(limit, |cast| cast.args()[0]);
        matches!(limit.cast::<Const>().map(Ptr::value), Some(Value::Null | Value::Int(1..)))
    };
    !query.hasAggs
        && query.havingQual().is_none()
        && query.groupingSets().is_empty()
        && query.setOperations().is_none()
        && query.limitOffset().is_none()
        && query.limitCount().is_none_or(is_harmless)
}

impl Translator<'_> {
    pub(super) fn attach_pending(&mut self, plan: Plan) -> Plan {
        attach(plan, std::mem::take(&mut self.level().pending))
    }

    pub(super) fn condition(&mut self, node: Ptr<Node>) -> Condition {
        let node = self.prepare(node);
        let all = node.cast::<BoolExpr>().filter(|all| all.boolop == BoolExprType::AND_EXPR);
        let mut condition = Condition::default();
        for term in all.map_or(vec![node], |all| all.args()) {
            let streamed = self.out.streams;
            let expr = self.expr(term);
            let mut subqueries = std::mem::take(&mut self.level().pending);
            // PostgreSQL too may run a semi join or an anti join over all rows.
            let is_mark = |expr: &Expr| matches!(&subqueries[..], [(kind, plan)] if kind.mark().is_some() && kind.mark() == expr.as_column() && !fails(plan));
            if is_mark(&expr) || is_mark(&expr.clone().negated()) {
                self.out.streams = streamed;
            }
            if subqueries.is_empty() { &mut condition.plain } else { &mut condition.dependent }
                .extend(expr.conjuncts());
            condition.subqueries.append(&mut subqueries);
        }
        condition
    }

    fn scalar(&mut self, plan: Plan, column: ColumnId) -> Expr {
        let ty = self.column(column).ty;
        self.out.query.scalars.push((plan, column));
        Expr { ty, kind: Kind::Scalar(self.out.query.scalars.len() - 1) }
    }

    fn join_later(&mut self, kind: JoinKind, plan: Plan) {
        // The join evaluates the subquery for rows on which PostgreSQL might not.
        self.out.streams &=
            !(kind == JoinKind::Single || fails(&plan) || kind.test().is_some_and(Expr::can_fail));
        self.level().pending.push((kind, plan));
    }

    fn mark(&mut self, plan: Plan, test: Expr) -> Expr {
        let mark = self.new_column("matched", Type::Bool);
        self.join_later(JoinKind::Mark { mark, test }, plan);
        self.column(mark)
    }

    fn exists(&mut self, query: Ptr<Query>) -> Expr {
        let (plan, _) = match is_plain_existence(query) {
            true => self.select_with(query, &Wanted::NONE, |this, query, wanted| {
                (this.rows(query, wanted), Vec::new())
            }),
            false => self.select(query, &Wanted::NONE),
        };
        if !plan.outer_columns().is_empty() {
            return self.mark(plan, Expr::boolean(true));
        }
        let found = self.new_column("found", Type::Bool);
        let (count, offset) = (Expr::bigint(1), Expr::null(Type::Int8));
        let first = Plan::Limit { input: Box::new(plan), count, offset, per: Vec::new() };
        let found = self.scalar(first.map(vec![(found, Expr::boolean(true))]), found);
        Expr::test(Func::IsTrue, vec![found])
    }

    pub(super) fn sublink(&mut self, sublink: Ptr<SubLink>) -> Option<Expr> {
        let kind = sublink.subLinkType;
        match kind {
            SubLinkType::EXISTS_SUBLINK => return Some(self.exists(sublink.subselect())),
            SubLinkType::EXPR_SUBLINK
            | SubLinkType::ANY_SUBLINK
            | SubLinkType::ALL_SUBLINK
            | SubLinkType::ROWCOMPARE_SUBLINK => {}
            _ => return None,
        }
        let (plan, output) = self.select(sublink.subselect(), &Wanted::All);
        let Some(test) = sublink.testexpr() else {
            let column = output[0].expect("the column was wanted");
            if plan.outer_columns().is_empty() {
                return Some(self.scalar(plan, column));
            }
            self.join_later(JoinKind::Single, plan);
            return Some(self.column(column));
        };
        let outer = std::mem::replace(&mut self.sublink_output, output);
        let test = self.expr(test);
        self.sublink_output = outer;
        Some(match kind {
            SubLinkType::ANY_SUBLINK => self.mark(plan, test),
            SubLinkType::ALL_SUBLINK => self.mark(plan, opposite(test)).negated(),
            _ => {
                // Without a row the result is null, whatever the test makes of nulls.
                let found = self.new_column("found", Type::Bool);
                self.join_later(JoinKind::Single, plan.map(vec![(found, Expr::boolean(true))]));
                test.only_if(self.column(found))
            }
        })
    }
}

/// The negation, as an equality where it is one, so that `<> ALL` can be hashed.
fn opposite(test: Expr) -> Expr {
    match test.as_call() {
        Some((Func::Compare(offload_plan::Compare::Ne, _), [a, b])) => {
            a.clone().compare(offload_plan::Compare::Eq, b.clone())
        }
        _ => test.negated(),
    }
}

/// Whether some data makes the plan raise an error.
fn fails(plan: &Plan) -> bool {
    let mut fails = false;
    plan.visit(&mut |node| {
        fails |= matches!(node, Plan::Join { kind: JoinKind::Single, .. })
            || node.exprs().into_iter().any(Expr::can_fail);
    });
    fails
}
