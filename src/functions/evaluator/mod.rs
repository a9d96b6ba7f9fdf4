//! Evaluates expressions a batch at a time. Their columns are positions in the batch.
//!
//! A result of one row stands for that value in every row, which is how constants travel.

mod fold;
mod memo;
mod node;
mod per_entry;
mod per_value;

use std::ops::Range;
use std::sync::Arc;

use offload_plan::{ColumnId, Expr, Result};
use offload_vector::{Batch, Column};

use crate::environment::Environment;
use crate::width::in_pieces;
pub use fold::fold_constants;
use node::Node;
pub use per_entry::only_text_column;
pub use per_value::only_integral_column;

/// An expression ready to run. Each thread has its own copy.
#[derive(Clone)]
pub struct Evaluator {
    root: Node,
    env: Arc<dyn Environment>,
}

impl Evaluator {
    pub fn new(expr: &Expr, env: &Arc<dyn Environment>) -> Self {
        Self { root: Node::new(expr, true), env: env.clone() }
    }

    pub fn evaluate(&mut self, batch: &Batch) -> Result<Column> {
        self.root.evaluate(&*self.env, batch, None)
    }

    /// The rows on which the predicate holds.
    pub fn select(&mut self, batch: &Batch) -> Result<Vec<u32>> {
        self.root.select(&*self.env, batch, None)
    }
}

/// Several expressions over one batch. A later one reuses the result of an earlier one that it contains.
#[derive(Clone)]
pub struct Evaluators {
    roots: Vec<Node>,
    env: Arc<dyn Environment>,
}

impl Evaluators {
    /// `width` is the count of columns in the input.
    pub fn new(exprs: &[Expr], width: usize, env: &Arc<dyn Environment>) -> Self {
        let reusing = |(i, expr): (usize, &Expr)| {
            let mut expr = expr.clone();
            expr.replace(&mut |part| {
                let earlier =
                    part.as_call().and_then(|_| exprs[..i].iter().position(|earlier| earlier == part))?;
                Some(Expr::column(ColumnId((width + earlier) as u32), part.ty))
            });
            Node::new(&expr, true)
        };
        Self { roots: exprs.iter().enumerate().map(reusing).collect(), env: env.clone() }
    }

    pub fn count(&self) -> usize {
        self.roots.len()
    }

    /// A column of full length for each expression.
    pub fn evaluate(&mut self, batch: Batch) -> Result<Vec<Column>> {
        evaluate_all(&mut self.roots, &*self.env, batch)
    }

    /// Like `evaluate`, but emits the results, in as many pieces as their size asks for.
    pub fn stream(&mut self, batch: Batch, emit: impl FnMut(Batch) -> Result<()>) -> Result<()> {
        let compute = |piece: Range<usize>| {
            let input =
                if piece.len() == batch.rows { batch.clone() } else { batch.slice(piece.start, piece.len()) };
            Ok(Batch { rows: piece.len(), columns: evaluate_all(&mut self.roots, &*self.env, input)? })
        };
        in_pieces(batch.rows, &*self.env, compute, emit)
    }
}

fn evaluate_all(roots: &mut [Node], env: &dyn Environment, mut batch: Batch) -> Result<Vec<Column>> {
    let width = batch.columns.len();
    for root in roots {
        let column = root.evaluate(env, &batch, None)?;
        batch.columns.push(column.stretched(batch.rows));
    }
    Ok(batch.columns.split_off(width))
}
