//! String functions.

use std::sync::Arc;

use memchr::memmem;
use offload_plan::interrupt::Pacer;
use offload_plan::{Charset, DataError, Result, Type, Value};
use offload_vector::{Column, Data, Pool, PoolBuilder, SHORT_TEXT, TILE, Texts, simd};

use super::binding::{Binding, Invocation, Signature};
use super::call::{Call, at, check_length};
use super::descriptor::{Kernel, Notation, SIMPLE, STRING, Scalar, Spread, never};
use crate::width::check_width;

pub static FAMILY: &[&Scalar] = &[
    &LENGTH,
    &CONCAT,
    &SUBSTRING,
    &LEFT,
    &RIGHT,
    &TRIM_START,
    &TRIM_END,
    &TRIM_BOTH,
    &POSITION,
    &STARTS_WITH,
    &REPLACE,
    &SPLIT_PART,
    &DIGITS,
];

/// A string of up to so many bytes is copied without a call.
const WORD: usize = 16;

static LENGTH: Scalar = Scalar {
    notation: Notation::Call("length"),
    signatures: &[
        Signature {
            functions: "textlen length(text) char_length(text) character_length(text)",
            bind: |call| in_charset(&LENGTH, call),
        },
        Signature {
            functions: "length(bpchar) char_length(bpchar) character_length(bpchar)",
            bind: |call| Some(Binding::call(TRIM_END.func()).then(Type::Text, LENGTH.with(call.charset()?))),
        },
        Signature {
            functions: "octet_length(text) octet_length(bpchar) octet_length(bytea) length(bytea)",
            bind: |_| Some(Binding::call(LENGTH.with(Charset::SingleByte))),
        },
    ],
    is_strict: true,
    can_fail: never,
    is_serial: never,
    shows_variants: false,
    cost: |_| SIMPLE,
    spread: |_| Spread::Values(60.0),
    kernel: Kernel::Plain(|call| Ok(length(call.options(), call.args[0].texts()))),
};

static CONCAT: Scalar = Scalar {
    notation: Notation::Infix("||"),
    signatures: &[Signature { functions: "textcat", bind: |_| Some(Binding::call(CONCAT.func())) }],
    is_strict: true,
    can_fail: never,
    is_serial: never,
    shows_variants: false,
    cost: |_| STRING,
    spread: |_| Spread::Unknown,
    kernel: Kernel::Plain(concat),
};

static SUBSTRING: Scalar = Scalar {
    notation: Notation::Call("substring"),
    signatures: &[Signature {
        functions: "substr(text,int4) substr(text,int4,int4) substring(text,int4) \
            substring(text,int4,int4)",
        bind: |call| in_charset(&SUBSTRING, call),
    }],
    is_strict: true,
    can_fail: |site| site.args.len() == 3 && !matches!(site.last_constant(), Some(Value::Int(0..))),
    is_serial: never,
    shows_variants: false,
    cost: |_| STRING,
    spread: |_| Spread::Unknown,
    kernel: Kernel::Plain(substring),
};

static LEFT: Scalar = Scalar {
    notation: Notation::Call("left"),
    signatures: &[Signature { functions: "left(text,int4)", bind: |call| in_charset(&LEFT, call) }],
    is_strict: true,
    can_fail: never,
    is_serial: never,
    shows_variants: false,
    cost: |_| STRING,
    spread: |_| Spread::Unknown,
    kernel: Kernel::Plain(left),
};

static RIGHT: Scalar = Scalar {
    notation: Notation::Call("right"),
    signatures: &[Signature { functions: "right(text,int4)", bind: bind_right }],
    is_strict: true,
    can_fail: never,
    is_serial: never,
    shows_variants: false,
    cost: |_| STRING,
    spread: |_| Spread::Unknown,
    kernel: Kernel::Plain(right),
};

static TRIM_START: Scalar = Scalar {
    notation: Notation::Call("trimstart"),
    signatures: &[Signature { functions: "ltrim(text)", bind: |call| in_charset(&TRIM_START, call) }],
    is_strict: true,
    can_fail: never,
    is_serial: never,
    shows_variants: false,
    cost: |_| STRING,
    spread: |_| Spread::Unknown,
    kernel: Kernel::Plain(|call| parts(call, |text, _| trim_start(text))),
};

/// Drops trailing blanks, which char(n) ignores when it is compared or cast.
pub static TRIM_END: Scalar = Scalar {
    notation: Notation::Call("rtrim"),
    signatures: &[Signature {
        functions: "rtrim(text) text(bpchar)",
        bind: |_| Some(Binding::call(TRIM_END.func())),
    }],
    is_strict: true,
    can_fail: never,
    is_serial: never,
    shows_variants: false,
    cost: |_| SIMPLE,
    spread: |_| Spread::Unknown,
    kernel: Kernel::Plain(|call| {
        let texts = call.args[0].texts();
        match texts.codes.iter().any(|code| texts.pool.get(*code).ends_with(b" ")) {
            true => parts(call, |text, _| trim_blanks(text)),
            false => Ok(call.args[0].data.clone()),
        }
    }),
};

static TRIM_BOTH: Scalar = Scalar {
    notation: Notation::Call("trimboth"),
    signatures: &[Signature { functions: "btrim(text)", bind: |call| in_charset(&TRIM_BOTH, call) }],
    is_strict: true,
    can_fail: never,
    is_serial: never,
    shows_variants: false,
    cost: |_| STRING,
    spread: |_| Spread::Unknown,
    kernel: Kernel::Plain(|call| parts(call, |text, _| trim_blanks(trim_start(text)))),
};

static POSITION: Scalar = Scalar {
    notation: Notation::Call("position"),
    signatures: &[Signature {
        functions: "strpos(text,text) position(text,text)",
        bind: |call| searching(&POSITION, call),
    }],
    is_strict: true,
    can_fail: never,
    is_serial: never,
    shows_variants: false,
    cost: |_| STRING,
    spread: |_| Spread::Unknown,
    kernel: Kernel::Plain(position),
};

static STARTS_WITH: Scalar = Scalar {
    notation: Notation::Call("startswith"),
    signatures: &[Signature {
        functions: "starts_with(text,text)",
        bind: |call| searching(&STARTS_WITH, call),
    }],
    is_strict: true,
    can_fail: never,
    is_serial: never,
    shows_variants: false,
    cost: |_| STRING,
    spread: |_| Spread::Unknown,
    kernel: Kernel::Plain(|call| flags(call, |row| call.text(0, row).starts_with(call.text(1, row)))),
};

static REPLACE: Scalar = Scalar {
    notation: Notation::Call("replace"),
    signatures: &[Signature { functions: "replace(text,text,text)", bind: |call| searching(&REPLACE, call) }],
    is_strict: true,
    can_fail: never,
    is_serial: never,
    shows_variants: false,
    cost: |_| STRING,
    spread: |_| Spread::Unknown,
    kernel: Kernel::Plain(replace),
};

static SPLIT_PART: Scalar = Scalar {
    notation: Notation::Call("splitpart"),
    signatures: &[Signature {
        functions: "split_part(text,text,int4)",
        bind: |call| searching(&SPLIT_PART, call),
    }],
    is_strict: true,
    can_fail: |site| !matches!(site.last_constant(), Some(Value::Int(1..))),
    is_serial: never,
    shows_variants: false,
    cost: |_| STRING,
    spread: |_| Spread::Unknown,
    kernel: Kernel::Plain(split_part),
};

/// An integer's cast to text.
pub static DIGITS: Scalar = Scalar {
    notation: Notation::Call("digits"),
    signatures: &[],
    is_strict: true,
    can_fail: never,
    is_serial: never,
    shows_variants: false,
    cost: |_| STRING,
    spread: |_| Spread::Unknown,
    kernel: Kernel::Plain(digits),
};

#[inline]
pub fn trim_blanks(text: &[u8]) -> &[u8] {
    &text[..text.iter().rposition(|&byte| byte != b' ').map_or(0, |last| last + 1)]
}

pub(super) fn starts_character(byte: u8) -> bool {
    byte & 0xc0 != 0x80
}

/// `text` without its first `count` characters, if it has that many.
#[inline]
pub(super) fn skip(charset: Charset, text: &[u8], count: usize) -> Option<&[u8]> {
    let is_short_ascii = || {
        count <= 8
            && text.first_chunk().is_some_and(|word| u64::from_ne_bytes(*word) & 0x8080_8080_8080_8080 == 0)
    };
    if charset == Charset::SingleByte || is_short_ascii() {
        return text.get(count..);
    }
    let mut starts = (0..=text.len()).filter(|&i| text.get(i).is_none_or(|&byte| starts_character(byte)));
    starts.nth(count).map(|start| &text[start..])
}

/// Adds `parts` to the entry that the pool is building.
pub(crate) fn join<'a>(parts: impl Iterator<Item = &'a [u8]>, pool: &mut PoolBuilder) -> Result<()> {
    let start = pool.byte_len();
    let mut pacer = Pacer::default();
    for part in parts {
        check_length(pool.byte_len() - start + part.len())?;
        pacer.advance(8 + part.len());
        pool.extend(part);
    }
    Ok(())
}

fn concat(call: &mut Call) -> Result<Data> {
    if let Some(joined) = join_short(call, &call.args) {
        return joined;
    }
    call.strings(|row, pool| join([0, 1].into_iter().map(|arg| call.text(arg, row)), pool))
}

/// The strings of each row end to end, without the nulls, unless any is long. Short ones need no checks, and are copied
/// in whole words.
pub(super) fn join_short(call: &Call, parts: &[Column]) -> Option<Result<Data>> {
    const MAX_JOINED: usize = 512;
    let longest = parts.iter().map(|part| part.texts().pool.longest()).sum::<usize>();
    let rows = call.len();
    (longest <= MAX_JOINED && (1..=2 * TILE).contains(&rows)).then_some(())?;
    let spans = |part: &Column| {
        let Texts { codes, pool } = part.texts();
        let offsets = pool.offsets();
        let mut spans = simd::map(codes, |code| (offsets[code as usize], offsets[code as usize + 1]));
        if let Some(valid) = &part.valid {
            simd::update(&mut spans, valid, |span, valid| if valid != 0 { span } else { (0, 0) });
        }
        spans
    };
    let parts: Vec<_> = parts.iter().map(|part| (part.texts().pool.bytes(), spans(part))).collect();
    let size = |spans: &[(u32, u32)]| {
        spans.iter().map(|(start, end)| (end - start) as usize).sum::<usize>() * (rows / spans.len())
    };
    let mut bytes = Vec::with_capacity(parts.iter().map(|(_, spans)| size(spans)).sum::<usize>() + WORD);
    let mut offsets = Vec::with_capacity(rows + 1);
    offsets.push(0);
    for row in 0..rows {
        for (source, spans) in &parts {
            let (start, end) = at(spans, row);
            let (rest, len) = (&source[start as usize..], (end - start) as usize);
            let filled = bytes.len() + len;
            match rest.first_chunk::<WORD>() {
                Some(word) if len <= WORD => bytes.extend_from_slice(word),
                _ if len <= 2 => rest[..len].iter().for_each(|byte| bytes.push(*byte)),
                _ => bytes.extend_from_slice(&rest[..len]),
            }
            bytes.truncate(filled);
        }
        offsets.push(bytes.len() as u32);
    }
    Some(
        check_width(bytes.len())
            .map(|()| Data::Text(Arc::new(Pool::new(offsets.into(), bytes.into())).into())),
    )
}

fn substring(call: &mut Call) -> Result<Data> {
    let charset = call.options();
    let starts = &call.args[1].ints().values;
    let lengths = call.args.get(2).map(|lengths| &lengths.ints().values);
    if lengths.is_some_and(|lengths| (0..call.len()).any(|row| at(lengths, row) < 0 && call.is_valid(row))) {
        return Err(DataError::NegativeSubstring.into());
    }
    parts(call, |text, row| {
        let start = at(starts, row);
        let rest = skip(charset, text, (start - 1).max(0) as usize).unwrap_or_default();
        // Positions before the first character count against the length.
        let kept = lengths.map(|lengths| (at(lengths, row) + (start - 1).min(0)).max(0) as usize);
        &rest[..rest.len() - kept.and_then(|kept| skip(charset, rest, kept)).map_or(0, <[u8]>::len)]
    })
}

pub(super) fn characters(charset: Charset, text: &[u8]) -> usize {
    match charset {
        Charset::SingleByte => text.len(),
        Charset::Utf8 => text.iter().filter(|&&byte| starts_character(byte)).count(),
    }
}

fn length(charset: Charset, Texts { codes, pool }: &Texts) -> Data {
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
pub(super) fn split<'a>(text: &'a [u8], separator: &'a [u8]) -> impl Iterator<Item = &'a [u8]> {
    let mut rest = Some(text);
    std::iter::from_fn(move || {
        let text = rest?;
        let found = find(text, separator).filter(|_| !separator.is_empty());
        rest = found.map(|start| &text[start + separator.len()..]);
        Some(&text[..found.unwrap_or(text.len())])
    })
}

/// A function of all arguments, whose option is the database's charset.
fn in_charset(function: &Scalar, call: &dyn Invocation) -> Option<Binding> {
    Some(Binding::call(function.with(call.charset()?)))
}

/// Likewise, for one that searches.
fn searching(function: &Scalar, call: &dyn Invocation) -> Option<Binding> {
    Some(Binding::call(function.with(call.searchable_charset()?)))
}

/// What the least integer means here differs between minor releases.
fn bind_right(call: &dyn Invocation) -> Option<Binding> {
    (call.constant(1)? != Value::Int(i32::MIN.into())).then(|| in_charset(&RIGHT, call))?
}

fn flags(call: &Call, holds: impl Fn(usize) -> bool) -> Result<Data> {
    Ok(Data::Bool((0..call.len()).map(|row| u8::from(holds(row))).collect()))
}

/// A part of the first argument for each row.
fn parts(call: &Call, part: impl Fn(&[u8], usize) -> &[u8]) -> Result<Data> {
    let texts = call.args[0].texts();
    let rows = call.len();
    if texts.codes.len() < rows || rows > 2 * TILE || texts.pool.longest() > SHORT_TEXT {
        return call.strings(|row, pool| {
            pool.extend(part(call.text(0, row), row));
            Ok(())
        });
    }
    // Short strings need no checks, and are copied in whole words.
    let (source, mut bytes, mut offsets) =
        (texts.pool.bytes(), Vec::with_capacity(rows * WORD), vec![0; rows + 1]);
    for (row, end) in offsets[1..].iter_mut().enumerate() {
        let own = if call.is_valid(row) { part(texts.get(row), row) } else { b"" };
        let filled = bytes.len() + own.len();
        let start = own.as_ptr().addr().wrapping_sub(source.as_ptr().addr());
        match source.get(start..).and_then(<[u8]>::first_chunk::<WORD>) {
            Some(word) if own.len() <= WORD => bytes.extend_from_slice(word),
            _ => bytes.extend_from_slice(own),
        }
        bytes.truncate(filled);
        *end = filled as u32;
    }
    Ok(Data::Text(Arc::new(Pool::new(offsets.into(), bytes.into())).into()))
}

fn trim_start(text: &[u8]) -> &[u8] {
    &text[text.iter().take_while(|&&byte| byte == b' ').count()..]
}

/// Cuts a string `count` characters from its start, or from its end.
fn cut(charset: Charset, text: &[u8], count: i64, from_end: bool) -> (&[u8], &[u8]) {
    let before = if from_end { (characters(charset, text) as i64 - count.abs()).max(0) } else { count.abs() };
    text.split_at(text.len() - skip(charset, text, before as usize).map_or(0, <[u8]>::len))
}

/// Here and in `right`, a negative count is of the characters to drop from the other end.
fn left(call: &mut Call) -> Result<Data> {
    let charset = call.options();
    parts(call, |text, row| cut(charset, text, call.integer(1, row), call.integer(1, row) < 0).0)
}

fn right(call: &mut Call) -> Result<Data> {
    let charset = call.options();
    parts(call, |text, row| cut(charset, text, call.integer(1, row), call.integer(1, row) >= 0).1)
}

fn position(call: &mut Call) -> Result<Data> {
    let charset = call.options();
    let position = |row| {
        let text = call.text(0, row);
        find(text, call.text(1, row)).map_or(0, |at| characters(charset, &text[..at]) as i64 + 1)
    };
    Ok(Data::Int((0..call.len()).map(position).collect::<Vec<_>>().into()))
}

fn replace(call: &mut Call) -> Result<Data> {
    call.strings(|row, pool| {
        let replacement = call.text(2, row);
        join(split(call.text(0, row), call.text(1, row)).flat_map(|part| [replacement, part]).skip(1), pool)
    })
}

fn split_part(call: &mut Call) -> Result<Data> {
    if let (1, &[separator], &[field @ 1..=i64::MAX]) =
        (call.args[1].len(), call.text(1, 0), &*call.args[2].ints().values)
    {
        return parts(call, |text, _| {
            text.split(|byte| *byte == separator).nth(field as usize - 1).unwrap_or_default()
        });
    }
    call.strings(|row, pool| {
        let mut fields = split(call.text(0, row), call.text(1, row));
        let field = match call.integer(2, row) {
            0 => return Err(DataError::ZeroFieldPosition.into()),
            field @ 1.. => fields.nth(field as usize - 1),
            field => fields.collect::<Vec<_>>().into_iter().nth_back(!field as usize),
        };
        pool.extend(field.unwrap_or_default());
        Ok(())
    })
}

fn digits(call: &mut Call) -> Result<Data> {
    call.strings(|row, pool| {
        pool.extend(itoa::Buffer::new().format(call.integer(0, row)).as_bytes());
        Ok(())
    })
}
