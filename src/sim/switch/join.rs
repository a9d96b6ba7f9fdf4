//! Joins: a set of one side's keys, which may pass a stranger but never stops a member.
//!
//! Packets with the first field set enter their keys, and go no further. The executor's `KeyFilter` is the vectorized
//! form of these programs, with the same bits.

use offload_dpu::filters::{Bloom, JoinKeys, KeyFilter, KeyValues};
use offload_vector::Bounds;
use offload_vector::hash::mix;

use crate::Sizing;
use crate::fields::narrowed;
use crate::program::{Atom, Binary, Builder, Machine, Program, Test, Value};

/// Whether a word of a new register has all bits of `mask`.
fn holds(code: &mut Builder, name: &str, words: usize, index: Value, mask: Value) -> Test {
    let register = code.register(name, words);
    let old = code.update(register, index, Atom::Or, mask);
    let common = code.apply(Binary::And, old, mask);
    code.equal(common, mask)
}

fn set(key_bits: u32, is_member: impl FnOnce(&mut Builder, Value) -> Test) -> Program {
    let mut code = Builder::default();
    let (enters, key) = (code.flag("enters"), code.field("join_key", key_bits));
    let is_member = code.when(enters, |code| is_member(code, key));
    let forwards = code.unless(is_member, enters);
    code.finish(forwards)
}

pub fn range(bounds: Bounds) -> Program {
    set(64, |code, key| {
        let last = code.constant(narrowed(bounds.max, 64));
        let outside = [code.is_below(key, narrowed(bounds.min, 64)), code.less(last, key)];
        let is_outside = code.any(&outside);
        code.not(is_outside)
    })
}

/// The key is the number of a bit.
pub fn bitmap(words: usize) -> Program {
    let index_bits = words.next_power_of_two().ilog2();
    set(6 + index_bits, |code, key| {
        let (index, mask) = (code.slice(key, 6, index_bits), code.bit(key));
        holds(code, "bitmap", words, index, mask)
    })
}

/// The key is a hash.
pub fn bloom(is_in_register: bool, words: usize) -> Program {
    set(64, |code, hash| {
        let bit_at = |code: &mut Builder, lowest| {
            let place = code.slice(hash, lowest, 6);
            code.bit(place)
        };
        if is_in_register {
            let bits = [0, 6, 12].map(|lowest| bit_at(code, lowest));
            let (index, mask) = (code.slice(hash, 32, words.ilog2()), code.fold(Binary::Or, &bits));
            return holds(code, "bloom", words, index, mask);
        }
        let words = Bloom::bank_words(words);
        let tests = Bloom::BANKS.map(|lowest| {
            let (index, mask) = (code.slice(hash, lowest + 6, words.ilog2()), bit_at(code, lowest));
            holds(code, &format!("bank{lowest}"), words, index, mask)
        });
        code.all(&tests)
    })
}

/// Each comes with the arguments of `bloom`.
pub fn bloom_sizings(keys: usize, in_register: Option<bool>) -> impl Iterator<Item = Sizing<(bool, usize)>> {
    let sizing = move |is_in_register: bool, words: usize| {
        let hashes = Bloom::BANKS.len();
        let (name, all) = if is_in_register {
            ("register Bloom", words)
        } else {
            ("Bloom", hashes * Bloom::bank_words(words))
        };
        Sizing::new(
            format!("{name} filter, M={} H={hashes}", 64 * all),
            bloom(is_in_register, words),
            (is_in_register, words),
        )
    };
    let forms =
        [true, false].into_iter().filter(move |form| in_register.is_none_or(|wanted| wanted == *form));
    Bloom::sizes(keys).flat_map(move |words| forms.clone().map(move |form| sizing(form, words)))
}

/// A program of `bloom`, with its workers.
pub struct KeySet(pub Machine);

impl KeySet {
    pub fn insert(&mut self, keys: &[u64]) {
        for (lane, key) in (0..self.0.lanes()).flat_map(|lane| keys.iter().map(move |key| (lane, *key))) {
            self.0.forwards(lane, |number| [1, mix(key)][number]);
        }
    }

    pub fn prune(&mut self, keys: &[u64]) -> Vec<u32> {
        self.0.prune(keys.len(), |row, number| [0, mix(keys[row])][number])
    }
}

/// What a filter for a scan is made from, once its program has room.
pub enum Form {
    Range(Bounds),
    Bitmap(KeyValues),
    Bloom(KeyValues, (bool, usize)),
}

impl Form {
    pub fn vectorized(self) -> KeyFilter {
        match self {
            Self::Range(bounds) => KeyFilter::Range(bounds),
            Self::Bitmap(values) => values.into_bitmap(),
            Self::Bloom(values, (is_in_register, words)) => {
                values.into_bloom(Bloom::new(is_in_register, words))
            }
        }
    }
}

/// With `is_in_register`, only that kind of Bloom filter is wanted.
pub fn sizings(keys: &JoinKeys, is_in_register: Option<bool>) -> impl Iterator<Item = Sizing<Form>> {
    let may_be_exact = is_in_register.is_none();
    let whole = keys
        .range
        .filter(|_| may_be_exact)
        .map(|bounds| Sizing::new("range", range(bounds), Form::Range(bounds)));
    let others = std::iter::once_with(move || {
        let values = keys.values();
        let exact = values
            .bitmap_bytes()
            .filter(|_| may_be_exact)
            .map(|bytes| Sizing::new("bitmap", bitmap(bytes / 8), Form::Bitmap(values.clone())));
        let blooms = bloom_sizings(values.count(), is_in_register)
            .map(move |sizing| sizing.map(|form| Form::Bloom(values.clone(), form)));
        exact.into_iter().chain(blooms)
    });
    whole.into_iter().chain(others.flatten()).map(|sizing| sizing.noting(", one-sided"))
}
