//! jsonb, shredded: a tree with a node for each frequent path, whose values lie in typed vectors.
//!
//! In a node, at most one of `strings`, `numbers` and `rest` has a value for a row, and none has where the document
//! lacks the path. So a missing key, a JSON null and an SQL null stay apart. `rest` holds every other value as a document,
//! without what the node's children and elements hold. Putting those back gives the bytes that PostgreSQL stored.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use offload_plan::interrupt::{Paced, Pacer};
use offload_plan::{Form, Result, Type};
use offload_vector::values::jsonb::{
    Container, ContainerWriter, Json, Pairs, key_order, number, write_number,
};
use offload_vector::{Column, Data, Flags, Pool, PoolBuilder, Rows, TILE};

use super::texts::MAX_COMPRESSED_TILE;
use super::{IntVector, Vector};
use crate::builder::Content;
use crate::frame::{Reader, Writer};
use crate::{ColumnBuilder, Effort};

/// Of one column in one chunk.
const MAX_NODES: usize = 512;
const MAX_DEPTH: usize = 8;
/// Keys are counted in this many of a node's rows.
const SAMPLED_ROWS: usize = 1024;
/// A node takes room in the rows that lack its path too. So a key must save this many bytes for each row, and an
/// array, which needs its bounds as well, four times as many.
const BYTES_FOR_ROW: usize = 4;
/// Nor is a node worth its headers for fewer bytes than this in all.
const LEAST_BYTES: usize = 4096;
/// Arrays of shorter elements would take several times their size in memory while they are shredded.
const LEAST_ELEMENT_BYTES: usize = 12;
/// Containers stay whole if each recurs this often in the sample: one dictionary is smaller, and quicker to read.
const REPEATS: usize = 4;

#[derive(Debug, Clone)]
pub(super) struct Node {
    pub strings: Option<Vector>,
    pub numbers: Option<Vector>,
    pub rest: Option<Vector>,
    /// In the order of an object's keys.
    pub children: Vec<(Vec<u8>, Arc<Node>)>,
    pub elements: Option<Arc<Elements>>,
}

/// Those of all arrays of a node, one after the other.
#[derive(Debug)]
pub(super) struct Elements {
    starts: IntVector,
    counts: IntVector,
    values: Node,
}

/// The most rows, as a power of two, of which no aligned run is too large to be decoded at once.
pub(super) fn piece_rows(documents: &Pool) -> Option<usize> {
    let offsets = documents.offsets();
    let fits = |rows: &usize| {
        let bytes = |first: usize| offsets[documents.len().min(first + rows)] - offsets[first];
        (0..documents.len()).step_by(*rows).all(|first| bytes(first) <= MAX_COMPRESSED_TILE)
    };
    (0..=TILE.ilog2()).map(|shift| TILE >> shift).find(fits)
}

fn container<'a>(value: &Option<Json<'a>>) -> Option<Container<'a>> {
    if let Json::Container(container) = (*value)? { Some(container) } else { None }
}

fn size(value: Json) -> usize {
    match value {
        Json::String(bytes) | Json::Number(bytes) => bytes.len(),
        Json::Container(container) => container.bytes().len(),
        Json::Bool(_) | Json::Null => 0,
    }
}

/// What a node hands to nodes below it.
#[derive(Default)]
struct Parts<'a> {
    keys: Vec<&'a [u8]>,
    has_elements: bool,
}

struct Shredder<'a> {
    out: &'a mut Writer,
    nodes_left: usize,
}

impl Shredder<'_> {
    fn parts<'a>(&mut self, values: &[Option<Json<'a>>]) -> Parts<'a> {
        let stride = values.len().div_ceil(SAMPLED_ROWS).max(1);
        // A regular step could meet only one of several kinds of document that take turns.
        let mut random = fastrand::Rng::with_seed(0);
        let sample: Vec<Container> =
            values.chunks(stride).filter_map(|rows| container(&rows[random.usize(..rows.len())])).collect();
        let distinct: HashSet<&[u8]> = sample.iter().map(|it| it.bytes()).collect();
        if distinct.len() * REPEATS <= sample.len() {
            return Parts::default();
        }
        let least = LEAST_BYTES.max(BYTES_FOR_ROW * values.len());
        let arrays = values.iter().filter_map(container).filter(|it| it.is_array());
        let (count, bytes) =
            arrays.fold((0, 0), |(count, bytes), it| (count + it.count(), bytes + it.bytes().len()));
        let has_elements = self.nodes_left > 0 && bytes >= (4 * least).max(LEAST_ELEMENT_BYTES * count);
        self.nodes_left -= usize::from(has_elements);

        let mut saved = HashMap::<&[u8], (usize, usize)>::new();
        for (key, value) in sample.iter().flat_map(|it| it.pairs()).paced() {
            let (rows, bytes) = saved.entry(key).or_default();
            *rows += 1;
            *bytes += stride * (8 + key.len() + size(value));
        }
        let mut keys: Vec<_> =
            saved.into_iter().filter(|(_, (rows, bytes))| *rows > 1 && *bytes >= least).collect();
        keys.sort_unstable_by_key(|(key, (_, bytes))| (std::cmp::Reverse(*bytes), *key));
        let mut keys: Vec<&[u8]> = keys.into_iter().take(self.nodes_left).map(|(key, _)| key).collect();
        keys.sort_unstable_by_key(|key| key_order(key));
        self.nodes_left -= keys.len();
        Parts { keys, has_elements }
    }

    /// The three vectors of a node.
    fn write_own(&mut self, values: &[Option<Json>], parts: &Parts) -> Result<()> {
        let mut words = Vec::new();
        let mut bytes = Vec::new();
        let mut is_plain = |stored: &[u8]| {
            bytes.clear();
            write_number(&number(stored), &mut words, &mut bytes);
            bytes == stored
        };
        let mut columns = [None, None, None];
        let mut kept = Vec::new();
        let mut document = Vec::new();
        let mut pacer = Pacer::default();
        for (row, value) in values.iter().enumerate().filter_map(|(row, value)| Some((row, (*value)?))) {
            pacer.advance(16 + size(value));
            let (at, ty) = match value {
                Json::String(_) => (0, Type::Text),
                Json::Number(stored) if is_plain(stored) => (1, Type::Numeric),
                _ => (2, Type::Text),
            };
            let column = columns[at].get_or_insert_with(|| ColumnBuilder::of(ty, Content::PartsOfDocuments));
            column.pad_to(row);
            document.clear();
            match value {
                Json::Number(stored) if ty == Type::Numeric => {
                    column.push_numeric(number(stored));
                    continue;
                }
                Json::String(text) => document.extend(text),
                Json::Container(array) if array.is_array() && parts.has_elements => {
                    ContainerWriter::array(0, &mut document);
                }
                Json::Container(object) if object.is_object() && !parts.keys.is_empty() => {
                    let is_left =
                        |key| parts.keys.binary_search_by_key(&key_order(key), |it| key_order(it)).is_err();
                    kept.clear();
                    kept.extend(object.pairs().filter(|(key, _)| is_left(key)));
                    let mut writer = ContainerWriter::object(kept.len(), &mut document);
                    kept.iter().for_each(|(key, _)| writer.push(Json::String(key), &mut document));
                    kept.iter().for_each(|(_, value)| writer.push(*value, &mut document));
                }
                _ => _ = value.write(Form::Document, &mut document),
            }
            column.push_text(&document);
        }
        for column in columns {
            self.out.number(column.is_some().into());
            if let Some(mut column) = column {
                column.pad_to(values.len());
                Vector::write(column, Effort::Thorough, self.out)?;
            }
        }
        Ok(())
    }

    fn write(&mut self, values: &[Option<Json>], depth: usize) -> Result<()> {
        let parts = if depth < MAX_DEPTH { self.parts(values) } else { Parts::default() };
        self.write_own(values, &parts)?;

        self.out.number(parts.keys.len());
        let unread = |value| container(value).filter(|_| !parts.keys.is_empty()).map(Container::pairs);
        let mut unread: Vec<Option<Pairs>> = values.iter().map(unread).collect();
        for key in &parts.keys {
            let own: Vec<_> =
                unread.iter_mut().paced().map(|pairs| advance_to(pairs.as_mut()?, key)).collect();
            self.out.array(key);
            self.write(&own, depth + 1)?;
        }
        drop(unread);

        self.out.number(parts.has_elements.into());
        if parts.has_elements {
            let arrays = || values.iter().map(|value| container(value).filter(|it| it.is_array()));
            let counts: Vec<i64> = arrays().map(|array| array.map_or(0, |it| it.count() as i64)).collect();
            let starts = counts.iter().scan(0, |start, count| Some(std::mem::replace(start, *start + count)));
            IntVector::write(&starts.collect::<Vec<_>>(), self.out);
            IntVector::write(&counts, self.out);
            let elements: Vec<_> = arrays().flatten().flat_map(Container::items).paced().map(Some).collect();
            self.write(&elements, depth + 1)?;
        }
        Ok(())
    }
}

/// Passes over the pairs up to a key, and gives its value if it is there.
fn advance_to<'a>(pairs: &mut Pairs<'a>, key: &[u8]) -> Option<Json<'a>> {
    while key_order(pairs.next_key()?) < key_order(key) {
        pairs.next();
    }
    (pairs.next_key()? == key).then(|| pairs.next())?.map(|(_, value)| value)
}

impl Node {
    /// A null is an empty string.
    pub fn write(documents: &Pool, out: &mut Writer) -> Result<()> {
        let root = |row| Container::root(documents.get(row)).map(Container::value);
        let values: Vec<_> = (0..documents.len() as u32).map(root).collect();
        Shredder { out, nodes_left: MAX_NODES }.write(&values, 0)
    }

    pub fn read(from: &mut Reader) -> Result<Self> {
        let mut vector = |ty| (from.number()? != 0).then(|| Vector::read(ty, from)).transpose();
        let [strings, numbers, rest] = [vector(Type::Text)?, vector(Type::Numeric)?, vector(Type::Text)?];
        let count = from.number()?;
        let child = |_| Ok((from.array::<u8>()?.to_vec(), Arc::new(Self::read(from)?)));
        let children = (0..count).map(child).collect::<Result<_>>()?;
        let elements = match from.number()? {
            0 => None,
            _ => Some(Arc::new(Elements {
                starts: IntVector::read(from)?,
                counts: IntVector::read(from)?,
                values: Self::read(from)?,
            })),
        };
        Ok(Self { strings, numbers, rest, children, elements })
    }

    /// Of documents that were not shredded.
    pub fn whole(documents: Vector) -> Self {
        Self { strings: None, numbers: None, rest: Some(documents), children: Vec::new(), elements: None }
    }

    /// Without the children that have other keys.
    pub fn with_only(&self, keys: &[Vec<u8>]) -> Self {
        let children = self.children.iter().filter(|(key, _)| keys.contains(key)).cloned().collect();
        Self { children, ..self.clone() }
    }

    pub fn is_leaf(&self) -> bool {
        self.children.is_empty() && self.elements.is_none()
    }

    pub fn child(&self, key: &[u8]) -> Option<&Arc<Self>> {
        self.children.iter().find(|(own, _)| own == key).map(|(_, child)| child)
    }

    fn open(&self, tile: usize, rows: Rows) -> Opened<'_> {
        let decode = |vector: &Option<Vector>| vector.as_ref().map(|vector| vector.decode(tile, rows));
        let elements = self.elements.as_ref().and_then(|it| {
            let [starts, counts] =
                [&it.starts, &it.counts].map(|ints| ints.decode_as(tile, rows, |at| at as u32));
            let first =
                starts.iter().zip(&counts).find(|(_, count)| **count > 0)?.0 / TILE as u32 * TILE as u32;
            let mut listed = Vec::new();
            let mut bounds = vec![0];
            for (start, count) in starts.into_iter().zip(counts) {
                listed.extend((start..start + count).map(|element| element - first));
                bounds.push(listed.len());
            }
            Some(Box::new((bounds, it.values.open(first as usize / TILE, Rows::Listed(&listed)))))
        });
        Opened {
            strings: decode(&self.strings),
            numbers: decode(&self.numbers),
            rest: decode(&self.rest),
            children: self.children.iter().map(|(key, child)| (&key[..], child.open(tile, rows))).collect(),
            elements,
        }
    }

    /// The node's values as documents.
    pub fn decode(&self, tile: usize, rows: Rows) -> Column {
        let opened = self.open(tile, rows);
        let count = [&opened.strings, &opened.numbers, &opened.rest]
            .into_iter()
            .flatten()
            .next()
            .map_or(0, Column::len);
        let mut pool = PoolBuilder::default();
        let mut out = Vec::new();
        let mut scratch = Scratch::default();
        let rebuild = |row| {
            out.clear();
            match opened.stored(row) {
                Some(Json::Container(rest)) => opened.write_container(rest, row, &mut scratch, &mut out),
                _ if opened.has(row) => {
                    opened.push(row, &mut ContainerWriter::scalar(&mut out), &mut scratch, &mut out)
                }
                _ => {}
            }
            pool.push(&out);
            u8::from(!out.is_empty())
        };
        let valid: Flags = (0..count).map(rebuild).collect();
        let pool = pool.finish().expect("the documents were in one pool");
        Column { data: Data::Text(Arc::new(pool).into()), valid: valid.contains(&0).then_some(valid) }
    }
}

/// Some rows of a node, decoded.
struct Opened<'a> {
    strings: Option<Column>,
    numbers: Option<Column>,
    rest: Option<Column>,
    children: Vec<(&'a [u8], Opened<'a>)>,
    /// Where each row's start, and the last ends. Absent if these rows have none.
    elements: Option<Box<(Vec<usize>, Opened<'a>)>>,
}

#[derive(Clone, Copy)]
enum Member<'a> {
    Kept(Json<'a>),
    Child(&'a Opened<'a>),
}

#[derive(Default)]
struct Scratch<'a> {
    words: Vec<u16>,
    /// The values of the objects that are being written, innermost last.
    members: Vec<Member<'a>>,
}

#[inline]
fn with_row(column: &Option<Column>, row: usize) -> Option<&Column> {
    column.as_ref().filter(|column| column.is_valid(row))
}

impl<'a> Opened<'a> {
    #[inline]
    fn has(&self, row: usize) -> bool {
        with_row(&self.strings, row).or(with_row(&self.numbers, row)).or(with_row(&self.rest, row)).is_some()
    }

    #[inline]
    fn stored(&self, row: usize) -> Option<Json<'_>> {
        Container::root(with_row(&self.rest, row)?.texts().get(row)).map(Container::value)
    }

    /// Adds the value of a row that has one.
    #[inline]
    fn push(&'a self, row: usize, into: &mut ContainerWriter, scratch: &mut Scratch<'a>, out: &mut Vec<u8>) {
        if let Some(strings) = with_row(&self.strings, row) {
            return into.push(Json::String(strings.texts().get(row)), out);
        }
        if let Some(numbers) = with_row(&self.numbers, row) {
            return into.push_number(&numbers.numeric(row), &mut scratch.words, out);
        }
        match self.stored(row).unwrap_or(Json::Null) {
            Json::Container(rest) => {
                into.push_container(out, |out| self.write_container(rest, row, scratch, out))
            }
            scalar => into.push(scalar, out),
        }
    }

    fn write_container(
        &'a self,
        rest: Container<'a>,
        row: usize,
        scratch: &mut Scratch<'a>,
        out: &mut Vec<u8>,
    ) {
        if let Some((bounds, elements)) = self.elements.as_deref().filter(|_| !rest.is_object()) {
            let mut array = ContainerWriter::array(bounds[row + 1] - bounds[row], out);
            return (bounds[row]..bounds[row + 1]).for_each(|at| elements.push(at, &mut array, scratch, out));
        }
        if self.children.is_empty() || !rest.is_object() {
            return out.extend_from_slice(rest.bytes());
        }
        let present = || self.children.iter().filter(|(_, child)| child.has(row));
        let mut object = ContainerWriter::object(rest.count() + present().count(), out);
        let first = scratch.members.len();
        let mut add = |key, member| {
            object.push(Json::String(key), out);
            scratch.members.push(member);
        };
        let mut kept = rest.pairs().peekable();
        for (key, child) in present() {
            while let Some((own, value)) = kept.next_if(|(own, _)| key_order(own) < key_order(key)) {
                add(own, Member::Kept(value));
            }
            add(key, Member::Child(child));
        }
        kept.for_each(|(own, value)| add(own, Member::Kept(value)));
        for at in first..scratch.members.len() {
            match scratch.members[at] {
                Member::Kept(value) => object.push(value, out),
                Member::Child(child) => child.push(row, &mut object, scratch, out),
            }
        }
        scratch.members.truncate(first);
    }
}
