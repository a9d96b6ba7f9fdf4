//! The rows in each row's frame.

use offload_functions::Span;
use offload_plan::window::{Bound, Exclusion, FrameUnit, Window};
use offload_plan::{Collation, DataError, Expr, Result};
use offload_vector::{Column, NO_ROW};

use super::{Layout, Place};
use crate::operators::ranking::Sorter;

/// The row at place `n` of a frame, or `NO_ROW`.
pub fn nth(frame: &Span, mut n: usize) -> u32 {
    for part in frame {
        if n < part.len() {
            return part.start + n as u32;
        }
        n -= part.len();
    }
    NO_ROW
}

/// For each row, the first row of its frame; or with `is_end`, the one after its last.
fn edges(window: &Window, layout: &Layout, bound: &Bound, is_end: bool, sorter: &Sorter) -> Result<Vec<u32>> {
    let edge = |rows: &std::ops::Range<u32>| if is_end { rows.end } else { rows.start };
    let (offset, direction) = match (bound, window.frame.unit) {
        (Bound::Unbounded, _) => return Ok(layout.each(|at| edge(at.partition))),
        (Bound::Current, FrameUnit::Rows) => return Ok(layout.each(|at| at.row + u32::from(is_end))),
        (Bound::Current, _) => return Ok(layout.each(|at| edge(at.peers()))),
        (Bound::Preceding(limit) | Bound::Following(limit), FrameUnit::Range) => {
            return range_edges(window, layout, limit, is_end, sorter);
        }
        (Bound::Preceding(offset), _) => (offset, -1),
        (Bound::Following(offset), _) => (offset, 1),
    };
    // An offset from an outer query differs between partitions.
    layout.partitions.iter().try_for_each(|rows| check_offset(layout.integer(offset, rows.start)))?;
    let offsets = &layout.rows.column(offset).ints().values;
    let step = |at: &Place| direction * offsets[at.partition.start as usize].min(u32::MAX.into());
    Ok(layout.each(|at| match window.frame.unit {
        FrameUnit::Rows => (i64::from(at.row) + step(at) + i64::from(is_end))
            .clamp(at.partition.start.into(), at.partition.end.into()) as u32,
        _ => usize::try_from(at.group as i64 + step(at))
            .map_or(at.partition.start, |group| at.groups.get(group).map_or(at.partition.end, edge)),
    }))
}

fn check_offset(offset: Option<i64>) -> Result<(), DataError> {
    match offset.ok_or(DataError::NullFrameOffset)? {
        ..0 => Err(DataError::NegativeFrameOffset),
        _ => Ok(()),
    }
}

/// As in PostgreSQL, an edge only ever moves forward, and a row with a null key has its peers in range.
fn range_edges(
    window: &Window,
    layout: &Layout,
    limit: &Expr,
    is_end: bool,
    sorter: &Sorter,
) -> Result<Vec<u32>> {
    let key = layout.rows.column(window.frame.key.as_ref().expect("a RANGE offset has a key"));
    let order = &window.order[0];
    let both = Column::concat(&[key, layout.rows.column(limit)], limit.ty)?;
    let ranks = sorter.ordinals(&both, Collation::BYTES)?;
    // In the window's order: nulls on their own side of all values, and descending values negated.
    let place = |row: usize| match both.is_valid(row) {
        true => (0, if order.descending { !ranks[row] } else { ranks[row] }),
        false => (if order.nulls_first { -1 } else { 1 }, 0),
    };
    let mut edge = 0;
    Ok(layout.each(|at: &Place| {
        let limit = place(key.len() + at.row as usize);
        edge = edge.max(at.partition.start);
        while edge < at.partition.end
            && (place(edge as usize) < limit || (is_end && place(edge as usize) == limit))
        {
            edge += 1;
        }
        edge
    }))
}

/// Whether every row's frame is its partition.
pub fn is_whole_partition(Window { frame, order, .. }: &Window) -> bool {
    let reaches_edge = |bound: &Bound| match bound {
        Bound::Unbounded => true,
        Bound::Current => order.is_empty() && frame.unit != FrameUnit::Rows,
        Bound::Preceding(_) | Bound::Following(_) => false,
    };
    reaches_edge(&frame.start) && reaches_edge(&frame.end) && frame.exclusion == Exclusion::Nothing
}

/// Gives no frames unless they are `needed`, but checks their offsets all the same.
pub fn frames(window: &Window, layout: &Layout, needed: bool, sorter: &Sorter) -> Result<Vec<Span>> {
    let has_offset = |bound: &Bound| matches!(bound, Bound::Preceding(_) | Bound::Following(_));
    if layout.rows.rows == 0 || !(needed || has_offset(&window.frame.start) || has_offset(&window.frame.end))
    {
        return Ok(Vec::new());
    }
    let starts = edges(window, layout, &window.frame.start, false, sorter)?;
    let ends = edges(window, layout, &window.frame.end, true, sorter)?;
    Ok(layout.each(|at| {
        let start = starts[at.row as usize];
        let own = at.row..at.row + 1;
        let end = ends[at.row as usize].max(start);
        let (excluded, spared) = match window.frame.exclusion {
            Exclusion::Nothing => return [start..end, 0..0, 0..0],
            Exclusion::Row => (own, 0..0),
            Exclusion::Group => (at.peers().clone(), 0..0),
            Exclusion::Ties => (at.peers().clone(), own),
        };
        [start..excluded.start, spared, excluded.end..end]
            .map(|part| part.start.clamp(start, end)..part.end.clamp(start, end))
    }))
}
