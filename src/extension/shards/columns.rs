//! The columns that a part sends, collected while the rest of its query is rewritten over them.

use offload_plan::LogicalType;
use pgrx::pg_sys::{self as sys, Aggref, NodeTag, Var};

use super::gathering::Part;
use super::spelling::{SPELLED, Speller};
use crate::context::Context;
use crate::pg::clauses::columns_in;
use crate::pg::datum::SqlType;
use crate::pg::node::{Node, Ptr};
use crate::pg::{Oid, catalog, collation};

pub struct Column {
    pub value: Ptr<Node>,
    /// Whether it is a key of the query's own GROUP BY or DISTINCT.
    pub is_key: bool,
    /// Whether something looks at more of it than its equality.
    is_inspected: bool,
}

impl Column {
    pub fn is_aggregate(&self) -> bool {
        self.value.type_ == NodeTag::T_Aggref
    }

    /// Whether a grouping must also go by its text, since equal values can differ, as 1.0 and 1.00 do.
    pub fn needs_text(&self) -> bool {
        use LogicalType::*;
        let value = self.value;
        let has_variants = match SqlType::of(value.ty()).logical {
            Bool | Int2 | Int4 | Int8 | Date | Timestamp | TimestampTz | Time | Oid | Bytea | Uuid | Enum => {
                false
            }
            Numeric | Char => catalog::base_type(value.ty(), value.typmod()).1 < 0,
            Text => false,
            Float4 | Float8 | Interval | Opaque => true,
        };
        let is_blurred =
            value.collation() != self::Oid::INVALID && !collation::is_deterministic(value.collation());
        self.is_inspected && !self.is_aggregate() && (has_variants || is_blurred)
    }
}

/// Whether an expression is null where all of its columns are.
fn is_strict(node: Ptr<Node>) -> bool {
    let passes_null = match node.type_ {
        NodeTag::T_Var => return true,
        NodeTag::T_RelabelType | NodeTag::T_CoerceViaIO => true,
        NodeTag::T_FuncExpr | NodeTag::T_OpExpr => node.function().is_some_and(catalog::is_strict),
        _ => false,
    };
    passes_null && node.children().into_iter().any(is_strict)
}

pub struct Columns<'a> {
    part: &'a Part<'a>,
    pub speller: Speller<'a>,
    /// The entry that stands for the part.
    index: usize,
    pub list: Vec<Column>,
}

impl<'a> Columns<'a> {
    pub fn new(context: &'a Context<'a>, part: &'a Part<'a>, index: usize) -> Self {
        Self { part, speller: Speller::new(context, part.seed, &part.entries), index, list: Vec::new() }
    }

    pub fn is_nullable(&self) -> bool {
        self.part.is_nullable
    }

    /// Whether the rows that an outer join makes up would have the same value, had it been computed below the join.
    pub fn can_sink(&self, node: Ptr<Node>) -> bool {
        !self.part.is_nullable || is_strict(node)
    }

    fn add(&mut self, value: Ptr<Node>, is_key: bool, depth: u32) -> Ptr<Node> {
        let at = self.list.iter().position(|known| known.value.equals(value)).unwrap_or_else(|| {
            self.list.push(Column { value, is_key, is_inspected: !is_key });
            self.list.len() - 1
        });
        self.list[at].is_key |= is_key;
        self.list[at].is_inspected |= !is_key;
        value.column_like(self.index, at + 1, depth)
    }

    /// Precondition: it can be spelled.
    pub fn aggregate(&mut self, call: Ptr<Aggref>) -> Ptr<Node> {
        self.add(call.node(), false, 0)
    }

    pub fn can_compute(&mut self, node: Ptr<Node>) -> bool {
        let is_grouped = &mut |part: Ptr<Node>| part.type_ == NodeTag::T_Aggref;
        SPELLED.contains(&node.type_)
            && !columns_in(node).is_empty()
            && !node.contains(is_grouped)
            && self.speller.expr(node).is_some()
            && self.can_sink(node)
    }

    /// What stands for `node`, which is `depth` subqueries in, if it is one of the part's own columns.
    pub fn variable(&mut self, node: Ptr<Node>, depth: u32) -> Option<Ptr<Node>> {
        let var = node
            .cast::<Var>()
            .filter(|var| var.varlevelsup == depth && self.part.entries.contains(&(var.varno as usize)))?;
        Some(self.add(var.in_own_query(), false, depth))
    }

    /// With a column in the place of each largest expression that the shards can compute.
    pub fn lowered(&mut self, node: Ptr<Node>) -> Ptr<Node> {
        node.replace(0, &mut |node, depth| {
            if depth == 0 && node.cast::<sys::Var>().is_none() && self.can_compute(node) {
                return Some(self.add(node, false, 0));
            }
            self.variable(node, depth)
        })
    }

    /// Like `lowered`, for a key of GROUP BY or DISTINCT.
    pub fn key(&mut self, node: Ptr<Node>) -> Ptr<Node> {
        if self.can_compute(node) { self.add(node, true, 0) } else { self.lowered(node) }
    }

    /// Whether the part's groups are those of the query.
    pub fn are_keys_alone(&self) -> bool {
        self.list.iter().all(|column| column.is_aggregate() || (column.is_key && !column.needs_text()))
    }
}
