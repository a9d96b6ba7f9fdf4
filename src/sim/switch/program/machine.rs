//! The interpreter: takes one packet at a time through a program's stages.

use offload_vector::select_rows;

use super::{Access, Atom, Binary, Directory, Node, Placed, Register, row_of};

#[derive(Clone)]
pub struct Machine {
    placed: Placed,
    /// The nodes that depend on the packet, by their stages.
    order: Vec<usize>,
    /// Of each node, for the last packet.
    values: Vec<u64>,
    /// By lane, and then by register.
    memory: Vec<Vec<Vec<u64>>>,
    key: Vec<u64>,
}

fn low_bits(value: u64, bits: u32) -> u64 {
    value & u64::MAX >> (64 - bits)
}

impl Binary {
    fn of(self, a: u64, b: u64) -> u64 {
        match self {
            Self::Add => a.wrapping_add(b),
            Self::Subtract => a.wrapping_sub(b),
            Self::Excess => a.saturating_sub(b),
            Self::Mean => (a >> 1) + (b >> 1),
            Self::And => a & b,
            Self::Or => a | b,
            Self::ShiftLeft => a << (b % 64),
            Self::ShiftRight => a >> (b % 64),
            Self::Min => a.min(b),
        }
    }
}

impl Access {
    fn run(&self, values: &[u64], words: &mut [u64]) -> u64 {
        let word = &mut words[values[self.index.0] as usize];
        let flip = if self.atom == Atom::Min { u64::MAX } else { 0 };
        let (old, operand) = (*word ^ flip, values[self.operand.0]);
        if values[self.guard.0] != 0 {
            let atom = if values[self.reset.0] != 0 { Atom::Write } else { self.atom };
            *word = flip
                ^ match atom {
                    Atom::Write => operand,
                    Atom::Add => old.wrapping_add(operand),
                    Atom::Count => old.saturating_add(operand),
                    Atom::Or => old | operand,
                    Atom::Max => old.max(operand),
                    Atom::Min => old.min(operand),
                    Atom::Scale(factor) => old.wrapping_mul(values[factor.0]).wrapping_add(operand),
                };
        }
        old
    }
}

impl Machine {
    pub fn new(placed: Placed) -> Self {
        let program = placed.program();
        let fixed = |node: &Node| match node {
            Node::Constant(value) => Some(*value),
            Node::Truth(holds) => Some(u64::from(*holds)),
            _ => None,
        };
        let order = placed
            .order()
            .into_iter()
            .map(|(_, at)| at)
            .filter(|at| fixed(&program.nodes[*at]).is_none())
            .collect();
        let values = program.nodes.iter().map(|node| fixed(node).unwrap_or(0)).collect();
        let registers = |_| program.registers.iter().map(|(_, words)| vec![0; *words]).collect();
        Self {
            order,
            values,
            memory: (0..placed.demand().lanes()).map(registers).collect(),
            key: Vec::new(),
            placed,
        }
    }

    pub fn lanes(&self) -> usize {
        self.memory.len()
    }

    /// Runs one entry of a packet, whose fields are given by their numbers, and tells whether it goes on.
    pub fn forwards(&mut self, lane: usize, field: impl Fn(usize) -> u64) -> bool {
        let (program, values, memory) = (self.placed.program(), &mut self.values[..], &mut self.memory[lane]);
        for &at in &self.order {
            values[at] = match &program.nodes[at] {
                Node::Constant(_) | Node::Truth(_) | Node::Found(_) | Node::Evicted(..) => continue,
                Node::Field(number) => low_bits(field(*number), program.fields[*number].1),
                Node::Slice(value, lowest, bits) => low_bits(values[value.0] >> lowest, *bits),
                Node::Binary(op, a, b) => op.of(values[a.0], values[b.0]),
                Node::Select(test, a, b) => values[if values[test.0] != 0 { a.0 } else { b.0 }],
                Node::Hash(words, range) => {
                    row_of(words.iter().map(|word| values[word.0]), *range as usize) as u64
                }
                Node::Table(keys, entries) => {
                    let index = keys
                        .iter()
                        .rev()
                        .fold(0, |index, (key, bits)| index << bits | low_bits(values[*key], *bits));
                    entries[index as usize].into()
                }
                Node::Surplus(value, kept, unit) => {
                    ((64 - values[value.0].leading_zeros()).saturating_sub(*kept) * unit).into()
                }
                Node::Access(access) => access.run(values, &mut memory[access.register.0]),
                Node::Find(find) => {
                    self.key.clear();
                    self.key.extend(find.key.iter().map(|word| values[word.0]));
                    let (row, is_active) = (values[find.row.0] as usize, values[find.guard.0] != 0);
                    let evicted = &mut values[at + 2..][..find.key.len()];
                    evicted.fill(0);
                    let mut directory = Directory {
                        policy: find.policy,
                        ways: find.ways,
                        words: &mut memory[find.register.0],
                    };
                    let (slot, is_found) =
                        if is_active { directory.visit(row, &self.key, evicted) } else { (0, false) };
                    values[at + 1] = is_found.into();
                    slot as u64
                }
                Node::Equal(a, b) => (values[a.0] == values[b.0]).into(),
                Node::Less(a, b) => (values[a.0] < values[b.0]).into(),
                Node::Not(a) => values[a.0] ^ 1,
                Node::Both(a, b) => values[a.0] & values[b.0],
                Node::Either(a, b) => values[a.0] | values[b.0],
            };
        }
        values[program.forwards.0] != 0
    }

    /// Those of some rows that go on. They fill packets in turn, and `field` is given a row and a field's number.
    pub fn prune(&mut self, rows: usize, field: impl Fn(usize, usize) -> u64) -> Vec<u32> {
        let lanes = self.lanes();
        select_rows(0..rows as u32, |row| self.forwards(row % lanes, |number| field(row, number)))
    }

    /// What the last entry has become.
    pub fn outputs(&self) -> impl Iterator<Item = u64> {
        self.placed.program().outputs.iter().map(|output| self.values[output.0])
    }

    /// A register's words in all lanes, as the control plane reads them after a query.
    pub fn read(&self, register: Register) -> impl Iterator<Item = u64> {
        self.memory.iter().flat_map(move |lane| lane[register.0].iter().copied())
    }
}
