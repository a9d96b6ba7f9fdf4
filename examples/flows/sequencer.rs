//! The thesis's section 8.6: a counter that clients draw numbers from, in a node's memory or in its NIC's.

use offload_fabric::{Kind, Site};
use offload_plan::Result;

use crate::messages::{Message, Processes};
use crate::{Figure, rack};

const DRAWS: usize = 4000;
/// The NIC's memory is nearer to the network. This is the thesis's figure.
const NIC_ATOMICS: f64 = 1.5;
/// The threads that serve calls.
const THREADS: f64 = 8.0;

#[derive(Clone, Copy)]
enum Method {
    Atomic,
    Call,
}

/// Millions of numbers a second, when each client waits for one before it asks for the next.
fn rate(site: Site, method: Method, clients: usize) -> Result<f64> {
    let mut network = rack(2, "");
    let profile = network.configuration.profile;
    let mut processes = Processes::new(&mut network);
    let counter = processes.start(site);
    let is_nic = matches!(site, Site::Nic(_));
    let seconds = &mut processes.all[counter].seconds;
    *seconds = match method {
        // One fetch-and-add covers a request and its response.
        Method::Atomic => profile.atomic_ns * 0.5e-9 / if is_nic { NIC_ATOMICS } else { 1.0 },
        Method::Call => *seconds / THREADS * if is_nic { profile.nic_slowdown } else { 1.0 },
    };
    let connect = |_| {
        let client = processes.start(Site::Node(1));
        [(client, counter), (counter, client)].map(|(from, to)| processes.connect(Kind::Shuffle, from, &[to]))
    };
    let channels: Vec<[usize; 2]> = (0..clients).map(connect).collect();
    let ask = |client: usize| (channels[client][0], Message { client, ..Message::default() });
    let (mut next, mut drawn) = (0, Vec::new());
    let seconds = processes.run((0..clients).map(ask).collect(), |process, message| {
        if process == counter {
            next += 1;
            return vec![(channels[message.client][1], Message { place: next, ..message })];
        }
        drawn.push(message.place);
        Vec::from_iter((drawn.len() + clients <= DRAWS).then(|| ask(message.client)))
    })?;
    drawn.sort_unstable();
    assert!(drawn.into_iter().eq(1..=DRAWS), "each number is drawn once");
    Ok(DRAWS as f64 / seconds / 1e6)
}

/// The greatest rate of atomics, and the fewest clients that get 95% of it.
fn saturation(site: Site) -> Result<(f64, f64)> {
    let rates: Vec<f64> =
        (1..=16).map(|clients| rate(site, Method::Atomic, clients)).collect::<Result<_>>()?;
    let most = rates.iter().copied().fold(0.0, f64::max);
    Ok((most, 1.0 + rates.iter().take_while(|rate| **rate < 0.95 * most).count() as f64))
}

pub fn figures() -> Result<Vec<Figure>> {
    let (node, nic) = (saturation(Site::Node(0))?, saturation(Site::Nic(0))?);
    let calls = rate(Site::Node(0), Method::Call, 128)? / rate(Site::Nic(0), Method::Call, 128)?;
    Ok(vec![
        ("Sequencer on a node, million atomics/s", 2.0, node.0),
        ("Atomics on the NIC, over the node", 1.5, nic.0 / node.0),
        ("Clients that saturate the node", 6.0, node.1),
        ("Clients that saturate the NIC", 8.0, nic.1),
        ("Calls on the node, over the NIC", 2.0, calls),
    ])
}
