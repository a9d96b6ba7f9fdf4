//! Three-valued logic, and the functions that pick one of their arguments.
//!
//! A guarded argument that can fail is evaluated only on the rows that reach it.

use offload_plan::{Error, Result, Type};
use offload_vector::{Column, Data, Decimals, Ints, both_valid, flagged_rows, simd};

use super::call::{Arguments, Call, is_true};
use super::descriptor::{CallSite, Kernel, Notation, SIMPLE, Scalar, Spread, always, never};

pub static FAMILY: &[&Scalar] = &[&AND, &OR, &NOT, &IS_NULL, &IS_TRUE, &CASE, &COALESCE, &DOUBT];

pub(super) static AND: Scalar = Scalar {
    notation: Notation::Infix("AND"),
    signatures: &[],
    is_strict: false,
    can_fail: never,
    is_serial: never,
    shows_variants: false,
    cost: |_| SIMPLE,
    spread: |_| Spread::Unknown,
    kernel: Kernel::Lazy(|args, _| connect(true, args)),
};

pub(super) static OR: Scalar = Scalar {
    notation: Notation::Infix("OR"),
    signatures: &[],
    is_strict: false,
    can_fail: never,
    is_serial: never,
    shows_variants: false,
    cost: |_| SIMPLE,
    spread: |_| Spread::Unknown,
    kernel: Kernel::Lazy(|args, _| connect(false, args)),
};

pub(super) static NOT: Scalar = Scalar {
    notation: Notation::Custom(|_, args| format!("(NOT {})", args[0])),
    signatures: &[],
    is_strict: true,
    can_fail: never,
    is_serial: never,
    shows_variants: false,
    cost: |_| SIMPLE,
    spread: |_| Spread::Unknown,
    kernel: Kernel::Plain(|call| Ok(Data::Bool(simd::map(call.args[0].flags(), |flag| flag ^ 1).into()))),
};

pub(super) static IS_NULL: Scalar = Scalar {
    notation: Notation::Custom(|_, args| format!("({} IS NULL)", args[0])),
    signatures: &[],
    is_strict: false,
    can_fail: never,
    is_serial: never,
    shows_variants: false,
    cost: |_| SIMPLE,
    spread: |_| Spread::HoldsFor(0.1),
    kernel: Kernel::Plain(is_null),
};

pub(super) static IS_TRUE: Scalar = Scalar {
    notation: Notation::Custom(|_, args| format!("({} IS TRUE)", args[0])),
    signatures: &[],
    is_strict: false,
    can_fail: never,
    is_serial: never,
    shows_variants: false,
    cost: |_| SIMPLE,
    spread: |_| Spread::Unknown,
    kernel: Kernel::Plain(|call| Ok(Data::Bool(is_true(&call.args[0])))),
};

pub(super) static CASE: Scalar = Scalar {
    notation: Notation::Custom(show_case),
    signatures: &[],
    is_strict: false,
    can_fail: never,
    is_serial: never,
    shows_variants: false,
    cost: |_| SIMPLE,
    spread: |_| Spread::Unknown,
    kernel: Kernel::Lazy(case),
};

pub(super) static COALESCE: Scalar = Scalar {
    notation: Notation::Call("coalesce"),
    signatures: &[],
    is_strict: false,
    can_fail: never,
    is_serial: never,
    shows_variants: false,
    cost: |_| SIMPLE,
    spread: |_| Spread::Unknown,
    kernel: Kernel::Lazy(coalesce),
};

/// Leaves the query to PostgreSQL's plan if its argument is ever true, and is true otherwise. That is possible only
/// before the first row, so a query that has one is speculative.
pub static DOUBT: Scalar = Scalar {
    notation: Notation::Call("doubt"),
    signatures: &[],
    is_strict: true,
    can_fail: always,
    is_serial: never,
    shows_variants: false,
    cost: |_| SIMPLE,
    spread: |_| Spread::Unknown,
    kernel: Kernel::Plain(doubt),
};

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

fn connect(and: bool, args: &mut dyn Arguments) -> Result<Column> {
    let combine = move |a: u8, b: u8| if and { a.min(b) } else { a.max(b) };
    let (neutral, decided) = if and { (TRUE, FALSE) } else { (FALSE, TRUE) };
    let mut result = vec![neutral; args.rows()];
    for arg in 0..args.count() {
        if !args.can_fail(arg) {
            result = simd::zip(&result, &truths(&args.evaluate(arg, None)?), combine);
            continue;
        }
        let open = flagged_rows(&simd::map(&result, |truth| u8::from(truth != decided)), true);
        if !open.is_empty() {
            let values = args.evaluate(arg, Some(&open))?.stretched(open.len());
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
        let start = self.parts.iter().map(Column::len).sum::<usize>() as u32;
        let step = u32::from(values.len() > 1);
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

/// For numbers, whose lanes are chosen in place.
pub(super) fn blended(holds: &[u8], a: &Data, b: &Data) -> Option<Data> {
    let ints = |a: &Ints, b: &Ints| Ints {
        values: simd::select(holds, &a.values, &b.values).into(),
        bounds: a.bounds.union(b.bounds),
    };
    match (a, b) {
        (Data::Int(a), Data::Int(b)) => Some(Data::Int(ints(a, b))),
        (Data::Float(a), Data::Float(b)) => Some(Data::Float(simd::select(holds, a, b).into())),
        (Data::Decimal(a), Data::Decimal(b)) => {
            let scale = a.scale.max(b.scale);
            let is_mixed = a.scale != b.scale || a.shown.is_some() || b.shown.is_some();
            let shown = is_mixed.then(|| simd::select(holds, &a.shown_scales(), &b.shown_scales()).into());
            Some(Data::Decimal(Decimals {
                units: ints(&a.units_at(scale)?, &b.units_at(scale)?),
                scale,
                shown,
            }))
        }
        _ => None,
    }
}

/// A choice between two values that are there for all rows, as in a pivot, needs no lists of rows.
fn blend(args: &mut dyn Arguments, ty: Type) -> Result<Column> {
    let rows = args.rows();
    let holds = is_true(&args.evaluate(0, None)?.stretched(rows));
    let [then, otherwise] = [args.evaluate(1, None)?, args.evaluate(2, None)?];
    if otherwise.len() == 1 && !otherwise.is_valid(0) {
        let then = then.stretched(rows);
        return Ok(Column { valid: both_valid(then.valid.as_ref(), Some(&holds)), ..then });
    }
    if let Some(data) = blended(&holds, &then.data, &otherwise.data) {
        let [a, b] = [&then, &otherwise].map(|side| side.valid.as_deref().unwrap_or(&[1]));
        let valid = (then.has_nulls() || otherwise.has_nulls()).then(|| simd::select(&holds, a, b).into());
        return Ok(Column { data, valid });
    }
    let [first, second] = [&then, &otherwise].map(|side| side.len() as u32 - 1);
    let source = |holds: u8, row: u32| if holds != 0 { row.min(first) } else { first + 1 + row.min(second) };
    let sources = simd::zip(&holds, &Vec::from_iter(0..rows as u32), source);
    Ok(Column::concat(&[&then, &otherwise], ty)?.take(&sources))
}

fn case(args: &mut dyn Arguments, ty: Type) -> Result<Column> {
    if args.count() == 3 && ty != Type::Text && args.is_at_hand(1) && args.is_at_hand(2) {
        return blend(args, ty);
    }
    let mut result = Assembly::new(args.rows());
    for condition in (0..args.count()).step_by(2) {
        if result.open.is_empty() {
            break;
        }
        let (value, chosen) = match condition + 1 < args.count() {
            true => {
                let holds = args.evaluate(condition, Some(&result.open))?;
                (condition + 1, result.claim(&is_true(&holds)))
            }
            false => (condition, result.claim(&[1])),
        };
        if !chosen.is_empty() {
            result.fill(&chosen, args.evaluate(value, Some(&chosen))?);
        }
    }
    result.finish(ty)
}

fn coalesce(args: &mut dyn Arguments, ty: Type) -> Result<Column> {
    if args.count() == 2 && ty != Type::Text && args.is_at_hand(0) && args.is_at_hand(1) {
        let [first, second] = [args.evaluate(0, None)?, args.evaluate(1, None)?];
        let Some(has_first) = first.valid.as_ref().filter(|valid| valid.contains(&0)) else {
            return Ok(first);
        };
        if let Some(data) =
            (first.len() == args.rows()).then(|| blended(has_first, &first.data, &second.data)).flatten()
        {
            let valid = second.valid.as_ref().map(|valid| simd::zip(has_first, valid, |a, b| a | b).into());
            return Ok(Column { data, valid });
        }
    }
    let mut result = Assembly::new(args.rows());
    let last = args.count() - 1;
    for arg in 0..=last {
        if result.open.is_empty() {
            break;
        }
        let values = args.evaluate(arg, Some(&result.open))?;
        match values.valid.as_ref().filter(|_| arg < last) {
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

fn show_case(_: &CallSite, args: &[String]) -> String {
    let arm = |arm: &[String]| match arm {
        [condition, value] => format!("WHEN {condition} THEN {value}"),
        _ => format!("ELSE {}", arm[0]),
    };
    format!("CASE {} END", args.chunks(2).map(arm).collect::<Vec<_>>().join(" "))
}

fn is_null(call: &mut Call) -> Result<Data> {
    let flags = call.args[0].valid.as_ref().map_or(vec![0], |valid| simd::map(valid, |valid| valid ^ 1));
    Ok(Data::Bool(flags.into()))
}

fn doubt(call: &mut Call) -> Result<Data> {
    if is_true(&call.args[0]).contains(&1) {
        return Err(Error::Doubt("a value is out of the ordinary"));
    }
    Ok(Data::Bool(vec![1; call.len()].into()))
}
