//! Variances and their kin, from the moments of the parts of a group.

use offload_plan::{Error, Numeric, Result, Type, Value};
use offload_vector::Column;

use super::binding::AggregateBinding;
use super::descriptor::{AggregateKernel, Aggregator, Empty, KEEP_ROW, Lists};
use super::statistics::{MAX_SCALE_OF_SQUARED, MAX_VALUE, NOT_LINEAR, PAIRS, Sums, statistic};
use crate::environment::Span;
use crate::scalar::moments::variance;

pub static FAMILY: &[&Aggregator] = &[&EXACT, &FLOAT];

/// Of each part's count, sum and sum of squares.
static EXACT: Aggregator = Aggregator {
    name: "pooled",
    signatures: &[],
    empty: Empty::Null,
    can_fail: true,
    heeds_order: |_| false,
    is_serial: |_| false,
    merging: |_| NOT_LINEAR,
    cost: KEEP_ROW,
    kernel: AggregateKernel::Holistic(exact),
};

/// Of each part's count, its sums of x and y, their variances and their covariance, all for a population.
static FLOAT: Aggregator = Aggregator {
    name: "pooled",
    signatures: &[],
    empty: Empty::Null,
    can_fail: true,
    heeds_order: |_| true,
    is_serial: |_| false,
    merging: |_| NOT_LINEAR,
    cost: KEEP_ROW,
    kernel: AggregateKernel::Holistic(float),
};

/// For the aggregate of PostgreSQL's with that name. A part without a sum has no rows.
pub fn binding(name: &str, is_exact: bool) -> Option<AggregateBinding> {
    statistic(name.as_bytes())?;
    let func = if is_exact { EXACT.func() } else { FLOAT.func() };
    Some(AggregateBinding::Holistic {
        func,
        direct: vec![Value::Text(name.into())],
        strict_args: 2,
        conversion: None,
    })
}

fn name_of<'a>(lists: &Lists<'a>) -> &'a [u8] {
    let [Value::Text(name)] = &lists.call.direct[..] else { unreachable!("the binding gives a name") };
    name
}

fn rows_of(span: &Span) -> impl Iterator<Item = usize> {
    span.iter().cloned().flatten().map(|row| row as usize)
}

fn exact(lists: Lists) -> Result<Column> {
    let name = name_of(&lists);
    let columns = &lists.args.columns;
    let mut values = Vec::with_capacity(lists.spans.len());
    for span in &lists.spans {
        offload_plan::interrupt::check();
        let rows = || rows_of(span);
        let count: i64 = rows().map(|row| columns[0].ints().values[row]).sum();
        let [total, squares] =
            [1, 2].map(|at| rows().fold(Numeric::ZERO, |sum, row| sum.plus(&columns[at].numeric(row))));
        if i64::from(total.scale()) > MAX_SCALE_OF_SQUARED {
            return Err(Error::Doubt("a value has too many digits for its square to be summed"));
        }
        let degrees = count - i64::from(!name.ends_with(b"_pop"));
        let spread = (degrees > 0).then(|| variance(count, degrees, &total, &squares)).transpose()?;
        let result = spread.map(|spread| if name.starts_with(b"stddev") { spread.sqrt() } else { spread });
        values.push(result.map_or(Value::Null, Value::Numeric));
    }
    Column::from_values(values.iter(), Type::Numeric)
}

/// As PostgreSQL combines the states of its parallel workers.
fn combined(a: Sums, b: Sums) -> Sums {
    let n = a.n + b.n;
    let gap = |at: usize| a.sums[at] / a.n - b.sums[at] / b.n;
    let products = [0, 1, 2].map(|pair| {
        a.products[pair] + b.products[pair] + a.n * b.n * gap(PAIRS[pair].0) * gap(PAIRS[pair].1) / n
    });
    Sums { n, sums: [0, 1].map(|at| a.sums[at] + b.sums[at]), products }
}

fn float(lists: Lists) -> Result<Column> {
    let result = statistic(name_of(&lists)).expect("the binding has checked the name");
    let columns = &lists.args.columns;
    if columns[1..3].iter().flat_map(Column::floats).any(|sum| sum.is_finite() && sum.abs() > MAX_VALUE) {
        return Err(Error::Doubt("a value is too large for its square to be summed"));
    }
    let part = |row: usize| {
        let n = columns[0].ints().values[row] as f64;
        Sums {
            n,
            sums: [1, 2].map(|at| columns[at].floats()[row] + 0.0),
            products: [3, 4, 5].map(|at| columns[at].floats()[row] * n),
        }
    };
    let value = |span: &Span| {
        offload_plan::interrupt::check();
        rows_of(span).map(part).reduce(combined).and_then(result).map_or(Value::Null, Value::Float)
    };
    Column::from_values(lists.spans.iter().map(value).collect::<Vec<_>>().iter(), Type::Float8)
}
