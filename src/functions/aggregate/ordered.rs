//! Aggregates that pick or join the rows of a group in their order.

use std::ops::Range;
use std::sync::Arc;

use offload_plan::interrupt::Paced;
use offload_plan::{LogicalType, Result, Value};
use offload_vector::{Column, Data, Flags, NO_ROW, PoolBuilder, runs_of};

use super::binding::{AggregateBinding, AggregateCall, AggregateSignature};
use super::descriptor::{AggregateKernel, Aggregator, Empty, KEEP_ROW, Lists, Merging};
use super::selection::{self, between, discrete_place, fraction};
use crate::environment::Span;
use crate::scalar::check_length;
use crate::scalar::text::join;
use offload_vector::values::array::{ArrayWriter, Element};

pub static FAMILY: &[&Aggregator] =
    &[&ARRAY_AGG, &STRING_AGG, &PERCENTILE_DISC, &PERCENTILE_CONT, &MODE, &FIRST];

static ARRAY_AGG: Aggregator = Aggregator {
    name: "array_agg",
    signatures: &[AggregateSignature { functions: "array_agg(anynonarray)", bind: bind_array }],
    empty: Empty::Null,
    can_fail: false,
    heeds_order: |call| !call.distinct,
    is_serial: |_| false,
    merging: |_| Merging::Impossible("its state grows with the rows"),
    cost: KEEP_ROW,
    kernel: AggregateKernel::Holistic(arrays),
};

static STRING_AGG: Aggregator = Aggregator {
    name: "string_agg",
    signatures: &[AggregateSignature {
        functions: "string_agg(text,text) string_agg(bytea,bytea)",
        bind: |_| Some(AggregateBinding::holistic(&STRING_AGG, 1)),
    }],
    empty: Empty::Null,
    can_fail: false,
    heeds_order: |call| !call.distinct,
    is_serial: |_| false,
    merging: |_| Merging::Impossible("its state grows with the rows"),
    cost: KEEP_ROW,
    kernel: AggregateKernel::Holistic(strings),
};

static PERCENTILE_DISC: Aggregator = Aggregator {
    name: "percentile_disc",
    signatures: &[AggregateSignature {
        functions: "percentile_disc(float8,anyelement)",
        bind: |call| bind_percentile(&PERCENTILE_DISC, call),
    }],
    empty: Empty::Null,
    can_fail: false,
    heeds_order: |_| false,
    is_serial: |_| false,
    merging: |_| Merging::Impossible("its state grows with the rows"),
    cost: KEEP_ROW,
    kernel: AggregateKernel::Unsorted(discrete_percentile, selection::discrete_percentile),
};

static PERCENTILE_CONT: Aggregator = Aggregator {
    name: "percentile_cont",
    signatures: &[AggregateSignature {
        functions: "percentile_cont(float8,float8)",
        bind: |call| bind_percentile(&PERCENTILE_CONT, call),
    }],
    empty: Empty::Null,
    can_fail: false,
    heeds_order: |_| false,
    is_serial: |_| false,
    merging: |_| Merging::Impossible("its state grows with the rows"),
    cost: KEEP_ROW,
    kernel: AggregateKernel::Unsorted(continuous_percentile, selection::continuous_percentile),
};

/// Equal intervals may differ in their bytes, so those are left to PostgreSQL.
static MODE: Aggregator = Aggregator {
    name: "mode",
    signatures: &[AggregateSignature {
        functions: "mode",
        bind: |call| (call.result != LogicalType::Interval).then(|| AggregateBinding::holistic(&MODE, 1)),
    }],
    empty: Empty::Null,
    can_fail: false,
    heeds_order: |_| false,
    is_serial: |_| false,
    merging: |_| Merging::Impossible("its state grows with the rows"),
    cost: KEEP_ROW,
    kernel: AggregateKernel::Unsorted(mode, selection::mode),
};

/// The value in the first row, null or not. All such calls of a grouping read the same row.
pub static FIRST: Aggregator = Aggregator {
    name: "first",
    signatures: &[],
    empty: Empty::Null,
    can_fail: false,
    heeds_order: |_| true,
    is_serial: |_| false,
    merging: |_| Merging::Impossible("its state grows with the rows"),
    cost: KEEP_ROW,
    kernel: AggregateKernel::Holistic(|lists| picked(&lists, |rows| rows.start)),
};

pub(super) fn rows_of(span: &Span) -> impl Iterator<Item = usize> + use<> {
    span.clone().into_iter().flatten().map(|row| row as usize)
}

/// Whether each span has a row.
pub(super) fn occupied(spans: &[Span]) -> Option<Flags> {
    Some(spans.iter().map(|span| u8::from(rows_of(span).next().is_some())).collect())
}

/// The first argument in the row that `pick` chooses from each span.
fn picked(lists: &Lists, pick: impl Fn(Range<u32>) -> u32) -> Result<Column> {
    let rows = lists.spans.iter().map(|[rows, ..]| if rows.is_empty() { NO_ROW } else { pick(rows.clone()) });
    Ok(lists.args.columns[0].take_or_null(&rows.collect::<Vec<_>>(), lists.call.ty))
}

fn bind_percentile(aggregator: &Aggregator, call: &AggregateCall) -> Option<AggregateBinding> {
    let fraction = call.direct.clone().filter(|direct| matches!(direct, Value::Float(0.0..=1.0)))?;
    Some(AggregateBinding::Holistic {
        func: aggregator.func(),
        direct: vec![fraction],
        strict_args: 1,
        conversion: None,
    })
}

pub(super) fn discrete_percentile(lists: Lists) -> Result<Column> {
    let fraction = fraction(lists.call);
    picked(&lists, |rows| rows.start + discrete_place(fraction, rows.len()) as u32)
}

pub(super) fn continuous_percentile(Lists { call, args, spans, .. }: Lists) -> Result<Column> {
    let interpolate = |[rows, ..]: &Span| {
        let values = &args.columns[0].floats()[rows.start as usize..rows.end as usize];
        if values.is_empty() { 0.0 } else { between(fraction(call), values.len(), |at| values[at]) }
    };
    Ok(Column { data: Data::Float(spans.iter().map(interpolate).collect()), valid: occupied(&spans) })
}

fn mode(lists: Lists) -> Result<Column> {
    let ranks = lists.env.ranks(&lists.args.columns[0], lists.call.order[0].collation)?;
    picked(&lists, |rows| {
        let ranks = &ranks[rows.start as usize..];
        let runs = runs_of(rows.len(), |row| ranks[row] == ranks[row - 1]);
        rows.start
            + runs.into_iter().rev().max_by_key(Range::len).map_or(0, |first_longest| first_longest.start)
    })
}

fn strings(Lists { args, spans, env, .. }: Lists) -> Result<Column> {
    let values = args.columns[0].texts();
    let delimiters = &args.columns[1];
    let mut pool = PoolBuilder::default();
    for span in &spans {
        env.check()?;
        let delimiter = |row| if delimiters.is_valid(row) { delimiters.texts().get(row) } else { b"" };
        join(rows_of(span).paced().flat_map(|row| [delimiter(row), values.get(row)]).skip(1), &mut pool)?;
        pool.push(b"");
    }
    Ok(Column { data: Data::Text(Arc::new(pool.finish()?).into()), valid: occupied(&spans) })
}

fn bind_array(call: &AggregateCall) -> Option<AggregateBinding> {
    let element = Value::Text(postcard::to_stdvec(&call.element?).expect("plain data serializes"));
    Some(AggregateBinding::Holistic {
        func: ARRAY_AGG.func(),
        direct: vec![element],
        strict_args: 0,
        conversion: None,
    })
}

fn arrays(Lists { call, args, spans, env, .. }: Lists) -> Result<Column> {
    let [Value::Text(element)] = &call.direct[..] else { unreachable!("the call has its element") };
    let mut writer = ArrayWriter::new(postcard::from_bytes::<Element>(element).expect("it was serialized"));
    let mut pool = PoolBuilder::default();
    let mut array = Vec::new();
    for span in &spans {
        env.check()?;
        for row in rows_of(span).paced() {
            check_length(writer.push_row(&args.columns[0], row))?;
        }
        array.clear();
        writer.finish(&mut array);
        pool.push(&array);
    }
    Ok(Column { data: Data::Text(Arc::new(pool.finish()?).into()), valid: occupied(&spans) })
}
