//! Filters: a bit for each basic condition, and a truth table over the bits.

use offload_plan::Compare;

use crate::Sizing;
use crate::program::{Builder, Test, Value};

/// Filling the table takes `2^bits` evaluations.
pub const MAX_BITS: usize = 12;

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

#[derive(Debug, Clone, Copy)]
pub struct Bit {
    /// Fields are numbered in the order of their first bits.
    pub field: usize,
    /// With a constant. Without one, the workers have computed the bit.
    pub comparison: Option<(Compare, u64)>,
}

impl Bit {
    fn test(self, code: &mut Builder, field: Value) -> Test {
        let Some((op, bound)) = self.comparison else { return code.is_set(field) };
        let bound = code.constant(bound);
        let test = match op {
            Compare::Lt | Compare::Ge => code.less(field, bound),
            Compare::Gt | Compare::Le => code.less(bound, field),
            Compare::Eq | Compare::Ne => code.equal(field, bound),
        };
        if matches!(op, Compare::Ge | Compare::Le | Compare::Ne) { code.not(test) } else { test }
    }
}

/// Tables over all of the formula's bits, then over ever fewer. Each comes with the count of fields that it reads.
pub fn sizings(formula: &Formula, bits: &[Bit], widths: &[u32]) -> impl Iterator<Item = Sizing<usize>> {
    let sizing = |count: usize| {
        let (own, unknown) = (&bits[..count], usize::MAX << count);
        (!formula.holds(unknown)).then_some(())?;
        let mut code = Builder::default();
        let read = own.iter().map(|bit| bit.field + 1).max()?;
        let fields: Vec<_> = (0..read).map(|at| code.field(format!("field{at}"), widths[at])).collect();
        let tests: Vec<_> = own.iter().map(|bit| bit.test(&mut code, fields[bit.field])).collect();
        let forwards = code.decide(&tests, |known| formula.holds(known | unknown));
        let from_workers = own.iter().filter(|bit| bit.comparison.is_none()).count();
        let algorithm = format!("truth table of {count} bits, {from_workers} of them from the workers");
        Some(Sizing::new(algorithm, code.finish(forwards), read))
    };
    (1..=bits.len().min(MAX_BITS)).rev().filter_map(sizing)
}
