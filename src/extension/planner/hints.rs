//! The hints in the first `/*+ ... */` comment of a statement.

use offload_plan::pruner::SwitchMode;

use crate::settings::Mode;

#[derive(Debug, Default, PartialEq)]
pub struct Hints {
    pub mode: Option<Mode>,
    pub switch: Option<SwitchMode>,
    /// The tables of `NO_OFFLOAD(...)`, with unquoted names in lower case.
    pub excluded: Vec<String>,
    /// Each hint of ours that could not be understood, as it was written.
    pub malformed: Vec<String>,
}

fn is_word(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || matches!(byte, b'_' | b'$' | 0x80..)
}

/// The length of the quoted token at the start of `text`. A doubled quote reads as two tokens, which is as good.
fn quoted_len(text: &[u8], escapes: bool) -> usize {
    let mut at = 1;
    while at < text.len() && (text[at] != text[0] || text.get(at + 1) == Some(&text[0])) {
        at += 1 + usize::from(text[at] == text[0] || (escapes && text[at] == b'\\'));
    }
    text.len().min(at + 1)
}

fn comment_len(text: &[u8]) -> usize {
    let mut depth = 1;
    let mut at = 2;
    while depth > 0 && at < text.len() {
        match &text[at..text.len().min(at + 2)] {
            b"/*" => (depth, at) = (depth + 1, at + 2),
            b"*/" => (depth, at) = (depth - 1, at + 2),
            _ => at += 1,
        }
    }
    at
}

/// The length of the SQL token at the start of `text`, as far as that matters for finding comments.
fn token_len(text: &[u8], escapes: bool) -> usize {
    let word = |from: usize| from + text[from..].iter().take_while(|&&byte| is_word(byte)).count();
    match text {
        [b'\'', ..] => quoted_len(text, escapes),
        [b'"', ..] => quoted_len(text, false),
        [b'e' | b'E', b'\'', ..] => 1 + quoted_len(&text[1..], true),
        [b'/', b'*', ..] => comment_len(text),
        [b'-', b'-', ..] => memchr::memchr2(b'\n', b'\r', text).unwrap_or(text.len()),
        [b'$', next, ..] if !next.is_ascii_digit() => match memchr::memchr(b'$', &text[1..word(1)]) {
            Some(tag_len) => {
                let (tag, rest) = text.split_at(tag_len + 2);
                memchr::memmem::find(rest, tag).map_or(text.len(), |body| body + 2 * tag.len())
            }
            None => 1,
        },
        _ => word(0).max(1),
    }
}

/// The inside of the first hint comment of the statement that byte `anchor` of `text` belongs to.
fn comment(text: &[u8], anchor: usize, escapes: bool) -> Option<&[u8]> {
    let mut at = 0;
    let mut found = None;
    while at < text.len() {
        let token = &text[at..at + token_len(&text[at..], escapes)];
        match token {
            b";" if at >= anchor => break,
            b";" => found = None,
            _ => found = found.or(token.strip_prefix(b"/*+").and_then(|rest| rest.strip_suffix(b"*/"))),
        }
        at += token.len();
    }
    found
}

fn name(token: &[u8]) -> Option<String> {
    match token {
        [b'"', quoted @ .., b'"'] => Some(String::from_utf8_lossy(quoted).replace("\"\"", "\"")),
        _ => token
            .iter()
            .all(|&byte| is_word(byte))
            .then(|| String::from_utf8_lossy(token).to_ascii_lowercase()),
    }
}

impl Hints {
    pub fn may_be_in(text: &[u8]) -> bool {
        memchr::memchr_iter(b'+', text).any(|at| text[..at].ends_with(b"/*"))
    }

    /// `anchor` gives an offset within the statement; `escapes` says that a backslash escapes in any string.
    pub fn of(text: &[u8], anchor: impl FnOnce() -> usize, escapes: bool) -> Self {
        let mut hints = Self::default();
        if Self::may_be_in(text) {
            comment(text, anchor(), escapes).into_iter().for_each(|inside| hints.parse(inside));
        }
        hints
    }

    fn parse(&mut self, mut text: &[u8]) {
        let mut tokens = Vec::new();
        while let Some(&first) = text.first() {
            let (token, rest) =
                text.split_at(if first == b'"' || is_word(first) { token_len(text, false) } else { 1 });
            tokens.extend((!first.is_ascii_whitespace() && first != b',').then_some(token));
            text = rest;
        }
        let mut rest = tokens.as_slice();
        while !rest.is_empty() {
            let mut depth = 0;
            let is_open = |token: &&&[u8]| {
                depth += i32::from(**token == b"(") - i32::from(**token == b")");
                depth > 0
            };
            let len = match rest.get(1) {
                Some([b'(']) => rest.len().min(2 + rest[1..].iter().take_while(is_open).count()),
                _ => 1,
            };
            if self.apply(&rest[0].to_ascii_uppercase(), &rest[1..len]).is_none() {
                let spaced: Vec<_> = rest[..len].iter().map(|token| String::from_utf8_lossy(token)).collect();
                self.malformed.push(spaced.join(" ").replace(" ( ", "(").replace(" )", ")"));
            }
            rest = &rest[len..];
        }
    }

    /// Gives nothing for a malformed hint of ours. Other tools' hints pass.
    fn apply(&mut self, keyword: &[u8], arguments: &[&[u8]]) -> Option<()> {
        match (keyword, arguments) {
            (b"OFFLOAD", []) => self.mode = Some(Mode::Force),
            (b"OFFLOAD", [b"(", word, b")"]) if word.eq_ignore_ascii_case(b"require") => {
                self.mode = Some(Mode::Require)
            }
            (b"NO_OFFLOAD", []) => self.mode = Some(Mode::Off),
            (b"NO_OFFLOAD", [b"(", tables @ .., b")"]) if !tables.is_empty() => {
                // A schema's name is passed over: tables are matched by their own name or their alias.
                let is_table =
                    |at: &usize| tables[*at] != b"." && tables.get(at + 1).is_none_or(|next| *next != b".");
                let names: Option<Vec<String>> =
                    (0..tables.len()).filter(is_table).map(|at| name(tables[at])).collect();
                self.excluded.extend(names?);
            }
            (b"SWITCH", []) => self.switch = Some(SwitchMode::On),
            (b"NO_SWITCH", []) => self.switch = Some(SwitchMode::Off),
            (b"OFFLOAD" | b"NO_OFFLOAD" | b"SWITCH" | b"NO_SWITCH", _) => return None,
            _ => {}
        }
        Some(())
    }
}
