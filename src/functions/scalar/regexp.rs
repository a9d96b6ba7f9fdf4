//! The regular expressions that mean the same to PostgreSQL and to the regex crate.
//!
//! These are literals, `.`, anchors, groups, alternation, quantifiers and brackets of plain characters and
//! ranges. Both take a range by code point, and only whether there is a match is asked. Whatever depends on
//! the locale, such as `\w` or ignoring case, is left to PostgreSQL.

use std::iter::Peekable;
use std::str::Chars;

use offload_plan::Charset;
use offload_vector::Data;
use regex::bytes::Regex;

use super::binding::{Binding, Invocation, Signature};
use super::call::Call;
use super::descriptor::{CallSite, Compute, Kernel, Notation, STRING, Scalar, Spread, never};

pub static FAMILY: &[&Scalar] = &[&MATCHES];

static MATCHES: Scalar = Scalar {
    notation: Notation::Call("regex"),
    signatures: &[
        Signature { functions: "textregexeq bpcharregexeq", bind },
        Signature { functions: "textregexne bpcharregexne", bind: |call| bind(call).map(Binding::negated) },
    ],
    is_strict: true,
    can_fail: never,
    is_serial: never,
    cost: |_| STRING,
    spread: |_| Spread::Unknown,
    kernel: Kernel::Prepared(prepare),
};

/// PostgreSQL refuses larger counts, and may refuse a longer pattern as too complex.
const MAX_REPEATS: u32 = 255;
const MAX_PATTERN_BYTES: usize = 200;

fn literal(c: char) -> String {
    if c.is_ascii() { format!("\\x{:02x}", u32::from(c)) } else { c.into() }
}

fn bracket(chars: &mut Peekable<Chars>) -> Option<String> {
    let negation = chars.next_if_eq(&'^').map_or("", |_| "^");
    let mut inside = Vec::new();
    while let Some(c) = Some(chars.next()?).filter(|c| *c != ']') {
        inside.push(Some(c).filter(|c| !matches!(c, '[' | '\\'))?);
    }
    let mut members = String::new();
    let mut rest = inside.as_slice();
    loop {
        rest = match rest {
            [] => return (!members.is_empty()).then(|| format!("[{negation}{members}]")),
            [low, '-', high, rest @ ..] => {
                (low <= high && *low != '-' && *high != '-').then_some(())?;
                members += &format!("{}-{}", literal(*low), literal(*high));
                rest
            }
            ['-', _, ..] if !members.is_empty() => return None,
            [single, rest @ ..] => {
                members += &literal(*single);
                rest
            }
        };
    }
}

fn repeats(chars: &mut Peekable<Chars>) -> Option<String> {
    let inside: String = std::iter::from_fn(|| chars.next_if(|c| c.is_ascii_digit() || *c == ',')).collect();
    chars.next_if_eq(&'}')?;
    let (least, most) = inside.split_once(',').unwrap_or((&inside, &inside));
    let (least, most): (u32, u32) =
        (least.parse().ok()?, if most.is_empty() { MAX_REPEATS } else { most.parse().ok()? });
    (least <= most && most <= MAX_REPEATS).then(|| format!("{{{inside}}}"))
}

fn translate(pattern: &[u8], charset: Charset) -> Option<String> {
    let is_plain = pattern.len() <= MAX_PATTERN_BYTES && (charset == Charset::Utf8 || pattern.is_ascii());
    let mut chars = str::from_utf8(pattern).ok().filter(|_| is_plain)?.chars().peekable();
    let mut out = String::from(if charset == Charset::Utf8 { "(?s)" } else { "(?s-u)" });
    let mut follows_atom = false;
    while let Some(c) = chars.next() {
        out += &match c {
            '*' | '+' | '?' | '{' => {
                follows_atom.then_some(())?;
                let quantifier = if c == '{' { repeats(&mut chars)? } else { c.into() };
                // Preferring a short match changes nothing about whether there is one.
                chars.next_if_eq(&'?');
                quantifier
            }
            '(' if chars.next_if_eq(&'?').is_some() => chars.next_if_eq(&':').map(|_| "(?:".into())?,
            '(' => "(?:".into(),
            ')' | '|' | '^' | '$' | '.' => c.into(),
            '[' => bracket(&mut chars)?,
            '\\' => literal(chars.next().filter(char::is_ascii_punctuation)?),
            _ => literal(c),
        };
        follows_atom = !"*+?{(|^$".contains(c);
    }
    // It may be too large for the regex crate.
    Regex::new(&out).is_ok().then_some(out)
}

fn bind(call: &dyn Invocation) -> Option<Binding> {
    Some(Binding::of(0, MATCHES.with(translate(&call.constant_bytes(1)?, call.searchable_charset()?)?)))
}

fn prepare(site: &CallSite) -> Box<dyn Compute> {
    let regex = Regex::new(&site.options::<String>()).expect("it compiled when it was translated");
    Box::new(move |call: &mut Call| {
        let texts = call.args[0].texts();
        let matches = |row| call.env.check().map(|()| u8::from(regex.is_match(texts.get(row))));
        Ok(Data::Bool(call.each(0, matches)?.into()))
    })
}
