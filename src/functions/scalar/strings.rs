//! String functions that pad, repeat, map or hash.

use md5::{Digest, Md5};
use offload_plan::{Charset, Result};
use offload_vector::Data;
use serde::{Deserialize, Serialize};

use super::binding::{Binding, Invocation, Signature};
use super::call::Absent::Unsure;
use super::call::Call;
use super::descriptor::{Kernel, Notation, STRING, STRUCTURE, Scalar, Spread, always, never};
use super::print::write_hex;
use super::text::{characters, skip, starts_character};

pub static FAMILY: &[&Scalar] = &[&MD5, &PAD, &REPEAT, &REVERSE, &TRANSLATE, &TRIM];

static MD5: Scalar = Scalar {
    notation: Notation::Call("md5"),
    signatures: &[Signature { functions: "md5(text) md5(bytea)", bind: |_| Some(Binding::call(MD5.func())) }],
    is_strict: true,
    can_fail: never,
    is_serial: never,
    shows_variants: false,
    cost: |_| 7.0 * STRUCTURE,
    spread: |_| Spread::Unknown,
    kernel: Kernel::Plain(|call| {
        call.written(|row, out| {
            write_hex(&Md5::digest(call.text(0, row)), out);
            Ok(())
        })
    }),
};

static PAD: Scalar = Scalar {
    notation: Notation::Custom(|site, args| {
        format!(
            "{}pad({})",
            if site.options::<(Charset, Ends)>().1 == Ends::Start { "l" } else { "r" },
            args.join(", ")
        )
    }),
    signatures: &[
        Signature {
            functions: "lpad(text,int4,text)",
            bind: |call| Some(Binding::partial(PAD.with((call.charset()?, Ends::Start)))),
        },
        Signature {
            functions: "rpad(text,int4,text)",
            bind: |call| Some(Binding::partial(PAD.with((call.charset()?, Ends::End)))),
        },
    ],
    is_strict: true,
    can_fail: always,
    is_serial: never,
    shows_variants: false,
    cost: |_| STRUCTURE,
    spread: |_| Spread::Unknown,
    kernel: Kernel::Plain(pad),
};

static REPEAT: Scalar = Scalar {
    notation: Notation::Call("repeat"),
    signatures: &[Signature { functions: "repeat", bind: |_| Some(Binding::partial(REPEAT.func())) }],
    is_strict: true,
    can_fail: always,
    is_serial: never,
    shows_variants: false,
    cost: |_| STRING,
    spread: |_| Spread::Unknown,
    kernel: Kernel::Plain(repeat),
};

static REVERSE: Scalar = Scalar {
    notation: Notation::Call("reverse"),
    signatures: &[Signature {
        functions: "reverse(text)",
        bind: |call| Some(Binding::call(REVERSE.with(call.charset()?))),
    }],
    is_strict: true,
    can_fail: never,
    is_serial: never,
    shows_variants: false,
    cost: |_| STRUCTURE,
    spread: |_| Spread::Unknown,
    kernel: Kernel::Plain(reverse),
};

/// With ASCII characters alone in its two lists.
static TRANSLATE: Scalar = Scalar {
    notation: Notation::Call("translate"),
    signatures: &[Signature { functions: "translate", bind: bind_translate }],
    is_strict: true,
    can_fail: never,
    is_serial: never,
    shows_variants: false,
    cost: |_| STRUCTURE,
    spread: |_| Spread::Unknown,
    kernel: Kernel::Plain(translate),
};

/// Of the ASCII characters in a list.
static TRIM: Scalar = Scalar {
    notation: Notation::Call("trim"),
    signatures: &[
        Signature { functions: "ltrim(text,text)", bind: |call| bind_trim(call, Ends::Start) },
        Signature { functions: "rtrim(text,text)", bind: |call| bind_trim(call, Ends::End) },
        Signature { functions: "btrim(text,text)", bind: |call| bind_trim(call, Ends::Both) },
    ],
    is_strict: true,
    can_fail: never,
    is_serial: never,
    shows_variants: false,
    cost: |_| STRING,
    spread: |_| Spread::Unknown,
    kernel: Kernel::Plain(trim),
};

/// PostgreSQL makes a longer result, since it knows its own limits.
const MAX_GROWTH: i64 = 1 << 16;

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
enum Ends {
    Start,
    End,
    Both,
}

fn each_character(charset: Charset, text: &[u8]) -> impl DoubleEndedIterator<Item = &[u8]> + Clone {
    text.chunk_by(move |_, next| charset == Charset::Utf8 && !starts_character(*next))
}

fn pad(call: &mut Call) -> Result<Data> {
    let (charset, end): (Charset, Ends) = call.options();
    call.written(|row, out| {
        let wanted =
            Some(call.integer(1, row).max(0)).filter(|wanted| *wanted <= MAX_GROWTH).ok_or(Unsure)? as usize;
        let text = call.text(0, row);
        let kept = &text[..text.len() - skip(charset, text, wanted).map_or(0, <[u8]>::len)];
        out.extend(if end == Ends::End { kept } else { b"" });
        let filling =
            each_character(charset, call.text(2, row)).cycle().take(wanted - characters(charset, kept));
        filling.for_each(|character| out.extend(character));
        out.extend(if end == Ends::Start { kept } else { b"" });
        Ok(())
    })
}

fn repeat(call: &mut Call) -> Result<Data> {
    call.written(|row, out| {
        let text = call.text(0, row);
        let count = Some(call.integer(1, row))
            .filter(|count| count * text.len().max(1) as i64 <= MAX_GROWTH)
            .ok_or(Unsure)?;
        (0..count).for_each(|_| out.extend(text));
        Ok(())
    })
}

fn reverse(call: &mut Call) -> Result<Data> {
    let charset = call.options();
    call.written(|row, out| {
        each_character(charset, call.text(0, row)).rev().for_each(|character| out.extend(character));
        Ok(())
    })
}

/// In no encoding of a server is an ASCII byte a part of another character.
fn ascii_list(call: &dyn Invocation, position: usize) -> Option<Vec<u8>> {
    call.constant_bytes(position).filter(|list| list.is_ascii())
}

/// The option has what becomes of each byte.
fn bind_translate(call: &dyn Invocation) -> Option<Binding> {
    let (from, to) = ascii_list(call, 1).zip(ascii_list(call, 2))?;
    let image =
        |byte: u8| from.iter().position(|own| *own == byte).map_or(Some(byte), |at| to.get(at).copied());
    Some(Binding::of(0, TRANSLATE.with((0..=u8::MAX).map(image).collect::<Vec<_>>())))
}

fn translate(call: &mut Call) -> Result<Data> {
    let images: Vec<Option<u8>> = call.options();
    call.written(|row, out| {
        out.extend(call.text(0, row).iter().filter_map(|byte| images[usize::from(*byte)]));
        Ok(())
    })
}

fn bind_trim(call: &dyn Invocation, ends: Ends) -> Option<Binding> {
    ascii_list(call, 1).map(|_| Binding::call(TRIM.with(ends)))
}

fn trim(call: &mut Call) -> Result<Data> {
    let ends: Ends = call.options();
    call.written(|row, out| {
        let text = call.text(0, row);
        let is_listed = |byte: &&u8| call.text(1, row).contains(byte);
        let text = &text[if ends == Ends::End { 0 } else { text.iter().take_while(is_listed).count() }..];
        let dropped = if ends == Ends::Start { 0 } else { text.iter().rev().take_while(is_listed).count() };
        out.extend(&text[..text.len() - dropped]);
        Ok(())
    })
}
