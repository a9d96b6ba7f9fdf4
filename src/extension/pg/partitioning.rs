//! How a table is divided among its immediate partitions.

use offload_plan::Value;
use pgrx::pg_sys::{self, Oid, SysCacheIdentifier};

use super::datum::{SqlType, elements};
use super::relation::Relation;

/// Columns of `pg_partitioned_table`, with their types.
const KEY_COLUMNS: (i16, Oid) = (5, pg_sys::INT2VECTOROID);
const KEY_CLASSES: (i16, Oid) = (6, pg_sys::OIDVECTOROID);
const KEY_COLLATIONS: (i16, Oid) = (7, pg_sys::OIDVECTOROID);

impl Relation {
    /// Precondition: the table is partitioned.
    fn key_numbers(self, (column, ty): (i16, Oid)) -> Vec<i64> {
        let cache = SysCacheIdentifier::PARTRELID as i32;
        // SAFETY: the row exists, and its column is a vector of that type, which is read before the row is released.
        let values = unsafe {
            let row = pg_sys::SearchSysCache1(cache, self.oid().into());
            assert!(!row.is_null(), "a partitioned table has a key");
            let values = elements(pg_sys::SysCacheGetAttr(cache, row, column, &mut false), ty);
            pg_sys::ReleaseSysCache(row);
            values
        };
        let number = |value| if let Value::Int(number) = value { Some(number) } else { None };
        values.into_iter().flat_map(|(_, values)| values).filter_map(number).collect()
    }

    /// The columns of its key, if rows that are equal in all of them are in one partition.
    pub fn partition_key(self) -> Option<Vec<i16>> {
        self.is_partitioned().then_some(())?;
        let key: Vec<i16> = self.key_numbers(KEY_COLUMNS).into_iter().map(|attnum| attnum as i16).collect();
        let is_usual = |class: &i64| *class < pg_sys::FirstNormalObjectId.into();
        (!key.contains(&0) && self.key_numbers(KEY_CLASSES).iter().all(is_usual)).then_some(key)
    }

    fn partition_list(self) -> &'static pg_sys::PartitionDescData {
        // SAFETY: the table is partitioned. An outdated list lasts as long as the table is open.
        unsafe { &*pg_sys::RelationGetPartitionDesc(self.raw(), false) }
    }

    /// In the order of their bounds. Precondition: the table is partitioned.
    pub fn partitions(self) -> Vec<Oid> {
        let list = self.partition_list();
        // SAFETY: there are that many.
        (0..list.nparts as usize).map(|at| unsafe { *list.oids.add(at) }).collect()
    }

    /// Whether a key leads to the same place among the `partitions` of both.
    pub fn is_partitioned_like(self, other: Self) -> bool {
        let types = |table: Self| -> Option<Vec<SqlType>> {
            table.partition_key()?.into_iter().map(|attnum| Some(table.attribute(attnum)?.sql)).collect()
        };
        let Some(key) = types(self).filter(|key| types(other).as_ref() == Some(key)) else { return false };
        let mut lengths: Vec<i16> = key.iter().map(|sql| sql.len).collect();
        let mut by_value: Vec<bool> = key.iter().map(|sql| sql.by_value).collect();
        let [own, theirs] = [self, other].map(|table| table.partition_list().boundinfo);
        [KEY_CLASSES, KEY_COLLATIONS].into_iter().all(|it| self.key_numbers(it) == other.key_numbers(it))
            && !own.is_null()
            && !theirs.is_null()
            // SAFETY: both tables have bounds, of these types.
            && unsafe {
                pg_sys::partition_bounds_equal(key.len() as i32, lengths.as_mut_ptr(), by_value.as_mut_ptr(), own, theirs)
            }
    }
}
