//! Reads heap blocks into columns.

use std::ops::Range;

use offload_dpu::runtime::memory::unlimited;
use offload_plan::{catch, unwind};
use offload_store::{ChunkBuilder, Content};
use offload_vector::simd;
use pgrx::pg_sys::{self, HeapTupleHeaderData, TransactionId};

use super::datum::SqlType;
use super::deform::{Deformer, Tuple};
use super::error::check_interrupts;
use super::relation::{Attribute, Relation};
use super::snapshot::{Epoch, Snapshot};
use super::with_scratch_memory;

/// What PostgreSQL allocates while it fetches values is freed after this many blocks.
const BLOCKS_PER_SCRATCH: usize = 16;
/// A block can point to any amount of TOAST data. A query takes this much of it at a time, or else one row.
const FETCHED_BYTES: usize = 2 << 20;
/// The store takes whole blocks, and leaves one that points to more than this to the heap.
const MAX_STORED_BYTES: usize = 512 << 20;
/// In `Dependencies::unsettled`, for such a block.
pub const NEVER: u64 = u64::MAX;

/// A small ring of buffers, which keeps a long scan from evicting other pages.
#[derive(Clone, Copy)]
pub struct Ring(pg_sys::BufferAccessStrategy);

impl Ring {
    /// For reading `blocks` blocks. It lives in the current memory context.
    pub fn for_blocks(blocks: usize) -> Self {
        // SAFETY: reads a setting and allocates; a null strategy is the ordinary one.
        unsafe {
            match blocks > pg_sys::NBuffers as usize / 4 {
                true => Self::bulk(),
                false => Self(std::ptr::null_mut()),
            }
        }
    }

    pub fn bulk() -> Self {
        // SAFETY: only allocates.
        Self(unsafe { pg_sys::GetAccessStrategy(pg_sys::BufferAccessStrategyType::BAS_BULKREAD) })
    }

    /// Pins a block and locks it for reading.
    fn open(self, relation: Relation, block: u32) -> (pg_sys::Buffer, pg_sys::Page) {
        check_interrupts();
        let fork = pg_sys::ForkNumber::MAIN_FORKNUM;
        let mode = pg_sys::ReadBufferMode::RBM_NORMAL;
        // SAFETY: a block beyond the end raises an error.
        unsafe {
            let buffer = pg_sys::ReadBufferExtended(relation.raw(), fork, block, mode, self.0);
            pg_sys::LockBuffer(buffer, pg_sys::BUFFER_LOCK_SHARE as i32);
            (buffer, pg_sys::BufferGetPage(buffer))
        }
    }

    /// The end of the last WAL record that touched a block. Nothing for a page that no record has touched, whether it
    /// is still all zeros or was initialized for an insertion that then failed.
    pub fn page_lsn(self, relation: Relation, block: u32) -> Option<u64> {
        let (buffer, page) = self.open(relation, block);
        // SAFETY: the page is pinned and locked until it is released here.
        unsafe {
            let lsn = (!pg_sys::PageIsNew(page)).then(|| pg_sys::BufferGetLSNAtomic(buffer));
            pg_sys::UnlockReleaseBuffer(buffer);
            lsn.filter(|lsn| *lsn != 0)
        }
    }
}

/// What the visibility of the rows that were read depends on.
#[derive(Debug, Default)]
pub struct Dependencies {
    /// The newest transaction that had ended.
    pub newest: u64,
    /// Each block with an inserter or deleter that had not, and one such transaction.
    pub unsettled: Vec<(u32, u64)>,
}

pub struct HeapReader {
    relation: Relation,
    snapshot: Snapshot,
    ring: Ring,
    detects_conflicts: bool,
    columns: Vec<SqlType>,
    deformer: Deformer,
    visible: Vec<Tuple>,
    /// A block that has been read in part, and the count of its visible rows that were taken.
    unfinished: Option<(u32, usize)>,
    /// Present if the rows are read for the store.
    tracked: Option<(Epoch, Dependencies)>,
}

impl HeapReader {
    /// `columns` are distinct.
    pub fn new(relation: Relation, columns: &[Attribute], snapshot: Snapshot, ring: Ring) -> Self {
        let deformer = Deformer::new(relation, columns);
        let columns = columns.iter().map(|column| column.sql).collect();
        let visible = Vec::new();
        let detects_conflicts = snapshot.detects_conflicts(relation);
        Self {
            relation,
            snapshot,
            ring,
            detects_conflicts,
            columns,
            deformer,
            visible,
            unfinished: None,
            tracked: None,
        }
    }

    /// Reads on behalf of the store, not of the transaction, and keeps track of `Dependencies`.
    pub fn for_store(self) -> Self {
        Self { detects_conflicts: false, tracked: Some((Epoch::now(), Dependencies::default())), ..self }
    }

    /// Those of the blocks that were read since the last call.
    pub fn take_dependencies(&mut self) -> Dependencies {
        self.tracked.as_mut().map(|(_, found)| std::mem::take(found)).unwrap_or_default()
    }

    /// Reads the visible rows of the blocks that `next` gives, until it ends or there are enough.
    pub fn read(
        &mut self,
        is_enough: impl Fn(&ChunkBuilder) -> bool,
        mut next: impl FnMut() -> Option<u32>,
    ) -> ChunkBuilder {
        let mut rows = ChunkBuilder::new(self.columns.iter().map(|sql| sql.ty));
        let documents = rows.columns.iter_mut().zip(&self.columns).filter(|(_, sql)| sql.is_jsonb());
        documents.for_each(|(column, _)| column.content = Content::Documents);
        let mut more = || {
            let place =
                (!is_enough(&rows)).then(|| self.unfinished.take().or_else(|| Some((next()?, 0)))).flatten();
            place.map(|(block, taken)| self.read_block(block, taken, &mut rows)).is_some()
        };
        while with_scratch_memory(|| (0..BLOCKS_PER_SCRATCH).all(|_| more())) {}
        rows
    }

    /// Which of a block's visible rows to take now, given their external sizes and the count of those taken before.
    fn portion(&mut self, block: u32, taken: usize, sizes: &[usize]) -> Range<usize> {
        let all = self.visible.len();
        match &mut self.tracked {
            Some((_, found)) if sizes.iter().sum::<usize>() > MAX_STORED_BYTES => {
                found.unsettled.push((block, NEVER));
                0..0
            }
            None if !sizes.is_empty() => {
                let mut bytes = 0;
                let fitting = sizes[taken..].iter().take_while(|size| {
                    bytes += **size;
                    bytes <= FETCHED_BYTES
                });
                let end = taken + fitting.count().max(1);
                self.unfinished = (end < all).then_some((block, end));
                taken..end
            }
            _ => 0..all,
        }
    }

    /// One snapshot sees the same rows of a block each time, and in the same order.
    fn read_block(&mut self, block: u32, taken: usize, rows: &mut ChunkBuilder) {
        let (buffer, page) = self.ring.open(self.relation, block);
        if !self.columns.is_empty() {
            prefetch(page);
        }
        // SAFETY: visibility is decided under the buffer's lock. The pin alone then keeps tuples in place
        // and their data unchanged, as in a sequential scan. It is released even if the engine gives up meanwhile,
        // since then no abort follows.
        unsafe {
            unlimited(|| self.find_visible(block, buffer, page));
            pg_sys::LockBuffer(buffer, pg_sys::BUFFER_LOCK_UNLOCK as i32);
            let outcome = catch(|| {
                let sizes = self.deformer.external_sizes(&self.visible);
                let portion = self.portion(block, taken, &sizes);
                self.deformer.deform(&self.visible[portion.clone()], rows);
                Ok(portion.len())
            });
            pg_sys::ReleaseBuffer(buffer);
            rows.end_block(outcome.unwrap_or_else(|error| unwind(error)));
        }
    }

    /// # Safety
    /// `page` is in `buffer`, which is locked.
    unsafe fn find_visible(&mut self, block: u32, buffer: pg_sys::Buffer, page: pg_sys::Page) {
        self.visible.clear();
        let snapshot = self.snapshot;
        let relation = self.relation;
        // SAFETY: the caller's contract, and only line pointers in use are followed.
        unsafe {
            // On a standby the flag can be ahead of a snapshot.
            let all_visible =
                u32::from((*page.cast::<pg_sys::PageHeaderData>()).pd_flags) & pg_sys::PD_ALL_VISIBLE != 0
                    && !snapshot.data().takenDuringRecovery;
            let oldest_running = snapshot.data().xmin.into_inner();
            for offset in 1..=pg_sys::PageGetMaxOffsetNumber(page) {
                let item = pg_sys::PageGetItemId(page, offset);
                if (*item).lp_flags() != pg_sys::LP_NORMAL {
                    continue;
                }
                let header: *mut HeapTupleHeaderData = page.add((*item).lp_off() as usize).cast();
                let mut tuple = pg_sys::HeapTupleData {
                    t_len: (*item).lp_len(),
                    t_tableOid: relation.oid(),
                    t_data: header,
                    ..Default::default()
                };
                pgrx::itemptr::item_pointer_set_all(&mut tuple.t_self, block, offset);
                let flags = u32::from((*header).t_infomask);
                let inserter = (*header).t_choice.t_heap.t_xmin;
                let hinted = pg_sys::HEAP_XMIN_COMMITTED | pg_sys::HEAP_XMAX_INVALID;
                let visible = all_visible
                    || (flags & hinted == hinted
                        && (inserter.into_inner().wrapping_sub(oldest_running) as i32) < 0
                        && snapshot.is_mvcc())
                    || pg_sys::HeapTupleSatisfiesVisibility(&mut tuple, snapshot.raw(), buffer);
                if self.detects_conflicts {
                    pg_sys::HeapCheckForSerializableConflictOut(
                        visible,
                        relation.raw(),
                        &mut tuple,
                        buffer,
                        snapshot.raw(),
                    );
                }
                if self.tracked.is_some() && !all_visible {
                    writers(header).into_iter().flatten().for_each(|xid| self.depend_on(xid, block));
                }
                if visible {
                    self.visible.push(header);
                }
            }
        }
    }

    #[inline]
    fn depend_on(&mut self, xid: TransactionId, block: u32) {
        let Some((epoch, found)) = &mut self.tracked else { return };
        let wide = epoch.widen(xid);
        if wide == found.newest || found.unsettled.last().is_some_and(|(last, _)| *last == block) {
            return;
        }
        // SAFETY: both take any id.
        let is_running = wide >= epoch.widen(self.snapshot.data().xmin)
            && unsafe {
                pg_sys::TransactionIdIsCurrentTransactionId(xid)
                    || pg_sys::XidInMVCCSnapshot(xid, self.snapshot.raw())
            };
        if is_running { found.unsettled.push((block, wide)) } else { found.newest = found.newest.max(wide) }
    }
}

/// Tuples are walked from the end of the page backwards, and each miss would wait for the last.
fn prefetch(page: pg_sys::Page) {
    let size = pg_sys::BLCKSZ as usize;
    // SAFETY: the page is pinned. A prefetch finds nothing in memory that this process has yet to touch.
    (0..size).step_by(4096).chain([size - 1]).for_each(|at| _ = unsafe { page.add(at).read_volatile() });
    (0..size).step_by(64).rev().for_each(|line| simd::prefetch(page.wrapping_add(line)));
}

/// The inserter and the deleter of a tuple, where their outcome can still matter to a snapshot.
///
/// # Safety
/// `tuple` is in a locked page.
#[inline]
unsafe fn writers(tuple: *mut HeapTupleHeaderData) -> [Option<TransactionId>; 2] {
    // SAFETY: the caller's contract.
    unsafe {
        let flags = u32::from((*tuple).t_infomask);
        let ids = (*tuple).t_choice.t_heap;
        // The bit is set for an aborted inserter and for a frozen one.
        let inserter = (flags & pg_sys::HEAP_XMIN_INVALID == 0).then_some(ids.t_xmin);
        let only_locked = flags & pg_sys::HEAP_XMAX_LOCK_ONLY != 0
            || flags & (pg_sys::HEAP_XMAX_IS_MULTI | pg_sys::HEAP_LOCK_MASK) == pg_sys::HEAP_XMAX_EXCL_LOCK;
        let deleter = match flags & pg_sys::HEAP_XMAX_IS_MULTI {
            _ if only_locked || flags & pg_sys::HEAP_XMAX_INVALID != 0 => None,
            0 => Some(ids.t_xmax),
            _ => Some(pg_sys::HeapTupleGetUpdateXid(tuple)),
        };
        [inserter, deleter].map(|xid| xid.filter(|xid| pg_sys::TransactionIdIsNormal(*xid)))
    }
}
