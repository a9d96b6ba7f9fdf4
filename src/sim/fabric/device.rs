//! The time that counted work takes on a device.
//!
//! On the DPU, a data movement system fills one half of a buffer while the core works on the other. So cores and
//! memory are separate resources, and overlap.

use crate::{Configuration, Profile, Resource, Site, Usage};

/// What the executor counts. All but the transfers are in rows.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Operation {
    Filter,
    Compute,
    Float,
    Text,
    Build,
    Probe,
    Group,
    Sort,
    /// Beyond the hardware's fan-out.
    Partition,
    /// A call that PostgreSQL evaluates.
    Host,
    /// A task, whose cores end by reporting to one another.
    Task,
    /// Transfers between memory and scratchpad, in bytes. A call is one descriptor.
    Sequential,
    Partitioned,
    /// Accesses to single values in memory.
    Gather,
    Scatter,
}

use Operation::*;

impl Operation {
    pub const ALL: [Self; 15] = [
        Filter,
        Compute,
        Float,
        Text,
        Build,
        Probe,
        Group,
        Sort,
        Partition,
        Host,
        Task,
        Sequential,
        Partitioned,
        Gather,
        Scatter,
    ];

    pub fn resource(self) -> Resource {
        match self {
            Sequential | Partitioned | Gather | Scatter => Resource::Memory,
            Host => Resource::Host,
            _ => Resource::Cores,
        }
    }
}

/// For each operation, how much was done, and in how many calls.
#[derive(Debug, Clone, Copy, Default)]
pub struct Work(pub [[u64; 2]; Operation::ALL.len()]);

impl Work {
    pub fn count(&self, operation: Operation) -> u64 {
        self.0[operation as usize][0]
    }

    pub fn absorb(&mut self, other: &Self) {
        self.0.as_flattened_mut().iter_mut().zip(other.0.as_flattened()).for_each(|(all, own)| *all += own);
    }

    /// On one device, all of whose cores share the work evenly.
    pub fn seconds(&self, operation: Operation, profile: &Profile) -> f64 {
        let [count, calls] = self.0[operation as usize].map(|count| count as f64);
        let tiled = |cycles: f64| count * cycles + calls.max(count / profile.tile_rows) * profile.tile_cycles;
        let cycles = match operation {
            Filter => count * profile.filter_cycles,
            Compute => count * profile.compute_cycles,
            Float => count * profile.float_cycles,
            Text => count * profile.text_cycles,
            Partition => count * profile.partition_cycles,
            Build => tiled(profile.build_cycles),
            Probe => tiled(profile.probe_cycles),
            Group => tiled(profile.group_cycles),
            Sort => tiled(profile.sort_cycles),
            // Messages arrive in order, one after the other: first within each macro, then between macros.
            Task => {
                let messages = (profile.cores / profile.macros).max(1.0) + profile.macros - 2.0;
                count * messages * profile.message_cycles * profile.cores
            }
            Host => return count * profile.host_ns * 1e-9,
            Sequential | Partitioned => {
                return (count / profile.memory_gbs + calls * profile.descriptor_ns) * 1e-9;
            }
            Gather | Scatter => return count * profile.gather_ns * 1e-9,
        };
        cycles / profile.cycles_a_second()
    }

    /// Adds the work's time at a site. That of a NIC is in `Tree`.
    pub fn charge(
        &self,
        site: Site,
        Configuration { profile, nodes, .. }: &Configuration,
        usage: &mut Usage,
    ) {
        let rows = |operation| self.count(operation) as f64;
        usage.add(Resource::Host, Site::Host, self.seconds(Host, profile));
        match site {
            Site::Node(node) => {
                for operation in Operation::ALL.into_iter().filter(|operation| *operation != Host) {
                    let seconds = self.seconds(operation, profile) / profile.speed(node, *nodes);
                    usage.add(operation.resource(), site, seconds);
                }
            }
            Site::Leaf(_) | Site::Root => {
                let seconds =
                    (rows(Build) + rows(Group)) / profile.switch_builds + rows(Probe) / profile.switch_probes;
                usage.add(Resource::SwitchTables, site, seconds);
            }
            Site::Accelerator(_) => {
                let seconds =
                    [Build, Probe, Group, Sort].map(rows).iter().sum::<f64>() / profile.accelerator_rows;
                usage.add(Resource::Accelerator, site, seconds);
            }
            Site::Host | Site::Nic(_) => {}
        }
    }
}

impl Profile {
    pub(crate) fn cycles_a_second(&self) -> f64 {
        self.cores * self.mhz * 1e6
    }
}
