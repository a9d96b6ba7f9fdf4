//! ORDER BY, with top-K when a limit bounds the rows needed.

use offload_plan::{Compare, Result, SortKey, Type};
use offload_store::{Column, TILE, flagged_rows, simd};

use crate::Batch;
use crate::expr::{Evaluators, compare};
use crate::limit::Slice;
use crate::ranking::Ranking;
use crate::scheduler::{Worker, threads_for};
use crate::task::Sink;

/// Beyond this many rows, a limit is applied only after one full sort.
const MAX_TOP: usize = 1 << 18;

pub struct Sort {
    /// The keys, then the columns to pass on.
    pub inputs: Evaluators,
    pub types: Vec<Type>,
    pub keys: Vec<SortKey>,
    pub slice: Slice,
    /// The slice applies to each value of this many leading keys.
    pub per: usize,
    /// Whether rows that tie with the last are kept too.
    pub ties: bool,
}

pub struct Local {
    inputs: Evaluators,
    batches: Vec<(u64, Batch)>,
    rows: usize,
    /// The first key of the last row that is still in the top.
    threshold: Option<Column>,
}

impl Sort {
    fn top(&self) -> Option<usize> {
        Some(self.slice.end()).filter(|top| self.per == 0 && !self.ties && (1..=MAX_TOP).contains(top))
    }

    /// Whether rows are compared as they arrive, under a collation that only the backend can apply.
    pub fn needs_host(&self) -> bool {
        self.top().is_some() && self.keys.iter().any(|key| key.collation.host.is_some())
    }

    /// The rows of `batch` that are inside `slice`, in order. Ties keep their order.
    fn order(&self, batch: &Batch, slice: Slice, worker: &Worker) -> Result<Vec<u32>> {
        let ranking = Ranking::new(self.keys.iter().zip(&batch.columns), batch.rows, worker)?;
        let rows =
            ranking.sorted(if self.per == 0 && !self.ties { slice.end() } else { usize::MAX }, worker)?;
        let kept = |part: &[u32]| {
            let (start, mut end) = (slice.offset.min(part.len()), slice.end().min(part.len()));
            while self.ties
                && start < end
                && end < part.len()
                && ranking.ties(0..self.keys.len(), part[end - 1], part[end])
            {
                end += 1;
            }
            start..end.max(start)
        };
        Ok(rows
            .chunk_by(|a, b| ranking.ties(0..self.per, *a, *b))
            .flat_map(|part| &part[kept(part)])
            .copied()
            .collect())
    }

    pub fn finish(&self, locals: Vec<Local>, worker: &Worker) -> Result<Vec<Batch>> {
        let mut all = Batch::in_order(
            locals.into_iter().flat_map(|local| local.batches).collect(),
            &self.types,
            worker,
        )?;
        if all.rows == 0 {
            return Ok(Vec::new());
        }
        let order = self.order(&all, self.slice, worker)?;
        all.columns.drain(..self.keys.len());
        worker.map(threads_for(order.len()), order.chunks(TILE).collect(), |_, rows| Ok(all.take(rows)))
    }
}

impl Sink for Sort {
    type Local = Local;

    fn start(&self) -> Local {
        Local { inputs: self.inputs.clone(), batches: Vec::new(), rows: 0, threshold: None }
    }

    fn push(&self, local: &mut Local, worker: &Worker, batch: Batch) -> Result<()> {
        let mut batch = Batch { rows: batch.rows, columns: local.inputs.evaluate(worker, batch)? };
        if let Some(threshold) = &local.threshold {
            let (key, first) = (&self.keys[0], &batch.columns[0]);
            let op = if key.descending { Compare::Ge } else { Compare::Le };
            let mut contends = compare(op, key.collation, first, threshold, worker);
            if let Some(valid) = &first.valid {
                simd::update(&mut contends, valid, |contends, valid| {
                    if valid != 0 { contends } else { key.nulls_first.into() }
                });
            }
            batch = batch.take(&flagged_rows(&contends, true));
        }
        if batch.rows > 0 {
            local.rows += batch.rows;
            local.batches.push((worker.position(), batch));
        }
        if let Some(top) = self.top().filter(|top| {
            local.rows >= TILE / 2 + 2 * top || (local.batches.len() >= 64 && local.rows > 2 * top)
        }) {
            let all = Batch::in_order(std::mem::take(&mut local.batches), &self.types, worker)?;
            let best = all.take(&self.order(&all, Slice { offset: 0, count: top }, worker)?);
            local.threshold = Some(best.columns[0].slice(top - 1, 1)).filter(|last| last.is_valid(0));
            (local.rows, local.batches) = (top, vec![(0, best)]);
        }
        Ok(())
    }
}
