//! The columns that a part sends, collected while the rest of its query is rewritten over them.

use std::collections::BTreeSet;

use offload_plan::{LogicalType, Value};
use pgrx::pg_sys::{self as sys, Aggref, NodeTag, Var};

use super::gathering::Part;
use super::spelling::{SPELLED, Speller};
use crate::context::Context;
use crate::pg::clauses::columns_in;
use crate::pg::datum::SqlType;
use crate::pg::groupings::bigint;
use crate::pg::node::{Node, Ptr};
use crate::pg::{Oid, catalog, collation, rewrite};

#[derive(Clone, Copy)]
pub struct Column {
    pub value: Ptr<Node>,
    /// Whether it is a key of the query's own GROUP BY or DISTINCT.
    pub is_key: bool,
    /// Whether something looks at more of it than its equality.
    is_inspected: bool,
    /// The one branch that has it, or nothing for all.
    pub branch: Option<usize>,
}

impl Column {
    pub fn is_aggregate(&self) -> bool {
        self.value.type_ == NodeTag::T_Aggref
    }

    pub fn is_grouped_by(&self) -> bool {
        !matches!(self.value.type_, NodeTag::T_Aggref | NodeTag::T_Const)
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
        self.is_inspected && self.is_grouped_by() && (has_variants || is_blurred)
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
    /// That of the columns that are added now.
    branch: Option<usize>,
    /// Those that have been used.
    branches: BTreeSet<usize>,
}

impl<'a> Columns<'a> {
    pub fn new(context: &'a Context<'a>, part: &'a Part<'a>, index: usize) -> Self {
        Self {
            part,
            speller: Speller::new(context, part.seed, &part.entries),
            index,
            list: Vec::new(),
            branch: None,
            branches: BTreeSet::new(),
        }
    }

    pub fn is_nullable(&self) -> bool {
        self.part.is_nullable
    }

    /// Whether the rows that an outer join makes up would have the same value, had it been computed below the join.
    pub fn can_sink(&self, node: Ptr<Node>) -> bool {
        !self.part.is_nullable || is_strict(node)
    }

    fn add(&mut self, value: Ptr<Node>, is_key: bool, depth: u32) -> Ptr<Node> {
        let branch = self.branch;
        let at = self
            .list
            .iter()
            .position(|known| known.branch == branch && known.value.equals(value))
            .unwrap_or_else(|| {
                self.list.push(Column { value, is_key, is_inspected: !is_key, branch });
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

    /// Whether the groups of the part, or of its first branch, are those of the query.
    pub fn are_keys_alone(&self) -> bool {
        let first = self.list.iter().filter(|column| column.branch.unwrap_or(0) == 0);
        first.filter(|column| column.is_grouped_by()).all(|column| column.is_key && !column.needs_text())
    }

    /// What `merge` gives, with its aggregates confined to the rows of one branch, which alone has its columns.
    pub fn in_branch(
        &mut self,
        branch: usize,
        merge: impl FnOnce(&mut Self) -> Option<Ptr<Node>>,
    ) -> Option<Ptr<Node>> {
        let tag = self.add(bigint(0), false, 0);
        let is_own = rewrite::call(sys::F_INT8EQ, &[tag, bigint(branch as i64)], sys::BOOLOID, Oid::INVALID);
        self.branches.insert(branch);
        self.branch = Some(branch);
        let merged = merge(self);
        self.branch = None;
        Some(merged?.replace(0, &mut |node, depth| {
            let call = node.cast::<Aggref>().filter(|_| depth == 0)?;
            let terms = [is_own].into_iter().chain(call.aggfilter()).collect();
            Some(call.with_filter(rewrite::connect(sys::BoolExprType::AND_EXPR, terms)).node())
        }))
    }

    /// The select lists whose union the shards send. The one constant column tells a row's branch.
    pub fn selections(&self) -> Vec<Vec<Column>> {
        let within = |branch: usize, column: &Column| {
            let value = match column.branch {
                None if column.value.type_ == NodeTag::T_Const => bigint(branch as i64),
                Some(own) if own != branch => rewrite::constant(&Value::Null, SqlType::of(column.value.ty())),
                _ => column.value,
            };
            Column { value, ..*column }
        };
        let each = self
            .branches
            .iter()
            .map(|branch| self.list.iter().map(|column| within(*branch, column)).collect());
        if self.branches.is_empty() { vec![self.list.clone()] } else { each.collect() }
    }
}
