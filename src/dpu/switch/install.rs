//! Sizes each pruner of a plan to what is left of the switch, and adds it to its task.

use std::sync::{Arc, Mutex};

use offload_functions::aggregate::{GroupCache, Merging};
use offload_functions::{AggregateProperties, Evaluators, Properties};
use offload_plan::physical::{Join, Node, Op};
use offload_plan::pruner::{Pruner, SwitchMode};
use offload_plan::{Aggregate, Expr, Result, SortKey, Type};
use offload_switch::{
    Bloom, Cache, CountMin, Matrix, Meter, RandomizedTop, Sizing, Skyline, Thresholds, TruthTable,
};
use offload_vector::hash::hash_rows;
use offload_vector::{Batch, Column, Data, select_rows, simd};

use super::fields::{KeyWriter, Projection, bits_of};
use super::formula::Decomposition;
use super::top::{Algorithm, Top};
use super::{Installed, Prune, SwitchSettings};
use crate::former::Former;
use crate::group::Group;
use crate::join::JoinTable;
use crate::rack::Station;
use crate::scheduler::{UNCOUNTED, Worker, lock};
use crate::task::{Sink, Task};

/// A pruner rests while it forwards more than this share: under `auto`, and under `on`.
const MOST_FORWARDED: [f64; 2] = [0.75, 0.95];
/// What a randomized top-N is sized for when its result is checked, and a failure costs only time.
const CHECKED_DELTA: f64 = 1e-4;
/// The weight of HAVING's bound in the sketch.
const BOUND_WEIGHT: u64 = 1 << 40;

/// The points of a skyline pruner, and its projection of each dimension.
pub type Points = Arc<(Mutex<Skyline>, Vec<Projection>)>;

/// The first of two passes: it shows its rows to the switch, which forwards none.
struct FirstPass<'a>(Evaluators, &'a (dyn Fn(&[Column], usize) + Sync));

impl Sink for FirstPass<'_> {
    type Local = Evaluators;

    fn start(&self) -> Evaluators {
        self.0.clone()
    }

    fn push(&self, inputs: &mut Evaluators, worker: &Worker, batch: Batch) -> Result<()> {
        self.1(&inputs.evaluate(worker, batch.clone())?, batch.rows);
        Ok(())
    }
}

/// No less than each value as a float, but for rounding, and 0 for a null.
fn amounts(column: &Column) -> Vec<f64> {
    let amounts: Vec<f64> = match &column.data {
        Data::Bool(flags) => simd::map(flags, f64::from),
        Data::Int(ints) => simd::map(&ints.values, |value| value as f64),
        Data::Float(values) => values.to_vec(),
        _ => (0..column.len())
            .map(|row| column.numeric(row).to_float(Type::Float8).unwrap_or(f64::NAN))
            .collect(),
    };
    amounts
        .into_iter()
        .enumerate()
        .map(|(row, amount)| if column.is_valid(row) { amount } else { 0.0 })
        .collect()
}

impl Former<'_> {
    pub fn switch_settings(&self) -> SwitchSettings {
        self.worker.control.settings.switch
    }

    fn decline<T>(&mut self, pruner: &Pruner, reason: String) -> Option<T> {
        self.report.declined.push((pruner.name(), reason));
        None
    }

    /// Builds the first of `sizings` that fits.
    pub fn install<T>(
        &mut self,
        pruner: &Pruner,
        sizings: impl IntoIterator<Item = Sizing<T>>,
    ) -> Option<(T, Arc<Meter>)> {
        let (is_on, profile) = (self.query.switch == SwitchMode::On, self.switch_settings().profile);
        let mut reason = String::from("no form of it suits this switch and this query");
        for Sizing { algorithm, demand, build } in sizings {
            let placed = match self.worker.control.budget.check_for(4 * demand.total().sram as usize) {
                Ok(()) if let Some(Station { pipeline, .. }) = &mut self.station => {
                    pipeline.fit(&profile, &demand).inspect(|added| *pipeline += added)
                }
                Ok(()) => self.tables.place_on_switch(&profile, &demand, is_on),
                Err(_) => Err("it would take too much of offload.work_mem".into()),
            };
            match placed {
                Ok(placed) => {
                    let (meter, stages) =
                        (Arc::new(Meter::new(MOST_FORWARDED[usize::from(is_on)])), placed.stages().collect());
                    let (pruner, own) = (pruner.name(), meter.clone());
                    self.report.installed.push(Installed {
                        pruner,
                        algorithm,
                        demand,
                        stages,
                        meter,
                        was_rerun: false,
                    });
                    return Some((build(), own));
                }
                Err(why) => reason = why,
            }
        }
        self.decline(pruner, reason)
    }

    /// Adds a pruner of `exprs` over the rows of `input`, which `task` gives.
    fn attach<'e>(
        &mut self,
        (task, input): (&mut Task, &Node),
        exprs: impl IntoIterator<Item = &'e Expr>,
        meter: Arc<Meter>,
        decide: impl Fn(&[Column], usize) -> Vec<u32> + Sync + 'static,
    ) -> Result<()> {
        let inputs = Evaluators::new(&self.bind_all(exprs, &input.output, task)?, input.output.len());
        let pruner = Prune { inputs, meter, decide: Box::new(decide) };
        match self.station.as_mut().and_then(|station| station.pruners.as_mut()) {
            Some(on_flow) => on_flow.push(pruner),
            None => task.add(UNCOUNTED, pruner),
        }
        Ok(())
    }

    fn first_pass<'e>(
        &mut self,
        (node, input): (&Node, &Node),
        exprs: impl IntoIterator<Item = &'e Expr>,
        note: &(dyn Fn(&[Column], usize) + Sync),
    ) -> Result<()> {
        let mut task = self.form(input)?;
        let inputs = Evaluators::new(&self.bind_all(exprs, &input.output, &mut task)?, input.output.len());
        task.run(self.worker, usize::MAX, node.id, &FirstPass(inputs, note)).map(drop)
    }

    /// The task of a filter's or a grouping's input, with its pruners.
    pub fn pruned_input(&mut self, node: &Node) -> Result<Task> {
        let input = &node.inputs[0];
        let mut task = self.form(input)?;
        for pruner in &node.pruners {
            let on = (&mut task, input);
            match pruner {
                Pruner::Filter(predicates) => self.filter(pruner, on, &Expr::all(predicates.clone()))?,
                Pruner::HavingExtreme(predicate) => self.filter(pruner, on, predicate)?,
                Pruner::Repeats { keys, orders } => self.repeats(pruner, on, node.rows, (keys, orders))?,
                Pruner::HavingTotal { value, bound, is_strict } => {
                    self.having(pruner, on.0, node, (value, bound, *is_strict))?
                }
                _ => {}
            }
        }
        Ok(task)
    }

    fn filter(&mut self, pruner: &Pruner, (task, input): (&mut Task, &Node), predicate: &Expr) -> Result<()> {
        let (predicate, profile) = (self.bind(predicate, &input.output)?, self.switch_settings().profile);
        let (formula, Decomposition { mut bits, costs, .. }) =
            Decomposition::of(&predicate, profile.header_bits);
        let Some((table, meter)) = self.install(pruner, TruthTable::sizings(&formula, &costs, &profile))
        else {
            return Ok(());
        };
        bits.truncate(table.bits());
        let inputs: Vec<Expr> = bits.iter().map(|bit| bit.input.clone()).collect();
        task.serial |= inputs.iter().any(Expr::is_serial);
        let decide = Box::new(move |columns: &[Column], rows| {
            table.prune(
                rows,
                &bits.iter().zip(columns).map(|(bit, column)| bit.flags(column)).collect::<Vec<_>>(),
            )
        });
        task.add(UNCOUNTED, Prune { inputs: Evaluators::new(&inputs, input.output.len()), meter, decide });
        Ok(())
    }

    pub fn repeats(
        &mut self,
        pruner: &Pruner,
        on: (&mut Task, &Node),
        groups: f64,
        (keys, orders): (&[Expr], &[SortKey]),
    ) -> Result<()> {
        let SwitchSettings { profile, variants, error_probability } = self.switch_settings();
        let projections = orders.iter().map(Projection::new).collect::<Result<Vec<_>, _>>();
        let Some(projections) = projections.map_or_else(|reason| self.decline(pruner, reason), Some) else {
            return Ok(());
        };
        let (types, field_bits): (Vec<Type>, Vec<u64>) = (
            keys.iter().map(|key| key.ty).collect(),
            orders.iter().map(|order| bits_of(order.expr.ty)).collect(),
        );
        let fingerprint =
            (error_probability > 0.0).then(|| offload_switch::fingerprint_bits(on.1.rows, error_probability));
        let writer =
            KeyWriter::new(&types, profile.header_bits.saturating_sub(field_bits.iter().sum()), fingerprint);
        // The argument of a DISTINCT aggregate is a key that the estimate of the groups leaves out.
        let sizings = Matrix::sizings(
            groups.max(on.1.rows / 16.0),
            writer.bits(),
            &field_bits,
            variants.distinct,
            profile,
        );
        let kind = if writer.is_exact() { "whole keys" } else { "fingerprints" };
        let sizings = sizings.map(|it| Sizing { algorithm: format!("{} of {kind}", it.algorithm), ..it });
        let Some((matrix, meter)) = self.install(pruner, sizings) else { return Ok(()) };
        let state = Mutex::new((matrix, writer));
        self.attach(
            on,
            keys.iter().chain(orders.iter().map(|order| &order.expr)),
            meter,
            move |columns, rows| {
                let (keys, values) = columns.split_at(types.len());
                let fields: Vec<_> = projections
                    .iter()
                    .zip(values)
                    .map(|(it, column)| (it.fields(column), it.is_exact()))
                    .collect();
                let (matrix, writer) = &mut *lock(&state);
                matrix.prune(&writer.write(keys, rows), &fields)
            },
        )
    }

    fn having(
        &mut self,
        pruner: &Pruner,
        task: &mut Task,
        node: &Node,
        (value, bound, is_strict): (&Expr, &Expr, bool),
    ) -> Result<()> {
        let (Op::Group { keys, .. }, input) = (&node.op, &node.inputs[0]) else { return Ok(()) };
        let bound = self.bind(bound, &[])?;
        let mut least = bound.as_const().map_or(0.0, |it| amounts(&Column::single(it, bound.ty))[0]);
        if is_strict && bound.ty.is_integral() && least < 1e15 {
            least += 1.0;
        }
        let sizings = (least > 1e-100 && least < 1e100)
            .then(|| CountMin::sizings(node.rows, self.switch_settings().profile));
        let installed = match sizings {
            Some(sizings) => self.install(pruner, sizings),
            None => self.decline(pruner, "its bound is not a positive number".into()),
        };
        let Some((sketch, meter)) = installed else { return Ok(()) };
        // Rounding can double a sum of reals, and adds far less than a millionth to any other.
        let factor = BOUND_WEIGHT as f64 / least * if value.ty == Type::Float4 { 2.1 } else { 1.000001 };
        let weight = |amount: f64| if amount.is_nan() { u64::MAX } else { (amount * factor).ceil() as u64 };
        let (sketch, keys) = (Mutex::new(sketch), keys.iter().map(|(_, key)| key));
        self.first_pass((node, input), [value].into_iter().chain(keys.clone()), &|columns, rows| {
            lock(&sketch).add(&hash_rows(&columns[1..], rows), &simd::map(&amounts(&columns[0]), weight));
        })?;
        self.attach((task, input), keys, meter, move |keys, rows| {
            lock(&sketch).prune(&hash_rows(keys, rows), BOUND_WEIGHT)
        })
    }

    /// Gives a grouping the caches that its node asks for.
    pub fn add_caches(&mut self, node: &Node, group: &mut Group, task: &mut Task) {
        let (Op::Group { keys, aggregates }, profile) = (&node.op, self.switch_settings().profile) else {
            return;
        };
        for pruner in &node.pruners {
            match pruner {
                Pruner::Cache => {
                    let is_cached = |call: &&Aggregate| call.merging() == Merging::Associative;
                    let cached = || aggregates.iter().map(|(_, call)| call).filter(is_cached);
                    let mut values: Vec<&Expr> =
                        cached().map(|call| &call.arg).filter(|arg| arg.as_const().is_none()).collect();
                    values.dedup();
                    let value_bits = values.iter().map(|value| bits_of(value.ty)).sum();
                    let types: Vec<Type> = keys.iter().map(|(_, key)| key.ty).collect();
                    let writer = KeyWriter::new(&types, profile.header_bits.saturating_sub(value_bits), None);
                    let sizings =
                        Cache::sizings(node.rows, (writer.bits(), value_bits), cached().count(), profile);
                    if let Some((cache, meter)) = self.install(pruner, sizings) {
                        group.cache_associative(cache, writer, meter);
                        task.serial = true;
                    }
                }
                Pruner::LinearCache(at) => {
                    let sizings = Cache::sizings(node.rows, (32, 128), 2, profile);
                    let sizings = sizings
                        .map(|it| Sizing { algorithm: format!("{}, linear in state", it.algorithm), ..it });
                    self.install(pruner, sizings).into_iter().for_each(|(cache, meter)| {
                        group.cache_linear(*at, Box::new(LinearCache { cache, meter, owners: vec![0] }))
                    });
                }
                _ => {}
            }
        }
    }

    /// The pruner for a sort that wants `count` rows. It is made before the input's task, whose scan may use it.
    pub fn top(&mut self, node: &Node, key: &SortKey, count: usize) -> Option<Arc<Top>> {
        let pruner = node.pruners.first().filter(|_| (1..usize::MAX).contains(&count))?;
        let projection = Projection::new(key).map_or_else(|reason| self.decline(pruner, reason), Some)?;
        let (settings, bits) = (self.switch_settings(), bits_of(key.expr.ty));
        // Rows that have crossed the rack cannot be read again after a failed check.
        let is_randomized =
            if self.station.is_some() { Some(false) } else { settings.variants.is_top_randomized };
        let delta = if settings.error_probability > 0.0 { settings.error_probability } else { CHECKED_DELTA };
        let randomized = match is_randomized.unwrap_or(self.query.switch == SwitchMode::On) {
            true => RandomizedTop::sizings(
                count,
                (delta, settings.variants.top_columns),
                bits,
                fastrand::u64(..),
                &settings.profile,
            ),
            false => Vec::new(),
        };
        let thresholds = Thresholds::sizings(count, bits).filter(|_| is_randomized != Some(true));
        let sizings = randomized.into_iter().map(|it| it.map(Algorithm::Randomized));
        let (algorithm, meter) =
            self.install(pruner, sizings.chain(thresholds.map(|it| it.map(Algorithm::Thresholds))))?;
        let top = Arc::new(Top::new(projection, algorithm, meter));
        self.tops.insert(node.id, top.clone());
        Some(top)
    }

    pub fn attach_top(&mut self, top: &Arc<Top>, on: (&mut Task, &Node)) -> Result<()> {
        let own = top.clone();
        self.attach(on, [&top.projection.key.expr], top.meter.clone(), move |key, _| own.prune(&key[0]))
    }

    /// Once its input has ended, tells whether a sort must read it again without its pruner.
    pub fn must_rerun(&mut self, node: &Node) -> bool {
        let settings = self.switch_settings();
        let is_checked = settings.error_probability == 0.0 || settings.variants.top_columns.is_some();
        let Some(top) = self.tops.remove(&node.id).filter(|top| is_checked && !top.is_certain()) else {
            return false;
        };
        self.report.installed.iter_mut().for_each(|it| it.was_rerun |= Arc::ptr_eq(&it.meter, &top.meter));
        true
    }

    /// Adds the pruner of a skyline's input, and keeps its points for the join above.
    pub fn attach_skyline(&mut self, node: &Node, dimensions: &[SortKey], task: &mut Task) -> Result<()> {
        let bits: Vec<u64> = dimensions.iter().map(|key| bits_of(key.expr.ty)).collect();
        let sizings = Skyline::sizings(&bits, self.switch_settings().variants.skyline);
        let Some((skyline, meter)) = node.pruners.first().and_then(|pruner| self.install(pruner, sizings))
        else {
            return Ok(());
        };
        let points =
            Arc::new((Mutex::new(skyline), dimensions.iter().flat_map(Projection::new).collect::<Vec<_>>()));
        self.points.insert(node.id, (points.clone(), meter.clone()));
        self.attach(
            (task, &node.inputs[0]),
            dimensions.iter().map(|key| &key.expr),
            meter,
            move |columns, _| {
                let fields: Vec<_> =
                    points.1.iter().zip(columns).map(|(it, column)| it.fields(column)).collect();
                lock(&points.0).prune(&fields)
            },
        )
    }

    pub fn bloom(&mut self, pruner: &Pruner, keys: usize, side: &'static str) -> Option<(Bloom, Arc<Meter>)> {
        let SwitchSettings { profile, variants, .. } = self.switch_settings();
        let sizings = Bloom::sizings(keys, 64, variants.is_bloom_in_register, profile);
        self.install(
            pruner,
            sizings.map(|it| Sizing { algorithm: format!("{}, {side}", it.algorithm), ..it }),
        )
    }

    pub fn attach_bloom<'e>(
        &mut self,
        on: (&mut Task, &Node),
        keys: impl IntoIterator<Item = &'e Expr>,
        (filter, meter): (Bloom, Arc<Meter>),
    ) -> Result<()> {
        self.attach(on, keys, meter, move |keys, rows| {
            let hashes = hash_rows(keys, rows);
            select_rows(0..rows as u32, |row| filter.may_hold(hashes[row]))
        })
    }

    /// The task of a join's build side, after a first pass over the probe side if the join has two.
    pub fn pruned_build(&mut self, node: &Node, join: &Join) -> Result<Task> {
        let (probe, build) = (&node.inputs[0], &node.inputs[1]);
        let mut task = self.form(build)?;
        let pruner = node.pruners.iter().find(|pruner| matches!(pruner, Pruner::Build));
        if let Some((filter, meter)) =
            pruner.and_then(|it| self.bloom(it, probe.rows.min(1e9) as usize, "two-pass"))
        {
            let filter = Mutex::new(filter);
            self.first_pass((node, probe), join.keys.iter().map(|key| &key.probe), &|keys, rows| {
                let (hashes, mut filter) = (hash_rows(keys, rows), lock(&filter));
                hashes.into_iter().for_each(|hash| filter.insert(hash));
            })?;
            let filter = filter.into_inner().expect("no pass has panicked");
            self.attach_bloom((&mut task, build), join.keys.iter().map(|key| &key.build), (filter, meter))?;
        }
        Ok(task)
    }

    /// The task of a join's probe side, with the pruners that its build side has filled.
    pub fn pruned_probe(&mut self, node: &Node, join: &Join, table: &JoinTable) -> Result<Task> {
        let probe = &node.inputs[0];
        let mut task = self.form(probe)?;
        for pruner in &node.pruners {
            match (pruner, self.points.get(&node.inputs[1].id).cloned()) {
                (Pruner::Probe, _)
                    if let Some((mut filter, meter)) = self.bloom(pruner, table.batch.rows, "one-sided") =>
                {
                    hash_rows(&table.keys, table.batch.rows).into_iter().for_each(|hash| filter.insert(hash));
                    self.attach_bloom(
                        (&mut task, probe),
                        join.keys.iter().map(|key| &key.probe),
                        (filter, meter),
                    )?;
                }
                (Pruner::Skyline, Some((points, meter))) => {
                    let skyline = lock(&points.0).clone();
                    // A row with a null is dominated by none.
                    self.attach(
                        (&mut task, probe),
                        join.ranges.iter().map(|it| &it.probe),
                        meter,
                        move |columns, _| {
                            let fields: Vec<_> = points
                                .1
                                .iter()
                                .zip(columns)
                                .map(|(it, column)| it.fields_with(column, i64::MAX))
                                .collect();
                            skyline.undominated(&fields)
                        },
                    )?;
                }
                _ => {}
            }
        }
        Ok(task)
    }
}

/// The switch's cache in front of an aggregate that is linear in its state.
struct LinearCache {
    cache: Cache,
    meter: Arc<Meter>,
    /// The group of each stay.
    owners: Vec<usize>,
}

impl GroupCache for LinearCache {
    fn visit(&mut self, group: usize) -> Option<usize> {
        let (stay, ended) = self.cache.visit(&[group as u64 + 1]);
        self.owners.resize(self.owners.len().max(stay as usize + 1), group);
        ended.map(|ended| self.owners[ended as usize])
    }

    fn report(&mut self, rows: usize, steps: usize) {
        self.meter.add([rows, steps, 0]);
    }
}
