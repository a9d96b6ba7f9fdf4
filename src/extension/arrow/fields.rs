//! The Arrow type of each column of a result, and the arrays of its values.

use std::sync::Arc;

use arrow_array::{ArrayRef, ListArray};
use arrow_buffer::OffsetBuffer;
use arrow_schema::Field;
use offload_plan::{LogicalType, Type};
use offload_vector::{Column, Data, Digits};
use pgrx::pg_sys::{self, Oid, TargetEntry};

use super::checked;
use crate::pg::datum::SqlType;
use crate::pg::error::{Code, Report};
use crate::pg::node::Ptr;
use crate::pg::{catalog, printing};

enum Form {
    Plain(LogicalType),
    /// Without digits until values have been seen, if the type declares none.
    Decimal(Option<Digits>),
    Printed,
    List(Box<Output>),
}

pub struct Output {
    name: String,
    pub sql: SqlType,
    form: Form,
}

/// Those of `numeric(p, s)`, where the scale may be negative or exceed the precision.
fn declared_digits(typmod: i32) -> Option<Digits> {
    let bits = (typmod >= 4).then_some(typmod - 4)?;
    let (precision, scale) = (bits >> 16, ((bits & 0x7ff) ^ 1024) - 1024);
    Digits::new((precision - scale).max(0) as u32, scale.max(0) as u32)
}

/// Whether an array has no elements, or one dimension that starts at 1.
fn is_list(array: &[u8]) -> bool {
    let word = |at: usize| {
        array.get(4 * at..).and_then(|rest| rest.first_chunk()).map(|bytes| i32::from_ne_bytes(*bytes))
    };
    word(0) == Some(0) || (word(0), word(4)) == (Some(1), Some(1))
}

impl Output {
    pub fn of(entry: Ptr<TargetEntry>) -> Self {
        let name = String::from_utf8_lossy(&printing::in_utf8(entry.resname())).into();
        Self::new(name, entry.expr().ty(), entry.expr().typmod())
    }

    fn new(name: String, ty: Oid, typmod: i32) -> Self {
        let (ty, typmod) = catalog::base_type(ty, typmod);
        let sql = SqlType::of(ty);
        let element = catalog::element_type(ty).filter(|element| catalog::array_type(*element) == Some(ty));
        let is_text = matches!(sql.logical, LogicalType::Text | LogicalType::Char) || ty == pg_sys::JSONOID;
        let form = match sql.logical {
            _ if let Some(element) = element => {
                Form::List(Box::new(Self::new(name.clone(), element, typmod)))
            }
            _ if is_text && printing::is_utf8() => Form::Plain(LogicalType::Text),
            LogicalType::Text | LogicalType::Char | LogicalType::Enum | LogicalType::Opaque => Form::Printed,
            LogicalType::Numeric => Form::Decimal(declared_digits(typmod)),
            logical => Form::Plain(logical),
        };
        Self { name, sql, form }
    }

    pub fn needs_values(&self) -> bool {
        match &self.form {
            Form::Decimal(digits) => digits.is_none(),
            Form::List(element) => element.needs_values(),
            Form::Plain(_) | Form::Printed => false,
        }
    }

    /// Chooses what the type has left open. With `are_all`, no other values will come.
    pub fn settle<'a>(&mut self, columns: impl Iterator<Item = &'a Column>, are_all: bool) {
        let needs_values = self.needs_values();
        match &mut self.form {
            Form::Decimal(digits) if needs_values => *digits = Some(Digits::fitting(columns, are_all)),
            Form::List(element) if needs_values => {
                let elements: Vec<_> = columns.map(|column| element.flattened(column, self.sql).1).collect();
                element.settle(elements.iter().collect::<Vec<_>>().into_iter(), are_all);
            }
            _ => {}
        }
    }

    /// The lengths and the elements of arrays of this type.
    fn flattened(&self, arrays: &Column, sql: SqlType) -> (Vec<usize>, Column) {
        let each = printing::elements_of(arrays, sql);
        (
            each.iter().map(Vec::len).collect(),
            checked(Column::from_values(each.iter().flatten(), self.sql.ty)),
        )
    }

    fn named(&self, name: &str) -> Field {
        let field = Field::new(name, self.array(&Column::nulls(self.sql.ty, 1)).data_type().clone(), true);
        match self.form {
            Form::Plain(LogicalType::Uuid) => {
                field.with_metadata([("ARROW:extension:name".into(), "arrow.uuid".into())].into())
            }
            _ => field,
        }
    }

    pub fn field(&self) -> Field {
        self.named(&self.name)
    }

    fn refuse(&self, detail: String, hint: &str) -> ! {
        Report::new(
            Code::ERRCODE_DATA_EXCEPTION,
            format!("Arrow cannot hold a value of column \"{}\"", self.name),
        )
        .detail(detail)
        .hint(hint)
        .raise()
    }

    /// An enum has few values, each of which is printed once.
    fn printed(&self, column: &Column) -> Column {
        let print = |column: &Column| {
            checked(Column::from_values(printing::printed(column, self.sql, &self.name).iter(), Type::Text))
        };
        let (LogicalType::Enum, Data::Text(texts)) = (self.sql.logical, &column.data) else {
            return print(column);
        };
        let mut known = std::collections::HashMap::new();
        let mut firsts = Vec::new();
        let mut place = |row: usize| {
            *known.entry(column.is_valid(row).then(|| texts.get(row))).or_insert_with(|| {
                firsts.push(row as u32);
                firsts.len() as u32 - 1
            })
        };
        let places: Vec<u32> = (0..column.len()).map(&mut place).collect();
        print(&column.take(&firsts)).take(&places)
    }

    pub fn array(&self, column: &Column) -> ArrayRef {
        const AS_TEXT: &str = "Leave such values out, or cast the column to text.";
        let plain = |column: &Column, logical| {
            column.to_arrow(logical).unwrap_or_else(|| match logical {
                LogicalType::Text => {
                    self.refuse("It is not valid UTF-8.".into(), "Convert the column to bytea.")
                }
                _ => self.refuse("It is infinite, or beyond the range of Arrow's type.".into(), AS_TEXT),
            })
        };
        match &self.form {
            Form::Plain(logical) => plain(column, *logical),
            Form::Printed => plain(&self.printed(column), LogicalType::Text),
            Form::Decimal(digits) => {
                let digits = digits.expect("the type is settled");
                column.to_decimals(digits).unwrap_or_else(|| {
                    let Digits { precision, scale } = digits;
                    let detail = format!(
                        "It is not finite, or does not fit {precision} digits with {scale} after the point."
                    );
                    self.refuse(detail, "Cast the column to numeric(p, s), to double precision or to text.")
                })
            }
            Form::List(element) => {
                if !(0..column.len()).all(|row| !column.is_valid(row) || is_list(column.texts().get(row))) {
                    self.refuse(
                        "It is an array with several dimensions, or one that does not start at 1.".into(),
                        AS_TEXT,
                    )
                }
                let (lengths, values) = element.flattened(column, self.sql);
                let offsets = OffsetBuffer::from_lengths(lengths);
                Arc::new(ListArray::new(
                    Arc::new(element.named("item")),
                    offsets,
                    element.array(&values),
                    column.null_buffer(),
                ))
            }
        }
    }
}
