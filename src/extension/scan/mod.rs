//! Runs a fragment in the engine, and PostgreSQL's own plan if the engine gives up before its first row.

mod classes;
pub mod contest;
mod explain;
mod host_times;
mod model;
mod pruning;
mod services;
pub mod shards;
pub mod simulators;
mod switch;
pub mod tables;

use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use offload_dpu::Execution;
use offload_dpu::runtime::Settings;
use offload_functions::COMPUTED_BYTES;
use offload_plan::physical::Query;
use offload_plan::{Error, HostOrder, Result};
use offload_vector::Batch;
use serde::{Deserialize, Serialize};

use crate::pg::custom_scan::{Private, Scan};
use crate::pg::datum::SqlType;
use crate::pg::error::{Code, Report, catching_panics};
use crate::pg::executor::{Executor, Output};
use crate::pg::explain::Explain;
use crate::pg::nested::Nested;
use crate::pg::{process, trial};
use crate::settings;
use crate::shared::shared;
use crate::workload::reasons;
use contest::{Choice, Contest, Deadline, Estimates, Side};
use explain::Figures;
use services::Services;
use simulators::Simulators;
use tables::{Admitted, Relations};

/// The part of a query that the engine runs, as it is stored in the plan.
#[derive(Serialize, Deserialize)]
pub struct Fragment {
    pub query: Arc<Query>,
    pub params: Vec<Parameter>,
    /// Each with its name for the user.
    pub calls: Vec<(HostCall, String)>,
    pub shards: Vec<shards::ShardRead>,
    /// Whether it can fail after its first round of rows, which is then the longer the better.
    pub can_fail_late: bool,
    /// Whether falling back for any cause but the data is an error.
    pub is_required: bool,
    /// Whether the engine can meet a data error that PostgreSQL would avoid. Only a fallback makes up for
    /// that, so no row is returned before all are known.
    pub is_speculative: bool,
    /// Present if it was chosen by cost.
    pub estimates: Option<Estimates>,
}

/// What PostgreSQL evaluates once for a `Kind::Param`. Here and below, `node` is a place in `Private::nodes`.
#[derive(PartialEq, Serialize, Deserialize)]
pub struct Parameter {
    pub node: usize,
    /// Whether it is an array whose elements are wanted.
    pub is_list: bool,
}

/// What PostgreSQL evaluates for a `Func::Host` or a `AggregateFunc::Host`.
#[derive(PartialEq, Serialize, Deserialize)]
pub enum HostCall {
    Expression {
        node: usize,
        args: Vec<SqlType>,
    },
    /// A function in the form that FROM has, whose rows become one value.
    Rows {
        node: usize,
        args: Vec<SqlType>,
    },
    /// Gives equal values one number.
    Classify(HostOrder),
    Aggregate {
        node: usize,
    },
}

/// The files are looked at before any rows are returned. That is done for no fewer rows than this for each file.
const ROWS_FOR_FILE: usize = 16;

struct Run {
    execution: Execution,
    simulators: Simulators,
    tables: Admitted,
    batches: Vec<Batch>,
    /// The batch and the row to return next.
    next: (usize, usize),
    /// Whether `batches` is the whole result, which a rescan can then return again.
    is_whole: bool,
}

enum State {
    Unstarted,
    Engine(Box<Run>),
    Fallback(Nested),
    Finished,
}

struct OffloadScan {
    executor: Executor,
    private: Private,
    fragment: Rc<Fragment>,
    relations: Option<Relations>,
    output: Output,
    state: State,
    /// Absent where the engine runs regardless of its time.
    contest: Option<Contest>,
    figures: Figures,
}

pub fn begin(executor: Executor, private: Private, explain_only: bool) -> Box<dyn Scan> {
    let mut fragment: Fragment = postcard::from_bytes(&private.bytes).expect("the plan is this library's");
    let opened = executor.check_start(private.fallback);
    if !fragment.shards.is_empty() && !private.fallback.has_remote_join() {
        let opened = opened.into_iter().collect();
        fragment.shards.iter_mut().for_each(|read| read.keep_within(&opened));
    }
    let is_adaptive = settings::ADAPTIVE.get() && !Simulators::are_wanted(fragment.query.switch);
    Box::new(OffloadScan {
        relations: (!explain_only).then(|| Relations::open(executor, &fragment.query.tables)),
        output: Output::new(executor),
        state: State::Unstarted,
        contest: fragment
            .estimates
            .filter(|_| is_adaptive)
            .map(|estimates| Contest::new(estimates, &executor.text())),
        figures: Figures::new(&fragment.query),
        executor,
        private,
        fragment: Rc::new(fragment),
    })
}

pub fn refuse(reasons: &[String]) -> ! {
    let report =
        Report::new(Code::ERRCODE_FEATURE_NOT_SUPPORTED, format!("cannot offload the query: {}", reasons[0]))
            .hint("Under offload.mode = force, PostgreSQL runs what the engine cannot.");
    if reasons.len() > 1 { report.detail(format!("Also: {}.", reasons[1..].join("; "))) } else { report }
        .raise()
}

impl Run {
    fn refill(&mut self, all: bool) -> Result<()> {
        let execution = &mut self.execution;
        let tables = &self.tables;
        let mut batches = Vec::new();
        let rounds = |threads| loop {
            batches.append(&mut execution.next(tables, threads, all)?);
            let rows: usize = batches.iter().map(|batch| batch.rows).sum();
            let is_enough = rows >= ROWS_FOR_FILE * tables.count_files()
                || batches.iter().map(Batch::bytes).sum::<usize>() >= COMPUTED_BYTES;
            if is_enough || execution.is_done() {
                return Result::<()>::Ok(());
            }
        };
        self.batches.clear();
        let start = Instant::now();
        let outcome = catching_panics(|| tables.share.with_threads(rounds));
        tables.services.times.borrow_mut().total += start.elapsed();
        // Nonsense from a damaged file can end in any error, or in none.
        tables.vouch()?;
        outcome.unwrap_or_else(|panic| std::panic::resume_unwind(panic))?;
        self.batches = batches;
        self.next = (0, 0);
        self.is_whole = false;
        Ok(())
    }
}

impl OffloadScan {
    /// Runs the engine up to its first rows.
    fn attempt(&mut self, allowance: f64) -> Result<Box<Run>> {
        settings::publish_disk_reserve();
        let services = Services::new(self.executor, self.fragment.clone(), self.private.nodes.clone());
        let params = services.parameters()?;
        let mut tables = Admitted::new(
            self.executor,
            self.relations.as_ref().expect("the scan is meant to run"),
            services,
        );
        // Reading the WAL comes before this, since the next query gains from it too.
        tables.deadline = Deadline::after(allowance);
        let timed = self.executor.is_instrumented();
        let simulators = Simulators::for_query(self.fragment.query.switch, timed);

        let settings = Settings {
            memory: settings::bytes(&settings::WORK_MEM) as usize,
            scratchpad: simulators.scratchpad(),
            timed,
            panic: settings::DEBUG_PANIC.get(),
            starts_small: !self.fragment.can_fail_late && self.executor.has_named_portal(),
        };
        let execution = Execution::new(
            self.fragment.query.clone(),
            params,
            settings,
            process::spill_space(),
            simulators.hooks(),
        );
        let mut run = Box::new(Run {
            execution,
            simulators,
            tables,
            batches: Vec::new(),
            next: (0, 0),
            is_whole: false,
        });
        let first = run.refill(self.fragment.is_speculative);
        run.is_whole = run.execution.is_done();
        run.simulators.publish();
        run.tables.services.may_fall_back.set(false);
        run.tables.deadline = None;
        // Damage must come to light while the query can still start again.
        if matches!(first, Err(Error::Store(_))) || (first.is_ok() && !run.execution.is_done()) {
            run.tables.verify_opened()?;
        }
        first.map(|()| run)
    }

    fn start_clock(&mut self, side: Side) {
        self.contest.iter_mut().for_each(|contest| contest.start(side));
    }

    fn stop_clock(&mut self) {
        self.contest.iter_mut().for_each(Contest::finish);
    }

    fn without_engine(&mut self, reason: &str, rows: Nested) -> State {
        shared().declined.fetch_add(1, Relaxed);
        reasons::record(reason, false);
        self.figures.fallback = Some(reason.into());
        State::Fallback(rows)
    }

    fn start(&mut self) -> State {
        let Some(choice) = self.contest.as_ref().map(Contest::begin) else {
            return self.start_engine(f64::INFINITY);
        };
        self.start_clock(Side::Postgres);
        let (trial, allowance) = match choice {
            Choice::Engine { trial, allowance } => (trial, allowance),
            Choice::Postgres(time) => {
                let fitted = || self.private.fallback.fit_for(Duration::from_nanos(time as u64));
                let statement = self.executor.in_query_memory(fitted);
                return self.without_engine(contest::LEARNED, self.executor.start(statement));
            }
        };
        if let Some(time) = trial {
            match trial::run_within(self.executor, self.private.fallback, Duration::from_nanos(time as u64)) {
                Some(rows) => return self.without_engine(contest::TRIAL_WON, rows),
                None => self.contest.iter().for_each(|contest| contest.note_failed_trial(time)),
            }
        }
        self.start_clock(Side::Engine);
        self.start_engine(allowance)
    }

    /// The engine may take `allowance` nanoseconds for its first rows.
    fn start_engine(&mut self, allowance: f64) -> State {
        shared().offloaded.fetch_add(1, Relaxed);
        // Each attempt that meets damage leaves the damaged chunks of one more scan to the heap.
        let mut attempt = self.attempt(allowance);
        for _ in 0..self.fragment.query.tables.len() {
            if matches!(attempt, Err(Error::Store(_))) {
                attempt = self.attempt(allowance);
            }
        }
        match attempt {
            Ok(run) => State::Engine(run),
            Err(error)
                if self.fragment.is_required
                    && !matches!(error, Error::Data(_) | Error::Host(_) | Error::Doubt(_)) =>
            {
                refuse(&[error.to_string()])
            }
            Err(error) => {
                shared().fell_back.fetch_add(1, Relaxed);
                // PostgreSQL's message can quote a row.
                let reason = if let Error::Host(_) = error {
                    "a function raised an error".into()
                } else {
                    error.to_string()
                };
                reasons::record(&reason, true);
                if error == contest::OVERRUN {
                    self.contest.iter().for_each(|contest| contest.note_giving_way(allowance));
                }
                self.start_clock(Side::Postgres);
                self.figures.fallback = Some(error.to_string());
                State::Fallback(self.executor.start(self.private.fallback))
            }
        }
    }

    /// The engine's run, standing at its next row. Nothing at its end, or if PostgreSQL's plan has the rows.
    #[inline]
    fn engine_rows(&mut self) -> Option<&mut Run> {
        if matches!(self.state, State::Unstarted) {
            self.state = self.start();
        }
        let State::Engine(run) = &mut self.state else { return None };
        loop {
            match run.batches.get(run.next.0) {
                Some(batch) if run.next.1 < batch.rows => return Some(run),
                Some(_) => run.next = (run.next.0 + 1, 0),
                None if run.execution.is_done() => {
                    self.contest.iter_mut().for_each(Contest::finish);
                    return None;
                }
                None => run.refill(false).unwrap_or_else(|error| Report::of(&error).raise()),
            }
        }
    }

    fn stop(&mut self, next: State) {
        self.stop_clock();
        match std::mem::replace(&mut self.state, next) {
            State::Engine(run) => self.figures.add(&run.execution, &run.simulators, &run.tables),
            State::Fallback(nested) => nested.end(),
            State::Unstarted | State::Finished => {}
        }
    }
}

impl Scan for OffloadScan {
    fn next(&mut self) -> bool {
        if let Some(run) = self.engine_rows() {
            let (batch, row) = run.next;
            run.next.1 += 1;
            let State::Engine(run) = &self.state else { unreachable!("the engine has rows") };
            self.output.put(&run.batches[batch].columns, row);
            return true;
        }
        let State::Fallback(nested) = &mut self.state else { return false };
        let is_found = self.output.put_next(nested);
        if !is_found {
            self.stop(State::Finished);
        }
        is_found
    }

    fn next_batch(&mut self) -> Option<Batch> {
        let run = self.engine_rows()?;
        let (batch, row) = (&run.batches[run.next.0], run.next.1);
        run.next.1 = batch.rows;
        Some(batch.slice(row, batch.rows - row))
    }

    fn rescan(&mut self) {
        // A fragment uses nothing that changes within a statement.
        match &mut self.state {
            State::Engine(run) if run.is_whole => run.next = (0, 0),
            _ => self.stop(State::Unstarted),
        }
    }

    fn explain(&self, out: &mut Explain) {
        let mut figures = self.figures.clone();
        if let State::Engine(run) = &self.state {
            figures.add(&run.execution, &run.simulators, &run.tables);
        }
        explain::explain(&self.fragment.query, &figures, out);
        if !self.fragment.shards.is_empty() {
            shards::explain(&self.fragment.shards, &figures.traffics, out);
        }
    }

    fn end(mut self: Box<Self>) {
        self.stop(State::Finished);
        self.relations.into_iter().for_each(Relations::close);
    }
}
