//! Forms the tasks of a physical plan, and runs those that others depend on.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use offload_plan::physical::{self, Node, Op, Query};
use offload_plan::pruner::{Pruner, SwitchMode};
use offload_plan::window::Window;
use offload_plan::{
    Aggregate, ColumnId, ColumnSet, DataError, Expr, JoinKind, Kind, Result, SortKey, Type, Value,
};
use offload_store::Column;
use offload_switch::Meter;

use crate::expr::{Evaluator, Evaluators, fold_constants};
use crate::group::Group;
use crate::join::{JoinTable, MeteredFilter, Pick, Probe, SortedRows};
use crate::limit::Slice;
use crate::project::{Filter, Map};
use crate::scan::{Conditions, Scan};
use crate::scheduler::{UNCOUNTED, Worker};
use crate::skyline::Skyline;
use crate::sort::Sort;
use crate::switch::{Points, SwitchReport, Top};
use crate::task::{Batches, Task};
use crate::{Batch, Tables, window};

/// A join filter that must be made is worth that if it has less than this share of the scan's rows as keys, or if
/// the join is expected to keep less than this share.
const CHEAP_FILTER: f64 = 1.0 / 32.0;
const SELECTIVE_JOIN: f64 = 0.75;

fn position(column: ColumnId, layout: &[ColumnId]) -> usize {
    layout.iter().position(|other| *other == column).expect("the input has the column")
}

pub fn positions(columns: &[ColumnId], layout: &[ColumnId]) -> Vec<usize> {
    columns.iter().map(|column| position(*column, layout)).collect()
}

/// A reference to the place of `expr` in a list of expressions to compute, to which it is added if need be.
pub fn computed(list: &mut Vec<Expr>, expr: &Expr) -> Expr {
    let position = list.iter().position(|known| known == expr).unwrap_or_else(|| {
        list.push(expr.clone());
        list.len() - 1
    });
    Expr::column(ColumnId(position as u32), expr.ty)
}

/// Makes the columns of an expression positions in `layout`, and computes what is constant in it.
pub fn place(mut expr: Expr, layout: &[ColumnId], worker: &Worker) -> Expr {
    expr.rename(&|id| Some(ColumnId(position(id, layout) as u32)));
    fold_constants(expr, worker)
}

/// Forms the task that gives a node's rows, with the node's `output` as columns.
pub struct Former<'a> {
    pub query: &'a Query,
    params: &'a [Value],
    pub tables: &'a dyn Tables,
    pub worker: &'a Worker<'a>,
    pub report: &'a mut SwitchReport,
    scalars: HashMap<usize, Value>,
    shared: HashMap<usize, Vec<Batch>>,
    /// By join and key. There is nothing where the switch had no room.
    filters: HashMap<(usize, usize), Option<MeteredFilter>>,
    /// The pruners of sorts and of skylines, by node.
    pub tops: HashMap<usize, Arc<Top>>,
    pub points: HashMap<usize, (Points, Arc<Meter>)>,
}

impl<'a> Former<'a> {
    pub fn new(
        query: &'a Query,
        params: &'a [Value],
        tables: &'a dyn Tables,
        worker: &'a Worker,
        report: &'a mut SwitchReport,
    ) -> Self {
        let (scalars, shared, filters, tops, points) = Default::default();
        Self { query, params, tables, worker, report, scalars, shared, filters, tops, points }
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
    pub fn bind(&mut self, expr: &Expr, layout: &[ColumnId]) -> Result<Expr> {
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
    pub fn bind_all<'e>(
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

    fn bind_in_place(&mut self, exprs: Vec<&mut Expr>, layout: &[ColumnId], task: &mut Task) -> Result<()> {
        let bound = self.bind_all(exprs.iter().map(|expr| &**expr), layout, task)?;
        exprs.into_iter().zip(bound).for_each(|(expr, bound)| *expr = bound);
        Ok(())
    }

    pub fn slice(&mut self, limit: &physical::Limit) -> Result<Slice> {
        let mut value = |expr| {
            Ok::<_, offload_plan::Error>(
                Evaluator::new(&self.bind(expr, &[])?)
                    .evaluate(self.worker, &Batch { rows: 1, columns: Vec::new() }, None)?
                    .value(0),
            )
        };
        Slice::new(&value(&limit.count)?, &value(&limit.offset)?)
    }

    /// `LIMIT 0` runs nothing below it.
    pub fn form_unless_empty(&mut self, node: &Node, slice: Slice) -> Result<Task> {
        if slice.count == 0 { Ok(Task::new(node.id, Batches::new(Vec::new()))) } else { self.form(node) }
    }

    pub fn form(&mut self, node: &Node) -> Result<Task> {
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
            Op::Values { rows, columns } => {
                let column = |(id, values): &(ColumnId, Vec<Value>)| {
                    Column::from_values(values.iter(), self.column(*id).ty)
                };
                let batch =
                    Batch { rows: *rows, columns: columns.iter().map(column).collect::<Result<_>>()? };
                ready(vec![batch], &columns.iter().map(|(id, _)| *id).collect::<Vec<_>>())
            }
            Op::Union(columns) => self.union(node, columns)?,
            Op::Window(window) => self.window(node, window)?,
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
                let mut task = self.pruned_input(node)?;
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
                let mut task = self.pruned_input(node)?;
                let bound_keys = self.bind_all(keys.iter().map(|(_, key)| key), layout, &mut task)?;
                let mut calls: Vec<Aggregate> = aggregates.iter().map(|(_, call)| call.clone()).collect();
                self.bind_in_place(
                    calls.iter_mut().flat_map(Aggregate::exprs_mut).collect(),
                    layout,
                    &mut task,
                )?;
                let mut group = Group::new(bound_keys, calls, layout.len());
                self.add_caches(node, &mut group, &mut task);
                task.serial |= group.needs_host();
                let locals = task.run(worker, usize::MAX, node.id, &group)?;
                let columns: Vec<ColumnId> =
                    keys.iter().map(|(id, _)| *id).chain(aggregates.iter().map(|(id, _)| *id)).collect();
                ready(worker.timed(node.id, || group.finish(locals, worker))?, &columns)
            }
            Op::Sort { keys, limit, per } => {
                ready(self.sort(node, keys, limit.as_ref(), *per)?, &node.output)
            }
            Op::Skyline { keys, dimensions } => {
                let mut task = self.form(&node.inputs[0])?;
                self.attach_skyline(node, dimensions, &mut task)?;
                let order: Vec<SortKey> =
                    keys.iter().cloned().map(SortKey::any_order).chain(dimensions.clone()).collect();
                let (inputs, types) = self.keyed_inputs(node, &order, &mut task)?;
                let skyline = Skyline { inputs, types, order, keys: keys.len() };
                let locals = task.run(worker, usize::MAX, node.id, &skyline)?;
                ready(worker.timed(node.id, || skyline.finish(locals, worker))?, &node.output)
            }
            Op::Limit(limit) => {
                let mut slice = self.slice(limit)?;
                let batches =
                    self.form_unless_empty(&node.inputs[0], slice)?.collect(worker, node.id, slice.end())?;
                ready(batches.iter().filter_map(|batch| slice.advance(batch)).collect(), layout)
            }
        })
    }

    /// What computes `keys` and then the node's output from its input, and the types of those.
    fn keyed_inputs(
        &mut self,
        node: &Node,
        keys: &[SortKey],
        task: &mut Task,
    ) -> Result<(Evaluators, Vec<Type>)> {
        let (layout, passed): (_, Vec<Expr>) =
            (&node.inputs[0].output, node.output.iter().map(|id| self.column(*id)).collect());
        let exprs = self.bind_all(keys.iter().map(|key| &key.expr).chain(&passed), layout, task)?;
        Ok((Evaluators::new(&exprs, layout.len()), exprs.iter().map(|expr| expr.ty).collect()))
    }

    fn sort(
        &mut self,
        node: &Node,
        keys: &[SortKey],
        limit: Option<&physical::Limit>,
        per: usize,
    ) -> Result<Vec<Batch>> {
        let (worker, input) = (self.worker, &node.inputs[0]);
        let slice = limit.map_or(Ok(Slice::ALL), |limit| self.slice(limit))?;
        let mut top = keys.first().and_then(|key| self.top(node, key, slice.end()));
        loop {
            let mut task = self.form_unless_empty(input, slice)?;
            top.take().map_or(Ok(()), |top| self.attach_top(&top, (&mut task, input)))?;
            let (inputs, types) = self.keyed_inputs(node, keys, &mut task)?;
            let sort = Sort {
                inputs,
                types,
                keys: keys.into(),
                slice,
                per,
                ties: limit.is_some_and(|limit| limit.ties),
            };
            task.serial |= sort.needs_host();
            let locals = task.run(worker, usize::MAX, node.id, &sort)?;
            if !self.must_rerun(node) {
                return worker.timed(node.id, || sort.finish(locals, worker));
            }
        }
    }

    fn union(&mut self, node: &Node, columns: &[(ColumnId, Vec<Expr>)]) -> Result<Task> {
        let order = positions(&node.output, &columns.iter().map(|(id, _)| *id).collect::<Vec<_>>());
        let branch = |(branch, input): (usize, &Node)| {
            let mut task = self.form(input)?;
            let exprs = self.bind_all(
                order.iter().map(|&column| &columns[column].1[branch]),
                &input.output,
                &mut task,
            )?;
            task.add(node.id, Map(Evaluators::new(&exprs, input.output.len())));
            Ok(task)
        };
        let tasks: Vec<Task> = node.inputs.iter().enumerate().map(branch).collect::<Result<_>>()?;
        Ok(tasks.into_iter().reduce(Task::append).expect("a union has inputs"))
    }

    /// Runs a task to its end, and returns the values of `exprs` on all its rows.
    fn materialize(&self, mut task: Task, node: &Node, width: usize, exprs: &[Expr]) -> Result<Batch> {
        task.add(UNCOUNTED, Map(Evaluators::new(exprs, width)));
        let batches = task.collect(self.worker, node.id, usize::MAX)?;
        let types: Vec<Type> = exprs.iter().map(|expr| expr.ty).collect();
        self.worker.timed(node.id, || Batch::concat(&batches, &types, self.worker))
    }

    fn window(&mut self, node: &Node, window: &Window) -> Result<Task> {
        let (input, mut window) = (&node.inputs[0], window.clone());
        let mut task = self.form(input)?;
        let passed: Vec<ColumnId> =
            input.output.iter().copied().filter(|id| node.output.contains(id)).collect();
        let mut exprs: Vec<Expr> = passed.iter().map(|id| self.column(*id)).collect();
        window.exprs_mut().into_iter().for_each(|expr| *expr = computed(&mut exprs, expr));
        let exprs = self.bind_all(&exprs, &input.output, &mut task)?;
        let rows = self.materialize(task, node, input.output.len(), &exprs)?;
        let mut rows = self.worker.timed(node.id, || window::compute(&window, rows, self.worker))?;
        rows.columns.drain(passed.len()..exprs.len());
        let layout: Vec<ColumnId> = passed.into_iter().chain(window.defined()).collect();
        Ok(Task::new(node.id, Batches::new(vec![rows.pick(&positions(&node.output, &layout))])))
    }

    fn scan(&mut self, node: &Node, scan: &physical::Scan) -> Result<Task> {
        let (layout, attnums): (Vec<ColumnId>, Vec<i16>) = scan.columns.iter().copied().unzip();
        let predicates: Vec<Expr> =
            scan.predicates.iter().map(|expr| self.bind(expr, &layout)).collect::<Result<_>>()?;
        // In the first of a join's two passes, its own filters are not there yet.
        let filters = scan.join_filters.iter().filter_map(|filter| {
            Some((position(filter.column, &layout), self.filters.get(&(filter.join, filter.key))?.clone()?))
        });
        let conditions = Conditions::new(&predicates, filters.collect());
        let top = scan
            .threshold
            .and_then(|(sort, column)| Some((position(column, &layout), self.tops.get(&sort)?.clone())));
        // The plan has already lost the partitions that constants rule out.
        let open = predicates.iter().zip(&scan.predicates).filter(|(_, planned)| planned.is_open());
        let read = self.tables.open(
            scan.table,
            &attnums,
            &open.map(|(bound, _)| bound.clone()).collect::<Vec<_>>(),
        )?;
        let source = Scan::new(
            read,
            conditions,
            positions(&node.output, &layout),
            self.worker.control.settings.threads,
        );
        let mut task = Task::new(node.id, source.below(top)?);
        task.serial = predicates.iter().any(Expr::needs_host);
        Ok(task)
    }

    /// Runs the build side, and returns its table with the columns of `carried`, and its rows by range.
    fn build(
        &mut self,
        node: &Node,
        join: &physical::Join,
        carried: &[ColumnId],
    ) -> Result<(JoinTable, Option<SortedRows>)> {
        let (worker, input) = (self.worker, &node.inputs[1]);
        // A second run of the build side may give other rows.
        self.filters.retain(|(join, _), _| *join != node.id);
        let mut task = self.pruned_build(node, join)?;
        let mut exprs: Vec<Expr> = carried.iter().map(|id| self.column(*id)).collect();
        let keys: Vec<Expr> = join.keys.iter().map(|key| computed(&mut exprs, &key.build)).collect();
        let ranges: Vec<Expr> = join.ranges.iter().map(|range| computed(&mut exprs, &range.build)).collect();
        let exprs = self.bind_all(&exprs, &input.output, &mut task)?;
        let rows = self.materialize(task, node, input.output.len(), &exprs)?;

        worker.timed(node.id, || {
            let bounds: Vec<_> = ranges
                .iter()
                .zip(&join.ranges)
                .map(|(expr, range)| (rows.column(expr), range.build_is_lower))
                .collect();
            let sorted = (!bounds.is_empty()).then(|| SortedRows::new(&bounds, worker)).transpose()?;
            let keys = keys.iter().map(|key| rows.column(key).clone()).collect();
            let table =
                JoinTable::build(rows, keys, join.keys.iter().map(|key| key.nulls_match).collect(), worker)?;
            node.inputs[0].visit(&mut |below| {
                let filters = if let Op::Scan(scan) = &below.op { scan.join_filters.as_slice() } else { &[] };
                let pays = table.has_filter()
                    || self.query.switch == SwitchMode::On
                    || (table.batch.rows as f64) < CHEAP_FILTER * below.rows
                    || node.rows < SELECTIVE_JOIN * below.rows;
                for filter in filters.iter().filter(|filter| filter.join == node.id && pays) {
                    if !self.filters.contains_key(&(node.id, filter.key)) {
                        let installed =
                            self.install(&Pruner::Probe, table.filters(filter.key, self.switch_settings()));
                        self.filters.insert(
                            (node.id, filter.key),
                            installed.map(|(it, meter)| (Arc::new(it), meter)),
                        );
                    }
                }
            });
            Ok((table, sorted))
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
        let (table, sorted) = self.build(node, join, &carried)?;
        let settles_build = join.kind == JoinKind::Full || (join.build_left && join.kind != JoinKind::Inner);
        let needs_build_rows =
            join.kind != JoinKind::Full && (join.build_left || !join.kind.keeps_unmatched_left());
        if table.batch.rows == 0 && needs_build_rows {
            return Ok(Task::new(node.id, Batches::new(Vec::new())));
        }

        let mut task = self.pruned_probe(node, join, &table)?;
        let keys = join.keys.iter().map(|key| &key.probe).chain(join.ranges.iter().map(|range| &range.probe));
        let keys = self.bind_all(keys, &probe.output, &mut task)?;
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
            sorted,
        };
        task.add(node.id, operator);
        Ok(task)
    }
}
