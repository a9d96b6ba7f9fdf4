//! The modelled figures of a simulated run, for EXPLAIN.

use offload_fabric::{Device, Model, Operation};
use offload_rack::Simulation;

use crate::pg::explain::Explain;

pub fn explain(Simulation { model, peak_scratchpad, .. }: &Simulation, out: &mut Explain) {
    let profile = &model.configuration.profile;
    let nodes = model.configuration.nodes;
    let device = format!("{:?}", profile.device).to_lowercase();
    out.section(c"Model", &format!("Model (simulated, not measured): {nodes} x {device}"), |out| {
        if !out.is_text() {
            out.flag(c"Simulated", true);
            out.text(c"Device", &device);
            out.count(c"Nodes", nodes as u64);
        }
        out.number(c"Seconds", model.seconds(), 9);
        out.number(c"Joules", model.joules(), 9);
        out.count(c"Network Bytes", model.traffic.bytes);
        out.text(c"Bottleneck", model.bottleneck());
        let counts = [
            (c"Payload Bytes", model.traffic.payload_bytes),
            (c"Packets", model.traffic.packets),
            (c"Retransmissions", model.traffic.retransmissions),
            (c"Pruned Packets", model.traffic.pruned_packets),
            (c"Switch Restarts", model.traffic.restarts),
        ];
        for (label, count) in counts {
            if count > 0 || !out.is_text() {
                out.count(label, count);
            }
        }
        if profile.device == Device::Dpu {
            out.count(c"Peak Scratchpad Bytes", *peak_scratchpad as u64);
        }
        if out.options().verbose {
            details(model, out);
        }
    });
}

fn details(model: &Model, out: &mut Explain) {
    let entry = |out: &mut Explain, kind, name: &str, count: Option<u64>, seconds: f64| {
        let counted = count.map(|count| format!(" count={count}")).unwrap_or_default();
        out.item(kind, &format!("{} {name}:{counted} seconds={seconds:.9}", kind.to_string_lossy()), |out| {
            if !out.is_text() {
                out.text(c"Name", name);
                count.into_iter().for_each(|count| out.count(c"Count", count));
                out.number(c"Seconds", seconds, 9);
            }
        });
    };
    out.list(c"Bounds", |out| {
        model
            .bounds
            .iter()
            .for_each(|(resource, seconds)| entry(out, c"Bound", resource.name(), None, *seconds));
    });
    out.list(c"Operations", |out| {
        for operation in Operation::ALL.into_iter().filter(|operation| model.work.count(*operation) > 0) {
            let seconds = model.work.seconds(operation, &model.configuration.profile);
            entry(out, c"Operation", &format!("{operation:?}"), Some(model.work.count(operation)), seconds);
        }
    });
}
