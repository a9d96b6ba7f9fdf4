//! Moves segments between rings, event by event, with Cheetah's reliability protocol.
//!
//! A target takes each sequence number once, and acknowledges it when it has consumed it. So a slow target holds its
//! source's credits. A timeout runs only for a packet that was really lost or dropped, as if it were set just right.
//!
//! A switch that prunes knows the next number that it expects. It processes that packet, and acknowledges it
//! itself if no entry is left. It forwards an earlier one unprocessed, which is safe because forwarding more
//! always is, and it drops a later one. After a restart it has no pruners, and forwards everything.

use std::collections::{BTreeMap, VecDeque};

use offload_plan::{Error, Result};

use crate::calendar::Calendar;
use crate::links::Links;
use crate::ring::{Credits, Ring};
use crate::{Channel, Kind, Network, Profile, Resource, Segment, Server, Site, Usage};

/// A flow fails once it has sent one segment this often.
const PATIENCE: usize = 2000;
/// To move a batch of segments, a zero-sided switch asks for it, and then writes two pointers.
const POINTER_PACKETS: f64 = 3.0;

/// A segment's channel, and its number in that.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Sequence {
    pub channel: usize,
    pub number: usize,
}

/// What the ends of the channels must act on.
#[derive(Debug)]
pub enum Notice<T> {
    /// For the target at this position of the channel, which must `release` it. Segments come in the order of their
    /// channel or of the sequencer, unless they are pruned.
    Consumable(Sequence, usize, Segment),
    /// A channel has sent all that `push` had to keep back.
    Drained(usize),
    Woken(T),
    Restarted,
}

/// Gives what a switch forwards of a segment of a channel. It is shown each at most once.
pub type Prune<'a> = &'a mut dyn FnMut(Site, usize, Segment) -> Result<Segment>;

#[derive(Clone)]
struct Packet {
    id: Sequence,
    segment: Segment,
    /// How many it has crossed.
    links: usize,
}

enum Event<T> {
    /// The sequencer is asked for a place in the global order.
    Ticket(Sequence),
    Send(Sequence),
    Timeout(Sequence),
    /// It reaches the first port, from the second.
    Reach(Site, Site, Packet),
    Land(usize, Packet),
    /// For a set of targets.
    Acknowledge(Sequence, u128),
    Wake(T),
}

/// The order of the segments of all replicate channels, which must have the same targets.
#[derive(Default)]
struct Sequencer {
    server: Server,
    tickets: Vec<Sequence>,
    /// By a target's position, the next ticket to be offered to it.
    offered: BTreeMap<usize, usize>,
}

pub struct Transport<'a, T> {
    network: &'a mut Network,
    profile: Profile,
    calendar: Calendar<Event<T>>,
    links: Links,
    rings: Vec<Ring>,
    credits: Vec<Credits>,
    /// The places of the zero-sided credits, by their targets.
    shared: BTreeMap<Vec<Site>, usize>,
    sequencer: Sequencer,
    notices: VecDeque<Notice<T>>,
    has_restarted: bool,
}

impl<'a, T> Transport<'a, T> {
    pub fn new(network: &'a mut Network) -> Self {
        Self {
            profile: network.configuration.profile,
            network,
            calendar: Calendar::new(),
            links: Links::default(),
            rings: Vec::new(),
            credits: Vec::new(),
            shared: BTreeMap::new(),
            sequencer: Sequencer::default(),
            notices: VecDeque::new(),
            has_restarted: false,
        }
    }

    /// In seconds since the start.
    pub fn now(&self) -> f64 {
        self.calendar.now
    }

    /// Of the links and buses so far.
    pub fn usage(&self) -> Usage {
        self.links.usage()
    }

    /// Channels are numbered from 0, as they are opened.
    pub fn open(&mut self, channel: Channel) -> usize {
        let mut credits = self.credits.len();
        if self.profile.is_zero_sided {
            credits = *self.shared.entry(channel.targets.clone()).or_insert(credits);
        }
        if credits == self.credits.len() {
            self.credits.push(Credits { free: self.profile.segments as usize, waiting: VecDeque::new() });
        }
        self.rings.push(Ring::new(channel, credits));
        self.rings.len() - 1
    }

    /// Sends a segment, or else keeps it until there is a credit. Tells whether it was sent.
    pub fn push(&mut self, channel: usize, segment: Segment) -> bool {
        let ring = &mut self.rings[channel];
        let Channel { source, targets, .. } = &ring.channel;
        if !source.is_switch() && targets.iter().any(|target| target.port() != source.port()) {
            self.network.traffic.payload_bytes += segment.size as u64;
        }
        ring.backlog.push_back(segment);
        let credits = &mut self.credits[ring.credits];
        let has_credit = credits.free > 0;
        match has_credit {
            true => self.admit(channel),
            false => credits.waiting.push_back(channel),
        }
        has_credit
    }

    /// A target has consumed a segment.
    pub fn release(&mut self, id: Sequence, target: usize) {
        if let Some(slot) = self.rings[id.channel].slot(id.number) {
            slot.consumed |= 1 << target;
            self.acknowledge_from(id, target);
        }
    }

    pub fn wake(&mut self, time: f64, token: T) {
        self.calendar.add(time, Event::Wake(token));
    }

    /// Lets time pass until there is something to tell. Nothing once all is quiet.
    pub fn advance(&mut self, prune: Prune) -> Result<Option<Notice<T>>> {
        while self.notices.is_empty() {
            let Some(event) = self.calendar.advance() else { break };
            match event {
                Event::Ticket(id) => self.ticket(id),
                Event::Send(id) => self.send(id),
                Event::Timeout(id) => self.time_out(id)?,
                Event::Reach(port, from, packet) => self.reach(port, from, packet, prune)?,
                Event::Land(target, packet) => self.land(target, packet),
                Event::Acknowledge(id, targets) => self.acknowledged(id, targets),
                Event::Wake(token) => self.notices.push_back(Notice::Woken(token)),
            }
        }
        Ok(self.notices.pop_front())
    }

    /// Adds an event for when a small packet has crossed some links. A round trip through one switch has four.
    fn after(&mut self, time: f64, links: usize, event: Event<T>) {
        self.calendar.add(time + links as f64 * self.profile.latency_us * 0.25e-6, event);
    }

    fn is_ordered(&self, channel: usize) -> bool {
        self.profile.is_replication_ordered && self.rings[channel].channel.kind == Kind::Replicate
    }

    fn admit(&mut self, channel: usize) {
        let ring = &mut self.rings[channel];
        self.credits[ring.credits].free -= 1;
        let id = Sequence { channel, number: ring.admit() };
        match (self.profile.is_zero_sided, self.is_ordered(channel)) {
            (false, false) => self.send(id),
            (false, true) => self.after(self.now(), 2, Event::Ticket(id)),
            // The switch reads the source's pointer, and then asks for the data. It also sets the order.
            (true, is_ordered) => {
                self.sequencer.tickets.extend(is_ordered.then_some(id));
                self.after(self.now(), 3, Event::Send(id));
            }
        }
    }

    fn ticket(&mut self, id: Sequence) {
        self.sequencer.tickets.push(id);
        let done = self.sequencer.server.serve(self.calendar.now, self.profile.atomic_ns * 1e-9);
        self.after(done, 2, Event::Send(id));
    }

    fn send(&mut self, id: Sequence) {
        let ring = &mut self.rings[id.channel];
        let source = ring.channel.source;
        let Some(slot) = ring.slot(id.number) else { return };
        let packet = Packet { id, segment: slot.segment.clone(), links: 0 };
        let time = self.over_bus(source, &packet);
        self.calendar.add(time, Event::Reach(source.port(), source.port(), packet));
    }

    /// When a packet has passed between a site and its port. A blocking join copies later, so nothing waits for it.
    fn over_bus(&mut self, site: Site, packet: &Packet) -> f64 {
        let now = self.now();
        if !matches!(site, Site::Accelerator(_)) {
            return now;
        }
        let seconds = packet.segment.size as f64 / (self.profile.bus_gbs * 1e9);
        let done = self.links.serve((Resource::Bus, site), now, seconds);
        if self.profile.is_accelerator_blocking { now } else { done }
    }

    /// A packet or its acknowledgement has gone astray at this time.
    fn lose(&mut self, id: Sequence, time: f64) {
        if self.rings[id.channel]
            .slot(id.number)
            .is_some_and(|slot| !std::mem::replace(&mut slot.is_timed, true))
        {
            self.calendar.add(time + self.profile.timeout_us * 1e-6, Event::Timeout(id));
        }
    }

    fn time_out(&mut self, id: Sequence) -> Result<()> {
        let ring = &mut self.rings[id.channel];
        let Some(slot) = ring.slot(id.number).filter(|slot| slot.unacknowledged != 0) else { return Ok(()) };
        slot.is_timed = false;
        ring.tries += usize::from(id.number == ring.tail());
        if ring.tries > PATIENCE {
            return Err(Error::Unsupported(format!(
                "a simulated link delivered nothing in {PATIENCE} tries"
            )));
        }
        self.network.traffic.retransmissions += 1;
        self.send(id);
        Ok(())
    }

    fn reach(&mut self, port: Site, from: Site, mut packet: Packet, prune: Prune) -> Result<()> {
        let channel = packet.id.channel;
        let has_climbed = from != port && from != Site::Root && from.parent(&self.profile) == port;
        if has_climbed && self.rings[channel].channel.is_pruned && !self.has_restarted {
            let Some(left) = self.prune(port, packet, prune)? else { return Ok(()) };
            packet = left;
        }
        let mut onward = Vec::new();
        for position in 0..self.rings[channel].channel.targets.len() {
            let target = self.rings[channel].channel.targets[position];
            let next = port.towards(target.port(), &self.profile);
            if target.port() == port {
                let time = self.over_bus(target, &packet);
                self.calendar.add(time, Event::Land(position, packet.clone()));
            } else if next != from && !onward.contains(&next) {
                onward.push(next);
                self.cross(port, next, packet.clone());
            }
        }
        Ok(())
    }

    fn prune(&mut self, switch: Site, mut packet: Packet, prune: Prune) -> Result<Option<Packet>> {
        let (id, ring) = (packet.id, &mut self.rings[packet.id.channel]);
        let expected = &mut ring.expected[usize::from(switch == Site::Root)];
        if id.number > *expected {
            self.lose(id, self.now());
            return Ok(None);
        }
        if id.number == *expected {
            *expected += 1;
            packet.segment = prune(switch, id.channel, packet.segment)?;
            // The root would wait for a packet that its leaf has pruned, so there the header goes on.
            let is_last = switch == Site::Root || ring.channel.targets[0].parent(&self.profile) == switch;
            if is_last && packet.segment.entries == 0 {
                self.network.traffic.pruned_packets += 1;
                self.acknowledge(id, 1, packet.links);
                return Ok(None);
            }
        }
        Ok(Some(packet))
    }

    fn cross(&mut self, port: Site, next: Site, mut packet: Packet) {
        let Profile { header_bytes, segments, duplication, reordering, .. } = self.profile;
        let (id, ring) = (packet.id, &self.rings[packet.id.channel]);
        let starts_batch = id.number == ring.tail() || id.number.is_multiple_of(segments as usize);
        let pointers = if self.profile.is_zero_sided && starts_batch { POINTER_PACKETS } else { 0.0 };
        let bytes = packet.segment.size as f64 + (1.0 + pointers) * header_bytes;
        let seconds = bytes / (self.profile.link_bytes_a_second() * ring.channel.kind.share(&self.profile));
        let is_up = port != Site::Root && next == port.parent(&self.profile);
        let link = if is_up { (Resource::Uplink, port) } else { (Resource::Downlink, next) };
        let time = self.links.serve(link, self.calendar.now, seconds);
        if !port.is_switch() && self.network.count(bytes) {
            self.has_restarted = true;
            self.notices.push_back(Notice::Restarted);
        }
        if !self.network.survives(1) {
            return self.lose(id, time);
        }
        packet.links += 1;
        if self.network.happens(duplication) {
            self.after(time + seconds, 1, Event::Reach(next, port, packet.clone()));
        }
        let delay = if self.network.happens(reordering) { 1.5 * seconds } else { 0.0 };
        self.after(time + delay, 1, Event::Reach(next, port, packet));
    }

    fn land(&mut self, target: usize, Packet { id, segment, .. }: Packet) {
        let is_ordered = self.is_ordered(id.channel);
        let ring = &mut self.rings[id.channel];
        let is_pruned = ring.channel.is_pruned;
        let Some(slot) = ring.slot(id.number) else { return };
        let is_repeated = slot.received >> target & 1 == 1;
        slot.received |= 1 << target;
        slot.landed.get_or_insert(segment);
        if is_repeated {
            if slot.consumed >> target & 1 == 1 {
                self.acknowledge_from(id, target);
            }
        } else if is_pruned {
            self.offer(id, target);
        } else if is_ordered {
            let mut ticket = self.sequencer.offered.get(&target).copied().unwrap_or(0);
            while self.sequencer.tickets.get(ticket).copied().is_some_and(|id| self.offer(id, target)) {
                ticket += 1;
            }
            self.sequencer.offered.insert(target, ticket);
        } else {
            while self.offer(Sequence { number: self.rings[id.channel].offered[target], ..id }, target) {
                self.rings[id.channel].offered[target] += 1;
            }
        }
    }

    /// Tells a target of a segment, if it has arrived there.
    fn offer(&mut self, id: Sequence, target: usize) -> bool {
        let slot = self.rings[id.channel].slot(id.number).filter(|slot| slot.received >> target & 1 == 1);
        let Some(segment) = slot.and_then(|slot| slot.landed.clone()) else { return false };
        self.notices.push_back(Notice::Consumable(id, target, segment));
        true
    }

    fn acknowledge_from(&mut self, id: Sequence, target: usize) {
        let channel = &self.rings[id.channel].channel;
        let site = channel.targets[target];
        let links = channel.source.links_to(site, &self.profile);
        if links > 0 && !site.is_switch() {
            self.network.traffic.bytes += self.profile.header_bytes as u64;
        }
        self.acknowledge(id, 1 << target, links);
    }

    fn acknowledge(&mut self, id: Sequence, targets: u128, links: usize) {
        match self.network.survives(links) {
            true => self.after(self.now(), links, Event::Acknowledge(id, targets)),
            false => self.lose(id, self.now()),
        }
    }

    fn acknowledged(&mut self, id: Sequence, targets: u128) {
        let ring = &mut self.rings[id.channel];
        let Some(slot) = ring.slot(id.number) else { return };
        slot.unacknowledged &= !targets;
        let credits = ring.credits;
        self.credits[credits].free += ring.advance();
        while self.credits[credits].free > 0
            && let Some(channel) = self.credits[credits].waiting.pop_front()
        {
            self.admit(channel);
            self.notices.extend(self.rings[channel].backlog.is_empty().then_some(Notice::Drained(channel)));
        }
    }
}
