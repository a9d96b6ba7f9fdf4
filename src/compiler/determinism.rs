//! Makes a statement on unchanged rows answer alike in every run, however its threads share the work.
//!
//! Scans, filters and probes keep the order of their rows. A grouping does not, and a float sum depends on the order.

use offload_functions::AggregateProperties;
use offload_functions::aggregate::MAX_AVERAGED;
use offload_functions::scalar::float_total::ROUNDED_SUM;
use offload_plan::logical::{self, Plan};
use offload_plan::physical::{Limit, Node, Op, Query};
use offload_plan::window::{FrameUnit, WindowFunc};
use offload_plan::{
    Aggregate, AggregateFunc, Arith, ColumnId, ColumnInfo, Expr, SortKey, Type, Value, stack,
};

use crate::Statistics;

/// Tables of up to this many rows hardly occupy a second thread. PostgreSQL reads them with one process too, so adding
/// their floats one by one gives its very digits.
const SERIAL_ROWS: f64 = 20_000.0;
/// No count of rows makes a sum of values up to these overflow: of `real`, and of `double precision`.
const MAX_SUMMED: (f64, f64) = (1e25, 1e280);

fn is_float_sum(call: &Aggregate) -> bool {
    call.ty.is_float() && matches!(call.func, AggregateFunc::Sum | AggregateFunc::AverageSum)
}

/// Makes the float sums of groupings exact, or else returns that the query must run on one thread.
pub fn float_sums(query: &mut logical::Query, statistics: &dyn Statistics) -> bool {
    let mut has_any = false;
    for plan in query.shared.iter().chain(query.scalars.iter().map(|(plan, _)| plan)).chain([&query.root]) {
        plan.visit(&mut |node| {
            has_any |= matches!(node, Plan::Group { aggregates, .. } if aggregates.iter().any(|(_, it)| is_float_sum(it)));
        });
    }
    if !has_any || (0..query.tables.len()).all(|table| statistics.rows(table) <= SERIAL_ROWS) {
        return has_any;
    }
    let scalars = query.scalars.iter_mut().map(|(plan, _)| plan);
    for plan in query.shared.iter_mut().chain(scalars).chain([&mut query.root]) {
        *plan = with_exact_sums(std::mem::take(plan), &mut query.columns);
    }
    false
}

fn with_exact_sums(plan: Plan, columns: &mut Vec<ColumnInfo>) -> Plan {
    let mut plan = plan.map_inputs(|input| with_exact_sums(input, columns));
    let Plan::Group { aggregates, .. } = &mut plan else { return plan };
    let mut rounded = Vec::new();
    for (id, call) in aggregates.iter_mut().filter(|(_, call)| is_float_sum(call)) {
        let exact = ColumnId(columns.len() as u32);
        let is_average = call.func == AggregateFunc::AverageSum;
        columns.push(ColumnInfo::new("sum", Type::Text));
        let mut value = Expr::call(ROUNDED_SUM.func(), vec![Expr::column(exact, Type::Text)], call.ty);
        if is_average {
            // It starts at +0, so it is never -0.
            value = value.arith(Arith::Add, Expr::constant(Value::Float(0.0), call.ty));
        }
        let limit = match call.ty {
            _ if is_average => MAX_AVERAGED,
            Type::Float4 => MAX_SUMMED.0,
            _ => MAX_SUMMED.1,
        };
        call.func = AggregateFunc::ExactSum { limit };
        call.ty = Type::Text;
        rounded.push((std::mem::replace(id, exact), value));
    }
    plan.map(rounded)
}

/// Sorts the result of each grouping whose order can show in the values of the query's rows.
pub fn row_order(query: &mut Query) {
    let shared = vec![false; query.shared.len()];
    let mut pass = Ordering { columns: &query.columns, nodes: query.nodes, shared, has_limit: false };
    query.scalars.iter_mut().chain([&mut query.root]).for_each(|node| pass.visit(node, false));
    // A WITH query is read only by those after it.
    for (at, node) in query.shared.iter_mut().enumerate().rev() {
        pass.visit(node, pass.shared[at]);
    }
    query.nodes = pass.nodes;
    query.keeps_order = pass.has_limit;
}

fn heeds_order(call: &Aggregate) -> bool {
    (call.descriptor().heeds_order)(call)
}

struct Ordering<'a> {
    columns: &'a [ColumnInfo],
    nodes: usize,
    /// For each shared plan, whether its order matters to a reader.
    shared: Vec<bool>,
    has_limit: bool,
}

impl Ordering<'_> {
    /// With `matters`, something above depends on the order of the node's rows.
    fn visit(&mut self, node: &mut Node, matters: bool) {
        stack::check();
        let is_read = !node.output.is_empty();
        let mut has_grouping = false;
        if matches!(node.op, Op::Sort { limit: Some(_), per: 0, .. }) {
            node.visit(&mut |below| has_grouping |= matches!(below.op, Op::Group { .. } | Op::Shared { .. }));
        }
        let below = match &mut node.op {
            Op::Limit(limit) if is_read => {
                self.has_limit = true;
                let end = limit.end();
                return self.first_rows(&mut node.inputs[0], end);
            }
            Op::Sort { limit: Some(limit), per: 0, .. } if !limit.ties => {
                limit.ties_by_value = has_grouping;
                false
            }
            // With all rows that tie, the same ones are kept in any order.
            Op::Sort { limit: Some(limit), .. } => {
                matters || !limit.ties || limit.offset.as_const() != Some(&Value::Null)
            }
            Op::Group { aggregates, .. } => aggregates.iter().any(|(_, call)| heeds_order(call)),
            Op::Window(window) => {
                use WindowFunc::{CumeDist, DenseRank, PercentRank, Rank};
                let counts_rows = window.frame.unit == FrameUnit::Rows;
                matters
                    || window.aggregates.iter().any(|(_, call)| counts_rows || heeds_order(call))
                    || window
                        .functions
                        .iter()
                        .any(|(_, it, _)| !matches!(it, Rank | DenseRank | PercentRank | CumeDist))
            }
            Op::Shared { plan, .. } => return self.shared[*plan] |= matters,
            Op::Join(join) => {
                // The side that is only searched for a match gives no rows.
                let shows =
                    [!join.build_left, join.build_left].map(|is_left| is_left || join.kind.outputs_right());
                return node
                    .inputs
                    .iter_mut()
                    .zip(shows)
                    .for_each(|(input, shows)| self.visit(input, matters && shows));
            }
            _ => matters,
        };
        node.inputs.iter_mut().for_each(|input| self.visit(input, below));
        if matters {
            self.sort_groups(node, None);
        }
    }

    /// Like `visit`, for a node of whose rows only the first `count` matter.
    fn first_rows(&mut self, mut node: &mut Node, count: Option<i64>) {
        while matches!(node.op, Op::Map(_)) {
            node = &mut node.inputs[0];
        }
        self.visit(node, !matches!(node.op, Op::Group { .. }));
        self.sort_groups(node, count);
    }

    /// If the node is a grouping, puts a sort by its columns above it.
    fn sort_groups(&mut self, node: &mut Node, count: Option<i64>) {
        let Op::Group { keys, aggregates } = &node.op else { return };
        if keys.is_empty() || node.output.is_empty() {
            return;
        }
        // Groups that agree in all that is used of them are interchangeable.
        let has_all_keys = keys.iter().all(|(id, _)| node.output.contains(id));
        let ids = keys
            .iter()
            .map(|(id, _)| *id)
            .chain(aggregates.iter().map(|(id, _)| *id).filter(|_| !has_all_keys));
        let column = |id: ColumnId| Expr::column(id, self.columns[id.0 as usize].ty);
        let key = |id: ColumnId| match aggregates.iter().find(|(own, _)| *own == id) {
            // One total can be written in several ways.
            Some((_, Aggregate { func: AggregateFunc::ExactSum { .. }, .. })) => {
                Expr::call(ROUNDED_SUM.func(), vec![column(id)], Type::Float8)
            }
            _ => column(id),
        };
        let keys = ids.filter(|id| node.output.contains(id)).map(key).map(SortKey::any_order).collect();
        let limit = count.map(|count| Limit {
            count: Expr::bigint(count),
            offset: Expr::null(Type::Int8),
            ties: false,
            ties_by_value: false,
        });
        let op = Op::Sort { keys, limit, per: 0 };
        let output = node.output.clone();
        let sort =
            Node { id: self.nodes, op, inputs: Vec::new(), output, rows: node.rows, pruners: Vec::new() };
        self.nodes += 1;
        let group = std::mem::replace(node, sort);
        node.inputs.push(group);
    }
}
