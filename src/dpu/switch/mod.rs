//! Puts the switch's pruners on the way from a task's source to the operator that finishes the work.

pub mod fields;
mod formula;
mod install;
mod top;

use std::sync::Arc;

use offload_functions::Evaluators;
use offload_plan::Result;
use offload_switch::{Demand, Meter, Profile, Variants};
use offload_vector::{Batch, Column};

use crate::formation::Footprint;
use crate::scheduler::Worker;
use crate::task::{Operator, Step};
pub use install::Points;
pub use top::Top;

#[derive(Debug, Clone, Copy, Default)]
pub struct SwitchSettings {
    pub profile: Profile,
    pub variants: Variants,
    /// With what probability a pruner may lose a row.
    pub error_probability: f64,
}

/// A pruner that was given room on the switch.
#[derive(Debug, Clone)]
pub struct Installed {
    pub pruner: &'static str,
    pub algorithm: String,
    pub demand: Demand,
    pub stages: Vec<usize>,
    pub meter: Arc<Meter>,
    /// Whether a check failed afterwards, so that the input was read again without the pruner.
    pub was_rerun: bool,
}

/// What one execution has asked of the switch.
#[derive(Debug, Clone, Default)]
pub struct SwitchReport {
    pub installed: Vec<Installed>,
    /// Each pruner that could not be used, with the reason.
    pub declined: Vec<(&'static str, String)>,
}

/// Gives the rows to forward, from the pruner's input columns and the count of rows.
type Decide = Box<dyn Fn(&[Column], usize) -> Vec<u32> + Sync>;

pub struct Prune {
    inputs: Evaluators,
    meter: Arc<Meter>,
    decide: Decide,
}

impl Prune {
    fn decide(&self, inputs: &mut Evaluators, worker: &Worker, batch: &Batch) -> Result<Vec<u32>> {
        let forwarded = (self.decide)(&inputs.evaluate(worker, batch.clone())?, batch.rows);
        self.meter.record(batch.rows, forwarded.len());
        Ok(forwarded)
    }

    /// For a switch on a flow, which has no reason to rest.
    pub fn forwarded(&self, worker: &Worker, batch: &Batch) -> Result<Vec<u32>> {
        self.decide(&mut self.inputs.clone(), worker, batch)
    }
}

impl Operator for Prune {
    /// Its state is on the switch.
    fn footprint(&self) -> Footprint {
        Footprint { state: 0, vectors: self.inputs.count() + 1, columns: self.inputs.count() }
    }

    fn start(&self) -> Step<'_> {
        let mut inputs = self.inputs.clone();
        Box::new(move |worker, batch, emit| {
            if !self.meter.admits(batch.rows) {
                return emit(batch);
            }
            let forwarded = self.decide(&mut inputs, worker, &batch)?;
            emit(if forwarded.len() == batch.rows { batch } else { batch.take(&forwarded) })
        })
    }
}
