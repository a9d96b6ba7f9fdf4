//! Compares text and changes its case on any thread, by the library and the locale that PostgreSQL would use.
//!
//! Handles are opened on the backend's thread and never closed. A plan names one by its place here, which holds because
//! a plan never leaves the process that made it.

mod icu;
mod libc;

use std::cmp::Ordering;
use std::sync::OnceLock;

use serde::{Deserialize, Serialize};

pub use icu::Collator;

/// Strings with this many bytes can take long enough to delay a cancel.
const LONG: usize = 1024;

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum Case {
    Lower,
    Upper,
}

#[derive(PartialEq)]
pub enum Name {
    Libc(String),
    /// For text in UTF-8.
    Icu(Collator),
}

enum Locale {
    Libc(Box<libc::Locale>),
    Icu(icu::Locale),
}

static LOCALES: [OnceLock<(Name, Locale)>; 64] = [const { OnceLock::new() }; 64];

/// Nothing if the library lacks the locale, or too many are open.
pub fn open(name: Name) -> Option<u8> {
    let place = LOCALES.iter().position(|slot| slot.get().is_none_or(|(known, _)| *known == name))?;
    if LOCALES[place].get().is_none() {
        let locale = match &name {
            Name::Libc(name) => Locale::Libc(Box::new(libc::Locale::open(name)?)),
            Name::Icu(collator) => Locale::Icu(icu::Locale::open(collator)?),
        };
        LOCALES[place].get_or_init(|| (name, locale));
    }
    Some(place as u8)
}

#[inline]
fn locale(handle: u8) -> &'static Locale {
    &LOCALES[usize::from(handle)].get().expect("the translator has opened the locale").1
}

/// As PostgreSQL does in a deterministic collation: bytes decide what the locale holds equal.
#[inline]
pub fn compare(handle: u8, a: &[u8], b: &[u8]) -> Ordering {
    match locale(handle) {
        Locale::Libc(locale) => locale.compare(a, b),
        Locale::Icu(locale) => locale.compare(a, b),
    }
    .then_with(|| a.cmp(b))
}

/// Writes to an empty buffer. Gives nothing if the text is not UTF-8.
pub fn change_case(handle: u8, case: Case, text: &[u8], out: &mut Vec<u8>) -> Option<()> {
    let text = str::from_utf8(text).ok()?;
    match locale(handle) {
        Locale::Libc(locale) => locale.change_case(case, text, out),
        Locale::Icu(locale) => locale.change_case(case, text, out),
    }
}
