//! Turns the work that the executor reports into the operations of a device.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};

use offload_dpu::runtime::{Buffered, Observer, Work as Report};
use offload_fabric::{Operation, Profile, Work};
use offload_plan::Type;
use offload_vector::Column;

/// The least that memory gives in one access.
const GATHERED_BYTES: usize = 64;

pub struct Counter {
    profile: Profile,
    /// The counts of a `Work`.
    work: [[AtomicU64; 2]; Operation::ALL.len()],
    pub peak_scratchpad: AtomicUsize,
}

impl Counter {
    pub fn new(profile: Profile) -> Self {
        Self { profile, work: Default::default(), peak_scratchpad: AtomicUsize::new(0) }
    }

    /// Goes on counting from `new`, and gives what it had.
    pub fn replace(&self, new: &Work) -> Work {
        Work(std::array::from_fn(|at| [0, 1].map(|part| self.work[at][part].swap(new.0[at][part], Relaxed))))
    }

    fn add(&self, operation: Operation, amount: usize, calls: usize) {
        let [all, all_calls] = &self.work[operation as usize];
        all.fetch_add(amount as u64, Relaxed);
        all_calls.fetch_add(calls as u64, Relaxed);
    }

    fn count(&self, operation: Operation, amount: usize) {
        self.add(operation, amount, usize::from(amount > 0));
    }

    /// Of some rows of one column, with a descriptor for each of the device's tiles.
    fn transfer(&self, operation: Operation, rows: usize, bytes: usize) {
        self.add(operation, bytes, rows.div_ceil(self.profile.tile_rows as usize));
    }

    fn transfer_all(&self, operation: Operation, columns: &[Column]) {
        columns.iter().for_each(|column| self.transfer(operation, column.len(), column.narrow_bytes()));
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
            Report::Read { of, bytes, .. } => self.transfer(Operation::Sequential, of, bytes),
            Report::Moved(columns) => self.transfer_all(Operation::Sequential, columns),
            Report::MovedBuffers(buffers) => {
                for buffer in buffers {
                    match buffer {
                        Buffered::Held(batch) => self.transfer_all(Operation::Sequential, &batch.columns),
                        Buffered::Spilled { rows, bytes, .. } => {
                            self.transfer(Operation::Sequential, *rows, *bytes)
                        }
                    }
                }
            }
            // The hardware does a round on its own, up to its fan-out.
            Report::Partitioned { batch, fan_out } => {
                self.transfer_all(Operation::Partitioned, &batch.columns);
                self.count(
                    Operation::Partition,
                    if fan_out as f64 > self.profile.hardware_fan_out { batch.rows } else { 0 },
                );
            }
            Report::Tasks(tasks) => self.count(Operation::Task, tasks),
            Report::Scratchpad(bytes) => _ = self.peak_scratchpad.fetch_max(bytes, Relaxed),
        }
    }
}
