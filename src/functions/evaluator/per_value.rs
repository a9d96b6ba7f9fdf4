//! Evaluates a costly expression of one integral column once for each value, while the values are few and close together,
//! as dates are. The expression may be one that can fail: only a value that some row has can raise its error.

use offload_plan::{Arith, ColumnId, Expr, Func, Result, Type};
use offload_vector::{Batch, Bounds, Column, Data, Decimals, NO_ROW, select_rows, simd};

use super::node::Node;
use crate::environment::{Environment, WithoutHost};
use crate::scalar::Properties;
use crate::width::COMPUTED_BYTES;

/// The values must lie this close together: 45 years of dates.
const MAX_SPAN: u64 = 1 << 14;
/// After so many values, it goes on only while they repeat.
const TRIAL_VALUES: usize = 8192;
const ROWS_PER_VALUE: usize = 3;
/// Rows in the order of their dates bring a new one with nearly every batch. So after a few such batches, this many days
/// on either side are evaluated ahead, if they are within some millennia.
const MISSES_BEFORE_GUESSING: usize = 2;
const DAYS_AHEAD: i64 = 192;
const ORDINARY_DAYS: Bounds = Bounds { min: -700_000, max: 700_000 };
/// Values this close together are checked for having all the same result.
const NARROW_SPAN: u64 = 32;

#[derive(Clone)]
pub struct PerValue {
    pub column: usize,
    /// Over a batch of that column alone.
    inner: Node,
    ty: Type,
    /// The values that have a place.
    range: Option<Bounds>,
    /// For a null and then for each of those, its row in `results`.
    places: Vec<u32>,
    results: Column,
    rows_seen: usize,
    values_seen: usize,
    /// The batches that had a new value.
    misses: usize,
    /// Whether the values are dates, and no guess has failed.
    may_guess: bool,
}

/// The column that a costly expression uses, if it uses just one and that is a date or an integer.
pub fn only_integral_column(expr: &Expr) -> Option<(ColumnId, Type)> {
    let mut found = None;
    let mut is_costly = false;
    let has_other = expr.contains(&mut |part| {
        is_costly |= matches!(
            part.as_call(),
            Some((
                Func::Named(..)
                    | Func::Partial { .. }
                    | Func::Host { .. }
                    | Func::Arith(Arith::Divide | Arith::Modulo),
                _
            ))
        );
        part.as_column().is_some_and(|id| {
            *found.get_or_insert((id, part.ty)) != (id, part.ty)
                || !matches!(part.ty, Type::Date | Type::Int2 | Type::Int4 | Type::Int8)
        })
    });
    found.filter(|_| is_costly && !has_other)
}

impl PerValue {
    /// `column` is the only one that `expr` uses.
    pub fn new(expr: &Expr, column: ColumnId, column_type: Type) -> Self {
        let mut inner = expr.clone();
        inner.rename(&|_| Some(ColumnId(0)));
        Self {
            column: column.0 as usize,
            inner: Node::new(&inner, false),
            ty: expr.ty,
            range: None,
            places: Vec::new(),
            results: Column::nulls(expr.ty, 0),
            rows_seen: 0,
            values_seen: 0,
            misses: 0,
            may_guess: column_type == Type::Date && !expr.is_serial(),
        }
    }

    /// Makes places for some values, and gives the least that has one.
    fn cover(&mut self, bounds: Bounds) -> i64 {
        match self.range {
            Some(range) if range.contains(bounds) => {}
            Some(range) if range.union(bounds).span() < MAX_SPAN => {
                let both = range.union(bounds);
                self.places.splice(1..1, std::iter::repeat_n(NO_ROW, range.min.abs_diff(both.min) as usize));
                self.places.resize(both.span() as usize + 2, NO_ROW);
                self.range = Some(both);
            }
            _ => {
                self.places = vec![NO_ROW; bounds.span() as usize + 2];
                self.results = Column::nulls(self.ty, 0);
                self.range = Some(bounds);
            }
        }
        self.range.map_or(bounds.min, |range| range.min)
    }

    pub fn evaluate(&mut self, env: &dyn Environment, input: Column) -> Result<Column> {
        let batch = Batch { rows: input.len(), columns: vec![input] };
        let (ints, valid) = (batch.columns[0].ints(), &batch.columns[0].valid);
        let repeats = self.values_seen < TRIAL_VALUES || ROWS_PER_VALUE * self.values_seen < self.rows_seen;
        if !repeats || ints.bounds.span() >= MAX_SPAN {
            return self.inner.evaluate(env, &batch, None);
        }
        self.rows_seen += batch.rows;
        if self.may_guess
            && self.misses >= MISSES_BEFORE_GUESSING
            && self.places_of(ints.bounds).contains(&NO_ROW)
        {
            self.may_guess = self.guess_around(env, ints.bounds).is_some();
        }
        if let Some(result) = valid.is_none().then(|| self.shared_result(ints.bounds)).flatten() {
            return Ok(result);
        }
        let first = self.cover(ints.bounds);
        let mut slots = simd::map(&ints.values, |value| value.wrapping_sub(first) as u32 + 1);
        if let Some(valid) = valid {
            simd::update(&mut slots, valid, |slot, valid| slot * u32::from(valid));
        }
        let mut rows = simd::gather(&self.places, &slots);
        if simd::reduce(&rows, 0, u32::max) == NO_ROW {
            self.misses += 1;
            self.add(env, &batch, &slots).inspect_err(|_| self.range = None)?;
            rows = simd::gather(&self.places, &slots);
        }
        let mut result = self.results.take(&rows);
        result.valid = result.valid.filter(|valid| valid.contains(&0));
        if self.results.may_be_wide() && self.results.bytes() > COMPUTED_BYTES {
            (self.range, self.results) = (None, Column::nulls(self.ty, 0));
        }
        Ok(result)
    }

    /// Evaluates the first row of each value that has no result yet.
    fn add(&mut self, env: &dyn Environment, batch: &Batch, slots: &[u32]) -> Result<()> {
        let mut next = self.results.len() as u32;
        let new = select_rows(0..batch.rows as u32, |row| {
            let place = &mut self.places[slots[row] as usize];
            let is_new = *place == NO_ROW;
            *place = if is_new { next } else { *place };
            next += u32::from(is_new);
            is_new
        });
        let more = self.inner.evaluate(env, &batch.clone().take(&new), None)?;
        self.append(more.stretched(new.len()))
    }

    fn append(&mut self, more: Column) -> Result<()> {
        self.values_seen += more.len();
        self.results =
            if self.results.is_empty() { more } else { Column::concat(&[&self.results, &more], self.ty)? };
        Ok(())
    }

    /// Those of all values within some bounds. Outside the range, it is one that has no result.
    fn places_of(&self, bounds: Bounds) -> &[u32] {
        match self.range.filter(|range| range.contains(bounds)) {
            Some(range) => {
                &self.places[1 + bounds.min.abs_diff(range.min) as usize..][..=bounds.span() as usize]
            }
            None => &[NO_ROW],
        }
    }

    /// The one result of all values within some bounds, if it is known, as the month of a few days mostly is.
    fn shared_result(&self, bounds: Bounds) -> Option<Column> {
        let rows = Some(self.places_of(bounds))
            .filter(|rows| bounds.span() < NARROW_SPAN && !rows.contains(&NO_ROW))?;
        let mut results = self.results.take(rows);
        let is_shared = match &mut results.data {
            Data::Int(ints) | Data::Decimal(Decimals { units: ints, shown: None, .. }) => {
                ints.bounds = Bounds::of(&ints.values);
                ints.bounds.span() == 0
            }
            Data::Text(texts) => (1..rows.len()).all(|row| texts.get(row) == texts.get(0)),
            _ => false,
        };
        (is_shared && !results.has_nulls()).then(|| Column { valid: None, ..results.slice(0, 1) })
    }

    /// Evaluates the days around some, which no row may have. So an error only ends the guessing.
    fn guess_around(&mut self, env: &dyn Environment, near: Bounds) -> Option<()> {
        ORDINARY_DAYS.contains(near).then_some(())?;
        let around = Bounds { min: near.min - DAYS_AHEAD, max: near.max + DAYS_AHEAD };
        let first = self.cover(around);
        let slot = |day: i64| (day - first) as usize + 1;
        let days: Vec<i64> =
            (around.min..=around.max).filter(|day| self.places[slot(*day)] == NO_ROW).collect();
        let batch = Batch { rows: days.len(), columns: vec![Data::Int(days.clone().into()).into()] };
        // An error may leave a kernel's state half done.
        let more = self.inner.clone().evaluate(&WithoutHost(env), &batch, None).ok()?.stretched(batch.rows);
        let known = self.results.len() as u32;
        (!more.may_be_wide()).then(|| self.append(more))?.ok()?;
        days.into_iter().zip(known..).for_each(|(day, row)| self.places[slot(day)] = row);
        Some(())
    }
}
