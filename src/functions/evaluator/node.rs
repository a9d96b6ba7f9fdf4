//! The tree of kernels that an expression becomes.

use std::ops::Range;

use offload_plan::{Expr, Func, Kind, Result, Type, stack};
use offload_vector::{Batch, Column, Data, both_valid, flagged_rows, simd};

use super::memo::Memo;
use super::per_entry::{PerEntry, only_text_column};
use super::per_value::{PerValue, only_integral_column};
use crate::environment::Environment;
use crate::scalar::{Absences, Arguments, Call, CallSite, Compute, Kernel, Properties, Scalar, is_true};
use crate::width::in_pieces;

/// The rows of a batch to evaluate on, never none; or all of them.
pub type Chosen<'a> = Option<&'a [u32]>;

pub struct Node {
    ty: Type,
    can_fail: bool,
    step: Step,
}

impl Clone for Node {
    fn clone(&self) -> Self {
        stack::check();
        Self { step: self.step.clone(), ..*self }
    }
}

#[derive(Clone)]
enum Step {
    Column(usize),
    Const(Column),
    PerEntry(Box<PerEntry>),
    PerValue(Box<PerValue>),
    Call { func: Func, kernel: Ready, args: Vec<Node> },
}

/// A `Kernel`, with what it keeps from batch to batch.
#[derive(Clone)]
enum Ready {
    /// With what answers for the rows that it is unsure of, if it may be.
    Eager {
        compute: Box<dyn Compute>,
        is_strict: bool,
        rest: Option<Box<Memo>>,
    },
    Lazy(fn(&mut dyn Arguments, Type) -> Result<Column>),
    Host(Box<Memo>),
}

impl Ready {
    fn new(site: &CallSite) -> Self {
        let Scalar { kernel, is_strict, .. } = Scalar::of(site.func);
        let memo = match site.func {
            Func::Host { call, .. } | Func::Partial { call, .. } => {
                Some(Box::new(Memo::new(*call, site.ty, site.args.iter().map(|arg| arg.ty).collect())))
            }
            _ => None,
        };
        match kernel {
            Kernel::Plain(compute) => {
                Self::Eager { compute: Box::new(*compute), is_strict: *is_strict, rest: memo }
            }
            Kernel::Prepared(prepare) => {
                Self::Eager { compute: prepare(site), is_strict: *is_strict, rest: memo }
            }
            Kernel::Lazy(compute) => Self::Lazy(*compute),
            Kernel::Host => Self::Host(memo.expect("the call is PostgreSQL's")),
        }
    }
}

/// The arguments of one call, on some rows of a batch.
struct Operands<'a> {
    args: &'a mut [Node],
    env: &'a dyn Environment,
    batch: &'a Batch,
    rows: Chosen<'a>,
}

impl Operands<'_> {
    fn all(&mut self) -> Result<Vec<Column>> {
        self.args.iter_mut().map(|arg| arg.evaluate(self.env, self.batch, self.rows)).collect()
    }
}

impl Arguments for Operands<'_> {
    fn count(&self) -> usize {
        self.args.len()
    }

    fn rows(&self) -> usize {
        self.rows.map_or(self.batch.rows, <[u32]>::len)
    }

    fn can_fail(&self, arg: usize) -> bool {
        self.args[arg].can_fail
    }

    fn is_at_hand(&self, arg: usize) -> bool {
        matches!(self.args[arg].step, Step::Column(_) | Step::Const(_))
    }

    fn evaluate(&mut self, arg: usize, positions: Option<&[u32]>) -> Result<Column> {
        let positions = positions.filter(|positions| positions.len() < self.rows());
        let gathered = self.rows.zip(positions).map(|(rows, positions)| simd::gather(rows, positions));
        self.args[arg].evaluate(self.env, self.batch, gathered.as_deref().or(positions).or(self.rows))
    }
}

/// Adds the nulls that a kernel has noted, and PostgreSQL's answers for the rows that it has left.
fn complete(data: Data, call: Call, rest: Option<&mut Memo>) -> Result<Column> {
    let Absences { nulls, unsure } = call.absences.into_inner();
    let mut column = Column { data, valid: call.valid };
    let rows = column.len();
    if !nulls.is_empty() {
        let mut valid = column.valid.map_or_else(|| vec![1; rows], |valid| valid.to_vec());
        nulls.iter().for_each(|&row| valid[row as usize] = 0);
        column.valid = Some(valid.into());
    }
    if unsure.is_empty() {
        return Ok(column);
    }
    let args = call.args.into_iter().map(|arg| if arg.len() == 1 { arg } else { arg.take(&unsure) });
    let answers = rest.expect("the call is partial").evaluate(call.env, args.collect())?;
    let mut sources: Vec<u32> = (0..rows as u32).collect();
    unsure.iter().zip(rows as u32..).for_each(|(&row, source)| sources[row as usize] = source);
    Ok(Column::concat(&[&column, &answers], call.ty)?.take(&sources))
}

impl Node {
    /// With `per_entry`, a part that uses one text column may be evaluated on the entries of its pool, and one that
    /// uses one integral column on its distinct values.
    pub fn new(expr: &Expr, per_entry: bool) -> Self {
        let can_fail = expr.can_fail();
        let step = match &expr.kind {
            Kind::Column(position) => Step::Column(position.0 as usize),
            Kind::Const(value) => Step::Const(Column::single(value, expr.ty)),
            Kind::Param(_) | Kind::Scalar(_) => unreachable!("binding replaces these by constants"),
            Kind::Call(..)
                if per_entry
                    && !can_fail
                    && let Some(column) = only_text_column(expr) =>
            {
                Step::PerEntry(Box::new(PerEntry::new(expr, column)))
            }
            Kind::Call(..) if per_entry && let Some((column, ty)) = only_integral_column(expr) => {
                Step::PerValue(Box::new(PerValue::new(expr, column, ty)))
            }
            Kind::Call(func, args) => Step::Call {
                // Only its kernel needs a list of constants, which may be long.
                func: if let Func::In(_) = func { Func::In(Vec::new()) } else { func.clone() },
                kernel: Ready::new(&CallSite { func, args, ty: expr.ty }),
                args: args.iter().map(|arg| Self::new(arg, per_entry)).collect(),
            },
        };
        Self { ty: expr.ty, can_fail, step }
    }

    pub fn evaluate(&mut self, env: &dyn Environment, batch: &Batch, rows: Chosen) -> Result<Column> {
        stack::check();
        let count = rows.map_or(batch.rows, <[u32]>::len);
        let column = |position: usize| {
            let column = &batch.columns[position];
            rows.map_or_else(|| column.clone(), |rows| column.take(rows))
        };
        let (func, kernel, args) = match &mut self.step {
            Step::Column(position) => return Ok(column(*position)),
            Step::Const(value) => return Ok(value.clone()),
            Step::PerEntry(per_entry) => {
                env.observe(Type::Int4, count);
                return per_entry.evaluate(env, column(per_entry.column));
            }
            Step::PerValue(per_value) => {
                env.observe(Type::Int4, count);
                return per_value.evaluate(env, column(per_value.column));
            }
            Step::Call { func, kernel, args } => (&*func, kernel, args),
        };
        // For a call to PostgreSQL, the engine's own step is a look-up.
        let worked_on = match kernel {
            Ready::Host(_) => Type::Int4,
            _ if self.ty.is_float() => self.ty,
            _ => args[0].ty,
        };
        env.observe(worked_on, count);
        let mut operands = Operands { args, env, batch, rows };
        match kernel {
            Ready::Lazy(compute) => compute(&mut operands, self.ty),
            Ready::Host(memo) => memo.evaluate(env, operands.all()?),
            Ready::Eager { compute, is_strict, rest } => {
                let types = [0, operands.count() - 1].map(|arg| operands.args[arg].ty);
                let mut call = Call {
                    func,
                    args: operands.all()?,
                    types,
                    ty: self.ty,
                    valid: None,
                    env,
                    absences: Default::default(),
                };
                for valid in call.args.iter().filter(|_| *is_strict).filter_map(|arg| arg.valid.as_ref()) {
                    match valid[..] {
                        [0] => return Ok(Column::nulls(self.ty, 1)),
                        [_] => {}
                        _ => call.valid = both_valid(call.valid.as_ref(), Some(valid)),
                    }
                }
                let data = compute.compute(&mut call)?;
                complete(data, call, rest.as_deref_mut())
            }
        }
    }

    /// Those of `rows` on which the predicate holds.
    pub fn select(&mut self, env: &dyn Environment, batch: &Batch, rows: Chosen) -> Result<Vec<u32>> {
        stack::check();
        if let Step::Call { func: Func::And, args: terms, .. } = &mut self.step {
            let mut kept = terms[0].select(env, batch, rows)?;
            for term in &mut terms[1..] {
                if !kept.is_empty() {
                    kept = term.select(env, batch, (kept.len() < batch.rows).then_some(&kept))?;
                }
            }
            return Ok(kept);
        }
        let count = rows.map_or(batch.rows, <[u32]>::len);
        let mut kept = Vec::new();
        let compute = |piece: Range<usize>| {
            let own: Vec<u32>;
            let rows = match rows {
                Some(rows) => Some(&rows[piece.clone()]),
                None if piece.len() == count => None,
                None => {
                    own = (piece.start as u32..piece.end as u32).collect();
                    Some(&own[..])
                }
            };
            let holds = self.evaluate(env, batch, rows)?.stretched(piece.len());
            let positions = flagged_rows(&is_true(&holds), true);
            Ok(rows.map(|rows| simd::gather(rows, &positions)).unwrap_or(positions))
        };
        in_pieces(count, env, compute, |more| {
            if kept.is_empty() {
                kept = more
            } else {
                kept.extend(more)
            }
            Ok(())
        })?;
        Ok(kept)
    }
}
