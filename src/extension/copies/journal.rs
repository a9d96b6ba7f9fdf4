//! Finds the blocks that have changed since a copy was made. Marking too many is safe; missing one is not.

use std::collections::BTreeMap;

use pgrx::pg_sys::BLCKSZ;

use super::{Copy, cache};
use crate::pg::durable;
use crate::pg::error::Report;
use crate::pg::heap::Ring;
use crate::pg::relation::Relation;
use crate::pg::snapshot::Snapshot;
use crate::pg::wal::{self, Change};
use crate::shared;

/// Less WAL than this is read whatever the size of the table.
const ALWAYS_READ_BYTES: u64 = 64 << 20;

impl Copy {
    /// Whether the WAL up to `end` is quicker to read than the header of every page.
    fn is_near(&self, end: u64) -> bool {
        let heap_bytes = u64::from(self.partition.manifest.end()) * u64::from(BLCKSZ);
        end - self.changes.lsn <= ALWAYS_READ_BYTES.max(heap_bytes)
    }

    fn note(&mut self, lsn: u64, change: &Change) {
        let end = || self.partition.manifest.end();
        match *change {
            _ if lsn < self.changes.lsn => {}
            Change::Block { block, .. } => self.changes.blocks.insert(block),
            Change::Truncation { blocks, .. } => self.changes.blocks.insert_range(blocks..end()),
            Change::Everything => self.changes.blocks.insert_range(0..end()),
        }
    }

    /// Finds the changes from the pages themselves: each names the last record that touched it.
    fn sweep(&mut self, relation: Relation, end: u64) {
        if self.is_near(end) && shared::is_news((self.table, self.changes.lsn, "sweep")) {
            Report::plain(format!(
                "pg_offload needs WAL for table \"{}\" that has been recycled",
                relation.name()
            ))
            .detail("The table's pages are being checked for changes instead.")
            .log();
        }
        let ring = Ring::bulk();
        let blocks = relation.blocks();
        let covered = self.partition.manifest.end();
        for block in 0..blocks.min(covered) {
            if !self.changes.blocks.contains(block)
                && ring.page_lsn(relation, block).is_none_or(|lsn| lsn > self.changes.lsn)
            {
                self.changes.blocks.insert(block);
            }
        }
        self.changes.blocks.insert_range(blocks..covered);
        self.changes.lsn = end;
        cache::remember(self);
    }
}

/// Brings the changes of `copies` towards `end`, as far as the WAL is still there, unless that is too much to read.
pub fn read_wal<'a>(copies: impl IntoIterator<Item = &'a mut Copy>, end: u64) {
    let behind = copies.into_iter().filter(|copy| copy.changes.lsn < end && copy.is_near(end));
    let mut by_file: BTreeMap<u32, &mut Copy> =
        behind.map(|copy| (copy.partition.manifest.origin.file_node, copy)).collect();
    while let Some(start) = by_file.values().map(|copy| copy.changes.lsn).min() {
        wal::flush(end);
        let reached = wal::read_changes(start..end, |lsn, change| match change {
            Change::Block { file_node, .. } | Change::Truncation { file_node, .. } => {
                by_file.get_mut(&file_node).into_iter().for_each(|copy| copy.note(lsn, &change));
            }
            Change::Everything => by_file.values_mut().for_each(|copy| copy.note(lsn, &change)),
        });
        // The others start beyond what could not be read, and get a try of their own.
        for (_, copy) in by_file.extract_if(.., |_, copy| copy.changes.lsn <= reached) {
            if copy.changes.lsn < reached {
                copy.changes.lsn = reached;
                cache::remember(copy);
            }
        }
    }
}

fn catch_up(copies: &mut [(Relation, Copy)], end: u64) {
    read_wal(copies.iter_mut().map(|(_, copy)| copy), end);
    for (relation, copy) in copies.iter_mut().filter(|(_, copy)| copy.changes.lsn < end) {
        copy.sweep(*relation, end);
    }
}

/// Makes the changes of `copies` cover all that an MVCC snapshot sees, this session's writes included. If it detects
/// conflicts, they also cover the writes that it does not see.
pub fn catch_up_for(snapshot: Snapshot, copies: &mut [(Relation, Copy)]) {
    if copies.is_empty() {
        return;
    }
    let needs_all = copies.iter().any(|(relation, _)| snapshot.detects_conflicts(*relation));
    if let Some(end) = (!needs_all).then(|| durable::flushed_for(snapshot)).flatten() {
        read_wal(copies.iter_mut().map(|(_, copy)| copy), end);
        if copies.iter().all(|(_, copy)| copy.changes.lsn >= end) {
            return;
        }
    }
    catch_up(copies, durable::flush_for(snapshot));
}

/// The table's copy with its files checked and its changes caught up.
pub fn caught_up(relation: Relation) -> Option<Copy> {
    let mut one = [(relation, Copy::checked(relation)?)];
    catch_up(&mut one, wal::end());
    one.into_iter().next().map(|(_, copy)| copy)
}
