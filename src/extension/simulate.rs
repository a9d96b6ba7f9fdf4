//! `offload.simulate` and `offload.switch_program`, which run a query for what the simulators make of it.

use std::ffi::{CStr, CString};

use pgrx::IntoDatum;
use pgrx::pg_sys::Datum;

use crate::pg::error::{Code, Report};
use crate::pg::function::{Call, Cell, Void};
use crate::pg::planning::Request;
use crate::pg::session::{run_discarding, setting, with_settings};
use crate::scan::simulators::{Simulators, Wanted, capture};
use crate::shared::shared;

/// What each configuration starts from. Its other names are those of `offload.rack_profile`.
const SETTINGS: [(&str, &str); 5] =
    [("device", "cpu"), ("nodes", "1"), ("join_placement", "auto"), ("packet_loss", "0"), ("switch", "auto")];

fn refuse(message: &str) -> ! {
    Report::new(Code::ERRCODE_INVALID_PARAMETER_VALUE, message).raise()
}

fn settings_of(configuration: &CStr) -> Vec<(String, String)> {
    let mut settings: Vec<_> =
        SETTINGS.iter().map(|(name, value)| (format!("offload.{name}"), (*value).into())).collect();
    let mut profile = setting(c"offload.rack_profile");
    for pair in offload_plan::pairs::pairs(&configuration.to_string_lossy()) {
        let (name, value) = pair.unwrap_or_else(|why| refuse(&why));
        match SETTINGS.iter().position(|(own, _)| *own == name) {
            Some(at) => settings[at].1 = value,
            None => profile += &format!(", {name}={value}"),
        }
    }
    settings.extend([("offload.rack_profile".into(), profile), ("offload.mode".into(), "require".into())]);
    settings
}

fn query_of(call: &Call, function: &str) -> CString {
    shared();
    let text = call.text(0).unwrap_or_default();
    if Request::parse_select(&text).is_none() {
        refuse(&format!("offload.{function} takes the text of one SELECT"));
    }
    text
}

fn run(text: &CStr, configuration: &CStr, wanted: Wanted) -> (u64, Simulators) {
    with_settings(&settings_of(configuration), || capture(wanted, || run_discarding(text)))
}

/// The sizes of the programs depend on the data, so the query is run.
pub fn switch_program(call: &Call) -> Datum {
    let (_, simulators) = run(&query_of(call, "switch_program"), c"switch=on", Wanted::Programs);
    let source = simulators.switch_report().program().unwrap_or_else(|reason| {
        Report::new(Code::ERRCODE_FEATURE_NOT_SUPPORTED, "no part of the query runs on the switch")
            .detail(reason)
            .raise()
    });
    source.into_datum().expect("a text is not null")
}

pub fn simulate(call: &Call) -> Void {
    let text = query_of(call, "simulate");
    let run = |configuration: CString| {
        let (rows, simulators) = run(&text, &configuration, Wanted::Model);
        let model = simulators.simulation().map(|it| it.model);
        let model = model.unwrap_or_else(|| {
            Report::new(Code::ERRCODE_FEATURE_NOT_SUPPORTED, "the query did not run in the engine")
                .hint("offload.why gives the reason.")
                .raise()
        });
        let [seconds, joules] = [model.seconds(), model.joules()].map(Cell::Float);
        [
            Cell::Name(configuration),
            rows.into(),
            seconds,
            joules,
            model.traffic.bytes.into(),
            Cell::Text(model.bottleneck().into()),
        ]
    };
    let rows: Vec<_> = call.strings(1, "a configuration").unwrap_or_default().into_iter().map(run).collect();
    call.return_rows(rows)
}
