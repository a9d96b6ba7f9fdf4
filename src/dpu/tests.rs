//! Whole plans on generated tables, with no server and no simulator.

use std::cmp::Ordering;
use std::collections::BTreeMap;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};

use offload_compiler::{Statistics, compile};
use offload_plan::logical::{Plan, Query};
use offload_plan::physical::Op;
use offload_plan::pruner::SwitchMode;
use offload_plan::{
    Aggregate, AggregateFunc, ColumnId, Compare, Error, Expr, HostOrder, JoinKind, Result, ScanColumn,
    SortKey, Type, Value,
};
use offload_store::{Chunk, ChunkBuilder, Effort};
use offload_vector::{Batch, Data};

use crate::Execution;
use crate::operators::group::{Layout, merge};
use crate::operators::scan::{StoredChunk, TableRead, Tables};
use crate::pipeline::{Hooks, Services};
use crate::runtime::{Host, Observation, Observer, Runtime, Settings, SpillSpace, Work};

type Row = [i64; 2];

struct Database {
    tables: Vec<Vec<Row>>,
    is_cancelled: bool,
}

impl Host for Database {
    fn poll(&self) -> Result<()> {
        if self.is_cancelled { Err(Error::Host("cancelled".into())) } else { Ok(()) }
    }

    fn collate(&self, _: HostOrder, _: &[u8], _: &[u8]) -> Ordering {
        unreachable!("there is no text")
    }
}

impl Tables for Database {
    fn open(&self, table: usize, attnums: &[i16], _: &[Expr]) -> Result<TableRead> {
        let mut builder = ChunkBuilder::new([Type::Int8; 2]);
        for row in &self.tables[table] {
            builder.columns.iter_mut().zip(row).for_each(|(column, value)| column.push_int(*value));
        }
        builder.end_block(self.tables[table].len());
        let chunk = Arc::new(Chunk::encode(0, builder, Effort::Quick)?);
        Ok(TableRead {
            stored: vec![StoredChunk::whole(chunk, attnums.iter().map(|it| *it as usize).collect())],
            heap: None,
        })
    }
}

impl Statistics for Database {
    fn rows(&self, table: usize) -> f64 {
        self.tables[table].len() as f64
    }

    fn distinct(&self, _: usize, _: &ScanColumn) -> Option<f64> {
        None
    }

    fn selectivity(&self, _: usize, _: &[(ColumnId, ScanColumn)], _: &[Expr]) -> Option<f64> {
        None
    }
}

/// Tables of these sizes, with values below `range`.
fn database(sizes: &[usize], range: i64) -> Database {
    let mut random = fastrand::Rng::with_seed(13);
    let table = |rows: &usize| (0..*rows).map(|_| [random.i64(0..range), random.i64(0..range)]).collect();
    Database { tables: sizes.iter().map(table).collect(), is_cancelled: false }
}

fn scan(query: &mut Query, table: usize) -> (Plan, [Expr; 2]) {
    let ids = ["a", "b"].map(|name| query.new_column(name, Type::Int8));
    (
        Plan::Scan { table, columns: ids.into_iter().zip((0..).map(Into::into)).collect() },
        ids.map(|id| query.column(id)),
    )
}

/// Memory is counted for the whole process.
static ALONE: Mutex<()> = Mutex::new(());

struct Outcome {
    rows: Vec<Row>,
    /// The rows that all scans have passed on.
    scanned: u64,
    spilled: u64,
}

impl Database {
    fn run(
        &self,
        query: Query,
        root: Plan,
        output: [&Expr; 2],
        memory: usize,
        hooks: Hooks,
    ) -> Result<Outcome> {
        let _alone = ALONE.lock();
        let output = output.map(|column| column.as_column().unwrap()).into();
        let plan = Arc::new(compile(Query { root, output, ..query }, self, SwitchMode::Auto)?.query);
        let directory = tempfile::tempdir().unwrap();
        let space = SpillSpace { directory: directory.path().into(), limit: u64::MAX };
        let settings = Settings { memory, timed: true, ..Settings::UNLIMITED };
        let mut execution = Execution::new(plan.clone(), Vec::new(), settings, space, hooks);
        let mut rows = Vec::new();
        while !execution.is_done() {
            rows.extend(execution.next(self, 3, false)?.iter().flat_map(rows_of));
        }
        let mut scanned = 0;
        plan.visit(&mut |node| {
            if let Op::Scan(_) = node.op {
                scanned += execution.metrics().nodes[node.id].rows.load(Relaxed);
            }
        });
        Ok(Outcome { rows, scanned, spilled: execution.spilled_bytes() })
    }

    fn sums(&self, memory: usize, hooks: Hooks) -> Result<Outcome> {
        let mut query = Query::default();
        let (rows, [a, b]) = scan(&mut query, 0);
        let [key, sum] = ["key", "sum"].map(|name| query.new_column(name, Type::Int8));
        let root = rows.group(vec![(key, a)], vec![(sum, Aggregate::new(AggregateFunc::Sum, b, Type::Int8))]);
        let [key, sum] = [key, sum].map(|id| query.column(id));
        self.run(query, root, [&key, &sum], memory, hooks)
    }
}

fn rows_of(batch: &Batch) -> impl Iterator<Item = Row> {
    (0..batch.rows).map(|row| [0, 1].map(|column| batch.columns[column].ints().values[row]))
}

fn sorted(mut rows: Vec<Row>) -> Vec<Row> {
    rows.sort_unstable();
    rows
}

#[test]
fn the_keys_of_a_join_filter_its_scan_whether_they_are_dense_or_sparse() {
    for stride in [1, 1 << 30] {
        let mut database = database(&[100_000, 20], 5000);
        database.tables.iter_mut().flatten().for_each(|row| row[0] *= stride);
        let mut query = Query::default();
        let [(facts, [fact_key, value]), (names, [key, name])] = [0, 1].map(|table| scan(&mut query, table));
        let root = facts.join(JoinKind::Inner, names, vec![fact_key.compare(Compare::Eq, key)]);
        let outcome = database.run(query, root, [&value, &name], usize::MAX, Hooks::default()).unwrap();
        let pairs = database.tables[0].iter().flat_map(|fact| {
            database.tables[1].iter().filter(|name| name[0] == fact[0]).map(|name| [fact[1], name[1]])
        });
        assert_eq!(sorted(outcome.rows), sorted(pairs.collect()));
        assert!(outcome.scanned < 5000, "{}", outcome.scanned);
    }
}

#[test]
fn a_merge_leaves_each_key_once_whatever_the_lengths_and_ranges_of_its_runs() {
    let _alone = ALONE.lock();
    let sum = Aggregate::new(AggregateFunc::Sum, Expr::null(Type::Int8), Type::Int8);
    let layout = Layout { keys: vec![Type::Int8], aggregates: vec![sum] };
    let Services { runtime, aggregation, .. } =
        Services::new(Runtime::new(Settings::UNLIMITED, 0, None, Observation::default()));
    let mut random = fastrand::Rng::with_seed(4);
    for _ in 0..300 {
        let (mut expected, mut runs, mut end) = (BTreeMap::<i64, i64>::new(), Vec::new(), 0);
        for _ in 0..random.usize(1..12) {
            let (rows, step) = (1 + (random.i64(0..20_000) >> random.u32(..14)), 1 << (3 * random.u32(..3)));
            let start = end - [0, 1, random.i64(0..=end) / step * step][random.usize(..3)].min(end);
            let keys: Vec<i64> = (0..rows).map(|row| start + row * step).collect();
            end = keys[keys.len() - 1] + 1;
            keys.iter().for_each(|key| *expected.entry(*key).or_default() += 1);
            let columns = [vec![1; keys.len()], keys].into_iter().rev().map(|it| Data::Int(it.into()).into());
            runs.push(Batch { rows: rows as usize, columns: columns.collect() });
        }
        let merged =
            runtime.enter(&database(&[], 1), 2, || merge(&layout, runs, false, &aggregation)).unwrap();
        let rows = merged.iter().flat_map(rows_of).collect();
        assert!(sorted(rows).into_iter().eq(expected.into_iter().map(Row::from)));
    }
}

#[test]
fn the_threshold_of_a_top_n_filters_its_scan() {
    let database = database(&[200_000], 1 << 40);
    let mut query = Query::default();
    let (rows, [a, b]) = scan(&mut query, 0);
    let input = Box::new(rows.sort(vec![SortKey::any_order(a.clone())]));
    let offset = Expr::constant(Value::Null, Type::Int8);
    let root = Plan::Limit { input, count: Expr::bigint(10), offset, per: Vec::new(), ties: false };
    let outcome = database.run(query, root, [&a, &b], usize::MAX, Hooks::default()).unwrap();
    assert_eq!(outcome.rows, sorted(database.tables[0].clone())[..10]);
    assert!(outcome.scanned < 100_000, "{}", outcome.scanned);
}

#[test]
fn a_skyline_keeps_the_rows_that_none_beats() {
    let database = database(&[5000], 1 << 20);
    let mut query = Query::default();
    let [(own, [a, b]), (others, [x, y])] = [0, 0].map(|table| scan(&mut query, table));
    let root = own.join(
        JoinKind::Anti,
        others,
        vec![x.compare(Compare::Lt, a.clone()), y.compare(Compare::Lt, b.clone())],
    );
    let outcome = database.run(query, root, [&a, &b], usize::MAX, Hooks::default()).unwrap();
    let all = &database.tables[0];
    let unbeaten = all.iter().filter(|own| !all.iter().any(|other| other[0] < own[0] && other[1] < own[1]));
    assert_eq!(sorted(outcome.rows), sorted(unbeaten.copied().collect()));
}

#[test]
fn a_grouping_gives_the_same_sums_when_it_spills() {
    let database = database(&[2_000_000], 1 << 40);
    let mut expected = BTreeMap::new();
    database.tables[0].iter().for_each(|[key, value]| *expected.entry(*key).or_default() += value);
    let expected: Vec<Row> = expected.into_iter().map(|(key, sum)| [key, sum]).collect();
    for memory in [usize::MAX, 128 << 20] {
        let outcome = database.sums(memory, Hooks::default()).unwrap();
        assert_eq!(outcome.spilled > 0, memory < usize::MAX);
        assert!(sorted(outcome.rows) == expected);
    }
}

#[test]
fn an_observer_is_told_of_every_row_that_is_grouped() {
    #[derive(Default)]
    struct Grouped(AtomicUsize);

    impl Observer for Grouped {
        fn observe(&self, work: Work) {
            if let Work::Grouped { rows, .. } = work {
                self.0.fetch_add(rows, Relaxed);
            }
        }
    }

    let grouped = Arc::new(Grouped::default());
    let hooks = Hooks { observer: Observation(Some(grouped.clone())), ..Hooks::default() };
    database(&[5000], 10).sums(usize::MAX, hooks).unwrap();
    assert_eq!(grouped.0.load(Relaxed), 5000);
}

#[test]
fn a_cancel_ends_the_query_with_the_hosts_error() {
    let database = Database { is_cancelled: true, ..database(&[50_000], 10) };
    assert_eq!(database.sums(usize::MAX, Hooks::default()).err(), Some(Error::Host("cancelled".into())));
}

#[test]
fn the_rounds_of_a_cursor_start_small_and_grow() {
    let database = database(&[300_000], 10);
    let mut query = Query::default();
    let (root, [a, _]) = scan(&mut query, 0);
    let query = Query { root, output: a.as_column().into_iter().collect(), ..query };
    let plan = Arc::new(compile(query, &database, SwitchMode::Auto).unwrap().query);
    let space = SpillSpace { directory: std::env::temp_dir(), limit: 0 };
    let settings = Settings { starts_small: true, ..Settings::UNLIMITED };
    let _alone = ALONE.lock();
    let mut execution = Execution::new(plan, Vec::new(), settings, space, Hooks::default());
    let mut rounds: Vec<usize> = Vec::new();
    while !execution.is_done() {
        rounds.push(execution.next(&database, 3, false).unwrap().iter().map(|batch| batch.rows).sum());
    }
    assert_eq!(rounds.iter().sum::<usize>(), 300_000);
    assert!(rounds[0] <= 2048 && rounds.len() < 16, "{rounds:?}");
}
