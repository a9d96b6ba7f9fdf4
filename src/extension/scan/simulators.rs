//! Wires the simulators that a query's settings ask for to its execution.

use std::rc::Rc;

use offload_dpu::pipeline::Hooks;
use offload_dpu::runtime::Scratchpad;
use offload_plan::pruner::SwitchMode;
use offload_rack::{RackSimulator, Simulation};
use offload_switch::Switch;
use offload_switch::{SwitchReport, SwitchSettings};

use super::model;
use super::switch::Lease;
use crate::settings;

#[derive(Default)]
pub struct Simulators {
    switch: Option<Rc<Switch>>,
    rack: Option<Rc<RackSimulator>>,
}

impl Simulators {
    /// Under `auto` the executor's own filters do the work. They go through a switch only if its settings say how, or
    /// if EXPLAIN ANALYZE may have to show what they take of one.
    pub fn for_query(mode: SwitchMode, is_instrumented: bool) -> Self {
        let settings = settings::switch();
        if let Some(configuration) = settings::rack(model::is_awaited()) {
            return Self { switch: None, rack: Some(Rc::new(RackSimulator::new(configuration, settings))) };
        }
        let switch = match mode {
            SwitchMode::On => Some(Switch::new(settings, mode, Box::new(Lease::default()))),
            SwitchMode::Auto if is_instrumented || settings != SwitchSettings::default() => {
                Some(Switch::private(settings, mode))
            }
            SwitchMode::Auto | SwitchMode::Off => None,
        };
        Self { switch: switch.map(Rc::new), rack: None }
    }

    /// Whether the user has asked to see a query simulated, however long that takes.
    pub fn are_wanted(mode: SwitchMode) -> bool {
        mode == SwitchMode::On || settings::rack(model::is_awaited()).is_some()
    }

    pub fn hooks(&self) -> Hooks {
        match (&self.rack, &self.switch) {
            (Some(rack), _) => rack.hooks(),
            (None, Some(switch)) => {
                Hooks { filters: Some(switch.clone()), stages: Some(switch.clone()), ..Hooks::default() }
            }
            (None, None) => Hooks::default(),
        }
    }

    pub fn scratchpad(&self) -> Scratchpad {
        let cache = Scratchpad { bytes: settings::bytes(&settings::SCRATCHPAD) as usize, is_strict: false };
        self.rack.as_ref().map_or(cache, |rack| rack.scratchpad())
    }

    pub fn simulation(&self) -> Option<Simulation> {
        self.rack.as_ref()?.simulation()
    }

    pub fn switch_report(&self) -> SwitchReport {
        let own = self.switch.as_ref().map(|switch| switch.report.borrow().clone());
        own.or_else(|| Some(self.simulation()?.switch)).unwrap_or_default()
    }
}
