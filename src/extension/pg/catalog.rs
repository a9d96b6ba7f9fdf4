//! Look-ups in the system catalogs.

use std::ffi::{CStr, CString};

use offload_plan::{Charset, Compare};
use offload_vector::values::array::Element;
use pgrx::pg_sys::{self, Oid, SysCacheIdentifier};

use super::datum::SqlType;
use super::error::server_functions;
use super::node::{Node, Ptr, list_of};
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

/// Without its schema and its arguments.
pub fn plain_function_name(oid: Oid) -> String {
    // SAFETY: returns null for an unknown OID.
    unsafe { string(pg_sys::get_func_name(oid)) }
}

pub fn relation_name(oid: Oid) -> String {
    // SAFETY: returns null for an unknown OID.
    unsafe { string(pg_sys::get_rel_name(oid)) }
}

/// What an interrupted DROP DATABASE leaves as the connection limit. Nothing can connect to such a database again.
const INVALID_DATABASE: i32 = -2;

pub fn is_valid_database(oid: u32) -> bool {
    // SAFETY: the row is of `pg_database`, and is read before it is released.
    unsafe {
        let row = pg_sys::SearchSysCache1(SysCacheIdentifier::DATABASEOID as i32, Oid::from(oid).into());
        !row.is_null() && {
            let limit = (*pg_sys::heap_tuple_get_struct::<pg_sys::FormData_pg_database>(row)).datconnlimit;
            pg_sys::ReleaseSysCache(row);
            limit != INVALID_DATABASE
        }
    }
}

/// Whether `keys`, which are columns of a query, include the primary key of `table`, which is its entry `index`.
pub fn has_primary_key(keys: Vec<Ptr<Node>>, table: Oid, index: i32) -> bool {
    server_functions! {
        fn check_functional_grouping(
            table: Oid, index: u32, depth: u32, keys: *mut pg_sys::List, constraints: *mut *mut pg_sys::List
        ) -> bool;
    }
    // SAFETY: the table is locked, and the list holds expressions.
    unsafe { check_functional_grouping(table, index as u32, 0, list_of(keys), &mut std::ptr::null_mut()) }
}

pub(super) fn privilege(bit: u32) -> pg_sys::AclMode {
    bit as _
}

pub fn user() -> Oid {
    // SAFETY: reads this process's state.
    unsafe { pg_sys::GetUserId() }
}

/// Whether the user may see a role's queries, as in `pg_stat_activity`.
pub fn may_see_activity_of(role: Oid) -> bool {
    // SAFETY: takes any OIDs.
    [role, pg_sys::ROLE_PG_READ_ALL_STATS.into()]
        .into_iter()
        .any(|role| unsafe { pg_sys::has_privs_of_role(user(), role) })
}

/// Visits the latest rows of a catalog whose columns are never null. `key` is an index, and a value of the catalog's
/// first column, with which that index starts.
pub(super) fn scan(catalog: u32, key: Option<(u32, Oid)>, mut visit: impl FnMut(&[pg_sys::Datum])) {
    let mode = pg_sys::AccessShareLock as i32;
    let mut condition = pg_sys::ScanKeyData::default();
    let (index, value) = key.unwrap_or_default();
    // SAFETY: the caller is in a transaction, and each row is read into as many places as the catalog has columns.
    super::snapshot::Snapshot::with_some(|| unsafe {
        let equal = pg_sys::BTEqualStrategyNumber as u16;
        pg_sys::ScanKeyInit(&mut condition, 1, equal, pg_sys::F_OIDEQ.into(), value.into());
        let table = pg_sys::table_open(catalog.into(), mode);
        pg_sys::InvalidateCatalogSnapshot();
        let latest = std::ptr::null_mut();
        let keys = i32::from(key.is_some());
        let scan =
            pg_sys::systable_beginscan(table, index.into(), key.is_some(), latest, keys, &mut condition);
        let columns = (*(*table).rd_att).natts as usize;
        let mut values = vec![pg_sys::Datum::null(); columns];
        let mut nulls = vec![false; columns];
        while let Some(row) = pg_sys::systable_getnext(scan).as_mut() {
            pg_sys::heap_deform_tuple(row, (*table).rd_att, values.as_mut_ptr(), nulls.as_mut_ptr());
            visit(&values);
        }
        pg_sys::systable_endscan(scan);
        pg_sys::table_close(table, mode);
    });
}

/// A table and all that it inherits from, or is a partition of.
pub fn lineage(table: Oid) -> Vec<Oid> {
    const PG_INHERITS: u32 = 2611;
    const PG_INHERITS_RELID_SEQNO_INDEX: u32 = 2680;
    let mut found = vec![table];
    let mut next = 0;
    while let Some(&child) = found.get(next) {
        scan(PG_INHERITS, Some((PG_INHERITS_RELID_SEQNO_INDEX, child)), |row| {
            let parent = Oid::from(row[1].value() as u32);
            found.extend((!found.contains(&parent)).then_some(parent));
        });
        next += 1;
    }
    found
}

/// Whether it is a table, partitioned or not, or a materialized view.
pub fn is_table(relation: Oid) -> bool {
    // SAFETY: takes any OID.
    let kind = unsafe { pg_sys::get_rel_relkind(relation) } as u8;
    matches!(kind, pg_sys::RELKIND_RELATION | pg_sys::RELKIND_PARTITIONED_TABLE | pg_sys::RELKIND_MATVIEW)
}

/// A relation's schema and its name there.
pub type FullName = (Oid, CString);

pub fn full_name(relation: Oid) -> Option<FullName> {
    // SAFETY: both take any OID.
    unsafe {
        Some((
            pg_sys::get_rel_namespace(relation),
            CStr::from_ptr(pg_sys::get_rel_name(relation).as_ref()?).into(),
        ))
    }
}

/// The name that the current command has just given a relation, which the caches do not show yet.
pub fn new_full_name(relation: Oid) -> Option<FullName> {
    let mode = pg_sys::AccessShareLock as i32;
    let mut key = pg_sys::ScanKeyData::default();
    // SAFETY: the row is one of `pg_class`, and is read before the scan ends.
    unsafe {
        pg_sys::ScanKeyInit(
            &mut key,
            1,
            pg_sys::BTEqualStrategyNumber as u16,
            pg_sys::F_OIDEQ.into(),
            relation.into(),
        );
        let table = pg_sys::table_open(pg_sys::RelationRelationId, mode);
        let own = &raw mut pg_sys::SnapshotSelfData;
        let scan = pg_sys::systable_beginscan(table, pg_sys::ClassOidIndexId.into(), true, own, 1, &mut key);
        let name = pg_sys::systable_getnext(scan).as_mut().map(|row| {
            let row = &*pg_sys::heap_tuple_get_struct::<pg_sys::FormData_pg_class>(row);
            (row.relnamespace, CStr::from_ptr(row.relname.data.as_ptr()).into())
        });
        pg_sys::systable_endscan(scan);
        pg_sys::table_close(table, mode);
        name
    }
}

fn literal(text: &CStr) -> Vec<u8> {
    // SAFETY: takes and returns a C string.
    unsafe { CStr::from_ptr(pg_sys::quote_literal_cstr(text.as_ptr())) }.to_bytes().into()
}

/// The name of an existing table as a literal, whatever the search path.
fn table_literal(table: Oid) -> Vec<u8> {
    // SAFETY: the table exists, and each function takes and returns C strings.
    literal(unsafe {
        let schema = pg_sys::get_namespace_name(pg_sys::get_rel_namespace(table));
        CStr::from_ptr(pg_sys::quote_qualified_identifier(schema, pg_sys::get_rel_name(table)))
    })
}

/// The call that loads a table, or some of its columns, for a message.
pub fn load_call(table: Oid, columns: Option<&[CString]>) -> String {
    let columns = columns.map(|names| literal(&super::label::array_text(names)));
    let args: Vec<_> = [table_literal(table)].into_iter().chain(columns).collect();
    let args = CString::new(args.join(&b", "[..])).expect("no part has a NUL");
    // SAFETY: it is a C string.
    format!("offload.load({})", unsafe { string(args.as_ptr()) })
}

/// The statement that loads some columns of a table, whatever their names and the search path.
pub fn load_command(table: Oid, columns: &[CString]) -> CString {
    let name = table_literal(table);
    let columns = columns.iter().map(|column| literal(column));
    let columns = columns.collect::<Vec<_>>().join(&b", "[..]);
    let parts: [&[u8]; 5] =
        [b"SELECT offload.load(", &name, b", ARRAY[", &columns, b"]::pg_catalog.text[]);"];
    CString::new(parts.concat()).expect("no part has a NUL")
}

/// Those that take connections and are no templates.
pub fn databases() -> Vec<u32> {
    let mut found = Vec::new();
    let mode = pg_sys::AccessShareLock as i32;
    // SAFETY: the rows are those of `pg_database`, and the caller is in a transaction.
    unsafe {
        let table = pg_sys::table_open(pg_sys::DatabaseRelationId, mode);
        let scan = pg_sys::systable_beginscan(
            table,
            Oid::INVALID,
            false,
            std::ptr::null_mut(),
            0,
            std::ptr::null_mut(),
        );
        while let Some(row) = pg_sys::systable_getnext(scan).as_mut() {
            let row = &*pg_sys::heap_tuple_get_struct::<pg_sys::FormData_pg_database>(row);
            found.extend((row.datallowconn && !row.datistemplate).then_some(row.oid.to_u32()));
        }
        pg_sys::systable_endscan(scan);
        pg_sys::table_close(table, mode);
    }
    found
}

/// ANALYZE's figure, or else a guess from the type.
pub fn average_width(table: Oid, column: &super::relation::Attribute) -> f64 {
    // SAFETY: both take any OID, and the first gives 0 without statistics.
    unsafe {
        match pg_sys::get_attavgwidth(table, column.attnum) {
            0 => pg_sys::get_typavgwidth(column.sql.oid.into(), -1).into(),
            width => width.into(),
        }
    }
}

/// Whether the user may see figures about all of a table's rows, or one column's, as in `pg_stats`.
pub fn may_inspect(table: Oid, attnum: Option<i16>) -> bool {
    // SAFETY: the caller has the table open.
    unsafe {
        let user = pg_sys::GetUserId();
        let allowed = pg_sys::AclResult::ACLCHECK_OK;
        let may_read = pg_sys::pg_class_aclcheck(table, user, privilege(pg_sys::ACL_SELECT)) == allowed
            || attnum.is_some_and(|attnum| {
                pg_sys::pg_attribute_aclcheck(table, attnum, user, privilege(pg_sys::ACL_SELECT)) == allowed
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
    let wanted = pg_sys::TYPECACHE_BTREE_OPFAMILY | pg_sys::TYPECACHE_CMP_PROC;
    // SAFETY: the type cache raises an error for an unknown OID, and never frees an entry.
    unsafe { &*pg_sys::lookup_type_cache(ty.oid.into(), wanted as i32) }
}

/// What an operator means, if it is one of the comparisons of `left`'s default ordering.
pub fn comparison(operator: Oid, left: SqlType) -> Option<Compare> {
    let family = ordering_of(left).btree_opf;
    // SAFETY: both take any OID.
    let strategy = |operator: Oid| unsafe { pg_sys::get_op_opfamily_strategy(operator, family) } as u32;
    match strategy(operator) {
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

/// Whether `evaluate::compare` can compare values of the type.
pub fn has_order(ty: SqlType) -> bool {
    ordering_of(ty).cmp_proc != Oid::INVALID
}

/// Whether it is the type of the extension citext, by the C function that orders it.
pub fn is_citext(ty: SqlType) -> bool {
    let source = super::calls::with_user_function(ordering_of(ty).cmp_proc, |row| {
        [pg_sys::Anum_pg_proc_probin, pg_sys::Anum_pg_proc_prosrc]
            .map(|column| super::calls::text_of(row, column))
    });
    ty.is_varlena()
        && source.is_some_and(|[library, symbol]| library.ends_with("citext") && symbol == "citext_cmp")
}

pub fn element_type(array: Oid) -> Option<Oid> {
    // SAFETY: takes any OID.
    Some(unsafe { pg_sys::get_base_element_type(array) }).filter(|element| *element != Oid::INVALID)
}

/// How an array type holds its elements.
pub fn element(array: Oid) -> Option<Element> {
    let oid = element_type(array)?;
    let sql = SqlType::of(oid);
    // SAFETY: the type exists, and the cache never frees an entry.
    let align = match unsafe { (*pg_sys::lookup_type_cache(oid, 0)).typalign } as u8 {
        pg_sys::TYPALIGN_CHAR => 1,
        pg_sys::TYPALIGN_SHORT => 2,
        pg_sys::TYPALIGN_INT => 4,
        _ => 8,
    };
    (sql.len >= -1).then(|| Element {
        oid: oid.to_u32(),
        logical: sql.logical,
        len: sql.len.try_into().ok(),
        align,
    })
}

pub fn is_row_type(ty: Oid) -> bool {
    // SAFETY: takes any OID.
    unsafe { pg_sys::type_is_rowtype(ty) }
}

pub fn is_volatile(function: Oid) -> bool {
    // SAFETY: raises an error for an unknown OID.
    unsafe { pg_sys::func_volatile(function) as u8 == pg_sys::PROVOLATILE_VOLATILE }
}

pub fn is_immutable(function: Oid) -> bool {
    // SAFETY: raises an error for an unknown OID.
    unsafe { pg_sys::func_volatile(function) as u8 == pg_sys::PROVOLATILE_IMMUTABLE }
}

pub fn is_strict(function: Oid) -> bool {
    // SAFETY: raises an error for an unknown OID.
    unsafe { pg_sys::func_strict(function) }
}

pub fn array_type(element: Oid) -> Option<Oid> {
    // SAFETY: takes any OID.
    Some(unsafe { pg_sys::get_array_type(element) }).filter(|array| *array != Oid::INVALID)
}

/// What a value's type and modifier come to below any domains.
pub fn base_type(ty: Oid, mut typmod: i32) -> (Oid, i32) {
    // SAFETY: raises an error for an unknown OID.
    (unsafe { pg_sys::getBaseTypeAndTypmod(ty, &mut typmod) }, typmod)
}

/// How the database's encoding splits bytes into characters, if the engine knows.
pub fn charset() -> Option<Charset> {
    // SAFETY: both read a global.
    match unsafe { (pg_sys::GetDatabaseEncoding(), pg_sys::pg_database_encoding_max_length()) } {
        (_, 1) => Some(Charset::SingleByte),
        (encoding, _) => (encoding == pg_sys::pg_enc::PG_UTF8 as i32).then_some(Charset::Utf8),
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
