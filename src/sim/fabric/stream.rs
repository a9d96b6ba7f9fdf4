//! Drives a whole flow: each source fills segments as fast as it can, and each target consumes them at its own pace.
//!
//! A source's entries are mixed, so it fills its rings in proportion. It stops when the ring that is next has no credit.

use std::collections::BTreeMap;

use offload_plan::Result;

use crate::{Ends, Flow, Network, Notice, Resource, Segment, Sequence, Server, Site, Transport, Usage};

/// The seconds that the operators at a site take for an entry.
pub type Paces = BTreeMap<Site, f64>;

/// Places among the paces.
const SOURCE: usize = 0;
const TARGET: usize = 1;

enum Alarm {
    Filled(usize, Segment),
    Consumed(Sequence, usize),
}

struct Stream<'a> {
    transport: Transport<'a, Alarm>,
    flow: &'a Flow,
    ends: &'a mut dyn Ends,
    /// The most entries and bytes of a segment.
    room: (usize, usize),
    /// For each channel, the entries that are in segments so far.
    filled: Vec<usize>,
    by_source: BTreeMap<Site, Vec<usize>>,
    paces: [&'a Paces; 2],
    /// What each node's cores take to send a segment, or to receive one.
    handling: Vec<f64>,
    /// For all of a site's work.
    cores: BTreeMap<Site, Server>,
    usage: Usage,
}

impl Stream<'_> {
    /// When a site has done its work on a segment. Its cores serve both ends of a flow, and sending goes first.
    fn work(&mut self, end: usize, site: Site, entries: usize) -> f64 {
        let handling = if let Site::Node(node) = site { self.handling[node] } else { 0.0 };
        self.usage.add(Resource::Cores, site, handling);
        let seconds = handling + entries as f64 * self.paces[end].get(&site).unwrap_or(&0.0);
        let now = self.transport.now();
        let in_turn = self.cores.entry(site).or_default().serve(now, seconds);
        if end == SOURCE { now + seconds } else { in_turn }
    }

    fn produce(&mut self, source: Site) -> Result<()> {
        let progress = |channel: &usize| self.filled[*channel] as f64 / self.flow.channels[*channel].1 as f64;
        let next = self.by_source[&source].iter().copied().min_by(|a, b| progress(a).total_cmp(&progress(b)));
        if let Some(channel) = next.filter(|channel| progress(channel) < 1.0) {
            let segment = self.ends.fill(channel, self.room.0, self.room.1)?;
            self.filled[channel] += segment.entries;
            let done = self.work(SOURCE, source, segment.entries);
            self.transport.wake(done, Alarm::Filled(channel, segment));
        }
        Ok(())
    }

    fn run(&mut self) -> Result<bool> {
        let channel_at = |channel: usize| &self.flow.channels[channel].0;
        let feeds_switch = self.flow.channels.iter().any(|(it, _)| it.targets[0].is_switch());
        for source in self.by_source.keys().copied().collect::<Vec<_>>() {
            self.produce(source)?;
        }
        for count in 0usize.. {
            if count.is_multiple_of(256) {
                self.ends.poll()?;
            }
            let prune = &mut |switch, channel, segment| self.ends.prune(switch, channel, segment);
            match self.transport.advance(prune)? {
                Some(Notice::Woken(Alarm::Filled(channel, segment))) => {
                    if self.transport.push(channel, segment) {
                        self.produce(channel_at(channel).source)?;
                    }
                }
                Some(Notice::Drained(channel)) => self.produce(channel_at(channel).source)?,
                Some(Notice::Consumable(id, target, segment)) => {
                    let done = self.work(TARGET, channel_at(id.channel).targets[target], segment.entries);
                    self.usage.span = self.usage.span.max(done);
                    self.ends.consume(id, target, segment)?;
                    self.transport.wake(done, Alarm::Consumed(id, target));
                }
                Some(Notice::Woken(Alarm::Consumed(id, target))) => self.transport.release(id, target),
                Some(Notice::Restarted) if feeds_switch => return Ok(false),
                Some(Notice::Restarted) => {}
                None => break,
            }
        }
        Ok(true)
    }
}

impl Network {
    /// Gives what the flow has taken, and whether it came to its end. It does not if it feeds a switch that restarts.
    pub fn stream(&mut self, flow: &Flow, ends: &mut dyn Ends, paces: [&Paces; 2]) -> Result<(Usage, bool)> {
        let (profile, nodes) = (self.configuration.profile, self.configuration.nodes);
        let mut transport = Transport::new(self);
        let mut by_source = BTreeMap::<Site, Vec<usize>>::new();
        for (channel, _) in &flow.channels {
            by_source.entry(channel.source).or_default().push(transport.open(channel.clone()));
        }
        let bytes = profile.segment_bytes as usize;
        let entries = if profile.is_tuned_for_latency { 1 } else { flow.packet_entries.unwrap_or(bytes) };
        let cycles = if profile.is_zero_sided { 0.0 } else { profile.segment_cycles };
        let handling = |node| cycles / profile.cycles_a_second() / profile.speed(node, nodes);
        let mut stream = Stream {
            transport,
            flow,
            ends,
            room: (entries, bytes),
            filled: vec![0; flow.channels.len()],
            by_source,
            paces,
            handling: (0..nodes).map(handling).collect(),
            cores: BTreeMap::new(),
            usage: Usage::default(),
        };
        let is_whole = stream.run()?;
        stream.usage.absorb(stream.transport.usage());
        Ok((stream.usage, is_whole))
    }
}
