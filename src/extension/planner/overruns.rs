//! Corrects an estimate for PostgreSQL's plan that has proved far too low.
//!
//! A statement that `auto` left to PostgreSQL is weighed by its measured time when it comes again with the same text,
//! parameters and plan. That run may have waited for a disk or a lock, so `scan/contest.rs` still tries PostgreSQL's
//! plan first.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::time::Duration;

use pgrx::pg_sys::{NodeTag, PlannedStmt};

use super::{cost, user_tables};
use crate::copies::cache;
use crate::pg::node::Ptr;
use crate::pg::watch::Run;
use crate::settings::{self, Mode};
use crate::shared::flags::{self, Flag};
use crate::shared::{Message, history};

/// A quicker statement has too little to gain.
pub const LEAST: Duration = Duration::from_micros(1500);
/// A run is noted if it took this many times its estimate. A typical one takes nearly twice that.
const MARGIN: f64 = 3.0;
/// The engine is tried if its estimate is less than this share of that run. It has to win by half, and is itself
/// underestimated.
const PROMISING_SHARE: f64 = 0.2;
/// After a run of fewer nanoseconds, a try that fails wastes so little that half is enough.
const SHORT: f64 = 5e6;
/// One that the engine could not help with is weighed again if it becomes this many times slower.
const GROWTH: f64 = 4.0;

#[derive(Clone, Copy)]
pub struct Overrun {
    pub fingerprint: u64,
    pub nanoseconds: f64,
}

/// What is known of a statement's earlier runs.
#[derive(Clone, Copy, Default)]
pub struct Earlier {
    /// The name under which they are kept, if they count.
    pub digest: Option<u64>,
    /// How long the whole statement has taken in PostgreSQL, if that was far longer than estimated.
    pub overrun: Option<Overrun>,
}

impl Earlier {
    pub fn of(digest: Option<u64>, ordinary: Ptr<PlannedStmt>) -> Self {
        Self { digest, overrun: digest.and_then(|digest| find(digest, ordinary)) }
    }
}

impl Overrun {
    /// Whether an engine with that estimate should get a run.
    pub fn is_worth_trying(&self, engine: f64) -> bool {
        engine < self.nanoseconds * if self.nanoseconds < SHORT { 0.5 } else { PROMISING_SHARE }
    }
}

fn fingerprint(digest: u64, statement: Ptr<PlannedStmt>) -> u64 {
    let mut hasher = DefaultHasher::new();
    (digest, user_tables(statement)).hash(&mut hasher);
    statement.nodes().iter().for_each(|node| node.type_.hash(&mut hasher));
    hasher.finish()
}

pub fn note(Run { statement, time, source }: Run) {
    let nanoseconds = time.as_nanos() as f64;
    let is_learning = settings::MODE.get() == Mode::Auto && settings::ADAPTIVE.get();
    let Some(digest) = is_learning.then(|| source.digest()).flatten() else { return };
    flags::unset(digest, Flag::Quick);
    let is_wanted = nanoseconds > MARGIN * cost::postgres(statement)
        && statement.nodes().iter().all(|node| node.type_ != NodeTag::T_CustomScan)
        && user_tables(statement).into_iter().any(|table| cache::look_up(table).is_some());
    if !is_wanted {
        return;
    }
    let text = Message::new(&String::from_utf8_lossy(source.text));
    let is_news = history::update(fingerprint(digest, statement), text, |known| {
        known.runs += 1;
        let is_news = !known.prefers_postgres || nanoseconds > GROWTH * known.overrun;
        if is_news {
            known.overrun = nanoseconds;
            known.prefers_postgres = false;
        }
        is_news
    });
    if is_news {
        flags::set(digest, Flag::Overrun);
    }
}

/// What an earlier run of the statement has shown.
fn find(digest: u64, ordinary: Ptr<PlannedStmt>) -> Option<Overrun> {
    (flags::get(digest)? == Flag::Overrun).then_some(())?;
    let fingerprint = fingerprint(digest, ordinary);
    Some(Overrun { fingerprint, nanoseconds: history::find(fingerprint)?.overrun })
        .filter(|it| it.nanoseconds > 0.0)
}

/// Spares later runs the weighing, since the statement stays in PostgreSQL all the same.
pub fn dismiss(digest: u64, overrun: Overrun) {
    history::update(overrun.fingerprint, Message::new(""), |known| known.prefers_postgres = true);
    flags::unset(digest, Flag::Overrun);
}
