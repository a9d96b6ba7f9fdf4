//! The settings of the simulated switch and rack.

use std::ffi::{CStr, CString, c_char, c_int, c_void};
use std::str::FromStr;

use offload_fabric::{self as fabric, Configuration, MAX_NODES, Placement};
use offload_plan::pruner::SwitchMode;
use offload_switch::{Profile, SwitchSettings, Variants};
use pgrx::guc::GucContext::Userset;
use pgrx::guc::{GucEnum, GucFlags, GucRegistry, GucSetting};
use pgrx::{PostgresGucEnum, pg_sys};

use super::replan_if;
use crate::pg::error::boundary;

#[derive(Debug, Clone, Copy, PostgresGucEnum)]
enum Switch {
    #[name = c"off"]
    Off,
    #[name = c"auto"]
    Auto,
    #[name = c"on"]
    On,
}

#[derive(Debug, Clone, Copy, PartialEq, PostgresGucEnum)]
enum Device {
    #[name = c"cpu"]
    Cpu,
    #[name = c"dpu"]
    Dpu,
}

#[derive(Debug, Clone, Copy, PostgresGucEnum)]
enum JoinPlacement {
    #[name = c"auto"]
    Auto,
    #[name = c"shuffle"]
    Shuffle,
    #[name = c"replicate"]
    Replicate,
    #[name = c"switch"]
    Switch,
}

static SWITCH: GucSetting<Switch> = GucSetting::<Switch>::new(Switch::Auto);
static SWITCH_PROFILE: GucSetting<Option<CString>> = GucSetting::<Option<CString>>::new(Some(c""));
static SWITCH_ALGORITHMS: GucSetting<Option<CString>> = GucSetting::<Option<CString>>::new(Some(c""));
static SWITCH_ERROR: GucSetting<f64> = GucSetting::<f64>::new(0.0);
static DEVICE: GucSetting<Device> = GucSetting::<Device>::new(Device::Cpu);
static NODES: GucSetting<i32> = GucSetting::<i32>::new(1);
static JOIN_PLACEMENT: GucSetting<JoinPlacement> = GucSetting::<JoinPlacement>::new(JoinPlacement::Auto);
static PACKET_LOSS: GucSetting<f64> = GucSetting::<f64>::new(0.0);
static RACK_PROFILE: GucSetting<Option<CString>> = GucSetting::<Option<CString>>::new(Some(c""));

pub fn switch_mode() -> SwitchMode {
    match SWITCH.get() {
        Switch::Off => SwitchMode::Off,
        Switch::Auto => SwitchMode::Auto,
        Switch::On => SwitchMode::On,
    }
}

pub fn switch() -> SwitchSettings {
    fn parsed<T: FromStr + Default>(setting: &GucSetting<Option<CString>>) -> T {
        setting.get().and_then(|text| text.to_string_lossy().parse().ok()).unwrap_or_default()
    }
    let profile = parsed(&SWITCH_PROFILE);
    let variants = parsed(&SWITCH_ALGORITHMS);
    SwitchSettings { profile, variants, error_probability: SWITCH_ERROR.get() }
}

/// The rack to simulate. One CPU is the real machine, and is modelled only if that `is_wanted`.
pub fn rack(is_wanted: bool) -> Option<Configuration> {
    (is_wanted || DEVICE.get() == Device::Dpu || NODES.get() > 1).then_some(())?;
    let device = if DEVICE.get() == Device::Dpu { fabric::Device::Dpu } else { fabric::Device::Cpu };
    let profile = fabric::Profile::of(device).with(&RACK_PROFILE.get().unwrap_or_default().to_string_lossy());
    let placement = match JOIN_PLACEMENT.get() {
        JoinPlacement::Auto => None,
        JoinPlacement::Shuffle => Some(Placement::Shuffle),
        JoinPlacement::Replicate => Some(Placement::Replicate),
        JoinPlacement::Switch => Some(Placement::Switch),
    };
    let profile = profile.expect("it was checked when it was set");
    let nodes = NODES.get() as usize;
    Some(Configuration { profile, nodes, placement, packet_loss: PACKET_LOSS.get() })
}

/// A list that is valid for either device, since their ranges are the same.
struct RackProfile;

impl FromStr for RackProfile {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        fabric::Profile::of(fabric::Device::Cpu).with(text).map(|_| Self)
    }
}

unsafe extern "C-unwind" fn assign_switch(mode: c_int, _: *mut c_void) {
    replan_if(mode != SWITCH.get().to_ordinal());
}

unsafe extern "C-unwind" fn check_list<T: FromStr<Err = String>>(
    text: *mut *mut c_char,
    _: *mut *mut c_void,
    _: pg_sys::GucSource::Type,
) -> bool {
    // SAFETY: the new value is a C string, since the default is one. The detail is copied.
    boundary(|| unsafe {
        let Err(why) = CStr::from_ptr(*text).to_string_lossy().parse::<T>() else { return true };
        pg_sys::GUC_check_errdetail_string =
            pg_sys::pstrdup(CString::new(format!("{why}.")).unwrap_or_default().as_ptr());
        false
    })
}

pub fn define() {
    let plain = GucFlags::default();
    let lists: [(_, _, _, pg_sys::GucStringCheckHook); 3] = [
        (
            c"offload.switch_profile",
            c"The resources of the switch.",
            &SWITCH_PROFILE,
            Some(check_list::<Profile>),
        ),
        (
            c"offload.switch_algorithms",
            c"The form of each pruner.",
            &SWITCH_ALGORITHMS,
            Some(check_list::<Variants>),
        ),
        (
            c"offload.rack_profile",
            c"The simulated devices and links.",
            &RACK_PROFILE,
            Some(check_list::<RackProfile>),
        ),
    ];
    // SAFETY: the hooks take any of the settings' values, and raise no error.
    unsafe {
        let purpose = c"Which pruners of the simulated switch are used.";
        let assign = Some(assign_switch as _);
        GucRegistry::define_enum_guc_with_hooks(
            c"offload.switch",
            purpose,
            c"",
            &SWITCH,
            Userset,
            plain,
            None,
            assign,
            None,
        );
        for (name, purpose, setting, check) in lists {
            GucRegistry::define_string_guc_with_hooks(
                name, purpose, c"", setting, Userset, plain, check, None, None,
            );
        }
    }
    let chances = [
        (
            c"offload.switch_error_probability",
            c"The probability with which a pruner may lose a row.",
            &SWITCH_ERROR,
            0.5,
        ),
        (c"offload.packet_loss", c"The share of packets that the simulated rack loses.", &PACKET_LOSS, 1.0),
    ];
    for (name, purpose, setting, most) in chances {
        GucRegistry::define_float_guc(name, purpose, c"", setting, 0.0, most, Userset, plain);
    }
    let purpose = c"What runs the operators: this machine, or simulated DPUs.";
    GucRegistry::define_enum_guc(c"offload.device", purpose, c"", &DEVICE, Userset, plain);
    let purpose = c"Where the simulated rack runs joins.";
    GucRegistry::define_enum_guc(c"offload.join_placement", purpose, c"", &JOIN_PLACEMENT, Userset, plain);
    let purpose = c"The nodes of the simulated rack.";
    GucRegistry::define_int_guc(c"offload.nodes", purpose, c"", &NODES, 1, MAX_NODES as i32, Userset, plain);
}
