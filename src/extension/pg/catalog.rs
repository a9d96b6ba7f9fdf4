//! Look-ups in the system catalogs, and the rows of the extension's own table.

use std::cmp::Ordering;
use std::ffi::{CStr, CString};

use offload_plan::{Charset, Compare};
use pgrx::pg_sys::{self, Datum, Oid, SysCacheIdentifier};

use super::datum::SqlType;
use super::error::{Code, Report};
use super::node::Ptr;
use super::relation::{Opened, Relation};
use super::snapshot::Snapshot;
use super::{string, version};
pub use version::{owns_table, snapshots_expire};

pub fn type_name(oid: Oid) -> String {
    // SAFETY: raises an error for an unknown OID.
    unsafe { string(pg_sys::format_type_be(oid)) }
}

pub fn function_name(oid: Oid) -> String {
    // SAFETY: takes any OID.
    unsafe { string(pg_sys::format_procedure(oid)) }
}

pub fn relation_name(oid: Oid) -> String {
    // SAFETY: returns null for an unknown OID.
    unsafe { string(pg_sys::get_rel_name(oid)) }
}

pub fn database_exists(oid: u32) -> bool {
    // SAFETY: returns null for an unknown OID.
    !unsafe { pg_sys::get_database_name(oid.into()) }.is_null()
}

/// Raises the error that PostgreSQL's executor would for a function that the user may not call.
pub fn check_may_execute(function: Oid) {
    if !version::may_execute(function) {
        // SAFETY: the function exists.
        let name = unsafe { string(pg_sys::get_func_name(function)) };
        Report::new(Code::ERRCODE_INSUFFICIENT_PRIVILEGE, format!("permission denied for function {name}"))
            .raise();
    }
}

/// Whether the user may see figures about all of a table's rows, or one column's, as in `pg_stats`.
pub fn may_inspect(table: Oid, attnum: Option<i16>) -> bool {
    // SAFETY: the caller has the table open.
    unsafe {
        let (user, allowed) = (pg_sys::GetUserId(), pg_sys::AclResult::ACLCHECK_OK);
        let may_read = pg_sys::pg_class_aclcheck(table, user, pg_sys::ACL_SELECT) == allowed
            || attnum.is_some_and(|attnum| {
                pg_sys::pg_attribute_aclcheck(table, attnum, user, pg_sys::ACL_SELECT) == allowed
            });
        let hides_rows = pg_sys::check_enable_rls(table, Oid::INVALID, true)
            == pg_sys::CheckEnableRlsResult::RLS_ENABLED as i32;
        (may_read && !hides_rows)
            || owns_table(table)
            || (attnum.is_none() && pg_sys::has_privs_of_role(user, pg_sys::ROLE_PG_READ_ALL_STATS.into()))
    }
}

/// ANALYZE's count of a column's distinct values, or a negative fraction of the rows.
pub fn distinct_values(table: Oid, attnum: i16, inherited: bool) -> Option<f64> {
    let cache = SysCacheIdentifier::STATRELATTINH as i32;
    // SAFETY: the row is of `pg_statistic`, and is read before it is released.
    unsafe {
        let row = pg_sys::SearchSysCache3(cache, table.into(), attnum.into(), inherited.into());
        (!row.is_null()).then_some(())?;
        let distinct = (*pg_sys::heap_tuple_get_struct::<pg_sys::FormData_pg_statistic>(row)).stadistinct;
        pg_sys::ReleaseSysCache(row);
        (distinct != 0.0).then_some(distinct.into())
    }
}

fn ordering_of(ty: SqlType) -> &'static pg_sys::TypeCacheEntry {
    let wanted = pg_sys::TYPECACHE_BTREE_OPFAMILY
        | pg_sys::TYPECACHE_EQ_OPR
        | pg_sys::TYPECACHE_LT_OPR
        | pg_sys::TYPECACHE_GT_OPR;
    // SAFETY: the type cache raises an error for an unknown OID, and never frees an entry.
    unsafe { &*pg_sys::lookup_type_cache(ty.oid.into(), wanted as i32) }
}

/// What an operator means, if it is one of the built-in comparisons of `left`'s default ordering.
pub fn comparison(operator: Oid, left: SqlType) -> Option<Compare> {
    let family = ordering_of(left).btree_opf;
    // SAFETY: both take any OID.
    let strategy = |operator: Oid| unsafe { pg_sys::get_op_opfamily_strategy(operator, family) } as u32;
    match strategy(operator) {
        _ if operator.to_u32() >= pg_sys::FirstGenbkiObjectId => None,
        pg_sys::BTLessStrategyNumber => Some(Compare::Lt),
        pg_sys::BTLessEqualStrategyNumber => Some(Compare::Le),
        pg_sys::BTEqualStrategyNumber => Some(Compare::Eq),
        pg_sys::BTGreaterEqualStrategyNumber => Some(Compare::Ge),
        pg_sys::BTGreaterStrategyNumber => Some(Compare::Gt),
        // SAFETY: takes any OID.
        _ => (strategy(unsafe { pg_sys::get_negator(operator) }) == pg_sys::BTEqualStrategyNumber)
            .then_some(Compare::Ne),
    }
}

/// The function behind an operator.
pub fn operator_function(operator: Oid) -> Oid {
    // SAFETY: takes any OID.
    unsafe { pg_sys::get_opcode(operator) }
}

/// Whether strings under a collation are equal only if their bytes are.
pub fn is_deterministic(collation: Oid) -> bool {
    // SAFETY: raises an error for an unknown OID.
    collation != Oid::INVALID && unsafe { pg_sys::get_collation_isdeterministic(collation) }
}

pub fn orders_by_bytes(collation: Oid) -> bool {
    // SAFETY: raises an error for an unknown OID.
    unsafe { version::lc_collate_is_c(collation) }
}

pub fn collate(collation: Oid, a: &[u8], b: &[u8]) -> Ordering {
    // SAFETY: the function reads no more than the lengths say.
    unsafe {
        pg_sys::varstr_cmp(a.as_ptr().cast(), a.len() as i32, b.as_ptr().cast(), b.len() as i32, collation)
    }
    .cmp(&0)
}

/// How the database's encoding splits bytes into characters, if the engine knows.
pub fn charset() -> Option<Charset> {
    // SAFETY: both read a global.
    match unsafe { (pg_sys::GetDatabaseEncoding(), pg_sys::pg_database_encoding_max_length()) } {
        (_, 1) => Some(Charset::SingleByte),
        (encoding, _) => (encoding == pg_sys::pg_enc::PG_UTF8 as i32).then_some(Charset::Utf8),
    }
}

/// The table `offload.loaded`, if the extension exists in this database.
pub fn list_table() -> Option<Oid> {
    // SAFETY: each takes any name, and returns no OID for an unknown one.
    unsafe {
        let schema = pg_sys::get_namespace_oid(c"offload".as_ptr(), true);
        let table = pg_sys::get_relname_relid(c"loaded".as_ptr(), schema);
        (table != Oid::INVALID).then_some(())?;
        let extension = pg_sys::getExtensionOfObject(pg_sys::RelationRelationId, table);
        (extension != Oid::INVALID && extension == pg_sys::get_extension_oid(c"pg_offload".as_ptr(), true))
            .then_some(table)
    }
}

/// A row of `offload.loaded`: a table, and the names of its loaded columns unless that is all of them.
pub type Listing = (Oid, Option<Vec<CString>>);

/// The strings of a `text[]`; nothing for a null among them.
///
/// # Safety
/// `array` is a value of that type.
pub(super) unsafe fn strings(array: Datum) -> Option<Vec<CString>> {
    // SAFETY: the caller's contract.
    let constant: Ptr<pg_sys::Const> = unsafe {
        Ptr::of(pg_sys::makeConst(pg_sys::TEXTARRAYOID, -1, Oid::INVALID, -1, array, false, false))
    };
    let string =
        |value| if let offload_plan::Value::Text(bytes) = value { CString::new(bytes).ok() } else { None };
    constant.elements()?.1.into_iter().map(string).collect()
}

/// `offload.loaded`, which is read and written directly, as a catalog is. So no privilege, trigger,
/// search path or isolation level comes into play.
pub struct List(Opened);

impl List {
    pub fn open() -> Option<Self> {
        list_table().and_then(Opened::briefly).map(Self)
    }

    pub fn is_untouched(&self) -> bool {
        self.0.blocks() == 0
    }

    /// Visits the latest version of each row.
    fn scan(&self, mut visit: impl FnMut(pg_sys::HeapTuple, Listing)) {
        let relation: Relation = *self.0;
        // SAFETY: the table has the two columns that the extension's script gave it. `SnapshotSelf` takes no
        // predicate lock, and unlike a transaction's snapshot it sees what was committed before a lock wait.
        Snapshot::with_latest(|_| unsafe {
            let (descriptor, latest) = ((*relation.raw()).rd_att, &raw mut pg_sys::SnapshotSelfData);
            let scan = pg_sys::systable_beginscan(
                relation.raw(),
                Oid::INVALID,
                false,
                latest,
                0,
                std::ptr::null_mut(),
            );
            while let Some(row) = pg_sys::systable_getnext(scan).as_mut() {
                let (mut values, mut nulls) = (
                    vec![Datum::null(); relation.descriptors().len()],
                    vec![true; relation.descriptors().len()],
                );
                pg_sys::heap_deform_tuple(row, descriptor, values.as_mut_ptr(), nulls.as_mut_ptr());
                visit(
                    row,
                    ((values[0].value() as u32).into(), (!nulls[1]).then(|| strings(values[1])).flatten()),
                );
            }
            pg_sys::systable_endscan(scan);
        });
    }

    pub fn rows(&self) -> Vec<Listing> {
        let mut rows = Vec::new();
        self.scan(|_, listing| rows.push(listing));
        rows
    }

    /// The caller keeps others from changing the same table's row.
    pub fn remove(&self, table: Oid) {
        let mut found = Vec::new();
        // SAFETY: the row is valid during the visit.
        self.scan(|row, (listed, _)| found.extend((listed == table).then(|| unsafe { (*row).t_self })));
        // SAFETY: each is the place of a live row.
        found
            .iter_mut()
            .for_each(|place| unsafe { self.write(|list| pg_sys::CatalogTupleDelete(list, place)) });
    }

    pub fn insert(&self, table: Oid, columns: Option<&[CString]>) {
        // SAFETY: the values are of the table's two column types.
        unsafe {
            let text = |name: &CString| Datum::from(pg_sys::cstring_to_text(name.as_ptr()));
            let mut names: Vec<Datum> = columns.unwrap_or_default().iter().map(text).collect();
            let array = pg_sys::construct_array(
                names.as_mut_ptr(),
                names.len() as i32,
                pg_sys::TEXTOID,
                -1,
                false,
                b'i' as _,
            );
            let (mut values, mut nulls) = ([table.into(), array.into()], [false, columns.is_none()]);
            assert_eq!(self.0.descriptors().len(), values.len());
            self.write(|list| {
                pg_sys::CatalogTupleInsert(
                    list,
                    pg_sys::heap_form_tuple((*list).rd_att, values.as_mut_ptr(), nulls.as_mut_ptr()),
                );
            });
        }
    }

    fn write(&self, change: impl FnOnce(pg_sys::Relation)) {
        // SAFETY: takes a writer's lock on an open table, until the transaction ends.
        unsafe { pg_sys::LockRelationOid(self.0.oid(), pg_sys::RowExclusiveLock as i32) };
        Snapshot::with_latest(|_| change(self.0.raw()));
    }
}

/// A column's name before and after the current command, which has just altered it.
pub fn column_names_around(table: Oid, attnum: i16) -> Option<(CString, CString)> {
    // SAFETY: `get_attname` returns null for an unknown column, and sees the change once the counter moves.
    unsafe {
        let name =
            || pg_sys::get_attname(table, attnum, true).as_ref().map(|name| CStr::from_ptr(name).to_owned());
        let before = name()?;
        pg_sys::CommandCounterIncrement();
        Some((before, name()?))
    }
}
