//! Translates a `Query` tree into the engine's logical plan, or says why it cannot.
//!
//! Deciding and translating are one pass. Where something is beyond the engine, `decline` notes the reason
//! and translation goes on with a placeholder, so that every reason is found. Functions and operators are
//! matched by OID, never by name.

mod aggregate;
mod builtins;
mod compare;
mod evaluation;
mod expr;
mod from;
mod functions;
mod grouping;
mod hosted;
mod instants;
mod linear;
mod recursion;
mod rollup;
mod select;
mod set_calls;
mod sets;
mod shards;
mod sublink;
pub mod usage;
mod window;

use std::collections::HashMap;
use std::ffi::CString;

use offload_plan::logical::{self, Plan};
use offload_plan::{ColumnId, Expr, JoinKind, Type};

use crate::context::Context;
use crate::pg::catalog;
use crate::pg::node::{Node, Ptr, Query};
use crate::scan::shards::ShardRead;
use crate::scan::{HostCall, Parameter};
use crate::shards::{Reach, Shipment};
use grouping::Grouping;
use usage::Wanted;
use window::Windows;

/// Deeper expressions are declined, which bounds the stack of every later pass. A subquery counts as several.
const MAX_DEPTH: usize = 400;
/// More mentions of tables and subqueries than this are declined, which bounds the time for planning.
const MAX_RELATIONS: usize = 500;

/// A statement with more terms than this in all its expressions is declined, for the same reason.
const MAX_TERMS: usize = 50_000;

#[derive(Default)]
pub struct Translation {
    pub query: logical::Query,
    /// The expressions and statements that PostgreSQL runs for the engine.
    pub nodes: Vec<Ptr<Node>>,
    pub params: Vec<Parameter>,
    pub calls: Vec<(HostCall, String)>,
    pub shards: Vec<(ShardRead, Reach)>,
    /// Whether the engine may meet an error on rows for which PostgreSQL evaluates nothing.
    pub is_speculative: bool,
    /// Whether it can fail after its first row, which matters if its reader may stop early.
    pub can_fail_late: bool,
    /// Whether, as a subquery, it has a column that can fail and that PostgreSQL computes only where it is used.
    pub has_lazy_output: bool,
}

/// A subquery in an expression, waiting to be joined to the rows that the expression is evaluated on.
type Pending = (JoinKind, Plan);

/// One query level in the course of its translation.
struct Level {
    query: Ptr<Query>,
    /// By range table index and attribute number.
    columns: HashMap<(i32, i16), Expr>,
    /// The CTEs that have become shared plans, with their columns.
    shared: HashMap<CString, (usize, Vec<Option<ColumnId>>)>,
    pending: Vec<Pending>,
    /// The set-returning calls of the select list, with their values.
    sets: Vec<(Ptr<Node>, Expr)>,
    /// Present while expressions are over groups, not rows.
    grouping: Option<Grouping>,
    /// Present while expressions may have window functions.
    windows: Option<Windows>,
}

struct Translator<'a> {
    context: &'a Context<'a>,
    out: Translation,

    reasons: Vec<String>,
    /// Outermost first.
    levels: Vec<Level>,
    /// What the innermost `CASE x WHEN` tests.
    case_operand: Option<expr::Operand>,
    /// What `PARAM_SUBLINK` stands for: the output of a subquery whose test or cast is being translated.
    sublink_output: Vec<Option<ColumnId>>,
    /// Whether the engine may give up on a value for which PostgreSQL has an answer.
    has_doubts: bool,
    /// What the numbered entries of rewritten queries stand for.
    shipments: Vec<Shipment>,
    /// Set while a query is translated for its local partitions alone.
    is_beside_shards: bool,
    depth: usize,
    relations: usize,
    terms: usize,
}

/// Translates a SELECT, whose tree is left as it is.
pub fn translate(context: &Context, query: Ptr<Query>) -> Result<Translation, Vec<String>> {
    let mut translator = Translator {
        context,
        out: Translation::default(),

        reasons: Vec::new(),
        levels: Vec::new(),
        case_operand: None,
        sublink_output: Vec::new(),
        has_doubts: false,
        shipments: Vec::new(),
        is_beside_shards: false,
        depth: 0,
        relations: 0,
        terms: 0,
    };
    if query.commandType == pgrx::pg_sys::CmdType::CMD_SELECT && query.node().is_volatile() {
        translator.decline_volatile(query.node());
    }
    let (root, output) = translator.select(query, &Wanted::All);
    let Translator { mut out, reasons, has_doubts, .. } = translator;
    out.query.output = output.into_iter().flatten().collect();
    out.is_speculative |= has_doubts || evaluation::can_fail_needlessly(&root);
    out.can_fail_late = evaluation::can_fail_late(&root);
    let is_mergeable = !query.is_grouped() && !query.hasWindowFuncs && query.limitCount().is_none();
    out.has_lazy_output = is_mergeable && evaluation::has_lazy_output(&root, &out.query.output);
    out.query.root = root;

    if reasons.is_empty() { Ok(out) } else { Err(reasons) }
}

impl Translator<'_> {
    fn decline(&mut self, reason: impl Into<String>) {
        let reason = reason.into();
        if !self.reasons.contains(&reason) {
            self.reasons.push(reason);
        }
    }

    fn decline_volatile(&mut self, node: Ptr<Node>) {
        let functions = node.volatile_functions();
        if functions.is_empty() {
            self.decline("it has a volatile expression");
        }
        for function in functions {
            self.decline(format!("it calls the volatile function {}", catalog::function_name(function)));
        }
    }

    fn level(&mut self) -> &mut Level {
        self.levels.last_mut().expect("a query is being translated")
    }

    fn new_column(&mut self, name: impl Into<String>, ty: Type) -> ColumnId {
        self.out.query.new_column(name, ty)
    }

    fn column(&self, id: ColumnId) -> Expr {
        self.out.query.column(id)
    }

    fn name_of(&self, expr: &Expr) -> String {
        expr.as_column().map_or("key".into(), |id| self.out.query.columns[id.0 as usize].name.clone())
    }

    /// Runs `work` some steps deeper, unless that is too deep.
    fn deeper<T>(&mut self, steps: usize, work: impl FnOnce(&mut Self) -> T) -> Option<T> {
        if self.depth + steps > MAX_DEPTH {
            self.decline(format!("it is nested more than {MAX_DEPTH} levels deep"));
            return None;
        }
        self.terms += 1;
        if self.terms > MAX_TERMS {
            self.decline(format!("its expressions have more than {MAX_TERMS} terms"));
            return None;
        }
        self.depth += steps;
        let result = work(self);
        self.depth -= steps;
        Some(result)
    }

    /// Counts a table or a subquery, and tells whether there is room for it.
    fn admits_relation(&mut self) -> bool {
        crate::pg::error::check_interrupts();
        self.relations += 1;
        if self.relations > MAX_RELATIONS {
            self.decline(format!("it has more than {MAX_RELATIONS} tables and subqueries"));
        }
        self.relations <= MAX_RELATIONS
    }
}
