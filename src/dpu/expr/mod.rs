//! Evaluates expressions a batch at a time.
//!
//! A result of one row stands for that value in every row, which is how constants travel. A guarded
//! argument (of CASE, COALESCE, AND and OR) that can fail is evaluated only on the rows that reach it.

mod arith;
mod cast;
mod compare;
mod conditional;
mod datetime;
mod fold;
mod hosted;
mod like;
mod text;

use std::ops::Range;
use std::sync::Arc;

use offload_fabric::Operation;
use offload_plan::zone::{Zone, Zoned};
use offload_plan::{ColumnId, Error, Expr, Func, Kind, Result, Type, stack};
use offload_vector::{Batch, Column, Data, Flags, Pool, Texts, both_valid, flagged_rows, simd};

use crate::counting::operation_on;
use crate::scheduler::Worker;
use crate::task::Emit;
use crate::width::in_pieces;
pub use compare::{compare, equal_or_both_null};
pub use conditional::{TRUE, UNKNOWN, from_truths, truths};
pub use fold::fold_constants;
use hosted::Memo;
pub use text::{join, trim_blanks};

/// The rows of a batch to evaluate on, never none; or all of them.
type Rows<'a> = Option<&'a [u32]>;

/// An expression ready to run. Its columns are positions in the batch. Each thread has its own copy.
pub struct Evaluator {
    ty: Type,
    can_fail: bool,
    step: Step,
}

impl Clone for Evaluator {
    fn clone(&self) -> Self {
        stack::check();
        Self { step: self.step.clone(), ..*self }
    }
}

#[derive(Clone)]
enum Step {
    Column(usize),
    Const(Column),
    Call(Func, Vec<Evaluator>),
    In(Arc<compare::Members>, Box<Evaluator>),
    Like(Arc<like::Pattern>, Box<Evaluator>),
    Regex(regex::bytes::Regex, Box<Evaluator>),
    /// With the zone, once it has been asked for.
    Zoned(Zoned, Option<Vec<u8>>, Option<Arc<Zone>>, Box<Evaluator>),
    Host(Box<Memo>, Vec<Evaluator>),
    PerEntry(Box<PerEntry>),
}

/// An expression of one text column, which can be evaluated once for each entry of the column's pool.
#[derive(Clone)]
struct PerEntry {
    column: usize,
    /// Over a batch of that column alone.
    inner: Evaluator,
    pool: Option<Arc<Pool>>,
    /// Rows evaluated one by one since the pool changed.
    rows_seen: usize,
    /// The result for each entry, and then for a null.
    table: Option<Column>,
}

impl Evaluator {
    pub fn new(expr: &Expr) -> Self {
        Self::build(expr, true)
    }

    fn build(expr: &Expr, per_entry: bool) -> Self {
        let can_fail = expr.can_fail();
        let step = match &expr.kind {
            Kind::Column(position) => Step::Column(position.0 as usize),
            Kind::Const(value) => Step::Const(Column::single(value, expr.ty)),
            Kind::Param(_) | Kind::Scalar(_) => unreachable!("binding replaces these by constants"),
            Kind::Call(..) if per_entry && !can_fail && only_text_column(expr).is_some() => {
                let mut inner = expr.clone();
                inner.rename(&|_| Some(ColumnId(0)));
                let column = only_text_column(expr).map_or(0, |position| position.0 as usize);
                let inner = Self::build(&inner, false);
                Step::PerEntry(Box::new(PerEntry { column, inner, pool: None, rows_seen: 0, table: None }))
            }
            Kind::Call(func, args) => {
                let first = || Box::new(Self::build(&args[0], per_entry));
                match (func, like::Pattern::constant(func, args)) {
                    (Func::In(values), _) => Step::In(Arc::new(compare::Members::new(values)), first()),
                    (Func::Regex(pattern), _) if let Some(regex) = compile_regex(pattern) => {
                        Step::Regex(regex, first())
                    }
                    (Func::Zoned(op, name), _) => Step::Zoned(*op, name.clone(), None, first()),
                    (Func::Host { call, .. }, _) => Step::Host(
                        Box::new(Memo::new(*call, expr.ty, args.iter().map(|arg| arg.ty).collect())),
                        args.iter().map(|arg| Self::build(arg, per_entry)).collect(),
                    ),
                    (_, Some(pattern)) => Step::Like(Arc::new(pattern), first()),
                    _ => {
                        Step::Call(func.clone(), args.iter().map(|arg| Self::build(arg, per_entry)).collect())
                    }
                }
            }
        };
        Self { ty: expr.ty, can_fail, step }
    }

    /// What its own step counts as on a simulated device. Calls to PostgreSQL are counted where they are made.
    fn operation(&self) -> Option<Operation> {
        Some(match &self.step {
            Step::Column(_) | Step::Const(_) => return None,
            Step::Call(_, args) if !self.ty.is_float() => operation_on(args.first()?.ty),
            Step::Call(..) => Operation::Float,
            Step::In(_, arg) | Step::Like(_, arg) | Step::Regex(_, arg) => operation_on(arg.ty),
            Step::Zoned(..) | Step::Host(..) | Step::PerEntry(_) => Operation::Compute,
        })
    }

    pub fn evaluate(&mut self, worker: &Worker, batch: &Batch, rows: Rows) -> Result<Column> {
        stack::check();
        let column = |position: usize| {
            let column = &batch.columns[position];
            rows.map_or_else(|| column.clone(), |rows| column.take(rows))
        };
        let flags =
            |input: Column, flags: Vec<u8>| Column { data: Data::Bool(flags.into()), valid: input.valid };
        if worker.is_counting()
            && let Some(operation) = self.operation()
        {
            worker.count(operation, rows.map_or(batch.rows, <[u32]>::len));
        }
        match &mut self.step {
            Step::Column(position) => Ok(column(*position)),
            Step::Const(value) => Ok(value.clone()),
            Step::PerEntry(per_entry) => per_entry.evaluate(worker, column(per_entry.column)),
            Step::In(members, arg) => {
                let input = arg.evaluate(worker, batch, rows)?;
                let found = members.test(&input);
                Ok(flags(input, found))
            }
            Step::Like(pattern, arg) => {
                let input = arg.evaluate(worker, batch, rows)?;
                let matched = pattern.test(worker, input.texts())?;
                Ok(flags(input, matched))
            }
            Step::Regex(regex, arg) => {
                let input = arg.evaluate(worker, batch, rows)?;
                let matches = |row| worker.check().map(|()| u8::from(regex.is_match(input.texts().get(row))));
                let matched = (0..input.len()).map(matches).collect::<Result<_>>()?;
                Ok(flags(input, matched))
            }
            Step::Zoned(op, name, zone, arg) => {
                let zone = match (zone, name) {
                    (Some(zone), _) => zone,
                    (unknown, name) => unknown.insert(worker.on_host({
                        let name = name.clone();
                        move |host| host.zone(name.as_deref())
                    })?),
                };
                datetime::in_zone(*op, zone, arg.evaluate(worker, batch, rows)?)
            }
            Step::Host(memo, args) => {
                let columns =
                    args.iter_mut().map(|arg| arg.evaluate(worker, batch, rows)).collect::<Result<_>>()?;
                memo.evaluate(worker, columns)
            }
            Step::Call(func @ (Func::And | Func::Or), args) => {
                conditional::connect(func, args, worker, batch, rows)
            }
            Step::Call(Func::Case, args) => conditional::case(args, self.ty, worker, batch, rows),
            Step::Call(Func::Coalesce, args) => conditional::coalesce(args, self.ty, worker, batch, rows),
            Step::Call(func, args) => {
                let columns =
                    args.iter_mut().map(|arg| arg.evaluate(worker, batch, rows)).collect::<Result<_>>()?;
                let types = [&args[0], &args[args.len() - 1]].map(|arg| arg.ty);
                apply(func, Call { args: columns, types, ty: self.ty, valid: None }, worker)
            }
        }
    }

    /// Those of `rows` on which the predicate holds.
    pub fn select(&mut self, worker: &Worker, batch: &Batch, rows: Rows) -> Result<Vec<u32>> {
        stack::check();
        if let Step::Call(Func::And, terms) = &mut self.step {
            let mut kept = terms[0].select(worker, batch, rows)?;
            for term in &mut terms[1..] {
                if !kept.is_empty() {
                    kept = term.select(worker, batch, (kept.len() < batch.rows).then_some(&kept))?;
                }
            }
            return Ok(kept);
        }
        let (count, mut kept) = (rows.map_or(batch.rows, <[u32]>::len), Vec::new());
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
            let holds = self.evaluate(worker, batch, rows)?.stretched(piece.len());
            let positions = flagged_rows(&is_true(&holds), true);
            Ok(rows.map(|rows| simd::gather(rows, &positions)).unwrap_or(positions))
        };
        in_pieces(count, worker, compute, |more| {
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

/// Nothing if the pattern is too large for the regex crate.
pub fn compile_regex(pattern: &str) -> Option<regex::bytes::Regex> {
    regex::bytes::Regex::new(pattern).ok()
}

/// The column that an expression uses, if it uses just one and that is text.
pub fn only_text_column(expr: &Expr) -> Option<ColumnId> {
    let columns = expr.columns();
    let text = expr.contains(&mut |expr| expr.as_column().is_some() && expr.ty == Type::Text);
    columns.first().copied().filter(|_| text && columns.len() == 1)
}

pub fn is_true(column: &Column) -> Flags {
    both_valid(Some(column.flags()), column.valid.as_ref()).expect("the first is present")
}

impl PerEntry {
    fn evaluate(&mut self, worker: &Worker, input: Column) -> Result<Column> {
        let Texts { codes, pool } = input.texts();
        if !self.pool.as_ref().is_some_and(|known| Arc::ptr_eq(known, pool)) {
            (self.pool, self.rows_seen, self.table) = (Some(pool.clone()), 0, None);
        }
        // The table is built once the rows outnumber its entries, which at worst doubles the work.
        self.rows_seen += codes.len();
        let entries = pool.len() as u32;
        if self.table.is_none() && self.rows_seen > pool.len() && pool.bytes().len() <= crate::COMPUTED_BYTES
        {
            let all = Texts { codes: (0..entries).chain([0]).collect(), pool: pool.clone() };
            let all = Column {
                data: Data::Text(all),
                valid: Some((0..=entries).map(|code| u8::from(code < entries)).collect()),
            };
            let batch = Batch { rows: pool.len() + 1, columns: vec![all] };
            match self.inner.evaluate(worker, &batch, None) {
                Err(Error::TooWide) => self.rows_seen = 0,
                table => self.table = Some(table?.stretched(batch.rows)),
            }
        }
        let Some(table) = &self.table else {
            return self.inner.evaluate(worker, &Batch { rows: codes.len(), columns: vec![input] }, None);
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

/// Several expressions over one batch. A later one reuses the result of an earlier one that it contains.
#[derive(Clone, Default)]
pub struct Evaluators(Vec<Evaluator>);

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
            Evaluator::new(&expr)
        };
        Self(exprs.iter().enumerate().map(reusing).collect())
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }

    /// A column of full length for each expression.
    pub fn evaluate(&mut self, worker: &Worker, mut batch: Batch) -> Result<Vec<Column>> {
        let width = batch.columns.len();
        for evaluator in &mut self.0 {
            let column = evaluator.evaluate(worker, &batch, None)?;
            batch.columns.push(column.stretched(batch.rows));
        }
        Ok(batch.columns.split_off(width))
    }

    /// Like `evaluate`, but emits the results, in as many pieces as their size asks for.
    pub fn stream(&mut self, worker: &Worker, batch: Batch, emit: Emit) -> Result<()> {
        let compute = |piece: Range<usize>| {
            let input =
                if piece.len() == batch.rows { batch.clone() } else { batch.slice(piece.start, piece.len()) };
            Ok(Batch { rows: piece.len(), columns: self.evaluate(worker, input)? })
        };
        in_pieces(batch.rows, worker, compute, emit)
    }
}

/// The evaluated arguments of a function.
struct Call {
    args: Vec<Column>,
    /// Of the first and the last argument.
    types: [Type; 2],
    ty: Type,
    /// The rows in which no argument is null.
    valid: Option<Flags>,
}

impl Call {
    fn len(&self) -> usize {
        self.args.iter().map(Column::len).max().unwrap_or(1)
    }

    /// Which row of an argument belongs to `row` of the result.
    #[inline]
    fn at(&self, arg: usize, row: usize) -> usize {
        if self.args[arg].len() == 1 { 0 } else { row }
    }

    #[inline]
    fn is_valid(&self, row: usize) -> bool {
        self.valid.as_ref().is_none_or(|valid| valid[row] != 0)
    }

    /// Computes the rows that are not null one by one, and gives the others `filler`.
    #[inline]
    fn each<T: Clone, E>(
        &self,
        filler: T,
        mut compute: impl FnMut(usize) -> Result<T, E>,
    ) -> Result<Vec<T>, E> {
        let mut values = Vec::with_capacity(self.len());
        let is_slow = self.args.iter().any(Column::may_be_wide);
        for row in 0..self.len() {
            if is_slow {
                offload_plan::interrupt::check();
            }
            values.push(if self.is_valid(row) { compute(row)? } else { filler.clone() });
        }
        Ok(values)
    }
}

/// The element of `values` for `row`, where one element stands for all rows.
#[inline(always)]
fn at<T: Copy>(values: &[T], row: usize) -> T {
    values[row.min(values.len() - 1)]
}

fn apply(func: &Func, mut call: Call, worker: &Worker) -> Result<Column> {
    let first = &call.args[0];
    match func {
        Func::IsNull => {
            let flags = first.valid.as_ref().map_or(vec![0], |valid| simd::map(valid, |valid| valid ^ 1));
            return Ok(Data::Bool(flags.into()).into());
        }
        Func::IsTrue => return Ok(Data::Bool(is_true(first)).into()),
        Func::NotDistinct => return Ok(Data::Bool(compare::not_distinct(&call, worker).into()).into()),
        Func::Extreme(op, collation) => return conditional::extreme(*op, *collation, call, worker),
        _ => {}
    }
    for arg in &call.args {
        match &arg.valid {
            Some(valid) if valid.len() == 1 && valid[0] == 0 => return Ok(Column::nulls(call.ty, 1)),
            Some(valid) if valid.len() > 1 => call.valid = both_valid(call.valid.as_ref(), Some(valid)),
            _ => {}
        }
    }
    let data = match func {
        Func::Not => Data::Bool(simd::map(first.flags(), |flag| flag ^ 1).into()),
        Func::Compare(op, collation) => {
            Data::Bool(compare::compare_call(*op, *collation, &call, worker).into())
        }
        Func::Arith(op) if call.types[0] == Type::Date => datetime::count_days(*op, &call)?,
        Func::Arith(op) => arith::binary(*op, &call, worker)?,
        Func::Negate | Func::Abs => arith::unary(*func == Func::Abs, &call)?,
        Func::Round(rounding) => arith::round(*rounding, &call)?,
        Func::Cast => cast::cast(&call)?,
        Func::Fit { precision, scale } => cast::fit(*precision, *scale, &call)?,
        Func::Variant => cast::variant(first),
        Func::RoundedSum => crate::group::round_totals(first, call.ty),
        Func::Doubt if is_true(first).contains(&1) => {
            return Err(Error::Doubt("a value is out of the ordinary"));
        }
        Func::Doubt => Data::Bool(vec![1; first.len()].into()),
        Func::AddInterval(interval) => datetime::map(&call, |timestamp| interval.add_to(timestamp))?,
        Func::Truncate(field) => datetime::map(&call, |timestamp| field.truncate(timestamp))?,
        Func::Extract(field) => datetime::extract(*field, &mut call),
        Func::Like(charset) => like::with_patterns(*charset, &call, worker)?,
        Func::Substring(charset) => text::substring(*charset, &call)?,
        Func::Length(charset) => text::length(*charset, first.texts()),
        Func::Concat => text::concat(&call)?,
        Func::TrimBlanks => text::trim_all(&call)?,
        Func::Text(func, charset) => text::apply(*func, *charset, &call)?,
        Func::Sqrt => arith::sqrt(&call)?,
        Func::Elapsed => datetime::elapsed(&call)?,
        Func::IntervalPart(part) => datetime::interval_part(*part, first)?,
        Func::MakeInterval => datetime::make_interval(&call)?,
        _ => unreachable!("{func:?} has its own step"),
    };
    Ok(Column { data, valid: call.valid })
}
