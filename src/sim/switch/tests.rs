//! For each pruner, the answer on the forwarded rows and on supersets of them is the answer on all rows.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Debug;

use fastrand::Rng;
use offload_dpu::filters::{
    Bloom, JoinKeys, Score, SkylineAlgorithm, SkylinePoints, Thresholds, TopAlgorithm,
};
use offload_plan::window::WindowFunc;
use offload_plan::{Arith, ColumnId, Compare, Expr, Type};
use offload_vector::{Bounds, Column, Data};

use crate::cache::{Cache, State};
use crate::count_min::CountMin;
use crate::fields::narrowed;
use crate::filter::{Bit, Formula};
use crate::join::KeySet;
use crate::matrix::Extreme;
use crate::operands::Operands;
use crate::program::Program;
use crate::skyline::Skyline;
use crate::top::Top;
use crate::*;

/// A key and two values.
type Row = [i64; 3];

const ROWS: usize = 3000;
const BATCH: usize = 97;

/// Random, skewed, extreme, ascending and descending rows.
fn inputs() -> Vec<Vec<Row>> {
    let mut random = Rng::with_seed(5);
    let mut draw = |value: &dyn Fn(&mut Rng) -> i64| -> Vec<Row> {
        (0..ROWS).map(|_| [value(&mut random) % 200, value(&mut random), value(&mut random)]).collect()
    };
    let uniform = draw(&|random| random.i64(-100_000..100_000));
    let skewed = draw(&|random| (1.0 / (random.f64() + 0.001)) as i64 - 3);
    let extreme =
        draw(&|random| [i64::MIN, i64::MIN + 1, -1, 0, 7, i64::MAX - 1, i64::MAX][random.usize(..7)]);
    let mut ascending = uniform.clone();
    ascending.sort_by_key(|row| row[1]);
    let descending = ascending.iter().rev().copied().collect();
    vec![uniform, skewed, extreme, ascending, descending]
}

fn profiles() -> [Profile; 3] {
    let tiny = Profile { stages: 7, alus: 3, sram: 64, tcam: 0, ..Profile::default() };
    [Profile::default(), Profile { sram: 1024, ..Profile::default() }, tiny]
}

fn column(rows: &[Row], at: usize) -> Vec<i64> {
    rows.iter().map(|row| row[at]).collect()
}

/// Every seventh key is one that does not fit the header.
fn keys(rows: &[Row]) -> Vec<u64> {
    rows.iter().map(|row| if row[0] % 7 == 3 { 0 } else { (row[0] + 1000) as u64 }).collect()
}

fn hashes(rows: &[Row]) -> Vec<u64> {
    rows.iter().map(|row| row[0] as u64).collect()
}

fn machine(program: Program) -> Machine {
    Machine::new(Placed::alone(program, &Profile::default()).unwrap())
}

/// Checks the largest and the smallest sizing that fits each profile, on each input, the second with two entries in a
/// packet if it can. `run` gives the rows that the pruner forwards, by their places.
fn check<F: Clone, A: PartialEq + Debug>(
    sizings: impl Fn(Profile) -> Vec<Sizing<F>>,
    run: impl Fn(Machine, F, &[Row]) -> Vec<usize>,
    answer: impl Fn(&[Row]) -> A,
) {
    let mut random = Rng::with_seed(9);
    let mut pruned = 0;
    for (profile, rows) in
        profiles().into_iter().flat_map(|it| inputs().into_iter().map(move |rows| (it, rows)))
    {
        let place = |sizing: &Sizing<F>, lanes| {
            { Pipeline::EMPTY }
                .take(&profile, &Demand::of(sizing.program.clone()).unwrap().in_lanes(lanes))
                .ok()
        };
        let mut fitting = sizings(profile).into_iter().filter(|it| place(it, 1).is_some());
        for (sizing, lanes) in fitting.next().into_iter().chain(fitting.next_back()).zip(1..) {
            let placed =
                place(&sizing, lanes).filter(|_| sizing.has_lanes).or_else(|| place(&sizing, 1)).unwrap();
            let forwarded: BTreeSet<usize> =
                run(Machine::new(placed), sizing.form.clone(), &rows).into_iter().collect();
            pruned += ROWS - forwarded.len();
            for share in [0.0, 0.02, 0.5] {
                let is_kept = |at: &usize| forwarded.contains(at) || random.f64() < share;
                let superset: Vec<Row> = (0..ROWS).filter(is_kept).map(|at| rows[at]).collect();
                assert_eq!(answer(&superset), answer(&rows), "{}", sizing.algorithm);
            }
        }
    }
    assert!(pruned > ROWS, "the pruner forwards nearly everything");
}

fn in_batches(rows: &[Row], mut prune: impl FnMut(&[Row]) -> Vec<u32>) -> Vec<usize> {
    let batches = rows.chunks(BATCH).enumerate();
    batches.flat_map(|(i, batch)| prune(batch).into_iter().map(move |row| i * BATCH + row as usize)).collect()
}

fn grouped<T: Default>(rows: &[Row], add: impl Fn(&mut T, &Row)) -> BTreeMap<i64, T> {
    let mut groups = BTreeMap::new();
    rows.iter().for_each(|row| add(groups.entry(row[0]).or_default(), row));
    groups
}

#[test]
fn filter() {
    use Formula::{All, Any};
    let compared = |field, op, bound| Bit { field, comparison: Some((op, narrowed(bound, 64))) };
    let bits = [
        compared(0, Compare::Gt, 5),
        compared(1, Compare::Lt, 0),
        Bit { field: 2, comparison: None },
        compared(0, Compare::Le, 50_000),
    ];
    let formula = Any(vec![
        All(vec![Formula::Bit(0), Formula::Bit(3), Formula::TRUE]),
        All(vec![Formula::Bit(1), Formula::Bit(2)]),
    ]);
    let fields = |row: Row| [narrowed(row[1], 64), narrowed(row[2], 64), u64::from(row[0] % 3 == 0)];
    let holds =
        |row: &Row| (6..=50_000).contains(&row[1]) && row[2] % 2 == 0 || row[2] < 0 && row[0] % 3 == 0;
    check(
        |_| filter::sizings(&formula, &bits, &[64, 64, 1]).collect(),
        |mut machine, _, rows| {
            in_batches(rows, |batch| machine.prune(batch.len(), |row, at| fields(batch[row])[at]))
        },
        |rows| rows.iter().copied().filter(holds).collect::<Vec<_>>(),
    );
}

/// With an exact max and a coarse min, for a program that has them.
fn through_matrix(mut machine: Machine, (): (), rows: &[Row]) -> Vec<usize> {
    in_batches(rows, |batch| {
        let keys = keys(batch);
        machine.prune(batch.len(), |row, at| {
            [keys[row], narrowed(batch[row][1], 64), narrowed(!(batch[row][2] >> 3), 64)][at]
        })
    })
}

#[test]
fn distinct() {
    for policy in [Policy::Lru, Policy::Fifo] {
        let sizings = |profile| matrix::sizings(400.0, 64, &[], Some(policy), profile).collect();
        check(sizings, through_matrix, |rows| column(rows, 0).into_iter().collect::<BTreeSet<_>>());
    }
}

#[test]
fn group_by_with_an_exact_max_and_a_coarse_min() {
    let fields = [true, false].map(|is_exact| Extreme { bits: 64, is_exact });
    let extremes = |best: &mut Option<(i64, i64)>, row: &Row| {
        *best = Some(best.map_or((row[1], row[2]), |(max, min)| (max.max(row[1]), min.min(row[2]))));
    };
    check(
        |profile| matrix::sizings(400.0, 64, &fields, None, profile).collect(),
        through_matrix,
        |rows| grouped(rows, extremes),
    );
}

/// By the first value and then the second, so that ties in the field matter.
fn top(rows: &[Row], n: usize) -> Vec<(i64, i64)> {
    let mut values: Vec<_> = rows.iter().map(|row| (row[1], row[2])).collect();
    values.sort_unstable();
    values.into_iter().rev().take(n).collect()
}

fn through_top(mut top: impl TopAlgorithm, rows: &[Row]) -> Vec<usize> {
    let forwarded = in_batches(rows, |batch| top.prune(&column(batch, 1)));
    if top.has_failed() { (0..ROWS).collect() } else { forwarded }
}

type Run<'a, F> = &'a dyn Fn(Machine, F, &[Row]) -> Vec<usize>;

/// Also shows that the vectorized form forwards no more in all, but for a batch of each input, whose floor it has late.
fn check_both<F: Clone, A: PartialEq + Debug>(
    sizings: impl Fn(Profile) -> Vec<Sizing<F>>,
    runs: [Run<F>; 2],
    answer: impl Fn(&[Row]) -> A,
) {
    let [program, vectorized] = runs.map(|run| {
        let counts = std::cell::RefCell::new(Vec::new());
        let counted = |machine, form, rows: &[Row]| {
            let forwarded = run(machine, form, rows);
            counts.borrow_mut().push(forwarded.len());
            forwarded
        };
        check(&sizings, counted, &answer);
        counts.take()
    });
    assert!(
        vectorized.iter().sum::<usize>() <= program.iter().map(|count| count + BATCH).sum(),
        "{vectorized:?} {program:?}"
    );
}

#[test]
fn top_by_thresholds() {
    for n in [1, 10, 150, 1000] {
        let vectorized = |_, form, rows: &[Row]| {
            let top::Form::Thresholds(w) = form else { unreachable!() };
            through_top(Thresholds::new(n, w), rows)
        };
        let program = |machine, _, rows: &[Row]| through_top(Top::new(machine, 64, None, 0), rows);
        check_both(|_| top::threshold_sizings(n, 64).collect(), [&program, &vectorized], |rows| top(rows, n));
    }
}

#[test]
fn a_randomized_top_that_is_certain_is_right() {
    let failures = std::cell::Cell::new(0);
    for (n, seed) in [1, 10, 30].into_iter().flat_map(|n| (0..3).map(move |seed| (n, seed))) {
        // The last matrix is far too small, so that the check has failures to find.
        let sizings = |profile| {
            let (program, evidence) = top::randomized(n, (8, 2), 64);
            top::randomized_sizings(n, 1e-4, None, 64, profile)
                .chain([Sizing::new("tiny", program, top::Form::Randomized(evidence))])
                .collect()
        };
        let run = |machine, form, rows: &[Row]| {
            let top::Form::Randomized(evidence) = form else { unreachable!() };
            let forwarded = through_top(Top::new(machine, 64, Some(evidence), seed), rows);
            failures.update(|count| {
                count + usize::from(forwarded.len() == ROWS && rows[0][1] > rows[ROWS - 1][1])
            });
            forwarded
        };
        check(sizings, run, |rows| top(rows, n));
    }
    assert!(failures.get() > 0);
}

#[test]
fn the_randomized_matrix_has_the_papers_sizes() {
    assert_eq!(
        [600, 8000, 200, 100].map(|d| top::columns(1000, d, 1e-4)),
        [Some(16), Some(5), Some(288), None]
    );
}

#[test]
fn join_by_a_bloom_filter_with_the_vectorized_forms_bits() {
    let members: Vec<u64> = (-200..200i64).step_by(9).map(|key| key as u64).collect();
    for in_register in [false, true] {
        let run = |machine, (_, words), rows: &[Row]| {
            let (mut set, mut filter) = (KeySet(machine), Bloom::new(in_register, words));
            set.insert(&members);
            members.iter().for_each(|key| filter.insert(*key));
            let forwarded = in_batches(rows, |batch| set.prune(&hashes(batch)));
            assert!(
                (0..ROWS).filter(|at| filter.may_hold(rows[*at][0] as u64)).eq(forwarded.iter().copied())
            );
            forwarded
        };
        check(
            |_| join::bloom_sizings(members.len(), Some(in_register)).collect(),
            run,
            |rows| rows.iter().copied().filter(|row| members.contains(&(row[0] as u64))).collect::<Vec<_>>(),
        );
    }
}

#[test]
fn join_by_a_range_and_a_bitmap_as_their_vectorized_forms() {
    let probes: Vec<i64> = (-500..500).collect();
    for (step, name) in [(1, "range"), (7, "bitmap")] {
        let members: Vec<i64> = (-90..=120).step_by(step).collect();
        let column = Column::from(Data::Int(members.clone().into()));
        let keys =
            JoinKeys { column: &column, range: (step == 1).then(|| Bounds::of(&members)), bitmap: None };
        let Sizing { algorithm, program, form, .. } = join::sizings(&keys, None).next().unwrap();
        let (mut machine, filter) = (machine(program), form.vectorized());
        let field = |key: i64| match &filter {
            offload_dpu::filters::KeyFilter::Bitmap(bitmap) => bitmap.bit_of(key) as u64,
            _ => narrowed(key, 64),
        };
        assert_eq!(machine.prune(members.len(), |row, at| [1, field(members[row])][at]), [0; 0]);
        let forwarded = machine.prune(probes.len(), |row, at| [0, field(probes[row])][at]);
        assert!(algorithm.starts_with(name) && forwarded.iter().map(|row| probes[*row as usize]).eq(members));
    }
}

#[test]
fn having_with_negative_values() {
    const BOUND: i128 = 300_000;
    let run = |machine, (), rows: &[Row]| {
        let mut sketch = CountMin(machine);
        sketch.add(&hashes(rows), &rows.iter().map(|row| row[1].max(0) as u64).collect::<Vec<_>>());
        in_batches(rows, |batch| sketch.prune(&hashes(batch)))
    };
    let answer = |rows: &[Row]| {
        let totals = grouped(rows, |total: &mut i128, row| *total += i128::from(row[1]));
        totals.into_iter().filter(|(_, total)| *total >= BOUND).collect::<Vec<_>>()
    };
    check(|_| count_min::sizings(400.0, BOUND as u64).collect(), run, answer);
}

#[test]
fn skyline() {
    let answer = |rows: &[Row]| {
        let dominates = |a: &Row, b: &Row| a[1] >= b[1] && a[2] >= b[2] && a[1..] != b[1..];
        rows.iter().copied().filter(|row| !rows.iter().any(|other| dominates(other, row))).collect::<Vec<_>>()
    };
    let through = |points: &mut dyn SkylineAlgorithm, rows: &[Row]| {
        in_batches(rows, |batch| points.prune(&[column(batch, 1), column(batch, 2)]))
    };
    let program = |machine, _, rows: &[Row]| through(&mut Skyline { machine, widths: vec![64; 2] }, rows);
    let vectorized = |_, (score, points), rows: &[Row]| through(&mut SkylinePoints::new(score, points), rows);
    for score in [Score::Sum, Score::Product] {
        check_both(|_| skyline::sizings(&[64, 64], Some(score)).collect(), [&program, &vectorized], answer);
    }
}

#[test]
fn the_caches_evictions_merge_into_the_aggregates() {
    const SHAPE: (usize, usize) = (4, 8);
    let [x, y, lagged] = [1, 2, 3].map(|id| Expr::column(ColumnId(id), Type::Int8));
    let rise = x.clone().arith(Arith::Subtract, lagged);
    let states = [
        State::Sum(rise.clone().only_if(y.clone().compare(Compare::Lt, Expr::bigint(-3)))),
        State::Count(rise),
        State::Max(x.clone()),
        State::Linear([y.clone(), x.clone()]),
    ];
    let window = [(ColumnId(3), WindowFunc::Lag, vec![x.clone(), Expr::bigint(2)])];
    let mut operands = Operands { computes: true, window: &window, inputs: Vec::new() };
    let program = cache::program(SHAPE, 64, &states, &mut operands);
    let sent: Vec<_> = operands.inputs.iter().map(|(expr, _)| expr.as_column().unwrap().0 as usize).collect();
    assert_eq!(sent, [2, 1]);
    for mut rows in inputs() {
        // Other keys then push out all of those.
        rows.extend((1000..2000).map(|key| [key, 0, 0]));
        let (mut machine, mut vectorized) = (machine(program.clone()), Cache::new(SHAPE, 1));
        let [mut expected, mut merged] = [(); 2].map(|()| BTreeMap::<i64, [i64; 4]>::new());
        let merge = |store: &mut BTreeMap<_, _>, key, [sum, count, max, a, b]: [i64; 5]| {
            let own: &mut [i64; 4] = store.entry(key).or_insert([0, 0, i64::MIN, 0]);
            *own = [
                own[0].wrapping_add(sum),
                own[1] + count,
                own[2].max(max),
                own[3].wrapping_mul(a).wrapping_add(b),
            ];
        };
        for (at, row) in rows.iter().enumerate() {
            let (key, rise) =
                ((row[0] + 500) as u64, at.checked_sub(2).map(|before| row[1].wrapping_sub(rows[before][1])));
            merge(
                &mut expected,
                row[0],
                [rise.filter(|_| row[2] < -3).unwrap_or(0), rise.is_some().into(), row[1], row[2], row[1]],
            );
            let has_evicted = machine.forwards(0, |field| [key, row[2] as u64, 1, row[1] as u64, 1][field]);
            assert_eq!(has_evicted, vectorized.visit(&[key]).1.is_some());
            if has_evicted {
                let words: Vec<i64> = machine.outputs().map(|word| word as i64).collect();
                merge(
                    &mut merged,
                    words[0] - 500,
                    [words[1], words[2], words[3] ^ i64::MIN, words[4], words[5]],
                );
            }
        }
        assert!(merged.range(..1000).eq(expected.range(..1000)));
    }
}

#[test]
fn every_stay_in_the_cache_ends_once_and_in_its_keys_order() {
    for (entries, rows) in
        [8, 64, 4096].into_iter().flat_map(|it| inputs().into_iter().map(move |rows| (it, rows)))
    {
        let mut cache = Cache::new((entries / 8, 8), 1);
        let mut open = BTreeMap::<u64, Vec<Row>>::new();
        let mut store = Vec::new();
        for (key, row) in keys(&rows).iter().zip(&rows) {
            let (stay, ended) = cache.visit(&[*key]);
            open.entry(stay).or_default().push(*row);
            store.extend(ended.into_iter().flat_map(|ended| open.remove(&ended).unwrap()));
        }
        store.extend(cache.current().flat_map(|stay| open.remove(&stay).unwrap()));
        let lists = |rows: &[Row]| grouped(rows, |list: &mut Vec<i64>, row| list.push(row[1]));
        assert_eq!(lists(&store), lists(&rows));
    }
}
