//! Installs the hooks through which PostgreSQL calls the extension, each chained to the one before it.

use std::ffi::{c_char, c_int, c_void};
use std::sync::OnceLock;

use pgrx::pg_sys::{self, Datum, ObjectAccessType, Oid, SubXactEvent, XactEvent};

use super::error::boundary;
use super::node::Ptr;
use super::planning::Request;

/// A change to the catalogs in the current transaction.
pub enum Event {
    TableDropped(Oid),
    /// The caches still show the relation as it was.
    TableAltered(Oid),
    DatabaseDropped(Oid),
    ColumnAltered(Oid, i16),
}

/// How a transaction, or a subtransaction at some depth, has ended. The top level has depth 1.
pub enum Ending {
    Commit(i32),
    Abort(i32),
    /// Some other session will decide.
    Prepare,
}

pub struct Hooks {
    pub request_memory: fn(),
    pub create_memory: fn(),
    pub plan: fn(Request) -> Ptr<pg_sys::PlannedStmt>,
    /// Whether a look-up by primary key in this text needs no call of `plan`. It must not fail.
    pub leaves_look_ups: fn(&[u8]) -> bool,
    pub catalog_changed: fn(Event),
    pub transaction_ended: fn(Ending),
}

struct Installed {
    own: Hooks,
    request_memory: pg_sys::shmem_request_hook_type,
    create_memory: pg_sys::shmem_startup_hook_type,
    plan: pg_sys::planner_hook_type,
    paths: pg_sys::set_rel_pathlist_hook_type,
    access: pg_sys::object_access_hook_type,
}

static INSTALLED: OnceLock<Installed> = OnceLock::new();

fn installed() -> &'static Installed {
    INSTALLED.get().expect("the hooks are installed")
}

pub fn install(own: Hooks) {
    // SAFETY: the postmaster runs this once, while it loads the library.
    unsafe {
        INSTALLED.get_or_init(|| Installed {
            own,
            request_memory: (&raw mut pg_sys::shmem_request_hook).replace(Some(request_memory)),
            create_memory: (&raw mut pg_sys::shmem_startup_hook).replace(Some(create_memory)),
            plan: (&raw mut pg_sys::planner_hook).replace(Some(plan)),
            paths: (&raw mut pg_sys::set_rel_pathlist_hook).replace(Some(paths)),
            access: (&raw mut pg_sys::object_access_hook).replace(Some(access)),
        });
        pg_sys::RegisterXactCallback(Some(transaction), std::ptr::null_mut());
        pg_sys::RegisterSubXactCallback(Some(subtransaction), std::ptr::null_mut());
    }
}

type Planner = unsafe extern "C-unwind" fn(
    *mut pg_sys::Query,
    *const c_char,
    c_int,
    pg_sys::ParamListInfo,
) -> *mut pg_sys::PlannedStmt;

/// The planner that would run without this extension.
pub(super) fn next_planner() -> Planner {
    unsafe extern "C-unwind" {
        fn standard_planner(
            query: *mut pg_sys::Query,
            text: *const c_char,
            options: c_int,
            params: pg_sys::ParamListInfo,
        ) -> *mut pg_sys::PlannedStmt;
    }
    installed().plan.unwrap_or(standard_planner)
}

pub fn transaction_depth() -> i32 {
    // SAFETY: reads this process's state.
    unsafe { pg_sys::GetCurrentTransactionNestLevel() }
}

/// Calls `changed` whenever the definition of some relation may have changed.
pub fn watch_relations(changed: fn()) {
    unsafe extern "C-unwind" fn run(changed: Datum, _: Oid) {
        // SAFETY: the datum is the function that `watch_relations` was given.
        boundary(unsafe { std::mem::transmute::<usize, fn()>(changed.value()) });
    }
    // SAFETY: the callback matches its argument.
    unsafe { pg_sys::CacheRegisterRelcacheCallback(Some(run), Datum::from(changed as usize)) };
}

unsafe extern "C-unwind" fn request_memory() {
    // SAFETY: the earlier hook expects this call.
    installed().request_memory.inspect(|earlier| unsafe { earlier() });
    boundary(installed().own.request_memory);
}

unsafe extern "C-unwind" fn create_memory() {
    // SAFETY: the earlier hook expects this call.
    installed().create_memory.inspect(|earlier| unsafe { earlier() });
    boundary(installed().own.create_memory);
}

unsafe extern "C-unwind" fn plan(
    query: *mut pg_sys::Query,
    text: *const c_char,
    options: c_int,
    params: pg_sys::ParamListInfo,
) -> *mut pg_sys::PlannedStmt {
    // SAFETY: these are the planner's arguments, and an error may jump over this frame.
    unsafe {
        let request = Request::new(query, text, options, params);
        if (installed().own.leaves_look_ups)(request.text())
            && super::look_up::is_by_primary_key(request.query)
        {
            return next_planner()(query, text, options, params);
        }
        boundary(|| (installed().own.plan)(request).raw())
    }
}

unsafe extern "C-unwind" fn paths(
    root: *mut pg_sys::PlannerInfo,
    rel: *mut pg_sys::RelOptInfo,
    index: pg_sys::Index,
    entry: *mut pg_sys::RangeTblEntry,
) {
    // SAFETY: the earlier hook expects this call, and these are the planner's own structures.
    unsafe {
        installed().paths.inspect(|earlier| earlier(root, rel, index, entry));
        if (*entry).rtekind == pg_sys::RTEKind::RTE_SUBQUERY {
            boundary(|| super::custom_path::offer(rel, Ptr::of(entry)));
        }
    }
}

unsafe extern "C-unwind" fn access(
    kind: ObjectAccessType::Type,
    class: Oid,
    object: Oid,
    part: c_int,
    detail: *mut c_void,
) {
    // SAFETY: the earlier hook expects this call.
    installed().access.inspect(|earlier| unsafe { earlier(kind, class, object, part, detail) });
    let event = match (kind, class, part) {
        (ObjectAccessType::OAT_DROP, pg_sys::RelationRelationId, 0) => Event::TableDropped(object),
        (ObjectAccessType::OAT_DROP, pg_sys::DatabaseRelationId, _) => Event::DatabaseDropped(object),
        (ObjectAccessType::OAT_POST_ALTER, pg_sys::RelationRelationId, 0) => Event::TableAltered(object),
        (ObjectAccessType::OAT_POST_ALTER, pg_sys::RelationRelationId, 1..) => {
            Event::ColumnAltered(object, part as i16)
        }
        _ => return,
    };
    boundary(|| (installed().own.catalog_changed)(event));
}

unsafe extern "C-unwind" fn transaction(event: XactEvent::Type, _: *mut c_void) {
    let ending = match event {
        XactEvent::XACT_EVENT_COMMIT => Ending::Commit(1),
        XactEvent::XACT_EVENT_ABORT => Ending::Abort(1),
        XactEvent::XACT_EVENT_PREPARE => Ending::Prepare,
        _ => return,
    };
    boundary(|| (installed().own.transaction_ended)(ending));
}

unsafe extern "C-unwind" fn subtransaction(event: SubXactEvent::Type, _: u32, _: u32, _: *mut c_void) {
    let ending = match event {
        SubXactEvent::SUBXACT_EVENT_COMMIT_SUB => Ending::Commit,
        SubXactEvent::SUBXACT_EVENT_ABORT_SUB => Ending::Abort,
        _ => return,
    };
    boundary(|| (installed().own.transaction_ended)(ending(transaction_depth())));
}
