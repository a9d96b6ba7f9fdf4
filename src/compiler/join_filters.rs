//! Passes the keys of each build side down to the scans that feed its probe side.
//!
//! A join is built before anything under its probe side runs, so the filter also reaches the build
//! sides of lower joins and the inputs of groupings.
//!
//! Precondition: the join itself would drop every descendant of a row that the filter drops. So a filter stops at a
//! limit, a window and the side of a join that can be null. It also stops where a row is evaluated for its errors.

use offload_plan::physical::{JoinFilter, Node, Op};
use offload_plan::{ColumnId, Expr, JoinKind, Type};

use crate::cost::drops_unmatched_probe;

/// A filter of strings hashes them once more, so unless it is forced, the join must keep less than this share.
const MOST_KEPT_BY_TEXT: f64 = 0.5;

/// Places the filters of a join's keys, and tells whether each has reached a scan.
pub fn place_all(node: &mut Node, is_forced: bool) -> bool {
    let Op::Join(join) = &node.op else { return false };
    if !drops_unmatched_probe(&join.kind, join.build_left) {
        return false;
    }
    let probe = node.inputs[0].rows;
    let build = node.inputs[1].rows;
    let takes_text = is_forced || node.rows.max(build) < MOST_KEPT_BY_TEXT * probe;
    let mut is_served = true;
    for (key, pair) in join.keys.iter().enumerate() {
        let suits =
            (pair.probe.ty.is_integral() || (pair.probe.ty == Type::Text && takes_text)) && !pair.nulls_match;
        let filter =
            pair.probe.as_column().filter(|_| suits).map(|column| JoinFilter { join: node.id, key, column });
        is_served &= filter.is_some_and(|filter| place(&mut node.inputs[0], filter));
    }
    is_served
}

/// Places a filter on a column of `node`'s output, and tells whether it has reached a scan.
fn place(node: &mut Node, filter: JoinFilter) -> bool {
    offload_plan::stack::check();
    let mut is_placed = matches!(node.op, Op::Scan(_));
    let mut descend = |input: usize, column: Option<ColumnId>| {
        if let Some(column) = column.filter(|column| node.inputs[input].output.contains(column)) {
            is_placed |= place(&mut node.inputs[input], JoinFilter { column, ..filter });
        }
    };
    match &mut node.op {
        Op::Scan(scan) if !scan.join_filters.contains(&filter) => scan.join_filters.push(filter),
        Op::Filter(predicates) if predicates.iter().any(Expr::is_for_errors) => {}
        Op::Filter(_) | Op::Expand { .. } | Op::Sort { limit: None, .. } => descend(0, Some(filter.column)),
        Op::Map(columns) | Op::Group { keys: columns, .. } => {
            let definition = columns.iter().find(|(id, _)| *id == filter.column);
            descend(0, definition.map_or(Some(filter.column), |(_, expr)| expr.as_column()));
        }
        Op::Union(columns) => {
            let exprs =
                columns.iter().find(|(id, _)| *id == filter.column).map_or(&[][..], |(_, exprs)| exprs);
            exprs.iter().enumerate().for_each(|(input, expr)| descend(input, expr.as_column()));
        }
        Op::Join(join) if join.kind != JoinKind::Full => {
            let left = usize::from(join.build_left);
            for side in (0..2).filter(|&side| side == left || join.kind == JoinKind::Inner) {
                descend(side, Some(filter.column));
                // A row of the other side matters only if it can match a row that passes.
                let pairs = join.keys.iter().map(|key| [key.probe.as_column(), key.build.as_column()]);
                if let Some(pair) =
                    pairs.into_iter().find(|pair| pair[side] == Some(filter.column) && !join.null_aware)
                {
                    descend(1 - side, pair[1 - side]);
                }
            }
        }
        _ => {}
    }
    is_placed
}
