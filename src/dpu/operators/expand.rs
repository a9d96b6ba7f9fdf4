//! Repeats rows, for set-returning functions.

use std::sync::Arc;

use offload_functions::Evaluator;
use offload_vector::{Batch, Bounds, Column, Data, Ints, TILE};

use super::footprint::Footprint;
use super::roles::{Operator, Step};
use crate::runtime::Cancellation;

pub struct Expand {
    pub count: Evaluator,
    /// For each column, the input's that it copies. Nothing stands for the position of the copy.
    pub output: Vec<Option<usize>>,
    pub cancel: Arc<Cancellation>,
}

impl Expand {
    fn copies(&self, batch: &Batch, rows: &[u32], positions: &[i64]) -> Batch {
        let numbers = || Data::Int(Ints { values: positions.to_vec().into(), bounds: Bounds::of(positions) });
        let column = |source: &Option<usize>| {
            source.map_or_else(|| Column::from(numbers()), |at| batch.columns[at].take(rows))
        };
        Batch { rows: rows.len(), columns: self.output.iter().map(column).collect() }
    }
}

impl Operator for Expand {
    fn footprint(&self) -> Footprint {
        Footprint { state: 0, vectors: self.output.len() + 2, columns: self.output.len() }
    }

    fn start(&self) -> Step<'_> {
        let mut count = self.count.clone();
        Box::new(move |batch, emit| {
            if batch.rows == 0 {
                return Ok(());
            }
            let counts = count.evaluate(&batch)?.stretched(batch.rows);
            let mut rows = Vec::with_capacity(TILE);
            let mut positions = Vec::with_capacity(TILE);
            for (row, &count) in
                counts.ints().values.iter().enumerate().filter(|(row, _)| counts.is_valid(*row))
            {
                for position in 1..=count {
                    rows.push(row as u32);
                    positions.push(position);
                    if rows.len() == TILE {
                        emit(self.copies(&batch, &rows, &positions))?;
                        self.cancel.check()?;
                        rows.clear();
                        positions.clear();
                    }
                }
            }
            if rows.is_empty() { Ok(()) } else { emit(self.copies(&batch, &rows, &positions)) }
        })
    }
}
