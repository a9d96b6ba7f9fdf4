//! Which tables should have a copy: those in `offload.loaded`, and their partitions and children.

use std::collections::BTreeMap;
use std::ffi::CString;

use crate::pg::Oid;
use crate::pg::list::{List, Listing};
use crate::pg::relation::{Attribute, Relation, family};
use crate::pg::version::is_virtual;

/// The names of the columns to copy, unless that is all of them.
pub type Columns = Option<Vec<CString>>;

/// By OID. A table that is listed itself and through a parent gets the columns of both.
pub fn wanted() -> BTreeMap<u32, Columns> {
    let mut wanted = BTreeMap::<u32, Columns>::new();
    for Listing { table: listed, columns, .. } in List::open().map(|list| list.rows()).unwrap_or_default() {
        for member in family(listed, false) {
            let both = |known: &mut Columns| {
                *known = known.take().zip(columns.clone()).map(|(a, b)| [a, b].concat())
            };
            wanted.entry(member.to_u32()).and_modify(both).or_insert_with(|| columns.clone());
        }
    }
    wanted
}

/// The entry of `wanted` for one table.
pub fn wanted_for(table: Oid) -> Option<Columns> {
    wanted().remove(&table.to_u32())
}

/// Those of a table's columns that are wanted, still exist, and are stored.
pub fn attributes(relation: Relation, columns: &Columns) -> Vec<Attribute> {
    let mut attributes = relation.attributes();
    attributes.retain(|attribute| !is_virtual(relation, attribute.attnum));
    attributes.retain(|attribute| columns.as_ref().is_none_or(|names| names.contains(&attribute.name)));
    attributes
}

/// Keeps a table's list of columns in step with a renaming.
pub fn follow_renaming(table: Oid, attnum: i16) {
    let Some(list) = List::open() else { return };
    if let Some(mut listing) = list.rows().into_iter().find(|listed| listed.table == table)
        && let Some(names) = &mut listing.columns
        && let Some((before, after)) = crate::pg::catalog::column_names_around(table, attnum)
        && let Some(name) = names.iter_mut().find(|name| **name == before && before != after)
    {
        *name = after;
        list.remove(table);
        list.insert(&listing);
    }
}
