//! Rows as bytes. A source and its targets agree on a `Format` before their flow starts.
//!
//! A row is a bit for each column that has nulls, and then its values. Integers and decimals of one scale are offsets
//! from their minimum, in 1, 2, 4 or 8 bytes. Strings and other numerics carry their lengths.

use std::sync::Arc;

use offload_dpu::runtime::Buffered;
use offload_plan::{Numeric, Result};
use offload_vector::{Batch, Bounds, Column, Data, Decimals, PoolBuilder};

const OWN: &str = "a flow delivers what was written";

#[derive(Clone, Copy)]
enum Form {
    Bool,
    /// With a scale if they are decimals.
    Offsets(Bounds, Option<u32>),
    Float,
    Numeric,
    Text,
}

fn width(bounds: Bounds) -> usize {
    ((u64::BITS - bounds.span().leading_zeros()).div_ceil(8) as usize).next_power_of_two()
}

impl Form {
    fn of(column: &Column) -> Self {
        match &column.data {
            Data::Bool(_) => Self::Bool,
            Data::Int(ints) => Self::Offsets(Bounds::of(&ints.values), None),
            Data::Decimal(Decimals { units, scale, shown: None }) => {
                Self::Offsets(Bounds::of(&units.values), Some(*scale))
            }
            Data::Float(_) => Self::Float,
            Data::Decimal(_) | Data::Numeric(_) => Self::Numeric,
            Data::Text(_) => Self::Text,
        }
    }

    fn union(self, other: Self) -> Self {
        match (self, other) {
            (Self::Offsets(a, scale), Self::Offsets(b, same)) if scale == same => {
                Self::Offsets(a.union(b), scale)
            }
            (Self::Offsets(..), _) => Self::Numeric,
            _ => self,
        }
    }

    fn write(self, column: &Column, row: usize, out: &mut Vec<u8>) {
        match (self, &column.data) {
            (Self::Offsets(bounds, _), Data::Int(ints) | Data::Decimal(Decimals { units: ints, .. })) => {
                out.extend_from_slice(&ints.values[row].abs_diff(bounds.min).to_le_bytes()[..width(bounds)])
            }
            (_, Data::Bool(flags)) => out.push(flags[row]),
            (_, Data::Float(values)) => out.extend_from_slice(&values[row].to_le_bytes()),
            (_, Data::Text(texts)) => {
                let text = if column.is_valid(row) { texts.get(row) } else { &[] };
                postcard::to_io(&text.len(), out).expect("a vector grows").extend_from_slice(text)
            }
            _ => _ = postcard::to_io(&column.numeric(row), out).expect("a vector grows"),
        }
    }
}

/// One column, as it is read.
#[derive(Default)]
struct Values {
    words: Vec<i64>,
    numerics: Vec<Numeric>,
    texts: Option<PoolBuilder>,
    valid: Vec<u8>,
}

impl Values {
    fn read(&mut self, form: Form, bytes: &mut &[u8]) {
        let mut word = |width: usize| {
            let mut word = [0; 8];
            word[..width].copy_from_slice(bytes.split_off(..width).expect(OWN));
            i64::from_le_bytes(word)
        };
        match form {
            Form::Bool => self.words.push(word(1)),
            Form::Offsets(bounds, _) => self.words.push(word(width(bounds)).wrapping_add(bounds.min)),
            Form::Float => self.words.push(word(8)),
            Form::Numeric => {
                let (value, rest) = postcard::take_from_bytes(bytes).expect(OWN);
                self.numerics.push(value);
                *bytes = rest;
            }
            Form::Text => {
                let (text, rest) = postcard::take_from_bytes(bytes).expect(OWN);
                self.texts.get_or_insert_default().push(text);
                *bytes = rest;
            }
        }
    }

    fn finish(self, form: Form) -> Result<Column> {
        let data = match form {
            Form::Bool => Data::Bool(self.words.iter().map(|word| *word as u8).collect()),
            Form::Offsets(_, None) => Data::Int(self.words.into()),
            Form::Offsets(_, Some(scale)) => Data::decimals(self.words.into(), scale),
            Form::Float => Data::Float(self.words.iter().map(|word| f64::from_bits(*word as u64)).collect()),
            Form::Numeric => Data::numerics(self.numerics),
            Form::Text => Data::Text(Arc::new(self.texts.unwrap_or_default().finish()?).into()),
        };
        Ok(Column { data, valid: self.valid.contains(&0).then(|| self.valid.into()) })
    }
}

pub struct Format {
    forms: Vec<Form>,
    /// The columns that have nulls.
    nullable: Vec<usize>,
}

impl Format {
    /// The narrowest that holds these rows. Without rows, it has no columns.
    pub fn of<'a>(buffers: impl IntoIterator<Item = &'a Buffered>) -> Result<Self> {
        let mut columns = Vec::<(Form, bool)>::new();
        for buffer in buffers.into_iter().filter(|buffer| buffer.rows() > 0) {
            offload_plan::interrupt::check();
            for (at, column) in buffer.clone().load()?.columns.iter().enumerate() {
                let (form, has_nulls) = (Form::of(column), column.has_nulls());
                match columns.get_mut(at) {
                    Some(known) => *known = (known.0.union(form), known.1 || has_nulls),
                    None => columns.push((form, has_nulls)),
                }
            }
        }
        let nullable = (0..columns.len()).filter(|at| columns[*at].1).collect();
        Ok(Self { forms: columns.into_iter().map(|(form, _)| form).collect(), nullable })
    }

    pub fn write(&self, batch: &Batch, row: usize, out: &mut Vec<u8>) {
        let bit = |(bit, column): (usize, &usize)| u8::from(batch.columns[*column].is_valid(row)) << bit;
        out.extend(self.nullable.chunks(8).map(|columns| columns.iter().enumerate().map(bit).sum::<u8>()));
        self.forms.iter().zip(&batch.columns).for_each(|(form, column)| form.write(column, row, out));
    }

    /// Each part is some bytes, with the count of rows at their start.
    pub fn read<'a>(&self, parts: impl IntoIterator<Item = (&'a [u8], usize)>) -> Result<Batch> {
        let mut columns: Vec<Values> = self.forms.iter().map(|_| Values::default()).collect();
        let mut rows = 0;
        for (mut bytes, count) in parts {
            for _ in 0..count {
                let bits = bytes.split_off(..self.nullable.len().div_ceil(8)).expect(OWN);
                for (at, column) in self.nullable.iter().enumerate() {
                    columns[*column].valid.push(bits[at / 8] >> (at % 8) & 1);
                }
                columns.iter_mut().zip(&self.forms).for_each(|(values, form)| values.read(*form, &mut bytes));
            }
            rows += count;
        }
        let columns = columns.into_iter().zip(&self.forms).map(|(values, form)| values.finish(*form));
        Ok(Batch { rows, columns: columns.collect::<Result<_>>()? })
    }
}

#[cfg(test)]
mod tests {
    use offload_plan::{Type, Value};

    use super::*;

    #[test]
    fn every_form_of_column_survives_the_wire() {
        let number = |units, scale| Value::Numeric(Numeric::new(units, scale));
        let columns = [
            (Type::Int8, [Value::Int(i64::MIN), Value::Null, Value::Int(i64::MAX), Value::Int(0)]),
            (Type::Int4, [300, 301, -2, 7].map(Value::Int)),
            (Type::Numeric, [number(150, 2), number(-3, 2), Value::Null, number(1, 2)]),
            (Type::Numeric, [number(15, 1), number(25, 1), number(150, 2), Value::Numeric(Numeric::NaN)]),
            (Type::Float8, [-0.0, f64::INFINITY, 1e-300, 2.5].map(Value::Float)),
            (Type::Bool, [Value::Bool(true), Value::Null, Value::Bool(false), Value::Null]),
            (
                Type::Text,
                [Value::Text(vec![7; 300]), Value::Text(Vec::new()), Value::Null, Value::Text(vec![0])],
            ),
        ];
        let batch = |first: usize| {
            let column =
                |(ty, values): &(Type, [Value; 4])| Column::from_values(values[first..][..2].iter(), *ty);
            Batch { rows: 2, columns: columns.iter().map(|it| column(it).unwrap()).collect() }
        };
        let batches = [batch(0), batch(2)];
        let (format, mut bytes) = (Format::of(&batches.clone().map(Buffered::Held)).unwrap(), Vec::new());
        (0..4).for_each(|row| format.write(&batches[row / 2], row % 2, &mut bytes));
        for (column, (_, values)) in format.read([(&bytes[..], 4)]).unwrap().columns.iter().zip(&columns) {
            assert_eq!(format!("{:?}", [0, 1, 2, 3].map(|row| column.value(row))), format!("{values:?}"));
        }
    }
}
