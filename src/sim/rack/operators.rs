//! For each operator but the join and the grouping, where its rows must be, and what can be done before they move.

use std::collections::HashMap;

use offload_dpu::operators::limit::Slice;
use offload_dpu::operators::scan::WHOLE;
use offload_dpu::pipeline::{TaskBuilder, positions};
use offload_dpu::runtime::{Work, rows_in};
use offload_fabric::{Site, Usage};
use offload_plan::physical::{Limit, Node, Op, Scan};
use offload_plan::{Collation, ColumnId, Expr, Result, SortKey, Source, Type, Value};

use crate::exchange::Route;
use crate::run::{Fragment, Input, Rack, Rows, Spread};

pub const FIRST_NODE: Site = Site::Node(0);

/// Those keys of a window or a sort whose equal values have equal bytes.
fn hashable(keys: &[SortKey]) -> Vec<Expr> {
    keys.iter().filter(|key| key.collation == Collation::BYTES).map(|key| key.expr.clone()).collect()
}

impl Fragment {
    /// Whether rows with equal `keys` are at one site.
    pub fn has_together(&self, keys: &[Expr]) -> bool {
        self.is_at_one_node() || self.spread.hashes.iter().any(|by| by.iter().all(|expr| keys.contains(expr)))
    }
}

impl Rack<'_> {
    pub fn column(&self, id: ColumnId) -> Expr {
        Expr::column(id, self.query.columns[id.0 as usize].ty)
    }

    /// Runs all that the node's fragment depends on, and returns that fragment.
    pub fn prepare(&self, node: &Node) -> Result<Fragment> {
        offload_plan::stack::check();
        self.runtime.cancel.check()?;
        let input = || self.out_of_switch(self.prepare(&node.inputs[0])?);
        let on_top = |input: Fragment| input.under(node, node.op.clone());
        match &node.op {
            Op::OneRow | Op::Values { .. } | Op::Received(_) => {
                Ok(Fragment { root: node.clone(), inputs: HashMap::new(), ..self.nothing(node) })
            }
            Op::Scan(scan) => self.scan(node, scan),
            Op::Shared { plan, columns } => self.shared(node, *plan, columns),
            Op::Filter(_) | Op::Map(_) | Op::Expand { .. } => input().map(on_top),
            Op::Union(_) => self.union(node),
            Op::Recursive(_) => self.recursion(node),
            Op::Join(_) => self.joins(node),
            Op::Group { keys, aggregates } => self.group(node, input()?, keys, aggregates),
            Op::Window(window) => self.together(input()?, hashable(&window.partition), node).map(on_top),
            Op::Sort { keys, per: per @ 1.., .. } => {
                self.together(input()?, hashable(&keys[..*per]), node).map(on_top)
            }
            Op::Sort { limit: None, .. } => self.together(input()?, Vec::new(), node).map(on_top),
            Op::Sort { limit: Some(limit), .. } | Op::Limit(limit) => {
                match self.with_idle_builder(|builder| builder.slice(limit))? {
                    Slice { count: 0, .. } => Ok(self.nothing(node)),
                    slice => self.first_rows(node, input()?, slice.end()),
                }
            }
            // Each site's own skyline is a superset of its share, and that is all that the join above needs.
            Op::Skyline { .. } if self.pruning_for(node).is_none() => input().map(on_top),
            Op::Skyline { .. } => self.together(input()?, Vec::new(), node).map(on_top),
        }
    }

    /// Brings rows with equal keys to one node; without keys, all rows.
    pub fn together(&self, input: Fragment, keys: Vec<Expr>, consumer: &Node) -> Result<Fragment> {
        if input.has_together(&keys) {
            return Ok(input);
        }
        let route = if keys.is_empty() { Route::To(FIRST_NODE) } else { Route::Keys(keys) };
        Ok(self.received(self.send(self.run(input, usize::MAX)?, route, self.pruning_for(consumer))?))
    }

    /// The nodes hold the store. The host reads the rest, and hands it out.
    fn scan(&self, node: &Node, scan: &Scan) -> Result<Fragment> {
        let mut usage = Usage::default();
        let (stored, buffers) = self.charge(Site::Host, &mut usage, || {
            self.with_idle_builder(|builder| {
                let (mut read, conditions) = builder.open(scan)?;
                let is_table = matches!(self.query.tables[scan.table].source, Source::Heaps(_));
                let stored = if is_table { std::mem::take(&mut read.stored) } else { Vec::new() };
                let buffers =
                    builder.read(node, scan, read, &conditions, WHOLE)?.materialize(node.id, usize::MAX)?;
                self.runtime.observer.report(|| Work::HostCalls(rows_in(&buffers)));
                Ok((stored, buffers))
            })
        })?;
        let layout = node.output.clone();
        let spread = Spread { sites: vec![Site::Host], hashes: Vec::new() };
        let from_host = Rows { node: node.id, layout, spread, buffers: vec![buffers], stage: usage.into() };
        let handed_out = self.send(from_host, Route::Balanced, None)?;
        let count = handed_out.count();
        let Rows { spread, buffers, stage, .. } = handed_out;
        let inputs = [(node.id, Input { buffers, stored })].into();
        Ok(Fragment { root: node.clone(), spread, inputs, inflows: vec![(stage, count)], free_memory: 0.0 })
    }

    /// The host runs all rounds, and hands out the result.
    fn recursion(&self, node: &Node) -> Result<Fragment> {
        let mut usage = Usage::default();
        let run = || TaskBuilder::new(self.job).form(node)?.materialize(node.id, usize::MAX);
        let buffers = vec![self.charge(Site::Host, &mut usage, run)?];
        let spread = Spread { sites: vec![Site::Host], hashes: Vec::new() };
        let rows = Rows { node: node.id, layout: node.output.clone(), spread, buffers, stage: usage.into() };
        Ok(self.received(self.send(rows, Route::Balanced, None)?))
    }

    fn shared(&self, node: &Node, plan: usize, columns: &[(ColumnId, ColumnId)]) -> Result<Fragment> {
        if !self.shared.borrow().contains_key(&plan) {
            let fragment = self.prepare(&self.query.shared[plan])?;
            let fragment = if fragment.is_at_one_node() { fragment } else { self.on_nodes(fragment)? };
            let mut rows = self.run(fragment, usize::MAX)?;
            self.end_stage(std::mem::take(&mut rows.stage))?;
            self.shared.borrow_mut().insert(plan, rows);
        }
        let mut rows = self.shared.borrow()[&plan].clone();
        let (own, copied): (Vec<ColumnId>, Vec<ColumnId>) = columns.iter().copied().unzip();
        let copied = positions(&copied, &rows.layout);
        let picked: Vec<usize> = positions(&node.output, &own).into_iter().map(|at| copied[at]).collect();
        rows.buffers.iter_mut().flatten().for_each(|buffer| *buffer = buffer.pick(&picked));
        rows.spread.hashes.clear();
        let fragment = self.received(Rows { node: node.id, layout: node.output.clone(), ..rows });
        Ok(fragment.under(node, Op::Map(Vec::new())))
    }

    fn union(&self, node: &Node) -> Result<Fragment> {
        let inputs: Vec<Fragment> =
            node.inputs.iter().map(|input| self.prepare(input)).collect::<Result<_>>()?;
        let stays = inputs.iter().all(Fragment::is_at_one_node);
        let mut placed = inputs.into_iter().map(|input| if stays { Ok(input) } else { self.on_nodes(input) });
        let mut first = placed.next().expect("a union has inputs")?.under(node, node.op.clone());
        first.spread.hashes.clear();
        placed.try_fold(first, |union, input| Ok(union.beside(input?)))
    }

    /// For a limit or a top-N that needs the first `count` rows. Each site keeps as many of its own.
    fn first_rows(&self, node: &Node, input: Fragment, count: usize) -> Result<Fragment> {
        let with_threshold = |input: Fragment, op| {
            let mut fragment = input.under(node, op);
            fragment.root.pruners.clone_from(&node.pruners);
            fragment
        };
        if input.is_at_one_node() {
            return Ok(with_threshold(input, node.op.clone()));
        }
        if self.pruning_for(node).is_some() {
            return Ok(self.together(input, Vec::new(), node)?.under(node, node.op.clone()));
        }
        let bound = |value| Expr::constant(value, Type::Int8);
        let count = bound(i64::try_from(count).map_or(Value::Null, Value::Int));
        let offset = bound(Value::Null);
        let own = match &node.op {
            Op::Sort { keys, limit: Some(limit), .. } => {
                Op::Sort { keys: keys.clone(), limit: Some(Limit { count, offset, ..limit.clone() }), per: 0 }
            }
            _ => Op::Limit(Limit { count, offset, ties: false, ties_by_value: false }),
        };
        let mut partial = with_threshold(input, own);
        partial.root.output.clone_from(&node.inputs[0].output);
        Ok(self
            .unlisted(&[node.id], || self.moved(partial, Route::To(FIRST_NODE)))?
            .under(node, node.op.clone()))
    }
}
