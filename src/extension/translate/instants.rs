//! Comparisons of a timestamptz with a date or a timestamp, which PostgreSQL reads in the session's zone.

use offload_plan::calendar::{DAY, Interval};
use offload_plan::{Compare, Expr, LogicalType, Value};
use pgrx::pg_sys::{self as sys, OpExpr, Var};

use super::Translator;
use crate::pg::datum::SqlType;
use crate::pg::node::{Node, Ptr};
use crate::pg::{Oid, catalog, rewrite};

/// No zone is more than a week from UTC. Turning an instant into a local time adds that again, and a date another day.
const MARGIN: Interval = Interval { months: 0, days: 0, micros: 16 * DAY };

impl Translator<'_> {
    pub(super) fn comparing_instants(&mut self, call: Ptr<OpExpr>, args: [Ptr<Node>; 2]) -> Option<Expr> {
        let types = args.map(|arg| SqlType::of(arg.ty()));
        let at = types
            .iter()
            .position(|sql| sql.logical != LogicalType::TimestampTz)
            .filter(|at| types[1 - at].logical == LogicalType::TimestampTz)?;
        let (to_instant, to_local, local_type) = match types[at].logical {
            LogicalType::Date => (sys::F_TIMESTAMPTZ_DATE, sys::F_DATE_TIMESTAMPTZ, sys::DATEOID),
            LogicalType::Timestamp => {
                (sys::F_TIMESTAMPTZ_TIMESTAMP, sys::F_TIMESTAMP_TIMESTAMPTZ, sys::TIMESTAMPOID)
            }
            _ => return None,
        };
        (call.opno.to_u32() < sys::FirstGenbkiObjectId).then_some(())?;
        let op = catalog::comparison(call.opno, types[0])?;
        let op = if at == 0 { op } else { op.flipped() };
        let (local, instant) = (args[at], args[1 - at]);
        let is_bounded = local.cast::<Var>().is_some() && self.is_invariant(instant) && op != Compare::Ne;
        (is_bounded || self.is_invariant(local)).then_some(())?;
        let converted = rewrite::call(to_instant, &[local], sys::TIMESTAMPTZOID, Oid::INVALID);
        let exact = self.expr(converted).compare(op, self.expr(instant));
        if self.is_invariant(local) {
            return Some(exact);
        }

        // Only the rows near the instant need their zone's rules, and the others can be skipped by their bounds.
        let margin = rewrite::constant(&Value::Text(MARGIN.to_bytes().into()), SqlType::of(sys::INTERVALOID));
        let [early, late] = [sys::F_TIMESTAMPTZ_MI_INTERVAL, sys::F_TIMESTAMPTZ_PL_INTERVAL].map(|shift| {
            let shifted = rewrite::call(shift, &[instant, margin], sys::TIMESTAMPTZOID, Oid::INVALID);
            let bound = rewrite::call(to_local, &[shifted], local_type, Oid::INVALID);
            self.parameter(bound, types[at].ty, false)
        });
        let column = self.expr(local);
        let is = |op, bound| column.clone().compare(op, bound);
        Some(Expr::all(match op {
            Compare::Gt | Compare::Ge => {
                vec![is(Compare::Ge, early), Expr::any(vec![is(Compare::Gt, late), exact])]
            }
            Compare::Lt | Compare::Le => {
                vec![is(Compare::Le, late), Expr::any(vec![is(Compare::Lt, early), exact])]
            }
            _ => vec![is(Compare::Ge, early), is(Compare::Le, late), exact],
        }))
    }
}
