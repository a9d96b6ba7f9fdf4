//! The columns that a fragment hands to PostgreSQL: which it may have, and their names.

use std::ffi::CString;

use pgrx::pg_sys::{self, Var};

use crate::pg::datum::SqlType;
use crate::pg::node::{Node, Ptr, Query};
use crate::pg::{Oid, catalog, rewrite};

/// What a statement needs of values beyond their content, which a fragment cannot give.
pub struct Needs {
    /// A function that must see them as the heap has them.
    storage_function: Option<Oid>,
    /// To name the field of an anonymous record, EXPLAIN follows the record down the plan to where it was made.
    reads_fields: bool,
}

fn is_anonymous_record(value: Ptr<Node>) -> bool {
    value.ty() == pg_sys::RECORDOID
}

impl Needs {
    pub fn of(statement: Ptr<Query>) -> Self {
        let reads_field = &mut |node: Ptr<Node>| {
            node.cast::<pg_sys::FieldSelect>().is_some_and(|it| is_anonymous_record(it.arg()))
        };
        Self {
            storage_function: statement.node().storage_function(),
            reads_fields: statement.node().contains(reads_field),
        }
    }

    /// Why `fragment` cannot be one, if it cannot.
    pub fn obstacle(&self, fragment: Ptr<Query>) -> Option<String> {
        let gives = |test: fn(Ptr<Node>) -> bool| fragment.outputs().iter().any(|entry| test(entry.expr()));
        if let Some(function) =
            self.storage_function.filter(|_| gives(|value| SqlType::of(value.ty()).is_varlena()))
        {
            return Some(format!(
                "{} looks at how a value is stored in the heap",
                catalog::plain_function_name(function)
            ));
        }
        (self.reads_fields && gives(is_anonymous_record))
            .then(|| "it gives a record whose fields are read elsewhere".into())
    }
}

/// A column of a fragment of `query`, under the name by which the user knows it, for EXPLAIN.
pub fn output(
    query: Ptr<Query>,
    value: Ptr<Node>,
    number: usize,
    reference: u32,
) -> Ptr<pg_sys::TargetEntry> {
    let of_column = |var: Ptr<Var>| {
        let table = query.rtable().get(var.varno as usize - 1)?.eref();
        let column = usize::try_from(var.varattno - 1).ok().and_then(|at| table.colnames().get(at).copied());
        Some(column.map_or(table.aliasname().into(), |name| CString::from(name.sval())))
    };
    let is_named =
        |entry: &Ptr<pg_sys::TargetEntry>| !entry.resname().is_empty() && entry.expr().equals(value);
    let in_select_list = || Some(query.targetList().into_iter().find(is_named)?.resname().into());
    let function = value.cast::<pg_sys::Aggref>().map(|call| call.aggfnoid).or(value.function());
    let of_function = || CString::new(catalog::plain_function_name(function?)).ok();
    let name = value.cast().and_then(of_column).or_else(in_select_list).or_else(of_function);
    rewrite::target(value, number, reference).named(&name.unwrap_or_default())
}
