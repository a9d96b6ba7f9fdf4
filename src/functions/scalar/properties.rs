//! What follows for a whole expression from the descriptors of its calls.

use offload_plan::logical::Plan;
use offload_plan::{ColumnSet, Expr, Func, JoinKind, Kind, stack};

use super::descriptor::{CallSite, Scalar};

pub trait Properties: Sized {
    /// Whether some input makes the expression raise an error.
    ///
    /// Such an expression must not move ahead of a condition that guards it or hides rows from it.
    fn can_fail(&self) -> bool;

    /// Whether it may tell equal values apart.
    fn shows_variants(&self) -> bool;

    /// Whether only the backend's thread can evaluate the expression.
    fn is_serial(&self) -> bool;

    /// Whether the expression is null whenever all of `columns` are.
    fn is_null_without(&self, columns: &ColumnSet) -> bool;

    /// Whether the predicate cannot hold when all of `columns` are null.
    fn rejects_nulls(&self, columns: &ColumnSet) -> bool;

    /// The expression, once those of `others` that can fail have been evaluated.
    fn after(self, others: impl IntoIterator<Item = Self>) -> Self;
}

impl Properties for Expr {
    fn can_fail(&self) -> bool {
        self.contains(&mut |part| {
            CallSite::of(part).is_some_and(|site| (Scalar::of(site.func).can_fail)(&site))
        })
    }

    fn shows_variants(&self) -> bool {
        self.can_fail()
            || self
                .contains(&mut |part| part.as_call().is_some_and(|(func, _)| Scalar::of(func).shows_variants))
    }

    fn is_serial(&self) -> bool {
        self.contains(&mut |part| {
            CallSite::of(part).is_some_and(|site| (Scalar::of(site.func).is_serial)(&site))
        })
    }

    fn is_null_without(&self, columns: &ColumnSet) -> bool {
        stack::check();
        match &self.kind {
            Kind::Column(id) => columns.contains(id),
            Kind::Call(func, args) => {
                Scalar::of(func).is_strict && args.iter().any(|arg| arg.is_null_without(columns))
            }
            _ => false,
        }
    }

    fn rejects_nulls(&self, columns: &ColumnSet) -> bool {
        match self.as_call() {
            Some((Func::And | Func::IsTrue, args)) => args.iter().any(|arg| arg.rejects_nulls(columns)),
            Some((Func::Or, args)) => args.iter().all(|arg| arg.rejects_nulls(columns)),
            Some((Func::Not, [inner])) if matches!(inner.kind, Kind::Call(Func::IsNull, _)) => {
                inner.args()[0].is_null_without(columns)
            }
            _ => self.is_null_without(columns),
        }
    }

    fn after(self, others: impl IntoIterator<Item = Self>) -> Self {
        let failing: Vec<Self> = others.into_iter().filter(Self::can_fail).map(Self::evaluated).collect();
        if failing.is_empty() { self } else { self.only_if(Self::all(failing)) }
    }
}

/// Whether some data makes the plan raise an error.
pub fn plan_can_fail(plan: &Plan) -> bool {
    let mut can_fail = false;
    plan.visit(&mut |node| {
        can_fail |= matches!(node, Plan::Join { kind: JoinKind::Single, .. })
            || node.exprs().into_iter().any(Expr::can_fail);
    });
    can_fail
}
