//! Writes a program. Branches become guards and selections, and a node that is asked for twice is made once.

use std::sync::Arc;

use hashbrown::HashMap;

use super::{Access, Atom, Binary, Find, Node, Policy, Program, Register, Test, Value};

pub struct Builder {
    program: Program,
    known: HashMap<Node, usize>,
    /// The condition of the branch that is being written.
    guard: Test,
}

impl Test {
    pub const FALSE: Self = Self(0);
    pub const TRUE: Self = Self(1);
}

/// What a directory says of a key.
pub struct Entry {
    pub slot: Value,
    pub is_found: Test,
    pub evicted: Vec<Value>,
}

impl Default for Builder {
    fn default() -> Self {
        let nodes = vec![Node::Truth(false), Node::Truth(true)];
        let program = Program {
            fields: Vec::new(),
            registers: Vec::new(),
            nodes,
            forwards: Test::TRUE,
            outputs: Vec::new(),
        };
        Self { program, known: HashMap::new(), guard: Test::TRUE }
    }
}

impl Builder {
    fn append(&mut self, node: Node) -> usize {
        self.program.nodes.push(node);
        self.program.nodes.len() - 1
    }

    fn shared(&mut self, node: Node) -> usize {
        self.known.get(&node).copied().unwrap_or_else(|| {
            self.known.insert(node.clone(), self.program.nodes.len());
            self.append(node)
        })
    }

    /// The next field of the header.
    pub fn field(&mut self, name: impl Into<String>, bits: u32) -> Value {
        assert!((1..=64).contains(&bits), "a field is part of one word");
        self.program.fields.push((name.into(), bits));
        Value(self.append(Node::Field(self.program.fields.len() - 1)))
    }

    /// The next fields, with this many bits in all.
    pub fn words(&mut self, name: &str, bits: u64) -> Vec<Value> {
        (0..bits.div_ceil(64))
            .map(|at| self.field(format!("{name}{at}"), (bits - 64 * at).min(64) as u32))
            .collect()
    }

    /// The next field, of one bit.
    pub fn flag(&mut self, name: impl Into<String>) -> Test {
        let bit = self.field(name, 1);
        self.is_set(bit)
    }

    pub fn register(&mut self, name: impl Into<String>, words: usize) -> Register {
        self.program.registers.push((name.into(), words));
        Register(self.program.registers.len() - 1)
    }

    pub fn constant(&mut self, value: u64) -> Value {
        Value(self.shared(Node::Constant(value)))
    }

    pub fn slice(&mut self, value: Value, lowest: u32, bits: u32) -> Value {
        if bits == 0 { self.constant(0) } else { Value(self.shared(Node::Slice(value, lowest, bits))) }
    }

    pub fn apply(&mut self, op: Binary, a: Value, b: Value) -> Value {
        Value(self.shared(Node::Binary(op, a, b)))
    }

    /// In a balanced tree, which takes the fewest stages.
    pub fn fold(&mut self, op: Binary, values: &[Value]) -> Value {
        let [only] = values else {
            let (first, second) = values.split_at(values.len() / 2);
            let (a, b) = (self.fold(op, first), self.fold(op, second));
            return self.apply(op, a, b);
        };
        *only
    }

    /// A word that has only the bit at this place.
    pub fn bit(&mut self, place: Value) -> Value {
        let one = self.constant(1);
        self.apply(Binary::ShiftLeft, one, place)
    }

    pub fn select(&mut self, test: Test, then: Value, otherwise: Value) -> Value {
        match test {
            Test::FALSE => otherwise,
            _ if test == Test::TRUE || then == otherwise => then,
            _ => Value(self.shared(Node::Select(test, then, otherwise))),
        }
    }

    /// A number below `range`.
    pub fn hash(&mut self, words: &[Value], range: usize) -> Value {
        Value(self.shared(Node::Hash(words.into(), range as u32)))
    }

    /// The entry at the low bits of `index`. Their count is a power of two.
    pub fn look_up(&mut self, index: Value, entries: Arc<[u32]>) -> Value {
        Value(self.shared(Node::Table(vec![(index.0, entries.len().ilog2())], entries)))
    }

    /// A truth table. `holds` is given the tests as the bits of a number, from the lowest.
    pub fn decide(&mut self, tests: &[Test], holds: impl Fn(usize) -> bool) -> Test {
        let entries = (0..1 << tests.len()).map(|bits| u32::from(holds(bits))).collect();
        let entry = Value(self.shared(Node::Table(tests.iter().map(|test| (test.0, 1)).collect(), entries)));
        self.is_set(entry)
    }

    /// `unit` for each bit that a value has beyond `kept`.
    pub fn surplus(&mut self, value: Value, kept: u32, unit: u32) -> Value {
        Value(self.shared(Node::Surplus(value, kept, unit)))
    }

    pub fn equal(&mut self, a: Value, b: Value) -> Test {
        Test(self.shared(Node::Equal(a, b)))
    }

    pub fn less(&mut self, a: Value, b: Value) -> Test {
        Test(self.shared(Node::Less(a, b)))
    }

    pub fn is_below(&mut self, value: Value, bound: u64) -> Test {
        let bound = self.constant(bound);
        self.less(value, bound)
    }

    pub fn is_set(&mut self, value: Value) -> Test {
        let zero = self.constant(0);
        let is_zero = self.equal(value, zero);
        self.not(is_zero)
    }

    pub fn not(&mut self, test: Test) -> Test {
        match self.program.nodes[test.0] {
            Node::Truth(holds) => Test(usize::from(!holds)),
            Node::Not(inner) => inner,
            _ => Test(self.shared(Node::Not(test))),
        }
    }

    fn connect(&mut self, tests: &[Test], neutral: Test, node: fn(Test, Test) -> Node) -> Test {
        let mut needed = tests.iter().copied().filter(|test| *test != neutral);
        let first = needed.next().unwrap_or(neutral);
        needed.fold(first, |a, b| if a == b { a } else { Test(self.shared(node(a, b))) })
    }

    pub fn all(&mut self, tests: &[Test]) -> Test {
        self.connect(tests, Test::TRUE, Node::Both)
    }

    pub fn any(&mut self, tests: &[Test]) -> Test {
        self.connect(tests, Test::FALSE, Node::Either)
    }

    /// Whether `test` holds and `other` does not.
    pub fn unless(&mut self, test: Test, other: Test) -> Test {
        let other = self.not(other);
        self.all(&[test, other])
    }

    /// If-conversion: every packet passes through `branch`, whose registers change only where `condition` holds.
    pub fn when<T>(&mut self, condition: Test, branch: impl FnOnce(&mut Self) -> T) -> T {
        let outer = self.guard;
        self.guard = self.all(&[outer, condition]);
        let result = branch(self);
        self.guard = outer;
        result
    }

    /// Gives the word as it was.
    pub fn update(&mut self, register: Register, index: Value, atom: Atom, operand: Value) -> Value {
        self.update_unless(Test::FALSE, register, index, atom, operand)
    }

    /// Like `update`, but where `reset` holds the word becomes the operand.
    pub fn update_unless(
        &mut self,
        reset: Test,
        register: Register,
        index: Value,
        atom: Atom,
        operand: Value,
    ) -> Value {
        Value(self.append(Node::Access(Access { register, index, atom, operand, guard: self.guard, reset })))
    }

    /// `update` of a new register of one word.
    pub fn keep(&mut self, name: impl Into<String>, atom: Atom, operand: Value) -> Value {
        let (register, index) = (self.register(name, 1), self.constant(0));
        self.update(register, index, atom, operand)
    }

    /// What the packet before this one had, or zero. Each is a stage of a shift register.
    pub fn previous(&mut self, value: Value) -> Value {
        let name = format!("history{}", value.0);
        let known = self.program.registers.iter().position(|(own, _)| *own == name).map(Register);
        let is_its_access =
            |node: &Node| matches!(node, Node::Access(access) if Some(access.register) == known);
        self.program
            .nodes
            .iter()
            .position(is_its_access)
            .map_or_else(|| self.keep(name, Atom::Write, value), Value)
    }

    /// Looks `key` up in a new directory.
    pub fn find(&mut self, policy: Policy, (rows, ways): (usize, usize), key: &[Value]) -> Entry {
        let register = self.register("keys", rows * ways * (1 + key.len()));
        let row = self.hash(key, rows);
        let slot = Value(self.append(Node::Find(Find {
            register,
            policy,
            ways,
            row,
            key: key.into(),
            guard: self.guard,
        })));
        let is_found = Test(self.append(Node::Found(slot)));
        Entry {
            slot,
            is_found,
            evicted: (0..key.len()).map(|word| Value(self.append(Node::Evicted(slot, word)))).collect(),
        }
    }

    pub fn emit(&mut self, values: impl IntoIterator<Item = Value>) {
        self.program.outputs.extend(values);
    }

    pub fn finish(self, forwards: Test) -> Program {
        Program { forwards, ..self.program }
    }
}
