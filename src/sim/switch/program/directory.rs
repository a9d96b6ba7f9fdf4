//! Marple's key-value store: rows of a few keys, each of which is searched and changed in one access.

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Policy {
    Lru,
    /// A hit moves nothing.
    Fifo,
}

/// What a switch's hash unit makes of some words.
pub fn row_of(words: impl IntoIterator<Item = u64>, rows: usize) -> usize {
    let mut hasher = crc32fast::Hasher::new();
    words.into_iter().for_each(|word| hasher.update(&word.to_be_bytes()));
    hasher.finalize() as usize % rows
}

/// Each slot is a stamp and then a key. The stamp is 0 for an empty slot, and greatest for the row's newest.
pub struct Directory<'a> {
    pub policy: Policy,
    pub ways: usize,
    pub words: &'a mut [u64],
}

impl Directory<'_> {
    /// The slot of `key`, and whether it was there. If not, it takes the oldest slot, whose key goes to `evicted`.
    pub fn visit(&mut self, row: usize, key: &[u64], evicted: &mut [u64]) -> (usize, bool) {
        let width = 1 + key.len();
        let own = &mut self.words[row * self.ways * width..][..self.ways * width];
        let stamps = || own.iter().step_by(width).copied();
        let found = own.chunks_exact(width).position(|slot| slot[0] != 0 && slot[1..].iter().eq(key));
        let way = found.or_else(|| stamps().zip(0..).min().map(|(_, way)| way)).expect("a row has a way");
        let stamp = stamps().max().unwrap_or(0) + 1;
        let slot = &mut own[way * width..][..width];
        if found.is_none() {
            evicted.copy_from_slice(&slot[1..]);
            slot[1..].copy_from_slice(key);
        }
        if found.is_none() || self.policy == Policy::Lru {
            slot[0] = stamp;
        }
        (row * self.ways + way, found.is_some())
    }
}
