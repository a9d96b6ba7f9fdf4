//! Cheetah's pruners and Marple's cache, as stages in front of the executor's operators.

use std::sync::{Arc, Mutex};

use offload_dpu::filters::{Bloom, Meter, Projection, bits_of};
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
use offload_plan::{ColumnId, Expr, Result, Type};
use offload_vector::hash::hash_rows;
use offload_vector::{Batch, Column, Data, select_rows, simd};

use crate::cache::Cache;
use crate::count_min::CountMin;
use crate::filter::TruthTable;
use crate::formula::Decomposition;
use crate::keys::KeyWriter;
use crate::matrix::{Matrix, fingerprint_bits};
use crate::merging::{CachedGrouping, LinearCache};
use crate::sizings;
use crate::switch::{Switch, SwitchSettings};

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
    filter: Bloom,
    meter: Arc<Meter>,
) -> Result<Prune> {
    builder.pruner(keys, layout, meter, move |keys, rows| {
        let hashes = hash_rows(keys, rows);
        select_rows(0..rows as u32, |row| filter.may_hold(hashes[row]))
    })
}

impl Switch {
    fn filter(
        &self,
        builder: &mut TaskBuilder,
        pruner: &Pruner,
        layout: &[ColumnId],
        predicate: &Expr,
    ) -> Result<Option<Prune>> {
        let profile = self.settings.profile;
        let (formula, Decomposition { mut bits, costs, .. }) =
            Decomposition::of(&builder.bind(predicate, layout)?, profile.header_bits);
        let sizings = TruthTable::sizings(&formula, &costs, &profile);
        let Some((table, meter)) = self.install(pruner, sizings, &builder.runtime().memory) else {
            return Ok(None);
        };
        bits.truncate(table.bits());
        let inputs: Vec<Expr> = bits.iter().map(|bit| bit.input.clone()).collect();
        let decide = Box::new(move |columns: &[Column], rows| {
            table.prune(
                rows,
                &bits.iter().zip(columns).map(|(bit, column)| bit.flags(column)).collect::<Vec<_>>(),
            )
        });
        let is_serial = inputs.iter().any(Expr::is_serial);
        Ok(Some(Prune {
            inputs: Evaluators::new(&inputs, layout.len(), &builder.services.env),
            is_serial,
            meter,
            decide,
        }))
    }

    /// For a `Pruner::Repeats` over the rows of `input`, which are expected to make this many groups.
    pub fn repeats(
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
        let field_bits: Vec<u64> = orders.iter().map(|order| bits_of(order.expr.ty)).collect();
        let fingerprint = (error_probability > 0.0).then(|| fingerprint_bits(input.rows, error_probability));
        let writer =
            KeyWriter::new(&types, profile.header_bits.saturating_sub(field_bits.iter().sum()), fingerprint);
        // The argument of a DISTINCT aggregate is a key that the estimate of the groups leaves out.
        let sizings = Matrix::sizings(
            groups.max(input.rows / 16.0),
            writer.bits(),
            &field_bits,
            variants.distinct,
            profile,
        );
        let kind = if writer.is_exact() { " of whole keys" } else { " of fingerprints" };
        let Some((matrix, meter)) =
            self.install(pruner, sizings.map(|it| it.noting(kind)), &builder.runtime().memory)
        else {
            return Ok(None);
        };
        let state = Mutex::new((matrix, writer));
        let decide = move |columns: &[Column], rows| {
            let (keys, values) = columns.split_at(types.len());
            let fields: Vec<_> = projections
                .iter()
                .zip(values)
                .map(|(it, column)| (it.fields(column), it.is_exact()))
                .collect();
            let (matrix, writer) = &mut *lock(&state);
            matrix.prune(&writer.write(keys, rows), &fields)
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
        let sizings = CountMin::sizings(node.rows, self.settings.profile);
        let Some((sketch, meter)) = self.install(pruner, sizings, &builder.runtime().memory) else {
            return Ok(None);
        };
        // Rounding can double a sum of reals, and adds far less than a millionth to any other.
        let factor = BOUND_WEIGHT as f64 / least * if value.ty == Type::Float4 { 2.1 } else { 1.000001 };
        let weight = |amount: f64| if amount.is_nan() { u64::MAX } else { (amount * factor).ceil() as u64 };
        let sketch = Mutex::new(sketch);
        let keys = keys.iter().map(|(_, key)| key);
        first_pass(builder, node, input, [value].into_iter().chain(keys.clone()), &|columns, rows| {
            lock(&sketch).add(&hash_rows(&columns[1..], rows), &simd::map(&amounts(&columns[0]), weight));
        })?;
        let decide = move |keys: &[Column], rows| lock(&sketch).prune(&hash_rows(keys, rows), BOUND_WEIGHT);
        builder.pruner(keys, &input.output, meter, decide).map(Some)
    }

    fn bloom(
        &self,
        pruner: &Pruner,
        keys: usize,
        note: &str,
        memory: &Memory,
    ) -> Option<(Bloom, Arc<Meter>)> {
        let sizings =
            sizings::bloom(keys, 64, self.settings.variants.is_bloom_in_register, self.settings.profile);
        self.install(pruner, sizings.map(|it| it.noting(note)), memory)
    }

    /// Drops the probe rows, which have the columns of `layout`, whose keys are not among those of `build`.
    pub fn probe_pruner(
        &self,
        builder: &mut TaskBuilder,
        join: &Join,
        layout: &[ColumnId],
        build: &Batch,
    ) -> Result<Option<Prune>> {
        let Some((mut filter, meter)) =
            self.bloom(&Pruner::Probe, build.rows, ", one-sided", &builder.runtime().memory)
        else {
            return Ok(None);
        };
        hash_rows(&build.columns, build.rows).into_iter().for_each(|hash| filter.insert(hash));
        bloom_pruner(builder, join.keys.iter().map(|key| &key.probe), layout, filter, meter).map(Some)
    }

    fn cache(&self, services: &Services, node: &Node, group: &mut Group) {
        let Op::Group { keys, aggregates } = &node.op else { return };
        let profile = self.settings.profile;
        let cached =
            || aggregates.iter().map(|(_, call)| call).filter(|call| call.merging() == Merging::Associative);
        let mut values: Vec<&Expr> =
            cached().map(|call| &call.arg).filter(|arg| arg.as_const().is_none()).collect();
        values.dedup();
        let value_bits = values.iter().map(|value| bits_of(value.ty)).sum();
        let types: Vec<Type> = keys.iter().map(|(_, key)| key.ty).collect();
        let writer = KeyWriter::new(&types, profile.header_bits.saturating_sub(value_bits), None);
        let sizings = Cache::sizings(node.rows, writer.bits(), value_bits, cached().count(), profile);
        if let Some((cache, meter)) = self.install(&Pruner::Cache, sizings, &services.runtime.memory) {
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

impl Stages for Switch {
    fn before_input(&self, builder: &mut TaskBuilder, node: &Node, task: &mut Task) -> Result<()> {
        let input = &node.inputs[0];
        for pruner in &node.pruners {
            let stage = match pruner {
                Pruner::Filter(predicates) => {
                    self.filter(builder, pruner, &input.output, &Expr::all(predicates.clone()))?
                }
                Pruner::HavingExtreme(predicate) => self.filter(builder, pruner, &input.output, predicate)?,
                Pruner::Repeats { .. } => self.repeats(builder, pruner, input, node.rows)?,
                Pruner::HavingTotal { .. } => self.having(builder, pruner, node)?,
                Pruner::Top
                | Pruner::Probe
                | Pruner::Build
                | Pruner::Skyline
                | Pruner::Cache
                | Pruner::LinearCache(_) => None,
            };
            stage.into_iter().for_each(|stage| task.prune(stage));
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
            let filter = Mutex::new(filter);
            first_pass(builder, node, probe, join.keys.iter().map(|key| &key.probe), &|keys, rows| {
                let hashes = hash_rows(keys, rows);
                let mut filter = lock(&filter);
                hashes.into_iter().for_each(|hash| filter.insert(hash));
            })?;
            let filter = filter.into_inner().expect("no pass has panicked");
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
                let sizings = Cache::sizings(node.rows, 32, 128, 2, self.settings.profile)
                    .map(|it| it.noting(", linear in state"));
                if let Some((cache, meter)) = self.install(pruner, sizings, &services.runtime.memory) {
                    group.cache_linear(*at, Box::new(LinearCache::new(cache, meter)));
                }
            }
        }
    }
}
