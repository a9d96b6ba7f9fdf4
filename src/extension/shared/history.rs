//! How long each fragment took in its last runs, in either executor. It holds times alone, and never a row.

use super::{Message, now, shared};
use crate::pg::{catalog, process};

pub const SLOTS: usize = 1024;

/// A fragment has one of this many places after its fingerprint.
const PLACES: usize = 8;

/// The latest run in one executor.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Timing {
    /// 0 if there was none.
    pub nanoseconds: f64,
    /// If not, it was stopped after that time.
    pub is_complete: bool,
}

#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Timings {
    pub engine: Timing,
    pub postgres: Timing,
}

/// Each role has its own, so that none can steer another's statements. The slot is free while `database` is 0.
#[derive(Clone, Copy)]
pub struct History {
    pub database: u32,
    pub role: u32,
    fingerprint: u64,
    pub statement: Message,
    pub timings: Timings,
    /// The nanoseconds of a run that was left to PostgreSQL and took far longer than estimated, or 0.
    pub overrun: f64,
    /// Whether the next run goes to PostgreSQL's plan.
    pub prefers_postgres: bool,
    pub runs: u64,
    pub gave_way: u64,
    pub last_run: u64,
}

fn with_places<T>(fingerprint: u64, work: impl FnOnce(&mut [History], Option<usize>) -> T) -> T {
    let key = (process::database(), catalog::user().to_u32(), fingerprint);
    let first = (fingerprint ^ u64::from(key.0) ^ u64::from(key.1)) as usize % (SLOTS - PLACES);
    shared().histories.with(|all| {
        let near = &mut all[first..first + PLACES];
        let known = near.iter().position(|it| (it.database, it.role, it.fingerprint) == key);
        work(near, known)
    })
}

pub fn find(fingerprint: u64) -> Option<History> {
    with_places(fingerprint, |near, known| known.map(|at| near[at]))
}

/// A new record replaces the oldest of its neighbours, and spares those that keep a statement from the engine.
pub fn update<T>(fingerprint: u64, statement: Message, change: impl FnOnce(&mut History) -> T) -> T {
    let fresh = History {
        database: process::database(),
        role: catalog::user().to_u32(),
        fingerprint,
        statement,
        timings: Timings::default(),
        overrun: 0.0,
        prefers_postgres: false,
        runs: 0,
        gave_way: 0,
        last_run: now(),
    };
    with_places(fingerprint, |near, known| {
        let at = known.unwrap_or_else(|| {
            let worth = |at: &usize| near[*at].last_run + if near[*at].prefers_postgres { 3600 } else { 0 };
            let at = (0..PLACES).min_by_key(worth).expect("there are places");
            near[at] = fresh;
            at
        });
        near[at].last_run = fresh.last_run;
        change(&mut near[at])
    })
}

/// The records of this database.
pub fn all() -> Vec<History> {
    let database = process::database();
    shared().histories.with(|all| all.iter().filter(|it| it.database == database).copied().collect())
}

/// Removes the records of this database, and returns how many there were.
pub fn forget() -> usize {
    super::flags::clear();
    let database = process::database();
    let free = |it: &mut History| *it = History { database: 0, prefers_postgres: false, last_run: 0, ..*it };
    shared().histories.with(|all| all.iter_mut().filter(|it| it.database == database).map(free).count())
}
