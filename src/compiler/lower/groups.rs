//! Picks the cheapest form of a grouping.

use offload_functions::aggregate::ONLY;
use offload_plan::logical::Plan;
use offload_plan::physical::{Node, Op};
use offload_plan::{Aggregate, JoinKind, Result};

use super::Lowering;
use crate::condition::split_condition;
use crate::eager::{self, Aggregates, Eager, Keys};
use crate::estimate::Domain;
use crate::nearest::FirstRows;
use crate::planned::Planned;
use crate::{cost, outer_totals, repeats};

/// Other forms are weighed for this many rows or more. An eager one must cost less than this share of the plain form.
const MANY_ROWS: f64 = 50_000.0;
const EAGER_MARGIN: f64 = 0.8;
/// Dropping repeats pays if at most this share of the rows is left.
const MAX_DISTINCT: f64 = 0.7;
/// A join multiplies its rows from this factor on.
const MANY_TIMES: f64 = 4.0;

impl Lowering<'_> {
    pub(super) fn best_grouping(
        &mut self,
        input: Plan,
        keys: Keys,
        aggregates: Aggregates,
    ) -> Result<Planned> {
        let eager = eager::candidate(&input, &keys, &aggregates, &mut self.query);
        let outer = outer_totals::candidate(&input, &keys, &aggregates, &mut self.query);
        let input = self.first_rows(input, FirstRows::of_grouping(&keys, &aggregates))?;
        if input.rows < MANY_ROWS {
            return Ok(self.group(input, keys, aggregates));
        }
        if let Some([below, above]) = repeats::candidate(&keys, &aggregates, &mut self.query)
            && self.domains.combinations(below.0.iter().map(|(_, key)| key), input.rows)
                < MAX_DISTINCT * input.rows
        {
            let values = self.group(input, below.0, below.1);
            return Ok(self.group(values, above.0, above.1));
        }
        let mut largest: f64 = 0.0;
        input
            .node
            .visit(&mut |node| largest = largest.max(if node.inputs.is_empty() { node.rows } else { 0.0 }));
        let multiplies = input.rows > MANY_TIMES * largest;
        let plain = self.group(input, keys, aggregates);
        let eager = eager
            .filter(|eager| eager.spares_work || multiplies)
            .map(|eager| self.eager(eager))
            .transpose()?;
        let mut forms = Vec::from_iter(eager);
        if let Some((joined, keys, aggregates)) = outer {
            let joined = self.lower(joined)?;
            forms.push(self.group(joined, keys, aggregates));
        }
        let best = forms.into_iter().min_by(|a, b| a.work.total_cmp(&b.work));
        Ok(best.filter(|best| best.work < EAGER_MARGIN * plain.work).unwrap_or(plain))
    }

    fn group(&mut self, input: Planned, mut keys: Keys, mut aggregates: Aggregates) -> Planned {
        let distinct: Vec<f64> =
            keys.iter().map(|(_, key)| self.domains.of(key).distinct_among(input.rows)).collect();
        let groups = self.domains.combinations(keys.iter().map(|(_, key)| key), input.rows);
        for (id, key) in &keys {
            let distinct = self.domains.of(key).distinct;
            self.domains.set(*id, Domain { distinct, rows: distinct.max(groups), source: Some(keys[0].0) });
        }
        aggregates.iter().for_each(|(id, _)| self.domains.set(*id, Domain::unique(groups)));
        let exprs =
            keys.iter().map(|(_, key)| key).chain(aggregates.iter().flat_map(|(_, call)| call.exprs()));
        let per_row = cost::keys(keys.iter().map(|(_, key)| key.ty).zip(distinct))
            + aggregates.iter().map(|(_, call)| cost::aggregate(call)).sum::<f64>();
        let work = cost::expressions(input.rows, exprs) + input.rows * per_row + groups * cost::GROUP;

        for (id, key) in keys.extract_if(.., |(id, _)| self.query.columns[id.0 as usize].is_determined) {
            let ty = key.ty;
            aggregates.push((id, Aggregate::new(ONLY.func(), key, ty)));
        }
        input.then(Op::Group { keys, aggregates }, groups, work)
    }

    fn eager(&mut self, Eager { rest, below, last, on, above, counts, .. }: Eager) -> Result<Planned> {
        let condition = split_condition(&JoinKind::Inner, on, &last.output());
        let rest = self.joins(rest)?;
        let last = self.lower(last)?;
        let grouped = self.group(rest, below.0, below.1);
        let keys = condition.pairs();
        let rows = grouped.rows * last.rows / self.domains.key_values(&keys)
            * self.domains.joint_selectivity(&condition.residual);
        let joined = grouped.join(JoinKind::Inner, last, condition, &self.domains);
        let merged =
            self.group(Planned { rows, node: Node { rows, ..joined.node }, ..joined }, above.0, above.1);
        Ok(if counts.is_empty() { merged } else { self.map(merged, counts) })
    }
}
