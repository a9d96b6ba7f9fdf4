//! One thread's groups and their aggregates.

use std::sync::Arc;

use offload_functions::aggregate::{Accumulator, AggregateKernel, Groups, count_by_group, long_runs};
use offload_functions::{AggregateProperties, COMPUTED_BYTES, Environment};
use offload_plan::{Aggregate, AggregateFunc, Expr, Result, Type};
use offload_vector::{Batch, Bounds, Column, Data, GroupIndex};

use super::places::{self, Places};
use crate::runtime::{Memory, Observation, Threads, Work};

/// A table with this many groups becomes a run rather than be indexed anew for keys outside its range.
const GROUPS_BEFORE_MOVING_ON: usize = 16 * 1024;
/// A hashed table becomes a run at one group for this many bytes of scratchpad. The limit then doubles, so
/// that runs of keys which do repeat take memory in proportion to the groups, not the rows.
const SCRATCHPAD_FOR_GROUP: usize = 8;
/// A table with this many groups becomes a run when the keys jump out of their range.
const CLUSTERED_RUN: usize = 1024;
const GROUPS_WORTH_SPILLING: usize = 4096;

/// A table's input has a column for each key, then one for each aggregate, and so has its output.
#[derive(Clone)]
pub struct Layout {
    pub keys: Vec<Type>,
    pub aggregates: Vec<Aggregate>,
}

impl Layout {
    pub fn output_types(&self) -> Vec<Type> {
        self.keys.iter().copied().chain(self.aggregates.iter().map(|call| call.ty)).collect()
    }

    /// The layout that combines this one's partial results.
    pub fn merger(&self) -> Self {
        let merge = |call: &Aggregate| call.merged_by(Expr::null(call.ty));
        Self { keys: self.keys.clone(), aggregates: self.aggregates.iter().map(merge).collect() }
    }

    pub fn is_serial(&self) -> bool {
        self.aggregates.iter().any(|call| (call.descriptor().is_serial)(call))
    }
}

/// A holistic aggregate never reaches a table, and what merges its results is a running one.
fn start(call: &Aggregate) -> Box<dyn Accumulator> {
    let AggregateKernel::Running { start, .. } = call.descriptor().kernel else {
        unreachable!("the aggregate is running")
    };
    start(call)
}

/// Makes tables, and merges their runs.
#[derive(Clone)]
pub struct Aggregation {
    pub memory: Arc<Memory>,
    pub threads: Arc<Threads>,
    pub env: Arc<dyn Environment>,
    pub observer: Observation,
}

pub struct Table {
    with: Aggregation,
    layout: Layout,
    index: GroupIndex,
    /// What finds the groups instead of the index, and how many of them there may yet be.
    places: Option<Places>,
    most_places: usize,
    /// The rows of each group, kept if an aggregate counts.
    sizes: Vec<i64>,
    accumulators: Vec<Box<dyn Accumulator>>,
    runs: Vec<Batch>,
    /// The rows in the index's groups, and how often it has reached its limit.
    rows: usize,
    overflows: u32,
    /// Of their first key, if that is an integer.
    reach: Option<Bounds>,
    /// The bytes of the wide values among those rows.
    wide_bytes: usize,
    /// Whether it may give up on a table that hardly reduces its rows, and leave them to the partitioned merge.
    is_adaptive: bool,
    /// How many more rows then become groups of their own, and the keys of those that have.
    to_pass: usize,
    passed: Vec<Batch>,
    /// Whether a run may have a key twice.
    pub has_repeats: bool,
}

impl Table {
    pub fn new(layout: Layout, with: &Aggregation) -> Self {
        let mut index = GroupIndex::new(layout.keys.clone());
        index.is_for_keys = layout.aggregates.is_empty();
        Self {
            with: with.clone(),
            index,
            places: None,
            most_places: 0,
            sizes: Vec::new(),
            accumulators: layout.aggregates.iter().map(start).collect(),
            runs: Vec::new(),
            rows: 0,
            reach: None,
            wide_bytes: 0,
            overflows: 0,
            is_adaptive: false,
            to_pass: 0,
            passed: Vec::new(),
            has_repeats: false,
            layout,
        }
    }

    pub fn adaptive(layout: Layout, with: &Aggregation) -> Self {
        Self { is_adaptive: true, ..Self::new(layout, with) }
    }

    /// For a thread that is estimated to get so many rows.
    pub fn expecting(mut self, rows: f64) -> Self {
        self.most_places = self.affordable_places().min((2.0 * rows) as usize);
        self
    }

    fn affordable_places(&self) -> usize {
        let Aggregation { memory, threads, .. } = &self.with;
        let is_suited =
            matches!(self.layout.keys[..], [key] if key.is_integral()) && !memory.scratchpad.is_strict;
        let bytes = places::MOST_BYTES.min(memory.allowance() / (8 * threads.limit()));
        let state = |call: &Aggregate| if call.ty == Type::Text { 64 } else { 8 };
        bytes.checked_div(self.layout.aggregates.iter().map(state).sum()).filter(|_| is_suited).unwrap_or(0)
    }

    /// Groups one batch, of any size but not empty, on its own.
    pub fn group(layout: &Layout, batch: Batch, with: &Aggregation) -> Result<Batch> {
        let mut table = Self::new(layout.clone(), with);
        table.index.borrows_codes = true;
        if batch.rows <= table.affordable_places() {
            table.places = Places::for_all(&batch.columns[0]);
        }
        table.push(batch)?;
        Ok(table.finish()?.remove(0))
    }

    pub fn groups(&self) -> usize {
        match &self.places {
            Some(places) => places.occupied().len(),
            None if self.passed.is_empty() => self.index.groups(),
            None => self.rows,
        }
    }

    /// With a word for each key, each aggregate and the index.
    fn bytes(&self) -> usize {
        8 * self.groups() * (self.layout.keys.len() + self.layout.aggregates.len() + 1)
    }

    /// Before the first `batch` of a morsel that does not follow the last one. Keeps runs apart whose ranges or
    /// dictionaries are each morsel's own, which spares the merge its work.
    pub fn skip_to(&mut self, batch: &Batch) -> Result<()> {
        let has_strings = self.layout.keys.contains(&Type::Text) && !self.passed.is_empty();
        let has_moved_on = self.reach.zip(self.first_key(batch)).is_some_and(|(old, new)| !old.overlaps(new));
        let is_apart = (has_moved_on && self.groups() >= CLUSTERED_RUN)
            || (has_strings && self.groups() >= GROUPS_BEFORE_MOVING_ON);
        if is_apart { self.flush() } else { Ok(()) }
    }

    fn first_key(&self, batch: &Batch) -> Option<Bounds> {
        self.layout.keys.first().filter(|ty| ty.is_integral()).map(|_| batch.columns[0].ints().bounds)
    }

    /// The place of each row, if the table has places or now takes them. It does so once at most.
    fn place(&mut self, keys: &[Column]) -> Result<Option<Vec<u32>>> {
        if let Some(reach) = self.reach.filter(|_| self.most_places > 0 && self.passed.is_empty())
            && let Some(places) =
                Places::for_stream(&keys[0], reach, self.rows, self.groups(), self.most_places)
        {
            self.flush()?;
            self.places = Some(places);
            self.most_places = 0;
        }
        let Some(places) = &self.places else { return Ok(None) };
        let ids = places.of(&keys[0]);
        if ids.is_none() {
            self.flush()?;
        }
        Ok(ids)
    }

    /// The group of each row.
    fn assign(&mut self, keys: &[Column], rows: usize) -> Result<Vec<u32>> {
        if let Some(ids) = self.place(keys)? {
            return Ok(ids);
        }
        let groups = self.groups();
        let limit = self.with.memory.scratchpad.bytes / SCRATCHPAD_FOR_GROUP;
        if self.with.memory.scratchpad.is_strict {
            if self.is_adaptive && groups > 0 && 2 * self.bytes() >= self.with.memory.scratchpad.bytes {
                self.flush()?;
            }
        } else if !self.passed.is_empty() {
            if groups >= limit || self.to_pass == 0 {
                self.flush()?;
            }
        } else if self.is_adaptive && self.index.should_borrow() {
            self.index.borrows_codes = true;
            self.flush()?;
        } else if !self.index.is_direct() && groups >= limit << self.overflows {
            if self.is_adaptive && 2 * groups > self.rows {
                // The repeats tell how many groups there are, as in the birthday problem. Passing twice as many
                // rows keeps memory in proportion to them.
                self.to_pass = self.rows.saturating_mul(self.rows) / (self.rows - groups + 1);
            }
            self.overflows += 1;
            self.flush()?;
        }
        if self.to_pass > 0 {
            self.passed.push(Batch { rows, columns: keys.to_vec() });
            self.to_pass = self.to_pass.saturating_sub(rows);
            self.has_repeats = true;
            return Ok((self.rows as u32..(self.rows + rows) as u32).collect());
        }
        let spare_bytes = if self.with.memory.scratchpad.is_strict { 0 } else { self.with.env.spare_bytes() };
        loop {
            match self.index.assign(keys, rows, self.groups() < GROUPS_BEFORE_MOVING_ON, spare_bytes)? {
                Some(ids) => return Ok(ids),
                None => self.flush()?,
            }
        }
    }

    pub fn push(&mut self, batch: Batch) -> Result<()> {
        self.add(batch).map(drop)
    }

    /// Like `push`. Gives each row's position in the table's one run, for as long as there are few groups.
    pub fn push_numbered(&mut self, batch: Batch) -> Result<Option<Vec<u32>>> {
        let ids = self.add(batch)?;
        Ok((self.runs.is_empty() && self.groups() < GROUPS_BEFORE_MOVING_ON).then_some(ids))
    }

    fn add(&mut self, batch: Batch) -> Result<Vec<u32>> {
        let (keys, arguments) = batch.columns.split_at(self.layout.keys.len());
        let ids = self.assign(keys, batch.rows)?;
        self.rows += batch.rows;
        self.reach = self.first_key(&batch).map(|new| self.reach.map_or(new, |old| old.union(new)));
        self.wide_bytes +=
            batch.columns.iter().filter(|it| it.may_be_wide()).map(Column::bytes).sum::<usize>();
        let ends = long_runs(&ids);
        let groups = Groups::new(&ids, self.groups(), &ends)
            .with_vacancies(self.places.as_ref().map(Places::occupied));
        self.with
            .observer
            .report(|| Work::Grouped { rows: batch.rows * keys.len().min(1), table_bytes: self.bytes() });
        self.layout
            .aggregates
            .iter()
            .for_each(|call| self.with.observer.report(|| Work::Computed(call.ty, batch.rows)));
        if self.layout.aggregates.iter().any(|call| call.func == AggregateFunc::Count) {
            self.sizes.resize(groups.count(), 0);
            count_by_group(&mut self.sizes, groups, batch.rows);
        }
        for (accumulator, values) in self.accumulators.iter_mut().zip(arguments) {
            accumulator.update(values, groups, &*self.with.env)?;
        }
        if let Some(places) = &mut self.places {
            places.occupy(&ids);
        }
        Ok(ids)
    }

    fn flush(&mut self) -> Result<()> {
        self.rows = 0;
        self.reach = None;
        self.wide_bytes = 0;
        let sizes: Column = Data::Int(std::mem::take(&mut self.sizes).into()).into();
        let mut results = Vec::new();
        for (accumulator, call) in self.accumulators.iter_mut().zip(&self.layout.aggregates) {
            results.push(std::mem::replace(accumulator, start(call)).finish(&sizes, call.ty)?);
        }
        let mut run = match self.places.take() {
            Some(places) => places.into_run(std::mem::take(&mut results)),
            None if self.passed.is_empty() => self.index.take_keys()?,
            None => self.with.threads.concat(&std::mem::take(&mut self.passed), &self.layout.keys)?,
        };
        run.columns.append(&mut results);
        self.runs.push(run);
        Ok(())
    }

    /// The runs so far. A table that is large when memory is short becomes one too.
    pub fn take_runs(&mut self) -> Result<Vec<Batch>> {
        let is_large = self.groups() >= GROUPS_WORTH_SPILLING || self.wide_bytes >= COMPUTED_BYTES;
        if is_large && self.with.memory.held() > self.with.memory.allowance() / 2 {
            self.flush()?;
        }
        Ok(std::mem::take(&mut self.runs))
    }

    pub fn finish(mut self) -> Result<Vec<Batch>> {
        if self.groups() > 0 {
            self.flush()?;
        }
        Ok(self.runs)
    }
}
