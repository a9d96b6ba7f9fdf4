//! Evaluates expressions a batch at a time. Their columns are positions in the batch.
//!
//! A result of one row stands for that value in every row, which is how constants travel.

mod fold;
mod memo;
mod node;
mod per_entry;

use std::ops::Range;

use offload_plan::{ColumnId, Expr, Result};
use offload_vector::{Batch, Column};

use crate::environment::Environment;
use crate::width::in_pieces;
pub use fold::fold_constants;
use node::Node;
pub use per_entry::only_text_column;

/// An expression ready to run. Each thread has its own copy.
#[derive(Clone)]
pub struct Evaluator(Node);

impl Evaluator {
    pub fn new(expr: &Expr) -> Self {
        Self(Node::new(expr, true))
    }

    pub fn evaluate(&mut self, env: &dyn Environment, batch: &Batch) -> Result<Column> {
        self.0.evaluate(env, batch, None)
    }

    /// The rows on which the predicate holds.
    pub fn select(&mut self, env: &dyn Environment, batch: &Batch) -> Result<Vec<u32>> {
        self.0.select(env, batch, None)
    }
}

/// Several expressions over one batch. A later one reuses the result of an earlier one that it contains.
#[derive(Clone, Default)]
pub struct Evaluators(Vec<Node>);

impl Evaluators {
    /// `width` is the count of columns in the input.
    pub fn new(exprs: &[Expr], width: usize) -> Self {
        let reusing = |(i, expr): (usize, &Expr)| {
            let mut expr = expr.clone();
            expr.replace(&mut |part| {
                let earlier =
                    part.as_call().and_then(|_| exprs[..i].iter().position(|earlier| earlier == part))?;
                Some(Expr::column(ColumnId((width + earlier) as u32), part.ty))
            });
            Node::new(&expr, true)
        };
        Self(exprs.iter().enumerate().map(reusing).collect())
    }

    pub fn count(&self) -> usize {
        self.0.len()
    }

    /// A column of full length for each expression.
    pub fn evaluate(&mut self, env: &dyn Environment, mut batch: Batch) -> Result<Vec<Column>> {
        let width = batch.columns.len();
        for evaluator in &mut self.0 {
            let column = evaluator.evaluate(env, &batch, None)?;
            batch.columns.push(column.stretched(batch.rows));
        }
        Ok(batch.columns.split_off(width))
    }

    /// Like `evaluate`, but emits the results, in as many pieces as their size asks for.
    pub fn stream(
        &mut self,
        env: &dyn Environment,
        batch: Batch,
        emit: impl FnMut(Batch) -> Result<()>,
    ) -> Result<()> {
        let compute = |piece: Range<usize>| {
            let input =
                if piece.len() == batch.rows { batch.clone() } else { batch.slice(piece.start, piece.len()) };
            Ok(Batch { rows: piece.len(), columns: self.evaluate(env, input)? })
        };
        in_pieces(batch.rows, env, compute, emit)
    }
}
