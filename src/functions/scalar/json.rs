//! Extraction from plain json, which is text that PostgreSQL has found valid.
//!
//! A document with a Unicode escape is left to PostgreSQL, which may refuse it. So is a key that is repeated or escaped.

use offload_plan::Form;
use offload_plan::{Result, Type};
use offload_vector::Data;

use super::binding::{Binding, Invocation, Signature};
use super::call::Absent::{Null, Unsure};
use super::call::{Answer, Call};
use super::descriptor::{Kernel, Notation, STRUCTURE, Scalar, Spread, always, never};
use super::jsonb::{Path, index_of, path};

pub static FAMILY: &[&Scalar] = &[&GET];

static GET: Scalar = Scalar {
    notation: Notation::Custom(|site, args| {
        format!("({} {} {})", args[0], site.options::<Options>().0.arrow(), args[1])
    }),
    signatures: &[
        Signature {
            functions: "json_object_field json_array_element",
            bind: |call| bind(call, Form::Document, None),
        },
        Signature {
            functions: "json_object_field_text json_array_element_text",
            bind: |call| bind(call, Form::Text, None),
        },
        Signature {
            functions: "json_extract_path",
            bind: |call| bind(call, Form::Document, Some(path(call)?)),
        },
        Signature {
            functions: "json_extract_path_text",
            bind: |call| bind(call, Form::Text, Some(path(call)?)),
        },
    ],
    is_strict: true,
    can_fail: always,
    is_serial: never,
    shows_variants: false,
    cost: |_| 5.0 * STRUCTURE,
    spread: |_| Spread::Unknown,
    kernel: Kernel::Plain(get),
};

/// Without a path, the second argument is a key or an index.
type Options = (Form, Option<Path>);

fn bind(call: &dyn Invocation, form: Form, path: Option<Path>) -> Option<Binding> {
    call.charset().map(|_| Binding::partial(GET.with((form, path))))
}

/// Of the string that `text` starts with, quotes included.
fn string_len(text: &[u8]) -> usize {
    let mut at = 1;
    while text[at] != b'"' {
        at += 1 + usize::from(text[at] == b'\\');
    }
    at + 1
}

fn value_len(text: &[u8]) -> usize {
    if !matches!(text[0], b'"' | b'{' | b'[') {
        return text.iter().take_while(|byte| !b",]} \t\n\r".contains(byte)).count();
    }
    let mut at = 0;
    let mut depth = 0;
    loop {
        match text[at] {
            b'"' => at += string_len(&text[at..]) - 1,
            b'{' | b'[' => depth += 1,
            b'}' | b']' => depth -= 1,
            _ => {}
        }
        at += 1;
        if depth == 0 {
            return at;
        }
    }
}

/// The elements of an array, or the keys and values of an object in turn.
fn items(container: &[u8]) -> impl Iterator<Item = &[u8]> {
    let mut rest = container;
    std::iter::from_fn(move || {
        // An opening bracket, a comma or a colon comes first.
        let next = Some(rest).filter(|rest| rest.len() > 1)?[1..].trim_ascii_start();
        (next.len() > 1).then_some(())?;
        let (item, after) = next.split_at(value_len(next));
        rest = after.trim_ascii_start();
        Some(item)
    })
}

fn step<'a>(value: &'a [u8], key: Option<&[u8]>, index: Option<i64>) -> Answer<&'a [u8]> {
    match (value.first(), key, index) {
        (Some(b'{'), Some(wanted), _) => {
            let mut found = None;
            let mut items = items(value);
            while let Some((key, value)) = items.next().zip(items.next()) {
                if key.contains(&b'\\')
                    || (key[1..key.len() - 1] == *wanted && found.replace(value).is_some())
                {
                    return Err(Unsure);
                }
            }
            found.ok_or(Null)
        }
        (Some(b'['), _, Some(index @ 0..)) => items(value).nth(index as usize).ok_or(Null),
        (Some(b'['), _, Some(_)) => Err(Unsure),
        _ => Err(Null),
    }
}

fn write_unquoted(string: &[u8], out: &mut Vec<u8>) {
    let mut bytes = string[1..string.len() - 1].iter().copied();
    while let Some(byte) = bytes.next() {
        out.push(match (byte == b'\\').then(|| bytes.next()).flatten() {
            Some(b'b') => 8,
            Some(b'f') => 12,
            Some(b'n') => b'\n',
            Some(b'r') => b'\r',
            Some(b't') => b'\t',
            escaped => escaped.unwrap_or(byte),
        });
    }
}

fn get(call: &mut Call) -> Result<Data> {
    let (form, path): Options = call.options();
    let escape = memchr::memmem::Finder::new(br"\u");
    call.written(|row, out| {
        let document =
            Some(call.text(0, row).trim_ascii()).filter(|text| escape.find(text).is_none()).ok_or(Unsure)?;
        let found = match &path {
            Some(path) => {
                path.iter().try_fold(document, |value, key| step(value, Some(key), index_of(key)))?
            }
            None if call.types[1] == Type::Text => step(document, Some(call.text(1, row)), None)?,
            None => step(document, None, Some(call.integer(1, row)))?,
        };
        match (form, found) {
            (Form::Text, b"null") => return Err(Null),
            (Form::Text, [b'"', ..]) => write_unquoted(found, out),
            _ => out.extend(found),
        }
        Ok(())
    })
}
