//! Open relations.

use std::ffi::{CStr, CString};
use std::ops::Deref;
use std::ptr::NonNull;

use offload_plan::Value;
use pgrx::pg_sys::{self, LOCKMODE, Oid};

use super::datum::SqlType;
use super::error::server_functions;
use super::node::cells;
use super::node::{Node, Ptr};
use super::{string, version};

const READ: LOCKMODE = pg_sys::AccessShareLock as LOCKMODE;
const NO_LOCK: LOCKMODE = pg_sys::NoLock as LOCKMODE;

/// A relation that is open for as long as this is used.
#[derive(Clone, Copy)]
pub struct Relation(NonNull<pg_sys::RelationData>);

/// Closes its relation when dropped.
pub struct Opened {
    relation: Relation,
    release: LOCKMODE,
}

#[derive(Debug, Clone)]
pub struct Attribute {
    pub attnum: i16,
    pub name: CString,
    pub sql: SqlType,
}

impl Opened {
    /// Opens a relation that exists, with a reader's lock until the transaction ends.
    pub fn locked(oid: Oid) -> Option<Self> {
        // SAFETY: takes any OID.
        let relation = NonNull::new(unsafe { pg_sys::try_relation_open(oid, READ) })?;
        Some(Self { relation: Relation(relation), release: NO_LOCK })
    }

    /// Like `locked`, but the lock goes when the relation is closed.
    pub fn briefly(oid: Oid) -> Option<Self> {
        let mut opened = Self::locked(oid)?;
        opened.release = READ;
        Some(opened)
    }

    /// Like `briefly`, but gives up if it would have to wait.
    pub fn if_free(oid: Oid) -> Option<Self> {
        // SAFETY: takes any OID, and gives back the one lock that it took.
        unsafe {
            pg_sys::ConditionalLockRelationOid(oid, READ).then_some(())?;
            let opened = Self::briefly(oid);
            pg_sys::UnlockRelationOid(oid, READ);
            opened
        }
    }

    /// Hands the closing over to the caller, or else to the abort of the transaction.
    pub(super) fn leak(self) -> Relation {
        std::mem::ManuallyDrop::new(self).relation
    }
}

impl Deref for Opened {
    type Target = Relation;

    fn deref(&self) -> &Relation {
        &self.relation
    }
}

impl Drop for Opened {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            // SAFETY: this is the one close of the open.
            unsafe { pg_sys::relation_close(self.relation.raw(), self.release) };
        }
    }
}

/// A table and its partitions and children at any depth. With `lock`, each gets a reader's lock.
pub fn family(table: Oid, lock: bool) -> Vec<Oid> {
    server_functions! {
        fn find_all_inheritors(parent: Oid, mode: LOCKMODE, parents: *mut *mut pg_sys::List) -> *mut pg_sys::List;
    }
    // SAFETY: the function returns a list of OIDs.
    unsafe {
        if !pg_sys::SearchSysCacheExists(
            pg_sys::SysCacheIdentifier::RELOID as i32,
            table.into(),
            0.into(),
            0.into(),
            0.into(),
        ) {
            return Vec::new();
        }
        let list = find_all_inheritors(table, if lock { READ } else { NO_LOCK }, std::ptr::null_mut());
        cells(list).iter().map(|cell| cell.oid_value).collect()
    }
}

impl Relation {
    pub(super) fn raw(self) -> pg_sys::Relation {
        self.0.as_ptr()
    }

    fn data(&self) -> &pg_sys::RelationData {
        // SAFETY: an open relation stays in place.
        unsafe { self.0.as_ref() }
    }

    fn class(&self) -> &pg_sys::FormData_pg_class {
        // SAFETY: every relation has its row of `pg_class`.
        unsafe { &*self.data().rd_rel }
    }

    /// Valid until the next lock is taken.
    pub(super) fn descriptors(&self) -> &[pg_sys::FormData_pg_attribute] {
        // SAFETY: the descriptor has `natts` attributes.
        unsafe { version::attributes(self.data().rd_att) }
    }

    pub fn oid(self) -> Oid {
        self.data().rd_id
    }

    pub fn name(self) -> String {
        // SAFETY: a name ends with a NUL.
        unsafe { string(self.class().relname.data.as_ptr()) }
    }

    /// One of the `RELKIND_` constants.
    pub fn kind(self) -> u8 {
        self.class().relkind as u8
    }

    /// One of the `RELPERSISTENCE_` constants.
    pub fn persistence(self) -> u8 {
        self.class().relpersistence as u8
    }

    pub fn is_partitioned(self) -> bool {
        self.kind() == pg_sys::RELKIND_PARTITIONED_TABLE
    }

    /// Whether its rows are in heap pages.
    pub fn is_heap(self) -> bool {
        matches!(self.kind(), pg_sys::RELKIND_RELATION | pg_sys::RELKIND_MATVIEW)
            && self.class().relam == pg_sys::HEAP_TABLE_AM_OID
    }

    /// False for a materialized view that was never filled.
    pub fn is_populated(self) -> bool {
        self.class().relispopulated
    }

    pub fn is_temporary_elsewhere(self) -> bool {
        self.persistence() == pg_sys::RELPERSISTENCE_TEMP && !self.data().rd_islocaltemp
    }

    /// Whether it is part of the system's catalogs, which are updated in place.
    pub fn is_system(self) -> bool {
        self.oid().to_u32() < pg_sys::FirstNormalObjectId
    }

    pub fn file_node(self) -> u32 {
        version::file_node(self.data())
    }

    /// The current length of its heap.
    pub fn blocks(self) -> u32 {
        if !self.is_heap() {
            return 0;
        }
        // SAFETY: a heap has storage.
        unsafe { pg_sys::RelationGetNumberOfBlocksInFork(self.raw(), pg_sys::ForkNumber::MAIN_FORKNUM) }
    }

    /// The planner's guess at its count of rows.
    pub fn estimated_rows(self) -> f64 {
        let mut pages = 0;
        let mut rows = 0.0;
        let mut visible = 0.0;
        // SAFETY: takes any relation, and fills the three.
        unsafe {
            pg_sys::estimate_rel_size(self.raw(), std::ptr::null_mut(), &mut pages, &mut rows, &mut visible)
        };
        rows
    }

    /// Nothing for a dropped column, or a number that no column has.
    pub fn attribute(self, attnum: i16) -> Option<Attribute> {
        let found =
            self.descriptors().get(usize::try_from(attnum - 1).ok()?).filter(|it| !it.attisdropped)?;
        // SAFETY: a name ends with a NUL.
        let name = unsafe { CStr::from_ptr(found.attname.data.as_ptr()) }.to_owned();
        Some(Attribute { attnum, name, sql: SqlType::of(found.atttypid) })
    }

    pub fn is_virtual(self, attnum: i16) -> bool {
        self.descriptors().get(attnum as usize - 1).is_some_and(|column| column.attgenerated as u8 == b'v')
    }

    /// What a virtual generated column stands for, over the columns of range table entry `index`.
    pub fn virtual_column(self, attnum: i16, index: i32) -> Option<Ptr<Node>> {
        self.is_virtual(attnum).then_some(())?;
        // SAFETY: the relation is open, and the column is virtual.
        unsafe { version::generation_expression(self.raw(), attnum, index) }
    }

    pub fn attributes(self) -> Vec<Attribute> {
        (1..=self.descriptors().len() as i16).filter_map(|attnum| self.attribute(attnum)).collect()
    }

    pub fn attribute_named(self, name: &CStr) -> Option<Attribute> {
        // SAFETY: takes any name.
        self.attribute(unsafe { pg_sys::get_attnum(self.oid(), name.as_ptr()) })
    }

    /// What the column shows in rows that are older than it.
    pub fn missing_value(self, column: &Attribute) -> Value {
        let mut is_null = true;
        // SAFETY: the attribute is this relation's, and the value is of its type.
        unsafe {
            let datum = pg_sys::getmissingattr(self.data().rd_att, column.attnum.into(), &mut is_null);
            column.sql.value((!is_null).then_some(datum))
        }
    }

    /// Adds to `seq_scan` and `seq_tup_read` in the table's statistics, as `pgstat_count_heap_scan` does.
    pub fn count_reading(self, scans: u64, rows: u64) {
        // SAFETY: the entry is this process's own, and stays in place while the relation is open.
        unsafe {
            if self.data().pgstat_info.is_null() && self.data().pgstat_enabled {
                pg_sys::pgstat_assoc_relation(self.raw());
            }
            if let Some((all_scans, all_rows)) = self.data().pgstat_info.as_mut().map(version::scan_counters)
            {
                *all_scans += scans as i64;
                *all_rows += rows as i64;
            }
        }
    }

    /// Makes every process plan its statements on this table anew once the transaction commits.
    pub fn invalidate_plans(self) {
        // SAFETY: takes any open relation.
        unsafe { pg_sys::CacheInvalidateRelcache(self.raw()) };
    }
}
