//! The regular expressions that mean the same to PostgreSQL and to the regex crate.
//!
//! These are literals, `.`, anchors, groups, alternation, quantifiers and brackets of plain characters and ranges. Both
//! take a range by code point. Classes such as `\w`, and ignoring case, depend on the locale, and are the same only for
//! plain text.
//!
//! PostgreSQL prefers the longest match and the crate the first. They find the same one, with the same groups, if each
//! character decides which part of the pattern takes it.

use std::iter::Peekable;
use std::str::Chars;

use offload_plan::Charset;
use regex::bytes::Regex;
use regex_syntax::ParserBuilder;
use regex_syntax::hir::{Class, Hir, HirKind, Look};

/// PostgreSQL refuses larger counts, and may refuse a longer pattern as too complex.
const MAX_REPEATS: u32 = 255;
const MAX_PATTERN_BYTES: usize = 200;

/// The strings for which a translation is right.
#[derive(Clone, Copy)]
pub enum Scope {
    All(Charset),
    /// Those that pass `is_plain`.
    Plain {
        ignores_case: bool,
    },
}

/// As members of a bracket.
fn class(name: &str, scope: Scope) -> Option<&'static str> {
    let Scope::Plain { ignores_case } = scope else { return None };
    Some(match name {
        "d" | "digit" => "0-9",
        "s" | "space" => r"\x20\t\n\r",
        "w" => "0-9A-Za-z_",
        "alpha" => "A-Za-z",
        "alnum" => "0-9A-Za-z",
        "upper" if !ignores_case => "A-Z",
        "lower" if !ignores_case => "a-z",
        _ => return None,
    })
}

fn literal(c: char) -> String {
    if c.is_ascii() { format!("\\x{:02x}", u32::from(c)) } else { c.into() }
}

fn bracket(chars: &mut Peekable<Chars>, scope: Scope) -> Option<String> {
    let negation = chars.next_if_eq(&'^').map_or("", |_| "^");
    let mut inside = Vec::new();
    let mut classes = String::new();
    while let Some(c) = Some(chars.next()?).filter(|c| *c != ']') {
        let name: String = match c {
            '\\' => chars.next_if(|c| "dsw".contains(*c))?.into(),
            '[' => {
                chars.next_if_eq(&':')?;
                let name = std::iter::from_fn(|| chars.next_if(char::is_ascii_lowercase)).collect();
                chars.next_if_eq(&':').and(chars.next_if_eq(&']'))?;
                Some(name).filter(|name: &String| name.len() > 1)?
            }
            _ => {
                inside.push(c);
                continue;
            }
        };
        // A class cannot be an end of a range.
        let mut ahead = chars.clone();
        let starts_range = ahead.next() == Some('-') && ahead.next() != Some(']');
        (inside.last() != Some(&'-') && !starts_range).then_some(())?;
        classes += class(&name, scope)?;
    }
    let mut members = classes;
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

pub fn translate(pattern: &[u8], scope: Scope) -> Option<String> {
    let (flags, is_known) = match scope {
        Scope::All(Charset::Utf8) => ("(?s)", true),
        Scope::All(Charset::SingleByte) | Scope::Plain { ignores_case: false } => {
            ("(?s-u)", pattern.is_ascii())
        }
        Scope::Plain { ignores_case: true } => ("(?is-u)", pattern.is_ascii()),
    };
    let mut chars = str::from_utf8(pattern)
        .ok()
        .filter(|_| is_known && pattern.len() <= MAX_PATTERN_BYTES)?
        .chars()
        .peekable();
    let mut out = String::from(flags);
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
            '(' | ')' | '|' | '^' | '$' | '.' => c.into(),
            '[' => bracket(&mut chars, scope)?,
            '\\' if let Some(name) = chars.next_if(char::is_ascii_alphabetic) => {
                let negation = if name.is_ascii_uppercase() { "^" } else { "" };
                format!("[{negation}{}]", class(&name.to_ascii_lowercase().to_string(), scope)?)
            }
            '\\' => literal(chars.next().filter(char::is_ascii_punctuation)?),
            _ => literal(c),
        };
        follows_atom = !"*+?{(|^$".contains(c);
    }
    // It may be too large for the regex crate.
    Regex::new(&out).is_ok().then_some(out)
}

/// ASCII without the control characters on which locales differ.
#[inline]
pub fn is_plain(text: &[u8]) -> bool {
    text.iter().fold(true, |is_plain, byte| is_plain & matches!(byte, b' '..=b'~' | b'\t' | b'\n' | b'\r'))
}

/// The ASCII characters that a match can start with, and whether it can be empty.
fn first(pattern: &Hir) -> (u128, bool) {
    let bit = |byte: u8| 1u128.checked_shl(byte.into()).unwrap_or(0);
    match pattern.kind() {
        HirKind::Empty | HirKind::Look(_) => (0, true),
        HirKind::Literal(literal) => (bit(literal.0[0]), false),
        HirKind::Class(Class::Bytes(class)) => {
            (class.iter().flat_map(|range| range.start()..=range.end()).map(bit).sum(), false)
        }
        HirKind::Class(Class::Unicode(class)) => {
            let has = |byte: &u8| {
                class.iter().any(|range| (range.start()..=range.end()).contains(&char::from(*byte)))
            };
            ((0..128).filter(has).map(bit).sum(), false)
        }
        HirKind::Capture(group) => first(&group.sub),
        HirKind::Repetition(repeated) => {
            let (starts, may_be_empty) = first(&repeated.sub);
            (starts, may_be_empty || repeated.min == 0)
        }
        HirKind::Concat(parts) => parts
            .iter()
            .map(first)
            .fold((0, true), |all, own| if all.1 { (all.0 | own.0, own.1) } else { all }),
        HirKind::Alternation(arms) => {
            arms.iter().map(first).fold((0, false), |all, own| (all.0 | own.0, all.1 | own.1))
        }
    }
}

/// Whether the next character always decides how to go on. `follows` are those that can come after the pattern.
fn is_unambiguous(pattern: &Hir, mut follows: u128) -> bool {
    let is_simple = |part: &Hir| !first(part).1 && part.properties().explicit_captures_len() == 0;
    match pattern.kind() {
        HirKind::Empty | HirKind::Look(_) | HirKind::Literal(_) | HirKind::Class(_) => true,
        HirKind::Capture(group) => is_unambiguous(&group.sub, follows),
        HirKind::Repetition(repeated) => {
            let (starts, _) = first(&repeated.sub);
            let is_fixed = repeated.max == Some(repeated.min);
            let again = if repeated.max == Some(1) { 0 } else { starts };
            is_simple(&repeated.sub)
                && (is_fixed || starts & follows == 0)
                && is_unambiguous(&repeated.sub, follows | again)
        }
        HirKind::Concat(parts) => parts.iter().rev().all(|part| {
            let (starts, may_be_empty) = first(part);
            let next = starts | if may_be_empty { follows } else { 0 };
            is_unambiguous(part, std::mem::replace(&mut follows, next))
        }),
        HirKind::Alternation(arms) => {
            let are_apart = arms.iter().map(|arm| first(arm).0.count_ones()).sum::<u32>()
                == first(pattern).0.count_ones();
            are_apart && arms.iter().all(|arm| is_simple(arm) && is_unambiguous(arm, follows))
        }
    }
}

/// Whether backtracking meets the matches of some parts from the longest to the shortest.
fn tries_longest_first(parts: &[Hir]) -> bool {
    let is_fixed = |part: &Hir| part.properties().minimum_len() == part.properties().maximum_len();
    let whole = Hir::concat(parts.to_vec());
    let mut varying = parts.iter().filter(|part| !is_fixed(part)).map(Hir::kind);
    whole.properties().explicit_captures_len() == 0
        && (is_unambiguous(&whole, 0)
            || matches!((varying.next(), varying.next()), (Some(HirKind::Repetition(only)), None) if is_fixed(&only.sub)))
}

/// Whether the match ends with the text, and is a row of groups and of stretches between them that each try their longest
/// match first. PostgreSQL too gives each of those as much as the later ones can spare.
fn is_divided_alike(pattern: &[u8], tree: &Hir) -> bool {
    // PostgreSQL takes a group that only holds groups together as one piece, and the tree no longer shows it.
    let hides_groups = |at: usize| {
        pattern[at..].strip_prefix(b"(?:").is_some_and(|rest| {
            let inside = rest.split(|byte| *byte == b')').next().unwrap_or_default();
            inside.contains(&b'(') || inside.contains(&b'[') || inside.ends_with(b"\\")
        })
    };
    let HirKind::Concat(parts) = tree.kind() else { return false };
    let is_group = |part: &Hir| matches!(part.kind(), HirKind::Capture(_));
    let is_piece_alike = |piece: &[Hir]| match piece[0].kind() {
        HirKind::Capture(group) => match group.sub.kind() {
            HirKind::Concat(parts) => tries_longest_first(parts),
            _ => tries_longest_first(std::slice::from_ref(&group.sub)),
        },
        _ => tries_longest_first(piece),
    };
    parts.last().is_some_and(|last| *last.kind() == HirKind::Look(Look::End))
        && !(0..pattern.len()).any(hides_groups)
        && parts.chunk_by(|a, b| !is_group(a) && !is_group(b)).all(is_piece_alike)
}

/// For plain text. Also tells whether a match can be empty.
pub fn for_extraction(pattern: &[u8], ignores_case: bool) -> Option<(String, bool)> {
    let translated = translate(pattern, Scope::Plain { ignores_case })?;
    // A quantifier that prefers a short match changes the preference of the whole pattern in PostgreSQL.
    let is_lazy = |pair: &[u8]| matches!(pair, [b'*' | b'+' | b'?' | b'}', b'?']);
    let tree = ParserBuilder::new().utf8(false).build().parse(&translated).ok()?;
    let is_greedy = !pattern.windows(2).any(is_lazy) && !pattern.windows(2).any(|pair| pair == b"{0");
    (is_greedy && (is_unambiguous(&tree, 0) || is_divided_alike(pattern, &tree)))
        .then(|| (translated, first(&tree).1))
}
