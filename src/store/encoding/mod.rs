//! Vectors: one column of one chunk, encoded. Each vector picks its own encoding.

mod decimals;
mod documents;
mod fields;
mod ints;
mod keys;
mod lanes;
mod matcher;
mod repeats;
mod texts;

use std::ops::Range;
use std::sync::Arc;

use arrow_buffer::ScalarBuffer;
use offload_plan::{Result, Type};
use offload_vector::{Automaton, Bounds, Column, Data, Flags, Mask, Pool, Rows, TILE, simd};

use crate::builder::Content;
use crate::frame::{Reader, Writer};
use crate::{ColumnBuilder, Effort};
use decimals::DecimalVector;
use documents::Node;
use fields::FieldVector;
pub use ints::IntVector;
pub use matcher::Matcher;
use texts::{Compressed, TextVector};

/// In place of the rows in a piece.
const NOT_SHREDDED: usize = 0;
const ONES: u64 = 0x0101_0101_0101_0101;

#[derive(Debug, Clone)]
enum Values {
    Bool(IntVector),
    Int(IntVector),
    /// The bits of each float.
    Float(IntVector),
    Decimal(Arc<DecimalVector>),
    Text(TextVector),
    Documents(Arc<Node>),
    /// Made for one scan, and never stored.
    Field(Arc<FieldVector>),
}

#[derive(Debug, Clone)]
pub struct Vector {
    values: Values,
    /// A bit for each row, or nothing when no row is null or only decoding tells.
    valid: ScalarBuffer<u64>,
    /// Rows that are decoded at once should lie within an aligned run of this many, if it is less than a tile.
    piece_rows: usize,
}

/// Gives each row in `gaps` (ascending) a neighbour's value, so that it widens no zone and breaks no run.
fn fill_gaps<T: Copy>(values: &mut [T], gaps: &[u32]) {
    for run in gaps.chunk_by(|a, b| a + 1 == *b) {
        let start = run[0] as usize;
        let end = run[0] as usize + run.len();
        let before = start.checked_sub(1).map(|row| values[row]);
        let Some(after) = values.get(end).copied().or(before) else { return };
        // Rows in the tile where the gap ends take the value from that tile.
        let split = (end / TILE * TILE).max(start);
        let split = if start / TILE == end / TILE && !start.is_multiple_of(TILE) { end } else { split };
        values[start..split].fill(before.unwrap_or(after));
        values[split..end].fill(after);
    }
}

/// A byte for each bit.
fn flags_of(words: &[u64]) -> Vec<u8> {
    // The product copies a byte eight times, and each copy then keeps a different bit.
    let spread = |bits: u8| ((((u64::from(bits) * ONES) & 0x8040_2010_0804_0201) + 0x7f * ONES) >> 7) & ONES;
    let bytes: Vec<u8> = words.iter().flat_map(|word| word.to_le_bytes()).collect();
    simd::map(&bytes, |bits| spread(bits).to_le_bytes()).into_flattened()
}

impl Vector {
    pub(crate) fn write(mut column: ColumnBuilder, effort: Effort, out: &mut Writer) -> Result<()> {
        if column.content == Content::Documents
            && effort == Effort::Thorough
            && column.nulls.len() < column.len()
        {
            let documents = std::mem::take(&mut column.texts).finish()?;
            if let Some(rows) = documents::piece_rows(&documents) {
                out.number(rows);
                return Node::write(&documents, out);
            }
            column.texts.append(&documents);
        }
        out.number(NOT_SHREDDED);
        let mut valid = vec![u64::MAX; if column.nulls.is_empty() { 0 } else { column.len().div_ceil(64) }];
        column.nulls.iter().for_each(|&row| valid[row as usize / 64] &= !(1 << (row % 64)));
        out.array(&valid);
        match column.ty {
            Type::Numeric => DecimalVector::write(column, out)?,
            Type::Text => TextVector::write(column, effort, out)?,
            _ => {
                fill_gaps(&mut column.ints, &column.nulls);
                IntVector::write(&column.ints, out);
            }
        }
        Ok(())
    }

    pub(crate) fn read(ty: Type, from: &mut Reader) -> Result<Self> {
        let piece_rows = from.number()?;
        if piece_rows != NOT_SHREDDED {
            let vector = match Node::read(from)? {
                Node { strings: None, numbers: None, rest: Some(whole), children, elements: None }
                    if children.is_empty() =>
                {
                    whole
                }
                root => Self::computed(Values::Documents(Arc::new(root))),
            };
            return Ok(Self { piece_rows, ..vector });
        }
        let valid = from.array()?;
        let values = match ty {
            Type::Bool => Values::Bool(IntVector::read(from)?),
            Type::Float4 | Type::Float8 => Values::Float(IntVector::read(from)?),
            Type::Numeric => Values::Decimal(Arc::new(DecimalVector::read(from)?)),
            Type::Text => Values::Text(TextVector::read(from)?),
            _ => Values::Int(IntVector::read(from)?),
        };
        Ok(Self { values, valid, piece_rows: TILE })
    }

    fn computed(values: Values) -> Self {
        Self { values, valid: Vec::new().into(), piece_rows: TILE }
    }

    pub fn piece_rows(&self) -> usize {
        self.piece_rows
    }

    /// Whether `keep_valid` drops every null.
    pub fn lists_nulls(&self) -> bool {
        !matches!(self.values, Values::Documents(_) | Values::Field(_))
    }

    pub(crate) fn name(&self) -> String {
        match &self.values {
            Values::Bool(ints) | Values::Int(ints) => format!("integer, {}", ints.name()),
            Values::Float(bits) => format!("float, {}", bits.name()),
            Values::Decimal(decimals) => decimals.name(),
            Values::Text(texts) => texts.name(),
            Values::Documents(_) | Values::Field(_) => "shredded".into(),
        }
    }

    /// The bounds of an integral column.
    pub(crate) fn bounds(&self) -> Option<Bounds> {
        if let Values::Int(ints) = &self.values { Some(ints.bounds()) } else { None }
    }

    /// Integers that stand for the values of a tile and are ordered as they are, if there are such:
    /// the values themselves, units of `10^-scale()`, or positions in `dictionary()`.
    #[inline]
    pub fn ordinals(&self, tile: usize) -> Option<&IntVector> {
        match &self.values {
            Values::Bool(ints)
            | Values::Int(ints)
            | Values::Text(TextVector::Dictionary { codes: ints, .. }) => Some(ints),
            Values::Decimal(decimals) if !decimals.has_exceptions(tile) => Some(&decimals.units),
            _ => None,
        }
    }

    /// Whether the sum of a tile's values is that of its `ordinals`, display scale included.
    pub fn can_sum(&self, tile: usize) -> bool {
        match &self.values {
            Values::Decimal(decimals) => decimals.shown.is_none() && !decimals.has_exceptions(tile),
            other => matches!(other, Values::Int(_)),
        }
    }

    pub fn scale(&self) -> u32 {
        if let Values::Decimal(decimals) = &self.values { decimals.scale } else { 0 }
    }

    pub fn dictionary(&self) -> Option<&Arc<Pool>> {
        if let Values::Text(TextVector::Dictionary { pool, .. }) = &self.values { Some(pool) } else { None }
    }

    pub fn is_compressed(&self) -> bool {
        matches!(self.values, Values::Text(TextVector::Compressed(_))) && self.piece_rows == TILE
    }

    fn compressed(&self) -> &Compressed {
        let Values::Text(TextVector::Compressed(strings)) = &self.values else {
            panic!("it is not compressed")
        };
        strings
    }

    /// For one that `is_compressed`: keeps the rows of a tile that equal `text`, without decoding any.
    pub fn keep_equal(&self, tile: usize, text: &[u8], mask: &mut Mask) {
        self.compressed().keep_equal(tile, text, mask);
    }

    /// For one that `is_compressed`: what `keep_matching` needs to run an automaton.
    pub fn matcher(&self, automaton: &Automaton) -> Matcher {
        self.compressed().matcher(automaton)
    }

    pub fn keep_matching(&self, tile: usize, matcher: &Matcher, mask: &mut Mask) {
        self.compressed().keep_matching(tile, matcher, mask);
    }

    pub fn has_nulls(&self) -> bool {
        !self.valid.is_empty()
    }

    fn valid_words(&self, tile: usize) -> &[u64] {
        self.valid.chunks(TILE / 64).nth(tile).unwrap_or(&[])
    }

    pub fn keep_valid(&self, tile: usize, mask: &mut Mask) {
        mask.keep_bits(self.valid_words(tile));
    }

    /// Starts to fetch the bounds of some tiles, which the first use of each would otherwise wait for.
    pub fn prefetch_zones(&self, tiles: Range<usize>) {
        self.ordinals(tiles.start).into_iter().for_each(|ints| ints.prefetch_zones(tiles.clone()));
    }

    /// Starts to fetch the chosen rows of a tile from memory.
    pub fn prefetch(&self, tile: usize, rows: &[u32]) {
        match &self.values {
            Values::Float(ints) => ints.prefetch(tile, rows),
            _ => self.ordinals(tile).into_iter().for_each(|ints| ints.prefetch(tile, rows)),
        }
    }

    pub fn decode(&self, tile: usize, rows: Rows) -> Column {
        let column = Column::from(match &self.values {
            Values::Bool(ints) => Data::Bool(ints.decode_as(tile, rows, |value| value as u8).into()),
            Values::Int(ints) => Data::Int(ints.decode(tile, rows)),
            Values::Float(bits) => {
                Data::Float(bits.decode_as(tile, rows, |bits| f64::from_bits(bits as u64)).into())
            }
            Values::Decimal(decimals) => decimals.decode(tile, rows),
            Values::Text(texts) => Data::Text(texts.decode(tile, rows)),
            Values::Documents(root) => return root.decode(tile, rows),
            Values::Field(field) => return field.decode(tile, rows),
        });
        Column { valid: self.validity(tile, rows, column.len()), ..column }
    }

    /// Of `count` rows, if any is null. The vector must list its nulls.
    fn validity(&self, tile: usize, rows: Rows, count: usize) -> Option<Flags> {
        let tiles = rows.tiles(tile);
        let words = self.valid.get(tiles.start * TILE / 64..self.valid.len().min(tiles.end * TILE / 64))?;
        words.iter().any(|&word| word != u64::MAX).then_some(())?;
        let mut flags = match rows {
            Rows::Listed(rows) => simd::map(rows, |row| (words[row as usize / 64] >> (row % 64) & 1) as u8),
            Rows::Kept(mask) => simd::map(&mask.compress(&flags_of(words)), |flag| flag as u8),
            Rows::All => flags_of(words),
        };
        flags.truncate(count);
        flags.contains(&0).then(|| flags.into())
    }
}

#[cfg(test)]
mod tests {
    use fastrand::Rng;
    use offload_plan::{Numeric, Value};

    use super::*;

    const ROWS: usize = 20 * TILE + 77;

    /// Encodes generated values, with and without nulls, and checks every way of reading them.
    fn round_trip(ty: Type, encoding: &str, generate: impl Fn(usize, &mut Rng) -> Value) {
        let mut random = Rng::with_seed(3);
        for with_nulls in [false, true] {
            let null = |row: usize| {
                with_nulls && (row.is_multiple_of(97) || (TILE - 5..2 * TILE + 9).contains(&row))
            };
            let values: Vec<Value> = (0..ROWS)
                .map(|row| if null(row) { Value::Null } else { generate(row, &mut random) })
                .collect();
            let mut column = ColumnBuilder::new(ty);
            let mut out = Writer::default();
            values.iter().for_each(|value| column.push(value));
            Vector::write(column, Effort::Thorough, &mut out).unwrap();
            let vector = Vector::read(ty, &mut Reader::new(out.0.into())).unwrap();
            assert!(with_nulls || vector.name() == encoding, "{} is not {encoding}", vector.name());

            let mut tiles = Vec::new();
            for (tile, expected) in values.chunks(TILE).enumerate() {
                let rows: Vec<u32> = (0..expected.len() as u32).filter(|row| row % 5 == 0).collect();
                for chosen in [Rows::Listed(&rows), Rows::Kept(&Mask::of(&rows))] {
                    let some = vector.decode(tile, chosen);
                    let wanted = rows.iter().map(|&row| expected[row as usize].clone());
                    assert!((0..some.len()).map(|row| some.value(row)).eq(wanted));
                }
                tiles.push(vector.decode(tile, Rows::All));
                if let Some(Value::Text(text)) = expected.get(tile + 20).filter(|_| vector.is_compressed()) {
                    let mut mask = Mask::first(expected.len());
                    vector.keep_valid(tile, &mut mask);
                    vector.keep_equal(tile, text, &mut mask);
                    let is_equal = |row: &u32| expected[*row as usize] == expected[tile + 20];
                    assert_eq!(mask.rows(), Vec::from_iter((0..expected.len() as u32).filter(is_equal)));
                }
                if let Data::Int(ints) = &tiles[tile].data {
                    let range = Bounds::of(&[ints.values[3], ints.values[70].saturating_add(1)]);
                    let inside = |value: i64| (range.min..=range.max).contains(&value);
                    let mut mask = Mask::first(expected.len());
                    vector.ordinals(tile).unwrap().keep_range(tile, range, &mut mask);
                    let wanted: Vec<u32> =
                        (0..expected.len() as u32).filter(|&row| inside(ints.values[row as usize])).collect();
                    assert_eq!(mask.rows(), wanted);
                    let sum = wanted.iter().map(|&row| i128::from(ints.values[row as usize])).sum();
                    assert_eq!(vector.ordinals(tile).unwrap().sum(tile, wanted.len(), &mask), sum);
                    assert_eq!(vector.ordinals(tile).unwrap().select(tile, None, inside), wanted);
                    let few: Vec<u32> = wanted.iter().copied().filter(|row| *row < 75).collect();
                    assert_eq!(
                        vector.ordinals(tile).unwrap().select(tile, Some(&Vec::from_iter(0..75)), inside),
                        few
                    );
                }
            }
            let far: Vec<u32> = (3..(ROWS - TILE) as u32).step_by(41).collect();
            let some = vector.decode(1, Rows::Listed(&far));
            far.iter()
                .enumerate()
                .for_each(|(i, &row)| assert_eq!(some.value(i), values[TILE + row as usize]));
            let whole = Column::concat(&tiles.iter().collect::<Vec<_>>(), ty).unwrap();
            assert_eq!((0..ROWS).map(|row| whole.value(row)).collect::<Vec<_>>(), values);
        }
    }

    #[test]
    fn integers_take_the_narrowest_form() {
        round_trip(Type::Int8, "integer, 8-bit", |_, random| Value::Int(i64::MIN + random.i64(0..256)));
        round_trip(Type::Int8, "integer, 11-bit", |row, _| Value::Int(row as i64 * 30));
        round_trip(Type::Int8, "integer, 16-bit", |_, random| {
            Value::Int(random.i64(-30_000..30_000) * 1_000_000)
        });
        round_trip(Type::Int8, "integer, 1-bit", |_, random| {
            Value::Int([i64::MIN, i64::MAX][random.usize(..2)])
        });
        round_trip(Type::Int8, "integer, 40-bit", |_, random| Value::Int(random.i64(0..1 << 40)));
        round_trip(Type::Int4, "integer, 32-bit", |_, random| Value::Int(random.i32(..).into()));
        round_trip(Type::Int8, "integer, 64-bit", |_, random| Value::Int(random.i64(..)));
        round_trip(Type::Int8, "integer, run length", |row, _| Value::Int(row as i64 / 700 * -5));
        round_trip(Type::Int8, "integer, 32-bit without repeats", |row, _| {
            Value::Int((row as i64 / 9).pow(3) % 999_983)
        });
        round_trip(Type::Bool, "integer, 1-bit", |_, random| Value::Bool(random.bool()));
        round_trip(Type::Float8, "float, 64-bit", |row, _| Value::Float([f64::NAN, -0.0, 1.1, 0.3][row % 4]));
    }

    #[test]
    fn numerics_keep_their_scales_and_exceptions() {
        let decimal = |units: i64, scale| Value::Numeric(Numeric::new(units.into(), scale));
        round_trip(Type::Numeric, "scaled decimal, 11-bit", |_, random| decimal(random.i64(-999..999), 2));
        round_trip(Type::Numeric, "scaled decimal, 20-bit", |_, random| {
            decimal(random.i64(0..999), random.u32(..4))
        });
        round_trip(Type::Numeric, "scaled decimal, 10-bit with exceptions", |row, random| match row % 1000 {
            1 => Value::Numeric(Numeric::NaN),
            2 => Value::Numeric(Numeric::new(i128::MAX, 30)),
            3 => decimal(i64::MAX, 0),
            _ => decimal(random.i64(0..999), 2),
        });
    }

    #[test]
    fn strings_pick_a_form_by_how_they_repeat() {
        round_trip(Type::Text, "dictionary, 4-bit", |row, _| Value::Text("é".repeat(row % 9).into()));
        round_trip(Type::Text, "plain", |_, random| Value::Text((0..9).map(|_| random.u8(1..)).collect()));
        round_trip(Type::Text, "fsst", |row, _| {
            Value::Text(format!("a long and regular line {row}").repeat(row % 3).into())
        });
    }
}
