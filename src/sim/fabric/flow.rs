//! The flows of DFI, which are the only way from one site to another.

use offload_plan::Result;

use crate::{Channel, Profile, Segment, Sequence, Site};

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

/// All that some sources have for some targets.
#[derive(Debug, Clone, Default)]
pub struct Flow {
    /// Each with its count of entries, which is not 0.
    pub channels: Vec<(Channel, usize)>,
    /// The most entries in a segment, if its bytes are not the only bound.
    pub packet_entries: Option<usize>,
}

/// The operators' side of a running flow. Channels go by their positions in it.
pub trait Ends {
    /// Fails if the query must stop.
    fn poll(&mut self) -> Result<()>;

    /// A channel's next entries: at least one, and otherwise no more than these entries and bytes.
    fn fill(&mut self, channel: usize, entries: usize, bytes: usize) -> Result<Segment>;

    /// What a switch forwards of a segment.
    fn prune(&mut self, switch: Site, channel: usize, segment: Segment) -> Result<Segment>;

    /// `target` is a position among those of the channel.
    fn consume(&mut self, id: Sequence, target: usize, segment: Segment) -> Result<()>;
}
