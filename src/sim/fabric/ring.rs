//! Rings of segments, and the credits that bound them.
//!
//! A segment takes a credit when it is sent. It gives that back once every target has consumed it, and all before it.

use std::collections::VecDeque;
use std::rc::Rc;

use crate::{Kind, Profile, Site};

/// Whole entries, which travel as one packet.
#[derive(Debug, Clone, Default)]
pub struct Segment {
    pub entries: usize,
    pub size: usize,
    /// Absent where only the time of a transfer is wanted.
    pub bytes: Option<Rc<[u8]>>,
}

impl Segment {
    pub fn new(entries: usize, bytes: &[u8]) -> Self {
        Self { entries, size: bytes.len(), bytes: Some(bytes.into()) }
    }

    pub fn blank(entries: usize, size: usize) -> Self {
        Self { entries, size, bytes: None }
    }

    pub fn bytes(&self) -> &[u8] {
        self.bytes.as_deref().unwrap_or_default()
    }
}

/// One source's way to one target, or to all of a replicate flow.
#[derive(Debug, Clone)]
pub struct Channel {
    pub kind: Kind,
    pub source: Site,
    /// At most 128.
    pub targets: Vec<Site>,
    /// Whether the switches on the way look at its entries. It then has one target.
    pub is_pruned: bool,
}

/// The sets of targets in it have a bit for each position in `Channel::targets`.
pub(crate) struct Slot {
    /// As the source keeps it, to send it again.
    pub segment: Segment,
    /// As it has arrived.
    pub landed: Option<Segment>,
    pub received: u128,
    pub consumed: u128,
    pub unacknowledged: u128,
    /// Whether a timeout is running.
    pub is_timed: bool,
}

pub(crate) struct Ring {
    pub channel: Channel,
    /// The number of the first slot.
    tail: usize,
    slots: VecDeque<Slot>,
    /// What its source has ready, and no credit for.
    pub backlog: VecDeque<Segment>,
    /// The place of its `Credits`.
    pub credits: usize,
    /// For each target, the next number to be offered to it.
    pub offered: Vec<usize>,
    /// The next number that a leaf and the root expect.
    pub expected: [usize; 2],
    /// How often the first slot has been sent in vain.
    pub tries: usize,
}

impl Ring {
    pub fn new(channel: Channel, credits: usize) -> Self {
        let offered = vec![0; channel.targets.len()];
        let (slots, backlog) = Default::default();
        Self { channel, tail: 0, slots, backlog, credits, offered, expected: [0; 2], tries: 0 }
    }

    pub fn tail(&self) -> usize {
        self.tail
    }

    /// Nothing if it has been given back.
    pub fn slot(&mut self, number: usize) -> Option<&mut Slot> {
        self.slots.get_mut(number.checked_sub(self.tail)?)
    }

    /// Moves a segment from the backlog into a slot, and gives its number.
    pub fn admit(&mut self) -> usize {
        let segment = self.backlog.pop_front().expect("a ring waits once for each segment");
        let unacknowledged = u128::MAX >> (128 - self.channel.targets.len());
        let slot = Slot { segment, landed: None, received: 0, consumed: 0, unacknowledged, is_timed: false };
        self.slots.push_back(slot);
        self.tail + self.slots.len() - 1
    }

    /// Frees the first slots as far as they are acknowledged, and gives their count.
    pub fn advance(&mut self) -> usize {
        let freed = self.slots.iter().take_while(|slot| slot.unacknowledged == 0).count();
        self.slots.drain(..freed);
        self.tail += freed;
        self.tries *= usize::from(freed == 0);
        freed
    }
}

/// One-sided, a target has a ring for each source, which spends its own credits. Zero-sided, it has one ring in all,
/// and the switch deals its free segments to the sources in turn.
pub(crate) struct Credits {
    pub free: usize,
    /// A channel for each segment that waits.
    pub waiting: VecDeque<usize>,
}

/// The share of a flow without keys that each of `nodes` takes.
///
/// One-sided, sources deal in turn. Zero-sided, the switch refills whichever ring its node has drained.
pub fn balance(nodes: usize, profile: &Profile) -> Vec<f64> {
    let drained = |node| if profile.is_zero_sided { profile.speed(node, nodes) } else { 1.0 };
    let all: f64 = (0..nodes).map(drained).sum();
    (0..nodes).map(|node| drained(node) / all).collect()
}
