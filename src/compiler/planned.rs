//! A physical plan with its estimates, and the operators that the search for a join order puts together.

use offload_plan::physical::{Join, JoinKey, JoinRange, Nearest, Node, Op};
use offload_plan::{Expr, JoinKind, SortKey};

use crate::condition::Condition;
use crate::cost;
use crate::estimate::Domains;

/// With fewer left rows, testing them against every right row is quicker than finding its skyline.
const SKYLINE_LEFT_ROWS: f64 = 32.0;

/// Nor does it pay for fewer right rows than this with the same keys.
const SKYLINE_RIGHT_ROWS: f64 = 16.0;

/// The rows of each key are sorted for a range if there are this many pairs for each row of the two sides.
const PAIRS_FOR_SORTING: f64 = 32.0;
/// A search that stops at a match is taken to try this many times the rows that independent conditions would need.
const BAD_LUCK: f64 = 8.0;

pub struct Planned {
    pub node: Node,
    pub rows: f64,
    pub work: f64,
}

impl Planned {
    pub fn leaf(op: Op, rows: f64, work: f64) -> Self {
        let rows = rows.max(1.0);
        let inputs = Vec::new();
        let output = Vec::new();
        let pruners = Vec::new();
        Self { node: Node { id: 0, op, inputs, output, rows, pruners }, rows, work }
    }

    pub fn then(self, op: Op, rows: f64, work: f64) -> Self {
        let mut planned = Self::leaf(op, rows, self.work + work);
        planned.node.inputs.push(self.node);
        planned
    }

    pub fn filter(self, mut predicates: Vec<Expr>, domains: &Domains) -> Self {
        if predicates.is_empty() {
            return self;
        }
        cost::cheap_first(&mut predicates);
        let rows = self.rows * domains.joint_selectivity(&predicates);
        let work = cost::expressions(self.rows, &predicates);
        self.then(Op::Filter(predicates), rows, work)
    }

    /// The skyline of each of `parts` sets of rows, estimated for independent dimensions.
    fn skyline(self, keys: &[JoinKey], dimensions: &[JoinRange], parts: f64) -> Self {
        let order = |it: &JoinRange| SortKey {
            descending: !it.build_is_lower,
            ..SortKey::any_order(it.build.clone())
        };
        let rows = self.rows.min(parts * (self.rows / parts).ln().powi(dimensions.len() as i32 - 1));
        let work = self.rows * if keys.is_empty() { cost::GROUP_ROW } else { cost::GROUP };
        let keys = keys.iter().map(|key| key.build.clone()).collect();
        self.then(Op::Skyline { keys, dimensions: dimensions.iter().map(order).collect() }, rows, work)
    }

    pub fn join(self, kind: JoinKind, mut right: Self, mut condition: Condition, domains: &Domains) -> Self {
        let parts = domains.key_values(&condition.pairs());
        let pays = self.rows >= SKYLINE_LEFT_ROWS && right.rows >= SKYLINE_RIGHT_ROWS * parts;
        let dimensions = condition.dimensions.take().filter(|_| pays);
        if let Some(dimensions) = &dimensions {
            right = right.skyline(&condition.keys, dimensions, parts);
        }
        let mut pairs = self.rows * domains.joint_selectivity(&condition.gate) * right.rows / parts;
        if !condition.keys.is_empty() && pairs < PAIRS_FOR_SORTING * (self.rows + right.rows) {
            condition.ranges.clear();
        }
        pairs /= 3f64.powi(condition.ranges.len() as i32);
        // Without keys, only a left row that probes can stop at its first match.
        let stops = !kind.outputs_right() && condition.keys.iter().all(|key| key.build.as_const().is_some());
        if stops {
            let sought = domains.joint_selectivity(&condition.residual)
                * kind
                    .test()
                    .filter(|test| test.as_const().is_none())
                    .map_or(1.0, |test| domains.selectivity(test));
            pairs = pairs.min(self.rows * BAD_LUCK / sought);
        }
        let rows = self.rows * domains.fan_out(&kind, &condition.pairs(), &condition.residual, right.rows);
        let rows = if kind == JoinKind::Full { rows.max(right.rows) } else { rows };
        let asks_for_keys = condition.asks_for_keys(&kind);
        let (work, mut cheaper_left) = cost::join(&kind, [self.rows, right.rows], pairs, asks_for_keys);
        if let (JoinKind::Inner, [key]) = (&kind, &condition.keys[..]) {
            let sides = [(self.rows, &key.probe), (right.rows, &key.build)];
            let sides = sides.map(|(rows, key)| (rows, domains.of(key).distinct_among(rows)));
            cheaper_left = cost::has_better_keys(sides).unwrap_or(cheaper_left);
        }
        condition.close_gate();
        let Condition { keys, residual, ranges, null_aware, .. } = condition;
        let checked = if asks_for_keys { 0.0 } else { pairs };
        let work = work + cost::expressions(checked, residual.iter().chain(kind.test()));
        let must_probe = dimensions.is_some() || stops;
        let join = Join { kind, build_left: false, keys, residual, ranges, nearest: None, null_aware };
        let (join, probe, build) = match cheaper_left && join.can_swap() && !must_probe {
            true => (join.swapped(), right, self),
            false => (join, self, right),
        };
        let mut joined = probe.then(Op::Join(join), rows, work + build.work);
        joined.node.inputs.push(build.node);
        joined
    }

    /// A join that gives each left row only its first matches in the order of the condition's first range.
    pub fn join_nearest(
        self,
        kind: JoinKind,
        right: Self,
        mut condition: Condition,
        nearest: Nearest,
    ) -> Self {
        condition.close_gate();
        let Condition { keys, residual, ranges, .. } = condition;
        let rows = self.rows * (nearest.count as f64).min(right.rows);
        let work = cost::join_nearest(self.rows, right.rows, rows) + cost::expressions(rows, &residual);
        let join = Join {
            kind,
            build_left: false,
            keys,
            residual,
            ranges,
            nearest: Some(nearest),
            null_aware: false,
        };
        let mut joined = self.then(Op::Join(join), rows, work + right.work);
        joined.node.inputs.push(right.node);
        joined
    }
}
