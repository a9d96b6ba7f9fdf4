//! Runs a plan of PostgreSQL's for a limited time, and keeps its rows if it finishes.
//!
//! The plan's nodes and conditions are wrapped in a look at the clock, which raises an error in the trial's
//! subtransaction. Unlike a timer's signal, that cannot be taken for a user's cancel, nor reach a function's handler.

use std::cell::{Cell, RefCell};
use std::ffi::c_void;
use std::time::{Duration, Instant};

use pgrx::pg_sys::{
    self, Datum, ExecProcNodeMtd, ExprContext, ExprState, PlanState, PlannedStmt, TupleTableSlot,
};

use super::error::{Code, Report, boundary, catching};
use super::executor::Executor;
use super::nested::Nested;
use super::node::Ptr;
use super::transaction::attempt;

const STEPS_FOR_LOOK: u32 = 16;

thread_local! {
    /// Present during a trial.
    static END: Cell<Option<Instant>> = const { Cell::new(None) };
    static STEPS: Cell<u32> = const { Cell::new(0) };
    /// What each node really runs, by its id in the plan.
    static WRAPPED: RefCell<Vec<ExecProcNodeMtd>> = const { RefCell::new(Vec::new()) };
}

fn step() {
    STEPS.set(STEPS.get().wrapping_add(1));
    if STEPS.get().is_multiple_of(STEPS_FOR_LOOK) && END.get().is_some_and(|end| Instant::now() > end) {
        boundary(|| Report::new(Code::ERRCODE_PROGRAM_LIMIT_EXCEEDED, "the trial is over").raise())
    }
}

unsafe extern "C-unwind" fn timed_node(state: *mut PlanState) -> *mut TupleTableSlot {
    step();
    // SAFETY: `wrap` has noted the node's function. This frame holds nothing, so an error may jump over it.
    unsafe {
        let run = WRAPPED.with_borrow(|all| all[(*(*state).plan).plan_node_id as usize]);
        run.unwrap_unchecked()(state)
    }
}

unsafe extern "C-unwind" fn timed_condition(
    own: *mut ExprState,
    context: *mut ExprContext,
    is_null: *mut bool,
) -> Datum {
    step();
    // SAFETY: `wrap` has put the real condition there, which is ready to run.
    unsafe {
        let real = (*own).evalfunc_private.cast::<ExprState>();
        (*real).evalfunc.unwrap_unchecked()(real, context, is_null)
    }
}

/// A scan whose condition rejects every row never returns from its node, so conditions are wrapped too.
unsafe extern "C-unwind" fn wrap(state: *mut PlanState, context: *mut c_void) -> bool {
    // SAFETY: the node is initialized and has not run. A subplan can be met twice, and is wrapped once.
    boundary(|| unsafe {
        let id = (*(*state).plan).plan_node_id as usize;
        let is_new = WRAPPED.with_borrow_mut(|all| {
            all.resize(all.len().max(id + 1), None);
            all[id].is_none() && std::mem::replace(&mut all[id], (*state).ExecProcNodeReal).is_none()
        });
        if !is_new {
            return false;
        }
        (*state).ExecProcNodeReal = Some(timed_node);
        if let Some(real) = (*state).qual.as_mut() {
            let own = pg_sys::palloc(size_of::<ExprState>()).cast::<ExprState>();
            let evalfunc_private = std::ptr::from_mut(real).cast();
            own.write(ExprState { evalfunc: Some(timed_condition), evalfunc_private, ..*real });
            (*state).qual = own;
        }
        pg_sys::planstate_tree_walker(state, Some(wrap), context)
    })
}

/// Gives nothing if the statement takes longer, fails, or cannot be tried here.
pub fn run_within(executor: Executor, statement: Ptr<PlannedStmt>, time: Duration) -> Option<Nested> {
    // SAFETY: reads this process's state. A parallel operation allows no subtransaction.
    (END.get().is_none() && !unsafe { pg_sys::IsInParallelMode() }).then_some(())?;
    END.set(Instant::now().checked_add(time));
    WRAPPED.with_borrow_mut(Vec::clear);
    scopeguard::defer!(END.set(None));
    // Made out here, the rows and their file outlive the subtransaction.
    let rows = executor.empty_result();
    // It has no time to start workers, or to compile expressions.
    let statement = statement.fit_for(Duration::ZERO);
    let finished = attempt(|| {
        let mut nested = executor.start(statement);
        // SAFETY: the plan has just been started, and the wrappers live as long as the query.
        executor.in_query_memory(|| unsafe { catching(|| wrap(nested.plan_state(), std::ptr::null_mut())) });
        rows.fill_from(&mut nested);
        nested.end();
        Ok(())
    });
    if finished.is_ok() {
        return Some(rows);
    }
    rows.end();
    None
}
