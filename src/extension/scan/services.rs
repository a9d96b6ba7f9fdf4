//! What PostgreSQL computes for one execution.
//!
//! The engine may ask for a value that PostgreSQL's own plan would never compute. So until the first row
//! is returned, an error here only makes that plan run, which raises it again if it is a real one.

use std::cell::{Cell, RefCell};
use std::cmp::Ordering;
use std::collections::HashMap;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Instant;

use offload_functions::{COMPUTED_BYTES, Span};
use offload_plan::{Error, HostOrder, Result, Source, TableRef, Value, interrupt};
use offload_store::{Chunk, Effort};
use offload_vector::{Batch, Column};
use pgrx::pg_sys::{ParamKind, PlannedStmt};

use super::classes::Classes;
use super::host_times::HostTimes;
use super::shards::Traffics;
use super::{Fragment, HostCall, Parameter};
use crate::pg::datum::SqlType;
use crate::pg::evaluate::{self, Expression};
use crate::pg::executor::Executor;
use crate::pg::node::{Node, Ptr};
use crate::pg::set_function::SetFunction;
use crate::pg::transaction::attempt;
use crate::pg::{aggregate, with_scratch_memory};
use crate::settings;

/// An aggregate's results may take this many times its input, whatever the memory, since they can overflow.
const AGGREGATE_GROWTH: usize = 8;
/// A batch of calls can take long, so the engine looks this often at whether it must give way.
const CALLS_FOR_CHECK: usize = 16;

pub struct Services {
    executor: Executor,
    fragment: Rc<Fragment>,
    nodes: Vec<Ptr<Node>>,
    /// By call.
    expressions: RefCell<HashMap<usize, Expression>>,
    set_functions: RefCell<HashMap<usize, SetFunction>>,
    /// The number of each set of equal values.
    classes: RefCell<HashMap<HostOrder, Classes>>,
    pub may_fall_back: Cell<bool>,
    pub times: RefCell<HostTimes>,
    /// By read. A recursion scans them in each round.
    shard_rows: RefCell<HashMap<usize, Vec<Arc<Chunk>>>>,
    pub traffics: RefCell<Traffics>,
}

impl Services {
    pub fn new(executor: Executor, fragment: Rc<Fragment>, nodes: Vec<Ptr<Node>>) -> Self {
        Self {
            executor,
            fragment,
            nodes,
            expressions: Default::default(),
            set_functions: Default::default(),
            times: Default::default(),
            shard_rows: Default::default(),
            traffics: Default::default(),
            classes: Default::default(),
            may_fall_back: Cell::new(true),
        }
    }

    fn guarded<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        if self.may_fall_back.get() { attempt(work) } else { work() }
    }

    pub fn parameters(&self) -> Result<Vec<Value>> {
        let evaluate = |Parameter { node, is_list }: &Parameter| {
            let mut expression = Expression::new(self.executor, self.nodes[*node], &[]);
            if *is_list { expression.elements() } else { expression.value(&Batch::default(), 0) }
        };
        let all = || self.fragment.params.iter().map(evaluate).collect();
        let is_given = |parameter: &Parameter| {
            self.nodes[parameter.node]
                .cast::<pgrx::pg_sys::Param>()
                .is_some_and(|param| param.paramkind == ParamKind::PARAM_EXTERN)
        };
        if self.fragment.params.iter().all(is_given) { Ok(all()) } else { self.guarded(|| Ok(all())) }
    }

    /// Only EXPLAIN ANALYZE pays for the clock.
    fn timed<T, N: AsRef<str>>(&self, name: impl FnOnce() -> N, calls: usize, work: impl FnOnce() -> T) -> T {
        let Some(start) = self.executor.is_instrumented().then(Instant::now) else { return work() };
        let result = work();
        let time = start.elapsed();
        self.times.borrow_mut().record(name().as_ref(), calls as u64, time);
        result
    }

    pub fn compare(&self, order: HostOrder, a: &[u8], b: &[u8]) -> Ordering {
        self.timed(|| "comparison", 1, || evaluate::compare(order, a, b))
    }

    pub fn call(&self, call: usize, rows: &Batch, may_stop: bool) -> Result<Vec<Value>> {
        let each = |value_of: &mut dyn FnMut(usize) -> Result<Value>| {
            let mut values = Vec::with_capacity(rows.rows);
            let mut bytes = 0;
            while values.len() < rows.rows && !(may_stop && bytes > COMPUTED_BYTES) {
                let value = value_of(values.len())?;
                bytes += value.heap_bytes();
                values.push(value);
                if bytes > COMPUTED_BYTES || values.len() % CALLS_FOR_CHECK == 0 {
                    interrupt::check();
                }
            }
            Ok(values)
        };
        let (kind, name) = &self.fragment.calls[call];
        // To stop early is no failure, and must not undo what the expression has set up in the subtransaction.
        let work = || match kind {
            HostCall::Expression { node, args } => {
                let mut expressions = self.expressions.borrow_mut();
                let expression = expressions
                    .entry(call)
                    .or_insert_with(|| Expression::new(self.executor, self.nodes[*node], args));
                each(&mut |row| Ok(expression.value(rows, row)))
            }
            HostCall::Rows { node, args } => {
                let mut functions = self.set_functions.borrow_mut();
                let written = self.nodes[*node].cast().expect("the node is a function");
                let function =
                    functions.entry(call).or_insert_with(|| SetFunction::new(self.executor, written, args));
                each(&mut |row| function.rows(rows, row))
            }
            HostCall::Classify(order) => {
                let mut classes = self.classes.borrow_mut();
                let known = classes.entry(*order).or_default();
                let number = |row| match rows.columns[0].value(row) {
                    Value::Text(bytes) => Value::Int(known.number(*order, bytes)),
                    _ => Value::Null,
                };
                Ok(with_scratch_memory(|| (0..rows.rows).map(number).collect()))
            }
            HostCall::Aggregate { .. } => unreachable!("an aggregate is not called for a row"),
        };
        let values = self.timed(|| name, rows.rows, || self.guarded(work))?;
        if values.len() < rows.rows { Err(Error::TooWide) } else { Ok(values) }
    }

    pub fn aggregate(&self, call: usize, rows: &Batch, spans: &[Span]) -> Result<Column> {
        let (HostCall::Aggregate { node }, name) = &self.fragment.calls[call] else {
            unreachable!("the call is an aggregate's")
        };
        let call = self.nodes[*node].cast().expect("the node is an aggregate");
        let input_bytes: usize = rows.columns.iter().map(Column::bytes).sum();
        let most_bytes = (settings::bytes(&settings::WORK_MEM) as usize).max(AGGREGATE_GROWTH * input_bytes);
        self.timed(
            || name,
            rows.rows,
            || self.guarded(|| aggregate::run(self.executor, call, rows, spans, most_bytes)),
        )
    }

    /// All columns of what the shards send for a read.
    pub fn read_shards(&self, read: usize, check: impl Fn() -> Result<()>) -> Result<Vec<Arc<Chunk>>> {
        if let Some(chunks) = self.shard_rows.borrow().get(&read) {
            return Ok(chunks.clone());
        }
        let shards = &self.fragment.shards[read];
        // After a failure, the rollback cancels what the shards are doing. Only then may the scans' memory go.
        let (chunks, traffic) =
            with_scratch_memory(|| attempt(|| shards.run(self.executor, &self.nodes, check)))?;
        let servers = shards.queries.iter().map(|query| (read, query.remote.server));
        self.traffics.borrow_mut().extend(servers.zip(traffic));
        self.shard_rows.borrow_mut().insert(read, chunks.clone());
        Ok(chunks)
    }

    /// Runs a statement, and returns the columns with the given numbers. `check` is called now and then.
    pub fn run(
        &self,
        node: usize,
        attnums: &[i16],
        check: impl Fn() -> Result<()>,
    ) -> Result<Vec<Arc<Chunk>>> {
        let statement: Ptr<PlannedStmt> = self.nodes[node].cast().expect("the node is a statement");
        let outputs = statement.planTree().targetlist();
        let columns: Vec<_> = attnums
            .iter()
            .map(|attnum| (*attnum, SqlType::of(outputs[*attnum as usize - 1].expr().ty())))
            .collect();
        let name = || {
            let is_it = |table: &&TableRef| table.source == Source::Statement(node);
            self.fragment.query.tables.iter().find(is_it).map_or("", |table| &table.name)
        };
        let work = || {
            let mut nested = self.executor.start(statement);
            let pieces = std::iter::from_fn(|| {
                Some(with_scratch_memory(|| nested.read(&columns))).filter(|rows| rows.rows() > 0)
            });
            let chunks = pieces
                .map(|rows| check().and_then(|()| Chunk::encode(0, rows, Effort::Quick)).map(Arc::new))
                .collect();
            nested.end();
            chunks
        };
        self.timed(name, 1, || self.guarded(work))
    }
}
