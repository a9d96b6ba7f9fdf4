//! String functions.

use std::sync::Arc;

use memchr::memmem;
use offload_plan::interrupt::Pacer;
use offload_plan::{Charset, DataError, Result, TextFunc};
use offload_vector::{Data, PoolBuilder, Texts, simd};

use super::{Call, at};
use crate::width::check_width;

pub fn trim_blanks(text: &[u8]) -> &[u8] {
    &text[..text.iter().rposition(|&byte| byte != b' ').map_or(0, |last| last + 1)]
}

fn starts_character(byte: u8) -> bool {
    byte & 0xc0 != 0x80
}

/// `text` without its first `count` characters, if it has that many.
#[inline]
pub(super) fn skip(charset: Charset, text: &[u8], count: usize) -> Option<&[u8]> {
    if charset == Charset::SingleByte {
        return text.get(count..);
    }
    let mut starts = (0..=text.len()).filter(|&i| text.get(i).is_none_or(|&byte| starts_character(byte)));
    starts.nth(count).map(|start| &text[start..])
}

/// Builds a string for each row that is not null.
pub(super) fn build(
    call: &Call,
    mut write: impl FnMut(usize, &mut PoolBuilder) -> Result<()>,
) -> Result<Data> {
    let mut pool = PoolBuilder::default();
    for row in 0..call.len() {
        if call.is_valid(row) {
            check_width(pool.byte_len())?;
            write(row, &mut pool)?;
        }
        pool.push(b"");
    }
    Ok(Data::Text(Arc::new(pool.finish()?).into()))
}

pub(super) fn trim_all(call: &Call) -> Result<Data> {
    let texts = call.args[0].texts();
    build(call, |row, pool| {
        pool.extend(trim_blanks(texts.get(row)));
        Ok(())
    })
}

fn check_length(bytes: usize) -> Result<()> {
    // PostgreSQL refuses a value of 1 GB.
    const MAX_VALUE: usize = (1 << 30) - 5;
    if bytes > MAX_VALUE {
        return Err(offload_plan::Error::Doubt("a string is longer than 1 GB"));
    }
    Ok(())
}

/// Adds `parts` to the entry that the pool is building.
pub fn join<'a>(parts: impl Iterator<Item = &'a [u8]>, pool: &mut PoolBuilder) -> Result<()> {
    let (start, mut pacer) = (pool.byte_len(), Pacer::default());
    for part in parts {
        check_length(pool.byte_len() - start + part.len())?;
        pacer.advance(8 + part.len());
        pool.extend(part);
    }
    Ok(())
}

pub(super) fn concat(call: &Call) -> Result<Data> {
    build(call, |row, pool| {
        join([0, 1].into_iter().map(|arg| call.args[arg].texts().get(call.at(arg, row))), pool)
    })
}

pub(super) fn substring(charset: Charset, call: &Call) -> Result<Data> {
    let (texts, starts) = (call.args[0].texts(), &call.args[1].ints().values);
    let lengths = call.args.get(2).map(|lengths| &lengths.ints().values);
    build(call, |row, pool| {
        let start = at(starts, row);
        let rest = skip(charset, texts.get(call.at(0, row)), (start - 1).max(0) as usize).unwrap_or_default();
        // Positions before the first character count against the length.
        let dropped = match lengths.map(|lengths| at(lengths, row)) {
            Some(..0) => return Err(DataError::NegativeSubstring.into()),
            Some(length) => {
                skip(charset, rest, (length + (start - 1).min(0)).max(0) as usize).map_or(0, <[u8]>::len)
            }
            None => 0,
        };
        pool.extend(&rest[..rest.len() - dropped]);
        Ok(())
    })
}

fn characters(charset: Charset, text: &[u8]) -> usize {
    match charset {
        Charset::SingleByte => text.len(),
        Charset::Utf8 => text.iter().filter(|&&byte| starts_character(byte)).count(),
    }
}

pub(super) fn length(charset: Charset, Texts { codes, pool }: &Texts) -> Data {
    // One pass over a pool that the rows mostly use spares a pass over each string.
    let is_plain =
        charset == Charset::SingleByte || (pool.len() <= 2 * codes.len() && pool.bytes().is_ascii());
    let lengths = match (is_plain, pool.offsets()) {
        (true, offsets) => {
            simd::map(codes, |code| (offsets[code as usize + 1] - offsets[code as usize]).into())
        }
        _ => simd::map(codes, |code| characters(charset, pool.get(code)) as i64),
    };
    Data::Int(lengths.into())
}

/// Setting up a search for several bytes takes as long as searching a short string.
#[inline]
fn find(text: &[u8], wanted: &[u8]) -> Option<usize> {
    if let [byte] = wanted { memchr::memchr(*byte, text) } else { memmem::find(text, wanted) }
}

/// The parts of `text` between the occurrences of `separator`. An empty separator never occurs.
fn split<'a>(text: &'a [u8], separator: &'a [u8]) -> impl Iterator<Item = &'a [u8]> {
    let mut rest = Some(text);
    std::iter::from_fn(move || {
        let text = rest?;
        let found = find(text, separator).filter(|_| !separator.is_empty());
        rest = found.map(|start| &text[start + separator.len()..]);
        Some(&text[..found.unwrap_or(text.len())])
    })
}

pub(super) fn apply(func: TextFunc, charset: Charset, call: &Call) -> Result<Data> {
    let text = |arg: usize, row: usize| call.args[arg].texts().get(call.at(arg, row));
    let number = |arg: usize, row: usize| at(&call.args[arg].ints().values, row);
    let test = |holds: &dyn Fn(usize) -> bool| {
        Ok(Data::Bool((0..call.len()).map(|row| u8::from(holds(row))).collect()))
    };
    let (mut scratch, mut pacer) = (Vec::new(), Pacer::default());
    match func {
        TextFunc::IsAscii => test(&|row| text(0, row).is_ascii()),
        TextFunc::StartsWith => test(&|row| text(0, row).starts_with(text(1, row))),
        TextFunc::Position => {
            let position = |row| {
                find(text(0, row), text(1, row))
                    .map_or(0, |at| characters(charset, &text(0, row)[..at]) as i64 + 1)
            };
            Ok(Data::Int((0..call.len()).map(position).collect::<Vec<_>>().into()))
        }
        _ => build(call, |row, pool| {
            let whole = if func == TextFunc::Digits { b"" } else { text(0, row) };
            let unindented = || &whole[whole.iter().take_while(|&&byte| byte == b' ').count()..];
            // A negative count is of the characters to drop from the other end.
            let after = |count: i64, from_end: bool| {
                let dropped = if from_end {
                    (characters(charset, whole) as i64 - count.abs()).max(0)
                } else {
                    count.abs()
                };
                skip(charset, whole, dropped as usize).unwrap_or_default()
            };
            pool.extend(match func {
                TextFunc::Left => &whole[..whole.len() - after(number(1, row), number(1, row) < 0).len()],
                TextFunc::Right => after(number(1, row), number(1, row) >= 0),
                TextFunc::TrimStart => unindented(),
                TextFunc::TrimBoth => trim_blanks(unindented()),
                TextFunc::SplitPart => match number(2, row) {
                    0 => return Err(DataError::ZeroFieldPosition.into()),
                    field @ 1.. => split(whole, text(1, row)).nth(field as usize - 1).unwrap_or_default(),
                    field => split(whole, text(1, row))
                        .collect::<Vec<_>>()
                        .into_iter()
                        .nth_back(!field as usize)
                        .unwrap_or_default(),
                },
                _ => {
                    scratch.clear();
                    match func {
                        TextFunc::Digits => {
                            scratch.extend(itoa::Buffer::new().format(number(0, row)).bytes())
                        }
                        TextFunc::AsciiLower => scratch.extend(whole.iter().map(u8::to_ascii_lowercase)),
                        TextFunc::AsciiUpper => scratch.extend(whole.iter().map(u8::to_ascii_uppercase)),
                        _ => {
                            for (index, part) in split(whole, text(1, row)).enumerate() {
                                scratch.extend_from_slice(if index > 0 { text(2, row) } else { b"" });
                                scratch.extend_from_slice(part);
                                check_length(scratch.len())?;
                                pacer.advance(8 + part.len());
                            }
                        }
                    }
                    &scratch
                }
            });
            Ok(())
        }),
    }
}
