use std::collections::{BTreeMap, BTreeSet};

use fastrand::Rng;
use offload_plan::Result;

use crate::*;

const ENTRIES: u32 = 300;
const WIDTH: usize = 100;

fn rack(nodes: usize, packet_loss: f64, profile: &str) -> Configuration {
    let profile = Profile::of(Device::Dpu).with(profile).unwrap();
    Configuration { profile, nodes, placement: None, packet_loss }
}

/// Four nodes with a channel to each target, or one to all.
fn flow(kind: Kind, targets: &[Site], packet_entries: Option<usize>) -> Flow {
    let step = if kind == Kind::Replicate { targets.len() } else { 1 };
    let ends = (0..4).flat_map(|node| targets.chunks(step).map(move |own| (Site::Node(node), own.to_vec())));
    let is_pruned = packet_entries.is_some();
    let channel = |(source, targets)| (Channel { kind, source, targets, is_pruned }, ENTRIES as usize);
    Flow { channels: ends.map(channel).collect(), packet_entries }
}

fn nodes() -> Vec<Site> {
    (0..4).map(Site::Node).collect()
}

/// An entry's bytes repeat its number. Each switch forwards the first entry of each value.
#[derive(Default)]
struct Distinct {
    flow: Flow,
    sent: BTreeMap<usize, u32>,
    values: BTreeSet<(Site, u32)>,
    shown: BTreeSet<(Site, usize, u32)>,
    /// By target, each entry with its channel.
    arrived: BTreeMap<Site, Vec<(usize, u32)>>,
    /// By channel, the segments that are filled and not yet consumed; and the most that there ever were.
    underway: (BTreeMap<usize, isize>, isize),
}

fn value(channel: usize, entry: u32) -> u32 {
    (entry * 7 + channel as u32) % 90 + entry / 100 * 90
}

fn segment_of(entries: &[u32]) -> Segment {
    let bytes: Vec<u8> = entries.iter().flat_map(|entry| entry.to_le_bytes().repeat(WIDTH / 4)).collect();
    Segment::new(entries.len(), &bytes)
}

fn entries_of(segment: &Segment) -> Vec<u32> {
    segment.bytes().chunks(WIDTH).map(|entry| u32::from_le_bytes(entry.as_chunks().0[0])).collect()
}

impl Ends for Distinct {
    fn poll(&mut self) -> Result<()> {
        Ok(())
    }

    fn fill(&mut self, channel: usize, entries: usize, bytes: usize) -> Result<Segment> {
        let sent = self.sent.entry(channel).or_default();
        let own: Vec<u32> = (*sent..ENTRIES).take(entries.min(bytes / WIDTH)).collect();
        *sent += own.len() as u32;
        let underway = self.underway.0.entry(channel).or_default();
        *underway += 1;
        self.underway.1 = self.underway.1.max(*underway);
        Ok(segment_of(&own))
    }

    fn prune(&mut self, switch: Site, channel: usize, segment: Segment) -> Result<Segment> {
        let mut entries = entries_of(&segment);
        assert!(entries.iter().all(|entry| self.shown.insert((switch, channel, *entry))));
        entries.retain(|entry| self.values.insert((switch, value(channel, *entry))));
        Ok(segment_of(&entries))
    }

    fn consume(&mut self, id: Sequence, target: usize, segment: Segment) -> Result<()> {
        let arrived = self.arrived.entry(self.flow.channels[id.channel].0.targets[target]).or_default();
        arrived.extend(entries_of(&segment).into_iter().map(|entry| (id.channel, entry)));
        *self.underway.0.entry(id.channel).or_default() -= isize::from(target == 0);
        Ok(())
    }
}

/// Starts again after a restart that wipes a target.
fn run(configuration: Configuration, flow: &Flow) -> (Distinct, Traffic, Recording) {
    let mut network = Network::new(configuration);
    loop {
        let mut ends = Distinct { flow: flow.clone(), ..Distinct::default() };
        let recording = network.carry(flow, &mut ends, usize::MAX).unwrap();
        if recording.is_whole {
            return (ends, network.traffic, recording);
        }
    }
}

/// With some seconds of work at the first node, as a source, and at the host.
fn schedule(profile: &str, flow: &Flow, [source, target]: [f64; 2]) -> Usage {
    let mut stage = Stage { flow: Some(run(rack(4, 0.0, profile), flow).2), ..Stage::default() };
    stage.sources.add(Resource::Cores, Site::Node(0), source);
    stage.targets.add(Resource::Host, Site::Host, target);
    stage.schedule(&|| Ok(())).unwrap()
}

fn faulty_racks() -> impl Iterator<Item = Configuration> {
    (0..60).map(|seed| {
        let mut random = Rng::with_seed(seed);
        let mut pick = |choices: &[&'static str]| choices[random.usize(..choices.len())];
        let profile = format!(
            "seed={seed}, segment_bytes=700, duplication=0.1, reordering=0.1, transfers={}, tuning={}, leaf_nodes={}, \
             segments={}, restart_after={}",
            pick(&["one_sided", "zero_sided"]),
            pick(&["bandwidth", "bandwidth", "latency"]),
            pick(&["0", "1", "2"]),
            pick(&["1", "5", "32"]),
            pick(&["0", "1", "90"]),
        );
        rack(4, [0.0, 0.05, 0.4][seed as usize % 3], &profile)
    })
}

#[test]
fn each_entry_arrives_once_and_in_order_through_a_bounded_ring() {
    for configuration in faulty_racks() {
        for (kind, targets) in
            [(Kind::Shuffle, nodes()), (Kind::Replicate, nodes()), (Kind::Combiner, vec![Site::Root])]
        {
            let flow = flow(kind, &targets, None);
            let (mut ends, ..) = run(configuration, &flow);
            // Beside the ring, a source has the segment that it has just filled.
            assert!(ends.underway.1 as f64 <= configuration.profile.segments + 1.0);
            for target in targets {
                let own =
                    flow.channels.iter().enumerate().filter(|(_, (it, _))| it.targets.contains(&target));
                let sent = own.flat_map(|(from, _)| (0..ENTRIES).map(move |entry| (from, entry)));
                let mut arrived = ends.arrived.remove(&target).unwrap();
                arrived.sort_by_key(|(from, _)| *from);
                assert!(arrived.into_iter().eq(sent), "{kind:?} {configuration:?}");
            }
        }
    }
}

#[test]
fn pruning_loses_no_value_and_repeats_no_entry() {
    for configuration in faulty_racks() {
        let arrived =
            &run(configuration, &flow(Kind::Shuffle, &[Site::Host], Some(4))).0.arrived[&Site::Host];
        assert_eq!(arrived.iter().collect::<BTreeSet<_>>().len(), arrived.len());
        let values: BTreeSet<u32> = arrived.iter().map(|&(from, entry)| value(from, entry)).collect();
        assert_eq!(values.len(), 270, "{configuration:?}");
    }
}

#[test]
fn the_switch_acknowledges_what_it_prunes() {
    for profile in ["", "leaf_nodes=2"] {
        let (ends, traffic, _) = run(rack(4, 0.0, profile), &flow(Kind::Shuffle, &[Site::Host], Some(4)));
        assert_eq!((ends.arrived[&Site::Host].len(), traffic.retransmissions), (270, 0));
        assert!(traffic.pruned_packets > 200);
    }
}

#[test]
fn a_restart_ends_a_flow_into_the_switch_and_no_other() {
    let is_whole = |target| {
        let flow = flow(Kind::Combiner, &[target], None);
        let mut ends = Distinct { flow: flow.clone(), ..Distinct::default() };
        Network::new(rack(4, 0.0, "restart_after=7")).carry(&flow, &mut ends, 32).unwrap().is_whole
    };
    assert_eq!([Site::Root, Site::Host].map(is_whole), [false, true]);
}

#[test]
fn a_sequencer_gives_every_target_one_order() {
    let orders = |profile| {
        let configuration = rack(4, 0.2, &format!("segment_bytes=700, reordering=0.3, {profile}"));
        let (ends, ..) = run(configuration, &flow(Kind::Replicate, &nodes(), None));
        ends.arrived.into_values().collect::<BTreeSet<_>>().len()
    };
    let profiles =
        ["replication=ordered", "replication=ordered, transfers=zero_sided", "replication=unordered"];
    assert_eq!(profiles.map(orders), [1, 1, 4]);
}

#[test]
fn multicast_sends_each_entry_once() {
    let traffic = run(rack(4, 0.0, "header_bytes=0"), &flow(Kind::Replicate, &nodes(), None)).1;
    assert_eq!(traffic.bytes, 4 * WIDTH as u64 * u64::from(ENTRIES));
}

#[test]
fn a_dead_link_is_an_error() {
    let flow = flow(Kind::Shuffle, &nodes(), None);
    let mut ends = Distinct { flow: flow.clone(), ..Distinct::default() };
    let outcome = Network::new(rack(4, 1.0, "")).carry(&flow, &mut ends, 32);
    assert!(outcome.unwrap_err().to_string().contains("delivered nothing"));
}

#[test]
fn both_ends_work_while_a_flow_lasts() {
    let flow = flow(Kind::Shuffle, &[Site::Host], None);
    let span = |work| schedule("segment_bytes=500, link_gbits=1", &flow, work).span;
    let alone = span([0.0; 2]);
    assert!(span([alone; 2]) < 1.5 * alone);
    assert!(span([0.0, 5.0 * alone]) > 5.0 * alone && span([5.0 * alone, 0.0]) > 5.0 * alone);
}

#[test]
fn a_short_ring_waits_for_its_credits() {
    let flow = flow(Kind::Shuffle, &[Site::Host], None);
    let span = |segments| schedule(&format!("segment_bytes=500, segments={segments}"), &flow, [0.0; 2]).span;
    assert!(span(1) > 1.8 * span(2) && span(2) > 3.0 * span(32));
}

#[test]
fn a_slow_target_holds_back_the_others() {
    /// When the first node has had all that is for it, in segments consumed anywhere.
    struct Progress(usize, usize);
    impl Ends for Progress {
        fn poll(&mut self) -> Result<()> {
            Ok(())
        }
        fn fill(&mut self, _: usize, _: usize, bytes: usize) -> Result<Segment> {
            Ok(Segment::blank(1, bytes))
        }
        fn prune(&mut self, _: Site, _: usize, segment: Segment) -> Result<Segment> {
            Ok(segment)
        }
        fn consume(&mut self, id: Sequence, _: usize, _: Segment) -> Result<()> {
            self.0 += id.channel;
            self.1 = if id.channel == 0 { self.0 } else { self.1 };
            Ok(())
        }
    }
    let channel = |node| Channel {
        kind: Kind::Shuffle,
        source: Site::Host,
        targets: vec![Site::Node(node)],
        is_pruned: false,
    };
    let flow = Flow { channels: vec![(channel(0), 1000), (channel(1), 1000)], packet_entries: None };
    let (mut progress, slow) = (Progress(0, 0), Paces::from([(Site::Node(1), 1e-3)]));
    Network::new(rack(2, 0.0, "")).stream(&flow, &mut progress, [&Paces::new(), &slow]).unwrap();
    assert!(progress.1 > 950, "the slow target had only {} segments", progress.1);
}

#[test]
fn a_zero_sided_switch_spares_the_cores_and_enforces_shares() {
    let flow = flow(Kind::Shuffle, &[Site::Host], None);
    let usage = |profile: &str| schedule(&format!("link_gbits=1, {profile}"), &flow, [0.0; 2]);
    let uses_cores = |profile| usage(profile).take(Resource::Cores).busiest().is_some();
    assert_eq!(["transfers=one_sided", "transfers=zero_sided"].map(uses_cores), [true, false]);
    let slowdown =
        |transfers| usage(&format!("transfers={transfers}, shuffle_share=0.25")).span / usage("").span;
    assert!(slowdown("zero_sided") > 3.5 && slowdown("one_sided") == 1.0);
}

fn star(stream_bytes: f64, builds: &[f64]) -> Vec<JoinStep> {
    let step = |&build_bytes| JoinStep {
        stream_bytes,
        build_bytes,
        skews: [1.0; 2],
        can_shuffle: true,
        table_bytes: Some(build_bytes),
        ..JoinStep::default()
    };
    builds.iter().map(step).collect()
}

#[test]
fn netjoins_worked_example() {
    let mut steps = star(3.2e6, &[1e5, 1e5]);
    let configuration = &rack(4, 0.0, "");
    let costs = JoinCosts { steps: &steps, configuration };
    assert_eq!([Placement::Shuffle, Placement::Switch].map(|it| costs.bytes(&[it, it])), [4.95e6, 3.4e6]);
    // The switch sends its rows on by the next key, so the last shuffle moves only the build side.
    assert_eq!(costs.best(), [Placement::Switch, Placement::Shuffle]);
    assert_eq!(JoinCosts { steps: &steps[..1], configuration }.best(), [Placement::Shuffle]);
    steps[0].skews[0] = 3.2;
    assert_eq!(JoinCosts { steps: &steps[..1], configuration }.best(), [Placement::Switch]);
    steps[0].is_stream_aligned = vec![true];
    steps[1].is_stream_aligned = vec![true];
    assert_eq!(JoinCosts { steps: &steps, configuration }.bytes(&[Placement::Shuffle; 2]), 0.15e6);
}

#[test]
fn the_switch_gets_the_best_subset_that_fits() {
    let steps = &star(1e8, &[9e5, 4e5, 5e5, 3e5]);
    let configuration = &rack(4, 0.0, "switch_memory=1e6");
    assert_eq!(
        JoinCosts { steps, configuration }.best(),
        [Placement::Shuffle, Placement::Switch, Placement::Switch, Placement::Shuffle]
    );
}

#[test]
fn a_histogram_fills_the_accelerator() {
    assert_eq!(partitions_that_fit(&[3.0, 9.0, 5.0, 1.0], 10.0), [false, true, false, true]);
}

#[test]
fn the_chosen_share_of_the_tree_is_the_fastest_for_real_look_ups() {
    for slowdown in [1, 3, 6] {
        let profile = &rack(2, 0.0, &format!("nic_slowdown={slowdown}")).profile;
        let tree = Tree { keys: 2e4, method: Lookups::Rpc, profile };
        let seconds = |share: f64| {
            let (bound, mut usage) = (((1.0 - share) * tree.keys) as i64, Usage::default());
            for (site, keys) in [(Site::Node(0), 0..bound), (Site::Nic(0), bound..tree.keys as i64)] {
                let (part, mut walks) = (BTree::new(keys.clone().collect()), Walks::default());
                keys.for_each(|key| part.look_up(key, &mut walks));
                tree.charge(site, part.keys() as f64, walks, &mut usage);
            }
            usage.busiest().unwrap().1
        };
        let share = tree.split();
        assert!(seconds(share) < seconds(share - 0.05).min(seconds(share + 0.05)));
    }
}

#[test]
fn a_bad_profile_is_refused_with_what_is_allowed() {
    let refusals = BTreeMap::from([
        ("cores=0", "cores must be between 1 and 4096"),
        ("cores=nan", "cores must be between 1 and 4096"),
        ("scratchpad=1kB", "scratchpad must be between 16384 and 67108864"),
        ("tuning=fast", "tuning must be bandwidth or latency"),
        ("cores", "\"cores\" is not of the form name=value"),
    ]);
    for (text, message) in refusals {
        assert_eq!(Profile::of(Device::Cpu).with(text), Err(message.into()));
    }
}
