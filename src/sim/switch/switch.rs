//! One query's use of a switch: which form of each pruner gets room, and the report of that.

use std::cell::RefCell;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use offload_dpu::filters::{
    CpuFilters, Filters, JoinKeys, MOST_FORWARDED, Meter, MeteredFilter, Projection, SkylineAlgorithm,
    SkylineFilter, SkylinePoints, Thresholds, TopAlgorithm, TopFilter, is_affordable,
};
use offload_dpu::runtime::Memory;
use offload_plan::SortKey;
use offload_plan::pruner::{Pruner, SwitchMode};

use crate::fields::width_of;
use crate::profile::Variants;
use crate::program::{Demand, Machine, Pipeline, Placed, Profile};
use crate::sizing::{Sizing, halving};
use crate::skyline::{self, Skyline};
use crate::top::{self, Top};
use crate::{join, p4};

/// Under `on`, a pruner rests only while it forwards more than this share.
const MOST_FORWARDED_WHEN_ON: f64 = 0.95;
/// What a randomized top-N is sized for when its result is checked, and a failure costs only time.
const CHECKED_DELTA: f64 = 1e-4;

#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct SwitchSettings {
    pub profile: Profile,
    pub variants: Variants,
    /// With what probability a pruner may lose a row.
    pub error_probability: f64,
}

/// A pruner that was given room on the switch.
#[derive(Debug, Clone)]
pub struct Installed {
    pub pruner: &'static str,
    pub algorithm: String,
    pub placed: Placed,
    pub meter: Arc<Meter>,
    /// Whether a check failed afterwards, so that the input was read again without the pruner.
    pub was_rerun: Arc<AtomicBool>,
}

/// What one execution has asked of the switch.
#[derive(Debug, Clone, Default)]
pub struct SwitchReport {
    pub installed: Vec<Installed>,
    /// Each pruner that could not be used, with the reason.
    pub declined: Vec<(&'static str, String)>,
}

impl SwitchReport {
    /// The pruners as P4, or why there are none.
    pub fn program(&self) -> Result<String, String> {
        let pruners: Vec<_> = self
            .installed
            .iter()
            .map(|it| (format!("{}: {}", it.pruner, it.algorithm), &it.placed))
            .collect();
        let reasons: Vec<_> = self
            .declined
            .iter()
            .map(|(pruner, reason)| format!("{pruner} is declined, because {reason}."))
            .collect();
        match (&pruners[..], &reasons[..]) {
            ([], []) => Err("No pruner applies to it.".into()),
            ([], _) => Err(reasons.join(" ")),
            _ => Ok(reasons
                .iter()
                .map(|reason| format!("// {reason}\n"))
                .chain([p4::source(&pruners)])
                .collect()),
        }
    }
}

/// Keeps the books of a switch's resources.
pub trait Room {
    /// Reserves room for the rest of the query. Gives what was taken, or why there is none.
    fn place(&self, profile: &Profile, demand: &Demand) -> Result<Placed, String>;
}

/// That of a switch which nobody else uses.
impl Room for RefCell<Pipeline> {
    fn place(&self, profile: &Profile, demand: &Demand) -> Result<Placed, String> {
        self.borrow_mut().take(profile, demand)
    }
}

pub struct Switch {
    pub settings: SwitchSettings,
    /// The most entries in a packet.
    pub lanes: usize,
    is_on: bool,
    room: Box<dyn Room>,
    pub report: RefCell<SwitchReport>,
}

impl Switch {
    pub fn new(settings: SwitchSettings, mode: SwitchMode, room: Box<dyn Room>) -> Self {
        Self { settings, lanes: 1, is_on: mode == SwitchMode::On, room, report: RefCell::default() }
    }

    /// One that the query has to itself.
    pub fn private(settings: SwitchSettings, mode: SwitchMode) -> Self {
        Self::new(settings, mode, Box::new(RefCell::new(Pipeline::EMPTY)))
    }

    pub(crate) fn decline<T>(&self, pruner: &Pruner, reason: String) -> Option<T> {
        self.report.borrow_mut().declined.push((pruner.name(), reason));
        None
    }

    /// Gives room to the first of `sizings` that fits, for as many entries of a packet as it can.
    pub(crate) fn install<T>(
        &self,
        pruner: &Pruner,
        sizings: impl IntoIterator<Item = Sizing<T>>,
        memory: &Memory,
    ) -> Option<(T, Installed)> {
        let mut reason = String::from("no form of it suits this switch and this query");
        for Sizing { mut algorithm, program, form, has_lanes } in sizings {
            let demand = Demand::of(program);
            for lanes in halving(if has_lanes { self.lanes } else { 1 }, 1) {
                let place = |demand: Demand| match is_affordable(demand.total().sram as usize, memory) {
                    true => self.room.place(&self.settings.profile, &demand),
                    false => Err("it would take too much of offload.work_mem".into()),
                };
                let Ok(placed) =
                    demand.clone().and_then(|it| place(it.in_lanes(lanes))).map_err(|why| reason = why)
                else {
                    continue;
                };
                if lanes > 1 {
                    algorithm += &format!(", {lanes} entries in a packet");
                }
                let meter =
                    Arc::new(Meter::new(if self.is_on { MOST_FORWARDED_WHEN_ON } else { MOST_FORWARDED }));
                let installed =
                    Installed { pruner: pruner.name(), algorithm, placed, meter, was_rerun: Arc::default() };
                self.report.borrow_mut().installed.push(installed.clone());
                return Some((form, installed));
            }
        }
        self.decline(pruner, reason)
    }

    /// Where nobody has asked for a switch, one without room must not make a query slower.
    fn stand_in(&self) -> Option<CpuFilters> {
        (!self.is_on && self.settings == SwitchSettings::default()).then_some(CpuFilters)
    }
}

/// A top-N that tells the report if it has the sort read its input again.
struct Reported(Top, Arc<AtomicBool>);

impl TopAlgorithm for Reported {
    fn prune(&mut self, fields: &[i64]) -> Vec<u32> {
        self.0.prune(fields)
    }

    fn floor(&self) -> i64 {
        self.0.floor()
    }

    fn has_failed(&self) -> bool {
        let has_failed = self.0.has_failed();
        self.1.store(has_failed, Relaxed);
        has_failed
    }
}

/// Under `auto`, and for a join's keys in a scan, the executor's vectorized forms stand for the programs.
impl Filters for Switch {
    fn for_join(&self, keys: JoinKeys, memory: &Memory) -> Option<MeteredFilter> {
        let sizings = join::sizings(&keys, self.settings.variants.is_bloom_in_register);
        let Some((form, installed)) = self.install(&Pruner::Probe, sizings, memory) else {
            return self.stand_in()?.for_join(keys, memory);
        };
        Some((Arc::new(form.vectorized()), installed.meter))
    }

    fn for_top(&self, key: &SortKey, count: usize, memory: &Memory) -> Option<TopFilter> {
        let SwitchSettings { profile, variants, error_probability } = self.settings;
        let projection =
            Projection::new(key).map_or_else(|reason| self.decline(&Pruner::Top, reason), Some)?;
        let bits = width_of(&projection);
        let is_checked = error_probability == 0.0 || variants.top_columns.is_some();
        let delta = if error_probability > 0.0 { error_probability } else { CHECKED_DELTA };
        let randomized = variants
            .is_top_randomized
            .unwrap_or(self.is_on)
            .then(|| top::randomized_sizings(count, delta, variants.top_columns, bits, profile));
        let thresholds =
            (variants.is_top_randomized != Some(true)).then(|| top::threshold_sizings(count, bits));
        let sizings = randomized.into_iter().flatten().chain(thresholds.into_iter().flatten());
        let Some((form, Installed { placed, meter, was_rerun, .. })) =
            self.install(&Pruner::Top, sizings, memory)
        else {
            return self.stand_in()?.for_top(key, count, memory);
        };
        let evidence = match form {
            top::Form::Thresholds(w) if !self.is_on => {
                return Some(TopFilter::new(projection, Box::new(Thresholds::new(count, w)), meter));
            }
            top::Form::Thresholds(_) => None,
            top::Form::Randomized(evidence) => is_checked.then_some(evidence),
        };
        let top = Top::new(Machine::new(placed), bits, evidence, fastrand::u64(..));
        Some(TopFilter::new(projection, Box::new(Reported(top, was_rerun)), meter))
    }

    fn for_skyline(&self, dimensions: &[SortKey], memory: &Memory) -> Option<SkylineFilter> {
        let widths: Vec<u32> = dimensions.iter().flat_map(Projection::new).map(|it| width_of(&it)).collect();
        let sizings = skyline::sizings(&widths, self.settings.variants.skyline);
        let Some(((score, points), installed)) = self.install(&Pruner::Skyline, sizings, memory) else {
            return self.stand_in()?.for_skyline(dimensions, memory);
        };
        let points: Box<dyn SkylineAlgorithm> = match self.is_on {
            true => Box::new(Skyline { machine: Machine::new(installed.placed), widths }),
            false => Box::new(SkylinePoints::new(score, points)),
        };
        Some(SkylineFilter::new(dimensions, points, installed.meter))
    }
}
