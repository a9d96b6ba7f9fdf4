//! The hybrid join: which partitions of a build side go to an accelerator with bounded memory.

/// About this many partitions fill the accelerator, so that little of its memory is left unused.
const RESIDENT_PARTITIONS: f64 = 16.0;
const MAX_PARTITIONS: usize = 256;

/// The partitions for a node whose tables would take `bytes` in all.
pub fn hybrid_fan_out(bytes: f64, memory: f64) -> usize {
    ((RESIDENT_PARTITIONS * (bytes / memory).max(1.0)) as usize).min(MAX_PARTITIONS).next_power_of_two()
}

/// From the bytes of each partition's table, whether it goes to the accelerator. The largest are placed first.
pub fn partitions_that_fit(histogram: &[f64], mut memory: f64) -> Vec<bool> {
    let (mut fits, mut order): (_, Vec<usize>) =
        (vec![false; histogram.len()], (0..histogram.len()).collect());
    order.sort_by(|a, b| histogram[*b].total_cmp(&histogram[*a]));
    for partition in order {
        fits[partition] = histogram[partition] <= memory;
        memory -= if fits[partition] { histogram[partition] } else { 0.0 };
    }
    fits
}
