//! The links and buses of a rack. Each carries one packet at a time, and links lose, repeat and delay them by a seeded
//! chance.

use std::collections::BTreeMap;

use fastrand::Rng;

use crate::{Configuration, Resource, Server, Site, Usage};

/// What lasts from one flow to the next.
#[derive(Debug, Clone)]
pub struct Network {
    pub configuration: Configuration,
    random: Rng,
    pub traffic: Traffic,
}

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

impl Network {
    pub fn new(configuration: Configuration) -> Self {
        let random = Rng::with_seed(configuration.profile.seed as u64);
        Self { configuration, random, traffic: Traffic::default() }
    }

    pub(crate) fn happens(&mut self, chance: f64) -> bool {
        chance > 0.0 && self.random.f64() < chance
    }

    /// Whether a packet survives this many links. Two make the way through one switch.
    pub(crate) fn survives(&mut self, links: usize) -> bool {
        let loss = self.configuration.packet_loss;
        loss == 0.0 || !self.happens(1.0 - (1.0 - loss).powf(links as f64 / 2.0))
    }

    /// Counts a packet that a node or the host sends, and tells whether the switches restart with it.
    pub(crate) fn count(&mut self, bytes: f64) -> bool {
        self.traffic.bytes += bytes as u64;
        self.traffic.packets += 1;
        let restarts = self.traffic.packets == self.configuration.profile.restart_after as u64;
        self.traffic.restarts += u64::from(restarts);
        restarts
    }
}

/// Each with the time for which it has been busy.
#[derive(Default)]
pub(crate) struct Links(BTreeMap<(Resource, Site), (Server, f64)>);

impl Links {
    pub fn serve(&mut self, link: (Resource, Site), now: f64, seconds: f64) -> f64 {
        let (server, busy) = self.0.entry(link).or_default();
        *busy += seconds;
        server.serve(now, seconds)
    }

    pub fn usage(&self) -> Usage {
        let mut usage = Usage::default();
        self.0.iter().for_each(|((resource, site), (_, busy))| usage.add(*resource, *site, *busy));
        usage
    }
}
