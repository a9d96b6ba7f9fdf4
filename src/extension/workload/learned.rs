//! Shows and resets what was learned from statements' last runs.

use pgrx::pg_sys::Datum;

use crate::pg::catalog;
use crate::pg::function::{Call, Cell, Void};
use crate::shared::history::{self, Timing};

fn milliseconds(timing: Timing) -> [Cell; 2] {
    match timing.nanoseconds > 0.0 {
        true => [Cell::Float((timing.nanoseconds / 1e3).round() / 1e3), Cell::Flag(timing.is_complete)],
        false => [Cell::Null, Cell::Null],
    }
}

/// The rows of `offload.learned`. They quote statements, so each is shown only to those who may see its role's activity.
pub fn rows(call: &Call) -> Void {
    let visible = history::all().into_iter().filter(|it| catalog::may_see_activity_of(it.role.into()));
    call.return_rows(visible.map(|it| {
        let [engine, engine_finished] = milliseconds(it.timings.engine);
        let [postgres, postgres_finished] =
            milliseconds(if it.timings.postgres.is_complete || it.overrun == 0.0 {
                it.timings.postgres
            } else {
                Timing { nanoseconds: it.overrun, is_complete: true }
            });
        [
            it.statement.get().into(),
            Cell::Oid(it.role.into()),
            Cell::Text(if it.prefers_postgres { "postgres" } else { "engine" }.into()),
            it.runs.into(),
            it.gave_way.into(),
            engine,
            engine_finished,
            postgres,
            postgres_finished,
            Cell::Time(it.last_run),
        ]
    }))
}

/// `offload.forget`.
pub fn forget(_: &Call) -> Datum {
    Datum::from(history::forget() as i64)
}
