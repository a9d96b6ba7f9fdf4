//! `offload.simulate`: one query under several configurations of the rack.

use std::ffi::{CStr, CString};

use crate::pg::error::{Code, Report};
use crate::pg::function::{Call, Cell, Void};
use crate::pg::planning::Request;
use crate::pg::session::{run_discarding, setting, with_settings};
use crate::scan::model;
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

pub fn simulate(call: &Call) -> Void {
    shared();
    let text: CString = call.text(0).unwrap_or_default();
    if Request::parse_select(&text).is_none() {
        refuse("offload.simulate takes the text of one SELECT");
    }
    let run = |configuration: CString| {
        let (rows, model) =
            with_settings(&settings_of(&configuration), || model::capture(|| run_discarding(&text)));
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
