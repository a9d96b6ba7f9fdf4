//! Wires the simulators that a query's settings ask for to its execution.

use std::cell::RefCell;
use std::rc::Rc;

use offload_dpu::pipeline::Hooks;
use offload_dpu::runtime::Scratchpad;
use offload_plan::pruner::SwitchMode;
use offload_rack::{RackSimulator, Simulation};
use offload_switch::Switch;
use offload_switch::{SwitchReport, SwitchSettings};

use super::switch::Lease;
use crate::settings;

/// What a function that runs a query wants to see of it.
#[derive(Clone, Copy, PartialEq)]
pub enum Wanted {
    /// Even of one CPU.
    Model,
    /// Those of a switch that the query has to itself.
    Programs,
}

thread_local! {
    /// Present while `capture` waits, with the simulators of the latest fragment.
    static AWAITED: RefCell<Option<(Wanted, Simulators)>> = const { RefCell::new(None) };
}

fn is_awaited(wanted: Wanted) -> bool {
    AWAITED.with_borrow(|awaited| awaited.as_ref().is_some_and(|(own, _)| *own == wanted))
}

/// Returns the simulators of the last fragment of `work`.
pub fn capture<T>(wanted: Wanted, work: impl FnOnce() -> T) -> (T, Simulators) {
    struct Restore(Option<(Wanted, Simulators)>);
    impl Drop for Restore {
        fn drop(&mut self) {
            AWAITED.set(self.0.take());
        }
    }
    let _outer = Restore(AWAITED.replace(Some((wanted, Simulators::default()))));
    (work(), AWAITED.take().map(|(_, latest)| latest).unwrap_or_default())
}

#[derive(Clone, Default)]
pub struct Simulators {
    switch: Option<Rc<Switch>>,
    rack: Option<Rc<RackSimulator>>,
}

impl Simulators {
    /// Under `auto` the executor's own filters do the work. They go through a switch only if its settings say how, or
    /// if EXPLAIN ANALYZE may have to show what they take of one.
    pub fn for_query(mode: SwitchMode, is_instrumented: bool) -> Self {
        let settings = settings::switch();
        if let Some(configuration) = settings::rack(is_awaited(Wanted::Model)) {
            return Self { switch: None, rack: Some(Rc::new(RackSimulator::new(configuration, settings))) };
        }
        let switch = match mode {
            SwitchMode::On if is_awaited(Wanted::Programs) => Some(Switch::private(settings, mode)),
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
        mode == SwitchMode::On || settings::rack(is_awaited(Wanted::Model)).is_some()
    }

    /// A fragment does this after any that runs inside it.
    pub fn publish(&self) {
        AWAITED.with_borrow_mut(|awaited| awaited.iter_mut().for_each(|(_, latest)| latest.clone_from(self)));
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
