//! Counts, sums and averages.

use offload_plan::interrupt::Paced;
use offload_plan::{
    Aggregate, AggregateFunc, Arith, DataError, Error, Expr, LogicalType, Numeric, Result, Type, Value,
};
use offload_vector::{Column, Data, Decimals, Flags, flagged_rows, simd};

use super::binding::{AggregateBinding, AggregateCall, AggregateSignature, Parts};
use super::descriptor::{Accumulator, AggregateKernel, Aggregator, Empty, Merging};
use super::frames::{fold_in_order, fold_spans, frame_totals};
use super::groups::Groups;
use super::states::{column_of, each_row};
use super::totals::Sum;
use crate::environment::{Environment, Span};
use crate::scalar::interval::{MAKE_INTERVAL, Part};
use crate::scalar::moments::AVERAGE;

pub static FAMILY: &[&Aggregator] = &[&COUNT, &SUM, &AVERAGE_SUM];

pub(super) static COUNT: Aggregator = Aggregator {
    name: "count",
    signatures: &[AggregateSignature {
        functions: "count() count(any)",
        bind: |_| Some(AggregateBinding::running(count)),
    }],
    empty: Empty::Zero,
    can_fail: false,
    heeds_order: |_| false,
    is_serial: |_| false,
    merging: |_| Merging::Associative,
    cost: 0.0,
    kernel: AggregateKernel::Running {
        start: |call| Box::new(Count { nulls: Vec::new(), counts_rows: *call == Aggregate::count_rows() }),
        merge: |_| AggregateFunc::Sum,
        over_frames: |_, values, frames, _| Ok(Data::Int(counts_over(values, frames).into()).into()),
    },
};

pub(super) static SUM: Aggregator = Aggregator {
    name: "sum",
    signatures: &[AggregateSignature {
        functions: "sum(int2) sum(int4) sum(int8) sum(float4) sum(float8) sum(numeric) sum(interval)",
        bind: |call| can_sum(call).then(|| AggregateBinding::running(sum)),
    }],
    empty: Empty::Null,
    can_fail: false,
    heeds_order: |call| call.ty.is_float(),
    is_serial: |_| false,
    merging: |_| Merging::Associative,
    cost: 0.0,
    kernel: AggregateKernel::Running {
        start: start_sum,
        merge: |_| AggregateFunc::Sum,
        over_frames: sums_over,
    },
};

/// Only the average of floats needs it. Any other is made from `SUM`.
pub(super) static AVERAGE_SUM: Aggregator = Aggregator {
    name: "sum",
    signatures: &[AggregateSignature {
        functions: "avg(int2) avg(int4) avg(int8) avg(float4) avg(float8) avg(numeric) avg(interval)",
        bind: |call| can_sum(call).then(|| AggregateBinding::running(average)),
    }],
    empty: Empty::Null,
    can_fail: false,
    heeds_order: |_| true,
    is_serial: |_| false,
    merging: |_| Merging::Associative,
    cost: 0.0,
    kernel: AggregateKernel::Running {
        start: start_sum,
        merge: |_| AggregateFunc::Sum,
        over_frames: sums_over,
    },
};

/// PostgreSQL's average also sums squared deviations, which may overflow for values beyond this.
pub const MAX_AVERAGED: f64 = 1e140;

/// DISTINCT sorts too, and the order shows in the last digits of a float. The parts of an interval are summed apart,
/// and each would have its own idea of distinct values.
fn can_sum(call: &AggregateCall) -> bool {
    if call.result.is_float() {
        !call.is_ordered && !call.is_distinct
    } else {
        !(call.result == LogicalType::Interval && call.is_distinct)
    }
}

pub(super) fn count(parts: &mut dyn Parts, arg: Expr, _: Type) -> Expr {
    parts.add(AggregateFunc::Count, arg, Type::Int8)
}

pub(super) fn sum(parts: &mut dyn Parts, arg: Expr, ty: Type) -> Expr {
    match arg.ty {
        Type::Text => {
            let total = |part: Part| parts.add(AggregateFunc::Sum, part.of(arg.clone()), Type::Int8);
            Expr::call(MAKE_INTERVAL.func(), [Part::Months, Part::Days, Part::Micros].map(total).into(), ty)
        }
        Type::Int2 | Type::Int4 => parts.add(AggregateFunc::Sum, arg, Type::Int8).cast(ty),
        _ => parts.add(AggregateFunc::Sum, arg.cast(ty), ty),
    }
}

/// Over no rows the sum is null, which spares the division.
fn average(parts: &mut dyn Parts, arg: Expr, ty: Type) -> Expr {
    let count = count(parts, arg.clone(), Type::Int8);
    let total = if ty.is_float() {
        parts.add(AggregateFunc::AverageSum, arg.cast(ty), ty)
    } else {
        sum(parts, arg, ty)
    };
    match ty {
        Type::Text => parts.divide_interval(total, count.cast(Type::Float8)),
        Type::Numeric => Expr::call(AVERAGE.func(), vec![total, count], ty),
        _ => total.arith(Arith::Divide, count.cast(ty)),
    }
}

/// Counts the nulls, to subtract them from the group's rows.
struct Count {
    nulls: Vec<i64>,
    counts_rows: bool,
}

impl Accumulator for Count {
    fn update(&mut self, values: &Column, groups: Groups, _: &dyn Environment) -> Result<()> {
        if let Some(valid) = values.valid.as_ref().filter(|_| !self.counts_rows) {
            self.nulls.resize(groups.count(), 0);
            let nulls = |rows: std::ops::Range<usize>| {
                simd::reduce(&valid[rows], 0, |nulls, valid| nulls + u32::from(valid ^ 1))
            };
            if !groups.by_runs(valid.len(), |group, rows| self.nulls[group] += i64::from(nulls(rows))) {
                flagged_rows(valid, false)
                    .into_iter()
                    .for_each(|row| self.nulls[groups.of(row as usize)] += 1);
            }
        }
        Ok(())
    }

    fn finish(self: Box<Self>, sizes: &Column, _: Type) -> Result<Column> {
        if self.nulls.is_empty() {
            return Ok(sizes.clone());
        }
        let mut counts = sizes.ints().values.to_vec();
        simd::update(&mut counts, &self.nulls, |rows, nulls| rows - nulls);
        Ok(Data::Int(counts.into()).into())
    }
}

struct FloatSum {
    totals: Vec<Option<f64>>,
    is_single: bool,
    is_average: bool,
}

impl Accumulator for FloatSum {
    fn update(&mut self, values: &Column, groups: Groups, _: &dyn Environment) -> Result<()> {
        let Self { is_single, is_average, .. } = *self;
        let floats = values.floats();
        each_row(&mut self.totals, values, groups, |total, row| {
            let before = total.unwrap_or(if is_average { 0.0 } else { -0.0 });
            let value = floats[row];
            let after = if is_single { ((before + value) as f32).into() } else { before + value };
            if is_average && value.abs() > MAX_AVERAGED && value.is_finite() {
                return Err(Error::Unsupported("a value is too large to average safely".into()));
            }
            if after.is_infinite() && before.is_finite() && value.is_finite() {
                return Err(DataError::OutOfRange(Type::Float8).into());
            }
            *total = Some(after);
            Ok(())
        })
    }

    fn finish(self: Box<Self>, _: &Column, _: Type) -> Result<Column> {
        column_of(self.totals, || 0.0, |values| Ok(Data::Float(values.into())))
    }
}

fn start_sum(call: &Aggregate) -> Box<dyn Accumulator> {
    if !call.ty.is_float() {
        return Box::new(Sum::default());
    }
    Box::new(FloatSum {
        totals: Vec::new(),
        is_single: call.ty == Type::Float4,
        is_average: call.func == AggregateFunc::AverageSum,
    })
}

fn counts_over(values: &Column, frames: &[Span]) -> Vec<i64> {
    match values.valid.as_ref().filter(|valid| valid.contains(&0)) {
        Some(valid) => frame_totals(valid.iter().map(|valid| (*valid).into()), frames),
        None => frames.iter().paced().map(|frame| frame.iter().map(|part| part.len() as i64).sum()).collect(),
    }
}

fn sums_over(call: &Aggregate, values: &Column, frames: &[Span], env: &dyn Environment) -> Result<Column> {
    let rows = values.len();
    let valid = Some(counts_over(values, frames).iter().map(|&count| u8::from(count > 0)).collect::<Flags>());
    let data = match &values.data {
        Data::Int(units) | Data::Decimal(Decimals { units, shown: None, .. })
            if units.bounds.magnitude().saturating_mul(rows as u64) < i64::MAX as u64 =>
        {
            let sums = frame_totals(
                (0..rows).map(|row| units.values[row] * i64::from(values.is_valid(row))),
                frames,
            )
            .into();
            if let Data::Decimal(decimals) = &values.data {
                Data::decimals(sums, decimals.scale)
            } else {
                Data::Int(sums)
            }
        }
        Data::Float(floats) => {
            // An average starts from +0, and PostgreSQL's fails where the squares that it also sums overflow.
            let is_average = call.func == AggregateFunc::AverageSum;
            let most = if is_average {
                MAX_AVERAGED
            } else if call.ty == Type::Float4 {
                f32::MAX.into()
            } else {
                f64::MAX
            } / rows as f64;
            if (0..rows)
                .any(|row| values.is_valid(row) && floats[row].is_finite() && floats[row].abs() > most)
            {
                return Err(DataError::OutOfRange(Type::Float8).into());
            }
            let value =
                |row: usize| values.is_valid(row).then(|| floats[row] + if is_average { 0.0 } else { -0.0 });
            let add =
                |a: &f64, b: &f64| if call.ty == Type::Float4 { f64::from((a + b) as f32) } else { a + b };
            Data::Float(
                fold_in_order(frames, value, add, env)?.into_iter().map(Option::unwrap_or_default).collect(),
            )
        }
        _ => {
            let value = |row| match values.value(row) {
                Value::Int(value) => Some(Numeric::from(value)),
                Value::Numeric(value) => Some(value),
                _ => None,
            };
            let sums = fold_spans(rows, frames, value, Numeric::plus, env)?
                .into_iter()
                .paced()
                .map(|sum| sum.unwrap_or(Numeric::ZERO));
            match call.ty {
                Type::Numeric => Data::numerics(sums.map(Numeric::storable).collect::<Result<_, _>>()?),
                ty => Data::Int(sums.map(|sum| sum.to_integer(ty)).collect::<Result<Vec<_>, _>>()?.into()),
            }
        }
    };
    Ok(Column { data, valid })
}
