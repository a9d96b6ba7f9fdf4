//! A query's room on the switch, and its part of EXPLAIN.
//!
//! Under `on`, all connections share one switch. Under `auto` each query has its own, so that a simulated
//! shortage never costs real time.

use std::cell::RefCell;
use std::sync::Once;

use offload_dpu::SwitchReport;
use offload_switch::{Demand, Pipeline, Profile};

use crate::pg::explain::Explain;
use crate::pg::process;
use crate::shared::shared;

thread_local! {
    /// What this process holds of the shared switch; nothing once it has given that back for good.
    static HELD: RefCell<Option<Pipeline>> = const { RefCell::new(Some(Pipeline::EMPTY)) };
}

#[derive(Default)]
pub struct Lease {
    /// What the query holds, and whether that is of the shared switch.
    held: RefCell<Option<(Box<Pipeline>, bool)>>,
}

impl Lease {
    pub fn place(&self, profile: &Profile, demand: &Demand, is_shared: bool) -> Result<Pipeline, String> {
        static AT_EXIT: Once = Once::new();
        let mut held = self.held.borrow_mut();
        let (own, _) = held.get_or_insert_with(|| (Box::new(Pipeline::EMPTY), is_shared));
        let take = |switch: &mut Pipeline| switch.fit(profile, demand).inspect(|added| *switch += added);
        if !is_shared {
            return take(own);
        }
        // A process that is told to exit runs no destructor.
        AT_EXIT.call_once(|| {
            process::before_exit(|| {
                HELD.take().into_iter().for_each(|all| shared().switch.with(|switch| *switch -= &all))
            });
        });
        let added = shared().switch.with(take)?;
        **own += &added;
        HELD.with_borrow_mut(|all| all.iter_mut().for_each(|all| *all += &added));
        Ok(added)
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        if let Some((own, true)) = self.held.get_mut() {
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
            let ([rows_in, rows_out, bypassed], total) = (installed.meter.counts(), installed.demand.total());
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
                if !out.is_text() || installed.was_rerun {
                    out.flag(c"Rerun", installed.was_rerun);
                }
                let (first, last) = (installed.stages[0], installed.stages[installed.stages.len() - 1]);
                let resources = [
                    (c"Stages", installed.stages.len() as u64),
                    (c"First Stage", first as u64),
                    (c"Last Stage", last as u64),
                    (c"ALUs", total.alus),
                    (c"SRAM Bytes", total.sram),
                    (c"TCAM Entries", total.tcam),
                    (c"Header Bits", installed.demand.header_bits),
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
