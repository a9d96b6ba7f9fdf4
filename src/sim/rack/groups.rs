//! Where a grouping runs: on the nodes, in partial steps that the switches may merge, or in the root's cache.

use offload_fabric::Site;
use offload_functions::aggregate::Merging;
use offload_functions::{AggregateProperties, Properties};
use offload_plan::physical::{Node, Op};
use offload_plan::pruner::Pruner;
use offload_plan::{Aggregate, ColumnId, Expr, Result, SortKey, Type};

use crate::exchange::{Route, wire_bytes};
use crate::operators::FIRST_NODE;
use crate::run::{Fragment, Rack, Rows};

type Keys = [(ColumnId, Expr)];
type Aggregates = [(ColumnId, Aggregate)];

/// A switch adds and compares integers.
fn is_merged_by_switch(call: &Aggregate) -> bool {
    call.merging() == Merging::Associative && !call.ty.is_float() && call.ty != Type::Text
}

/// The one order in which the cache must meet the rows, if it can compute all aggregates and some are linear.
fn linear_order<'a>(node: &Node, aggregates: &'a Aggregates) -> Option<&'a [SortKey]> {
    let first =
        node.pruners.iter().find_map(|it| if let Pruner::LinearCache(at) = it { Some(*at) } else { None })?;
    let order = &aggregates[first].1.order;
    let suits = |call: &Aggregate| {
        is_merged_by_switch(call) || (call.merging() == Merging::LinearInState && call.order == *order)
    };
    (aggregates.iter().all(|(_, call)| suits(call)) && !order.iter().any(|key| key.expr.can_fail()))
        .then_some(order)
}

impl Rack<'_> {
    pub fn group(
        &self,
        node: &Node,
        mut input: Fragment,
        keys: &Keys,
        aggregates: &Aggregates,
    ) -> Result<Fragment> {
        let exprs: Vec<Expr> = keys.iter().map(|(_, key)| key.clone()).collect();
        if let Some(order) = linear_order(node, aggregates).filter(|_| self.pruning_for(node).is_none()) {
            let rows = self.in_order(node, input, &exprs, order)?;
            if self.has_room_in_switch(&rows)? {
                self.note(node.id, c"Placement", "folded in the switch".into());
                let mut folded =
                    self.received(self.send(rows, Route::To(Site::Root), None)?).under(node, node.op.clone());
                folded.root.pruners.clone_from(&node.pruners);
                return self.out_of_switch(folded);
            }
            input = self.received(rows);
        }
        let is_associative = aggregates.iter().all(|(_, call)| call.merging() == Merging::Associative);
        if input.has_together(&exprs) || !is_associative || self.pruning_for(node).is_some() {
            let mut fragment = self.together(input, exprs, node)?.under(node, node.op.clone());
            let renamed =
                |expr: &Expr| keys.iter().find(|(_, key)| key == expr).map(|(id, _)| self.column(*id));
            let hashes = fragment.spread.hashes.iter().filter_map(|by| by.iter().map(renamed).collect());
            fragment.spread.hashes = hashes.collect();
            return Ok(fragment);
        }
        let mut output: Vec<ColumnId> =
            keys.iter().map(|it| it.0).chain(aggregates.iter().map(|it| it.0)).collect();
        output.sort_unstable();
        let partial = |input: Fragment, op: &Op| {
            let mut fragment = input.under(node, op.clone());
            fragment.root.output.clone_from(&output);
            let is_cached = fragment.spread.sites[0].is_switch() && !keys.is_empty();
            fragment.root.pruners.extend(is_cached.then_some(Pruner::Cache));
            self.unlisted(&[node.id], || self.run(fragment, usize::MAX))
        };
        let merge = Op::Group {
            keys: keys.iter().map(|(id, _)| (*id, self.column(*id))).collect(),
            aggregates: aggregates.iter().map(|(id, call)| (*id, call.merged_by(self.column(*id)))).collect(),
        };
        let mut rows = partial(input, &node.op)?;
        let is_wanted = node.pruners.iter().any(|pruner| matches!(pruner, Pruner::Cache));
        if is_wanted
            && aggregates.iter().all(|(_, call)| is_merged_by_switch(call))
            && self.has_room_in_switch(&rows)?
        {
            self.note(node.id, c"Placement", "combined in the switches".into());
            while rows.spread.sites != [Site::Root] {
                rows = partial(self.received(self.send(rows, Route::Combine, None)?), &merge)?;
            }
        }
        let ids: Vec<Expr> = keys.iter().map(|(id, _)| self.column(*id)).collect();
        let route = if ids.is_empty() { Route::To(FIRST_NODE) } else { Route::Keys(ids) };
        Ok(self.received(self.send(rows, route, None)?).under(node, merge))
    }

    /// A switch cannot sort. So one node sends all rows of a group, in their order.
    fn in_order(&self, node: &Node, input: Fragment, keys: &[Expr], order: &[SortKey]) -> Result<Rows> {
        if order.is_empty() {
            return self.run(input, usize::MAX);
        }
        let output = input.root.output.clone();
        let sort = Op::Sort { keys: order.to_vec(), limit: None, per: 0 };
        let mut sorted = self.together(input, keys.to_vec(), node)?.under(node, sort);
        sorted.root.output = output;
        self.unlisted(&[node.id], || self.run(sorted, usize::MAX))
    }

    /// Reserves it for the backing store, which takes no more than the rows that are to come.
    fn has_room_in_switch(&self, rows: &Rows) -> Result<bool> {
        let bytes: usize = wire_bytes(&rows.buffers.concat(), rows.layout.len())?.into_iter().sum();
        let fits = bytes as f64 <= self.switches.free_memory();
        self.switches.hold(if fits { bytes as f64 } else { 0.0 });
        Ok(fits)
    }
}
