//! A Bloom filter of one side's keys, which may pass a stranger but never stops a member.

use offload_vector::hash::mix;

const BITS_PER_KEY: usize = 16;
/// With fewer bits, most strangers pass.
const LEAST_BITS_PER_KEY: usize = 2;

#[derive(Debug)]
pub struct Bloom {
    /// Whether a key's bits are all in one word, which takes one access to memory.
    is_in_register: bool,
    words: Vec<u64>,
}

impl Bloom {
    /// Bits that are not in one word are in three banks, since a switch meets an array once. Each bank has its own
    /// part of the hash, which starts at these bits.
    pub const BANKS: [u32; 3] = [0, 17, 34];

    pub fn bank_words(words: usize) -> usize {
        words.div_ceil(2)
    }

    /// The counts of words that are of use for this many keys, best first.
    pub fn sizes(keys: usize) -> impl Iterator<Item = usize> {
        let [most, least] =
            [BITS_PER_KEY, LEAST_BITS_PER_KEY].map(|bits| (keys * bits / 64).next_power_of_two());
        std::iter::successors(Some(most), move |&words| (words > least).then_some(words / 2))
    }

    /// `words` is a power of two.
    pub fn new(is_in_register: bool, words: usize) -> Self {
        Self {
            is_in_register,
            words: vec![0; if is_in_register { words } else { Self::BANKS.len() * Self::bank_words(words) }],
        }
    }

    #[inline(always)]
    fn in_register(&self, key: u64) -> (usize, u64) {
        let hash = mix(key);
        let bits = 1 << (hash % 64) | 1 << ((hash >> 6) % 64) | 1 << ((hash >> 12) % 64);
        ((hash >> 32) as usize & (self.words.len() - 1), bits)
    }

    #[inline(always)]
    fn scattered(&self, key: u64) -> [(usize, u64); Self::BANKS.len()] {
        let (hash, words) = (mix(key), self.words.len() / Self::BANKS.len());
        std::array::from_fn(|bank| {
            let bit = hash >> Self::BANKS[bank];
            (bank * words + ((bit / 64) as usize & (words - 1)), 1 << (bit % 64))
        })
    }

    #[inline]
    pub fn insert(&mut self, key: u64) {
        let places = if self.is_in_register { &[self.in_register(key)][..] } else { &self.scattered(key) };
        places.iter().for_each(|(word, bits)| self.words[*word] |= bits);
    }

    #[inline(always)]
    pub fn may_hold(&self, key: u64) -> bool {
        let is_set = |(word, bits): (usize, u64)| self.words[word] & bits == bits;
        if self.is_in_register {
            is_set(self.in_register(key))
        } else {
            self.scattered(key).into_iter().all(is_set)
        }
    }
}
