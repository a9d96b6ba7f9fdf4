//! The simulated rack: flows, their transport, and the models of devices and links.
//!
//! This crate knows no rows. A flow takes segments of bytes from its sources, and hands them to its targets, which
//! make rows of them again. So a fault of the protocol is a wrong answer that tests see. Counts are real. Seconds and
//! joules are modelled from them.

mod accelerator;
mod btree;
mod calendar;
mod device;
mod flow;
mod ledger;
mod links;
mod lookup;
mod placement;
mod profile;
mod ring;
mod scratchpad;
mod site;
mod stage;
mod stream;
#[cfg(test)]
mod tests;
mod transport;

pub use accelerator::{hybrid_fan_out, partitions_that_fit};
pub use btree::{BTree, Walks};
pub use calendar::Server;
pub use device::{Operation, Work};
pub use flow::{Ends, Flow, Kind};
pub use ledger::{Model, Resource, Usage};
pub use links::{Network, Traffic};
pub use lookup::Tree;
pub use placement::{JoinCosts, JoinStep, Placement};
pub use profile::{Device, Lookups, Profile};
pub use ring::{Channel, Segment, balance};
pub use scratchpad::{DoubleBuffer, Scratchpad};
pub use site::Site;
pub use stage::{Recording, Stage};
pub use stream::Paces;
pub use transport::{Notice, Sequence, Transport};

/// Each node has two places for a hybrid join, and a round of partitioning has 256.
pub const MAX_NODES: usize = 64;

/// What is to be simulated.
#[derive(Debug, Clone, Copy)]
pub struct Configuration {
    pub profile: Profile,
    pub nodes: usize,
    /// Without one, each join's is chosen by cost.
    pub placement: Option<Placement>,
    /// The share of packets that are lost on their way through one switch.
    pub packet_loss: f64,
}
