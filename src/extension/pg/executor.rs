//! What a scan borrows from PostgreSQL's executor: its slot, and a second, nested plan.

use offload_vector::Column;
use pgrx::pg_sys::{self, Datum, Oid, PlannedStmt, TupleTableSlot};

use super::datum::{DatumWriter, SqlType};
use super::error::catching;
use super::nested::{Nested, Setting};
use super::node::Ptr;
use super::relation::{Opened, Relation};
use super::snapshot::Snapshot;
use super::{in_memory, version, with_scratch_memory};

const TEXT_BYTES: usize = 400;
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

    fn setting(self) -> Setting {
        let estate = self.estate();
        Setting {
            text: estate.es_sourceText,
            snapshot: estate.es_snapshot,
            params: estate.es_param_list_info,
            environment: estate.es_queryEnv,
        }
    }

    /// Raises any error that PostgreSQL would before a statement's first row, such as for a function that the user
    /// may not call. The statement does not run. Returns the tables that it would read, now that its parameters are known.
    pub fn check_start(self, statement: Ptr<PlannedStmt>) -> Vec<Oid> {
        // SAFETY: the executor outlasts the call.
        with_scratch_memory(|| unsafe { Nested::rehearse(statement, self.setting()) })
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
        Nested::of_stored(stored)
    }

    /// Starts another statement under this one's snapshot and parameters.
    pub fn start(self, statement: Ptr<PlannedStmt>) -> Nested {
        // SAFETY: `Nested::end` ends it, while the query's memory lasts.
        self.in_query_memory(|| unsafe { Nested::start(statement, self.setting()) })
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
