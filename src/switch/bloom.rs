//! Joins: a Bloom filter of one side's keys, which may pass a stranger but never stops a member.

use offload_vector::hash::mix;

use crate::{Demand, Load, Profile, Sizing, halving};

const HASHES: usize = 3;
const BITS_PER_KEY: usize = 16;
/// With fewer bits, most strangers pass.
const LEAST_BITS_PER_KEY: usize = 2;
/// The register form looks its bits up in a table of all the ways to choose 3 of 64.
const MASK_TABLE_BYTES: usize = 41_664 * 8;

#[derive(Debug)]
pub struct Bloom {
    /// Whether a key's bits are all in one word, which takes one stage and one access to memory.
    is_in_register: bool,
    words: Vec<u64>,
}

impl Bloom {
    /// `words` is a power of two.
    pub fn new(is_in_register: bool, words: usize) -> Self {
        Self { is_in_register, words: vec![0; words] }
    }

    pub fn sizings(
        keys: usize,
        header_bits: u64,
        in_register: Option<bool>,
        profile: Profile,
    ) -> impl Iterator<Item = Sizing<Self>> {
        let [most, least] =
            [BITS_PER_KEY, LEAST_BITS_PER_KEY].map(|bits| (keys * bits / 64).next_power_of_two());
        let sizing = move |is_in_register: bool, words: usize| {
            let (name, alus, table) =
                if is_in_register { ("register Bloom", 1, MASK_TABLE_BYTES) } else { ("Bloom", HASHES, 0) };
            let mut demand = Demand::array(header_bits, alus, 8 * words + table, &profile);
            demand.steps.extend((!is_in_register).then(|| Load::new(1, 0)));
            let algorithm = format!("{name} filter, M={} H={HASHES}", 64 * words);
            Sizing::new(algorithm, demand, move || Self::new(is_in_register, words))
        };
        let forms =
            [true, false].into_iter().filter(move |form| in_register.is_none_or(|wanted| wanted == *form));
        halving(most, least).flat_map(move |words| forms.clone().map(move |form| sizing(form, words)))
    }

    #[inline(always)]
    fn in_register(&self, key: u64) -> (usize, u64) {
        let hash = mix(key);
        let bits = 1 << (hash % 64) | 1 << ((hash >> 6) % 64) | 1 << ((hash >> 12) % 64);
        ((hash >> 32) as usize & (self.words.len() - 1), bits)
    }

    #[inline(always)]
    fn scattered(&self, key: u64) -> [(usize, u64); HASHES] {
        let (hash, last) = (mix(key), self.words.len() - 1);
        [0, 21, 42]
            .map(|turn| hash.rotate_right(turn))
            .map(|bit| ((bit / 64) as usize & last, 1 << (bit % 64)))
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
