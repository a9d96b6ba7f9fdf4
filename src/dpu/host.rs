//! What the engine asks of PostgreSQL. Every call comes on the backend's thread, and may unwind.

use std::cmp::Ordering;
use std::sync::Arc;

use offload_functions::Span;
use offload_plan::zone::Zone;
use offload_plan::{Error, Expr, HostOrder, Result, Value};
use offload_store::{Chunk, ChunkBuilder, SlotRows};
use offload_switch::{Demand, Pipeline, Profile};
use offload_vector::{Batch, Column};

fn lacking<T>() -> Result<T> {
    Err(Error::Unsupported("this needs a running query".into()))
}

pub trait Host {
    /// Called often, and never under a lock, so that interrupts are served.
    fn poll(&self) -> Result<()>;

    /// Runs `wait`, in which the backend sleeps until another thread has done something.
    fn waiting(&self, wait: &dyn Fn()) {
        wait();
    }

    fn collate(&self, order: HostOrder, a: &[u8], b: &[u8]) -> Ordering;

    /// The next rows of a heap scan that `Tables::open` named, or nothing at its end.
    fn read_heap(&self, _scan: usize) -> Result<Option<ChunkBuilder>> {
        lacking()
    }

    /// Evaluates one of the query's calls on each row. With `may_stop`, it fails with `Error::TooWide` once the
    /// results pass `COMPUTED_BYTES`.
    fn call(&self, _call: usize, _args: &Batch, _may_stop: bool) -> Result<Vec<Value>> {
        lacking()
    }

    /// Runs one of the query's aggregates over each span of rows.
    fn aggregate(&self, _call: usize, _args: &Batch, _spans: &[Span]) -> Result<Column> {
        lacking()
    }

    /// How much memory the query may hold in all, given what the cluster's other queries hold now.
    fn allowance(&self) -> usize {
        usize::MAX
    }

    /// The zone of that name, or else the session's.
    fn zone(&self, _name: Option<&[u8]>) -> Result<Arc<Zone>> {
        lacking()
    }
}

pub trait Tables: Host {
    /// Says where the rows that the query's snapshot sees in one of its tables are. It may leave out
    /// partitions that fail `predicates`, whose columns are positions in `attnums`.
    fn open(&self, table: usize, attnums: &[i16], predicates: &[Expr]) -> Result<TableRead>;

    /// Reserves room for the rest of the query, on the cluster's switch or on one of its own. Gives what was
    /// taken, or why there is no room.
    fn place_on_switch(
        &self,
        profile: &Profile,
        demand: &Demand,
        is_shared: bool,
    ) -> Result<Pipeline, String>;
}

#[derive(Debug, Default)]
pub struct TableRead {
    pub stored: Vec<StoredChunk>,
    /// The scan that gives the remaining rows, and its count of blocks.
    pub heap: Option<(usize, u64)>,
}

#[derive(Debug, Clone)]
pub struct StoredChunk {
    pub chunk: Arc<Chunk>,
    /// The position in the chunk of each column that was asked for.
    pub columns: Vec<usize>,
    /// Rows that are not to be read.
    pub skipped: SlotRows,
}

impl StoredChunk {
    pub fn whole(chunk: Arc<Chunk>, columns: Vec<usize>) -> Self {
        Self { chunk, columns, skipped: SlotRows::default() }
    }
}
