//! Functions of regular expressions, for the patterns that `pattern.rs` can translate.

use offload_plan::interrupt;
use regex::bytes::{CaptureLocations, Regex};
use serde::{Deserialize, Serialize};

use super::binding::{Binding, Invocation, Signature};
use super::call::Absent::{Null, Unsure};
use super::call::{Answer, Call};
use super::descriptor::{CallSite, Compute, Kernel, Notation, STRING, STRUCTURE, Scalar, Spread, never};
use super::known_texts::KnownTexts;
use super::pattern::{Scope, for_extraction, is_plain, translate};
use super::short_match::{Groups, ShortMatcher};
use offload_vector::values::array::{ArrayWriter, Element};

pub static FAMILY: &[&Scalar] = &[&MATCHES, &EXTRACT];

static MATCHES: Scalar = Scalar {
    notation: Notation::Call("regex"),
    signatures: &[
        Signature { functions: "textregexeq bpcharregexeq", bind: |call| bind_match(call, false, false) },
        Signature { functions: "textregexne bpcharregexne", bind: |call| bind_match(call, false, true) },
        Signature { functions: "texticregexeq bpcharicregexeq", bind: |call| bind_match(call, true, false) },
        Signature { functions: "texticregexne bpcharicregexne", bind: |call| bind_match(call, true, true) },
    ],
    is_strict: true,
    can_fail: never,
    is_serial: never,
    shows_variants: false,
    cost: |_| STRING,
    spread: |_| Spread::Unknown,
    kernel: Kernel::Prepared(prepare_match),
};

static EXTRACT: Scalar = Scalar {
    notation: Notation::Call("regex_extract"),
    signatures: &[
        Signature {
            functions: "substring(text,text)",
            bind: |call| bind_extract(call, false, Wanted::FirstGroup),
        },
        Signature {
            functions: "regexp_match(text,text)",
            bind: |call| bind_extract(call, false, Wanted::Groups),
        },
        Signature {
            functions: "regexp_replace(text,text,text) regexp_replace(text,text,text,text)",
            bind: bind_replace,
        },
    ],
    is_strict: true,
    can_fail: never,
    is_serial: never,
    shows_variants: false,
    cost: |_| 8.0 * STRUCTURE,
    spread: |_| Spread::Unknown,
    kernel: Kernel::Prepared(prepare_extract),
};

#[derive(Clone, Serialize, Deserialize)]
enum Wanted {
    FirstGroup,
    Groups,
    Replaced { with: Vec<u8>, is_global: bool },
}

/// The options are the pattern, whether it is only for plain text, and whether a match is a failure.
fn bind_match(call: &dyn Invocation, ignores_case: bool, is_negated: bool) -> Option<Binding> {
    let pattern = call.constant_bytes(1)?;
    let charset = call.searchable_charset()?;
    if let Some(general) = translate(&pattern, Scope::All(charset)).filter(|_| !ignores_case) {
        return Some(Binding::of(0, MATCHES.with((general, false, is_negated))));
    }
    let plain = translate(&pattern, Scope::Plain { ignores_case }).filter(|_| call.cases_ascii_plainly())?;
    Some(Binding::partial(MATCHES.with((plain, true, is_negated))))
}

fn compiled(pattern: &str) -> Regex {
    Regex::new(pattern).expect("it compiled when it was translated")
}

fn prepare_match(site: &CallSite) -> Box<dyn Compute> {
    let (pattern, needs_plain, is_negated): (String, bool, bool) = site.options();
    let regex = compiled(&pattern);
    Box::new(move |call: &mut Call| {
        call.answers(|row| {
            interrupt::check();
            let text = Some(call.text(0, row)).filter(|text| !needs_plain || is_plain(text)).ok_or(Unsure)?;
            Ok(regex.is_match(text) != is_negated)
        })
    })
}

fn bind_extract(call: &dyn Invocation, ignores_case: bool, wanted: Wanted) -> Option<Binding> {
    (call.searchable_charset().is_some() && call.cases_ascii_plainly()).then_some(())?;
    let (pattern, may_be_empty) = for_extraction(&call.constant_bytes(1)?, ignores_case)?;
    // The two go on differently after an empty match.
    let is_repeated = matches!(wanted, Wanted::Replaced { is_global: true, .. });
    (!(is_repeated && may_be_empty)).then(|| Binding::partial(EXTRACT.with((pattern, wanted))))
}

fn bind_replace(call: &dyn Invocation) -> Option<Binding> {
    let flags = if call.count() > 3 { call.constant_bytes(3)? } else { Vec::new() };
    flags.iter().all(|flag| b"gi".contains(flag)).then_some(())?;
    let wanted = Wanted::Replaced { with: call.constant_bytes(2)?, is_global: flags.contains(&b'g') };
    bind_extract(call, flags.contains(&b'i'), wanted)
}

/// A pattern, and the groups of its last match.
#[derive(Clone)]
struct Extractor {
    regex: Regex,
    locations: CaptureLocations,
    short: Option<ShortMatcher>,
    groups: Groups,
}

impl Extractor {
    fn new(pattern: &str) -> Self {
        let regex = compiled(pattern);
        let groups = vec![[None; 2]; regex.captures_len()];
        Self { locations: regex.capture_locations(), short: ShortMatcher::new(pattern), groups, regex }
    }

    /// The start and the end of the first match from `first` on.
    fn find(&mut self, text: &[u8], first: usize) -> Option<(usize, usize)> {
        match self.short.as_ref().and_then(|short| short.find(text, first, &mut self.groups)) {
            Some(is_found) => is_found.then_some(())?,
            None => {
                self.regex.captures_read_at(&mut self.locations, text, first)?;
                for (number, group) in self.groups.iter_mut().enumerate() {
                    *group = self.locations.get(number).unzip().into();
                }
            }
        }
        self.groups[0][0].zip(self.groups[0][1])
    }
}

fn group<'a>(groups: &Groups, number: usize, text: &'a [u8]) -> &'a [u8] {
    if let Some(&[Some(start), Some(end)]) = groups.get(number) { &text[start..end] } else { b"" }
}

fn write_replacement(mut with: &[u8], groups: &Groups, text: &[u8], out: &mut Vec<u8>) {
    while !with.is_empty() {
        let (part, len) = match with {
            [b'\\', number @ b'1'..=b'9', ..] => (group(groups, usize::from(number - b'0'), text), 2),
            [b'\\', b'&', ..] => (group(groups, 0, text), 2),
            [b'\\', b'\\', ..] => (&with[..1], 2),
            _ => (&with[..1], 1),
        };
        out.extend(part);
        with = &with[len..];
    }
}

/// Beyond this, PostgreSQL does the replacing, and refuses a result that is too long.
const MAX_REPLACED_BYTES: usize = 1 << 24;

fn extract(extractor: &mut Extractor, wanted: &Wanted, text: &[u8], out: &mut Vec<u8>) -> Answer<()> {
    let numbers = usize::from(extractor.groups.len() > 1)..extractor.groups.len();
    match wanted {
        Wanted::FirstGroup => {
            extractor.find(text, 0).ok_or(Null)?;
            out.extend(group(&extractor.groups, numbers.start, text));
        }
        Wanted::Groups => {
            extractor.find(text, 0).ok_or(Null)?;
            let mut writer = ArrayWriter::new(Element::TEXT);
            numbers.for_each(|number| writer.push(Some(group(&extractor.groups, number, text))));
            writer.finish(out);
        }
        Wanted::Replaced { with, is_global } => {
            let mut done = 0;
            while let Some((start, end)) = extractor.find(text, done) {
                interrupt::check();
                out.extend(&text[done..start]);
                write_replacement(with, &extractor.groups, text, out);
                done = Some(end).filter(|_| out.len() < MAX_REPLACED_BYTES).ok_or(Unsure)?;
                if !is_global {
                    break;
                }
            }
            out.extend(&text[done..]);
        }
    }
    Ok(())
}

fn prepare_extract(site: &CallSite) -> Box<dyn Compute> {
    let (pattern, wanted): (String, Wanted) = site.options();
    let mut extractor = Extractor::new(&pattern);
    let mut known = KnownTexts::default();
    Box::new(move |call: &mut Call| {
        call.written(|row, out| {
            let text = call.text(0, row);
            known.write(text, out, |out| {
                is_plain(text).then_some(()).ok_or(Unsure)?;
                extract(&mut extractor, &wanted, text, out)
            })
        })
    })
}
