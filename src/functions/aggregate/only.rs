//! The value of an expression that is the same in all rows of a group. Only the first is looked at.

use std::sync::Arc;

use offload_plan::{Result, Type};
use offload_vector::{Column, Data, NO_ROW, PoolBuilder, select_rows, simd};

use super::descriptor::{Accumulator, AggregateKernel, Aggregator, Empty, Merging};
use super::groups::Groups;
use crate::environment::Environment;

pub static FAMILY: &[&Aggregator] = &[&ONLY];

pub static ONLY: Aggregator = Aggregator {
    name: "only",
    signatures: &[],
    empty: Empty::Null,
    can_fail: false,
    heeds_order: |_| false,
    is_serial: |_| false,
    merging: |_| Merging::Associative,
    cost: 0.0,
    kernel: AggregateKernel::Running {
        start: |_| Box::new(Only::default()),
        merge: |call| call.func,
        over_frames: |_, _, _, _| unreachable!("only a grouping has it"),
    },
};

#[derive(Default)]
struct Only {
    /// For each group, its place among the values that are kept.
    places: Vec<u32>,
    kept: u32,
    pieces: Vec<Column>,
    /// Strings are copied, since a piece would hold on to its whole pool.
    texts: PoolBuilder,
}

impl Accumulator for Only {
    fn update(&mut self, values: &Column, groups: Groups, _: &dyn Environment) -> Result<()> {
        self.places.resize(groups.count(), NO_ROW);
        let firsts = select_rows(0..values.len() as u32, |row| {
            let place = &mut self.places[groups.of(row)];
            let is_first = *place == NO_ROW && values.is_valid(row);
            *place = if is_first { self.kept } else { *place };
            self.kept += u32::from(is_first);
            is_first
        });
        match &values.data {
            Data::Text(texts) => {
                let codes = simd::gather(&texts.codes, &firsts);
                texts.pool.scattered(&codes).for_each(|text| _ = self.texts.push(text))
            }
            _ => self.pieces.extend((!firsts.is_empty()).then(|| values.take(&firsts))),
        }
        Ok(())
    }

    fn finish(self: Box<Self>, _: &Column, ty: Type) -> Result<Column> {
        let kept = match ty {
            Type::Text => Data::Text(Arc::new(self.texts.finish()?).into()).into(),
            _ => Column::concat(&self.pieces.iter().collect::<Vec<_>>(), ty)?,
        };
        Ok(kept.take_or_null(&self.places, ty))
    }
}
