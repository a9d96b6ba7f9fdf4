//! The time that a fragment has spent in each of PostgreSQL's functions, for EXPLAIN.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::pg::explain::Explain;

#[derive(Clone, Default)]
pub struct HostTimes {
    /// By name, the rows that it was called for and their time.
    functions: BTreeMap<String, (u64, Duration)>,
    /// Of the engine's runs, on the backend's thread, which makes all of those calls.
    pub total: Duration,
}

impl HostTimes {
    pub fn record(&mut self, name: &str, calls: u64, time: Duration) {
        let own = match self.functions.get_mut(name) {
            Some(own) => own,
            None => self.functions.entry(name.into()).or_default(),
        };
        *own = (own.0 + calls, own.1 + time);
    }

    pub fn add(&mut self, other: &Self) {
        other.functions.iter().for_each(|(name, (calls, time))| self.record(name, *calls, *time));
        self.total += other.total;
    }

    /// Without timing, only the names: the count of calls depends on how the threads shared the rows.
    pub fn explain(&self, out: &mut Explain) {
        let timing = out.options().timing;
        out.list(c"PostgreSQL Functions", |out| {
            for (name, (calls, time)) in &self.functions {
                let milliseconds = time.as_secs_f64() * 1e3;
                let share = (time.as_secs_f64() / self.total.as_secs_f64()).min(1.0);
                let figures = format!(" (calls={calls} time={milliseconds:.3} share={:.0}%)", 100.0 * share);
                let heading = format!("PostgreSQL Function: {name}{}", if timing { &figures } else { "" });
                out.item(c"PostgreSQL Function", &heading, |out| {
                    if !out.is_text() {
                        out.text(c"Name", name);
                        out.count(c"Calls", *calls);
                    }
                    if !out.is_text() && timing {
                        out.milliseconds(c"Time", milliseconds);
                        out.number(c"Share", share, 3);
                    }
                });
            }
        });
    }
}
