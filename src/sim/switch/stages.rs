//! Cheetah's pruners and Marple's cache, as stages in front of the executor's operators.

use std::sync::{Arc, Mutex};

use offload_dpu::filters::{Meter, Projection};
use offload_dpu::operators::group::Group;
use offload_dpu::operators::join::JoinTable;
use offload_dpu::operators::prune::Prune;
use offload_dpu::operators::roles::Sink;
use offload_dpu::pipeline::{Services, Stages, Task, TaskBuilder};
use offload_dpu::runtime::{Memory, lock};
use offload_functions::aggregate::Merging;
use offload_functions::{AggregateProperties, Evaluators, Properties};
use offload_plan::physical::{Join, Node, Op};
use offload_plan::pruner::Pruner;
use offload_plan::{Aggregate, AggregateFunc, ColumnId, Compare, Expr, Result, Type};
use offload_vector::hash::hash_rows;
use offload_vector::{Batch, Column, Data, TILE, simd};

use crate::cache::{self, Cache, State};
use crate::count_min::{self, CountMin};
use crate::fields::{narrowed, width_of};
use crate::filter;
use crate::formula::{Decomposition, Input};
use crate::join::{self, KeySet};
use crate::keys::KeyWriter;
use crate::matrix::{self, Extreme, fingerprint_bits};
use crate::merging::{CachedGrouping, LinearCache};
use crate::operands::Operands;
use crate::program::Machine;
use crate::switch::{Installed, Switch, SwitchSettings};

/// The weight of HAVING's bound in the sketch.
const BOUND_WEIGHT: u64 = 1 << 40;

/// The first of two passes: it shows its rows to the switch, which forwards none.
struct FirstPass<'a>(Evaluators, &'a (dyn Fn(&[Column], usize) + Sync));

impl Sink for FirstPass<'_> {
    type Local = Evaluators;

    fn start(&self) -> Evaluators {
        self.0.clone()
    }

    fn push(&self, inputs: &mut Evaluators, batch: Batch, _: u64) -> Result<()> {
        self.1(&inputs.evaluate(batch.clone())?, batch.rows);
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

/// Shows the values of `exprs` in all rows of `input` to `note`, at the cost of `node`.
fn first_pass<'e>(
    builder: &mut TaskBuilder,
    node: &Node,
    input: &Node,
    exprs: impl IntoIterator<Item = &'e Expr>,
    note: &(dyn Fn(&[Column], usize) + Sync),
) -> Result<()> {
    let mut task = builder.form(input)?;
    let inputs = builder.evaluators(exprs, &input.output, &mut task)?;
    task.run(usize::MAX, node.id, &FirstPass(inputs, note)).map(drop)
}

fn bloom_pruner<'e>(
    builder: &mut TaskBuilder,
    keys: impl IntoIterator<Item = &'e Expr>,
    layout: &[ColumnId],
    members: Mutex<KeySet>,
    meter: Arc<Meter>,
) -> Result<Prune> {
    builder.pruner(keys, layout, meter, move |keys, rows| lock(&members).prune(&hash_rows(keys, rows)))
}

/// The words that an associative aggregate keeps. A sum also counts its values, since over none it is null.
fn states_of(call: &Aggregate) -> Vec<State> {
    let arg = || call.arg.clone();
    match call.func {
        _ if call.merging() != Merging::Associative => Vec::new(),
        AggregateFunc::Count => vec![State::Count(arg())],
        AggregateFunc::Extreme(Compare::Gt, _) => vec![State::Max(arg())],
        AggregateFunc::Extreme(..) => vec![State::Min(arg())],
        _ => vec![State::Sum(arg()), State::Count(arg())],
    }
}

impl Switch {
    fn filter(
        &self,
        builder: &mut TaskBuilder,
        pruner: &Pruner,
        layout: &[ColumnId],
        predicate: &Expr,
    ) -> Result<Option<Prune>> {
        let (formula, Decomposition { bits, mut inputs, .. }) =
            Decomposition::of(&builder.bind(predicate, layout)?, self.settings.profile.header_bits);
        let widths: Vec<u32> = inputs.iter().map(Input::width).collect();
        let sizings = filter::sizings(&formula, &bits, &widths);
        let Some((read, Installed { placed, meter, .. })) =
            self.install(pruner, sizings, &builder.runtime().memory)
        else {
            return Ok(None);
        };
        inputs.truncate(read);
        let exprs: Vec<Expr> = inputs.iter().map(|input| input.expr.clone()).collect();
        let machine = Mutex::new(Machine::new(placed));
        let decide = Box::new(move |columns: &[Column], rows| {
            let fields: Vec<_> =
                inputs.iter().zip(columns).map(|(input, column)| input.fields(column)).collect();
            lock(&machine).prune(rows, |row, number| fields[number][row])
        });
        let is_serial = exprs.iter().any(Expr::is_serial);
        Ok(Some(Prune {
            inputs: Evaluators::new(&exprs, layout.len(), &builder.services.env),
            is_serial,
            meter,
            decide,
        }))
    }

    /// For a `Pruner::Repeats` over the rows of `input`, which are expected to make this many groups.
    fn repeats(
        &self,
        builder: &mut TaskBuilder,
        pruner: &Pruner,
        input: &Node,
        groups: f64,
    ) -> Result<Option<Prune>> {
        let Pruner::Repeats { keys, orders } = pruner else { return Ok(None) };
        let SwitchSettings { profile, variants, error_probability } = self.settings;
        let projections = match orders.iter().map(Projection::new).collect::<Result<Vec<_>, _>>() {
            Ok(projections) => projections,
            Err(reason) => return Ok(self.decline(pruner, reason)),
        };
        let types: Vec<Type> = keys.iter().map(|key| key.ty).collect();
        let extremes: Vec<_> =
            projections.iter().map(|it| Extreme { bits: width_of(it), is_exact: it.is_exact() }).collect();
        let fingerprint = (error_probability > 0.0).then(|| fingerprint_bits(input.rows, error_probability));
        let room = profile.header_bits.saturating_sub(extremes.iter().map(|it| u64::from(it.bits)).sum());
        let writer = KeyWriter::new(&types, room, fingerprint);
        // The argument of a DISTINCT aggregate is a key that the estimate of the groups leaves out.
        let sizings = matrix::sizings(
            groups.max(input.rows / 16.0),
            writer.bits(),
            &extremes,
            variants.distinct,
            profile,
        );
        let kind = if writer.is_exact() { " of whole keys" } else { " of fingerprints" };
        let Some(((), Installed { placed, meter, .. })) =
            self.install(pruner, sizings.map(|it| it.noting(kind)), &builder.runtime().memory)
        else {
            return Ok(None);
        };
        let words = writer.bits().div_ceil(64) as usize;
        let state = Mutex::new((Machine::new(placed), writer));
        let decide = move |columns: &[Column], rows| {
            let (keys, values) = columns.split_at(types.len());
            let fields: Vec<_> =
                projections.iter().zip(values).map(|(it, column)| it.fields(column)).collect();
            let (machine, writer) = &mut *lock(&state);
            let keys = writer.write(keys, rows);
            machine.prune(rows, |row, number| match number.checked_sub(words) {
                None => keys[row * words + number],
                Some(at) => narrowed(fields[at][row], extremes[at].bits),
            })
        };
        builder
            .pruner(keys.iter().chain(orders.iter().map(|order| &order.expr)), &input.output, meter, decide)
            .map(Some)
    }

    fn having(&self, builder: &mut TaskBuilder, pruner: &Pruner, node: &Node) -> Result<Option<Prune>> {
        let (Op::Group { keys, .. }, Pruner::HavingTotal { value, bound, is_strict }) = (&node.op, pruner)
        else {
            return Ok(None);
        };
        let input = &node.inputs[0];
        let bound = builder.bind(bound, &[])?;
        let mut least = bound.as_const().map_or(0.0, |it| amounts(&Column::single(it, bound.ty))[0]);
        if *is_strict && bound.ty.is_integral() && least < 1e15 {
            least += 1.0;
        }
        if !(least > 1e-100 && least < 1e100) {
            return Ok(self.decline(pruner, "its bound is not a positive number".into()));
        }
        let sizings = count_min::sizings(node.rows, BOUND_WEIGHT);
        let Some(((), Installed { placed, meter, .. })) =
            self.install(pruner, sizings, &builder.runtime().memory)
        else {
            return Ok(None);
        };
        // Rounding can double a sum of reals, and adds far less than a millionth to any other.
        let factor = BOUND_WEIGHT as f64 / least * if value.ty == Type::Float4 { 2.1 } else { 1.000001 };
        let weight = |amount: f64| if amount.is_nan() { u64::MAX } else { (amount * factor).ceil() as u64 };
        let sketch = Mutex::new(CountMin(Machine::new(placed)));
        let keys = keys.iter().map(|(_, key)| key);
        first_pass(builder, node, input, [value].into_iter().chain(keys.clone()), &|columns, rows| {
            lock(&sketch).add(&hash_rows(&columns[1..], rows), &simd::map(&amounts(&columns[0]), weight));
        })?;
        let decide = move |keys: &[Column], rows| lock(&sketch).prune(&hash_rows(keys, rows));
        builder.pruner(keys, &input.output, meter, decide).map(Some)
    }

    fn bloom(
        &self,
        pruner: &Pruner,
        keys: usize,
        note: &str,
        memory: &Memory,
    ) -> Option<(Mutex<KeySet>, Arc<Meter>)> {
        let sizings = join::bloom_sizings(keys, self.settings.variants.is_bloom_in_register);
        let (_, Installed { placed, meter, .. }) =
            self.install(pruner, sizings.map(|it| it.noting(note)), memory)?;
        Some((Mutex::new(KeySet(Machine::new(placed))), meter))
    }

    /// Drops the probe rows, which have the columns of `layout`, whose keys are not among those of `build`.
    pub fn probe_pruner(
        &self,
        builder: &mut TaskBuilder,
        join: &Join,
        layout: &[ColumnId],
        build: &Batch,
    ) -> Result<Option<Prune>> {
        let Some((filter, meter)) =
            self.bloom(&Pruner::Probe, build.rows, ", one-sided", &builder.runtime().memory)
        else {
            return Ok(None);
        };
        for keys in build.tiles(TILE) {
            builder.runtime().cancel.check()?;
            lock(&filter).insert(&hash_rows(&keys.columns, keys.rows));
        }
        bloom_pruner(builder, join.keys.iter().map(|key| &key.probe), layout, filter, meter).map(Some)
    }

    fn cache(&self, services: &Services, node: &Node, group: &mut Group) {
        let Op::Group { keys, aggregates } = &node.op else { return };
        let profile = self.settings.profile;
        let mut states = Vec::new();
        for state in aggregates.iter().flat_map(|(_, call)| states_of(call)) {
            states.extend((!states.contains(&state)).then_some(state));
        }
        let window = match &node.inputs[0].op {
            Op::Window(window) if window.partition.is_empty() => &window.functions[..],
            _ => &[],
        };
        let types: Vec<Type> = keys.iter().map(|(_, key)| key.ty).collect();
        let writer =
            KeyWriter::new(&types, profile.header_bits.saturating_sub(64 * states.len() as u64), None);
        let operands = Operands { computes: true, window, inputs: Vec::new() };
        let sizings = cache::sizings(node.rows, writer.bits(), &states, operands, profile);
        if let Some((shape, Installed { meter, .. })) =
            self.install(&Pruner::Cache, sizings, &services.runtime.memory)
        {
            let cache = Cache::new(shape, writer.bits().div_ceil(64) as usize);
            group.merge_in(Box::new(CachedGrouping::new(
                group.first_layout(),
                cache,
                writer,
                meter,
                &services.aggregation,
            )));
        }
    }
}

impl Switch {
    /// One of the pruners of a filter or a grouping, if it is a stage on that node's input.
    pub fn input_pruner(
        &self,
        builder: &mut TaskBuilder,
        node: &Node,
        pruner: &Pruner,
    ) -> Result<Option<Prune>> {
        let input = &node.inputs[0];
        match pruner {
            Pruner::Filter(predicates) => {
                self.filter(builder, pruner, &input.output, &Expr::all(predicates.clone()))
            }
            Pruner::HavingExtreme(predicate) => self.filter(builder, pruner, &input.output, predicate),
            Pruner::Repeats { .. } => self.repeats(builder, pruner, input, node.rows),
            Pruner::HavingTotal { .. } => self.having(builder, pruner, node),
            Pruner::Top
            | Pruner::Probe
            | Pruner::Build
            | Pruner::Skyline
            | Pruner::Cache
            | Pruner::LinearCache(_) => Ok(None),
        }
    }
}

impl Stages for Switch {
    fn before_input(&self, builder: &mut TaskBuilder, node: &Node, task: &mut Task) -> Result<()> {
        for pruner in &node.pruners {
            self.input_pruner(builder, node, pruner)?.into_iter().for_each(|stage| task.prune(stage));
        }
        Ok(())
    }

    /// A first pass over the probe side finds the build rows that have no match.
    fn before_build(&self, builder: &mut TaskBuilder, node: &Node, task: &mut Task) -> Result<()> {
        if let (Op::Join(join), [probe, build]) = (&node.op, &node.inputs[..])
            && let Some(pruner) = node.pruners.iter().find(|pruner| matches!(pruner, Pruner::Build))
            && let Some((filter, meter)) =
                self.bloom(pruner, probe.rows.min(1e9) as usize, ", two-pass", &builder.runtime().memory)
        {
            first_pass(builder, node, probe, join.keys.iter().map(|key| &key.probe), &|keys, rows| {
                lock(&filter).insert(&hash_rows(keys, rows));
            })?;
            task.prune(bloom_pruner(
                builder,
                join.keys.iter().map(|key| &key.build),
                &build.output,
                filter,
                meter,
            )?);
        }
        Ok(())
    }

    fn before_probe(
        &self,
        builder: &mut TaskBuilder,
        node: &Node,
        table: &JoinTable,
        task: &mut Task,
    ) -> Result<()> {
        if let Op::Join(join) = &node.op
            && node.pruners.iter().any(|pruner| matches!(pruner, Pruner::Probe))
        {
            let keys = Batch { rows: table.batch.rows, columns: table.keys.clone() };
            self.probe_pruner(builder, join, &node.inputs[0].output, &keys)?
                .into_iter()
                .for_each(|it| task.prune(it));
        }
        Ok(())
    }

    fn before_grouping(&self, services: &Services, node: &Node, group: &mut Group) {
        for pruner in &node.pruners {
            if let Pruner::Cache = pruner {
                self.cache(services, node, group);
            } else if let Pruner::LinearCache(at) = pruner {
                // The workers number the groups, and compute each row's A and B.
                let states = [State::Linear([0, 1].map(|at| Expr::column(ColumnId(at), Type::Float8)))];
                let sizings =
                    cache::sizings(node.rows, 32, &states, Operands::default(), self.settings.profile);
                let sizings = sizings.map(|it| it.noting(", linear in state"));
                if let Some((shape, installed)) = self.install(pruner, sizings, &services.runtime.memory) {
                    group
                        .cache_linear(*at, Box::new(LinearCache::new(Cache::new(shape, 1), installed.meter)));
                }
            }
        }
    }
}
