//! Casts from text. Only the plainest spelling of each type is read here, which no setting or version changes.

use offload_plan::calendar::{Civil, DAY};
use offload_plan::{Func, LogicalType, Numeric, Result};
use offload_vector::Data;

use super::call::Absent::Unsure;
use super::call::Call;
use super::descriptor::{Kernel, Notation, STRING, Scalar, Spread, always, never};

pub static FAMILY: &[&Scalar] = &[&PARSE];

static PARSE: Scalar = Scalar {
    notation: Notation::Custom(|site, args| format!("{}::{}", args[0], site.ty)),
    signatures: &[],
    is_strict: true,
    can_fail: always,
    is_serial: never,
    shows_variants: false,
    cost: |_| STRING,
    spread: |_| Spread::Unknown,
    kernel: Kernel::Plain(parse),
};

const SECOND: i64 = 1_000_000;

/// The partial function that reads a type, if there is one.
pub fn reader(ty: LogicalType) -> Option<Func> {
    use LogicalType::{Bool, Date, Float4, Timestamp, TimestampTz, Uuid};
    ((ty.is_number() && ty != Float4) || matches!(ty, Bool | Date | Timestamp | TimestampTz | Uuid))
        .then(|| PARSE.with(ty))
}

pub fn is_reader(func: &Func) -> bool {
    std::ptr::eq(Scalar::of(func), &PARSE)
}

/// Of 1 to 18 digits.
#[inline]
fn digits(text: &[u8]) -> Option<i64> {
    (1..=18).contains(&text.len()).then_some(())?;
    text.iter().try_fold(0, |value, byte| byte.is_ascii_digit().then(|| 10 * value + i64::from(byte - b'0')))
}

#[inline]
fn signed(text: &[u8]) -> (i64, &[u8]) {
    text.strip_prefix(b"-").map_or((1, text), |rest| (-1, rest))
}

fn integer(text: &[u8]) -> Option<i64> {
    let (sign, rest) = signed(text);
    Some(sign * digits(rest)?)
}

fn decimal(text: &[u8]) -> Option<Numeric> {
    let (sign, rest) = signed(text);
    let Some(point) = rest.iter().position(|byte| *byte == b'.') else {
        return integer(text).map(Numeric::from);
    };
    let fraction = digits(&rest[point + 1..])?;
    let scale = (rest.len() - point - 1) as u32;
    let units = i128::from(digits(&rest[..point])?) * i128::from(10i64.pow(scale)) + i128::from(fraction);
    Some(Numeric::new(i128::from(sign) * units, scale))
}

fn float(text: &[u8]) -> Option<f64> {
    decimal(text).and_then(|_| str::from_utf8(text).ok()?.parse().ok())
}

fn boolean(text: &[u8]) -> Option<bool> {
    match text {
        b"true" | b"t" => Some(true),
        b"false" | b"f" => Some(false),
        _ => None,
    }
}

/// `YYYY-MM-DD`.
fn date(text: &[u8]) -> Option<i64> {
    let [_, _, _, _, b'-', _, _, b'-', _, _] = text else { return None };
    Civil { year: digits(&text[..4])?, month: digits(&text[5..7])?, day: digits(&text[8..])? }.checked_days()
}

/// A date, a blank or `T`, and `HH:MM:SS` with up to six decimals. Also gives what follows.
fn timestamp(text: &[u8]) -> Option<(i64, &[u8])> {
    let (time, rest) = text.get(10..)?.split_first_chunk::<9>()?;
    let [b' ' | b'T', _, _, b':', _, _, b':', _, _] = time else { return None };
    let field = |at: usize, limit: i64| digits(&time[at..at + 2]).filter(|value| *value < limit);
    let whole =
        date(&text[..10])? * DAY + ((field(1, 24)? * 60 + field(4, 60)?) * 60 + field(7, 60)?) * SECOND;
    let Some(rest) = rest.strip_prefix(b".") else { return Some((whole, rest)) };
    let (decimals, rest) = rest.split_at(rest.iter().take_while(|byte| byte.is_ascii_digit()).count());
    let unit = 10i64.pow(6usize.checked_sub(decimals.len())? as u32);
    Some((whole + digits(decimals)? * unit, rest))
}

/// With an offset in digits. What `Z` means depends on the session's abbreviations.
fn instant(text: &[u8]) -> Option<i64> {
    let (local, [sign @ (b'+' | b'-'), offset @ ..]) = timestamp(text)? else { return None };
    let (hours, minutes) = match offset {
        [_, _] => (digits(offset)?, 0),
        [_, _, b':', _, _] => (digits(&offset[..2])?, digits(&offset[3..])?),
        _ => return None,
    };
    (hours < 16 && minutes < 60)
        .then(|| local + (hours * 60 + minutes) * 60 * if *sign == b'+' { -SECOND } else { SECOND })
}

fn uuid(text: &[u8]) -> Option<u128> {
    (text.len() == 36).then_some(())?;
    text.iter().enumerate().try_fold(0, |value, (at, &byte)| match at {
        8 | 13 | 18 | 23 => (byte == b'-').then_some(value),
        _ => Some(value << 4 | u128::from(char::from(byte).to_digit(16)?)),
    })
}

fn parse(call: &mut Call) -> Result<Data> {
    let text = |row| call.text(0, row);
    let (min, max) = call.ty.limits();
    match call.options() {
        LogicalType::Bool => call.answers(|row| boolean(text(row)).ok_or(Unsure)),
        LogicalType::Numeric => call.answers(|row| decimal(text(row)).ok_or(Unsure)),
        LogicalType::Float8 => call.answers(|row| float(text(row)).ok_or(Unsure)),
        LogicalType::Date => call.answers(|row| date(text(row)).ok_or(Unsure)),
        LogicalType::Timestamp => call.answers(|row| {
            timestamp(text(row)).filter(|(_, rest)| rest.is_empty()).map(|(value, _)| value).ok_or(Unsure)
        }),
        LogicalType::TimestampTz => call.answers(|row| instant(text(row)).ok_or(Unsure)),
        LogicalType::Uuid => call
            .written(|row, out| uuid(text(row)).map(|value| out.extend(value.to_be_bytes())).ok_or(Unsure)),
        _ => call.answers(|row| integer(text(row)).filter(|value| (min..=max).contains(value)).ok_or(Unsure)),
    }
}
