//! Runs the operators that need all of their input, and forms the tasks that give their results.

use std::sync::Arc;

use offload_functions::Evaluators;
use offload_plan::physical::{Limit, Node};
use offload_plan::window::Window;
use offload_plan::{Aggregate, Collation, ColumnId, Expr, Result, SortKey, Type};
use offload_vector::Batch;

use super::builder::{TaskBuilder, positions};
use super::services::Services;
use super::task::Task;
use crate::operators::evaluation::computed;
use crate::operators::group::{Group, check_padding};
use crate::operators::limit::Slice;
use crate::operators::partition::Keyed;
use crate::operators::skyline::Skyline;
use crate::operators::sort::Sort;
use crate::operators::window;
use crate::runtime::{Buffered, UNCOUNTED};

impl TaskBuilder<'_> {
    pub(super) fn group(
        &mut self,
        node: &Node,
        keys: &[(ColumnId, Expr)],
        aggregates: &[(ColumnId, Aggregate)],
    ) -> Result<Task> {
        let Services { runtime, sorter, partitioning, aggregation, .. } = self.services;
        let layout = &node.inputs[0].output;
        let totals = self.scanned_totals(node).map(Arc::new);
        self.totals.clone_from(&totals);
        let mut task = self.pruned_input(node)?;
        let bound_keys = self.bind_all(keys.iter().map(|(_, key)| key), layout, &mut task)?;
        let mut calls: Vec<Aggregate> = aggregates.iter().map(|(_, call)| call.clone()).collect();
        self.bind_in_place(calls.iter_mut().flat_map(Aggregate::exprs_mut).collect(), layout, &mut task)?;

        let mut group = Group::new(
            bound_keys,
            calls,
            layout.len(),
            node.rows,
            aggregation.clone(),
            partitioning.clone(),
            sorter.clone(),
        );
        group.scanned = totals;
        group.expected_rows = node.inputs[0].rows;
        if let Some(stages) = self.stages {
            stages.before_grouping(self.services, node, &mut group);
        }
        task.serial |= group.is_serial();
        let locals = task.run(usize::MAX, node.id, &group)?;
        let groups = runtime.metrics.timed(node.id, || group.finish(locals))?;

        for (at, (id, _)) in keys.iter().enumerate() {
            if let Some((length, charset)) = self.query.columns[id.0 as usize].padded_to {
                check_padding(
                    groups.iter().map(|buffer| buffer.pick(&[at])),
                    length,
                    charset,
                    &runtime.cancel,
                )?;
            }
        }
        let columns: Vec<ColumnId> =
            keys.iter().map(|(id, _)| *id).chain(aggregates.iter().map(|(id, _)| *id)).collect();
        Ok(self.output_of(node, &groups, &columns))
    }

    /// What computes `keys` and then the node's output from its input, and the types of those.
    fn keyed_inputs(
        &mut self,
        node: &Node,
        keys: &[SortKey],
        task: &mut Task,
    ) -> Result<(Evaluators, Vec<Type>)> {
        let passed: Vec<Expr> = node.output.iter().map(|id| self.column(*id)).collect();
        let exprs = || keys.iter().map(|key| &key.expr).chain(&passed);
        Ok((self.evaluators(exprs(), &node.inputs[0].output, task)?, exprs().map(|expr| expr.ty).collect()))
    }

    pub(super) fn sort(
        &mut self,
        node: &Node,
        keys: &[SortKey],
        limit: Option<&Limit>,
        per: usize,
    ) -> Result<Task> {
        let Services { runtime, env, sorter, partitioning, .. } = self.services;
        let slice = limit.map_or(Ok(Slice::ALL), |limit| self.slice(limit))?;
        let mut top = keys.first().and_then(|key| self.top(node, key, slice.end()));
        loop {
            let mut task = self.form_unless_empty(&node.inputs[0], slice)?;
            if let Some(top) = top.take() {
                task.prune(self.top_pruner(top, &node.inputs[0].output)?);
            }
            let (inputs, types) = self.keyed_inputs(node, keys, &mut task)?;
            let sort = Sort {
                inputs,
                types,
                keys: keys.into(),
                slice,
                per,
                ties: limit.is_some_and(|limit| limit.ties),
                ties_by_value: limit.is_some_and(|limit| limit.ties_by_value),
                sorter: sorter.clone(),
                partitioning: partitioning.clone(),
                env: env.clone(),
            };
            task.serial |= sort.is_serial();
            let locals = task.run(usize::MAX, node.id, &sort)?;
            if !self.tops.remove(&node.id).is_some_and(|top| top.has_failed()) {
                return Ok(self.rows(node.id, runtime.metrics.timed(node.id, || sort.finish(locals))?));
            }
        }
    }

    pub(super) fn skyline(&mut self, node: &Node, keys: &[Expr], dimensions: &[SortKey]) -> Result<Task> {
        let mut task = self.form(&node.inputs[0])?;
        if let Some(pruner) = self.skyline_pruner(node, dimensions, &node.inputs[0].output)? {
            task.prune(pruner);
        }
        let order: Vec<SortKey> =
            keys.iter().cloned().map(SortKey::any_order).chain(dimensions.iter().cloned()).collect();
        let (inputs, types) = self.keyed_inputs(node, &order, &mut task)?;
        let skyline =
            Skyline { inputs, types, order, keys: keys.len(), sorter: self.services.sorter.clone() };
        let locals = task.run(usize::MAX, node.id, &skyline)?;
        let rows = self.runtime().metrics.timed(node.id, || skyline.finish(locals))?;
        Ok(self.rows(node.id, rows.into_iter().map(Buffered::Held).collect()))
    }

    pub(super) fn window(&mut self, node: &Node, window: &Window) -> Result<Task> {
        let Services { runtime, env, sorter, partitioning, aggregation, .. } = self.services;
        let input = &node.inputs[0];
        let mut window = window.clone();
        let mut task = self.form(input)?;
        let passed: Vec<ColumnId> =
            input.output.iter().copied().filter(|id| node.output.contains(id)).collect();
        let mut exprs: Vec<Expr> = passed.iter().map(|id| self.column(*id)).collect();
        window.exprs_mut().into_iter().for_each(|expr| *expr = computed(&mut exprs, expr));
        self.project(UNCOUNTED, &exprs, &input.output, &mut task)?;
        let buffers = task.materialize(node.id, usize::MAX)?;

        let types: Vec<Type> = exprs.iter().map(|expr| expr.ty).collect();
        let by_bytes = window.partition.iter().filter(|key| key.collation == Collation::BYTES);
        let keys: Vec<usize> = by_bytes.filter_map(|key| Some(key.expr.as_column()?.0 as usize)).collect();
        let layout: Vec<ColumnId> = passed.iter().copied().chain(window.defined()).collect();
        let output = |mut rows: Batch| {
            rows.columns.drain(passed.len()..exprs.len());
            rows.pick(&positions(&node.output, &layout))
        };
        let compute = |rows: Batch| Ok(vec![output(window::compute(&window, rows, sorter, &**env)?)]);
        let rows = Keyed { types: &types, keys: &keys, for_row: Some(window::bytes_for_row(&window)) };
        let work = || match window::with_totals(&window, &buffers, aggregation)? {
            Some(batches) => Ok(batches.into_iter().map(output).map(Buffered::Held).collect()),
            None => partitioning.each_partition(rows, buffers, window::is_serial(&window), compute),
        };
        Ok(self.rows(node.id, runtime.metrics.timed(node.id, work)?))
    }
}
