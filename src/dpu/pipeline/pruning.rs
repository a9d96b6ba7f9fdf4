//! Puts filters and stages on the way from a task's source to the operator that finishes the work.

use std::sync::Arc;

use offload_functions::{Evaluators, Properties};
use offload_plan::physical::{Join, Node};
use offload_plan::pruner::Pruner;
use offload_plan::{ColumnId, Expr, Result, SortKey};
use offload_vector::Column;

use super::builder::TaskBuilder;
use super::task::Task;
use crate::filters::{Meter, TopFilter};
use crate::operators::join::JoinTable;
use crate::operators::prune::Prune;
use crate::runtime::lock;

impl TaskBuilder<'_> {
    /// A pruner that decides from the values of `exprs`, over rows with the columns of `layout`.
    pub fn pruner<'e>(
        &mut self,
        exprs: impl IntoIterator<Item = &'e Expr>,
        layout: &[ColumnId],
        meter: Arc<Meter>,
        decide: impl Fn(&[Column], usize) -> Vec<u32> + Sync + 'static,
    ) -> Result<Prune> {
        let bound: Vec<Expr> =
            exprs.into_iter().map(|expr| self.bind(expr, layout)).collect::<Result<_>>()?;
        let inputs = Evaluators::new(&bound, layout.len(), &self.services.env);
        Ok(Prune { inputs, is_serial: bound.iter().any(Expr::is_serial), meter, decide: Box::new(decide) })
    }

    /// The task of a filter's or a grouping's input.
    pub(super) fn pruned_input(&mut self, node: &Node) -> Result<Task> {
        let mut task = self.form(&node.inputs[0])?;
        self.stages.map_or(Ok(()), |stages| stages.before_input(self, node, &mut task))?;
        Ok(task)
    }

    pub(super) fn pruned_build(&mut self, node: &Node) -> Result<Task> {
        let mut task = self.form(&node.inputs[1])?;
        self.stages.map_or(Ok(()), |stages| stages.before_build(self, node, &mut task))?;
        Ok(task)
    }

    /// The task of a join's probe side, with the pruners that its build side has filled.
    pub(super) fn pruned_probe(&mut self, node: &Node, join: &Join, table: &JoinTable) -> Result<Task> {
        let mut task = self.form(&node.inputs[0])?;
        self.stages.map_or(Ok(()), |stages| stages.before_probe(self, node, table, &mut task))?;
        if node.pruners.iter().any(|pruner| matches!(pruner, Pruner::Skyline))
            && let Some(filter) = self.skylines.get(&node.inputs[1].id).cloned()
        {
            let undominated = lock(&filter.points).finished();
            let meter = filter.meter.clone();
            let decide = move |columns: &[Column], _| {
                // A row with a null is dominated by none.
                let fields = filter
                    .projections
                    .iter()
                    .zip(columns)
                    .map(|(it, column)| it.fields_with(column, i64::MAX));
                undominated(&fields.collect::<Vec<_>>())
            };
            task.prune(self.pruner(
                join.ranges.iter().map(|it| &it.probe),
                &node.inputs[0].output,
                meter,
                decide,
            )?);
        }
        Ok(task)
    }

    /// The filter for a sort that wants `count` rows. It is made before the input's task, whose scan may use it.
    pub fn top(&mut self, node: &Node, key: &SortKey, count: usize) -> Option<Arc<TopFilter>> {
        (!node.pruners.is_empty() && (1..usize::MAX).contains(&count)).then_some(())?;
        let top = Arc::new(self.filters.for_top(key, count, &self.runtime().memory)?);
        self.tops.insert(node.id, top.clone());
        Some(top)
    }

    pub fn top_pruner(&mut self, top: Arc<TopFilter>, layout: &[ColumnId]) -> Result<Prune> {
        let own = top.clone();
        self.pruner([&top.projection.key.expr], layout, top.meter.clone(), move |key, _| own.prune(&key[0]))
    }

    /// The pruner of a skyline's input. Its points are kept for the join above.
    pub fn skyline_pruner(
        &mut self,
        node: &Node,
        dimensions: &[SortKey],
        layout: &[ColumnId],
    ) -> Result<Option<Prune>> {
        let filter =
            node.pruners.first().and_then(|_| self.filters.for_skyline(dimensions, &self.runtime().memory));
        let Some(filter) = filter.map(Arc::new) else { return Ok(None) };
        self.skylines.insert(node.id, filter.clone());
        let meter = filter.meter.clone();
        let decide = move |columns: &[Column], _| {
            let fields: Vec<_> =
                filter.projections.iter().zip(columns).map(|(it, column)| it.fields(column)).collect();
            lock(&filter.points).prune(&fields)
        };
        self.pruner(dimensions.iter().map(|key| &key.expr), layout, meter, decide).map(Some)
    }
}
