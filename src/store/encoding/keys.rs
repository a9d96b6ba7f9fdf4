//! The keys of shredded objects, which take no value to be decoded. Rows with the same keys share one object.

use std::sync::Arc;

use offload_plan::Type;
use offload_vector::values::jsonb::{Container, ContainerWriter, Json, key_order};
use offload_vector::{Column, Data, Flags, GroupIndex, PoolBuilder, Rows, Texts, simd};

use super::documents::Node;

fn presence(node: &Node, tile: usize, rows: Rows, count: usize) -> Flags {
    let mut present = vec![0; count];
    for vector in [&node.strings, &node.numbers, &node.rest].into_iter().flatten() {
        match vector.validity(tile, rows, count) {
            Some(valid) => simd::update(&mut present, &valid, |present, valid| present | valid),
            None => present.fill(1),
        }
    }
    present.into()
}

/// For each of `count` rows, what the node's `rest` holds, with a null for each child that is present.
pub fn decode(node: &Node, tile: usize, rows: Rows, count: usize) -> Column {
    let Some(rest) = &node.rest else { return Column::nulls(Type::Text, count) };
    let rest = rest.decode(tile, rows);
    let Texts { codes, .. } = rest.texts();
    let children: Vec<Flags> =
        node.children.iter().map(|(_, child)| presence(child, tile, rows, count)).collect();
    let mut parts =
        vec![Column { data: Data::Int(simd::map(codes, i64::from).into()), valid: rest.valid.clone() }];
    parts.extend(children.iter().map(|present| Column::from(Data::Bool(present.clone()))));
    let mut index =
        GroupIndex::new([Type::Int8].into_iter().chain(children.iter().map(|_| Type::Bool)).collect());
    let shapes = index.assign(&parts, count, true, 0).unwrap_or_else(|error| offload_plan::unwind(error));
    let shapes = shapes.expect("the index may be rebuilt");

    let mut pool = PoolBuilder::default();
    let mut out = Vec::new();
    for (row, &shape) in shapes.iter().enumerate() {
        if (shape as usize) < pool.len() {
            continue;
        }
        out.clear();
        match Container::root(rest.texts().get(row)).filter(|it| rest.is_valid(row) && it.is_object()) {
            Some(object) => {
                let present = node.children.iter().zip(&children).filter(|(_, present)| present[row] != 0);
                let mut keys: Vec<&[u8]> =
                    object.pairs().map(|(key, _)| key).chain(present.map(|((key, _), _)| &key[..])).collect();
                keys.sort_unstable_by_key(|key| key_order(key));
                let mut writer = ContainerWriter::object(keys.len(), &mut out);
                keys.iter().for_each(|key| writer.push(Json::String(key), &mut out));
                keys.iter().for_each(|_| writer.push(Json::Null, &mut out));
            }
            None => ContainerWriter::scalar(&mut out).push(Json::Null, &mut out),
        }
        pool.push(&out);
    }
    let pool = Arc::new(pool.finish().expect("the documents were in one pool"));
    Column { data: Data::Text(Texts { codes: shapes.into(), pool }), valid: rest.valid }
}
