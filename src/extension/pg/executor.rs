//! What a scan borrows from PostgreSQL's executor: its slot, and a second, nested plan.

use offload_store::ChunkBuilder;
use offload_vector::Column;
use pgrx::pg_sys::{self, Datum, DestReceiver, Oid, PlannedStmt, QueryDesc, TupleTableSlot, Tuplestorestate};

use super::datum::{DatumWriter, SqlType};
use super::error::{catching, server_functions};
use super::node::{Ptr, make};
use super::relation::{Opened, Relation};
use super::snapshot::Snapshot;
use super::{in_memory, version, with_scratch_memory};

server_functions! {
    fn standard_ExecutorStart(query: *mut QueryDesc, flags: i32);
    fn standard_ExecutorFinish(query: *mut QueryDesc);
    fn standard_ExecutorEnd(query: *mut QueryDesc);
    fn SetTuplestoreDestReceiverParams(
        receiver: *mut DestReceiver, store: *mut Tuplestorestate, memory: pg_sys::MemoryContext, detoast: bool,
        descriptor: pg_sys::TupleDesc, complaint: *const std::ffi::c_char
    );
}

const TEXT_BYTES: usize = 400;
/// The rows of a statement are encoded in pieces of this fraction of a chunk.
const STATEMENT_PIECES: usize = 4;

/// The executor's state of one custom scan node, between its start and its end.
#[derive(Clone, Copy)]
pub struct Executor(*mut pg_sys::ScanState);

impl Executor {
    /// # Safety
    /// `state` is initialized, and outlives the result.
    pub(super) unsafe fn new(state: *mut pg_sys::ScanState) -> Self {
        Self(state)
    }

    fn estate(&self) -> &pg_sys::EState {
        // SAFETY: the type's invariant.
        unsafe { &*(*self.0).ps.state }
    }

    pub fn snapshot(self) -> Snapshot {
        // SAFETY: the executor keeps its snapshot registered.
        unsafe { Snapshot::new(self.estate().es_snapshot) }
    }

    pub fn is_instrumented(self) -> bool {
        self.estate().es_instrument != 0
    }

    /// Whether it runs for a cursor, or for a portal that a driver has named in order to fetch the result in parts.
    pub fn has_named_portal(self) -> bool {
        // SAFETY: the active portal, if any, lives while its statement runs, and its name is a C string.
        unsafe { pg_sys::ActivePortal.as_ref().is_some_and(|portal| *portal.name != 0) }
    }

    /// Runs `work` in memory that lasts as long as the query.
    pub fn in_query_memory<T>(self, work: impl FnOnce() -> T) -> T {
        // SAFETY: the context is live while the executor is.
        unsafe { in_memory(self.estate().es_query_cxt, work) }
    }

    /// Keeps a table open until `close`, which stops the session's own DDL on it meanwhile.
    pub fn hold(self, table: Opened) -> Held {
        Held(table.leak())
    }

    pub(super) fn params(self) -> pg_sys::ParamListInfo {
        self.estate().es_param_list_info
    }

    /// # Safety
    /// The caller ends the statement, in the same memory context.
    unsafe fn begin(self, statement: Ptr<PlannedStmt>, flags: u32) -> *mut QueryDesc {
        let estate = self.estate();
        // SAFETY: the nested executor's memory is a child of the current context, and an abort releases the rest.
        unsafe {
            let query = pg_sys::CreateQueryDesc(
                statement.raw(),
                estate.es_sourceText,
                estate.es_snapshot,
                std::ptr::null_mut(),
                pg_sys::CreateDestReceiver(pg_sys::CommandDest::DestNone),
                estate.es_param_list_info,
                estate.es_queryEnv,
                0,
            );
            standard_ExecutorStart(query, (pg_sys::EXEC_FLAG_SKIP_TRIGGERS | flags) as i32);
            query
        }
    }

    /// Raises any error that PostgreSQL would before a statement's first row, such as for a function that the user
    /// may not call. The statement does not run.
    pub fn check_start(self, statement: Ptr<PlannedStmt>) {
        // SAFETY: this is what EXPLAIN does.
        with_scratch_memory(|| unsafe {
            let query =
                self.begin(make(PlannedStmt { jitFlags: 0, ..*statement }), pg_sys::EXEC_FLAG_EXPLAIN_ONLY);
            standard_ExecutorEnd(query);
            pg_sys::FreeQueryDesc(query);
        });
    }

    /// The start of the text that the query comes from.
    pub fn text(self) -> String {
        let text = self.estate().es_sourceText;
        // SAFETY: it is a C string, of which at most this much is read.
        let start =
            |text| unsafe { std::slice::from_raw_parts(text as *const u8, libc::strnlen(text, TEXT_BYTES)) };
        if text.is_null() { String::new() } else { String::from_utf8_lossy(start(text)).into() }
    }

    /// Rows with the scan's columns that no statement stands behind.
    pub(super) fn empty_result(self) -> Nested {
        // SAFETY: both live as long as the query, and the store's file belongs to the current resource owner.
        let stored = self.in_query_memory(|| unsafe {
            let descriptor = (*(*self.0).ss_ScanTupleSlot).tts_tupleDescriptor;
            (
                pg_sys::tuplestore_begin_heap(false, false, pg_sys::work_mem),
                pg_sys::ExecInitExtraTupleSlot(
                    (*self.0).ps.state,
                    descriptor,
                    &raw const pg_sys::TTSOpsMinimalTuple,
                ),
            )
        });
        Nested { query: std::ptr::null_mut(), stored: Some(stored), is_done: false }
    }

    /// Starts another statement under this one's snapshot and parameters.
    pub fn start(self, statement: Ptr<PlannedStmt>) -> Nested {
        // SAFETY: `Nested::end` ends it, while the query's memory lasts.
        self.in_query_memory(|| unsafe {
            let query = self.begin(statement, 0);
            // Parallel workers are used only by a plan that runs to its end in one go.
            Nested {
                query,
                stored: statement.parallelModeNeeded.then(|| store_result(query)),
                is_done: false,
            }
        })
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

/// A table that a scan holds open. Dropping this leaves the closing to the transaction's abort.
pub struct Held(Relation);

impl Held {
    pub fn relation(&self) -> Relation {
        self.0
    }

    pub fn close(self) {
        // SAFETY: this is the one close of the open.
        unsafe { pg_sys::relation_close(self.0.raw(), pg_sys::NoLock as i32) };
    }
}

/// A statement that runs inside a scan. Dropping it leaves the clean-up to the transaction's abort.
pub struct Nested {
    /// Null if there are only stored rows.
    query: *mut QueryDesc,
    stored: Option<(*mut Tuplestorestate, *mut TupleTableSlot)>,
    /// A plan that is asked for a row after its last may start again.
    is_done: bool,
}

impl Nested {
    /// The next row, with its values extracted. It may have surplus columns at its end.
    fn next(&mut self) -> Option<&TupleTableSlot> {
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
            let columns = (*(*slot).tts_tupleDescriptor).natts;
            if i32::from((*slot).tts_nvalid) < columns {
                pg_sys::slot_getsomeattrs_int(slot, columns);
            }
            Some(&*slot)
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

/// The scan's slot. A row in it is valid until the next is put there.
pub struct Output {
    slot: *mut TupleTableSlot,
    writers: Vec<DatumWriter>,
}

impl Output {
    pub fn new(executor: Executor) -> Self {
        // SAFETY: a custom scan's slot is virtual, and has its descriptor.
        unsafe {
            let slot = (*executor.0).ss_ScanTupleSlot;
            let types: Vec<Oid> =
                version::attributes((*slot).tts_tupleDescriptor).iter().map(|it| it.atttypid).collect();
            Self { slot, writers: types.into_iter().map(|oid| DatumWriter::new(SqlType::of(oid))).collect() }
        }
    }

    #[inline]
    fn fill(&mut self, mut value: impl FnMut(usize, &mut DatumWriter) -> Option<Datum>) {
        // SAFETY: the slot has a place for each writer. This is `ExecClearTuple` and `ExecStoreVirtualTuple`.
        unsafe {
            let slot = self.slot;
            if u32::from((*slot).tts_flags) & pg_sys::TTS_FLAG_SHOULDFREE != 0 {
                let clear = (*(*slot).tts_ops).clear.expect("a slot can be cleared");
                catching(|| clear(slot));
            }
            for (column, writer) in self.writers.iter_mut().enumerate() {
                let datum = value(column, writer);
                *(*slot).tts_isnull.add(column) = datum.is_none();
                *(*slot).tts_values.add(column) = datum.unwrap_or(Datum::null());
            }
            (*slot).tts_flags &= !(pg_sys::TTS_FLAG_EMPTY as u16);
            (*slot).tts_nvalid = self.writers.len() as i16;
        }
    }

    /// `columns` have the engine's forms of the slot's types.
    #[inline]
    pub fn put(&mut self, columns: &[Column], row: usize) {
        self.fill(|column, writer| writer.write(&columns[column], row));
    }

    /// Takes the next row of a statement with the same columns, if there is one.
    pub fn put_next(&mut self, nested: &mut Nested) -> bool {
        let Some(row) = nested.next() else { return false };
        assert!(row.tts_nvalid as usize >= self.writers.len());
        // SAFETY: the row has that many values.
        self.fill(|column, _| unsafe { (!*row.tts_isnull.add(column)).then(|| *row.tts_values.add(column)) });
        true
    }
}
