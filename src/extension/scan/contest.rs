//! Bounds the cost of a wrong estimate: which executor starts a fragment, and for how long it may try.
//!
//! Under `auto` the planner has picked the engine by estimates. At run time, measured times overrule them:
//!
//! - The engine gives way if it has no row yet after a small multiple of what PostgreSQL's plan should take.
//! - PostgreSQL's plan gets a short *trial* first, where its estimate is likely to be far too high.
//! - A fragment that repeats goes to whichever was quicker.
//!
//! Both executors give the same rows, so a wrong choice here costs only time. All times are in nanoseconds.

use std::cell::Cell;
use std::time::{Duration, Instant};

use offload_plan::{Error, Result};
use serde::{Deserialize, Serialize};

use crate::pg::process::processor_time;
use crate::shared::Message;
use crate::shared::flags::{self, Flag};
use crate::shared::history::{self, History, Timing, Timings};

/// The engine may take this many times the estimate for PostgreSQL's plan, and then `SLACK` more, which a connection's
/// first query needs to map and check its files.
const PATIENCE: f64 = 6.0;
const SLACK: f64 = 2e6;
/// Where the time of that plan has been measured, the engine has to beat it within this share.
const MEASURED_PATIENCE: f64 = 0.5;
/// One run of the engine may take this many times as long as the last, which is also what a run that gave way counts for.
const SCATTER: f64 = 2.0;
/// On a first run, a trial lasts this share of the engine's estimate, and at least `LEAST_TRIAL`, in which a plan
/// can read some hundred rows from pages that its connection has not touched yet.
const FIRST_TRIAL: f64 = 0.25;
const LEAST_TRIAL: f64 = 2.5e6;
/// On a later run, it lasts this share of the time that the engine took, if that was over `WORTH_A_TRIAL`.
const LATER_TRIAL: f64 = 0.6;
const WORTH_A_TRIAL: f64 = 4e6;
/// An engine that took less than this share of PostgreSQL's estimate has clearly won.
const CLEAR_WIN: f64 = 0.25;
/// A fragment that measured times have moved to the other executor starts afresh once in this many runs, in case its
/// data has changed.
const RUNS_TO_FORGET: u64 = 64;
/// A statement that PostgreSQL has run in less is not weighed again, until a run is slow.
const QUICK: f64 = 1e6;

/// A scan checks for each tile, and reading the clock takes about as long as a hundred of its rows.
const CALLS_FOR_LOOK: u32 = 8;

pub const OVERRUN: Error = Error::Doubt("the engine took much longer than PostgreSQL's plan should");
pub const TRIAL_WON: &str = "PostgreSQL's plan finished within a short trial";
pub const LEARNED: &str = "PostgreSQL's plan was quicker when it last ran: see offload.learned";

/// What the planner thought of a fragment.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Estimates {
    /// Tells its two plans from those of other fragments.
    pub fingerprint: u64,
    /// That of the statement's text, if it is the whole statement.
    pub digest: Option<u64>,
    pub engine: f64,
    pub postgres: f64,
    /// Whether `postgres` is the time of an earlier run.
    pub is_measured: bool,
    /// Whether PostgreSQL's plan may need only a small part of the work that its cost stands for.
    pub may_stop_early: bool,
    /// Whether it mostly takes the first rows from an index for each row of a join, where the engine would pair all rows.
    pub probes_index: bool,
    /// The time that a cursor is open says nothing about its plan.
    pub is_for_cursor: bool,
}

#[derive(Debug, PartialEq)]
pub enum Choice {
    /// With the time of its last run.
    Postgres(f64),
    Engine {
        trial: Option<f64>,
        allowance: f64,
    },
}

#[derive(Clone, Copy, PartialEq)]
pub enum Side {
    Engine,
    Postgres,
}

impl Estimates {
    fn first_trial(&self) -> f64 {
        LEAST_TRIAL.max(FIRST_TRIAL * self.engine).max(if self.probes_index {
            LATER_TRIAL * self.postgres
        } else {
            0.0
        })
    }

    fn choose(&self, Timings { engine, postgres }: Timings) -> Choice {
        let expected = match engine {
            Timing { is_complete: true, nanoseconds } => nanoseconds,
            Timing { nanoseconds: 0.0, .. } => self.engine,
            Timing { nanoseconds, .. } => SCATTER * nanoseconds,
        };
        if postgres.is_complete && postgres.nanoseconds < expected {
            return Choice::Postgres(postgres.nanoseconds);
        }
        let known = if engine.is_complete { SCATTER * engine.nanoseconds } else { 0.0 };
        // A plan of PostgreSQL's that was cancelled may never end, so the engine gets ever more time.
        let rival = match postgres.is_complete {
            true => postgres.nanoseconds,
            false if self.is_measured && engine.nanoseconds == 0.0 => MEASURED_PATIENCE * self.postgres,
            false => PATIENCE * self.postgres.max(postgres.nanoseconds),
        };
        let trial = if postgres.is_complete {
            None
        } else if engine.is_complete {
            let is_close = engine.nanoseconds > CLEAR_WIN * self.postgres;
            let wanted = LATER_TRIAL * engine.nanoseconds;
            let is_new = postgres.nanoseconds < wanted * if is_close { 0.5 } else { 0.25 };
            (engine.nanoseconds > WORTH_A_TRIAL && (is_close || self.may_stop_early) && is_new)
                .then_some(wanted)
        } else {
            (self.may_stop_early && postgres.nanoseconds == 0.0).then(|| self.first_trial())
        };
        Choice::Engine { trial: trial.filter(|_| !self.is_for_cursor), allowance: rival.max(known) + SLACK }
    }
}

/// One execution of a fragment.
pub struct Contest {
    estimates: Estimates,
    statement: Message,
    /// The executor that is at work, and since when.
    running: Option<(Side, Instant)>,
}

impl Contest {
    pub fn new(estimates: Estimates, statement: &str) -> Self {
        Self { estimates, statement: Message::new(statement), running: None }
    }

    fn note(&self, change: impl FnOnce(&mut History)) -> Timings {
        history::update(self.estimates.fingerprint, self.statement, |known| {
            change(known);
            known.prefers_postgres = matches!(self.estimates.choose(known.timings), Choice::Postgres(_));
            known.timings
        })
    }

    pub fn begin(&self) -> Choice {
        self.estimates.choose(self.note(|known| {
            known.runs += 1;
            if (known.prefers_postgres || self.estimates.is_measured)
                && known.runs.is_multiple_of(RUNS_TO_FORGET)
            {
                known.timings = Timings::default();
            }
        }))
    }

    pub fn start(&mut self, side: Side) {
        self.running = Some((side, Instant::now()));
    }

    /// The executor has given all the rows that were wanted.
    pub fn finish(&mut self) {
        let Some((side, since)) = self.running.take().filter(|_| !self.estimates.is_for_cursor) else {
            return;
        };
        let timing = Timing { nanoseconds: since.elapsed().as_nanos() as f64, is_complete: true };
        self.note(|known| match side {
            Side::Engine => known.timings.engine = timing,
            Side::Postgres => known.timings.postgres = timing,
        });
        if let Some(digest) =
            self.estimates.digest.filter(|_| side == Side::Postgres && timing.nanoseconds < QUICK)
        {
            flags::set(digest, Flag::Quick);
        }
    }

    pub fn note_failed_trial(&self, nanoseconds: f64) {
        self.note(|known| known.timings.postgres = Timing { nanoseconds, is_complete: false });
    }

    pub fn note_giving_way(&self, nanoseconds: f64) {
        let least = if self.estimates.is_measured { self.estimates.postgres } else { 0.0 };
        let stopped = Timing { nanoseconds: nanoseconds.max(least), is_complete: false };
        self.note(|known| {
            known.gave_way += 1;
            // PostgreSQL's time stays like this only if its plan never finishes.
            known.timings = Timings { engine: stopped, postgres: stopped };
        });
    }
}

/// When the engine must give way. Only time on a processor counts: waiting for a disk or for a core would have delayed
/// PostgreSQL's plan too.
pub struct Deadline {
    /// By the clock, which is cheap to read, and so says when to look at the processor time.
    earliest: Cell<Instant>,
    processor: Duration,
    calls: Cell<u32>,
}

impl Deadline {
    pub fn after(nanoseconds: f64) -> Option<Self> {
        let span = Duration::try_from_secs_f64(nanoseconds / 1e9).ok()?;
        Some(Self {
            earliest: Instant::now().checked_add(span)?.into(),
            processor: processor_time().checked_add(span)?,
            calls: Cell::new(0),
        })
    }

    #[inline]
    pub fn check(&self) -> Result<()> {
        self.calls.update(|calls| calls.wrapping_add(1));
        if !self.calls.get().is_multiple_of(CALLS_FOR_LOOK) {
            return Ok(());
        }
        let now = Instant::now();
        if now >= self.earliest.get() {
            self.earliest.set(now + self.processor.checked_sub(processor_time()).ok_or(OVERRUN)?);
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The time of each of three runs, in milliseconds, for estimates and real times of the engine and of PostgreSQL.
    fn runs(estimated: [f64; 2], real: [f64; 2], may_stop_early: bool) -> [f64; 3] {
        let [engine, postgres] = estimated.map(|time| time * 1e6);
        let estimates = Estimates {
            fingerprint: 0,
            digest: None,
            engine,
            postgres,
            may_stop_early,
            probes_index: false,
            is_measured: false,
            is_for_cursor: false,
        };
        let [engine, postgres] = real.map(|time| Timing { nanoseconds: time * 1e6, is_complete: true });
        let stopped = |nanoseconds| Timing { nanoseconds, is_complete: false };
        let mut known = Timings::default();
        [(); 3].map(|()| {
            let mut spent = 0.0;
            if let Choice::Engine { trial, allowance } = estimates.choose(known)
                && trial.is_none_or(|trial| trial < postgres.nanoseconds)
            {
                known.postgres = trial.map_or(known.postgres, stopped);
                known.engine = if engine.nanoseconds <= allowance { engine } else { stopped(allowance) };
                spent = trial.unwrap_or(0.0) + known.engine.nanoseconds;
                if known.engine.is_complete {
                    return spent / 1e6;
                }
            }
            known.postgres = postgres;
            (spent + postgres.nanoseconds) / 1e6
        })
    }

    #[test]
    fn a_right_estimate_costs_nothing() {
        assert_eq!(runs([20.0, 800.0], [25.0, 900.0], false), [25.0; 3]);
    }

    #[test]
    fn an_engine_that_is_far_slower_than_thought_gives_way_once() {
        assert_eq!(runs([2.0, 10.0], [5000.0, 12.0], false), [74.0, 12.0, 12.0]);
    }

    #[test]
    fn the_engine_wins_again_if_postgresql_was_underestimated_too() {
        assert_eq!(runs([2.0, 10.0], [100.0, 9000.0], false), [9062.0, 100.0, 100.0]);
    }

    #[test]
    fn a_plan_that_stops_early_wins_its_trial() {
        assert_eq!(runs([40.0, 800.0], [50.0, 0.25], true), [0.25; 3]);
    }

    #[test]
    fn the_third_run_is_never_much_slower_than_postgresql_where_its_estimate_is_near() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut scatter = |most: f64| most.powf(2.0 * random.f64() - 1.0);
        for _ in 0..20_000 {
            let postgres = 30.0 * scatter(100.0);
            let estimated = [postgres * scatter(30.0) / 30.0, postgres];
            let real = [estimated[0] * scatter(1000.0), postgres * scatter(5.0)];
            let times = runs(estimated, real, false);
            assert!(times[2] <= 2.0 * real[1] + 5.0, "{estimated:?} {real:?} {times:?}");
        }
    }
}
