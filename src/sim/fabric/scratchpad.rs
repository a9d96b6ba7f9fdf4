//! A DPU core's scratchpad, and the data movement system that fills one buffer while the core works on the other.

use std::ops::Range;

use offload_plan::{Error, Result};

/// Blocks start at a multiple of this.
const ALIGNMENT: usize = 8;

/// Hands out the memory of one task, which frees all of it when it ends.
#[derive(Debug)]
pub struct Scratchpad {
    capacity: usize,
    used: usize,
}

impl Scratchpad {
    pub fn new(capacity: usize) -> Self {
        Self { capacity, used: 0 }
    }

    pub fn used(&self) -> usize {
        self.used
    }

    pub fn free(&self) -> usize {
        self.capacity - self.used
    }

    pub fn allocate(&mut self, bytes: usize) -> Result<Range<usize>> {
        let start = self.used.next_multiple_of(ALIGNMENT);
        if bytes > self.capacity.saturating_sub(start) {
            let capacity = self.capacity;
            return Err(Error::Unsupported(format!(
                "a task needs more than the scratchpad's {capacity} bytes"
            )));
        }
        self.used = start + bytes;
        Ok(start..self.used)
    }

    pub fn allocate_pair(&mut self, bytes: usize) -> Result<[Range<usize>; 2]> {
        Ok([self.allocate(bytes)?, self.allocate(bytes)?])
    }
}

/// The times of tiles that pass through a pair of buffers.
#[derive(Debug, Clone, Copy, Default)]
pub struct DoubleBuffer {
    /// When the last transfer ended.
    moved: f64,
    /// When the core was done with the tile before the last, and with the last.
    worked: [f64; 2],
}

impl DoubleBuffer {
    /// A transfer waits for the one before it, and for its buffer. The core waits for the transfer.
    pub fn pass(&mut self, transfer: f64, work: f64) {
        self.moved = self.moved.max(self.worked[0]) + transfer;
        self.worked = [self.worked[1], self.worked[1].max(self.moved) + work];
    }

    pub fn seconds(&self) -> f64 {
        self.worked[1]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn blocks_never_overlap_or_pass_the_end() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..200 {
            let (mut scratchpad, mut end) = (Scratchpad::new(32 << 10), 0);
            loop {
                let bytes = random.usize(1..5000);
                let Ok(block) = scratchpad.allocate(bytes) else {
                    break assert!(end + bytes + ALIGNMENT > 32 << 10);
                };
                assert!(block.start >= end && block.end <= 32 << 10 && block.len() == bytes);
                end = block.end;
            }
        }
    }

    #[test]
    fn only_neighbouring_tiles_overlap() {
        let seconds = |tiles: &[(f64, f64)]| {
            let mut buffers = DoubleBuffer::default();
            tiles.iter().for_each(|(transfer, work)| buffers.pass(*transfer, *work));
            buffers.seconds()
        };
        assert_eq!(seconds(&[(1.0, 3.0); 10]), 31.0);
        assert_eq!(seconds(&[(3.0, 1.0), (1.0, 3.0)].repeat(5)), 23.0);
        assert!(seconds(&[[(3.0, 1.0); 5], [(1.0, 3.0); 5]].concat()) > 30.0);
    }
}
