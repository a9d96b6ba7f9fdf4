//! The time that a plan spends in calls to PostgreSQL, all of which the backend's thread makes.

use std::collections::BTreeMap;

use offload_plan::physical::{Node, Op, Query};
use offload_plan::{Aggregate, AggregateFunc, ColumnId, Expr, Func};

use crate::cost;
use crate::estimate::Domains;

/// In nanoseconds: turning a call's arguments into datums, and its result into a column.
const CALL: f64 = 110.0;
/// What PostgreSQL's own cost allows for one operator. Both executors run the same function, so both count it alike.
pub(crate) const OPERATOR: f64 = 7.5;
/// For each row of an aggregate that PostgreSQL computes.
const AGGREGATED_ROW: f64 = 40.0;

/// By the query's call, in nanoseconds.
pub type HostWork = BTreeMap<usize, f64>;

struct Estimate<'a> {
    domains: &'a Domains,
    work: HostWork,
}

impl Estimate<'_> {
    /// A call is made once for each combination of arguments.
    fn add<'e>(&mut self, rows: f64, exprs: impl IntoIterator<Item = &'e Expr>) {
        let mut pending: Vec<&Expr> = exprs.into_iter().collect();
        while let Some(expr) = pending.pop() {
            pending.extend(cost::usual_args(expr));
            if let Some((Func::Host { call, operators, .. }, args)) = expr.as_call() {
                let combinations: f64 = args.iter().map(|arg| self.domains.of(arg).distinct).product();
                *self.work.entry(*call).or_default() +=
                    rows.min(combinations) * (CALL + OPERATOR * f64::from(*operators));
            }
        }
    }

    /// Each sees the rows that those after it have yet to drop.
    fn add_conditions(&mut self, predicates: &[Expr], mut passing: f64, most: f64) {
        for predicate in predicates.iter().rev().filter(|it| cost::host_operators(it) > 0.0) {
            passing = most.min(passing / self.domains.selectivity(predicate));
            self.add(passing, [predicate]);
        }
    }

    fn add_aggregates(&mut self, rows: f64, aggregates: &[(ColumnId, Aggregate)]) {
        for (_, aggregate) in aggregates {
            if let AggregateFunc::Host(call) = aggregate.func {
                *self.work.entry(call).or_default() += rows * AGGREGATED_ROW;
            }
        }
    }

    fn add_node(&mut self, node: &Node, table_rows: impl Fn(usize) -> f64) {
        let input = |at: usize| node.inputs[at].rows;
        match &node.op {
            Op::OneRow | Op::Shared { .. } | Op::Received(_) | Op::Values { .. } | Op::Limit(_) => {}
            Op::Scan(scan) => self.add_conditions(&scan.predicates, node.rows, table_rows(scan.table)),
            Op::Filter(predicates) => self.add_conditions(predicates, node.rows, input(0)),
            Op::Map(columns) => self.add(input(0), columns.iter().map(|(_, expr)| expr)),
            Op::Union(columns) => (0..node.inputs.len())
                .for_each(|at| self.add(input(at), columns.iter().map(|(_, each)| &each[at]))),
            Op::Recursive(recursion) => self.add(node.rows, recursion.exprs()),
            Op::Expand { count, .. } => self.add(input(0), [count]),
            Op::Window(window) => {
                self.add(input(0), window.exprs());
                self.add_aggregates(input(0), &window.aggregates);
            }
            Op::Sort { keys, .. } | Op::Skyline { dimensions: keys, .. } => {
                self.add(input(0), keys.iter().map(|key| &key.expr))
            }
            Op::Join(join) => {
                self.add(input(0), join.keys.iter().map(|key| &key.probe));
                self.add(input(1), join.keys.iter().map(|key| &key.build));
                self.add_conditions(&join.residual, node.rows, input(0) * input(1));
            }
            Op::Group { keys, aggregates } => {
                let arguments = aggregates.iter().flat_map(|(_, call)| call.exprs());
                self.add(input(0), keys.iter().map(|(_, key)| key).chain(arguments));
                self.add_aggregates(input(0), aggregates);
            }
        }
    }
}

pub fn of(query: &Query, table_rows: impl Fn(usize) -> f64, domains: &Domains) -> HostWork {
    let mut estimate = Estimate { domains, work: HostWork::new() };
    query.visit(&mut |node| estimate.add_node(node, &table_rows));
    estimate.work
}
