//! The parameters of devices and links. `docs/simulation.md` says where each default comes from.

use offload_plan::pairs::{is_second, pairs};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Device {
    Cpu,
    Dpu,
}

/// How a node finds a key in a B-tree that another node holds.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Lookups {
    Rpc,
    OneSided,
}

const KB: f64 = 1024.0;
const GB: f64 = KB * KB * KB;

/// Declares each number once: its default on a CPU and on the DPU, and its range.
macro_rules! profile {
    ($($name:ident: $cpu:expr, $dpu:expr, $range:expr;)*) => {
        #[derive(Debug, Clone, Copy, PartialEq)]
        pub struct Profile {
            pub device: Device,
            pub is_zero_sided: bool,
            pub is_tuned_for_latency: bool,
            pub is_replication_ordered: bool,
            pub is_accelerator_blocking: bool,
            pub lookups: Option<Lookups>,
            $(pub $name: f64,)*
        }

        impl Profile {
            pub fn of(device: Device) -> Self {
                Self {
                    device,
                    is_zero_sided: false,
                    is_tuned_for_latency: false,
                    is_replication_ordered: false,
                    is_accelerator_blocking: false,
                    lookups: None,
                    $($name: [$cpu, $dpu][device as usize],)*
                }
            }

            fn set_number(&mut self, name: &str, value: &str) -> Result<(), String> {
                let (field, range) = match name {
                    $(stringify!($name) => (&mut self.$name, $range),)*
                    _ => {
                        let numbers = [$(stringify!($name)),*].join(", ");
                        return Err(format!("\"{name}\" is not one of {CHOICES}, {numbers}"));
                    }
                };
                let allowed = || format!("{name} must be between {} and {}", range.start(), range.end());
                *field = number(value).filter(|number| range.contains(number)).ok_or_else(allowed)?;
                Ok(())
            }
        }
    };
}

const CHOICES: &str = "transfers, tuning, replication, accelerator_join, lookups";

profile! {
    cores: 14.0, 32.0, 1.0..=4096.0;
    macros: 1.0, 4.0, 1.0..=64.0;
    mhz: 2200.0, 800.0, 1.0..=1e5;
    watts: 105.0, 5.8, 0.0..=1e4;
    scratchpad: KB * KB, 32.0 * KB, 16.0 * KB..=64.0 * KB * KB;
    tile_rows: 2048.0, 256.0, 8.0..=2048.0;
    memory_gbs: 90.0, 12.8, 0.01..=1e5;
    descriptor_ns: 0.0, 13.0, 0.0..=1e6;
    gather_ns: 1.0, 5.0, 0.0..=1e6;
    hardware_fan_out: 1.0, 32.0, 1.0..=256.0;
    filter_cycles: 0.5, 1.65, 0.0..=1e6;
    compute_cycles: 0.7, 1.65, 0.0..=1e6;
    float_cycles: 0.7, 40.0, 0.0..=1e6;
    text_cycles: 18.0, 40.0, 0.0..=1e6;
    build_cycles: 30.0, 15.7, 0.0..=1e6;
    probe_cycles: 7.0, 18.5, 0.0..=1e6;
    group_cycles: 7.0, 18.5, 0.0..=1e6;
    sort_cycles: 40.0, 100.0, 0.0..=1e6;
    partition_cycles: 10.0, 27.0, 0.0..=1e6;
    tile_cycles: 130.0, 430.0, 0.0..=1e6;
    message_cycles: 200.0, 100.0, 0.0..=1e6;
    segment_cycles: 300.0, 300.0, 0.0..=1e6;
    host_ns: 100.0, 100.0, 0.0..=1e9;
    straggler: 1.0, 1.0, 0.01..=1.0;

    link_gbits: 100.0, 100.0, 0.001..=1e5;
    port_watts: 5.0, 5.0, 0.0..=1e4;
    latency_us: 2.0, 2.0, 0.0..=1e7;
    atomic_ns: 500.0, 500.0, 0.0..=1e9;
    timeout_us: 20.0, 20.0, 0.0..=1e7;
    header_bytes: 48.0, 48.0, 0.0..=1024.0;
    segment_bytes: 8.0 * KB, 8.0 * KB, 1.0..=KB * KB;
    segments: 32.0, 32.0, 1.0..=4096.0;
    packet_entries: 4.0, 4.0, 1.0..=64.0;
    shuffle_share: 1.0, 1.0, 0.01..=1.0;
    replicate_share: 1.0, 1.0, 0.01..=1.0;
    combiner_share: 1.0, 1.0, 0.01..=1.0;
    leaf_nodes: 0.0, 0.0, 0.0..=64.0;
    duplication: 0.0, 0.0, 0.0..=1.0;
    reordering: 0.0, 0.0, 0.0..=1.0;
    restart_after: 0.0, 0.0, 0.0..=1e12;
    seed: 1.0, 1.0, 0.0..=1e15;
    switch_memory: 8.0 * GB, 8.0 * GB, 0.0..=KB * GB;
    switch_builds: 112e6, 112e6, 1.0..=1e12;
    switch_probes: 197e6, 197e6, 1.0..=1e12;

    accelerator_memory: 0.0, 0.0, 0.0..=KB * GB;
    accelerator_rows: 4e9, 4e9, 1.0..=1e12;
    accelerator_watts: 250.0, 250.0, 0.0..=1e4;
    bus_gbs: 12.0, 12.0, 0.01..=1e5;
    lookup_split: -1.0, -1.0, -1.0..=1.0;
    nic_slowdown: 2.8, 2.8, 0.01..=1e3;
}

fn number(value: &str) -> Option<f64> {
    let units = [("kb", KB), ("mb", KB * KB), ("gb", GB), ("b", 1.0), ("", 1.0)];
    let (digits, factor) =
        units.iter().find_map(|(unit, factor)| Some((value.strip_suffix(unit)?, factor)))?;
    Some(digits.trim().parse::<f64>().ok()? * factor)
}

impl Profile {
    /// Applies a list of `name=value`.
    pub fn with(mut self, text: &str) -> Result<Self, String> {
        for pair in pairs(text) {
            let (name, value) = pair?;
            let choice = |first, second| is_second(&name, &value, [first, second]);
            match name.as_str() {
                "transfers" => self.is_zero_sided = choice("one_sided", "zero_sided")?,
                "tuning" => self.is_tuned_for_latency = choice("bandwidth", "latency")?,
                "replication" => self.is_replication_ordered = choice("unordered", "ordered")?,
                "accelerator_join" => self.is_accelerator_blocking = choice("pipelined", "blocking")?,
                "lookups" => {
                    self.lookups =
                        Some([Lookups::Rpc, Lookups::OneSided][usize::from(choice("rpc", "one_sided")?)])
                }
                _ => self.set_number(&name, &value)?,
            }
        }
        Ok(self)
    }

    pub fn link_bytes_a_second(&self) -> f64 {
        self.link_gbits * 1e9 / 8.0
    }

    /// Of the cores of one of `nodes`, relative to the others'.
    pub fn speed(&self, node: usize, nodes: usize) -> f64 {
        if node + 1 == nodes { self.straggler } else { 1.0 }
    }
}
