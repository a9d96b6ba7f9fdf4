//! Marple's aggregation cache: rows of 8 keys, of which the least recently used is evicted.
//!
//! A key's time in the cache is a *stay*. The rows of one stay fold into one partial state, which the backing store
//! merges when the stay ends. The program forwards a packet only then, with the evicted key and its states.

use offload_plan::Expr;

use crate::operands::{Operands, unsigned};
use crate::program::{Atom, Builder, Directory, Policy, Program, row_of};
use crate::sizing::halving;
use crate::{Profile, Sizing};

const WAYS: usize = 8;
const MAX_ROWS: usize = 1 << 15;

/// An aggregate, as what it does to words. Each skips a null.
#[derive(Clone, PartialEq)]
pub enum State {
    Count(Expr),
    Sum(Expr),
    /// Their words are unsigned.
    Max(Expr),
    Min(Expr),
    /// `S = A*S + B`. Its words are the product of the factors, and the state that 0 has become.
    Linear([Expr; 2]),
}

pub fn program(shape: (usize, usize), key_bits: u64, states: &[State], operands: &mut Operands) -> Program {
    let mut code = Builder::default();
    let key = code.words("key", key_bits);
    let entry = code.find(Policy::Lru, shape, &key);
    let (is_new, zero, one) = (code.not(entry.is_found), code.constant(0), code.constant(1));
    code.emit(entry.evicted.iter().copied());
    for (at, state) in states.iter().enumerate() {
        let (State::Count(first)
        | State::Sum(first)
        | State::Max(first)
        | State::Min(first)
        | State::Linear([first, _])) = state;
        let (value, mut counts) = operands.operand(&mut code, first);
        // Each word's atom, its operand, and the operand that changes nothing.
        let words = match state {
            State::Count(_) => vec![(Atom::Add, one, zero)],
            State::Sum(_) => vec![(Atom::Add, value, zero)],
            State::Max(_) => vec![(Atom::Max, unsigned(&mut code, value), zero)],
            State::Min(_) => vec![(Atom::Min, unsigned(&mut code, value), code.constant(u64::MAX))],
            State::Linear([_, second]) => {
                let (term, has_term) = operands.operand(&mut code, second);
                counts = code.all(&[counts, has_term]);
                let factor = code.select(counts, value, one);
                // A new key's product starts as its first factor.
                vec![
                    (Atom::Scale(factor), code.select(is_new, value, zero), code.select(is_new, one, zero)),
                    (Atom::Scale(factor), term, zero),
                ]
            }
        };
        for (word, (atom, operand, neutral)) in words.into_iter().enumerate() {
            let (register, operand) = (
                code.register(format!("state{at}_{word}"), shape.0 * shape.1),
                code.select(counts, operand, neutral),
            );
            let old = code.update_unless(is_new, register, entry.slot, atom, operand);
            code.emit([old]);
        }
    }
    let has_evicted = code.is_set(entry.evicted[0]);
    code.finish(has_evicted)
}

/// For about `keys` different keys. Each comes with its rows and ways.
pub fn sizings(
    keys: f64,
    key_bits: u64,
    states: &[State],
    operands: Operands,
    profile: Profile,
) -> impl Iterator<Item = Sizing<(usize, usize)>> {
    let slot_bytes = 8 * (1 + key_bits.div_ceil(64) as usize);
    let ways = WAYS.min(profile.alus as usize).min(profile.sram as usize / slot_bytes).max(1);
    let most_rows = (keys as usize / 2).clamp(128, MAX_ROWS).min(profile.sram as usize / (ways * slot_bytes));
    let Operands { computes, window, .. } = operands;
    let sizing = move |(rows, computes)| {
        let program =
            program((rows, ways), key_bits, states, &mut Operands { computes, window, inputs: Vec::new() });
        Sizing {
            has_lanes: false,
            ..Sizing::new(format!("{ways}-way LRU, {rows} rows"), program, (rows, ways))
        }
    };
    halving(most_rows, 1)
        .flat_map(move |rows| computes.then_some(true).into_iter().chain([false]).map(move |it| (rows, it)))
        .map(sizing)
}

/// The vectorized form: the same directory, with the states left to the caller, who knows their types.
pub struct Cache {
    shape: (usize, usize),
    directory: Vec<u64>,
    /// The stay of each slot, or 0.
    slots: Vec<u64>,
    stays: u64,
    evicted: Vec<u64>,
}

impl Cache {
    pub fn new(shape: (usize, usize), key_words: usize) -> Self {
        let slots = shape.0 * shape.1;
        Self {
            shape,
            directory: vec![0; slots * (1 + key_words)],
            slots: vec![0; slots],
            stays: 0,
            evicted: vec![0; key_words],
        }
    }

    pub fn key_words(&self) -> usize {
        self.evicted.len()
    }

    /// The stay that a row belongs to, counted from 1, and the stay that this ends, if any. A key that did not
    /// fit the header goes past the switch, as a stay of one row.
    #[inline]
    pub fn visit(&mut self, key: &[u64]) -> (u64, Option<u64>) {
        if key[0] == 0 {
            self.stays += 1;
            return (self.stays, Some(self.stays));
        }
        let mut directory = Directory { policy: Policy::Lru, ways: self.shape.1, words: &mut self.directory };
        let (slot, is_found) =
            directory.visit(row_of(key.iter().copied(), self.shape.0), key, &mut self.evicted);
        if is_found {
            return (self.slots[slot], None);
        }
        self.stays += 1;
        (self.stays, Some(std::mem::replace(&mut self.slots[slot], self.stays)).filter(|ended| *ended != 0))
    }

    /// For a caller that has merged them all.
    pub fn end_stays(&mut self) {
        self.directory.fill(0);
        self.slots.fill(0);
    }

    /// The stays that have not ended.
    pub fn current(&self) -> impl Iterator<Item = u64> {
        self.slots.iter().copied().filter(|stay| *stay != 0)
    }
}
