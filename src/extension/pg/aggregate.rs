//! Runs any aggregate of PostgreSQL's over lists of rows, through its transition and final functions.

use offload_dpu::runtime::memory::Claim;
use offload_functions::Span;
use offload_plan::{Error, Result, Value, interrupt};
use offload_vector::{Batch, Column};
use pgrx::pg_sys::{self, Aggref, Datum, Expr, FunctionCallInfo, NullableDatum, Oid};

use super::datum::{DatumWriter, SqlType};
use super::error::{catching, check_interrupts, server_functions};
use super::evaluate::Expression;
use super::executor::Executor;
use super::node::Ptr;
use super::{in_memory, with_scratch_memory};

server_functions! {
    fn get_aggregate_argtypes(call: *mut Aggref, types: *mut Oid) -> i32;
    fn resolve_aggregate_transtype(function: Oid, declared: Oid, types: *mut Oid, count: i32) -> Oid;
    fn build_aggregate_transfn_expr(
        types: *mut Oid, count: i32, direct: i32, variadic: bool, state: Oid, collation: Oid, function: Oid,
        inverse: Oid, expr: *mut *mut Expr, inverse_expr: *mut *mut Expr
    );
    fn build_aggregate_finalfn_expr(types: *mut Oid, count: i32, state: Oid, result: Oid, collation: Oid, function: Oid, expr: *mut *mut Expr);
    fn datumCopy(value: Datum, by_value: bool, len: i32) -> Datum;
}

/// The memory of an aggregate's state is counted after this many rows.
const ROWS_PER_COUNT: u32 = 256;

/// Columns of `pg_aggregate`.
const TRANSITION: i16 = 4;
const FINAL: i16 = 5;
const FINAL_EXTRA: i16 = 12;
const FINAL_MODIFY: i16 = 14;
const STATE_TYPE: i16 = 17;
const INITIAL: i16 = 21;

/// A copy of an aggregate's row in `pg_aggregate`.
struct Row(pg_sys::HeapTuple);

impl Row {
    const CACHE: i32 = pg_sys::SysCacheIdentifier::AGGFNOID as i32;

    fn of(aggregate: Oid) -> Self {
        // SAFETY: returns null for an unknown OID.
        let row = unsafe {
            pg_sys::SearchSysCacheCopy(Self::CACHE, aggregate.into(), 0.into(), 0.into(), 0.into())
        };
        assert!(!row.is_null(), "the aggregate exists");
        Self(row)
    }

    fn field(&self, column: i16) -> Option<Datum> {
        let mut is_null = false;
        // SAFETY: the row is of that cache.
        Some(unsafe { pg_sys::SysCacheGetAttr(Self::CACHE, self.0, column, &mut is_null) })
            .filter(|_| !is_null)
    }

    fn number(&self, column: i16) -> u32 {
        self.field(column).map_or(0, |datum| datum.value() as u32)
    }

    fn initial(&self, state_type: Oid) -> Option<Datum> {
        let mut input = Oid::INVALID;
        let mut parameter = Oid::INVALID;
        // SAFETY: the column is a text, which the type's own function parses.
        self.field(INITIAL).map(|text| unsafe {
            pg_sys::getTypeInputInfo(state_type, &mut input, &mut parameter);
            pg_sys::OidInputFunctionCall(input, pg_sys::text_to_cstring(text.cast_mut_ptr()), parameter, -1)
        })
    }
}

/// An aggregate whose state has a fixed type, and whose final function takes only that.
pub struct Definition {
    pub transition: Oid,
    pub is_strict: bool,
    pub state: Oid,
    pub initial: Value,
    pub finish: Option<Oid>,
}

impl Definition {
    pub fn of(aggregate: Oid) -> Option<Self> {
        let row = Row::of(aggregate);
        let [transition, state, finish] =
            [TRANSITION, STATE_TYPE, FINAL].map(|column| Oid::from(row.number(column)));
        // SAFETY: both take the OID of an object that the aggregate depends on. The datum has the state's type.
        unsafe {
            (pg_sys::get_typtype(state) as u8 == pg_sys::TYPTYPE_BASE && row.number(FINAL_EXTRA) as u8 == 0)
                .then(|| Self {
                    transition,
                    is_strict: pg_sys::func_strict(transition),
                    state,
                    initial: SqlType::of(state).value(row.initial(state)),
                    finish: Some(finish).filter(|finish| *finish != Oid::INVALID),
                })
        }
    }

    /// The name of the transition function in this extension's library, if it is there.
    pub fn own_symbol(&self) -> Option<String> {
        let mut library = std::ptr::null_mut();
        let mut symbol = std::ptr::null_mut();
        // SAFETY: each is set to a C string or to null.
        unsafe {
            pg_sys::fmgr_symbol(self.transition, &mut library, &mut symbol);
            super::string(library).ends_with("pg_offload").then(|| super::string(symbol))
        }
    }
}

/// A function with room for its arguments.
#[derive(Clone, Copy)]
struct Function(FunctionCallInfo);

impl Function {
    /// # Safety
    /// `expr` describes a call of the function with `count` arguments.
    unsafe fn new(
        oid: Oid,
        expr: *mut Expr,
        count: usize,
        collation: Oid,
        context: *mut pg_sys::AggState,
    ) -> Self {
        // SAFETY: this is `fmgr_info` and `InitFunctionCallInfoData`.
        unsafe {
            let info: *mut pg_sys::FmgrInfo = pg_sys::palloc0(size_of::<pg_sys::FmgrInfo>()).cast();
            pg_sys::fmgr_info(oid, info);
            (*info).fn_expr = expr.cast();
            let call: FunctionCallInfo = pg_sys::palloc0(
                size_of::<pg_sys::FunctionCallInfoBaseData>() + count * size_of::<NullableDatum>(),
            )
            .cast();
            ((*call).flinfo, (*call).context, (*call).fncollation, (*call).nargs) =
                (info, context.cast(), collation, count as i16);
            Self(call)
        }
    }

    fn is_strict(self) -> bool {
        // SAFETY: `new` made both.
        unsafe { (*(*self.0).flinfo).fn_strict }
    }

    /// # Safety
    /// `args` are of the function's types. Any further ones are null.
    unsafe fn call(self, args: impl Iterator<Item = Option<Datum>>) -> Option<Datum> {
        let call = self.0;
        // SAFETY: the caller's contract.
        unsafe {
            let places = (*call).args.as_mut_slice((*call).nargs as usize);
            for (place, arg) in places.iter_mut().zip(args.chain(std::iter::repeat(None))) {
                *place = NullableDatum { value: arg.unwrap_or(Datum::null()), isnull: arg.is_none() };
            }
            (!self.is_strict() || places.iter().all(|place| !place.isnull)).then_some(())?;
            (*call).isnull = false;
            let run = (*(*call).flinfo).fn_addr.expect("a function has an address");
            Some(catching(|| run(call))).filter(|_| !(*call).isnull)
        }
    }
}

/// One aggregate, with as much of an `Agg` node around it as its functions can ask for.
struct Runner {
    node: *mut pg_sys::AggState,
    transition: Function,
    finish: Option<Function>,
    /// Whether more rows may be added to a state that has been finished.
    is_resumable: bool,
    state_type: SqlType,
    initial: Option<Datum>,
    state: Option<Datum>,
    /// For a strict transition without an initial value: whether the first input is still to become the state.
    awaits_first: bool,
}

impl Runner {
    /// # Safety
    /// The runner is used only within the current memory context's life.
    unsafe fn new(call: Ptr<Aggref>) -> Self {
        // SAFETY: this follows `ExecInitAgg`.
        unsafe {
            let row = Row::of(call.aggfnoid);
            let number = |column: i16| row.number(column);
            let mut types = [Oid::INVALID; pg_sys::FUNC_MAX_ARGS as usize];
            let count = get_aggregate_argtypes(call.raw(), types.as_mut_ptr());
            let types = types.as_mut_ptr();
            let state_type =
                resolve_aggregate_transtype(call.aggfnoid, number(STATE_TYPE).into(), types, count);
            let initial = row.initial(state_type);

            let node: *mut pg_sys::AggState = pg_sys::palloc0(size_of::<pg_sys::AggState>()).cast();
            (*node).ss.ps.type_ = pg_sys::NodeTag::T_AggState;
            (*node).curaggcontext = pg_sys::CreateStandaloneExprContext();
            (*node).tmpcontext = pg_sys::CreateStandaloneExprContext();
            (*node).curpertrans = pg_sys::palloc0(size_of::<pg_sys::AggStatePerTransData>()).cast();
            (*(*node).curpertrans).aggref = call.raw();

            let direct = call.aggdirectargs().len() as i32;
            let collation = call.inputcollid;
            let mut expr = std::ptr::null_mut();
            let step = Oid::from(number(TRANSITION));
            let last = Oid::from(number(FINAL));
            let no_inverse = std::ptr::null_mut();
            build_aggregate_transfn_expr(
                types,
                count,
                direct,
                call.aggvariadic,
                state_type,
                collation,
                step,
                Oid::INVALID,
                &mut expr,
                no_inverse,
            );
            let transition = Function::new(step, expr, 1 + call.args().len(), collation, node);
            let finish = (last != Oid::INVALID).then(|| {
                let count = 1 + if number(FINAL_EXTRA) as u8 != 0 { count } else { direct };
                build_aggregate_finalfn_expr(
                    types,
                    count,
                    state_type,
                    call.aggtype,
                    collation,
                    last,
                    &mut expr,
                );
                Function::new(last, expr, count as usize, collation, node)
            });
            let is_resumable = number(FINAL_MODIFY) as u8 == b'r';
            Self {
                node,
                transition,
                finish,
                is_resumable,
                state_type: SqlType::of(state_type),
                initial,
                state: None,
                awaits_first: false,
            }
        }
    }

    /// Makes `value` the state, in the group's memory.
    unsafe fn keep(&mut self, value: Option<Datum>) {
        let SqlType { by_value, len, .. } = self.state_type;
        if by_value || value == self.state {
            self.state = value;
            return;
        }
        // SAFETY: the value is of the state's type, and the old state is this runner's own copy.
        unsafe {
            let memory = (*(*self.node).curaggcontext).ecxt_per_tuple_memory;
            // As in `ExecAggCopyTransValue`. An object that lives elsewhere may point into the old state.
            let is_ours = |value: Datum| {
                self.is_expanded(value) && (*(*pg_sys::DatumGetEOHP(value)).eoh_context).parent == memory
            };
            let own = |value| {
                if is_ours(value) { value } else { in_memory(memory, || datumCopy(value, false, len.into())) }
            };
            let new = value.map(own);
            match std::mem::replace(&mut self.state, new) {
                Some(old) if self.is_expanded(old) => pg_sys::DeleteExpandedObject(old),
                Some(old) => pg_sys::pfree(old.cast_mut_ptr()),
                None => {}
            }
        }
    }

    /// Whether a state is an object that may be changed in place.
    unsafe fn is_expanded(&self, state: Datum) -> bool {
        let writable = [1, pg_sys::vartag_external::VARTAG_EXPANDED_RW as u8];
        // SAFETY: a varlena that starts with 1 has a second byte.
        self.state_type.len == -1
            && unsafe { *state.cast_mut_ptr::<u8>() == 1 && *state.cast_mut_ptr::<[u8; 2]>() == writable }
    }

    unsafe fn restart(&mut self) {
        // SAFETY: the old state goes with the group's memory.
        unsafe {
            pg_sys::ReScanExprContext((*self.node).curaggcontext);
            self.state = None;
            self.awaits_first = self.initial.is_none() && self.transition.is_strict();
            self.keep(self.initial);
        }
    }

    /// Runs `work` in memory that lasts until the next call.
    unsafe fn briefly<T>(&mut self, work: impl FnOnce(&mut Self) -> T) -> T {
        // SAFETY: no state lives in that memory.
        unsafe {
            let memory = (*(*self.node).tmpcontext).ecxt_per_tuple_memory;
            pg_sys::MemoryContextReset(memory);
            in_memory(memory, || work(self))
        }
    }

    /// `args` are of the aggregate's types.
    unsafe fn add(&mut self, args: &[Option<Datum>]) {
        if self.transition.is_strict() && args.contains(&None) {
            return;
        }
        // SAFETY: the caller's contract. Without an initial value, the first input has the state's type.
        unsafe {
            self.briefly(|this| match std::mem::take(&mut this.awaits_first) {
                true => this.keep(args[0]),
                false => {
                    this.keep(this.transition.call([this.state].into_iter().chain(args.iter().copied())))
                }
            });
        }
    }

    unsafe fn result(&mut self, direct: &[Option<Datum>], sql: SqlType) -> Value {
        // SAFETY: `direct` are the direct arguments, and the result is copied out at once.
        unsafe {
            self.briefly(|this| {
                let shared = |state| {
                    if this.is_expanded(state) {
                        pg_sys::MakeExpandedObjectReadOnlyInternal(state)
                    } else {
                        state
                    }
                };
                let state = this.state.map(shared);
                sql.value(
                    this.finish.map_or(state, |finish| {
                        finish.call([state].into_iter().chain(direct.iter().copied()))
                    }),
                )
            })
        }
    }
}

/// The aggregate's value for each span of `rows`, whose columns are its arguments. It gives up once the values take
/// `most_bytes`: those of a window can take the square of its rows, and PostgreSQL holds only one at a time.
pub fn run(
    executor: Executor,
    call: Ptr<Aggref>,
    rows: &Batch,
    spans: &[Span],
    most_bytes: usize,
) -> Result<Column> {
    let mut writers: Vec<DatumWriter> =
        call.args().iter().map(|arg| DatumWriter::new(SqlType::of(arg.expr().ty()))).collect();
    let mut direct: Vec<Expression> =
        call.aggdirectargs().into_iter().map(|arg| Expression::new(executor, arg, &[])).collect();
    let direct: Vec<Option<Datum>> = direct.iter_mut().map(|arg| arg.datum(rows, 0)).collect();
    // SAFETY: the runner lives and ends in the scratch memory, and is given values of the call's own types.
    with_scratch_memory(|| unsafe {
        let mut runner = Runner::new(call);
        let mut added = None::<std::ops::Range<u32>>;
        let mut args = Vec::new();
        let mut results = Vec::new();
        let mut bytes = 0;
        let mut state_bytes = Claim::new(0);
        // Rows with the same frame share one result.
        let mut picks: Vec<u32> = Vec::with_capacity(spans.len());
        for alike in spans.chunk_by(|a, b| a == b) {
            let [first, second, third] = &alike[0];
            let is_whole = second.is_empty() && third.is_empty();
            let continued = added
                .filter(|added| runner.is_resumable && added.start == first.start && added.end <= first.end);
            if continued.is_none() {
                runner.restart();
            }
            for row in (continued.map_or(first.start, |added| added.end)..first.end)
                .chain(second.clone())
                .chain(third.clone())
            {
                check_interrupts();
                args.clear();
                args.extend(
                    writers
                        .iter_mut()
                        .zip(&rows.columns)
                        .map(|(writer, column)| writer.write(column, row as usize)),
                );
                runner.add(&args);
                if row % ROWS_PER_COUNT == ROWS_PER_COUNT - 1 {
                    drop(state_bytes);
                    state_bytes =
                        Claim::new(pg_sys::MemoryContextMemAllocated(pg_sys::CurrentMemoryContext, true));
                }
            }
            added = is_whole.then(|| first.clone());
            interrupt::check();
            let result = runner.result(&direct, SqlType::of(call.aggtype));
            bytes += result.heap_bytes();
            if bytes > most_bytes {
                return Err(Error::Memory("offload.work_mem"));
            }
            picks.extend(std::iter::repeat_n(results.len() as u32, alike.len()));
            results.push(result);
        }
        runner.restart();
        Ok(Column::from_values(results.iter(), SqlType::of(call.aggtype).ty)?.take(&picks))
    })
}
