//! Equality and order: comparisons, IN lists, and the keys of groupings and sorts.

use offload_functions::Properties;
use offload_functions::locale::Case;
use offload_functions::scalar::interval::Part;
use offload_functions::scalar::text::{TRIM_END, trim_blanks};
use offload_functions::scalar::{array, casing, jsonb};
use offload_plan::{
    Collation, Compare, Comparison, Expr, Func, HostOrder, LogicalType, SortKey, Type, Value,
};
use pgrx::pg_sys::{self as sys, ArrayExpr, Const, NodeTag, OpExpr, ScalarArrayOpExpr, SortGroupClause};

use super::Translator;
use super::expr::Operand;
use super::functions::{Written, bind};
use super::sublink::collected;
use crate::pg::collation::{self, Purpose};
use crate::pg::datum::SqlType;
use crate::pg::node::{Node, Ptr};
use crate::pg::{Oid, catalog, rewrite};
use crate::scan::HostCall;

/// Up to this many elements, `ANY` with an operator other than equality is written out as an OR.
const MAX_EXPANDED_ELEMENTS: usize = 100;
/// A longer IN list is declined.
const MAX_LISTED_VALUES: usize = 100_000;

/// Hashing a value and comparing it with one other, in operators.
const CLASSIFYING: f32 = 8.0;

fn trimmed(expr: Expr) -> Expr {
    match expr.as_const() {
        Some(Value::Text(text)) => Expr::constant(Value::Text(trim_blanks(text).to_vec()), Type::Text),
        _ => Expr::call(TRIM_END.func(), vec![expr], Type::Text),
    }
}

/// For citext, what makes the text by which it compares: its lower case in the database's own collation.
fn folded(sql: SqlType) -> Option<Func> {
    let call = Written { args: &[], collation: sys::DEFAULT_COLLATION_OID };
    (sql.logical == LogicalType::Opaque && catalog::is_citext(sql))
        .then(|| casing::in_locale(&call, Case::Lower))?
}

/// Whether only PostgreSQL can tell which values of the type are equal.
fn has_host_equality(sql: SqlType, collation: Oid) -> bool {
    match sql.logical.comparison() {
        Comparison::Collated { .. } => !collation::is_deterministic(collation),
        Comparison::Host => true,
        Comparison::Physical | Comparison::Span | Comparison::HostOrder => false,
    }
}

/// For such a type, what makes bytes of a value that are equal exactly where the values are, if the engine can.
fn key_of(sql: SqlType, collation: Oid) -> Option<Box<dyn Fn(Expr) -> Expr>> {
    let func = match sql.oid.into() {
        _ if sql.logical != LogicalType::Opaque => return None,
        sys::INETOID | sys::CIDROID => return Some(Box::new(|value| value)),
        sys::JSONBOID => jsonb::KEY.func(),
        // These two have operators of their own.
        sys::OIDVECTOROID | sys::INT2VECTOROID => return None,
        _ if let Some(lower) = folded(sql) => lower,
        other => array::KEY.with(
            catalog::element(other)
                .filter(|it| it.is_equal_by_bytes(|| collation::is_deterministic(collation)))?,
        ),
    };
    Some(Box::new(move |value| Expr::call(func.clone(), vec![value], Type::Text)))
}

/// What an operator means between two types, if it is a comparison by their default order.
fn meaning(operator: Oid, a: SqlType, b: SqlType) -> Option<Compare> {
    let is_builtin = operator.to_u32() < sys::FirstGenbkiObjectId;
    match (a.logical, b.logical) {
        (LogicalType::Opaque, _) => a.oid == b.oid,
        (LogicalType::Date, LogicalType::Timestamp) | (LogicalType::Timestamp, LogicalType::Date) => {
            is_builtin
        }
        (a, b) => a.is_like(b) && is_builtin,
    }
    .then(|| catalog::comparison(operator, a))?
}

impl Translator<'_> {
    /// The engine's form of a type's default order, if it has one.
    pub(super) fn order_of(&self, sql: SqlType, collation: Oid) -> Option<Collation> {
        let ty = match sql.logical.comparison() {
            Comparison::Collated { .. } if collation == Oid::INVALID => return None,
            Comparison::Collated { .. } => (!collation::orders_by_bytes(collation)).then_some(None),
            Comparison::Span | Comparison::HostOrder | Comparison::Host => {
                Some(Some(catalog::has_order(sql).then_some(sql.oid)?))
            }
            Comparison::Physical => None,
        };
        Some(Collation {
            host: ty.map(|ty| HostOrder {
                ty,
                collation: collation.to_u32(),
                locale: ty.is_none().then(|| collation::own_locale(collation, Purpose::Order)).flatten(),
            }),
            padded: sql.logical == LogicalType::Char,
        })
    }

    pub(super) fn decline_order(&mut self, verb: &str, ty: Oid) -> Collation {
        self.decline(format!(
            "the engine can {verb} values of type {} only by that type's default B-tree operators",
            catalog::type_name(ty)
        ));
        Collation::BYTES
    }

    /// An expression that the engine holds equal exactly where SQL holds the values of `value` equal.
    fn equality_form(&mut self, value: Operand, collation: Oid) -> Expr {
        if let Some(key) = key_of(value.sql, collation) {
            return key(value.expr);
        }
        let is_hosted = has_host_equality(value.sql, collation);
        let expr = match value.sql.logical.comparison() {
            Comparison::Collated { is_padded: true } => trimmed(value.expr),
            Comparison::Span => Part::Span.of(value.expr),
            Comparison::Collated { is_padded: false }
            | Comparison::Physical
            | Comparison::HostOrder
            | Comparison::Host => value.expr,
        };
        if !is_hosted {
            return expr;
        }
        let order = self
            .order_of(value.sql, collation)
            .unwrap_or_else(|| self.decline_order("group", value.sql.oid.into()));
        let Some(call) = order.host.map(|order| self.add_call(HostCall::Classify(order))) else {
            return expr;
        };
        Expr::call(
            Func::Host { call, name: "classify".into(), can_fail: true, operators: CLASSIFYING },
            vec![expr],
            Type::Int8,
        )
    }

    /// The comparison that an operator stands for, if the engine makes it faster than PostgreSQL would for it.
    /// With `joins`, both operands vary, so that an equality is worth hashing at any price.
    pub(super) fn comparison(
        &self,
        operator: Oid,
        [a, b]: [SqlType; 2],
        collation: Oid,
        joins: bool,
    ) -> Option<Compare> {
        let op = meaning(operator, a, b)?;
        match op {
            Compare::Eq | Compare::Ne if key_of(a, collation).is_some() => true,
            _ if has_host_equality(a, collation) => {
                op == Compare::Eq && joins && self.order_of(a, collation).is_some()
            }
            Compare::Eq | Compare::Ne => true,
            _ => a.logical.comparison() != Comparison::HostOrder,
        }
        .then_some(op)
    }

    /// The operands of a comparison as the engine needs them, and the function that compares them.
    pub(super) fn compare(
        &mut self,
        op: Compare,
        a: Operand,
        b: Operand,
        collation: Oid,
    ) -> (Func, Vec<Expr>) {
        let is_equality = matches!(op, Compare::Eq | Compare::Ne);
        let order = self
            .order_of(a.sql, collation)
            .filter(|_| !is_equality && a.sql.logical.comparison() != Comparison::Span);

        let operands = [a, b].map(|operand| self.equality_form(operand, collation));
        (Func::Compare(op, Collation { padded: false, ..order.unwrap_or(Collation::BYTES) }), operands.into())
    }

    /// An operator, IS DISTINCT FROM or NULLIF, if it is a comparison that the engine makes.
    pub(super) fn comparing(&mut self, call: Ptr<OpExpr>, ty: Type) -> Option<Expr> {
        let (args, kind): ([Ptr<Node>; 2], _) = (call.args().try_into().ok()?, call.node().type_);
        let types = args.map(|arg| SqlType::of(arg.ty()));
        let collation = call.inputcollid;
        let joins = has_host_equality(types[0], collation) && !args.iter().any(|arg| self.is_invariant(*arg));
        let Some(op) = self.comparison(call.opno, types, collation, joins) else {
            return (kind == NodeTag::T_OpExpr).then(|| self.comparing_instants(call, args))?;
        };
        (kind == NodeTag::T_OpExpr || op == Compare::Eq).then_some(())?;
        let [a, b] = args.map(|arg| self.operand(arg));
        let first = (kind == NodeTag::T_NullIfExpr).then(|| self.duplicate(&a).expr);
        let (func, operands) = self.compare(op, a, b, collation);
        Some(match first {
            Some(first) => Expr::choice(Expr::test(func, operands), Expr::null(ty), first),
            None if kind == NodeTag::T_DistinctExpr => Expr::test(Func::NotDistinct, operands).negated(),
            None => Expr::test(func, operands),
        })
    }

    /// An expression that the engine holds equal exactly where `clause` holds the values of `value` equal.
    pub(super) fn group_key(&mut self, value: &Operand, clause: Ptr<SortGroupClause>) -> Expr {
        if meaning(clause.eqop, value.sql, value.sql) != Some(Compare::Eq) {
            self.decline_order("group", value.sql.oid.into());
            return value.expr.clone();
        }
        self.equality_form(value.clone(), value.collation)
    }

    /// A key that brings equal values together.
    pub(super) fn partition_key(&mut self, value: &Operand, clause: Ptr<SortGroupClause>) -> SortKey {
        SortKey::any_order(self.group_key(value, clause))
    }

    pub(super) fn sort_key(&mut self, value: &Operand, clause: Ptr<SortGroupClause>) -> SortKey {
        let op = meaning(clause.sortop, value.sql, value.sql);
        let (expr, order) = match value.sql.logical.comparison() {
            Comparison::Span => (Part::Span.of(value.expr.clone()), Some(Collation::BYTES)),
            Comparison::Host if let Some(lower) = folded(value.sql) => (
                Expr::call(lower, vec![value.expr.clone()], Type::Text),
                self.order_of(SqlType::of(sys::TEXTOID), value.collation),
            ),
            _ => (value.expr.clone(), self.order_of(value.sql, value.collation)),
        };
        let collation = op.and(order).unwrap_or_else(|| self.decline_order("sort", value.sql.oid.into()));
        SortKey { expr, descending: op == Some(Compare::Gt), nulls_first: clause.nulls_first, collation }
    }

    /// `x op ANY (array)` and `x op ALL (array)`.
    pub(super) fn quantified(&mut self, test: Ptr<ScalarArrayOpExpr>) -> Option<Expr> {
        let [left, array] = test.args()[..] else { return None };
        // An array that is a key of the grouping is null in some sets, whatever its elements are.
        self.level()
            .grouping
            .as_ref()
            .is_none_or(|grouping| grouping.value_of(array).is_none())
            .then_some(())?;
        let sql = SqlType::of(left.ty());
        let element = SqlType::of(catalog::element_type(array.ty())?);
        let collation = test.inputcollid;
        if let Some(subquery) = array.cast::<sys::SubLink>().and_then(collected)
            && let Some(op) = self.comparison(test.opno, [sql, element], collation, true)
        {
            return Some(self.quantified_over(test, op, subquery));
        }
        let listed = array.cast::<ArrayExpr>().filter(|array| !array.multidims).map(|array| array.elements());
        let constants = array.cast::<Const>().and_then(|array| array.elements()).map(|(_, values)| values);
        let count = listed.as_ref().map(Vec::len).or(constants.as_ref().map(Vec::len));
        if count.is_some_and(|count| count > MAX_LISTED_VALUES) {
            self.decline(format!("an IN list has more than {MAX_LISTED_VALUES} values"));
            return Some(Expr::null(Type::Bool));
        }
        let op = self.comparison(test.opno, [sql, element], collation, false);
        let is_membership = op == Some(if test.useOr { Compare::Eq } else { Compare::Ne })
            && sql.logical.is_like(element.logical)
            && !matches!(sql.logical.comparison(), Comparison::Span | Comparison::Host);
        let trim = |expr: Expr| if sql.logical == LogicalType::Char { trimmed(expr) } else { expr };
        let found = match constants.as_ref().filter(|values| is_membership && !values.is_empty()) {
            Some(values) => {
                let known = values.iter().filter(|value| **value != Value::Null);
                let known: Vec<Value> = known
                    .filter_map(|value| trim(Expr::constant(value.clone(), element.ty)).as_const().cloned())
                    .collect();
                let unknown = (known.len() < values.len()).then(|| Expr::null(Type::Bool));
                Expr::any(
                    [Expr::test(Func::In(known), vec![trim(self.expr(left))])]
                        .into_iter()
                        .chain(unknown)
                        .collect(),
                )
            }
            None if is_membership && sql.logical != LogicalType::Char && self.is_invariant(array) => {
                Expr::test(Func::Member, vec![self.expr(left), self.parameter(array, element.ty, true)])
            }
            None if is_membership
                && count.is_none()
                && let Some(element) =
                    catalog::element(array.ty()).filter(|it| it.is_equal_by_bytes(|| true)) =>
            {
                Expr::test(array::HAS_ELEMENT.with(element), vec![self.expr(left), self.expr(array)])
            }
            None => {
                count.filter(|count| *count <= MAX_EXPANDED_ELEMENTS)?;
                let constants = constants.iter().flatten().map(|value| rewrite::constant(value, element));
                return self.expanded(
                    test,
                    op,
                    left,
                    constants.chain(listed.into_iter().flatten()).collect(),
                );
            }
        };
        Some(if test.useOr { found } else { found.negated() })
    }

    fn expanded(
        &mut self,
        test: Ptr<ScalarArrayOpExpr>,
        op: Option<Compare>,
        left: Ptr<Node>,
        elements: Vec<Ptr<Node>>,
    ) -> Option<Expr> {
        let function = catalog::operator_function(test.opno);
        let binding = op.is_none().then(|| bind(function, &[], test.inputcollid)).flatten();
        let binding = binding.filter(|it| it.domain.is_none() && !it.is_speculative && !it.is_partial);
        (op.is_some() || binding.is_some()).then_some(())?;
        let left = self.operand(left);
        // PostgreSQL evaluates all operands before it compares any.
        let mut evaluated = if elements.is_empty() { vec![left.expr.clone()] } else { Vec::new() };
        let term = |element: Ptr<Node>| {
            let a = self.duplicate(&left);
            let b = self.operand(element);
            if b.expr.can_fail() {
                evaluated.push(self.duplicate(&b).expr);
            }
            match &binding {
                Some(binding) => binding.apply(&[a.expr, b.expr], Type::Bool),
                None => {
                    let (func, operands) =
                        self.compare(op.expect("it is a comparison"), a, b, test.inputcollid);
                    Expr::test(func, operands)
                }
            }
        };
        let terms = elements.into_iter().map(term).collect();
        Some(if test.useOr { Expr::any(terms) } else { Expr::all(terms) }.after(evaluated))
    }
}
