//! Counts work for the model of a simulated device. Without one, each call is a single test.

use std::sync::atomic::Ordering::Relaxed;

use offload_fabric::{Device, Operation, Work};
use offload_plan::Type;
use offload_vector::Column;

use crate::StoredChunk;
use crate::parcel::Parcel;
use crate::scheduler::{Settings, Totals, Worker};

/// The least that memory gives in one access.
const GATHERED_BYTES: usize = 64;

/// What one step on a value of a type counts as.
#[inline]
pub fn operation_on(ty: Type) -> Operation {
    match ty {
        Type::Float4 | Type::Float8 => Operation::Float,
        Type::Text => Operation::Text,
        _ => Operation::Compute,
    }
}

impl Settings {
    /// Whether the scratchpad is a memory that work has to fit, rather than a cache.
    #[inline]
    pub fn is_dpu(&self) -> bool {
        self.rack.as_ref().is_some_and(|rack| rack.profile.device == Device::Dpu)
    }
}

impl Totals {
    pub(crate) fn replace_work(&self, new: &Work) -> Work {
        Work(std::array::from_fn(|at| [0, 1].map(|part| self.work[at][part].swap(new.0[at][part], Relaxed))))
    }
}

impl StoredChunk {
    /// Reading some of the `len` rows of a column: in one sweep, or one by one where that moves less.
    pub(crate) fn count_read(&self, column: usize, (rows, len): (usize, usize), worker: &Worker) {
        let bytes = self.chunk.vector_bytes(self.columns[column]) * len / self.chunk.rows();
        match rows * GATHERED_BYTES < bytes {
            true => worker.count(Operation::Gather, rows),
            false => worker.count_transfer(Operation::Sequential, len, bytes),
        }
    }
}

impl Worker<'_> {
    #[inline]
    pub fn is_counting(&self) -> bool {
        self.control.settings.rack.is_some()
    }

    #[inline]
    pub fn count(&self, operation: Operation, amount: usize) {
        self.count_calls(operation, amount, usize::from(amount > 0));
    }

    #[inline]
    fn count_calls(&self, operation: Operation, amount: usize, calls: usize) {
        if self.is_counting() {
            let [all, all_calls] = &self.control.totals.work[operation as usize];
            all.fetch_add(amount as u64, Relaxed);
            all_calls.fetch_add(calls as u64, Relaxed);
        }
    }

    /// A transfer of some rows of one column, with a descriptor for each of the device's tiles.
    pub fn count_transfer(&self, operation: Operation, rows: usize, bytes: usize) {
        if let Some(rack) = &self.control.settings.rack {
            self.count_calls(operation, bytes, rows.div_ceil(rack.profile.tile_rows as usize));
        }
    }

    #[inline]
    pub fn count_columns(&self, operation: Operation, columns: &[Column]) {
        if self.is_counting() {
            columns
                .iter()
                .for_each(|column| self.count_transfer(operation, column.len(), column.narrow_bytes()));
        }
    }

    pub fn count_parcels(&self, operation: Operation, parcels: &[Parcel]) {
        for parcel in parcels {
            match parcel {
                Parcel::Held(batch) => self.count_columns(operation, &batch.columns),
                Parcel::Spilled { rows, bytes, .. } => self.count_transfer(operation, *rows, *bytes),
            }
        }
    }

    /// One round of partitioning, which the hardware does on its own up to its fan-out.
    #[inline]
    pub fn count_round(&self, columns: &[Column], rows: usize, fan_out: usize) {
        if let Some(rack) = &self.control.settings.rack {
            self.count_columns(Operation::Partitioned, columns);
            self.count(
                Operation::Partition,
                if fan_out as f64 > rack.profile.hardware_fan_out { rows } else { 0 },
            );
        }
    }

    /// Rows that meet an operator's state. If that is too large for the scratchpad, each also goes to memory.
    #[inline]
    pub fn count_visits(&self, [visit, miss]: [Operation; 2], rows: usize, state: impl FnOnce() -> usize) {
        if self.is_counting() {
            self.count(visit, rows);
            self.count(miss, if state() > self.control.settings.scratchpad { rows } else { 0 });
        }
    }
}
