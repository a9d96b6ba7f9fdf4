//! The rows of `offload.tables`, `offload.columns` and `offload.stats`.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;

use pgrx::pg_sys::BLCKSZ;

use crate::copies::listing::{self, Columns};
use crate::copies::{Copy, column_key, journal, obstacle};
use crate::pg::catalog::may_inspect;
use crate::pg::function::{Call, Cell, Void};
use crate::pg::relation::{Opened, Relation, family};
use crate::pg::wal;
use crate::shared::{self, Note, shared};
use crate::workers;

/// In the order in which they outweigh each other in a partitioned table.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
enum State {
    #[default]
    Ready,
    Stale,
    Loading,
    Failed,
}

#[derive(Clone, Default)]
struct Summary {
    state: State,
    rows: u64,
    bytes: u64,
    blocks: u64,
    changed: u64,
    /// How many of `blocks` the first pass has read.
    built: f64,
    error: Option<String>,
}

impl Summary {
    fn of(heap: Relation, columns: &Columns, note: Option<&Note>) -> Self {
        let blocks = heap.blocks();
        let mut summary =
            Self { state: State::Stale, blocks: blocks.into(), changed: blocks.into(), ..Self::default() };
        summary.error = note.and_then(Note::error);
        if let Some(copy) = journal::caught_up(heap) {
            let manifest = &copy.partition.manifest;
            summary.rows = manifest.rows();
            summary.bytes = manifest.bytes();
            summary.changed = manifest.pending(&copy.changes.blocks, blocks).len() as u64;
            summary.built = if manifest.is_built { blocks.into() } else { manifest.covered.len() as f64 };
            summary.error = summary.error.take().or(copy.partition.fault().map(ToString::to_string));
            let is_damaged = copy.partition.fault().is_some() || note.is_some_and(|note| note.is_damaged);
            summary.state = match copy.positions(heap, &listing::attributes(heap, columns)) {
                Some(_) if !manifest.is_built && summary.error.is_none() => State::Loading,
                Some(_) if !manifest.is_built => State::Failed,
                Some(_) if !is_damaged => State::Ready,
                _ => State::Stale,
            };
        } else if note.is_some_and(|note| note.has_failed) {
            summary.state = State::Failed;
        }
        if let Some(note) = note.filter(|note| note.loader != 0) {
            summary.state = State::Loading;
            summary.built = note.progress * f64::from(blocks);
        }
        summary.error = obstacle(heap).map(|why| format!("the table has no copy: {why}")).or(summary.error);
        summary
    }

    fn plus(self, other: &Self) -> Self {
        Self {
            state: self.state.max(other.state),
            rows: self.rows + other.rows,
            bytes: self.bytes + other.bytes,
            blocks: self.blocks + other.blocks,
            changed: self.changed + other.changed,
            built: self.built + other.built,
            error: self.error.or(other.error.clone()),
        }
    }
}

pub fn tables(call: &Call) -> Void {
    let notes = shared::notes();
    let mut wanted = listing::wanted();
    // A first load shows before its transaction commits.
    notes.iter().filter(|note| note.loader != 0).for_each(|note| _ = wanted.entry(note.table).or_default());
    let without_worker = if wanted.is_empty() { None } else { workers::ensure() };

    let mut heaps = BTreeMap::new();
    let mut shown = Vec::new();
    for (&oid, columns) in &wanted {
        let Some(table) = Opened::briefly(oid.into()) else { continue };
        if table.is_heap() && !table.is_temporary_elsewhere() {
            heaps.insert(oid, Summary::of(*table, columns, notes.iter().find(|note| note.table == oid)));
        }
        if (table.is_partitioned() || heaps.contains_key(&oid)) && may_inspect(table.oid(), None) {
            shown.push((
                table.oid(),
                if table.is_partitioned() { family(table.oid(), false) } else { vec![table.oid()] },
            ));
        }
    }
    let uses = crate::shared::table_use::all();
    call.return_rows(shown.into_iter().map(|(table, members)| {
        let parts = members.iter().filter_map(|member| heaps.get(&member.to_u32()));
        let all = parts.fold(Summary::default(), Summary::plus);
        let used = uses.iter().find(|used| used.table == table.to_u32()).copied().unwrap_or_default();
        let state = match all.state {
            State::Ready => "ready",
            State::Stale => "stale",
            State::Loading => "loading",
            State::Failed => "failed",
        };
        [
            Cell::Oid(table),
            Cell::Text(state.into()),
            all.rows.into(),
            all.bytes.into(),
            (all.blocks * u64::from(BLCKSZ)).into(),
            all.changed.into(),
            Cell::Float(if all.state == State::Ready {
                1.0
            } else {
                (all.built / all.blocks.max(1) as f64).min(1.0)
            }),
            all.error.or(without_worker.clone()).into(),
            used.scans.into(),
            Cell::Time(used.last_scan),
        ]
    }))
}

pub fn columns(call: &Call) -> Void {
    shared();
    let mut rows = Vec::new();
    for oid in listing::wanted().into_keys() {
        let Some(table) = Opened::briefly(oid.into()) else { continue };
        let Some(copy) = Copy::of(*table) else { continue };
        let manifest = &copy.partition.manifest;
        for column in
            table.attributes().into_iter().filter(|column| may_inspect(table.oid(), Some(column.attnum)))
        {
            let Some(position) = manifest.position(&column_key(*table, &column)) else { continue };
            let stats = &manifest.stats[position];
            let encoding = Cell::Text(stats.encoding.clone());
            rows.push([
                Cell::Oid(table.oid()),
                Cell::Name(column.name),
                encoding,
                stats.bytes.into(),
                (stats.distinct as u64).into(),
            ]);
        }
    }
    call.return_rows(rows)
}

pub fn stats(call: &Call) -> Void {
    let shared = shared();
    let oldest =
        shared.databases.with(|slots| slots.iter().map(|slot| slot.lsn).filter(|&lsn| lsn > 0).min());
    call.return_rows([[
        shared.offloaded.load(Relaxed).into(),
        shared.declined.load(Relaxed).into(),
        shared.fell_back.load(Relaxed).into(),
        oldest.map_or(0, |lsn| wal::end().saturating_sub(lsn)).into(),
        Cell::Bigint(shared.memory.load(Relaxed)),
        Cell::Bigint(shared.threads.load(Relaxed)),
    ]])
}
