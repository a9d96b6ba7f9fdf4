//! The custom scan node: its form in a plan, and the callbacks that run it.

use std::ffi::{CStr, c_int, c_void};
use std::sync::OnceLock;

use pgrx::pg_sys::{self, CustomScan, CustomScanState, Datum, Oid, PlannedStmt, TargetEntry, TupleTableSlot};

use super::error::{boundary, catching, check_interrupts};
use super::executor::Executor;
use super::explain::Explain;
use super::node::{Node, Ptr, list_of, make};

pub(super) const NAME: &CStr = c"Offload";

/// What runs the node. After an error it is dropped without `end`, and must then not call PostgreSQL.
pub trait Scan {
    /// Puts the next row into the scan's slot, if there is one.
    fn next(&mut self) -> bool;

    /// The next rows as the engine has them. Nothing at their end, or if `next` must be asked instead.
    fn next_batch(&mut self) -> Option<offload_vector::Batch>;

    fn rescan(&mut self);

    fn explain(&self, out: &mut Explain);

    fn end(self: Box<Self>);
}

/// The extension's part of the node. It is made of nodes, so that PostgreSQL can copy the plan.
pub struct Private {
    pub bytes: Vec<u8>,
    /// PostgreSQL's own plan for the same rows.
    pub fallback: Ptr<PlannedStmt>,
    /// What PostgreSQL runs for the engine.
    pub nodes: Vec<Ptr<Node>>,
}

/// Starts a scan. The flag says that it will be explained but not run.
type Begin = fn(Executor, Private, bool) -> Box<dyn Scan>;

struct Methods {
    plan: pg_sys::CustomScanMethods,
    run: pg_sys::CustomExecMethods,
    begin: Begin,
}

// SAFETY: the pointers in it are to constants.
unsafe impl Sync for Methods {}
// SAFETY: as above.
unsafe impl Send for Methods {}

static METHODS: OnceLock<Methods> = OnceLock::new();

fn methods() -> &'static Methods {
    METHODS.get().expect("the scan is registered")
}

pub fn register(start: Begin) {
    let methods = METHODS.get_or_init(|| Methods {
        plan: pg_sys::CustomScanMethods { CustomName: NAME.as_ptr(), CreateCustomScanState: Some(create) },
        run: pg_sys::CustomExecMethods {
            CustomName: NAME.as_ptr(),
            BeginCustomScan: Some(begin),
            ExecCustomScan: Some(exec),
            EndCustomScan: Some(end),
            ReScanCustomScan: Some(rescan),
            ExplainCustomScan: Some(explain),
            ..Default::default()
        },
        begin: start,
    });
    // SAFETY: the methods live for ever.
    unsafe { pg_sys::RegisterCustomScanMethods(&methods.plan) };
}

impl Private {
    pub(super) fn columns(&self) -> Vec<Ptr<TargetEntry>> {
        self.fallback.planTree().targetlist().into_iter().filter(|column| !column.resjunk).collect()
    }

    pub(super) fn to_list(&self) -> *mut pg_sys::List {
        // SAFETY: the bytes are copied into a new `bytea`.
        let bytes: Ptr<Node> = unsafe {
            let bytes =
                pg_sys::cstring_to_text_with_len(self.bytes.as_ptr().cast(), self.bytes.len() as c_int);
            Ptr::of(pg_sys::makeConst(
                pg_sys::BYTEAOID,
                -1,
                Oid::INVALID,
                -1,
                Datum::from(bytes),
                false,
                false,
            ))
        };
        list_of([bytes, self.fallback.node()].into_iter().chain(self.nodes.iter().copied()))
    }

    fn of(scan: Ptr<CustomScan>) -> Option<Self> {
        let nodes = scan.custom_private();
        let offload_plan::Value::Text(bytes) = nodes.first()?.cast::<pg_sys::Const>()?.value() else {
            return None;
        };
        Some(Self { bytes, fallback: nodes.get(1)?.cast()?, nodes: nodes[2..].to_vec() })
    }
}

/// A scan of range table entry `source`, which is not a relation, with the fallback's columns.
pub(super) fn node(private: *mut pg_sys::List, source: usize, plan: pg_sys::Plan) -> Ptr<CustomScan> {
    let scan = CustomScan {
        scan: pg_sys::Scan { plan, scanrelid: 0 },
        custom_private: private,
        methods: &methods().plan,
        ..Default::default()
    };
    let columns = Private::of(make(scan)).expect("the list is ours").columns();
    make(CustomScan {
        custom_scan_tlist: reading(&columns, source),
        // SAFETY: only allocates.
        custom_relids: unsafe { pg_sys::bms_make_singleton(source as c_int) },
        ..scan
    })
}

/// Target entries like `columns` whose values are the columns of range table entry `source`.
pub(super) fn reading(columns: &[Ptr<TargetEntry>], source: usize) -> *mut pg_sys::List {
    list_of(columns.iter().zip(1..).map(|(column, number)| {
        let expr = column.expr().column_like(source, number, 0).raw();
        make(TargetEntry { expr, resno: number as i16, ressortgroupref: 0, ..**column })
    }))
}

#[repr(C)]
struct State {
    base: CustomScanState,
    scan: Option<Box<dyn Scan>>,
    /// Drops `scan` when the query's memory goes, which is the only notice of an error.
    release: pg_sys::MemoryContextCallback,
}

/// # Safety
/// `state` was made by `create`, and no other reference to its scan is live.
unsafe fn scan_of<'a>(state: *mut CustomScanState) -> &'a mut Option<Box<dyn Scan>> {
    // SAFETY: the caller's contract.
    unsafe { &mut (*state.cast::<State>()).scan }
}

/// That of `Scan`, if the node is such a scan, and returns its rows as they are.
///
/// # Safety
/// The node has been started, and is not running.
pub(super) unsafe fn next_batch(node: *mut pg_sys::PlanState) -> Option<offload_vector::Batch> {
    // SAFETY: the caller's contract. The state is cast once it is known to be ours.
    unsafe {
        let state = ((*node).type_ == pg_sys::NodeTag::T_CustomScanState)
            .then_some(node.cast::<CustomScanState>())?;
        let is_plain = std::ptr::eq((*state).methods, &methods().run)
            && (*node).qual.is_null()
            && (*node).ps_ProjInfo.is_null();
        is_plain.then(|| scan_of(state).as_mut()?.next_batch())?
    }
}

unsafe extern "C-unwind" fn create(_: *mut CustomScan) -> *mut Node {
    unsafe extern "C-unwind" fn release(state: *mut c_void) {
        // SAFETY: the state is in the memory that is about to be freed, and no callback runs any more.
        boundary(|| drop(unsafe { scan_of(state.cast()) }.take()));
    }
    // SAFETY: the executor calls this in the query's memory, which holds the state and its callback.
    boundary(|| unsafe {
        let state = pg_sys::palloc(size_of::<State>()).cast::<State>();
        let mut base = CustomScanState { methods: &methods().run, ..Default::default() };
        base.ss.ps.type_ = pg_sys::NodeTag::T_CustomScanState;
        let release =
            pg_sys::MemoryContextCallback { func: Some(release), arg: state.cast(), ..Default::default() };
        state.write(State { base, scan: None, release });
        pg_sys::MemoryContextRegisterResetCallback(pg_sys::CurrentMemoryContext, &raw mut (*state).release);
        state.cast()
    })
}

unsafe extern "C-unwind" fn begin(state: *mut CustomScanState, _: *mut pg_sys::EState, flags: c_int) {
    // SAFETY: the executor has initialized the state from a plan that this module made.
    boundary(|| unsafe {
        let private = Private::of(Ptr::of((*state).ss.ps.plan)).expect("the plan is ours");
        let explain_only = flags & pg_sys::EXEC_FLAG_EXPLAIN_ONLY as c_int != 0;
        *scan_of(state) = Some((methods().begin)(Executor::new(state.cast()), private, explain_only));
    });
}

unsafe extern "C-unwind" fn exec(state: *mut CustomScanState) -> *mut TupleTableSlot {
    unsafe extern "C-unwind" fn next(state: *mut pg_sys::ScanState) -> *mut TupleTableSlot {
        // SAFETY: the scan has begun.
        boundary(|| unsafe {
            check_interrupts();
            let found = scan_of(state.cast()).as_mut().is_some_and(|scan| scan.next());
            if found { (*state).ss_ScanTupleSlot } else { std::ptr::null_mut() }
        })
    }
    unsafe extern "C-unwind" fn recheck(_: *mut pg_sys::ScanState, _: *mut TupleTableSlot) -> bool {
        true
    }
    type Next = unsafe extern "C-unwind" fn(*mut pg_sys::ScanState) -> *mut TupleTableSlot;
    type Recheck = unsafe extern "C-unwind" fn(*mut pg_sys::ScanState, *mut TupleTableSlot) -> bool;
    unsafe extern "C-unwind" {
        fn ExecScan(state: *mut pg_sys::ScanState, next: Next, recheck: Recheck) -> *mut TupleTableSlot;
    }
    // While a changed row is rechecked, a scan without a table is taken for a join, and asked for that one row. A fragment
    // that runs then is a subquery of the row's conditions, and must give all of its rows.
    // SAFETY: this frame holds nothing, so an error may jump over it. That ends the recheck too.
    unsafe {
        let active = &raw mut (*(*state).ss.ps.state).es_epq_active;
        let outer = active.replace(std::ptr::null_mut());
        let row = ExecScan(state.cast(), next, recheck);
        *active = outer;
        row
    }
}

unsafe extern "C-unwind" fn end(state: *mut CustomScanState) {
    // SAFETY: the scan is not running. Its slot may point into it, and is cleared first.
    boundary(|| unsafe {
        let slot = (*state).ss.ss_ScanTupleSlot;
        (*(*slot).tts_ops).clear.inspect(|clear| catching(|| clear(slot)));
        scan_of(state).take().into_iter().for_each(Scan::end);
    });
}

unsafe extern "C-unwind" fn rescan(state: *mut CustomScanState) {
    // SAFETY: the scan is not running.
    boundary(|| unsafe { scan_of(state) }.iter_mut().for_each(|scan| scan.rescan()));
}

unsafe extern "C-unwind" fn explain(
    state: *mut CustomScanState,
    _: *mut pg_sys::List,
    out: *mut pg_sys::ExplainState,
) {
    // SAFETY: the scan is not running, and EXPLAIN passes its own state.
    boundary(|| unsafe { scan_of(state).iter().for_each(|scan| scan.explain(&mut Explain::new(out))) });
}
