//! The rows of the extension's own table.

use std::ffi::CString;

use pgrx::pg_sys::{self, Datum, Oid};

use super::relation::{Opened, Relation};
use super::snapshot::Snapshot;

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

/// A row of `offload.loaded`.
#[derive(PartialEq)]
pub struct Listing {
    pub table: Oid,
    /// The names of the loaded columns, unless that is all of them.
    pub columns: Option<Vec<CString>>,
    /// Whether `offload.auto_load` has loaded it, and may evict it.
    pub is_automatic: bool,
}

/// The strings of a `text[]`; nothing for a null among them.
///
/// # Safety
/// `array` is a value of that type.
pub(super) unsafe fn strings(array: Datum) -> Option<Vec<CString>> {
    let string =
        |value| if let offload_plan::Value::Text(bytes) = value { CString::new(bytes).ok() } else { None };
    // SAFETY: the caller's contract.
    unsafe { super::datum::elements(array, pg_sys::TEXTARRAYOID) }?.1.into_iter().map(string).collect()
}

pub(super) fn text_array(strings: &[CString]) -> Datum {
    // SAFETY: the elements are texts, and are copied.
    unsafe {
        let mut texts: Vec<Datum> =
            strings.iter().map(|string| pg_sys::cstring_to_text(string.as_ptr()).into()).collect();
        pg_sys::construct_array(texts.as_mut_ptr(), texts.len() as i32, pg_sys::TEXTOID, -1, false, b'i' as _)
            .into()
    }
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
        // SAFETY: the table has the three columns that the extension's script gave it. `SnapshotSelf` takes no
        // predicate lock, and unlike a transaction's snapshot it sees what was committed before a lock wait.
        Snapshot::with_some(|| unsafe {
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
                let (table, columns) =
                    ((values[0].value() as u32).into(), (!nulls[1]).then(|| strings(values[1])).flatten());
                visit(row, Listing { table, columns, is_automatic: values[2].value() as u8 != 0 });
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
        self.scan(|row, listed| found.extend((listed.table == table).then(|| unsafe { (*row).t_self })));
        // SAFETY: each is the place of a live row.
        found
            .iter_mut()
            .for_each(|place| unsafe { self.write(|list| pg_sys::CatalogTupleDelete(list, place)) });
    }

    pub fn insert(&self, Listing { table, columns, is_automatic }: &Listing) {
        // SAFETY: the values are of the table's column types.
        unsafe {
            let (mut values, mut nulls) = (
                [(*table).into(), text_array(columns.as_deref().unwrap_or_default()), (*is_automatic).into()],
                [false, columns.is_none(), false],
            );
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
        Snapshot::with_some(|| change(self.0.raw()));
    }
}
