//! Places a chain of joins, from the real sizes of their build sides and a sample of the stream that probes them.

use std::collections::HashMap;

use offload_fabric::{JoinCosts, JoinStep, Placement};
use offload_functions::Properties;
use offload_plan::physical::{Join, Node, Op};
use offload_plan::{ColumnId, Expr, Result};
use offload_vector::TILE;

use crate::exchange::{Route, node_of, routing_hashes, wire_bytes};
use crate::operators::FIRST_NODE;
use crate::pruning::Pruning;
use crate::run::{Fragment, Rack, Rows};

/// The bytes of a column that nothing is known about.
const UNKNOWN_WIDTH: f64 = 8.0;

/// A join whose build side has run.
pub struct Link<'a> {
    pub node: &'a Node,
    pub join: &'a Join,
    pub build: Rows,
}

impl Link<'_> {
    /// The probe side and the build side of the keys at these positions.
    fn keys_at(&self, positions: impl IntoIterator<Item = usize>) -> (Vec<Expr>, Vec<Expr>) {
        positions
            .into_iter()
            .map(|at| (self.join.keys[at].probe.clone(), self.join.keys[at].build.clone()))
            .unzip()
    }

    pub fn keys(&self) -> (Vec<Expr>, Vec<Expr>) {
        self.keys_at(0..self.join.keys.len())
    }

    /// The keys to shuffle on that leave a stream with one of these hashes where it is.
    fn aligned_with(&self, hashes: &[Vec<Expr>]) -> Option<(Vec<Expr>, Vec<Expr>)> {
        let position = |expr: &Expr| self.join.keys.iter().position(|key| key.probe == *expr);
        let positions: Vec<usize> = hashes.iter().find_map(|by| by.iter().map(position).collect())?;
        Some(self.keys_at(positions))
    }

    /// Whether a null or any row at all on the build side matters is not a fact about one partition.
    pub fn can_shuffle(&self) -> bool {
        !self.join.keys.is_empty() && !self.join.null_aware
    }

    pub fn bytes(&self) -> Result<f64> {
        Ok(wire_bytes(&self.build.buffers.concat(), self.build.layout.len())?.into_iter().sum::<usize>()
            as f64)
    }
}

type Widths = HashMap<ColumnId, f64>;

fn add_widths(rows: &Rows, widths: &mut Widths) -> Result<()> {
    let bytes = wire_bytes(&rows.buffers.concat(), rows.layout.len())?;
    widths.extend(
        rows.layout.iter().zip(bytes).map(|(id, bytes)| (*id, bytes as f64 / rows.count().max(1) as f64)),
    );
    Ok(())
}

fn width<'a>(columns: impl IntoIterator<Item = &'a ColumnId>, widths: &Widths) -> f64 {
    columns.into_iter().map(|id| widths.get(id).copied().unwrap_or(UNKNOWN_WIDTH)).sum()
}

impl Rack<'_> {
    pub fn joins(&self, top: &Node) -> Result<Fragment> {
        let mut links = Vec::new();
        let mut node = top;
        let mut stream = loop {
            let Op::Join(join) = &node.op else { break self.prepare(node)? };
            let build = self.run(self.out_of_switch(self.prepare(&node.inputs[1])?)?, usize::MAX)?;
            if build.count() == 0 && join.drops_unmatched_probe() {
                self.end_stage(build.stage)?;
                break self.nothing(node);
            }
            links.insert(0, Link { node, join, build });
            node = &node.inputs[0];
        };
        let placements = match self.configuration.nodes {
            1 if self.configuration.profile.accelerator_memory == 0.0 => vec![Placement::Gather; links.len()],
            _ => {
                let (steps, mut configuration) = (self.steps(&stream, &links)?, self.configuration);
                configuration.profile.switch_memory = self.switches.free_memory();
                let best = JoinCosts { steps: &steps, configuration: &configuration }.best();
                let tables =
                    steps.iter().zip(&best).filter(|(_, placement)| **placement == Placement::Switch);
                self.switches.hold(tables.filter_map(|(step, _)| step.table_bytes).sum());
                best
            }
        };
        let is_in_switch =
            |(link, placement): &(Link, _)| *placement == Placement::Switch && !self.looks_up(link);
        let mut placed = links.into_iter().zip(placements).peekable();
        loop {
            let chain: Vec<Link> =
                std::iter::from_fn(|| placed.next_if(is_in_switch)).map(|it| it.0).collect();
            if !chain.is_empty() {
                stream = self.joins_in_switch(stream, chain)?;
            }
            let Some((link, placement)) = placed.next() else { break };
            stream = self.join(stream, link, placement)?;
        }
        Ok(stream)
    }

    /// The first rows of each site. The model is not charged for them, as it is not for other statistics.
    fn sample(&self, stream: &Fragment) -> Result<Rows> {
        let mut nodes = Vec::new();
        stream.root.visit(&mut |node| nodes.push(node.id));
        let run = || (0..stream.spread.sites.len()).map(|at| self.run_at(stream, at, TILE)).collect();
        let (buffers, _) = self.unlisted(&nodes, || self.measure(run))?;
        let layout = stream.root.output.clone();
        let spread = stream.spread.clone();
        Ok(Rows { node: stream.root.id, layout, spread, buffers, stage: Default::default() })
    }

    fn skew(&self, sample: &Rows, keys: &[Expr]) -> Result<f64> {
        let nodes = self.configuration.nodes;
        let known = sample.layout.iter().copied().collect();
        if sample.count() == 0
            || keys.is_empty()
            || keys.iter().any(|key| key.can_fail() || !key.uses_only(&known))
        {
            return Ok(1.0);
        }
        let keys = self.key_columns(sample, keys)?;
        let mut counts = vec![0u32; nodes];
        routing_hashes(&keys.columns, keys.rows)
            .into_iter()
            .for_each(|it| counts[usize::from(node_of(it, nodes))] += 1);
        Ok(f64::from(counts.into_iter().max().unwrap_or(0)) * nodes as f64 / keys.rows as f64)
    }

    fn steps(&self, stream: &Fragment, links: &[Link]) -> Result<Vec<JoinStep>> {
        let sample = self.sample(stream)?;
        let mut widths = Widths::new();
        [&sample]
            .into_iter()
            .chain(links.iter().map(|link| &link.build))
            .try_for_each(|it| add_widths(it, &mut widths))?;
        let mut partitionings = vec![stream.spread.hashes.clone()];
        let step = |link: &Link| {
            let ((probe, build), input) = (link.keys(), &link.node.inputs[0]);
            let is_stream_aligned = partitionings.iter().map(|by| link.aligned_with(by).is_some()).collect();
            partitionings.push(vec![probe.clone(), build.clone()]);
            Ok(JoinStep {
                stream_rows: input.rows,
                stream_bytes: input.rows * width(&input.output, &widths),
                build_bytes: link.bytes()?,
                skews: [self.skew(&sample, &probe)?, self.skew(&link.build, &build)?],
                is_stream_aligned,
                is_build_aligned: link.build.spread.hashes.contains(&build),
                can_shuffle: link.can_shuffle(),
                can_replicate: !link.join.settles_build(),
                table_bytes: self.table_bytes(link)?.map(|bytes| bytes as f64),
            })
        };
        links.iter().map(step).collect()
    }

    /// Moves both sides as a placement needs, and puts the join on top.
    fn join(&self, stream: Fragment, link: Link, placement: Placement) -> Result<Fragment> {
        let node = link.node;
        let join = link.join;
        if self.looks_up(&link) {
            return self.look_up(stream, link);
        }
        self.note(node.id, c"Placement", format!("{placement:?}").to_lowercase());
        let (stream, build) = match placement {
            Placement::Shuffle if self.configuration.profile.accelerator_memory > 0.0 => {
                self.hybrid(stream, link)?
            }
            Placement::Shuffle => self.shuffle(stream, link)?,
            Placement::Replicate => {
                let stream = self.with_room(self.out_of_switch(stream)?, &link)?;
                let route = Route::Replicate(stream.spread.sites.clone());
                (stream, self.send(link.build, route, None)?)
            }
            Placement::Gather => {
                let build = self.send(link.build, Route::To(FIRST_NODE), None)?;
                let is_there = stream.spread.sites == [FIRST_NODE];
                (if is_there { stream } else { self.moved(stream, Route::To(FIRST_NODE))? }, build)
            }
            Placement::Switch => unreachable!("the switch takes its joins as a chain"),
        };
        // A side's hashes are lost where the join gives nulls in its place.
        let mut hashes = if join.settles_build() { Vec::new() } else { stream.spread.hashes.clone() };
        hashes.extend(build.spread.hashes.iter().filter(|_| !join.settles_probe()).cloned());
        let mut joined = stream.under(node, node.op.clone()).beside(self.received(build));
        joined.spread.hashes = hashes;
        Ok(joined)
    }

    fn shuffle(&self, stream: Fragment, link: Link) -> Result<(Fragment, Rows)> {
        let aligned = link.aligned_with(&stream.spread.hashes);
        let stays = aligned.is_some();
        let (probe, build) = aligned.unwrap_or_else(|| link.keys());
        let build = match link.build.spread.hashes.contains(&build) {
            true => link.build,
            false => self.send(link.build, Route::Keys(build), None)?,
        };
        if stays {
            return Ok((stream, build));
        }
        let is_pruned = self.uses_switch() && link.join.drops_unmatched_probe();
        let pruning = is_pruned.then_some(Pruning::Probe(link.join, &build));
        let stream = self.received(self.send(self.run(stream, usize::MAX)?, Route::Keys(probe), pruning)?);
        Ok((stream, build))
    }
}
