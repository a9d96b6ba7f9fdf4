//! Aggregates that collect a group's values in a jsonb or a json. The values come converted.

use std::sync::Arc;

use offload_plan::interrupt::Paced;
use offload_plan::{Error, LogicalType, Result, Value};
use offload_vector::values::jsonb::{ContainerWriter, Json, key_order, write_quoted};
use offload_vector::{Column, Data, PoolBuilder};

use super::binding::{AggregateBinding, AggregateCall, AggregateSignature};
use super::descriptor::{AggregateKernel, Aggregator, Empty, KEEP_ROW, Lists, Merging};
use super::ordered::{occupied, rows_of};
use crate::scalar::Conversion::{self, ToJson, ToJsonb};
use crate::scalar::check_length;
use crate::scalar::json_builders::{JSON, check_size, member};
use crate::scalar::jsonb::JSONB;

pub static FAMILY: &[&Aggregator] = &[&ARRAY, &OBJECT];

static ARRAY: Aggregator = Aggregator {
    name: "json_agg",
    signatures: &[
        AggregateSignature { functions: "jsonb_agg", bind: |call| bind(&ARRAY, call, 0, ToJsonb) },
        AggregateSignature { functions: "json_agg", bind: |call| bind(&ARRAY, call, 0, ToJson) },
    ],
    empty: Empty::Null,
    can_fail: false,
    heeds_order: |call| !call.distinct,
    is_serial: |_| false,
    merging: |_| Merging::Impossible("its state grows with the rows"),
    cost: KEEP_ROW,
    kernel: AggregateKernel::Holistic(arrays),
};

static OBJECT: Aggregator = Aggregator {
    name: "json_object_agg",
    signatures: &[
        AggregateSignature { functions: "jsonb_object_agg", bind: |call| bind(&OBJECT, call, 1, ToJsonb) },
        AggregateSignature { functions: "json_object_agg", bind: |call| bind(&OBJECT, call, 1, ToJson) },
    ],
    empty: Empty::Null,
    can_fail: true,
    heeds_order: |call| !call.distinct,
    is_serial: |_| false,
    merging: |_| Merging::Impossible("its state grows with the rows"),
    cost: KEEP_ROW,
    kernel: AggregateKernel::Holistic(objects),
};

/// Rows and arrays are left to PostgreSQL, which would convert each of them anyway.
fn bind(
    aggregator: &Aggregator,
    call: &AggregateCall,
    value: usize,
    to: Conversion,
) -> Option<AggregateBinding> {
    let is_key = |logical: LogicalType| logical == LogicalType::Text || logical.is_integer();
    let is_known = call.args.logical(value)? != LogicalType::Opaque
        || [JSON, JSONB].contains(&call.args.type_oid(value)?);
    (is_known && (value == 0 || is_key(call.args.logical(0)?))).then(|| AggregateBinding::Holistic {
        func: aggregator.func(),
        direct: vec![Value::Bool(to == ToJsonb)],
        strict_args: 0,
        conversion: Some((value, to)),
    })
}

/// Lets `write` fill an empty buffer from the rows of each span that has any, and tells it whether that is with jsonb.
fn collect(
    lists: &Lists,
    mut write: impl FnMut(&mut Vec<usize>, bool, &mut Vec<u8>) -> Result<()>,
) -> Result<Column> {
    let is_binary = lists.call.direct == [Value::Bool(true)];
    let mut pool = PoolBuilder::default();
    let mut rows = Vec::new();
    let mut out = Vec::new();
    for span in &lists.spans {
        lists.env.check()?;
        rows.clear();
        rows.extend(rows_of(span));
        out.clear();
        write(&mut rows, is_binary, &mut out)?;
        if is_binary {
            check_size(out.len())?
        } else {
            check_length(out.len())?
        }
        pool.push(&out);
    }
    Ok(Column { data: Data::Text(Arc::new(pool.finish()?).into()), valid: occupied(&lists.spans) })
}

/// Writes the rows between two brackets, each as its `label` and its value.
fn write_text(
    rows: &[usize],
    values: &Column,
    [start, end]: [&str; 2],
    label: impl Fn(usize, &mut Vec<u8>),
    out: &mut Vec<u8>,
) -> Result<()> {
    for (at, &row) in rows.iter().enumerate().paced() {
        out.extend(if at == 0 { start } else { ", " }.as_bytes());
        label(row, out);
        out.extend(if values.is_valid(row) { values.texts().get(row) } else { b"null" });
        check_length(out.len())?;
    }
    out.extend(end.as_bytes());
    Ok(())
}

fn push_values(rows: &[usize], values: &Column, mut into: ContainerWriter, out: &mut Vec<u8>) -> Result<()> {
    rows.iter().paced().try_for_each(|&row| {
        into.push(member(values, row), out);
        check_size(out.len())
    })
}

fn arrays(lists: Lists) -> Result<Column> {
    let values = &lists.args.columns[0];
    collect(&lists, |rows, is_binary, out| match is_binary {
        true => push_values(rows, values, ContainerWriter::array(rows.len(), out), out),
        false => write_text(rows, values, ["[", "]"], |_, _| {}, out),
    })
}

fn objects(lists: Lists) -> Result<Column> {
    let [keys, values] = &lists.args.columns[..] else { unreachable!("the call has keys and values") };
    let names = match &keys.data {
        Data::Int(numbers) => {
            let mut pool = PoolBuilder::default();
            numbers
                .values
                .iter()
                .paced()
                .for_each(|key| _ = pool.push(itoa::Buffer::new().format(*key).as_bytes()));
            Arc::new(pool.finish()?).into()
        }
        _ => keys.texts().clone(),
    };
    collect(&lists, |rows, is_binary, out| {
        if !rows.iter().all(|row| keys.is_valid(*row)) {
            return Err(Error::Doubt("a key of an object is null"));
        }
        if !is_binary {
            let label = |row, out: &mut Vec<u8>| {
                write_quoted(names.get(row), out);
                out.extend(b" : ");
            };
            return write_text(rows, values, ["{ ", " }"], label, out);
        }
        // Of equal keys the last counts.
        let mut pacer = offload_plan::interrupt::Pacer::default();
        rows.sort_unstable_by(|a, b| {
            pacer.advance(16);
            key_order(names.get(*a)).cmp(&key_order(names.get(*b))).then(b.cmp(a))
        });
        rows.dedup_by_key(|row| names.get(*row));
        let mut object = ContainerWriter::object(rows.len(), out);
        rows.iter().paced().for_each(|row| object.push(Json::String(names.get(*row)), out));
        push_values(rows, values, object, out)
    })
}
