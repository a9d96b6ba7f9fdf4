//! Runs a physical plan: forms its tasks, runs those that others depend on, and streams the last one.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use offload_plan::physical::{self, Node, Op, Query};
use offload_plan::{Aggregate, ColumnId, ColumnSet, DataError, Expr, JoinKind, Kind, Result, Type, Value};
use offload_store::TILE;

use crate::expr::{Evaluator, Evaluators, fold_constants};
use crate::group::Group;
use crate::join::{JoinTable, KeyFilter, Pick, Probe};
use crate::limit::Window;
use crate::project::{Filter, Map};
use crate::scan::{Conditions, Scan};
use crate::scheduler::{Control, NodeMetrics, Settings, UNCOUNTED, Worker};
use crate::sort::Sort;
use crate::task::{Batches, Task};
use crate::{Batch, Host, StoredChunk, TableRead, Tables};

/// Results come in rounds of about this many rows, between which no thread runs.
const ROUND_ROWS: usize = 32 * TILE;

pub struct Execution {
    query: Arc<Query>,
    params: Vec<Value>,
    control: Control,
    /// The last task, once it is formed, and what a limit at the root still lets through.
    root: Option<(Task, Window)>,
}

impl Execution {
    pub fn new(query: Arc<Query>, params: Vec<Value>, settings: Settings) -> Self {
        Self { control: Control::new(settings, query.nodes), query, params, root: None }
    }

    /// The next rows, with the columns of the select list; none at the end. With `all`, every row at once.
    pub fn next(&mut self, tables: &dyn Tables, threads: usize, all: bool) -> Result<Vec<Batch>> {
        self.control.settings.threads = threads;
        let (query, worker) = (&*self.query, Worker::new(&self.control, Some(tables)));
        let streamed =
            if matches!(query.root.op, Op::Limit(_)) { &query.root.inputs[0] } else { &query.root };
        let (task, window) = match &mut self.root {
            Some(root) => root,
            empty => {
                let mut former = Former::new(query, &self.params, tables, &worker);
                let window =
                    if let Op::Limit(limit) = &query.root.op { former.window(limit)? } else { Window::ALL };
                self.control.metrics[query.root.id].started.store(true, Relaxed);
                empty.insert((former.form_unless_empty(streamed, window)?, window))
            }
        };
        let order = positions(&query.output, &streamed.output);
        let mut rows = Vec::new();
        while rows.is_empty() && !task.is_done() && window.count > 0 {
            let wanted = window.end().min(if all { usize::MAX } else { ROUND_ROWS });
            let batches = task.collect(&worker, query.root.id, wanted)?;
            rows.extend(batches.iter().filter_map(|batch| window.advance(&batch.pick(&order))));
        }
        if streamed.id != query.root.id {
            self.control.metrics[query.root.id]
                .rows
                .fetch_add(rows.iter().map(|batch| batch.rows as u64).sum(), Relaxed);
        }
        Ok(rows)
    }

    /// Whether `next` has returned every row.
    pub fn is_done(&self) -> bool {
        self.root.as_ref().is_some_and(|(task, window)| task.is_done() || window.count == 0)
    }

    /// By node id. Rows and time are counted only if `Settings::timed` is set.
    pub fn metrics(&self) -> &[NodeMetrics] {
        &self.control.metrics
    }
}

/// The count of rows in `chunks` that pass `predicates`, which use the `columns` that the chunks were opened for.
pub fn count_matches(
    host: &dyn Host,
    chunks: Vec<StoredChunk>,
    columns: &[ColumnId],
    predicates: &[Expr],
) -> Result<usize> {
    let control = Control::new(Settings::unlimited(1), 0);
    let worker = Worker::new(&control, Some(host));
    let bound: Vec<Expr> =
        predicates.iter().map(|predicate| place(predicate.clone(), columns, &worker)).collect();
    let scan = Scan::new(
        TableRead { stored: chunks, heap: None },
        Conditions::new(&bound, Vec::new()),
        Vec::new(),
        1,
    );
    Ok(Task::new(0, scan).collect(&worker, 0, usize::MAX)?.iter().map(|batch| batch.rows).sum())
}

fn position(column: ColumnId, layout: &[ColumnId]) -> usize {
    layout.iter().position(|other| *other == column).expect("the input has the column")
}

fn positions(columns: &[ColumnId], layout: &[ColumnId]) -> Vec<usize> {
    columns.iter().map(|column| position(*column, layout)).collect()
}

/// Makes the columns of an expression positions in `layout`, and computes what is constant in it.
fn place(mut expr: Expr, layout: &[ColumnId], worker: &Worker) -> Expr {
    expr.rename(&|id| Some(ColumnId(position(id, layout) as u32)));
    fold_constants(expr, worker)
}

/// Forms the task that gives a node's rows, with the node's `output` as columns.
struct Former<'a> {
    query: &'a Query,
    params: &'a [Value],
    tables: &'a dyn Tables,
    worker: &'a Worker<'a>,
    scalars: HashMap<usize, Value>,
    shared: HashMap<usize, Vec<Batch>>,
    /// By join and key.
    filters: HashMap<(usize, usize), Arc<KeyFilter>>,
}

impl<'a> Former<'a> {
    fn new(query: &'a Query, params: &'a [Value], tables: &'a dyn Tables, worker: &'a Worker) -> Self {
        Self {
            query,
            params,
            tables,
            worker,
            scalars: HashMap::new(),
            shared: HashMap::new(),
            filters: HashMap::new(),
        }
    }

    fn column(&self, id: ColumnId) -> Expr {
        Expr::column(id, self.query.columns[id.0 as usize].ty)
    }

    fn scalar(&mut self, index: usize) -> Result<Value> {
        if !self.scalars.contains_key(&index) {
            let node = &self.query.scalars[index];
            let value = match self.form(node)?.collect(self.worker, node.id, 2)?.as_slice() {
                [] => Value::Null,
                [batch] if batch.rows == 1 => batch.columns[0].value(0),
                _ => return Err(DataError::MoreThanOneRow.into()),
            };
            self.scalars.insert(index, value);
        }
        Ok(self.scalars[&index].clone())
    }

    /// Readies an expression for batches with the columns of `layout`.
    fn bind(&mut self, expr: &Expr, layout: &[ColumnId]) -> Result<Expr> {
        let (mut bound, mut failure) = (expr.clone(), Ok(()));
        bound.replace(&mut |expr| {
            let value = match expr.kind {
                Kind::Param(index) => self.params[index].clone(),
                Kind::Scalar(index) if failure.is_ok() => {
                    self.scalar(index).map_err(|error| failure = Err(error)).ok()?
                }
                _ => return None,
            };
            Some(Expr::constant(value, expr.ty))
        });
        failure.map(|()| place(bound, layout, self.worker))
    }

    /// Binds expressions that `task` will evaluate.
    fn bind_all<'e>(
        &mut self,
        exprs: impl IntoIterator<Item = &'e Expr>,
        layout: &[ColumnId],
        task: &mut Task,
    ) -> Result<Vec<Expr>> {
        let bound: Vec<Expr> =
            exprs.into_iter().map(|expr| self.bind(expr, layout)).collect::<Result<_>>()?;
        task.serial |= bound.iter().any(Expr::needs_host);
        Ok(bound)
    }

    fn window(&mut self, limit: &physical::Limit) -> Result<Window> {
        let mut value = |expr| {
            Ok::<_, offload_plan::Error>(
                Evaluator::new(&self.bind(expr, &[])?)
                    .evaluate(self.worker, &Batch { rows: 1, columns: Vec::new() }, None)?
                    .value(0),
            )
        };
        Window::new(&value(&limit.count)?, &value(&limit.offset)?)
    }

    /// `LIMIT 0` runs nothing below it.
    fn form_unless_empty(&mut self, node: &Node, window: Window) -> Result<Task> {
        if window.count == 0 { Ok(Task::new(node.id, Batches::new(Vec::new()))) } else { self.form(node) }
    }

    fn form(&mut self, node: &Node) -> Result<Task> {
        let worker = self.worker;
        worker.check()?;
        worker.control.metrics[node.id].started.store(true, Relaxed);
        let layout = node.inputs.first().map_or(&[][..], |input| &input.output);
        let ready = |batches: Vec<Batch>, columns: &[ColumnId]| {
            let order = positions(&node.output, columns);
            Task::new(node.id, Batches::new(batches.iter().map(|batch| batch.pick(&order)).collect()))
        };
        Ok(match &node.op {
            Op::OneRow => ready(vec![Batch { rows: 1, columns: Vec::new() }], &[]),
            Op::Scan(scan) => self.scan(node, scan)?,
            Op::Join(join) => self.join(node, join)?,
            Op::Shared { plan, columns } => {
                let source = &self.query.shared[*plan];
                if !self.shared.contains_key(plan) {
                    let batches = self.form(source)?.collect(worker, source.id, usize::MAX)?;
                    self.shared.insert(*plan, batches);
                }
                let (own, copied): (Vec<ColumnId>, Vec<ColumnId>) = columns.iter().copied().unzip();
                let copied = positions(&copied, &source.output);
                ready(self.shared[plan].iter().map(|batch| batch.pick(&copied)).collect(), &own)
            }
            Op::Filter(predicates) => {
                let mut task = self.form(&node.inputs[0])?;
                let predicate = Evaluator::new(&Expr::all(self.bind_all(predicates, layout, &mut task)?));
                task.add(node.id, Filter { predicate, output: positions(&node.output, layout) });
                task
            }
            Op::Map(columns) => {
                let mut task = self.form(&node.inputs[0])?;
                let defined = |id: &ColumnId| {
                    columns.iter().find(|(defined, _)| defined == id).map(|(_, expr)| expr.clone())
                };
                let exprs: Vec<Expr> =
                    node.output.iter().map(|id| defined(id).unwrap_or_else(|| self.column(*id))).collect();
                let exprs = self.bind_all(&exprs, layout, &mut task)?;
                task.add(node.id, Map(Evaluators::new(&exprs, layout.len())));
                task
            }
            Op::Group { keys, aggregates } => {
                let mut task = self.form(&node.inputs[0])?;
                let bound_keys = self.bind_all(keys.iter().map(|(_, key)| key), layout, &mut task)?;
                let args = self.bind_all(aggregates.iter().map(|(_, call)| &call.arg), layout, &mut task)?;
                let calls =
                    aggregates.iter().zip(args).map(|((_, call), arg)| Aggregate { arg, ..call.clone() });
                let group = Group::new(bound_keys, calls.collect(), layout.len());
                task.serial |= group.needs_host();
                let locals = task.run(worker, usize::MAX, node.id, &group)?;
                let columns: Vec<ColumnId> =
                    keys.iter().map(|(id, _)| *id).chain(aggregates.iter().map(|(id, _)| *id)).collect();
                ready(worker.timed(node.id, || group.finish(locals, worker))?, &columns)
            }
            Op::Sort { keys, limit, per } => {
                let window = limit.as_ref().map_or(Ok(Window::ALL), |limit| self.window(limit))?;
                let mut task = self.form_unless_empty(&node.inputs[0], window)?;
                let passed: Vec<Expr> = node.output.iter().map(|id| self.column(*id)).collect();
                let exprs =
                    self.bind_all(keys.iter().map(|key| &key.expr).chain(&passed), layout, &mut task)?;
                let types = exprs.iter().map(|expr| expr.ty).collect();
                let sort = Sort {
                    inputs: Evaluators::new(&exprs, layout.len()),
                    types,
                    keys: keys.clone(),
                    window,
                    per: *per,
                };
                task.serial |= sort.needs_host();
                let locals = task.run(worker, usize::MAX, node.id, &sort)?;
                ready(worker.timed(node.id, || sort.finish(locals, worker))?, &node.output)
            }
            Op::Limit(limit) => {
                let mut window = self.window(limit)?;
                let batches = self.form_unless_empty(&node.inputs[0], window)?.collect(
                    worker,
                    node.id,
                    window.end(),
                )?;
                ready(batches.iter().filter_map(|batch| window.advance(batch)).collect(), layout)
            }
        })
    }

    fn scan(&mut self, node: &Node, scan: &physical::Scan) -> Result<Task> {
        let (layout, attnums): (Vec<ColumnId>, Vec<i16>) = scan.columns.iter().copied().unzip();
        let predicates: Vec<Expr> =
            scan.predicates.iter().map(|expr| self.bind(expr, &layout)).collect::<Result<_>>()?;
        let filters = scan.join_filters.iter().map(|filter| {
            (position(filter.column, &layout), self.filters[&(filter.join, filter.key)].clone())
        });
        let conditions = Conditions::new(&predicates, filters.collect());
        let read = self.tables.open(scan.table, &attnums)?;
        let source = Scan::new(
            read,
            conditions,
            positions(&node.output, &layout),
            self.worker.control.settings.threads,
        );
        let mut task = Task::new(node.id, source);
        task.serial = predicates.iter().any(Expr::needs_host);
        Ok(task)
    }

    /// Runs the build side, and returns its table with the columns of `carried`.
    fn build(&mut self, node: &Node, join: &physical::Join, carried: &[ColumnId]) -> Result<JoinTable> {
        let (worker, input) = (self.worker, &node.inputs[1]);
        let mut task = self.form(input)?;
        // A key that is also carried is collected once.
        let mut exprs: Vec<Expr> = carried.iter().map(|id| self.column(*id)).collect();
        let mut keys = Vec::new();
        for key in &join.keys {
            keys.push(exprs.iter().position(|expr| *expr == key.build).unwrap_or(exprs.len()));
            exprs.extend((keys.last() == Some(&exprs.len())).then(|| key.build.clone()));
        }
        let exprs = self.bind_all(&exprs, &input.output, &mut task)?;
        task.add(UNCOUNTED, Map(Evaluators::new(&exprs, input.output.len())));
        let batches = task.collect(worker, node.id, usize::MAX)?;

        worker.timed(node.id, || {
            let types: Vec<Type> = exprs.iter().map(|expr| expr.ty).collect();
            let rows = Batch::concat(&batches, &types, worker)?;
            drop(batches);
            let (keys, nulls_match) =
                (rows.pick(&keys).columns, join.keys.iter().map(|key| key.nulls_match).collect());
            let table = JoinTable::build(rows, keys, nulls_match, worker)?;
            node.inputs[0].visit(&mut |below| {
                let filters = if let Op::Scan(scan) = &below.op { scan.join_filters.as_slice() } else { &[] };
                for filter in filters.iter().filter(|filter| filter.join == node.id) {
                    self.filters.entry((node.id, filter.key)).or_insert_with(|| table.filter(filter.key));
                }
            });
            Ok(table)
        })
    }

    fn join(&mut self, node: &Node, join: &physical::Join) -> Result<Task> {
        let (probe, build) = (&node.inputs[0], &node.inputs[1]);
        let test = join.kind.test().filter(|test| !join.null_aware && **test != Expr::boolean(true));
        let checked: Vec<ColumnId> = join
            .residual
            .iter()
            .chain(test)
            .flat_map(Expr::columns)
            .collect::<ColumnSet>()
            .into_iter()
            .collect();
        let carried: Vec<ColumnId> = build
            .output
            .iter()
            .copied()
            .filter(|id| checked.contains(id) || node.output.contains(id))
            .collect();
        let table = self.build(node, join, &carried)?;
        let settles_build = join.kind == JoinKind::Full || (join.build_left && join.kind != JoinKind::Inner);
        let needs_build_rows =
            join.kind != JoinKind::Full && (join.build_left || !join.kind.keeps_unmatched_left());
        if table.batch.rows == 0 && needs_build_rows {
            return Ok(Task::new(node.id, Batches::new(Vec::new())));
        }

        let mut task = self.form(probe)?;
        let keys = self.bind_all(join.keys.iter().map(|key| &key.probe), &probe.output, &mut task)?;
        let residual = self.bind_all(&join.residual, &checked, &mut task)?;
        let test = self.bind_all(test, &checked, &mut task)?;
        let pick = |id: &ColumnId| match (probe.output.binary_search(id), carried.binary_search(id)) {
            (Ok(column), _) => Pick::Probe(column, self.column(*id).ty),
            (_, Ok(column)) => Pick::Build(column, self.column(*id).ty),
            _ => Pick::Mark,
        };
        let operator = Probe {
            kind: join.kind.clone(),
            build_left: join.build_left,
            null_aware: join.null_aware.then(|| table.keys[0].has_nulls()),
            keys: Evaluators::new(&keys, probe.output.len()),
            residual: (!residual.is_empty()).then(|| Evaluator::new(&Expr::all(residual))),
            test: test.first().map(Evaluator::new),
            checked: checked.iter().map(pick).collect(),
            output: node.output.iter().map(pick).collect(),
            outcomes: (0..if settles_build { table.batch.rows } else { 0 }).map(|_| 0.into()).collect(),
            table,
        };
        task.add(node.id, operator);
        Ok(task)
    }
}
