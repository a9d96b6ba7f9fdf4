//! What a kernel is given.

use std::cell::RefCell;
use std::sync::Arc;

use offload_plan::{DataError, Func, Numeric, Result, SmallNumeric, Type};
use offload_vector::{Column, Data, Flags, PoolBuilder, both_valid};
use serde::de::DeserializeOwned;

use crate::environment::Environment;
use crate::width::check_width;

/// The evaluated arguments of a function.
pub struct Call<'a> {
    pub func: &'a Func,
    pub args: Vec<Column>,
    /// Of the first and the last argument.
    pub types: [Type; 2],
    pub ty: Type,
    /// The rows whose result is not null. For a strict function, it starts as those in which no argument is.
    pub valid: Option<Flags>,
    pub env: &'a dyn Environment,
    pub(crate) absences: RefCell<Absences>,
}

/// Why a kernel gives no value for a row.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Absent {
    Null,
    /// PostgreSQL is asked, for its value or for its error. Only a kernel that is bound as partial may say this.
    Unsure,
}

pub type Answer<T> = Result<T, Absent>;

/// The rows for which a kernel has said either.
#[derive(Default)]
pub(crate) struct Absences {
    pub nulls: Vec<u32>,
    pub unsure: Vec<u32>,
}

/// A value that a kernel computes for a row, other than a string.
pub trait Output: Clone {
    const FILLER: Self;
    fn data(values: Vec<Self>) -> Data;
}

impl Output for i64 {
    const FILLER: Self = 0;
    fn data(values: Vec<Self>) -> Data {
        Data::Int(values.into())
    }
}

impl Output for f64 {
    const FILLER: Self = 0.0;
    fn data(values: Vec<Self>) -> Data {
        Data::Float(values.into())
    }
}

impl Output for bool {
    const FILLER: Self = false;
    fn data(values: Vec<Self>) -> Data {
        Data::Bool(values.into_iter().map(u8::from).collect())
    }
}

impl Output for Numeric {
    const FILLER: Self = Self::ZERO;
    fn data(values: Vec<Self>) -> Data {
        Data::numerics(values)
    }
}

impl Call<'_> {
    pub fn options<T: DeserializeOwned>(&self) -> T {
        options_of(self.func)
    }

    #[inline]
    pub fn text(&self, arg: usize, row: usize) -> &[u8] {
        self.args[arg].texts().get(self.at(arg, row))
    }

    #[inline]
    pub fn integer(&self, arg: usize, row: usize) -> i64 {
        at(&self.args[arg].ints().values, row)
    }

    #[inline]
    pub fn float(&self, arg: usize, row: usize) -> f64 {
        at(self.args[arg].floats(), row)
    }

    #[inline]
    pub fn numeric(&self, arg: usize, row: usize) -> Numeric {
        self.args[arg].numeric(self.at(arg, row))
    }

    /// Reads an argument like `numeric`, for the rows whose units fit 128 bits.
    #[inline(always)]
    pub fn small_numerics(&self, arg: usize) -> impl Fn(usize) -> Option<SmallNumeric> {
        let (column, last) = (&self.args[arg], self.args[arg].len().saturating_sub(1));
        #[inline(always)]
        move |row| column.small_numeric(row.min(last))
    }

    /// For a function that is not strict, whether an argument is not null.
    #[inline]
    pub fn has(&self, arg: usize, row: usize) -> bool {
        self.args[arg].is_valid(self.at(arg, row))
    }

    #[inline]
    fn note(&self, row: usize, absent: Absent) {
        let absences = &mut *self.absences.borrow_mut();
        match absent {
            Absent::Null => absences.nulls.push(row as u32),
            Absent::Unsure => absences.unsure.push(row as u32),
        }
    }

    /// Computes the rows that are not null one by one, where some may have no answer.
    #[inline]
    pub fn answers<T: Output>(&self, mut compute: impl FnMut(usize) -> Answer<T>) -> Result<Data> {
        let or_filler =
            |row| Ok(compute(row).inspect_err(|absent| self.note(row, *absent)).unwrap_or(T::FILLER));
        self.each(T::FILLER, or_filler).map(T::data)
    }

    /// Computes a numeric for each row that is not null: by `quick`, or if that gives nothing, by `general`.
    #[inline(always)]
    pub fn numerics(
        &self,
        mut quick: impl FnMut(usize) -> Option<SmallNumeric>,
        general: impl Fn(usize) -> Result<Numeric, DataError>,
    ) -> Result<Data, DataError> {
        let mut values: Vec<Numeric> = (0..self.len()).map(|_| Numeric::ZERO).collect();
        let mut others = Vec::new();
        for (row, value) in values.iter_mut().enumerate().filter(|(row, _)| self.is_valid(*row)) {
            match quick(row) {
                Some(small) => *value = small.into(),
                None => others.push(row),
            }
        }
        for row in others {
            offload_plan::interrupt::check();
            values[row] = general(row)?;
        }
        Ok(Data::numerics(values))
    }

    /// Like `answers` for strings, each of which is written to an empty buffer.
    #[inline]
    pub fn written(&self, mut write: impl FnMut(usize, &mut Vec<u8>) -> Answer<()>) -> Result<Data> {
        let mut out = Vec::new();
        let is_slow = self.args.iter().any(Column::may_be_wide);
        self.strings(|row, pool| {
            if is_slow {
                offload_plan::interrupt::check();
            }
            out.clear();
            match write(row, &mut out) {
                Ok(()) => {
                    check_length(out.len())?;
                    pool.extend(&out)
                }
                Err(absent) => self.note(row, absent),
            }
            Ok(())
        })
    }

    /// Builds a string for each row that is not null.
    pub fn strings(&self, mut write: impl FnMut(usize, &mut PoolBuilder) -> Result<()>) -> Result<Data> {
        let mut pool = PoolBuilder::default();
        for row in 0..self.len() {
            if self.is_valid(row) {
                check_width(pool.byte_len())?;
                write(row, &mut pool)?;
            }
            pool.push(b"");
        }
        Ok(Data::Text(Arc::new(pool.finish()?).into()))
    }

    pub(crate) fn len(&self) -> usize {
        self.args.iter().map(Column::len).max().unwrap_or(1)
    }

    /// Which row of an argument belongs to `row` of the result.
    #[inline]
    pub(crate) fn at(&self, arg: usize, row: usize) -> usize {
        if self.args[arg].len() == 1 { 0 } else { row }
    }

    #[inline]
    pub(crate) fn is_valid(&self, row: usize) -> bool {
        self.valid.as_ref().is_none_or(|valid| valid[row] != 0)
    }

    /// Computes the rows that are not null one by one, and gives the others `filler`.
    #[inline]
    pub(crate) fn each<T: Clone, E>(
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
pub(crate) fn at<T: Copy>(values: &[T], row: usize) -> T {
    values[row.min(values.len() - 1)]
}

pub fn is_true(column: &Column) -> Flags {
    both_valid(Some(column.flags()), column.valid.as_ref()).expect("the first is present")
}

/// The arguments of a function that evaluates them itself.
pub trait Arguments {
    fn count(&self) -> usize;

    fn rows(&self) -> usize;

    fn can_fail(&self, arg: usize) -> bool;

    /// Whether an argument is a column or a constant, and so costs nothing on any rows.
    fn is_at_hand(&self, arg: usize) -> bool;

    /// An argument on the rows at some positions, of which there is at least one; or on all.
    fn evaluate(&mut self, arg: usize, positions: Option<&[u32]>) -> Result<Column>;
}

pub fn options_of<T: DeserializeOwned>(func: &Func) -> T {
    let func = if let Func::Partial { native, .. } = func { native } else { func };
    let Func::Named(_, options) = func else { panic!("the function has no options") };
    postcard::from_bytes(options).expect("the options are of the type that the function was given")
}

pub(crate) fn check_length(bytes: usize) -> Result<()> {
    // PostgreSQL refuses a value of 1 GB.
    const MAX_VALUE: usize = (1 << 30) - 5;
    if bytes > MAX_VALUE {
        return Err(offload_plan::Error::Doubt("a string is longer than 1 GB"));
    }
    Ok(())
}
