//! Cheetah's reliability protocol, on links that lose, repeat and reorder packets by a seeded chance.
//!
//! Time passes in round trips. In each, a source sends all that it has credit for and that is not acknowledged.
//! A target takes each sequence number once, so no entry counts twice.
//!
//! A switch that prunes knows the next number that it expects. It processes that packet, and acknowledges it
//! itself if no entry is left. It forwards an earlier one unprocessed, which is safe because forwarding more
//! always is, and it drops a later one. After a restart it has no pruners, and forwards everything.

use std::collections::BTreeMap;
use std::ops::Range;

use fastrand::Rng;
use offload_plan::{Error, Result};

use crate::ring::{Ring, grant};
use crate::{
    Configuration, Connection, Delivery, Flow, Kind, Observer, Profile, Resource, Site, Traffic, Usage,
};

/// A flow fails once it has gone this many round trips without an acknowledgement.
const PATIENCE: usize = 2000;
/// To move a batch of segments, a zero-sided switch asks for it, and then writes two pointers.
const POINTER_PACKETS: usize = 3;

pub struct Network {
    configuration: Configuration,
    random: Rng,
    /// The flows whose entries a switch still holds. Their sources keep them, in case it restarts.
    resident: Vec<Flow>,
    pub traffic: Traffic,
}

#[derive(Clone)]
struct Packet {
    number: usize,
    /// What is left of it, once a switch has pruned some.
    kept: Option<Vec<u32>>,
}

/// The state of one connection.
struct Channel<'a> {
    connection: &'a Connection,
    /// Entries in a packet.
    size: usize,
    ring: Ring,
    sent: usize,
    /// The number that each pruning switch expects.
    expected: BTreeMap<Site, usize>,
    /// For each packet and each target, whether it was received, and whether the source knows that.
    receipts: Vec<[bool; 2]>,
    /// Each packet's place in a global order.
    tickets: Vec<usize>,
    waited: f64,
}

impl Channel<'_> {
    fn entries(&self, number: usize) -> Range<u32> {
        (number * self.size) as u32..self.connection.entries.min((number + 1) * self.size) as u32
    }

    fn payload(&self, packet: &Packet) -> f64 {
        let entries = packet.kept.as_ref().map_or(self.entries(packet.number).len(), Vec::len);
        (entries * self.connection.bytes) as f64 / self.connection.entries as f64
    }

    fn receipts(&mut self, number: usize) -> &mut [[bool; 2]] {
        let targets = self.connection.targets.len();
        &mut self.receipts[number * targets..][..targets]
    }
}

/// One run of a flow.
struct Transfer<'a> {
    network: &'a mut Network,
    flow: &'a Flow,
    observer: &'a mut dyn Observer,
    usage: &'a mut Usage,
    is_pruning: bool,
    /// With each entry's ticket.
    deliveries: Vec<Vec<(usize, usize, Range<u32>)>>,
}

impl Network {
    pub fn new(configuration: Configuration) -> Self {
        let random = Rng::with_seed(configuration.profile.seed as u64);
        Self { configuration, random, resident: Vec::new(), traffic: Traffic::default() }
    }

    /// Runs a flow to its end, and returns what each of its targets has consumed.
    pub fn run(
        &mut self,
        flow: &Flow,
        observer: &mut dyn Observer,
        usage: &mut Usage,
    ) -> Result<Vec<Delivery>> {
        let is_sent = |it: &&Connection| {
            !it.source.is_switch()
                && flow.targets[it.targets.clone()].iter().any(|to| to.port() != it.source.port())
        };
        self.traffic.payload_bytes +=
            flow.connections.iter().filter(is_sent).map(|it| it.bytes as u64).sum::<u64>();
        let deliveries = self.transfer(flow, observer, usage)?;
        if flow.targets.iter().any(|target| target.is_switch()) {
            self.resident.push(Flow { pruned_entries: None, ..flow.clone() });
        } else if flow.connections.iter().any(|connection| connection.source.is_switch()) {
            self.resident.clear();
        }
        Ok(deliveries)
    }

    fn transfer(
        &mut self,
        flow: &Flow,
        observer: &mut dyn Observer,
        usage: &mut Usage,
    ) -> Result<Vec<Delivery>> {
        let is_pruning = flow.pruned_entries.is_some();
        let deliveries = vec![Vec::new(); flow.targets.len()];
        Transfer { network: self, flow, observer, usage, is_pruning, deliveries }.run()
    }

    fn happens(&mut self, chance: f64) -> bool {
        chance > 0.0 && self.random.f64() < chance
    }

    /// Whether a packet survives this many links. Two make the way through one switch.
    fn survives(&mut self, links: usize) -> bool {
        let loss = self.configuration.packet_loss;
        loss == 0.0 || !self.happens(1.0 - (1.0 - loss).powf(links as f64 / 2.0))
    }
}

impl<'a> Transfer<'a> {
    fn profile(&self) -> &Profile {
        &self.network.configuration.profile
    }

    fn open(&self, connection: &'a Connection) -> Channel<'a> {
        let profile = self.profile();
        let entries = connection.entries;
        let is_local = self.flow.targets[connection.targets.clone()]
            .iter()
            .all(|to| to.port() == connection.source.port());
        let size = match self.flow.pruned_entries {
            _ if is_local => entries,
            _ if profile.is_tuned_for_latency => 1,
            Some(most) => most,
            None => (profile.segment_bytes * entries as f64 / connection.bytes.max(1) as f64) as usize,
        };
        let packets = entries.div_ceil(size.max(1));
        Channel {
            connection,
            size: size.max(1),
            ring: Ring::new(packets),
            sent: 0,
            expected: BTreeMap::new(),
            receipts: vec![[false; 2]; packets * connection.targets.len()],
            tickets: Vec::new(),
            waited: 0.0,
        }
    }

    fn run(mut self) -> Result<Vec<Delivery>> {
        let flow = self.flow;
        let profile = *self.profile();
        let mut channels: Vec<Channel> = flow.connections.iter().map(|it| self.open(it)).collect();
        let is_ordered = flow.kind == Kind::Replicate && profile.is_replication_ordered;
        // A sequencer's ticket takes a round trip, and so does reading the pointers. A switch that does that orders too.
        let round_trip = profile.latency_us * if is_ordered || profile.is_zero_sided { 2e-6 } else { 1e-6 };
        let mut round = 0;
        let mut silent = 0;
        let mut tickets = 0..;
        while channels.iter().any(|channel| !channel.ring.is_done()) {
            self.observer.poll()?;
            let mut by_target: BTreeMap<usize, Vec<&mut Ring>> = BTreeMap::new();
            for Channel { connection, ring, .. } in channels.iter_mut().filter(|it| !it.ring.is_done()) {
                by_target.entry(connection.targets.start).or_default().push(ring);
            }
            by_target.values_mut().for_each(|rings| grant(rings, round, &profile));
            for (index, channel) in channels.iter_mut().enumerate().filter(|(_, it)| !it.ring.is_done()) {
                channel.tickets.extend(tickets.by_ref().take(channel.ring.head - channel.tickets.len()));
                self.send(index, channel)?;
                silent *= usize::from(!channel.ring.advance());
                let is_late = channel.ring.tail < channel.ring.head;
                channel.waited += round_trip + if is_late { profile.timeout_us * 1e-6 } else { 0.0 };
            }
            round += 1;
            silent += 1;
            if silent > PATIENCE {
                return Err(Error::Unsupported(format!(
                    "a simulated link delivered nothing in {PATIENCE} tries"
                )));
            }
            if self.restarts()? && flow.targets.iter().any(|target| target.is_switch()) {
                return self.network.transfer(flow, self.observer, self.usage);
            }
        }
        let waited = channels.iter().map(|channel| channel.waited).fold(0.0, f64::max);
        self.usage.add(Resource::Latency, Site::Root, waited);
        let consume = |mut arrived: Vec<(usize, usize, Range<u32>)>| {
            if is_ordered {
                arrived.sort_by_key(|(ticket, ..)| *ticket);
            }
            arrived.into_iter().map(|(_, connection, entries)| (connection, entries)).collect()
        };
        Ok(self.deliveries.into_iter().map(consume).collect())
    }

    /// Restarts the switches if it is time, and sends again what they held.
    fn restarts(&mut self) -> Result<bool> {
        let after = self.profile().restart_after as u64;
        let traffic = &mut self.network.traffic;
        if after == 0 || traffic.restarts > 0 || traffic.packets < after {
            return Ok(false);
        }
        traffic.restarts = 1;
        self.is_pruning = false;
        for flow in self.network.resident.clone() {
            self.network.transfer(&flow, self.observer, self.usage)?;
        }
        Ok(true)
    }

    fn send(&mut self, index: usize, channel: &mut Channel) -> Result<()> {
        let Ring { tail, head, is_acknowledged } = &channel.ring;
        let waiting = (*tail..*head).filter(|&number| !is_acknowledged[number]);
        let packets: Vec<Packet> = waiting.map(|number| Packet { number, kept: None }).collect();
        self.network.traffic.retransmissions +=
            packets.iter().filter(|it| it.number < channel.sent).count() as u64;
        channel.sent = *head;
        let source = channel.connection.source;
        let targets = channel.connection.targets.clone();
        self.use_bus(source, packets.iter().map(|packet| channel.payload(packet)).sum());
        self.carry(index, channel, source.port(), 0, packets, targets.collect())
    }

    fn use_bus(&mut self, site: Site, bytes: f64) {
        if let Site::Accelerator(_) = site {
            self.usage.add(Resource::Bus, site, bytes / (self.profile().bus_gbs * 1e9));
        }
    }

    /// Takes packets that have come over some links to a port on to `targets`.
    fn carry(
        &mut self,
        index: usize,
        channel: &mut Channel,
        port: Site,
        links: usize,
        packets: Vec<Packet>,
        targets: Vec<usize>,
    ) -> Result<()> {
        let mut onward: BTreeMap<Site, Vec<usize>> = BTreeMap::new();
        for target in targets.into_iter().filter(|_| !packets.is_empty()) {
            match self.flow.targets[target].port() {
                own if own == port => self.receive(index, channel, target, links, &packets),
                other => onward.entry(port.towards(other, self.profile())).or_default().push(target),
            }
        }
        for (next, targets) in onward {
            let is_up = port != Site::Root && next == port.parent(self.profile());
            let (direction, site) = if is_up { (Resource::Uplink, port) } else { (Resource::Downlink, next) };
            let mut arrived = self.cross(direction, site, channel, &packets);
            if is_up && self.is_pruning {
                arrived = self.prune(index, channel, next, links + 1, arrived)?;
            }
            self.carry(index, channel, next, links + 1, arrived, targets)?;
        }
        Ok(())
    }

    /// The packets that come out at the other end of a link.
    fn cross(
        &mut self,
        direction: Resource,
        site: Site,
        channel: &Channel,
        packets: &[Packet],
    ) -> Vec<Packet> {
        let profile = self.profile();
        let headers = packets.len() + usize::from(profile.is_zero_sided) * POINTER_PACKETS;
        let bytes =
            packets.iter().map(|it| channel.payload(it)).sum::<f64>() + headers as f64 * profile.header_bytes;
        let cycles = if profile.is_zero_sided { 0.0 } else { packets.len() as f64 * profile.segment_cycles };
        let rate = profile.link_bytes_a_second() * self.flow.kind.share(profile);
        let duplication = profile.duplication;
        let reordering = profile.reordering;
        if let Site::Node(_) = site {
            self.usage.add(Resource::Cores, site, cycles / profile.cycles_a_second());
        }
        self.usage.add(direction, site, bytes / rate);
        let network = &mut *self.network;
        if direction == Resource::Uplink && !site.is_switch() {
            network.traffic.bytes += bytes.round() as u64;
            network.traffic.packets += packets.len() as u64;
        }
        let mut arrived = Vec::with_capacity(packets.len());
        for packet in packets {
            let copies = usize::from(network.survives(1)) << usize::from(network.happens(duplication));
            arrived.extend(std::iter::repeat_n(packet, copies).cloned());
        }
        for later in 1..arrived.len() {
            if network.happens(reordering) {
                arrived.swap(later - 1, later);
            }
        }
        arrived
    }

    fn prune(
        &mut self,
        index: usize,
        channel: &mut Channel,
        switch: Site,
        links: usize,
        mut packets: Vec<Packet>,
    ) -> Result<Vec<Packet>> {
        let mut expected = channel.expected.get(&switch).copied().unwrap_or(0);
        let mut is_new = vec![];
        let mut shown = vec![];
        packets.retain(|packet| {
            let is_next = packet.number == expected;
            let is_kept = packet.number <= expected;
            if is_next {
                shown.extend(packet.kept.clone().unwrap_or_else(|| channel.entries(expected).collect()));
                expected += 1;
            }
            is_new.extend(is_kept.then_some(is_next));
            is_kept
        });
        channel.expected.insert(switch, expected);
        let forwarded = if shown.is_empty() { shown } else { self.observer.prune(switch, index, shown)? };
        // The root would wait for a packet that its leaf has pruned, so there the header goes on.
        let target = self.flow.targets[channel.connection.targets.start];
        let is_last = switch == Site::Root || target.parent(self.profile()) == switch;
        let mut left = Vec::with_capacity(packets.len());
        for (mut packet, is_new) in packets.into_iter().zip(is_new) {
            if is_new {
                let entries = channel.entries(packet.number);
                let [start, end] =
                    [entries.start, entries.end].map(|it| forwarded.partition_point(|entry| *entry < it));
                packet.kept = Some(forwarded[start..end].into());
            }
            if is_new && is_last && packet.kept.as_ref().is_some_and(Vec::is_empty) {
                self.network.traffic.pruned_packets += 1;
                channel.ring.is_acknowledged[packet.number] |= self.network.survives(links);
            } else {
                left.push(packet);
            }
        }
        Ok(left)
    }

    fn receive(
        &mut self,
        index: usize,
        channel: &mut Channel,
        target: usize,
        links: usize,
        packets: &[Packet],
    ) {
        let site = self.flow.targets[target];
        let own = target - channel.connection.targets.start;
        self.use_bus(site, packets.iter().map(|packet| channel.payload(packet)).sum());
        if links > 0 && !site.is_switch() {
            self.network.traffic.bytes += packets.len() as u64 * self.profile().header_bytes as u64;
        }
        for Packet { number, kept } in packets {
            if !std::mem::replace(&mut channel.receipts(*number)[own][0], true) {
                let whole = kept.is_none().then(|| channel.entries(*number));
                let entries = whole.into_iter().chain(kept.iter().flatten().map(|&entry| entry..entry + 1));
                self.deliveries[target].extend(entries.map(|it| (channel.tickets[*number], index, it)));
            }
            channel.receipts(*number)[own][1] |= self.network.survives(links);
            channel.ring.is_acknowledged[*number] |=
                channel.receipts(*number).iter().all(|receipt| receipt[1]);
        }
    }
}
