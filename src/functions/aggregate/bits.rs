//! The bitwise aggregates of integers.

use offload_plan::{Aggregate, Result, Type};
use offload_vector::{Column, Data};

use super::AggregateProperties;
use super::binding::{AggregateBinding, AggregateSignature};
use super::descriptor::{Accumulator, AggregateKernel, Aggregator, Empty, Merging};
use super::frames::fold_spans;
use super::groups::Groups;
use super::states::{column_of, each_row};
use crate::environment::{Environment, Span};

pub static FAMILY: &[&Aggregator] = &[&BIT_AND, &BIT_OR];

static BIT_AND: Aggregator = Aggregator {
    name: "bit_and",
    signatures: &[AggregateSignature {
        functions: "bit_and(int2) bit_and(int4) bit_and(int8)",
        bind: |_| {
            Some(AggregateBinding::Running {
                value: |parts, arg, ty| parts.add(BIT_AND.func(), arg, ty),
                ignores_repeats: true,
            })
        },
    }],
    empty: Empty::Null,
    can_fail: false,
    heeds_order: |_| false,
    is_serial: |_| false,
    merging: |_| Merging::Associative,
    cost: 0.0,
    kernel: AggregateKernel::Running { start, merge: |call| call.func, over_frames },
};

static BIT_OR: Aggregator = Aggregator {
    name: "bit_or",
    signatures: &[AggregateSignature {
        functions: "bit_or(int2) bit_or(int4) bit_or(int8)",
        bind: |_| {
            Some(AggregateBinding::Running {
                value: |parts, arg, ty| parts.add(BIT_OR.func(), arg, ty),
                ignores_repeats: true,
            })
        },
    }],
    empty: Empty::Null,
    can_fail: false,
    heeds_order: |_| false,
    is_serial: |_| false,
    merging: |_| Merging::Associative,
    cost: 0.0,
    kernel: AggregateKernel::Running { start, merge: |call| call.func, over_frames },
};

/// An AND is the OR of the flipped bits, flipped.
fn flip_for(call: &Aggregate) -> i64 {
    -i64::from(std::ptr::eq(call.descriptor(), &BIT_AND))
}

fn finished(unions: Vec<Option<i64>>, flip: i64) -> Result<Column> {
    column_of(
        unions,
        || flip,
        |unions| Ok(Data::Int(Vec::from_iter(unions.into_iter().map(|bits| bits ^ flip)).into())),
    )
}

struct Bits {
    flip: i64,
    unions: Vec<Option<i64>>,
}

fn start(call: &Aggregate) -> Box<dyn Accumulator> {
    Box::new(Bits { flip: flip_for(call), unions: Vec::new() })
}

impl Accumulator for Bits {
    fn update(&mut self, values: &Column, groups: Groups, _: &dyn Environment) -> Result<()> {
        let (ints, flip) = (&values.ints().values[..], self.flip);
        each_row(&mut self.unions, values, groups, |union, row| {
            *union = Some(union.unwrap_or(0) | (ints[row] ^ flip));
            Ok(())
        })
    }

    fn finish(self: Box<Self>, _: &Column, _: Type) -> Result<Column> {
        finished(self.unions, self.flip)
    }
}

fn over_frames(call: &Aggregate, values: &Column, frames: &[Span], env: &dyn Environment) -> Result<Column> {
    let flip = flip_for(call);
    let value = |row: usize| values.is_valid(row).then(|| values.ints().values[row] ^ flip);
    finished(fold_spans(values.len(), frames, value, |a, b| a | b, env)?, flip)
}
