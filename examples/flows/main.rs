//! The papers' experiments that need no SQL, on the simulated rack's flows and scratchpad.
//!
//! `scripts/cargo.sh run --release -p offload-fabric --example flows` prints each figure's name, the paper's value and
//! the model's. `make bench-rack` compares them with the manual.

mod bandwidth;
mod consensus;
mod messages;
mod partitioning;
mod sequencer;

use offload_fabric::{Configuration, Device, Network, Profile};
use offload_plan::Result;

const GIB: f64 = (1u64 << 30) as f64;

/// A name, the paper's value and the model's.
type Figure = (&'static str, f64, f64);

/// Of the thesis's machines.
fn rack(nodes: usize, changes: &str) -> Network {
    let profile = Profile::of(Device::Cpu).with(changes).expect("the profile is valid");
    Network::new(Configuration { profile, nodes, placement: None, packet_loss: 0.0 })
}

fn main() -> Result<()> {
    let studies =
        [partitioning::figures(), bandwidth::figures()?, sequencer::figures()?, consensus::figures()?];
    studies.concat().iter().for_each(|(name, paper, model)| println!("{name:<56}\t{paper:8.2}\t{model:8.3}"));
    Ok(())
}
