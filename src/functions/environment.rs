//! What a kernel may ask of the query that it runs in.

use std::cmp::Ordering;
use std::ops::Range;
use std::sync::Arc;

use offload_plan::zone::Zone;
use offload_plan::{Collation, Error, HostOrder, Result, Type, Value};
use offload_vector::{Batch, Column};

/// The rows of an aggregate's group or frame, which an exclusion can cut in three.
pub type Span = [Range<u32>; 3];

pub trait Collator {
    /// Only the backend's thread may ask for this.
    fn host_compare(&self, order: HostOrder, a: &[u8], b: &[u8]) -> Ordering;
}

pub trait Environment: Collator + Send + Sync {
    /// Fails if the query must stop.
    fn check(&self) -> Result<()>;

    /// The memory that one table of a thread may take without being worth it for its rows alone.
    fn spare_bytes(&self) -> usize;

    /// Integers ordered as the values of a column are.
    fn ranks(&self, column: &Column, collation: Collation) -> Result<Vec<i64>>;

    /// Has PostgreSQL evaluate one of the query's calls on each row. With `may_stop`, it fails with `Error::TooWide`
    /// once the results pass `COMPUTED_BYTES`.
    fn host_call(&self, call: usize, args: Batch, may_stop: bool) -> Result<Vec<Value>>;

    /// Has PostgreSQL run one of the query's aggregates over each span of rows.
    fn host_aggregate(&self, call: usize, args: Batch, spans: Vec<Span>) -> Result<Column>;

    /// The time zone of that name, or else the session's.
    fn zone(&self, name: Option<Vec<u8>>) -> Result<Arc<Zone>>;

    /// Says that one step of an expression has been computed on some values of a type.
    fn observe(&self, ty: Type, rows: usize);
}

/// Refuses the calls in which PostgreSQL could raise an error, for values that no row may have. The expression must not
/// ask it for comparisons either.
pub struct WithoutHost<'a>(pub &'a dyn Environment);

const NO_HOST: Error = Error::Doubt("PostgreSQL would have to evaluate it");

impl Collator for WithoutHost<'_> {
    fn host_compare(&self, order: HostOrder, a: &[u8], b: &[u8]) -> Ordering {
        self.0.host_compare(order, a, b)
    }
}

impl Environment for WithoutHost<'_> {
    fn check(&self) -> Result<()> {
        Ok(())
    }

    fn spare_bytes(&self) -> usize {
        self.0.spare_bytes()
    }

    fn ranks(&self, _: &Column, _: Collation) -> Result<Vec<i64>> {
        Err(NO_HOST)
    }

    fn host_call(&self, _: usize, _: Batch, _: bool) -> Result<Vec<Value>> {
        Err(NO_HOST)
    }

    fn host_aggregate(&self, _: usize, _: Batch, _: Vec<Span>) -> Result<Column> {
        Err(NO_HOST)
    }

    fn zone(&self, name: Option<Vec<u8>>) -> Result<Arc<Zone>> {
        if name.is_none() { self.0.zone(None) } else { Err(NO_HOST) }
    }

    fn observe(&self, _: Type, _: usize) {}
}
