//! The programs on a switch, as one P4_16 program for the v1model architecture.
//!
//! A packet is an Ethernet header, a tag with the number of its pruner and of its entry, and that pruner's fields. One
//! that no pruner claims is forwarded.

use crate::program::{Access, Atom, Binary, Find, Node, Placed, Policy, Program};

/// That of IEEE 802 for local experiments.
pub const ETHER_TYPE: u16 = 0x88b5;
const WORD: &str = "bit<64>";

fn indented(lines: impl IntoIterator<Item = String>) -> impl Iterator<Item = String> {
    lines.into_iter().map(|line| format!("    {line}"))
}

fn block(head: String, body: impl IntoIterator<Item = String>) -> Vec<String> {
    [format!("{head} {{")].into_iter().chain(indented(body)).chain(["}".into()]).collect()
}

/// Writes one pruner, all of whose names start with its own.
struct Writer<'a> {
    name: String,
    program: &'a Program,
    declarations: Vec<String>,
}

impl Writer<'_> {
    fn of(&self, node: usize) -> String {
        match self.program.nodes[node] {
            Node::Constant(value) => format!("64w{value}"),
            Node::Truth(holds) => holds.to_string(),
            _ => format!("{}_v{node}", self.name),
        }
    }

    fn headers(&self) -> Vec<String> {
        let padding = self.program.field_bits().sum::<u32>().wrapping_neg() % 8;
        let fields = self.program.fields.iter().map(|(name, bits)| format!("bit<{bits}> {name};"));
        let mut lines = block(
            format!("header {}_t", self.name),
            fields.chain((padding > 0).then(|| format!("bit<{padding}> padding;"))),
        );
        if !self.program.outputs.is_empty() {
            let words = (0..self.program.outputs.len()).map(|at| format!("{WORD} word{at};"));
            lines.extend(block(format!("header {}_out_t", self.name), words));
        }
        lines
    }

    /// Declares a table that sets a node, and gives the statement that applies it.
    fn table(&mut self, at: usize, keys: Vec<String>, entries: Vec<(String, u32)>) -> Vec<String> {
        let own = self.of(at);
        let entries = entries
            .into_iter()
            .filter(|(_, value)| *value != 0)
            .map(|(key, value)| format!("{key}: set_{own}({value});"));
        let properties = [
            block("key =".into(), keys),
            vec![format!("actions = {{ set_{own}; }}"), format!("const default_action = set_{own}(0);")],
            block("const entries =".into(), entries),
        ];
        self.declarations.push(format!("action set_{own}({WORD} value) {{ {own} = value; }}"));
        self.declarations.extend(block(format!("table table_{own}"), properties.concat()));
        vec![format!("table_{own}.apply();")]
    }

    fn access(&self, own: &str, access: &Access) -> Vec<String> {
        let register = format!("{}_{}", self.name, self.program.registers[access.register.0].0);
        let [index, operand, guard, reset] =
            [access.index.0, access.operand.0, access.guard.0, access.reset.0].map(|it| self.of(it));
        let mut new = match access.atom {
            Atom::Write => operand.clone(),
            Atom::Add => format!("{own} + {operand}"),
            Atom::Count => format!("{own} |+| {operand}"),
            Atom::Or => format!("{own} | {operand}"),
            Atom::Max => format!("{own} < {operand} ? {operand} : {own}"),
            Atom::Min => format!("{operand} < {own} ? {operand} : {own}"),
            Atom::Scale(factor) => format!("{own} * {} + {operand}", self.of(factor.0)),
        };
        if reset != "false" {
            new = format!("{reset} ? {operand} : ({new})");
        }
        let mut lines = vec![format!("{register}.read({own}, (bit<32>){index});")];
        if access.atom == Atom::Min {
            lines.push(format!("{own} = ~{own};"));
            new = format!("~({new})");
        }
        let write = format!("{register}.write((bit<32>){index}, {new});");
        lines.push(if guard == "true" { write } else { format!("if ({guard}) {{ {write} }}") });
        lines
    }

    /// v1model has no key-value store, so the one access to a row is spelled out word by word.
    fn find(&self, at: usize, find: &Find) -> Vec<String> {
        let register = format!("{}_{}", self.name, self.program.registers[find.register.0].0);
        let (slot, found, width) = (self.of(at), self.of(at + 1), 1 + find.key.len());
        let key: Vec<_> = find.key.iter().map(|word| self.of(word.0)).collect();
        let evicted = || (0..key.len()).map(|word| self.of(at + 2 + word));
        let place = |slot: &str, word: usize| format!("(bit<32>)(({slot}) * {width} + {word})");
        let mut body =
            vec![format!("{WORD} stamp; {WORD} word; {WORD} newest = 0; {WORD} oldest = ~64w0; bool same;")];
        for way in 0..find.ways {
            let own = format!("{} * {} + {way}", self.of(find.row.0), find.ways);
            body.push(format!("{register}.read(stamp, {}); same = stamp != 0;", place(&own, 0)));
            body.extend(key.iter().zip(1..).map(|(key, word)| {
                format!("{register}.read(word, {}); same = same && word == {key};", place(&own, word))
            }));
            body.push(format!("if (!{found} && (same || stamp < oldest)) {{ {slot} = {own}; oldest = stamp; {found} = same; }}"));
            body.push("newest = stamp > newest ? stamp : newest;".into());
        }
        let exchange = |((old, new), word)| {
            format!("{register}.read({old}, {0}); {register}.write({0}, {new});", place(&slot, word))
        };
        body.extend(block(format!("if (!{found})"), evicted().zip(&key).zip(1..).map(exchange)));
        let stamp = format!("{register}.write({}, newest + 1);", place(&slot, 0));
        body.push(if find.policy == Policy::Lru { stamp } else { format!("if (!{found}) {{ {stamp} }}") });
        let cleared = [format!("{slot} = 0; {found} = false;")]
            .into_iter()
            .chain(evicted().map(|word| format!("{word} = 0;")));
        cleared.chain(block(format!("if ({})", self.of(find.guard.0)), body)).collect()
    }

    fn statements(&mut self, at: usize) -> Vec<String> {
        let (own, node) = (self.of(at), &self.program.nodes[at]);
        let inputs: Vec<_> = node.inputs().into_iter().map(|input| self.of(input)).collect();
        let [a, b, c] = [0, 1, 2].map(|at| inputs.get(at).map_or("", String::as_str));
        let value = match node {
            Node::Constant(_) | Node::Truth(_) | Node::Found(_) | Node::Evicted(..) => return Vec::new(),
            Node::Access(access) => return self.access(&own, access),
            Node::Find(find) => return self.find(at, find),
            Node::Hash(_, range) => {
                return vec![format!(
                    "hash({own}, HashAlgorithm.crc32, 64w0, {{ {} }}, 64w{range});",
                    inputs.join(", ")
                )];
            }
            Node::Table(keys, entries) => {
                let part = |((node, bits), name): (&(usize, u32), &String)| match self.program.nodes[*node]
                    .is_test()
                {
                    true => format!("(bit<1>){name}"),
                    false => format!("{name}[{}:0]", bits - 1),
                };
                let key = keys.iter().zip(&inputs).rev().map(part).collect::<Vec<_>>().join(" ++ ");
                let entries =
                    entries.iter().enumerate().map(|(index, value)| (index.to_string(), *value)).collect();
                return self.table(at, vec![format!("{key}: exact @name(\"index\");")], entries);
            }
            Node::Surplus(_, kept, unit) => {
                let entry = |bit: u32| {
                    (format!("{:#x} &&& {:#x}", 1u64 << bit, u64::MAX << bit), (bit + 1 - kept) * unit)
                };
                return self.table(at, vec![format!("{a}: ternary;")], (*kept..64).map(entry).collect());
            }
            Node::Field(number) => format!("({WORD})hdr.{}.{}", self.name, self.program.fields[*number].0),
            Node::Slice(_, lowest, bits) => format!("({WORD}){a}[{}:{lowest}]", (lowest + bits).min(64) - 1),
            Node::Binary(op, ..) => match op {
                Binary::Add => format!("{a} + {b}"),
                Binary::Subtract => format!("{a} - {b}"),
                Binary::Excess => format!("{a} |-| {b}"),
                Binary::Mean => format!("({a} >> 1) + ({b} >> 1)"),
                Binary::And => format!("{a} & {b}"),
                Binary::Or => format!("{a} | {b}"),
                Binary::ShiftLeft => format!("{a} << (bit<6>){b}"),
                Binary::ShiftRight => format!("{a} >> (bit<6>){b}"),
                Binary::Min => format!("{a} < {b} ? {a} : {b}"),
            },
            Node::Select(..) => format!("{a} ? {b} : {c}"),
            Node::Equal(..) => format!("{a} == {b}"),
            Node::Less(..) => format!("{a} < {b}"),
            Node::Not(_) => format!("!{a}"),
            Node::Both(..) => format!("{a} && {b}"),
            Node::Either(..) => format!("{a} || {b}"),
        };
        vec![format!("{own} = {value};")]
    }

    /// Its part of the ingress, stage by stage.
    fn body(&mut self, placed: &Placed) -> Vec<String> {
        let (name, program) = (self.name.clone(), self.program);
        self.declarations.extend(
            program.registers.iter().map(|(own, words)| format!("register<{WORD}>({words}) {name}_{own};")),
        );
        for (at, node) in program
            .nodes
            .iter()
            .enumerate()
            .filter(|(_, node)| !matches!(node, Node::Constant(_) | Node::Truth(_)))
        {
            self.declarations.push(format!(
                "{} {};",
                if node.is_test() { "bool" } else { WORD },
                self.of(at)
            ));
        }
        let mut lines = Vec::new();
        for stage in placed.order().chunk_by(|a, b| a.0 == b.0) {
            lines.push(format!("// Stage {}", stage[0].0 + 1));
            lines.extend(stage.iter().flat_map(|(_, at)| self.statements(*at)));
        }
        if !program.outputs.is_empty() {
            lines.push(format!("hdr.{name}.setInvalid(); hdr.{name}_out.setValid();"));
            lines.extend(
                program
                    .outputs
                    .iter()
                    .enumerate()
                    .map(|(at, word)| format!("hdr.{name}_out.word{at} = {};", self.of(word.0))),
            );
        }
        lines.push(format!("if (!{}) {{ mark_to_drop(standard); }}", self.of(program.forwards.0)));
        block(format!("if (hdr.{name}.isValid())"), lines)
    }
}

/// Each pruner comes with a line that describes it, and has its place in the list as its number.
pub fn source(pruners: &[(String, &Placed)]) -> String {
    let mut parts: [Vec<String>; 7] = Default::default();
    let [headers, members, cases, states, declarations, bodies, emitted] = &mut parts;
    for (number, (description, placed)) in pruners.iter().enumerate() {
        let name = format!("pruner{number}");
        let mut writer = Writer { name: name.clone(), program: placed.program(), declarations: Vec::new() };
        headers.extend([format!("// {description}")].into_iter().chain(writer.headers()));
        for header in [name.clone()]
            .into_iter()
            .chain((!writer.program.outputs.is_empty()).then(|| format!("{name}_out")))
        {
            members.push(format!("{header}_t {header};"));
            emitted.push(format!("packet.emit(hdr.{header});"));
        }
        cases.push(format!("{number}: parse_{name};"));
        states.push(format!("state parse_{name} {{ packet.extract(hdr.{name}); transition accept; }}"));
        bodies.extend(writer.body(placed));
        declarations.append(&mut writer.declarations);
    }
    let depths = [0, 1, 3, 1, 1, 2, 2];
    let text = |(lines, depth): (&Vec<String>, usize)| {
        lines.iter().map(|line| format!("{}{line}", "    ".repeat(depth))).collect::<Vec<_>>().join("\n")
    };
    let [headers, members, cases, states, declarations, bodies, emitted] =
        std::array::from_fn(|at| text((&parts[at], depths[at])));
    format!(
        "#include <core.p4>
#include <v1model.p4>

header ethernet_t {{ bit<48> destination; bit<48> source; bit<16> ether_type; }}
header tag_t {{ bit<16> pruner; bit<32> entry; }}
{headers}

struct headers_t {{
    ethernet_t ethernet;
    tag_t tag;
{members}
}}
struct metadata_t {{ }}

parser Parse(packet_in packet, out headers_t hdr, inout metadata_t meta, inout standard_metadata_t standard) {{
    state start {{
        packet.extract(hdr.ethernet);
        transition select(hdr.ethernet.ether_type) {{ {ETHER_TYPE:#x}: parse_tag; default: accept; }}
    }}
    state parse_tag {{
        packet.extract(hdr.tag);
        transition select(hdr.tag.pruner) {{
{cases}
            default: accept;
        }}
    }}
{states}
}}

control Prune(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t standard) {{
{declarations}
    apply {{
        // The port of the node that finishes the query.
        standard.egress_spec = 1;
{bodies}
    }}
}}

control Deparse(packet_out packet, in headers_t hdr) {{
    apply {{
        packet.emit(hdr.ethernet);
        packet.emit(hdr.tag);
{emitted}
    }}
}}

control Leave(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t standard) {{ apply {{ }} }}
control Verify(inout headers_t hdr, inout metadata_t meta) {{ apply {{ }} }}
control Compute(inout headers_t hdr, inout metadata_t meta) {{ apply {{ }} }}

V1Switch(Parse(), Verify(), Prune(), Leave(), Compute(), Deparse()) main;
"
    )
}
