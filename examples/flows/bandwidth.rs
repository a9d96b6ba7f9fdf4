//! The thesis's section 7.6.1: what DFI's flows get out of their links.

use offload_fabric::{Channel, Ends, Flow, Kind, Paces, Segment, Sequence, Site};
use offload_plan::Result;

use crate::messages::{Message, Processes};
use crate::{Figure, GIB, rack};

const TUPLE_BYTES: usize = 256;
const TUPLES: usize = 64_000;

/// Counts the bytes that arrive.
struct Tuples(usize);

impl Ends for Tuples {
    fn poll(&mut self) -> Result<()> {
        Ok(())
    }

    fn fill(&mut self, _: usize, _: usize, bytes: usize) -> Result<Segment> {
        Ok(Segment::blank(bytes / TUPLE_BYTES, bytes))
    }

    fn prune(&mut self, _: Site, _: usize, segment: Segment) -> Result<Segment> {
        Ok(segment)
    }

    fn consume(&mut self, _: Sequence, _: usize, segment: Segment) -> Result<()> {
        self.0 += segment.size;
        Ok(())
    }
}

/// In GiB/s, of all targets together. Each channel is a source and its targets.
fn bandwidth(
    kind: Kind,
    channels: impl IntoIterator<Item = (usize, Vec<usize>)>,
    profile: &str,
) -> Result<f64> {
    let channel = |(source, targets): (usize, Vec<usize>)| {
        let targets = targets.into_iter().map(Site::Node).collect();
        (Channel { kind, source: Site::Node(source), targets, is_pruned: false }, TUPLES)
    };
    let flow = Flow { channels: channels.into_iter().map(channel).collect(), packet_entries: None };
    let mut tuples = Tuples(0);
    let (usage, _) = rack(9, profile).stream(&flow, &mut tuples, [&Paces::new(); 2])?;
    Ok(tuples.0 as f64 / usage.span / GIB)
}

fn all_to_all(nodes: usize, profile: &str) -> Result<f64> {
    let pairs =
        (0..nodes).flat_map(|from| (0..nodes).filter(move |to| *to != from).map(move |to| (from, vec![to])));
    bandwidth(Kind::Shuffle, pairs, profile)
}

/// Of a request and its response, over that of the bare network.
fn round_trip() -> Result<f64> {
    let mut network = rack(2, "");
    let bare = network.configuration.profile.latency_us * 1e-6;
    let mut processes = Processes::new(&mut network);
    let ends = [0, 1].map(|node| processes.start(Site::Node(node)));
    let [there, back] = [0, 1].map(|at| processes.connect(Kind::Shuffle, ends[at], &[ends[1 - at]]));
    let answer = |process, message| if process == ends[1] { vec![(back, message)] } else { Vec::new() };
    Ok(processes.run(vec![(there, Message::default())], answer)? / bare)
}

pub fn figures() -> Result<Vec<Figure>> {
    let eight = all_to_all(8, "")?;
    Ok(vec![
        (
            "Shuffle from one node to eight, GiB/s",
            11.64,
            bandwidth(Kind::Shuffle, (1..9).map(|to| (0, vec![to])), "")?,
        ),
        (
            "Combiner from eight nodes to one, GiB/s",
            11.64,
            bandwidth(Kind::Combiner, (1..9).map(|from| (from, vec![0])), "")?,
        ),
        ("Shuffle among eight nodes, over two", 4.0, eight / all_to_all(2, "")?),
        ("With rings of 16 segments, over 32", 0.973, all_to_all(8, "segments=16")? / eight),
        ("With rings of 8 segments, over 32", 0.92, all_to_all(8, "segments=8")? / eight),
        ("Multicast to eight nodes, GiB/s", 64.0, bandwidth(Kind::Replicate, [(0, (1..9).collect())], "")?),
        ("Round trip on flows, over the bare network's", 1.0, round_trip()?),
    ])
}
