//! Forms the task of a join: runs the build side, corrects the choice of sides, and partitions what does not fit.

use std::sync::atomic::Ordering::Relaxed;

use offload_functions::{Evaluator, Evaluators};
use offload_plan::physical::{Join, JoinFilter, Node, Op};
use offload_plan::pruner::SwitchMode;
use offload_plan::{ColumnId, ColumnSet, Expr, Result, Type};

use super::builder::TaskBuilder;
use super::task::Task;
use crate::filters::JoinKeys;
use crate::operators::evaluation::computed;
use crate::operators::join::{BuildPlan, FOR_ROW, PartitionedJoin, Pick, ProbePlan};
use crate::operators::partition::{Keyed, Partitioner, by_hash};
use crate::operators::project::Map;
use crate::runtime::{Buffered, Runtime, UNCOUNTED, need_of, rows_in};

/// A join filter that must be made is worth that if it has less than this share of the scan's rows as keys, or if
/// the join is expected to keep less than this share.
const CHEAP_FILTER: f64 = 1.0 / 32.0;
const SELECTIVE_JOIN: f64 = 0.75;
/// The sides are reconsidered once the build side has this many rows, this many times its estimate, and this many
/// times the probe side's.
const SURPRISE: [f64; 3] = [50_000.0, 4.0, 2.0];

/// A join and its inputs, in the roles that they finally have.
struct Sides<'a> {
    node: &'a Node,
    join: &'a Join,
    probe: &'a Node,
    build: &'a Node,
}

/// An estimate is trusted up to this many times the rows that were seen. Later rounds make up for the rest.
const MAX_FACTOR: f64 = 1000.0;

/// The filters that a node asks of a join, if it is a scan.
fn filters_of<'a>(join: &'a Node, node: &'a Node) -> impl Iterator<Item = &'a JoinFilter> {
    let filters = if let Op::Scan(scan) = &node.op { scan.join_filters.as_slice() } else { &[] };
    filters.iter().filter(|filter| filter.join == join.id)
}

impl TaskBuilder<'_> {
    pub(super) fn join(&mut self, node: &Node, join: &Join) -> Result<Task> {
        let memory = &self.runtime().memory;
        let sides = Sides { node, join, probe: &node.inputs[0], build: &node.inputs[1] };
        // A second run of the build side may give other rows.
        self.join_filters.retain(|(join, _), _| *join != node.id);
        let mut build = self.pruned_build(node)?;
        let indexed = self.build_plan(&sides, &mut build)?;
        let surprise = SURPRISE[0].max(SURPRISE[1] * sides.build.rows).max(SURPRISE[2] * sides.probe.rows);
        let wanted = if join.can_swap() && node.pruners.is_empty() { surprise as usize } else { usize::MAX };
        let may_stream = !join.null_aware && !join.keys.is_empty() && !memory.scratchpad.is_strict;
        let room = if may_stream { memory.room() / 2 } else { usize::MAX };
        let mut buffers = build.materialize_within(node.id, wanted, room)?;
        let rows = rows_in(&buffers);
        if !build.is_done() && rows < wanted {
            // One that is known not to fit is partitioned as it comes, unless it may yet change sides.
            let need = need_of(&buffers, FOR_ROW);
            if (rows as f64) < sides.build.rows && !memory.fits(need) {
                let operator = self.partitioned_join(indexed);
                let partitions = operator.fan_out(&buffers, (sides.build.rows / rows as f64).min(MAX_FACTOR));
                let BuildPlan { types, keys, .. } = &operator.build;
                let builds = self.divide(node, &mut build.after(buffers), types, keys, partitions)?;
                return self.partitioned(&sides, operator, builds, None);
            }
            buffers.extend(build.materialize(node.id, wanted - rows)?);
        }
        if build.is_done() {
            return self.probe(&sides, indexed, buffers, None);
        }
        let mut probe = self.form(sides.probe)?;
        let start = probe.materialize(node.id, wanted)?;
        let is_smaller = probe.is_done();
        let mut probe = probe.after(start);
        if !is_smaller {
            buffers.extend(build.materialize(node.id, usize::MAX)?);
            return self.probe(&sides, indexed, buffers, Some(probe));
        }
        let mut build = build.after(buffers);
        let own: Vec<Expr> = sides.build.output.iter().map(|id| self.column(*id)).collect();
        let own = self.bind_all(&own, &sides.build.output, &mut build)?;
        build.add(UNCOUNTED, Map(Evaluators::new(&own, indexed.types.len(), &self.services.env)));
        let swapped = Sides { node, join: &join.clone().swapped(), probe: sides.build, build: sides.probe };
        let indexed = self.build_plan(&swapped, &mut probe)?;
        self.runtime().metrics.nodes[node.id].is_swapped.store(true, Relaxed);
        self.probe(&swapped, indexed, probe.materialize(node.id, usize::MAX)?, Some(build))
    }

    /// Makes `task` give the columns of `input` and then whichever of `keys` are not among them.
    fn with_keys<'e>(
        &mut self,
        task: &mut Task,
        input: &Node,
        keys: impl IntoIterator<Item = &'e Expr>,
    ) -> Result<(Vec<Type>, Vec<usize>)> {
        let mut exprs: Vec<Expr> = input.output.iter().map(|id| self.column(*id)).collect();
        let places = keys
            .into_iter()
            .filter_map(|key| computed(&mut exprs, key).as_column())
            .map(|at| at.0 as usize)
            .collect();
        if exprs.len() > input.output.len() {
            self.project(UNCOUNTED, &exprs, &input.output, task)?;
        }
        Ok((exprs.iter().map(|expr| expr.ty).collect(), places))
    }

    fn build_plan(&mut self, Sides { join, build, .. }: &Sides, task: &mut Task) -> Result<BuildPlan> {
        let keys = join.keys.iter().map(|key| &key.build).chain(join.ranges.iter().map(|range| &range.build));
        let (types, mut keys) = self.with_keys(task, build, keys)?;
        let ranges = keys
            .split_off(join.keys.len())
            .into_iter()
            .zip(join.ranges.iter().map(|it| it.build_is_lower))
            .collect();
        Ok(BuildPlan {
            types,
            keys,
            ranges,
            nulls_match: join.keys.iter().map(|key| key.nulls_match).collect(),
            spill: self.runtime().spill.clone(),
            sorter: self.services.sorter.clone(),
            observer: self.runtime().observer.clone(),
        })
    }

    fn probe_plan(
        &mut self,
        Sides { node, join, probe, build }: &Sides,
        task: &mut Task,
    ) -> Result<ProbePlan> {
        let test = join.kind.test().filter(|test| !join.null_aware && **test != Expr::boolean(true));
        let checked: ColumnSet = join.residual.iter().chain(test).flat_map(Expr::columns).collect();
        let checked: Vec<ColumnId> = checked.into_iter().collect();
        let keys = join.keys.iter().map(|key| &key.probe).chain(join.ranges.iter().map(|range| &range.probe));
        let keys = self.bind_all(keys, &probe.output, task)?;
        let residual = self.bind_all(&join.residual, &checked, task)?;
        let test = self.bind_all(test, &checked, task)?;
        let pick = |id: &ColumnId| match (probe.output.binary_search(id), build.output.binary_search(id)) {
            (Ok(column), _) => Pick::Probe(column, self.column(*id).ty),
            (_, Ok(column)) => Pick::Build(column, self.column(*id).ty),
            _ => Pick::Mark,
        };
        let env = &self.services.env;
        Ok(ProbePlan {
            env: env.clone(),
            observer: self.runtime().observer.clone(),
            kind: join.kind.clone(),
            build_left: join.build_left,
            null_aware: join.null_aware,
            nearest: join.nearest,
            keys: Evaluators::new(&keys, probe.output.len(), env),
            residual: (!residual.is_empty()).then(|| Evaluator::new(&Expr::all(residual), env)),
            test: test.first().map(|test| Evaluator::new(test, env)),
            checked: checked.iter().map(pick).collect(),
            output: node.output.iter().map(pick).collect(),
        })
    }

    /// Makes the filters that scans ask of the join, where they pay. The build side has this many `rows`.
    fn make_filters<'k>(
        &mut self,
        Sides { node, probe, .. }: &Sides,
        rows: usize,
        is_free: bool,
        keys: impl Fn(usize) -> JoinKeys<'k>,
    ) {
        let memory = &self.runtime().memory;
        probe.visit(&mut |below| {
            let pays = is_free || (rows as f64) < CHEAP_FILTER * below.rows || self.is_selective(node, below);
            for filter in filters_of(node, below).filter(|_| pays) {
                self.join_filters
                    .entry((node.id, filter.key))
                    .or_insert_with(|| self.filters.for_join(keys(filter.key), memory));
            }
        });
    }

    /// Whether a join's filter in a scan is worth its time, or has been asked for regardless.
    fn is_selective(&self, join: &Node, scan: &Node) -> bool {
        self.query.switch == SwitchMode::On || join.rows < SELECTIVE_JOIN * scan.rows
    }

    /// Partitions give no join filter, so a selective join keeps its one table.
    fn pays_to_partition(
        &self,
        Sides { node, probe, .. }: &Sides,
        operator: &PartitionedJoin,
        build: &[Buffered],
    ) -> bool {
        let mut is_filtered = false;
        probe.visit(&mut |below| {
            is_filtered |= filters_of(node, below).next().is_some() && self.is_selective(node, below)
        });
        !is_filtered
            && !self.query.keeps_order
            && node.pruners.is_empty()
            && operator.is_quicker(build, probe.rows, probe.output.len())
    }

    /// Joins the rows of the build side with the probe side, whose task is given if it has been `started`.
    fn probe(
        &mut self,
        sides: &Sides,
        build: BuildPlan,
        buffers: Vec<Buffered>,
        started: Option<Task>,
    ) -> Result<Task> {
        let Sides { node, join, .. } = sides;
        let Runtime { memory, metrics, spill, .. } = &**self.runtime();
        if buffers.is_empty() && join.drops_unmatched_probe() {
            return Ok(self.rows(node.id, Vec::new()));
        }
        let operator = self.partitioned_join(build);
        // Whether a null-aware join has a null or any row at all is a fact about the whole build side.
        if !join.null_aware
            && (!memory.fits(need_of(&buffers, FOR_ROW))
                || self.pays_to_partition(sides, &operator, &buffers))
        {
            let BuildPlan { types, keys, .. } = &operator.build;
            // With a strict scratchpad nearly every join is partitioned, while memory still has room for filters.
            if memory.scratchpad.is_strict && started.is_none() && memory.held() < memory.allowance() / 3 {
                let key_types: Vec<_> = keys.iter().map(|key| types[*key]).collect();
                let values = spill.unite(buffers.iter().map(|it| it.pick(keys)).collect(), &key_types)?;
                self.make_filters(sides, values.rows, false, |key| JoinKeys {
                    column: &values.columns[key],
                    range: None,
                    bitmap: None,
                });
            }
            let builds = metrics.timed(node.id, || operator.divide(buffers))?;
            return self.partitioned(sides, operator, builds, started);
        }
        let (table, sorted) = metrics.timed(node.id, || operator.build.index(buffers))?;
        let mut task = match started {
            Some(task) => task,
            None => {
                metrics.timed(node.id, || {
                    self.make_filters(sides, table.batch.rows, table.has_filter(), |key| table.join_keys(key))
                });
                self.pruned_probe(node, join, &table)?
            }
        };
        let plan = self.probe_plan(sides, &mut task)?;
        task.add(node.id, plan.probe(table, sorted));
        Ok(task)
    }

    fn partitioned_join(&self, build: BuildPlan) -> PartitionedJoin {
        PartitionedJoin { build, partitioning: self.services.partitioning.clone() }
    }

    /// `builds` is the build side after its first round. The probe side's task is given if it has been `started`.
    fn partitioned(
        &mut self,
        sides: &Sides,
        operator: PartitionedJoin,
        builds: Vec<Vec<Buffered>>,
        started: Option<Task>,
    ) -> Result<Task> {
        let Sides { node, join, probe, .. } = sides;
        let metrics = &self.runtime().metrics;
        let mut task = started.map_or_else(|| self.form(probe), Ok)?;
        let plan = self.probe_plan(sides, &mut task)?;
        let (types, keys) = self.with_keys(&mut task, probe, join.keys.iter().map(|key| &key.probe))?;
        metrics.nodes[node.id].is_partitioned.store(true, Relaxed);
        let probes = self.divide(node, &mut task, &types, &keys, builds.len())?;
        let rows = Keyed { types: &types, keys: &keys, for_row: None };
        let source =
            metrics.timed(node.id, || operator.pair_up(builds, probes, rows, plan, probe.output.len()))?;
        let mut joined = Task::new(self.runtime(), node.id, source);
        joined.serial = task.serial;
        Ok(joined)
    }

    /// The first round over the rows of a task.
    fn divide(
        &self,
        node: &Node,
        task: &mut Task,
        types: &[Type],
        keys: &[usize],
        partitions: usize,
    ) -> Result<Vec<Vec<Buffered>>> {
        let partitioning = &self.services.partitioning;
        let partitioner =
            Partitioner { partitioning, types, partitions, targets: &by_hash(keys, partitions, 0) };
        partitioner.finish(task.run(usize::MAX, node.id, &partitioner)?)
    }
}
