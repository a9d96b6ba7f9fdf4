//! The stages of a switch, and the scheduling of programs into them.
//!
//! Each node goes into the first stage that has its inputs and room for it, so programs share stages while their ALUs
//! and memories last. The last stage only has its match, which chooses each packet's prune bit.

use std::ops::{AddAssign, SubAssign};

use super::{Demand, Load, Program};

pub const MAX_STAGES: usize = 64;
/// The terms of a stage's match, for each of its ALUs.
const GATES_PER_ALU: u64 = 8;
/// That of RMT's packet header vector.
const METADATA_BITS: u64 = 4096;
const CROWDED: &str = "other pruners leave too little of the switch";

/// The resources of a switch. ALUs, SRAM bytes and TCAM entries are those of each stage.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Profile {
    pub stages: usize,
    pub alus: u64,
    pub sram: u64,
    pub tcam: u64,
    pub header_bits: u64,
}

impl Default for Profile {
    /// About a Tofino 2.
    fn default() -> Self {
        Self { stages: 20, alus: 8, sram: 4 << 20, tcam: 8192, header_bits: 1024 }
    }
}

/// What is in use of each stage, and of the header. All zeros is an empty switch.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Pipeline {
    stages: [Load; MAX_STAGES],
    header_bits: u64,
}

/// A program that has been given room.
#[derive(Debug, Clone)]
pub struct Placed {
    demand: Demand,
    /// The stage of each node in the first lane, from 0.
    stages: Vec<usize>,
    taken: Box<Pipeline>,
}

fn shortage(needs: &[(&str, u64, u64)]) -> Result<(), String> {
    let short = needs.iter().find(|(_, needed, there)| needed > there);
    short.map_or(Ok(()), |(what, needed, there)| {
        Err(format!("it needs {needed} {what}, and the switch has {there}"))
    })
}

/// For each resource of a stage, how much a load takes and how much there is.
fn needs_of(load: Load, profile: &Profile) -> [(&'static str, u64, u64); 5] {
    [
        ("ALUs in a stage", load.alus, profile.alus),
        ("bytes of SRAM in a stage", load.sram, profile.sram),
        ("TCAM entries in a stage", load.tcam, profile.tcam),
        ("terms in a stage's match", load.gates, GATES_PER_ALU * profile.alus),
        ("bits of metadata", load.metadata, METADATA_BITS),
    ]
}

/// Adds one lane to `stages`, which grow as far as it needs. Gives the stage of each node, and how many the switch must have.
fn schedule(
    demand: &Demand,
    profile: &Profile,
    stages: &mut Vec<Load>,
) -> Result<(Vec<usize>, usize), String> {
    let mut places: Vec<usize> = Vec::new();
    let mut last_uses = vec![0; demand.steps.len()];
    let mut needed = 1;
    for step in demand.steps.iter() {
        shortage(&needs_of(step.load, profile))?;
        let ready =
            step.inputs.iter().map(|input| places[*input] + demand.steps[*input].delay).max().unwrap_or(0);
        let has_room = |stage: &usize| {
            let mut load = stages.get(*stage).copied().unwrap_or_default();
            load += step.load;
            step.load == Load::NONE
                || needs_of(load, profile)[..4].iter().all(|(_, needed, there)| needed <= there)
        };
        let stage = (ready..).find(has_room).expect("an empty stage has room");
        stages.resize(stages.len().max(stage + 2), Load::NONE);
        stages[stage] += step.load;
        step.inputs.iter().for_each(|input| last_uses[*input] = stage.max(last_uses[*input]));
        needed = needed.max(stage + 1 + usize::from(step.load.acts()));
        places.push(stage);
    }
    let Program { forwards, outputs, .. } = &*demand.program;
    outputs.iter().map(|output| output.0).chain([forwards.0]).for_each(|node| last_uses[node] = needed - 1);
    for ((step, first), last) in demand.steps.iter().zip(&places).zip(last_uses) {
        (*first..last).for_each(|stage| stages[stage].metadata += step.bits);
    }
    Ok((places, needed))
}

impl Pipeline {
    pub const EMPTY: Self = Self { stages: [Load::NONE; MAX_STAGES], header_bits: 0 };

    fn beside(&self, profile: &Profile, demand: &Demand) -> Result<Placed, String> {
        let header_bits = demand.header_bits();
        shortage(&[("header bits", self.header_bits + header_bits, profile.header_bits)])?;
        let mut loads = self.stages.to_vec();
        let mut lanes = Vec::new();
        for _ in 0..demand.lanes {
            let (stages, needed) = schedule(demand, profile, &mut loads)?;
            shortage(&[("stages", needed as u64, profile.stages as u64)])?;
            lanes.push(stages);
        }
        loads.iter().try_for_each(|load| shortage(&needs_of(*load, profile)[4..]))?;
        let mut taken = Box::new(Self {
            stages: std::array::from_fn(|stage| loads[stage]),
            header_bits: self.header_bits + header_bits,
        });
        *taken -= self;
        Ok(Placed { demand: demand.clone(), stages: lanes.swap_remove(0), taken })
    }

    /// Adds `demand` if it fits, or says why it does not.
    pub fn take(&mut self, profile: &Profile, demand: &Demand) -> Result<Placed, String> {
        let reason = |_| Self::EMPTY.beside(profile, demand).err().unwrap_or_else(|| CROWDED.into());
        self.beside(profile, demand).map_err(reason).inspect(|placed| *self += placed.taken())
    }
}

impl Placed {
    /// On a switch of its own.
    pub fn alone(program: Program, profile: &Profile) -> Result<Self, String> {
        Pipeline::EMPTY.beside(profile, &Demand::of(program)?)
    }

    pub fn demand(&self) -> &Demand {
        &self.demand
    }

    pub fn program(&self) -> &Program {
        &self.demand.program
    }

    pub fn taken(&self) -> &Pipeline {
        &self.taken
    }

    /// Those in which it acts, counted from 1.
    pub fn stages(&self) -> impl Iterator<Item = usize> {
        (1..).zip(self.taken.stages).filter(|(_, load)| load.acts()).map(|(stage, _)| stage)
    }

    /// Each node's stage from 0, and its place in the program, in the order in which a packet meets them.
    pub(crate) fn order(&self) -> Vec<(usize, usize)> {
        let mut order: Vec<_> = self.stages.iter().copied().zip(0..).collect();
        order.sort_unstable();
        order
    }
}

impl AddAssign<&Self> for Pipeline {
    fn add_assign(&mut self, other: &Self) {
        self.stages.iter_mut().zip(other.stages).for_each(|(own, other)| *own += other);
        self.header_bits += other.header_bits;
    }
}

impl SubAssign<&Self> for Pipeline {
    fn sub_assign(&mut self, other: &Self) {
        self.stages.iter_mut().zip(other.stages).for_each(|(own, other)| *own -= other);
        self.header_bits -= other.header_bits;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::program::{Atom, Binary, Builder, Policy, Test, Value};

    const SMALL: Profile = Profile { stages: 4, alus: 2, sram: 100, tcam: 0, header_bits: 160 };

    fn demand(write: impl FnOnce(&mut Builder, Value) -> Value) -> Result<Demand, String> {
        let mut code = Builder::default();
        let field = code.field("field", 32);
        let result = write(&mut code, field);
        let forwards = code.is_set(result);
        Demand::of(code.finish(forwards))
    }

    fn chain(length: usize) -> Demand {
        demand(|code, field| (0..length).fold(field, |value, _| code.previous(value))).unwrap()
    }

    fn array(words: usize) -> Demand {
        let write = |code: &mut Builder, field| {
            let register = code.register("array", words);
            code.update(register, field, Atom::Add, field)
        };
        demand(write).unwrap()
    }

    #[test]
    fn programs_share_stages_until_a_resource_runs_out() {
        let mut pipeline = Pipeline::EMPTY;
        for (demand, stages) in [(chain(3), vec![1, 2, 3]), (array(11), vec![1]), (array(11), vec![2])] {
            assert_eq!(pipeline.take(&SMALL, &demand).unwrap().stages().collect::<Vec<_>>(), stages);
        }
        assert_eq!(pipeline.take(&SMALL, &chain(2)).unwrap_err(), CROWDED);
    }

    #[test]
    fn header_bits_add_up_over_programs_and_entries() {
        let (profile, mut pipeline) = (Profile { alus: 8, ..SMALL }, Pipeline::EMPTY);
        let placed = pipeline.take(&profile, &chain(1).in_lanes(4)).unwrap();
        assert_eq!((placed.demand().header_bits(), placed.demand().total().alus), (128, 4));
        assert!(pipeline.take(&profile, &chain(1)).is_ok());
        assert_eq!(pipeline.take(&profile, &chain(1)).unwrap_err(), CROWDED);
    }

    #[test]
    fn a_shared_subexpression_and_a_branch_take_no_more_stages() {
        let write = |code: &mut Builder, field| {
            let [twice, again] = [(); 2].map(|()| code.apply(Binary::Add, field, field));
            let is_small = code.is_below(again, 9);
            code.when(is_small, |code| code.keep("sum", Atom::Add, twice))
        };
        let placed = Pipeline::EMPTY.beside(&SMALL, &demand(write).unwrap()).unwrap();
        assert_eq!((placed.stages().count(), placed.demand().total().alus), (2, 3));
    }

    #[test]
    fn every_limit_is_enforced() {
        let refusal = |demand: Result<Demand, String>, profile| {
            demand.and_then(|it| Pipeline::EMPTY.beside(&profile, &it)).unwrap_err()
        };
        let twice = demand(|code, field| {
            let register = code.register("array", 1);
            let old = code.update(register, field, Atom::Max, field);
            code.update(register, field, Atom::Write, old)
        });
        let matches = demand(|code, field| {
            let constants: Vec<_> = (0..99).map(|it| code.constant(it)).collect();
            let tests: Vec<Test> = constants.iter().map(|it| code.equal(field, *it)).collect();
            let any = code.any(&tests);
            code.select(any, field, constants[0])
        });
        let results = demand(|code, field| {
            let hashes: Vec<_> = (1..99).map(|range| code.hash(&[field], range)).collect();
            code.hash(&hashes, 2)
        });
        let ways = demand(|code, field| code.find(Policy::Lru, (1, 3), &[field]).slot);
        for (demand, profile, reason) in [
            (Ok(chain(4)), SMALL, "it needs 5 stages, and the switch has 4"),
            (Ok(array(13)), SMALL, "it needs 104 bytes of SRAM in a stage"),
            (Ok(chain(1).in_lanes(6)), SMALL, "it needs 192 header bits"),
            (demand(|code, field| code.surplus(field, 8, 1)), SMALL, "it needs 56 TCAM entries"),
            (ways, SMALL, "it needs 3 ALUs in a stage"),
            (twice, SMALL, "it accesses the register array 2 times"),
            (matches, SMALL, "stages, and the switch has 4"),
            (results, Profile::default(), "bits of metadata"),
        ] {
            let refusal = refusal(demand, profile);
            assert!(refusal.contains(reason), "{refusal}");
        }
    }
}
