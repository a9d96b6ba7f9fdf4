//! Runs a plan on the simulated rack, with the operators of every other query.
//!
//! The plan is cut into *fragments* wherever rows must meet. Each site forms and runs a fragment on the rows that
//! it has, with tables of its own, and only a flow takes its results to another site. Sites take turns on this
//! process's threads, and the work that each one does is counted for the model.

mod accelerated;
mod counter;
mod ends;
mod exchange;
mod groups;
mod joins;
mod operators;
mod pruning;
mod run;
mod switches;
mod tables;
mod wire;

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::ffi::CStr;
use std::rc::Rc;
use std::sync::Arc;

use offload_dpu::pipeline::{Driver, Hooks, Job};
use offload_dpu::runtime::{Buffered, Observation, Scratchpad};
use offload_fabric::{Configuration, Device, Model, Profile};
use offload_plan::Result;
use offload_switch::{SwitchReport, SwitchSettings};

use counter::Counter;
use run::Rack;

/// What a query has done on the rack.
#[derive(Debug, Clone)]
pub struct Simulation {
    pub model: Model,
    /// What was decided for a node of the plan.
    pub notes: BTreeMap<(usize, &'static CStr), String>,
    /// The most that a task has kept in one core's scratchpad.
    pub peak_scratchpad: usize,
    /// Of the pruners on flows.
    pub switch: SwitchReport,
}

/// Runs one execution, as its `Driver`.
pub struct RackSimulator {
    configuration: Configuration,
    switch: SwitchSettings,
    counter: Arc<Counter>,
    simulation: RefCell<Option<Simulation>>,
}

impl RackSimulator {
    pub fn new(configuration: Configuration, mut switch: SwitchSettings) -> Self {
        // Rows that have crossed the rack cannot be read again after a failed check.
        switch.variants.is_top_randomized = Some(false);
        Self {
            configuration,
            switch,
            counter: Arc::new(Counter::new(configuration.profile)),
            simulation: RefCell::default(),
        }
    }

    pub fn scratchpad(&self) -> Scratchpad {
        let Profile { device, scratchpad, .. } = self.configuration.profile;
        Scratchpad { bytes: scratchpad as usize, is_strict: device == Device::Dpu }
    }

    pub fn hooks(self: &Rc<Self>) -> Hooks {
        Hooks {
            observer: Observation(Some(self.counter.clone())),
            driver: Some(self.clone()),
            ..Hooks::default()
        }
    }

    /// Known once the plan has run.
    pub fn simulation(&self) -> Option<Simulation> {
        self.simulation.borrow().clone()
    }
}

impl Driver for RackSimulator {
    fn run(&self, job: Job) -> Result<Vec<Buffered>> {
        let (rows, simulation) = Rack::execute(job, self.configuration, self.switch, &self.counter)?;
        self.simulation.replace(Some(simulation));
        Ok(rows)
    }
}
