//! For each table: which columns queries would gain from, how much, and how often the engine has read it.

use super::{now, shared};
use crate::pg::process;

/// What is older than two periods is forgotten.
const PERIOD_SECONDS: u64 = 7 * 24 * 3600;
/// A table has one of this many places after its hash.
const PLACES: usize = 16;
pub const SLOTS: usize = 1024;

#[derive(Clone, Copy, Default)]
struct Period {
    /// A bit for each attribute number.
    columns: [u64; 26],
    statements: u64,
    saving_seconds: f64,
}

/// The slot is free while `table` is 0.
#[derive(Clone, Copy, Default)]
pub struct TableUse {
    database: u32,
    pub table: u32,
    /// The number of the latest period, which comes first.
    period: u64,
    periods: [Period; 2],
    pub scans: u64,
    pub last_scan: u64,
    /// How often an automatic load has turned out not to fit.
    pub misfits: u32,
}

impl TableUse {
    /// For a table that nothing is known of.
    pub fn of(table: u32) -> Self {
        Self { database: process::database(), table, ..Self::default() }
    }

    fn age(&mut self) {
        let period = now() / PERIOD_SECONDS;
        for _ in self.period..period.min(self.period + 2) {
            self.periods = [Period::default(), self.periods[0]];
        }
        self.period = period;
    }

    pub fn statements(&self) -> u64 {
        self.periods.iter().map(|period| period.statements).sum()
    }

    pub fn saving_seconds(&self) -> f64 {
        self.periods.iter().map(|period| period.saving_seconds).sum()
    }

    pub fn has_column(&self, attnum: i16) -> bool {
        self.periods.iter().any(|period| period.columns[attnum as usize / 64] >> (attnum % 64) & 1 != 0)
    }
}

/// Changes the record of a table of this database. A new one replaces the least valuable of its neighbours.
pub fn with_table<T>(table: u32, change: impl FnOnce(&mut TableUse) -> T) -> T {
    let database = process::database();
    let first =
        offload_vector::hash::mix(u64::from(database) << 32 | u64::from(table)) as usize % (SLOTS - PLACES);
    shared().tables.with(|all| {
        let near = &mut all[first..first + PLACES];
        let known = near.iter().position(|it| (it.database, it.table) == (database, table));
        let at = known.unwrap_or_else(|| {
            near.iter_mut().for_each(TableUse::age);
            let worth = |at: &usize| (near[*at].saving_seconds().to_bits(), near[*at].last_scan);
            let at = (0..PLACES).min_by_key(worth).expect("there are places");
            near[at] = TableUse::of(table);
            at
        });
        near[at].age();
        change(&mut near[at])
    })
}

/// Notes that a statement would be quicker with these columns loaded. Returns whether one of them is new.
pub fn record_gain(table: u32, attnums: &[i16], seconds: f64) -> bool {
    with_table(table, |known| {
        let is_new = known.statements() == 0 || !attnums.iter().all(|attnum| known.has_column(*attnum));
        let latest = &mut known.periods[0];
        attnums.iter().for_each(|attnum| latest.columns[*attnum as usize / 64] |= 1 << (attnum % 64));
        latest.statements += 1;
        latest.saving_seconds += seconds;
        is_new
    })
}

pub fn record_scan(table: u32) {
    with_table(table, |known| (known.scans, known.last_scan) = (known.scans + 1, now()));
}

/// The records of this database.
pub fn all() -> Vec<TableUse> {
    let database = process::database();
    let mut own: Vec<TableUse> =
        shared().tables.with(|all| all.iter().filter(|it| it.database == database).copied().collect());
    own.iter_mut().for_each(TableUse::age);
    own
}
