//! Evaluates an expression of one text column once for each entry of the column's pool.

use std::sync::Arc;

use offload_plan::{ColumnId, Error, Expr, Result, Type};
use offload_vector::{Batch, Column, Data, Pool, Texts, simd};

use super::node::Node;
use crate::environment::Environment;
use crate::width::COMPUTED_BYTES;

#[derive(Clone)]
pub struct PerEntry {
    pub column: usize,
    /// Over a batch of that column alone.
    inner: Node,
    pool: Option<Arc<Pool>>,
    /// Rows evaluated one by one since the pool changed.
    rows_seen: usize,
    /// Whether the last pool had more rows than entries, so that this one probably has too.
    has_repeated: bool,
    /// The result for each entry, and then for a null.
    table: Option<Column>,
}

/// The column that an expression uses, if it uses just one and that is text.
pub fn only_text_column(expr: &Expr) -> Option<ColumnId> {
    let columns = expr.columns();
    let text = expr.contains(&mut |expr| expr.as_column().is_some() && expr.ty == Type::Text);
    columns.first().copied().filter(|_| text && columns.len() == 1)
}

impl PerEntry {
    /// `column` is the only one that `expr` uses.
    pub fn new(expr: &Expr, column: ColumnId) -> Self {
        let mut inner = expr.clone();
        inner.rename(&|_| Some(ColumnId(0)));
        Self {
            column: column.0 as usize,
            inner: Node::new(&inner, false),
            pool: None,
            rows_seen: 0,
            has_repeated: false,
            table: None,
        }
    }

    pub fn evaluate(&mut self, env: &dyn Environment, input: Column) -> Result<Column> {
        let Texts { codes, pool } = input.texts();
        if !self.pool.as_ref().is_some_and(|known| Arc::ptr_eq(known, pool)) {
            self.has_repeated =
                self.pool.as_ref().is_some_and(|last| self.rows_seen > 2 * last.len().max(pool.len()));
            self.pool = Some(pool.clone());
            self.rows_seen = 0;
            self.table = None;
        }
        // The table is built once the rows outnumber its entries, which at worst doubles the work.
        self.rows_seen += codes.len();
        let entries = pool.len() as u32;
        let pays = self.has_repeated || self.rows_seen > pool.len();
        if self.table.is_none() && pays && pool.bytes().len() <= COMPUTED_BYTES {
            let all = Texts { codes: (0..entries).chain([0]).collect(), pool: pool.clone() };
            let all = Column {
                data: Data::Text(all),
                valid: Some((0..=entries).map(|code| u8::from(code < entries)).collect()),
            };
            let batch = Batch { rows: pool.len() + 1, columns: vec![all] };
            match self.inner.evaluate(env, &batch, None) {
                Err(Error::TooWide) => (self.rows_seen, self.has_repeated) = (0, false),
                table => self.table = Some(table?.stretched(batch.rows)),
            }
        }
        let Some(table) = &self.table else {
            return self.inner.evaluate(env, &Batch { rows: codes.len(), columns: vec![input] }, None);
        };
        let mut result = match &input.valid {
            Some(valid) => {
                table.take(&simd::zip(codes, valid, |code, valid| if valid != 0 { code } else { entries }))
            }
            None => table.take(codes),
        };
        result.valid = result.valid.filter(|valid| valid.contains(&0));
        Ok(result)
    }
}
