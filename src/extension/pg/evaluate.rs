//! What PostgreSQL computes for the engine: expressions, the order of any type, and time zones.

use std::cell::RefCell;
use std::cmp::Ordering;
use std::collections::HashMap;
use std::ffi::CString;
use std::sync::Arc;

use offload_plan::zone::{COVERED, Zone};
use offload_plan::{HostOrder, Value};
use offload_vector::Batch;
use pgrx::pg_sys::{self, Datum, ExprContext, ExprState, Oid, ParamExecData};

use super::datum::{DatumWriter, SqlType};
use super::error::{catching, check_interrupts, server_functions};
use super::executor::Executor;
use super::in_memory;
use super::node::{Node, Ptr};

server_functions! {
    fn ExecInitExprWithParams(expr: *mut pg_sys::Expr, params: pg_sys::ParamListInfo) -> *mut ExprState;
    fn FunctionCall1Coll(function: *mut pg_sys::FmgrInfo, collation: Oid, value: Datum) -> Datum;
    fn FunctionCall2Coll(function: *mut pg_sys::FmgrInfo, collation: Oid, a: Datum, b: Datum) -> Datum;
}

/// The values of an expression's `PARAM_EXEC` placeholders, in the context that it runs in.
pub(super) struct Arguments {
    pub context: *mut ExprContext,
    writers: Vec<DatumWriter>,
}

impl Arguments {
    /// It lives in the current memory context.
    pub fn new(executor: Executor, types: &[SqlType]) -> Self {
        // SAFETY: the context gets a place for each placeholder.
        unsafe {
            let context = pg_sys::CreateStandaloneExprContext();
            (*context).ecxt_param_list_info = executor.params();
            (*context).ecxt_param_exec_vals =
                pg_sys::palloc0(types.len() * size_of::<ParamExecData>()).cast();
            Self { context, writers: types.iter().map(|sql| DatumWriter::new(*sql)).collect() }
        }
    }

    /// Also frees what the last evaluation has left.
    #[inline]
    pub fn set(&mut self, args: &Batch, row: usize) {
        check_interrupts();
        let context = self.context;
        // SAFETY: each argument is written in its placeholder's type, and stays valid until the next is.
        unsafe {
            for (id, (writer, column)) in self.writers.iter_mut().zip(&args.columns).enumerate() {
                let datum = writer.write(column, row);
                let place = (*context).ecxt_param_exec_vals.add(id);
                ((*place).value, (*place).isnull) = (datum.unwrap_or(Datum::null()), datum.is_none());
            }
            if !(*(*context).ecxt_per_tuple_memory).isReset {
                pg_sys::MemoryContextReset((*context).ecxt_per_tuple_memory);
            }
        }
    }
}

/// An expression that is ready to run until its query ends.
pub struct Expression {
    state: *mut ExprState,
    args: Arguments,
    result: SqlType,
}

impl Expression {
    pub fn new(executor: Executor, expr: Ptr<Node>, args: &[SqlType]) -> Self {
        // SAFETY: everything lives in the query's memory.
        executor.in_query_memory(|| unsafe {
            let expr = expr.copy();
            pg_sys::fix_opfuncids(expr.raw());
            Self {
                state: ExecInitExprWithParams(expr.raw(), executor.params()),
                args: Arguments::new(executor, args),
                result: SqlType::of(expr.ty()),
            }
        })
    }

    /// The result is valid until the next call.
    pub(super) fn datum(&mut self, args: &Batch, row: usize) -> Option<Datum> {
        self.args.set(args, row);
        let state = self.state;
        let context = self.args.context;
        let mut is_null = false;
        // SAFETY: the expression has its arguments.
        unsafe {
            let run = (*state).evalfunc.expect("an initialized expression can run");
            let datum = in_memory((*context).ecxt_per_tuple_memory, || {
                catching(|| run(state, context, &mut is_null))
            });
            (!is_null).then_some(datum)
        }
    }

    pub fn value(&mut self, args: &Batch, row: usize) -> Value {
        let datum = self.datum(args, row);
        // SAFETY: the datum is of the expression's type.
        unsafe { in_memory((*self.args.context).ecxt_per_tuple_memory, || self.result.value(datum)) }
    }

    /// The elements of an array that takes no arguments.
    pub fn elements(&mut self) -> Value {
        let Some(array) = self.datum(&Batch::default(), 0) else { return Value::Null };
        // SAFETY: the datum is of the expression's type.
        let elements = unsafe {
            in_memory((*self.args.context).ecxt_per_tuple_memory, || {
                super::datum::elements(array, self.result.oid.into())
            })
        };
        Value::List(elements.expect("the expression is an array").1)
    }
}

/// Compares two values, in the engine's form, by their type's default order.
pub fn compare(order: HostOrder, a: &[u8], b: &[u8]) -> Ordering {
    check_interrupts();
    let collation = Oid::from(order.collation);
    // SAFETY: the translator has made sure that the type has an order, and the bytes are its values.
    unsafe {
        let Some(ty) = order.ty.map(Oid::from) else {
            return pg_sys::varstr_cmp(
                a.as_ptr().cast(),
                a.len() as i32,
                b.as_ptr().cast(),
                b.len() as i32,
                collation,
            )
            .cmp(&0);
        };
        let entry = pg_sys::lookup_type_cache(ty, pg_sys::TYPECACHE_CMP_PROC_FINFO as i32);
        let mut writers = [(); 2].map(|()| DatumWriter::new(SqlType::of(ty)));
        let [a, b] = [writers[0].write_bytes(a), writers[1].write_bytes(b)];
        (FunctionCall2Coll(&raw mut (*entry).cmp_proc_finfo, collation, a, b).value() as i32).cmp(&0)
    }
}

/// The same for values that `compare` holds equal; 0 if their type has no hash function that agrees with its order.
pub fn hash(order: HostOrder, value: &[u8]) -> u32 {
    let ty = order.ty.map_or(pg_sys::TEXTOID, Oid::from);
    // SAFETY: the bytes are a value of the type. Asked for the equality too, the cache gives only a hash that fits it.
    unsafe {
        let entry = pg_sys::lookup_type_cache(
            ty,
            (pg_sys::TYPECACHE_EQ_OPR | pg_sys::TYPECACHE_HASH_PROC_FINFO) as i32,
        );
        // Whether the fields of an anonymous record can be hashed shows only in the attempt.
        if (*entry).hash_proc == Oid::INVALID || [pg_sys::RECORDOID, pg_sys::RECORDARRAYOID].contains(&ty) {
            return 0;
        }
        let mut writer = DatumWriter::new(SqlType::of(ty));
        FunctionCall1Coll(
            &raw mut (*entry).hash_proc_finfo,
            order.collation.into(),
            writer.write_bytes(value),
        )
        .value() as u32
    }
}

/// The zone of that name, or else the session's.
pub fn zone(name: Option<&[u8]>) -> Option<Arc<Zone>> {
    const SECOND: i64 = 1_000_000;
    const UNIX_TO_POSTGRES: i64 = 946_684_800;
    thread_local! {
        /// By address: PostgreSQL loads a zone once, and keeps it.
        static ZONES: RefCell<HashMap<usize, Arc<Zone>>> = RefCell::default();
    }
    // SAFETY: an unknown name gives null.
    let zone = unsafe {
        match name {
            Some(name) => pg_sys::pg_tzset(CString::new(name).ok()?.as_ptr()),
            None => pg_sys::session_timezone,
        }
    };
    if let Some(known) = ZONES.with_borrow(|zones| zones.get(&zone.addr()).cloned()) {
        return Some(known);
    }
    let mut periods = Vec::new();
    let mut time = COVERED.start / SECOND + UNIX_TO_POSTGRES;
    while !zone.is_null() && time < COVERED.end / SECOND + UNIX_TO_POSTGRES {
        let mut before = 0;
        let mut boundary = 0;
        let mut after = 0;
        // SAFETY: the zone is loaded, and the call fills the rest.
        let found = unsafe {
            pg_sys::pg_next_dst_boundary(&time, &mut before, &mut 0, &mut boundary, &mut after, &mut 0, zone)
        };
        (found >= 0).then_some(())?;
        periods.extend(periods.is_empty().then_some((i64::MIN, before * SECOND)));
        if found == 0 {
            break;
        }
        periods.push(((boundary - UNIX_TO_POSTGRES) * SECOND, after * SECOND));
        time = boundary.max(time + 1);
    }
    let table = (!periods.is_empty()).then(|| Arc::new(Zone(periods)))?;
    ZONES.with_borrow_mut(|zones| zones.insert(zone.addr(), table.clone()));
    Some(table)
}
