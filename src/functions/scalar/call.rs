//! What a kernel is given.

use std::sync::Arc;

use offload_plan::{Func, Result, Type};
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

    /// An argument on the rows at some positions, of which there is at least one; or on all.
    fn evaluate(&mut self, arg: usize, positions: Option<&[u32]>) -> Result<Column>;
}

pub fn options_of<T: DeserializeOwned>(func: &Func) -> T {
    let Func::Named(_, options) = func else { panic!("the function has no options") };
    postcard::from_bytes(options).expect("the options are of the type that the function was given")
}
