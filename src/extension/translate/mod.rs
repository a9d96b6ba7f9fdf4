//! Translates a `Query` tree into the engine's logical plan, or says why it cannot.
//!
//! Deciding and translating are one pass. Where something is beyond the engine, `decline` notes the reason
//! and translation goes on with a placeholder, so that every reason is found. Functions and operators are
//! matched by OID, never by name.

mod aggregate;
mod compare;
mod expr;
mod from;
mod functions;
mod select;
mod sublink;
mod usage;

use std::collections::{BTreeSet, HashMap};
use std::ffi::CString;

use offload_plan::logical::{self, Plan};
use offload_plan::{ColumnId, Expr, JoinKind, Type};

use crate::pg::node::{Node, Ptr, Query};
use crate::pg::planning::Request;
use aggregate::Grouping;
use usage::Wanted;

/// Deeper expressions are declined, which bounds the stack of every later pass. A subquery counts as several.
const MAX_DEPTH: usize = 400;
/// More mentions of tables and subqueries than this are declined, which bounds the time for planning.
const MAX_RELATIONS: usize = 500;

pub struct Translation {
    pub query: logical::Query,
    /// What PostgreSQL evaluates for each `Kind::Param`.
    pub params: Vec<Ptr<Node>>,
    pub functions: Vec<u32>,
    pub streams: bool,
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
    /// Present while expressions are over groups, not rows.
    grouping: Option<Grouping>,
}

struct Translator<'a> {
    request: &'a Request,
    /// Tables that a hint keeps out of the engine.
    excluded: &'a [String],
    out: Translation,
    functions: BTreeSet<u32>,
    reasons: Vec<String>,
    /// Outermost first.
    levels: Vec<Level>,
    /// What the innermost `CASE x WHEN` tests.
    case_operand: Option<expr::Operand>,
    /// The output of the subquery whose test is being translated.
    sublink_output: Vec<Option<ColumnId>>,
    depth: usize,
    relations: usize,
}

/// Translates a SELECT, whose tree is left as it is.
pub fn translate(
    request: &Request,
    query: Ptr<Query>,
    excluded: &[String],
) -> Result<Translation, Vec<String>> {
    let mut translator = Translator {
        request,
        excluded,
        out: Translation {
            query: logical::Query::default(),
            params: Vec::new(),
            functions: Vec::new(),
            streams: true,
        },
        functions: BTreeSet::new(),
        reasons: Vec::new(),
        levels: Vec::new(),
        case_operand: None,
        sublink_output: Vec::new(),
        depth: 0,
        relations: 0,
    };
    if query.node().is_volatile() {
        translator.decline("it calls a volatile function");
    }
    let (root, output) = translator.select(query, &Wanted::All);
    let Translator { mut out, functions, reasons, .. } = translator;
    (out.query.root, out.query.output) = (root, output.into_iter().flatten().collect());
    out.functions = functions.into_iter().collect();
    if reasons.is_empty() { Ok(out) } else { Err(reasons) }
}

impl Translator<'_> {
    fn decline(&mut self, reason: impl Into<String>) {
        let reason = reason.into();
        if !self.reasons.contains(&reason) {
            self.reasons.push(reason);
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

    /// Runs `work` some steps deeper, unless that is too deep.
    fn deeper<T>(&mut self, steps: usize, work: impl FnOnce(&mut Self) -> T) -> Option<T> {
        if self.depth + steps > MAX_DEPTH {
            self.decline(format!("it is nested more than {MAX_DEPTH} levels deep"));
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
