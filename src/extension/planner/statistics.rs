//! What the compiler is told about a query's tables: from their copies, or else from ANALYZE.

use std::cmp::Ordering;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use offload_compiler::Statistics;
use offload_dpu::count_matches;
use offload_dpu::operators::scan::StoredChunk;
use offload_dpu::runtime::Host;
use offload_plan::physical::{Op, Query};
use offload_plan::{ColumnId, Expr, HostOrder, Result, ScanColumn, Source, TableRef, attnums_of};
use offload_store::Chunk;
use pgrx::pg_sys::PlannedStmt;

use super::cost;
use crate::copies::{Copy, listing, obstacle};
use crate::pg::error::check_interrupts;
use crate::pg::node::{Node, Ptr};
use crate::pg::relation::{Attribute, Opened, Relation};
use crate::pg::{catalog, evaluate};
use crate::scan::tables::columns_of;
use crate::shared::{self, table_use};
use crate::{settings, workers};

/// A table this small takes under a millisecond to read from the heap.
const SMALL_TABLE_BLOCKS: u32 = 128;
/// Of a table with more partitions, only this many are sampled.
const SAMPLED_PARTITIONS: usize = 8;

/// In stored bytes. Shorter values are covered by the cost of a row.
const LONG_VALUE: f64 = 100.0;

struct Heap {
    relation: Opened,
    copy: Option<Copy>,
    rows: f64,
    blocks: u32,
}

struct Table {
    /// Absent for a function, and for the rows of shards.
    relation: Option<Opened>,
    heaps: Vec<Heap>,
    function_rows: f64,
    /// In nanoseconds.
    function_time: f64,
}

pub struct TableStatistics(Vec<Table>);

impl Heap {
    fn new(relation: Opened) -> Self {
        let copy = Copy::of(*relation);
        let blocks = relation.blocks();
        let stored =
            copy.as_ref().map(|copy| &copy.partition.manifest).filter(|manifest| manifest.rows() > 0);
        let density = stored.map(|manifest| manifest.rows() as f64 / manifest.covered.len() as f64);
        let rows = density.map_or_else(|| relation.estimated_rows(), |density| density * f64::from(blocks));
        Self { relation, copy, rows, blocks }
    }

    /// Why a query that reads some columns of `table` finds no copy of this part of it, and what would help.
    fn advice(&self, table: Relation, read: &BTreeSet<i16>) -> String {
        let name = self.relation.name();
        if let Some(why) = obstacle(*self.relation) {
            return format!("table \"{name}\" cannot be loaded: {why}");
        }
        let Some(loaded) = listing::wanted_for(self.relation.oid()) else {
            return format!("table \"{name}\" is not loaded: call {}", catalog::load_call(table.oid(), None));
        };
        let mut columns = listing::attributes(table, &None);
        let is_loaded = |column: &Attribute| loaded.as_ref().is_none_or(|names| names.contains(&column.name));
        columns.retain(|column| is_loaded(column) || read.contains(&column.attnum));
        if columns.iter().all(is_loaded) {
            return format!("table \"{name}\" has no current copy yet: see offload.tables");
        }
        let names: Vec<_> = columns.into_iter().map(|column| column.name).collect();
        format!(
            "table \"{name}\" lacks some columns in its copy: call {}",
            catalog::load_call(table.oid(), Some(&names))
        )
    }

    /// The copy, and where it has the columns that stand for `attnums` of `table`.
    fn stored(&self, table: &Table, attnums: &[i16]) -> Option<(&Copy, Vec<usize>)> {
        let copy = self.copy.as_ref()?;
        Some((
            copy,
            copy.positions(
                *self.relation,
                &columns_of(*self.relation, **table.relation.as_ref()?, attnums)?,
            )?,
        ))
    }
}

impl TableStatistics {
    /// `nodes` are those that the tables' sources refer to.
    pub fn new(tables: &[TableRef], nodes: &[Ptr<Node>]) -> Self {
        let table = |table: &TableRef| match &table.source {
            Source::Heaps(members) => {
                let heaps = members
                    .iter()
                    .filter_map(|member| Opened::locked((*member).into()))
                    .map(Heap::new)
                    .collect();
                Table {
                    relation: Opened::locked(table.oid.into()),
                    heaps,
                    function_rows: 0.0,
                    function_time: 0.0,
                }
            }
            Source::Shards { rows, .. } => {
                Table { relation: None, heaps: Vec::new(), function_rows: *rows, function_time: 0.0 }
            }
            Source::Statement(node) => {
                let statement = nodes[*node].cast::<PlannedStmt>().expect("a function is run by a statement");
                let function_rows = statement.planTree().plan_rows;
                let function_time = cost::postgres(statement);
                Table { relation: None, heaps: Vec::new(), function_rows, function_time }
            }
        };
        Self(tables.iter().map(table).collect())
    }

    fn heaps(&self) -> impl Iterator<Item = &Heap> {
        self.0.iter().flat_map(|table| &table.heaps)
    }

    /// The time that PostgreSQL takes to run the functions in FROM, with no condition to narrow them.
    pub fn function_time(&self) -> f64 {
        self.0.iter().map(|table| table.function_time).sum()
    }

    pub fn has_user_table(&self) -> bool {
        self.heaps().any(|heap| !heap.relation.is_system())
    }

    pub fn has_copy(&self) -> bool {
        self.heaps().any(|heap| heap.copy.is_some())
    }

    pub fn has_large_unloaded_table(&self) -> bool {
        self.heaps().any(|heap| heap.copy.is_none() && heap.blocks > SMALL_TABLE_BLOCKS)
    }

    /// In words, each table that a plan must read from the heap for want of a copy.
    pub fn lacking(&self, query: &Query) -> Vec<String> {
        // By the table in the query: the columns that it reads, and one of its heaps that lacks them.
        let mut tables = BTreeMap::<u32, (Relation, BTreeSet<i16>, Option<&Heap>)>::new();
        query.visit(&mut |node| {
            let Op::Scan(scan) = &node.op else { return };
            let table = &self.0[scan.table];
            let Some(relation) = table.relation.as_deref() else { return };
            let attnums = attnums_of(&scan.columns);
            let (_, read, heap) =
                tables.entry(relation.oid().to_u32()).or_insert((*relation, BTreeSet::new(), None));
            *heap = heap.or_else(|| table.heaps.iter().find(|heap| heap.stored(table, &attnums).is_none()));
            read.extend(attnums);
        });
        let mut lacking: Vec<String> =
            tables.into_values().filter_map(|(table, read, heap)| Some(heap?.advice(table, &read))).collect();
        lacking.sort();
        lacking
    }

    /// Records that a plan would save this long, and gives each table a share by its size.
    pub fn record_gain(&self, query: &Query, seconds: f64) {
        let mut read = BTreeMap::<u32, (f64, Vec<i16>)>::new();
        query.visit(&mut |node| {
            if let Op::Scan(scan) = &node.op
                && let Some(table) = self.0[scan.table].relation.as_ref().filter(|table| !table.is_system())
            {
                let (rows, attnums) = read.entry(table.oid().to_u32()).or_default();
                *rows += self.rows(scan.table).max(1.0);
                attnums.extend(attnums_of(&scan.columns));
            }
        });
        let all: f64 = read.values().map(|(rows, _)| rows).sum();
        for (table, (rows, attnums)) in read {
            let is_new = table_use::record_gain(table, &attnums, seconds * rows / all);
            // A worker that runs looks again every few seconds, but one with nothing to do has left.
            match settings::AUTO_LOAD.get() {
                true if is_new => shared::call_worker(),
                true => drop(workers::ensure()),
                false => {}
            }
        }
    }

    /// How many columns of heaps a scan opens.
    pub fn count_vectors(&self, table: usize, attnums: &[i16]) -> f64 {
        (self.0[table].heaps.len() * attnums.len()) as f64
    }

    /// The stored size of those of the columns whose values are long.
    pub fn long_bytes(&self, table: usize, attnums: &[i16]) -> f64 {
        let table = &self.0[table];
        let of_heap = |heap: &Heap| {
            let (copy, positions) = heap.stored(table, attnums)?;
            let sizes = positions.into_iter().map(|at| copy.partition.manifest.stats[at].bytes as f64);
            Some(sizes.filter(|bytes| *bytes > LONG_VALUE * heap.rows).sum::<f64>())
        };
        table.heaps.iter().filter_map(of_heap).sum()
    }

    /// The rows that a scan of some columns is expected to read from the heap.
    pub fn heap_rows(&self, table: usize, attnums: &[i16]) -> f64 {
        let table = &self.0[table];
        let unstored = |heap: &Heap| match heap.stored(table, attnums) {
            Some((copy, _)) => {
                let pending = copy.partition.manifest.pending(&copy.changes.blocks, heap.blocks);
                heap.rows * pending.len() as f64 / f64::from(heap.blocks.max(1))
            }
            None => heap.rows,
        };
        table.heaps.iter().map(unstored).sum::<f64>() + table.function_rows
    }
}

fn sample_of(copy: &Copy) -> Vec<Arc<Chunk>> {
    let mut sample = copy.partition.sample();
    crate::copies::directory(copy.table).check_chunks(&sample);
    sample.retain(|chunk| chunk.known_fault().is_none());
    sample
}

/// The host of a scan over samples.
struct Sampling;

impl Host for Sampling {
    fn poll(&self) -> Result<()> {
        check_interrupts();
        Ok(())
    }

    fn collate(&self, order: HostOrder, a: &[u8], b: &[u8]) -> Ordering {
        evaluate::compare(order, a, b)
    }
}

impl Statistics for TableStatistics {
    fn rows(&self, table: usize) -> f64 {
        self.0[table].heaps.iter().map(|heap| heap.rows).sum::<f64>() + self.0[table].function_rows
    }

    fn distinct(&self, index: usize, column: &ScanColumn) -> Option<f64> {
        let table = &self.0[index];
        let attnum = column.attnum;
        let sampled = |field| {
            let (copy, positions) = table.heaps.iter().find_map(|heap| heap.stored(table, &[attnum]))?;
            sample_of(copy).first()?.few_values(positions[0], field)
        };
        if let Some(distinct) = column.part().and_then(sampled) {
            return Some(distinct as f64);
        }
        let stored = |heap: &Heap| {
            let (copy, positions) = heap.stored(table, &[attnum])?;
            Some(copy.partition.manifest.stats[positions[0]].distinct)
        };
        let analyzed = || {
            let distinct =
                catalog::distinct_values(table.relation.as_ref()?.oid(), attnum, table.heaps.len() > 1)?;
            Some(if distinct < 0.0 { -distinct * self.rows(index) } else { distinct })
        };
        if let [heap] = table.heaps.as_slice() {
            return stored(heap).or_else(analyzed);
        }
        analyzed().or_else(|| {
            let each: Vec<f64> = table.heaps.iter().map(stored).collect::<Option<_>>()?;
            let sum = each.iter().sum::<f64>();
            let most = each.iter().copied().fold(1.0, f64::max);
            // Partitions are taken to share their values, unless those are nearly unique.
            Some(if sum * 10.0 > self.rows(index) { sum } else { most })
        })
    }

    fn bounds(&self, table: usize, column: &ScanColumn) -> Option<offload_vector::Bounds> {
        let table = &self.0[table];
        let own = |heap: &Heap| {
            let (copy, positions) =
                heap.stored(table, &[column.attnum]).filter(|_| column.field.is_none())?;
            copy.partition.manifest.stats[positions[0]].bounds
        };
        table.heaps.iter().filter_map(own).reduce(offload_vector::Bounds::union)
    }

    fn selectivity(
        &self,
        table: usize,
        columns: &[(ColumnId, ScanColumn)],
        predicates: &[Expr],
    ) -> Option<f64> {
        let table = &self.0[table];
        let used: offload_plan::ColumnSet = predicates.iter().flat_map(Expr::columns).collect();
        let columns: Vec<_> = columns.iter().filter(|(id, _)| used.contains(id)).cloned().collect();
        let attnums = attnums_of(&columns);
        let mut passing = 0.0;
        let mut all = 0.0;
        for heap in table.heaps.iter().step_by(table.heaps.len().div_ceil(SAMPLED_PARTITIONS).max(1)) {
            let Some((copy, positions)) = heap.stored(table, &attnums) else { continue };
            let sample = sample_of(copy);
            let sampled: usize = sample.iter().map(|chunk| chunk.rows()).sum();
            let stored = sample.into_iter().map(|chunk| StoredChunk::whole(chunk, positions.clone()));
            let matches = count_matches(&Sampling, stored.collect(), &columns, predicates).ok()?;
            if sampled > 0 {
                passing += heap.rows * (matches as f64).max(0.5) / sampled as f64;
                all += heap.rows;
            }
        }
        (all > 0.0).then(|| passing / all)
    }
}
