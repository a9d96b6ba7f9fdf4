//! The list of loaded tables, which `offload.loaded` shows.
//!
//! Each entry is a security label on its table. So it is dumped, restored and dropped with that table, and no
//! publication sends it to a subscriber.

use std::ffi::CString;

use pgrx::pg_sys::{self, Datum, Oid};

use super::label;
use super::list_table::ListTable;
use super::relation::Opened;

/// The relation `offload.loaded`, if the extension exists in this database.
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
#[derive(Clone, PartialEq)]
pub struct Listing {
    pub table: Oid,
    /// The names of the loaded columns, unless that is all of them.
    pub columns: Option<Vec<CString>>,
    /// Whether `offload.auto_load` has loaded it, and may evict it.
    pub is_automatic: bool,
}

impl Listing {
    /// # Safety
    /// `row` has the form of `descriptor`, which starts with the three columns of `offload.loaded`.
    pub(super) unsafe fn of(row: pg_sys::HeapTuple, descriptor: pg_sys::TupleDesc) -> Self {
        // SAFETY: the caller's contract.
        unsafe {
            let count = (*descriptor).natts as usize;
            let mut values = vec![Datum::null(); count];
            let mut nulls = vec![true; count];
            pg_sys::heap_deform_tuple(row, descriptor, values.as_mut_ptr(), nulls.as_mut_ptr());
            Self {
                table: (values[0].value() as u32).into(),
                columns: (!nulls[1]).then(|| strings(values[1])).flatten(),
                is_automatic: !nulls[2] && values[2].value() as u8 != 0,
            }
        }
    }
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

/// It is read and written as a catalog is. So no privilege, trigger, search path or isolation level comes into play.
pub struct List {
    before_update: Option<ListTable>,
}

impl List {
    pub fn open() -> Option<Self> {
        let table = list_table()?;
        // SAFETY: takes any OID.
        let is_view = unsafe { pg_sys::get_rel_relkind(table) } as u8 == pg_sys::RELKIND_VIEW;
        Some(Self { before_update: if is_view { None } else { Some(ListTable(Opened::briefly(table)?)) } })
    }

    pub fn rows(&self) -> Vec<Listing> {
        let mut rows = label::all();
        rows.extend(self.before_update.iter().flat_map(ListTable::rows));
        rows
    }

    pub fn find(&self, table: Oid) -> Option<Listing> {
        let in_table = || self.before_update.iter().flat_map(ListTable::rows).find(|row| row.table == table);
        label::of(table).or_else(in_table)
    }

    /// The caller keeps others from changing the same table's entry.
    pub fn remove(&self, table: Oid) {
        if label::of(table).is_some() {
            label::set(table, None);
        }
        self.forget_dropped(table);
    }

    /// For a table that is being dropped, whose label PostgreSQL removes.
    pub fn forget_dropped(&self, table: Oid) {
        self.before_update.iter().for_each(|list| list.remove(table));
    }

    /// Adds an entry, or replaces it. The caller keeps others from doing the same.
    pub fn put(&self, listing: &Listing) {
        let Some(list) = &self.before_update else { return label::set(listing.table, Some(listing)) };
        self.remove(listing.table);
        list.insert(listing);
    }
}
