//! Merges runs of partial results, in partitions that fit the scratchpad.

use offload_plan::Result;
use offload_vector::hash::crc_rows;
use offload_vector::{Batch, Bounds, Column, Data, simd};

use super::table::{Aggregation, Layout, Table};
use crate::operators::partition::PartitionMap;
use crate::runtime::{Work, threads_for};

/// A merge is split so that each partition has a row for about this many bytes of scratchpad.
const SCRATCHPAD_FOR_ROW: usize = 64;
const MAX_PARTITIONS: usize = 256;
/// Integer keys with at most this much range for each row are partitioned by range, which keeps them dense.
const RANGE_PER_ROW: u64 = 64;

/// Combines runs into batches in which each key appears once.
pub fn merge(layout: &Layout, runs: Vec<Batch>, has_repeats: bool, with: &Aggregation) -> Result<Vec<Batch>> {
    let is_merged = |runs: &[Batch]| runs.len() <= usize::from(!has_repeats);
    if is_merged(&runs) {
        return Ok(runs);
    }
    let merging = layout.merger();
    let types = layout.output_types();
    let combine = |parts: &[Batch]| Table::group(&merging, with.threads.concat(parts, &types)?, with);
    let rows: usize = runs.iter().map(|run| run.rows).sum();
    let partitions = rows
        .div_ceil(with.memory.scratchpad.bytes / SCRATCHPAD_FOR_ROW)
        .next_power_of_two()
        .min(MAX_PARTITIONS);
    if partitions == 1 || layout.keys.is_empty() || layout.is_serial() {
        return Ok(vec![combine(&runs)?]);
    }

    let first_key = |run: &Batch| match &run.columns[0] {
        Column { data: Data::Int(ints), valid: None } => Some(ints.bounds),
        _ => None,
    };
    let range = runs.iter().map(first_key).reduce(|a, b| Some(a?.union(b?))).flatten();
    let range =
        range.filter(|range| (64 * partitions as u64..RANGE_PER_ROW * rows as u64).contains(&range.span()));
    let threads = threads_for(rows);
    let pieces = with.threads.map(threads, runs, |run| {
        with.observer.report(|| Work::Partitioned { batch: &run, fan_out: partitions });
        Ok(partition(run, layout.keys.len(), partitions, range))
    })?;
    let merged = with.threads.map(threads, (0..partitions).collect(), |partition| {
        let parts: Vec<Batch> = pieces.iter().filter_map(|pieces| pieces[partition].clone()).collect();
        if is_merged(&parts) { Ok(parts.into_iter().next()) } else { combine(&parts).map(Some) }
    })?;
    Ok(merged.into_iter().flatten().collect())
}

/// Splits a run by the range of its first key if that is given, and by the hash of its keys if not.
fn partition(run: Batch, keys: usize, partitions: usize, range: Option<Bounds>) -> Vec<Option<Batch>> {
    let targets: Vec<u8> = match range {
        Some(range) => {
            let shift = (u64::BITS - range.span().leading_zeros()).saturating_sub(partitions.ilog2());
            simd::map(&run.columns[0].ints().values, |key| (key.wrapping_sub(range.min) >> shift) as u8)
        }
        None => simd::map(&crc_rows(&run.columns[..keys], run.rows), |crc| {
            (crc >> (32 - partitions.ilog2())) as u8
        }),
    };
    // Clustered input leaves a run in order, and then its pieces are slices.
    if targets.is_sorted() {
        let start = |partition: usize| targets.partition_point(|&target| usize::from(target) < partition);
        let piece = |partition| (start(partition), start(partition + 1) - start(partition));
        return (0..partitions)
            .map(piece)
            .map(|(first, rows)| (rows > 0).then(|| run.slice(first, rows)))
            .collect();
    }
    let pieces = PartitionMap::new(&targets).apply(run.columns, partitions);
    pieces.into_iter().map(|piece| (piece.rows > 0).then_some(piece)).collect()
}
