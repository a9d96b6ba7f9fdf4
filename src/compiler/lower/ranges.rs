//! Corrects the estimate of a join whose one side uses only a narrow range of the other's keys.
//!
//! A calendar may span centuries, of which the sales have five years. One year is then a fifth of the sales, although it
//! is a hundredth of the calendar.

use offload_functions::Properties;
use offload_plan::physical::{Node, Op, Scan};
use offload_plan::{Compare, Expr, Value};

use super::Lowering;
use crate::estimate::Domain;
use crate::order::Relation;

/// A range is narrow if it has at most this share of the keys.
const NARROW: f64 = 0.25;

#[derive(PartialEq)]
pub enum Ranges {
    Ignored,
    Heeded,
    /// They are heeded, and have changed an estimate.
    Corrected,
}

impl Lowering<'_> {
    pub(super) fn heed_key_ranges(&mut self, relations: &[Relation], predicates: &[Expr]) {
        if *self.ranges == Ranges::Ignored {
            return;
        }
        let pairs = predicates.iter().filter_map(Expr::as_equality).flat_map(|(a, b, _)| [(a, b), (b, a)]);
        for (key, used) in pairs.filter(|(a, b)| a.ty.is_integral() && b.ty.is_integral()) {
            let Some(id) = key.as_column() else { continue };
            let own = relations.iter().find(|relation| relation.columns.contains(&id));
            if let Some(Node { op: Op::Scan(scan), rows, .. }) = own.map(|relation| &relation.planned.node)
                && let Some(distinct) = self.effective_keys(scan, *rows, key, used)
            {
                self.domains.set(id, Domain { distinct, ..self.domains.of(key) });
                *self.ranges = Ranges::Corrected;
            }
        }
    }

    /// The count of keys that gives the right size for a join of the `rows` that pass the scan.
    fn effective_keys(&self, scan: &Scan, rows: f64, key: &Expr, used: &Expr) -> Option<f64> {
        let bounds = |expr: &Expr| {
            let (table, column) = self.origins.get(&expr.as_column()?)?;
            self.statistics.bounds(*table, column)
        };
        let is_measured = |predicate: &Expr| !predicate.is_open() && !predicate.can_fail();
        scan.predicates.iter().any(is_measured).then_some(())?;
        let (all, range) = (bounds(key)?, bounds(used)?);
        let share = (range.span() as f64 + 1.0) / (all.span() as f64 + 1.0);
        (share < NARROW && all.overlaps(range)).then_some(())?;

        let (mut measured, guessed): (Vec<Expr>, Vec<Expr>) =
            scan.predicates.iter().cloned().partition(is_measured);
        let bound = |op, value| key.clone().compare(op, Expr::constant(Value::Int(value), used.ty));
        measured.extend([bound(Compare::Ge, range.min), bound(Compare::Le, range.max)]);
        let passing = self.statistics.selectivity(scan.table, &scan.columns, &measured)?;
        let rows_in_range =
            self.statistics.rows(scan.table) * passing * self.domains.joint_selectivity(&guessed);
        let keys = self.domains.of(key).distinct;
        Some((keys * share * (rows / rows_in_range).max(1.0)).clamp(1.0, keys))
    }
}
