//! Puts the custom scan into a plan: as the whole of it, or in the place of marked subqueries.

use std::cell::RefCell;

use pgrx::pg_sys::{self, CustomPath, List, NodeTag, PlannedStmt, RangeTblEntry, RelOptInfo};

use super::custom_scan::{self, NAME, Private, reading};
use super::entry::alias;
use super::error::boundary;
use super::node::{Ptr, cells, list_of, make};

/// A scan that is ready to be planned. The cost is in PostgreSQL's units.
pub struct Offer {
    pub private: Private,
    pub cost: f64,
    pub rows: f64,
}

/// A statement like the fallback, with its tables, privilege checks and dependencies, run by one custom scan.
pub fn statement(offer: &Offer, scrollable: bool) -> Ptr<PlannedStmt> {
    let ordinary = offer.private.fallback;
    let columns = offer.private.columns();
    // EXPLAIN VERBOSE names the output after the columns of this entry, which nothing reads.
    let eref = alias("offload", columns.iter().map(|column| column.resname().into()));
    let mut rtable = ordinary.rtable();
    rtable.push(make(RangeTblEntry { rtekind: pg_sys::RTEKind::RTE_VALUES, eref, ..Default::default() }));
    let plan = pg_sys::Plan {
        startup_cost: offer.cost,
        total_cost: offer.cost,
        plan_rows: offer.rows.round(),
        plan_width: ordinary.planTree().plan_width,
        targetlist: reading(&columns, pg_sys::INDEX_VAR as usize),
        ..Default::default()
    };
    let scan = custom_scan::node(offer.private.to_list(), rtable.len(), plan);
    make(PlannedStmt {
        planTree: if scrollable {
            // SAFETY: the node is a finished plan.
            unsafe { pg_sys::materialize_finished_plan(scan.raw()) }
        } else {
            scan.raw()
        },
        rtable: list_of(rtable),
        parallelModeNeeded: false,
        jitFlags: 0,
        subplans: std::ptr::null_mut(),
        rewindPlanIDs: std::ptr::null_mut(),
        paramExecTypes: std::ptr::null_mut(),
        appendRelations: std::ptr::null_mut(),
        ..*ordinary
    })
    .without_pruning()
}

thread_local! {
    /// By the marker of their subquery, for the planning in progress.
    static OFFERS: RefCell<Vec<(u64, Offer)>> = const { RefCell::new(Vec::new()) };
}

/// Runs the planner with each offer standing in for the fenced subquery that has its marker.
pub fn plan_with(offers: Vec<(u64, Offer)>, plan: impl FnOnce() -> Ptr<PlannedStmt>) -> Ptr<PlannedStmt> {
    struct Restore(Vec<(u64, Offer)>);
    impl Drop for Restore {
        fn drop(&mut self) {
            OFFERS.set(std::mem::take(&mut self.0));
        }
    }
    let _outer = Restore(OFFERS.replace(offers));
    plan()
}

struct Methods(pg_sys::CustomPathMethods);

// SAFETY: the pointer in it is to a constant.
unsafe impl Sync for Methods {}

static METHODS: Methods = Methods(pg_sys::CustomPathMethods {
    CustomName: NAME.as_ptr(),
    PlanCustomPath: Some(plan),
    ReparameterizeCustomPathByChild: None,
});

/// # Safety
/// `rel` is the planner's relation for `entry`, a subquery, and has just been given its paths.
pub(super) unsafe fn offer(rel: *mut RelOptInfo, entry: Ptr<RangeTblEntry>) {
    let marker = super::rewrite::marker_of(entry);
    let find = |offers: &Vec<(u64, Offer)>| {
        offers.iter().find(|(own, _)| *own == marker).map(|(_, it)| (it.private.to_list(), it.cost))
    };
    let Some((private, cost)) = OFFERS.with_borrow(find) else { return };
    // SAFETY: the new path gives the same rows as those that it replaces, unless the relation is known to be empty.
    unsafe {
        let replaced = cells((*rel).pathlist).first().map(|cell| *cell.ptr_value.cast::<pg_sys::Path>());
        let Some(replaced) = replaced.filter(|path| path.pathtype == NodeTag::T_SubqueryScan) else { return };
        let path = pg_sys::Path {
            type_: NodeTag::T_CustomPath,
            pathtype: NodeTag::T_CustomScan,
            parallel_aware: false,
            parallel_safe: false,
            parallel_workers: 0,
            startup_cost: cost,
            total_cost: cost,
            pathkeys: std::ptr::null_mut(),
            ..replaced
        };
        let custom = pg_sys::palloc(size_of::<CustomPath>()).cast::<CustomPath>();
        let flags = pg_sys::CUSTOMPATH_SUPPORT_PROJECTION;
        custom.write(CustomPath {
            path,
            flags,
            custom_private: private,
            methods: &METHODS.0,
            ..Default::default()
        });
        (*rel).pathlist = pg_sys::lappend(std::ptr::null_mut(), custom.cast());
        ((*rel).partial_pathlist, (*rel).consider_parallel) = (std::ptr::null_mut(), false);
    }
}

unsafe extern "C-unwind" fn plan(
    _: *mut pg_sys::PlannerInfo,
    rel: *mut RelOptInfo,
    path: *mut CustomPath,
    targetlist: *mut List,
    clauses: *mut List,
    _: *mut List,
) -> *mut pg_sys::Plan {
    // SAFETY: the path is one of `offer`'s. PostgreSQL applies the conditions and the projection.
    boundary(|| unsafe {
        let plan = pg_sys::Plan {
            targetlist,
            qual: pg_sys::extract_actual_clauses(clauses, false),
            ..Default::default()
        };
        let scan = custom_scan::node((*path).custom_private, (*rel).relid as usize, plan);
        make(pg_sys::CustomScan { flags: (*path).flags, ..*scan }).raw()
    })
}
