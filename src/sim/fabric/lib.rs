//! The simulated rack: flows, their transport, and the models of devices and links.
//!
//! No row enters this crate. A flow is told how many *entries* each source has for each target, and says which
//! of them arrived. The executor passes on just those, so a fault of the protocol is a wrong answer that tests see.
//! Counts are real. Seconds and joules are modelled from them.

mod accelerator;
mod btree;
mod device;
mod flow;
mod ledger;
mod lookup;
mod placement;
mod profile;
mod ring;
mod site;
#[cfg(test)]
mod tests;
mod transport;

pub use accelerator::{hybrid_fan_out, partitions_that_fit};
pub use btree::{BTree, Walks};
pub use device::{Operation, Work};
pub use flow::{Connection, Delivery, Flow, Kind, Observer, Traffic};
pub use ledger::{Model, Resource, Usage};
pub use lookup::Tree;
pub use placement::{JoinCosts, JoinStep, Placement, switch_table_bytes};
pub use profile::{Device, Lookups, Profile};
pub use ring::balance;
pub use site::Site;
pub use transport::Network;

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
