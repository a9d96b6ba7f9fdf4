//! A jsonb document: a container, which is a header, an entry for each of its keys and values, and their data.
//!
//! An entry has a type, and a length or else the offset of its end. An object has its keys first, ordered by length and
//! then by bytes. A lone scalar is an array of one, with a flag.

use std::io::Write;
use std::ops::Range;

use offload_plan::interrupt::Pacer;
use offload_plan::{Form, Numeric, stack};

use super::numeric::{read_numeric, write_numeric};
use super::{varlena, word};

/// In a header, the count; in an entry, the length or the offset.
const NUMBER_BITS: u32 = 0x0fff_ffff;
const IS_SCALAR: u32 = 0x1000_0000;
const IS_OBJECT: u32 = 0x2000_0000;
const IS_ARRAY: u32 = 0x4000_0000;
const HAS_OFFSET: u32 = 0x8000_0000;
/// Types of entries.
const NUMBER: u32 = 1;
const CONTAINER: u32 = 5;
/// Every so many entries, one has an offset. Up to this many keys are searched in turn.
const STRIDE: usize = 32;
/// About the steps for a value that is compared or printed.
const VALUE_STEPS: usize = 16;

#[derive(Clone, Copy)]
pub struct Container<'a>(&'a [u8]);

#[derive(Clone, Copy)]
pub enum Json<'a> {
    String(&'a [u8]),
    /// With the header of its varlena.
    Number(&'a [u8]),
    Bool(bool),
    Null,
    Container(Container<'a>),
}

impl<'a> Container<'a> {
    #[inline]
    pub fn root(bytes: &'a [u8]) -> Option<Self> {
        (bytes.len() >= 4).then_some(Self(bytes))
    }

    /// Of elements, or of pairs.
    #[inline]
    pub fn count(self) -> usize {
        (word(self.0, 0) & NUMBER_BITS) as usize
    }

    #[inline]
    pub fn is_object(self) -> bool {
        word(self.0, 0) & IS_OBJECT != 0
    }

    #[inline]
    pub fn is_scalar(self) -> bool {
        word(self.0, 0) & IS_SCALAR != 0
    }

    pub fn is_array(self) -> bool {
        !self.is_object() && !self.is_scalar()
    }

    #[inline]
    fn entry(self, index: usize) -> u32 {
        word(self.0, 4 + 4 * index)
    }

    #[inline]
    fn data(self) -> &'a [u8] {
        &self.0[4 + (4 << u32::from(self.is_object())) * self.count()..]
    }

    #[inline]
    fn end(self, index: usize, start: usize) -> usize {
        let entry = self.entry(index);
        (entry & NUMBER_BITS) as usize + if entry & HAS_OFFSET == 0 { start } else { 0 }
    }

    #[inline]
    fn span(self, index: usize) -> Range<usize> {
        let mut start = 0;
        for entry in (0..index).rev().map(|earlier| self.entry(earlier)) {
            start += (entry & NUMBER_BITS) as usize;
            if entry & HAS_OFFSET != 0 {
                break;
            }
        }
        start..self.end(index, start)
    }

    #[inline]
    fn value_in(self, index: usize, span: Range<usize>) -> Json<'a> {
        let aligned = || &self.data()[span.start.next_multiple_of(4)..span.end];
        match self.entry(index) >> 28 & 7 {
            0 => Json::String(&self.data()[span]),
            NUMBER => Json::Number(aligned()),
            2 => Json::Bool(false),
            3 => Json::Bool(true),
            4 => Json::Null,
            _ => Json::Container(Self(aligned())),
        }
    }

    /// An element; or in an object a key, and from `count` on a value.
    #[inline]
    pub fn at(self, index: usize) -> Json<'a> {
        self.value_in(index, self.span(index))
    }

    /// `count` of those that `at` gives.
    fn run_from(self, first: usize) -> impl Iterator<Item = Json<'a>> {
        let start = if self.count() > 0 { self.span(first).start } else { 0 };
        (first..first + self.count()).scan(start, move |start, index| {
            let end = self.end(index, *start);
            Some(self.value_in(index, std::mem::replace(start, end)..end))
        })
    }

    /// The elements, or the keys.
    pub fn items(self) -> impl Iterator<Item = Json<'a>> {
        self.run_from(0)
    }

    /// None, unless it is an object.
    #[inline]
    pub fn pairs(self) -> Pairs<'a> {
        let left = if self.is_object() { self.count() } else { 0 };
        let value = if left > 0 { self.span(left).start as u32 } else { 0 };
        Pairs { object: self, left: left as u32, key: 0, value }
    }

    pub fn bytes(self) -> &'a [u8] {
        self.0
    }

    #[inline]
    pub fn field(self, key: &[u8]) -> Option<Json<'a>> {
        self.is_object().then_some(())?;
        let data = self.data();
        let mut candidates = 0..self.count();
        while candidates.len() > STRIDE {
            let middle = candidates.start.midpoint(candidates.end);
            let own = &data[self.span(middle)];
            if key_order(own) <= key_order(key) { candidates.start = middle } else { candidates.end = middle }
        }
        let mut start = if candidates.start > 0 { self.span(candidates.start).start } else { 0 };
        for index in candidates {
            let end = self.end(index, start);
            if end - start == key.len() && data[start..end] == *key {
                return Some(self.at(self.count() + index));
            }
            start = end;
        }
        None
    }

    /// A negative index counts from the end. A lone scalar is its own first element.
    #[inline]
    pub fn element(self, index: i64) -> Option<Json<'a>> {
        let count = self.count() as i64;
        let index = if index < 0 { count + index } else { index };
        (!self.is_object() && (0..count).contains(&index)).then(|| self.at(index as usize))
    }

    /// The document as a value.
    #[inline]
    pub fn value(self) -> Json<'a> {
        if self.is_scalar() { self.at(0) } else { Json::Container(self) }
    }

    /// `?`: whether it has that key, or that string as an element.
    pub fn has(self, key: &[u8]) -> bool {
        if self.is_object() {
            return self.field(key).is_some();
        }
        self.items().any(|element| matches!(element, Json::String(own) if own == key))
    }

    /// `@>`. An array contains a lone scalar that is one of its elements, but not the other way round.
    pub fn contains(self, other: Container, pacer: &mut Pacer) -> bool {
        stack::check();
        if self.is_object() != other.is_object() || (self.is_scalar() && !other.is_scalar()) {
            return false;
        }
        match self.is_object() {
            true => other
                .pairs()
                .all(|(key, wanted)| self.field(key).is_some_and(|own| own.contains(wanted, pacer))),
            false => other.items().all(|wanted| self.items().any(|own| own.contains(wanted, pacer))),
        }
    }
}

/// The keys and values of an object, in their order.
#[derive(Clone, Copy)]
pub struct Pairs<'a> {
    object: Container<'a>,
    left: u32,
    /// Where the next of each starts.
    key: u32,
    value: u32,
}

impl<'a> Pairs<'a> {
    #[inline]
    pub fn next_key(&self) -> Option<&'a [u8]> {
        let start = self.key as usize;
        let end = || self.object.end(self.object.count() - self.left as usize, start);
        (self.left > 0).then(|| &self.object.data()[start..end()])
    }
}

impl<'a> Iterator for Pairs<'a> {
    type Item = (&'a [u8], Json<'a>);

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        let key = self.next_key()?;
        let index = 2 * self.object.count() - self.left as usize;
        let span = self.value as usize..self.object.end(index, self.value as usize);
        *self =
            Self { left: self.left - 1, key: self.key + key.len() as u32, value: span.end as u32, ..*self };
        Some((key, self.object.value_in(index, span)))
    }
}

/// By this an object's keys are ordered.
#[inline]
pub fn key_order(key: &[u8]) -> (usize, &[u8]) {
    (key.len(), key)
}

/// Writes a container byte for byte as PostgreSQL does. The buffer must start where the document does.
pub struct ContainerWriter {
    /// Where the entries start, and the data.
    entries: usize,
    data: usize,
    written: usize,
}

impl ContainerWriter {
    /// PostgreSQL refuses a longer document.
    pub const MAX_BYTES: usize = NUMBER_BITS as usize;

    #[inline]
    fn new(header: u32, entries: usize, out: &mut Vec<u8>) -> Self {
        out.extend(header.to_ne_bytes());
        let start = out.len();
        out.resize(start + 4 * entries, 0);
        Self { entries: start, data: out.len(), written: 0 }
    }

    /// For a lone scalar.
    #[inline]
    pub fn scalar(out: &mut Vec<u8>) -> Self {
        Self::new(IS_ARRAY | IS_SCALAR | 1, 1, out)
    }

    #[inline]
    pub fn array(elements: usize, out: &mut Vec<u8>) -> Self {
        Self::new(IS_ARRAY | elements as u32, elements, out)
    }

    /// All keys are then pushed in their order, and after them the values.
    #[inline]
    pub fn object(pairs: usize, out: &mut Vec<u8>) -> Self {
        Self::new(IS_OBJECT | pairs as u32, 2 * pairs, out)
    }

    #[inline(always)]
    fn entry(&mut self, kind: u32, out: &mut Vec<u8>, write: impl FnOnce(&mut Vec<u8>)) {
        let start = out.len();
        if kind == NUMBER || kind == CONTAINER {
            out.resize(start.next_multiple_of(4), 0);
        }
        write(out);
        let number = match self.written % STRIDE {
            0 => HAS_OFFSET | (out.len() - self.data) as u32,
            _ => (out.len() - start) as u32,
        };
        out[self.entries + 4 * self.written..][..4].copy_from_slice(&(kind << 28 | number).to_ne_bytes());
        self.written += 1;
    }

    #[inline]
    pub fn push(&mut self, value: Json, out: &mut Vec<u8>) {
        let (kind, data): (u32, &[u8]) = match value {
            Json::String(bytes) => (0, bytes),
            Json::Number(bytes) => (NUMBER, bytes),
            Json::Bool(flag) => (2 + u32::from(flag), b""),
            Json::Null => (4, b""),
            Json::Container(container) => (CONTAINER, container.0),
        };
        self.entry(kind, out, |out| out.extend_from_slice(data));
    }

    /// The number must be finite. `words` is scratch space.
    #[inline]
    pub fn push_number(&mut self, value: &Numeric, words: &mut Vec<u16>, out: &mut Vec<u8>) {
        self.entry(NUMBER, out, |out| write_number(value, words, out));
    }

    #[inline]
    pub fn push_container(&mut self, out: &mut Vec<u8>, write: impl FnOnce(&mut Vec<u8>)) {
        self.entry(CONTAINER, out, write);
    }
}

/// Appends the bytes of a `Json::Number`.
#[inline]
pub fn write_number(value: &Numeric, words: &mut Vec<u16>, out: &mut Vec<u8>) {
    write_numeric(value, words);
    out.extend(((4 + 2 * words.len() as u32) << 2).to_ne_bytes());
    words.iter().for_each(|word| out.extend(word.to_ne_bytes()));
}

pub fn number(bytes: &[u8]) -> Numeric {
    read_numeric(varlena(bytes).0)
}

pub fn write_quoted(text: &[u8], out: &mut Vec<u8>) {
    out.push(b'"');
    for &byte in text {
        match byte {
            b'"' | b'\\' => out.extend([b'\\', byte]),
            8 => out.extend(b"\\b"),
            12 => out.extend(b"\\f"),
            b'\n' => out.extend(b"\\n"),
            b'\r' => out.extend(b"\\r"),
            b'\t' => out.extend(b"\\t"),
            ..b' ' => _ = write!(out, "\\u{byte:04x}"),
            _ => out.push(byte),
        }
    }
    out.push(b'"');
}

impl<'a> Json<'a> {
    fn contains(self, other: Json, pacer: &mut Pacer) -> bool {
        pacer.advance(VALUE_STEPS);
        match (self, other) {
            (Json::String(a), Json::String(b)) => a == b,
            (Json::Number(a), Json::Number(b)) => a == b || number(a).compare(&number(b)).is_eq(),
            (Json::Bool(a), Json::Bool(b)) => a == b,
            (Json::Null, Json::Null) => true,
            (Json::Container(a), Json::Container(b)) => a.contains(b, pacer),
            _ => false,
        }
    }

    /// The value of a key, if it is an object that has it.
    #[inline]
    pub fn field(self, key: &[u8]) -> Option<Self> {
        if let Self::Container(container) = self { container.field(key) } else { None }
    }

    pub fn type_name(self) -> &'static str {
        match self {
            Self::String(_) => "string",
            Self::Number(_) => "number",
            Self::Bool(_) => "boolean",
            Self::Null => "null",
            Self::Container(container) if container.is_object() => "object",
            Self::Container(_) => "array",
        }
    }

    /// Writes it to an empty buffer, unless it is an SQL null in that form.
    #[inline]
    pub fn write(self, form: Form, out: &mut Vec<u8>) -> Option<()> {
        match (form, self) {
            (Form::Document, Self::Container(container)) => out.extend(container.0),
            (Form::Document, _) => ContainerWriter::scalar(out).push(self, out),
            (Form::Text, Self::Null) => return None,
            (Form::Text, Self::String(text)) => out.extend(text),
            (Form::Text, _) => self.write_text(out, &mut Pacer::default()),
        }
        Some(())
    }

    /// As PostgreSQL prints it. Like PostgreSQL's, this needs no stack for a deep document.
    pub fn write_text(self, out: &mut Vec<u8>, pacer: &mut Pacer) {
        self.walk(pacer, |step| match step {
            Step::Key(key) => {
                write_quoted(key, out);
                out.extend(b": ");
            }
            Step::Value(Self::String(text)) => write_quoted(text, out),
            Step::Value(Self::Number(bytes)) => number(bytes).write_text(out),
            Step::Value(Self::Bool(flag)) => out.extend(if flag { "true" } else { "false" }.as_bytes()),
            Step::Value(Self::Null) => out.extend(b"null"),
            Step::Value(Self::Container(it)) => out.push(if it.is_object() { b'{' } else { b'[' }),
            Step::Between => out.extend(b", "),
            Step::End(it) => out.push(if it.is_object() { b'}' } else { b']' }),
        });
    }

    /// Bytes that are the same exactly for equal values, such as 1.0 and 1.00.
    pub fn write_key(self, out: &mut Vec<u8>, pacer: &mut Pacer) {
        self.walk(pacer, |step| {
            match step {
                Step::Key(text) | Step::Value(Self::String(text)) => {
                    out.push(b's');
                    out.extend(text);
                }
                Step::Value(Self::Number(bytes)) => number(bytes).trimmed().write_text(out),
                Step::Value(Self::Bool(flag)) => out.push(if flag { b't' } else { b'f' }),
                Step::Value(Self::Null) => out.push(b'n'),
                Step::Value(Self::Container(it)) => out.push(if it.is_object() { b'{' } else { b'[' }),
                Step::Between => return,
                Step::End(_) => {}
            }
            // No string has a zero byte.
            out.push(0);
        });
    }

    /// Visits its parts in the order of their text.
    #[inline]
    fn walk(self, pacer: &mut Pacer, mut visit: impl FnMut(Step<'a>)) {
        let mut open = Vec::new();
        let mut next = Some(self);
        loop {
            if let Some(value) = next {
                pacer.advance(VALUE_STEPS);
                visit(Step::Value(value));
                if let Self::Container(it) = value {
                    open.push((it, it.pairs(), it.items(), false));
                }
            }
            let Some((container, pairs, items, has_started)) = open.last_mut() else { return };
            let key = pairs.next_key();
            next = if container.is_object() { pairs.next().map(|(_, value)| value) } else { items.next() };
            if next.is_none() {
                visit(Step::End(*container));
                open.pop();
                continue;
            }
            if std::mem::replace(has_started, true) {
                visit(Step::Between);
            }
            key.into_iter().for_each(|key| visit(Step::Key(key)));
        }
    }
}

enum Step<'a> {
    Key(&'a [u8]),
    /// A container's parts follow it.
    Value(Json<'a>),
    Between,
    End(Container<'a>),
}
