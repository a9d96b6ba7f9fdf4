//! Variance, covariance and regression of floats, by the updates of Youngs and Cramer that PostgreSQL uses.

use offload_plan::{Error, Moment, Result, Type, Value};
use offload_vector::{Batch, Column};

use super::fold::fold_in_order;
use crate::Span;
use crate::scheduler::Worker;

/// Squares of larger values can overflow, at a point that depends on the order of the rows.
const MAX_VALUE: f64 = 1e140;

/// The sums of x and y, and of the products of their deviations: xx, yy and xy.
#[derive(Clone, Copy)]
struct Sums {
    n: f64,
    sums: [f64; 2],
    products: [f64; 3],
}

const PAIRS: [(usize, usize); 3] = [(0, 0), (1, 1), (0, 1)];

impl Sums {
    fn of(sums: [f64; 2]) -> Self {
        let products =
            PAIRS.map(|(a, b)| if sums[a].is_finite() && sums[b].is_finite() { 0.0 } else { f64::NAN });
        Self { n: 1.0, sums: sums.map(|value| value + 0.0), products }
    }

    /// `other` is one row.
    fn plus(&self, other: &Self, is_univariate: bool) -> Self {
        let (n, sums) = (self.n + other.n, [0, 1].map(|i| self.sums[i] + other.sums[i]));
        let products = [0, 1, 2].map(|pair| {
            let (a, b) = PAIRS[pair];
            let product = (other.sums[a] * n - sums[a]) * (other.sums[b] * n - sums[b]);
            let added = if is_univariate { product / (n * self.n) } else { product * (1.0 / (n * self.n)) };
            self.products[pair] + other.products[pair] + added
        });
        Self { n, sums, products }
    }

    fn result(self, moment: Moment) -> Option<f64> {
        let (Self { n, sums: [x, y], products: [xx, yy, xy] }, nonzero) =
            (self, |value: f64| (value != 0.0).then_some(value));
        let degrees = |is_sample: bool| nonzero(n - f64::from(u8::from(is_sample)));
        Some(match moment {
            Moment::Variance(is_sample) => xx / degrees(is_sample)?,
            Moment::Deviation(is_sample) => (xx / degrees(is_sample)?).sqrt(),
            Moment::Covariance(is_sample) => xy / degrees(is_sample)?,
            Moment::Correlation => xy / (nonzero(xx)? * nonzero(yy)?).sqrt(),
            Moment::Slope => xy / nonzero(xx)?,
            Moment::Intercept => (y - x * xy / nonzero(xx)?) / n,
            Moment::Determination => {
                nonzero(xx).map(|xx| if yy == 0.0 { 1.0 } else { xy * xy / (xx * yy) })?
            }
        })
    }
}

/// `args` has no nulls.
pub fn compute(moment: Moment, args: &Batch, spans: &[Span], worker: &Worker) -> Result<Column> {
    let (y, x) = (args.columns[0].floats(), args.columns[args.columns.len() - 1].floats());
    if x.iter().chain(y).any(|value| value.is_finite() && value.abs() > MAX_VALUE) {
        return Err(Error::Doubt("a value is too large for its square to be summed"));
    }
    let plus = |a: &Sums, b: &Sums| a.plus(b, args.columns.len() == 1);
    let folded = fold_in_order(spans, |row| Some(Sums::of([x[row], y[row]])), plus, worker)?;
    let value =
        |sums: Option<Sums>| sums.and_then(|sums| sums.result(moment)).map_or(Value::Null, Value::Float);
    Column::from_values(folded.into_iter().map(value).collect::<Vec<_>>().iter(), Type::Float8)
}
