//! Turns the work that the executor reports into the operations of a device.

use std::sync::Mutex;

use offload_dpu::runtime::{Buffered, Observer, Work as Report, lock};
use offload_fabric::{Operation, Profile, Scratchpad, Work};
use offload_plan::{Error, Result, Type};
use offload_vector::Column;

/// The least that memory gives in one access.
const GATHERED_BYTES: usize = 64;

pub struct Counter {
    profile: Profile,
    counts: Mutex<Counts>,
}

#[derive(Default)]
struct Counts {
    work: Work,
    peak_scratchpad: usize,
    refusal: Option<Error>,
}

impl Counter {
    pub fn new(profile: Profile) -> Self {
        Self { profile, counts: Mutex::default() }
    }

    /// Goes on counting from `new`, and gives what it had. Fails if the scratchpad has refused a task meanwhile.
    pub fn replace(&self, new: Work) -> Result<Work> {
        let mut counts = lock(&self.counts);
        counts.refusal.take().map_or(Ok(std::mem::replace(&mut counts.work, new)), Err)
    }

    pub fn peak_scratchpad(&self) -> usize {
        lock(&self.counts).peak_scratchpad
    }

    /// Gives one task a core's scratchpad.
    fn allocate(&self, state: usize, vectors: usize, vector_bytes: usize) {
        let mut scratchpad = Scratchpad::new(self.profile.scratchpad as usize);
        let buffers = (0..vectors).try_for_each(|_| scratchpad.allocate_pair(vector_bytes).map(drop));
        let refusal = buffers.and_then(|()| scratchpad.allocate(state)).err();
        let mut counts = lock(&self.counts);
        counts.peak_scratchpad = counts.peak_scratchpad.max(scratchpad.used());
        counts.refusal = counts.refusal.take().or(refusal);
    }

    fn count(&self, operation: Operation, amount: usize) {
        lock(&self.counts).work.add(operation, amount, usize::from(amount > 0));
    }

    fn transfer(&self, rows: usize, bytes: usize) {
        lock(&self.counts).work.transfer(Operation::Sequential, rows, bytes, &self.profile);
    }

    fn transfer_all(&self, columns: &[Column]) {
        columns.iter().for_each(|column| self.transfer(column.len(), column.narrow_bytes()));
    }

    /// Rows that meet a table. If that is too large for the scratchpad, each also goes to memory.
    fn visit(&self, visit: Operation, miss: Operation, rows: usize, table_bytes: usize) {
        self.count(visit, rows);
        self.count(miss, if table_bytes > self.profile.scratchpad as usize { rows } else { 0 });
    }
}

impl Observer for Counter {
    fn observe(&self, report: Report) {
        match report {
            Report::Filtered(rows) => self.count(Operation::Filter, rows),
            Report::Computed(Type::Float4 | Type::Float8, rows) => self.count(Operation::Float, rows),
            Report::Computed(Type::Text, rows) => self.count(Operation::Text, rows),
            Report::Computed(_, rows) => self.count(Operation::Compute, rows),
            Report::Sorted(rows) => self.count(Operation::Sort, rows),
            Report::HostCalls(rows) => self.count(Operation::Host, rows),
            Report::Built { rows, table_bytes } => {
                self.visit(Operation::Build, Operation::Scatter, rows, table_bytes)
            }
            Report::Probed { rows, table_bytes } => {
                self.visit(Operation::Probe, Operation::Gather, rows, table_bytes)
            }
            Report::Grouped { rows, table_bytes } => {
                self.visit(Operation::Group, Operation::Scatter, rows, table_bytes)
            }
            // One by one where that moves less than a sweep.
            Report::Read { rows, bytes, .. } if rows * GATHERED_BYTES < bytes => {
                self.count(Operation::Gather, rows)
            }
            Report::Read { of, bytes, .. } => self.transfer(of, bytes),
            Report::Moved(columns) => self.transfer_all(columns),
            Report::MovedBuffers(buffers) => {
                for buffer in buffers {
                    match buffer {
                        Buffered::Held(batch) => self.transfer_all(&batch.columns),
                        Buffered::Spilled { rows, bytes, .. } => self.transfer(*rows, *bytes),
                    }
                }
            }
            Report::Partitioned { batch, fan_out } => {
                let columns: Vec<usize> = batch.columns.iter().map(Column::narrow_bytes).collect();
                lock(&self.counts).work.partition(batch.rows, &columns, fan_out, &self.profile);
            }
            Report::Tasks(tasks) => self.count(Operation::Task, tasks),
            Report::Scratchpad { state, vectors, vector_bytes } => {
                self.allocate(state, vectors, vector_bytes)
            }
            Report::EndOfTile => lock(&self.counts).work.end_tiles(&self.profile),
        }
    }
}
