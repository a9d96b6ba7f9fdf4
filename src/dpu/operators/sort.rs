//! ORDER BY, with top-K when a limit bounds the rows needed. What does not fit in memory is divided by range first.

use std::sync::Arc;

use offload_functions::scalar::comparison::compare;
use offload_functions::{COMPUTED_BYTES, Environment, Evaluators};
use offload_plan::{Compare, Expr, Result, SortKey, Type};
use offload_store::{Packer, unpack};
use offload_vector::{Batch, Data, TILE, flagged_rows, simd};

use super::buffer::Ordered;
use super::leaders::Leaders;
use super::limit::Slice;
use super::partition::{Keyed, MAX_ROUNDS, Partitioner, Partitioning};
use super::ranking::Sorter;
use super::roles::Sink;
use crate::runtime::{Buffered, OVERFLOWING_ROWS, need_of, rows_in, threads_for};

/// Beyond this many rows, a limit is applied only after one full sort.
const MAX_TOP: usize = 1 << 18;
/// The bounds of ranges are picked from this many rows for each.
const SAMPLE_ROWS: usize = 64;
/// Each range takes two partitions, and a round has at most 256.
const MAX_RANGES: usize = 128;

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
    /// Whether a top-K orders rows that tie by their other columns, rather than by their place in the source.
    pub ties_by_value: bool,
    pub sorter: Sorter,
    pub partitioning: Partitioning,
    pub env: Arc<dyn Environment>,
}

pub struct Local {
    inputs: Evaluators,
    kept: Kept,
}

#[derive(Default)]
struct Kept {
    /// Every row, unless this is a top-K.
    all: Ordered,
    /// Present while it drops rows for a limit on each partition, or with ties.
    leaders: Option<Leaders>,
    /// The contenders of a top-K, with their positions as one more column.
    batches: Vec<Batch>,
    rows: usize,
    /// Of those that were added since the last were dropped.
    bytes: usize,
    /// The last row that is still in the top.
    threshold: Option<Batch>,
}

impl Sort {
    fn top(&self) -> Option<usize> {
        Some(self.slice.end()).filter(|top| self.per == 0 && !self.ties && (1..=MAX_TOP).contains(top))
    }

    /// Whether rows are compared as they arrive, under a collation that only the backend can apply.
    pub fn is_serial(&self) -> bool {
        self.top().is_some() && self.collates()
    }

    fn collates(&self) -> bool {
        self.keys.iter().any(|key| key.collation.is_serial())
    }

    /// The rows of `batch` that are inside `slice`, in order. Ties keep their order.
    fn order(&self, batch: &Batch, slice: Slice) -> Result<Vec<u32>> {
        let ranking = self.sorter.rank(self.keys.iter().zip(&batch.columns), batch.rows)?;
        let mut rows = ranking.sorted(if self.per == 0 && !self.ties { slice.end() } else { usize::MAX })?;
        if self.per == 0 && !self.ties {
            rows.drain(..slice.offset.min(rows.len()));
            return Ok(rows);
        }
        let kept = |part: &[u32]| {
            let start = slice.offset.min(part.len());
            let mut end = slice.end().min(part.len());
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

    /// The first `top` of some contenders, in an order that does not depend on which thread has met which.
    fn best(&self, contenders: &[Batch], top: usize) -> Result<Batch> {
        let types: Vec<Type> = self.types.iter().copied().chain([Type::Int8]).collect();
        let mut rows = self.sorter.threads.concat(contenders, &types)?;
        if let Some(leading) = self.sorter.leading(&self.keys, &rows.columns, top) {
            rows = rows.take(&leading);
        }
        let any_order = SortKey::any_order(Expr::boolean(true));
        let breakers =
            if self.ties_by_value { self.keys.len()..types.len() - 1 } else { types.len() - 1..types.len() };
        // More columns are looked at only while there are ties.
        let mut used = usize::from(!self.ties_by_value);
        while rows.rows > 0 {
            let more = rows.columns[breakers.clone()].iter().take(used).map(|column| (&any_order, column));
            let ranking = self.sorter.rank(self.keys.iter().zip(&rows.columns).chain(more), rows.rows)?;
            let order = ranking.sorted(top + 1)?;
            let ties = |a: u32, b: u32| ranking.ties(0..self.keys.len() + used, a, b);
            let first = &order[..top.min(order.len())];
            if used == breakers.len() || !order.windows(2).any(|pair| ties(pair[0], pair[1])) {
                return Ok(rows.take(first));
            }
            let last = first[first.len() - 1];
            let certain = first.iter().copied().filter(|row| !ties(*row, last));
            rows = rows.take(
                &certain.chain((0..rows.rows as u32).filter(|row| ties(*row, last))).collect::<Vec<_>>(),
            );
            used = breakers.len().min(2 * used + 1);
        }
        Ok(rows)
    }

    /// The rows of `all` that are inside `slice`, in order and without their keys.
    fn sorted(&self, mut all: Batch, slice: Slice) -> Result<Vec<Batch>> {
        if all.rows == 0 {
            return Ok(Vec::new());
        }
        let order = self.order(&all, slice)?;
        all.columns.drain(..self.keys.len());
        let step = if all.bytes() > self.partitioning.spill.memory.room() { OVERFLOWING_ROWS } else { TILE };
        self.sorter
            .threads
            .map(threads_for(order.len()), order.chunks(step).collect(), |rows| Ok(all.take(rows)))
    }

    fn for_row(&self) -> usize {
        32 + 16 * self.keys.len()
    }

    /// The keys at which to cut rows into `count` ranges of about one size, ascending.
    fn bounds(&self, buffers: &[Buffered], count: usize) -> Result<Batch> {
        let (keys, mut sample): (Vec<usize>, _) = ((0..self.keys.len()).collect(), Vec::new());
        let read = buffers.iter().step_by(buffers.len().div_ceil(4 * count));
        let each = (SAMPLE_ROWS * count).div_ceil(read.len());
        for buffer in read {
            let rows: Vec<u32> = (0..buffer.rows() as u32).step_by(buffer.rows().div_ceil(each)).collect();
            let own = buffer.pick(&keys).load()?.take(&rows);
            // This lets go of the strings that were not picked.
            let mut packer = Packer::with_capacity(0);
            packer.add(&own.columns)?;
            sample.push(Batch { columns: unpack(packer.finish())?, ..own });
        }
        let sample = self.sorter.threads.concat(&sample, &self.types[..keys.len()])?;
        let order =
            self.sorter.rank(self.keys.iter().zip(&sample.columns), sample.rows)?.sorted(usize::MAX)?;
        Ok(sample.take(&(1..count).map(|at| order[at * order.len() / count]).collect::<Vec<_>>()))
    }

    /// Adds all rows to `into`, in order. Rows that tie with a bound need no sorting, so a heavy key does no harm.
    fn by_ranges(&self, buffers: Vec<Buffered>, round: usize, into: &mut Vec<Buffered>) -> Result<()> {
        let need = need_of(&buffers, self.for_row());
        let keys = self.keys.len();
        if need <= self.partitioning.spill.memory.room() || round == MAX_ROUNDS {
            let sorted = self.sorted(self.partitioning.spill.unite(buffers, &self.types)?, Slice::ALL)?;
            return self.partitioning.spill.keep_all(sorted, into);
        }
        let ranges = self.partitioning.round_for(&buffers, self.types.len()).fan_out(
            need,
            self.partitioning.spill.memory.room(),
            round,
        );
        let bounds = self.bounds(&buffers, ranges.min(MAX_RANGES))?;
        let places: Vec<usize> = (0..bounds.rows).collect();
        let targets = |batch: &Batch| {
            let own = Batch { rows: batch.rows, columns: batch.columns[..keys].into() };
            let both = self.sorter.threads.concat(&[bounds.clone(), own], &self.types[..keys])?;
            let ranking = self.sorter.rank(self.keys.iter().zip(&both.columns), both.rows)?;
            let target = |row: usize| {
                let below = places.partition_point(|&bound| ranking.compare(bound, row).is_lt());
                2 * below as u8 + u8::from(below < bounds.rows && ranking.compare(below, row).is_eq())
            };
            Ok((bounds.rows..both.rows).map(target).collect())
        };
        let threads = if self.collates() { 1 } else { usize::MAX };
        let partitioner = Partitioner {
            partitioning: &self.partitioning,
            types: &self.types,
            partitions: 2 * bounds.rows + 1,
            targets: &targets,
        };
        let passed: Vec<usize> = (keys..self.types.len()).collect();
        for (at, range) in partitioner.run(buffers, threads)?.into_iter().enumerate() {
            if at % 2 == 1 {
                into.extend(range.iter().map(|buffer| buffer.pick(&passed)));
            } else {
                self.by_ranges(range, round + 1, into)?;
            }
        }
        Ok(())
    }

    pub fn finish(&self, locals: Vec<Local>) -> Result<Vec<Buffered>> {
        let wanted = if locals.iter().any(|local| local.kept.leaders.is_some()) { locals.len() } else { 1 };
        let kept = self.sorter.threads.map(wanted, locals, |Local { kept, .. }| match kept.leaders {
            Some(mut leaders) => {
                Ok((kept.all.narrow(|batch| leaders.contenders(batch, false))?, kept.batches))
            }
            None => Ok((kept.all, kept.batches)),
        })?;
        let (all, contenders): (Vec<_>, Vec<_>) = kept.into_iter().unzip();
        let buffers = Ordered::merge(all);
        if let Some(top) = self.top() {
            let best = self.best(&contenders.concat(), top)?;
            let passed: Vec<usize> = (self.keys.len()..self.types.len()).collect();
            return self.slice.of(best.pick(&passed).tiles(TILE).map(Buffered::Held).collect());
        }
        if self.per > 0
            || self.ties
            || rows_in(&buffers) == 0
            || self.partitioning.spill.memory.fits(need_of(&buffers, self.for_row()))
        {
            let keys: Vec<usize> = (0..self.per).collect();
            let rows = Keyed { types: &self.types, keys: &keys, for_row: Some(self.for_row()) };
            return self
                .partitioning
                .each_partition(rows, buffers, self.collates(), |all| self.sorted(all, self.slice));
        }
        let mut sorted = Vec::new();
        self.by_ranges(buffers, 0, &mut sorted)?;
        self.slice.of(sorted)
    }
}

impl Sink for Sort {
    type Local = Local;

    fn start(&self) -> Local {
        let key = self.keys.get(self.per).filter(|_| self.per > 0 || self.ties);
        let leaders = key.and_then(|key| {
            Leaders::new(&self.types[..self.per], key, self.slice.end(), self.env.spare_bytes() / 2)
        });
        Local { inputs: self.inputs.clone(), kept: Kept { leaders, ..Kept::default() } }
    }

    fn push(&self, local: &mut Local, batch: Batch, position: u64) -> Result<()> {
        let Local { inputs, kept } = local;
        inputs.stream(batch, |batch| self.add(kept, batch, position))
    }
}

impl Sort {
    /// For each row, whether it may come before `last`. One that ties in the first key is judged by the next thing.
    fn contends(&self, batch: &Batch, last: &Batch, position: u64) -> Vec<u8> {
        let reaches = |at: usize, key: &SortKey, op: Compare| {
            let (own, op) = (&batch.columns[at], if key.descending { op.flipped() } else { op });
            let mut flags = compare(op, key.collation, own, &last.columns[at], &*self.env);
            if let Some(valid) = &own.valid {
                simd::update(
                    &mut flags,
                    valid,
                    |flag, valid| if valid != 0 { flag } else { key.nulls_first.into() },
                );
            }
            flags
        };
        let mut contends = reaches(0, &self.keys[0], Compare::Le);
        let any_order = SortKey::any_order(Expr::boolean(true));
        let second = self.keys.get(1).or((self.ties_by_value && self.types.len() > 1).then_some(&any_order));
        if contends.iter().filter(|flag| **flag != 0).count() > batch.rows / 8 {
            let wins_tie = match second {
                Some(key) if key.collation.is_serial() || !last.columns[1].is_valid(0) => return contends,
                Some(key) => reaches(1, key, Compare::Le),
                None => vec![u8::from(position as i64 <= last.columns[self.types.len()].ints().values[0])],
            };
            let is_ahead = simd::zip(&reaches(0, &self.keys[0], Compare::Lt), &wins_tie, |a, b| a | b);
            simd::update(&mut contends, &is_ahead, |a, b| a & b);
        }
        contends
    }

    /// Takes rows that have the keys in front.
    fn add(&self, local: &mut Kept, mut batch: Batch, position: u64) -> Result<()> {
        if let Some(leaders) = &mut local.leaders {
            batch = leaders.contenders(batch, true)?;
            local.leaders.take_if(|leaders| leaders.is_full());
        }
        if self.top().is_none() {
            return local.all.keep(batch, position, &self.partitioning.spill, &self.partitioning.observer);
        }
        if let Some(threshold) = &local.threshold {
            batch = batch.take(&flagged_rows(&self.contends(&batch, threshold, position), true));
        }
        if batch.rows > 0 {
            local.rows += batch.rows;
            local.bytes += batch.bytes();
            batch.columns.push(Data::Int(vec![position as i64; batch.rows].into()).into());
            local.batches.push(batch);
        }
        if let Some(top) = self.top().filter(|top| {
            let is_bulky = local.batches.len() >= 64 || local.bytes >= COMPUTED_BYTES;
            local.rows >= TILE / 2 + 2 * top || (is_bulky && local.rows > 2 * top)
        }) {
            let best = self.best(&std::mem::take(&mut local.batches), top)?;
            local.threshold = Some(best.slice(top - 1, 1)).filter(|last| last.columns[0].is_valid(0));
            local.rows = top;
            local.bytes = 0;
            local.batches = vec![best];
        }
        Ok(())
    }
}
