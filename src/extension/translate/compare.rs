//! Equality and order: comparisons, IN lists, and the keys of groupings and sorts.

use offload_plan::{Collation, Compare, Expr, Func, SortKey, Type, Value};
use pgrx::pg_sys::{ArrayExpr, Const, ScalarArrayOpExpr, SortGroupClause};

use super::Translator;
use super::expr::Operand;
use crate::pg::datum::{Class, SqlType};
use crate::pg::node::Ptr;
use crate::pg::{Oid, catalog};

/// Up to this many elements, `ANY` with an operator other than equality is written out as an OR.
const MAX_EXPANDED_ELEMENTS: usize = 100;

fn trimmed(expr: Expr) -> Expr {
    match expr.as_const() {
        Some(Value::Text(text)) => {
            Expr::constant(Value::Text(offload_dpu::trim_blanks(text).to_vec()), Type::Text)
        }
        _ => Expr::call(Func::TrimBlanks, vec![expr], Type::Text),
    }
}

fn has_equality(sql: SqlType, collation: Oid) -> bool {
    match sql.class {
        Class::Text | Class::Padded => catalog::is_deterministic(collation),
        Class::Interval | Class::Other => false,
        _ => true,
    }
}

/// Whether the engine compares values of the two types as PostgreSQL's operator between them does.
fn are_comparable(a: SqlType, b: SqlType) -> bool {
    a.class == b.class
        || matches!((a.class, b.class), (Class::Date, Class::Timestamp) | (Class::Timestamp, Class::Date))
}

impl Translator<'_> {
    /// The engine's form of a type's default order, if it has one.
    pub(super) fn order_of(&self, sql: SqlType, collation: Oid) -> Option<Collation> {
        (has_equality(sql, collation) && sql.class != Class::Enum).then_some(())?;
        let by_host =
            matches!(sql.class, Class::Text | Class::Padded) && !catalog::orders_by_bytes(collation);
        Some(Collation { host: by_host.then_some(collation.to_u32()), padded: sql.class == Class::Padded })
    }

    /// What an operator means between two types, if it is a comparison that the engine makes.
    pub(super) fn comparison(
        &self,
        operator: Oid,
        a: SqlType,
        b: SqlType,
        collation: Oid,
    ) -> Option<(Compare, Collation)> {
        let op = are_comparable(a, b).then(|| catalog::comparison(operator, a)).flatten()?;
        match op {
            Compare::Eq | Compare::Ne => has_equality(a, collation).then_some((op, Collation::BYTES)),
            _ => Some((op, Collation { padded: false, ..self.order_of(a, collation)? })),
        }
    }

    /// The operands of a comparison as the engine needs them.
    pub(super) fn comparands(op: Compare, a: Operand, b: Operand) -> Vec<Expr> {
        // Values that are padded to one length are equal exactly if their bytes are.
        let is_aligned = a.typmod >= 0 && a.typmod == b.typmod && matches!(op, Compare::Eq | Compare::Ne);
        match a.sql.class {
            Class::Padded if !is_aligned => vec![trimmed(a.expr), trimmed(b.expr)],
            _ => vec![a.expr, b.expr],
        }
    }

    /// An expression that the engine holds equal exactly where `clause` holds the values of `value` equal.
    pub(super) fn group_key(&mut self, value: &Operand, clause: Ptr<SortGroupClause>) -> Expr {
        if self
            .comparison(clause.eqop, value.sql, value.sql, value.collation)
            .is_none_or(|(op, _)| op != Compare::Eq)
        {
            self.decline_order("group", value);
        }
        if value.sql.class == Class::Padded && value.typmod < 0 {
            trimmed(value.expr.clone())
        } else {
            value.expr.clone()
        }
    }

    pub(super) fn sort_key(&mut self, value: &Operand, clause: Ptr<SortGroupClause>) -> SortKey {
        let order = self.comparison(clause.sortop, value.sql, value.sql, value.collation);
        let (op, collation) = order.unwrap_or_else(|| {
            self.decline_order("sort", value);
            (Compare::Lt, Collation::BYTES)
        });
        SortKey {
            expr: value.expr.clone(),
            descending: op == Compare::Gt,
            nulls_first: clause.nulls_first,
            collation: Collation { padded: value.sql.class == Class::Padded, ..collation },
        }
    }

    fn decline_order(&mut self, verb: &str, value: &Operand) {
        let how = match value.sql.class {
            Class::Text | Class::Padded if !catalog::is_deterministic(value.collation) => {
                " under a nondeterministic collation"
            }
            Class::Interval | Class::Enum | Class::Other => "",
            _ => " by an operator other than its own",
        };
        self.decline(format!(
            "the engine cannot {verb} values of type {}{how}",
            catalog::type_name(value.sql.oid.into())
        ));
    }

    /// `x op ANY (array)` and `x op ALL (array)`, where the array's elements are known or written out.
    pub(super) fn quantified(&mut self, test: Ptr<ScalarArrayOpExpr>) -> Option<Expr> {
        let [left, array] = test.args()[..] else { return None };
        let listed = array.cast::<ArrayExpr>().filter(|array| !array.multidims);
        let (element, constants) = match listed {
            Some(listed) => (SqlType::of(listed.element_typeid), Vec::new()),
            None => array.cast::<Const>()?.elements()?,
        };
        let sql = SqlType::of(left.ty());
        let meaning = self.comparison(test.opno, sql, element, test.inputcollid);
        let is_membership =
            meaning.is_some_and(|(op, _)| op == if test.useOr { Compare::Eq } else { Compare::Ne });
        let constant = |value| Operand {
            expr: Expr::constant(value, element.ty),
            sql: element,
            typmod: -1,
            collation: test.inputcollid,
        };

        if is_membership && sql.class == element.class && !constants.is_empty() {
            self.functions.insert(catalog::operator_function(test.opno).to_u32());
            let trim = |expr: Expr| if sql.class == Class::Padded { trimmed(expr) } else { expr };
            let (nulls, values): (Vec<Value>, Vec<Value>) =
                constants.into_iter().partition(|value| *value == Value::Null);
            let values =
                values.into_iter().filter_map(|value| trim(constant(value).expr).as_const().cloned());
            let mut terms = vec![Expr::test(Func::In(values.collect()), vec![trim(self.expr(left))])];
            terms.extend((!nulls.is_empty()).then(|| Expr::null(Type::Bool)));
            return Some(if test.useOr { Expr::any(terms) } else { Expr::any(terms).negated() });
        }

        let operation = self.operation(test.opno, [sql, element], test.inputcollid)?;
        let nodes = listed.map(|listed| listed.elements()).unwrap_or_default();
        (constants.len() + nodes.len() <= MAX_EXPANDED_ELEMENTS).then_some(())?;
        let left = self.operand(left);
        let mut elements: Vec<Operand> = constants.into_iter().map(constant).collect();
        elements.extend(nodes.into_iter().map(|node| self.operand(node)));
        let terms = elements
            .into_iter()
            .map(|element| operation.apply(vec![self.duplicate(&left), element], Type::Bool))
            .collect();
        Some(if test.useOr { Expr::any(terms) } else { Expr::all(terms) })
    }
}
