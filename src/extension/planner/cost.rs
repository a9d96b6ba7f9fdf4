//! The time that a query takes in either executor, in nanoseconds. `make bench-mixed` checks the figures.

use offload_compiler::Compiled;
use offload_plan::attnums_of;
use offload_plan::physical::Op;
use pgrx::pg_sys::{NodeTag, Plan, PlannedStmt};

use super::statistics::TableStatistics;
use crate::pg::node::Ptr;
use crate::pg::plans::{cursor_tuple_fraction, random_page_cost};
use crate::settings;

/// One unit of PostgreSQL's cost, on data that is in memory.
pub const UNIT: f64 = 3000.0;
/// One page that an index scan visits. PostgreSQL's cost assumes that it comes from disk.
const INDEXED_PAGE: f64 = 900.0;
/// Translating, compiling and admitting a query. A plan that takes less is left alone.
pub const STARTUP: f64 = 250_000.0;
/// The least that the engine spends on each row of a lone table. A join at least doubles it.
const LEAST_FOR_ROW: f64 = 0.2;
/// A plan that takes longer than this is always weighed, which then adds less than a fifth to its time.
pub const WORTH_WEIGHING: f64 = 2_000_000.0;
/// One that has won before is weighed each time only if it takes longer than this.
pub const WORTH_WEIGHING_AGAIN: f64 = 1_000_000.0;
/// A plan that takes longer than this is searched for fragments even if only for `offload.advise`.
pub const WORTH_SPLITTING: f64 = 50_000_000.0;
/// Reading a row from the heap, and each of its values.
const HEAP_ROW: (f64, f64) = (25.0, 15.0);
/// Handing a result row to PostgreSQL, and each of its values.
const RESULT_ROW: (f64, f64) = (15.0, 8.0);

/// Opening a column of one heap, and checking and decoding each stored byte of long strings.
const COLUMN: f64 = 3000.0;
const LONG_BYTE: f64 = 0.2;
/// Translating and compiling: for each pair of tables, and for each partition and each column of the result.
const PLANNED_PAIR: f64 = 10_000.0;
const PLANNED_PARTITION: f64 = 20_000.0;
const PLANNED_COLUMN: f64 = 8000.0;
/// The engine must be this much cheaper than a plan that may stop early.
pub const EARLY_STOP_MARGIN: f64 = 1.5;
/// Looking for fragments plans the statement about this many times more.
pub const PLANNINGS_TO_SPLIT: f64 = 3.0;
/// Below this estimate, a plan that its parameters may make trivial is kept. A trial would cost several times such a run.
pub const WORTH_RISKING: f64 = 20_000_000.0;
/// A cursor is planned for no more rows than this, unless `cursor_tuple_fraction` says that all will be fetched.
const CURSOR_ROWS: f64 = 1000.0;

/// The part of a node's cost that is owed to index scans.
fn indexed_share(plan: Ptr<Plan>) -> f64 {
    if matches!(plan.type_, NodeTag::T_IndexScan | NodeTag::T_BitmapHeapScan) {
        let for_rows = plan.plan_rows * 0.0175;
        return (1.0 - for_rows / plan.total_cost.max(1.0)).max(0.0);
    }
    let inputs = plan.inputs();
    let loops =
        |at: usize| if plan.type_ == NodeTag::T_NestLoop && at == 1 { inputs[0].plan_rows } else { 1.0 };
    let costs: Vec<f64> = inputs.iter().enumerate().map(|(at, input)| input.total_cost * loops(at)).collect();
    let indexed: f64 = inputs.iter().zip(&costs).map(|(input, cost)| indexed_share(*input) * cost).sum();
    indexed / plan.total_cost.max(costs.iter().sum()).max(1.0)
}

/// Whether `postgres` is certain to be below `STARTUP`.
pub fn is_trivial(statement: Ptr<PlannedStmt>) -> bool {
    statement.planTree().total_cost * UNIT < STARTUP
}

pub fn postgres(statement: Ptr<PlannedStmt>) -> f64 {
    let plan = statement.planTree();
    let per_page = (INDEXED_PAGE / random_page_cost()).min(UNIT);
    let indexed = indexed_share(plan);
    plan.total_cost * (indexed * per_page + (1.0 - indexed) * UNIT)
}

/// What that estimate lacks for costly functions and aggregates. The engine's rows tell how often they are called only
/// if PostgreSQL's plan reads whole tables too.
pub fn unpriced(statement: Ptr<PlannedStmt>, compiled: &Compiled) -> f64 {
    if compiled.unpriced_work == 0.0
        || statement.may_stop_early()
        || statement.may_skip_rows()
        || statement.searches_index()
    {
        return 0.0;
    }
    let processes = statement.most_processes().max(settings::THREADS.get());
    compiled.unpriced_work / f64::from(processes)
}

/// The share of a cursor's rows that its reader is taken to wait for.
pub fn fetched_share(statement: Ptr<PlannedStmt>) -> f64 {
    let fraction = cursor_tuple_fraction();
    if fraction >= 1.0 { 1.0 } else { fraction.min(CURSOR_ROWS / statement.planTree().plan_rows) }
}

/// Until that share of its rows has come.
pub fn postgres_until(statement: Ptr<PlannedStmt>, share: f64) -> f64 {
    let plan = statement.planTree();
    let before_first = (plan.startup_cost / plan.total_cost).min(1.0);
    postgres(statement) * (before_first + share * (1.0 - before_first))
}

/// The time that it takes to weigh a statement with this many tables, partitions included.
pub fn planning(statement: Ptr<PlannedStmt>, tables: usize) -> f64 {
    let children = statement.appendRelations().len();
    let joined = tables.saturating_sub(children) as f64;
    PLANNED_PAIR * joined * joined
        + PLANNED_PARTITION * children as f64
        + PLANNED_COLUMN * statement.planTree().targetlist().len() as f64
}

/// Whether a plan is so quick that the engine could not even scan the copies, of these sizes, in its time.
pub fn is_quicker_than_scans(statement: Ptr<PlannedStmt>, rows: &[u64]) -> bool {
    let work = rows.iter().sum::<u64>() as f64 * LEAST_FOR_ROW * rows.len().min(2) as f64;
    postgres(statement) < (STARTUP + work / f64::from(settings::THREADS.get())).min(WORTH_WEIGHING)
}

/// Turning the result's vectors into rows. It takes as long to turn PostgreSQL's rows into vectors.
pub fn handing_over(compiled: &Compiled) -> f64 {
    compiled.rows * (RESULT_ROW.0 + RESULT_ROW.1 * compiled.query.output.len() as f64)
}

/// With every table loaded and current.
pub fn engine_at_best(compiled: &Compiled) -> f64 {
    // The backend's thread alone returns rows, calls PostgreSQL, and reads the heap.
    STARTUP
        + handing_over(compiled)
        + compiled.host_work.values().sum::<f64>()
        + compiled.work / f64::from(settings::THREADS.get())
}

pub fn engine(compiled: &Compiled, statistics: &TableStatistics) -> f64 {
    let mut time = engine_at_best(compiled) + statistics.function_time();
    compiled.query.visit(&mut |node| {
        if let Op::Scan(scan) = &node.op {
            let attnums = attnums_of(&scan.columns);
            let whole: Vec<i16> =
                scan.columns.iter().filter(|(_, it)| it.part().is_none()).map(|(_, it)| it.attnum).collect();
            time +=
                statistics.heap_rows(scan.table, &attnums) * (HEAP_ROW.0 + HEAP_ROW.1 * attnums.len() as f64);
            time += COLUMN * statistics.count_vectors(scan.table, &attnums)
                + LONG_BYTE * statistics.long_bytes(scan.table, &whole);
        }
    });
    time
}
