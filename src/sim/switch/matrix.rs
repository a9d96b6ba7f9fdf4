//! DISTINCT, and GROUP BY with min and max: a matrix of `d` rows, each a cache of the last `w` keys hashed to it.
//!
//! The header has the words of a key, and then a field for each extreme. A key whose first word is 0 did not fit.

use std::f64::consts::E;

use crate::program::{Atom, Builder, Policy, Program, Test, Value};
use crate::sizing::halving;
use crate::{Profile, Sizing};

/// Larger matrices take longer to clear than they can save.
const MAX_ROWS: usize = 1 << 16;
const COLUMNS: usize = 4;

/// The field of a min or a max, which is greater for the better value.
#[derive(Debug, Clone, Copy)]
pub struct Extreme {
    pub bits: u32,
    /// Whether equal fields mean equal values.
    pub is_exact: bool,
}

/// The bits of hash and fingerprint that tell `distinct` keys apart in a matrix of `rows` rows, but for a
/// probability of `delta` (Cheetah's Theorem 4).
pub fn fingerprint_bits(distinct: f64, delta: f64) -> u32 {
    let for_rows = |rows: usize| {
        let (rows, spread) = (rows as f64, (2.0 * rows as f64 / delta).ln());
        let most_in_a_row = E * spread.max(distinct / rows);
        (rows * most_in_a_row * most_in_a_row / delta).log2().ceil() + rows.log2().ceil()
    };
    for_rows(1).max(for_rows(MAX_ROWS)) as u32
}

/// Cheetah's rolling replacement: each column takes the key that the one before has given up, until the packet's is met.
fn rolled(code: &mut Builder, (rows, columns): (usize, usize), key: &[Value]) -> Test {
    let row = code.hash(key, rows);
    let (mut carried, mut is_found) = (key.to_vec(), Test::FALSE);
    for column in 0..columns {
        let is_missing = code.not(is_found);
        let mut same = Vec::new();
        for (word, carried) in carried.iter_mut().enumerate() {
            let register = code.register(format!("column{column}_{word}"), rows);
            *carried = code.when(is_missing, |code| code.update(register, row, Atom::Write, *carried));
            same.push(code.equal(*carried, key[word]));
        }
        let is_here = code.all(&same);
        is_found = code.any(&[is_found, is_here]);
    }
    is_found
}

/// Forwards each row whose key is not cached, or that may beat the best of one of its key's fields.
pub fn program(policy: Policy, shape: (usize, usize), key_bits: u64, extremes: &[Extreme]) -> Program {
    let mut code = Builder::default();
    let key = code.words("key", key_bits);
    let fields: Vec<_> =
        extremes.iter().zip(0..).map(|(it, at)| code.field(format!("value{at}"), it.bits)).collect();
    let fits = code.is_set(key[0]);
    let is_useless = code.when(fits, |code| {
        if policy == Policy::Lru && extremes.is_empty() {
            return rolled(code, shape, &key);
        }
        let entry = code.find(policy, shape, &key);
        let is_new = code.not(entry.is_found);
        let mut beaten = vec![entry.is_found];
        for (at, (extreme, field)) in extremes.iter().zip(fields).enumerate() {
            let register = code.register(format!("best{at}"), shape.0 * shape.1);
            let best = code.update_unless(is_new, register, entry.slot, Atom::Max, field);
            let may_win = extreme.is_exact.then(|| code.less(best, field));
            beaten.push(match may_win {
                Some(may_win) => code.not(may_win),
                None => code.less(field, best),
            });
        }
        code.all(&beaten)
    });
    let is_pruned = code.all(&[fits, is_useless]);
    let forwards = code.not(is_pruned);
    code.finish(forwards)
}

/// For about `keys` different keys.
pub fn sizings(
    keys: f64,
    key_bits: u64,
    extremes: &[Extreme],
    wanted: Option<Policy>,
    profile: Profile,
) -> impl Iterator<Item = Sizing> {
    let most_rows = (keys as usize).clamp(1024, MAX_ROWS).min(profile.sram as usize / 8);
    let sizing = move |policy: Policy, shape @ (rows, columns): (usize, usize)| {
        let algorithm = format!("{} matrix, d={rows} w={columns}", format!("{policy:?}").to_uppercase());
        Sizing::new(algorithm, program(policy, shape, key_bits, extremes), ())
    };
    let policies = [Policy::Lru, Policy::Fifo].into_iter().filter(move |&policy| match extremes {
        [] => wanted.is_none_or(|wanted| wanted == policy),
        _ => policy == Policy::Lru,
    });
    halving(most_rows, 1)
        .flat_map(|rows| halving(COLUMNS, 1).map(move |columns| (rows, columns)))
        .flat_map(move |shape| policies.clone().map(move |policy| sizing(policy, shape)))
}
