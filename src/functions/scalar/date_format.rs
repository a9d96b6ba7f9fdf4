//! `to_char` of timestamps, for a constant pattern of the usual fields, and the years 2 to 9998.

use offload_plan::calendar::{Civil, DAY, Field};
use offload_vector::Data;
use serde::{Deserialize, Serialize};

use super::binding::{Binding, Invocation, Signature};
use super::call::Absent::Unsure;
use super::call::Call;
use super::descriptor::{CallSite, Compute, Kernel, Notation, STRUCTURE, Scalar, Spread, always, never};
use super::time_zone::Clock;

pub static FAMILY: &[&Scalar] = &[&TO_CHAR];

static TO_CHAR: Scalar = Scalar {
    notation: Notation::Call("to_char"),
    signatures: &[
        Signature { functions: "to_char(timestamp,text)", bind: |call| bind(call, false) },
        Signature { functions: "to_char(timestamptz,text)", bind: |call| bind(call, true) },
    ],
    is_strict: true,
    can_fail: always,
    is_serial: never,
    shows_variants: false,
    cost: |_| 2.0 * STRUCTURE,
    spread: |_| Spread::Values(1000.0),
    kernel: Kernel::Prepared(prepare),
};

const MONTHS: [&str; 12] = [
    "January",
    "February",
    "March",
    "April",
    "May",
    "June",
    "July",
    "August",
    "September",
    "October",
    "November",
    "December",
];
const WEEKDAYS: [&str; 7] = ["Sunday", "Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday"];
/// Full names are padded to that of September.
const NAME_WIDTH: usize = 9;

#[derive(Clone, Copy, Serialize, Deserialize)]
enum Number {
    Of(Field),
    ShortYear,
    IsoYear,
    Weekday,
    WeekOfYear,
    ClockHour,
    Seconds,
    Millis,
    Micros,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
enum Name {
    Month,
    Weekday,
    Meridiem,
}

#[derive(Clone, Serialize, Deserialize)]
enum Piece {
    Literal(u8),
    /// With the least count of digits.
    Number(Number, usize),
    /// Its first `len` letters, padded to `width`. Which are capitals is said for the first and for the others.
    Name {
        name: Name,
        len: usize,
        width: usize,
        capitals: [bool; 2],
    },
}

/// Each may be written in lower case too. Where one starts another, the longer comes first.
const NUMBERS: &[(&str, Number, usize)] = &[
    ("YYYY", Number::Of(Field::Year), 4),
    ("YY", Number::ShortYear, 2),
    ("IYYY", Number::IsoYear, 4),
    ("Q", Number::Of(Field::Quarter), 1),
    ("MM", Number::Of(Field::Month), 2),
    ("IW", Number::Of(Field::Week), 2),
    ("WW", Number::WeekOfYear, 2),
    ("DDD", Number::Of(Field::DayOfYear), 3),
    ("DD", Number::Of(Field::Day), 2),
    ("D", Number::Weekday, 1),
    ("ID", Number::Of(Field::IsoDayOfWeek), 1),
    ("HH24", Number::Of(Field::Hour), 2),
    ("HH12", Number::ClockHour, 2),
    ("HH", Number::ClockHour, 2),
    ("MI", Number::Of(Field::Minute), 2),
    ("SS", Number::Seconds, 2),
    ("MS", Number::Millis, 3),
    ("US", Number::Micros, 6),
];

const NAMES: &[(&str, Name, usize)] = &[
    ("MONTH Month month", Name::Month, NAME_WIDTH),
    ("MON Mon mon", Name::Month, 3),
    ("DAY Day day", Name::Weekday, NAME_WIDTH),
    ("DY Dy dy", Name::Weekday, 3),
    ("AM PM am pm", Name::Meridiem, 2),
];

/// The field that `pattern` starts with, and the length of its keyword.
fn field(pattern: &[u8], is_padded: bool) -> Option<(Piece, usize)> {
    for &(spellings, name, len) in NAMES {
        if let Some(word) = spellings.split(' ').map(str::as_bytes).find(|word| pattern.starts_with(word)) {
            let capitals = [word[0], word[1]].map(|letter| letter.is_ascii_uppercase());
            return Some((
                Piece::Name { name, len, width: if is_padded { len } else { 0 }, capitals },
                word.len(),
            ));
        }
    }
    let starts = |word: &str| {
        pattern.starts_with(word.as_bytes()) || pattern.starts_with(word.to_lowercase().as_bytes())
    };
    let &(word, number, digits) = NUMBERS.iter().find(|(word, ..)| starts(word))?;
    let keeps_zeros = is_padded || matches!(number, Number::Millis | Number::Micros);
    Some((Piece::Number(number, if keeps_zeros { digits } else { 1 }), word.len()))
}

/// Nothing if a letter is not part of a known keyword, since it may be part of another.
fn pieces(mut pattern: &[u8]) -> Option<Vec<Piece>> {
    // These two would read as pairs of known ones.
    let is_known = |four: &[u8]| !four.eq_ignore_ascii_case(b"SSSS") && !four.eq_ignore_ascii_case(b"IDDD");
    (pattern.windows(4).all(is_known) && !pattern.contains(&b'\\') && !pattern.is_empty()).then_some(())?;
    let mut pieces = Vec::new();
    while let [first, rest @ ..] = pattern {
        pattern = if *first == b'"' {
            let (quoted, rest) = rest.split_at(rest.iter().position(|byte| *byte == b'"')?);
            pieces.extend(quoted.iter().copied().map(Piece::Literal));
            &rest[1..]
        } else if first.is_ascii_alphabetic() {
            let bare = pattern.strip_prefix(b"FM");
            let (piece, len) = field(bare.unwrap_or(pattern), bare.is_none())?;
            pieces.push(piece);
            &bare.unwrap_or(pattern)[len..]
        } else {
            pieces.push(Piece::Literal(*first));
            rest
        };
    }
    Some(pieces)
}

fn bind(call: &dyn Invocation, is_zoned: bool) -> Option<Binding> {
    Some(Binding::partial(TO_CHAR.with((is_zoned, pieces(&call.constant_bytes(1)?)?))))
}

fn write(pieces: &[Piece], local: i64, out: &mut Vec<u8>) -> Option<()> {
    let days = local.div_euclid(DAY);
    let time = local.rem_euclid(DAY);
    let civil = Some(Civil::from_days(days)).filter(|civil| (2..9999).contains(&civil.year))?;
    let of = |field: Field| field.extract(days, time);
    for piece in pieces {
        match *piece {
            Piece::Literal(byte) => out.push(byte),
            Piece::Number(number, digits) => {
                let value = match number {
                    Number::Of(Field::Year) => civil.year,
                    Number::Of(Field::Month) => civil.month,
                    Number::Of(Field::Day) => civil.day,
                    Number::Of(field) => of(field),
                    Number::ShortYear => civil.year % 100,
                    Number::IsoYear => Civil::from_days(days + 4 - of(Field::IsoDayOfWeek)).year,
                    Number::Weekday => of(Field::DayOfWeek) + 1,
                    Number::WeekOfYear => (of(Field::DayOfYear) - 1) / 7 + 1,
                    Number::ClockHour => (of(Field::Hour) + 11) % 12 + 1,
                    Number::Seconds => of(Field::Second) / 1_000_000,
                    Number::Millis => time % 1_000_000 / 1000,
                    Number::Micros => time % 1_000_000,
                };
                let mut buffer = itoa::Buffer::new();
                let text = buffer.format(value as u32);
                (text.len()..digits).for_each(|_| out.push(b'0'));
                text.bytes().for_each(|digit| out.push(digit));
            }
            Piece::Name { name, len, width, capitals } => {
                let word = match name {
                    Name::Month => MONTHS[civil.month as usize - 1],
                    Name::Weekday => WEEKDAYS[of(Field::DayOfWeek) as usize],
                    Name::Meridiem => ["am", "pm"][usize::from(time >= DAY / 2)],
                };
                let cased = |(at, letter): (usize, u8)| {
                    if capitals[at.min(1)] {
                        letter.to_ascii_uppercase()
                    } else {
                        letter.to_ascii_lowercase()
                    }
                };
                out.extend(word.bytes().take(len).enumerate().map(cased));
                (word.len()..width).for_each(|_| out.push(b' '));
            }
        }
    }
    Some(())
}

fn prepare(site: &CallSite) -> Box<dyn Compute> {
    let (is_zoned, pieces): (bool, Vec<Piece>) = site.options();
    let mut clock = Clock::new(is_zoned);
    Box::new(move |call: &mut Call| -> offload_plan::Result<Data> {
        clock.set(call)?;
        call.written(|row, out| {
            clock.local(call.integer(0, row)).and_then(|local| write(&pieces, local, out)).ok_or(Unsure)
        })
    })
}
