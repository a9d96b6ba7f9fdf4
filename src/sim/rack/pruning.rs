//! The pruners on a flow. In Marple's terms they are placed on all switches, each with a state of its own.

use std::collections::{BTreeMap, HashMap};

use offload_dpu::operators::prune::Prune;
use offload_dpu::operators::scan::WHOLE;
use offload_dpu::pipeline::TaskBuilder;
use offload_fabric::Site;
use offload_plan::physical::{Join, Node, Op};
use offload_plan::pruner::{Pruner, SwitchMode};
use offload_plan::{Expr, Result};
use offload_switch::Switch;

use crate::exchange::Route;
use crate::run::{Fragment, Rack, Rows};

pub struct Pruners {
    pub by_switch: BTreeMap<Site, Prune>,
    /// The most entries of a packet for which each of them has room.
    pub entries: usize,
}

/// What a flow's rows are for.
#[derive(Clone, Copy)]
pub enum Pruning<'a> {
    /// The input of a filter, a grouping, a top-N or a skyline, with the pruner that serves it.
    Input(&'a Node, &'a Pruner),
    /// The probe side of a join, whose build side has passed the switches already.
    Probe(&'a Join, &'a Rows),
}

impl Rack<'_> {
    /// Packets that a switch can read are small, so pruning is left to `offload.switch = on`.
    pub fn uses_switch(&self) -> bool {
        self.query.switch == SwitchMode::On
    }

    /// Whether sites should send a node's input as it is, for the switches to thin out.
    pub fn pruning_for<'n>(&self, node: &'n Node) -> Option<Pruning<'n>> {
        let is_served = |it: &&Pruner| match it {
            Pruner::Filter(_)
            | Pruner::Repeats { .. }
            | Pruner::HavingExtreme(_)
            | Pruner::HavingTotal { .. }
            | Pruner::Top
            | Pruner::Skyline => true,
            Pruner::Probe | Pruner::Build | Pruner::Cache | Pruner::LinearCache(_) => false,
        };
        node.pruners
            .iter()
            .find(is_served)
            .filter(|_| self.uses_switch())
            .map(|pruner| Pruning::Input(node, pruner))
    }

    /// Like `prepare`, for rows that go to the host. As they must move anyway, a last filter is left to the switches,
    /// unless it is a HAVING, which has had its pruner.
    pub fn filtered_on_the_way(&self, node: &Node) -> Result<Fragment> {
        offload_plan::stack::check();
        let input = match &node.op {
            Op::Map(_) => self.out_of_switch(self.filtered_on_the_way(&node.inputs[0])?)?,
            Op::Filter(_)
                if self.pruning_for(node).is_some() && !matches!(node.inputs[0].op, Op::Group { .. }) =>
            {
                self.together(self.out_of_switch(self.prepare(&node.inputs[0])?)?, Vec::new(), node)?
            }
            _ => return self.prepare(node),
        };
        Ok(input.under(node, node.op.clone()))
    }

    fn pruner(
        &self,
        builder: &mut TaskBuilder,
        switch: &Switch,
        pruning: Pruning,
        input: &Node,
    ) -> Result<Option<Prune>> {
        match pruning {
            Pruning::Probe(join, build) => {
                let keys: Vec<Expr> = join.keys.iter().map(|key| key.build.clone()).collect();
                switch.probe_pruner(builder, join, &input.output, &self.key_columns(build, &keys)?)
            }
            Pruning::Input(node, pruner) => match &node.op {
                Op::Sort { keys, limit: Some(limit), .. } => {
                    let count = builder.slice(limit)?.end();
                    builder
                        .top(node, &keys[0], count)
                        .map(|top| builder.top_pruner(top, &input.output))
                        .transpose()
                }
                Op::Skyline { dimensions, .. } => builder.skyline_pruner(node, dimensions, &input.output),
                op => {
                    let (inputs, output) = (vec![input.clone()], node.output.clone());
                    switch.input_pruner(
                        builder,
                        &Node { op: op.clone(), inputs, output, pruners: Vec::new(), ..*node },
                        pruner,
                    )
                }
            },
        }
    }

    /// Nothing if no switch has room.
    pub fn pruners(&self, pruning: Pruning, rows: &mut Rows) -> Result<Option<Pruners>> {
        let (count, output) = (rows.count() as f64, rows.layout.clone());
        let mut input = Node {
            id: rows.node,
            op: Op::OneRow,
            inputs: Vec::new(),
            output,
            rows: count,
            pruners: Vec::new(),
        };
        let mut inputs = HashMap::new();
        // A sketch must have seen all rows, so they go to the root in a first pass, and no other switch prunes.
        let has_sketch = matches!(pruning, Pruning::Input(_, Pruner::HavingTotal { .. }));
        if has_sketch {
            let mut first = self.send(rows.clone(), Route::To(Site::Root), None)?;
            self.end_stage(std::mem::take(&mut first.stage))?;
            let first = self.received(first);
            (input, inputs, rows.stage) = (first.root, first.inputs, Default::default());
        }
        let mut pruners = Pruners { by_switch: BTreeMap::new(), entries: usize::MAX };
        for (site, switch) in self.switches.iter().filter(|(site, _)| !has_sketch || *site == Site::Root) {
            let install = || {
                self.with_builder(&inputs, WHOLE, site, |builder| {
                    self.pruner(builder, switch, pruning, &input)
                })
            };
            let (Some(pruner), _) = self.unlisted(&[rows.node], || self.measure(install))? else { continue };
            let lanes = switch.report.borrow().installed.last().map_or(1, |it| it.placed.demand().lanes());
            pruners.entries = pruners.entries.min(lanes);
            pruners.by_switch.insert(site, pruner);
        }
        Ok((!pruners.by_switch.is_empty()).then_some(pruners))
    }
}
