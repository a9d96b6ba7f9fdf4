//! One field of each document in a vector, read from as few of its shredded vectors as hold it.
//!
//! Where one of them is the field as it stands, that vector serves, with its zone maps and its dictionary.

use std::sync::Arc;

use offload_plan::interrupt::Pacer;
use offload_plan::{Field, Form, Numeric, Reading, Type};
use offload_vector::values::jsonb::{Container, ContainerWriter, Json, number};
use offload_vector::{Bounds, Column, Data, Flags, NO_ROW, PoolBuilder, Rows, TILE, Texts, both_valid};

use super::documents::Node;
use super::{Values, Vector, keys};

/// What a vector of a node holds.
#[derive(Debug, Clone, Copy, PartialEq)]
enum Held {
    Strings,
    Numbers,
    Documents,
}

/// Gives the field for some of the rows, and null for the others.
#[derive(Debug)]
enum Part {
    Direct(Vector),
    /// With the field of each entry of the vector's dictionary.
    ByEntry(Vector, Column),
    ByRow(Vector, Held, Field),
    /// True where the vector has a value.
    Present(Vector),
    Keys(Arc<Node>),
}

#[derive(Debug)]
pub(super) struct FieldVector {
    /// The first that has a value for a row counts.
    parts: Vec<Part>,
    ty: Type,
    rows: usize,
}

enum Found<'a> {
    Number(Numeric),
    Other(Json<'a>),
}

fn fits(value: &Numeric, ty: Type) -> bool {
    ty == Type::Numeric || (value.scale() == 0 && value.to_integer(ty).is_ok())
}

fn each<T: Clone>(
    rows: usize,
    filler: T,
    mut read: impl FnMut(usize) -> Option<T>,
) -> (Vec<T>, Option<Flags>) {
    let with_flag = |row| read(row).map_or((filler.clone(), 0), |value| (value, 1));
    let (values, valid): (Vec<T>, Vec<u8>) = (0..rows).map(with_flag).unzip();
    (values, valid.contains(&0).then(|| valid.into()))
}

/// The field of each of a column's values.
fn read(values: &Column, held: Held, Field { path, reading }: &Field) -> Column {
    let mut pacer = Pacer::default();
    let mut found = |row| {
        values.is_valid(row).then_some(())?;
        pacer.advance(16 + values.width(row));
        let value = match held {
            Held::Numbers => return Some(Found::Number(values.numeric(row))),
            Held::Strings => Json::String(values.texts().get(row)),
            Held::Documents => Container::root(values.texts().get(row))?.value(),
        };
        Some(match path.iter().try_fold(value, |value, key| value.field(key))? {
            Json::Number(bytes) => Found::Number(number(bytes)),
            other => Found::Other(other),
        })
    };
    let rows = values.len();
    let (data, valid) = match reading {
        Reading::Number(ty) => {
            let number =
                |row| if let Found::Number(it) = found(row)? { fits(&it, *ty).then_some(it) } else { None };
            let (numbers, valid) = each(rows, Numeric::ZERO, number);
            let integers = || numbers.iter().map(|it| it.to_integer(*ty).unwrap_or(0)).collect::<Vec<_>>();
            (if *ty == Type::Numeric { Data::numerics(numbers) } else { Data::Int(integers().into()) }, valid)
        }
        Reading::Presence | Reading::Has(_) => {
            let holds = |value| match (reading, value) {
                (Reading::Has(key), Found::Other(Json::Container(container))) => container.has(key),
                (Reading::Has(key), Found::Other(Json::String(text))) => text == key,
                _ => *reading == Reading::Presence,
            };
            let (flags, valid) = each(rows, 0, |row| Some(u8::from(holds(found(row)?))));
            (Data::Bool(flags.into()), valid)
        }
        Reading::Value(_)
        | Reading::String
        | Reading::Other(..)
        | Reading::Kind
        | Reading::Keys
        | Reading::With(_) => {
            let mut pool = PoolBuilder::default();
            let mut out = Vec::new();
            let mut words = Vec::new();
            let (_, valid) = each(rows, (), |row| {
                out.clear();
                let written = found(row).and_then(|value| write(value, reading, &mut words, &mut out));
                pool.push(&out);
                written
            });
            let pool = pool.finish().unwrap_or_else(|error| offload_plan::unwind(error));
            (Data::Text(Arc::new(pool).into()), valid)
        }
    };
    Column { data, valid }
}

/// For a reading that gives text. Nothing stands for a null.
#[inline]
fn write(value: Found, reading: &Reading, words: &mut Vec<u16>, out: &mut Vec<u8>) -> Option<()> {
    match (reading, value) {
        (Reading::Other(_, ty), Found::Number(number)) if fits(&number, *ty) => return None,
        (Reading::Value(form) | Reading::Other(form, _), Found::Number(number)) => match form {
            Form::Text => number.write_text(out),
            Form::Document => ContainerWriter::scalar(out).push_number(&number, words, out),
        },
        (Reading::Value(form) | Reading::Other(form, _), Found::Other(value)) => value.write(*form, out)?,
        (Reading::String, Found::Other(Json::String(text))) => out.extend(text),
        (Reading::Keys, Found::Other(value)) => value.write(Form::Document, out)?,
        (Reading::Keys, Found::Number(_)) => Json::Null.write(Form::Document, out)?,
        (Reading::Kind, Found::Number(_)) => out.extend(b"number"),
        (Reading::Kind, Found::Other(value)) => out.extend(value.type_name().as_bytes()),
        _ => return None,
    }
    Some(())
}

/// The numbers of a node in a type, if all of them fit it.
fn as_type(numbers: &Vector, ty: Type) -> Option<Vector> {
    let Values::Decimal(decimals) = &numbers.values else { return None };
    if ty == Type::Numeric {
        return Some(numbers.clone());
    }
    let (min, max) = ty.limits();
    let are_integers = decimals.scale == 0 && !decimals.has_any_exception();
    (are_integers && Bounds { min, max }.contains(decimals.units.bounds()))
        .then(|| Vector { values: Values::Int(decimals.units.clone()), ..numbers.clone() })
}

/// Nothing if the field is null in all of the vector.
fn part(vector: &Vector, held: Held, field: &Field) -> Option<Part> {
    use Reading::{Number, Other, String, Value};
    let direct = match (held, &field.reading) {
        (Held::Strings | Held::Numbers, _) if !field.path.is_empty() => return None,
        (_, Reading::Presence) if field.path.is_empty() && vector.lists_nulls() => {
            return Some(Part::Present(vector.clone()));
        }
        (Held::Strings, Number(_)) | (Held::Numbers, String) => return None,
        (Held::Numbers, Other(_, ty)) if as_type(vector, *ty).is_some() => return None,
        (Held::Numbers, Number(ty)) => as_type(vector, *ty),
        (Held::Strings, String | Value(Form::Text) | Other(Form::Text, _)) => Some(vector.clone()),
        (Held::Documents, _) if *field == Field::DOCUMENT => Some(vector.clone()),
        _ => None,
    };
    Some(match (direct, vector.dictionary()) {
        (Some(direct), _) => Part::Direct(direct),
        (None, Some(entries)) => {
            let table = read(&Data::Text(entries.clone().into()).into(), held, field);
            table.valid.as_ref().is_none_or(|valid| valid.contains(&1)).then_some(())?;
            Part::ByEntry(vector.clone(), table)
        }
        (None, None) => Part::ByRow(vector.clone(), held, field.clone()),
    })
}

fn add_parts(mut node: &Arc<Node>, field: &Field, parts: &mut Vec<Part>) {
    let mut path = &field.path[..];
    while let Some(child) = path.first().and_then(|key| node.child(key)) {
        node = child;
        path = &path[1..];
    }
    if let Reading::With(keys) = &field.reading {
        let node = if path.is_empty() { &Arc::new(node.with_only(keys)) } else { node };
        return add_parts(node, &Field { path: path.into(), ..Field::DOCUMENT }, parts);
    }
    let field = Field { path: path.into(), reading: field.reading.clone() };
    let needs_whole = match &field.reading {
        _ if !path.is_empty() => false,
        Reading::Value(_) | Reading::Other(..) | Reading::With(_) => !node.is_leaf(),
        Reading::Has(_) => node.elements.is_some(),
        Reading::String | Reading::Number(_) | Reading::Kind | Reading::Presence | Reading::Keys => false,
    };
    if needs_whole {
        return parts.extend(part(
            &Vector::computed(Values::Documents(node.clone())),
            Held::Documents,
            &field,
        ));
    }
    if let (Reading::Has(key), []) = (&field.reading, path)
        && let Some(child) = node.child(key)
    {
        add_parts(child, &Field { path: Vec::new(), reading: Reading::Presence }, parts);
    }
    if field.reading == Reading::Keys && path.is_empty() && !node.children.is_empty() {
        parts.push(Part::Keys(node.clone()));
    }
    let own = [(&node.strings, Held::Strings), (&node.numbers, Held::Numbers), (&node.rest, Held::Documents)];
    let is_left = |held: &Held| *held != Held::Documents || !matches!(parts.last(), Some(Part::Keys(_)));
    let own: Vec<_> = own.into_iter().filter(|(_, held)| is_left(held)).collect();
    parts.extend(own.into_iter().filter_map(|(vector, held)| part(vector.as_ref()?, held, &field)));
}

impl Vector {
    /// The vector, of `rows` rows, must hold jsonb.
    pub(crate) fn field(&self, field: &Field, rows: usize) -> Self {
        let mut parts = Vec::new();
        match &self.values {
            Values::Documents(root) => add_parts(root, field, &mut parts),
            _ => add_parts(&Arc::new(Node::whole(self.clone())), field, &mut parts),
        }
        let vector = match &parts[..] {
            [Part::Direct(vector)] => vector.clone(),
            _ => Self::computed(Values::Field(Arc::new(FieldVector { parts, ty: field.reading.ty(), rows }))),
        };
        Self { piece_rows: self.piece_rows, ..vector }
    }

    /// Whether it is a field that is known to be null in every row.
    pub fn is_absent(&self) -> bool {
        matches!(&self.values, Values::Field(field) if field.parts.is_empty())
    }
}

impl Part {
    fn decode(&self, tile: usize, rows: Rows, count: usize) -> Column {
        match self {
            Self::Present(vector) => {
                Column { data: Data::Bool(vec![1; count].into()), valid: vector.validity(tile, rows, count) }
            }
            Self::Keys(node) => keys::decode(node, tile, rows, count),
            Self::Direct(vector) => vector.decode(tile, rows),
            Self::ByRow(vector, held, field) => read(&vector.decode(tile, rows), *held, field),
            Self::ByEntry(vector, table) => {
                let stored = vector.decode(tile, rows);
                let Texts { codes, .. } = stored.texts();
                let found = table.take(codes);
                let valid = both_valid(found.valid.as_ref(), stored.valid.as_ref());
                Column { valid: valid.filter(|valid| valid.contains(&0)), ..found }
            }
        }
    }
}

impl FieldVector {
    pub fn decode(&self, tile: usize, rows: Rows) -> Column {
        let count = match rows {
            Rows::All => TILE.min(self.rows - tile * TILE),
            Rows::Listed(rows) => rows.len(),
            Rows::Kept(mask) => mask.count(),
        };
        let mut columns: Vec<Column> = self.parts.iter().map(|part| part.decode(tile, rows, count)).collect();
        columns.retain(|column| column.valid.as_ref().is_none_or(|valid| valid.contains(&1)));
        if columns.len() < 2 {
            return columns.pop().unwrap_or_else(|| Column::nulls(self.ty, count));
        }
        let source = |row| {
            columns.iter().position(|it| it.is_valid(row)).map_or(NO_ROW, |at| (at * count + row) as u32)
        };
        let all = Column::concat(&columns.iter().collect::<Vec<_>>(), self.ty);
        let all = all.unwrap_or_else(|error| offload_plan::unwind(error));
        all.take_or_null(&(0..count).map(source).collect::<Vec<_>>(), self.ty)
    }
}
