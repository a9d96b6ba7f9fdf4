//! The state of one aggregate for every group.

use std::sync::Arc;

use offload_plan::{
    Aggregate, AggregateFunc, Collation, Compare, DataError, Error, MAX_AVERAGED, Numeric, Result, Type,
};
use offload_vector::hash::{float_ordinal, ordinals};
use offload_vector::{Bounds, Column, Data, PoolBuilder, simd};

use super::exact::ExactSum;
use super::sum::{Sum, add_by_group, group_of};
use crate::scheduler::Worker;

pub enum Accumulator {
    CountRows,
    /// Counts the nulls, to subtract them from the group's rows.
    Count(Vec<i64>),
    Sum(Sum),
    ExactSum(ExactSum),
    FloatSum {
        totals: Vec<Option<f64>>,
        single: bool,
        average: bool,
    },
    Extreme(Compare, Best),
}

pub enum Best {
    Ints(Vec<Option<i64>>),
    Floats(Vec<Option<f64>>),
    Numerics(Vec<Option<Numeric>>),
    Texts(Vec<Option<Vec<u8>>>, Collation),
}

/// Calls `update` with the state of its group for each row that is not null.
#[inline]
fn each_row<T>(
    states: &mut Vec<Option<T>>,
    (values, ids, groups): (&Column, &[u32], usize),
    mut update: impl FnMut(&mut Option<T>, usize) -> Result<()>,
) -> Result<()> {
    states.resize_with(groups, || None);
    (0..values.len())
        .filter(|&row| values.is_valid(row))
        .try_for_each(|row| update(&mut states[group_of(ids, row)], row))
}

/// Keeps for each group the value that `beats` the others.
#[inline]
fn keep_best<T>(
    states: &mut Vec<Option<T>>,
    input: (&Column, &[u32], usize),
    value: impl Fn(usize) -> T,
    beats: impl Fn(usize, &T) -> bool,
) -> Result<()> {
    each_row(states, input, |state, row| {
        if state.as_ref().is_none_or(|best| beats(row, best)) {
            *state = Some(value(row));
        }
        Ok(())
    })
}

fn column_of<T>(
    states: Vec<Option<T>>,
    filler: impl Fn() -> T,
    data: impl FnOnce(Vec<T>) -> Result<Data>,
) -> Result<Column> {
    let valid = states
        .iter()
        .any(Option::is_none)
        .then(|| states.iter().map(|state| u8::from(state.is_some())).collect());
    Ok(Column { data: data(states.into_iter().map(|state| state.unwrap_or_else(&filler)).collect())?, valid })
}

impl Accumulator {
    pub fn new(call: &Aggregate) -> Self {
        match (call.func, call.ty) {
            _ if *call == Aggregate::count_rows() => Self::CountRows,
            (AggregateFunc::Count, _) => Self::Count(Vec::new()),
            (AggregateFunc::ExactSum { limit }, _) => Self::ExactSum(ExactSum::new(limit)),
            (AggregateFunc::Extreme(op, collation), Type::Text) => {
                Self::Extreme(op, Best::Texts(Vec::new(), collation))
            }
            (AggregateFunc::Extreme(op, _), Type::Numeric) => Self::Extreme(op, Best::Numerics(Vec::new())),
            (AggregateFunc::Extreme(op, _), Type::Float4 | Type::Float8) => {
                Self::Extreme(op, Best::Floats(Vec::new()))
            }
            (AggregateFunc::Extreme(op, _), _) => Self::Extreme(op, Best::Ints(Vec::new())),
            (func, ty @ (Type::Float4 | Type::Float8)) => Self::FloatSum {
                totals: Vec::new(),
                single: ty == Type::Float4,
                average: func == AggregateFunc::AverageSum,
            },
            _ => Self::Sum(Sum::default()),
        }
    }

    pub fn add(&mut self, values: &Column, ids: &[u32], groups: usize, worker: &Worker) -> Result<()> {
        let input = (values, ids, groups);
        match self {
            Self::CountRows => {}
            Self::Count(nulls) => {
                if let Some(valid) = &values.valid {
                    nulls.resize(groups, 0);
                    add_by_group(nulls, ids, valid.iter().map(|&valid| i64::from(valid ^ 1)));
                }
            }
            Self::Sum(sum) => sum.add(values, ids, groups),
            Self::ExactSum(sum) => sum.add(values, ids, groups)?,
            &mut Self::FloatSum { ref mut totals, single, average } => {
                let floats = values.floats();
                each_row(totals, input, |total, row| {
                    let (before, value) = (total.unwrap_or(if average { 0.0 } else { -0.0 }), floats[row]);
                    let after = if single { ((before + value) as f32).into() } else { before + value };
                    if average && value.abs() > MAX_AVERAGED && value.is_finite() {
                        return Err(Error::Unsupported("a value is too large to average safely".into()));
                    }
                    if after.is_infinite() && before.is_finite() && value.is_finite() {
                        return Err(DataError::OutOfRange(Type::Float8).into());
                    }
                    *total = Some(after);
                    Ok(())
                })?;
            }
            &mut Self::Extreme(op, ref mut best) => match best {
                Best::Ints(states) => {
                    let ints = ordinals(values).expect("integers and booleans have ordinals").values;
                    if groups == 1 && values.valid.is_none() {
                        let bounds = Bounds::of(&ints);
                        let best = if op == Compare::Gt { bounds.max } else { bounds.min };
                        return keep_best(
                            states,
                            (&values.slice(0, 1), &[], 1),
                            |_| best,
                            |_, old| op.holds(best.cmp(old)),
                        );
                    }
                    keep_best(states, input, |row| ints[row], |row, best| op.holds(ints[row].cmp(best)))?;
                }
                Best::Floats(states) => {
                    let floats = values.floats();
                    let beats = |row: usize, best: &f64| {
                        op.holds(float_ordinal(floats[row]).cmp(&float_ordinal(*best)))
                    };
                    keep_best(states, input, |row| floats[row], beats)?;
                }
                Best::Numerics(states) => {
                    keep_best(
                        states,
                        input,
                        |row| values.numeric(row),
                        |row, best| op.holds(values.numeric(row).compare(best)),
                    )?;
                }
                Best::Texts(states, collation) => {
                    let texts = values.texts();
                    let beats =
                        |row, best: &Vec<u8>| op.holds(worker.collate(*collation, texts.get(row), best));
                    keep_best(states, input, |row| texts.get(row).to_vec(), beats)?;
                }
            },
        }
        Ok(())
    }

    /// `sizes` has the count of rows in each group.
    pub fn finish(self, sizes: &Column, ty: Type) -> Result<Column> {
        match self {
            Self::CountRows => Ok(sizes.clone()),
            Self::Count(nulls) if nulls.is_empty() => Ok(sizes.clone()),
            Self::Count(nulls) => {
                let mut counts = sizes.ints().values.to_vec();
                simd::update(&mut counts, &nulls, |rows, nulls| rows - nulls);
                Ok(Data::Int(counts.into()).into())
            }
            Self::Sum(sum) => sum.finish(ty),
            Self::ExactSum(sum) => sum.finish(),
            Self::FloatSum { totals: states, .. } | Self::Extreme(_, Best::Floats(states)) => {
                column_of(states, || 0.0, |values| Ok(Data::Float(values.into())))
            }
            Self::Extreme(_, Best::Ints(states)) => column_of(
                states,
                || 0,
                |values| {
                    Ok(if ty == Type::Bool {
                        Data::Bool(simd::map(&values, |value| value as u8).into())
                    } else {
                        Data::Int(values.into())
                    })
                },
            ),
            Self::Extreme(_, Best::Numerics(states)) => {
                column_of(states, || Numeric::ZERO, |values| Ok(Data::numerics(values)))
            }
            Self::Extreme(_, Best::Texts(states, _)) => column_of(states, Vec::new, |values| {
                let mut pool = PoolBuilder::default();
                values.iter().for_each(|text| _ = pool.push(text));
                Ok(Data::Text(Arc::new(pool.finish()?).into()))
            }),
        }
    }
}
