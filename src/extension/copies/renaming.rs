//! Keeps the list of loaded tables in step with renamings.
//!
//! Tools replace a table by building another and swapping the names. So a session remembers the names that loaded
//! tables have given up in it, and a table that it renames to one of those is loaded in the same way.

use std::cell::RefCell;
use std::collections::VecDeque;

use super::removal::{self, Intent};
use crate::pg::Oid;
use crate::pg::catalog::{self, FullName};
use crate::pg::error::Report;
use crate::pg::list::{List, Listing};

/// The oldest names are forgotten beyond this many.
const REMEMBERED: usize = 1000;

thread_local! {
    static VACATED: RefCell<VecDeque<(FullName, Listing)>> = const { RefCell::new(VecDeque::new()) };
}

pub fn column_altered(table: Oid, attnum: i16) {
    if let Some(list) = List::open()
        && let Some(mut listing) = list.find(table)
        && let Some(names) = &mut listing.columns
        && let Some((before, after)) = catalog::column_names_around(table, attnum)
        && let Some(name) = names.iter_mut().find(|name| **name == before && before != after)
    {
        *name = after;
        list.put(&listing);
    }
}

/// Notes that a table is about to lose its name. What an earlier holder left, perhaps in a transaction that was
/// rolled back, no longer counts.
pub fn vacate(list: &List, table: Oid) {
    let Some(name) = catalog::full_name(table) else { return };
    let listing = list.find(table);
    VACATED.with_borrow_mut(|vacated| {
        vacated.retain(|(known, _)| *known != name);
        vacated.extend(listing.map(|listing| (name, listing)));
        vacated.drain(..vacated.len().saturating_sub(REMEMBERED));
    });
}

pub fn table_altered(table: Oid) {
    let Some(list) = catalog::is_table(table).then(List::open).flatten() else { return };
    let Some(name) =
        catalog::new_full_name(table).filter(|new| catalog::full_name(table).as_ref() != Some(new))
    else {
        return;
    };
    vacate(&list, table);
    let former = VACATED.with_borrow(|vacated| vacated.iter().find(|(known, _)| *known == name).cloned());
    if let Some((_, former)) =
        former.filter(|(_, former)| former.table != table && list.find(table).is_none())
    {
        list.put(&Listing { table, ..former });
        removal::declare(Intent::Build);
        Report::plain(format!(
            "table \"{}\" is loaded, like the table that had its name",
            name.1.to_string_lossy()
        ))
        .detail("The background worker builds its copy after the commit.")
        .notice();
    }
}
