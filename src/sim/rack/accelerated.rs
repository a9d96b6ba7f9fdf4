//! Joins that use a card in each node: an accelerator with bounded memory, or a NIC that holds part of a B-tree.

use offload_fabric::{BTree, Resource, Site, Tree, Walks, hybrid_fan_out, partitions_that_fit};
use offload_plan::Result;
use offload_vector::{Column, simd};

use crate::exchange::{Function, Route, node_of, routing_hashes};
use crate::joins::Link;
use crate::run::{Fragment, Rack, Rows};

/// A hash table takes this many times the bytes of its rows.
const TABLE_GROWTH: f64 = 2.0;

/// Divides long lists first, so that a cancel is served between the parts.
fn sort_paced(keys: &mut [i64]) {
    offload_plan::interrupt::check();
    if keys.len() <= 1 << 20 {
        return keys.sort_unstable();
    }
    let (less, _, greater) = keys.select_nth_unstable(keys.len() / 2);
    [less, greater].into_iter().for_each(sort_paced);
}

impl Rack<'_> {
    /// Shuffles both sides to the accelerators, and to the nodes the partitions that do not fit there.
    pub fn hybrid(&self, stream: Fragment, link: Link) -> Result<(Fragment, Rows)> {
        let profile = &self.configuration.profile;
        let nodes = self.configuration.nodes;
        let ((probe, build), bytes) = (link.keys(), TABLE_GROWTH * link.bytes()?);
        let fan_out = hybrid_fan_out(bytes / nodes as f64, profile.accelerator_memory);
        let partition = |hash: u64| usize::from(node_of(hash, nodes)) * fan_out + hash as usize % fan_out;
        let keys = self.key_columns(&link.build, &build)?;
        let mut histogram = vec![0.0; nodes * fan_out];
        routing_hashes(&keys.columns, keys.rows)
            .into_iter()
            .for_each(|it| histogram[partition(it)] += bytes / keys.rows as f64);
        let fits: Vec<bool> = histogram
            .chunks(fan_out)
            .flat_map(|own| partitions_that_fit(own, profile.accelerator_memory))
            .collect();
        let placed: Vec<f64> =
            histogram.iter().zip(&fits).map(|(bytes, fits)| bytes * f64::from(*fits)).collect();
        let share = if bytes > 0.0 { placed.iter().sum::<f64>() / bytes } else { 1.0 };
        self.note(link.node.id, c"On Accelerator", format!("{:.0}%", 100.0 * share));

        let hosts = if fits.contains(&false) { self.nodes() } else { Vec::new() };
        let sites: Vec<Site> = (0..nodes).map(Site::Accelerator).chain(hosts).collect();
        let site = |hash: u64| node_of(hash, nodes) + if fits[partition(hash)] { 0 } else { nodes as u8 };
        let function: Function = &|keys, rows| simd::map(&routing_hashes(keys, rows), site);
        let send = |rows, keys| {
            let mut rows = self.send(rows, Route::Function(sites.clone(), keys, function), None)?;
            // A blocking join waits for the whole shuffle, and then for the copy to the card.
            if profile.is_accelerator_blocking {
                let mut shuffle = self.schedule(std::mem::take(&mut rows.stage))?;
                let copy = shuffle.take(Resource::Bus);
                [shuffle, copy].into_iter().try_for_each(|stage| self.end_stage(stage))?;
            }
            Ok::<_, offload_plan::Error>(rows)
        };
        let build = send(link.build, build)?;
        let mut stream = self.received(send(self.run(stream, usize::MAX)?, probe)?);
        let fullest = placed.chunks(fan_out).map(|own| own.iter().sum::<f64>()).fold(0.0, f64::max);
        stream.free_memory = profile.accelerator_memory - fullest;
        Ok((stream, build))
    }

    /// Leaves a stream on the accelerators for a chained probe, if one more table fits there.
    pub fn with_room(&self, mut stream: Fragment, link: &Link) -> Result<Fragment> {
        if let Site::Accelerator(_) = stream.spread.sites[0] {
            stream.free_memory -= TABLE_GROWTH * link.bytes()?;
            if stream.free_memory < 0.0 {
                return self.on_nodes(stream);
            }
            self.note(link.node.id, c"On Accelerator", "chained".into());
        }
        Ok(stream)
    }

    pub fn looks_up(&self, link: &Link) -> bool {
        let has_integer_key =
            matches!(&link.join.keys[..], [key] if key.build.ty.is_integral() && !key.nulls_match);
        self.configuration.profile.lookups.is_some() && has_integer_key && link.can_shuffle()
    }

    /// Makes the build side a B-tree in the first node, with its greatest keys on the NIC, and looks the stream up.
    pub fn look_up(&self, stream: Fragment, link: Link) -> Result<Fragment> {
        let profile = &self.configuration.profile;
        let (probe, build) = link.keys();
        let mut keys = self.key_columns(&link.build, &build)?.columns[0].ints().values.to_vec();
        let method = profile.lookups.expect("the join is one of lookups");
        let tree = Tree { keys: keys.len() as f64, method, profile };
        let split = tree.split();
        let sites = vec![Site::Node(0), Site::Nic(0)];
        sort_paced(&mut keys);
        let bound = keys.get(((1.0 - split) * tree.keys) as usize).copied();
        let on_nic = keys.split_off(keys.partition_point(|key| bound.is_none_or(|bound| *key < bound)));
        let parts = [keys, on_nic].map(BTree::new);
        let function: Function = &|keys: &[Column], _| {
            simd::map(&keys[0].ints().values, |key| u8::from(bound.is_some_and(|bound| key >= bound)))
        };
        self.note(link.node.id, c"Placement", format!("lookups, {:.0}% on the NIC", 100.0 * split));
        let mut build = self.send(link.build, Route::Function(sites.clone(), build, function), None)?;
        self.end_stage(std::mem::take(&mut build.stage))?;
        let mut asked = self.send(
            self.run(stream, usize::MAX)?,
            Route::Function(sites.clone(), probe.clone(), function),
            None,
        )?;
        let mut stage = std::mem::take(&mut asked.stage);
        let mut evaluators = self.evaluators(&asked, &probe)?;
        for ((&site, part), buffers) in sites.iter().zip(&parts).zip(&asked.buffers) {
            let mut walks = Walks::default();
            for buffer in buffers {
                self.runtime.cancel.check()?;
                let (keys, _) = self.measure(|| evaluators.evaluate(buffer.clone().load()?))?;
                keys[0].ints().values.iter().for_each(|key| part.look_up(*key, &mut walks));
            }
            tree.charge(site, part.keys() as f64, walks, &mut stage.targets);
        }
        let joined = self.received(asked).under(link.node, link.node.op.clone()).beside(self.received(build));
        // The tree holds only keys. A hash join puts the rows together, and its own work is not charged.
        let (buffers, _) =
            self.measure(|| (0..sites.len()).map(|at| self.run_at(&joined, at, usize::MAX)).collect())?;
        let found =
            Rows { node: link.node.id, layout: joined.root.output, spread: joined.spread, buffers, stage };
        Ok(self.received(self.send(found, Route::Balanced, None)?))
    }
}
