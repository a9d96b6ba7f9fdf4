//! Forms the tasks of a physical plan, and runs those that others depend on.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use offload_functions::{Environment, Evaluator, Evaluators, Properties, fold_constants};
use offload_plan::physical::{self, Node, Op, Query};
use offload_plan::{ColumnId, DataError, Expr, Func, Kind, Result, Value};
use offload_vector::{Batch, Column, TILE};

use super::hooks::{Exchange, Stages};
use super::services::Services;
use super::task::Task;
use crate::filters::{CpuFilters, Filters, MeteredFilter, SkylineFilter, TopFilter};
use crate::operators::expand::Expand;
use crate::operators::limit::Slice;
use crate::operators::project::{Filter, Map};
use crate::operators::scan::{Survivors, Tables, Totals};
use crate::runtime::{Buffered, Runtime, UNCOUNTED, rows_in};

/// By this factor a limit asks for more of a shared plan, so that reading its start again adds little.
const SHARED_GROWTH: usize = 8;

pub(super) fn position(column: ColumnId, layout: &[ColumnId]) -> usize {
    layout.iter().position(|other| *other == column).expect("the input has the column")
}

pub fn positions(columns: &[ColumnId], layout: &[ColumnId]) -> Vec<usize> {
    columns.iter().map(|column| position(*column, layout)).collect()
}

/// Makes the columns of an expression positions in `layout`, and computes what is constant in it.
pub fn place(mut expr: Expr, layout: &[ColumnId], env: &dyn Environment) -> Expr {
    expr.rename(&|id| Some(ColumnId(position(id, layout) as u32)));
    fold_constants(expr, env)
}

/// That of a scalar subquery with these rows.
pub fn only_value(batches: &[Batch]) -> Result<Value> {
    match batches {
        [] => Ok(Value::Null),
        [batch] if batch.rows == 1 => Ok(batch.columns[0].value(0)),
        _ => Err(DataError::MoreThanOneRow.into()),
    }
}

/// One execution of a plan.
#[derive(Clone, Copy)]
pub struct Job<'a> {
    pub query: &'a Query,
    pub params: &'a [Value],
    pub tables: &'a dyn Tables,
    pub services: &'a Services,
}

/// Forms the task that gives a node's rows, with the node's `output` as columns.
pub struct TaskBuilder<'a> {
    pub(super) query: &'a Query,
    params: &'a [Value],
    pub(super) tables: &'a dyn Tables,
    pub services: &'a Services,
    pub filters: &'a dyn Filters,
    pub stages: Option<&'a dyn Stages>,
    /// Present if it works on a part of the plan only.
    pub exchange: Option<&'a dyn Exchange>,
    pub(super) scalars: HashMap<usize, Value>,
    /// The rows of each so far, and the task that gives the rest, if there are more.
    pub(super) shared: HashMap<usize, (Vec<Buffered>, Option<Task>)>,
    /// A reader of a shared plan, by its node, and how many rows a limit above it asks for.
    shared_rows: Option<(usize, usize)>,
    /// By join and key. There is nothing where no filter could be had.
    pub(super) join_filters: HashMap<(usize, usize), Option<MeteredFilter>>,
    /// By table and column.
    pub(super) survivors: HashMap<(u32, i16), Arc<Survivors>>,
    /// By the id of their sort or skyline.
    pub(super) tops: HashMap<usize, Arc<TopFilter>>,
    pub(super) skylines: HashMap<usize, Arc<SkylineFilter>>,
    /// What a grouping asks of the scan that is about to be formed.
    pub(super) totals: Option<Arc<Totals>>,
}

impl<'a> TaskBuilder<'a> {
    pub fn new(Job { query, params, tables, services }: Job<'a>) -> Self {
        Self {
            query,
            params,
            tables,
            services,
            filters: &CpuFilters,
            stages: None,
            exchange: None,
            scalars: HashMap::new(),
            shared: HashMap::new(),
            shared_rows: None,
            join_filters: HashMap::new(),
            survivors: HashMap::new(),
            tops: HashMap::new(),
            skylines: HashMap::new(),
            totals: None,
        }
    }

    pub fn runtime(&self) -> &'a Arc<Runtime> {
        &self.services.runtime
    }

    /// A task that gives rows which are there already.
    pub(super) fn rows(&self, node: usize, buffers: Vec<Buffered>) -> Task {
        Task::of(self.runtime(), node, buffers)
    }

    /// Likewise, for a node's output from rows that have the columns of `layout`.
    pub(super) fn output_of(&self, node: &Node, buffers: &[Buffered], layout: &[ColumnId]) -> Task {
        let order = positions(&node.output, layout);
        self.rows(node.id, buffers.iter().map(|buffer| buffer.pick(&order)).collect())
    }

    pub fn column(&self, id: ColumnId) -> Expr {
        Expr::column(id, self.query.columns[id.0 as usize].ty)
    }

    fn scalar(&mut self, index: usize) -> Result<Value> {
        if let Some(exchange) = self.exchange {
            return exchange.scalar(index);
        }
        if !self.scalars.contains_key(&index) {
            let node = &self.query.scalars[index];
            let value = only_value(&self.form(node)?.collect(node.id, 2)?)?;
            self.scalars.insert(index, value);
        }
        Ok(self.scalars[&index].clone())
    }

    /// Puts in the values of parameters and scalar subqueries. No subquery runs in a branch that constants rule out.
    fn resolve(&mut self, expr: &Expr) -> Result<Expr> {
        let (func, args) = match &expr.kind {
            Kind::Param(index) => return Ok(Expr::constant(self.params[*index].clone(), expr.ty)),
            Kind::Scalar(index) => return Ok(Expr::constant(self.scalar(*index)?, expr.ty)),
            Kind::Column(_) | Kind::Const(_) => return Ok(expr.clone()),
            Kind::Call(..) => expr.as_call().expect("it is a call"),
        };
        let has_branches =
            matches!(func, Func::Case | Func::Or | Func::And | Func::Coalesce) && expr.is_open();
        let mut resolved: Vec<Expr> = Vec::with_capacity(args.len());
        let mut is_decided = false;
        for (at, arg) in args.iter().enumerate() {
            let is_result = *func == Func::Case && at % 2 == 1;
            let holds = resolved
                .last()
                .and_then(Expr::as_const)
                .filter(|_| is_result)
                .map(|it| *it == Value::Bool(true));
            let mut own =
                if is_decided || holds == Some(false) { Expr::null(arg.ty) } else { self.resolve(arg)? };
            if has_branches && own.columns().is_empty() {
                own = fold_constants(own, &*self.services.env);
            }
            is_decided |= match (func, own.as_const()) {
                (Func::Or, Some(value)) => *value == Value::Bool(true),
                (Func::And, Some(value)) => *value == Value::Bool(false),
                (Func::Coalesce, Some(value)) => *value != Value::Null,
                _ => holds == Some(true),
            };
            resolved.push(own);
        }
        Ok(Expr::call(func.clone(), resolved, expr.ty))
    }

    /// Readies an expression for batches with the columns of `layout`.
    pub fn bind(&mut self, expr: &Expr, layout: &[ColumnId]) -> Result<Expr> {
        Ok(place(self.resolve(expr)?, layout, &*self.services.env))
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

    /// What computes some expressions in `task`.
    pub fn evaluators<'e>(
        &mut self,
        exprs: impl IntoIterator<Item = &'e Expr>,
        layout: &[ColumnId],
        task: &mut Task,
    ) -> Result<Evaluators> {
        Ok(Evaluators::new(&self.bind_all(exprs, layout, task)?, layout.len(), &self.services.env))
    }

    /// Makes `task` give the values of some expressions in place of its columns.
    pub(super) fn project<'e>(
        &mut self,
        node: usize,
        exprs: impl IntoIterator<Item = &'e Expr>,
        layout: &[ColumnId],
        task: &mut Task,
    ) -> Result<()> {
        let columns = self.evaluators(exprs, layout, task)?;
        task.add(node, Map(columns));
        Ok(())
    }

    pub(super) fn bind_in_place(
        &mut self,
        exprs: Vec<&mut Expr>,
        layout: &[ColumnId],
        task: &mut Task,
    ) -> Result<()> {
        let bound = self.bind_all(exprs.iter().map(|expr| &**expr), layout, task)?;
        exprs.into_iter().zip(bound).for_each(|(expr, bound)| *expr = bound);
        Ok(())
    }

    pub fn slice(&mut self, limit: &physical::Limit) -> Result<Slice> {
        let mut value = |expr| {
            Ok::<_, offload_plan::Error>(
                Evaluator::new(&self.bind(expr, &[])?, &self.services.env)
                    .evaluate(&Batch { rows: 1, columns: Vec::new() })?
                    .value(0),
            )
        };
        Slice::new(&value(&limit.count)?, &value(&limit.offset)?)
    }

    /// `LIMIT 0` runs nothing below it.
    pub fn form_unless_empty(&mut self, node: &Node, slice: Slice) -> Result<Task> {
        if slice.count == 0 { Ok(self.rows(node.id, Vec::new())) } else { self.form(node) }
    }

    pub fn form(&mut self, node: &Node) -> Result<Task> {
        self.form_operator(node).map(|task| task.expecting(node.id, node.rows))
    }

    fn form_operator(&mut self, node: &Node) -> Result<Task> {
        self.runtime().cancel.check()?;
        self.runtime().metrics.nodes[node.id].started.store(true, Relaxed);
        match &node.op {
            Op::OneRow => {
                Ok(self.rows(node.id, vec![Buffered::Held(Batch { rows: 1, columns: Vec::new() })]))
            }
            Op::Values { rows, columns } => self.values(node, *rows, columns),
            Op::Received(number) => Ok(self
                .rows(UNCOUNTED, self.exchange.expect("only a part of a plan receives").received(*number))),
            Op::Scan(scan) => self.scan(node, scan),
            Op::Shared { plan, columns } => self.shared(node, *plan, columns),
            Op::Union(columns) => self.union(node, columns),
            Op::Recursive(recursion) => self.recursive(node, recursion),
            Op::Filter(predicates) => self.filter(node, predicates),
            Op::Map(columns) => self.map(node, columns),
            Op::Expand { count, .. } => self.expand(node, count),
            Op::Join(join) => self.join(node, join),
            Op::Group { keys, aggregates } => self.group(node, keys, aggregates),
            Op::Window(window) => self.window(node, window),
            Op::Sort { keys, limit, per } => self.sort(node, keys, limit.as_ref(), *per),
            Op::Skyline { keys, dimensions } => self.skyline(node, keys, dimensions),
            Op::Limit(limit) => self.limit(node, limit),
        }
    }

    fn values(&self, node: &Node, rows: usize, columns: &[(ColumnId, Vec<Value>)]) -> Result<Task> {
        let column =
            |(id, values): &(ColumnId, Vec<Value>)| Column::from_values(values.iter(), self.column(*id).ty);
        let batch = Batch { rows, columns: columns.iter().map(column).collect::<Result<_>>()? };
        let layout: Vec<ColumnId> = columns.iter().map(|(id, _)| *id).collect();
        Ok(self.output_of(node, &[Buffered::Held(batch)], &layout))
    }

    fn shared(&mut self, node: &Node, plan: usize, columns: &[(ColumnId, ColumnId)]) -> Result<Task> {
        let source = &self.query.shared[plan];
        let wanted =
            self.shared_rows.filter(|(reader, _)| *reader == node.id).map_or(usize::MAX, |(_, rows)| rows);
        if !self.shared.contains_key(&plan) {
            let task = self.form(source)?;
            self.shared.insert(plan, (Vec::new(), Some(task)));
        }
        let (rows, rest) = self.shared.get_mut(&plan).expect("it has been formed");
        if let Some(task) = rest.as_mut().filter(|_| rows_in(rows) < wanted) {
            rows.extend(task.materialize(source.id, wanted)?);
            rest.take_if(|task| task.is_done());
        }
        let (own, copied): (Vec<ColumnId>, Vec<ColumnId>) = columns.iter().copied().unzip();
        let copied = positions(&copied, &source.output);
        let buffers: Vec<Buffered> = self.shared[&plan].0.iter().map(|buffer| buffer.pick(&copied)).collect();
        Ok(self.output_of(node, &buffers, &own))
    }

    fn filter(&mut self, node: &Node, predicates: &[Expr]) -> Result<Task> {
        let layout = &node.inputs[0].output;
        let mut task = self.pruned_input(node)?;
        let predicate =
            Evaluator::new(&Expr::all(self.bind_all(predicates, layout, &mut task)?), &self.services.env);
        task.add(node.id, Filter { predicate, output: positions(&node.output, layout) });
        Ok(task)
    }

    fn map(&mut self, node: &Node, columns: &[(ColumnId, Expr)]) -> Result<Task> {
        let mut task = self.form(&node.inputs[0])?;
        let defined =
            |id: &ColumnId| columns.iter().find(|(defined, _)| defined == id).map(|(_, expr)| expr.clone());
        let exprs: Vec<Expr> =
            node.output.iter().map(|id| defined(id).unwrap_or_else(|| self.column(*id))).collect();
        self.project(node.id, &exprs, &node.inputs[0].output, &mut task)?;
        Ok(task)
    }

    fn expand(&mut self, node: &Node, count: &Expr) -> Result<Task> {
        let layout = &node.inputs[0].output;
        let mut task = self.form(&node.inputs[0])?;
        let count = Evaluator::new(&self.bind_all([count], layout, &mut task)?[0], &self.services.env);
        let output = node.output.iter().map(|id| layout.iter().position(|own| own == id)).collect();
        task.add(node.id, Expand { count, output, cancel: self.runtime().cancel.clone() });
        Ok(task)
    }

    fn limit(&mut self, node: &Node, limit: &physical::Limit) -> Result<Task> {
        let slice = self.slice(limit)?;
        let input = &node.inputs[0];
        let mut source = input;
        while matches!(source.op, Op::Filter(_) | Op::Map(_)) {
            source = &source.inputs[0];
        }
        // A shared plan is read again, each time much further, until the limit has its rows.
        let mut wanted = slice.end().max(TILE);
        loop {
            let outer = self.shared_rows.replace((source.id, wanted));
            let task = self.form_unless_empty(input, slice);
            self.shared_rows = outer;
            let buffers = task?.materialize(node.id, slice.end())?;
            let has_more = matches!(source.op, Op::Shared { plan, .. } if self.shared.get(&plan).is_some_and(|(_, rest)| rest.is_some()));
            if !has_more || rows_in(&buffers) >= slice.end() {
                return Ok(self.output_of(node, &slice.of(buffers)?, &input.output));
            }
            wanted = wanted.saturating_mul(SHARED_GROWTH);
        }
    }

    fn union(&mut self, node: &Node, columns: &[(ColumnId, Vec<Expr>)]) -> Result<Task> {
        let order = positions(&node.output, &columns.iter().map(|(id, _)| *id).collect::<Vec<_>>());
        let branch = |(branch, input): (usize, &Node)| {
            let mut task = self.form(input)?;
            self.project(
                node.id,
                order.iter().map(|&column| &columns[column].1[branch]),
                &input.output,
                &mut task,
            )?;
            Ok(task)
        };
        let tasks: Vec<Task> = node.inputs.iter().enumerate().map(branch).collect::<Result<_>>()?;
        Ok(tasks.into_iter().reduce(Task::append).expect("a union has inputs"))
    }
}
