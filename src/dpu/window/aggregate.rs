//! Aggregates over frames.

use offload_plan::interrupt::Paced;
use offload_plan::{Aggregate, AggregateFunc, Compare, DataError, Numeric, Result, Type, Value};
use offload_vector::{Batch, Column, Data, Decimals, Flags, NO_ROW};

use crate::listed::fold::{fold_in_order, fold_spans};
use crate::ranking::sort_ordinals;
use crate::scheduler::Worker;
use crate::{Span, listed};

/// The sum over each frame, from running totals. No total may overflow.
fn totals(values: impl Iterator<Item = i64>, frames: &[Span]) -> Vec<i64> {
    let running: Vec<i64> = [0]
        .into_iter()
        .chain(values.paced())
        .scan(0, |total, value| Some(*total + value).inspect(|new| *total = *new))
        .collect();
    let sum = |frame: &Span| {
        frame.iter().map(|part| running[part.end as usize] - running[part.start as usize]).sum()
    };
    frames.iter().paced().map(sum).collect()
}

fn sum(
    call: &Aggregate,
    values: &Column,
    frames: &[Span],
    counts: &[i64],
    worker: &Worker,
) -> Result<Column> {
    let (rows, valid) =
        (values.len(), Some(counts.iter().map(|&count| u8::from(count > 0)).collect::<Flags>()));
    let data = match &values.data {
        Data::Int(units) | Data::Decimal(Decimals { units, shown: None, .. })
            if units.bounds.magnitude().saturating_mul(rows as u64) < i64::MAX as u64 =>
        {
            let sums =
                totals((0..rows).map(|row| units.values[row] * i64::from(values.is_valid(row))), frames)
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
                1e140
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
                fold_in_order(frames, value, add, worker)?
                    .into_iter()
                    .map(Option::unwrap_or_default)
                    .collect(),
            )
        }
        _ => {
            let value = |row| match values.value(row) {
                Value::Int(value) => Some(Numeric::from(value)),
                Value::Numeric(value) => Some(value),
                _ => None,
            };
            let sums = fold_spans(rows, frames, value, Numeric::plus, worker)?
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

/// The value of an aggregate, whose expressions are columns of `rows`, for each frame.
pub fn compute(call: &Aggregate, rows: &Batch, frames: &[Span], worker: &Worker) -> Result<Column> {
    let values = rows.column(&call.arg);
    let counts = || totals((0..rows.rows).map(|row| values.is_valid(row).into()), frames);
    match call.func {
        AggregateFunc::Count => Ok(Data::Int(counts().into()).into()),
        AggregateFunc::Sum | AggregateFunc::AverageSum => sum(call, values, frames, &counts(), worker),
        AggregateFunc::ExactSum { .. } => unreachable!("only a grouping has an exact sum"),
        AggregateFunc::Extreme(op, collation) => {
            let ranks = sort_ordinals(values, collation, worker)?;
            let beats = |a: u32, b: u32| {
                (ranks[a as usize] > ranks[b as usize]) == (op == Compare::Gt)
                    && ranks[a as usize] != ranks[b as usize]
            };
            let best = |earlier: &u32, later: &u32| if beats(*earlier, *later) { *earlier } else { *later };
            let best = fold_spans(
                rows.rows,
                frames,
                |row| values.is_valid(row).then_some(row as u32),
                best,
                worker,
            )?;
            Ok(values.take_or_null(
                &best.into_iter().map(|row| row.unwrap_or(NO_ROW)).collect::<Vec<_>>(),
                call.ty,
            ))
        }
        AggregateFunc::Listed(_) => listed::compute(
            call,
            rows,
            (&(0..rows.rows as u32).collect::<Vec<_>>(), &|_, _| false),
            frames,
            None,
            worker,
        ),
    }
}
