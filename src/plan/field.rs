//! What a scan reads: a column, or one field of each document in a jsonb column.

use std::collections::HashSet;
use std::fmt;

use serde::{Deserialize, Serialize};

use crate::{ColumnId, Type};

/// How a part of a document is given.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum Form {
    Document,
    /// A string without its quotes, and a JSON null as an SQL null.
    Text,
}

impl Form {
    pub fn arrow(self) -> &'static str {
        if self == Self::Text { "->>" } else { "->" }
    }
}

/// What is made of the value at a path. None can fail, and each is null where the document lacks the path.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum Reading {
    Value(Form),
    /// A JSON string, and null for any other value.
    String,
    /// A JSON number, and null for any other value. An integer type takes only what is written without a point, and fits.
    Number(Type),
    /// As `Value`, but null where `Number` of that type is not.
    Other(Form, Type),
    /// `jsonb_typeof`.
    Kind,
    /// An object with the same keys and any values, or for what is no object any other such value.
    Keys,
    /// The value as a document, but an object may lack any keys other than these.
    With(Vec<Vec<u8>>),
    /// True.
    Presence,
    /// The operator `?`.
    Has(Vec<u8>),
}

impl Reading {
    pub fn ty(&self) -> Type {
        match self {
            Self::Value(_) | Self::String | Self::Other(..) | Self::Kind | Self::Keys | Self::With(_) => {
                Type::Text
            }
            Self::Number(ty) => *ty,
            Self::Presence | Self::Has(_) => Type::Bool,
        }
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Field {
    /// Keys of nested objects. None stands for an index.
    pub path: Vec<Vec<u8>>,
    pub reading: Reading,
}

impl Field {
    pub const DOCUMENT: Self = Self { path: Vec::new(), reading: Reading::Value(Form::Document) };
}

/// As it follows the column's name in EXPLAIN.
impl fmt::Display for Field {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.path.iter().try_for_each(|key| write!(f, "['{}']", String::from_utf8_lossy(key)))?;
        match &self.reading {
            Reading::Value(Form::Document) => Ok(()),
            Reading::Value(Form::Text) => f.write_str(".text"),
            Reading::String => f.write_str(".string"),
            Reading::Number(ty) => write!(f, ".{ty}"),
            Reading::Other(..) => f.write_str(".other"),
            Reading::Kind => f.write_str(".type"),
            Reading::Keys => f.write_str(".keys"),
            Reading::With(keys) => write!(f, ".with({})", String::from_utf8_lossy(&keys.join(&b','))),
            Reading::Presence => f.write_str(".exists"),
            Reading::Has(key) => write!(f, ".has('{}')", String::from_utf8_lossy(key)),
        }
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct ScanColumn {
    pub attnum: i16,
    /// Present for every jsonb column, if only as `Field::DOCUMENT`.
    pub field: Option<Field>,
}

impl ScanColumn {
    /// The field, unless it is the column itself.
    pub fn part(&self) -> Option<&Field> {
        self.field.as_ref().filter(|field| **field != Field::DOCUMENT)
    }
}

impl From<i16> for ScanColumn {
    fn from(attnum: i16) -> Self {
        Self { attnum, field: None }
    }
}

/// Those that some columns of a scan come from, each once.
pub fn attnums_of(columns: &[(ColumnId, ScanColumn)]) -> Vec<i16> {
    let mut known = HashSet::new();
    columns.iter().map(|(_, column)| column.attnum).filter(|attnum| known.insert(*attnum)).collect()
}
