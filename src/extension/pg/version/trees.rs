//! The differences in query trees and plans.
//!
//! From 16 on, privileges to check are in a list beside the range table. In 18, the keys of a grouping are columns
//! of an entry of their own, and the planner expands virtual generated columns.

use std::ffi::c_void;

use pgrx::pg_sys::{self, List, PlannedStmt, RangeTblEntry};

use crate::pg::error::server_functions;
use crate::pg::node::{Node, Ptr, Query, make};

pub type Mutator = unsafe extern "C-unwind" fn(*mut Node, *mut c_void) -> *mut Node;

/// # Safety
/// `call` gives a node of the same kind for each that it gets with `context`.
pub unsafe fn map_children(node: Ptr<Node>, call: Mutator, context: *mut c_void) -> Ptr<Node> {
    unsafe extern "C-unwind" {
        #[cfg_attr(not(feature = "pg15"), link_name = "expression_tree_mutator_impl")]
        fn expression_tree_mutator(node: *mut Node, call: Mutator, context: *mut c_void) -> *mut Node;
        #[cfg_attr(not(feature = "pg15"), link_name = "query_tree_mutator_impl")]
        fn query_tree_mutator(query: *mut Node, call: Mutator, context: *mut c_void, flags: i32)
        -> *mut Node;
    }
    let is_query = node.cast::<Query>().is_some();
    // SAFETY: each mutator is given its own kind of node.
    unsafe {
        Ptr::of(crate::pg::error::catching(|| match is_query {
            true => query_tree_mutator(node.raw(), call, context, 0),
            false => expression_tree_mutator(node.raw(), call, context),
        }))
    }
}

/// A copy of an expression or a lateral subquery of `query`, in which the columns of joins are spelled out.
pub fn without_join_columns<T>(query: Ptr<Query>, node: Ptr<T>) -> Ptr<T> {
    cfg_select! {
        feature = "pg15" => {
            server_functions! { fn flatten_join_alias_vars(query: *mut Query, node: *mut Node) -> *mut Node; }
            // SAFETY: the result is a tree of the same kind. It has a `sublevels_up` of 1 if `node` is a query.
            unsafe { Ptr::of(flatten_join_alias_vars(query.raw(), node.raw())) }
        }
        _ => {
            server_functions! {
                fn flatten_join_alias_vars(root: *mut pg_sys::PlannerInfo, query: *mut Query, node: *mut Node) -> *mut Node;
            }
            // SAFETY: the result is a tree of the same kind. Only the planner may make placeholders, so without its
            // state a column that needs one is an error.
            unsafe { Ptr::of(flatten_join_alias_vars(std::ptr::null_mut(), query.raw(), node.raw())) }
        }
    }
}

/// The names and the columns of range table entry `index`. A dropped column is a null, if it is wanted at all.
pub fn expand(entry: Ptr<RangeTblEntry>, index: i32, with_dropped: bool) -> (*mut List, *mut List) {
    let mut names = std::ptr::null_mut();
    let mut columns = std::ptr::null_mut();
    // SAFETY: fills the lists.
    unsafe {
        cfg_select! {
            feature = "pg18" => {
                let plain = pg_sys::VarReturningType::VAR_RETURNING_DEFAULT;
                pg_sys::expandRTE(entry.raw(), index, 0, plain, -1, with_dropped, &mut names, &mut columns)
            }
            _ => pg_sys::expandRTE(entry.raw(), index, 0, -1, with_dropped, &mut names, &mut columns),
        }
    }
    (names, columns)
}

/// Puts the expressions of grouping keys back where they were written, in a query and all its subqueries.
///
/// Returns whether the result may be planned. Grouping sets need their entry for that: it is how the planner of
/// 18 knows that a key can be null.
pub fn spell_out_keys(_query: Ptr<Query>) -> bool {
    cfg_select! {
        feature = "pg18" => {
            server_functions! {
                fn flatten_group_exprs(root: *mut pg_sys::PlannerInfo, query: *mut Query, node: *mut Node) -> *mut Node;
            }
            let mut has_sets = false;
            _query.node().contains(&mut |node| {
                let Some(query) = node.cast::<Query>().filter(|query| query.hasGroupRTE) else { return false };
                has_sets |= !query.groupingSets.is_null();
                let vacated = |entry: Ptr<RangeTblEntry>| match entry.rtekind {
                    pg_sys::RTEKind::RTE_GROUP => crate::pg::entry::vacant_entry(),
                    _ => entry,
                };
                // SAFETY: the tree is the caller's own copy, and each part is replaced by one of its kind.
                unsafe {
                    let own = query.raw::<Query>();
                    let none = std::ptr::null_mut();
                    (*own).targetList = flatten_group_exprs(none, own, (*own).targetList.cast()).cast();
                    (*own).havingQual = flatten_group_exprs(none, own, (*own).havingQual);
                    (*own).rtable = crate::pg::node::list_of(query.rtable().into_iter().map(vacated));
                    (*own).hasGroupRTE = false;
                }
                false
            });
            !has_sets
        }
        _ => true,
    }
}

/// What a column stands for, over the columns of range table entry `index`.
///
/// # Safety
/// The table is open, and the column is a virtual generated one.
pub unsafe fn generation_expression(
    _table: pg_sys::Relation,
    _attnum: i16,
    _index: i32,
) -> Option<Ptr<Node>> {
    cfg_select! {
        feature = "pg18" => {
            server_functions! { fn build_generation_expression(table: pg_sys::Relation, attnum: i32) -> *mut Node; }

            // SAFETY: the column has an expression, over the first entry, of which this is a fresh copy.
            unsafe {
                let expression = build_generation_expression(_table, _attnum.into());
                pg_sys::ChangeVarNodes(expression, 1, _index, 0);
                Ptr::new(expression)
            }
        }
        _ => None,
    }
}

/// Says that a scan stands for the only entry of its statement, and for whom it connects.
pub fn scan_only_entry(scan: &mut pg_sys::ForeignScan, _entry: &mut RangeTblEntry, user: pg_sys::Oid) {
    // SAFETY: only allocates.
    scan.fs_relids = unsafe { pg_sys::bms_make_singleton(1) };
    cfg_select! {
        feature = "pg15" => _entry.checkAsUser = user,
        _ => (scan.fs_base_relids, scan.checkAsUser) = (scan.fs_relids, user),
    }
}

/// With its privileges further on in their list, by the length of `before`.
#[cfg(not(feature = "pg15"))]
fn with_privileges_after(entry: Ptr<RangeTblEntry>, before: *mut List) -> Ptr<RangeTblEntry> {
    // SAFETY: the list is a query's or a plan's.
    let before = unsafe { crate::pg::node::cells(before) }.len() as u32;
    match entry.perminfoindex {
        0 => entry,
        index => make(RangeTblEntry { perminfoindex: before + index, ..*entry }),
    }
}

impl Ptr<Query> {
    /// The user as whom one of its tables is read, such as a view's owner. It is invalid for the current user.
    pub fn reader_of(self, entry: Ptr<RangeTblEntry>) -> pg_sys::Oid {
        cfg_select! {
            feature = "pg15" => entry.checkAsUser,
            // SAFETY: a table in a query has its privileges there.
            _ => { unsafe { (*pg_sys::getRTEPermissionInfo(self.rteperminfos, entry.raw())).checkAsUser } }
        }
    }

    /// With the range table of `other` after its own.
    pub fn with_entries_of(self, other: Self) -> Self {
        // SAFETY: the lists are joined into new ones.
        unsafe {
            cfg_select! {
                feature = "pg15" => make(Query { rtable: pg_sys::list_concat_copy(self.rtable, other.rtable), ..*self }),
                _ => {
                    let moved = other.rtable().into_iter().map(|entry| with_privileges_after(entry, self.rteperminfos));
                    let rtable = crate::pg::node::list_of(self.rtable().into_iter().chain(moved));
                    make(Query { rtable, rteperminfos: pg_sys::list_concat_copy(self.rteperminfos, other.rteperminfos), ..*self })
                }
            }
        }
    }

    /// For a query whose range table has entries of `other`.
    pub fn with_privileges_of(self, _other: Self) -> Self {
        cfg_select! {
            feature = "pg15" => self,
            _ => make(Query { rteperminfos: _other.rteperminfos, ..*self }),
        }
    }

    /// For a query whose only table entry is new, and asks for no privilege.
    pub fn with_no_privileges(self) -> Self {
        #[cfg(not(feature = "pg15"))]
        // SAFETY: the query and its entry are the caller's own.
        unsafe {
            pg_sys::addRTEPermissionInfo(
                &raw mut (*self.raw::<Query>()).rteperminfos,
                self.rtable()[0].raw(),
            );
        }
        self
    }
}

impl Ptr<PlannedStmt> {
    /// Raises PostgreSQL's error unless the user may run the statement.
    pub fn check_privileges(self) {
        // SAFETY: takes a plan's lists.
        unsafe {
            cfg_select! {
                feature = "pg15" => { pg_sys::ExecCheckRTPerms(self.rtable, true); }
                _ => { pg_sys::ExecCheckPermissions(self.rtable, self.permInfos, true); }
            }
        }
    }

    /// With the range table of `other` after its own, so that those tables are locked and checked too.
    pub fn with_tables_of(self, other: Self) -> Self {
        // SAFETY: the lists are joined into new ones, which keeps every index of this statement valid.
        unsafe {
            cfg_select! {
                feature = "pg15" => make(PlannedStmt { rtable: pg_sys::list_concat_copy(self.rtable, other.rtable), ..*self }),
                _ => {
                    let moved = |entry| with_privileges_after(entry, self.permInfos);
                    let rtable = self.rtable().into_iter().chain(other.rtable().into_iter().map(moved));
                    let checks = pg_sys::list_concat_copy(self.permInfos, other.permInfos);
                    make(PlannedStmt { rtable: crate::pg::node::list_of(rtable), permInfos: checks, ..*self })
                }
            }
        }
    }

    /// For a statement whose plan has been replaced.
    pub fn without_pruning(self) -> Self {
        cfg_select! {
            feature = "pg18" => make(PlannedStmt { partPruneInfos: std::ptr::null_mut(), ..*self }),
            _ => self,
        }
    }
}
