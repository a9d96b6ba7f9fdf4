//! The planner hook: decides whether a statement runs in the engine.
//!
//! PostgreSQL plans first. Its plan supplies the locks, privilege checks and dependencies, the cost to
//! beat, and the fallback.

mod hints;
mod statistics;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use offload_compiler::Compiled;
use offload_plan::physical::Op;
use pgrx::pg_sys::{self, CmdType, PlannedStmt, RTEKind};

use crate::copies::cache;
use crate::pg::custom_scan::{self, Estimate, Private};
use crate::pg::error::{Code, Report};
use crate::pg::node::{Ptr, Query};
use crate::pg::planning::{self, Request};
use crate::pg::{Oid, catalog};
use crate::scan::{self, Fragment};
use crate::settings::{self, Mode};
use crate::shared::shared;
use crate::translate::translate;
use crate::workers;
use hints::Hints;
use statistics::TableStatistics;

/// One unit of PostgreSQL's cost is about this many nanoseconds, on data that is in memory.
const NANOSECONDS_PER_UNIT: f64 = 2500.0;
/// In PostgreSQL's units: translating, compiling and admitting a query. A cheaper plan is left alone.
const STARTUP_COST: f64 = 100.0;
/// Nanoseconds to read a row from the heap, and each of its values.
const HEAP_ROW: (f64, f64) = (30.0, 15.0);
/// Nanoseconds to hand a result row to PostgreSQL, and each of its values.
const RESULT_ROW: (f64, f64) = (20.0, 10.0);

/// An offset in the source text that is inside the statement.
fn anchor(query: Ptr<Query>) -> usize {
    let parts = query.targetList().into_iter().map(|entry| entry.expr()).chain(query.jointree().quals());
    let start = usize::try_from(query.stmt_location).ok().filter(|&start| start > 0);
    start.or_else(|| parts.filter_map(|part| part.location()).min()).unwrap_or(0)
}

fn hints(request: &Request) -> Hints {
    let hints = Hints::of(request.text(), || anchor(request.query), planning::backslash_escapes_in_strings());
    for hint in &hints.malformed {
        Report::new(Code::ERRCODE_SYNTAX_ERROR, format!("ignoring malformed hint \"{hint}\""))
            .hint("The hints are OFFLOAD, OFFLOAD(REQUIRE), NO_OFFLOAD, NO_OFFLOAD(table ...), SWITCH and NO_SWITCH.")
            .warn();
    }
    hints
}

/// The tables that a plan reads, other than the system's and the extension's own.
fn user_tables(statement: Ptr<PlannedStmt>) -> Vec<Oid> {
    let is_table = |entry: &Ptr<pg_sys::RangeTblEntry>| {
        entry.rtekind == RTEKind::RTE_RELATION
            && entry.relid.to_u32() >= pg_sys::FirstNormalObjectId
            && !matches!(entry.relkind as u8, pg_sys::RELKIND_VIEW | pg_sys::RELKIND_SEQUENCE)
    };
    statement.rtable().into_iter().filter(is_table).map(|entry| entry.relid).collect()
}

/// The engine's time for a query, in PostgreSQL's units.
fn cost(compiled: &Compiled, statistics: &TableStatistics) -> f64 {
    // The backend's thread alone reads the heap and returns rows.
    let mut serial = compiled.rows * (RESULT_ROW.0 + RESULT_ROW.1 * compiled.query.output.len() as f64);
    compiled.query.visit(&mut |node| {
        if let Op::Scan(scan) = &node.op {
            let attnums: Vec<i16> = scan.columns.iter().map(|(_, attnum)| *attnum).collect();
            serial +=
                statistics.heap_rows(scan.table, &attnums) * (HEAP_ROW.0 + HEAP_ROW.1 * attnums.len() as f64);
        }
    });
    STARTUP_COST + (serial + compiled.work / f64::from(settings::THREADS.get())) / NANOSECONDS_PER_UNIT
}

/// The statement that runs `query` in the engine, or the reasons against.
fn offload(
    request: &Request,
    query: Ptr<Query>,
    ordinary: Ptr<PlannedStmt>,
    mode: Mode,
    hints: &Hints,
) -> Result<Ptr<PlannedStmt>, Vec<String>> {
    let translation = translate(request, query, &hints.excluded)?;
    let statistics = TableStatistics::new(&translation.query.tables);
    let compiled =
        offload_compiler::compile(translation.query, &statistics).map_err(|error| vec![error.to_string()])?;
    let estimate = Estimate { cost: cost(&compiled, &statistics), rows: compiled.rows };
    if mode == Mode::Auto && estimate.cost >= ordinary.planTree().total_cost {
        return Err(vec!["PostgreSQL's plan is cheaper".into()]);
    }
    let fragment = Fragment {
        query: Arc::new(compiled.query),
        functions: translation.functions,
        is_required: mode == Mode::Require,
        streams: translation.streams,
    };
    let bytes = postcard::to_stdvec(&fragment).expect("a plan serializes");
    let private = Private { bytes, fallback: ordinary, exprs: translation.params };
    Ok(custom_scan::statement(&private, &estimate, request.wants_scrolling()))
}

pub fn plan(request: Request) -> Ptr<PlannedStmt> {
    if request.query.commandType != CmdType::CMD_SELECT {
        return request.plan_ordinarily();
    }
    let hints = hints(&request);
    let mode = match hints.mode.unwrap_or(settings::MODE.get()) {
        Mode::Off => return request.plan_ordinarily(),
        _ if planning::is_checking_foreign_key() => return request.plan_ordinarily(),
        // A maintenance command's own queries are not the user's.
        Mode::Require
            if planning::is_maintenance() || (hints.mode.is_none() && !hints.excluded.is_empty()) =>
        {
            Mode::Force
        }
        mode => mode,
    };
    let query = request.query.copy();
    let ordinary = request.plan_ordinarily();
    if mode == Mode::Auto && ordinary.planTree().total_cost < STARTUP_COST {
        return ordinary;
    }
    let mut tables = user_tables(ordinary);
    let Some(list) = (!tables.is_empty()).then(catalog::list_table).flatten() else { return ordinary };
    tables.retain(|table| *table != list);
    let is_loaded = tables.iter().any(|table| cache::look_up(*table).is_some());
    if !is_loaded && !tables.is_empty() {
        workers::remind();
    }
    if tables.is_empty() || (mode == Mode::Auto && !is_loaded) {
        return ordinary;
    }
    offload(&request, query, ordinary, mode, &hints).unwrap_or_else(|reasons| {
        shared().declined.fetch_add(1, Relaxed);
        if mode == Mode::Require { scan::refuse(&reasons) } else { ordinary }
    })
}
