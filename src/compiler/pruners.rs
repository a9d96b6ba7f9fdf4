//! Gives each node the pruners that are safe for it and, under `auto`, likely to save time.
//!
//! Precondition: a row that is pruned cannot change the node's result, and nothing that it skips could fail on it.
//! A pruner with two passes also needs an input that gives the same rows twice.

use offload_functions::aggregate::Merging;
use offload_functions::{AggregateProperties, Properties};
use offload_plan::physical::{Join, Node, Op, Query};
use offload_plan::pruner::{Pruner, SwitchMode};
use offload_plan::{Aggregate, AggregateFunc, ColumnId, Compare, Expr, Func, JoinKind, SortKey, Type};

use crate::join_filters;

/// Under `auto`, a top-N or skyline pruner needs this many rows in all, and this many for each that is kept.
const LEAST_ROWS: f64 = 4096.0;
const LEAST_ROWS_FOR_EACH_KEPT: f64 = 32.0;
/// A join takes two passes unless its probe side is more than this many times its build side.
const SIMILAR_SIZES: f64 = 8.0;

pub fn run(query: &mut Query) {
    let mut placer = Placer { is_on: query.switch == SwitchMode::On, nodes: query.nodes };
    if query.switch != SwitchMode::Off {
        query
            .shared
            .iter_mut()
            .chain(&mut query.scalars)
            .chain([&mut query.root])
            .for_each(|it| placer.place(it));
    }
    query.nodes = placer.nodes;
}

struct Placer {
    is_on: bool,
    nodes: usize,
}

impl Placer {
    fn place(&mut self, node: &mut Node) {
        offload_plan::stack::check();
        node.inputs.iter_mut().for_each(|input| self.place(input));
        let input_rows = node.inputs.first().map_or(0.0, |input| input.rows);
        let pays = input_rows >= LEAST_ROWS.max(LEAST_ROWS_FOR_EACH_KEPT * node.rows);
        match &node.op {
            Op::Join(_) => self.join(node),
            Op::Sort { keys, limit: Some(limit), per: 0 } if !keys.is_empty() => {
                // The sort has a threshold of its own, so only one that reaches the scan saves time.
                let is_wanted = self.is_on || pays || (limit.count.is_open() && input_rows >= LEAST_ROWS);
                let column = keys[0].expr.as_column().filter(|_| is_wanted);
                let reaches_scan = column.is_some_and(|it| place_threshold(&mut node.inputs[0], node.id, it));
                node.pruners.extend((self.is_on || reaches_scan).then_some(Pruner::Top));
            }
            Op::Skyline { keys, .. } if keys.is_empty() && (self.is_on || pays) => {
                node.pruners.push(Pruner::Skyline)
            }
            _ if !self.is_on => {}
            Op::Scan(_) => self.lift_predicates(node),
            Op::Filter(predicates) => {
                predicates.iter().for_each(|predicate| having(predicate, &mut node.inputs[0]));
                if predicates.iter().any(has_comparison) {
                    node.pruners.push(Pruner::Filter(predicates.clone()));
                }
            }
            Op::Group { keys, aggregates } => node.pruners = grouping(keys, aggregates),
            _ => {}
        }
    }

    fn join(&self, node: &mut Node) {
        let is_served = join_filters::place_all(node, self.is_on);
        let (Op::Join(join), [probe, build]) = (&node.op, &node.inputs[..]) else { return };
        if self.is_on && !join.keys.is_empty() {
            if drops_unmatched_build(join)
                && is_repeatable(probe, 0)
                && probe.rows <= SIMILAR_SIZES * build.rows
            {
                node.pruners.push(Pruner::Build);
            }
            if join.drops_unmatched_probe() && !is_served {
                node.pruners.push(Pruner::Probe);
            }
        }
        let is_decided_by_dominance =
            || join.residual.iter().all(|term| term.uses_any(&build.output.iter().copied().collect()));
        let has_points = matches!(build.op, Op::Skyline { .. }) && !build.pruners.is_empty();
        if has_points && join.kind == JoinKind::Anti && is_decided_by_dominance() {
            node.pruners.push(Pruner::Skyline);
        }
    }

    /// Moves a scan's predicates behind the switch. Those with parameters stay, to prune partitions.
    fn lift_predicates(&mut self, node: &mut Node) {
        let Op::Scan(scan) = &mut node.op else { return };
        let is_lifted = |predicate: &Expr| !predicate.is_open() || predicate.can_fail();
        if !scan.predicates.iter().any(|predicate| is_lifted(predicate) && has_comparison(predicate)) {
            return;
        }
        let mut lifted: Vec<Expr> =
            scan.predicates.extract_if(.., |predicate| is_lifted(predicate)).collect();
        lifted.sort_by_key(Expr::can_fail);
        let mut output: Vec<ColumnId> = scan.columns.iter().map(|(id, _)| *id).collect();
        output.sort_unstable();
        let scan = Node { id: self.nodes, output, ..node.clone() };
        self.nodes += 1;
        node.pruners = vec![Pruner::Filter(lifted.clone())];
        node.op = Op::Filter(lifted);
        node.inputs = vec![scan];
    }
}

/// Whether a part of the predicate is one that a switch can evaluate.
fn has_comparison(predicate: &Expr) -> bool {
    let is_field = |expr: &Expr| expr.as_column().is_some();
    match predicate.as_call() {
        Some((Func::And | Func::Or | Func::Not, terms)) => terms.iter().any(has_comparison),
        Some((Func::Compare(..), [a, b])) => {
            (is_field(a) && b.columns().is_empty()) || (is_field(b) && a.columns().is_empty())
        }
        _ => false,
    }
}

fn drops_unmatched_build(join: &Join) -> bool {
    !join.null_aware && join.kind != JoinKind::Full && !(join.build_left && join.kind.keeps_unmatched_left())
}

/// Whether a second run of a plan gives the same rows, and repeats no more than `joins` levels of joins.
fn is_repeatable(node: &Node, joins: usize) -> bool {
    offload_plan::stack::check();
    let below = match node.op {
        Op::Scan(_) | Op::Values { .. } | Op::Shared { .. } | Op::Filter(_) | Op::Map(_) | Op::Union(_) => {
            Some(joins)
        }
        Op::Join(_) => joins.checked_sub(1),
        _ => None,
    };
    below.is_some_and(|joins| node.inputs.iter().all(|input| is_repeatable(input, joins)))
}

/// Tells the scan whose rows stream to a sort about the sort's first key, if that is one of its columns.
fn place_threshold(node: &mut Node, sort: usize, column: ColumnId) -> bool {
    offload_plan::stack::check();
    let below = match &mut node.op {
        Op::Scan(scan) => return scan.threshold.replace((sort, column)).is_none(),
        Op::Filter(predicates) if !predicates.iter().any(Expr::is_for_errors) => Some(column),
        Op::Map(columns) if !columns.iter().any(|(_, it)| it.can_fail()) => {
            columns.iter().find(|(id, _)| *id == column).map_or(Some(column), |(_, it)| it.as_column())
        }
        Op::Join(join)
            if join.kind == JoinKind::Inner || (!join.build_left && join.kind != JoinKind::Full) =>
        {
            Some(column)
        }
        _ => None,
    };
    below.is_some_and(|it| {
        node.inputs[0].output.contains(&it) && place_threshold(&mut node.inputs[0], sort, it)
    })
}

fn grouping(keys: &[(ColumnId, Expr)], aggregates: &[(ColumnId, Aggregate)]) -> Vec<Pruner> {
    let (mut keys, mut orders): (Vec<Expr>, _) =
        (keys.iter().map(|(_, key)| key.clone()).collect(), Vec::new());
    let has_keys = !keys.is_empty();
    let mut ignores_repeats = true;
    for (_, call) in aggregates {
        match call.func {
            AggregateFunc::Extreme(op, collation) => {
                let descending = op == Compare::Gt;
                orders.push(SortKey { expr: call.arg.clone(), descending, nulls_first: false, collation });
            }
            _ if call.distinct && !call.is_holistic() => {
                keys.extend((!keys.contains(&call.arg)).then(|| call.arg.clone()))
            }
            _ => ignores_repeats = false,
        }
    }
    if ignores_repeats && (has_keys || !aggregates.is_empty()) {
        return vec![Pruner::Repeats { keys, orders }];
    }
    let classes = || aggregates.iter().map(|(_, call)| call.merging());
    let linear = classes().enumerate().filter(|(_, class)| *class == Merging::LinearInState);
    let associative = classes().any(|class| class == Merging::Associative).then_some(Pruner::Cache);
    associative.into_iter().chain(linear.map(|(at, _)| Pruner::LinearCache(at))).collect()
}

/// Adds the pruner for one conjunct of a filter over `group`, if that bounds an aggregate.
fn having(predicate: &Expr, group: &mut Node) {
    let (Some((&Func::Compare(op, collation), [a, b])), Op::Group { keys, aggregates }) =
        (predicate.as_call(), &group.op)
    else {
        return;
    };
    let (tested, op, bound) = if b.columns().is_empty() { (a, op, b) } else { (b, op.flipped(), a) };
    let is_widened =
        matches!(tested.as_call(), Some((Func::Cast, _))) && tested.ty != Type::Bool && !tested.can_fail();
    let column = if is_widened { &tested.args()[0] } else { tested }.as_column();
    let call = aggregates.iter().find(|(id, _)| Some(*id) == column).map(|(_, call)| call);
    let Some(call) = call.filter(|_| bound.columns().is_empty() && !keys.is_empty()) else { return };
    let is_lower = matches!(op, Compare::Gt | Compare::Ge);
    let is_upper = matches!(op, Compare::Lt | Compare::Le);
    let total =
        |value: Expr| Pruner::HavingTotal { value, bound: bound.clone(), is_strict: op == Compare::Gt };
    let pruner = match call.func {
        AggregateFunc::Extreme(best, order)
            if order == collation && if best == Compare::Gt { is_lower } else { is_upper } =>
        {
            let passes = Expr::test(
                Func::Compare(op, collation),
                vec![call.arg.clone().cast(tested.ty), bound.clone()],
            );
            match aggregates.len() {
                1 => Pruner::HavingExtreme(passes),
                _ => Pruner::HavingTotal { value: passes, bound: Expr::bigint(1), is_strict: false },
            }
        }
        // A cast to real rounds by more than the sketch allows for.
        _ if !is_lower || (is_widened && tested.ty == Type::Float4) => return,
        AggregateFunc::Count => total(call.arg.clone().is_null().negated()),
        AggregateFunc::Sum => total(call.arg.clone()),
        _ => return,
    };
    let is_first = !group.pruners.iter().any(|other| other.name() == pruner.name());
    if is_first && (matches!(pruner, Pruner::HavingExtreme(_)) || is_repeatable(&group.inputs[0], 4)) {
        group.pruners.insert(0, pruner);
    }
}
