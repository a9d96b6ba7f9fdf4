//! For each pruner, the answer on the forwarded rows and on supersets of them is the answer on all rows.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Debug;

use fastrand::Rng;
use offload_dpu::filters::{Bloom, Score, TopAlgorithm};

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
    let tiny = Profile { stages: 5, alus: 3, sram: 64, tcam: 0, ..Profile::default() };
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

/// Checks the largest and the smallest sizing that fits each profile, on each input. `run` gives the rows that the
/// pruner forwards, by their places.
fn check<P, A: PartialEq + Debug>(
    sizings: impl Fn(Profile) -> Vec<Sizing<P>>,
    run: impl Fn(P, &[Row]) -> Vec<usize>,
    answer: impl Fn(&[Row]) -> A,
) {
    let mut random = Rng::with_seed(9);
    let mut pruned = 0;
    for (profile, rows) in
        profiles().into_iter().flat_map(|it| inputs().into_iter().map(move |rows| (it, rows)))
    {
        let mut fitting =
            sizings(profile).into_iter().filter(|it| Pipeline::EMPTY.fit(&profile, &it.demand).is_ok());
        for sizing in fitting.next().into_iter().chain(fitting.next_back()) {
            let forwarded: BTreeSet<usize> = run((sizing.build)(), &rows).into_iter().collect();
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
    use Formula::{All, Any, Bit};
    let tests: [fn(&Row) -> bool; 4] =
        [|row| row[1] > 5, |row| row[2] < 0, |row| row[0] % 3 == 0, |row| row[0] > 1];
    let formula = Any(vec![All(vec![Bit(0), Bit(3), Formula::TRUE]), All(vec![Bit(1), Bit(2)])]);
    let bits = |batch: &[Row]| tests.map(|test| batch.iter().map(|row| u8::from(test(row))).collect());
    let holds =
        |row: &Row| tests[0](row) && tests[3](row) && row[2] % 2 == 0 || tests[1](row) && tests[2](row);
    check(
        |profile| TruthTable::sizings(&formula, &[(64, 1), (64, 1), (1, 0), (64, 1)], &profile),
        |table, rows| in_batches(rows, |batch| table.prune(batch.len(), &bits(batch))),
        |rows| rows.iter().copied().filter(holds).collect::<Vec<_>>(),
    );
}

#[test]
fn distinct() {
    for policy in [Policy::Lru, Policy::Fifo] {
        check(
            |profile| Matrix::sizings(400.0, 64, &[], Some(policy), profile).collect(),
            |mut matrix, rows| in_batches(rows, |batch| matrix.prune(&keys(batch), &[])),
            |rows| column(rows, 0).into_iter().collect::<BTreeSet<_>>(),
        );
    }
}

#[test]
fn group_by_with_an_exact_max_and_a_coarse_min() {
    let fields =
        |batch: &[Row]| [(column(batch, 1), true), (batch.iter().map(|row| !(row[2] >> 3)).collect(), false)];
    let extremes = |best: &mut Option<(i64, i64)>, row: &Row| {
        *best = Some(best.map_or((row[1], row[2]), |(max, min)| (max.max(row[1]), min.min(row[2]))));
    };
    check(
        |profile| Matrix::sizings(400.0, 64, &[64, 64], None, profile).collect(),
        |mut matrix, rows| in_batches(rows, |batch| matrix.prune(&keys(batch), &fields(batch))),
        |rows| grouped(rows, extremes),
    );
}

/// By the first value and then the second, so that ties in the field matter.
fn top(rows: &[Row], n: usize) -> Vec<(i64, i64)> {
    let mut values: Vec<_> = rows.iter().map(|row| (row[1], row[2])).collect();
    values.sort_unstable();
    values.into_iter().rev().take(n).collect()
}

#[test]
fn top_by_thresholds() {
    for n in [1, 10, 150, 1000] {
        check(
            |_| sizings::thresholds(n, 64).collect(),
            |mut pruner, rows| in_batches(rows, |batch| pruner.prune(&column(batch, 1))),
            |rows| top(rows, n),
        );
    }
}

#[test]
fn a_randomized_top_that_is_certain_is_right() {
    let failures = std::cell::Cell::new(0);
    for (n, seed) in [1, 10, 30].into_iter().flat_map(|n| (0..3).map(move |seed| (n, seed))) {
        // The last matrix is far too small, so that the check has failures to find.
        let sizings = |profile| {
            let mut sizings = RandomizedTop::sizings(n, 1e-4, None, 64, seed, &profile);
            sizings.push(Sizing::new("tiny", Demand::default(), move || RandomizedTop::new(n, 16, 2, seed)));
            sizings
        };
        let run = |mut pruner: RandomizedTop, rows: &[Row]| {
            let forwarded = in_batches(rows, |batch| pruner.prune(&column(batch, 1)));
            failures.update(|count| count + usize::from(!pruner.is_certain()));
            if pruner.is_certain() { forwarded } else { (0..ROWS).collect() }
        };
        check(sizings, run, |rows| top(rows, n));
    }
    assert!(failures.get() > 0);
}

#[test]
fn the_randomized_matrix_has_the_papers_sizes() {
    assert_eq!(
        [600, 8000, 200, 100].map(|d| RandomizedTop::columns(1000, d, 1e-4)),
        [Some(16), Some(5), Some(288), None]
    );
}

#[test]
fn join() {
    let members: Vec<i64> = (-200..200).step_by(9).collect();
    for in_register in [false, true] {
        let run = |mut filter: Bloom, rows: &[Row]| {
            members.iter().for_each(|key| filter.insert(*key as u64));
            (0..ROWS).filter(|at| filter.may_hold(rows[*at][0] as u64)).collect()
        };
        check(
            |profile| sizings::bloom(members.len(), 64, Some(in_register), profile).collect(),
            run,
            |rows| rows.iter().copied().filter(|row| members.contains(&row[0])).collect::<Vec<_>>(),
        );
    }
}

#[test]
fn having_with_negative_values() {
    const BOUND: i128 = 300_000;
    let run = |mut sketch: CountMin, rows: &[Row]| {
        sketch.add(&hashes(rows), &rows.iter().map(|row| row[1].max(0) as u64).collect::<Vec<_>>());
        in_batches(rows, |batch| sketch.prune(&hashes(batch), BOUND as u64))
    };
    let answer = |rows: &[Row]| {
        let totals = grouped(rows, |total: &mut i128, row| *total += i128::from(row[1]));
        totals.into_iter().filter(|(_, total)| *total >= BOUND).collect::<Vec<_>>()
    };
    check(|profile| CountMin::sizings(400.0, profile).collect(), run, answer);
}

#[test]
fn skyline() {
    let answer = |rows: &[Row]| {
        let dominates = |a: &Row, b: &Row| a[1] >= b[1] && a[2] >= b[2] && a[1..] != b[1..];
        rows.iter().copied().filter(|row| !rows.iter().any(|other| dominates(other, row))).collect::<Vec<_>>()
    };
    for score in [Score::Sum, Score::Product] {
        check(
            |_| sizings::skyline(&[64, 64], Some(score)).collect(),
            |mut pruner, rows| in_batches(rows, |batch| pruner.prune(&[column(batch, 1), column(batch, 2)])),
            answer,
        );
    }
}

#[test]
fn every_stay_in_the_cache_ends_once_and_in_its_keys_order() {
    for (entries, rows) in
        [8, 64, 4096].into_iter().flat_map(|it| inputs().into_iter().map(move |rows| (it, rows)))
    {
        let mut cache = Cache::new(entries, 1);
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
