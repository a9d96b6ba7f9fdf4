//! Skyline: keeps the points with the highest scores, and prunes each row that one of them beats in every field.
//!
//! A row that scores higher than a point takes its place, and carries it on to the next. The score has no part in the
//! decision to prune. The executor's `SkylinePoints` is the vectorized form.

use std::sync::{Arc, Mutex};

use offload_dpu::filters::{Score, SkylineAlgorithm, Undominated};
use offload_dpu::runtime::lock;

use crate::Sizing;
use crate::fields::narrowed;
use crate::program::{Atom, Binary, Builder, Machine, Program, Test, Value};

const MAX_POINTS: usize = 10;
/// A logarithm is found from this many of a value's highest bits, and has as many after its point.
const LOG_BITS: u32 = 10;

/// Of a field's distance from the least so far. A null, whose field is 0, is not counted as that.
fn logarithm(code: &mut Builder, dimension: usize, field: Value) -> [Value; 2] {
    let is_known = code.is_set(field);
    let origin = code.when(is_known, |code| code.keep(format!("origin{dimension}"), Atom::Min, field));
    let distance = code.apply(Binary::Excess, field, origin);
    let shift = code.surplus(distance, LOG_BITS, 1);
    let highest = code.apply(Binary::ShiftRight, distance, shift);
    let table: Arc<[u32]> =
        (1..=1 << LOG_BITS).map(|it| (f64::from(it).log2() * f64::from(1 << LOG_BITS)) as u32).collect();
    [code.look_up(highest, table), code.surplus(distance, LOG_BITS, 1 << LOG_BITS)]
}

/// The first field tells whether the row may be kept.
pub fn program(score: Score, points: usize, widths: &[u32]) -> Program {
    let mut code = Builder::default();
    let enters = code.flag("enters");
    let mut carried: Vec<_> =
        widths.iter().zip(0..).map(|(bits, at)| code.field(format!("dimension{at}"), *bits)).collect();
    let mut carried_score = match score {
        Score::Sum => code.fold(Binary::Mean, &carried),
        Score::Product => {
            let terms: Vec<_> = carried
                .iter()
                .enumerate()
                .flat_map(|(at, field)| code.when(enters, |code| logarithm(code, at, *field)))
                .collect();
            code.fold(Binary::Add, &terms)
        }
    };
    let (mut is_kept, mut is_pruned) = (Test::FALSE, Test::FALSE);
    for point in 0..points {
        let old_score =
            code.when(enters, |code| code.keep(format!("score{point}"), Atom::Max, carried_score));
        let is_better = code.less(old_score, carried_score);
        let replaces = code.all(&[enters, is_better]);
        carried_score = code.apply(Binary::Min, old_score, carried_score);
        let mut beaten = Vec::new();
        for (at, carried) in carried.iter_mut().enumerate() {
            let old =
                code.when(replaces, |code| code.keep(format!("point{point}_{at}"), Atom::Write, *carried));
            beaten.push(code.less(*carried, old));
            *carried = code.select(replaces, old, *carried);
        }
        // From where the row is kept, the packet carries another point.
        let is_beaten = code.all(&beaten);
        let is_lost = code.unless(is_beaten, is_kept);
        (is_pruned, is_kept) = (code.any(&[is_pruned, is_lost]), code.any(&[is_kept, replaces]));
    }
    let forwards = code.not(is_pruned);
    code.finish(forwards)
}

/// Each comes with its score and its count of points.
pub fn sizings(widths: &[u32], wanted: Option<Score>) -> impl Iterator<Item = Sizing<(Score, usize)>> {
    let sizing = move |score: Score, points: usize| {
        let name = if score == Score::Sum { "sum" } else { "approximate product" };
        Sizing::new(
            format!("{name}, D={} w={points}", widths.len()),
            program(score, points, widths),
            (score, points),
        )
    };
    let scores =
        [Score::Product, Score::Sum].into_iter().filter(move |it| wanted.is_none_or(|wanted| wanted == *it));
    scores.flat_map(move |score| (1..=MAX_POINTS).rev().map(move |points| sizing(score, points)))
}

/// The program, with its workers.
#[derive(Clone)]
pub struct Skyline {
    pub machine: Machine,
    pub widths: Vec<u32>,
}

impl Skyline {
    fn run(&mut self, enters: bool, fields: &[Vec<i64>]) -> Vec<u32> {
        let field = |row: usize, number: usize| {
            number.checked_sub(1).map_or(enters.into(), |at| narrowed(fields[at][row], self.widths[at]))
        };
        self.machine.prune(fields[0].len(), field)
    }
}

impl SkylineAlgorithm for Skyline {
    fn prune(&mut self, fields: &[Vec<i64>]) -> Vec<u32> {
        self.run(true, fields)
    }

    fn finished(&self) -> Undominated {
        let own = Mutex::new(self.clone());
        Box::new(move |fields| lock(&own).run(false, fields))
    }
}
