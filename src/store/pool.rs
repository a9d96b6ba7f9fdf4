//! Strings stored back to back and named by position. A text column is a list of such positions.

use std::hash::BuildHasher;

use arrow_buffer::{Buffer, ScalarBuffer};
use hashbrown::HashTable;
use hashbrown::hash_table::Entry;
use offload_plan::{Error, Result};

use crate::frame::{Reader, Writer};

#[derive(Debug)]
pub struct Pool {
    offsets: ScalarBuffer<u32>,
    bytes: Buffer,
}

impl Pool {
    pub(crate) fn new(offsets: ScalarBuffer<u32>, bytes: Buffer) -> Self {
        Self { offsets, bytes }
    }

    pub(crate) fn write(&self, out: &mut Writer) {
        out.array(&self.offsets);
        out.array(&self.bytes);
    }

    pub(crate) fn read(from: &mut Reader) -> Result<Self> {
        Ok(Self::new(from.array()?, from.array::<u8>()?.into_inner()))
    }

    pub fn len(&self) -> usize {
        self.offsets.len() - 1
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    #[inline]
    pub fn get(&self, code: u32) -> &[u8] {
        let code = code as usize;
        &self.bytes[self.offsets[code] as usize..self.offsets[code + 1] as usize]
    }

    /// Entry `i` is `bytes()[offsets()[i]..offsets()[i + 1]]`.
    pub fn offsets(&self) -> &[u32] {
        &self.offsets
    }

    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }
}

#[derive(Debug, Clone)]
pub struct PoolBuilder {
    offsets: Vec<u32>,
    bytes: Vec<u8>,
    overflowed: bool,
}

impl Default for PoolBuilder {
    fn default() -> Self {
        Self { offsets: vec![0], bytes: Vec::new(), overflowed: false }
    }
}

impl PoolBuilder {
    pub fn len(&self) -> usize {
        self.offsets.len() - 1
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn byte_len(&self) -> usize {
        self.bytes.len()
    }

    #[inline]
    pub fn get(&self, code: u32) -> &[u8] {
        &self.bytes[self.offsets[code as usize] as usize..self.offsets[code as usize + 1] as usize]
    }

    /// Adds to the entry that the next `push` completes.
    #[inline]
    pub fn extend(&mut self, part: &[u8]) {
        if self.bytes.len() + part.len() > u32::MAX as usize {
            self.overflowed = true;
        } else {
            self.bytes.extend_from_slice(part);
        }
    }

    #[inline]
    pub fn push(&mut self, text: &[u8]) -> u32 {
        self.extend(text);
        self.offsets.push(self.bytes.len() as u32);
        self.len() as u32 - 1
    }

    /// Adds every entry of `pool`, and returns the code of the first.
    pub fn append(&mut self, pool: &Pool) -> u32 {
        let (first, start) = (self.len() as u32, self.bytes.len() as u32);
        self.extend(&pool.bytes);
        let fits = !self.overflowed;
        self.offsets.extend(pool.offsets[1..].iter().map(|end| if fits { start + end } else { start }));
        first
    }

    /// Fails if an entry was dropped because the offsets could not reach it.
    pub fn check(&self) -> Result<()> {
        if self.overflowed {
            return Err(Error::Unsupported("an operator holds more than 4 GB of text in one column".into()));
        }
        Ok(())
    }

    pub fn finish(self) -> Result<Pool> {
        self.check()?;
        Ok(Pool::new(self.offsets.into(), Buffer::from_vec(self.bytes)))
    }
}

/// Numbers distinct strings from 0 in the order of their first appearance.
#[derive(Default)]
pub struct Interner {
    /// The code of each entry, with the low half of its hash so that growing reads no string.
    table: HashTable<(u32, u32)>,
    hasher: foldhash::fast::FixedState,
    entries: PoolBuilder,
}

impl Interner {
    #[inline]
    pub fn intern(&mut self, text: &[u8]) -> u32 {
        let hash = self.hasher.hash_one(text) as u32;
        let widen = |hash: u32| u64::from(hash) << 32 | u64::from(hash);
        let same = |&(code, other): &(u32, u32)| other == hash && self.entries.get(code) == text;
        match self.table.entry(widen(hash), same, |&(_, hash)| widen(hash)) {
            Entry::Occupied(found) => found.get().0,
            Entry::Vacant(free) => free.insert((self.entries.push(text), hash)).get().0,
        }
    }

    pub fn entries(&self) -> &PoolBuilder {
        &self.entries
    }

    pub fn into_entries(self) -> PoolBuilder {
        self.entries
    }
}
