//! The pruners on a flow. In Marple's terms they are placed on all switches, each with a state of its own.

use std::collections::{BTreeMap, HashMap};

use offload_dpu::operators::prune::Prune;
use offload_dpu::operators::scan::WHOLE;
use offload_dpu::pipeline::TaskBuilder;
use offload_fabric::Site;
use offload_plan::physical::{Join, Node, Op};
use offload_plan::pruner::{Pruner, SwitchMode};
use offload_plan::{Expr, Result};
use offload_switch::{Switch, SwitchReport};

use crate::run::{Rack, Rows};

pub type Pruners = BTreeMap<Site, Prune>;

/// What a flow's rows are for.
#[derive(Clone, Copy)]
pub enum Pruning<'a> {
    /// The input of a grouping, a top-N or a skyline.
    Input(&'a Node),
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
        let is_served = |it: &Pruner| matches!(it, Pruner::Repeats { .. } | Pruner::Top | Pruner::Skyline);
        (self.uses_switch() && node.pruners.iter().any(is_served)).then_some(Pruning::Input(node))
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
            Pruning::Input(node) => match &node.op {
                Op::Sort { keys, limit: Some(limit), .. } => {
                    let count = builder.slice(limit)?.end();
                    builder
                        .top(node, &keys[0], count)
                        .map(|top| builder.top_pruner(top, &input.output))
                        .transpose()
                }
                Op::Skyline { dimensions, .. } => builder.skyline_pruner(node, dimensions, &input.output),
                _ => node
                    .pruners
                    .last()
                    .map_or(Ok(None), |last| switch.repeats(builder, last, input, node.rows)),
            },
        }
    }

    pub fn pruners(&self, pruning: Pruning, rows: &Rows) -> Result<Pruners> {
        let op = Op::OneRow;
        let output = rows.layout.clone();
        let count = rows.count() as f64;
        let input = Node { id: rows.node, op, inputs: Vec::new(), output, rows: count, pruners: Vec::new() };
        let mut switches: Vec<Site> =
            self.nodes().iter().map(|it| it.parent(&self.configuration.profile)).collect();
        switches.push(Site::Root);
        switches.dedup();
        let mut pruners = Pruners::new();
        for site in switches {
            let own = self.with_builder(&HashMap::new(), WHOLE, |builder, switch| {
                let pruner = self.pruner(builder, switch, pruning, &input)?;
                let SwitchReport { mut installed, mut declined } = switch.report.take();
                let name =
                    if let Site::Leaf(leaf) = site { format!(", on leaf {leaf}") } else { String::new() };
                installed.iter_mut().for_each(|it| it.algorithm += &name);
                let report = &mut self.simulation.borrow_mut().switch;
                report.installed.append(&mut installed);
                report.declined.append(&mut declined);
                Ok(pruner)
            })?;
            pruners.extend(own.map(|pruner| (site, pruner)));
        }
        Ok(pruners)
    }
}
