//! Merges runs of partial results, in partitions that fit the scratchpad.

use std::sync::Arc;

use offload_plan::{Result, Type};
use offload_vector::hash::crc_rows;
use offload_vector::{Batch, Bounds, Column, Data, flagged_rows, simd};

use super::table::{Aggregation, Layout, Table};
use crate::operators::partition::PartitionMap;
use crate::runtime::{Work, threads_for};

/// A merge is split so that each partition has a row for about this many bytes of scratchpad.
const SCRATCHPAD_FOR_ROW: usize = 64;
const MAX_PARTITIONS: usize = 256;
/// No partition of a sample of this many rows may have more than one in so many.
const SAMPLE_ROWS: usize = 1024;
const FAIR_PARTS: usize = 32;
const PIECE_ROWS: usize = 64;
/// Integer keys with at most this much range for each row are partitioned by range, which keeps them dense.
const RANGE_PER_ROW: u64 = 64;

/// Combines runs into batches in which each key appears once.
pub fn merge(layout: &Layout, runs: Vec<Batch>, has_repeats: bool, with: &Aggregation) -> Result<Vec<Batch>> {
    merge_by(layout.keys.len(), layout, runs, has_repeats, with)
}

/// Like `merge`. Rows that agree in so many `leading` keys also end up in one batch.
pub fn merge_by(
    leading: usize,
    layout: &Layout,
    runs: Vec<Batch>,
    has_repeats: bool,
    with: &Aggregation,
) -> Result<Vec<Batch>> {
    if has_repeats || runs.len() < 2 || !layout.keys.first().is_some_and(|key| key.is_integral()) {
        return merge_all(leading, layout, runs, has_repeats, with);
    }
    let (mut done, rest) = set_apart(runs, with)?;
    done.extend(merge_all(leading, layout, rest, has_repeats, with)?);
    Ok(done)
}

/// Whether a sample shows that so many `leading` keys would alone divide the runs into partitions of a fair size.
pub fn divides_evenly(runs: &[Batch], leading: usize) -> bool {
    let mut counts = [0; MAX_PARTITIONS];
    let step = runs.iter().map(|run| run.rows).sum::<usize>() / SAMPLE_ROWS + 1;
    for run in runs {
        let rows: Vec<u32> = (0..run.rows as u32).step_by(step).collect();
        let keys: Vec<Column> = run.columns[..leading].iter().map(|key| key.take(&rows)).collect();
        crc_rows(&keys, rows.len()).iter().for_each(|crc| counts[*crc as usize % MAX_PARTITIONS] += 1);
    }
    let sampled: usize = counts.iter().sum();
    counts.iter().all(|count| FAIR_PARTS * count <= sampled)
}

/// Divides runs into the rows whose first key no other run can have, and the rest. With clustered keys, as for the lines
/// of each order, the rest is little.
fn set_apart(mut runs: Vec<Batch>, with: &Aggregation) -> Result<(Vec<Batch>, Vec<Batch>)> {
    let bounds = |run: &Batch| run.columns[0].ints().bounds;
    let threads = threads_for(runs.iter().map(|run| run.rows).sum());
    let tighten = |mut run: Batch| {
        let Data::Int(ints) = &mut run.columns[0].data else { unreachable!("the key is an integer") };
        ints.bounds = Bounds::of(&ints.values);
        Ok(run)
    };
    runs = with.threads.map(threads, runs, tighten)?;
    runs.sort_by_key(|run| bounds(run).min);
    // For each run, the keys above all earlier runs and below the next, if they are most of its range.
    let mut reached = None::<i64>;
    let own = |at: usize| {
        let all = bounds(&runs[at]);
        let earlier = reached;
        reached = reached.max(Some(all.max));
        let min = earlier.map_or(Some(all.min), |reached| reached.checked_add(1))?.max(all.min);
        let max =
            runs.get(at + 1).map_or(Some(all.max), |next| bounds(next).min.checked_sub(1))?.min(all.max);
        (min <= max && max.abs_diff(min) > all.span() / 2).then_some(Bounds { min, max })
    };
    let owns: Vec<Option<Bounds>> = (0..runs.len()).map(own).collect();
    if owns.iter().all(Option::is_none) {
        return Ok((Vec::new(), runs));
    }
    let divide = |(run, own): (Batch, Option<Bounds>)| {
        let Some(Bounds { min, max }) = own else { return Ok([None, Some(run)]) };
        let key = &run.columns[0];
        let is_own = |value, valid: u8| u8::from((min <= value) & (value <= max)) & valid;
        let flags = simd::zip(&key.ints().values, key.valid.as_deref().unwrap_or(&[1]), is_own);
        let part = |wanted| match flagged_rows(&flags, wanted)[..] {
            [] => None,
            ref rows @ [first, .., last] if (last - first) as usize == rows.len() - 1 => {
                Some(run.slice(first as usize, rows.len()))
            }
            ref rows => Some(run.take(rows)),
        };
        Ok([true, false].map(part))
    };
    let parts = with.threads.map(threads, runs.into_iter().zip(owns).collect(), divide)?;
    let (apart, rest): (Vec<_>, Vec<_>) = parts.into_iter().map(<(_, _)>::from).unzip();
    Ok((apart.into_iter().flatten().collect(), rest.into_iter().flatten().collect()))
}

fn merge_all(
    leading: usize,
    layout: &Layout,
    runs: Vec<Batch>,
    has_repeats: bool,
    with: &Aggregation,
) -> Result<Vec<Batch>> {
    let is_merged = |runs: &[Batch], has_repeats: bool| runs.len() <= usize::from(!has_repeats);
    if is_merged(&runs, has_repeats) {
        return Ok(runs);
    }
    let merging = layout.merger();
    let types = layout.output_types();
    let combine = |parts: &[Batch]| {
        let rows = Batch::check_rows(parts.iter().map(|part| part.rows).sum())?;
        let column = |(at, ty): (usize, &Type)| match *ty == Type::Text && at < layout.keys.len() {
            true => Column::concat_distinct(&parts.iter().map(|part| &part.columns[at]).collect::<Vec<_>>()),
            false => Batch::concat_column(parts, at, *ty),
        };
        let columns = with.threads.map(threads_for(rows), types.iter().enumerate().collect(), column)?;
        Table::group(&merging, Batch { rows, columns }, with)
    };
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
    let has_one_dictionary = |key: usize| {
        let pool = |run: usize| &runs[run].columns[key].texts().pool;
        layout.keys[key] == Type::Text
            && pool(0).is_distinct()
            && (1..runs.len()).all(|run| Arc::ptr_eq(pool(0), pool(run)))
    };
    let are_coded: Vec<bool> = (0..layout.keys.len()).map(has_one_dictionary).collect();
    // Short runs are put together first, since each piece has a cost of its own.
    let mut stretches = Vec::<(usize, Vec<Batch>)>::new();
    for run in runs {
        match stretches.last_mut().filter(|(rows, _)| rows + run.rows <= PIECE_ROWS * partitions) {
            Some((rows, parts)) => {
                *rows += run.rows;
                parts.push(run);
            }
            None => stretches.push((run.rows, vec![run])),
        }
    }
    let has_repeats = has_repeats || stretches.iter().any(|(_, parts)| parts.len() > 1);
    let pieces = with.threads.map(threads, stretches, |(_, parts)| {
        let run = Batch::concat(&parts, &types)?;
        with.observer.report(|| Work::Partitioned { batch: &run, fan_out: partitions });
        partition(run, leading, &are_coded, partitions, range)
    })?;
    // Each partition takes its own pieces, and frees them while they are in its cache.
    let mut shares = vec![Vec::new(); partitions];
    for (share, piece) in pieces.into_iter().flat_map(|pieces| pieces.into_iter().enumerate()) {
        shares[share].extend(piece);
    }
    let merged = with.threads.map(threads, shares, |parts: Vec<Batch>| {
        if is_merged(&parts, has_repeats) { Ok(parts.into_iter().next()) } else { combine(&parts).map(Some) }
    })?;
    Ok(merged.into_iter().flatten().collect())
}

/// Splits a run by the range of its first key if that is given, and by the hash of its `leading` keys if not. For each
/// key, `are_coded` tells whether it is a string whose code means the same in all runs.
fn partition(
    run: Batch,
    leading: usize,
    are_coded: &[bool],
    partitions: usize,
    range: Option<Bounds>,
) -> Result<Vec<Option<Batch>>> {
    let targets: Vec<u8> = match range {
        Some(range) => {
            let shift = (u64::BITS - range.span().leading_zeros()).saturating_sub(partitions.ilog2());
            simd::map(&run.columns[0].ints().values, |key| (key.wrapping_sub(range.min) >> shift) as u8)
        }
        None => {
            let key = |(column, is_coded): (&Column, &bool)| match is_coded {
                true => Column {
                    data: Data::Int(simd::map(&column.texts().codes, i64::from).into()),
                    valid: column.valid.clone(),
                },
                false => column.clone(),
            };
            let keys: Vec<Column> = run.columns.iter().zip(&are_coded[..leading]).map(key).collect();
            simd::map(&crc_rows(&keys, run.rows), |crc| (crc >> (32 - partitions.ilog2())) as u8)
        }
    };
    // Clustered input leaves a run in order, and then its pieces are slices.
    if targets.is_sorted() {
        let start = |partition: usize| targets.partition_point(|&target| usize::from(target) < partition);
        let piece = |partition| (start(partition), start(partition + 1) - start(partition));
        let slice = |(first, rows)| (rows > 0).then(|| run.slice(first, rows));
        return Ok((0..partitions).map(piece).map(slice).collect());
    }
    let is_spread =
        |key: &usize| matches!(&run.columns[*key].data, Data::Text(texts) if 2 * texts.pool.len() > run.rows);
    let spread: Vec<usize> = (0..are_coded.len()).filter(|key| !are_coded[*key]).filter(is_spread).collect();
    let compact = |mut piece: Batch| {
        for &key in spread.iter().filter(|_| piece.rows > 0) {
            piece.columns[key] = piece.columns[key].clone().compacted()?;
        }
        Ok((piece.rows > 0).then_some(piece))
    };
    PartitionMap::new(&targets).apply(run.columns, partitions).into_iter().map(compact).collect()
}
