//! `min` and `max`, which are also the boolean aggregates.

use std::sync::Arc;

use offload_plan::{Aggregate, AggregateFunc, Collation, Compare, Expr, Numeric, Result, Type};
use offload_vector::hash::{float_ordinal, ordinals};
use offload_vector::{Column, Data, Decimals, Ints, NO_ROW, PoolBuilder, simd};

use super::binding::{AggregateBinding, AggregateCall, AggregateSignature, Parts};
use super::descriptor::{Accumulator, AggregateKernel, Aggregator, Empty, Merging};
use super::frames::fold_spans;
use super::groups::Groups;
use super::states::{column_of, each_row};
use crate::environment::{Environment, Span};
use crate::scalar::comparison::collate;

pub static FAMILY: &[&Aggregator] = &[&MAX, &MIN];

pub(super) static MAX: Aggregator = Aggregator {
    name: "max",
    signatures: &[AggregateSignature {
        functions: "max(int2) max(int4) max(int8) max(float4) max(float8) max(numeric) max(text) \
            max(bpchar) max(date) max(time) max(timestamp) max(timestamptz) max(interval) \
            max(anyenum) bool_or",
        bind: |call| bind(call, |parts, arg, ty| extreme(Compare::Gt, parts, arg, ty)),
    }],
    empty: Empty::Null,
    can_fail: false,
    heeds_order: |_| false,
    is_serial: |call| order_of(call).1.is_serial(),
    merging: |_| Merging::Associative,
    cost: 0.0,
    kernel: AggregateKernel::Running { start, merge: |call| call.func, over_frames },
};

pub(super) static MIN: Aggregator = Aggregator {
    name: "min",
    signatures: &[AggregateSignature {
        functions: "min(int2) min(int4) min(int8) min(float4) min(float8) min(numeric) min(text) \
            min(bpchar) min(date) min(time) min(timestamp) min(timestamptz) min(interval) \
            min(anyenum) bool_and every",
        bind: |call| bind(call, |parts, arg, ty| extreme(Compare::Lt, parts, arg, ty)),
    }],
    empty: Empty::Null,
    can_fail: false,
    heeds_order: |_| false,
    is_serial: |call| order_of(call).1.is_serial(),
    merging: |_| Merging::Associative,
    cost: 0.0,
    kernel: AggregateKernel::Running { start, merge: |call| call.func, over_frames },
};

/// Of 1.0 and 1.00, the last one wins, so an order can show.
fn bind(call: &AggregateCall, value: fn(&mut dyn Parts, Expr, Type) -> Expr) -> Option<AggregateBinding> {
    (!call.is_ordered || call.result.is_integer())
        .then_some(AggregateBinding::Running { value, ignores_repeats: true })
}

fn extreme(op: Compare, parts: &mut dyn Parts, arg: Expr, ty: Type) -> Expr {
    let func = AggregateFunc::Extreme(op, parts.order());
    parts.add(func, arg, ty)
}

fn order_of(call: &Aggregate) -> (Compare, Collation) {
    let AggregateFunc::Extreme(op, collation) = call.func else { unreachable!("the aggregate compares") };
    (op, collation)
}

enum Best {
    Ints(BestInts),
    Floats(Vec<Option<f64>>),
    /// Numerics, for as long as they are all decimals of one scale.
    Decimals(BestInts, Option<u32>),
    Numerics(Vec<Option<Numeric>>),
    Texts(Vec<Option<Vec<u8>>>, Collation),
}

struct Extreme {
    op: Compare,
    best: Best,
}

fn start(call: &Aggregate) -> Box<dyn Accumulator> {
    let (op, collation) = order_of(call);
    let best = match call.ty {
        Type::Text => Best::Texts(Vec::new(), collation),
        Type::Numeric => Best::Decimals(BestInts::new(op), None),
        Type::Float4 | Type::Float8 => Best::Floats(Vec::new()),
        Type::Bool | Type::Int2 | Type::Int4 | Type::Int8 | Type::Date | Type::Timestamp => {
            Best::Ints(BestInts::new(op))
        }
    };
    Box::new(Extreme { op, best })
}

/// Keeps for each group the value that `beats` the others.
#[inline]
fn keep_best<T>(
    states: &mut Vec<Option<T>>,
    values: &Column,
    groups: Groups,
    value: impl Fn(usize) -> T,
    beats: impl Fn(usize, &T) -> bool,
) -> Result<()> {
    each_row(states, values, groups, |state, row| {
        if state.as_ref().is_none_or(|best| beats(row, best)) {
            *state = Some(value(row));
        }
        Ok(())
    })
}

/// With its bits flipped, the least integer is the greatest.
fn flip_for(op: Compare) -> i64 {
    if op == Compare::Gt { 0 } else { -1 }
}

struct BestInts {
    flip: i64,
    /// For each group, its greatest flipped value, or `i64::MIN` without one.
    greatest: Vec<i64>,
    /// Which groups have had that very value. It is empty until one does.
    has_least: Vec<bool>,
}

impl BestInts {
    fn new(op: Compare) -> Self {
        Self { flip: flip_for(op), greatest: Vec::new(), has_least: Vec::new() }
    }

    fn add(&mut self, ints: &Ints, valid: Option<&[u8]>, groups: Groups) {
        let flip = self.flip;
        self.greatest.resize(groups.count(), i64::MIN);
        if [ints.bounds.min, ints.bounds.max].contains(&(i64::MIN ^ flip)) {
            self.has_least.resize(groups.count(), false);
            for row in (0..ints.values.len()).filter(|&row| valid.is_none_or(|valid| valid[row] != 0)) {
                self.has_least[groups.of(row)] |= ints.values[row] ^ flip == i64::MIN;
            }
        }
        let flipped =
            |value: i64, valid: u8| std::hint::select_unpredictable(valid != 0, value ^ flip, i64::MIN);
        match valid {
            Some(valid) => groups.keep_greatest(&mut self.greatest, &simd::zip(&ints.values, valid, flipped)),
            None if flip == 0 => groups.keep_greatest(&mut self.greatest, &ints.values),
            None => groups.keep_greatest(&mut self.greatest, &simd::map(&ints.values, |value| !value)),
        }
    }

    fn column(&self, data: impl FnOnce(Vec<i64>) -> Data) -> Column {
        let mut valid = simd::map(&self.greatest, |value| u8::from(value != i64::MIN));
        simd::update(&mut valid, &self.has_least, |valid, has_least| valid | u8::from(has_least));
        let flip = self.flip;
        let values = simd::zip(&self.greatest, &valid, |value, valid| (value ^ flip) & -i64::from(valid));
        Column { data: data(values), valid: valid.contains(&0).then(|| valid.into()) }
    }
}

impl Accumulator for Extreme {
    fn update(&mut self, values: &Column, groups: Groups, env: &dyn Environment) -> Result<()> {
        let op = self.op;
        let flip = flip_for(op);
        match &mut self.best {
            Best::Ints(states) => {
                let ints = ordinals(values).expect("integers and booleans have ordinals");
                states.add(&ints, values.valid.as_deref(), groups);
                Ok(())
            }
            Best::Decimals(states, known)
                if let Data::Decimal(Decimals { units, scale, shown: None }) = &values.data
                    && known.is_none_or(|known| known == *scale) =>
            {
                *known = Some(*scale);
                states.add(units, values.valid.as_deref(), groups);
                Ok(())
            }
            Best::Decimals(states, scale) => {
                let known = states.column(|units| Data::decimals(units.into(), scale.unwrap_or(0)));
                let widen = |group| known.is_valid(group).then(|| known.numeric(group));
                self.best = Best::Numerics((0..known.len()).map(widen).collect());
                self.update(values, groups, env)
            }
            Best::Floats(states) => {
                let floats = values.floats();
                let sign = if op == Compare::Gt { 1.0 } else { -1.0 };
                // Most values lose by the processor's own comparison.
                let loses = |value: f64, best: f64| sign * value <= sign * best;
                let beats = |row: usize, best: &f64| {
                    !loses(floats[row], *best)
                        && op.holds(float_ordinal(floats[row]).cmp(&float_ordinal(*best)))
                };
                keep_best(states, values, groups, |row| floats[row], beats)
            }
            Best::Numerics(states)
                if let Data::Decimal(Decimals { units, scale, shown: None }) = &values.data =>
            {
                let units = &units.values[..];
                let beats = |row: usize, best: &Numeric| match best {
                    Numeric::Small { units: best, scale: own } if own == scale => {
                        i128::from(units[row] ^ flip) > best ^ i128::from(flip)
                    }
                    _ => op.holds(values.numeric(row).compare(best)),
                };
                keep_best(states, values, groups, |row| values.numeric(row), beats)
            }
            Best::Numerics(states) => {
                let beats = |row, best: &Numeric| match &values.data {
                    Data::Numeric(numerics) => op.holds(numerics[row].compare(best)),
                    _ => op.holds(values.numeric(row).compare(best)),
                };
                keep_best(states, values, groups, |row| values.numeric(row), beats)
            }
            Best::Texts(states, collation) => {
                let texts = values.texts();
                let beats = |row, best: &Vec<u8>| op.holds(collate(env, *collation, texts.get(row), best));
                keep_best(states, values, groups, |row| texts.get(row).to_vec(), beats)
            }
        }
    }

    fn finish(self: Box<Self>, _: &Column, ty: Type) -> Result<Column> {
        match self.best {
            Best::Ints(states) if ty == Type::Bool => {
                Ok(states.column(|values| Data::Bool(simd::map(&values, |it| it as u8).into())))
            }
            Best::Ints(states) => Ok(states.column(|values| Data::Int(values.into()))),
            Best::Floats(states) => column_of(states, || 0.0, |values| Ok(Data::Float(values.into()))),
            Best::Decimals(states, scale) => {
                Ok(states.column(|units| Data::decimals(units.into(), scale.unwrap_or(0))))
            }
            Best::Numerics(states) => {
                column_of(states, || Numeric::ZERO, |values| Ok(Data::numerics(values)))
            }
            Best::Texts(states, _) => column_of(states, Vec::new, |values| {
                let mut pool = PoolBuilder::default();
                values.iter().for_each(|text| _ = pool.push(text));
                Ok(Data::Text(Arc::new(pool.finish()?).into()))
            }),
        }
    }
}

fn over_frames(call: &Aggregate, values: &Column, frames: &[Span], env: &dyn Environment) -> Result<Column> {
    let (op, collation) = order_of(call);
    let ranks = env.ranks(values, collation)?;
    let best = |earlier: &u32, later: &u32| {
        if op.holds(ranks[*earlier as usize].cmp(&ranks[*later as usize])) { *earlier } else { *later }
    };
    let best = fold_spans(values.len(), frames, |row| values.is_valid(row).then_some(row as u32), best, env)?;
    Ok(values.take_or_null(&best.into_iter().map(|row| row.unwrap_or(NO_ROW)).collect::<Vec<_>>(), call.ty))
}
