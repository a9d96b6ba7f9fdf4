//! Forms the tasks of a physical plan, and runs those that others depend on.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use offload_functions::{Evaluator, Evaluators, Properties, fold_constants};
use offload_plan::physical::{self, Node, Op, Query};
use offload_plan::window::Window;
use offload_plan::{Aggregate, Collation, ColumnId, DataError, Expr, Kind, Result, SortKey, Type, Value};
use offload_switch::Meter;
use offload_vector::{Batch, Column};

use crate::group::{Group, check_padding};
use crate::join::MeteredFilter;
use crate::limit::Slice;
use crate::parcel::Parcel;
use crate::partition::{Keyed, each_partition};
use crate::project::{Filter, Map};
use crate::rack::{Input, Station};
use crate::scan::{Conditions, Scan, Totals};
use crate::scheduler::{UNCOUNTED, Worker};
use crate::skyline::Skyline;
use crate::sort::Sort;
use crate::switch::{Points, SwitchReport, Top};
use crate::task::{Batches, Task};
use crate::{TableRead, Tables, window};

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

/// That of a scalar subquery with these rows.
pub fn only_value(batches: &[Batch]) -> Result<Value> {
    match batches {
        [] => Ok(Value::Null),
        [batch] if batch.rows == 1 => Ok(batch.columns[0].value(0)),
        _ => Err(DataError::MoreThanOneRow.into()),
    }
}

/// The aggregates of a grouping, if the scan below it can take them from its encoded values.
fn scanned_totals(node: &Node) -> Option<Totals> {
    let (Op::Group { keys, aggregates }, Op::Scan(scan)) = (&node.op, &node.inputs[0].op) else {
        return None;
    };
    let layout: Vec<ColumnId> = scan.columns.iter().map(|(id, _)| *id).collect();
    let mut calls: Vec<Aggregate> = aggregates.iter().map(|(_, call)| call.clone()).collect();
    calls.iter_mut().for_each(|call| call.arg.rename(&|id| Some(ColumnId(position(id, &layout) as u32))));
    Totals::new(node.inputs[0].id, &calls).filter(|_| keys.is_empty() && node.pruners.is_empty())
}

/// Forms the task that gives a node's rows, with the node's `output` as columns.
pub struct Former<'a> {
    pub query: &'a Query,
    params: &'a [Value],
    pub tables: &'a dyn Tables,
    pub worker: &'a Worker<'a>,
    pub report: &'a mut SwitchReport,
    scalars: HashMap<usize, Value>,
    shared: HashMap<usize, Vec<Parcel>>,
    /// By join and key. There is nothing where the switch had no room.
    pub filters: HashMap<(usize, usize), Option<MeteredFilter>>,
    /// The pruners of sorts and of skylines, by node.
    pub tops: HashMap<usize, Arc<Top>>,
    pub points: HashMap<usize, (Points, Arc<Meter>)>,
    /// What a grouping asks of the scan that is about to be formed.
    totals: Option<Arc<Totals>>,
    /// Present if it works for one site of the simulated rack.
    pub station: Option<Station<'a>>,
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
        Self {
            query,
            params,
            tables,
            worker,
            report,
            scalars,
            shared,
            filters,
            tops,
            points,
            totals: None,
            station: None,
        }
    }

    pub fn column(&self, id: ColumnId) -> Expr {
        Expr::column(id, self.query.columns[id.0 as usize].ty)
    }

    fn scalar(&mut self, index: usize) -> Result<Value> {
        if let Some(station) = &self.station {
            return station.rack.scalar(index);
        }
        if !self.scalars.contains_key(&index) {
            let node = &self.query.scalars[index];
            let value = only_value(&self.form(node)?.collect(self.worker, node.id, 2)?)?;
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
        task.serial |= bound.iter().any(Expr::is_serial);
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
                    .evaluate(self.worker, &Batch { rows: 1, columns: Vec::new() })?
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
        self.form_operator(node).map(|task| task.expecting(node.id, node.rows))
    }

    fn form_operator(&mut self, node: &Node) -> Result<Task> {
        let worker = self.worker;
        worker.check()?;
        worker.control.metrics[node.id].started.store(true, Relaxed);
        let layout = node.inputs.first().map_or(&[][..], |input| &input.output);
        let kept = |parcels: &[Parcel], columns: &[ColumnId]| {
            let order = positions(&node.output, columns);
            Task::new(node.id, Batches::of(parcels.iter().map(|parcel| parcel.pick(&order)).collect()))
        };
        let ready = |batches: Vec<Batch>, columns: &[ColumnId]| {
            kept(&batches.into_iter().map(Parcel::Held).collect::<Vec<_>>(), columns)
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
            Op::Scan(scan) => match &self.station {
                Some(Station { inputs, share, .. }) => {
                    let (Input { parcels, stored }, at) = (&inputs[&node.id], share.0);
                    let read = (TableRead { stored: stored.clone(), heap: None }, self.predicates(scan)?);
                    self.read(node, scan, read)?
                        .append(Task::new(UNCOUNTED, Batches::of(parcels[at].clone())))
                }
                None => self.open(scan).and_then(|read| self.read(node, scan, read))?,
            },
            Op::Received(number) => {
                let Station { inputs, share, .. } = self.station.as_ref().expect("only a site receives");
                Task::new(UNCOUNTED, Batches::of(inputs[number].parcels[share.0].clone()))
            }
            Op::Join(join) => self.join(node, join)?,
            Op::Shared { plan, columns } => {
                let source = &self.query.shared[*plan];
                if !self.shared.contains_key(plan) {
                    let parcels = self.form(source)?.parcels(worker, source.id, usize::MAX)?;
                    self.shared.insert(*plan, parcels);
                }
                let (own, copied): (Vec<ColumnId>, Vec<ColumnId>) = columns.iter().copied().unzip();
                let copied = positions(&copied, &source.output);
                kept(&self.shared[plan].iter().map(|parcel| parcel.pick(&copied)).collect::<Vec<_>>(), &own)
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
                let totals = scanned_totals(node).filter(|_| self.station.is_none()).map(Arc::new);
                self.totals.clone_from(&totals);
                let mut task = self.pruned_input(node)?;
                let bound_keys = self.bind_all(keys.iter().map(|(_, key)| key), layout, &mut task)?;
                let mut calls: Vec<Aggregate> = aggregates.iter().map(|(_, call)| call.clone()).collect();
                self.bind_in_place(
                    calls.iter_mut().flat_map(Aggregate::exprs_mut).collect(),
                    layout,
                    &mut task,
                )?;
                let mut group = Group::new(bound_keys, calls, layout.len(), node.rows);
                group.scanned = totals;
                if worker.control.settings.is_dpu() {
                    group.most_state = worker.control.settings.scratchpad / 2;
                }
                self.add_caches(node, &mut group, &mut task);
                task.serial |= group.needs_host();
                let locals = task.run(worker, usize::MAX, node.id, &group)?;
                let columns: Vec<ColumnId> =
                    keys.iter().map(|(id, _)| *id).chain(aggregates.iter().map(|(id, _)| *id)).collect();
                let groups = worker.timed(node.id, || group.finish(locals, worker))?;
                for (at, (id, _)) in keys.iter().enumerate() {
                    if let Some(length) = self.query.columns[id.0 as usize].padded_to {
                        check_padding(groups.iter().map(|parcel| parcel.pick(&[at])), length, worker)?;
                    }
                }
                kept(&groups, &columns)
            }
            Op::Sort { keys, limit, per } => {
                kept(&self.sort(node, keys, limit.as_ref(), *per)?, &node.output)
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
                let slice = self.slice(limit)?;
                let parcels =
                    self.form_unless_empty(&node.inputs[0], slice)?.parcels(worker, node.id, slice.end())?;
                kept(&slice.of(parcels)?, layout)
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
    ) -> Result<Vec<Parcel>> {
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
                ties_by_value: limit.is_some_and(|limit| limit.ties_by_value),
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

    fn window(&mut self, node: &Node, window: &Window) -> Result<Task> {
        let (input, mut window) = (&node.inputs[0], window.clone());
        let mut task = self.form(input)?;
        let passed: Vec<ColumnId> =
            input.output.iter().copied().filter(|id| node.output.contains(id)).collect();
        let mut exprs: Vec<Expr> = passed.iter().map(|id| self.column(*id)).collect();
        window.exprs_mut().into_iter().for_each(|expr| *expr = computed(&mut exprs, expr));
        let exprs = self.bind_all(&exprs, &input.output, &mut task)?;
        task.add(UNCOUNTED, Map(Evaluators::new(&exprs, input.output.len())));
        let (worker, parcels) = (self.worker, task.parcels(self.worker, node.id, usize::MAX)?);
        let types: Vec<Type> = exprs.iter().map(|expr| expr.ty).collect();
        let by_bytes = window.partition.iter().filter(|key| key.collation == Collation::BYTES);
        let keys: Vec<usize> = by_bytes.filter_map(|key| Some(key.expr.as_column()?.0 as usize)).collect();
        let layout: Vec<ColumnId> = passed.iter().copied().chain(window.defined()).collect();
        let compute = |worker: &Worker, rows: Batch| {
            let mut rows = window::compute(&window, rows, worker)?;
            rows.columns.drain(passed.len()..exprs.len());
            Ok(vec![rows.pick(&positions(&node.output, &layout))])
        };
        let rows = Keyed { types: &types, keys: &keys, for_row: Some(window::bytes_for_row(&window)) };
        Ok(Task::new(
            node.id,
            Batches::of(worker.timed(node.id, || {
                each_partition(rows, parcels, (worker, window::needs_host(&window)), compute)
            })?),
        ))
    }

    fn predicates(&mut self, scan: &physical::Scan) -> Result<Vec<Expr>> {
        let layout: Vec<ColumnId> = scan.columns.iter().map(|(id, _)| *id).collect();
        scan.predicates.iter().map(|expr| self.bind(expr, &layout)).collect()
    }

    /// Where a scan's rows are, and its bound predicates.
    pub fn open(&mut self, scan: &physical::Scan) -> Result<(TableRead, Vec<Expr>)> {
        // A scalar subquery among the predicates has scans of its own.
        let totals = self.totals.take();
        let (predicates, attnums): (_, Vec<i16>) =
            (self.predicates(scan)?, scan.columns.iter().map(|it| it.1).collect());
        self.totals = totals;
        // The plan has already lost the partitions that constants rule out.
        let open = predicates.iter().zip(&scan.predicates).filter(|(_, planned)| planned.is_open());
        let open: Vec<Expr> = open.map(|(bound, _)| bound.clone()).collect();
        Ok((self.tables.open(scan.table, &attnums, &open)?, predicates))
    }

    pub fn read(
        &mut self,
        node: &Node,
        scan: &physical::Scan,
        (read, predicates): (TableRead, Vec<Expr>),
    ) -> Result<Task> {
        let layout: Vec<ColumnId> = scan.columns.iter().map(|(id, _)| *id).collect();
        // In the first of a join's two passes, its own filters are not there yet.
        let filters = scan.join_filters.iter().filter_map(|filter| {
            Some((position(filter.column, &layout), self.filters.get(&(filter.join, filter.key))?.clone()?))
        });
        let conditions = Conditions::new(&predicates, filters.collect());
        let top = scan
            .threshold
            .and_then(|(sort, column)| Some((position(column, &layout), self.tops.get(&sort)?.clone())));
        let share = self.station.as_ref().map_or((0, 1), |station| station.share);
        let threads = self.worker.control.settings.threads;
        let mut source = Scan::new((read, share), conditions, positions(&node.output, &layout), threads);
        source.totals = self.totals.take();
        source.keeps_order = self.query.keeps_order;
        let mut task = Task::new(node.id, source.below(top)?);
        task.serial = predicates.iter().any(Expr::is_serial);
        Ok(task)
    }
}
