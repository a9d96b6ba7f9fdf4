//! Picks the physical operators of a plan, estimating rows and work from the bottom up.

use offload_functions::Properties;
use offload_plan::logical::{self, Plan};
use offload_plan::physical::{self, Join, JoinKey, JoinRange, Limit, Node, Op, Scan};
use offload_plan::pruner::SwitchMode;
use offload_plan::{Arith, ColumnId, ColumnSet, Compare, Expr, Func, JoinKind, Result, SortKey, Type, Value};

use crate::eager::{self, Aggregates, Eager, Keys};
use crate::estimate::{Domain, Domains, Statistics};
use crate::graph::{Graph, is_reorderable};
use crate::order::{self, Relation};
use crate::{Compiled, cost, late, skyline};

/// Eager aggregation is weighed for this many rows or more, and must cost less than this share of the plain form.
const EAGER_ROWS: f64 = 50_000.0;
const EAGER_MARGIN: f64 = 0.8;
/// With fewer left rows, testing them against every right row is quicker than finding its skyline.
const SKYLINE_LEFT_ROWS: f64 = 32.0;
/// Nor does it pay for fewer right rows than this with the same keys.
const SKYLINE_RIGHT_ROWS: f64 = 16.0;
/// Columns are computed after a sort that keeps less than one row in this many.
const LATE_ROWS: f64 = 64.0;

pub struct Planned {
    pub node: Node,
    pub rows: f64,
    pub work: f64,
}

/// A join condition taken apart. In the keys, `probe` is the left side and `build` the right.
pub struct Condition {
    keys: Vec<JoinKey>,
    pub residual: Vec<Expr>,
    ranges: Vec<JoinRange>,
    null_aware: bool,
    /// If the join asks only whether a right row dominates, the dimensions.
    dimensions: Option<Vec<JoinRange>>,
}

impl Condition {
    pub fn pairs(&self) -> Vec<(&Expr, &Expr)> {
        self.keys.iter().map(|key| (&key.probe, &key.build)).collect()
    }
}

pub fn split_condition(kind: &JoinKind, on: Vec<Expr>, right: &ColumnSet) -> Condition {
    let key = |predicate: &Expr| {
        let (a, b, nulls_match) = predicate.as_equality()?;
        let separate = |(left, other): &(&Expr, &Expr)| !left.uses_any(right) && other.uses_only(right);
        let (probe, build) = [(a, b), (b, a)].into_iter().find(separate)?;
        Some(JoinKey { probe: probe.clone(), build: build.clone(), nulls_match })
    };
    if let Some(key) = kind.test().and_then(key).filter(|key| on.is_empty() && !key.nulls_match) {
        return Condition {
            keys: vec![key],
            residual: on,
            ranges: Vec::new(),
            null_aware: true,
            dimensions: None,
        };
    }
    let mut keys = Vec::new();
    let mut residual = Vec::new();
    for predicate in on {
        match key(&predicate) {
            Some(key) => keys.push(key),
            None => residual.push(predicate),
        }
    }
    let ranges =
        if keys.is_empty() { implied_ranges(&Expr::all(residual.clone()), right) } else { Vec::new() };
    let asks_existence = !kind.outputs_right() && kind.test().is_none_or(|test| *test == Expr::boolean(true));
    let dimensions = asks_existence.then(|| skyline::dimensions(&residual, right)).flatten();
    Condition { keys, residual, ranges, null_aware: false, dimensions }
}

/// The inequalities between the two sides that hold wherever `predicate` does.
pub fn implied_ranges(predicate: &Expr, right: &ColumnSet) -> Vec<JoinRange> {
    let each = || predicate.args().iter().map(|term| implied_ranges(term, right));
    match predicate.as_call() {
        Some((Func::And, _)) => each().flatten().fold(Vec::new(), |mut all, range| {
            all.extend((!all.contains(&range)).then_some(range));
            all
        }),
        Some((Func::Or, _)) => each()
            .reduce(|all, arm| all.into_iter().filter(|range| arm.contains(range)).collect())
            .unwrap_or_default(),
        _ => range(predicate, right).into_iter().collect(),
    }
}

/// `predicate` as an inequality of numbers between the two sides.
fn range(predicate: &Expr, right: &ColumnSet) -> Option<JoinRange> {
    let (Func::Compare(op, _), [a, b]) = predicate.as_call()? else { return None };
    let separate =
        |(left, _, other): &(&Expr, Compare, &Expr)| !left.uses_any(right) && other.uses_only(right);
    let (probe, op, build) = [(a, *op, b), (b, op.flipped(), a)].into_iter().find(separate)?;
    let is_sortable =
        !matches!(a.ty, Type::Text | Type::Bool) && (a.ty == Type::Date) == (b.ty == Type::Date);
    // Its sides are evaluated on every row, ahead of any condition that guards them.
    let is_guardable = predicate.contains(&mut |part| {
        matches!(part.as_call(), Some((Func::Arith(Arith::Divide) | Func::Host { .. }, _)))
    });
    (is_sortable && !is_guardable && op != Compare::Ne).then(|| JoinRange {
        probe: probe.clone(),
        build: build.clone(),
        build_is_lower: matches!(op, Compare::Gt | Compare::Ge),
    })
}

impl Planned {
    fn leaf(op: Op, rows: f64, work: f64) -> Self {
        let rows = rows.max(1.0);
        let inputs = Vec::new();
        let output = Vec::new();
        let pruners = Vec::new();
        Self { node: Node { id: 0, op, inputs, output, rows, pruners }, rows, work }
    }

    fn then(self, op: Op, rows: f64, work: f64) -> Self {
        let mut planned = Self::leaf(op, rows, self.work + work);
        planned.node.inputs.push(self.node);
        planned
    }

    pub fn filter(self, mut predicates: Vec<Expr>, domains: &Domains) -> Self {
        if predicates.is_empty() {
            return self;
        }
        cost::cheap_first(&mut predicates);
        let rows = self.rows * domains.joint_selectivity(&predicates);
        let work = cost::expressions(self.rows, &predicates);
        self.then(Op::Filter(predicates), rows, work)
    }

    /// The skyline of each of `parts` sets of rows, estimated for independent dimensions.
    fn skyline(self, keys: &[JoinKey], dimensions: &[JoinRange], parts: f64) -> Self {
        let order = |it: &JoinRange| SortKey {
            descending: !it.build_is_lower,
            ..SortKey::any_order(it.build.clone())
        };
        let rows = self.rows.min(parts * (self.rows / parts).ln().powi(dimensions.len() as i32 - 1));
        let work = self.rows * if keys.is_empty() { cost::GROUP_ROW } else { cost::GROUP };
        let keys = keys.iter().map(|key| key.build.clone()).collect();
        self.then(Op::Skyline { keys, dimensions: dimensions.iter().map(order).collect() }, rows, work)
    }

    pub fn join(self, kind: JoinKind, mut right: Self, mut condition: Condition, domains: &Domains) -> Self {
        let parts = domains.key_values(&condition.pairs());
        let pays = self.rows >= SKYLINE_LEFT_ROWS && right.rows >= SKYLINE_RIGHT_ROWS * parts;
        let dimensions = condition.dimensions.take().filter(|_| pays);
        if let Some(dimensions) = &dimensions {
            right = right.skyline(&condition.keys, dimensions, parts);
        }
        let narrowed = 3f64.powi(condition.ranges.len() as i32);
        let pairs = self.rows * right.rows / domains.key_values(&condition.pairs()) / narrowed;
        let rows = self.rows * domains.fan_out(&kind, &condition.pairs(), &condition.residual, right.rows);
        let rows = if kind == JoinKind::Full { rows.max(right.rows) } else { rows };
        let (work, cheaper_left) = cost::join(&kind, self.rows, right.rows, pairs);
        let Condition { keys, residual, ranges, null_aware, .. } = condition;
        let work = work + cost::expressions(pairs, residual.iter().chain(kind.test()));
        // Without keys, only a left row that probes can stop at its first match.
        let must_probe = dimensions.is_some() || (keys.is_empty() && !kind.outputs_right());
        let join = Join { kind, build_left: false, keys, residual, ranges, null_aware };
        let (join, probe, build) = match cheaper_left && join.can_swap() && !must_probe {
            true => (join.swapped(), right, self),
            false => (join, self, right),
        };
        let mut joined = probe.then(Op::Join(join), rows, work + build.work);
        joined.node.inputs.push(build.node);
        joined
    }
}

struct Lowering<'a> {
    statistics: &'a dyn Statistics,
    query: logical::Query,
    domains: Domains,
    shared: Vec<Option<Planned>>,
}

pub fn run(
    mut query: logical::Query,
    statistics: &dyn Statistics,
    switch: SwitchMode,
) -> Result<(Compiled, Domains)> {
    let root = std::mem::take(&mut query.root);
    let scalars = std::mem::take(&mut query.scalars);
    let shared = query.shared.iter().map(|_| None).collect();
    let mut lowering = Lowering { statistics, query, domains: Domains::default(), shared };
    let root = lowering.lower(root)?;
    let mut work = root.work;
    let mut finish = |planned: Planned, output: Vec<ColumnId>| {
        work += planned.work;
        Node { output, ..planned.node }
    };
    let scalars = scalars.into_iter().map(|(plan, column)| Ok(finish(lowering.lower(plan)?, vec![column])));
    let scalars = scalars.collect::<Result<_>>()?;
    let unused = || Planned::leaf(Op::OneRow, 1.0, 0.0);
    let shared = lowering
        .shared
        .into_iter()
        .map(|planned| finish(planned.unwrap_or_else(unused), Vec::new()))
        .collect();

    let logical::Query { tables, columns, output, .. } = lowering.query;
    let query = physical::Query {
        tables,
        columns,
        shared,
        scalars,
        root: root.node,
        output,
        nodes: 0,
        switch,
        is_serial: false,
        keeps_order: false,
    };
    Ok((Compiled { query, rows: root.rows, work, host_work: 0.0 }, lowering.domains))
}

/// The rows that a limit keeps, if it is known now.
fn known_count(count: &Expr) -> f64 {
    if let Some(Value::Int(count)) = count.as_const() { *count as f64 } else { f64::INFINITY }
}

impl Lowering<'_> {
    fn lower(&mut self, plan: Plan) -> Result<Planned> {
        offload_plan::stack::check();
        Ok(match plan {
            Plan::OneRow => Planned::leaf(Op::OneRow, 1.0, 0.0),
            Plan::Scan { table, columns } => self.scan(table, columns, Vec::new()),
            Plan::Shared { plan, columns } => self.shared(plan, columns)?,
            Plan::Values { rows, columns } => {
                columns.iter().for_each(|(id, _)| self.domains.set(*id, Domain::unique(rows as f64)));
                Planned::leaf(Op::Values { rows, columns }, rows as f64, 0.0)
            }
            Plan::Union { inputs, columns } => self.union(inputs, columns)?,
            Plan::Window { input, window } => {
                let input = self.lower(*input)?;
                window.defined().for_each(|id| self.domains.set(id, Domain::unique(input.rows)));
                let per_row = cost::SORT_COMPARISON * input.rows.max(2.0).log2()
                    + cost::GROUP * window.defined().count() as f64;
                let rows = input.rows;
                let work = input.rows * per_row + cost::expressions(input.rows, window.exprs());
                input.then(Op::Window(window), rows, work)
            }
            Plan::Barrier { input, evaluated } => {
                let (input, always): (_, Vec<Expr>) =
                    (self.lower(*input)?, evaluated.into_iter().map(Expr::evaluated).collect());
                let rows = input.rows;
                let work = cost::expressions(input.rows, &always);
                if always.is_empty() { input } else { input.then(Op::Filter(always), rows, work) }
            }
            Plan::Map { input, columns } => {
                let input = self.lower(*input)?;
                self.map(input, columns)
            }
            _ if is_reorderable(&plan)
                && !matches!(&plan, Plan::Filter { input, .. } if matches!(**input, Plan::Map { .. })) =>
            {
                self.joins(Graph::of(plan))?
            }
            Plan::Filter { input, predicates } => match *input {
                Plan::Scan { table, columns } => self.scan(table, columns, predicates),
                input => self.lower(input)?.filter(predicates, &self.domains),
            },
            Plan::Join { kind, left, right, on } => {
                let condition = split_condition(&kind, on, &right.output());
                let left = self.lower(*left)?;
                let right = self.lower(*right)?;
                left.join(kind, right, condition, &self.domains)
            }
            Plan::Group { input, keys, aggregates } => {
                let eager = eager::candidate(&input, &keys, &aggregates, &mut self.query);
                let input = self.lower(*input)?;
                let may_pay = input.rows >= EAGER_ROWS;
                let plain = self.group(input, keys, aggregates);
                let eager = eager.filter(|_| may_pay).map(|eager| self.eager(eager)).transpose()?;
                eager.filter(|eager| eager.work < EAGER_MARGIN * plain.work).unwrap_or(plain)
            }
            Plan::Sort { input, keys } => self.sort(*input, keys, None, Vec::new())?,
            Plan::Limit { input, count, offset, per, ties } => {
                match (*input, Limit { count, offset, ties, ties_by_value: false }) {
                    (Plan::Sort { input, keys }, limit) => self.sort(*input, keys, Some(limit), per)?,
                    (input, limit) if !per.is_empty() => self.sort(input, Vec::new(), Some(limit), per)?,
                    (input, limit) => {
                        let input = self.lower(input)?;
                        let rows = input.rows.min(known_count(&limit.count));
                        input.then(Op::Limit(limit), rows, 0.0)
                    }
                }
            }
        })
    }

    fn group(&mut self, input: Planned, keys: Keys, aggregates: Aggregates) -> Planned {
        let distinct: Vec<f64> =
            keys.iter().map(|(_, key)| self.domains.of(key).distinct_among(input.rows)).collect();
        let groups = distinct.iter().product::<f64>().min(input.rows);
        for (id, key) in &keys {
            let distinct = self.domains.of(key).distinct;
            self.domains.set(*id, Domain { distinct, rows: distinct.max(groups) });
        }
        aggregates.iter().for_each(|(id, _)| self.domains.set(*id, Domain::unique(groups)));
        let exprs =
            keys.iter().map(|(_, key)| key).chain(aggregates.iter().flat_map(|(_, call)| call.exprs()));
        let per_row = cost::keys(keys.iter().map(|(_, key)| key.ty).zip(distinct))
            + aggregates.iter().map(|(_, call)| cost::aggregate(call)).sum::<f64>();
        let work = cost::expressions(input.rows, exprs) + input.rows * per_row + groups * cost::GROUP;
        input.then(Op::Group { keys, aggregates }, groups, work)
    }

    fn eager(&mut self, Eager { rest, below, last, on, above }: Eager) -> Result<Planned> {
        let condition = split_condition(&JoinKind::Inner, on, &last.output());
        let rest = self.joins(rest)?;
        let last = self.lower(last)?;
        let grouped = self.group(rest, below.0, below.1);
        let keys = condition.pairs();
        let rows = grouped.rows * last.rows / self.domains.key_values(&keys)
            * self.domains.joint_selectivity(&condition.residual);
        let joined = grouped.join(JoinKind::Inner, last, condition, &self.domains);
        Ok(self.group(Planned { rows, node: Node { rows, ..joined.node }, ..joined }, above.0, above.1))
    }

    fn scan(&mut self, table: usize, columns: Vec<(ColumnId, i16)>, mut predicates: Vec<Expr>) -> Planned {
        cost::cheap_first(&mut predicates);
        let stored = self.statistics.rows(table).max(1.0);
        for (id, attnum) in &columns {
            let distinct = self.statistics.distinct(table, *attnum).unwrap_or(stored).clamp(1.0, stored);
            self.domains.set(*id, Domain { distinct, rows: stored });
        }
        let (guessed, measured): (Vec<Expr>, Vec<Expr>) =
            predicates.iter().cloned().partition(|predicate| predicate.can_fail() || predicate.is_open());
        let passing = if measured.is_empty() {
            Some(1.0)
        } else {
            self.statistics.selectivity(table, &columns, &measured)
        };
        let passing = passing.unwrap_or_else(|| self.domains.joint_selectivity(&measured));
        let rows = stored * passing * self.domains.joint_selectivity(&guessed);
        let work = cost::scan(stored, rows, &predicates, columns.len());
        Planned::leaf(
            Op::Scan(Scan { table, columns, predicates, join_filters: Vec::new(), threshold: None }),
            rows,
            work,
        )
    }

    fn shared(&mut self, plan: usize, columns: Vec<(ColumnId, ColumnId)>) -> Result<Planned> {
        if self.shared[plan].is_none() {
            let logical = std::mem::take(&mut self.query.shared[plan]);
            self.shared[plan] = Some(self.lower(logical)?);
        }
        for (id, source) in &columns {
            self.domains.set(*id, self.domains.of(&self.query.column(*source)));
        }
        let rows = self.shared[plan].as_ref().map_or(1.0, |planned| planned.rows);
        Ok(Planned::leaf(Op::Shared { plan, columns }, rows, rows * cost::COPY))
    }

    fn union(&mut self, inputs: Vec<Plan>, columns: Vec<(ColumnId, Vec<Expr>)>) -> Result<Planned> {
        let inputs: Vec<Planned> =
            inputs.into_iter().map(|input| self.lower(input)).collect::<Result<_>>()?;
        let rows = inputs.iter().map(|input| input.rows).sum();
        let mut work = inputs.iter().map(|input| input.work).sum();
        for (id, exprs) in &columns {
            let each: Vec<Domain> = exprs.iter().map(|expr| self.domains.of(expr)).collect();
            let distinct = each.iter().map(|domain| domain.distinct).fold(each.len() as f64, f64::max);
            self.domains.set(*id, Domain { distinct, rows: each.iter().map(|domain| domain.rows).sum() });
            work += inputs
                .iter()
                .zip(exprs)
                .map(|(input, expr)| cost::expressions(input.rows, [expr]))
                .sum::<f64>();
        }
        let mut united = Planned::leaf(Op::Union(columns), rows, work);
        united.node.inputs = inputs.into_iter().map(|input| input.node).collect();
        Ok(united)
    }

    fn map(&mut self, input: Planned, columns: Vec<(ColumnId, Expr)>) -> Planned {
        columns.iter().for_each(|(id, expr)| self.domains.set(*id, self.domains.of(expr)));
        let rows = input.rows;
        let work = cost::expressions(input.rows, columns.iter().map(|(_, expr)| expr));
        input.then(Op::Map(columns), rows, work)
    }

    fn joins(&mut self, graph: Graph) -> Result<Planned> {
        let relation = |(plan, attachment): (Plan, _)| {
            let columns = plan.output();
            Ok(Relation { planned: self.lower(plan)?, columns, attachment })
        };
        let relations = graph.relations.into_iter().map(relation).collect::<Result<_>>()?;
        let joined = order::join_all(relations, graph.predicates, &self.domains)?;
        Ok(graph.maps.into_iter().rev().fold(joined, |input, columns| self.map(input, columns)))
    }

    fn sort(
        &mut self,
        input: Plan,
        keys: Vec<SortKey>,
        limit: Option<Limit>,
        per: Vec<Expr>,
    ) -> Result<Planned> {
        let mut input = self.lower(input)?;
        let parts: f64 = per.iter().map(|expr| self.domains.of(expr).distinct).product();
        let rows =
            limit.as_ref().map_or(input.rows, |limit| input.rows.min(known_count(&limit.count) * parts));
        let work = input.rows
            * cost::SORT_COMPARISON
            * if per.is_empty() { rows } else { input.rows }.max(2.0).log2();
        let keys: Vec<SortKey> = per.iter().cloned().map(SortKey::any_order).chain(keys).collect();
        let late = if rows * LATE_ROWS < input.rows {
            late::take_columns(&mut input.node, &keys)
        } else {
            Vec::new()
        };
        input.work -= cost::expressions(input.rows, late.iter().map(|(_, expr)| expr));
        let sorted = input.then(Op::Sort { keys, limit, per: per.len() }, rows, work);
        Ok(if late.is_empty() { sorted } else { self.map(sorted, late) })
    }
}
