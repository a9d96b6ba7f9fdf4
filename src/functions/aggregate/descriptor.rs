//! What must be said of an aggregate.

use std::borrow::Cow;

use offload_plan::{Aggregate, AggregateFunc, Result, Type};
use offload_vector::{Batch, Column};

use super::binding::AggregateSignature;
use super::groups::Groups;
use crate::environment::{Environment, Span};

/// Nanoseconds to keep a row of a holistic aggregate, sort it and go over it.
pub const KEEP_ROW: f64 = 75.0;
/// Likewise without the sort.
pub const FOLD_ROW: f64 = 15.0;

pub struct Aggregator {
    /// For EXPLAIN.
    pub name: &'static str,
    /// The aggregates of PostgreSQL's that are computed from it.
    pub signatures: &'static [AggregateSignature],
    pub empty: Empty,
    /// Whether it can raise an error of its own, other than by a total that outgrows its type.
    pub can_fail: bool,
    /// Whether the order in which rows reach it can show in its result.
    pub heeds_order: fn(&Aggregate) -> bool,
    /// Whether only the backend's thread can compute it.
    pub is_serial: fn(&Aggregate) -> bool,
    pub merging: fn(&Aggregate) -> Merging,
    /// In nanoseconds for each row, beyond those for finding its group.
    pub cost: f64,
    pub kernel: AggregateKernel,
}

/// The result over no rows.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Empty {
    Zero,
    Null,
    /// Only its kernel can tell.
    Unknown,
}

/// Whether the states of an aggregate over parts of a group can be merged, in Marple's classes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Merging {
    Associative,
    /// Each row does `S = A*S + B`, so a run of rows does too.
    LinearInState,
    Impossible(&'static str),
}

pub enum AggregateKernel {
    Running {
        start: fn(&Aggregate) -> Box<dyn Accumulator>,
        /// What combines its finished states.
        merge: fn(&Aggregate) -> AggregateFunc,
        /// Its result for each frame of a window, from its argument's values.
        over_frames: fn(&Aggregate, &Column, &[Span], &dyn Environment) -> Result<Column>,
    },
    /// Gives a result for each span.
    Holistic(fn(Lists) -> Result<Column>),
    /// Likewise. The second function gives a result for each group from rows that nobody has sorted, if it can.
    Unsorted(fn(Lists) -> Result<Column>, fn(Arrivals) -> Result<Option<Column>>),
}

/// The states of a running aggregate, one for each group.
pub trait Accumulator: Send {
    fn update(&mut self, values: &Column, groups: Groups, env: &dyn Environment) -> Result<()>;

    /// `sizes` has the count of rows in each group, if some aggregate of the grouping is a count.
    fn finish(self: Box<Self>, sizes: &Column, ty: Type) -> Result<Column>;
}

/// The rows that count for a holistic aggregate, as they came.
pub struct Arrivals<'a> {
    /// Its expressions are columns of the pieces.
    pub call: &'a Aggregate,
    pub groups: usize,
    /// Each with the groups of its rows.
    pub pieces: &'a [(Batch, Cow<'a, [u32]>)],
}

/// What a holistic aggregate is computed from.
pub struct Lists<'a> {
    pub call: &'a Aggregate,
    /// The arguments in the rows that count, in the call's order within each span.
    pub args: Batch,
    pub spans: Vec<Span>,
    /// Only for an aggregate that is linear in its state: a cache, and the order in which the rows reach it.
    pub cache: Option<(&'a mut dyn GroupCache, Vec<u32>)>,
    pub env: &'a dyn Environment,
}

/// Holds a bounded set of groups. The rows that a group gets while it is held are merged into one step.
pub trait GroupCache {
    /// Takes a row of a group, and gives the group that it evicts, if any.
    fn visit(&mut self, group: usize) -> Option<usize>;

    /// Says how many steps the rows of a partition have become. No group stays cached for the next.
    fn report(&mut self, rows: usize, steps: usize);
}
