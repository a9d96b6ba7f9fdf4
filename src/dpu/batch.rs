//! Rows in columnar form, as operators pass them on.

use offload_plan::{Error, Expr, Result, Type};
use offload_store::Column;

use crate::scheduler::{Worker, threads_for};

#[derive(Debug, Clone, Default)]
pub struct Batch {
    pub rows: usize,
    pub columns: Vec<Column>,
}

impl Batch {
    pub(crate) fn take(&self, rows: &[u32]) -> Self {
        Self { rows: rows.len(), columns: self.columns.iter().map(|column| column.take(rows)).collect() }
    }

    pub(crate) fn slice(&self, offset: usize, rows: usize) -> Self {
        Self { rows, columns: self.columns.iter().map(|column| column.slice(offset, rows)).collect() }
    }

    /// Slices of at most `rows` rows.
    pub(crate) fn tiles(&self, rows: usize) -> impl Iterator<Item = Self> {
        (0..self.rows).step_by(rows).map(move |first| self.slice(first, rows.min(self.rows - first)))
    }

    pub fn bytes(&self) -> usize {
        self.columns.iter().map(Column::bytes).sum()
    }

    pub(crate) fn pick(&self, columns: &[usize]) -> Self {
        Self { rows: self.rows, columns: columns.iter().map(|&i| self.columns[i].clone()).collect() }
    }

    /// The column that a bound expression is a reference to.
    pub(crate) fn column(&self, reference: &Expr) -> &Column {
        &self.columns[reference.as_column().expect("the expression was computed").0 as usize]
    }

    /// Rows are numbered in 32 bits.
    pub(crate) fn check_rows(rows: usize) -> Result<usize> {
        if rows >= u32::MAX as usize {
            return Err(Error::Unsupported("an operator holds more than 2^32 rows".into()));
        }
        Ok(rows)
    }

    pub(crate) fn concat(parts: &[Self], types: &[Type], worker: &Worker) -> Result<Self> {
        let rows = Self::check_rows(parts.iter().map(|part| part.rows).sum())?;
        let join = |_: &Worker, (i, ty): (usize, &Type)| {
            let parts: Vec<&Column> = parts.iter().map(|part| &part.columns[i]).collect();
            Column::concat(&parts, *ty)
        };
        Ok(Self { rows, columns: worker.map(threads_for(rows), types.iter().enumerate().collect(), join)? })
    }
}
