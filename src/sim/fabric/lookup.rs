//! Key lookups in a B-tree that is split by range between a node and its BlueField NIC.
//!
//! The NIC's times are fitted to the thesis's rates for a BlueField-2 alone. The node's are assumed.

use crate::btree::{FAN_OUT, PAGE_BYTES, Walks};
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

pub struct Tree<'a> {
    pub keys: f64,
    pub method: Lookups,
    pub profile: &'a Profile,
}

impl Tree<'_> {
    /// Adds the time of look-ups in a part with this many keys.
    pub fn charge(&self, site: Site, keys: f64, walks: Walks, usage: &mut Usage) {
        let [lookups, pages, comparisons] =
            [walks.lookups, walks.pages, walks.comparisons].map(|it| it as f64);
        let at = usize::from(matches!(site, Site::Nic(_)));
        let seconds = match self.method {
            Lookups::Rpc => {
                let slowdown = [self.profile.nic_slowdown, 1.0][at];
                // Each comparison halves the keys that are left, and the cache holds those that the first ones meet.
                let misses = lookups * (keys * KEY_BYTES / CACHE_BYTES[at]).log2().max(0.0);
                ((lookups * RPC_NS + comparisons * COMPARE_NS) / slowdown + misses * MISS_NS[at]) * 1e-9
            }
            // The asker reads each page, and waits for it.
            Lookups::OneSided => {
                usage.add(
                    Resource::Uplink,
                    site.port(),
                    pages * PAGE_BYTES as f64 / self.profile.link_bytes_a_second(),
                );
                pages * self.profile.latency_us * READ_TIME[at] * 1e-6
            }
        };
        let server = if self.method == Lookups::Rpc { site } else { site.port() };
        usage.add(Resource::Lookups, server, seconds / THREADS);
    }

    /// What a million uniform look-ups should do in a part with this share of the keys.
    fn expect(&self, site: Site, share: f64, usage: &mut Usage) {
        let (keys, lookups) = ((self.keys * share).max(2.0), 1e6 * share);
        let levels = self.keys.max(2.0).log(FAN_OUT as f64).ceil();
        let [lookups, pages, comparisons] = [1.0, levels, keys.log2()].map(|each| (lookups * each) as u64);
        self.charge(site, keys, Walks { lookups, pages, comparisons, found: 0 }, usage);
    }

    /// The share of the keys for the NIC: the profile's, or else the one with the least time for uniform lookups.
    pub fn split(&self) -> f64 {
        let seconds = |share: &f64| {
            let mut usage = Usage::default();
            self.expect(Site::Node(0), 1.0 - share, &mut usage);
            self.expect(Site::Nic(0), *share, &mut usage);
            usage.take(Resource::Lookups).busiest().map_or(0.0, |(_, seconds)| seconds)
        };
        let shares = (0..=100).map(|percent| f64::from(percent) / 100.0);
        let best = shares
            .filter(|share| share * self.keys * KEY_BYTES <= NIC_MEMORY)
            .min_by(|a, b| seconds(a).total_cmp(&seconds(b)));
        if self.profile.lookup_split >= 0.0 { self.profile.lookup_split } else { best.unwrap_or(0.0) }
    }
}
