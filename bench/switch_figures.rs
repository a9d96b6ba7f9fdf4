//! Puts the papers' pruning figures beside the simulated switch's, and plots the rates. Nothing here is timed.

use std::error::Error;
use std::ops::Range;
use std::process::ExitCode;

use fastrand::Rng;
use offload_dpu::filters::{Bloom, Score, SkylineAlgorithm, TopAlgorithm};
use offload_switch::cache::Cache;
use offload_switch::count_min::CountMin;
use offload_switch::matrix::Extreme;
use offload_switch::program::Program;
use offload_switch::skyline::Skyline;
use offload_switch::top::Top;
use offload_switch::*;
use plotters::prelude::*;

const BATCH: usize = 2048;
const DELTA: f64 = 1e-4;
/// The paper gives its rates in whole percents.
const ROUNDING: f64 = 0.005;

type Curve = (&'static str, Vec<(f64, f64)>);

/// The share of `rows` that `prune` forwards, given the count of rows in each batch.
fn forwarded(rows: usize, mut prune: impl FnMut(usize, &mut Rng) -> usize) -> f64 {
    let mut random = Rng::with_seed(1);
    (0..rows).step_by(BATCH).map(|first| prune(BATCH.min(rows - first), &mut random)).sum::<usize>() as f64
        / rows as f64
}

fn draw(rows: usize, range: Range<i64>, random: &mut Rng) -> Vec<i64> {
    (0..rows).map(|_| random.i64(range.clone())).collect()
}

fn keys(rows: usize, distinct: u64, random: &mut Rng) -> Vec<u64> {
    (0..rows).map(|_| random.u64(1..=distinct)).collect()
}

/// On a switch that is large enough for every point of the plots.
fn machine(program: Program) -> Machine {
    let profile = Profile { stages: 64, alus: 64, sram: 64 << 20, ..Profile::default() };
    Machine::new(Placed::alone(program, &profile).expect("the program fits"))
}

fn through_matrix(policy: Policy, shape: (usize, usize), extremes: &[Extreme], rows: usize) -> f64 {
    let mut machine = machine(matrix::program(policy, shape, 64, extremes));
    forwarded(rows, |rows, random| {
        let fields = [keys(rows, 15_000, random), keys(rows, 1 << 40, random)];
        machine.prune(rows, |row, at| fields[at][row]).len()
    })
}

fn distinct(policy: Policy, shape: (usize, usize), rows: usize) -> f64 {
    through_matrix(policy, shape, &[], rows)
}

fn group_by(height: usize, rows: usize) -> f64 {
    through_matrix(Policy::Lru, (height, 8), &[Extreme { bits: 64, is_exact: true }], rows)
}

fn through_top(program: Program, rows: usize) -> f64 {
    let mut pruner = Top::new(machine(program), 64, None, 2);
    forwarded(rows, |rows, random| pruner.prune(&draw(rows, 0..1 << 40, random)).len())
}

fn thresholds(w: usize, rows: usize) -> f64 {
    through_top(top::thresholds(1000, w, 64), rows)
}

fn randomized(d: usize, rows: usize) -> f64 {
    through_top(top::randomized(1000, (d, top::columns(1000, d, DELTA).expect("d is enough")), 64).0, rows)
}

/// The dimensions have ranges as unlike as in the paper's example.
fn skyline(score: Score, w: usize, rows: usize) -> f64 {
    let mut pruner = Skyline { machine: machine(skyline::program(score, w, &[33; 2])), widths: vec![33; 2] };
    forwarded(rows, |rows, random| {
        pruner.prune(&[draw(rows, 0..1 << 16, random), draw(rows, 0..1 << 24, random)]).len()
    })
}

/// A tenth as many keys as rows, none of which matches.
fn join(is_in_register: bool, words: usize, rows: usize) -> f64 {
    let mut filter = Bloom::new(is_in_register, words);
    (0..rows as u64 / 10).for_each(|key| filter.insert(!key));
    forwarded(rows, |rows, random| {
        keys(rows, 1 << 40, random).into_iter().filter(|key| filter.may_hold(*key)).count()
    })
}

/// Keys whose frequencies follow Zipf's law.
fn zipf(rows: usize, distinct: f64, random: &mut Rng) -> Vec<u64> {
    (0..rows).map(|_| distinct.powf(random.f64()) as u64).collect()
}

/// Of the keys with at least 20,000 rows.
fn having(width: usize, rows: usize) -> f64 {
    let mut sketch = CountMin(machine(count_min::program(width, 20_000)));
    forwarded(rows, |rows, random| {
        sketch.add(&zipf(rows, 1e6, random), &vec![1; rows]);
        0
    });
    forwarded(rows, |rows, random| sketch.prune(&zipf(rows, 1e6, random)).len())
}

fn evictions(entries: usize, is_skewed: bool) -> f64 {
    let mut cache = Cache::new((entries / 8, 8), 1);
    forwarded(4_000_000, |rows, random| {
        let keys = if is_skewed { zipf(rows, 2e5, random) } else { keys(rows, 200_000, random) };
        keys.iter().filter(|key| cache.visit(&[**key]).1.is_some()).count()
    })
}

fn curve(name: &'static str, sizes: &[usize], share: impl Fn(usize) -> f64) -> Curve {
    (name, sizes.iter().map(|&size| (size as f64, share(size).max(1e-5))).collect())
}

/// Each panel has a title, the name of its x axis, and its curves.
fn plot(name: &str, share: &str, panels: &[(&str, &str, Vec<Curve>)]) -> Result<(), Box<dyn Error>> {
    let path = format!("build/bench/switch-{name}.svg");
    let columns = panels.len().min(3);
    let rows = panels.len().div_ceil(columns);
    let page = SVGBackend::new(&path, (420 * columns as u32, 320 * rows as u32)).into_drawing_area();
    page.fill(&WHITE)?;
    for (area, (title, axis, curves)) in page.split_evenly((rows, columns)).iter().zip(panels) {
        let sizes = || curves.iter().flat_map(|(_, points)| points).map(|point| point.0);
        let range = sizes().fold(f64::MAX, f64::min)..sizes().fold(0.0, f64::max);
        let mut chart = ChartBuilder::on(area)
            .caption(title, ("sans-serif", 16))
            .margin(16)
            .x_label_area_size(36)
            .y_label_area_size(56)
            .build_cartesian_2d(range.log_scale(), (1e-5..1.0).log_scale())?;
        let label = |value: &f64| format!("{value:.0e}");
        chart
            .configure_mesh()
            .max_light_lines(0)
            .x_desc(*axis)
            .y_desc(share)
            .x_label_formatter(&label)
            .draw()?;
        for ((name, points), color) in curves.iter().zip([BLUE, RED, BLACK, GREEN, MAGENTA, CYAN]) {
            let line = chart.draw_series(LineSeries::new(points.clone(), color.stroke_width(2)))?;
            line.label(*name).legend(move |(x, y)| PathElement::new([(x, y), (x + 16, y)], color));
        }
        chart.configure_series_labels().position(SeriesLabelPosition::LowerLeft).draw()?;
    }
    page.present()?;
    println!("Wrote {path}");
    Ok(())
}

fn plots() -> Result<(), Box<dyn Error>> {
    const ROWS: usize = 2_000_000;
    std::fs::create_dir_all("build/bench")?;
    let heights = [64, 256, 1024, 4096, 16_384, 65_536];
    let points = [1, 2, 3, 5, 7, 10, 20];
    let policy = |name, policy| curve(name, &heights, |d| distinct(policy, (d, 2), ROWS));
    let score = |name, score| curve(name, &points, |w| skyline(score, w, ROWS));
    let bloom =
        |name, form| curve(name, &[1 << 12, 1 << 14, 1 << 16, 1 << 18], |words| join(form, words, ROWS));
    let by_width = [600, 1000, 2000, 8000, 64_000]
        .map(|d| (top::columns(1000, d, DELTA).unwrap_or(0) as f64, randomized(d, ROWS)));
    let tops =
        vec![curve("thresholds", &[1, 2, 3, 4, 6], |w| thresholds(w, ROWS)), ("randomized", by_width.into())];
    let by_resources = [
        (
            "DISTINCT of 15,000, w = 2",
            "rows d",
            vec![policy("LRU", Policy::Lru), policy("FIFO", Policy::Fifo)],
        ),
        ("GROUP BY with max, w = 8", "rows d", vec![curve("LRU", &heights, |d| group_by(d, ROWS))]),
        ("Top 1,000", "stages w", tops),
        ("Skyline", "points w", vec![score("sum", Score::Sum), score("product", Score::Product)]),
        ("Join with 200,000 keys", "words", vec![bloom("Bloom", false), bloom("register Bloom", true)]),
        ("HAVING count", "counters w", vec![curve("Count-Min", &heights[..5], |w| having(w / 4, ROWS))]),
    ];
    plot("resources", "share forwarded", &by_resources)?;

    let sizes = [30_000, 100_000, 300_000, 1_000_000, 3_000_000, 8_000_000];
    let improving = vec![
        curve("DISTINCT", &sizes, |rows| distinct(Policy::Lru, (16_384, 4), rows)),
        curve("GROUP BY", &sizes, |rows| group_by(16_384, rows)),
        curve("top, thresholds", &sizes, |rows| thresholds(4, rows)),
        curve("top, randomized", &sizes, |rows| randomized(600, rows)),
        curve("skyline", &sizes, |rows| skyline(Score::Product, 7, rows)),
    ];
    let filling = vec![
        curve("join", &sizes, |rows| join(true, 1 << 16, rows)),
        curve("HAVING", &sizes, |rows| having(512, rows)),
    ];
    plot(
        "size",
        "share forwarded",
        &[("Caches", "input rows", improving), ("Sketches", "input rows", filling)],
    )?;

    let entries = [1 << 10, 1 << 12, 1 << 14, 1 << 16, 1 << 17, 1 << 18, 1 << 19];
    let rates = vec![
        curve("uniform", &entries, |it| evictions(it, false)),
        curve("Zipf", &entries, |it| evictions(it, true)),
    ];
    plot("evictions", "evictions for each row", &[("Aggregation cache, 200,000 keys", "entries", rates)])
}

fn main() -> Result<ExitCode, Box<dyn Error>> {
    let duplicates = 1.0 - 15_000.0 / 1e6;
    let rates = [
        (
            "DISTINCT of 15,000, d=1000 w=24: duplicates",
            0.58,
            (1.0 - distinct(Policy::Lru, (1000, 24), 1_000_000)) / duplicates,
        ),
        ("Top 1,000 of 8 million, randomized, d=600", 0.99, 1.0 - randomized(600, 8_000_000)),
        ("Top 1,000 of 8 million, thresholds, w=4", 0.99, 1.0 - thresholds(4, 8_000_000)),
        ("Skyline of 1 million, sum, w=7", 0.99, 1.0 - skyline(Score::Sum, 7, 1_000_000)),
        ("Skyline of 1 million, product, w=7", 0.99, 1.0 - skyline(Score::Product, 7, 1_000_000)),
    ];
    println!("{:<48}{:>10}{:>10}", "Pruned, of random rows", "Cheetah", "ours");
    rates
        .iter()
        .for_each(|(name, paper, ours)| println!("{name:<48}{:>9.0}%{:>9.2}%", 100.0 * paper, 100.0 * ours));
    let widths =
        [(600, 16), (8000, 5), (200, 288)].map(|(d, w)| (d, w, top::columns(1000, d, DELTA).unwrap_or(0)));
    for (d, paper, ours) in widths {
        println!("{:<48}{paper:>10}{ours:>10}", format!("Columns for the top 1,000, delta={DELTA} d={d}"));
    }
    plots()?;
    let agrees = rates.iter().all(|(_, paper, ours)| *ours >= paper - ROUNDING)
        && widths.iter().all(|(_, paper, ours)| paper == ours);
    Ok(if agrees { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}
