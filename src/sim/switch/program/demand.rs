//! What each node of a program takes of a stage.
//!
//! A stateful ALU also compares its word with its operand, and can give the lesser of the two, or the one that it did not
//! keep. So those nodes take nothing more, as in Cheetah's Table 2. Nor does a slice of a field, which the parser cuts.

use std::ops::{AddAssign, SubAssign};
use std::sync::Arc;

use super::{Access, Binary, Node, Program, Value};

/// What is used of one stage.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Load {
    pub alus: u64,
    pub sram: u64,
    pub tcam: u64,
    /// Terms of its match: connectives, and equalities with a constant.
    pub gates: u64,
    /// The bits of results that it hands to the next stage.
    pub metadata: u64,
}

impl Load {
    pub const NONE: Self = Self { alus: 0, sram: 0, tcam: 0, gates: 0, metadata: 0 };
    const ALU: Self = Self { alus: 1, ..Self::NONE };
    const GATE: Self = Self { gates: 1, ..Self::NONE };

    fn combine(&mut self, other: Self, op: fn(u64, u64) -> u64) {
        let Self { alus, sram, tcam, gates, metadata } = other;
        for (own, other) in [
            (&mut self.alus, alus),
            (&mut self.sram, sram),
            (&mut self.tcam, tcam),
            (&mut self.gates, gates),
            (&mut self.metadata, metadata),
        ] {
            *own = op(*own, other);
        }
    }

    /// Whether it takes more of a stage than its match.
    pub fn acts(&self) -> bool {
        self.alus > 0
    }
}

impl AddAssign for Load {
    fn add_assign(&mut self, other: Self) {
        self.combine(other, u64::saturating_add);
    }
}

impl SubAssign for Load {
    fn sub_assign(&mut self, other: Self) {
        self.combine(other, u64::saturating_sub);
    }
}

#[derive(Debug)]
pub(super) struct Step {
    pub load: Load,
    pub inputs: Vec<usize>,
    /// The stages until its result can be used: none for a test, one for an action.
    pub delay: usize,
    /// Those of its result, unless the packet or the program has it anyway.
    pub bits: u64,
}

/// A program, once for each entry of a packet. Each such *lane* has registers of its own.
#[derive(Debug, Clone)]
pub struct Demand {
    pub(super) program: Arc<Program>,
    pub(super) steps: Arc<[Step]>,
    pub(super) lanes: usize,
}

impl Program {
    /// The access that gives one of two values and has the other as its operand.
    fn access_between(&self, a: Value, b: Value) -> Option<&Access> {
        [(a, b), (b, a)].into_iter().find_map(|(word, operand)| match &self.nodes[word.0] {
            Node::Access(access) if access.operand == operand => Some(access),
            _ => None,
        })
    }

    fn is_given(&self, node: &Node) -> bool {
        match node {
            Node::Slice(whole, ..) => matches!(self.nodes[whole.0], Node::Field(_)),
            other => other.inputs().is_empty(),
        }
    }

    fn load_of(&self, node: &Node) -> Load {
        let is_constant = |value: &Value| matches!(self.nodes[value.0], Node::Constant(_));
        let bytes = |register: super::Register| 8 * self.registers[register.0].1 as u64;
        match node {
            Node::Field(_) | Node::Constant(_) | Node::Truth(_) | Node::Found(_) | Node::Evicted(..) => {
                Load::NONE
            }
            Node::Slice(..) if self.is_given(node) => Load::NONE,
            Node::Equal(a, b) | Node::Less(a, b) | Node::Binary(Binary::Min, a, b)
                if self.access_between(*a, *b).is_some() =>
            {
                Load::NONE
            }
            Node::Select(test, a, b)
                if self.access_between(*a, *b).is_some_and(|access| access.guard == *test) =>
            {
                Load::NONE
            }
            Node::Equal(a, b) if is_constant(a) || is_constant(b) => Load::GATE,
            Node::Not(_) | Node::Both(..) | Node::Either(..) => Load::GATE,
            Node::Slice(..)
            | Node::Binary(..)
            | Node::Select(..)
            | Node::Hash(..)
            | Node::Equal(..)
            | Node::Less(..) => Load::ALU,
            Node::Table(_, entries) => {
                let bits = entries.iter().max().map_or(1, |most| (most | 1).ilog2() + 1);
                Load { sram: (entries.len() as u64 * u64::from(bits)).div_ceil(8), ..Load::ALU }
            }
            Node::Surplus(_, kept, _) => Load { tcam: u64::from(64 - kept), ..Load::ALU },
            Node::Access(access) => Load { sram: bytes(access.register), ..Load::ALU },
            Node::Find(find) => Load { alus: find.ways as u64, sram: bytes(find.register), ..Load::NONE },
        }
    }
}

impl Demand {
    /// Refuses a program that would meet a register twice, since a packet passes each stage once.
    pub fn of(program: Program) -> Result<Self, String> {
        let mut accesses = vec![0; program.registers.len()];
        for node in &program.nodes {
            if let Node::Access(Access { register, .. }) | Node::Find(super::Find { register, .. }) = node {
                accesses[register.0] += 1;
            }
        }
        if let Some(at) = accesses.iter().position(|count| *count != 1) {
            return Err(format!(
                "it accesses the register {} {} times in a pass, and not once",
                program.registers[at].0, accesses[at]
            ));
        }
        let step = |node: &Node| {
            let load = program.load_of(node);
            let bits = if node.is_test() { 1 } else { 64 } * u64::from(!program.is_given(node));
            Step { load, inputs: node.inputs(), delay: usize::from(load.acts() && !node.is_test()), bits }
        };
        Ok(Self { steps: program.nodes.iter().map(step).collect(), program: program.into(), lanes: 1 })
    }

    pub fn in_lanes(&self, lanes: usize) -> Self {
        Self { lanes, ..self.clone() }
    }

    pub fn lanes(&self) -> usize {
        self.lanes
    }

    pub fn header_bits(&self) -> u64 {
        let fields: u64 = self.program.field_bits().map(u64::from).sum();
        self.lanes as u64 * fields.max(64 * self.program.outputs.len() as u64)
    }

    pub fn total(&self) -> Load {
        let mut total = Load::NONE;
        (0..self.lanes).flat_map(|_| self.steps.iter()).for_each(|step| total += step.load);
        total
    }
}
