//! The engine's operator tree in EXPLAIN.

use std::collections::BTreeMap;
use std::ffi::CStr;
use std::sync::atomic::Ordering::Relaxed;

use offload_compiler::describe::describe;
use offload_dpu::Execution;
use offload_plan::physical::{Node, Query};
use offload_plan::pruner::SwitchMode;
use offload_rack::Simulation;
use offload_switch::SwitchReport;

use super::host_times::HostTimes;
use super::simulators::Simulators;
use super::tables::{Admitted, Blocks};
use crate::pg::explain::Explain;

/// What the executions of a scan have done so far.
#[derive(Clone, Default)]
pub struct Figures {
    /// By node id, the rows and nanoseconds of a node that has run.
    nodes: Vec<Option<(u64, u64)>>,
    /// What was decided at run time, each with its node: a flag, or a count.
    decisions: BTreeMap<(usize, &'static CStr), Option<u64>>,
    blocks: Blocks,
    host_times: HostTimes,
    pub traffics: super::shards::Traffics,
    peak_memory: usize,
    /// Bytes spilled, rows partitioned, and the nanoseconds of that.
    spill: [u64; 3],
    /// Those of the latest execution.
    switch: SwitchReport,
    simulation: Option<Simulation>,
    /// Why PostgreSQL's plan ran, if it did.
    pub fallback: Option<String>,
}

impl Figures {
    pub fn new(query: &Query) -> Self {
        Self { nodes: vec![None; query.nodes], ..Self::default() }
    }

    pub fn add(&mut self, execution: &Execution, simulators: &Simulators, tables: &Admitted) {
        for (total, metrics) in
            self.nodes.iter_mut().zip(&execution.metrics().nodes).filter(|(_, it)| it.started.load(Relaxed))
        {
            let (rows, time) = total.unwrap_or_default();
            *total = Some((rows + metrics.rows.load(Relaxed), time + metrics.nanoseconds.load(Relaxed)));
        }
        let totals = execution.metrics();
        for (node, it) in totals.nodes.iter().enumerate() {
            let flags = [
                (c"Sides Swapped", &it.is_swapped),
                (c"Partitioned", &it.is_partitioned),
                (c"Starts Task", &it.starts_task),
            ];
            let raised = flags.into_iter().filter(|(_, flag)| flag.load(Relaxed));
            self.decisions.extend(raised.map(|(label, _)| ((node, label), None)));
            if let rows @ 1.. = it.vector_rows.load(Relaxed) {
                self.decisions.insert((node, c"Vector Rows"), Some(rows as u64));
            }
        }
        self.peak_memory = self.peak_memory.max(execution.peak_memory());
        let spill = [
            execution.spilled_bytes(),
            totals.partitioned_rows.load(Relaxed),
            totals.partition_nanoseconds.load(Relaxed),
        ];
        self.spill.iter_mut().zip(spill).for_each(|(total, own)| *total += own);
        self.host_times.add(&tables.services.times.borrow());
        self.traffics.clone_from(&tables.services.traffics.borrow());
        self.switch = simulators.switch_report();
        self.simulation = simulators.simulation();
        self.blocks.store += tables.blocks.get().store;
        self.blocks.heap += tables.blocks.get().heap;
    }
}

pub fn explain(query: &Query, figures: &Figures, out: &mut Explain) {
    if out.options().analyze {
        out.count(c"Blocks From Store", figures.blocks.store);
        out.count(c"Blocks From Heap", figures.blocks.heap);
        out.flag(c"Fallback", figures.fallback.is_some());
        figures.fallback.iter().for_each(|reason| out.text(c"Fallback Reason", reason));
        // Like a time, it differs from run to run.
        if out.options().timing || !out.is_text() {
            out.count(c"Peak Memory Bytes", figures.peak_memory as u64);
        }
        let [bytes, rows, nanoseconds] = figures.spill;
        if !out.is_text() || bytes + rows > 0 {
            out.count(c"Spilled Bytes", bytes);
            out.count(c"Partitioned Rows", rows);
            if out.options().timing {
                out.milliseconds(c"Partition Time", nanoseconds as f64 / 1e6);
            }
        }
        figures.host_times.explain(out);
        // Under `auto` the pruners are a detail of the engine, which nobody has asked to see simulated.
        if query.switch == SwitchMode::On || !out.is_text() {
            super::switch::explain(&figures.switch, out);
        }
        figures.simulation.iter().for_each(|simulation| super::model::explain(simulation, out));
    }
    out.list(c"Operators", |out| {
        for (label, plans) in [("Shared", &query.shared), ("Scalar", &query.scalars)] {
            for (plan, number) in plans.iter().zip(1..) {
                operator(query, plan, Some(&format!("{label} {number}")), figures, out);
            }
        }
        operator(query, &query.root, None, figures, out);
    });
}

fn operator(query: &Query, node: &Node, plan_name: Option<&str>, figures: &Figures, out: &mut Explain) {
    let described = describe(query, node);
    let (analyze, timing) = (out.options().analyze, out.options().timing);
    let measured = figures.nodes[node.id].map(|(rows, nanoseconds)| (rows, nanoseconds as f64 / 1e6));
    let actual = match measured {
        _ if !analyze => String::new(),
        None => " (never executed)".into(),
        Some((rows, time)) if timing => format!(" (own time={time:.3} rows={rows})"),
        Some((rows, _)) => format!(" (rows={rows})"),
    };
    let name = plan_name.map(|name| format!("{name}: ")).unwrap_or_default();
    let on = described.table.map(|table| match table.name == table.alias {
        true => format!(" on {}", table.name),
        false => format!(" on {} {}", table.name, table.alias),
    });
    out.item(
        c"Operator",
        &format!("->  {name}{}{}{actual}", described.name, on.unwrap_or_default()),
        |out| {
            if !out.is_text() {
                out.text(c"Name", &described.name);
                plan_name.iter().for_each(|name| out.text(c"Plan Name", name));
                if let Some(table) = described.table {
                    out.text(c"Table", &table.name);
                    out.text(c"Table Alias", &table.alias);
                }
                let (rows, time) = measured.unwrap_or_default();
                if analyze {
                    out.count(c"Rows", rows);
                }
                if timing {
                    out.milliseconds(c"Own Time", time);
                }
            }
            described.details.iter().for_each(|(label, text)| out.text(label, text));
            for ((_, label), count) in figures.decisions.iter().filter(|((id, _), _)| *id == node.id) {
                match count {
                    Some(count) => out.count(label, *count),
                    None => out.flag(label, true),
                }
            }
            let notes = figures.simulation.iter().flat_map(|simulation| &simulation.notes);
            notes.filter(|((id, _), _)| *id == node.id).for_each(|((_, label), text)| out.text(label, text));
            if out.options().verbose {
                out.text(c"Columns", &described.output);
            }
            if !node.inputs.is_empty() {
                out.list(c"Inputs", |out| {
                    node.inputs.iter().for_each(|input| operator(query, input, None, figures, out))
                });
            }
        },
    );
}
