//! Rows in columnar form, as operators pass them on.

use offload_plan::{Error, Expr, Result, Type};

use crate::column::Column;

#[derive(Debug, Clone, Default)]
pub struct Batch {
    pub rows: usize,
    pub columns: Vec<Column>,
}

impl Batch {
    pub fn take(&self, rows: &[u32]) -> Self {
        Self { rows: rows.len(), columns: self.columns.iter().map(|column| column.take(rows)).collect() }
    }

    pub fn slice(&self, offset: usize, rows: usize) -> Self {
        Self { rows, columns: self.columns.iter().map(|column| column.slice(offset, rows)).collect() }
    }

    /// Slices of at most `rows` rows.
    pub fn tiles(&self, rows: usize) -> impl Iterator<Item = Self> {
        (0..self.rows).step_by(rows).map(move |first| self.slice(first, rows.min(self.rows - first)))
    }

    pub fn bytes(&self) -> usize {
        self.columns.iter().map(Column::bytes).sum()
    }

    pub fn pick(&self, columns: &[usize]) -> Self {
        Self { rows: self.rows, columns: columns.iter().map(|&i| self.columns[i].clone()).collect() }
    }

    /// The column that a bound expression is a reference to.
    pub fn column(&self, reference: &Expr) -> &Column {
        &self.columns[reference.as_column().expect("the expression was computed").0 as usize]
    }

    /// Rows are numbered in 32 bits.
    pub fn check_rows(rows: usize) -> Result<usize> {
        if rows >= u32::MAX as usize {
            return Err(Error::Unsupported("an operator holds more than 2^32 rows".into()));
        }
        Ok(rows)
    }

    pub fn concat(parts: &[Self], types: &[Type]) -> Result<Self> {
        let rows = Self::check_rows(parts.iter().map(|part| part.rows).sum())?;
        let columns = types.iter().enumerate().map(|(at, ty)| Self::concat_column(parts, at, *ty));
        Ok(Self { rows, columns: columns.collect::<Result<_>>()? })
    }

    pub fn concat_column(parts: &[Self], column: usize, ty: Type) -> Result<Column> {
        Column::concat(&parts.iter().map(|part| &part.columns[column]).collect::<Vec<_>>(), ty)
    }
}
