//! The filter and map operators.

use offload_functions::{Evaluator, Evaluators};

use super::footprint::Footprint;
use super::roles::{Operator, Step};

pub struct Filter {
    pub predicate: Evaluator,
    /// The input columns that are passed on.
    pub output: Vec<usize>,
}

impl Operator for Filter {
    fn footprint(&self) -> Footprint {
        Footprint { state: 0, vectors: self.output.len() + 1, columns: self.output.len() }
    }

    fn start(&self) -> Step<'_> {
        let mut predicate = self.predicate.clone();
        Box::new(move |batch, emit| {
            let rows = predicate.select(&batch)?;
            let output = batch.pick(&self.output);
            emit(if rows.len() == batch.rows { output } else { output.take(&rows) })
        })
    }
}

/// Computes every output column.
pub struct Map(pub Evaluators);

impl Operator for Map {
    fn footprint(&self) -> Footprint {
        Footprint { state: 0, vectors: self.0.count(), columns: self.0.count() }
    }

    fn start(&self) -> Step<'_> {
        let mut columns = self.0.clone();
        Box::new(move |batch, emit| columns.stream(batch, emit))
    }
}
