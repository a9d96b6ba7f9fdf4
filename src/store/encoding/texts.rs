//! Text: an ordered dictionary where strings repeat, FSST where it pays, and plain otherwise.

use std::borrow::Cow;
use std::sync::Arc;

use arrow_buffer::{Buffer, ScalarBuffer};
use fsst::{Compressor, Decompressor, Symbol};
use offload_plan::Result;
use offload_plan::interrupt::Pacer;
use offload_vector::{
    Automaton, Bounds, Interner, Mask, Pool, PoolBuilder, Rows, TILE, Texts, select_rows, simd,
};

use super::ints::by_tile;
use super::matcher::Matcher;
use super::{IntVector, fill_gaps};
use crate::builder::Content;
use crate::frame::{Reader, Writer, damaged};
use crate::{ColumnBuilder, Effort};

/// A dictionary needs this many rows for each entry.
const ROWS_PER_ENTRY: usize = 4;
/// After this many rows, a column in which nearly all strings differ is taken not to repeat.
const DICTIONARY_TRIAL: usize = 16 * 1024;
/// Below this size the symbol table eats the gain.
const MIN_COMPRESSED_INPUT: usize = 16 * 1024;
/// Compressed strings cost a decoding pass on every read, so they must shrink to this percentage.
const MAX_COMPRESSED_PERCENT: usize = 65;

/// A tile is decoded at once, so one with more bytes than this is kept plain, and read where it lies.
pub(super) const MAX_COMPRESSED_TILE: u32 = 4 << 20;
/// The decoder takes any code below the escape for an index, unchecked.
const SYMBOLS: usize = 255;

const DICTIONARY: usize = 0;
const PLAIN: usize = 1;
const COMPRESSED: usize = 2;

#[derive(Debug, Clone)]
pub(super) enum TextVector {
    /// Entries are distinct and in byte order.
    Dictionary {
        codes: IntVector,
        pool: Arc<Pool>,
    },
    Plain(Arc<Pool>),
    Compressed(Arc<Compressed>),
}

#[derive(Debug)]
pub(super) struct Compressed {
    symbols: Vec<Symbol>,
    symbol_lengths: Vec<u8>,
    /// Where each tile starts in `codes`, and where the last one ends.
    starts: ScalarBuffer<u64>,
    /// The count of each row's codes.
    sizes: IntVector,
    /// The length of each row once decoded.
    lengths: IntVector,
    codes: ScalarBuffer<u8>,
}

/// The ordered dictionary and the rows' codes, if the strings repeat enough.
fn dictionary(rows: &Pool) -> Result<Option<(Pool, Vec<i64>)>> {
    let mut interner = Interner::default();
    let mut codes = Vec::with_capacity(rows.len());
    let mut pacer = Pacer::default();
    for row in 0..rows.len() {
        pacer.advance(rows.get(row as u32).len() + 16);
        codes.push(interner.intern(rows.get(row as u32)));
        let entries = interner.entries().len();
        if entries * ROWS_PER_ENTRY > rows.len() || (row == DICTIONARY_TRIAL && entries > row / 10 * 9) {
            return Ok(None);
        }
    }
    let entries = interner.entries();
    let mut order: Vec<u32> = (0..entries.len() as u32).collect();
    order.sort_unstable_by_key(|&code| entries.get(code));
    let mut pool = PoolBuilder::default();
    let mut ranks = vec![0; order.len()];
    for code in order {
        ranks[code as usize] = pool.push(entries.get(code)).into();
    }
    Ok(Some((pool.finish()?, simd::gather(&ranks, &codes))))
}

fn has_large_tile(rows: &Pool) -> bool {
    let tile_bytes = |first: usize| rows.offsets()[rows.len().min(first + TILE)] - rows.offsets()[first];
    (0..rows.len()).step_by(TILE).any(|first| tile_bytes(first) > MAX_COMPRESSED_TILE)
}

/// Writes the compressed form, unless it is not worth it.
fn write_compressed(rows: &Pool, out: &mut Writer) -> bool {
    let texts: Vec<&[u8]> = (0..rows.len() as u32).map(|row| rows.get(row)).collect();
    let compressor = Compressor::train(&texts);
    let mut codes = Vec::new();
    let mut sizes = Vec::with_capacity(texts.len());
    let mut starts = Vec::new();
    let mut scratch = Vec::new();
    let mut pacer = Pacer::default();
    for text in &texts {
        pacer.advance(text.len());
        starts.extend(sizes.len().is_multiple_of(TILE).then_some(codes.len() as u64));
        scratch.clear();
        if !text.is_empty() {
            scratch.reserve(2 * text.len() + 8);
            // SAFETY: the capacity covers the worst case, in which every byte is escaped.
            unsafe { compressor.compress_into(text, &mut scratch) };
            codes.extend_from_slice(&scratch);
        }
        sizes.push(scratch.len() as i64);
    }
    starts.push(codes.len() as u64);
    if codes.len() * 100 > rows.bytes().len() * MAX_COMPRESSED_PERCENT {
        return false;
    }
    out.number(COMPRESSED);
    out.array(&compressor.symbol_table().iter().map(|symbol| symbol.to_u64()).collect::<Vec<_>>());
    out.array(compressor.symbol_lengths());
    out.array(&starts);
    IntVector::write(&sizes, out);
    IntVector::write(&texts.iter().map(|text| text.len() as i64).collect::<Vec<_>>(), out);
    out.array(&codes);
    true
}

impl TextVector {
    pub fn write(column: ColumnBuilder, effort: Effort, out: &mut Writer) -> Result<()> {
        let rows = column.texts.finish()?;
        if let Some((pool, mut codes)) = dictionary(&rows)? {
            fill_gaps(&mut codes, &column.nulls);
            out.number(DICTIONARY);
            IntVector::write(&codes, out);
            out.pool(&pool);
        } else if effort == Effort::Quick
            || rows.bytes().len() < MIN_COMPRESSED_INPUT
            || (column.content != Content::PartsOfDocuments && has_large_tile(&rows))
            || !write_compressed(&rows, out)
        {
            out.number(PLAIN);
            out.pool(&rows);
        }
        Ok(())
    }

    pub fn read(from: &mut Reader) -> Result<Self> {
        Ok(match from.number()? {
            DICTIONARY => {
                Self::Dictionary { codes: IntVector::read(from)?, pool: Arc::new(from.pool()?.distinct()) }
            }
            PLAIN => Self::Plain(Arc::new(from.pool()?)),
            COMPRESSED => Self::Compressed(Arc::new(Compressed {
                symbols: from
                    .array::<u64>()?
                    .iter()
                    .map(|word| Symbol::from_slice(&word.to_le_bytes()))
                    .chain(std::iter::repeat(Symbol::ZERO))
                    .take(SYMBOLS)
                    .collect(),
                symbol_lengths: from
                    .array::<u8>()?
                    .iter()
                    .map(|length| 8.min(*length))
                    .chain(std::iter::repeat(1))
                    .take(SYMBOLS)
                    .collect(),
                starts: from.array()?,
                sizes: IntVector::read(from)?,
                lengths: IntVector::read(from)?,
                codes: from.array()?,
            })),
            _ => return Err(damaged("a vector has an unknown encoding")),
        })
    }

    pub fn name(&self) -> String {
        match self {
            Self::Dictionary { codes, .. } => format!("dictionary, {}", codes.name()),
            Self::Plain(_) => "plain".into(),
            Self::Compressed(_) => "fsst".into(),
        }
    }

    pub fn decode(&self, tile: usize, rows: Rows) -> Texts {
        match self {
            Self::Dictionary { codes, pool } => {
                Texts { codes: codes.decode_as(tile, rows, |code| code as u32).into(), pool: pool.clone() }
            }
            Self::Plain(pool) => {
                let start = (tile * TILE) as u32;
                let codes = match rows.list() {
                    Some(rows) => rows.iter().map(|row| start + row).collect(),
                    None => (start..(start + TILE as u32).min(pool.len() as u32)).collect(),
                };
                Texts { codes, pool: pool.clone() }
            }
            Self::Compressed(compressed) => match rows.list() {
                // Picking out the codes of most rows takes longer than decoding the others too.
                Some(listed) if 3 * listed.len() > 2 * TILE && rows.tiles(tile).len() == 1 => {
                    Texts { codes: listed.into_owned().into(), pool: Arc::new(compressed.decode(tile, None)) }
                }
                listed => Arc::new(compressed.decode(tile, listed.as_deref())).into(),
            },
        }
    }
}

/// Where each of some rows starts, if they lie end to end with these sizes, and where the last one ends.
fn offsets_of(sizes: &IntVector, tile: usize, rows: Rows) -> Vec<u32> {
    let sizes = sizes.decode_as(tile, rows, |size| size as u32);
    let mut offsets = vec![0; sizes.len() + 1];
    let mut total = 0u32;
    for (offset, size) in offsets[1..].iter_mut().zip(sizes) {
        total = total.wrapping_add(size);
        *offset = total;
    }
    offsets
}

impl Compressed {
    /// Keeps the rows of a tile that equal `text`. It compares the symbols of those that are as long, where they lie.
    pub fn keep_equal(&self, tile: usize, text: &[u8], mask: &mut Mask) {
        self.lengths.keep_range(tile, Bounds { min: text.len() as i64, max: text.len() as i64 }, mask);
        if text.is_empty() || mask.is_empty() {
            return;
        }
        let (starts, codes) =
            (offsets_of(&self.sizes, tile, Rows::All), &self.codes[self.starts[tile] as usize..]);
        let own = |row: usize| &codes[starts[row] as usize..starts[row + 1] as usize];
        // Equal strings have equal codes, so the first that is found serves for the rest.
        let mut found = None::<&[u8]>;
        let is_equal = |row: usize| match found {
            Some(codes) => own(row).iter().eq(codes),
            None => {
                found = Some(own(row)).filter(|codes| self.spells(codes, text));
                found.is_some()
            }
        };
        *mask = Mask::of(&select_rows(mask.rows().into_iter(), is_equal));
    }

    pub fn matcher(&self, automaton: &Automaton) -> Matcher {
        Matcher::new(automaton, &self.symbols, &self.symbol_lengths)
    }

    pub fn keep_matching(&self, tile: usize, matcher: &Matcher, mask: &mut Mask) {
        let codes = &self.codes[self.starts[tile] as usize..self.starts[tile + 1] as usize];
        mask.keep_flagged(&matcher.test(codes, &offsets_of(&self.sizes, tile, Rows::All)));
    }

    fn spells(&self, mut codes: &[u8], mut text: &[u8]) -> bool {
        while let Some(&code) = codes.split_off_first() {
            let symbol = self.symbols.get(usize::from(code)).map(|symbol| symbol.to_u64().to_le_bytes());
            let part = match &symbol {
                Some(bytes) => &bytes[..self.symbol_lengths[usize::from(code)].into()],
                None => codes.split_off(..1).unwrap_or_default(),
            };
            let Some(rest) = text.strip_prefix(part) else { return false };
            text = rest;
        }
        text.is_empty()
    }

    /// The codes of some rows, back to back.
    fn codes_of(&self, tile: usize, rows: &[u32]) -> Vec<u8> {
        /// So many bytes are copied for any shorter string, which takes no call and no branch.
        const AT_ONCE: usize = 32;
        let mut spans = Vec::with_capacity(rows.len());
        for (later, rows) in by_tile(rows) {
            let (starts, first) =
                (offsets_of(&self.sizes, tile + later, Rows::All), self.starts[tile + later] as usize);
            spans.extend(rows.iter().map(|&row| {
                let [start, end] = [0, 1].map(|next| starts[row as usize % TILE + next] as usize);
                simd::prefetch(self.codes.as_ptr().wrapping_add(first + start));
                (first + start, end - start)
            }));
        }
        let mut chosen = Vec::with_capacity(spans.iter().map(|(_, size)| size).sum::<usize>() + AT_ONCE);
        for (start, size) in spans {
            let end = chosen.len() + size;
            match self.codes[start..].first_chunk::<AT_ONCE>().filter(|_| size <= AT_ONCE) {
                Some(more) => chosen.extend_from_slice(more),
                None => chosen.extend_from_slice(&self.codes[start..start + size]),
            }
            chosen.truncate(end);
        }
        chosen
    }

    fn decode(&self, tile: usize, rows: Option<&[u32]>) -> Pool {
        let codes: Cow<[u8]> = match rows {
            None => self.codes[self.starts[tile] as usize..self.starts[tile + 1] as usize].into(),
            Some(rows) => self.codes_of(tile, rows).into(),
        };
        let offsets = offsets_of(&self.lengths, tile, rows.into());
        let total = offsets[offsets.len() - 1];

        // The decoder writes whole symbols, so it gets room for some past the end.
        let mut bytes = Vec::with_capacity(total as usize + 64);
        let decoder = Decompressor::new(&self.symbols, &self.symbol_lengths);
        let written = decoder.decompress_into(&codes, bytes.spare_capacity_mut());
        // SAFETY: the decoder returns the count of bytes that it wrote.
        unsafe { bytes.set_len(written) };
        Pool::new(offsets.into(), Buffer::from_vec(bytes))
    }
}
