//! Runs a fragment in the engine, and PostgreSQL's own plan if the engine gives up before its first row.

mod explain;
pub mod share;
pub mod tables;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use offload_dpu::{Batch, Execution, Settings};
use offload_plan::physical::Query;
use offload_plan::{Error, Result};
use serde::{Deserialize, Serialize};

use crate::pg::catalog;
use crate::pg::custom_scan::{Private, Scan};
use crate::pg::error::{Code, Report};
use crate::pg::executor::{Executor, Nested, Output};
use crate::pg::explain::Explain;
use crate::settings;
use crate::shared::shared;
use explain::Figures;
use tables::{Admitted, Relations};

/// The part of a query that the engine runs, as it is stored in the plan.
#[derive(Serialize, Deserialize)]
pub struct Fragment {
    pub query: Arc<Query>,
    /// The functions that the engine stands in for. The user needs the right to call them all the same.
    pub functions: Vec<u32>,
    /// Whether falling back for any cause but the data is an error.
    pub is_required: bool,
    /// Whether rows may be returned before all are known. They may not where the engine can meet a data
    /// error that PostgreSQL would avoid, since only a fallback makes up for that.
    pub streams: bool,
}

struct Run {
    execution: Execution,
    tables: Admitted,
    /// The last comes first.
    batches: Vec<Batch>,
    row: usize,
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
    fragment: Fragment,
    relations: Option<Relations>,
    output: Output,
    state: State,
    figures: Figures,
}

pub fn begin(executor: Executor, private: Private, explain_only: bool) -> Box<dyn Scan> {
    let fragment: Fragment = postcard::from_bytes(&private.bytes).expect("the plan is this library's");
    fragment.functions.iter().for_each(|function| catalog::check_may_execute((*function).into()));
    Box::new(OffloadScan {
        relations: (!explain_only).then(|| Relations::open(executor, &fragment.query.tables)),
        output: Output::new(executor),
        state: State::Unstarted,
        figures: Figures::new(&fragment.query),
        executor,
        private,
        fragment,
    })
}

pub fn refuse(reasons: &[String]) -> ! {
    let report =
        Report::new(Code::ERRCODE_FEATURE_NOT_SUPPORTED, format!("cannot offload the query: {}", reasons[0]))
            .hint("Under offload.mode = force, PostgreSQL runs what the engine cannot.");
    if reasons.len() > 1 { report.detail(format!("Also: {}.", reasons[1..].join("; "))) } else { report }
        .raise()
}

/// For an error after the first row, when it is too late to fall back.
fn raise(error: Error) -> ! {
    match &error {
        Error::Data(data) => Report::with_sqlstate(data.sqlstate(), error),
        Error::Memory(setting) => {
            Report::new(Code::ERRCODE_OUT_OF_MEMORY, &error).hint(format!("Raise {setting}."))
        }
        Error::Store(_) => Report::new(Code::ERRCODE_DATA_CORRUPTED, error),
        Error::Unsupported(_) | Error::Stopped => Report::new(Code::ERRCODE_FEATURE_NOT_SUPPORTED, error),
    }
    .raise()
}

impl Run {
    fn refill(&mut self, all: bool) -> Result<()> {
        let (execution, tables) = (&mut self.execution, &self.tables);
        self.batches = tables.share.with_threads(|threads| execution.next(tables, threads, all))?;
        self.batches.reverse();
        self.row = 0;
        Ok(())
    }
}

impl OffloadScan {
    /// Runs the engine up to its first rows.
    fn attempt(&mut self) -> Result<Box<Run>> {
        let params = self.private.exprs.iter().map(|expr| self.executor.evaluate(*expr)).collect();
        let tables = Admitted::new(self.executor, self.relations.as_ref().expect("the scan is meant to run"));
        let settings = Settings {
            threads: 1,
            memory: settings::bytes(&settings::WORK_MEM) as usize,
            timed: self.executor.is_instrumented(),
            panic: settings::DEBUG_PANIC.get(),
        };
        let execution = Execution::new(self.fragment.query.clone(), params, settings);
        let mut run = Box::new(Run { execution, tables, batches: Vec::new(), row: 0 });
        let first = run.refill(!self.fragment.streams);
        // Damage must come to light while the query can still start again.
        if matches!(first, Err(Error::Store(_))) || (first.is_ok() && !run.execution.is_done()) {
            run.tables.verify_opened()?;
        }
        first.map(|()| run)
    }

    fn start(&mut self) -> State {
        shared().offloaded.fetch_add(1, Relaxed);
        // Each attempt that meets damage leaves the damaged chunks of one more scan to the heap.
        let mut attempt = self.attempt();
        for _ in 0..self.fragment.query.tables.len() {
            if matches!(attempt, Err(Error::Store(_))) {
                attempt = self.attempt();
            }
        }
        match attempt {
            Ok(run) => State::Engine(run),
            Err(error) if self.fragment.is_required && !matches!(error, Error::Data(_)) => {
                refuse(&[error.to_string()])
            }
            Err(error) => {
                shared().fell_back.fetch_add(1, Relaxed);
                self.figures.fallback = Some(error.to_string());
                State::Fallback(self.executor.start(self.private.fallback))
            }
        }
    }

    fn stop(&mut self, next: State) {
        match std::mem::replace(&mut self.state, next) {
            State::Engine(run) => self.figures.add(&run.execution, &run.tables),
            State::Fallback(nested) => nested.end(),
            State::Unstarted | State::Finished => {}
        }
    }
}

impl Scan for OffloadScan {
    fn next(&mut self) -> bool {
        loop {
            match &mut self.state {
                State::Unstarted => self.state = self.start(),
                State::Finished => return false,
                State::Fallback(nested) => {
                    if self.output.put_next(nested) {
                        return true;
                    }
                    self.stop(State::Finished);
                }
                State::Engine(run) => match run.batches.last() {
                    Some(batch) if run.row < batch.rows => {
                        self.output.put(&batch.columns, run.row);
                        run.row += 1;
                        return true;
                    }
                    Some(_) => (_, run.row) = (run.batches.pop(), 0),
                    None if run.execution.is_done() => self.stop(State::Finished),
                    None => run.refill(false).unwrap_or_else(|error| raise(error)),
                },
            }
        }
    }

    fn rescan(&mut self) {
        self.stop(State::Unstarted);
    }

    fn explain(&self, out: &mut Explain) {
        let mut figures = self.figures.clone();
        if let State::Engine(run) = &self.state {
            figures.add(&run.execution, &run.tables);
        }
        explain::explain(&self.fragment.query, &figures, out);
    }

    fn end(mut self: Box<Self>) {
        self.stop(State::Finished);
        self.relations.into_iter().for_each(Relations::close);
    }
}
