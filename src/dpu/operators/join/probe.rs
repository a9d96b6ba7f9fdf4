//! The probe: finds the pairs of matching rows, and gives what the kind of join makes of them.
//!
//! Each row of a side that the join preserves or tests has a three-valued *outcome*. Probe rows are
//! settled batch by batch, and build rows once the whole probe side has passed.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::Relaxed;

use offload_functions::scalar::comparison::equal_or_both_null;
use offload_functions::scalar::conditional::{TRUE, UNKNOWN, from_truths, truths};
use offload_functions::{Environment, Evaluator, Evaluators};
use offload_plan::physical::Nearest;
use offload_plan::{DataError, JoinKind, Result, Type};
use offload_vector::{Batch, Column, NO_ROW, TILE, flagged_rows, simd};

use super::sorted::SortedRows;
use super::table::JoinTable;
use crate::operators::footprint::Footprint;
use crate::operators::roles::{Emit, Operator, Step};
use crate::runtime::{Observation, Work};

/// A test for existence first checks this many candidates of each row, which for most keys is all of them.
const FIRST_CANDIDATES: usize = 8;
/// For a key with fewer build rows, checking them again is quicker than keeping track of those that have matched.
const MANY_CANDIDATES: usize = 32;
/// With no more pairs than this for each of its rows, those of a batch are all listed at once.
const FEW_PAIRS: usize = 6;

/// Where a column of a pair of rows comes from.
#[derive(Debug, Clone, Copy)]
pub enum Pick {
    Probe(usize, Type),
    Build(usize, Type),
    Mark,
}

/// What a join does with the rows of a table.
#[derive(Clone)]
pub struct ProbePlan {
    pub kind: JoinKind,
    pub build_left: bool,
    pub null_aware: bool,
    pub nearest: Option<Nearest>,
    /// The probe side of each key, and then of each range.
    pub keys: Evaluators,
    /// Over the columns of `checked`, as is `test`.
    pub residual: Option<Evaluator>,
    pub test: Option<Evaluator>,
    pub checked: Vec<Pick>,
    pub output: Vec<Pick>,
    pub env: Arc<dyn Environment>,
    pub observer: Observation,
}

impl ProbePlan {
    pub fn settles_probe(&self) -> bool {
        self.kind.settles(!self.build_left)
    }

    pub fn settles_build(&self) -> bool {
        self.kind.settles(self.build_left)
    }

    pub fn probe(self, table: JoinTable, sorted: Option<SortedRows>) -> Probe {
        let outcomes =
            (0..if self.settles_build() { table.batch.rows } else { 0 }).map(|_| 0.into()).collect();
        Probe {
            has_null_key: self.null_aware.then(|| table.keys[0].has_nulls()),
            plan: self,
            table,
            sorted,
            outcomes,
        }
    }
}

pub struct Probe {
    plan: ProbePlan,
    /// For a null-aware mark join, whether a build key is null.
    has_null_key: Option<bool>,
    table: JoinTable,
    sorted: Option<SortedRows>,
    /// The outcome of each build row, where the join needs it.
    outcomes: Vec<AtomicU8>,
}

/// The rows of one side in a batch of pairs.
#[derive(Clone, Copy)]
enum Side<'a> {
    /// Every row, in order.
    All,
    Rows(&'a [u32]),
    /// `NO_ROW` stands for nulls.
    Partners(&'a [u32]),
    Nulls,
}

/// The rows of a batch that have a slot or a partner, and those slots or partners.
fn present(partners: Vec<u32>) -> (Vec<u32>, Vec<u32>) {
    let rows = flagged_rows(&simd::map(&partners, |partner| u8::from(partner != NO_ROW)), true);
    let partners = if rows.len() == partners.len() { partners } else { simd::gather(&partners, &rows) };
    (rows, partners)
}

impl Probe {
    #[inline]
    fn has_matched(&self, build_row: u32) -> bool {
        self.outcomes[build_row as usize].load(Relaxed) == TRUE
    }

    fn assemble(
        &self,
        picks: &[Pick],
        rows: usize,
        batch: &Batch,
        probe: Side,
        build: Side,
        marks: &[u8],
    ) -> Batch {
        let take = |batch: &Batch, column: usize, ty: Type, side: Side| match side {
            Side::All => batch.columns[column].clone(),
            Side::Rows(chosen) => batch.columns[column].take(chosen),
            Side::Partners(partners) => batch.columns[column].take_or_null(partners, ty),
            Side::Nulls => Column::nulls(ty, rows),
        };
        let column = |pick: &Pick| match *pick {
            Pick::Probe(column, ty) => take(batch, column, ty, probe),
            Pick::Build(column, ty) => take(&self.table.batch, column, ty, build),
            Pick::Mark => from_truths(marks),
        };
        Batch { rows, columns: picks.iter().map(column).collect() }
    }

    fn pairs(&self, picks: &[Pick], batch: &Batch, probe: &[u32], build: &[u32]) -> Batch {
        let whole = self.table.is_unique() && probe.len() == batch.rows;
        self.assemble(
            picks,
            probe.len(),
            batch,
            if whole { Side::All } else { Side::Rows(probe) },
            Side::Rows(build),
            &[],
        )
    }

    /// The rows of one side that the join gives on their own, from their outcomes. Nothing means all.
    fn settled(&self, outcomes: &[u8]) -> Option<Vec<u32>> {
        let rows = match self.plan.kind {
            JoinKind::Mark { .. } => return None,
            _ => flagged_rows(
                &simd::map(outcomes, |outcome| u8::from(outcome == TRUE)),
                self.plan.kind == JoinKind::Semi,
            ),
        };
        (rows.len() < outcomes.len()).then_some(rows)
    }
}

/// One thread's probe.
struct Prober<'a> {
    join: &'a Probe,
    keys: Evaluators,
    residual: Option<Evaluator>,
    test: Option<Evaluator>,
    /// By the first build row of a key that has many, those that had no match when this thread last looked.
    unmatched: HashMap<u32, Vec<u32>>,
}

/// Rows of the two sides whose condition is yet to be checked.
struct Pairs {
    probe: Vec<u32>,
    build: Vec<u32>,
}

impl Pairs {
    fn new() -> Self {
        Self { probe: Vec::with_capacity(TILE), build: Vec::with_capacity(TILE) }
    }
}

/// A probe row with up to `count` of its candidates. The others go to `rest`.
#[inline(always)]
fn first_of<'m>(
    (row, matches): (u32, &'m [u32]),
    count: usize,
    rest: &mut Vec<(u32, &'m [u32])>,
) -> (u32, &'m [u32]) {
    let (now, later) = matches.split_at(count.min(matches.len()));
    if !later.is_empty() {
        rest.push((row, later));
    }
    (row, now)
}

/// What is known about the batch being probed.
struct Progress<'a> {
    batch: &'a Batch,
    keys: &'a [Column],
    outcomes: Vec<u8>,
    /// Where each probe row appears exactly once in the output, its build row.
    partners: Option<Vec<u32>>,
    /// Where only the nearest are wanted, the matches of each probe row so far.
    found: Vec<usize>,
}

impl Prober<'_> {
    fn probe(&mut self, batch: Batch, emit: Emit) -> Result<()> {
        let join = self.join;
        let table = &self.join.table;
        let mut keys = self.keys.evaluate(batch.clone())?;
        let bounds = keys.split_off(table.keys.len());
        join.plan.observer.report(|| Work::Probed { rows: batch.rows, table_bytes: table.bytes() });
        let slots = table.find(&keys, batch.rows);
        let keys_decide = self.residual.is_none() && self.test.is_none() && !table.needs_verifying();
        let exists_only = !join.plan.kind.outputs_right();
        let once = !join.plan.build_left
            && (join.plan.kind == JoinKind::Single
                || (join.plan.kind == JoinKind::Left && table.is_unique()));
        let mut progress = Progress {
            batch: &batch,
            keys: &keys,
            outcomes: vec![0; if join.plan.settles_probe() { batch.rows } else { 0 }],
            partners: once.then(|| vec![NO_ROW; batch.rows]),
            found: vec![0; if join.plan.nearest.is_some() { batch.rows } else { 0 }],
        };

        if exists_only && keys_decide && !join.plan.build_left {
            progress.outcomes = simd::map(&slots, |slot| if slot != NO_ROW { TRUE } else { 0 });
        } else if table.is_unique() {
            let (probe, slots) = present(slots);
            self.check(&mut progress, probe, table.rows_of_unique(slots), emit)?;
        } else if let Some((sorted, nearest)) = join.sorted.as_ref().zip(join.plan.nearest) {
            self.nearest_only(&mut progress, sorted, sorted.candidates(&slots, &bounds), nearest, emit)?;
        } else {
            let candidates =
                join.sorted.as_ref().map(|sorted| (&sorted.rows, sorted.candidates(&slots, &bounds)));
            let (rows, slots) = present(slots);
            let matches = |row: u32, slot| {
                candidates
                    .as_ref()
                    .map_or_else(|| table.rows_of(slot), |(all, each)| &all[each[row as usize].clone()])
            };
            let each = rows.iter().zip(&slots).map(|(&row, &slot)| (row, matches(row, slot)));
            let is_plain = candidates.is_none() && (!exists_only || join.plan.build_left);
            match (exists_only, join.plan.build_left) {
                _ if is_plain
                    && let Some((probe, build)) = table.few_pairs(&rows, &slots, FEW_PAIRS * batch.rows) =>
                {
                    for (probe, build) in probe.chunks(TILE).zip(build.chunks(TILE)) {
                        self.check(&mut progress, probe.into(), build.into(), emit)?;
                    }
                }
                (true, false) => self.until_first_match(&mut progress, each, emit)?,
                (true, true) if keys_decide => {
                    let is_open = |(_, matches): &(u32, &[u32])| !join.has_matched(matches[0]);
                    self.all_pairs(&mut progress, each.filter(is_open), emit)?
                }
                (true, true) if candidates.is_none() => self.unmatched_only(&mut progress, each, emit)?,
                _ => self.all_pairs(&mut progress, each, emit)?,
            }
        }

        let Progress { mut outcomes, partners, .. } = progress;
        if let Some(partners) = partners {
            return emit(join.assemble(
                &join.plan.output,
                batch.rows,
                &batch,
                Side::All,
                Side::Partners(&partners),
                &[],
            ));
        }
        if let Some(null_on_build_side) = join.has_null_key.filter(|_| table.batch.rows > 0) {
            let unknown = |row| null_on_build_side || !keys[0].is_valid(row);
            outcomes
                .iter_mut()
                .enumerate()
                .filter(|(row, _)| unknown(*row))
                .for_each(|(_, outcome)| *outcome = UNKNOWN.max(*outcome));
        }
        if join.plan.settles_probe() {
            let rows = join.settled(&outcomes);
            let (len, side) =
                rows.as_deref().map_or((batch.rows, Side::All), |rows| (rows.len(), Side::Rows(rows)));
            emit(join.assemble(&join.plan.output, len, &batch, side, Side::Nulls, &outcomes))?;
        }
        Ok(())
    }

    /// Checks each probe row against all of its candidates.
    #[inline(always)]
    fn all_pairs<'m>(
        &mut self,
        progress: &mut Progress,
        each: impl Iterator<Item = (u32, &'m [u32])>,
        emit: Emit,
    ) -> Result<()> {
        let mut pairs = Pairs::new();
        for (row, matches) in each {
            self.add(progress, &mut pairs, row, matches, emit)?;
        }
        self.check(progress, pairs.probe, pairs.build, emit)
    }

    /// Checks ever more of the candidates of those probe rows that have no match yet.
    fn until_first_match<'m>(
        &mut self,
        progress: &mut Progress,
        each: impl Iterator<Item = (u32, &'m [u32])>,
        emit: Emit,
    ) -> Result<()> {
        let mut open = Vec::new();
        let mut count = FIRST_CANDIDATES;
        self.all_pairs(progress, each.map(|candidates| first_of(candidates, count, &mut open)), emit)?;
        while !open.is_empty() {
            let mut round = std::mem::take(&mut open);
            round.retain(|(row, _)| progress.outcomes[*row as usize] != TRUE);
            count = (4 * count).min(TILE);
            self.all_pairs(
                progress,
                round.into_iter().map(|candidates| first_of(candidates, count, &mut open)),
                emit,
            )?;
        }
        Ok(())
    }

    /// Checks ever more candidates from one end of its stretch, for each probe row that has too few matches.
    fn nearest_only(
        &mut self,
        progress: &mut Progress,
        sorted: &SortedRows,
        stretches: Vec<Range<usize>>,
        nearest: Nearest,
        emit: Emit,
    ) -> Result<()> {
        let mut open: Vec<(u32, Range<usize>)> = (0..).zip(stretches).collect();
        let mut count = nearest.count;
        while !open.is_empty() {
            let each = open
                .iter_mut()
                .map(|(row, rest)| (*row, sorted.take_nearest(rest, count, nearest.descending)));
            self.all_pairs(progress, each, emit)?;
            open.retain(|(row, rest)| !rest.is_empty() && progress.found[*row as usize] < nearest.count);
            count = count.saturating_mul(2);
        }
        Ok(())
    }

    /// Checks only the build rows that have no match yet, where a key has many.
    fn unmatched_only<'m>(
        &mut self,
        progress: &mut Progress,
        each: impl Iterator<Item = (u32, &'m [u32])>,
        emit: Emit,
    ) -> Result<()> {
        let mut pairs = Pairs::new();
        for (row, matches) in each {
            if matches.len() < MANY_CANDIDATES {
                self.add(progress, &mut pairs, row, matches, emit)?;
                continue;
            }
            let mut open = self.unmatched.remove(&matches[0]).unwrap_or_else(|| matches.into());
            open.retain(|partner| !self.join.has_matched(*partner));
            self.add(progress, &mut pairs, row, &open, emit)?;
            self.unmatched.insert(matches[0], open);
        }
        self.check(progress, pairs.probe, pairs.build, emit)
    }

    /// Adds the pairs of one probe row, and checks each tile that they fill.
    #[inline(always)]
    fn add(
        &mut self,
        progress: &mut Progress,
        pairs: &mut Pairs,
        row: u32,
        mut matches: &[u32],
        emit: Emit,
    ) -> Result<()> {
        while pairs.probe.len() + matches.len() >= TILE {
            let mut full = std::mem::replace(pairs, Pairs::new());
            let now;
            (now, matches) = matches.split_at(TILE - full.probe.len());
            full.build.extend_from_slice(now);
            full.probe.resize(TILE, row);
            self.check(progress, full.probe, full.build, emit)?;
            self.join.plan.env.check()?;
        }
        for &partner in matches {
            pairs.probe.push(row);
            pairs.build.push(partner);
        }
        Ok(())
    }

    /// Takes candidate pairs through the rest of the join condition, and records or emits those that match.
    fn check(
        &mut self,
        progress: &mut Progress,
        mut probe: Vec<u32>,
        mut build: Vec<u32>,
        emit: Emit,
    ) -> Result<()> {
        let join = self.join;
        join.plan.observer.report(|| Work::Computed(Type::Int4, probe.len() * join.plan.output.len().max(1)));
        let keep = |probe: &mut Vec<u32>, build: &mut Vec<u32>, kept: Vec<u32>| {
            if kept.len() < probe.len() {
                *probe = simd::gather(probe, &kept);
                *build = simd::gather(build, &kept);
            }
        };
        for (ours, theirs) in
            progress.keys.iter().zip(&join.table.keys).filter(|_| join.table.needs_verifying())
        {
            if !probe.is_empty() {
                let equal = equal_or_both_null(&ours.take(&probe), &theirs.take(&build), &*join.plan.env);
                keep(&mut probe, &mut build, flagged_rows(&equal, true));
            }
        }
        if let Some(residual) = self.residual.as_mut().filter(|_| !probe.is_empty()) {
            let kept = residual.select(&join.pairs(&join.plan.checked, progress.batch, &probe, &build))?;
            keep(&mut probe, &mut build, kept);
        }
        if probe.is_empty() {
            return Ok(());
        }
        if !progress.found.is_empty() {
            probe.iter().for_each(|&row| progress.found[row as usize] += 1);
        }
        if let Some(partners) = &mut progress.partners {
            for (&row, &partner) in probe.iter().zip(&build) {
                if std::mem::replace(&mut partners[row as usize], partner) != NO_ROW {
                    return Err(DataError::MoreThanOneRow.into());
                }
            }
            return Ok(());
        }

        let tested = match &mut self.test {
            Some(test) => {
                let pairs = join.pairs(&join.plan.checked, progress.batch, &probe, &build);
                Some(truths(&test.evaluate(&pairs)?.stretched(pairs.rows)))
            }
            None => None,
        };
        let truth = |pair: usize| tested.as_ref().map_or(TRUE, |tested| tested[pair]);
        if !progress.outcomes.is_empty() {
            for (pair, &row) in probe.iter().enumerate() {
                progress.outcomes[row as usize] = progress.outcomes[row as usize].max(truth(pair));
            }
        }
        if !join.outcomes.is_empty() {
            // Reading first keeps the cache line shared, and a plain store spares the bus lock.
            let is_open = simd::map(&build, |row| u8::from(!join.has_matched(row)));
            for pair in flagged_rows(&is_open, true).into_iter().map(|pair| pair as usize) {
                match (&join.outcomes[build[pair] as usize], truth(pair)) {
                    (outcome, TRUE) => outcome.store(TRUE, Relaxed),
                    (outcome, truth) if outcome.load(Relaxed) >= truth => {}
                    (outcome, truth) => _ = outcome.fetch_max(truth, Relaxed),
                }
            }
        }
        if join.plan.kind.outputs_right() {
            emit(join.pairs(&join.plan.output, progress.batch, &probe, &build))
        } else {
            Ok(())
        }
    }
}

impl Operator for Probe {
    fn footprint(&self) -> Footprint {
        let columns = self.plan.output.len();
        Footprint { state: self.table.bytes(), vectors: columns + self.plan.checked.len() + 2, columns }
    }

    fn start(&self) -> Step<'_> {
        let mut prober = Prober {
            join: self,
            keys: self.plan.keys.clone(),
            residual: self.plan.residual.clone(),
            test: self.plan.test.clone(),
            unmatched: HashMap::new(),
        };
        Box::new(move |batch, emit| prober.probe(batch, emit))
    }

    fn finish(&self) -> Option<Batch> {
        if self.outcomes.is_empty() {
            return None;
        }
        let outcomes: Vec<u8> = self.outcomes.iter().map(|outcome| outcome.load(Relaxed)).collect();
        let rows = self.settled(&outcomes);
        let (len, side) =
            rows.as_deref().map_or((outcomes.len(), Side::All), |rows| (rows.len(), Side::Rows(rows)));
        Some(self.assemble(&self.plan.output, len, &Batch::default(), Side::Nulls, side, &outcomes))
    }
}
