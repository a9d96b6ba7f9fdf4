//! Reads heap blocks into chunks and update units. A load is the case where every block is pending.
//!
//! The order is what makes it right. The WAL position is fixed first and the snapshot taken second, so a
//! change is either in what is read, or in the WAL after the position, or made by a transaction that the
//! snapshot sees running, which leaves its block marked. The WAL is flushed before the manifest is written.

use std::cell::{Cell, RefCell};
use std::cmp::Ordering;
use std::iter::Peekable;
use std::ops::Range;
use std::sync::Mutex;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use offload_dpu::consume_heap;
use offload_dpu::runtime::Host;
use offload_plan::{Error, HostOrder, Result};
use offload_store::{
    BlockSet, Budget, Chunk, ChunkBuilder, ChunkInfo, Effort, Manifest, Partition, Rereads, disk,
};

use super::removal::{self, Intent};
use super::{Copy, cache, column_key, directory, journal, origin, random_id, signal, usage};
use crate::pg::error::{Code, Report, check_interrupts};
use crate::pg::heap::{HeapReader, Ring};
use crate::pg::relation::{Attribute, Relation};
use crate::pg::snapshot::Snapshot;
use crate::pg::{lock, process, wal};
use crate::share::Share;

use crate::{settings, shared};

/// A unit with fewer rows is soon merged, so its strings are not worth compressing.
const THOROUGH_UNIT_ROWS: usize = 16 * 1024;
/// A background step looks for waiting DDL after this many blocks.
const BLOCKS_PER_LOOK: u32 = 256;

/// A load may use this much whatever `offload.work_mem` says, and has room for this many pieces in what it may use.
const MIN_MEMORY: usize = 32 << 20;
const PIECES_IN_MEMORY: usize = 8;

pub enum Pace<'a> {
    /// To the end, on the session's threads.
    Foreground,
    /// One step on one thread, which ends early if DDL waits. It passes over the given blocks.
    Background(Budget, &'a BlockSet),
}

#[derive(Default)]
pub struct Outcome {
    pub is_partial: bool,
    /// Whether it did more than write and merge small units.
    pub has_compacted: bool,
    /// Blocks that stay changed, each with a transaction that must end before it is worth reading again.
    pub unsettled: Vec<(u32, u64)>,
}

/// Block numbers, each with whether it is for a unit.
type Blocks<'a> = Peekable<Box<dyn Iterator<Item = (u32, bool)> + 'a>>;

/// The heap as the source of new chunks.
struct Source<'a> {
    relation: Relation,
    snapshot: Snapshot,
    reader: RefCell<HeapReader>,
    blocks: RefCell<Blocks<'a>>,
    gives_way: bool,
    /// Of one piece.
    most_bytes: usize,
    read: Cell<u32>,
    has_stopped: Cell<bool>,
    /// For a copy that is being built, the blocks that were done before this step, and all of them.
    progress: Option<(usize, u32)>,
    /// One for each piece that was handed out, not yet with its id and size.
    pieces: &'a Mutex<Vec<ChunkInfo>>,
    unsettled: RefCell<Vec<(u32, u64)>>,
}

impl Source<'_> {
    fn must_stop(&self) -> bool {
        let looks = self.gives_way && self.read.get() % BLOCKS_PER_LOOK == BLOCKS_PER_LOOK - 1;
        if looks && (self.relation.is_claimed() || lock::is_database_claimed(process::database())) {
            self.has_stopped.set(true);
        }
        self.has_stopped.get()
    }
}

impl Host for Source<'_> {
    fn poll(&self) -> Result<()> {
        check_interrupts();
        Ok(())
    }

    fn read_heap(&self, _: usize) -> Result<Option<ChunkBuilder>> {
        let mut blocks = self.blocks.borrow_mut();
        let mut reader = self.reader.borrow_mut();
        let Some(&(_, is_unit)) = blocks.peek() else { return Ok(None) };
        let mut runs: Vec<Range<u32>> = Vec::new();
        let heap_blocks = if is_unit { 0 } else { self.relation.blocks() };
        let rows = reader.read(
            |rows| rows.is_full_for(heap_blocks) || rows.bytes() >= self.most_bytes,
            || {
                let continues = |block: u32| runs.last().is_none_or(|run| is_unit || run.end == block);
                let (block, _) = blocks
                    .next_if(|&(block, kind)| kind == is_unit && continues(block) && !self.must_stop())?;
                match runs.last_mut() {
                    Some(run) if run.end == block => run.end += 1,
                    _ => runs.push(block..block + 1),
                }
                self.read.set(self.read.get() + 1);
                Some(block)
            },
        );
        if runs.is_empty() {
            return Ok(None);
        }
        let found = reader.take_dependencies();
        self.unsettled.borrow_mut().extend(found.unsettled);
        let horizon = self.snapshot.horizon(found.newest);
        let retired = BlockSet::default();
        let piece = ChunkInfo { id: 0, runs, is_unit, retired, rows: rows.rows() as u64, bytes: 0, horizon };
        self.pieces.lock().expect("no thread has panicked").push(piece);
        if let Some((before, all)) = self.progress {
            let done = (before as f64 + f64::from(self.read.get())) / f64::from(all);
            shared::with_note(self.relation.oid().to_u32(), |note| note.progress = done.min(1.0));
        }
        Ok(Some(rows))
    }

    fn collate(&self, _: HostOrder, _: &[u8], _: &[u8]) -> Ordering {
        unreachable!("encoding compares bytes")
    }
}

pub fn pretty_size(bytes: u64) -> String {
    match bytes {
        ..0x280_0000 => format!("{} kB", bytes.div_ceil(1 << 10)),
        _ => format!("{} MB", bytes >> 20),
    }
}

/// Writes the chunks that `rereads` asks for, and returns them.
fn write_chunks(
    relation: Relation,
    columns: &[Attribute],
    manifest: &Manifest,
    rereads: &Rereads,
    pace: &Pace,
) -> Result<(Vec<ChunkInfo>, Outcome)> {
    let files = directory(relation.oid());
    let limit = settings::bytes(&settings::STORE_LIMIT);
    let pieces = Mutex::new(Vec::new());
    let elsewhere = if limit == u64::MAX { 0 } else { usage::outside(&files) };
    let is_kept = |chunk: &&ChunkInfo| chunk.is_unit || !rereads.chunks.contains(chunk.runs[0].start);
    let kept: u64 = manifest.chunks.iter().filter(is_kept).map(|chunk| chunk.bytes).sum();
    let bytes = AtomicU64::new(0);
    let blocks_written = AtomicU64::new(0);
    let is_over = || elsewhere + kept + bytes.load(Relaxed) > limit;
    let in_background = matches!(pace, Pace::Background(..));
    let memory = (settings::bytes(&settings::WORK_MEM) as usize).max(MIN_MEMORY);

    let write = |number: usize, rows: ChunkBuilder| {
        let piece = |change: &mut dyn FnMut(&mut ChunkInfo)| {
            change(&mut pieces.lock().expect("no thread has panicked")[number])
        };
        let mut effort = Effort::Thorough;
        piece(&mut |info| {
            effort = if info.is_unit && rows.rows() < THOROUGH_UNIT_ROWS { Effort::Quick } else { effort }
        });
        blocks_written.fetch_add(rows.blocks() as u64, Relaxed);
        let chunk = Chunk::encode(random_id(), rows, effort)?;
        piece(&mut |info| (info.id, info.bytes) = (chunk.id(), chunk.bytes().len() as u64));
        bytes.fetch_add(chunk.bytes().len() as u64, Relaxed);
        if is_over() { Err(Error::Stopped) } else { files.write_chunk(&chunk) }
    };

    let (written, outcome) = Snapshot::with_latest(|snapshot| {
        let count = rereads.chunks.len() + rereads.units.len();
        let ring = if manifest.is_built { Ring::for_blocks(count) } else { Ring::bulk() };
        let blocks = rereads
            .chunks
            .iter()
            .map(|block| (block, false))
            .chain(rereads.units.iter().map(|block| (block, true)));
        let source = Source {
            relation,
            snapshot,
            reader: RefCell::new(HeapReader::new(relation, columns, snapshot, ring).for_store()),
            blocks: RefCell::new((Box::new(blocks) as Box<dyn Iterator<Item = _>>).peekable()),
            gives_way: in_background,
            most_bytes: memory / PIECES_IN_MEMORY,
            read: Cell::new(0),
            has_stopped: Cell::new(false),
            progress: (!manifest.is_built).then(|| (manifest.covered.len(), relation.blocks().max(1))),
            pieces: &pieces,
            unsettled: RefCell::default(),
        };
        let consume = |threads| consume_heap(&source, threads, memory, process::spill_space(), &write);
        let written = if in_background { consume(1) } else { Share::default().with_threads(consume) };
        (
            written,
            Outcome {
                is_partial: rereads.is_partial || source.has_stopped.get(),
                has_compacted: rereads.compacts,
                unsettled: source.unsettled.take(),
            },
        )
    });
    if is_over() {
        let planned = (rereads.chunks.len() + rereads.units.len()) as f64;
        let needed =
            kept + (bytes.load(Relaxed) as f64 * planned / blocks_written.load(Relaxed).max(1) as f64) as u64;
        let [needed, elsewhere, limit] = [needed, elsewhere, limit].map(pretty_size);
        let message = format!(
            "the copy of table \"{}\" needs about {needed}, but offload.store_limit is {limit} and other copies take {elsewhere}",
            relation.name()
        );
        Report::new(Code::ERRCODE_CONFIGURATION_LIMIT_EXCEEDED, message)
            .hint("Load fewer columns, unload another table, or raise offload.store_limit.")
            .raise();
    }
    written.map(|()| (pieces.into_inner().expect("no thread has panicked"), outcome))
}

fn count_rows(old: Option<&Partition>, chunk: u64, slots: &BlockSet) -> u64 {
    let found =
        old.filter(|_| !slots.is_empty()).and_then(|old| old.mapped().find(|mapped| mapped.id() == chunk));
    let rows = found.and_then(|chunk| chunk.rows_of_slots(slots.clone()).ok()).unwrap_or_default();
    rows.ranges().map(|rows| rows.len() as u64).sum()
}

/// The copy to go on from, with every checksum verified if damage is suspected.
fn starting_point(relation: Relation, is_suspect: bool) -> Option<Copy> {
    if is_suspect {
        cache::forget(relation.oid());
    }
    let copy = journal::caught_up(relation)?;
    if is_suspect {
        copy.partition.mapped().for_each(|chunk| {
            check_interrupts();
            _ = chunk.verify();
        });
        copy.report_fault();
    }
    Some(copy)
}

/// Brings the copy of a heap up to date, building or repairing it if need be. With `verify`, the old
/// files' checksums are checked too. The caller holds `lock_copy`.
pub fn propagate(relation: Relation, columns: &[Attribute], pace: Pace, verify: bool) -> Outcome {
    try_propagate(relation, columns, &pace, verify).unwrap_or_else(|error| {
        if let Error::Store(_) = error {
            // A fault of an old chunk is looked for before the next attempt.
            shared::with_note(relation.oid().to_u32(), |note| note.is_damaged = true);
            Report::new(Code::ERRCODE_IO_ERROR, error).raise();
        }
        Report::of(&error).raise()
    })
}

fn try_propagate(relation: Relation, columns: &[Attribute], pace: &Pace, verify: bool) -> Result<Outcome> {
    let table = relation.oid();
    let files = directory(relation.oid());
    let keys: Vec<_> = columns.iter().map(|column| column_key(relation, column)).collect();
    let was_damaged = shared::with_note(table.to_u32(), |note| note.is_damaged);
    let old =
        starting_point(relation, verify || was_damaged).filter(|old| old.partition.manifest.columns == keys);
    let partition = old.as_ref().map(|old| &*old.partition);
    let is_sound = partition.is_some_and(|old| old.fault().is_none());
    let mut manifest = match &old {
        Some(old) => Manifest { changes: old.changes.clone(), ..old.partition.manifest.clone() },
        None => Manifest::new(origin(relation), keys, wal::end()),
    };
    if let Some(damaged) = partition.filter(|_| !is_sound) {
        manifest.retain(|info| damaged.mapped().any(|chunk| chunk.id() == info.id));
        manifest.stats.clear();
    }

    let blocks = relation.blocks();
    let mut pending = manifest.pending(&manifest.changes.blocks, blocks);
    let budget = if let Pace::Background(budget, parked) = pace {
        pending.subtract(parked);
        *budget
    } else {
        Budget::UNLIMITED
    };
    let rereads = manifest.plan_rereads(&pending, blocks, budget);
    removal::declare(if files.exists() { Intent::Update(table) } else { Intent::Create(table) });
    let beyond_end = manifest
        .changes
        .blocks
        .within(blocks..u32::MAX)
        .chain(manifest.covered.within(blocks..u32::MAX))
        .count();
    if is_sound && manifest.is_built && rereads.is_empty() && beyond_end == 0 {
        // A backend's own mapping may be what was damaged: the signal makes it map the files again.
        if was_damaged {
            signal(table).advance();
        }
        shared::with_note(table.to_u32(), |note| note.clear_error());
        return Ok(Outcome { is_partial: rereads.is_partial, ..Outcome::default() });
    }

    settings::publish_disk_reserve();
    // Looking first spares a full disk the reading and encoding of a chunk at each retry.
    std::fs::File::open(".")
        .and_then(|data| disk::check_room(data, 0))
        .map_err(|cause| Error::of_io("write a copy", &cause))?;
    files.create()?;
    if !manifest.is_built {
        let pid = process::pid();
        let done = manifest.covered.len() as f64 / f64::from(blocks.max(1));
        shared::with_note(table.to_u32(), |note| (note.loader, note.progress) = (pid, done));
    }
    let (chunks, outcome) = write_chunks(relation, columns, &manifest, &rereads, pace)?;
    chunks
        .iter()
        .flat_map(|chunk| &chunk.runs)
        .for_each(|run| manifest.changes.blocks.remove_range(run.clone()));
    manifest.changes.blocks.extend(outcome.unsettled.iter().map(|(block, _)| *block));
    manifest.changes.blocks.truncate(blocks);
    manifest.replace(chunks, blocks, |chunk, slots| count_rows(partition, chunk, slots));
    let completes = !manifest.is_built && manifest.end() >= blocks;
    // Plans that were cached while the worker built the copy have not counted on it.
    if completes && matches!(pace, Pace::Background(..)) && !process::is_standby() {
        relation.invalidate_plans();
    }
    manifest.is_built |= completes || !outcome.is_partial;
    manifest.generation = random_id();
    if completes || manifest.needs_statistics() {
        manifest.renew_statistics(&files, &check_interrupts)?;
    }

    let end = wal::end();
    wal::flush(end);
    manifest.read_until = wal::position(end);
    files.write_manifest(&manifest)?;
    signal(table).advance();
    files.sweep();
    usage::note_change(&files);
    shared::with_note(table.to_u32(), |note| {
        note.loader = 0;
        note.clear_error();
    });
    Ok(outcome)
}
