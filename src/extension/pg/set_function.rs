//! Runs a function as one in FROM runs, and takes all of its rows.

use offload_functions::scalar::host_rows::HostRows;
use offload_plan::{Result, Value};
use offload_vector::Batch;
use pgrx::pg_sys::{self, RangeTblFunction, TypeFuncClass};

use super::datum::SqlType;
use super::evaluate::Arguments;
use super::executor::Executor;
use super::node::{Node, Ptr, make};
use super::{version, with_scratch_memory};

/// It is ready to run until its query ends.
pub struct SetFunction {
    state: *mut pg_sys::SetExprState,
    args: Arguments,
    slot: *mut pg_sys::TupleTableSlot,
    /// Nothing for a dropped column.
    columns: Vec<Option<SqlType>>,
}

/// A call that gives one column, as an entry of FROM has it.
pub fn of_call(call: Ptr<Node>) -> Ptr<RangeTblFunction> {
    make(RangeTblFunction { funcexpr: call.raw(), funccolcount: 1, ..Default::default() })
}

impl Ptr<RangeTblFunction> {
    pub fn with_call(self, call: Ptr<Node>) -> Self {
        make(RangeTblFunction { funcexpr: call.raw(), ..*self })
    }

    /// That of its rows.
    fn descriptor(self) -> pg_sys::TupleDesc {
        let mut ty = pg_sys::Oid::INVALID;
        let mut descriptor = std::ptr::null_mut();
        // SAFETY: this is how a function scan finds it.
        unsafe {
            if !self.funccolnames.is_null() {
                let RangeTblFunction {
                    funccolnames, funccoltypes, funccoltypmods, funccolcollations, ..
                } = *self;
                return pg_sys::BlessTupleDesc(pg_sys::BuildDescFromLists(
                    funccolnames,
                    funccoltypes,
                    funccoltypmods,
                    funccolcollations,
                ));
            }
            if pg_sys::get_expr_result_type(self.funcexpr().raw(), &mut ty, &mut descriptor)
                != TypeFuncClass::TYPEFUNC_SCALAR
            {
                return pg_sys::CreateTupleDescCopy(pg_sys::get_expr_result_tupdesc(
                    self.funcexpr().raw(),
                    false,
                ));
            }
            descriptor = pg_sys::CreateTemplateTupleDesc(1);
            pg_sys::TupleDescInitEntry(descriptor, 1, std::ptr::null(), ty, -1, 0);
            pg_sys::TupleDescInitEntryCollation(descriptor, 1, self.funcexpr().collation());
            descriptor
        }
    }
}

impl SetFunction {
    pub fn new(executor: Executor, function: Ptr<RangeTblFunction>, args: &[SqlType]) -> Self {
        // SAFETY: everything lives in the query's memory.
        executor.in_query_memory(|| unsafe {
            let function = function.copy();
            pg_sys::fix_opfuncids(function.funcexpr().raw());
            let args = Arguments::new(executor, args);
            let descriptor = function.descriptor();
            let columns = version::attributes(descriptor)[..function.funccolcount as usize].iter();
            Self {
                state: pg_sys::ExecInitTableFunctionResult(
                    function.funcexpr().raw(),
                    args.context,
                    std::ptr::null_mut(),
                ),
                slot: pg_sys::MakeSingleTupleTableSlot(descriptor, &raw const pg_sys::TTSOpsMinimalTuple),
                columns: columns
                    .map(|column| (!column.attisdropped).then(|| SqlType::of(column.atttypid)))
                    .collect(),
                args,
            }
        })
    }

    /// For the arguments in one row, as `HostRows` holds them.
    pub fn rows(&mut self, args: &Batch, row: usize) -> Result<Value> {
        self.args.set(args, row);
        let slot = self.slot;
        let mut rows = HostRows::default();
        // SAFETY: the function has its arguments, and its rows have the slot's columns. Each is copied from the store.
        with_scratch_memory(|| unsafe {
            let for_arguments = pg_sys::CurrentMemoryContext;
            let descriptor = (*slot).tts_tupleDescriptor;
            let store = pg_sys::ExecMakeTableFunctionResult(
                self.state,
                self.args.context,
                for_arguments,
                descriptor,
                false,
            );
            let mut outcome = Ok(());
            while outcome.is_ok() && pg_sys::tuplestore_gettupleslot(store, true, false, slot) {
                super::error::check_interrupts();
                if !self.columns.is_empty() {
                    pg_sys::slot_getsomeattrs_int(slot, self.columns.len() as i32);
                }
                let value = |(at, sql): (usize, &Option<SqlType>)| {
                    sql.map_or(Value::Null, |sql| {
                        sql.value((!*(*slot).tts_isnull.add(at)).then(|| *(*slot).tts_values.add(at)))
                    })
                };
                outcome = rows.push(self.columns.iter().enumerate().map(value));
            }
            pg_sys::ExecClearTuple(slot);
            pg_sys::tuplestore_end(store);
            outcome
        })?;
        Ok(rows.finish())
    }
}
