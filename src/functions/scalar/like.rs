//! LIKE.
//!
//! A pattern is a list of segments separated by `%`. The first is anchored at the start and the last
//! at the end. Each one between takes its leftmost match, which never rules out a match of the rest.

use std::sync::Arc;

use memchr::memmem::Finder;
use offload_plan::{Charset, DataError, Expr, Func, Result, Value};
use offload_vector::{Automaton, Data, Texts};

use super::binding::{Binding, Invocation, Signature};
use super::call::Call;
use super::descriptor::{CallSite, Compute, Kernel, Notation, STRING, Scalar, Spread, never};
use super::text::skip;

pub static FAMILY: &[&Scalar] = &[&LIKE];

static LIKE: Scalar = Scalar {
    notation: Notation::Infix("LIKE"),
    signatures: &[
        Signature { functions: "textlike bpcharlike like(text,text)", bind },
        Signature {
            functions: "textnlike bpcharnlike notlike(text,text)",
            bind: |call| bind(call).map(Binding::negated),
        },
    ],
    is_strict: true,
    can_fail: |site| !matches!(site.last_constant(), Some(Value::Text(pattern)) if !pattern.ends_with(b"\\")),
    is_serial: never,
    shows_variants: false,
    cost: |_| STRING,
    spread: |_| Spread::HoldsFor(0.1),
    kernel: Kernel::Prepared(prepare),
};

/// Literal pieces, each after some count of `_`.
#[derive(Default)]
struct Segment(Vec<(usize, Vec<u8>)>);

struct Pattern {
    charset: Charset,
    segments: Vec<Segment>,
    /// For each segment that begins with a literal, a searcher for it.
    finders: Vec<Option<Finder<'static>>>,
    /// Whether it ends in an escape. It then matches nothing, and the segments stand for the texts on which
    /// PostgreSQL gets as far as that escape, and raises an error.
    is_dangling: bool,
}

impl Segment {
    /// What follows a match at the start of `text`.
    #[inline]
    fn strip<'a>(&self, charset: Charset, text: &'a [u8]) -> Option<&'a [u8]> {
        self.0.iter().try_fold(text, |text, (any, literal)| {
            if *any > 0 { skip(charset, text, *any)? } else { text }.strip_prefix(literal.as_slice())
        })
    }

    /// The count of `_`, if it has nothing else.
    fn only_wildcards(&self) -> Option<usize> {
        self.0.iter().map(|(any, literal)| literal.is_empty().then_some(any)).sum()
    }

    fn as_literal(&self) -> Option<&[u8]> {
        match self.0.as_slice() {
            [] => Some(b""),
            [(0, literal)] => Some(literal),
            _ => None,
        }
    }
}

impl Pattern {
    fn parse(charset: Charset, pattern: &[u8]) -> Self {
        let mut is_dangling = false;
        let mut segments = vec![Segment::default()];
        let mut bytes = pattern.iter().copied();
        while let Some(byte) = bytes.next() {
            let pieces = &mut segments.last_mut().expect("there is a segment").0;
            match (byte, pieces.last_mut()) {
                (b'%', _) => segments.push(Segment::default()),
                (b'_', Some((any, literal))) if literal.is_empty() => *any += 1,
                (b'_', _) => pieces.push((1, Vec::new())),
                (_, last) => {
                    let Some(byte) = (if byte == b'\\' { bytes.next() } else { Some(byte) }) else {
                        is_dangling = true;
                        break;
                    };
                    match last {
                        Some((_, literal)) => literal.push(byte),
                        None => pieces.push((0, vec![byte])),
                    }
                }
            }
        }
        if is_dangling {
            // The escape is looked at once a character is left, or right after a run of wildcards that has a `%`.
            let mut skipped = 0;
            while let Some(count) = segments[1..].last().and_then(Segment::only_wildcards) {
                skipped += count;
                segments.pop();
            }
            segments.last_mut().expect("there is a segment").0.push((skipped.max(1), Vec::new()));
            segments.push(Segment::default());
        }
        let finder = |segment: &Segment| match segment.0.first() {
            Some((0, literal)) => Some(Finder::new(literal).into_owned()),
            _ => None,
        };
        Self { charset, finders: segments.iter().map(finder).collect(), segments, is_dangling }
    }

    /// What follows the leftmost match of a segment; the last one must end where `text` does.
    fn search<'a>(&self, index: usize, mut text: &'a [u8]) -> Option<&'a [u8]> {
        let segment = &self.segments[index];
        let last = index + 1 == self.segments.len();
        match (segment.as_literal(), &self.finders[index]) {
            (Some(literal), _) if last => return text.ends_with(literal).then_some(b""),
            (Some(literal), Some(finder)) => return Some(&text[finder.find(text)? + literal.len()..]),
            _ => {}
        }
        loop {
            if let Some(finder) = &self.finders[index] {
                text = &text[finder.find(text)?..];
            }
            match segment.strip(self.charset, text) {
                Some(rest) if !last || rest.is_empty() => return Some(rest),
                _ => text = skip(self.charset, text, 1)?,
            }
        }
    }

    fn matches(&self, text: &[u8]) -> bool {
        let rest = self.segments[0].strip(self.charset, text);
        rest.and_then(|rest| (1..self.segments.len()).try_fold(rest, |rest, index| self.search(index, rest)))
            .is_some_and(<[u8]>::is_empty)
    }

    /// For a short pattern without `_`. A state is the set of the counts of literal bytes that may have been matched.
    fn automaton(&self) -> Option<Automaton> {
        let literals: Vec<&[u8]> = self.segments.iter().map(Segment::as_literal).collect::<Option<_>>()?;
        let bytes = Some(literals.concat()).filter(|bytes| bytes.len() < 64 && !self.is_dangling)?;
        let mut after_byte = [0u64; 256];
        bytes.iter().enumerate().for_each(|(at, byte)| after_byte[usize::from(*byte)] |= 2 << at);
        let counts =
            (1..literals.len()).map(|count| literals[..count].iter().map(|it| it.len()).sum::<usize>());
        let at_wildcard = counts.fold(0u64, |all, count| all | 1 << count);
        let mut sets = vec![1u64];
        let mut steps = Vec::new();
        while let Some(&set) = sets.get(steps.len()) {
            (sets.len() <= Automaton::MAX_STATES).then_some(())?;
            steps.push(after_byte.map(|after| {
                let next = (set << 1 & after) | (set & at_wildcard);
                // Whatever could match from before the last `%` that was reached can also match from there.
                let next = next & u64::MAX << (next & at_wildcard | 1).ilog2();
                sets.iter().position(|known| *known == next).unwrap_or_else(|| {
                    sets.push(next);
                    sets.len() - 1
                }) as u8
            }));
        }
        let accepting = sets.iter().rev().fold(0, |bits, set| bits << 1 | (set >> bytes.len()) as u32);
        Some(Automaton { steps, accepting })
    }

    pub fn test(&self, texts: &Texts) -> Vec<u8> {
        let first = texts.codes[0] as usize;
        let rows = texts.codes.len();
        let longest = self.finders[1..].iter().flatten().max_by_key(|finder| finder.needle().len());
        let consecutive =
            || texts.codes.iter().zip(first as u32..).fold(true, |all, (code, i)| all & (*code == i));
        let Some(finder) = longest.filter(|_| self.segments[0].0.is_empty() && consecutive()) else {
            return texts.codes.iter().map(|&code| self.matches(texts.pool.get(code)).into()).collect();
        };
        // The strings lie end to end, so one search over all of them finds the few worth matching.
        let offsets = &texts.pool.offsets()[first..=first + rows];
        let bytes = &texts.pool.bytes()[..offsets[rows] as usize];
        let mut flags = vec![0; rows];
        let mut row = 0;
        while let Some(found) = finder.find(&bytes[offsets[row] as usize..]) {
            let position = offsets[row] + found as u32;
            while offsets[row + 1] <= position {
                row += 1;
            }
            flags[row] = self.matches(texts.get(row)).into();
            row += 1;
        }
        flags
    }
}

/// One that decides a predicate on the value of its column, if that is a simple LIKE or NOT LIKE.
pub fn like_automaton(predicate: &Expr) -> Option<Automaton> {
    let site = CallSite::of(predicate)?;
    match (site.func, site.last_constant()) {
        (Func::Not, _) => like_automaton(&site.args[0]).map(Automaton::negated),
        (func, Some(Value::Text(pattern))) if std::ptr::eq(Scalar::of(func), &LIKE) => {
            site.args[0].as_column().and_then(|_| Pattern::parse(site.options(), pattern).automaton())
        }
        _ => None,
    }
}

fn prepare(site: &CallSite) -> Box<dyn Compute> {
    let charset = site.options();
    let constant = if let Some(Value::Text(pattern)) = site.last_constant() {
        Some(Pattern::parse(charset, pattern))
    } else {
        None
    };
    let Some(pattern) = constant.filter(|pattern| !pattern.is_dangling).map(Arc::new) else {
        return Box::new(move |call: &mut Call| with_patterns(charset, call));
    };
    Box::new(move |call: &mut Call| {
        let flags = pattern.test(call.args[0].texts());
        call.env.check()?;
        Ok(Data::Bool(flags.into()))
    })
}

fn bind(call: &dyn Invocation) -> Option<Binding> {
    Some(Binding::call(LIKE.with(call.searchable_charset()?)))
}

/// LIKE with a pattern that varies by row.
fn with_patterns(charset: Charset, call: &Call) -> Result<Data> {
    let [texts, patterns] = [0, 1].map(|arg| call.args[arg].texts());
    let flags = call.each(0, |row| -> Result<u8> {
        call.env.check()?;
        let pattern = Pattern::parse(charset, patterns.get(call.at(1, row)));
        match pattern.matches(texts.get(call.at(0, row))) {
            true if pattern.is_dangling => Err(DataError::TrailingEscape.into()),
            matches => Ok(matches.into()),
        }
    })?;
    Ok(Data::Bool(flags.into()))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn reference(text: &[char], pattern: &[char]) -> bool {
        match pattern {
            [] => text.is_empty(),
            ['%', rest @ ..] => (0..=text.len()).any(|skipped| reference(&text[skipped..], rest)),
            ['_', rest @ ..] => !text.is_empty() && reference(&text[1..], rest),
            ['\\', literal, rest @ ..] | [literal, rest @ ..] => {
                text.first() == Some(literal) && reference(&text[1..], rest)
            }
        }
    }

    #[test]
    fn segments_match_as_backtracking_does() {
        let mut random = fastrand::Rng::with_seed(4);
        let mut draw = |parts: &[&str]| {
            (0..random.usize(..7)).map(|_| parts[random.usize(..parts.len())]).collect::<String>()
        };
        for _ in 0..50_000 {
            let text = draw(&["a", "a", "b", "é", "%"]);
            let pattern = draw(&["a", "b", "é", "%", "%", "_", "\\%"]);
            let expected = reference(&text.chars().collect::<Vec<_>>(), &pattern.chars().collect::<Vec<_>>());
            let parsed = Pattern::parse(Charset::Utf8, pattern.as_bytes());
            assert_eq!(parsed.matches(text.as_bytes()), expected, "{text} LIKE {pattern}");
            let by_automaton = parsed.automaton().map(|automaton| automaton.accepts(text.as_bytes()));
            assert_eq!(by_automaton, (!pattern.contains('_')).then_some(expected), "{text} LIKE {pattern}");
        }
    }
}
