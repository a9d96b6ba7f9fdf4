//! Projection pushdown: gives each node the columns that something above it uses, and numbers the nodes.
//!
//! Precondition: a dropped column cannot fail, or PostgreSQL would drop it too. For any other, the translator has put
//! a barrier that uses it.

use offload_plan::physical::{Node, Op, Query};
use offload_plan::{ColumnSet, Expr};

pub fn run(query: &mut Query) {
    let mut pruner = Pruner { shared: vec![ColumnSet::new(); query.shared.len()], nodes: 0 };
    pruner.prune(&mut query.root, query.output.iter().copied().collect());
    for scalar in &mut query.scalars {
        pruner.prune(scalar, scalar.output.iter().copied().collect());
    }
    // A shared plan waits until every plan that reads it has said what it needs.
    let mut waiting: Vec<usize> = (0..query.shared.len()).collect();
    while let Some(next) =
        waiting.iter().position(|&plan| !waiting.iter().any(|&other| reads(&query.shared[other], plan)))
    {
        let plan = waiting.swap_remove(next);
        let needed = std::mem::take(&mut pruner.shared[plan]);
        pruner.prune(&mut query.shared[plan], needed);
    }
    query.nodes = pruner.nodes;
}

fn reads(node: &Node, shared: usize) -> bool {
    offload_plan::stack::check();
    matches!(node.op, Op::Shared { plan, .. } if plan == shared)
        || node.inputs.iter().any(|input| reads(input, shared))
}

/// The columns that a node could give.
pub fn available(node: &Node, columns: &mut ColumnSet) {
    offload_plan::stack::check();
    match &node.op {
        Op::Scan(scan) => columns.extend(scan.columns.iter().map(|(id, _)| id)),
        Op::Shared { columns: read, .. } => columns.extend(read.iter().map(|(id, _)| id)),
        Op::Map(defined) => columns.extend(defined.iter().map(|(id, _)| id)),
        Op::Values { columns: listed, .. } => columns.extend(listed.iter().map(|(id, _)| id)),
        Op::Union(united) => return columns.extend(united.iter().map(|(id, _)| id)),
        Op::Recursive(recursion) => return columns.extend(recursion.defined()),
        Op::Window(window) => columns.extend(window.defined()),
        Op::Expand { position, .. } => columns.extend([position]),
        Op::Join(join) => columns.extend(join.kind.mark()),
        Op::Group { keys, aggregates } => {
            return columns.extend(keys.iter().map(|(id, _)| id).chain(aggregates.iter().map(|(id, _)| id)));
        }
        _ => {}
    }
    node.inputs.iter().for_each(|input| available(input, columns));
}

struct Pruner {
    shared: Vec<ColumnSet>,
    nodes: usize,
}

impl Pruner {
    fn prune(&mut self, node: &mut Node, mut needed: ColumnSet) {
        offload_plan::stack::check();
        node.id = self.nodes;
        self.nodes += 1;
        node.output = needed.iter().copied().collect();
        let wanted = |id: &_| node.output.binary_search(id).is_ok();
        let mut uses = |expr: &Expr| expr.add_columns(&mut needed);
        match &mut node.op {
            Op::OneRow | Op::Received(_) | Op::Limit(_) => {}
            Op::Scan(scan) => {
                scan.predicates.iter().for_each(uses);
                scan.columns.retain(|(id, _)| needed.contains(id));
            }
            Op::Shared { plan, columns } => {
                columns.retain(|(id, _)| wanted(id));
                self.shared[*plan].extend(columns.iter().map(|(_, source)| source));
            }
            Op::Values { columns, .. } => columns.retain(|(id, _)| wanted(id)),
            Op::Union(columns) => {
                columns.retain(|(id, _)| wanted(id));
                columns.iter().flat_map(|(_, exprs)| exprs).for_each(uses);
            }
            Op::Window(window) => {
                window.functions.retain(|(id, ..)| wanted(id));
                window.aggregates.retain(|(id, _)| wanted(id));
                window.exprs().into_iter().for_each(uses);
            }
            Op::Recursive(recursion) => recursion.exprs().into_iter().for_each(uses),
            Op::Expand { count, .. } => uses(count),
            Op::Filter(predicates) => predicates.iter().for_each(uses),
            Op::Map(columns) => {
                columns.retain(|(id, _)| wanted(id));
                columns.iter().for_each(|(_, expr)| uses(expr));
            }
            Op::Join(join) => {
                let keys = join.keys.iter().flat_map(|key| [&key.probe, &key.build]);
                keys.chain(join.ranges.iter().flat_map(|range| [&range.probe, &range.build]))
                    .chain(&join.residual)
                    .chain(join.kind.test().filter(|_| !join.null_aware))
                    .for_each(uses);
            }
            Op::Group { keys, aggregates } => {
                aggregates.retain(|(id, _)| wanted(id));
                keys.iter()
                    .map(|(_, key)| key)
                    .chain(aggregates.iter().flat_map(|(_, call)| call.exprs()))
                    .for_each(uses);
            }
            Op::Skyline { keys, dimensions } => {
                keys.iter().chain(dimensions.iter().map(|key| &key.expr)).for_each(uses)
            }
            Op::Sort { keys, .. } => keys.iter().for_each(|key| uses(&key.expr)),
        }
        for input in &mut node.inputs {
            let mut columns = ColumnSet::new();
            available(input, &mut columns);
            self.prune(input, &columns & &needed);
        }
        if matches!(&node.op, Op::Map(columns) if columns.is_empty()) {
            *node = node.inputs.remove(0);
        }
    }
}
