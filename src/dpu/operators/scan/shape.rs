//! The shapes of predicate that can be decided on encoded values, and what each becomes for one vector.

use std::cmp::Ordering::{Equal, Greater, Less};
use std::sync::{Arc, OnceLock};

use offload_functions::Properties;
use offload_functions::scalar::like_automaton;
use offload_plan::{Arith, ColumnId, Compare, Expr, Func, Numeric, Rounding, Type, Value};
use offload_store::{Matcher, Vector};
use offload_vector::{Automaton, Bounds, Pool};

use crate::filters::{KeyFilter, Meter};

/// An IN list whose values lie this close together becomes a bitmap.
const MAX_LISTED_SPAN: u64 = 1 << 16;

#[derive(Clone)]
pub enum Shape {
    /// Comparisons of the one column with constants.
    Range(Vec<(Compare, Numeric)>),
    /// An integral column that differs from a constant, or is among some.
    Fixed(Encoded),
    /// A predicate of one text column, which no null passes.
    Text(Arc<Matching>),
    /// A text column that equals a constant, or else differs from it.
    Spelled(Arc<[u8]>, bool),
    /// A comparison of the first column with the second, both integers or both numerics.
    Pair(Compare),
    Join(Arc<KeyFilter>, Arc<Meter>),
    General,
}

/// A predicate, and its automaton if it has one, which is made when the first compressed vector needs it.
pub struct Matching(Expr, OnceLock<Option<Automaton>>);

impl Matching {
    pub fn new(predicate: &Expr) -> Arc<Self> {
        Arc::new(Self(predicate.clone(), OnceLock::new()))
    }

    pub fn on(&self, compressed: &Vector) -> Encoded {
        let automaton = self.1.get_or_init(|| like_automaton(&self.0)).as_ref();
        automaton.map_or(Encoded::No, |automaton| Encoded::Matching(Arc::new(compressed.matcher(automaton))))
    }
}

/// How a condition is decided on the ordinals of the current chunk's vector.
#[derive(Clone)]
pub enum Encoded {
    Within(Bounds),
    Outside(Bounds),
    /// A bit for each ordinal from the given one on, and then a clear word.
    Entries(Arc<[u64]>, i64),
    /// Of two columns that count in the same units.
    Pair(Compare),
    Join(Arc<KeyFilter>),
    /// On compressed strings.
    Spelled(Arc<[u8]>, bool),
    Matching(Arc<Matcher>),
    No,
}

/// `predicate` as a comparison of a column with a constant, if ordinals can decide it.
pub fn as_bound(predicate: &Expr) -> Option<(ColumnId, Compare, Numeric)> {
    let (Func::Compare(op, _), [a, b]) = predicate.as_call()? else { return None };
    let (column, op, constant) = if b.as_const().is_some() { (a, *op, b) } else { (b, op.flipped(), a) };
    // The cast of a document's field is a stored number, or else comes from a later column that most chunks lack.
    let column = match column.as_call() {
        Some((Func::Coalesce, [number, other])) => {
            let later = other.columns();
            let is_absent = later.len() == 1
                && later.first() > number.as_column().as_ref()
                && other.is_null_without(&later);
            Some(number).filter(|_| is_absent)?
        }
        _ => column,
    };
    let value = match constant.as_const()? {
        Value::Int(value) if (column.ty == Type::Date) == (constant.ty == Type::Date) => {
            Numeric::from(*value)
        }
        Value::Numeric(value) if value.is_finite() => value.clone(),
        _ => return None,
    };
    Some((column.as_column()?, op, value)).filter(|_| op != Compare::Ne)
}

/// The multiples of `10^-scale` that pass every comparison.
pub fn units_within(comparisons: &[(Compare, Numeric)], scale: u32) -> Option<Bounds> {
    let mut min = i128::from(i64::MIN);
    let mut max = i128::from(i64::MAX);
    for (op, value) in comparisons {
        let scaled = value.apply(Arith::Multiply, &Numeric::from(10i64.pow(scale))).ok()?;
        let whole = |rounding| scaled.round(0, rounding).ok()?.small_units_at(0);
        let floor = whole(Rounding::Down)?;
        let ceiling = whole(Rounding::Up)?;
        match op {
            Compare::Lt => max = max.min(ceiling.saturating_sub(1)),
            Compare::Le => max = max.min(floor),
            Compare::Gt => min = min.max(floor.saturating_add(1)),
            Compare::Ge => min = min.max(ceiling),
            _ => (min, max) = (min.max(ceiling), max.min(floor)),
        }
    }
    Some(if min <= max { Bounds { min: min as i64, max: max as i64 } } else { Bounds { min: 1, max: 0 } })
}

pub fn as_pair(predicate: &Expr) -> Option<Compare> {
    let (Func::Compare(op, _), [a, b]) = predicate.as_call()? else { return None };
    let are_alike = a.ty == b.ty && (a.ty.is_integral() || a.ty == Type::Numeric);
    let (a, b) = a.as_column().zip(b.as_column()).filter(|(a, b)| are_alike && a != b)?;
    Some(if a < b { *op } else { op.flipped() })
}

pub fn as_spelled(predicate: &Expr) -> Option<Shape> {
    let (Func::Compare(op @ (Compare::Eq | Compare::Ne), _), [a, b]) = predicate.as_call()? else {
        return None;
    };
    let (column, constant) = if b.as_const().is_some() { (a, b) } else { (b, a) };
    let Value::Text(text) = constant.as_const()? else { return None };
    column.as_column().map(|_| Shape::Spelled(text[..].into(), *op == Compare::Eq))
}

/// The position of a string in an ordered dictionary, as a range that is empty if it has none.
pub fn position_in(dictionary: &Pool, text: &[u8]) -> Bounds {
    let (mut low, mut high) = (0, dictionary.len() as u32);
    while low < high {
        let middle = low.midpoint(high);
        match dictionary.get(middle).cmp(text) {
            Less => low = middle + 1,
            Equal => return Bounds { min: middle.into(), max: middle.into() },
            Greater => high = middle,
        }
    }
    Bounds { min: 1, max: 0 }
}

impl Encoded {
    pub fn entries(passes: &[u8]) -> Self {
        let word = |flags: &[u8]| flags.iter().rev().fold(0, |bits, flag| bits << 1 | u64::from(*flag));
        Self::Entries(passes.chunks(64).map(word).chain([0]).collect(), 0)
    }

    /// For the entries of a dictionary that pass.
    pub fn of_entries(passes: &[u8]) -> Self {
        let only_run = |wanted: u8| {
            let first = passes.iter().position(|&flag| flag == wanted).unwrap_or(passes.len());
            let count = passes[first..].iter().take_while(|&&flag| flag == wanted).count();
            (!passes[first + count..].contains(&wanted))
                .then_some(Bounds { min: first as i64, max: (first + count) as i64 - 1 })
        };
        only_run(1)
            .map(Self::Within)
            .or_else(|| only_run(0).map(Self::Outside))
            .unwrap_or_else(|| Self::entries(passes))
    }

    /// For `<>` and IN between an integral column and constants.
    pub fn of_constants(predicate: &Expr) -> Option<Self> {
        let integer = |value: &Value| if let Value::Int(value) = value { Some(*value) } else { None };
        let (func, args) = predicate.as_call()?;
        args.first().filter(|first| first.ty.is_integral())?.as_column()?;
        match (func, args) {
            (Func::Compare(Compare::Ne, _), [a, b]) if (a.ty == Type::Date) == (b.ty == Type::Date) => {
                integer(b.as_const()?).map(|value| Self::Outside(Bounds { min: value, max: value }))
            }
            (Func::In(values), [_]) if !values.is_empty() => {
                let values: Vec<i64> = values.iter().map(integer).collect::<Option<_>>()?;
                let bounds = Some(Bounds::of(&values)).filter(|bounds| bounds.span() < MAX_LISTED_SPAN)?;
                let mut bitmap = vec![0; bounds.span() as usize / 64 + 2];
                for bit in values.iter().map(|value| value.abs_diff(bounds.min) as usize) {
                    bitmap[bit / 64] |= 1 << (bit % 64);
                }
                Some(Self::Entries(bitmap.into(), bounds.min))
            }
            _ => None,
        }
    }
}
