//! The table in which version 0.1.0 of the extension lists the loaded tables. It serves until the update.

use pgrx::pg_sys::{self, Oid};

use super::list::{Listing, text_array};
use super::relation::{Opened, Relation};
use super::snapshot::Snapshot;

/// `offload.loaded`, which is read and written directly, as a catalog is. So no privilege, trigger,
/// search path or isolation level comes into play.
pub(super) struct ListTable(pub Opened);

impl ListTable {
    /// Visits the latest version of each row.
    fn scan(&self, mut visit: impl FnMut(pg_sys::HeapTuple, Listing)) {
        let relation: Relation = *self.0;
        // SAFETY: the table has the three columns that the extension's script gave it. `SnapshotSelf` takes no
        // predicate lock, and unlike a transaction's snapshot it sees what was committed before a lock wait.
        Snapshot::with_some(|| unsafe {
            let descriptor = (*relation.raw()).rd_att;
            let latest = &raw mut pg_sys::SnapshotSelfData;
            let scan = pg_sys::systable_beginscan(
                relation.raw(),
                Oid::INVALID,
                false,
                latest,
                0,
                std::ptr::null_mut(),
            );
            while let Some(row) = pg_sys::systable_getnext(scan).as_mut() {
                visit(row, Listing::of(row, descriptor));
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
            let mut values =
                [(*table).into(), text_array(columns.as_deref().unwrap_or_default()), (*is_automatic).into()];
            let mut nulls = [false, columns.is_none(), false];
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
        // SAFETY: makes the change visible to the next, which the same statement may make.
        unsafe { pg_sys::CommandCounterIncrement() };
    }
}
