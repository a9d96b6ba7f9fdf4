use std::collections::{BTreeMap, BTreeSet};

use fastrand::Rng;
use offload_plan::Result;

use crate::*;

const ENTRIES: usize = 300;

fn rack(nodes: usize, packet_loss: f64, profile: &str) -> Configuration {
    let profile = Profile::of(Device::Dpu).with(profile).unwrap();
    Configuration { profile, nodes, placement: None, packet_loss }
}

/// Four nodes with a connection to each target, or one to all.
fn flow(kind: Kind, targets: Vec<Site>, pruned_entries: Option<usize>) -> Flow {
    let step = if kind == Kind::Replicate { targets.len() } else { 1 };
    let ends = (0..4)
        .flat_map(|node| (0..targets.len()).step_by(step).map(move |first| (node, first..first + step)));
    let connect = |(node, targets)| Connection {
        source: Site::Node(node),
        targets,
        entries: ENTRIES,
        bytes: 100 * ENTRIES,
    };
    Flow { kind, connections: ends.map(connect).collect(), targets, pruned_entries }
}

fn nodes() -> Vec<Site> {
    (0..4).map(Site::Node).collect()
}

/// Each switch forwards the first entry of each value.
#[derive(Default)]
struct Distinct {
    values: BTreeSet<(Site, u32)>,
    shown: BTreeSet<(Site, usize, u32)>,
}

fn value(connection: usize, entry: u32) -> u32 {
    (entry * 7 + connection as u32) % 90 + entry / 100 * 90
}

impl Observer for Distinct {
    fn poll(&mut self) -> Result<()> {
        Ok(())
    }

    fn prune(&mut self, switch: Site, connection: usize, mut entries: Vec<u32>) -> Result<Vec<u32>> {
        assert!(entries.iter().all(|entry| self.shown.insert((switch, connection, *entry))));
        entries.retain(|entry| self.values.insert((switch, value(connection, *entry))));
        Ok(entries)
    }
}

fn run(configuration: Configuration, flow: &Flow) -> (Vec<Vec<(usize, u32)>>, Traffic, Usage) {
    let mut network = Network::new(configuration);
    let mut usage = Usage::default();
    let deliveries = network.run(flow, &mut Distinct::default(), &mut usage).unwrap();
    let entries = |delivery: Delivery| {
        delivery.into_iter().flat_map(|(from, entries)| entries.map(move |entry| (from, entry))).collect()
    };
    (deliveries.into_iter().map(entries).collect(), network.traffic, usage)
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
fn each_entry_arrives_exactly_once() {
    for configuration in faulty_racks() {
        for (kind, targets) in
            [(Kind::Shuffle, nodes()), (Kind::Replicate, nodes()), (Kind::Combiner, vec![Site::Root])]
        {
            let flow = flow(kind, targets, None);
            for (target, mut arrived) in run(configuration, &flow).0.into_iter().enumerate() {
                let own = flow.connections.iter().enumerate().filter(|(_, it)| it.targets.contains(&target));
                let sent = own.flat_map(|(from, _)| (0..ENTRIES as u32).map(move |entry| (from, entry)));
                arrived.sort_unstable();
                assert!(arrived.into_iter().eq(sent), "{kind:?} {configuration:?}");
            }
        }
    }
}

#[test]
fn pruning_loses_no_value_and_repeats_no_entry() {
    for configuration in faulty_racks() {
        let arrived = run(configuration, &flow(Kind::Shuffle, vec![Site::Host], Some(4))).0.remove(0);
        assert_eq!(arrived.iter().collect::<BTreeSet<_>>().len(), arrived.len());
        let values: BTreeSet<u32> = arrived.iter().map(|&(from, entry)| value(from, entry)).collect();
        assert_eq!(values.len(), 270, "{configuration:?}");
    }
}

#[test]
fn the_switch_acknowledges_what_it_prunes() {
    for profile in ["", "leaf_nodes=2"] {
        let (arrived, traffic, _) =
            run(rack(4, 0.0, profile), &flow(Kind::Shuffle, vec![Site::Host], Some(4)));
        assert_eq!((arrived[0].len(), traffic.retransmissions), (270, 0));
        assert!(traffic.pruned_packets > 200);
    }
}

#[test]
fn a_restart_has_the_sources_send_again_what_the_switch_held() {
    let packets = |profile| {
        let mut network = Network::new(rack(4, 0.0, profile));
        let flow = flow(Kind::Combiner, vec![Site::Root], None);
        (0..2).for_each(|_| drop(network.run(&flow, &mut Distinct::default(), &mut Usage::default())));
        network.traffic.packets
    };
    assert_eq!((packets(""), packets("restart_after=17")), (32, 64));
}

#[test]
fn a_sequencer_gives_every_target_one_order() {
    let orders = |order| {
        let configuration = rack(4, 0.2, &format!("segment_bytes=700, reordering=0.3, replication={order}"));
        run(configuration, &flow(Kind::Replicate, nodes(), None)).0.into_iter().collect::<BTreeSet<_>>().len()
    };
    assert_eq!((orders("ordered"), orders("unordered")), (1, 4));
}

#[test]
fn multicast_sends_each_entry_once() {
    let traffic = run(rack(4, 0.0, "header_bytes=0"), &flow(Kind::Replicate, nodes(), None)).1;
    assert_eq!(traffic.bytes, 4 * 100 * ENTRIES as u64);
}

#[test]
fn a_dead_link_is_an_error() {
    let flow = flow(Kind::Shuffle, nodes(), None);
    let outcome = Network::new(rack(4, 1.0, "")).run(&flow, &mut Distinct::default(), &mut Usage::default());
    assert!(outcome.unwrap_err().to_string().contains("delivered nothing"));
}

#[test]
fn a_zero_sided_switch_spares_the_cores_and_sets_shares() {
    let seconds = |profile: &str, resource| {
        let mut usage =
            run(rack(4, 0.0, &format!("header_bytes=0, {profile}")), &flow(Kind::Shuffle, nodes(), None)).2;
        usage.take(resource).busiest().map_or(0.0, |(_, seconds)| seconds)
    };
    let limited = "transfers=zero_sided, shuffle_share=0.25, straggler=0.5";
    assert!(seconds("", Resource::Cores) > 0.0 && seconds(limited, Resource::Cores) == 0.0);
    assert!((seconds(limited, Resource::Uplink) / seconds("", Resource::Uplink) - 4.0).abs() < 1e-9);
    assert_eq!(balance(3, &rack(3, 0.0, limited).profile), [0.4, 0.4, 0.2]);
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
    assert_eq!((switch_table_bytes(10, 4.0, 65.0), switch_table_bytes(10, 4.0, 129.0)), (Some(1320.0), None));
}

#[test]
fn a_histogram_fills_the_accelerator() {
    assert_eq!(hybrid_fan_out(40.0, 32.0), 32);
    assert_eq!(partitions_that_fit(&[3.0, 9.0, 5.0, 1.0], 10.0), [false, true, false, true]);
}

#[test]
fn a_faster_nic_gets_more_of_the_tree() {
    let split =
        |profile| Tree { keys: 1e3, method: Lookups::Rpc, profile: &rack(2, 0.0, profile).profile }.split();
    assert_eq!(["nic_slowdown=1", "nic_slowdown=3", "lookup_split=0.7"].map(split), [0.5, 0.25, 0.7]);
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
