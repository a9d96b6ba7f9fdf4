//! Packs the keys of rows into the header of a packet.

use std::sync::Arc;

use offload_dpu::filters::bits_of;
use offload_plan::{Numeric, Type};
use offload_vector::hash::{hash_rows, ordinals};
use offload_vector::{Column, Data, Pool, simd};

/// A string's share of the header, tag included, is within these bounds.
const TEXT_BYTES: (usize, usize) = (9, 32);

const RECENT_POOLS: usize = 16;

/// Each column of a key starts with one of these, or with `PRESENT` plus a length or a scale.
const NULL: u8 = 1;
const PRESENT: u8 = 2;
const IN_POOL: u8 = u8::MAX;

/// Packs keys so that equal words mean equal keys. A key that does not fit becomes zeros.
pub struct KeyWriter {
    /// The bytes of each column; none if keys are fingerprints.
    widths: Vec<usize>,
    fingerprint_bits: Option<u32>,
    /// A long string travels as its code and the number of its dictionary. The last pool has the last number.
    pools: Vec<Arc<Pool>>,
    pools_seen: u32,
    has_codes: bool,
}

impl KeyWriter {
    /// Strings share what the other columns leave of `header_bits`. With `fingerprint_bits`, a key that may not
    /// fit is hashed instead, and so may be taken for another.
    pub fn new(types: &[Type], header_bits: u64, fingerprint_bits: Option<u32>) -> Self {
        let width = |ty: &Type| 1 + if ty.is_float() { 8 } else { bits_of(*ty) as usize / 8 };
        let (texts, others): (Vec<Type>, Vec<Type>) = types.iter().partition(|ty| **ty == Type::Text);
        let room = header_bits as usize / 8;
        let fixed = others.iter().map(width).sum::<usize>();
        let for_text = (room.saturating_sub(fixed) / texts.len().max(1)).clamp(TEXT_BYTES.0, TEXT_BYTES.1);
        let fingerprint_bits =
            fingerprint_bits.filter(|bits| *bits < 64 && (!texts.is_empty() || fixed > room));
        let widths = types.iter().map(|ty| if *ty == Type::Text { for_text } else { width(ty) });
        let widths = widths.filter(|_| fingerprint_bits.is_none()).collect();
        Self { widths, fingerprint_bits, pools: Vec::new(), pools_seen: 0, has_codes: true }
    }

    /// Long strings then do not fit, and in return equal keys always have equal words.
    pub fn without_codes(self) -> Self {
        Self { has_codes: false, ..self }
    }

    pub fn is_exact(&self) -> bool {
        self.fingerprint_bits.is_none()
    }

    pub fn bits(&self) -> u64 {
        self.fingerprint_bits.map_or(8 * self.widths.iter().sum::<usize>().max(1) as u64, u64::from)
    }

    fn number_of(&mut self, pool: &Arc<Pool>) -> u32 {
        let age = self.pools.iter().rev().position(|known| Arc::ptr_eq(known, pool)).unwrap_or_else(|| {
            self.pools.drain(..self.pools.len().saturating_sub(RECENT_POOLS));
            self.pools.push(pool.clone());
            self.pools_seen += 1;
            0
        });
        self.pools_seen - age as u32
    }

    /// The words of each row's key in turn.
    pub fn write(&mut self, columns: &[Column], rows: usize) -> Vec<u64> {
        if let Some(bits) = self.fingerprint_bits {
            return simd::map(&hash_rows(columns, rows), |hash| (hash >> (64 - bits)).max(1));
        }
        let stride = 8 * self.bits().div_ceil(64) as usize;
        let mut bytes = vec![0; rows * stride];
        let mut unfit = Vec::new();
        let mut start = 0;
        bytes.iter_mut().step_by(stride).for_each(|first| *first = NULL);
        for (column, width) in columns.iter().zip(self.widths.clone()) {
            let ints = ordinals(column);
            let pool = if let Data::Text(texts) = &column.data { self.number_of(&texts.pool) } else { 0 };
            for (row, key) in bytes.chunks_exact_mut(stride).enumerate() {
                let mut put = |tag: u8, value: &[u8]| {
                    key[start] = tag;
                    key[start + 1..][..value.len()].copy_from_slice(value);
                };
                match (&column.data, &ints) {
                    _ if !column.is_valid(row) => put(NULL, &[]),
                    (_, Some(ints)) => put(PRESENT, &ints.values[row].to_le_bytes()[..width - 1]),
                    (Data::Text(texts), _) => match texts.get(row) {
                        short if short.len() < width => put(PRESENT + short.len() as u8, short),
                        _ if !self.has_codes => unfit.push(row),
                        _ => put(IN_POOL, [pool, texts.codes[row]].map(u32::to_le_bytes).as_flattened()),
                    },
                    _ => match column.numeric(row).trimmed() {
                        Numeric::Small { units, scale: scale @ ..200 }
                            if let Ok(units) = i64::try_from(units) =>
                        {
                            put(PRESENT + scale as u8, &units.to_le_bytes());
                        }
                        _ => unfit.push(row),
                    },
                }
            }
            start += width;
        }
        unfit.into_iter().for_each(|row| bytes[row * stride..][..stride].fill(0));
        bytes.as_chunks().0.iter().map(|word| u64::from_le_bytes(*word)).collect()
    }
}
