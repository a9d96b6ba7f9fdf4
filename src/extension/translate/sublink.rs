//! Subqueries in expressions. One that is independent and gives one value is run once; any other becomes a
//! join, which the compiler decorrelates.

use offload_functions::{Properties, plan_can_fail};
use offload_plan::logical::Plan;
use offload_plan::{
    Aggregate, AggregateFunc, ColumnId, Compare, Expr, Func, JoinKind, Kind, SortKey, Type, Value,
};
use pgrx::pg_sys::{self as sys, Const, SubLink, SubLinkType};

use super::expr::Operand;
use super::usage::Wanted;
use super::{Pending, Translator};
use crate::pg::node::{Node, Ptr, Query};
use crate::pg::{catalog, rewrite};
use crate::scan::HostCall;

/// A WHERE, ON or HAVING condition, split so that its subqueries run only on rows that pass the rest.
#[derive(Default)]
pub struct Condition {
    pub plain: Vec<Expr>,
    pub subqueries: Vec<Pending>,
    pub dependent: Vec<Expr>,
}

/// The keys by which the rows are sorted, if they are.
fn order_of(mut plan: &Plan) -> &[SortKey] {
    loop {
        plan = match plan {
            Plan::Sort { keys, .. } => return keys,
            Plan::Limit { input, per, .. } if per.is_empty() => input,
            Plan::Filter { input, .. } | Plan::Map { input, .. } | Plan::Barrier { input, .. } => input,
            _ => return &[],
        };
    }
}

/// The query of `ARRAY(query)`, if its rows are the array's elements.
pub fn collected(sublink: Ptr<SubLink>) -> Option<Ptr<Query>> {
    let query = (sublink.subLinkType == SubLinkType::ARRAY_SUBLINK).then(|| sublink.subselect())?;
    (catalog::element_type(sublink.node().ty()) == Some(query.outputs()[0].expr().ty())).then_some(query)
}

pub fn attach(plan: Plan, subqueries: Vec<Pending>) -> Plan {
    // PostgreSQL runs a subquery for one row after another, so the rows of a sorted subquery stay in order.
    let order = if subqueries.is_empty() { Vec::new() } else { order_of(&plan).to_vec() };
    subqueries
        .into_iter()
        .fold(plan, |plan, (kind, subquery)| plan.join(kind, subquery, Vec::new()))
        .sort(order)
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
            .cast::<sys::FuncExpr>()
            .filter(|cast| cast.funcid.to_u32() == sys::F_INT8_INT4)
            .map_or(limit, |cast| cast.args()[0]);
        matches!(limit.cast::<Const>().map(Ptr::value), Some(Value::Null | Value::Int(1..)))
    };
    !query.hasAggs
        && !query.hasWindowFuncs
        && !query.hasTargetSRFs
        && query.havingQual().is_none()
        && query.groupingSets().is_empty()
        && query.setOperations().is_none()
        && query.limitOffset().is_none()
        && query.limitCount().is_none_or(is_harmless)
}

fn only_rows(query: Ptr<Query>) -> Ptr<Query> {
    rewrite::select(Vec::new(), query.rtable(), query.jointree())
        .with_ctes(query.cteList())
        .with_privileges_of(query)
        .locking_like(query)
}

impl Translator<'_> {
    pub(super) fn attach_pending(&mut self, plan: Plan) -> Plan {
        attach(plan, std::mem::take(&mut self.level().pending))
    }

    /// Runs `work`, and returns the subqueries that it has met apart from those already pending.
    pub(super) fn with_own_subqueries<T>(&mut self, work: impl FnOnce(&mut Self) -> T) -> (T, Vec<Pending>) {
        let outer = std::mem::take(&mut self.level().pending);
        let result = work(self);
        (result, std::mem::replace(&mut self.level().pending, outer))
    }

    pub(super) fn condition(&mut self, node: Ptr<Node>) -> Condition {
        let node = self.prepare(node);
        let mut condition = Condition::default();
        for term in node.conjuncts() {
            let was_speculative = self.out.is_speculative;
            let expr = self.expr(term);
            let mut subqueries = std::mem::take(&mut self.level().pending);
            // PostgreSQL too may run a semi join or an anti join over all rows.
            let is_mark = |expr: &Expr| matches!(&subqueries[..], [(kind, plan)] if kind.mark().is_some() && kind.mark() == expr.as_column() && !plan_can_fail(plan));
            if is_mark(&expr) || is_mark(&expr.clone().negated()) {
                self.out.is_speculative = was_speculative;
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
        self.out.is_speculative |=
            kind == JoinKind::Single || plan_can_fail(&plan) || kind.test().is_some_and(Expr::can_fail);
        self.level().pending.push((kind, plan));
    }

    fn mark(&mut self, plan: Plan, test: Expr) -> Expr {
        let mark = self.new_column("matched", Type::Bool);
        self.join_later(JoinKind::Mark { mark, test }, plan);
        self.column(mark)
    }

    fn exists(&mut self, query: Ptr<Query>) -> Expr {
        let (plan, _) = match is_plain_existence(query) {
            true => {
                let rows = if self.context.may_read_shards { only_rows(query) } else { query };
                let rows = self.over_shards(rows, &Wanted::NONE, false);
                self.select_with(rows, &Wanted::NONE, |this, query, wanted| {
                    (this.rows(query, wanted), Vec::new())
                })
            }
            false => {
                let selected = self.select(query, &Wanted::All);
                self.fully_evaluated(selected)
            }
        };
        if !plan.outer_columns().is_empty() {
            return self.mark(plan, Expr::boolean(true));
        }
        let found = self.new_column("found", Type::Bool);
        let found = self.scalar(plan.first(Vec::new()).map(vec![(found, Expr::boolean(true))]), found);
        Expr::test(Func::IsTrue, vec![found])
    }

    /// The one value of a subquery.
    fn single(&mut self, plan: Plan, column: ColumnId) -> Expr {
        if plan.outer_columns().is_empty() {
            return self.scalar(plan, column);
        }
        self.join_later(JoinKind::Single, plan);
        self.column(column)
    }

    /// `ARRAY(subquery)`, which is `array_agg` but for being empty, not null, without rows.
    fn array(&mut self, sublink: Ptr<SubLink>, plan: Plan, column: ColumnId) -> Expr {
        let element = sublink.subselect().outputs()[0].expr();
        let ty = sublink.node().ty();
        let function =
            if element.ty() == ty { sys::F_ARRAY_AGG_ANYARRAY } else { sys::F_ARRAY_AGG_ANYNONARRAY };
        let node =
            self.keep(rewrite::aggregate_call(function.into(), ty, element.collation(), &[element], None));
        let func = AggregateFunc::Host(self.add_call(HostCall::Aggregate { node }));
        let mut plan = plan;
        let mut order = Vec::new();
        // A join that decorrelation adds may lose the order of the rows, so the aggregate sorts them again.
        let limited = if let Plan::Limit { input, .. } = &plan { input } else { &plan };
        if let Plan::Sort { keys, .. } = limited {
            order.clone_from(keys);
        }
        let array = self.new_column("array", Type::Text);
        let call = Aggregate {
            arguments: vec![self.column(column)],
            order,
            ..Aggregate::new(func, Expr::boolean(true), Type::Text)
        };
        plan = plan.group(Vec::new(), vec![(array, call)]);
        self.single(plan, array).or_else(self.expr(rewrite::empty_array(ty)))
    }

    /// `x op ANY (ARRAY(query))`, which means `x op ANY (query)`, and likewise ALL.
    ///
    /// Precondition: the rows are not arrays themselves, whose elements ANY would go through.
    pub(super) fn quantified_over(
        &mut self,
        test: Ptr<sys::ScalarArrayOpExpr>,
        op: Compare,
        query: Ptr<Query>,
    ) -> Expr {
        let left = self.operand(test.args()[0]);
        let evaluated = self.duplicate(&left).expr;
        let selected = self.select(query, &Wanted::All);
        let (plan, output) = self.fully_evaluated(selected);
        let element =
            Operand::new(query.outputs()[0].expr(), self.column(output[0].expect("the column was wanted")));
        let (func, operands) = self.compare(op, left, element, test.inputcollid);
        let holds = Expr::test(func, operands);
        if test.useOr { self.mark(plan, holds) } else { self.mark(plan, opposite(holds)).negated() }
            .after([evaluated])
    }

    pub(super) fn sublink(&mut self, sublink: Ptr<SubLink>) -> Expr {
        let kind = sublink.subLinkType;
        if kind == SubLinkType::EXISTS_SUBLINK {
            return self.exists(sublink.subselect());
        }
        let counts_repeats = !matches!(kind, SubLinkType::ANY_SUBLINK | SubLinkType::ALL_SUBLINK);
        let query = self.over_shards(sublink.subselect(), &Wanted::All, counts_repeats);
        let (plan, output) = self.select_with(query, &Wanted::All, Self::clauses);
        let Some(test) = sublink.testexpr() else {
            let column = output[0].expect("the column was wanted");
            return if kind == SubLinkType::ARRAY_SUBLINK {
                self.array(sublink, plan, column)
            } else {
                self.single(plan, column)
            };
        };
        let outer = std::mem::replace(&mut self.sublink_output, output);
        let test = self.expr(test);
        self.sublink_output = outer;
        match kind {
            SubLinkType::ANY_SUBLINK => self.mark(plan, test),
            SubLinkType::ALL_SUBLINK => self.mark(plan, opposite(test)).negated(),
            _ => {
                // Without a row the result is null, whatever the test makes of nulls.
                let found = self.new_column("found", Type::Bool);
                self.join_later(JoinKind::Single, plan.map(vec![(found, Expr::boolean(true))]));
                test.only_if(self.column(found))
            }
        }
    }
}

/// The negation, as an equality where it is one, so that `<> ALL` can be hashed.
fn opposite(test: Expr) -> Expr {
    match test.as_call() {
        Some((Func::Compare(Compare::Ne, _), [a, b])) => a.clone().compare(Compare::Eq, b.clone()),
        _ => test.negated(),
    }
}
