//! Finds the partitions and children that can hold rows for the values that parameters turned out to have.
//!
//! The planner knows how, for every kind of partitioning and for CHECK constraints. So the conditions are
//! put to it as a query, and the tables that its plan would scan are the answer.

use std::collections::HashSet;

use offload_plan::{Compare, Expr, Func, LogicalType, Type, Value};
use pgrx::pg_sys::{self, BoolExprType};

use crate::pg::datum::SqlType;
use crate::pg::node::{Node, Ptr};
use crate::pg::planning::Request;
use crate::pg::relation::Relation;
use crate::pg::{Oid, rewrite, with_scratch_memory};

/// A longer list would take longer to prune by than it saves.
const MAX_LISTED_VALUES: usize = 100;

/// `column op value` in PostgreSQL's form, where the engine's comparison is certain to mean that.
fn test(
    table: Relation,
    attnums: &[i16],
    column: &Expr,
    op: Compare,
    value: &Value,
    ty: Type,
) -> Option<Ptr<Node>> {
    let column = table.attribute(attnums[column.as_column()?.0 as usize])?;
    let sql = match (column.sql.logical, ty) {
        (logical, _) if logical.is_integer() => SqlType::of(pg_sys::INT8OID),
        (LogicalType::Text | LogicalType::Enum, _) if op == Compare::Eq => column.sql,
        (
            LogicalType::Date
            | LogicalType::Timestamp
            | LogicalType::TimestampTz
            | LogicalType::Numeric
            | LogicalType::Bytea
            | LogicalType::Uuid
            | LogicalType::Bool,
            ty,
        ) if ty == column.sql.ty => column.sql,
        _ => return None,
    };
    rewrite::column_test(table, &column, op, rewrite::constant(value, sql))
}

/// A condition that holds wherever `predicate` does.
fn implied(table: Relation, attnums: &[i16], predicate: &Expr) -> Option<Ptr<Node>> {
    let test = |column, op, value, ty| test(table, attnums, column, op, value, ty);
    match predicate.as_call()? {
        (Func::Compare(op, _), [a, b]) => match b.as_const() {
            Some(value) => test(a, *op, value, b.ty),
            None => test(b, op.flipped(), a.as_const()?, a.ty),
        },
        (Func::In(values), [column]) if values.len() <= MAX_LISTED_VALUES => {
            let each = values.iter().map(|value| test(column, Compare::Eq, value, column.ty));
            rewrite::connect(BoolExprType::OR_EXPR, each.collect::<Option<_>>()?)
        }
        (Func::Or, arms) => rewrite::connect(
            BoolExprType::OR_EXPR,
            arms.iter().map(|arm| implied(table, attnums, arm)).collect::<Option<_>>()?,
        ),
        _ => None,
    }
}

/// Nothing if the predicates, whose columns are positions in `attnums`, say nothing that could prune.
pub fn survivors(table: Relation, attnums: &[i16], predicates: &[Expr]) -> Option<HashSet<Oid>> {
    with_scratch_memory(|| {
        let conditions: Vec<_> =
            predicates.iter().filter_map(|predicate| implied(table, attnums, predicate)).collect();
        (!conditions.is_empty()).then_some(())?;
        Some(Request::internal(rewrite::rows_of(table, conditions)).plan_ordinarily().scanned_tables())
    })
}
