//! Helpers for accumulators that keep an optional state for each group.

use offload_plan::Result;
use offload_vector::{Column, Data, flagged_rows};

use super::groups::Groups;

/// Calls `update` with the state of its group for each row that is not null.
#[inline]
pub fn each_row<T>(
    states: &mut Vec<Option<T>>,
    values: &Column,
    groups: Groups,
    mut update: impl FnMut(&mut Option<T>, usize) -> Result<()>,
) -> Result<()> {
    states.resize_with(groups.count(), || None);
    if values.valid.is_none() && !groups.ids().is_empty() {
        let states = &mut states[..];
        return groups
            .ids()
            .iter()
            .enumerate()
            .try_for_each(|(row, &id)| update(&mut states[id as usize], row));
    }
    let rows = values
        .valid
        .as_ref()
        .map_or_else(|| (0..values.len() as u32).collect(), |valid| flagged_rows(valid, true));
    rows.into_iter().try_for_each(|row| update(&mut states[groups.of(row as usize)], row as usize))
}

pub fn column_of<T>(
    states: Vec<Option<T>>,
    filler: impl Fn() -> T,
    data: impl FnOnce(Vec<T>) -> Result<Data>,
) -> Result<Column> {
    let valid = states
        .iter()
        .any(Option::is_none)
        .then(|| states.iter().map(|state| u8::from(state.is_some())).collect());
    Ok(Column { data: data(states.into_iter().map(|state| state.unwrap_or_else(&filler)).collect())?, valid })
}
