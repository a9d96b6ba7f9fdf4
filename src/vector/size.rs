//! The memory that columns and batches take, and the cutting of batches whose values are wide.

use offload_plan::Numeric;

use crate::batch::Batch;
use crate::column::{Column, Data, Decimals, Texts};

/// While no string is longer than this, the average is a good enough measure of each.
pub const SHORT_TEXT: usize = 256;

/// The wide values of a batch take no more than this, unless it has one row.
pub const BATCH_BYTES: usize = 1 << 20;

impl Texts {
    /// With each row's string counted, however many rows share it.
    pub fn bytes(&self) -> usize {
        self.codes.iter().map(|&code| self.pool.get(code).len()).sum()
    }
}

impl Column {
    /// Whether some rows may take far more memory than others.
    #[inline]
    pub fn may_be_wide(&self) -> bool {
        match &self.data {
            Data::Text(texts) => texts.pool.longest() > SHORT_TEXT,
            Data::Numeric(values) => values.entries().any(|value| value.heap_bytes() > SHORT_TEXT),
            Data::Bool(_) | Data::Int(_) | Data::Float(_) | Data::Decimal(_) => false,
        }
    }

    /// The bytes of one row's value, where that is not of a fixed size.
    #[inline]
    pub fn width(&self, row: usize) -> usize {
        match &self.data {
            Data::Text(texts) => texts.get(row).len(),
            Data::Numeric(values) => values[row].heap_bytes(),
            Data::Bool(_) | Data::Int(_) | Data::Float(_) | Data::Decimal(_) => 0,
        }
    }

    /// About the memory that the column would take on its own.
    pub fn bytes(&self) -> usize {
        if self.may_be_wide() {
            return (0..self.len()).map(|row| 8 + self.width(row)).sum();
        }
        let for_row = match &self.data {
            Data::Bool(_) => 1,
            Data::Numeric(_) => size_of::<Numeric>(),
            Data::Text(Texts { codes, pool }) => {
                4 + (pool.bytes().len() + 4 * pool.len()) / pool.len().max(codes.len()).max(1)
            }
            _ => 8,
        };
        self.len() * (for_row + usize::from(self.valid.is_some()))
    }

    /// The bytes of its values in their narrowest fixed width, or as strings with a length or as codes.
    pub fn narrow_bytes(&self) -> usize {
        let width = |span: u64| ((u64::BITS - span.leading_zeros()).div_ceil(8) as usize).next_power_of_two();
        let values = match &self.data {
            Data::Int(ints) | Data::Decimal(Decimals { units: ints, .. }) => {
                self.len() * width(ints.bounds.span())
            }
            Data::Text(Texts { codes, pool }) => {
                let coded = codes.len() * width(pool.len() as u64) + pool.bytes().len() + pool.len();
                coded.min(codes.iter().map(|&code| 1 + pool.get(code).len()).sum())
            }
            Data::Bool(flags) => flags.len(),
            Data::Float(values) => 8 * values.len(),
            Data::Numeric(values) => 16 * values.len(),
        };
        values + self.valid.as_ref().map_or(0, |valid| valid.len().div_ceil(8))
    }
}

impl Batch {
    #[inline]
    pub fn may_be_wide(&self) -> bool {
        self.rows > 1 && self.columns.iter().any(Column::may_be_wide)
    }

    /// Slices of at most `rows` rows and `BATCH_BYTES`.
    pub fn narrow_tiles(&self, rows: usize) -> Vec<Self> {
        let wide: Vec<_> = self.columns.iter().filter(|column| column.may_be_wide()).collect();
        if wide.is_empty() {
            return self.tiles(rows).collect();
        }
        let mut tiles = Vec::new();
        let mut first = 0;
        let mut bytes = 0;
        for row in 0..self.rows {
            let own: usize = wide.iter().map(|column| column.width(row)).sum();
            if row > first && (bytes + own > BATCH_BYTES || row - first == rows) {
                tiles.push(self.slice(first, row - first));
                first = row;
                bytes = 0;
            }
            bytes += own;
        }
        tiles.push(self.slice(first, self.rows - first));
        tiles
    }
}
