//! The rows that PostgreSQL has computed for one call of a set-returning function, held as one value.
//!
//! That is the count of rows, the end of each cell, and the cells, each a serialized `Value`.

use offload_plan::{Func, Result, Value};
use offload_vector::{Column, Data};

use super::call::{Call, check_length};
use super::descriptor::{Kernel, Notation, SIMPLE, STRUCTURE, Scalar, Spread, never};
use crate::width::check_width;

pub static FAMILY: &[&Scalar] = &[&COUNT, &CELL];

pub static COUNT: Scalar = Scalar {
    notation: Notation::Call("row_count"),
    signatures: &[],
    is_strict: true,
    can_fail: never,
    is_serial: never,
    shows_variants: false,
    cost: |_| SIMPLE,
    spread: |_| Spread::Unknown,
    kernel: Kernel::Plain(|call| call.answers(|row| Ok(word(call.text(0, row), 0) as i64))),
};

/// Of the row at a position from 1. Its options are the column, and the count of columns.
static CELL: Scalar = Scalar {
    notation: Notation::Call("cell"),
    signatures: &[],
    is_strict: true,
    can_fail: never,
    is_serial: never,
    shows_variants: true,
    cost: |_| STRUCTURE,
    spread: |_| Spread::Unknown,
    kernel: Kernel::Plain(cells),
};

pub fn cell(column: usize, columns: usize) -> Func {
    CELL.with((column, columns))
}

#[derive(Default)]
pub struct HostRows {
    rows: u32,
    ends: Vec<u32>,
    cells: Vec<u8>,
}

impl HostRows {
    pub fn push(&mut self, row: impl Iterator<Item = Value>) -> Result<()> {
        for value in row {
            self.cells =
                postcard::to_extend(&value, std::mem::take(&mut self.cells)).expect("a value serializes");
            self.ends.push(self.cells.len() as u32);
        }
        self.rows += 1;
        check_length(self.cells.len() + 4 * self.ends.len())
    }

    pub fn finish(self) -> Value {
        Value::Text(
            [self.rows]
                .iter()
                .chain(&self.ends)
                .flat_map(|word| word.to_ne_bytes())
                .chain(self.cells)
                .collect(),
        )
    }
}

/// A null has left an empty string, which has no rows.
fn word(bytes: &[u8], index: usize) -> usize {
    bytes.as_chunks().0.get(index).map_or(0, |word| u32::from_ne_bytes(*word) as usize)
}

fn cells(call: &mut Call) -> Result<Data> {
    let (column, columns): (usize, usize) = call.options();
    let mut size = 0;
    let values = call.each(Value::Null, |row| {
        let bytes = call.text(0, row);
        let index = call.integer(1, row) as usize - 1;
        if index >= word(bytes, 0) {
            return Ok(Value::Null);
        }
        let cell = index * columns + column;
        let start = if cell == 0 { 0 } else { word(bytes, cell) };
        let own = &bytes[4 + 4 * columns * word(bytes, 0)..][start..word(bytes, cell + 1)];
        size += own.len();
        check_width(size).map(|()| postcard::from_bytes(own).expect("it was serialized"))
    })?;
    let found = Column::from_values(values.iter(), call.ty)?;
    call.valid = found.valid;
    Ok(found.data)
}
