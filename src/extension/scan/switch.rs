//! A query's room on the switch, and its part of EXPLAIN.
//!
//! Under `on`, all connections share one switch. Under `auto` each query has its own, so that a simulated
//! shortage never costs real time.

use std::cell::RefCell;
use std::sync::Once;
use std::sync::atomic::Ordering::Relaxed;

use offload_switch::{Demand, Pipeline, Placed, Profile, Room, SwitchReport};

use crate::pg::explain::Explain;
use crate::pg::process;
use crate::shared::shared;

thread_local! {
    /// What this process holds of the shared switch; nothing once it has given that back for good.
    static HELD: RefCell<Option<Pipeline>> = const { RefCell::new(Some(Pipeline::EMPTY)) };
}

/// What one query holds of the shared switch.
#[derive(Default)]
pub struct Lease(RefCell<Option<Box<Pipeline>>>);

impl Room for Lease {
    fn place(&self, profile: &Profile, demand: &Demand) -> Result<Placed, String> {
        static AT_EXIT: Once = Once::new();
        let mut held = self.0.borrow_mut();
        let own = held.get_or_insert_with(|| Box::new(Pipeline::EMPTY));
        // A process that is told to exit runs no destructor.
        AT_EXIT.call_once(|| {
            process::before_exit(|| {
                HELD.take().into_iter().for_each(|all| shared().switch.with(|switch| *switch -= &all))
            });
        });
        let placed = shared().switch.with(|switch| switch.take(profile, demand))?;
        **own += placed.taken();
        HELD.with_borrow_mut(|all| all.iter_mut().for_each(|all| *all += placed.taken()));
        Ok(placed)
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        if let Some(own) = self.0.get_mut() {
            HELD.with_borrow_mut(|all| {
                if let Some(all) = all {
                    *all -= own;
                    shared().switch.with(|switch| *switch -= own);
                }
            });
        }
    }
}

pub fn explain(report: &SwitchReport, out: &mut Explain) {
    out.list(c"Switch", |out| {
        for installed in &report.installed {
            let ([rows_in, rows_out, bypassed], total) =
                (installed.meter.counts(), installed.placed.demand().total());
            out.item(c"Pruner", &format!("Switch (simulated): {}", installed.pruner), |out| {
                if !out.is_text() {
                    out.text(c"Pruner", installed.pruner);
                }
                out.text(c"Algorithm", &installed.algorithm);
                out.count(c"Rows In", rows_in);
                out.count(c"Rows Out", rows_out);
                if !out.is_text() || bypassed > 0 {
                    out.count(c"Rows Bypassed", bypassed);
                }
                let was_rerun = installed.was_rerun.load(Relaxed);
                if !out.is_text() || was_rerun {
                    out.flag(c"Rerun", was_rerun);
                }
                let stages: Vec<_> = installed.placed.stages().collect();
                let (first, last) = (stages[0], stages[stages.len() - 1]);
                let resources = [
                    (c"Stages", stages.len() as u64),
                    (c"First Stage", first as u64),
                    (c"Last Stage", last as u64),
                    (c"ALUs", total.alus),
                    (c"SRAM Bytes", total.sram),
                    (c"TCAM Entries", total.tcam),
                    (c"Header Bits", installed.placed.demand().header_bits()),
                ];
                if out.is_text() {
                    let words = resources.map(|(label, count)| {
                        format!("{}={count}", label.to_string_lossy().to_lowercase().replace(' ', "_"))
                    });
                    out.text(c"Resources", &words.join(" "));
                } else {
                    resources.iter().for_each(|(label, count)| out.count(label, *count));
                }
            });
        }
    });
    if !report.declined.is_empty() {
        out.list(c"Switch Declined", |out| {
            for (pruner, reason) in &report.declined {
                out.item(c"Pruner", &format!("Switch Declined: {pruner}, because {reason}"), |out| {
                    if !out.is_text() {
                        out.text(c"Pruner", pruner);
                        out.text(c"Reason", reason);
                    }
                });
            }
        });
    }
}
