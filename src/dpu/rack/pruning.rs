//! The pruners on a flow. In Marple's terms they are placed on all switches, each with a state of its own.

use std::collections::BTreeMap;

use offload_fabric::Site;
use offload_plan::physical::{Join, Node, Op};
use offload_plan::pruner::{Pruner, SwitchMode};
use offload_plan::{Expr, Result};
use offload_vector::hash::hash_rows;

use super::{Rack, Rows};
use crate::former::Former;
use crate::switch::Prune;
use crate::task::{Batches, Task};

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
    pub(super) fn uses_switch(&self) -> bool {
        self.query.switch == SwitchMode::On
    }

    /// Whether sites should send a node's input as it is, for the switches to thin out.
    pub(super) fn pruning_for<'n>(&self, node: &'n Node) -> Option<Pruning<'n>> {
        let is_served = |it: &Pruner| matches!(it, Pruner::Repeats { .. } | Pruner::Top | Pruner::Skyline);
        (self.uses_switch() && node.pruners.iter().any(is_served)).then_some(Pruning::Input(node))
    }

    fn attach(&self, former: &mut Former, pruning: Pruning, input: &Node) -> Result<()> {
        let task = &mut Task::new(input.id, Batches::new(Vec::new()));
        match pruning {
            Pruning::Probe(join, build) => {
                let keys: Vec<Expr> = join.keys.iter().map(|key| key.build.clone()).collect();
                let keys = self.key_columns(build, &keys)?;
                let Some((mut filter, meter)) = former.bloom(&Pruner::Probe, keys.rows, "one-sided") else {
                    return Ok(());
                };
                hash_rows(&keys.columns, keys.rows).into_iter().for_each(|hash| filter.insert(hash));
                former.attach_bloom((task, input), join.keys.iter().map(|key| &key.probe), (filter, meter))
            }
            Pruning::Input(node) => match (&node.op, node.pruners.last()) {
                (Op::Sort { keys, limit: Some(limit), .. }, _) => {
                    let count = former.slice(limit)?.end();
                    former
                        .top(node, &keys[0], count)
                        .map_or(Ok(()), |top| former.attach_top(&top, (task, input)))
                }
                (Op::Skyline { dimensions, .. }, _) => former.attach_skyline(node, dimensions, task),
                (_, Some(pruner @ Pruner::Repeats { keys, orders })) => {
                    former.repeats(pruner, (task, input), node.rows, (keys, orders))
                }
                _ => Ok(()),
            },
        }
    }

    pub(super) fn pruners(&self, pruning: Pruning, rows: &Rows) -> Result<Pruners> {
        let (op, output, count) = (Op::OneRow, rows.layout.clone(), rows.count() as f64);
        let input = Node { id: rows.node, op, inputs: Vec::new(), output, rows: count, pruners: Vec::new() };
        let mut switches: Vec<Site> =
            self.nodes().iter().map(|it| it.parent(&self.configuration.profile)).collect();
        switches.push(Site::Root);
        switches.dedup();
        let mut pruners = Pruners::new();
        for switch in switches {
            let own = self.with_idle_former(|former| {
                former.station.iter_mut().for_each(|station| station.pruners = Some(Vec::new()));
                self.attach(former, pruning, &input)?;
                let mut report = self.report.borrow_mut();
                let name =
                    if let Site::Leaf(leaf) = switch { format!(", on leaf {leaf}") } else { String::new() };
                former.report.installed.iter_mut().for_each(|it| it.algorithm += &name);
                report.installed.append(&mut former.report.installed);
                report.declined.append(&mut former.report.declined);
                Ok(former.station.take().and_then(|station| station.pruners?.pop()))
            })?;
            pruners.extend(own.map(|pruner| (switch, pruner)));
        }
        Ok(pruners)
    }
}
