//! All that differs between PostgreSQL 15, 16, 17 and 18. Query trees and plans are in `trees`.

mod fields;
mod trees;

use std::ffi::{CStr, c_char, c_int, c_void};

use offload_functions::locale::Collator;
use pgrx::pg_sys::{self, Oid};

use super::error::server_functions;
pub use fields::is_self_sufficient;
pub use trees::*;

pub const MAJOR: u32 = pg_sys::PG_VERSION_NUM / 10_000;
pub const HAS_INFINITE_INTERVALS: bool = MAJOR >= 17;

/// The functions that look at how a value is stored.
pub const STORAGE_FUNCTIONS: &[(u32, &str)] = &[
    (pg_sys::F_PG_COLUMN_SIZE, "pg_column_size"),
    (pg_sys::F_PG_COLUMN_COMPRESSION, "pg_column_compression"),
    #[cfg(not(any(feature = "pg15", feature = "pg16")))]
    (pg_sys::F_PG_COLUMN_TOAST_CHUNK_ID, "pg_column_toast_chunk_id"),
];

/// Kinds of WAL record that change no tuple's visibility, by resource manager.
pub const HARMLESS_RECORDS: [(u32, u8); 7] = {
    use pg_sys::RmgrIds::{RM_HEAP_ID, RM_HEAP2_ID, RM_XLOG_ID};
    // From 17 on, the first three are the kinds of one record that prunes and freezes.
    let prune = 0x10;
    let vacuum = 0x20;
    let freeze = 0x30;
    let visible = 0x40;
    let lock_updated = 0x60;
    let lock = 0x60;
    let image_for_hint = 0xa0;
    [
        (RM_HEAP2_ID, prune),
        (RM_HEAP2_ID, vacuum),
        (RM_HEAP2_ID, freeze),
        (RM_HEAP2_ID, visible),
        (RM_HEAP2_ID, lock_updated),
        (RM_HEAP_ID, lock),
        (RM_XLOG_ID, image_for_hint),
    ]
};

pub fn file_node(relation: &pg_sys::RelationData) -> u32 {
    cfg_select! {
        feature = "pg15" => relation.rd_node.relNode.to_u32(),
        _ => relation.rd_locator.relNumber.to_u32(),
    }
}

/// The counts of sequential scans, and of the rows that they have read.
pub fn scan_counters(status: &mut pg_sys::PgStat_TableStatus) -> (&mut i64, &mut i64) {
    cfg_select! {
        feature = "pg15" => (&mut status.t_counts.t_numscans, &mut status.t_counts.t_tuples_returned),
        _ => (&mut status.counts.numscans, &mut status.counts.tuples_returned),
    }
}

/// The database and the file node that a block reference names.
pub fn referenced_file(block: &pg_sys::DecodedBkpBlock) -> (u32, u32) {
    cfg_select! {
        feature = "pg15" => (block.rnode.dbNode.to_u32(), block.rnode.relNode.to_u32()),
        _ => (block.rlocator.dbOid.to_u32(), block.rlocator.relNumber.to_u32()),
    }
}

/// # Safety
/// `descriptor` is valid, and stays so for `'a`.
pub unsafe fn attributes<'a>(descriptor: pg_sys::TupleDesc) -> &'a [pg_sys::FormData_pg_attribute] {
    // SAFETY: the caller's contract. From 18 on, the attributes follow their compact forms.
    unsafe {
        let count = (*descriptor).natts as usize;
        let first: *const pg_sys::FormData_pg_attribute = cfg_select! {
            feature = "pg18" => (&raw const (*descriptor).compact_attrs).cast::<pg_sys::CompactAttribute>().add(count).cast(),
            _ => (&raw const (*descriptor).attrs).cast(),
        };
        std::slice::from_raw_parts(first, count)
    }
}

pub fn owns_table(table: Oid) -> bool {
    // SAFETY: raises an error for an unknown OID.
    unsafe {
        cfg_select! {
            feature = "pg15" => pg_sys::pg_class_ownercheck(table, pg_sys::GetUserId()),
            _ => pg_sys::object_ownercheck(pg_sys::RelationRelationId, table, pg_sys::GetUserId()),
        }
    }
}

/// Whether VACUUM may remove rows that a snapshot still sees, which only a heap scan can notice.
pub fn snapshots_expire() -> bool {
    cfg_select! {
        // SAFETY: reads a setting.
        any(feature = "pg15", feature = "pg16") => { unsafe { pg_sys::old_snapshot_threshold >= 0 } }
        _ => false,
    }
}

server_functions! { fn pg_newlocale_from_collation(collation: Oid) -> *const c_void; }

pub fn is_c_collation(collation: Oid) -> bool {
    cfg_select! {
        feature = "pg18" => {
            /// The start of `pg_locale_struct`.
            #[repr(C)]
            struct Locale {
                provider: u8,
                is_deterministic: bool,
                collates_as_c: bool,
            }
            // SAFETY: raises an error for an unknown OID, and otherwise returns a cached entry.
            collation != Oid::INVALID && unsafe { (*pg_newlocale_from_collation(collation).cast::<Locale>()).collates_as_c }
        }
        _ => {
            server_functions! { fn lc_collate_is_c(collation: Oid) -> bool; }
            // SAFETY: raises an error for an unknown OID.
            unsafe { lc_collate_is_c(collation) }
        }
    }
}

/// ICU's part of `pg_locale_struct`, from which `evaluate::compare` works too.
///
/// # Safety
/// The collation is one of ICU's.
pub unsafe fn icu_collator(collation: Oid) -> Collator {
    #[repr(C)]
    struct Locale {
        flags: [u8; 8],
        #[cfg(feature = "pg18")]
        methods: *const c_void,
        name: *const c_char,
        collator: *const c_void,
    }
    // SAFETY: the caller's contract. The server keeps the entry, and its collator, until the process ends.
    unsafe {
        let locale = &*pg_newlocale_from_collation(collation).cast::<Locale>();
        Collator::new(CStr::from_ptr(locale.name), locale.collator)
    }
}

/// The file node of the page in a shared buffer.
pub fn buffered_file(buffer: &pg_sys::BufferTag) -> u32 {
    cfg_select! {
        feature = "pg15" => buffer.rnode.relNode.to_u32(),
        _ => buffer.relNumber.to_u32(),
    }
}

/// # Safety
/// `query` has been started and not yet run.
pub unsafe fn run_to_end(query: *mut pg_sys::QueryDesc) {
    let forward = pg_sys::ScanDirection::ForwardScanDirection;
    cfg_select! {
        feature = "pg18" => {
            server_functions! { fn standard_ExecutorRun(query: *mut pg_sys::QueryDesc, direction: i32, count: u64); }
            // SAFETY: the caller's contract.
            unsafe { standard_ExecutorRun(query, forward, 0) }
        }
        _ => {
            server_functions! { fn standard_ExecutorRun(query: *mut pg_sys::QueryDesc, direction: i32, count: u64, once: bool); }
            // SAFETY: the caller's contract.
            unsafe { standard_ExecutorRun(query, forward, 0, true) }
        }
    }
}

/// # Safety
/// `handler` is one of PostgreSQL's own.
pub unsafe fn handle_signal(signal: c_int, handler: unsafe extern "C-unwind" fn(c_int)) {
    // SAFETY: the caller's contract.
    unsafe {
        cfg_select! {
            feature = "pg18" => pg_sys::pqsignal_be(signal, Some(handler)),
            _ => { pg_sys::pqsignal(signal, Some(handler)); }
        }
    }
}

/// The wait event of a name. Before 17, all those of extensions are called `Extension`.
pub fn wait_event(_name: &CStr) -> u32 {
    cfg_select! {
        any(feature = "pg15", feature = "pg16") => pg_sys::PG_WAIT_EXTENSION,
        _ => {
            server_functions! { fn WaitEventExtensionNew(name: *const std::ffi::c_char) -> u32; }
            // SAFETY: the name is copied.
            unsafe { WaitEventExtensionNew(_name.as_ptr()) }
        }
    }
}

/// Takes a query, the count of rows that are asked for, and what runs it.
type AroundRun = unsafe fn(*mut pg_sys::QueryDesc, u64, &dyn Fn());

macro_rules! hook_executor {
    ($($more:ident: $ty:ty)?) => {
        /// Passes each run of the executor through `around`, and then on to the hook before it.
        pub(super) fn hook_executor(around: AroundRun) {
            use pg_sys::{ExecutorRun_hook_type, QueryDesc};
            static HOOKS: std::sync::OnceLock<(AroundRun, ExecutorRun_hook_type)> = std::sync::OnceLock::new();
            unsafe extern "C-unwind" {
                fn standard_ExecutorRun(query: *mut QueryDesc, direction: i32, count: u64 $(, $more: $ty)?);
            }
            unsafe extern "C-unwind" fn run(query: *mut QueryDesc, direction: i32, count: u64 $(, $more: $ty)?) {
                let Some((around, earlier)) = HOOKS.get() else { return };
                let next = earlier.unwrap_or(standard_ExecutorRun);
                // SAFETY: these are the executor's arguments, and an error may jump over this frame.
                unsafe { around(query, count, &|| next(query, direction, count $(, $more)?)) }
            }
            // SAFETY: the postmaster runs this once, while it loads the library.
            HOOKS.get_or_init(|| (around, unsafe { (&raw mut pg_sys::ExecutorRun_hook).replace(Some(run)) }));
        }
    };
}
cfg_select! {
    feature = "pg18" => { hook_executor!(); }
    _ => { hook_executor!(once: bool); }
}
