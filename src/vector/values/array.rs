//! An array: its count of dimensions, the offset of its data, the type of its elements, each dimension's length, each
//! one's lower bound, a bitmap if it has nulls, and the elements. Offsets and alignment count the varlena's header.

use offload_plan::{Comparison, LogicalType, Type};

use serde::{Deserialize, Serialize};

use super::numeric::write_numeric;
use super::{varlena, word};
use crate::{Column, Data};

const HEADER: usize = 4;
const FIXED_PART: usize = 12;
const MAX_ALIGN: usize = 8;

/// The type of an array's elements.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub struct Element {
    pub oid: u32,
    pub logical: LogicalType,
    /// Absent for a varlena.
    pub len: Option<usize>,
    pub align: usize,
}

impl Element {
    pub const TEXT: Self = Self { oid: 25, logical: LogicalType::Text, len: None, align: 4 };

    pub const TIMESTAMP: Self = Self { oid: 1114, logical: LogicalType::Timestamp, len: Some(8), align: 8 };

    /// Whether two elements are equal exactly if their bytes are, under a collation that is deterministic or not.
    pub fn is_equal_by_bytes(self, is_deterministic: impl FnOnce() -> bool) -> bool {
        match self.logical.comparison() {
            Comparison::Physical => !self.logical.is_float() && self.logical != LogicalType::Numeric,
            Comparison::Collated { is_padded } => !is_padded && is_deterministic(),
            Comparison::HostOrder => true,
            Comparison::Span | Comparison::Host => false,
        }
    }

    /// For a type that the engine holds as an integer or a boolean.
    #[inline]
    pub fn integer(self, bytes: &[u8]) -> i64 {
        match *bytes {
            [flag] => flag.into(),
            [a, b] => i16::from_ne_bytes([a, b]).into(),
            [_, _, _, _] if self.logical == LogicalType::Oid => word(bytes, 0).into(),
            [_, _, _, _] => (word(bytes, 0) as i32).into(),
            _ => i64::from_ne_bytes(bytes.try_into().expect("an integer has at most eight bytes")),
        }
    }

    #[inline]
    pub fn float(self, bytes: &[u8]) -> f64 {
        if bytes.len() == 4 {
            f32::from_bits(word(bytes, 0)).into()
        } else {
            f64::from_bits(self.integer(bytes) as u64)
        }
    }
}

#[derive(Clone, Copy)]
pub struct Array<'a>(&'a [u8]);

/// How far the elements of an array have been read.
#[derive(Clone, Copy, Default)]
pub struct Place {
    pub index: usize,
    offset: usize,
}

/// Gives each element's bytes, or nothing for a null.
#[derive(Clone)]
pub struct Elements<'a> {
    element: Element,
    count: usize,
    /// Empty if there is no null.
    present: &'a [u8],
    data: &'a [u8],
    pub place: Place,
}

impl<'a> Array<'a> {
    #[inline]
    pub fn new(bytes: &'a [u8]) -> Option<Self> {
        (bytes.len() >= FIXED_PART).then_some(Self(bytes))
    }

    #[inline]
    pub fn dimensions(self) -> usize {
        word(self.0, 0) as usize
    }

    /// The lower bound and the length of a dimension, which counts from 0.
    #[inline]
    pub fn extent(self, dimension: usize) -> Option<(i64, i64)> {
        let at = |index: usize| i64::from(word(self.0, FIXED_PART + 4 * index) as i32);
        (dimension < self.dimensions()).then(|| (at(self.dimensions() + dimension), at(dimension)))
    }

    #[inline]
    pub fn count(self) -> usize {
        (0..self.dimensions())
            .map(|at| word(self.0, FIXED_PART + 4 * at) as usize)
            .reduce(|a, b| a * b)
            .unwrap_or(0)
    }

    /// The lengths and the lower bounds, as they are stored.
    pub fn shape(self) -> &'a [u8] {
        &self.0[FIXED_PART..FIXED_PART + 8 * self.dimensions()]
    }

    #[inline]
    pub fn elements(self, element: Element) -> Elements<'a> {
        let bitmap = FIXED_PART + self.shape().len();
        let (present, data) = match word(self.0, 4) as usize {
            0 => (&[][..], &self.0[bitmap..]),
            offset => (&self.0[bitmap..offset - HEADER], &self.0[offset - HEADER..]),
        };
        Elements { element, count: self.count(), present, data, place: Place::default() }
    }
}

impl<'a> Iterator for Elements<'a> {
    type Item = Option<&'a [u8]>;

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        let Place { index, offset } = self.place;
        (index < self.count).then_some(())?;
        self.place.index += 1;
        if self.present.get(index / 8).is_some_and(|bits| bits >> (index % 8) & 1 == 0) {
            return Some(None);
        }
        let rest = &self.data[offset..];
        let (bytes, size) = self.element.len.map_or_else(|| varlena(rest), |len| (&rest[..len], len));
        self.place.offset = (offset + size + self.element.align - 1) & !(self.element.align - 1);
        Some(Some(bytes))
    }
}

/// Makes arrays of one dimension, byte for byte as PostgreSQL does.
pub struct ArrayWriter {
    element: Element,
    count: usize,
    present: Vec<u8>,
    has_nulls: bool,
    data: Vec<u8>,
}

impl ArrayWriter {
    pub fn new(element: Element) -> Self {
        Self { element, count: 0, present: Vec::new(), has_nulls: false, data: Vec::new() }
    }

    pub fn push(&mut self, bytes: Option<&[u8]>) {
        self.present.resize(self.count / 8 + 1, 0);
        self.present[self.count / 8] |= u8::from(bytes.is_some()) << (self.count % 8);
        self.count += 1;
        let Some(bytes) = bytes else { return self.has_nulls = true };
        match self.element.len {
            Some(len) => self.data.extend(&bytes[..len]),
            None => {
                self.data.extend((((HEADER + bytes.len()) as u32) << 2).to_ne_bytes());
                self.data.extend(bytes);
            }
        }
        self.data.resize(self.data.len().next_multiple_of(self.element.align), 0);
    }

    /// Returns the most bytes that the array takes so far, in PostgreSQL or here.
    pub fn push_row(&mut self, column: &Column, row: usize) -> usize {
        match &column.data {
            _ if !column.is_valid(row) => self.push(None),
            Data::Bool(flags) => self.push(Some(&[flags[row]])),
            Data::Int(ints) => self.push(Some(&ints.values[row].to_le_bytes())),
            Data::Float(values) if self.element.logical.physical() == Type::Float4 => {
                self.push(Some(&(values[row] as f32).to_ne_bytes()))
            }
            Data::Float(values) => self.push(Some(&values[row].to_ne_bytes())),
            Data::Text(texts) => self.push(Some(texts.get(row))),
            Data::Decimal(_) | Data::Numeric(_) => {
                let mut words = Vec::new();
                write_numeric(&column.numeric(row), &mut words);
                self.push(Some(&words.iter().flat_map(|word| word.to_ne_bytes()).collect::<Vec<u8>>()));
            }
        }
        (self.data.len() + self.present.len() + 4 * MAX_ALIGN).max(8 * self.count)
    }

    /// Writes the array to an empty buffer, and starts the next.
    pub fn finish(&mut self, out: &mut Vec<u8>) {
        let dimensions = u32::from(self.count > 0);
        let offset = if self.has_nulls {
            (HEADER + FIXED_PART + 8 + self.present.len()).next_multiple_of(MAX_ALIGN)
        } else {
            0
        };
        let words = [dimensions, offset as u32, self.element.oid, self.count as u32, 1];
        out.extend(words[..3 + 2 * dimensions as usize].iter().flat_map(|word| word.to_ne_bytes()));
        if std::mem::take(&mut self.has_nulls) {
            out.extend(&self.present);
            out.resize(offset - HEADER, 0);
        }
        out.append(&mut self.data);
        self.present.clear();
        self.count = 0;
    }
}
