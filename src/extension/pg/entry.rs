//! Parts of a range table that every version makes alike.

use std::ffi::CString;

use pgrx::pg_sys::{self, RTEKind, RangeTblEntry};

use super::c_string;
use super::node::{Node, Ptr, list_of, make};

/// An entry that keeps a place in a range table.
pub fn vacant_entry() -> Ptr<RangeTblEntry> {
    make(RangeTblEntry { rtekind: RTEKind::RTE_RESULT, eref: alias("*RESULT*", []), ..Default::default() })
}

pub(super) fn alias(name: &str, columns: impl IntoIterator<Item = CString>) -> *mut pg_sys::Alias {
    // SAFETY: the strings are copied.
    unsafe {
        let columns = columns
            .into_iter()
            .map(|name| Ptr::<Node>::of(pg_sys::makeString(pg_sys::pstrdup(name.as_ptr()))));
        pg_sys::makeAlias(c_string(name).as_ptr(), list_of(columns))
    }
}

/// An entry for rows that the translator has under a number. No other code may read it.
pub fn numbered_entry(number: usize, name: &str, columns: Vec<CString>) -> Ptr<RangeTblEntry> {
    let rtekind = RTEKind::RTE_NAMEDTUPLESTORE;
    make(RangeTblEntry {
        rtekind,
        enrtuples: number as f64,
        eref: alias(name, columns),
        ..Default::default()
    })
}

impl Ptr<RangeTblEntry> {
    /// That of `numbered_entry`.
    pub fn number(self) -> Option<usize> {
        (self.rtekind == RTEKind::RTE_NAMEDTUPLESTORE && self.enrname.is_null())
            .then_some(self.enrtuples as usize)
    }
}
