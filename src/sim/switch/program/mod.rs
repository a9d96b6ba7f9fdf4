//! Match-action programs, as Marple's compiler makes them: straight-line code over a packet's fields and registers.
//!
//! These nodes are all that a switch can do. A program declares no needs: `demand.rs` derives them from its nodes, and
//! only a program that has been given room can become a `Machine`.

mod builder;
mod demand;
mod directory;
mod machine;
mod pipeline;

use std::sync::Arc;

pub use builder::Builder;
pub use demand::{Demand, Load};
pub use directory::{Directory, Policy, row_of};
pub use machine::Machine;
pub use pipeline::{MAX_STAGES, Pipeline, Placed, Profile};

/// An unsigned word of 64 bits, by the place of the node that gives it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Value(pub(crate) usize);

/// A condition. A stage's match decides it, so that an action of the same stage can depend on it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Test(pub(crate) usize);

/// An array of words, which lies in one stage and starts as zeros.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Register(pub(crate) usize);

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Binary {
    /// These two wrap around.
    Add,
    Subtract,
    /// Stops at zero.
    Excess,
    /// The sum of the halves.
    Mean,
    And,
    Or,
    /// By the low six bits of the second operand.
    ShiftLeft,
    ShiftRight,
    Min,
}

/// What a stateful ALU makes of a word and an operand.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Atom {
    Write,
    Add,
    /// Stops at the greatest word.
    Count,
    Or,
    Max,
    /// Its register holds complements, so that it starts as the greatest word.
    Min,
    /// Marple's multiply-accumulate: the word times this, plus the operand.
    Scale(Value),
}

/// Gives the word as it was. Where `guard` holds it is updated, and where `reset` does too, overwritten.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct Access {
    pub register: Register,
    pub index: Value,
    pub atom: Atom,
    pub operand: Value,
    pub guard: Test,
    pub reset: Test,
}

/// Gives the slot of a key in a `Directory`, which it enters if it is new. Nothing changes unless `guard` holds.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(crate) struct Find {
    pub register: Register,
    pub policy: Policy,
    pub ways: usize,
    pub row: Value,
    pub key: Vec<Value>,
    pub guard: Test,
}

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(crate) enum Node {
    Field(usize),
    Constant(u64),
    /// Some bits: the lowest of them, and how many.
    Slice(Value, u32, u32),
    Binary(Binary, Value, Value),
    Select(Test, Value, Value),
    /// The CRC-32 of some words, modulo a number.
    Hash(Vec<Value>, u32),
    /// By the low bits of some nodes, each with their count. The first are the lowest of the index.
    Table(Vec<(usize, u32)>, Arc<[u32]>),
    /// A ternary match: how many bits a word has beyond the first number, times the second.
    Surplus(Value, u32, u32),
    Access(Access),
    /// The nodes after it are its `Found`, and an `Evicted` for each word of the key.
    Find(Find),
    Found(Value),
    /// Zero if the slot was empty, or the key was found.
    Evicted(Value, usize),
    Truth(bool),
    Equal(Value, Value),
    Less(Value, Value),
    Not(Test),
    Both(Test, Test),
    Either(Test, Test),
}

impl Node {
    pub fn inputs(&self) -> Vec<usize> {
        match self {
            Self::Field(_) | Self::Constant(_) | Self::Truth(_) => Vec::new(),
            Self::Slice(a, ..) | Self::Surplus(a, ..) | Self::Found(a) | Self::Evicted(a, _) => vec![a.0],
            Self::Binary(_, a, b) | Self::Equal(a, b) | Self::Less(a, b) => vec![a.0, b.0],
            Self::Select(test, a, b) => vec![test.0, a.0, b.0],
            Self::Hash(words, _) => words.iter().map(|word| word.0).collect(),
            Self::Table(keys, _) => keys.iter().map(|key| key.0).collect(),
            Self::Access(Access { index, atom, operand, guard, reset, .. }) => {
                let factor = if let Atom::Scale(factor) = atom { factor } else { operand };
                vec![index.0, operand.0, factor.0, guard.0, reset.0]
            }
            Self::Find(find) => {
                find.key.iter().map(|word| word.0).chain([find.row.0, find.guard.0]).collect()
            }
            Self::Not(a) => vec![a.0],
            Self::Both(a, b) | Self::Either(a, b) => vec![a.0, b.0],
        }
    }

    pub fn is_test(&self) -> bool {
        use Node::*;
        matches!(self, Found(_) | Truth(_) | Equal(..) | Less(..) | Not(_) | Both(..) | Either(..))
    }
}

#[derive(Debug, Clone)]
pub struct Program {
    /// Of the packet's header, each with its name and its bits.
    pub(crate) fields: Vec<(String, u32)>,
    /// Each with its name and its count of words.
    pub(crate) registers: Vec<(String, usize)>,
    /// Each comes after its inputs.
    pub(crate) nodes: Vec<Node>,
    pub(crate) forwards: Test,
    /// If there are any, a forwarded packet has them in place of its fields.
    pub(crate) outputs: Vec<Value>,
}

impl Program {
    pub fn field_bits(&self) -> impl Iterator<Item = u32> {
        self.fields.iter().map(|(_, bits)| *bits)
    }
}
