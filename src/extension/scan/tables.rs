//! Admission: where a query's snapshot finds the rows of each of its tables, in the store or in the heap.

use std::cell::{Cell, RefCell};
use std::cmp::Ordering;
use std::collections::{HashMap, VecDeque};
use std::sync::Arc;

use offload_dpu::operators::scan::{StoredChunk, TableRead, Tables};
use offload_dpu::runtime::Host;
use offload_functions::Span;
use offload_plan::zone::Zone;
use offload_plan::{Error, Expr, HostOrder, Result, Source, TableRef, Value};
use offload_store::{Admission, BlockSet, Chunk, ChunkBuilder};
use offload_vector::{Batch, Column};

use super::contest::Deadline;
use super::pruning;
use super::services::Services;
use crate::copies::{Copy, directory, journal, signal};
use crate::pg::error::{check_interrupts, sealed};
use crate::pg::executor::{Executor, Held};
use crate::pg::heap::{HeapReader, Ring};
use crate::pg::relation::{Attribute, Opened, Relation};
use crate::pg::{Oid, buffers, evaluate};
use crate::share::Share;

/// Rows from the heap travel in pieces of this fraction of a chunk, so that helpers can start early.
const HEAP_PIECES: usize = 8;

/// The relations of a fragment, held open from its start to its end.
pub struct Relations {
    held: HashMap<Oid, Held>,
    members: Vec<Members>,
}

/// Where the rows of one of a fragment's tables are.
#[derive(Clone)]
enum Members {
    /// The table as the query names it, and the heaps to read.
    Heaps(Relation, Vec<Relation>),
    Statement(usize),
    Shards(usize),
}

impl Relations {
    pub fn open(executor: Executor, tables: &[TableRef]) -> Self {
        let mut held = HashMap::new();
        let mut hold = |oid: &u32| {
            let open =
                || executor.hold(Opened::locked((*oid).into()).expect("the plan has locked its tables"));
            held.entry(Oid::from(*oid)).or_insert_with(open).relation()
        };
        let open = |table: &TableRef| match &table.source {
            Source::Heaps(members) => {
                Members::Heaps(hold(&table.oid), members.iter().map(&mut hold).collect())
            }
            Source::Statement(node) => Members::Statement(*node),
            Source::Shards { read, .. } => Members::Shards(*read),
        };
        let members = tables.iter().map(open).collect();
        Self { held, members }
    }

    pub fn close(self) {
        self.held.into_values().for_each(Held::close);
    }
}

/// The columns of `member` that stand for `attnums` of its ancestor `table`.
pub fn columns_of(member: Relation, table: Relation, attnums: &[i16]) -> Option<Vec<Attribute>> {
    let own = |column: Attribute| {
        if member.oid() == table.oid() { Some(column) } else { member.attribute_named(&column.name) }
    };
    attnums.iter().map(|attnum| own(table.attribute(*attnum)?)).collect()
}

/// Counts of heap blocks, for EXPLAIN.
#[derive(Debug, Clone, Copy, Default)]
pub struct Blocks {
    pub store: u64,
    pub heap: u64,
}

/// What is left to read of one heap.
struct HeapScan {
    heap: Relation,
    reader: HeapReader,
    blocks: BlockSet,
    next: u32,
}

/// The tables of one execution.
pub struct Admitted {
    executor: Executor,
    pub services: Services,
    members: Vec<Members>,
    copies: HashMap<Oid, Copy>,
    /// The snapshot's first unseen transaction, and the older ones that it does not see either.
    bounds: (u64, Vec<u64>),
    heap_scans: RefCell<Vec<VecDeque<HeapScan>>>,
    opened: RefCell<Vec<StoredChunk>>,
    /// The same chunks, by their table.
    files: RefCell<HashMap<Oid, Vec<Arc<Chunk>>>>,
    pub blocks: Cell<Blocks>,
    pub share: Share,
    /// Until the first row.
    pub deadline: Option<Deadline>,
}

impl Admitted {
    pub fn new(executor: Executor, relations: &Relations, services: Services) -> Self {
        let snapshot = executor.snapshot();
        let mut copies = Vec::new();
        for relation in relations.held.values().map(Held::relation).filter(|relation| relation.is_heap()) {
            // A writer checks for predicate locks before it writes WAL, and holds its page from the one to the other.
            // One that has checked already would escape both the lock and the journal, unless it is waited for.
            let mut may_miss_conflict = snapshot.detects_conflicts(relation) && {
                snapshot.lock_predicate(relation);
                relation.has_other_writers()
            };
            if may_miss_conflict && buffers::is_cheaper_to_wait(relation) {
                buffers::wait_for_page_writers(relation);
                may_miss_conflict = false;
            }
            if snapshot.is_mvcc() && !may_miss_conflict {
                copies.extend(Copy::checked(relation).map(|copy| (relation, copy)));
            }
        }
        journal::catch_up_for(snapshot, &mut copies);
        copies.iter().for_each(|(relation, _)| signal(relation.oid()).mark_read());
        Self {
            executor,
            services,
            members: relations.members.clone(),
            copies: copies.into_iter().map(|(relation, copy)| (relation.oid(), copy)).collect(),
            bounds: snapshot.bounds(),
            heap_scans: RefCell::default(),
            opened: RefCell::default(),
            files: RefCell::default(),
            blocks: Cell::default(),
            share: Share::default(),
            deadline: None,
        }
    }

    /// Verifies the checksums of every vector that the open scans may read, and reports any damage.
    pub fn verify_opened(&self) -> Result<()> {
        let mut result = Ok(());
        for stored in self.opened.borrow().iter() {
            check_interrupts();
            result = result
                .and(stored.columns.iter().try_for_each(|column| stored.chunk.vector(*column).map(drop)));
        }
        self.copies.values().for_each(Copy::report_fault);
        result
    }

    /// Fails if a file has been cut or changed since the query opened it, and reports that.
    pub fn vouch(&self) -> Result<()> {
        let vouch = |(table, chunks): (&Oid, &Vec<Arc<Chunk>>)| {
            directory(*table).vouch_for(chunks).inspect_err(|_| self.copies[table].report_fault())
        };
        self.files.borrow().iter().try_for_each(vouch)
    }

    pub fn count_files(&self) -> usize {
        self.files.borrow().values().map(Vec::len).sum()
    }

    /// Adds the chunks that serve one heap to `stored`, and returns the blocks that they do not serve.
    fn admit(&self, heap: Relation, columns: &[Attribute], stored: &mut Vec<StoredChunk>) -> BlockSet {
        heap.count_reading(1, 0);
        let blocks = heap.blocks();
        let (xmax, running) = &self.bounds;
        let usable =
            self.copies.get(&heap.oid()).and_then(|copy| Some((copy, copy.positions(heap, columns)?)));
        let Some((copy, positions)) = usable else { return (0..blocks).into() };
        let Admission { chunks, heap: rest } =
            copy.partition.admit(&copy.changes.blocks, blocks, |horizon| horizon.is_seen_by(*xmax, running));
        let skipped: usize =
            chunks.iter().flat_map(|(.., skipped)| skipped.ranges()).map(|rows| rows.len()).sum();
        heap.count_reading(
            0,
            (chunks.iter().map(|(_, chunk, _)| chunk.rows()).sum::<usize>() - skipped) as u64,
        );
        let mut files = self.files.borrow_mut();
        let known = files.entry(heap.oid()).or_default();
        known.extend(chunks.iter().map(|(_, chunk, _)| chunk.clone()));
        known.sort_unstable_by_key(|chunk| chunk.id());
        known.dedup_by_key(|chunk| chunk.id());
        stored.extend(chunks.into_iter().map(|(_, chunk, skipped)| StoredChunk {
            chunk,
            columns: positions.clone(),
            skipped,
        }));
        self.blocks.update(|counts| Blocks {
            store: counts.store + u64::from(blocks) - rest.len() as u64,
            ..counts
        });
        rest
    }
}

impl Host for Admitted {
    fn poll(&self) -> Result<()> {
        check_interrupts();
        self.deadline.as_ref().map_or(Ok(()), Deadline::check)?;
        self.share.account_memory(self.services.may_fall_back.get())
    }

    fn allowance(&self) -> usize {
        self.share.allowance()
    }

    fn waiting(&self, wait: &dyn Fn()) {
        crate::pg::process::waiting_for_threads(wait);
    }

    fn read_heap(&self, scan: usize) -> Result<Option<ChunkBuilder>> {
        let heaps = &mut self.heap_scans.borrow_mut()[scan];
        while let Some(HeapScan { heap, reader, blocks, next }) = heaps.front_mut() {
            let mut left = blocks.within(*next..u32::MAX).inspect(|block| *next = block + 1);
            let rows = reader.read(|rows| rows.is_full(HEAP_PIECES), || left.next());
            if rows.blocks() > 0 {
                heap.count_reading(0, rows.rows() as u64);
                return Ok(Some(rows));
            }
            drop(left);
            heaps.pop_front();
        }
        Ok(None)
    }

    fn collate(&self, order: HostOrder, a: &[u8], b: &[u8]) -> Ordering {
        self.services.compare(order, a, b)
    }

    fn call(&self, call: usize, args: &Batch, may_stop: bool) -> Result<Vec<Value>> {
        self.services.call(call, args, may_stop)
    }

    fn aggregate(&self, call: usize, args: &Batch, spans: &[Span]) -> Result<Column> {
        self.services.aggregate(call, args, spans)
    }

    fn zone(&self, name: Option<&[u8]>) -> Result<Arc<Zone>> {
        evaluate::zone(name)
            .ok_or_else(|| Error::Unsupported("the time zone's rules cannot be listed".into()))
    }
}

impl Tables for Admitted {
    fn open(&self, table: usize, attnums: &[i16], predicates: &[Expr]) -> Result<TableRead> {
        let (table, members) = match &self.members[table] {
            Members::Heaps(table, members) => (*table, members),
            Members::Shards(read) => {
                let whole = |chunk| {
                    StoredChunk::whole(chunk, attnums.iter().map(|attnum| *attnum as usize - 1).collect())
                };
                let chunks = self.services.read_shards(*read, || self.poll())?;
                return Ok(TableRead { stored: chunks.into_iter().map(whole).collect(), heap: None });
            }
            Members::Statement(node) => {
                let whole = |chunk| StoredChunk::whole(chunk, (0..attnums.len()).collect());
                let chunks = self.services.run(*node, attnums, || self.poll())?;
                return Ok(TableRead { stored: chunks.into_iter().map(whole).collect(), heap: None });
            }
        };
        crate::shared::table_use::record_scan(table.oid().to_u32());
        let survivors = (members.len() > 1 && !predicates.is_empty())
            .then(|| sealed(|| pruning::survivors(table, attnums, predicates)))
            .flatten();
        let mut stored = Vec::new();
        let mut unread = Vec::new();
        for &member in
            members.iter().filter(|member| survivors.as_ref().is_none_or(|kept| kept.contains(&member.oid())))
        {
            let columns =
                columns_of(member, table, attnums).filter(|_| member.is_heap() && member.is_populated());
            let columns = columns.ok_or_else(|| {
                Error::Unsupported(format!("\"{}\" cannot be read as a heap", member.name()))
            })?;
            let blocks = self.admit(member, &columns, &mut stored);
            unread.extend((!blocks.is_empty()).then_some((member, columns, blocks)));
        }
        let whole = |stored: &StoredChunk| StoredChunk::whole(stored.chunk.clone(), stored.columns.clone());
        self.opened.borrow_mut().extend(stored.iter().map(whole));

        let count: usize = unread.iter().map(|(.., blocks)| blocks.len()).sum();
        self.blocks.update(|counts| Blocks { heap: counts.heap + count as u64, ..counts });
        let ring = self.executor.in_query_memory(|| Ring::for_blocks(count));
        let scan = |(heap, columns, blocks): (Relation, Vec<Attribute>, BlockSet)| HeapScan {
            heap,
            reader: HeapReader::new(heap, &columns, self.executor.snapshot(), ring),
            blocks,
            next: 0,
        };
        let mut scans = self.heap_scans.borrow_mut();
        scans.push(unread.into_iter().map(scan).collect());
        Ok(TableRead { stored, heap: (count > 0).then(|| (scans.len() - 1, count as u64)) })
    }
}
