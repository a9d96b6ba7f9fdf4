//! A jsonb document: a container, which is a header, an entry for each of its keys and values, and their data.
//!
//! An entry has a type, and a length or else the offset of its end. An object has its keys first, ordered by length and
//! then by bytes. A lone scalar is an array of one, with a flag.

use std::io::Write;
use std::ops::Range;

use offload_plan::interrupt::Pacer;
use offload_plan::{Numeric, stack};

use super::numeric::read_numeric;
use super::{varlena, word};

/// In a header, the count; in an entry, the length or the offset.
const NUMBER_BITS: u32 = 0x0fff_ffff;
const IS_SCALAR: u32 = 0x1000_0000;
const IS_OBJECT: u32 = 0x2000_0000;
const IS_ARRAY: u32 = 0x4000_0000;
const HAS_OFFSET: u32 = 0x8000_0000;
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
            1 => Json::Number(aligned()),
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

    fn pairs(self) -> impl Iterator<Item = (&'a [u8], Json<'a>)> {
        let key = |key| if let Json::String(bytes) = key { bytes } else { unreachable!("a key is a string") };
        self.items().map(key).zip(self.run_from(self.count()))
    }

    #[inline]
    pub fn field(self, key: &[u8]) -> Option<Json<'a>> {
        self.is_object().then_some(())?;
        let data = self.data();
        let mut candidates = 0..self.count();
        while candidates.len() > STRIDE {
            let middle = candidates.start.midpoint(candidates.end);
            let own = &data[self.span(middle)];
            if (own.len(), own) <= (key.len(), key) {
                candidates.start = middle
            } else {
                candidates.end = middle
            }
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

pub fn number(bytes: &[u8]) -> Numeric {
    read_numeric(varlena(bytes).0)
}

fn write_quoted(text: &[u8], out: &mut Vec<u8>) {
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

impl Json<'_> {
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

    /// As a document of its own.
    pub fn write_document(self, out: &mut Vec<u8>) {
        let (kind, data): (u32, &[u8]) = match self {
            Self::Container(container) => return out.extend(container.0),
            Self::String(bytes) => (0, bytes),
            Self::Number(bytes) => (1, bytes),
            Self::Bool(flag) => (2 + u32::from(flag), b""),
            Self::Null => (4, b""),
        };
        out.extend((IS_ARRAY | IS_SCALAR | 1).to_ne_bytes());
        out.extend((HAS_OFFSET | kind << 28 | data.len() as u32).to_ne_bytes());
        out.extend(data);
    }

    /// As PostgreSQL prints it.
    pub fn write_text(self, out: &mut Vec<u8>, pacer: &mut Pacer) {
        pacer.advance(VALUE_STEPS);
        let container = match self {
            Self::Container(container) => container,
            Self::String(text) => return write_quoted(text, out),
            Self::Number(bytes) => return number(bytes).write_text(out),
            Self::Bool(flag) => return out.extend(if flag { "true" } else { "false" }.as_bytes()),
            Self::Null => return out.extend(b"null"),
        };
        stack::check();
        let separator = |at: usize| &b", "[..2 * usize::from(at > 0)];
        if container.is_object() {
            out.push(b'{');
            for (at, (key, value)) in container.pairs().enumerate() {
                out.extend(separator(at));
                write_quoted(key, out);
                out.extend(b": ");
                value.write_text(out, pacer);
            }
            out.push(b'}');
        } else {
            out.push(b'[');
            for (at, element) in container.items().enumerate() {
                out.extend(separator(at));
                element.write_text(out, pacer);
            }
            out.push(b']');
        }
    }

    /// Bytes that are the same exactly for equal values, such as 1.0 and 1.00.
    pub fn write_key(self, out: &mut Vec<u8>, pacer: &mut Pacer) {
        pacer.advance(VALUE_STEPS);
        // No string has a zero byte.
        match self {
            Self::String(text) => {
                out.push(b's');
                out.extend(text);
            }
            Self::Number(bytes) => number(bytes).trimmed().write_text(out),
            Self::Bool(flag) => out.push(if flag { b't' } else { b'f' }),
            Self::Null => out.push(b'n'),
            Self::Container(container) => {
                stack::check();
                out.push(if container.is_object() { b'{' } else { b'[' });
                let values = container.is_object().then(|| container.run_from(container.count()));
                container
                    .items()
                    .chain(values.into_iter().flatten())
                    .for_each(|item| item.write_key(out, pacer));
            }
        }
        out.push(0);
    }
}
