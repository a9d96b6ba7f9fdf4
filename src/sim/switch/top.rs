//! Top-N: forwards at least the `n` rows with the greatest fields, and all that tie with the last of them.

use std::f64::consts::E;

use offload_dpu::filters::{Thresholds, TopAlgorithm};

use crate::fields::narrowed;
use crate::program::{Atom, Binary, Builder, Machine, Program, Register};
use crate::sizing::halving;
use crate::{Profile, Sizing};

/// Each threshold is taken from this many times the rows of the one before.
const SAMPLE_RATIO: u64 = 8;

/// Cheetah's first threshold is the least of the first `n` fields, and it doubles that, which suits only some ranges.
/// Here the others are the greatest fields of ever longer samples. Each prunes once `n` later rows have reached it.
pub fn thresholds(n: usize, w: usize, bits: u32) -> Program {
    let mut code = Builder::default();
    let (field, one) = (code.field("value", bits), code.constant(1));
    let seen = code.keep("seen", Atom::Add, one);
    let is_early = code.is_below(seen, n as u64);
    let least = code.when(is_early, |code| code.keep("least", Atom::Min, field));
    let is_low = code.less(field, least);
    let mut verdicts = vec![code.unless(is_low, is_early)];
    for level in 1..=w as u32 {
        let is_sampled = code.is_below(seen, SAMPLE_RATIO.saturating_pow(level));
        let threshold =
            code.when(is_sampled, |code| code.keep(format!("threshold{level}"), Atom::Max, field));
        let is_low = code.less(field, threshold);
        let is_uncounted = code.any(&[is_sampled, is_low]);
        let counts = code.not(is_uncounted);
        let reached = code.when(counts, |code| code.keep(format!("reached{level}"), Atom::Add, one));
        let is_unproven = code.is_below(reached, n as u64);
        verdicts.push(code.unless(is_low, is_unproven));
    }
    let is_pruned = code.any(&verdicts);
    let forwards = code.not(is_pruned);
    code.finish(forwards)
}

/// The registers by which the control plane checks a randomized top-N.
#[derive(Clone)]
pub struct Evidence {
    n: usize,
    columns: Vec<Register>,
    greatest_pruned: Register,
}

/// Sends each row to a random one of `rows` rows, which keeps the greatest fields that it has seen.
///
/// It loses a row of the top if more of them meet than there are columns. The workers draw the random number.
pub fn randomized(n: usize, (rows, columns): (usize, usize), bits: u32) -> (Program, Evidence) {
    let mut code = Builder::default();
    let (field, random) = (code.field("value", bits), code.field("random", 32));
    let row = code.hash(&[random], rows);
    let columns: Vec<_> = (0..columns).map(|column| code.register(format!("column{column}"), rows)).collect();
    let (last, others) = columns.split_last().expect("the matrix has a column");
    let carried = others.iter().fold(field, |carried, column| {
        let old = code.update(*column, row, Atom::Max, carried);
        code.apply(Binary::Min, old, carried)
    });
    let least = code.update(*last, row, Atom::Max, carried);
    let is_pruned = code.less(carried, least);
    let (greatest_pruned, first) = (code.register("greatest_pruned", 1), code.constant(0));
    code.when(is_pruned, |code| code.update(greatest_pruned, first, Atom::Max, field));
    let forwards = code.not(is_pruned);
    (code.finish(forwards), Evidence { n, columns, greatest_pruned })
}

/// The columns with which `rows` rows fail with a probability of at most `delta` (Cheetah's Theorem 2).
pub fn columns(n: usize, rows: usize, delta: f64) -> Option<usize> {
    let spread = (rows as f64 / delta).ln();
    let room = (rows as f64 / (n as f64 * E) * spread).ln();
    (room > 0.0).then(|| ((1.3 * spread / room) as usize).max(1))
}

#[derive(Clone)]
pub enum Form {
    /// This many.
    Thresholds(usize),
    Randomized(Evidence),
}

pub fn threshold_sizings(n: usize, bits: u32) -> impl Iterator<Item = Sizing<Form>> {
    let sizing =
        move |w| Sizing::new(format!("thresholds, N={n} w={w}"), thresholds(n, w, bits), Form::Thresholds(w));
    halving(Thresholds::MOST, 1).map(sizing)
}

/// The matrix with the fewest cells, which prunes best, and then ever narrower ones.
pub fn randomized_sizings(
    n: usize,
    delta: f64,
    most_columns: Option<usize>,
    bits: u32,
    profile: Profile,
) -> impl Iterator<Item = Sizing<Form>> {
    let heights = std::iter::successors(Some(1), |rows| Some(rows + 1 + rows / 16));
    let mut shapes: Vec<(usize, usize)> = heights
        .take_while(|rows| 8 * *rows as u64 <= profile.sram)
        .filter_map(|rows| Some((rows, columns(n, rows, delta)?.min(n))))
        .collect();
    shapes.dedup_by_key(|(_, columns)| *columns);
    shapes.sort_by_key(|(rows, columns)| rows.saturating_mul(*columns));
    let sizing = move |(rows, columns): (usize, usize)| {
        let columns = columns.min(most_columns.unwrap_or(columns));
        let (program, evidence) = randomized(n, (rows, columns), bits);
        Sizing::new(
            format!("randomized matrix, N={n} d={rows} w={columns} delta={delta}"),
            program,
            Form::Randomized(evidence),
        )
    };
    shapes.into_iter().filter(move |(_, columns)| *columns < profile.stages).map(sizing)
}

/// Either program, with its workers.
pub struct Top {
    machine: Machine,
    bits: u32,
    /// Absent if nobody asks whether a row was lost.
    evidence: Option<Evidence>,
    has_pruned: bool,
    random: fastrand::Rng,
}

impl Top {
    pub fn new(machine: Machine, bits: u32, evidence: Option<Evidence>, seed: u64) -> Self {
        Self { machine, bits, evidence, has_pruned: false, random: fastrand::Rng::with_seed(seed) }
    }
}

impl TopAlgorithm for Top {
    fn prune(&mut self, fields: &[i64]) -> Vec<u32> {
        let packets: Vec<_> =
            fields.iter().map(|field| [narrowed(*field, self.bits), self.random.u64(..)]).collect();
        let forwarded = self.machine.prune(packets.len(), |row, number| packets[row][number]);
        self.has_pruned |= forwarded.len() < fields.len();
        forwarded
    }

    /// A switch tells the workers nothing.
    fn floor(&self) -> i64 {
        i64::MIN
    }

    /// It has not if `n` rows were forwarded that each beat all that were pruned.
    fn has_failed(&self) -> bool {
        self.evidence.as_ref().filter(|_| self.has_pruned).is_some_and(
            |Evidence { n, columns, greatest_pruned }| {
                let pruned = self.machine.read(*greatest_pruned).max();
                columns
                    .iter()
                    .flat_map(|column| self.machine.read(*column))
                    .filter(|cell| Some(*cell) > pruned)
                    .count()
                    < *n
            },
        )
    }
}
