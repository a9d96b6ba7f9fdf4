//! Which tables should have a copy: those in `offload.loaded`, and their partitions and children.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::CString;

use crate::pg::list::{List, Listing};
use crate::pg::relation::{Attribute, Relation, family};

use crate::pg::{Oid, catalog};

/// The names of the columns to copy, unless that is all of them.
pub type Columns = Option<Vec<CString>>;

/// By OID. A table that is listed itself and through a parent gets the columns of both.
pub fn wanted() -> BTreeMap<u32, Columns> {
    let mut wanted = BTreeMap::<u32, Columns>::new();
    for Listing { table: listed, columns, .. } in List::open().map(|list| list.rows()).unwrap_or_default() {
        for member in family(listed, false) {
            let known = wanted.entry(member.to_u32()).or_insert(NO_COLUMNS);
            *known = both(known.take(), &columns);
        }
    }
    wanted
}

/// The entry of `wanted` for one table.
pub fn wanted_for(table: Oid) -> Option<Columns> {
    let list = List::open()?;
    let listed = catalog::lineage(table).into_iter().filter_map(|table| list.find(table));
    listed.fold(None, |known, listing| Some(both(known.unwrap_or(NO_COLUMNS), &listing.columns)))
}

const NO_COLUMNS: Columns = Some(Vec::new());

/// In sorted order.
fn both(known: Columns, more: &Columns) -> Columns {
    Some(known?.into_iter().chain(more.clone()?).collect::<BTreeSet<_>>().into_iter().collect())
}

/// Those of a table's columns that are wanted, still exist, and are stored.
pub fn attributes(relation: Relation, columns: &Columns) -> Vec<Attribute> {
    let mut attributes = relation.attributes();
    attributes.retain(|attribute| !relation.is_virtual(attribute.attnum));
    attributes.retain(|attribute| columns.as_ref().is_none_or(|names| names.contains(&attribute.name)));
    attributes
}
