//! How a call of one of PostgreSQL's aggregates becomes aggregates of the engine.

use offload_plan::{AggregateFunc, Collation, Expr, LogicalType, Type, Value};

use super::descriptor::Aggregator;
use crate::scalar::{Conversion, Invocation};
use offload_vector::values::array::Element;

pub struct AggregateSignature {
    /// As in `scalar::Signature`.
    pub functions: &'static str,
    /// Gives nothing where the engine might not agree with PostgreSQL, which then runs the aggregate.
    pub bind: fn(&AggregateCall) -> Option<AggregateBinding>,
}

/// What the translator knows about a call.
pub struct AggregateCall<'a> {
    pub args: &'a dyn Invocation,
    pub result: LogicalType,
    /// If the result is an array.
    pub element: Option<Element>,
    pub is_distinct: bool,
    pub is_ordered: bool,
    /// The first direct argument, if it is a constant.
    pub direct: Option<Value>,
}

pub enum AggregateBinding {
    /// An expression over running aggregates, made from the call's argument and the type of its result.
    Running {
        value: fn(&mut dyn Parts, Expr, Type) -> Expr,
        /// Whether DISTINCT can be left out.
        ignores_repeats: bool,
    },
    Holistic {
        func: AggregateFunc,
        direct: Vec<Value>,
        /// A row does not count if one of this many leading arguments is null.
        strict_args: usize,
        /// With the position of its argument.
        conversion: Option<(usize, Conversion)>,
    },
}

impl AggregateBinding {
    pub fn running(value: fn(&mut dyn Parts, Expr, Type) -> Expr) -> Self {
        Self::Running { value, ignores_repeats: false }
    }

    pub fn holistic(aggregator: &Aggregator, strict_args: usize) -> Self {
        Self::Holistic { func: aggregator.func(), direct: Vec::new(), strict_args, conversion: None }
    }
}

/// What the translator offers for making the value of a call.
pub trait Parts {
    /// Adds an aggregate to the grouping or the window, and gives its result.
    fn add(&mut self, func: AggregateFunc, arg: Expr, ty: Type) -> Expr;

    /// The order of the argument's values.
    fn order(&mut self) -> Collation;

    /// A condition that holds, unless `doubt` does on some row: then PostgreSQL's own plan runs the query.
    fn unless(&mut self, doubt: Expr) -> Expr;

    /// PostgreSQL's division of an interval by a float.
    fn divide_interval(&mut self, interval: Expr, divisor: Expr) -> Expr;
}
