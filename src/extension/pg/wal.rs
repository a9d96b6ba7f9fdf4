//! Reads the write-ahead log, for the heap blocks that its records change.
//!
//! Files are read directly, so a missing or recycled segment is an answer here, not an error.

use std::cell::RefCell;
use std::ffi::{c_char, c_int};
use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;

use offload_store::Position;
use pgrx::pg_sys::{self, RmgrIds};

use super::error::{check_interrupts, server_functions};
use super::node::cells;
use super::process::{database, is_standby};
use super::version;

const PAGE: u64 = pg_sys::XLOG_BLCKSZ as u64;
const SMGR_CREATE: u8 = 0x10;
const SMGR_TRUNCATE: u8 = 0x20;

fn segment_size() -> u64 {
    // SAFETY: reads a setting.
    unsafe { pg_sys::wal_segment_size as u64 }
}

/// Whether the WAL names every block that changes. Under `wal_level = minimal`, bulk writes skip it.
pub fn is_complete() -> bool {
    // SAFETY: reads a setting.
    unsafe { pg_sys::wal_level >= pg_sys::WalLevel::WAL_LEVEL_REPLICA as c_int }
}

pub fn system_identifier() -> u64 {
    // SAFETY: reads the control file's copy in shared memory.
    unsafe { pg_sys::GetSystemIdentifier() }
}

/// The end of the last record that can have changed a page so far. It may not be in a file yet.
pub fn end() -> u64 {
    // SAFETY: both read shared memory, each in the state that it is meant for.
    let lsn = unsafe {
        if is_standby() {
            return pg_sys::GetXLogReplayRecPtr(std::ptr::null_mut());
        }
        pg_sys::GetXLogInsertRecPtr()
    };
    // The next record would start after a page's header, but the last one ended before it.
    if lsn % PAGE == page_header(lsn) { lsn - lsn % PAGE } else { lsn }
}

/// The size of the header of the page that `lsn` is in.
fn page_header(lsn: u64) -> u64 {
    match lsn % segment_size() < PAGE {
        true => size_of::<pg_sys::XLogLongPageHeaderData>() as u64,
        false => size_of::<pg_sys::XLogPageHeaderData>() as u64,
    }
}

/// Makes the WAL before `lsn` durable, and so readable. A standby has replayed only such WAL.
pub fn flush(lsn: u64) {
    if !is_standby() {
        // SAFETY: callers pass what `end` returned.
        unsafe { pg_sys::XLogFlush(lsn) };
    }
}

/// The timeline that the byte at `lsn` was written on, in this server's history.
fn timeline_at(lsn: u64) -> u32 {
    #[repr(C)]
    struct Entry {
        timeline: u32,
        begin: u64,
        end: u64,
    }
    server_functions! { fn readTimeLineHistory(timeline: u32) -> *mut pg_sys::List; }
    thread_local! {
        /// Each timeline with its first LSN, newest first.
        static HISTORY: RefCell<Vec<(u32, u64)>> = const { RefCell::new(Vec::new()) };
    }
    let mut current = 0;
    // SAFETY: each call suits the server's state, and the history is a list of entries.
    unsafe {
        if is_standby() {
            pg_sys::GetXLogReplayRecPtr(&mut current);
        } else {
            current = pg_sys::GetWALInsertionTimeLine();
        }
        if HISTORY.with_borrow(|history| history.first().is_none_or(|(newest, _)| *newest != current)) {
            let entries =
                cells(readTimeLineHistory(current)).iter().map(|cell| &*cell.ptr_value.cast::<Entry>());
            HISTORY.set(entries.map(|entry| (entry.timeline, entry.begin)).collect());
        }
    }
    HISTORY.with_borrow(|history| history.iter().find(|(_, begin)| *begin <= lsn).map_or(0, |entry| entry.0))
}

#[derive(Default)]
struct Segments {
    open: Option<(u64, File)>,
}

impl Segments {
    /// Reads the start of the page at `address`, unless it is gone.
    fn read(&mut self, address: u64, page: &mut [u8]) -> Option<()> {
        let size = segment_size();
        let number = address / segment_size();
        if self.open.as_ref().is_none_or(|(open, _)| *open != number) {
            // The segment in which a timeline begins is whole only under that timeline's name.
            let timeline = timeline_at((number + 1) * size - 1);
            let per_id = (1 << 32) / size;
            let path = format!("pg_wal/{timeline:08X}{:08X}{:08X}", number / per_id, number % per_id);
            self.open = Some((number, File::open(path).ok()?));
        }
        self.open.as_ref()?.1.read_exact_at(page, address % size).ok()?;
        let field = std::mem::offset_of!(pg_sys::XLogPageHeaderData, xlp_pageaddr);
        (page.get(field..field + 8)? == address.to_ne_bytes()).then_some(())
    }
}

/// The position of `lsn`, which is flushed, in this server's history.
pub fn position(lsn: u64) -> Position {
    // A standby may have a page's header in another state, and not yet the padding after a record.
    const PADDING: u64 = 8;
    let address = (lsn - 1) - (lsn - 1) % PAGE;
    let mut page = vec![0; (lsn - address) as usize];
    let header = size_of::<pg_sys::XLogLongPageHeaderData>();
    let body = |page: &[u8]| Some(crc32fast::hash(page.get(header..(lsn - address - PADDING) as usize)?));
    let digest = Segments::default().read(address, &mut page).and_then(|()| body(&page));
    Position { lsn, timeline: timeline_at(lsn - 1), digest }
}

/// Whether this server has been at `stored`. A backup, a rewind or a recovery can bring files that were not.
pub fn has_passed(stored: Position) -> bool {
    (1..=end()).contains(&stored.lsn) && {
        let here = position(stored.lsn);
        here.timeline == stored.timeline && here.digest.zip(stored.digest).is_none_or(|(a, b)| a == b)
    }
}

/// What a record changes in this database.
pub enum Change {
    Block {
        file_node: u32,
        block: u32,
    },
    /// A file ends at, or starts anew from, `blocks`.
    Truncation {
        file_node: u32,
        blocks: u32,
    },
    /// The whole database was created, moved or dropped.
    Everything,
}

struct Source {
    segments: Segments,
    end: u64,
}

unsafe extern "C-unwind" fn read_page(
    reader: *mut pg_sys::XLogReaderState,
    address: u64,
    needed: c_int,
    _: u64,
    page: *mut c_char,
) -> c_int {
    // SAFETY: `read_changes` gave the reader its source, and the reader gives room for a page.
    let (source, page) = unsafe {
        (
            &mut *(*reader).private_data.cast::<Source>(),
            std::slice::from_raw_parts_mut(page.cast(), PAGE as usize),
        )
    };
    let available = source.end.saturating_sub(address).min(PAGE) as c_int;
    let read = || available >= needed && source.segments.read(address, page).is_some();
    if super::error::boundary(read) { available } else { -1 }
}

/// Reports each change of the flushed records in `range`, with the record's start. Returns how far it
/// could read: the end of the range, or else of the last whole record.
pub fn read_changes(range: Range<u64>, mut report: impl FnMut(u64, Change)) -> u64 {
    let mut source = Source { segments: Segments::default(), end: range.end };
    let mut routine = pg_sys::XLogReaderRoutine { page_read: Some(read_page), ..Default::default() };
    let database = database();
    // SAFETY: the reader lives in the scratch context, and `source` outlives it. It never opens a file itself.
    super::with_scratch_memory(|| unsafe {
        let private = (&raw mut source).cast();
        let reader =
            pg_sys::XLogReaderAllocate(segment_size() as c_int, std::ptr::null(), &mut routine, private);
        if reader.is_null() {
            return range.start;
        }
        // If the last record ended with its page, the reader must be told where the next one starts.
        let header = if range.start.is_multiple_of(PAGE) { page_header(range.start) } else { 0 };
        pg_sys::XLogBeginRead(reader, range.start + header);
        let mut reached = range.start;
        let position = || (*reader).EndRecPtr;
        while position() < range.end {
            check_interrupts();
            if pg_sys::XLogReadRecord(reader, &mut std::ptr::null_mut()).is_null() {
                return reached;
            }
            let record = (*reader).record;
            decode(record, database, |change| report((*record).lsn, change));
            reached = position();
        }
        range.end
    })
}

/// # Safety
/// `record` is the reader's current one.
unsafe fn decode(record: *const pg_sys::DecodedXLogRecord, database: u32, mut report: impl FnMut(Change)) {
    // SAFETY: the caller's contract. A record has `max_block_id + 1` block references.
    let (header, blocks, data) = unsafe {
        let blocks = std::slice::from_raw_parts(
            (&raw const (*record).blocks).cast(),
            ((*record).max_block_id + 1) as usize,
        );
        let data: &[u8] = match (*record).main_data_len {
            0 => &[],
            len => std::slice::from_raw_parts((*record).main_data.cast(), len as usize),
        };
        (&(*record).header, blocks, data)
    };
    let word = |index: usize| data.as_chunks().0.get(index).map(|bytes| u32::from_ne_bytes(*bytes));
    let manager = u32::from(header.xl_rmid);
    let kind = header.xl_info & 0xf0;
    // The first: tablespace, database, file node and fork. The second: a length, then the same without fork.
    match (manager, kind, [0, 1, 2, 3].map(word)) {
        (RmgrIds::RM_SMGR_ID, SMGR_CREATE, [_, Some(own), Some(file_node), Some(0)]) if own == database => {
            report(Change::Truncation { file_node, blocks: 0 });
        }
        (RmgrIds::RM_SMGR_ID, SMGR_TRUNCATE, [Some(blocks), _, Some(own), Some(file_node)])
            if own == database =>
        {
            // `pg_truncate_visibility_map` writes the same record without the heap's flag.
            if word(4).is_some_and(|forks| forks & 1 != 0) {
                report(Change::Truncation { file_node, blocks });
            }
        }
        (RmgrIds::RM_DBASE_ID, _, [Some(own), ..]) if own == database => report(Change::Everything),
        _ if version::HARMLESS_RECORDS.contains(&(manager, kind)) => {}
        _ => {
            let main = |block: &&pg_sys::DecodedBkpBlock| {
                block.in_use && block.forknum == pg_sys::ForkNumber::MAIN_FORKNUM
            };
            for block in blocks.iter().filter(main) {
                let (own, file_node) = version::referenced_file(block);
                if own == database {
                    report(Change::Block { file_node, block: block.blkno });
                }
            }
        }
    }
}
