//! Comparisons, IN lists, GREATEST and LEAST. The translator finds a comparison by its operator's B-tree family.

use std::cmp::Ordering;
use std::sync::Arc;

use hashbrown::HashSet;
use offload_plan::calendar::{self, DAY};
use offload_plan::{Collation, Compare, Func, HostOrder, Numeric, Result, Rounding, Type, Value};
use offload_vector::hash::{float_ordinal, ordinals};
use offload_vector::{Column, Data, Decimals, Texts, compare_bytes, leading_word, same_bytes, simd};

use super::call::{Call, at};
use super::conditional::blended;
use super::descriptor::{CallSite, Kernel, Notation, SIMPLE, Scalar, Spread, never};
use super::text::trim_blanks;
use crate::environment::{Collator, Environment};

pub static FAMILY: &[&Scalar] = &[&COMPARE, &NOT_DISTINCT, &IN, &MEMBER, &EXTREME];

pub(super) static COMPARE: Scalar = Scalar {
    notation: Notation::Custom(show_comparison),
    signatures: &[],
    is_strict: true,
    can_fail: comparison_can_fail,
    is_serial: asks_host,
    shows_variants: false,
    cost: |_| SIMPLE,
    spread: |_| Spread::Unknown,
    kernel: Kernel::Plain(|call| {
        let (op, collation) = operator_of(call.func);
        Ok(Data::Bool(compare_call(op, collation, call).into()))
    }),
};

pub(super) static NOT_DISTINCT: Scalar = Scalar {
    notation: Notation::Infix("IS NOT DISTINCT FROM"),
    signatures: &[],
    is_strict: false,
    can_fail: never,
    is_serial: never,
    shows_variants: false,
    cost: |_| SIMPLE,
    spread: |_| Spread::Unknown,
    kernel: Kernel::Plain(|call| Ok(Data::Bool(not_distinct(call).into()))),
};

pub(super) static IN: Scalar = Scalar {
    notation: Notation::Custom(show_list),
    signatures: &[],
    is_strict: true,
    can_fail: never,
    is_serial: never,
    shows_variants: false,
    cost: |_| SIMPLE,
    spread: |_| Spread::Unknown,
    kernel: Kernel::Prepared(|site| {
        let members = Arc::new(Members::new(list_of(site.func)));
        Box::new(move |call: &mut Call| Ok(Data::Bool(members.test(&call.args[0]).into())))
    }),
};

pub(super) static MEMBER: Scalar = Scalar {
    notation: Notation::Infix("= ANY"),
    signatures: &[],
    is_strict: false,
    can_fail: never,
    is_serial: never,
    shows_variants: false,
    cost: |_| SIMPLE,
    spread: |_| Spread::Unknown,
    kernel: Kernel::Plain(|_| unreachable!("constant folding has made it an IN list")),
};

pub(super) static EXTREME: Scalar = Scalar {
    notation: Notation::Custom(|site, args| {
        let name = if operator_of(site.func).0 == Compare::Gt { "greatest" } else { "least" };
        format!("{name}({})", args.join(", "))
    }),
    signatures: &[],
    is_strict: false,
    can_fail: comparison_can_fail,
    is_serial: asks_host,
    shows_variants: false,
    cost: |_| SIMPLE,
    spread: |_| Spread::Unknown,
    kernel: Kernel::Plain(extreme),
};

fn compare_ints(op: Compare, a: &[i64], b: &[i64]) -> Vec<u8> {
    match op {
        Compare::Eq => simd::zip(a, b, |a, b| u8::from(a == b)),
        Compare::Ne => simd::zip(a, b, |a, b| u8::from(a != b)),
        Compare::Lt => simd::zip(a, b, |a, b| u8::from(a < b)),
        Compare::Le => simd::zip(a, b, |a, b| u8::from(a <= b)),
        Compare::Gt | Compare::Ge => compare_ints(op.flipped(), b, a),
    }
}

/// Compares decimals with one number of any scale, such as an average, by rounding that to theirs.
fn compare_with_one(op: Compare, many: &Column, one: &Column) -> Option<Vec<u8>> {
    let Data::Decimal(Decimals { units, scale, .. }) = &many.data else { return None };
    let value = (one.len() == 1 && many.len() > 1).then(|| one.numeric(0)).filter(Numeric::is_finite)?;
    let floor = value.round(*scale as i32, Rounding::Down).ok()?;
    let op = match op {
        _ if floor.compare(&value).is_eq() => op,
        Compare::Lt | Compare::Le => Compare::Le,
        Compare::Gt | Compare::Ge => Compare::Gt,
        Compare::Eq | Compare::Ne => return Some(vec![(op == Compare::Ne).into(); many.len()]),
    };
    Some(compare_ints(op, &units.values, &[floor.small_units_at(*scale)?.try_into().ok()?]))
}

fn compare_numerics(op: Compare, a: &Column, b: &Column) -> Vec<u8> {
    let (a_last, b_last) = (a.len() - 1, b.len() - 1);
    let holds = |row: usize| {
        let (i, j) = (row.min(a_last), row.min(b_last));
        let quick = a.small_numeric(i).zip(b.small_numeric(j)).and_then(|(a, b)| a.compare(b));
        op.holds(quick.unwrap_or_else(|| a.numeric(i).compare(&b.numeric(j)))).into()
    };
    (0..a_last.max(b_last) + 1).map(holds).collect()
}

#[inline(always)]
fn each_pair(a: &Texts, b: &Texts, holds: impl Fn(&[u8], &[u8]) -> bool) -> Vec<u8> {
    match (&a.codes[..], &b.codes[..]) {
        (codes, [_]) => {
            let only = b.get(0);
            a.pool.map(codes, |text| holds(text, only).into())
        }
        ([_], codes) => b.pool.map(codes, |text| holds(a.get(0), text).into()),
        (x, y) => a.pool.scattered(x).zip(b.pool.scattered(y)).map(|(x, y)| holds(x, y).into()).collect(),
    }
}

pub fn compare(op: Compare, collation: Collation, a: &Column, b: &Column, env: &dyn Environment) -> Vec<u8> {
    let a_last = a.len() - 1;
    let b_last = b.len() - 1;
    let each = |order: &dyn Fn(usize, usize) -> Ordering| -> Vec<u8> {
        (0..=a_last.max(b_last)).map(|row| op.holds(order(row.min(a_last), row.min(b_last))).into()).collect()
    };
    if let (Data::Decimal(a), Data::Decimal(b)) = (&a.data, &b.data)
        && let Some((a, b)) = a.units_at(a.scale.max(b.scale)).zip(b.units_at(a.scale.max(b.scale)))
    {
        return compare_ints(op, &a.values, &b.values);
    }
    match (&a.data, &b.data) {
        (Data::Text(a), Data::Text(b)) if matches!(op, Compare::Eq | Compare::Ne) => {
            each_pair(a, b, |a, b| same_bytes(a, b) == (op == Compare::Eq))
        }
        (Data::Text(a), Data::Text(b)) if collation == Collation::BYTES => {
            let [less, equal, greater] =
                [Ordering::Less, Ordering::Equal, Ordering::Greater].map(|order| op.holds(order));
            each_pair(a, b, |a, b| [less, equal, greater][(compare_bytes(a, b) as i8 + 1) as usize])
        }
        // The slot of a null need not hold a value of the type, which PostgreSQL must never be given.
        (Data::Text(x), Data::Text(y)) => each(&|i, j| match a.is_valid(i) && b.is_valid(j) {
            true => collate(env, collation, x.get(i), y.get(j)),
            false => Ordering::Equal,
        }),
        _ => match ordinals(a).zip(ordinals(b)) {
            Some((a, b)) => compare_ints(op, &a.values, &b.values),
            None => compare_with_one(op, a, b)
                .or_else(|| compare_with_one(op.flipped(), b, a))
                .unwrap_or_else(|| compare_numerics(op, a, b)),
        },
    }
}

fn compare_call(op: Compare, collation: Collation, call: &Call) -> Vec<u8> {
    if (call.types[0] == Type::Date) == (call.types[1] == Type::Date) {
        return compare(op, collation, &call.args[0], &call.args[1], call.env);
    }
    // A date beyond the last timestamp still comes before infinity.
    let instant = |days: i64| match calendar::infinity(days, Type::Date) {
        0 => days.saturating_mul(DAY).min(i64::MAX - 1),
        _ => days.saturating_mul(DAY),
    };
    let [a, b] = [0, 1].map(|i| {
        simd::map(&call.args[i].ints().values, |value| {
            if call.types[i] == Type::Date { instant(value) } else { value }
        })
    });
    compare_ints(op, &a, &b)
}

fn match_nulls(equal: Vec<u8>, a: &Column, b: &Column) -> Vec<u8> {
    if a.valid.is_none() && b.valid.is_none() {
        return equal;
    }
    let [a, b] = [a, b].map(|column| column.valid.as_deref().unwrap_or(&[1]));
    (0..equal.len()).map(|row| u8::from(at(a, row) == at(b, row)) & (equal[row] | (at(a, row) ^ 1))).collect()
}

pub fn equal_or_both_null(a: &Column, b: &Column, env: &dyn Environment) -> Vec<u8> {
    match_nulls(compare(Compare::Eq, Collation::BYTES, a, b, env), a, b)
}

fn not_distinct(call: &Call) -> Vec<u8> {
    match_nulls(compare_call(Compare::Eq, Collation::BYTES, call), &call.args[0], &call.args[1])
}

/// Up to this many integers are compared one after the other, which vectorizes; more are hashed.
const SHORT_LIST: usize = 8;

/// The constants of an IN list.
#[derive(Default)]
struct Members {
    ints: HashSet<i64>,
    /// Strings, and the keys of numerics.
    bytes: HashSet<Vec<u8>>,
}

/// The bytes and the length of a string of up to seven. All longer ones have one other word.
#[inline(always)]
fn short_word(text: &[u8]) -> u64 {
    if text.len() < 8 { leading_word(text) | text.len() as u64 } else { u64::MAX }
}

fn among<T: Copy + Eq>(values: &[T], members: impl Iterator<Item = T>) -> Vec<u8> {
    let mut found = vec![0; values.len()];
    members.for_each(|member| {
        simd::update(&mut found, values, |found, value| found | u8::from(value == member))
    });
    found
}

impl Members {
    pub fn new(values: &[Value]) -> Self {
        let mut members = Self::default();
        for value in values {
            match value {
                Value::Null | Value::List(_) => false,
                Value::Bool(value) => members.ints.insert((*value).into()),
                Value::Int(value) => members.ints.insert(*value),
                Value::Float(value) => members.ints.insert(float_ordinal(*value)),
                Value::Text(text) => members.bytes.insert(text.clone()),
                Value::Numeric(value) => {
                    let mut key = Vec::new();
                    value.write_key(&mut key);
                    members.bytes.insert(key)
                }
            };
        }
        members
    }

    pub fn test(&self, column: &Column) -> Vec<u8> {
        match (ordinals(column), &column.data) {
            (Some(ints), _) if self.ints.len() <= SHORT_LIST => {
                among(&ints.values, self.ints.iter().copied())
            }
            (None, Data::Text(Texts { codes, pool }))
                if self.bytes.len() <= 2 * SHORT_LIST && self.bytes.iter().all(|text| text.len() < 8) =>
            {
                among(&pool.map(codes, short_word), self.bytes.iter().map(|text| short_word(text)))
            }
            (Some(ints), _) => ints.values.iter().map(|value| self.ints.contains(value).into()).collect(),
            (None, Data::Text(texts)) => {
                (0..column.len()).map(|row| self.bytes.contains(texts.get(row)).into()).collect()
            }
            (None, _) => {
                let mut key = Vec::new();
                let found = |row| {
                    key.clear();
                    column.numeric(row).write_key(&mut key);
                    u8::from(self.bytes.contains(&key))
                };
                (0..column.len()).map(found).collect()
            }
        }
    }
}

/// GREATEST and LEAST. Among equal values the first wins.
fn extreme(call: &mut Call) -> Result<Data> {
    let (op, collation) = operator_of(call.func);
    let len = call.len();
    let mut args = std::mem::take(&mut call.args).into_iter().map(|arg| arg.stretched(len));
    let first = args.next().expect("there is an argument");
    let best = args.try_fold(first, |best, next| {
        let beats = compare(op, collation, &next, &best, call.env);
        let [own, other] = [&next, &best].map(|side| side.valid.as_deref().unwrap_or(&[1]));
        let wins =
            simd::zip(&simd::zip(&beats, other, |beats, other| beats | (other ^ 1)), own, |wins, own| {
                wins & own
            });
        if let Some(data) = blended(&wins, &next.data, &best.data) {
            let valid = best.valid.is_some().then(|| simd::zip(other, own, |a, b| a | b).into());
            return Ok(Column { data, valid });
        }
        let sources: Vec<u32> = (0..len).map(|row| (row + len * usize::from(wins[row])) as u32).collect();
        Result::<_>::Ok(Column::concat(&[&best, &next], call.ty)?.take(&sources))
    })?;
    call.valid = best.valid;
    Ok(best.data)
}

/// The order of two values in the form of text.
#[inline]
pub fn collate(env: &(impl Collator + ?Sized), collation: Collation, a: &[u8], b: &[u8]) -> Ordering {
    let (a, b) = if collation.padded { (trim_blanks(a), trim_blanks(b)) } else { (a, b) };
    match collation.host {
        Some(HostOrder { locale: Some(handle), .. }) => crate::locale::compare(handle, a, b),
        Some(order) if a != b => env.host_compare(order, a, b),
        _ => compare_bytes(a, b),
    }
}

fn operator_of(func: &Func) -> (Compare, Collation) {
    let (Func::Compare(op, collation) | Func::Extreme(op, collation)) = func else {
        unreachable!("the function compares")
    };
    (*op, *collation)
}

fn asks_host(site: &CallSite) -> bool {
    operator_of(site.func).1.is_serial()
}

/// Comparing text never fails, whereas another type's function may.
fn comparison_can_fail(site: &CallSite) -> bool {
    operator_of(site.func).1.host.is_some_and(|order| order.ty.is_some())
}

fn show_comparison(site: &CallSite, args: &[String]) -> String {
    let symbol = match operator_of(site.func).0 {
        Compare::Eq => "=",
        Compare::Ne => "<>",
        Compare::Lt => "<",
        Compare::Le => "<=",
        Compare::Gt => ">",
        Compare::Ge => ">=",
    };
    format!("({} {symbol} {})", args[0], args[1])
}

fn list_of(func: &Func) -> &[Value] {
    let Func::In(values) = func else { unreachable!("the function has a list") };
    values
}

fn show_list(site: &CallSite, args: &[String]) -> String {
    /// A longer list is cut short.
    const SHOWN: usize = 10;
    let values = list_of(site.func);
    let shown: Vec<String> = values.iter().take(SHOWN).map(|value| value.literal(site.args[0].ty)).collect();
    format!("({} IN ({}{}))", args[0], shown.join(", "), if values.len() > SHOWN { ", ..." } else { "" })
}
