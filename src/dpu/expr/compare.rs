//! Comparisons and IN lists. They give a flag for every row, and leave nulls to the caller.

use std::cmp::Ordering;

use hashbrown::HashSet;
use offload_plan::calendar::{self, DAY};
use offload_plan::{Collation, Compare, Type, Value};
use offload_vector::hash::{float_ordinal, ordinals};
use offload_vector::{Column, Data, simd};

use super::{Call, at};
use crate::scheduler::Worker;

fn compare_ints(op: Compare, a: &[i64], b: &[i64]) -> Vec<u8> {
    match op {
        Compare::Eq => simd::zip(a, b, |a, b| u8::from(a == b)),
        Compare::Ne => simd::zip(a, b, |a, b| u8::from(a != b)),
        Compare::Lt => simd::zip(a, b, |a, b| u8::from(a < b)),
        Compare::Le => simd::zip(a, b, |a, b| u8::from(a <= b)),
        Compare::Gt | Compare::Ge => compare_ints(op.flipped(), b, a),
    }
}

pub fn compare(op: Compare, collation: Collation, a: &Column, b: &Column, worker: &Worker) -> Vec<u8> {
    let (a_last, b_last) = (a.len() - 1, b.len() - 1);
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
            simd::zip(&a.codes, &b.codes, |i, j| {
                u8::from((a.pool.get(i) == b.pool.get(j)) == (op == Compare::Eq))
            })
        }
        // The slot of a null need not hold a value of the type, which PostgreSQL must never be given.
        (Data::Text(x), Data::Text(y)) => each(&|i, j| match a.is_valid(i) && b.is_valid(j) {
            true => worker.collate(collation, x.get(i), y.get(j)),
            false => Ordering::Equal,
        }),
        _ => match ordinals(a).zip(ordinals(b)) {
            Some((a, b)) => compare_ints(op, &a.values, &b.values),
            None => each(&|i, j| a.numeric(i).compare(&b.numeric(j))),
        },
    }
}

pub(super) fn compare_call(op: Compare, collation: Collation, call: &Call, worker: &Worker) -> Vec<u8> {
    if (call.types[0] == Type::Date) == (call.types[1] == Type::Date) {
        return compare(op, collation, &call.args[0], &call.args[1], worker);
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

pub fn equal_or_both_null(a: &Column, b: &Column, worker: &Worker) -> Vec<u8> {
    match_nulls(compare(Compare::Eq, Collation::BYTES, a, b, worker), a, b)
}

pub(super) fn not_distinct(call: &Call, worker: &Worker) -> Vec<u8> {
    match_nulls(compare_call(Compare::Eq, Collation::BYTES, call, worker), &call.args[0], &call.args[1])
}

/// Up to this many integers are compared one after the other, which vectorizes; more are hashed.
const SHORT_LIST: usize = 8;

/// The constants of an IN list.
#[derive(Default)]
pub(super) struct Members {
    ints: HashSet<i64>,
    /// Strings, and the keys of numerics.
    bytes: HashSet<Vec<u8>>,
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
                let mut found = vec![0; ints.values.len()];
                for &member in &self.ints {
                    simd::update(&mut found, &ints.values, |found, value| found | u8::from(value == member));
                }
                found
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
