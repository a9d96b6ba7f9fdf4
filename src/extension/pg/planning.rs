//! A call of the planner, and what the translator borrows from PostgreSQL's own.

use std::ffi::{CStr, c_char, c_int};

use pgrx::pg_sys::{self, ParamListInfo, PlannedStmt};

use super::error::{catching, server_functions};
use super::hooks::next_planner;
use super::node::{Node, Ptr, Query, items};
use super::version::without_join_columns;
use super::watch::Source;

/// An option of our own, beyond those that PostgreSQL defines for cursors.
const WANTS_VECTORS: c_int = 1 << 24;

#[derive(Clone, Copy)]
pub struct Request {
    pub query: Ptr<Query>,
    text: *const c_char,
    options: c_int,
    params: ParamListInfo,
}

impl Request {
    /// # Safety
    /// These are the arguments of a call of the planner, which outlasts the result.
    pub(super) unsafe fn new(
        query: *mut Query,
        text: *const c_char,
        options: c_int,
        params: ParamListInfo,
    ) -> Self {
        // SAFETY: the caller's contract.
        Self { query: unsafe { Ptr::of(query) }, text, options, params }
    }

    /// The source text, which may hold other statements too.
    pub fn text(&self) -> &[u8] {
        // SAFETY: it is a C string or null.
        if self.text.is_null() { b"" } else { unsafe { CStr::from_ptr(self.text) }.to_bytes() }
    }

    pub fn source(&self) -> Source<'_> {
        // SAFETY: the planner's arguments outlast the request.
        unsafe { Source::new(self.text, self.query.stmt_location, self.query.stmt_len, self.params) }
    }

    pub fn wants_scrolling(&self) -> bool {
        self.options & pg_sys::CURSOR_OPT_SCROLL as c_int != 0
    }

    /// Whether it may be for a cursor that leaves it open whether it scrolls. No cursor's plan is parallel.
    pub fn may_scroll(&self) -> bool {
        self.options & (pg_sys::CURSOR_OPT_NO_SCROLL | pg_sys::CURSOR_OPT_PARALLEL_OK) as c_int == 0
    }

    pub fn scrolling(&self, scrolls: bool) -> Self {
        Self { options: self.options | if scrolls { pg_sys::CURSOR_OPT_SCROLL as c_int } else { 0 }, ..*self }
    }

    /// Whether it is for a cursor with a name, in SQL or in PL/pgSQL.
    pub fn is_for_cursor(&self) -> bool {
        self.options & pg_sys::CURSOR_OPT_FAST_PLAN as c_int != 0
    }

    /// Whether its reader takes the result in columns, not rows.
    pub fn wants_vectors(&self) -> bool {
        self.options & WANTS_VECTORS != 0
    }

    /// Plans the query through every hook, ours too, for such a reader.
    pub fn plan_for_vectors(&self) -> Ptr<PlannedStmt> {
        server_functions! {
            fn pg_plan_query(query: *mut Query, text: *const c_char, options: c_int, params: ParamListInfo) -> *mut PlannedStmt;
        }
        // SAFETY: these are a planner's arguments, and the query is no utility command.
        unsafe {
            Ptr::of(pg_plan_query(self.query.raw(), self.text, self.options | WANTS_VECTORS, self.params))
        }
    }

    /// Plans the query as PostgreSQL would without this extension. That alters the query.
    pub fn plan_ordinarily(&self) -> Ptr<PlannedStmt> {
        let planner = next_planner();
        // SAFETY: the arguments are those that the hook was given.
        unsafe { Ptr::of(catching(|| planner(self.query.raw(), self.text, self.options, self.params))) }
    }

    /// Plans a copy of another query, or of a variant of this one, under the same parameters.
    pub fn plan_variant(&self, query: Ptr<Query>) -> Ptr<PlannedStmt> {
        Self { query: query.copy().anonymous(), ..*self }.plan_ordinarily()
    }

    /// Like `plan_variant`, for a part of the query that runs from its start to its end.
    pub fn plan_part(&self, query: Ptr<Query>, may_be_parallel: bool) -> Ptr<PlannedStmt> {
        let options =
            if may_be_parallel { self.options & pg_sys::CURSOR_OPT_PARALLEL_OK as c_int } else { 0 };
        Self { options, ..*self }.plan_variant(query)
    }

    /// For a query that the extension has made up.
    pub fn internal(query: Ptr<Query>) -> Self {
        Self { query, text: c"".as_ptr(), options: 0, params: std::ptr::null_mut() }
    }

    /// Nothing unless the text is one SELECT that changes no data.
    pub fn parse_select(text: &CStr) -> Option<Self> {
        let [request] = Self::parse(text, false)[..] else { return None };
        (request.query.commandType == pg_sys::CmdType::CMD_SELECT && !request.query.hasModifyingCTE)
            .then_some(request)
    }

    /// The statements of a text that may have parameters, each analyzed and rewritten. With `unwraps`, a command
    /// that runs a query, such as COPY, stands for that query.
    pub fn parse(text: &CStr, unwraps: bool) -> Vec<Self> {
        server_functions! {
            fn pg_parse_query(text: *const c_char) -> *mut pg_sys::List;
        }
        // SAFETY: the text is copied so that it lives as long as the trees, which are its raw statements.
        unsafe {
            let text = pg_sys::pstrdup(text.as_ptr()).cast_const();
            let analyze = |statement: Ptr<pg_sys::RawStmt>| match unwraps {
                true => Self::analyze_inner(*statement, text, &[]),
                false => Self::analyze(*statement, text, &[], pg_sys::CURSOR_OPT_PARALLEL_OK as c_int),
            };
            items(pg_parse_query(text)).into_iter().flat_map(analyze).collect()
        }
    }

    /// # Safety
    /// `raw` is a statement of `text` that nothing else uses. `types` are those of its first parameters.
    unsafe fn analyze_inner(
        mut raw: pg_sys::RawStmt,
        text: *const c_char,
        types: &[pg_sys::Oid],
    ) -> Vec<Self> {
        use pg_sys::NodeTag::{
            T_CopyStmt, T_CreateTableAsStmt, T_DeclareCursorStmt, T_ExecuteStmt, T_SelectStmt,
        };
        server_functions! {
            fn FetchPreparedStatement(name: *const c_char, must_exist: bool) -> *mut pg_sys::PreparedStatement;
        }
        let mut options = pg_sys::CURSOR_OPT_PARALLEL_OK as c_int;
        // SAFETY: each cast is to the node's own type.
        unsafe {
            let inner = match (*raw.stmt).type_ {
                T_CreateTableAsStmt => (*raw.stmt.cast::<pg_sys::CreateTableAsStmt>()).query,
                T_CopyStmt => (*raw.stmt.cast::<pg_sys::CopyStmt>()).query,
                T_DeclareCursorStmt => {
                    options = (*raw.stmt.cast::<pg_sys::DeclareCursorStmt>()).options;
                    (*raw.stmt.cast::<pg_sys::DeclareCursorStmt>()).query
                }
                _ => raw.stmt,
            };
            raw.stmt = if inner.is_null() { raw.stmt } else { inner };
            if (*raw.stmt).type_ == T_SelectStmt {
                (*raw.stmt.cast::<pg_sys::SelectStmt>()).intoClause = std::ptr::null_mut();
            } else if (*raw.stmt).type_ == T_ExecuteStmt {
                let name = (*raw.stmt.cast::<pg_sys::ExecuteStmt>()).name;
                let source = &*(*FetchPreparedStatement(name, true)).plansource;
                let types: Vec<_> =
                    (0..source.num_params as usize).map(|at| *source.param_types.add(at)).collect();
                let prepared = Ptr::<pg_sys::RawStmt>::of(source.raw_parse_tree).copy();
                return Self::analyze_inner(*prepared, pg_sys::pstrdup(source.query_string), &types);
            }
            Self::analyze(raw, text, types, options)
        }
    }

    /// # Safety
    /// As for `analyze_inner`.
    unsafe fn analyze(
        mut raw: pg_sys::RawStmt,
        text: *const c_char,
        types: &[pg_sys::Oid],
        options: c_int,
    ) -> Vec<Self> {
        server_functions! {
            fn pg_analyze_and_rewrite_varparams(
                statement: *mut pg_sys::RawStmt, text: *const c_char, types: *mut *mut pg_sys::Oid,
                count: *mut c_int, environment: *mut pg_sys::QueryEnvironment
            ) -> *mut pg_sys::List;
        }
        // SAFETY: this is what PREPARE does.
        unsafe {
            let mut known = pg_sys::palloc(size_of_val(types) + 1).cast::<pg_sys::Oid>();
            let mut count = types.len() as c_int;
            known.copy_from(types.as_ptr(), types.len());
            let queries = pg_analyze_and_rewrite_varparams(
                &mut raw,
                text,
                &mut known,
                &mut count,
                std::ptr::null_mut(),
            );
            items(queries)
                .into_iter()
                .map(|query| Self { query, text, options, params: std::ptr::null_mut() })
                .collect()
        }
    }

    /// A copy of an expression of `query` as the planner would run it: with the columns of joins spelled
    /// out, constants and known parameters folded, and simple SQL functions inlined.
    pub fn simplify(&self, query: Ptr<Query>, expr: Ptr<Node>) -> Ptr<Node> {
        // The dependencies that folding records are those of the ordinary plan, which has them too.
        self.simplify_for(None, query, expr)
    }

    /// Like `simplify`, and makes `statement` depend on the functions that were inlined.
    pub fn simplify_for(
        &self,
        statement: Option<Ptr<PlannedStmt>>,
        query: Ptr<Query>,
        expr: Ptr<Node>,
    ) -> Ptr<Node> {
        self.fold(statement, query, without_join_columns(query, expr))
    }

    pub(super) fn fold(
        &self,
        statement: Option<Ptr<PlannedStmt>>,
        query: Ptr<Query>,
        expr: Ptr<Node>,
    ) -> Ptr<Node> {
        server_functions! { fn eval_const_expressions(root: *mut pg_sys::PlannerInfo, node: *mut Node) -> *mut Node; }
        // SAFETY: folding uses no other part of the planner's state, and keeps no pointer to it.
        self.with_planner(statement, query, |root| unsafe {
            Ptr::of(eval_const_expressions(root, expr.raw()))
        })
    }

    /// Lends `work` as much of a planner's state as folding and inlining need.
    pub(super) fn with_planner<T>(
        &self,
        statement: Option<Ptr<PlannedStmt>>,
        query: Ptr<Query>,
        work: impl FnOnce(*mut pg_sys::PlannerInfo) -> T,
    ) -> T {
        let mut glob = pg_sys::PlannerGlobal {
            type_: pg_sys::NodeTag::T_PlannerGlobal,
            boundParams: self.params,
            ..Default::default()
        };
        let mut root = pg_sys::PlannerInfo {
            type_: pg_sys::NodeTag::T_PlannerInfo,
            glob: &mut glob,
            parse: query.raw(),
            ..Default::default()
        };
        let result = work(&mut root);
        if let Some(statement) = statement.map(Ptr::raw::<PlannedStmt>) {
            // SAFETY: the statement is still the planner's own.
            unsafe {
                (*statement).invalItems =
                    pg_sys::list_concat((*statement).invalItems, (*root.glob).invalItems)
            };
        }
        result
    }
}

/// Whether the statement is one of a foreign key's checks, which use special snapshots.
pub fn is_checking_foreign_key() -> bool {
    // SAFETY: reads this process's state.
    unsafe { pg_sys::InNoForceRLSOperation() }
}

/// Whether the statement runs for a maintenance command, such as the refresh of a materialized view.
pub fn is_maintenance() -> bool {
    // SAFETY: reads this process's state.
    unsafe { pg_sys::InSecurityRestrictedOperation() }
}

pub fn backslash_escapes_in_strings() -> bool {
    // SAFETY: reads a setting.
    !unsafe { pg_sys::standard_conforming_strings }
}
