//! Computes a costly part of a join's condition once for each build row, where it would be computed for each pair, as when
//! rows are compared with the average of their key.
//!
//! Precondition: the part cannot fail, since it is then computed for rows without a partner too.

use offload_plan::physical::{Node, Op, Query};
use offload_plan::{ColumnId, ColumnInfo, ColumnSet, Expr};

use crate::cost;
use crate::prune::available;
use crate::wanted_rows::is_total;

/// It pays with this many pairs for each build row, and a part of this many nanoseconds.
const PAIRS_FOR_ROW: f64 = 2.0;
const COSTLY: f64 = 8.0;

pub fn run(query: &mut Query) {
    for plan in query.shared.iter_mut().chain(&mut query.scalars).chain([&mut query.root]) {
        rewrite(plan, &mut query.columns);
    }
}

fn rewrite(node: &mut Node, columns: &mut Vec<ColumnInfo>) {
    offload_plan::stack::check();
    node.inputs.iter_mut().for_each(|input| rewrite(input, columns));
    let (Op::Join(join), [_, build]) = (&mut node.op, &mut node.inputs[..]) else { return };
    if join.residual.is_empty()
        || node.rows < PAIRS_FOR_ROW * build.rows
        || matches!(build.op, Op::Skyline { .. })
    {
        return;
    }
    let mut own = ColumnSet::new();
    available(build, &mut own);
    let mut computed = Vec::new();
    for term in &mut join.residual {
        term.replace(&mut |part| {
            let is_own = part.uses_any(&own) && part.uses_only(&own) && !part.is_open();
            (is_own && cost::expressions(1.0, [part]) >= COSTLY && is_total(part, &mut Vec::new())).then(
                || {
                    let id = ColumnId(columns.len() as u32);
                    columns.push(ColumnInfo::new("bound", part.ty));
                    computed.push((id, part.clone()));
                    Expr::column(id, part.ty)
                },
            )
        });
    }
    if !computed.is_empty() {
        let map = Node {
            id: 0,
            op: Op::Map(computed),
            inputs: Vec::new(),
            output: Vec::new(),
            rows: build.rows,
            pruners: Vec::new(),
        };
        let input = std::mem::replace(build, map);
        build.inputs.push(input);
    }
}
