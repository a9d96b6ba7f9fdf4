//! Estimates of row counts and selectivities.

use std::collections::HashMap;

use offload_functions::scalar::{CallSite, Scalar, Spread};
use offload_plan::{ColumnId, Compare, Expr, Func, JoinKind, ScanColumn, Type};
use offload_vector::Bounds;

/// What is known about the tables of a query, by their index in it.
pub trait Statistics {
    fn rows(&self, table: usize) -> f64;

    fn distinct(&self, table: usize, column: &ScanColumn) -> Option<f64>;

    /// The least and the greatest value of an integral column.
    fn bounds(&self, _table: usize, _column: &ScanColumn) -> Option<Bounds> {
        None
    }

    /// The fraction of rows that pass all of `predicates`, if it can be measured without an error.
    fn selectivity(
        &self,
        table: usize,
        columns: &[(ColumnId, ScanColumn)],
        predicates: &[Expr],
    ) -> Option<f64>;
}

/// Where a column's values come from, before any filter.
#[derive(Debug, Clone, Copy)]
pub struct Domain {
    pub distinct: f64,
    /// The rows of the relation that the distinct values were counted in.
    pub rows: f64,
    /// Names that relation by one of its columns, if all values come from one.
    pub source: Option<ColumnId>,
}

impl Domain {
    /// For a column that nothing is known about, and so could be a key.
    pub fn unique(rows: f64) -> Self {
        Self { distinct: rows.max(1.0), rows: rows.max(1.0), source: None }
    }

    /// The distinct values among `rows` rows picked at random.
    pub fn distinct_among(self, rows: f64) -> f64 {
        let missed = (1.0 - rows / self.rows).max(0.0).powf((self.rows / self.distinct).max(1.0));
        (self.distinct * (1.0 - missed)).min(rows).max(1.0)
    }
}

#[derive(Debug, Default)]
pub struct Domains {
    all: HashMap<ColumnId, Domain>,
    /// How many of a column's values are left, where a condition lists them.
    listed: HashMap<ColumnId, f64>,
}

/// How many values a condition on one column allows, if it lists them.
fn listed_values(predicate: &Expr) -> Option<f64> {
    match predicate.as_call()? {
        (Func::Compare(Compare::Eq, _), [a, b]) => {
            (a.as_column().is_some() && b.columns().is_empty()).then_some(1.0)
        }
        (Func::In(values), [a]) => a.as_column().map(|_| values.len() as f64),
        (Func::Or, arms) => arms.iter().map(listed_values).sum(),
        _ => None,
    }
}

fn spread(expr: &Expr) -> Spread {
    CallSite::of(expr).map_or(Spread::Unknown, |site| (Scalar::of(site.func).spread)(&site))
}

impl Domains {
    pub fn set(&mut self, id: ColumnId, domain: Domain) {
        self.all.insert(id, domain);
    }

    /// Takes note of a condition that all rows of a scan meet.
    pub fn narrow(&mut self, predicate: &Expr) {
        if let (Some(values), [id]) = (listed_values(predicate), &Vec::from_iter(predicate.columns())[..]) {
            self.listed.insert(*id, values.max(1.0));
        }
    }

    pub fn of(&self, expr: &Expr) -> Domain {
        offload_plan::stack::check();
        if let Some(id) = expr.as_column() {
            return self.all.get(&id).copied().unwrap_or(Domain::unique(200.0));
        }
        let combine = |a: Domain, b: Domain| Domain {
            distinct: a.distinct * b.distinct,
            rows: a.rows.max(b.rows),
            source: None,
        };
        let inputs = expr.args().iter().map(|arg| self.of(arg)).fold(Domain::unique(1.0), combine);
        // A column that is mentioned twice adds no more combinations.
        let columns: Vec<Domain> =
            expr.columns().into_iter().map(|id| self.of(&Expr::column(id, expr.ty))).collect();
        let source = columns.iter().map(|it| it.source).reduce(|a, b| a.filter(|_| a == b)).flatten();
        let most = match spread(expr) {
            _ if expr.ty == Type::Bool => 2.0,
            Spread::Values(values) => values,
            Spread::Unknown | Spread::HoldsFor(_) => inputs.rows,
        };
        let combinations = columns.iter().map(|it| it.distinct).product();
        Domain { distinct: inputs.distinct.min(most).min(combinations), source, ..inputs }
    }

    /// How many combinations some keys have among `rows` rows. Those from one relation have no more than it has rows.
    pub fn combinations<'a>(&self, keys: impl IntoIterator<Item = &'a Expr>, rows: f64) -> f64 {
        let left = |key: &Expr| {
            let domain = self.of(key);
            let listed = key.as_column().and_then(|id| self.listed.get(&id));
            Domain {
                distinct: listed.map_or(domain.distinct, |listed| listed.min(domain.distinct)),
                ..domain
            }
        };
        let mut each: Vec<Domain> = keys.into_iter().map(left).collect();
        each.sort_by_key(|it| it.source);
        let together = |keys: &[Domain]| {
            let independent: f64 = keys.iter().map(|it| it.distinct_among(rows)).product();
            independent.min(keys[0].rows.max(1.0))
        };
        each.chunk_by(|a, b| a.source.is_some() && a.source == b.source)
            .map(together)
            .product::<f64>()
            .min(rows)
    }

    /// A guess at the fraction of rows that pass a predicate that was not measured.
    pub fn selectivity(&self, predicate: &Expr) -> f64 {
        offload_plan::stack::check();
        let Some((func, args)) = predicate.as_call() else { return 0.5 };
        let equal = || 1.0 / args.iter().map(|arg| self.of(arg).distinct).fold(1.0, f64::max);
        match func {
            Func::And => self.joint_selectivity(args),
            Func::Or => 1.0 - args.iter().map(|arm| 1.0 - self.selectivity(arm)).product::<f64>(),
            Func::Not => (1.0 - self.selectivity(&args[0])).max(0.05),
            Func::Compare(Compare::Eq, _) | Func::NotDistinct => equal(),
            Func::Compare(Compare::Ne, _) => (1.0 - equal()).max(0.5),
            Func::In(values) => (values.len() as f64 * equal()).min(1.0),
            _ => match spread(predicate) {
                Spread::HoldsFor(share) => share,
                Spread::Unknown | Spread::Values(_) => 1.0 / 3.0,
            },
        }
    }

    pub fn joint_selectivity(&self, predicates: &[Expr]) -> f64 {
        predicates.iter().map(|predicate| self.selectivity(predicate)).product()
    }

    /// By what to divide the cross product of two relations that are joined on all of `keys`.
    ///
    /// Columns of a composite key are not independent: together they have no more values than the
    /// smaller table has rows.
    pub fn key_values(&self, keys: &[(&Expr, &Expr)]) -> f64 {
        let domains = || keys.iter().map(|(a, b)| (self.of(a), self.of(b)));
        let each = || domains().map(|(a, b)| a.distinct.max(b.distinct));
        let smaller_table = domains().map(|(a, b)| a.rows.min(b.rows)).fold(1.0, f64::max);
        each().product::<f64>().min(smaller_table.max(each().fold(1.0, f64::max)))
    }

    /// For a join that is not inner, the output rows for each left row. `keys` have the right side second.
    pub fn fan_out(
        &self,
        kind: &JoinKind,
        keys: &[(&Expr, &Expr)],
        residual: &[Expr],
        right_rows: f64,
    ) -> f64 {
        let values = self.key_values(keys);
        let present =
            keys.iter().map(|(_, right)| self.of(right).distinct_among(right_rows)).product::<f64>();
        let matched =
            (present.min(right_rows) / values).min(1.0) * if residual.is_empty() { 1.0 } else { 0.75 };
        match kind {
            JoinKind::Semi => matched,
            JoinKind::Anti => (1.0 - matched).max(0.1),
            JoinKind::Single | JoinKind::Mark { .. } => 1.0,
            _ => (right_rows / values * self.joint_selectivity(residual)).max(1.0),
        }
    }
}
