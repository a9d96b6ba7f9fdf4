//! The time that counted work takes on a device.
//!
//! On the DPU, cores and memory overlap only as far as a pair of buffers lets them. A CPU overlaps them wholly.

use crate::{Configuration, Device, DoubleBuffer, Profile, Resource, Scratchpad, Site, Usage};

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

#[derive(Debug, Clone, Copy, Default)]
pub struct Work {
    /// For each operation, how much was done, and in how many calls.
    counts: [[u64; 2]; Operation::ALL.len()],
    buffers: DoubleBuffer,
    /// The seconds of memory and of cores that have been through the buffers.
    passed: [f64; 2],
}

impl Work {
    pub fn count(&self, operation: Operation) -> u64 {
        self.counts[operation as usize][0]
    }

    pub fn add(&mut self, operation: Operation, amount: usize, calls: usize) {
        let [all, all_calls] = &mut self.counts[operation as usize];
        *all += amount as u64;
        *all_calls += calls as u64;
    }

    /// Of some rows of one column, with a descriptor for each of the device's tiles.
    pub fn transfer(&mut self, operation: Operation, rows: usize, bytes: usize, profile: &Profile) {
        self.add(operation, bytes, rows.div_ceil(profile.tile_rows as usize));
    }

    /// One round over columns of these bytes. The hardware does it on its own, up to its fan-out. The cores do the
    /// rest, with a buffer for each way in what their input leaves of the scratchpad, and a descriptor whenever one is full.
    pub fn partition(&mut self, rows: usize, columns: &[usize], fan_out: usize, profile: &Profile) {
        let ways = fan_out.div_ceil(profile.hardware_fan_out as usize);
        let mut buffer_rows = profile.tile_rows as usize;
        if ways > 1 {
            self.add(Partition, rows, 1);
            let row_bytes = columns.iter().sum::<usize>().div_ceil(rows.max(1)).max(1);
            let mut scratchpad = Scratchpad::new(profile.scratchpad as usize);
            let input = (buffer_rows * row_bytes).min(scratchpad.free() / 4);
            scratchpad.allocate_pair(input).expect("that is half of it");
            buffer_rows = (scratchpad.free() / (ways * row_bytes)).clamp(1, buffer_rows);
        }
        columns.iter().for_each(|bytes| self.add(Partitioned, *bytes, rows.div_ceil(buffer_rows)));
    }

    pub fn absorb(&mut self, other: &Self) {
        let (all, own) = (self.counts.as_flattened_mut(), other.counts.as_flattened());
        all.iter_mut().zip(own).for_each(|(all, own)| *all += own);
    }

    /// Takes what was added since the last call through the buffers, in tiles that fill one of them.
    pub fn end_tiles(&mut self, profile: &Profile) {
        let totals = [Resource::Memory, Resource::Cores].map(|resource| {
            let own = Operation::ALL.into_iter().filter(|operation| operation.resource() == resource);
            own.map(|operation| self.seconds(operation, profile)).sum::<f64>()
        });
        let [transfer, work] = [0, 1].map(|at| totals[at] - self.passed[at]);
        let tiles = (transfer * profile.memory_gbs * 1e9 / (profile.scratchpad / 2.0)).ceil().clamp(1.0, 1e5);
        (0..tiles as usize).for_each(|_| self.buffers.pass(transfer / tiles, work / tiles));
        self.passed = totals;
    }

    /// On one device, all of whose cores share the work evenly.
    pub fn seconds(&self, operation: Operation, profile: &Profile) -> f64 {
        let [count, calls] = self.counts[operation as usize].map(|count| count as f64);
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
                let mut ended = *self;
                ended.end_tiles(profile);
                let [mut memory, mut cores] = ended.passed;
                // The busier of the two is also held up whenever it waits for the other.
                if profile.device == Device::Dpu {
                    *if memory > cores { &mut memory } else { &mut cores } = ended.buffers.seconds();
                }
                usage.add(Resource::Memory, site, memory / profile.speed(node, *nodes));
                usage.add(Resource::Cores, site, cores / profile.speed(node, *nodes));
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
    pub fn cycles_a_second(&self) -> f64 {
        self.cores * self.mhz * 1e6
    }
}
