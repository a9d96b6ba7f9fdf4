//! LIMIT and OFFSET over a stream, which stops reading its input as soon as it can.

use offload_plan::{DataError, Result, Value};
use offload_vector::Batch;

use crate::runtime::Buffered;

/// The rows still to skip, and then to keep.
#[derive(Debug, Clone, Copy)]
pub struct Slice {
    pub offset: usize,
    pub count: usize,
}

impl Slice {
    pub const ALL: Self = Self { offset: 0, count: usize::MAX };

    pub fn new(count: &Value, offset: &Value) -> Result<Self> {
        let number = |value: &Value, absent: usize, negative: DataError| match value {
            Value::Int(number) => usize::try_from(*number).map_err(|_| negative),
            _ => Ok(absent),
        };
        let offset = number(offset, 0, DataError::NegativeOffset)?;
        Ok(Self { offset, count: number(count, usize::MAX, DataError::NegativeLimit)? })
    }

    /// How many input rows are needed.
    pub fn end(self) -> usize {
        if self.count == 0 { 0 } else { self.offset.saturating_add(self.count) }
    }

    pub fn of(mut self, buffers: Vec<Buffered>) -> Result<Vec<Buffered>> {
        let mut inside = Vec::new();
        for buffer in buffers {
            if self.offset == 0 && buffer.rows() <= self.count {
                self.count -= buffer.rows();
                inside.push(buffer);
            } else if self.count > 0 {
                inside.extend(self.advance(&buffer.load()?).map(Buffered::Held));
            }
        }
        Ok(inside)
    }

    /// The part of the next batch that is inside the slice.
    pub fn advance(&mut self, batch: &Batch) -> Option<Batch> {
        let skipped = self.offset.min(batch.rows);
        let kept = self.count.min(batch.rows - skipped);
        *self = Self { offset: self.offset - skipped, count: self.count - kept };
        (kept > 0).then(|| batch.slice(skipped, kept))
    }
}
