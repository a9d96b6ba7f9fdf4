//! Aggregates that are linear in their state: each row does `S = A*S + B`, or sets S.
//!
//! Wherever PostgreSQL's own steps might overflow, underflow or round, this gives up and leaves it to them.

use offload_plan::{Aggregate, AggregateFunc, Arith, DataError, Fold, Numeric, Result, Type};
use offload_vector::{Batch, Column, Data};

use super::descriptor::{AggregateKernel, Aggregator, Empty, GroupCache, KEEP_ROW, Lists, Merging};
use crate::environment::{Environment, Span};

pub static FAMILY: &[&Aggregator] = &[&LINEAR];

/// The translator recognises it in the definition of a user's aggregate.
pub(super) static LINEAR: Aggregator = Aggregator {
    name: "linear_fold",
    signatures: &[],
    empty: Empty::Null,
    can_fail: true,
    heeds_order: |_| true,
    is_serial: |_| false,
    merging,
    cost: KEEP_ROW,
    kernel: AggregateKernel::Holistic(compute),
};

/// The places of the arguments. The bounds are there only for an integer state.
const A: usize = 0;
const B: usize = 1;
const FIRST: usize = 2;
const INITIAL: usize = 3;
const BOUNDS: [usize; 2] = [4, 5];

/// A float of a user's function stays within these magnitudes, or is 0.
const SAFE: std::ops::Range<f64> = 1e-100..1e100;
/// Near its greatest scale, PostgreSQL rounds a product.
const MAX_SCALE: u32 = 8000;
const DOUBT: DataError = DataError::OutOfRange(Type::Float8);

trait Number: Clone {
    const ZERO: Self;

    fn of(column: &Column, row: usize) -> Self;
    fn is_safe(&self, fold: Fold) -> bool;
    fn times(&self, other: &Self) -> Result<Self>;
    fn plus(&self, other: &Self) -> Self;
    /// Whether steps with this factor can be merged without amplifying their rounding errors, or underflowing.
    fn is_mergeable(&self) -> bool;
}

impl Number for f64 {
    const ZERO: Self = 0.0;

    fn of(column: &Column, row: usize) -> Self {
        column.floats()[row]
    }

    fn is_safe(&self, fold: Fold) -> bool {
        if matches!(fold, Fold::Plain | Fold::Average) {
            self.is_finite()
        } else {
            *self == 0.0 || SAFE.contains(&self.abs())
        }
    }

    fn times(&self, other: &Self) -> Result<Self> {
        Ok(self * other)
    }

    fn plus(&self, other: &Self) -> Self {
        self + other
    }

    fn is_mergeable(&self) -> bool {
        *self == 0.0 || (SAFE.start..=1.0).contains(&self.abs())
    }
}

impl Number for Numeric {
    const ZERO: Self = Self::ZERO;

    fn of(column: &Column, row: usize) -> Self {
        column.numeric(row)
    }

    fn is_safe(&self, _: Fold) -> bool {
        self.is_finite() && self.scale() < MAX_SCALE
    }

    fn times(&self, other: &Self) -> Result<Self> {
        Ok(self.apply(Arith::Multiply, other)?)
    }

    fn plus(&self, other: &Self) -> Self {
        self.plus(other)
    }

    fn is_mergeable(&self) -> bool {
        true
    }
}

/// A and B. Without A, it sets the state.
#[derive(Clone)]
struct Step<T>(Option<T>, T);

impl<T: Number> Step<T> {
    /// The one step that has the effect of `self` and then `next`.
    fn then(&self, next: &Self, fold: Fold) -> Result<Self> {
        let Some(factor) = &next.0 else { return Ok(next.clone()) };
        let step = Self(
            self.0.as_ref().map(|own| factor.times(own)).transpose()?,
            factor.times(&self.1)?.plus(&next.1),
        );
        if step.1.is_safe(fold) { Ok(step) } else { Err(DOUBT.into()) }
    }

    fn is_mergeable(&self) -> bool {
        self.0.as_ref().is_none_or(T::is_mergeable)
    }
}

/// Each with its group.
type Steps<T> = Vec<(Step<T>, usize)>;

/// Each row's step, and whether each group ends with a state. Whether a state is null depends on the
/// rows alone, so it is settled here.
fn steps<T: Number>(fold: Fold, restarts: bool, args: &Batch, spans: &[Span]) -> Result<(Steps<T>, Vec<u8>)> {
    let value = |at: usize, row: usize| {
        let value = args.columns[at].is_valid(row).then(|| T::of(&args.columns[at], row));
        if value.as_ref().is_none_or(|value| value.is_safe(fold)) { Ok(value) } else { Err(DOUBT) }
    };
    let mut steps = Vec::with_capacity(args.rows);
    let mut valid = Vec::with_capacity(spans.len());
    for (group, [rows, ..]) in spans.iter().enumerate() {
        let mut has_state = false;
        for row in rows.start as usize..rows.end as usize {
            let is_first = row == rows.start as usize;
            let initial = if is_first { value(INITIAL, row)? } else { None };
            let step = match (has_state || initial.is_some(), value(A, row)?.zip(value(B, row)?)) {
                (true, form) => form.map(|(a, b)| Step(Some(a), b)),
                (false, _) => {
                    value(FIRST, row)?.filter(|_| is_first || restarts).map(|first| Step(None, first))
                }
            };
            has_state = step.is_some();
            let step = step.unwrap_or(Step(None, T::ZERO));
            steps.push((
                initial.map_or(Ok(step.clone()), |initial| Step(None, initial).then(&step, fold))?,
                group,
            ));
        }
        valid.push(u8::from(has_state));
    }
    Ok((steps, valid))
}

fn states<T: Number>(
    fold: Fold,
    steps: &[(Step<T>, usize)],
    groups: usize,
    cache: Option<(&mut dyn GroupCache, Vec<u32>)>,
    env: &dyn Environment,
) -> Result<Vec<T>> {
    let mut store = vec![Step(None, T::ZERO); groups];
    let mut merge = |group: usize, step: &Step<T>| {
        store[group] = store[group].then(step, fold)?;
        env.check()
    };
    match cache {
        None => steps.iter().try_for_each(|(step, group)| merge(*group, step))?,
        Some((cache, order)) => {
            // What each group's rows have done since it entered the cache.
            let mut cached = vec![None::<Step<T>>; groups];
            let mut rows_out = 0;
            let mut evict = |cached: &mut [Option<Step<T>>], group: usize| {
                rows_out += usize::from(cached[group].is_some());
                cached[group].take().map_or(Ok(()), |step| merge(group, &step))
            };
            for (step, group) in order.iter().map(|row| &steps[*row as usize]) {
                cache.visit(*group).map_or(Ok(()), |evicted| evict(&mut cached, evicted))?;
                if !(step.is_mergeable() && cached[*group].as_ref().is_none_or(Step::is_mergeable)) {
                    evict(&mut cached, *group)?;
                }
                cached[*group] =
                    Some(cached[*group].as_ref().map_or(Ok(step.clone()), |it| it.then(step, fold))?);
                env.check()?;
            }
            (0..groups).try_for_each(|group| evict(&mut cached, group))?;
            cache.report(steps.len(), rows_out);
        }
    }
    Ok(store.into_iter().map(|step| step.1).collect())
}

/// Fails unless every step of an integer state is exact as a float, and within its type.
fn check_bounds(ty: Type, args: &Batch, spans: &[Span]) -> Result<()> {
    let value = |at: usize, row: u32| {
        if args.columns[at].is_valid(row as usize) {
            args.columns[at].floats()[row as usize].abs()
        } else {
            0.0
        }
    };
    let limit = (ty.limits().1 as f64).min((1u64 << 52) as f64);
    for [rows, ..] in spans.iter().filter(|[rows, ..]| !rows.is_empty()) {
        let mut bound = value(INITIAL, rows.start);
        for row in rows.clone() {
            let has_nulls = BOUNDS.iter().any(|at| !args.columns[*at].is_valid(row as usize));
            bound = (value(BOUNDS[0], row) * bound + value(BOUNDS[1], row)).max(value(FIRST, row));
            // A step that ends in a null may still overflow on its way.
            if bound > limit || has_nulls {
                return Err(DOUBT.into());
            }
        }
    }
    Ok(())
}

/// The state after each span, as a float unless it is a numeric. The spans are in order and cover all rows.
fn compute(Lists { call, ref args, ref spans, cache, env }: Lists) -> Result<Column> {
    let AggregateFunc::Linear { fold, restarts } = call.func else { unreachable!("the aggregate is linear") };
    if fold == Fold::Numeric {
        let (steps, valid) = steps::<Numeric>(fold, restarts, args, spans)?;
        let data = Data::numerics(states(fold, &steps, spans.len(), cache, env)?);
        return Ok(Column { data, valid: Some(valid.into()) });
    }
    match fold {
        Fold::Integer(ty) => check_bounds(ty, args, spans)?,
        Fold::Average
            if args.rows > 0 && !args.columns[A].floats().iter().all(|a| (0.0..=1.0).contains(a)) =>
        {
            return Err(DOUBT.into());
        }
        _ => {}
    }
    let (steps, valid) = steps::<f64>(fold, restarts, args, spans)?;
    Ok(Column {
        data: Data::Float(states(fold, &steps, spans.len(), cache, env)?.into()),
        valid: Some(valid.into()),
    })
}

fn merging(call: &Aggregate) -> Merging {
    match call.func {
        AggregateFunc::Linear { fold: Fold::Float, .. } if !call.order.is_empty() => {
            Merging::Impossible("merged steps would round differently from the order that the query fixes")
        }
        _ => Merging::LinearInState,
    }
}
