//! Forms the task of a join: runs the build side, corrects the choice of sides, and partitions what does not fit.

use std::sync::Arc;

use offload_functions::{Evaluator, Evaluators};
use offload_plan::physical::{Join, Node, Op};
use offload_plan::pruner::{Pruner, SwitchMode};
use offload_plan::{ColumnId, ColumnSet, Expr, Result};
use offload_switch::Sizing;

use super::KeyFilter;
use super::partitioned::{self, Partitioned, Rest};
use super::probe::{Pick, Recipe};
use super::table::Shape;
use crate::SwitchSettings;
use crate::former::{Former, computed};
use crate::parcel::{Parcel, need_of, rows_in};
use crate::project::Map;
use crate::scheduler::UNCOUNTED;
use crate::task::{Batches, Task};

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

impl Former<'_> {
    pub fn join(&mut self, node: &Node, join: &Join) -> Result<Task> {
        let sides = Sides { node, join, probe: &node.inputs[0], build: &node.inputs[1] };
        // A second run of the build side may give other rows.
        self.filters.retain(|(join, _), _| *join != node.id);
        let mut build = self.pruned_build(node, join)?;
        let shape = self.shape(&sides, &mut build)?;
        let surprise = SURPRISE[0].max(SURPRISE[1] * sides.build.rows).max(SURPRISE[2] * sides.probe.rows);
        let wanted = if join.can_swap() && node.pruners.is_empty() { surprise as usize } else { usize::MAX };
        let may_stream = !join.null_aware && !join.keys.is_empty() && !self.worker.is_counting();
        let room = if may_stream { self.worker.room() / 2 } else { usize::MAX };
        let mut parcels = build.parcels_within(self.worker, node.id, wanted, room)?;
        let rows = rows_in(&parcels);
        if !build.is_done() && rows < wanted {
            // One that is known not to fit is partitioned as it comes, unless it may yet change sides.
            let need = need_of(&parcels, partitioned::FOR_ROW);
            if (rows as f64) < sides.build.rows && !self.worker.fits(need) {
                let rest = Rest { task: build, factor: sides.build.rows / rows as f64 };
                return self.partitioned(&sides, shape, (parcels, Some(rest)), None);
            }
            parcels.extend(build.parcels(self.worker, node.id, wanted - rows)?);
        }
        if build.is_done() {
            return self.probe(&sides, shape, parcels, None);
        }
        let mut probe = self.form(sides.probe)?;
        let start = probe.parcels(self.worker, node.id, wanted)?;
        let (is_smaller, mut probe) = (probe.is_done(), probe.after(start));
        if !is_smaller {
            parcels.extend(build.parcels(self.worker, node.id, usize::MAX)?);
            return self.probe(&sides, shape, parcels, Some(probe));
        }
        let mut build = build.after(parcels);
        let own: Vec<Expr> = sides.build.output.iter().map(|id| self.column(*id)).collect();
        let own = self.bind_all(&own, &sides.build.output, &mut build)?;
        build.add(UNCOUNTED, Map(Evaluators::new(&own, shape.types.len())));
        let swapped = Sides { node, join: &join.clone().swapped(), probe: sides.build, build: sides.probe };
        let shape = self.shape(&swapped, &mut probe)?;
        self.worker.control.metrics[node.id].is_swapped.store(true, std::sync::atomic::Ordering::Relaxed);
        self.probe(&swapped, shape, probe.parcels(self.worker, node.id, usize::MAX)?, Some(build))
    }

    /// Makes `task` give the columns of `input` and then whichever of `keys` are not among them.
    fn with_keys<'e>(
        &mut self,
        (task, input): (&mut Task, &Node),
        keys: impl IntoIterator<Item = &'e Expr>,
    ) -> Result<(Vec<offload_plan::Type>, Vec<usize>)> {
        let mut exprs: Vec<Expr> = input.output.iter().map(|id| self.column(*id)).collect();
        let places = keys
            .into_iter()
            .filter_map(|key| computed(&mut exprs, key).as_column())
            .map(|at| at.0 as usize)
            .collect();
        if exprs.len() > input.output.len() {
            let bound = self.bind_all(&exprs, &input.output, task)?;
            task.add(UNCOUNTED, Map(Evaluators::new(&bound, input.output.len())));
        }
        Ok((exprs.iter().map(|expr| expr.ty).collect(), places))
    }

    fn shape(&mut self, Sides { join, build, .. }: &Sides, task: &mut Task) -> Result<Shape> {
        let keys = join.keys.iter().map(|key| &key.build).chain(join.ranges.iter().map(|range| &range.build));
        let (types, mut keys) = self.with_keys((task, build), keys)?;
        let ranges = keys
            .split_off(join.keys.len())
            .into_iter()
            .zip(join.ranges.iter().map(|it| it.build_is_lower))
            .collect();
        Ok(Shape { types, keys, ranges, nulls_match: join.keys.iter().map(|key| key.nulls_match).collect() })
    }

    fn recipe(&mut self, Sides { node, join, probe, build }: &Sides, task: &mut Task) -> Result<Recipe> {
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
        Ok(Recipe {
            kind: join.kind.clone(),
            build_left: join.build_left,
            null_aware: join.null_aware,
            keys: Evaluators::new(&keys, probe.output.len()),
            residual: (!residual.is_empty()).then(|| Evaluator::new(&Expr::all(residual))),
            test: test.first().map(Evaluator::new),
            checked: checked.iter().map(pick).collect(),
            output: node.output.iter().map(pick).collect(),
        })
    }

    /// The build side has this many `rows`, and `sizings` gives the filters for one of its keys.
    fn install_filters<S: IntoIterator<Item = Sizing<KeyFilter>>>(
        &mut self,
        Sides { node, probe, .. }: &Sides,
        (rows, is_free): (usize, bool),
        sizings: impl Fn(usize, SwitchSettings) -> S,
    ) {
        probe.visit(&mut |below| {
            let filters = if let Op::Scan(scan) = &below.op { scan.join_filters.as_slice() } else { &[] };
            let pays = is_free
                || self.query.switch == SwitchMode::On
                || (rows as f64) < CHEAP_FILTER * below.rows
                || node.rows < SELECTIVE_JOIN * below.rows;
            for filter in filters.iter().filter(|filter| filter.join == node.id && pays) {
                if !self.filters.contains_key(&(node.id, filter.key)) {
                    let installed = self.install(&Pruner::Probe, sizings(filter.key, self.switch_settings()));
                    self.filters
                        .insert((node.id, filter.key), installed.map(|(it, meter)| (Arc::new(it), meter)));
                }
            }
        });
    }

    /// Partitions give no join filter, so a selective join keeps its one table.
    fn pays_to_partition(&self, Sides { node, probe, .. }: &Sides, shape: &Shape, build: &[Parcel]) -> bool {
        let mut is_filtered = false;
        probe.visit(&mut |below| {
            let filters = if let Op::Scan(scan) = &below.op { scan.join_filters.as_slice() } else { &[] };
            is_filtered |= filters.iter().any(|filter| filter.join == node.id)
                && (self.query.switch == SwitchMode::On || node.rows < SELECTIVE_JOIN * below.rows);
        });
        !is_filtered
            && !self.query.keeps_order
            && node.pruners.is_empty()
            && partitioned::is_quicker(shape, build, (probe.rows, probe.output.len()), self.worker)
    }

    /// Joins the rows of the build side with the probe side, whose task is given if it has been `started`.
    fn probe(
        &mut self,
        sides: &Sides,
        shape: Shape,
        parcels: Vec<Parcel>,
        started: Option<Task>,
    ) -> Result<Task> {
        let (Sides { node, join, .. }, worker) = (sides, self.worker);
        if parcels.is_empty() && join.drops_unmatched_probe() {
            return Ok(Task::new(node.id, Batches::new(Vec::new())));
        }
        // Whether a null-aware join has a null or any row at all is a fact about the whole build side.
        if !join.null_aware
            && (!worker.fits(need_of(&parcels, partitioned::FOR_ROW))
                || self.pays_to_partition(sides, &shape, &parcels))
        {
            // On the DPU nearly every join is partitioned, and it is the scratchpad that is short, not memory.
            if worker.control.settings.is_dpu() && started.is_none() && worker.held() < worker.allowance() / 3
            {
                let types: Vec<_> = shape.keys.iter().map(|key| shape.types[*key]).collect();
                let keys = worker.unite(parcels.iter().map(|it| it.pick(&shape.keys)).collect(), &types)?;
                let sizings = |key: usize, settings| KeyFilter::sizings(&keys.columns[key], None, settings);
                self.install_filters(sides, (keys.rows, false), sizings);
            }
            return self.partitioned(sides, shape, (parcels, None), started);
        }
        let (table, sorted) = worker.timed(node.id, || shape.index(parcels, worker))?;
        let mut task = match started {
            Some(task) => task,
            None => {
                let sizings = |key, settings| table.filters(key, settings);
                worker.timed(node.id, || {
                    self.install_filters(sides, (table.batch.rows, table.has_filter()), sizings)
                });
                self.pruned_probe(node, join, &table)?
            }
        };
        let recipe = self.recipe(sides, &mut task)?;
        task.add(node.id, recipe.probe(table, sorted));
        Ok(task)
    }

    fn partitioned(
        &mut self,
        sides: &Sides,
        shape: Shape,
        build: (Vec<Parcel>, Option<Rest>),
        started: Option<Task>,
    ) -> Result<Task> {
        let Sides { node, join, probe, .. } = sides;
        let builds = partitioned::divide_build(&shape, build, node.id, self.worker)?;
        let mut task = started.map_or_else(|| self.form(probe), Ok)?;
        let recipe = self.recipe(sides, &mut task)?;
        let keyed = self.with_keys((&mut task, probe), join.keys.iter().map(|key| &key.probe))?;
        let source = Partitioned::new(
            (shape, builds),
            (&mut task, keyed),
            (recipe, probe.output.len()),
            node.id,
            self.worker,
        )?;
        let mut joined = Task::new(node.id, source);
        joined.serial = task.serial;
        Ok(joined)
    }
}
