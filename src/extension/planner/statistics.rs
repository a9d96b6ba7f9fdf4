//! What the compiler is told about a query's tables: from their copies, or else from ANALYZE.

use std::cmp::Ordering;

use offload_compiler::Statistics;
use offload_dpu::{Host, StoredChunk, count_matches};
use offload_plan::{ColumnId, Expr, Result, TableRef};
use offload_store::ChunkBuilder;

use crate::copies::Copy;
use crate::pg::catalog;
use crate::pg::error::check_interrupts;
use crate::pg::relation::{Opened, family};
use crate::scan::tables::columns_of;

/// Of a table with more partitions, only this many are sampled.
const SAMPLED_PARTITIONS: usize = 8;

struct Heap {
    relation: Opened,
    copy: Option<Copy>,
    rows: f64,
    blocks: u32,
}

struct Table {
    relation: Opened,
    inherit: bool,
    heaps: Vec<Heap>,
}

pub struct TableStatistics(Vec<Table>);

impl Heap {
    fn new(relation: Opened) -> Self {
        let (copy, blocks) = (Copy::of(*relation), relation.blocks());
        let stored =
            copy.as_ref().map(|copy| &copy.partition.manifest).filter(|manifest| manifest.rows() > 0);
        let density = stored.map(|manifest| manifest.rows() as f64 / manifest.covered.len() as f64);
        let rows = density.map_or_else(|| relation.estimated_rows(), |density| density * f64::from(blocks));
        Self { relation, copy, rows, blocks }
    }

    /// The copy, and where it has the columns that stand for `attnums` of `table`.
    fn stored(&self, table: &Table, attnums: &[i16]) -> Option<(&Copy, Vec<usize>)> {
        let copy = self.copy.as_ref()?;
        Some((copy, copy.positions(*self.relation, &columns_of(*self.relation, *table.relation, attnums)?)?))
    }
}

impl TableStatistics {
    pub fn new(tables: &[TableRef]) -> Self {
        let table = |table: &TableRef| {
            let members = if table.inherit { family(table.oid.into(), true) } else { vec![table.oid.into()] };
            let members = members.into_iter().filter_map(Opened::locked);
            let heaps = members
                .filter(|member| member.is_heap() && !member.is_temporary_elsewhere())
                .map(Heap::new)
                .collect();
            let relation = Opened::locked(table.oid.into()).expect("the query has locked its tables");
            Table { relation, inherit: table.inherit, heaps }
        };
        Self(tables.iter().map(table).collect())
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
        table.heaps.iter().map(unstored).sum()
    }
}

/// The host of a scan over samples.
struct Sampling;

impl Host for Sampling {
    fn poll(&self) -> Result<()> {
        check_interrupts();
        Ok(())
    }

    fn read_heap(&self, _: usize) -> Result<Option<ChunkBuilder>> {
        Ok(None)
    }

    fn collate(&self, collation: u32, a: &[u8], b: &[u8]) -> Ordering {
        catalog::collate(collation.into(), a, b)
    }
}

impl Statistics for TableStatistics {
    fn rows(&self, table: usize) -> f64 {
        self.0[table].heaps.iter().map(|heap| heap.rows).sum()
    }

    fn distinct(&self, index: usize, attnum: i16) -> Option<f64> {
        let table = &self.0[index];
        let stored = |heap: &Heap| {
            let (copy, positions) = heap.stored(table, &[attnum])?;
            Some(copy.partition.manifest.stats[positions[0]].distinct)
        };
        let analyzed = || {
            let distinct = catalog::distinct_values(
                table.relation.oid(),
                attnum,
                table.inherit && table.heaps.len() > 1,
            )?;
            Some(if distinct < 0.0 { -distinct * self.rows(index) } else { distinct })
        };
        if let [heap] = table.heaps.as_slice() {
            return stored(heap).or_else(analyzed);
        }
        analyzed().or_else(|| {
            let each: Vec<f64> = table.heaps.iter().map(stored).collect::<Option<_>>()?;
            let (sum, most) = (each.iter().sum::<f64>(), each.iter().copied().fold(1.0, f64::max));
            // Partitions are taken to share their values, unless those are nearly unique.
            Some(if sum * 10.0 > self.rows(index) { sum } else { most })
        })
    }

    fn selectivity(&self, table: usize, columns: &[(ColumnId, i16)], predicates: &[Expr]) -> Option<f64> {
        let table = &self.0[table];
        let used: offload_plan::ColumnSet = predicates.iter().flat_map(Expr::columns).collect();
        let (ids, attnums): (Vec<ColumnId>, Vec<i16>) =
            columns.iter().copied().filter(|(id, _)| used.contains(id)).unzip();
        let (mut passing, mut all) = (0.0, 0.0);
        for heap in table.heaps.iter().step_by(table.heaps.len().div_ceil(SAMPLED_PARTITIONS).max(1)) {
            let Some((copy, positions)) = heap.stored(table, &attnums) else { continue };
            let mut sample = copy.partition.sample();
            sample.retain(|chunk| crate::copies::directory(copy.table).check_chunk(chunk));
            let sampled: usize = sample.iter().map(|chunk| chunk.rows()).sum();
            let stored = sample.into_iter().map(|chunk| StoredChunk {
                chunk,
                columns: positions.clone(),
                skipped: Vec::new(),
            });
            let matches = count_matches(&Sampling, stored.collect(), &ids, predicates).ok()?;
            if sampled > 0 {
                passing += heap.rows * (matches as f64).max(0.5) / sampled as f64;
                all += heap.rows;
            }
        }
        (all > 0.0).then(|| passing / all)
    }
}
