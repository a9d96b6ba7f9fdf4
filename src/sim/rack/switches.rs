//! The rack's switches. Each has one budget for a whole query: its stages for the pruners of all flows, and its memory
//! for their registers, for join tables and for partial aggregates.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;

use offload_fabric::{Configuration, Site};
use offload_plan::pruner::SwitchMode;
use offload_switch::{Demand, Pipeline, Placed, Profile, Room, Switch, SwitchReport, SwitchSettings};

/// The bytes that are left.
type Memory = Rc<Cell<f64>>;

struct Budget(RefCell<Pipeline>, Memory);

impl Room for Budget {
    fn place(&self, profile: &Profile, demand: &Demand) -> Result<Placed, String> {
        let bytes = demand.total().sram as f64;
        if bytes > self.1.get() {
            return Err("too little is left of switch_memory".into());
        }
        self.0.place(profile, demand).inspect(|_| self.1.update(|left| left - bytes))
    }
}

pub struct Switches(BTreeMap<Site, (Switch, Memory)>);

impl Switches {
    pub fn new(
        Configuration { profile, nodes, .. }: &Configuration,
        settings: SwitchSettings,
        mode: SwitchMode,
    ) -> Self {
        let switch = |site| {
            let memory = Rc::new(Cell::new(profile.switch_memory));
            let mut switch =
                Switch::new(settings, mode, Box::new(Budget(RefCell::new(Pipeline::EMPTY), memory.clone())));
            switch.lanes = if profile.is_tuned_for_latency { 1 } else { profile.packet_entries as usize };
            (site, (switch, memory))
        };
        Self(
            (0..*nodes)
                .map(|node| Site::Node(node).parent(profile))
                .chain([Site::Root])
                .map(switch)
                .collect(),
        )
    }

    /// The leaves, and then the root.
    pub fn iter(&self) -> impl Iterator<Item = (Site, &Switch)> {
        self.0.iter().map(|(site, (switch, _))| (*site, switch))
    }

    pub fn at(&self, site: Site) -> Option<&Switch> {
        self.0.get(&site).map(|(switch, _)| switch)
    }

    /// The least that one of them has left.
    pub fn free_memory(&self) -> f64 {
        self.0.values().map(|(_, memory)| memory.get()).fold(f64::INFINITY, f64::min)
    }

    /// Takes memory of the root, which is where all that is held on a leaf ends up too.
    pub fn hold(&self, bytes: f64) {
        self.0[&Site::Root].1.update(|left| left - bytes);
    }

    pub fn report(&self) -> SwitchReport {
        let mut all = SwitchReport::default();
        for (site, switch) in self.iter() {
            let SwitchReport { mut installed, declined } = switch.report.take();
            if let Site::Leaf(leaf) = site {
                installed.iter_mut().for_each(|it| it.algorithm += &format!(", on leaf {leaf}"));
            }
            all.installed.extend(installed);
            all.declined.extend(declined);
        }
        all
    }
}
