//! Gives a flow its time, together with the operators on both of its ends.
//!
//! A flow runs twice. The first run carries the bytes, and leaves a `Recording` of how many there were. Only after that
//! can the targets' operators run, and their work be counted. The second run sends blank segments, on the same rings and
//! links, at the paces that the work of both ends allows.

use std::collections::BTreeMap;

use offload_plan::Result;

use crate::{Ends, Flow, Network, Paces, Segment, Sequence, Site, Usage};

/// Some entries, in some bytes and segments.
#[derive(Debug, Clone, Copy, Default)]
struct Amount {
    entries: usize,
    bytes: usize,
    segments: usize,
}

impl Amount {
    fn add(&mut self, segment: &Segment) {
        self.entries += segment.entries;
        self.bytes += segment.size;
        self.segments += 1;
    }

    /// The next of its segments, if they were even. `given` is what the earlier ones held.
    fn next(&self, given: &mut Self) -> Segment {
        let due =
            |all: usize| (all as u128 * (given.segments + 1) as u128 / self.segments.max(1) as u128) as usize;
        let segment = Segment::blank(due(self.entries) - given.entries, due(self.bytes) - given.bytes);
        given.add(&segment);
        segment
    }
}

/// By channel: what its source has sent, and what each switch has forwarded.
type Amounts = BTreeMap<(usize, Option<Site>), Amount>;

#[derive(Debug, Clone)]
pub struct Recording {
    /// As it was before the flow, so that the second run meets faults alike.
    network: Network,
    flow: Flow,
    amounts: Amounts,
    /// The entries that each target has consumed.
    consumed: BTreeMap<Site, usize>,
    /// See `Network::stream`.
    pub is_whole: bool,
}

struct Recorder<'a>(&'a mut dyn Ends, &'a mut Recording, &'a Flow);

impl Ends for Recorder<'_> {
    fn poll(&mut self) -> Result<()> {
        self.0.poll()
    }

    fn fill(&mut self, channel: usize, entries: usize, bytes: usize) -> Result<Segment> {
        self.0
            .fill(channel, entries, bytes)
            .inspect(|it| self.1.amounts.entry((channel, None)).or_default().add(it))
    }

    fn prune(&mut self, switch: Site, channel: usize, segment: Segment) -> Result<Segment> {
        let left = self.0.prune(switch, channel, segment)?;
        self.1.amounts.entry((channel, Some(switch))).or_default().add(&left);
        Ok(left)
    }

    fn consume(&mut self, id: Sequence, target: usize, segment: Segment) -> Result<()> {
        *self.1.consumed.entry(self.2.channels[id.channel].0.targets[target]).or_default() += segment.entries;
        self.0.consume(id, target, segment)
    }
}

struct Replay<'a> {
    recorded: &'a Amounts,
    given: Amounts,
    poll: &'a dyn Fn() -> Result<()>,
}

impl Replay<'_> {
    fn next(&mut self, channel: usize, switch: Option<Site>) -> Option<Segment> {
        Some(self.recorded.get(&(channel, switch))?.next(self.given.entry((channel, switch)).or_default()))
    }
}

impl Ends for Replay<'_> {
    fn poll(&mut self) -> Result<()> {
        (self.poll)()
    }

    /// A channel that a restart kept from starting has no record.
    fn fill(&mut self, channel: usize, _: usize, _: usize) -> Result<Segment> {
        Ok(self.next(channel, None).unwrap_or(Segment::blank(1, 0)))
    }

    fn prune(&mut self, switch: Site, channel: usize, segment: Segment) -> Result<Segment> {
        Ok(self.next(channel, Some(switch)).unwrap_or(segment))
    }

    fn consume(&mut self, _: Sequence, _: usize, _: Segment) -> Result<()> {
        Ok(())
    }
}

impl Network {
    /// The first run. Its rings have at most `segments`, since real bytes fill them.
    pub fn carry(&mut self, flow: &Flow, ends: &mut dyn Ends, segments: usize) -> Result<Recording> {
        let (amounts, consumed) = Default::default();
        let mut recording =
            Recording { network: self.clone(), flow: flow.clone(), amounts, consumed, is_whole: false };
        let modelled = self.configuration.profile.segments;
        self.configuration.profile.segments = modelled.min(segments.max(1) as f64);
        let outcome = self.stream(flow, &mut Recorder(ends, &mut recording, flow), [&Paces::new(); 2]);
        self.configuration.profile.segments = modelled;
        Ok(Recording { is_whole: outcome?.1, ..recording })
    }
}

/// Work that overlaps.
#[derive(Debug, Clone, Default)]
pub struct Stage {
    /// Of what makes the rows.
    pub sources: Usage,
    pub flow: Option<Recording>,
    /// Of what takes them from the flow.
    pub targets: Usage,
}

impl From<Usage> for Stage {
    fn from(sources: Usage) -> Self {
        Self { sources, ..Self::default() }
    }
}

impl Stage {
    /// The second run. `poll` fails if the query must stop.
    pub fn schedule(self, poll: &dyn Fn() -> Result<()>) -> Result<Usage> {
        let Self { sources: mut all, flow, targets } = self;
        if let Some(Recording { mut network, flow, amounts, consumed, .. }) = flow {
            let mut sent = BTreeMap::<Site, usize>::new();
            flow.channels.iter().for_each(|(it, entries)| *sent.entry(it.source).or_default() += entries);
            let paces = [(sent, &all), (consumed, &targets)].map(|(entries, usage)| {
                let pace =
                    |(site, entries): (Site, usize)| (site, usage.time_at(site) / entries.max(1) as f64);
                entries.into_iter().map(pace).collect::<Paces>()
            });
            let replay = &mut Replay { recorded: &amounts, given: Amounts::new(), poll };
            all.absorb(network.stream(&flow, replay, paces.each_ref())?.0);
        }
        all.absorb(targets);
        Ok(all)
    }
}
