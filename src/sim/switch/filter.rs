//! Filters: a bit for each basic condition, and a truth table over the bits.

use offload_vector::{flagged_rows, simd};

use crate::{Demand, Load, Profile, Sizing};

/// A monotone formula, so that taking any of its bits to be set forwards more rows, never fewer.
#[derive(Debug, Clone, PartialEq)]
pub enum Formula {
    Bit(usize),
    /// Without terms it always holds, which is what stands for a condition that nobody evaluates.
    All(Vec<Formula>),
    Any(Vec<Formula>),
}

impl Formula {
    pub const TRUE: Self = Self::All(Vec::new());

    fn holds(&self, bits: usize) -> bool {
        match self {
            Self::Bit(bit) => bits >> bit.min(&(usize::BITS as usize - 1)) & 1 != 0,
            Self::All(terms) => terms.iter().all(|term| term.holds(bits)),
            Self::Any(terms) => terms.iter().any(|term| term.holds(bits)),
        }
    }
}

pub struct TruthTable {
    bits: usize,
    forwards: Vec<u8>,
}

impl TruthTable {
    /// Filling the table takes `2^bits` evaluations.
    pub const MAX_BITS: usize = 12;

    /// Tables over all of the formula's bits, then over ever fewer. For each bit, `costs` has the header bits that it
    /// adds and the comparisons that the switch makes for it.
    pub fn sizings(formula: &Formula, costs: &[(u64, usize)], profile: &Profile) -> Vec<Sizing<Self>> {
        let sizing = |bits: usize| {
            let formula = formula.clone();
            let unknown = usize::MAX << bits;
            let comparisons = costs[..bits].iter().map(|cost| cost.1).sum();
            let from_workers = costs[..bits].iter().filter(|cost| cost.1 == 0).count();
            let mut demand =
                Demand::side_by_side(costs[..bits].iter().map(|cost| cost.0).sum(), comparisons, 8, profile);
            demand.steps.push(Load::new(1, (1usize << bits).div_ceil(8)));
            let algorithm = format!("truth table of {bits} bits, {from_workers} of them from the workers");
            (!formula.holds(unknown)).then(|| {
                let forwards = move |known| u8::from(formula.holds(known | unknown));
                Sizing::new(algorithm, demand, move || Self {
                    bits,
                    forwards: (0..1 << bits).map(forwards).collect(),
                })
            })
        };
        (1..=costs.len().min(Self::MAX_BITS)).rev().filter_map(sizing).collect()
    }

    /// How many of the formula's bits the table uses.
    pub fn bits(&self) -> usize {
        self.bits
    }

    /// `bits` has a flag for each row, for each bit in turn.
    pub fn prune(&self, rows: usize, bits: &[Vec<u8>]) -> Vec<u32> {
        let mut indexes = vec![0u16; rows];
        for (bit, flags) in bits[..self.bits].iter().enumerate() {
            simd::update(&mut indexes, flags, |index, flag| index | u16::from(flag) << bit);
        }
        flagged_rows(&simd::map(&indexes, |index| self.forwards[usize::from(index)]), true)
    }
}
