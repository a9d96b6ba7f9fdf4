//! Adds up the time of a query, and says which resources it went to.
//!
//! A query is a series of *stages*. Each lasts as long as its schedule, and no less than its busiest resource.

use std::collections::BTreeMap;

use crate::{Configuration, Site, Traffic, Work};

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Resource {
    Cores,
    Memory,
    /// The two directions of the link between a site and the switch above it.
    Uplink,
    Downlink,
    /// What a schedule takes beyond its busiest resource: waiting for credits, queues and timeouts.
    Latency,
    SwitchTables,
    Bus,
    Accelerator,
    Lookups,
    Host,
}

impl Resource {
    pub fn name(self) -> &'static str {
        match self {
            Self::Cores => "cores",
            Self::Memory => "memory",
            Self::Uplink => "outgoing links",
            Self::Downlink => "incoming links",
            Self::Latency => "round trips",
            Self::SwitchTables => "switch tables",
            Self::Bus => "accelerator bus",
            Self::Accelerator => "accelerator",
            Self::Lookups => "lookups",
            Self::Host => "PostgreSQL",
        }
    }
}

#[derive(Debug, Clone, Default)]
pub struct Usage {
    /// The seconds for which each resource is busy.
    busy: BTreeMap<(Resource, Site), f64>,
    /// Until the last segment of a flow is consumed.
    pub span: f64,
}

impl Usage {
    pub fn add(&mut self, resource: Resource, site: Site, seconds: f64) {
        if seconds > 0.0 {
            *self.busy.entry((resource, site)).or_default() += seconds;
        }
    }

    pub fn absorb(&mut self, other: Self) {
        self.span = self.span.max(other.span);
        other.busy.into_iter().for_each(|((resource, site), seconds)| self.add(resource, site, seconds));
    }

    pub fn scaled(&self, factor: f64) -> Self {
        let busy = self.busy.iter().map(|(key, seconds)| (*key, seconds * factor));
        Self { busy: busy.filter(|(_, seconds)| *seconds > 0.0).collect(), span: self.span * factor }
    }

    /// Removes and returns the use of one kind of resource.
    pub fn take(&mut self, resource: Resource) -> Self {
        Self { busy: self.busy.extract_if(.., |key, _| key.0 == resource).collect(), span: 0.0 }
    }

    pub fn busiest(&self) -> Option<(Resource, f64)> {
        self.busy.iter().map(|(key, seconds)| (key.0, *seconds)).max_by(|a, b| a.1.total_cmp(&b.1))
    }

    /// Until a site's operators are done, which cannot be before the flow that feeds them.
    pub(crate) fn time_at(&self, site: Site) -> f64 {
        let is_own = |(resource, at): &(Resource, Site)| {
            *at == site && !matches!(resource, Resource::Uplink | Resource::Downlink | Resource::Bus)
        };
        self.busy
            .iter()
            .filter(|(key, _)| is_own(key))
            .fold(self.span, |most, (_, seconds)| seconds.max(most))
    }
}

/// What a query would take on the simulated rack.
#[derive(Debug, Clone)]
pub struct Model {
    pub configuration: Configuration,
    /// The time of the stages, by the resource that bounds them.
    pub bounds: BTreeMap<Resource, f64>,
    pub work: Work,
    pub traffic: Traffic,
}

impl Model {
    pub fn new(configuration: Configuration) -> Self {
        Self { configuration, bounds: BTreeMap::new(), work: Work::default(), traffic: Traffic::default() }
    }

    pub fn add_stage(&mut self, usage: &Usage) {
        let Some((busiest, seconds)) = usage.busiest() else { return };
        for (resource, seconds) in [(busiest, seconds), (Resource::Latency, usage.span - seconds)] {
            if seconds > 0.0 {
                *self.bounds.entry(resource).or_default() += seconds;
            }
        }
    }

    pub fn seconds(&self) -> f64 {
        self.bounds.values().fold(0.0, |all, own| all + own)
    }

    /// Every device draws its provisioned power for the whole query.
    pub fn joules(&self) -> f64 {
        let Configuration { profile, nodes, .. } = &self.configuration;
        let port = if *nodes > 1 { profile.port_watts } else { 0.0 };
        let accelerator = if profile.accelerator_memory > 0.0 { profile.accelerator_watts } else { 0.0 };
        self.seconds() * *nodes as f64 * (profile.watts + port + accelerator)
    }

    pub fn bottleneck(&self) -> &'static str {
        self.bounds.iter().max_by(|a, b| a.1.total_cmp(b.1)).map_or("none", |(resource, _)| resource.name())
    }
}
