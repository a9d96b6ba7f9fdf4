//! Runs a recursive WITH query, round by round.
//!
//! PostgreSQL computes only the rows that are read, so an endless recursion under a LIMIT ends there. The engine computes
//! all, and leaves the query to PostgreSQL once they are more than any report would have.

use offload_functions::Evaluators;
use offload_plan::physical::Node;
use offload_plan::{ColumnId, Error, Recursion, Result};
use offload_vector::{Batch, GroupIndex, select_rows};

use super::builder::{TaskBuilder, positions};
use super::task::Task;
use crate::runtime::Buffered;

const MAX_ROUNDS: usize = 20_000;
/// The rows may take this part of the query's memory.
const MEMORY_PARTS: usize = 4;

/// The keys of the rows so far.
struct Seen {
    keys: Evaluators,
    index: GroupIndex,
}

impl Seen {
    fn keep_new(&mut self, batch: Batch, spare_bytes: usize) -> Result<Batch> {
        let mut next = self.index.groups() as u32;
        let keys = self.keys.evaluate(batch.clone())?;
        let ids = self.index.assign(&keys, batch.rows, true, spare_bytes)?.expect("the index may be rebuilt");
        Ok(batch.take(&select_rows(0..batch.rows as u32, |row| {
            let is_first = ids[row] == next;
            next += u32::from(is_first);
            is_first
        })))
    }
}

impl TaskBuilder<'_> {
    pub(super) fn recursive(&mut self, node: &Node, recursion: &Recursion) -> Result<Task> {
        let query = self.query;
        let layout: Vec<ColumnId> = recursion.defined().collect();
        let read = positions(&query.shared[recursion.working].output, &layout);
        let changing = |plans: &[Node]| -> Vec<usize> {
            (0..plans.len()).filter(|at| query.depends_on(&plans[*at], recursion.working)).collect()
        };
        let [shared, scalars] = [&query.shared, &query.scalars].map(|plans| changing(plans));
        let keys = self.evaluators(&recursion.keys, &layout, &mut self.rows(node.id, Vec::new()))?;
        let mut seen =
            Seen { keys, index: GroupIndex::new(recursion.keys.iter().map(|key| key.ty).collect()) };

        // What a join has learnt in one round does not hold in the next.
        let outer_filters = std::mem::take(&mut self.join_filters);
        let mut room = self.runtime().memory.allowance() / MEMORY_PARTS;
        let mut all = Vec::new();
        for round in 0.. {
            let side = round.min(1);
            let input = &node.inputs[side];
            let mut task = self.form(input)?;
            self.project(
                node.id,
                recursion.columns.iter().map(|(_, exprs)| &exprs[side]),
                &input.output,
                &mut task,
            )?;
            let first = all.len();
            for buffer in task.materialize_within(node.id, usize::MAX, room)? {
                self.runtime().cancel.check()?;
                let batch = buffer.load()?;
                let batch = if recursion.keys.is_empty() {
                    batch
                } else {
                    seen.keep_new(batch, self.services.env.spare_bytes())?
                };
                room = room.saturating_sub(batch.bytes());
                all.extend((batch.rows > 0).then_some(Buffered::Held(batch)));
            }
            if !task.is_done() || room == 0 || round == MAX_ROUNDS {
                return Err(Error::Doubt(
                    "a recursive query has very many rounds or rows, and may be endless",
                ));
            }
            if all.len() == first {
                break;
            }
            self.join_filters.clear();
            shared.iter().for_each(|plan| _ = self.shared.remove(plan));
            scalars.iter().for_each(|index| _ = self.scalars.remove(index));
            self.shared.insert(
                recursion.working,
                (all[first..].iter().map(|buffer| buffer.pick(&read)).collect(), None),
            );
        }
        self.join_filters = outer_filters;
        let order = positions(&node.output, &layout);
        Ok(self.rows(crate::runtime::UNCOUNTED, all.iter().map(|buffer| buffer.pick(&order)).collect()))
    }
}
