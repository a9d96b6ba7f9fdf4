//! Scalar expressions.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use crate::{Arith, Collation, Compare, Func, Type, Value, stack};

/// Defines two methods that list the expressions in a value, one of them mutably, from one body. In the
/// body, `each!(a)` iterates over a collection, `each!(&a)` borrows, and `each!(in a)` lists those of `a`.
macro_rules! list_exprs {
    ($self:ident, $shared:ident, $mutable:ident, |$list:ident, $each:ident| $body:block) => {
        pub fn $shared(&$self) -> Vec<&Expr> {
            #[allow(unused_macro_rules)]
            macro_rules! $each {
                (in $part:expr) => { $part.exprs() };
                (&$part:expr) => { &$part };
                ($part:expr) => { $part.iter() };
            }
            let mut $list = Vec::new();
            $body
            $list
        }

        pub fn $mutable(&mut $self) -> Vec<&mut Expr> {
            #[allow(unused_macro_rules)]
            macro_rules! $each {
                (in $part:expr) => { $part.exprs_mut() };
                (&$part:expr) => { &mut $part };
                ($part:expr) => { $part.iter_mut() };
            }
            let mut $list = Vec::new();
            $body
            $list
        }
    };
}
pub(crate) use list_exprs;

/// Names a column across a whole query. Exactly one operator produces each.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub struct ColumnId(pub u32);

pub type ColumnSet = BTreeSet<ColumnId>;

#[derive(Debug, Serialize, Deserialize)]
pub struct Expr {
    pub ty: Type,
    #[serde(with = "stack")]
    pub kind: Kind,
}

impl Clone for Expr {
    fn clone(&self) -> Self {
        stack::check();
        Self { ty: self.ty, kind: self.kind.clone() }
    }
}

impl PartialEq for Expr {
    fn eq(&self, other: &Self) -> bool {
        stack::check();
        self.ty == other.ty && self.kind == other.kind
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum Kind {
    Column(ColumnId),
    Const(Value),
    /// A value that PostgreSQL computes once for each execution.
    Param(usize),
    /// The result of one of the query's uncorrelated scalar subqueries.
    Scalar(usize),
    Call(Func, Vec<Expr>),
}

impl Expr {
    pub fn column(id: ColumnId, ty: Type) -> Self {
        Self { ty, kind: Kind::Column(id) }
    }

    pub fn constant(value: Value, ty: Type) -> Self {
        Self { ty, kind: Kind::Const(value) }
    }

    pub fn boolean(value: bool) -> Self {
        Self::constant(Value::Bool(value), Type::Bool)
    }

    pub fn bigint(value: i64) -> Self {
        Self::constant(Value::Int(value), Type::Int8)
    }

    pub fn null(ty: Type) -> Self {
        Self::constant(Value::Null, ty)
    }

    pub fn call(func: Func, args: Vec<Self>, ty: Type) -> Self {
        stack::check();
        Self { ty, kind: Kind::Call(func, args) }
    }

    pub fn test(func: Func, args: Vec<Self>) -> Self {
        Self::call(func, args, Type::Bool)
    }

    pub fn compare(self, op: Compare, other: Self) -> Self {
        Self::test(Func::Compare(op, Collation::BYTES), vec![self, other])
    }

    pub fn negated(self) -> Self {
        match self.kind {
            Kind::Call(Func::Not, mut args) => args.remove(0),
            _ => Self::test(Func::Not, vec![self]),
        }
    }

    pub fn cast(self, ty: Type) -> Self {
        if self.ty == ty { self } else { Self::call(Func::Cast, vec![self], ty) }
    }

    /// The expression where `condition` holds, and null elsewhere.
    pub fn only_if(self, condition: Self) -> Self {
        let null = Self::null(self.ty);
        Self::choice(condition, self, null)
    }

    pub fn arith(self, op: Arith, other: Self) -> Self {
        let ty = self.ty;
        Self::call(Func::Arith(op), vec![self, other], ty)
    }

    pub fn is_null(self) -> Self {
        Self::test(Func::IsNull, vec![self])
    }

    /// A condition that always holds, and has this expression evaluated for the sake of its errors.
    pub fn evaluated(self) -> Self {
        self.is_null().is_null().negated()
    }

    /// Whether `evaluated` has made this condition.
    pub fn is_for_errors(&self) -> bool {
        let is_null = |expr: &Self| matches!(expr.as_call(), Some((Func::IsNull, _)));
        matches!(self.as_call(), Some((Func::Not, [inner])) if is_null(inner) && is_null(&inner.args()[0]))
    }

    /// The expression, or `other` where that is null.
    pub fn or_else(self, other: Self) -> Self {
        let ty = self.ty;
        Self::call(Func::Coalesce, vec![self, other], ty)
    }

    /// `then` where `condition` holds, and `otherwise` elsewhere.
    pub fn choice(condition: Self, then: Self, otherwise: Self) -> Self {
        let ty = then.ty;
        Self::call(Func::Case, vec![condition, then, otherwise], ty)
    }

    /// Whether its value is not known until the query runs.
    pub fn is_open(&self) -> bool {
        self.contains(&mut |expr| matches!(expr.kind, Kind::Param(_) | Kind::Scalar(_)))
    }

    pub fn all(terms: Vec<Self>) -> Self {
        Self::connect(Func::And, terms)
    }

    pub fn any(terms: Vec<Self>) -> Self {
        Self::connect(Func::Or, terms)
    }

    fn connect(func: Func, mut terms: Vec<Self>) -> Self {
        match terms.len() {
            0 => Self::boolean(func == Func::And),
            1 => terms.remove(0),
            _ => Self::test(func, terms),
        }
    }

    /// The terms of a conjunction, in their order.
    pub fn conjuncts(self) -> Vec<Self> {
        stack::check();
        match self.kind {
            Kind::Call(Func::And, args) => args.into_iter().flat_map(Self::conjuncts).collect(),
            Kind::Const(Value::Bool(true)) => Vec::new(),
            _ => vec![self],
        }
    }

    pub fn as_column(&self) -> Option<ColumnId> {
        match self.kind {
            Kind::Column(id) => Some(id),
            _ => None,
        }
    }

    pub fn as_const(&self) -> Option<&Value> {
        match &self.kind {
            Kind::Const(value) => Some(value),
            _ => None,
        }
    }

    pub fn as_call(&self) -> Option<(&Func, &[Self])> {
        stack::check();
        match &self.kind {
            Kind::Call(func, args) => Some((func, args)),
            _ => None,
        }
    }

    /// The operands of an equality that a hash table can decide, and whether nulls match in it.
    pub fn as_equality(&self) -> Option<(&Self, &Self, bool)> {
        match self.as_call()? {
            (func @ (Func::Compare(Compare::Eq, _) | Func::NotDistinct), [a, b])
                if (a.ty == Type::Date) == (b.ty == Type::Date) =>
            {
                Some((a, b, *func == Func::NotDistinct))
            }
            _ => None,
        }
    }

    pub fn args(&self) -> &[Self] {
        self.as_call().map_or(&[], |(_, args)| args)
    }

    /// Whether this expression or one inside it satisfies `test`.
    pub fn contains(&self, test: &mut impl FnMut(&Self) -> bool) -> bool {
        test(self) || self.args().iter().any(|arg| arg.contains(test))
    }

    /// The count of nodes in the tree.
    pub fn size(&self) -> usize {
        1 + self.args().iter().map(Self::size).sum::<usize>()
    }

    pub fn add_columns(&self, columns: &mut ColumnSet) {
        columns.extend(self.as_column());
        self.args().iter().for_each(|arg| arg.add_columns(columns));
    }

    pub fn columns(&self) -> ColumnSet {
        let mut columns = ColumnSet::new();
        self.add_columns(&mut columns);
        columns
    }

    pub fn uses_any(&self, columns: &ColumnSet) -> bool {
        self.contains(&mut |expr| expr.as_column().is_some_and(|id| columns.contains(&id)))
    }

    pub fn uses_only(&self, columns: &ColumnSet) -> bool {
        !self.contains(&mut |expr| expr.as_column().is_some_and(|id| !columns.contains(&id)))
    }

    /// Replaces each outermost subexpression for which `replacement` gives one.
    pub fn replace(&mut self, replacement: &mut impl FnMut(&Self) -> Option<Self>) {
        stack::check();
        if let Some(new) = replacement(self) {
            *self = new;
        } else if let Kind::Call(_, args) = &mut self.kind {
            args.iter_mut().for_each(|arg| arg.replace(replacement));
        }
    }

    pub fn rename(&mut self, new_id: &impl Fn(ColumnId) -> Option<ColumnId>) {
        self.replace(&mut |expr| Some(Self::column(new_id(expr.as_column()?)?, expr.ty)));
    }
}
