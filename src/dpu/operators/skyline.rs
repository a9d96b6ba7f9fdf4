//! The skyline: drops each row that another with the same keys equals or beats in every dimension.
//!
//! The join above decides the answer, so a row that is kept needlessly costs only time.

use offload_functions::Evaluators;
use offload_plan::{Result, SortKey, Type};
use offload_vector::{Batch, TILE, both_valid, flagged_rows};

use super::ranking::Sorter;
use super::roles::Sink;

/// Beyond two dimensions, a row is compared with at most this many of the skyline, which bounds the time.
const MAX_WINDOW: usize = 4096;
/// A thread cuts its rows down once it has this many more than twice its last skyline.
const SPARE_ROWS: usize = 8 * TILE;

pub struct Skyline {
    /// The keys, then the dimensions, then the columns to pass on.
    pub inputs: Evaluators,
    pub types: Vec<Type>,
    /// For the keys and the dimensions.
    pub order: Vec<SortKey>,
    pub keys: usize,
    pub sorter: Sorter,
}

pub struct Local {
    inputs: Evaluators,
    batches: Vec<Batch>,
    rows: usize,
    kept: usize,
}

impl Skyline {
    fn reduce(&self, batches: &[Batch]) -> Result<Batch> {
        let all = self.sorter.threads.concat(batches, &self.types)?;
        if all.rows == 0 {
            return Ok(all);
        }
        // In this order a row can be beaten only by earlier ones, and they all win the first dimension.
        let ranking = self.sorter.rank(self.order.iter().zip(&all.columns), all.rows)?;
        let ranks = |(key, column): (&SortKey, _)| {
            let ordinals = self.sorter.ordinals(column, key.collation)?;
            Ok(ordinals.into_iter().map(|ordinal| if key.descending { ordinal } else { !ordinal }).collect())
        };
        let rest: Vec<Vec<i64>> =
            self.order.iter().zip(&all.columns).skip(self.keys + 1).map(ranks).collect::<Result<_>>()?;
        let mut kept = Vec::new();
        let mut point = Vec::new();
        for part in ranking.sorted(usize::MAX)?.chunk_by(|a, b| ranking.ties(0..self.keys, *a, *b)) {
            let mut window: Vec<i64> = Vec::new();
            for (seen, &row) in part.iter().enumerate() {
                if seen % TILE == 0 {
                    self.sorter.threads.cancel.check()?;
                }
                point.clear();
                point.extend(rest.iter().map(|ranks| ranks[row as usize]));
                let beats = |other: &[i64]| other.iter().zip(&point).all(|(other, own)| other >= own);
                // The latest point is the likeliest to win, and in two dimensions the only one that can.
                let depth = if rest.len() == 1 { 1 } else { MAX_WINDOW };
                if !window.rchunks_exact(rest.len()).take(depth).any(beats) {
                    window.extend(&point);
                    kept.push(row);
                }
            }
        }
        Ok(all.take(&kept))
    }

    pub fn finish(&self, locals: Vec<Local>) -> Result<Vec<Batch>> {
        let mut rows =
            self.reduce(&locals.into_iter().flat_map(|local| local.batches).collect::<Vec<_>>())?;
        rows.columns.drain(..self.order.len());
        Ok(vec![rows])
    }
}

impl Sink for Skyline {
    type Local = Local;

    fn start(&self) -> Local {
        Local { inputs: self.inputs.clone(), batches: Vec::new(), rows: 0, kept: 0 }
    }

    fn push(&self, local: &mut Local, batch: Batch, _: u64) -> Result<()> {
        let batch = Batch { rows: batch.rows, columns: local.inputs.evaluate(batch)? };
        // A row with a null dominates none.
        let dimensions = &batch.columns[self.keys..self.order.len()];
        let valid =
            dimensions.iter().fold(None, |valid, column| both_valid(valid.as_ref(), column.valid.as_ref()));
        let batch = valid.map(|valid| batch.take(&flagged_rows(&valid, true))).unwrap_or(batch);
        local.rows += batch.rows;
        local.batches.extend((batch.rows > 0).then_some(batch));
        if local.rows > 2 * local.kept + SPARE_ROWS {
            local.batches = vec![self.reduce(&local.batches)?];
            (local.rows, local.kept) = (local.batches[0].rows, local.batches[0].rows);
        }
        Ok(())
    }
}
