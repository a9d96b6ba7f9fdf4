//! Three-valued AND and OR, and the functions that pick one of their arguments.

use offload_plan::{Collation, Compare, Func, Result, Type};
use offload_vector::{Batch, Column, Data, flagged_rows, simd};

use super::{Call, Evaluator, Rows, compare, is_true};
use crate::scheduler::Worker;

/// In this order AND is the minimum and OR the maximum.
const FALSE: u8 = 0;
pub const UNKNOWN: u8 = 1;
pub const TRUE: u8 = 2;

pub fn truths(column: &Column) -> Vec<u8> {
    match &column.valid {
        Some(valid) => {
            simd::zip(column.flags(), valid, |flag, valid| if valid != 0 { flag * TRUE } else { UNKNOWN })
        }
        None => simd::map(column.flags(), |flag| flag * TRUE),
    }
}

pub fn from_truths(truths: &[u8]) -> Column {
    let valid =
        truths.contains(&UNKNOWN).then(|| simd::map(truths, |truth| u8::from(truth != UNKNOWN)).into());
    Column { data: Data::Bool(simd::map(truths, |truth| u8::from(truth == TRUE)).into()), valid }
}

/// Evaluates `arg` on some `positions` among `rows`, giving a row for each.
fn evaluate_at(
    arg: &mut Evaluator,
    worker: &Worker,
    batch: &Batch,
    rows: Rows,
    positions: &[u32],
) -> Result<Column> {
    match rows {
        Some(rows) => arg.evaluate(worker, batch, Some(&simd::gather(rows, positions))),
        None => arg.evaluate(worker, batch, (positions.len() < batch.rows).then_some(positions)),
    }
}

pub(super) fn connect(
    func: &Func,
    args: &mut [Evaluator],
    worker: &Worker,
    batch: &Batch,
    rows: Rows,
) -> Result<Column> {
    let and = *func == Func::And;
    let combine = move |a: u8, b: u8| if and { a.min(b) } else { a.max(b) };
    let (neutral, decided) = if and { (TRUE, FALSE) } else { (FALSE, TRUE) };
    let mut result = vec![neutral; rows.map_or(batch.rows, <[u32]>::len)];
    for arg in args {
        if !arg.can_fail {
            result = simd::zip(&result, &truths(&arg.evaluate(worker, batch, rows)?), combine);
            continue;
        }
        let open = flagged_rows(&simd::map(&result, |truth| u8::from(truth != decided)), true);
        if !open.is_empty() {
            let values = evaluate_at(arg, worker, batch, rows, &open)?.stretched(open.len());
            for (&position, truth) in open.iter().zip(truths(&values)) {
                result[position as usize] = combine(result[position as usize], truth);
            }
        }
    }
    Ok(from_truths(&result))
}

/// Builds a column from parts that each fill some positions.
struct Assembly {
    parts: Vec<Column>,
    /// For each position, its row in the parts laid end to end.
    sources: Vec<u32>,
    /// The positions that are not filled yet.
    open: Vec<u32>,
}

impl Assembly {
    fn new(len: usize) -> Self {
        Self { parts: Vec::new(), sources: vec![0; len], open: (0..len as u32).collect() }
    }

    /// Takes out the open positions whose flag is set, and returns them.
    fn claim(&mut self, flags: &[u8]) -> Vec<u32> {
        if let [flag] = flags {
            return if *flag != 0 { std::mem::take(&mut self.open) } else { Vec::new() };
        }
        let [claimed, open] =
            [true, false].map(|wanted| simd::gather(&self.open, &flagged_rows(flags, wanted)));
        self.open = open;
        claimed
    }

    fn fill(&mut self, positions: &[u32], values: Column) {
        let (start, step) =
            (self.parts.iter().map(Column::len).sum::<usize>() as u32, u32::from(values.len() > 1));
        positions
            .iter()
            .zip(0..)
            .for_each(|(&position, i)| self.sources[position as usize] = start + i * step);
        self.parts.push(values);
    }

    fn finish(mut self, ty: Type) -> Result<Column> {
        if self.parts.len() == 1 {
            return Ok(self.parts.remove(0));
        }
        Ok(Column::concat(&self.parts.iter().collect::<Vec<_>>(), ty)?.take(&self.sources))
    }
}

pub(super) fn case(
    args: &mut [Evaluator],
    ty: Type,
    worker: &Worker,
    batch: &Batch,
    rows: Rows,
) -> Result<Column> {
    let mut result = Assembly::new(rows.map_or(batch.rows, <[u32]>::len));
    for arm in args.chunks_mut(2) {
        let (value, condition) = arm.split_last_mut().expect("a chunk is not empty");
        let chosen = match condition {
            _ if result.open.is_empty() => break,
            [condition] => {
                let holds = evaluate_at(condition, worker, batch, rows, &result.open)?;
                result.claim(&is_true(&holds))
            }
            _ => result.claim(&[1]),
        };
        if !chosen.is_empty() {
            result.fill(&chosen, evaluate_at(value, worker, batch, rows, &chosen)?);
        }
    }
    result.finish(ty)
}

pub(super) fn coalesce(
    args: &mut [Evaluator],
    ty: Type,
    worker: &Worker,
    batch: &Batch,
    rows: Rows,
) -> Result<Column> {
    let mut result = Assembly::new(rows.map_or(batch.rows, <[u32]>::len));
    let last = args.len() - 1;
    for (i, arg) in args.iter_mut().enumerate() {
        if result.open.is_empty() {
            break;
        }
        let values = evaluate_at(arg, worker, batch, rows, &result.open)?;
        match values.valid.as_ref().filter(|_| i < last) {
            Some(valid) => {
                let chosen = result.claim(valid);
                if !chosen.is_empty() {
                    result.fill(&chosen, values.take(&flagged_rows(valid, true)));
                }
            }
            None => {
                let rest = result.claim(&[1]);
                result.fill(&rest, values);
            }
        }
    }
    result.finish(ty)
}

/// GREATEST and LEAST. Among equal values the first wins.
pub(super) fn extreme(op: Compare, collation: Collation, call: Call, worker: &Worker) -> Result<Column> {
    let len = call.len();
    let mut args = call.args.into_iter().map(|arg| arg.stretched(len));
    let first = args.next().expect("there is an argument");
    args.try_fold(first, |best, next| {
        let beats = compare(op, collation, &next, &best, worker);
        let wins = |row: usize| next.is_valid(row) && (beats[row] != 0 || !best.is_valid(row));
        let sources: Vec<u32> = (0..len).map(|row| (row + len * usize::from(wins(row))) as u32).collect();
        Ok(Column::concat(&[&best, &next], call.ty)?.take(&sources))
    })
}
