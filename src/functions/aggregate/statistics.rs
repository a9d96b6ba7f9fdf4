//! Variance, covariance and regression.
//!
//! Of floats they follow the updates of Youngs and Cramer, as in PostgreSQL. Of exact numbers they come from sums.

use offload_plan::{Aggregate, Arith, Compare, Error, Expr, Func, Result, Type};
use offload_vector::{Column, Data, simd};

use super::AggregateProperties;
use super::binding::{AggregateBinding, AggregateCall, AggregateSignature, Parts};
use super::descriptor::{AggregateKernel, Aggregator, Arrivals, Empty, FOLD_ROW, Lists, Merging};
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
    &REGR_AVGX,
    &REGR_AVGY,
    &REGR_SXX,
    &REGR_SYY,
    &REGR_SXY,
    &REGR_COUNT,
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
    cost: FOLD_ROW,
    kernel: AggregateKernel::Unsorted(compute, fold),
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
    cost: FOLD_ROW,
    kernel: AggregateKernel::Unsorted(compute, fold),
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
    cost: FOLD_ROW,
    kernel: AggregateKernel::Unsorted(compute, fold),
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
    cost: FOLD_ROW,
    kernel: AggregateKernel::Unsorted(compute, fold),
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
    cost: FOLD_ROW,
    kernel: AggregateKernel::Unsorted(compute, fold),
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
    cost: FOLD_ROW,
    kernel: AggregateKernel::Unsorted(compute, fold),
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
    cost: FOLD_ROW,
    kernel: AggregateKernel::Unsorted(compute, fold),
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
    cost: FOLD_ROW,
    kernel: AggregateKernel::Unsorted(compute, fold),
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
    cost: FOLD_ROW,
    kernel: AggregateKernel::Unsorted(compute, fold),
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
    cost: FOLD_ROW,
    kernel: AggregateKernel::Unsorted(compute, fold),
};

static REGR_AVGX: Aggregator = Aggregator {
    name: "regr_avgx",
    signatures: &[AggregateSignature {
        functions: "regr_avgx",
        bind: |_| Some(AggregateBinding::holistic(&REGR_AVGX, 2)),
    }],
    empty: Empty::Null,
    can_fail: false,
    heeds_order: |call| !call.distinct,
    is_serial: |_| false,
    merging: |_| NOT_LINEAR,
    cost: FOLD_ROW,
    kernel: AggregateKernel::Unsorted(compute, fold),
};

static REGR_AVGY: Aggregator = Aggregator {
    name: "regr_avgy",
    signatures: &[AggregateSignature {
        functions: "regr_avgy",
        bind: |_| Some(AggregateBinding::holistic(&REGR_AVGY, 2)),
    }],
    empty: Empty::Null,
    can_fail: false,
    heeds_order: |call| !call.distinct,
    is_serial: |_| false,
    merging: |_| NOT_LINEAR,
    cost: FOLD_ROW,
    kernel: AggregateKernel::Unsorted(compute, fold),
};

static REGR_SXX: Aggregator = Aggregator {
    name: "regr_sxx",
    signatures: &[AggregateSignature {
        functions: "regr_sxx",
        bind: |_| Some(AggregateBinding::holistic(&REGR_SXX, 2)),
    }],
    empty: Empty::Null,
    can_fail: false,
    heeds_order: |call| !call.distinct,
    is_serial: |_| false,
    merging: |_| NOT_LINEAR,
    cost: FOLD_ROW,
    kernel: AggregateKernel::Unsorted(compute, fold),
};

static REGR_SYY: Aggregator = Aggregator {
    name: "regr_syy",
    signatures: &[AggregateSignature {
        functions: "regr_syy",
        bind: |_| Some(AggregateBinding::holistic(&REGR_SYY, 2)),
    }],
    empty: Empty::Null,
    can_fail: false,
    heeds_order: |call| !call.distinct,
    is_serial: |_| false,
    merging: |_| NOT_LINEAR,
    cost: FOLD_ROW,
    kernel: AggregateKernel::Unsorted(compute, fold),
};

static REGR_SXY: Aggregator = Aggregator {
    name: "regr_sxy",
    signatures: &[AggregateSignature {
        functions: "regr_sxy",
        bind: |_| Some(AggregateBinding::holistic(&REGR_SXY, 2)),
    }],
    empty: Empty::Null,
    can_fail: false,
    heeds_order: |call| !call.distinct,
    is_serial: |_| false,
    merging: |_| NOT_LINEAR,
    cost: FOLD_ROW,
    kernel: AggregateKernel::Unsorted(compute, fold),
};

static REGR_COUNT: Aggregator = Aggregator {
    name: "regr_count",
    signatures: &[AggregateSignature {
        functions: "regr_count",
        bind: |_| Some(AggregateBinding::holistic(&REGR_COUNT, 2)),
    }],
    empty: Empty::Unknown,
    can_fail: false,
    heeds_order: |_| false,
    is_serial: |_| false,
    merging: |_| NOT_LINEAR,
    cost: FOLD_ROW,
    kernel: AggregateKernel::Unsorted(count_spans, count_arrivals),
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

    #[inline(always)]
    fn of(sums: [f64; 2]) -> Self {
        let [x, y] = sums;
        let product = |a: f64, b: f64| if a.is_finite() && b.is_finite() { 0.0 } else { f64::NAN };
        Self { n: 1.0, sums: [x + 0.0, y + 0.0], products: [product(x, x), product(y, y), product(x, y)] }
    }

    /// `other` is one row.
    #[inline(always)]
    fn plus(&self, other: &Self, is_univariate: bool) -> Self {
        let n = self.n + other.n;
        let sums = [self.sums[0] + other.sums[0], self.sums[1] + other.sums[1]];
        let product = |pair: usize| {
            let (a, b) = PAIRS[pair];
            let product = (other.sums[a] * n - sums[a]) * (other.sums[b] * n - sums[b]);
            let added = if is_univariate { product / (n * self.n) } else { product * (1.0 / (n * self.n)) };
            self.products[pair] + other.products[pair] + added
        };
        Self { n, sums, products: [product(0), product(1), product(2)] }
    }
}

/// By the name of PostgreSQL's aggregate.
pub(super) fn statistic(name: &[u8]) -> Option<fn(Sums) -> Option<f64>> {
    Some(match name {
        b"var_pop" => |sums| sums.variance(false),
        b"var_samp" | b"variance" => |sums| sums.variance(true),
        b"stddev_pop" => |sums| sums.variance(false).map(f64::sqrt),
        b"stddev_samp" | b"stddev" => |sums| sums.variance(true).map(f64::sqrt),
        b"covar_pop" => |sums| sums.covariance(false),
        b"covar_samp" => |sums| sums.covariance(true),
        b"corr" => Sums::correlation,
        b"regr_slope" => Sums::slope,
        b"regr_intercept" => Sums::intercept,
        b"regr_r2" => Sums::determination,
        b"regr_avgx" => |sums| Some(sums.sums[0] / sums.n),
        b"regr_avgy" => |sums| Some(sums.sums[1] / sums.n),
        b"regr_sxx" => |sums| Some(sums.products[0]),
        b"regr_syy" => |sums| Some(sums.products[1]),
        b"regr_sxy" => |sums| Some(sums.products[2]),
        _ => return None,
    })
}

fn nonzero(value: f64) -> Option<f64> {
    (value != 0.0).then_some(value)
}

/// The floats x and y of a call that has y and x, or one for both. None is null.
fn operands(args: [&Column; 2]) -> Result<[&[f64]; 2]> {
    let is_large = |value: f64| (value.abs() > MAX_VALUE) & (value.abs() < f64::INFINITY);
    if args
        .iter()
        .any(|arg| simd::reduce(arg.floats(), 0, |any, value| any | u64::from(is_large(value))) != 0)
    {
        return Err(Error::Doubt("a value is too large for its square to be summed"));
    }
    Ok([args[1].floats(), args[0].floats()])
}

fn results(call: &Aggregate, folded: impl Iterator<Item = Option<Sums>>) -> Column {
    let result = statistic(call.descriptor().name.as_bytes()).expect("it is named as in PostgreSQL");
    let split = |value: Option<f64>| (value.unwrap_or(0.0), u8::from(value.is_some()));
    let (values, valid): (Vec<f64>, Vec<u8>) = folded.map(|sums| split(sums.and_then(result))).unzip();
    Column { data: Data::Float(values.into()), valid: Some(valid.into()) }
}

fn compute(Lists { call, args, spans, env, .. }: Lists) -> Result<Column> {
    let [x, y] = operands([&args.columns[0], &args.columns[args.columns.len() - 1]])?;
    let plus = |a: &Sums, b: &Sums| a.plus(b, args.columns.len() == 1);
    Ok(results(call, fold_in_order(&spans, |row| Some(Sums::of([x[row], y[row]])), plus, env)?.into_iter()))
}

/// Each group's rows are taken in their order, so the digits are those of `compute`.
fn fold(Arrivals { call, groups, pieces }: Arrivals) -> Result<Option<Column>> {
    #[inline(always)]
    fn add<const IS_UNIVARIATE: bool>(states: &mut [Sums], ids: &[u32], [x, y]: [&[f64]; 2]) {
        for ((&id, &x), &y) in ids.iter().zip(x).zip(y) {
            let (state, own) = (&mut states[id as usize], Sums::of([x, if IS_UNIVARIATE { x } else { y }]));
            let next = if state.n == 0.0 { own } else { state.plus(&own, IS_UNIVARIATE) };
            match IS_UNIVARIATE {
                true => {
                    (state.n, state.sums[0], state.products[0]) = (next.n, next.sums[0], next.products[0])
                }
                false => *state = next,
            }
        }
    }
    if !call.order.is_empty() {
        return Ok(None);
    }
    let mut states = vec![Sums { n: 0.0, ..Sums::of([0.0; 2]) }; groups];
    for (rows, ids) in pieces {
        offload_plan::interrupt::check();
        let values = operands([0, call.arguments.len() - 1].map(|at| rows.column(&call.arguments[at])))?;
        if call.arguments.len() == 1 {
            add::<true>(&mut states, ids, values)
        } else {
            add::<false>(&mut states, ids, values)
        }
    }
    Ok(Some(results(call, states.into_iter().map(|sums| (sums.n > 0.0).then_some(sums)))))
}

fn count_spans(lists: Lists) -> Result<Column> {
    let counts: Vec<i64> =
        lists.spans.iter().map(|span| span.iter().map(|part| part.len() as i64).sum()).collect();
    Ok(Data::Int(counts.into()).into())
}

fn count_arrivals(Arrivals { groups, pieces, .. }: Arrivals) -> Result<Option<Column>> {
    let mut counts = vec![0; groups];
    pieces.iter().for_each(|(_, ids)| ids.iter().for_each(|id| counts[*id as usize] += 1));
    Ok(Some(Data::Int(counts.into()).into()))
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
