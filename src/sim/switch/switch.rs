//! One query's use of a switch: which form of each pruner gets room, and the report of that.

use std::cell::RefCell;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use offload_dpu::filters::{
    Filters, JoinKeys, MOST_FORWARDED, Meter, MeteredFilter, Projection, SkylineFilter, TopAlgorithm,
    TopFilter, bits_of, is_affordable,
};
use offload_dpu::runtime::Memory;
use offload_plan::SortKey;
use offload_plan::pruner::{Pruner, SwitchMode};

use crate::pipeline::{Demand, Pipeline, Sizing};
use crate::profile::{Profile, Variants};
use crate::sizings;
use crate::top::RandomizedTop;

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
    pub demand: Demand,
    pub stages: Vec<usize>,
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

/// Keeps the books of a switch's resources.
pub trait Room {
    /// Reserves room for the rest of the query. Gives what was taken, or why there is none.
    fn place(&self, profile: &Profile, demand: &Demand) -> Result<Pipeline, String>;
}

/// That of a switch which nobody else uses.
impl Room for RefCell<Pipeline> {
    fn place(&self, profile: &Profile, demand: &Demand) -> Result<Pipeline, String> {
        self.borrow_mut().take(profile, demand)
    }
}

pub struct Switch {
    pub settings: SwitchSettings,
    is_on: bool,
    room: Box<dyn Room>,
    pub report: RefCell<SwitchReport>,
}

impl Switch {
    pub fn new(settings: SwitchSettings, mode: SwitchMode, room: Box<dyn Room>) -> Self {
        Self { settings, is_on: mode == SwitchMode::On, room, report: RefCell::default() }
    }

    /// One that the query has to itself.
    pub fn private(settings: SwitchSettings, mode: SwitchMode) -> Self {
        Self::new(settings, mode, Box::new(RefCell::new(Pipeline::EMPTY)))
    }

    pub(crate) fn decline<T>(&self, pruner: &Pruner, reason: String) -> Option<T> {
        self.report.borrow_mut().declined.push((pruner.name(), reason));
        None
    }

    /// Builds the first of `sizings` that fits.
    pub(crate) fn install<T>(
        &self,
        pruner: &Pruner,
        sizings: impl IntoIterator<Item = Sizing<T>>,
        memory: &Memory,
    ) -> Option<(T, Arc<Meter>)> {
        let mut reason = String::from("no form of it suits this switch and this query");
        for Sizing { algorithm, demand, build } in sizings {
            let placed = match is_affordable(demand.total().sram as usize, memory) {
                true => self.room.place(&self.settings.profile, &demand),
                false => Err("it would take too much of offload.work_mem".into()),
            };
            match placed {
                Ok(placed) => {
                    let meter = Arc::new(Meter::new(if self.is_on {
                        MOST_FORWARDED_WHEN_ON
                    } else {
                        MOST_FORWARDED
                    }));
                    self.report.borrow_mut().installed.push(Installed {
                        pruner: pruner.name(),
                        algorithm,
                        demand,
                        stages: placed.stages().collect(),
                        meter: meter.clone(),
                        was_rerun: Arc::default(),
                    });
                    return Some((build(), meter));
                }
                Err(why) => reason = why,
            }
        }
        self.decline(pruner, reason)
    }
}

/// A randomized top-N, which has the sort read its input again if it may have lost a row and that is not allowed.
struct CheckedTop {
    matrix: RandomizedTop,
    is_checked: bool,
    was_rerun: Arc<AtomicBool>,
}

impl TopAlgorithm for CheckedTop {
    fn prune(&mut self, fields: &[i64]) -> Vec<u32> {
        self.matrix.prune(fields)
    }

    fn floor(&self) -> i64 {
        i64::MIN
    }

    fn has_failed(&self) -> bool {
        let has_failed = self.is_checked && !self.matrix.is_certain();
        self.was_rerun.store(has_failed, Relaxed);
        has_failed
    }
}

impl Filters for Switch {
    fn for_join(&self, keys: JoinKeys, memory: &Memory) -> Option<MeteredFilter> {
        let SwitchSettings { profile, variants, .. } = self.settings;
        let sizings = sizings::join_filters(keys, variants.is_bloom_in_register, profile);
        self.install(&Pruner::Probe, sizings, memory).map(|(filter, meter)| (Arc::new(filter), meter))
    }

    fn for_top(&self, key: &SortKey, count: usize, memory: &Memory) -> Option<TopFilter> {
        let SwitchSettings { profile, variants, error_probability } = self.settings;
        let projection =
            Projection::new(key).map_or_else(|reason| self.decline(&Pruner::Top, reason), Some)?;
        let bits = bits_of(key.expr.ty);
        let is_checked = error_probability == 0.0 || variants.top_columns.is_some();
        let delta = if error_probability > 0.0 { error_probability } else { CHECKED_DELTA };
        let was_rerun = Arc::<AtomicBool>::default();

        let randomized = match variants.is_top_randomized.unwrap_or(self.is_on) {
            true => {
                RandomizedTop::sizings(count, delta, variants.top_columns, bits, fastrand::u64(..), &profile)
            }
            false => Vec::new(),
        };
        let randomized = randomized.into_iter().map(|sizing| {
            let was_rerun = was_rerun.clone();
            sizing.map(move |matrix| {
                Box::new(CheckedTop { matrix, is_checked, was_rerun }) as Box<dyn TopAlgorithm>
            })
        });
        let thresholds =
            sizings::thresholds(count, bits).filter(|_| variants.is_top_randomized != Some(true));
        let thresholds = thresholds.map(|sizing| sizing.map(|it| Box::new(it) as Box<dyn TopAlgorithm>));
        let (algorithm, meter) = self.install(&Pruner::Top, randomized.chain(thresholds), memory)?;
        self.report.borrow_mut().installed.last_mut()?.was_rerun = was_rerun;
        Some(TopFilter::new(projection, algorithm, meter))
    }

    fn for_skyline(&self, dimensions: &[SortKey], memory: &Memory) -> Option<SkylineFilter> {
        let bits: Vec<u64> = dimensions.iter().map(|key| bits_of(key.expr.ty)).collect();
        let (points, meter) =
            self.install(&Pruner::Skyline, sizings::skyline(&bits, self.settings.variants.skyline), memory)?;
        Some(SkylineFilter::new(dimensions, points, meter))
    }
}
