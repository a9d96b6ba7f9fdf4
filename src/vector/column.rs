//! Decoded columns: immutable, cheap to clone, and in whichever form is fastest for their values.
//!
//! The slot of a null holds some harmless value: within the bounds of integers, and a valid code of
//! text. Kernels therefore compute on every slot, and consult validity only where they could fail.

use std::sync::Arc;

use arrow_buffer::ScalarBuffer;
use offload_plan::interrupt;
use offload_plan::{Numeric, Result, SmallNumeric, Type, Value, pow10};

use crate::simd::{self, gather, gather_flags, look_up};
use crate::{Numerics, Pool, PoolBuilder};

/// `Column::take` gathers this many rows without a look at interrupts, in some ten milliseconds.
const MOST_TAKEN: usize = 1 << 20;

/// In `Column::take_or_null`, the row that stands for a null.
pub const NO_ROW: u32 = u32::MAX;

/// The greatest scale of the 64-bit decimal form: up to it, the factor between two scales fits too.
pub const MAX_DECIMAL_SCALE: u32 = 18;

/// A byte for each row, 0 or 1.
pub type Flags = ScalarBuffer<u8>;

/// No value lies outside; the bounds need not be tight.
#[derive(Debug, Clone, Copy, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct Bounds {
    pub min: i64,
    pub max: i64,
}

impl Bounds {
    pub fn of(values: &[i64]) -> Self {
        let first = values.first().copied().unwrap_or(0);
        let (min, max) =
            simd::reduce(values, (first, first), |(min, max), value| (min.min(value), max.max(value)));
        Self { min, max }
    }

    pub fn union(self, other: Self) -> Self {
        Self { min: self.min.min(other.min), max: self.max.max(other.max) }
    }

    pub fn span(self) -> u64 {
        self.max.abs_diff(self.min)
    }

    pub fn magnitude(self) -> u64 {
        self.min.unsigned_abs().max(self.max.unsigned_abs())
    }

    pub fn contains(self, other: Self) -> bool {
        self.min <= other.min && other.max <= self.max
    }

    pub fn overlaps(self, other: Self) -> bool {
        self.min.max(other.min) <= self.max.min(other.max)
    }
}

#[derive(Debug, Clone)]
pub struct Ints {
    pub values: ScalarBuffer<i64>,
    pub bounds: Bounds,
}

impl From<Vec<i64>> for Ints {
    fn from(values: Vec<i64>) -> Self {
        Self { bounds: Bounds::of(&values), values: values.into() }
    }
}

impl Ints {
    fn take(&self, rows: &[u32]) -> Self {
        Self { values: gather(&self.values, rows).into(), bounds: self.bounds }
    }

    fn slice(&self, offset: usize, len: usize) -> Self {
        Self { values: self.values.slice(offset, len), bounds: self.bounds }
    }
}

/// Finite numerics as 64-bit multiples of `10^-scale`.
#[derive(Debug, Clone)]
pub struct Decimals {
    pub units: Ints,
    pub scale: u32,
    /// The display scale of each row, where they are not all `scale`. None exceeds it.
    pub shown: Option<ScalarBuffer<u8>>,
}

impl Decimals {
    #[inline]
    pub fn get(&self, row: usize) -> Numeric {
        self.small(row).into()
    }

    #[inline(always)]
    fn small(&self, row: usize) -> SmallNumeric {
        let units = self.units.values[row];
        match self.shown.as_ref().map(|shown| u32::from(shown[row])) {
            Some(shown) if shown < self.scale => {
                SmallNumeric { units: (units / 10i64.pow(self.scale - shown)).into(), scale: shown }
            }
            _ => SmallNumeric { units: units.into(), scale: self.scale },
        }
    }

    /// The units at a scale no less than the column's own, if they fit.
    pub fn units_at(&self, scale: u32) -> Option<Ints> {
        if scale == self.scale {
            return Some(self.units.clone());
        }
        let factor = i64::try_from(pow10(scale - self.scale)?).ok()?;
        let Bounds { min, max } = self.units.bounds;
        let bounds = Bounds { min: min.checked_mul(factor)?, max: max.checked_mul(factor)? };
        Some(Ints {
            values: simd::map(&self.units.values, |units| units.wrapping_mul(factor)).into(),
            bounds,
        })
    }

    pub fn shown_scales(&self) -> ScalarBuffer<u8> {
        self.shown.clone().unwrap_or_else(|| vec![self.scale as u8; self.units.values.len()].into())
    }
}

#[derive(Debug, Clone)]
pub struct Texts {
    pub codes: ScalarBuffer<u32>,
    pub pool: Arc<Pool>,
}

impl Texts {
    #[inline]
    pub fn get(&self, row: usize) -> &[u8] {
        self.pool.get(self.codes[row])
    }
}

impl From<Arc<Pool>> for Texts {
    /// Each entry once, in order.
    fn from(pool: Arc<Pool>) -> Self {
        Self { codes: (0..pool.len() as u32).collect(), pool }
    }
}

#[derive(Debug, Clone)]
pub enum Data {
    Bool(Flags),
    /// Every integral type.
    Int(Ints),
    /// Both float types; a `real` is held widened.
    Float(ScalarBuffer<f64>),
    Decimal(Decimals),
    /// Numerics that do not fit `Decimal`.
    Numeric(Numerics),
    Text(Texts),
}

impl Data {
    /// Packs into 64 bits if every value allows it.
    pub fn numerics(values: Vec<Numeric>) -> Self {
        Self::narrowed(&values).unwrap_or_else(|| Self::Numeric(values.into()))
    }

    fn narrowed(values: &[Numeric]) -> Option<Self> {
        let scale = values
            .iter()
            .try_fold(0, |most, value| Some(value.scale().max(most)).filter(|it| *it <= MAX_DECIMAL_SCALE))?;
        let mut units = vec![0; values.len()];
        for (units, value) in units.iter_mut().zip(values) {
            *units = value.small()?.units_at(scale)?.try_into().ok()?;
        }
        let mixed = values.iter().any(|value| value.scale() != scale);
        let shown = mixed.then(|| values.iter().map(|value| value.scale() as u8).collect());
        Some(Self::Decimal(Decimals { units: units.into(), scale, shown }))
    }

    /// Like `Data::Decimal` with one display scale, for a scale of any size.
    pub fn decimals(units: Ints, scale: u32) -> Self {
        if scale > MAX_DECIMAL_SCALE {
            return Self::Numeric(
                units.values.iter().map(|&units| Numeric::new(units.into(), scale)).collect(),
            );
        }
        Self::Decimal(Decimals { units, scale, shown: None })
    }
}

#[derive(Debug, Clone)]
pub struct Column {
    pub data: Data,
    /// Absent when no row is null.
    pub valid: Option<Flags>,
}

impl From<Data> for Column {
    fn from(data: Data) -> Self {
        Self { data, valid: None }
    }
}

/// The rows valid in both, where flags of length 1 stand for their value repeated.
pub fn both_valid(a: Option<&Flags>, b: Option<&Flags>) -> Option<Flags> {
    match (a, b) {
        (Some(a), Some(b)) => Some(simd::zip(a, b, |a, b| a & b).into()),
        _ => a.or(b).cloned(),
    }
}

impl Column {
    /// A column of one row.
    pub fn single(value: &Value, ty: Type) -> Self {
        Self::from_values(std::iter::once(value), ty).expect("one value fits a pool")
    }

    /// Each value is null or of type `ty`.
    pub fn from_values<'a>(values: impl Iterator<Item = &'a Value> + Clone, ty: Type) -> Result<Self> {
        let valid: Flags = values.clone().map(|value| u8::from(!matches!(value, Value::Null))).collect();
        let data = match ty {
            Type::Bool => {
                Data::Bool(values.map(|value| u8::from(matches!(value, Value::Bool(true)))).collect())
            }
            Type::Float4 | Type::Float8 => Data::Float(
                values.map(|value| if let Value::Float(value) = value { *value } else { 0.0 }).collect(),
            ),
            Type::Numeric => Data::numerics(
                values
                    .map(
                        |value| if let Value::Numeric(value) = value { value.clone() } else { Numeric::ZERO },
                    )
                    .collect(),
            ),
            Type::Text => {
                let mut pool = PoolBuilder::default();
                values
                    .for_each(|value| _ = pool.push(if let Value::Text(text) = value { text } else { b"" }));
                Data::Text(Arc::new(pool.finish()?).into())
            }
            _ => Data::Int(
                values
                    .map(|value| if let Value::Int(value) = value { *value } else { 0 })
                    .collect::<Vec<_>>()
                    .into(),
            ),
        };
        Ok(Self { data, valid: valid.contains(&0).then_some(valid) })
    }

    pub fn nulls(ty: Type, len: usize) -> Self {
        Self::single(&Value::Null, ty).stretched(len)
    }

    #[inline]
    pub fn len(&self) -> usize {
        match &self.data {
            Data::Bool(values) => values.len(),
            Data::Int(ints) | Data::Decimal(Decimals { units: ints, .. }) => ints.values.len(),
            Data::Float(values) => values.len(),
            Data::Numeric(values) => values.len(),
            Data::Text(texts) => texts.codes.len(),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    #[inline]
    pub fn is_valid(&self, row: usize) -> bool {
        self.valid.as_ref().is_none_or(|valid| valid[row] != 0)
    }

    pub fn has_nulls(&self) -> bool {
        self.valid.as_ref().is_some_and(|valid| valid.contains(&0))
    }

    pub fn value(&self, row: usize) -> Value {
        match &self.data {
            _ if !self.is_valid(row) => Value::Null,
            Data::Bool(values) => Value::Bool(values[row] != 0),
            Data::Int(ints) => Value::Int(ints.values[row]),
            Data::Float(values) => Value::Float(values[row]),
            Data::Decimal(_) | Data::Numeric(_) => Value::Numeric(self.numeric(row)),
            Data::Text(texts) => Value::Text(texts.get(row).to_vec()),
        }
    }

    #[inline]
    pub fn numeric(&self, row: usize) -> Numeric {
        match &self.data {
            Data::Decimal(decimals) => decimals.get(row),
            Data::Numeric(values) => values[row].clone(),
            _ => panic!("the column is not numeric"),
        }
    }

    /// Like `numeric`, if its units fit 128 bits.
    #[inline(always)]
    pub fn small_numeric(&self, row: usize) -> Option<SmallNumeric> {
        match &self.data {
            Data::Decimal(decimals) => Some(decimals.small(row)),
            Data::Numeric(values) => values[row].small(),
            _ => None,
        }
    }

    #[inline]
    pub fn flags(&self) -> &Flags {
        let Data::Bool(flags) = &self.data else { panic!("the column is not boolean") };
        flags
    }

    #[inline]
    pub fn ints(&self) -> &Ints {
        let Data::Int(ints) = &self.data else { panic!("the column is not integral") };
        ints
    }

    #[inline]
    pub fn floats(&self) -> &[f64] {
        let Data::Float(values) = &self.data else { panic!("the column is not of floats") };
        values
    }

    #[inline]
    pub fn texts(&self) -> &Texts {
        let Data::Text(texts) = &self.data else { panic!("the column is not of text") };
        texts
    }

    /// A sort or a window takes whole columns of any length, and must serve a cancel meanwhile. A check in `gather`
    /// itself would make TPC-H about 3% slower.
    #[cold]
    #[inline(never)]
    fn take_in_pieces(&self, rows: &[u32]) -> Self {
        let take = |rows| {
            interrupt::check();
            self.take(rows)
        };
        let pieces: Vec<Self> = rows.chunks(MOST_TAKEN / 4).map(take).collect();
        let ty = match self.data {
            Data::Bool(_) => Type::Bool,
            Data::Int(_) => Type::Int8,
            Data::Float(_) => Type::Float8,
            Data::Decimal(_) | Data::Numeric(_) => Type::Numeric,
            Data::Text(_) => Type::Text,
        };
        Self::concat(&pieces.iter().collect::<Vec<_>>(), ty).expect("the pieces share one pool")
    }

    pub fn take(&self, rows: &[u32]) -> Self {
        if rows.len() > MOST_TAKEN {
            return self.take_in_pieces(rows);
        }
        let data = match &self.data {
            Data::Bool(values) => Data::Bool(gather_flags(values, rows).into()),
            Data::Int(ints) => Data::Int(ints.take(rows)),
            Data::Float(values) => Data::Float(gather(values, rows).into()),
            Data::Decimal(Decimals { units, scale, shown }) => Data::Decimal(Decimals {
                units: units.take(rows),
                scale: *scale,
                shown: shown.as_ref().map(|shown| gather(shown, rows).into()),
            }),
            Data::Numeric(values) => values.take(rows),
            Data::Text(Texts { codes, pool }) => {
                Data::Text(Texts { codes: look_up(codes, rows).into(), pool: pool.clone() })
            }
        };
        Self { data, valid: self.valid.as_ref().map(|valid| gather_flags(valid, rows).into()) }
    }

    /// Like `take`, with a null for each `NO_ROW`.
    pub fn take_or_null(&self, rows: &[u32], ty: Type) -> Self {
        if self.is_empty() {
            return Self::nulls(ty, rows.len());
        }
        if !rows.contains(&NO_ROW) {
            return self.take(rows);
        }
        let taken = self.take(&simd::map(rows, |row| if row == NO_ROW { 0 } else { row }));
        let present: Flags = simd::map(rows, |row| u8::from(row != NO_ROW)).into();
        Self { valid: both_valid(taken.valid.as_ref(), Some(&present)), data: taken.data }
    }

    pub fn slice(&self, offset: usize, len: usize) -> Self {
        let data = match &self.data {
            Data::Bool(values) => Data::Bool(values.slice(offset, len)),
            Data::Int(ints) => Data::Int(ints.slice(offset, len)),
            Data::Float(values) => Data::Float(values.slice(offset, len)),
            Data::Decimal(Decimals { units, scale, shown }) => Data::Decimal(Decimals {
                units: units.slice(offset, len),
                scale: *scale,
                shown: shown.as_ref().map(|shown| shown.slice(offset, len)),
            }),
            Data::Numeric(values) => values.slice(offset, len),
            Data::Text(Texts { codes, pool }) => {
                Data::Text(Texts { codes: codes.slice(offset, len), pool: pool.clone() })
            }
        };
        Self { data, valid: self.valid.as_ref().map(|valid| valid.slice(offset, len)) }
    }

    /// Repeats a column of one row `len` times. A column of `len` rows stays as it is.
    pub fn stretched(self, len: usize) -> Self {
        if self.len() == len {
            return self;
        }
        let ints = |ints: &Ints| Ints { values: vec![ints.values[0]; len].into(), bounds: ints.bounds };
        let data = match &self.data {
            _ if len == 0 || len > MOST_TAKEN => return self.take(&vec![0; len]),
            Data::Int(own) => Data::Int(ints(own)),
            Data::Decimal(own @ Decimals { units, shown: None, .. }) => {
                Data::Decimal(Decimals { units: ints(units), ..own.clone() })
            }
            _ => return self.take(&vec![0; len]),
        };
        Self { data, valid: self.valid.map(|valid| vec![valid[0]; len].into()) }
    }
}
