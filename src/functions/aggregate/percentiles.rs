//! The percentiles for an array of fractions, each computed as it would be alone.

use std::sync::Arc;

use offload_plan::{Aggregate, LogicalType, Result, Value};
use offload_vector::values::array::{Array, ArrayWriter, Element};
use offload_vector::{Column, Data, PoolBuilder};

use super::binding::{AggregateBinding, AggregateCall, AggregateSignature};
use super::descriptor::{AggregateKernel, Aggregator, Arrivals, Empty, KEEP_ROW, Lists, Merging};
use super::{ordered, selection};
use crate::scalar::check_length;

pub static FAMILY: &[&Aggregator] = &[&DISCRETE, &CONTINUOUS];

const FRACTION: Element = Element { oid: 701, logical: LogicalType::Float8, len: Some(8), align: 8 };
/// With more fractions, one sort beats a selection for each.
const MOST_SELECTED: usize = 4;

static DISCRETE: Aggregator = Aggregator {
    name: "percentile_disc",
    signatures: &[AggregateSignature {
        functions: "percentile_disc(_float8,anyelement)",
        bind: |call| bind(&DISCRETE, call),
    }],
    empty: Empty::Null,
    can_fail: false,
    heeds_order: |_| false,
    is_serial: |_| false,
    merging: |_| Merging::Impossible("its state grows with the rows"),
    cost: KEEP_ROW,
    kernel: AggregateKernel::Unsorted(
        |lists| of_sorted(lists, ordered::discrete_percentile),
        |arrivals| of_unsorted(arrivals, selection::discrete_percentile),
    ),
};

static CONTINUOUS: Aggregator = Aggregator {
    name: "percentile_cont",
    signatures: &[AggregateSignature {
        functions: "percentile_cont(_float8,float8)",
        bind: |call| bind(&CONTINUOUS, call),
    }],
    empty: Empty::Null,
    can_fail: false,
    heeds_order: |_| false,
    is_serial: |_| false,
    merging: |_| Merging::Impossible("its state grows with the rows"),
    cost: KEEP_ROW,
    kernel: AggregateKernel::Unsorted(
        |lists| of_sorted(lists, ordered::continuous_percentile),
        |arrivals| of_unsorted(arrivals, selection::continuous_percentile),
    ),
};

/// For a plain list of valid fractions. The direct arguments are the result's element and then those.
fn bind(aggregator: &Aggregator, call: &AggregateCall) -> Option<AggregateBinding> {
    let Some(Value::Text(bytes)) = &call.direct else { return None };
    let array = Array::new(bytes)
        .filter(|array| array.dimensions() == 1 && matches!(array.extent(0), Some((1, 1..))))?;
    let fraction = |bytes: Option<&[u8]>| {
        Some(FRACTION.float(bytes?)).filter(|it| (0.0..=1.0).contains(it)).map(Value::Float)
    };
    let element = Value::Text(postcard::to_stdvec(&call.element?).expect("plain data serializes"));
    let direct =
        [Some(element)].into_iter().chain(array.elements(FRACTION).map(fraction)).collect::<Option<_>>()?;
    Some(AggregateBinding::Holistic { func: aggregator.func(), direct, strict_args: 1, conversion: None })
}

/// The call for each fraction alone.
fn singles(call: &Aggregate) -> impl Iterator<Item = Aggregate> {
    call.direct[1..].iter().map(|fraction| Aggregate {
        direct: vec![fraction.clone()],
        ty: call.arguments[0].ty,
        ..call.clone()
    })
}

fn of_sorted(
    Lists { call, args, spans, env, .. }: Lists,
    kernel: fn(Lists) -> Result<Column>,
) -> Result<Column> {
    let alone =
        |call| kernel(Lists { call: &call, args: args.clone(), spans: spans.clone(), cache: None, env });
    arrays(call, &singles(call).map(alone).collect::<Result<Vec<_>>>()?)
}

fn of_unsorted(arrivals: Arrivals, kernel: fn(Arrivals) -> Result<Option<Column>>) -> Result<Option<Column>> {
    if arrivals.call.direct[1..].len() > MOST_SELECTED {
        return Ok(None);
    }
    let alone = |call| kernel(Arrivals { call: &call, ..arrivals });
    let columns: Option<Vec<Column>> = singles(arrivals.call).map(alone).collect::<Result<_>>()?;
    columns.map(|columns| arrays(arrivals.call, &columns)).transpose()
}

/// For each group, its value in each of the columns. A group without rows is null in all.
fn arrays(call: &Aggregate, columns: &[Column]) -> Result<Column> {
    let Value::Text(element) = &call.direct[0] else { unreachable!("the call has its element") };
    let mut writer = ArrayWriter::new(postcard::from_bytes(element).expect("it was serialized"));
    let (mut pool, mut array) = (PoolBuilder::default(), Vec::new());
    for group in 0..columns[0].len() {
        offload_plan::interrupt::check();
        columns.iter().try_for_each(|column| check_length(writer.push_row(column, group)))?;
        array.clear();
        writer.finish(&mut array);
        pool.push(&array);
    }
    Ok(Column { data: Data::Text(Arc::new(pool.finish()?).into()), valid: columns[0].valid.clone() })
}
