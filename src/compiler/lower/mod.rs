//! Picks the physical operators of a plan, estimating rows and work from the bottom up.

mod groups;
mod ranges;

use std::collections::HashMap;

use offload_functions::Properties;
use offload_plan::logical::{self, Plan};
use offload_plan::physical::{self, Limit, Node, Op, Scan};
use offload_plan::pruner::SwitchMode;
use offload_plan::{ColumnId, Expr, Kind, Recursion, Result, ScanColumn, SortKey, Type, Value};

use crate::condition::split_condition;
use crate::estimate::{Domain, Domains, Statistics};
use crate::graph::{Graph, is_reorderable};
use crate::nearest::{FirstRows, LookUp};
use crate::order::{self, Relation};
use crate::planned::Planned;
use crate::{Compiled, cost, guards, late};
use ranges::Ranges;

/// Columns are computed after a sort that keeps less than one row in this many.
const LATE_ROWS: f64 = 64.0;
/// A guess at the rows that a set-returning function gives.
const EXPANSION: f64 = 4.0;
/// As PostgreSQL does, a recursion is taken to have this many rounds, each with this many times its first rows.
const ROUNDS: f64 = 10.0;
const ROUND_GROWTH: f64 = 10.0;
/// A scalar subquery waits for a row that needs it if it takes this many nanoseconds, and this many times as long as
/// looking at all rows.
const GUARDED_WORK: f64 = 200_000.0;
const GUARDED_MARGIN: f64 = 4.0;
/// So many inputs are lowered a second time, which nested ones would otherwise be exponentially often.
const MAX_ALTERNATIVES: usize = 16;
/// Beside so many nanoseconds of work, lowering a query once more does not count.
const LONG_WORK: f64 = 30e6;

struct Lowering<'a> {
    statistics: &'a dyn Statistics,
    query: logical::Query,
    domains: Domains,
    /// The table and the column that each column of a scan reads.
    origins: HashMap<ColumnId, (usize, ScanColumn)>,
    shared: Vec<Option<Planned>>,
    scalars: Vec<Option<Planned>>,
    alternatives: usize,
    ranges: &'a mut Ranges,
}

pub fn run(
    query: logical::Query,
    statistics: &dyn Statistics,
    switch: SwitchMode,
) -> Result<(Compiled, Domains)> {
    let mut ranges = Ranges::Heeded;
    let again = (query.tables.len() > 1).then(|| query.clone());
    let (mut compiled, domains) = lower_all(query, statistics, switch, &mut ranges)?;
    // The work is weighed against PostgreSQL's estimate, which lacks that correction.
    if let Some(query) = again.filter(|_| ranges == Ranges::Corrected && compiled.work > LONG_WORK) {
        compiled.work = compiled.work.min(lower_all(query, statistics, switch, &mut Ranges::Ignored)?.0.work);
    }
    Ok((compiled, domains))
}

fn lower_all(
    mut query: logical::Query,
    statistics: &dyn Statistics,
    switch: SwitchMode,
    ranges: &mut Ranges,
) -> Result<(Compiled, Domains)> {
    let root = std::mem::take(&mut query.root);
    let scalars = std::mem::take(&mut query.scalars);
    let shared = query.shared.iter().map(|_| None).collect();
    let mut lowering = Lowering {
        statistics,
        query,
        domains: Domains::default(),
        origins: HashMap::new(),
        shared,
        scalars: scalars.iter().map(|_| None).collect(),
        alternatives: 0,
        ranges,
    };
    for (index, (plan, column)) in scalars.into_iter().enumerate() {
        lowering.scalars[index] = Some(lowering.scalar(plan, column)?);
    }
    let root = lowering.lower(root)?;
    let mut work = root.work;
    let mut finish = |planned: Option<Planned>| {
        let planned = planned.unwrap_or_else(|| Planned::leaf(Op::OneRow, 1.0, 0.0));
        work += planned.work;
        planned.node
    };
    let scalars = lowering.scalars.into_iter().map(&mut finish).collect();
    let shared = lowering.shared.into_iter().map(finish).collect();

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
    Ok((
        Compiled { query, rows: root.rows, work, host_work: Default::default(), unpriced_work: 0.0 },
        lowering.domains,
    ))
}

/// The rows that a limit keeps, if it is known now.
fn known_count(count: &Expr) -> f64 {
    if let Some(Value::Int(count)) = count.as_const() { *count as f64 } else { f64::INFINITY }
}

impl Lowering<'_> {
    fn lower(&mut self, mut plan: Plan) -> Result<Planned> {
        offload_plan::stack::check();
        self.guard_scalars(&mut plan)?;
        Ok(match plan {
            Plan::OneRow => Planned::leaf(Op::OneRow, 1.0, 0.0),
            Plan::Scan { table, columns } => self.scan(table, columns, Vec::new()),
            Plan::Shared { plan, columns } => self.shared(plan, columns)?,
            Plan::Values { rows, columns } => {
                columns.iter().for_each(|(id, _)| self.domains.set(*id, Domain::unique(rows as f64)));
                Planned::leaf(Op::Values { rows, columns }, rows as f64, 0.0)
            }
            Plan::Union { inputs, columns } => self.union(inputs, columns)?,
            Plan::Recursive { inputs, recursion } => self.recursive(inputs, recursion)?,
            Plan::Window { input, window } => {
                let input = self.lower(*input)?;
                window.defined().for_each(|id| self.domains.set(id, Domain::unique(input.rows)));
                let is_sorted = !window.partition.is_empty() || !window.order.is_empty();
                let per_row = f64::from(is_sorted) * cost::SORT_COMPARISON * input.rows.max(2.0).log2()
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
            Plan::Expand { input, count, position } => {
                let input = self.lower(*input)?;
                let rows = input.rows * EXPANSION;
                self.domains.set(position, Domain { distinct: 2.0 * EXPANSION, rows, source: None });
                let work = cost::expressions(input.rows, [&count]) + rows * cost::GROUP_ROW;
                input.then(Op::Expand { count, position }, rows, work)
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
            Plan::Group { input, keys, aggregates } => self.best_grouping(*input, keys, aggregates)?,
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

    fn scalar(&mut self, plan: Plan, column: ColumnId) -> Result<Planned> {
        let planned = self.lower(plan)?;
        Ok(Planned { node: Node { output: vec![column], ..planned.node }, ..planned })
    }

    fn admits_alternative(&mut self) -> bool {
        self.alternatives += 1;
        self.alternatives <= MAX_ALTERNATIVES
    }

    /// Makes a costly scalar subquery in the node's expressions wait for another: whether any row gets to it.
    fn guard_scalars(&mut self, plan: &mut Plan) -> Result<()> {
        if !matches!(plan, Plan::Map { .. } | Plan::Filter { .. } | Plan::Group { .. }) {
            return Ok(());
        }
        for index in 0..self.scalars.len() {
            let work = self.scalars[index].as_ref().map_or(0.0, |scalar| scalar.work);
            let is_target = |expr: &Expr| expr.kind == Kind::Scalar(index);
            if work < GUARDED_WORK
                || !plan.exprs().iter().any(|expr| expr.contains(&mut |part| is_target(part)))
            {
                continue;
            }
            let rows = plan.inputs()[0];
            let guard = guards::guard(plan.exprs(), &is_target, &rows.output());
            let Some(guard) = guard.filter(|_| self.admits_alternative()) else { continue };
            let is_reached = self.query.new_column("reached", Type::Bool);
            let search = rows
                .clone()
                .filter(guard.conjuncts())
                .first(Vec::new())
                .map(vec![(is_reached, Expr::boolean(true))]);
            let search = self.scalar(search, is_reached)?;
            if GUARDED_MARGIN * search.work < work {
                let is_reached = Expr { ty: Type::Bool, kind: Kind::Scalar(self.scalars.len()) };
                self.scalars.push(Some(search));
                for expr in plan.exprs_mut() {
                    expr.replace(&mut |part| {
                        is_target(part).then(|| part.clone().only_if(is_reached.clone()))
                    });
                }
            }
        }
        Ok(())
    }

    /// Like `lower`, for an input of which only the `first` rows matter, if that is known.
    fn first_rows(&mut self, plan: Plan, first: Option<FirstRows>) -> Result<Planned> {
        let look_up = first.and_then(|first| first.look_up(&plan)).filter(|_| self.admits_alternative());
        let Some(look_up) = look_up else { return self.lower(plan) };
        let nearest = self.look_up(plan.clone(), &look_up)?;
        let all = self.lower(plan)?;
        let total = |planned: &Planned| planned.work + planned.rows * cost::GROUP_ROW;
        Ok(if total(&nearest) < total(&all) { nearest } else { all })
    }

    fn look_up(&mut self, plan: Plan, look_up: &LookUp) -> Result<Planned> {
        offload_plan::stack::check();
        match plan {
            Plan::Map { input, columns } => {
                let input = self.look_up(*input, look_up)?;
                Ok(self.map(input, columns))
            }
            Plan::Join { kind, left, right, on } => {
                let (seeking, searched) = if look_up.is_swapped { (right, left) } else { (left, right) };
                let mut condition = split_condition(&kind, on, &searched.output());
                condition.ranges.sort_by_key(|range| range.build != look_up.sorted_by);
                Ok(self.lower(*seeking)?.join_nearest(
                    kind,
                    self.lower(*searched)?,
                    condition,
                    look_up.nearest,
                ))
            }
            _ => unreachable!("a look-up is a join below computed columns"),
        }
    }

    fn scan(
        &mut self,
        table: usize,
        columns: Vec<(ColumnId, ScanColumn)>,
        mut predicates: Vec<Expr>,
    ) -> Planned {
        cost::cheap_first(&mut predicates);
        let stored = self.statistics.rows(table).max(1.0);
        for (id, column) in &columns {
            self.origins.insert(*id, (table, column.clone()));
            let distinct = self.statistics.distinct(table, column).unwrap_or(stored).clamp(1.0, stored);
            self.domains.set(*id, Domain { distinct, rows: stored, source: Some(columns[0].0) });
        }
        predicates.iter().for_each(|predicate| self.domains.narrow(predicate));
        let sampled = |is_guessed: &dyn Fn(&Expr) -> bool| {
            let (guessed, measured): (Vec<Expr>, Vec<Expr>) =
                predicates.iter().cloned().partition(|it| it.is_open() || is_guessed(it));
            let passing = if measured.is_empty() {
                1.0
            } else {
                self.statistics.selectivity(table, &columns, &measured)?
            };
            Some(passing * self.domains.joint_selectivity(&guessed))
        };
        let is_hosted = |predicate: &Expr| cost::host_operators(predicate) > 0.0;
        let has_risks = predicates.iter().any(|it| it.can_fail() && !is_hosted(it));
        let passing = sampled(&is_hosted).or_else(|| has_risks.then(|| sampled(&Expr::can_fail)).flatten());
        let rows = stored * passing.unwrap_or_else(|| self.domains.joint_selectivity(&predicates));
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
            let domain = self.domains.of(&self.query.column(*source));
            // Two readers of one plan are two relations.
            let is_alike =
                |other: &ColumnId| self.domains.of(&self.query.column(*other)).source == domain.source;
            let first = columns.iter().find(|(_, other)| is_alike(other)).map(|(own, _)| *own);
            self.domains.set(*id, Domain { source: domain.source.and(first), ..domain });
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
            self.domains.set(
                *id,
                Domain { distinct, rows: each.iter().map(|domain| domain.rows).sum(), source: None },
            );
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

    fn recursive(&mut self, inputs: Vec<Plan>, recursion: Box<Recursion>) -> Result<Planned> {
        let [first, step] = inputs.try_into().expect("a recursion has two inputs");
        let first = self.lower(first)?;
        let in_round = first.rows * ROUND_GROWTH;
        recursion.defined().for_each(|id| self.domains.set(id, Domain::unique(in_round)));
        let working =
            Op::Values { rows: 0, columns: recursion.defined().map(|id| (id, Vec::new())).collect() };
        self.shared[recursion.working] = Some(Planned::leaf(working, in_round, 0.0));
        let step = self.lower(step)?;
        let rows = first.rows + ROUNDS * step.rows;
        recursion.defined().for_each(|id| self.domains.set(id, Domain::unique(rows)));
        let for_row = if recursion.keys.is_empty() { cost::COPY } else { cost::GROUP };
        let mut planned =
            first.then(Op::Recursive(recursion), rows, ROUNDS * (step.work + cost::ROUND) + rows * for_row);
        planned.node.inputs.push(step.node);
        Ok(planned)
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
        let relations: Vec<_> = graph.relations.into_iter().map(relation).collect::<Result<_>>()?;
        self.heed_key_ranges(&relations, &graph.predicates);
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
        let keys: Vec<SortKey> = per.iter().cloned().map(SortKey::any_order).chain(keys).collect();
        let count = limit.as_ref().and_then(Limit::end).filter(|count| *count > 0);
        let first =
            count.map(|count| FirstRows { order: keys.clone(), per: per.len(), count: count as usize });
        let mut input = self.first_rows(input, first)?;
        let parts = self.domains.combinations(&per, input.rows);
        let rows =
            limit.as_ref().map_or(input.rows, |limit| input.rows.min(known_count(&limit.count) * parts));
        let work = input.rows * cost::SORT_COMPARISON * rows.max(2.0).log2();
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
