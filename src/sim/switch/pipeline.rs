//! The stages of a switch, and the packing of pruners into them.
//!
//! A pruner is a series of steps, each in a later stage than the one before. Steps of different pruners share
//! a stage while its ALUs and memories last. The last stage is kept for choosing each packet's prune bit.

use std::ops::{AddAssign, SubAssign};

use crate::Profile;
use crate::profile::MAX_STAGES;

/// What is used of one stage.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Load {
    pub alus: u64,
    pub sram: u64,
    pub tcam: u64,
}

impl Load {
    pub(crate) fn new(alus: usize, sram: usize) -> Self {
        Self { alus: alus as u64, sram: sram as u64, tcam: 0 }
    }
}

impl AddAssign for Load {
    fn add_assign(&mut self, other: Self) {
        *self =
            Self { alus: self.alus + other.alus, sram: self.sram + other.sram, tcam: self.tcam + other.tcam };
    }
}

#[derive(Debug, Clone, Default)]
pub struct Demand {
    pub header_bits: u64,
    pub steps: Vec<Load>,
}

impl Demand {
    /// `count` registers of `bytes` each that need no order, in as few stages as hold them.
    pub(crate) fn side_by_side(header_bits: u64, count: usize, bytes: usize, profile: &Profile) -> Self {
        let each = (profile.alus as usize).min(profile.sram as usize / bytes.max(1)).max(1);
        let step = |first: usize| Load::new(each.min(count - first), bytes * each.min(count - first));
        Self { header_bits, steps: (0..count).step_by(each).map(step).collect() }
    }

    /// One array of `bytes`, cut into a slice for each stage if need be, that `alus` look into.
    pub fn array(header_bits: u64, alus: usize, bytes: usize, profile: &Profile) -> Self {
        let slices = bytes.div_ceil(profile.sram as usize).clamp(1, MAX_STAGES);
        Self { header_bits, steps: vec![Load::new(alus, bytes.div_ceil(slices)); slices] }
    }

    pub fn total(&self) -> Load {
        let mut total = Load::default();
        self.steps.iter().for_each(|step| total += *step);
        total
    }
}

/// One way to configure a pruner, which is built only if it fits.
pub struct Sizing<T> {
    pub algorithm: String,
    pub demand: Demand,
    pub build: Box<dyn FnOnce() -> T>,
}

impl<T: 'static> Sizing<T> {
    pub fn new(algorithm: impl Into<String>, demand: Demand, build: impl FnOnce() -> T + 'static) -> Self {
        Self { algorithm: algorithm.into(), demand, build: Box::new(build) }
    }

    /// Adds to the name of its algorithm.
    pub fn noting(self, note: &str) -> Self {
        Self { algorithm: self.algorithm + note, ..self }
    }

    pub fn map<U: 'static>(self, wrap: impl FnOnce(T) -> U + 'static) -> Sizing<U> {
        Sizing::new(self.algorithm, self.demand, || wrap((self.build)()))
    }
}

/// What is in use of each stage. All zeros is an empty switch.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Pipeline([Load; MAX_STAGES]);

impl Pipeline {
    pub const EMPTY: Self = Self([Load { alus: 0, sram: 0, tcam: 0 }; MAX_STAGES]);

    /// What `demand` would add, with each step in the first stage that has room; or why it does not fit.
    pub fn fit(&self, profile: &Profile, demand: &Demand) -> Result<Self, String> {
        let most = |part: fn(&Load) -> u64| demand.steps.iter().map(part).max().unwrap_or(0);
        let needs = [
            ("header bits", demand.header_bits, profile.header_bits),
            ("stages", demand.steps.len() as u64 + 1, profile.stages as u64),
            ("ALUs in a stage", most(|step| step.alus), profile.alus),
            ("bytes of SRAM in a stage", most(|step| step.sram), profile.sram),
            ("TCAM entries in a stage", most(|step| step.tcam), profile.tcam),
        ];
        if let Some((what, needed, there)) = needs.iter().find(|(_, needed, there)| needed > there) {
            return Err(format!("it needs {needed} {what}, and the switch has {there}"));
        }
        let mut added = Self::EMPTY;
        let mut stages = 0..profile.stages - 1;
        for step in &demand.steps {
            let has_room = |stage: &usize| {
                let mut load = self.0[*stage];
                load += *step;
                load.alus <= profile.alus && load.sram <= profile.sram && load.tcam <= profile.tcam
            };
            added.0[stages.find(has_room).ok_or("other pruners leave too little of the switch")?] = *step;
        }
        Ok(added)
    }

    /// Adds `demand` if it fits, and gives what it has added.
    pub fn take(&mut self, profile: &Profile, demand: &Demand) -> Result<Self, String> {
        self.fit(profile, demand).inspect(|added| *self += added)
    }

    /// The stages that are in use, counted from 1.
    pub fn stages(&self) -> impl Iterator<Item = usize> {
        (1..).zip(self.0).filter(|(_, load)| *load != Load::default()).map(|(stage, _)| stage)
    }
}

impl AddAssign<&Self> for Pipeline {
    fn add_assign(&mut self, other: &Self) {
        self.0.iter_mut().zip(other.0).for_each(|(own, other)| *own += other);
    }
}

impl SubAssign<&Self> for Pipeline {
    fn sub_assign(&mut self, other: &Self) {
        for (own, other) in self.0.iter_mut().zip(other.0) {
            *own = Load {
                alus: own.alus - other.alus,
                sram: own.sram - other.sram,
                tcam: own.tcam - other.tcam,
            };
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pruners_share_stages_until_a_resource_runs_out() {
        let profile = Profile { stages: 4, alus: 2, sram: 100, ..Profile::default() };
        let long = Demand { header_bits: 64, steps: vec![Load::new(1, 8); 3] };
        let wide = Demand::array(64, 1, 90, &profile);
        let mut pipeline = Pipeline::EMPTY;
        for (demand, stages) in [(&long, vec![1, 2, 3]), (&wide, vec![1]), (&wide, vec![2])] {
            let added = pipeline.fit(&profile, demand).unwrap();
            assert_eq!(added.stages().collect::<Vec<_>>(), stages);
            pipeline += &added;
        }
        assert_eq!(pipeline.fit(&profile, &long), Err("other pruners leave too little of the switch".into()));
        let longer = Demand { steps: vec![Load::new(1, 8); 4], ..long };
        assert_eq!(pipeline.fit(&profile, &longer), Err("it needs 5 stages, and the switch has 4".into()));
    }
}
