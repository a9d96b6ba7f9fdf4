//! The operator that drops rows which cannot change the result, for as long as that pays.

use std::sync::Arc;

use offload_functions::Evaluators;
use offload_plan::Result;
use offload_vector::{Batch, Column};

use super::footprint::Footprint;
use super::roles::{Operator, Step};
use crate::filters::Meter;

/// Gives the rows to forward, from the pruner's input columns and the count of rows.
pub type Decide = Box<dyn Fn(&[Column], usize) -> Vec<u32> + Sync>;

pub struct Prune {
    pub inputs: Evaluators,
    /// Whether only the backend's thread can evaluate the inputs.
    pub is_serial: bool,
    pub meter: Arc<Meter>,
    pub decide: Decide,
}

impl Prune {
    fn decide(&self, inputs: &mut Evaluators, batch: &Batch) -> Result<Vec<u32>> {
        let forwarded = (self.decide)(&inputs.evaluate(batch.clone())?, batch.rows);
        self.meter.record(batch.rows, forwarded.len());
        Ok(forwarded)
    }

    /// The rows that it forwards, whether or not its meter would let it rest.
    pub fn forwarded(&self, batch: &Batch) -> Result<Vec<u32>> {
        self.decide(&mut self.inputs.clone(), batch)
    }
}

impl Operator for Prune {
    /// Its state is small, or is kept elsewhere.
    fn footprint(&self) -> Footprint {
        Footprint { state: 0, vectors: self.inputs.count() + 1, columns: self.inputs.count() }
    }

    fn start(&self) -> Step<'_> {
        let mut inputs = self.inputs.clone();
        Box::new(move |batch, emit| {
            if !self.meter.admits(batch.rows) {
                return emit(batch);
            }
            let forwarded = self.decide(&mut inputs, &batch)?;
            emit(if forwarded.len() == batch.rows { batch } else { batch.take(&forwarded) })
        })
    }
}
