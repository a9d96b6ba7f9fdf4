//! A numeric as PostgreSQL stores it, without the header of its varlena.

use offload_plan::Numeric;

const NUMERIC_NEGATIVE: u16 = 0x4000;
const NUMERIC_SHORT: u16 = 0x8000;
const NUMERIC_NAN: u16 = 0xc000;
const NUMERIC_INFINITY: u16 = 0xd000;
const NUMERIC_MINUS_INFINITY: u16 = 0xf000;

#[inline(always)]
pub fn read_numeric(bytes: &[u8]) -> Numeric {
    let words = bytes.as_chunks::<2>().0;
    let header = u16::from_ne_bytes(words[0]);
    let (negative, weight, scale, digits) = match header {
        NUMERIC_INFINITY | NUMERIC_MINUS_INFINITY => {
            return Numeric::Infinity { negative: header == NUMERIC_MINUS_INFINITY };
        }
        NUMERIC_NAN.. => return Numeric::NaN,
        // A sign, six bits of scale, and a signed weight of seven bits.
        NUMERIC_SHORT.. => (header & 0x2000 != 0, (header << 9) as i16 >> 9, header >> 7 & 0x3f, &words[1..]),
        _ => (header & NUMERIC_NEGATIVE != 0, i16::from_ne_bytes(words[1]), header & 0x3fff, &words[2..]),
    };
    Numeric::from_digits(
        negative,
        weight.into(),
        scale.into(),
        digits.iter().map(|word| u16::from_ne_bytes(*word)),
    )
}

/// Writes the form that PostgreSQL's own arithmetic gives, so that sizes and binary comparisons agree.
pub fn write_numeric(value: &Numeric, words: &mut Vec<u16>) {
    words.clear();
    match value {
        Numeric::NaN => return words.push(NUMERIC_NAN),
        Numeric::Infinity { negative: true } => return words.push(NUMERIC_MINUS_INFINITY),
        Numeric::Infinity { .. } => return words.push(NUMERIC_INFINITY),
        _ => {}
    }
    let weight = value.to_digits(words);
    let scale = value.scale() as u16;
    let negative = u16::from(value.sign() < 0);
    if scale < 64 && (-64..64).contains(&weight) {
        words.insert(0, NUMERIC_SHORT | negative << 13 | scale << 7 | weight as u16 & 0x7f);
    } else {
        words.splice(0..0, [(negative * NUMERIC_NEGATIVE) | scale, weight as u16]);
    }
}
