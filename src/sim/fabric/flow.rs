//! The flows of DFI, which are the only way from one site to another.

use std::ops::Range;

use offload_plan::Result;

use crate::{Profile, Site};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    /// Each entry has one target, which the source has found by key, by a function, or directly.
    Shuffle,
    /// Each entry goes to every target, and is copied in the switches.
    Replicate,
    /// Partial aggregates go to where they are merged.
    Combiner,
}

impl Kind {
    /// The share of each link that the flow may use. Only a switch that moves the data can enforce one.
    pub(crate) fn share(self, profile: &Profile) -> f64 {
        let shares = [profile.shuffle_share, profile.replicate_share, profile.combiner_share];
        if profile.is_zero_sided { shares[self as usize] } else { 1.0 }
    }
}

/// What one source has for one target, or for all.
#[derive(Debug, Clone)]
pub struct Connection {
    pub source: Site,
    /// Positions in `Flow::targets`.
    pub targets: Range<usize>,
    pub entries: usize,
    pub bytes: usize,
}

#[derive(Debug, Clone)]
pub struct Flow {
    pub kind: Kind,
    pub targets: Vec<Site>,
    pub connections: Vec<Connection>,
    /// If the switches prune it, the most entries that they can look at in one packet.
    pub pruned_entries: Option<usize>,
}

/// The executor's side of a running flow.
pub trait Observer {
    /// Fails if the query must stop.
    fn poll(&mut self) -> Result<()>;

    /// Those of a connection's `entries` that a switch forwards. It is shown each entry at most once.
    fn prune(&mut self, _switch: Site, _connection: usize, entries: Vec<u32>) -> Result<Vec<u32>> {
        Ok(entries)
    }
}

/// What one target has consumed, in that order: entries, each with their connection.
pub type Delivery = Vec<(usize, Range<u32>)>;

#[derive(Debug, Clone, Copy, Default)]
pub struct Traffic {
    /// All that nodes and the host have put on their links: headers, repeats and acknowledgements too.
    pub bytes: u64,
    /// Of the entries alone, each counted once.
    pub payload_bytes: u64,
    pub packets: u64,
    pub retransmissions: u64,
    /// Packets that a switch has pruned whole, and acknowledged itself.
    pub pruned_packets: u64,
    pub restarts: u64,
}
