//! Variance, covariance and regression.
//!
//! Of floats they follow the updates of Youngs and Cramer, as in PostgreSQL. Of exact numbers they come from sums.

use offload_plan::{Arith, Compare, Error, Expr, Func, Result, Type, Value};
use offload_vector::Column;

use super::binding::{AggregateBinding, AggregateCall, AggregateSignature, Parts};
use super::descriptor::{AggregateKernel, Aggregator, Empty, KEEP_ROW, Lists, Merging};
use super::frames::fold_in_order;
use super::sum::{count, sum};
use crate::scalar::cast::VARIANT;
use crate::scalar::moments::VARIANCE;

pub static FAMILY: &[&Aggregator] = &[
    &VAR_POP,
    &VAR_SAMP,
    &STDDEV_POP,
    &STDDEV_SAMP,
    &COVAR_POP,
    &COVAR_SAMP,
    &CORR,
    &REGR_SLOPE,
    &REGR_INTERCEPT,
    &REGR_R2,
];

static VAR_POP: Aggregator = Aggregator {
    name: "var_pop",
    signatures: &[
        AggregateSignature {
            functions: "var_pop(float4) var_pop(float8)",
            bind: |_| Some(AggregateBinding::holistic(&VAR_POP, 1)),
        },
        AggregateSignature {
            functions: "var_pop(int2) var_pop(int4) var_pop(int8) var_pop(numeric)",
            bind: |call| from_sums(call, |parts, arg, _| exact_variance(parts, arg, false)),
        },
    ],
    empty: Empty::Null,
    can_fail: false,
    heeds_order: |call| !call.distinct,
    is_serial: |_| false,
    merging: |_| NOT_LINEAR,
    cost: KEEP_ROW,
    kernel: AggregateKernel::Holistic(|lists| compute(lists, |sums| sums.variance(false))),
};

static VAR_SAMP: Aggregator = Aggregator {
    name: "var_samp",
    signatures: &[
        AggregateSignature {
            functions: "var_samp(float4) var_samp(float8) variance(float4) variance(float8)",
            bind: |_| Some(AggregateBinding::holistic(&VAR_SAMP, 1)),
        },
        AggregateSignature {
            functions: "var_samp(int2) var_samp(int4) var_samp(int8) var_samp(numeric) variance(int2) \
                variance(int4) variance(int8) variance(numeric)",
            bind: |call| from_sums(call, |parts, arg, _| exact_variance(parts, arg, true)),
        },
    ],
    empty: Empty::Null,
    can_fail: false,
    heeds_order: |call| !call.distinct,
    is_serial: |_| false,
    merging: |_| NOT_LINEAR,
    cost: KEEP_ROW,
    kernel: AggregateKernel::Holistic(|lists| compute(lists, |sums| sums.variance(true))),
};

static STDDEV_POP: Aggregator = Aggregator {
    name: "stddev_pop",
    signatures: &[
        AggregateSignature {
            functions: "stddev_pop(float4) stddev_pop(float8)",
            bind: |_| Some(AggregateBinding::holistic(&STDDEV_POP, 1)),
        },
        AggregateSignature {
            functions: "stddev_pop(int2) stddev_pop(int4) stddev_pop(int8) stddev_pop(numeric)",
            bind: |call| from_sums(call, |parts, arg, _| exact_deviation(parts, arg, false)),
        },
    ],
    empty: Empty::Null,
    can_fail: false,
    heeds_order: |call| !call.distinct,
    is_serial: |_| false,
    merging: |_| NOT_LINEAR,
    cost: KEEP_ROW,
    kernel: AggregateKernel::Holistic(|lists| compute(lists, |sums| sums.variance(false).map(f64::sqrt))),
};

static STDDEV_SAMP: Aggregator = Aggregator {
    name: "stddev_samp",
    signatures: &[
        AggregateSignature {
            functions: "stddev_samp(float4) stddev_samp(float8) stddev(float4) stddev(float8)",
            bind: |_| Some(AggregateBinding::holistic(&STDDEV_SAMP, 1)),
        },
        AggregateSignature {
            functions: "stddev_samp(int2) stddev_samp(int4) stddev_samp(int8) stddev_samp(numeric) \
                stddev(int2) stddev(int4) stddev(int8) stddev(numeric)",
            bind: |call| from_sums(call, |parts, arg, _| exact_deviation(parts, arg, true)),
        },
    ],
    empty: Empty::Null,
    can_fail: false,
    heeds_order: |call| !call.distinct,
    is_serial: |_| false,
    merging: |_| NOT_LINEAR,
    cost: KEEP_ROW,
    kernel: AggregateKernel::Holistic(|lists| compute(lists, |sums| sums.variance(true).map(f64::sqrt))),
};

static COVAR_POP: Aggregator = Aggregator {
    name: "covar_pop",
    signatures: &[AggregateSignature {
        functions: "covar_pop",
        bind: |_| Some(AggregateBinding::holistic(&COVAR_POP, 2)),
    }],
    empty: Empty::Null,
    can_fail: false,
    heeds_order: |call| !call.distinct,
    is_serial: |_| false,
    merging: |_| NOT_LINEAR,
    cost: KEEP_ROW,
    kernel: AggregateKernel::Holistic(|lists| compute(lists, |sums| sums.covariance(false))),
};

static COVAR_SAMP: Aggregator = Aggregator {
    name: "covar_samp",
    signatures: &[AggregateSignature {
        functions: "covar_samp",
        bind: |_| Some(AggregateBinding::holistic(&COVAR_SAMP, 2)),
    }],
    empty: Empty::Null,
    can_fail: false,
    heeds_order: |call| !call.distinct,
    is_serial: |_| false,
    merging: |_| NOT_LINEAR,
    cost: KEEP_ROW,
    kernel: AggregateKernel::Holistic(|lists| compute(lists, |sums| sums.covariance(true))),
};

static CORR: Aggregator = Aggregator {
    name: "corr",
    signatures: &[AggregateSignature {
        functions: "corr",
        bind: |_| Some(AggregateBinding::holistic(&CORR, 2)),
    }],
    empty: Empty::Null,
    can_fail: false,
    heeds_order: |call| !call.distinct,
    is_serial: |_| false,
    merging: |_| NOT_LINEAR,
    cost: KEEP_ROW,
    kernel: AggregateKernel::Holistic(|lists| compute(lists, Sums::correlation)),
};

static REGR_SLOPE: Aggregator = Aggregator {
    name: "regr_slope",
    signatures: &[AggregateSignature {
        functions: "regr_slope",
        bind: |_| Some(AggregateBinding::holistic(&REGR_SLOPE, 2)),
    }],
    empty: Empty::Null,
    can_fail: false,
    heeds_order: |call| !call.distinct,
    is_serial: |_| false,
    merging: |_| NOT_LINEAR,
    cost: KEEP_ROW,
    kernel: AggregateKernel::Holistic(|lists| compute(lists, Sums::slope)),
};

static REGR_INTERCEPT: Aggregator = Aggregator {
    name: "regr_intercept",
    signatures: &[AggregateSignature {
        functions: "regr_intercept",
        bind: |_| Some(AggregateBinding::holistic(&REGR_INTERCEPT, 2)),
    }],
    empty: Empty::Null,
    can_fail: false,
    heeds_order: |call| !call.distinct,
    is_serial: |_| false,
    merging: |_| NOT_LINEAR,
    cost: KEEP_ROW,
    kernel: AggregateKernel::Holistic(|lists| compute(lists, Sums::intercept)),
};

static REGR_R2: Aggregator = Aggregator {
    name: "regr_r2",
    signatures: &[AggregateSignature {
        functions: "regr_r2",
        bind: |_| Some(AggregateBinding::holistic(&REGR_R2, 2)),
    }],
    empty: Empty::Null,
    can_fail: false,
    heeds_order: |call| !call.distinct,
    is_serial: |_| false,
    merging: |_| NOT_LINEAR,
    cost: KEEP_ROW,
    kernel: AggregateKernel::Holistic(|lists| compute(lists, Sums::determination)),
};

/// Squares of larger values can overflow, at a point that depends on the order of the rows.
pub(super) const MAX_VALUE: f64 = 1e140;

/// The sums of x and y, and of the products of their deviations: xx, yy and xy.
#[derive(Clone, Copy)]
pub(super) struct Sums {
    pub n: f64,
    pub sums: [f64; 2],
    pub products: [f64; 3],
}

pub(super) const PAIRS: [(usize, usize); 3] = [(0, 0), (1, 1), (0, 1)];

impl Sums {
    /// What the sum of some products is divided by, for a sample or a population.
    fn degrees(self, is_sample: bool) -> Option<f64> {
        nonzero(self.n - f64::from(u8::from(is_sample)))
    }

    pub fn variance(self, is_sample: bool) -> Option<f64> {
        Some(self.products[0] / self.degrees(is_sample)?)
    }

    pub fn covariance(self, is_sample: bool) -> Option<f64> {
        Some(self.products[2] / self.degrees(is_sample)?)
    }

    pub fn correlation(self) -> Option<f64> {
        let [xx, yy, xy] = self.products;
        Some(xy / (nonzero(xx)? * nonzero(yy)?).sqrt())
    }

    pub fn slope(self) -> Option<f64> {
        let [xx, _, xy] = self.products;
        Some(xy / nonzero(xx)?)
    }

    pub fn intercept(self) -> Option<f64> {
        let Self { n, sums: [x, y], products: [xx, _, xy] } = self;
        Some((y - x * xy / nonzero(xx)?) / n)
    }

    pub fn determination(self) -> Option<f64> {
        let [xx, yy, xy] = self.products;
        nonzero(xx).map(|xx| if yy == 0.0 { 1.0 } else { xy * xy / (xx * yy) })
    }

    fn of(sums: [f64; 2]) -> Self {
        let products =
            PAIRS.map(|(a, b)| if sums[a].is_finite() && sums[b].is_finite() { 0.0 } else { f64::NAN });
        Self { n: 1.0, sums: sums.map(|value| value + 0.0), products }
    }

    /// `other` is one row.
    fn plus(&self, other: &Self, is_univariate: bool) -> Self {
        let n = self.n + other.n;
        let sums = [0, 1].map(|i| self.sums[i] + other.sums[i]);
        let products = [0, 1, 2].map(|pair| {
            let (a, b) = PAIRS[pair];
            let product = (other.sums[a] * n - sums[a]) * (other.sums[b] * n - sums[b]);
            let added = if is_univariate { product / (n * self.n) } else { product * (1.0 / (n * self.n)) };
            self.products[pair] + other.products[pair] + added
        });
        Self { n, sums, products }
    }
}

fn nonzero(value: f64) -> Option<f64> {
    (value != 0.0).then_some(value)
}

/// Of one float, or of the two floats y and x, none of them null.
fn compute(Lists { args, spans, env, .. }: Lists, result: fn(Sums) -> Option<f64>) -> Result<Column> {
    let y = args.columns[0].floats();
    let x = args.columns[args.columns.len() - 1].floats();
    if x.iter().chain(y).any(|value| value.is_finite() && value.abs() > MAX_VALUE) {
        return Err(Error::Doubt("a value is too large for its square to be summed"));
    }
    let plus = |a: &Sums, b: &Sums| a.plus(b, args.columns.len() == 1);
    let folded = fold_in_order(&spans, |row| Some(Sums::of([x[row], y[row]])), plus, env)?;
    let value = |sums: Option<Sums>| sums.and_then(result).map_or(Value::Null, Value::Float);
    Column::from_values(folded.into_iter().map(value).collect::<Vec<_>>().iter(), Type::Float8)
}

/// PostgreSQL keeps all digits of the squares in a variance, and a product has at most 16,383 after the point.
pub(super) const MAX_SCALE_OF_SQUARED: i64 = 8000;

/// Each of the sums would have its own idea of distinct values.
fn from_sums(
    call: &AggregateCall,
    value: fn(&mut dyn Parts, Expr, Type) -> Expr,
) -> Option<AggregateBinding> {
    (!call.is_distinct).then(|| AggregateBinding::running(value))
}

fn exact_variance(parts: &mut dyn Parts, arg: Expr, is_sample: bool) -> Expr {
    from_moments(parts, arg, VARIANCE.with((is_sample, false)))
}

fn exact_deviation(parts: &mut dyn Parts, arg: Expr, is_sample: bool) -> Expr {
    from_moments(parts, arg, VARIANCE.with((is_sample, true)))
}

fn from_moments(parts: &mut dyn Parts, arg: Expr, func: Func) -> Expr {
    let is_integral = arg.ty != Type::Numeric;
    let count = count(parts, arg.clone(), Type::Int8);
    let total = sum(parts, arg.clone(), Type::Numeric);
    let value = arg.cast(Type::Numeric);
    let squares = sum(parts, value.clone().arith(Arith::Multiply, value), Type::Numeric);
    let scale = Expr::call(VARIANT.func(), vec![total.clone()], Type::Int8);
    let result = Expr::call(func, vec![count, total, squares], Type::Numeric);
    if is_integral {
        return result;
    }
    result.only_if(parts.unless(scale.compare(Compare::Gt, Expr::bigint(MAX_SCALE_OF_SQUARED))))
}

pub(super) const NOT_LINEAR: Merging = Merging::Impossible("its update is not linear in its state");
