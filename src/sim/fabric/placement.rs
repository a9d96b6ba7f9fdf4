//! Where each join of a chain runs, by NetJoin's cost model.
//!
//! The cost is in bytes. Without skew they are those that the nodes send; in general they are those of the busiest
//! link, times the count of nodes.

use crate::Configuration;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Placement {
    /// Both sides are partitioned by key.
    Shuffle,
    /// Every node gets the whole build side.
    Replicate,
    /// The switch builds the table, and probes it with rows that pass through.
    Switch,
    /// Both sides go to one node, because nothing else is possible.
    Gather,
}

/// Longer chains are decided in pieces.
const SEARCHED_JOINS: usize = 8;

/// One join of a chain, through which the *stream* of the leftmost relation passes.
#[derive(Debug, Clone, Default)]
pub struct JoinStep {
    /// Of what reaches this join, after every selection.
    pub stream_rows: f64,
    pub stream_bytes: f64,
    pub build_bytes: f64,
    /// For the stream and the build side, the rows that a shuffle sends to its busiest node, in even shares.
    pub skews: [f64; 2],
    /// Whether the stream is partitioned by this join's keys from the start, and then after each earlier shuffle.
    pub is_stream_aligned: Vec<bool>,
    pub is_build_aligned: bool,
    pub can_shuffle: bool,
    pub can_replicate: bool,
    /// Absent if the switch cannot run it.
    pub table_bytes: Option<f64>,
}

pub struct JoinCosts<'a> {
    pub steps: &'a [JoinStep],
    pub configuration: &'a Configuration,
}

impl JoinCosts<'_> {
    /// For the first joins of the chain. It is infinite if the switch has no room.
    pub fn bytes(&self, placements: &[Placement]) -> f64 {
        let profile = &self.configuration.profile;
        let nodes = self.configuration.nodes as f64;
        let leaving = (nodes - 1.0) / nodes;
        let mut partitioning = Some(0);
        let mut is_at_switch = false;
        let mut sent = 0.0;
        let mut memory = 0.0;
        let mut to_switch = 0.0;
        let mut probes = 0.0;
        for (at, (step, placement)) in self.steps.iter().zip(placements).enumerate() {
            // What leaves the switch was counted on its way in.
            let stream = if is_at_switch { 0.0 } else { step.stream_bytes };
            match placement {
                Placement::Shuffle => {
                    let is_aligned =
                        partitioning.is_some_and(|by| step.is_stream_aligned.get(by) == Some(&true));
                    sent += if is_aligned { 0.0 } else { leaving * stream * step.skews[0] };
                    sent +=
                        if step.is_build_aligned { 0.0 } else { leaving * step.build_bytes * step.skews[1] };
                    partitioning = if is_aligned { partitioning } else { Some(at + 1) };
                }
                Placement::Replicate => sent += (nodes - 1.0) * step.build_bytes,
                Placement::Switch => {
                    to_switch = to_switch + stream + step.build_bytes;
                    probes += step.stream_rows;
                    memory += step.table_bytes.unwrap_or(f64::INFINITY);
                    partitioning = None;
                }
                Placement::Gather => {
                    (sent, partitioning) = (sent + (nodes - 1.0) * (stream + step.build_bytes), None)
                }
            }
            is_at_switch = *placement == Placement::Switch;
        }
        // The paper's switch keeps up with its links. With faster ones, its probes are the bound.
        let stalled = probes / profile.switch_probes * profile.link_bytes_a_second() * nodes;
        if memory > profile.switch_memory { f64::INFINITY } else { sent + stalled.max(to_switch) }
    }

    /// The cheapest placements among those that follow `offload.join_placement` for the most joins.
    pub fn best(&self) -> Vec<Placement> {
        let mut chosen = Vec::new();
        for steps in self.steps.chunks(SEARCHED_JOINS) {
            let mut plans = vec![chosen];
            for step in steps {
                let possible = [
                    (Placement::Shuffle, step.can_shuffle),
                    (Placement::Replicate, step.can_replicate),
                    (Placement::Switch, step.table_bytes.is_some()),
                    (Placement::Gather, !step.can_shuffle && !step.can_replicate),
                ];
                let longer =
                    |plan: &Vec<_>| possible.map(|(it, can)| can.then(|| [plan, &[it][..]].concat()));
                plans = plans.iter().flat_map(longer).flatten().collect();
            }
            let unwanted =
                |it: &&Placement| self.configuration.placement.is_some_and(|wanted| **it != wanted);
            let costed =
                plans.into_iter().map(|plan| (plan.iter().filter(unwanted).count(), self.bytes(&plan), plan));
            let best = costed
                .filter(|plan| plan.1.is_finite())
                .min_by(|a, b| a.0.cmp(&b.0).then(a.1.total_cmp(&b.1)));
            chosen = best.expect("some plan leaves the switch out").2;
        }
        chosen
    }
}
