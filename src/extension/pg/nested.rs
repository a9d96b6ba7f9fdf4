//! A statement that runs inside another, and gives its rows one at a time.

use std::ffi::{CStr, c_char};

use offload_plan::Value;
use offload_store::ChunkBuilder;
use pgrx::pg_sys::{self, DestReceiver, Oid, PlannedStmt, QueryDesc, TupleTableSlot, Tuplestorestate};

use super::datum::SqlType;
use super::error::{catching, server_functions};
use super::node::{Node, Ptr, make};
use super::{in_memory, version};

server_functions! {
    fn standard_ExecutorStart(query: *mut QueryDesc, flags: i32);
    fn standard_ExecutorFinish(query: *mut QueryDesc);
    fn standard_ExecutorEnd(query: *mut QueryDesc);
    fn SetTuplestoreDestReceiverParams(
        receiver: *mut DestReceiver, store: *mut Tuplestorestate, memory: pg_sys::MemoryContext, detoast: bool,
        descriptor: pg_sys::TupleDesc, complaint: *const std::ffi::c_char
    );
}

/// The rows of a statement are encoded in pieces of this fraction of a chunk.
pub const STATEMENT_PIECES: usize = 4;

/// What a statement runs under.
pub(super) struct Setting {
    pub text: *const c_char,
    pub snapshot: pg_sys::Snapshot,
    pub params: pg_sys::ParamListInfo,
    pub environment: *mut pg_sys::QueryEnvironment,
}

/// # Safety
/// The caller ends the statement, while the current memory context and the parts of `setting` last.
unsafe fn begin(statement: Ptr<PlannedStmt>, setting: Setting, flags: u32) -> *mut QueryDesc {
    // SAFETY: the executor's memory is a child of the current context, and an abort releases the rest.
    unsafe {
        let query = pg_sys::CreateQueryDesc(
            statement.raw(),
            setting.text,
            setting.snapshot,
            std::ptr::null_mut(),
            pg_sys::CreateDestReceiver(pg_sys::CommandDest::DestNone),
            setting.params,
            setting.environment,
            0,
        );
        standard_ExecutorStart(query, (pg_sys::EXEC_FLAG_SKIP_TRIGGERS | flags) as i32);
        query
    }
}

/// # Safety
/// `query` has been started and not yet run.
unsafe fn store_result(query: *mut QueryDesc) -> (*mut Tuplestorestate, *mut TupleTableSlot) {
    // SAFETY: the caller's contract; the store is ended with the query.
    unsafe {
        let store = pg_sys::tuplestore_begin_heap(false, false, pg_sys::work_mem);
        (*query).dest = pg_sys::CreateDestReceiver(pg_sys::CommandDest::DestTuplestore);
        let memory = pg_sys::CurrentMemoryContext;
        let same = std::ptr::null_mut();
        SetTuplestoreDestReceiverParams((*query).dest, store, memory, false, same, std::ptr::null());
        version::run_to_end(query);
        (
            store,
            pg_sys::ExecInitExtraTupleSlot(
                (*query).estate,
                (*query).tupDesc,
                &raw const pg_sys::TTSOpsMinimalTuple,
            ),
        )
    }
}

/// # Safety
/// The slot holds a row, and keeps it for `'a`.
pub(super) unsafe fn extracted<'a>(slot: *mut TupleTableSlot) -> &'a TupleTableSlot {
    // SAFETY: the caller's contract.
    unsafe {
        let columns = (*(*slot).tts_tupleDescriptor).natts;
        if i32::from((*slot).tts_nvalid) < columns {
            pg_sys::slot_getsomeattrs_int(slot, columns);
        }
        &*slot
    }
}

/// `columns` are numbers and types of the row's columns.
pub(super) fn add_row(rows: &mut ChunkBuilder, row: &TupleTableSlot, columns: &[(i16, SqlType)]) {
    for ((attnum, sql), column) in columns.iter().zip(&mut rows.columns) {
        assert!((1..=row.tts_nvalid).contains(attnum));
        let at = *attnum as usize - 1;
        // SAFETY: the row has that column, in that type.
        unsafe {
            if *row.tts_isnull.add(at) {
                column.push_null()
            } else {
                sql.extend(std::iter::once(*row.tts_values.add(at)), column)
            }
        }
    }
    rows.end_block(1);
}

/// Dropping it leaves the clean-up to the transaction's abort.
pub struct Nested {
    /// Null if there are only stored rows.
    query: *mut QueryDesc,
    stored: Option<(*mut Tuplestorestate, *mut TupleTableSlot)>,
    /// A plan that is asked for a row after its last may start again.
    is_done: bool,
}

impl Nested {
    /// It lives in the current memory context.
    ///
    /// # Safety
    /// That context and the parts of `setting` last until `end`.
    pub(super) unsafe fn start(statement: Ptr<PlannedStmt>, setting: Setting) -> Self {
        // SAFETY: the caller's contract.
        unsafe {
            let query = begin(statement, setting, 0);
            // Parallel workers are used only by a plan that runs to its end in one go.
            Self { query, stored: statement.parallelModeNeeded.then(|| store_result(query)), is_done: false }
        }
    }

    /// Starts a statement without parameters under the active snapshot. It must end before the current memory context does.
    pub fn on_its_own(statement: Ptr<PlannedStmt>, text: &CStr) -> Self {
        let (params, environment) = (std::ptr::null_mut(), std::ptr::null_mut());
        // SAFETY: a statement is running, so there is a snapshot, which the executor registers. The text is copied.
        unsafe {
            let text = pg_sys::pstrdup(text.as_ptr());
            Self::start(
                statement,
                Setting { text, snapshot: pg_sys::GetActiveSnapshot(), params, environment },
            )
        }
    }

    pub(super) fn of_stored(stored: (*mut Tuplestorestate, *mut TupleTableSlot)) -> Self {
        Self { query: std::ptr::null_mut(), stored: Some(stored), is_done: false }
    }

    /// Starts and ends a statement as EXPLAIN does, and returns the tables that it has opened.
    ///
    /// # Safety
    /// The parts of `setting` are valid.
    pub(super) unsafe fn rehearse(statement: Ptr<PlannedStmt>, setting: Setting) -> Vec<Oid> {
        // SAFETY: the caller's contract. The executor has a place for each entry of the range table.
        unsafe {
            let query = begin(
                make(PlannedStmt { jitFlags: 0, ..*statement }),
                setting,
                pg_sys::EXEC_FLAG_EXPLAIN_ONLY,
            );
            let estate = &*(*query).estate;
            let opened = |at| Some((*estate.es_relations.add(at)).as_ref()?.rd_id);
            let tables = (0..estate.es_range_table_size as usize).filter_map(opened).collect();
            standard_ExecutorEnd(query);
            pg_sys::FreeQueryDesc(query);
            tables
        }
    }

    /// Runs a statement that gives one row, and returns its values as constants in the current memory context.
    pub fn into_constants(mut self) -> Vec<Ptr<Node>> {
        let row = self.next().expect("the statement gives a row");
        // SAFETY: the row's values have its columns' types, and are copied.
        let constant = |(at, column): (usize, &pg_sys::FormData_pg_attribute)| unsafe {
            let (value, is_null) = (*row.tts_values.add(at), *row.tts_isnull.add(at));
            let (ty, len) = (column.atttypid, column.attlen.into());
            Ptr::<Node>::of(pg_sys::makeConst(
                ty,
                -1,
                column.attcollation,
                len,
                value,
                is_null,
                column.attbyval,
            ))
            .copy()
        };
        // SAFETY: the row has a descriptor.
        let constants = unsafe { version::attributes(row.tts_tupleDescriptor) }
            .iter()
            .enumerate()
            .map(constant)
            .collect();
        self.end();
        constants
    }

    /// The next rows of a statement that the engine runs as a whole. Nothing at their end, and for any other statement.
    pub fn next_batch(&mut self) -> Option<offload_vector::Batch> {
        (self.stored.is_none() && !self.is_done).then_some(())?;
        // SAFETY: the query is started, and runs in its own memory.
        unsafe {
            in_memory((*(*self.query).estate).es_query_cxt, || {
                super::custom_scan::next_batch(self.plan_state())
            })
        }
    }

    /// Adds a value to each of `columns`, which have the given types, unless the rows have ended.
    pub fn next_values(&mut self, types: &[SqlType], columns: &mut [Vec<Value>]) -> bool {
        let Some(row) = self.next() else { return false };
        assert!(types.len() <= row.tts_nvalid as usize);
        for (at, (sql, column)) in types.iter().zip(columns).enumerate() {
            // SAFETY: the row has that column, in that type.
            column.push(unsafe { sql.value((!*row.tts_isnull.add(at)).then(|| *row.tts_values.add(at))) });
        }
        true
    }

    /// The next row, with its values extracted. It may have surplus columns at its end.
    pub(super) fn next(&mut self) -> Option<&TupleTableSlot> {
        (!self.is_done).then_some(())?;
        // SAFETY: the query is started, and runs in its own memory as under `ExecutorRun`.
        unsafe {
            let slot = match self.stored {
                Some((store, slot)) => in_memory((*slot).tts_mcxt, || {
                    pg_sys::tuplestore_gettupleslot(store, true, false, slot);
                    slot
                }),
                None => in_memory((*(*self.query).estate).es_query_cxt, || {
                    let plan = self.plan_state();
                    let run = (*plan).ExecProcNode.expect("a started plan can run");
                    catching(|| run(plan))
                }),
            };
            self.is_done = slot.is_null() || u32::from((*slot).tts_flags) & pg_sys::TTS_FLAG_EMPTY != 0;
            (!self.is_done).then_some(())?;
            Some(extracted(slot))
        }
    }

    pub(super) fn plan_state(&self) -> *mut pg_sys::PlanState {
        // SAFETY: a query that is there is started.
        unsafe { self.query.as_ref() }.expect("there is a statement").planstate
    }

    /// Adds all rows of a statement with the same columns to these stored ones.
    pub(super) fn fill_from(&self, statement: &mut Self) {
        let (store, slot) = self.stored.expect("the rows are stored");
        while let Some(row) = statement.next() {
            // SAFETY: the row starts with the descriptor's columns, and the store copies them.
            unsafe {
                pg_sys::tuplestore_putvalues(
                    store,
                    (*slot).tts_tupleDescriptor,
                    row.tts_values,
                    row.tts_isnull,
                )
            };
        }
    }

    /// Its next rows, with the columns of the given numbers and types. There are none at its end.
    pub fn read(&mut self, columns: &[(i16, SqlType)]) -> ChunkBuilder {
        let mut rows = ChunkBuilder::new(columns.iter().map(|(_, sql)| sql.ty));
        while let Some(row) = (!rows.is_full(STATEMENT_PIECES)).then(|| self.next()).flatten() {
            add_row(&mut rows, row, columns);
        }
        rows
    }

    pub fn end(self) {
        // SAFETY: this is the one end of the start.
        unsafe {
            self.stored.inspect(|(store, _)| pg_sys::tuplestore_end(*store));
            if !self.query.is_null() {
                standard_ExecutorFinish(self.query);
                standard_ExecutorEnd(self.query);
                pg_sys::FreeQueryDesc(self.query);
            }
        }
    }
}
