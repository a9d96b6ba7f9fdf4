//! The forms that a pruner can take.

use crate::program::Program;

pub struct Sizing<T = ()> {
    pub algorithm: String,
    pub program: Program,
    /// What the workers must know of this form.
    pub form: T,
    /// Whether it stays safe if each entry of a packet meets other registers.
    pub has_lanes: bool,
}

impl<T> Sizing<T> {
    pub fn new(algorithm: impl Into<String>, program: Program, form: T) -> Self {
        Self { algorithm: algorithm.into(), program, form, has_lanes: true }
    }

    /// Adds to the name of its algorithm.
    pub fn noting(self, note: &str) -> Self {
        Self { algorithm: self.algorithm + note, ..self }
    }

    pub fn map<U>(self, wrap: impl FnOnce(T) -> U) -> Sizing<U> {
        Sizing {
            algorithm: self.algorithm,
            program: self.program,
            form: wrap(self.form),
            has_lanes: self.has_lanes,
        }
    }
}

/// `first`, then its halves down to `least`.
pub fn halving(first: usize, least: usize) -> impl Iterator<Item = usize> {
    std::iter::successors(Some(first.max(least)), move |&size| (size > least).then(|| least.max(size / 2)))
}
