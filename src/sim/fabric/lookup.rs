//! Key lookups in a B-tree that is split by range between a node and its BlueField NIC.
//!
//! The NIC's times are fitted to the thesis's rates for a BlueField-2 alone. The node's are assumed.

use crate::{Lookups, Profile, Resource, Site, Usage};

const THREADS: f64 = 8.0;
/// In memory, with the free room of the tree's nodes.
const KEY_BYTES: f64 = 24.0;
/// On the NIC: to handle a request, and for one comparison.
const RPC_NS: f64 = 890.0;
const COMPARE_NS: f64 = 11.8;
/// For the node and for the NIC: the last cache, the time of a miss, and the relative time of a one-sided read.
const CACHE_BYTES: [f64; 2] = [24e6, 6e6];
const MISS_NS: [f64; 2] = [100.0, 287.0];
const READ_TIME: [f64; 2] = [1.0, 0.88];
const NIC_MEMORY: f64 = 16e9;
/// The size that gave one-sided reads their best throughput.
const PAGE_BYTES: f64 = 2048.0;

pub struct Tree<'a> {
    pub keys: f64,
    pub method: Lookups,
    pub profile: &'a Profile,
}

impl Tree<'_> {
    /// Adds the time of `lookups` in the part that holds a `share` of the keys.
    pub fn charge(&self, site: Site, share: f64, lookups: f64, usage: &mut Usage) {
        let keys = (self.keys * share).max(2.0);
        let at = usize::from(matches!(site, Site::Nic(_)));
        let seconds = match self.method {
            Lookups::Rpc => {
                let slowdown = [self.profile.nic_slowdown, 1.0][at];
                let misses = (keys * KEY_BYTES / CACHE_BYTES[at]).log2().max(0.0);
                ((RPC_NS + keys.log2() * COMPARE_NS) / slowdown + misses * MISS_NS[at]) * 1e-9
            }
            // The asker reads one page of each level, and waits for each.
            Lookups::OneSided => {
                let levels = (self.keys.max(2.0).ln() / (PAGE_BYTES / 16.0).ln()).ceil();
                let bytes = lookups * levels * PAGE_BYTES;
                usage.add(Resource::Uplink, site.port(), bytes / self.profile.link_bytes_a_second());
                levels * self.profile.latency_us * READ_TIME[at] * 1e-6
            }
        };
        let server = if self.method == Lookups::Rpc { site } else { site.port() };
        usage.add(Resource::Lookups, server, lookups * seconds / THREADS);
    }

    /// The share of the keys for the NIC: the profile's, or else the one with the least time for uniform lookups.
    pub fn split(&self) -> f64 {
        let seconds = |share: &f64| {
            let mut usage = Usage::default();
            self.charge(Site::Node(0), 1.0 - share, 1.0 - share, &mut usage);
            self.charge(Site::Nic(0), *share, *share, &mut usage);
            usage.take(Resource::Lookups).busiest().map_or(0.0, |(_, seconds)| seconds)
        };
        let shares = (0..=100).map(|percent| f64::from(percent) / 100.0);
        let best = shares
            .filter(|share| share * self.keys * KEY_BYTES <= NIC_MEMORY)
            .min_by(|a, b| seconds(a).total_cmp(&seconds(b)));
        if self.profile.lookup_split >= 0.0 { self.profile.lookup_split } else { best.unwrap_or(0.0) }
    }
}
