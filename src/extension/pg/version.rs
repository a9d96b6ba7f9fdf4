//! All that differs between PostgreSQL's major versions. This is the form for 15.

use pgrx::pg_sys::{self, Oid};

use super::error::server_functions;

server_functions! {
    fn lc_collate_is_c(collation: Oid) -> bool;
    fn flatten_join_alias_vars(query: *mut pg_sys::Query, node: *mut pg_sys::Node) -> *mut pg_sys::Node;
    fn standard_ExecutorRun(query: *mut pg_sys::QueryDesc, direction: i32, count: u64, once: bool);
}

/// Kinds of WAL record that change no tuple's visibility, by resource manager.
pub const HARMLESS_RECORDS: [(u32, u8); 7] = {
    use pg_sys::RmgrIds::{RM_HEAP_ID, RM_HEAP2_ID, RM_XLOG_ID};
    let (prune, vacuum, freeze, visible, lock_updated) = (0x10, 0x20, 0x30, 0x40, 0x60);
    let (lock, image_for_hint) = (0x60, 0xa0);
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
    relation.rd_node.relNode.to_u32()
}

/// The database and the file node that a block reference names.
pub fn referenced_file(block: &pg_sys::DecodedBkpBlock) -> (u32, u32) {
    (block.rnode.dbNode.to_u32(), block.rnode.relNode.to_u32())
}

pub fn owns_table(table: Oid) -> bool {
    // SAFETY: raises an error for an unknown OID.
    unsafe { pg_sys::pg_class_ownercheck(table, pg_sys::GetUserId()) }
}

pub fn may_execute(function: Oid) -> bool {
    // SAFETY: raises an error for an unknown OID.
    let result = unsafe { pg_sys::pg_proc_aclcheck(function, pg_sys::GetUserId(), pg_sys::ACL_EXECUTE) };
    result == pg_sys::AclResult::ACLCHECK_OK
}

/// Whether VACUUM may remove rows that a snapshot still sees, which only a heap scan can notice.
pub fn snapshots_expire() -> bool {
    // SAFETY: reads a setting.
    unsafe { pg_sys::old_snapshot_threshold >= 0 }
}
