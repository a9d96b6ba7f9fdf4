//! What the catalogs say of postgres_fdw's tables.

use std::ffi::{CStr, CString};

use pgrx::pg_sys::{self, List, NodeTag, Oid, ParamKind, PlannedStmt};

use super::calls::{text_of, with_user_function};
use super::node::{Node, Ptr, items};
use super::relation::{Attribute, Relation};
use super::{sql_text, string};

/// The table behind a foreign one.
pub struct RemoteTable {
    pub server: Oid,
    /// As SQL, with its schema.
    pub name: String,
    pub fetch_size: Option<i32>,
}

/// # Safety
/// `options` are those of a foreign object.
unsafe fn option(options: *mut List, name: &CStr) -> Option<CString> {
    // SAFETY: the caller's contract. Each option has a name and a text.
    unsafe {
        let found =
            items::<pg_sys::DefElem>(options).into_iter().find(|it| CStr::from_ptr(it.defname) == name)?;
        Some(CStr::from_ptr(pg_sys::defGetString(found.raw())).into())
    }
}

pub fn server_name(server: Oid) -> String {
    // SAFETY: raises an error for an unknown OID.
    unsafe { string((*pg_sys::GetForeignServer(server)).servername) }
}

impl Relation {
    pub fn is_foreign(self) -> bool {
        self.kind() == pg_sys::RELKIND_FOREIGN_TABLE
    }

    /// Nothing unless it is a table of postgres_fdw, which is known by the C function of its handler.
    pub fn remote(self) -> Option<RemoteTable> {
        self.is_foreign().then_some(())?;
        // SAFETY: the table is a foreign one, and open.
        unsafe {
            let table = &*pg_sys::GetForeignTable(self.oid());
            let server = &*pg_sys::GetForeignServer(table.serverid);
            let handler = (*pg_sys::GetForeignDataWrapper(server.fdwid)).fdwhandler;
            let symbol = with_user_function(handler, |row| text_of(row, pg_sys::Anum_pg_proc_prosrc))?;
            (symbol == "postgres_fdw_handler").then_some(())?;
            let (schema, own) = super::catalog::full_name(self.oid())?;
            let schema = option(table.options, c"schema_name")
                .unwrap_or_else(|| CStr::from_ptr(pg_sys::get_namespace_name(schema)).into());
            let own = option(table.options, c"table_name").unwrap_or(own);
            let fetch_size =
                option(table.options, c"fetch_size").or_else(|| option(server.options, c"fetch_size"));
            Some(RemoteTable {
                server: table.serverid,
                name: format!("{}.{}", sql_text::name(&schema), sql_text::name(&own)),
                fetch_size: fetch_size.and_then(|size| size.to_str().ok()?.parse().ok()),
            })
        }
    }

    /// As SQL.
    pub fn remote_column(self, column: &Attribute) -> String {
        // SAFETY: the column is this table's.
        let given =
            unsafe { option(pg_sys::GetForeignColumnOptions(self.oid(), column.attnum), c"column_name") };
        sql_text::name(given.as_ref().unwrap_or(&column.name))
    }
}

impl Ptr<PlannedStmt> {
    /// Whether it reads a foreign table, and some table through its partitions or children.
    pub fn may_read_shards(self) -> bool {
        !self.appendRelations.is_null()
            && self.rtable().iter().any(|entry| entry.relkind as u8 == pg_sys::RELKIND_FOREIGN_TABLE)
    }

    /// Whether a foreign server does all of its work.
    pub fn is_remote(self) -> bool {
        self.planTree().type_ == NodeTag::T_ForeignScan && self.subplans.is_null()
    }

    /// Whether it has a foreign scan that stands for a join or a grouping, and so opens no table.
    pub fn has_remote_join(self) -> bool {
        self.nodes()
            .into_iter()
            .filter_map(Ptr::cast::<pg_sys::ForeignScan>)
            .any(|scan| scan.scan.scanrelid == 0)
    }

    /// Whether it sends a foreign server values that it has found elsewhere, as a join by look-ups does.
    pub fn narrows_foreign_scans(self) -> bool {
        let is_found = &mut |node: Ptr<Node>| {
            node.cast::<pg_sys::Param>().is_some_and(|param| param.paramkind == ParamKind::PARAM_EXEC)
        };
        let scans = self.nodes().into_iter().filter_map(Ptr::cast::<pg_sys::ForeignScan>);
        scans.flat_map(|scan| scan.fdw_exprs()).any(|value| value.contains(is_found))
    }
}
