//! The planner hook: decides whether a statement runs in the engine.
//!
//! PostgreSQL plans first. Its plan supplies the locks, privilege checks and dependencies, the cost to
//! beat, and the fallback.

mod cost;
mod decision;
pub mod hints;
mod join_orders;
mod outputs;
pub mod overruns;
mod shards;
mod split;
mod statistics;
mod with_queries;

use std::sync::atomic::Ordering::Relaxed;

use offload_plan::Error;
use pgrx::pg_sys::{self, CmdType, PlannedStmt, RTEKind};

use crate::context::Context;
use crate::copies::cache;
use crate::pg::Oid;
use crate::pg::error::{Code, Report};
use crate::pg::function::{Call, Cell, Void};
use crate::pg::list::list_table;
use crate::pg::node::{Ptr, Query};
use crate::pg::planning::{self, Request};
use crate::pg::transaction::attempt;
use crate::scan;
use crate::settings::{self, Mode};
use crate::shared::flags::{self, Flag};
use crate::shared::shared;
use crate::workers;
use crate::workload::reasons;
use decision::{Decision, Purpose, Verdict};
use hints::Hints;
use overruns::Earlier;

const FAILED: &str = "preparing it raised an error";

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

/// Whether a statement can have a part that the engine runs.
fn is_candidate(query: Ptr<Query>) -> bool {
    let is_subquery = |entry: &Ptr<pg_sys::RangeTblEntry>| entry.rtekind == RTEKind::RTE_SUBQUERY;
    let has_subquery =
        || query.hasSubLinks || !query.cteList.is_null() || query.rtable().iter().any(is_subquery);
    match query.commandType {
        CmdType::CMD_SELECT => true,
        CmdType::CMD_INSERT | CmdType::CMD_MERGE => has_subquery(),
        CmdType::CMD_UPDATE | CmdType::CMD_DELETE => query.jointree().fromlist().len() > 1 || has_subquery(),
        _ => false,
    }
}

fn mode(hints: &Hints) -> Mode {
    match hints.mode.unwrap_or(settings::MODE.get()) {
        // A maintenance command's own queries are not the user's, and a hint outranks the setting.
        Mode::Require
            if planning::is_maintenance() || (hints.mode.is_none() && !hints.excluded.is_empty()) =>
        {
            Mode::Force
        }
        mode => mode,
    }
}

/// The name under which a statement's earlier runs are known, if they count.
fn digest(request: &Request, mode: Mode) -> Option<u64> {
    (mode == Mode::Auto && settings::ADAPTIVE.get() && !request.is_for_cursor() && !request.wants_vectors())
        .then(|| request.source().digest())?
}

/// The statement to run instead of `ordinary`, if any, and the verdict on each fragment.
fn decide(
    request: &Request,
    query: Ptr<Query>,
    ordinary: Ptr<PlannedStmt>,
    mode: Mode,
    purpose: Purpose,
    hints: &Hints,
    earlier: Earlier,
) -> (Option<Ptr<PlannedStmt>>, Vec<Verdict>) {
    let mut decision = Decision {
        context: Context::new(request, ordinary, &hints.excluded),
        mode,
        switch: hints.switch.unwrap_or_else(settings::switch_mode),
        purpose,
        earlier,
        planning: cost::planning(ordinary, user_tables(ordinary).len()),
        is_insisted_on: hints.mode.is_some() || mode == Mode::Require,
        verdicts: Vec::new(),
    };
    // Folding the constants of a part can fail where PostgreSQL never looks at that part.
    match attempt(|| Ok(decision.decide(query, ordinary))) {
        Ok(statement) => (statement, decision.verdicts),
        Err(Error::Host(message)) => (None, vec![Verdict::against(format!("{FAILED}: {message}"))]),
        Err(error) => (None, vec![Verdict::against(error.to_string())]),
    }
}

/// Whether `auto` is sure to decide on a statement of this text.
pub fn is_by_cost(text: &[u8]) -> bool {
    settings::MODE.get() == Mode::Auto && !Hints::may_be_in(text)
}

pub fn plan(request: Request) -> Ptr<PlannedStmt> {
    if !is_candidate(request.query) {
        return request.plan_ordinarily();
    }
    let hints = hints(&request);
    let mode = mode(&hints);
    if mode == Mode::Off || planning::is_checking_foreign_key() {
        return request.plan_ordinarily();
    }
    let digest = digest(&request, mode);
    let flag = digest.and_then(flags::get);
    if flag == Some(Flag::Quick) {
        return request.plan_ordinarily();
    }
    let query = request.query.copy();
    let (ordinary, searches) = join_orders::plan(&request, digest);
    let earlier = Earlier::of(digest, ordinary);
    let is_by_estimate = mode == Mode::Auto && earlier.overrun.is_none();
    if is_by_estimate && (cost::is_trivial(ordinary) || cost::postgres(ordinary) < cost::STARTUP) {
        return ordinary;
    }
    if flag == Some(Flag::Declined) && cost::postgres(ordinary) < cost::WORTH_WEIGHING_AGAIN {
        return ordinary;
    }
    let mut tables = user_tables(ordinary);
    if is_by_estimate && cost::postgres(ordinary) < cost::planning(ordinary, tables.len()) {
        return ordinary;
    }
    let Some(list) = (!tables.is_empty()).then(list_table).flatten() else { return ordinary };
    tables.retain(|table| *table != list);
    let rows: Vec<u64> =
        tables.iter().filter_map(|table| Some(cache::look_up(*table)?.partition.manifest.rows())).collect();
    let has_shards = ordinary.may_read_shards() && !ordinary.is_remote();
    if rows.is_empty() && !tables.is_empty() && !has_shards {
        workers::remind();
        if mode == Mode::Auto
            && settings::TRACK_WORKLOAD.get()
            && cost::postgres(ordinary) > cost::WORTH_WEIGHING
        {
            decide(&request, query, ordinary, mode, Purpose::Observe, &hints, Earlier::default());
        }
    }
    if tables.is_empty()
        || (mode == Mode::Auto && rows.is_empty() && !has_shards)
        || (is_by_estimate && !has_shards && cost::is_quicker_than_scans(ordinary, &rows))
    {
        return ordinary;
    }
    let (statement, verdicts) = decide(&request, query, ordinary, mode, Purpose::Run, &hints, earlier);
    if let (Some(digest), Some(overrun), None) = (digest, earlier.overrun, statement) {
        overruns::dismiss(digest, overrun);
    }
    if let Some(digest) = digest.filter(|_| statement.is_none() && verdicts[0].has_lost_by_cost()) {
        flags::set(digest, Flag::Declined);
    }
    if let Some(digest) = digest.filter(|_| verdicts[0].is_offloaded) {
        join_orders::keep(digest, searches);
    }
    let is_select = query.commandType == CmdType::CMD_SELECT;
    if !verdicts[0].is_offloaded && (is_select || statement.is_none()) {
        shared().declined.fetch_add(1, Relaxed);
        // The message of an error can quote a value.
        verdicts[0]
            .reasons
            .iter()
            .for_each(|it| reasons::record(if it.starts_with(FAILED) { FAILED } else { it }, false));
        if mode == Mode::Require && is_select {
            scan::refuse(&verdicts[0].reasons);
        }
    }
    statement.unwrap_or(ordinary)
}

/// `offload.why`: plans a statement without running it, and returns the verdicts.
pub fn why(call: &Call) -> Void {
    shared();
    let requests = call.text(0).map(|text| Request::parse(&text, true)).unwrap_or_default();
    let request = match requests[..] {
        [request] if request.query.commandType != CmdType::CMD_UTILITY => request,
        _ => Report::new(Code::ERRCODE_INVALID_PARAMETER_VALUE, "offload.why takes the text of one query")
            .hint("Pass one SELECT, INSERT, UPDATE, DELETE or MERGE, or a CREATE TABLE AS, COPY, DECLARE or EXECUTE that runs one.")
            .raise(),
    };
    let hints = hints(&request);
    let query = request.query.copy();
    let mode = mode(&hints);
    let ordinary = request.plan_ordinarily();
    ordinary.check_privileges();
    let (_, mut verdicts) = decide(
        &request,
        query,
        ordinary,
        if mode == Mode::Off { Mode::Auto } else { mode },
        Purpose::Explain,
        &hints,
        Earlier::of(digest(&request, Mode::Auto), ordinary),
    );
    let overruled = match mode {
        _ if user_tables(ordinary).is_empty() => Some("it reads no user table"),
        Mode::Off if hints.mode.is_some() => Some("it has a NO_OFFLOAD hint"),
        Mode::Off => Some("offload.mode is off"),
        _ => None,
    };
    for verdict in verdicts.iter_mut().filter(|_| overruled.is_some()) {
        verdict.is_offloaded = false;
        verdict.reasons.extend(overruled.map(String::from));
    }
    let in_units = |time: Option<f64>| {
        time.map_or(Cell::Null, |time| Cell::Float((100.0 * time / cost::UNIT).round() / 100.0))
    };
    call.return_rows(verdicts.into_iter().map(|verdict| {
        let Verdict { fragment, is_offloaded, postgres, engine, reasons, .. } = verdict;
        [
            Cell::Text(fragment),
            Cell::Flag(is_offloaded),
            in_units(postgres),
            in_units(engine),
            Cell::Texts(reasons),
        ]
    }))
}
