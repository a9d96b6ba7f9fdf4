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
