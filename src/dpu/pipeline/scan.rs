//! Forms the task of a scan.

use std::sync::Arc;

use offload_functions::Properties;
use offload_plan::physical::{self, Node, Op};
use offload_plan::{Aggregate, ColumnId, Expr, Result, attnums_of};
use offload_vector::Mask;

use super::builder::{TaskBuilder, position, positions};
use super::task::Task;
use crate::filters::KeyFilter;
use crate::operators::scan::{Conditions, Reuse, Scan, Share, Survivors, TableRead, Totals, WHOLE};
use crate::runtime::UNCOUNTED;

/// A result with no more rows than this is not worth streaming.
const FEW_RESULTS: f64 = 10_000.0;
/// The rows that pass a bitmap are kept for other scans if it has less than one in this many of its possible keys.
const SPARSE_KEYS: usize = 8;

fn layout_of(scan: &physical::Scan) -> Vec<ColumnId> {
    scan.columns.iter().map(|(id, _)| *id).collect()
}

impl TaskBuilder<'_> {
    pub(super) fn scan(&mut self, node: &Node, scan: &physical::Scan) -> Result<Task> {
        let Some(exchange) = self.exchange else {
            let (read, predicates) = self.open(scan)?;
            return self.read(node, scan, read, &predicates, WHOLE);
        };
        let (stored, share) = exchange.stored(node.id);
        let predicates = self.predicates(scan)?;
        let task = self.read(node, scan, TableRead { stored, heap: None }, &predicates, share)?;
        Ok(task.append(self.rows(UNCOUNTED, exchange.received(node.id))))
    }

    /// The aggregates of a grouping, if the scan below it can take them from its encoded values.
    pub(super) fn scanned_totals(&self, node: &Node) -> Option<Totals> {
        let (Op::Group { keys, aggregates }, Op::Scan(scan)) = (&node.op, &node.inputs[0].op) else {
            return None;
        };
        (keys.is_empty() && node.pruners.is_empty() && self.exchange.is_none()).then_some(())?;
        let layout = layout_of(scan);
        let mut calls: Vec<Aggregate> = aggregates.iter().map(|(_, call)| call.clone()).collect();
        calls.iter_mut().for_each(|call| call.arg.rename(&|id| Some(ColumnId(position(id, &layout) as u32))));
        Totals::new(node.inputs[0].id, &calls, self.runtime().metrics.clone())
    }

    fn predicates(&mut self, scan: &physical::Scan) -> Result<Vec<Expr>> {
        let layout = layout_of(scan);
        scan.predicates.iter().map(|expr| self.bind(expr, &layout)).collect()
    }

    /// Where a scan's rows are, and its bound predicates.
    pub fn open(&mut self, scan: &physical::Scan) -> Result<(TableRead, Vec<Expr>)> {
        // A scalar subquery among the predicates has scans of its own.
        let totals = self.totals.take();
        let predicates = self.predicates(scan)?;
        self.totals = totals;
        let attnums = attnums_of(&scan.columns);
        let position = |id: ColumnId| {
            let (_, column) = &scan.columns[id.0 as usize];
            let at =
                attnums.iter().position(|own| *own == column.attnum).filter(|_| column.part().is_none())?;
            Some(ColumnId(at as u32))
        };
        // The plan has already lost the partitions that constants rule out.
        let open = predicates.iter().zip(&scan.predicates).filter(|(_, planned)| planned.is_open());
        let mut open: Vec<Expr> = open.map(|(bound, _)| bound.clone()).collect();
        open.retain(|predicate| predicate.columns().into_iter().all(|id| position(id).is_some()));
        open.iter_mut().for_each(|predicate| predicate.rename(&position));
        Ok((self.tables.open(scan.table, &attnums, &open)?, predicates))
    }

    /// How a join filter on a column of a scan can share its work with the query's other scans of that table.
    fn reuse(
        &mut self,
        scan: &physical::Scan,
        read: &TableRead,
        column: usize,
        filter: &KeyFilter,
    ) -> Option<Reuse> {
        let KeyFilter::Bitmap(bitmap) = filter else { return None };
        let name = |scan: &physical::Scan, id: ColumnId| {
            let (_, column) = scan.columns.iter().find(|(own, it)| *own == id && it.part().is_none())?;
            Some((self.query.tables.get(scan.table)?.oid, column.attnum))
        };
        let own = name(scan, scan.columns[column].0).filter(|_| !self.runtime().observer.is_on())?;
        if let Some(reuse) = self.survivors.get(&own).and_then(|earlier| earlier.reuse(bitmap)) {
            return Some(reuse);
        }
        let mut readers = 0;
        self.query.visit(&mut |node| {
            if let Op::Scan(other) = &node.op {
                readers +=
                    usize::from(other.join_filters.iter().any(|it| name(other, it.column) == Some(own)));
            }
        });
        let tiles: usize = read.stored.iter().map(|stored| stored.chunk.tiles()).sum();
        let is_affordable = tiles * size_of::<Mask>() < self.services.env.spare_bytes();
        (readers > 1 && is_affordable && bitmap.is_sparser_than(SPARSE_KEYS)).then_some(())?;
        let at = attnums_of(&scan.columns).iter().position(|attnum| *attnum == own.1)?;
        let survivors = Arc::new(Survivors::new(bitmap.clone(), &read.stored, at));
        self.survivors.insert(own, survivors.clone());
        survivors.reuse(bitmap)
    }

    pub fn read(
        &mut self,
        node: &Node,
        scan: &physical::Scan,
        read: TableRead,
        predicates: &[Expr],
        share: Share,
    ) -> Result<Task> {
        let observer = &self.runtime().observer;
        let layout = layout_of(scan);
        // In the first of a join's two passes, its own filters are not there yet.
        let filters = scan.join_filters.iter().filter_map(|filter| {
            let column = position(filter.column, &layout);
            let metered = self.join_filters.get(&(filter.join, filter.key))?.clone()?;
            let reuse = self.reuse(scan, &read, column, &metered.0);
            Some((column, metered, reuse))
        });
        let filters = filters.collect();
        let conditions = Conditions::new(predicates, filters, &self.services.env, observer.clone());
        let top = scan
            .threshold
            .and_then(|(sort, column)| Some((position(column, &layout), self.tops.get(&sort)?.clone())));
        let mut source = Scan::new(
            read,
            &scan.columns,
            share,
            conditions,
            positions(&node.output, &layout),
            self.query.keeps_order || self.query.root.rows > FEW_RESULTS,
            self.runtime(),
        );
        source.totals = self.totals.take();
        source.keeps_order = self.query.keeps_order;
        let mut task = Task::new(self.runtime(), node.id, source.below(top)?);
        task.serial = predicates.iter().any(Expr::is_serial);
        Ok(task)
    }
}
