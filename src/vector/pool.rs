//! Strings stored back to back and named by position. A text column is a list of such positions.

use std::sync::OnceLock;

use arrow_buffer::{Buffer, ScalarBuffer};
use offload_plan::{Error, Result};

use crate::simd;

#[derive(Debug)]
pub struct Pool {
    offsets: ScalarBuffer<u32>,
    bytes: Buffer,
    longest: OnceLock<u32>,
    /// Whether it lies within a chunk or another serialized form, which may be a mapped file.
    is_borrowed: bool,
    /// Whether its entries are known to differ, so that codes can stand for them as keys.
    is_distinct: bool,
}

#[inline(always)]
fn prefetch(offsets: &[u32], bytes: &[u8], code: u32, is_located: bool) {
    match is_located {
        true => simd::prefetch(bytes.as_ptr().wrapping_add(offsets[code as usize] as usize)),
        false => simd::prefetch(offsets.as_ptr().wrapping_add(code as usize)),
    }
}

impl Pool {
    pub fn new(offsets: ScalarBuffer<u32>, bytes: Buffer) -> Self {
        Self { offsets, bytes, longest: OnceLock::new(), is_borrowed: false, is_distinct: false }
    }

    /// For one whose entries all differ.
    pub fn distinct(self) -> Self {
        Self { is_distinct: true, ..self }
    }

    pub fn is_distinct(&self) -> bool {
        self.is_distinct
    }

    pub fn is_borrowed(&self) -> bool {
        self.is_borrowed
    }

    /// The length of the longest entry.
    #[inline]
    pub fn longest(&self) -> usize {
        let lengths =
            || self.offsets[1..].iter().zip(&self.offsets[..]).map(|(end, start)| end.wrapping_sub(*start));
        *self.longest.get_or_init(|| {
            simd::vectorized(
                #[inline(always)]
                || lengths().fold(0, u32::max),
            )
        }) as usize
    }

    /// Over the bytes of a chunk or of another serialized form.
    pub fn borrowed(offsets: ScalarBuffer<u32>, bytes: Buffer) -> Self {
        Self { is_borrowed: true, ..Self::new(offsets, bytes) }
    }

    pub fn too_large() -> Error {
        Error::Unsupported("an operator holds more than 4 GB of text in one column".into())
    }

    #[inline]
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

    /// What `convert` makes of the entries of some codes.
    #[inline]
    pub fn map<T>(&self, codes: &[u32], convert: impl Fn(&[u8]) -> T) -> Vec<T> {
        let (offsets, bytes) = (self.offsets(), self.bytes());
        let entry = |code: usize| &bytes[offsets[code] as usize..offsets[code + 1] as usize];
        codes.iter().map(|code| convert(entry(*code as usize))).collect()
    }

    /// The entries of some codes, fetched ahead of their use.
    pub fn scattered<'a>(&'a self, codes: &'a [u32]) -> impl Iterator<Item = &'a [u8]> {
        codes.iter().enumerate().map(|(at, &code)| {
            for (ahead, is_located) in [(16, false), (8, true)] {
                codes
                    .get(at + ahead)
                    .inspect(|&&code| prefetch(&self.offsets, &self.bytes, code, is_located));
            }
            self.get(code)
        })
    }

    /// The offsets of some consecutive entries, and the bytes that they point into.
    pub(crate) fn buffers(&self, first: usize, count: usize) -> (ScalarBuffer<u32>, Buffer) {
        (self.offsets.slice(first, count + 1), self.bytes.clone())
    }

    /// Entry `i` is `bytes()[offsets()[i]..offsets()[i + 1]]`.
    #[inline]
    pub fn offsets(&self) -> &[u32] {
        &self.offsets
    }

    #[inline]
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
    #[inline]
    pub fn len(&self) -> usize {
        self.offsets.len() - 1
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Growing a large pool copies it, which no cancel can interrupt.
    pub fn reserve(&mut self, bytes: usize) {
        self.bytes.reserve_exact(bytes.min(u32::MAX as usize));
    }

    #[inline]
    pub fn byte_len(&self) -> usize {
        self.bytes.len()
    }

    #[inline]
    pub fn get(&self, code: u32) -> &[u8] {
        &self.bytes[self.offsets[code as usize] as usize..self.offsets[code as usize + 1] as usize]
    }

    /// Starts to fetch where an entry is, or, once that has arrived, its bytes.
    #[inline(always)]
    pub fn prefetch(&self, code: u32, is_located: bool) {
        prefetch(&self.offsets, &self.bytes, code, is_located);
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
        let first = self.len() as u32;
        let start = self.bytes.len() as u32;
        self.extend(&pool.bytes);
        let fits = !self.overflowed;
        self.offsets.extend(pool.offsets[1..].iter().map(|end| if fits { start + end } else { start }));
        first
    }

    /// Fails if an entry was dropped because the offsets could not reach it.
    pub fn check(&self) -> Result<()> {
        if self.overflowed { Err(Pool::too_large()) } else { Ok(()) }
    }

    pub fn finish(self) -> Result<Pool> {
        self.check()?;
        Ok(Pool::new(self.offsets.into(), Buffer::from_vec(self.bytes)))
    }
}
