//! A locale of libc's, through the functions that take it as an argument and so serve any thread.

use std::cell::RefCell;
use std::cmp::Ordering;
use std::ffi::{CString, c_char, c_int};

use offload_plan::interrupt::{self, Paced};

use super::{Case, LONG};

unsafe extern "C" {
    fn strcoll_l(a: *const c_char, b: *const c_char, locale: libc::locale_t) -> c_int;
    fn towlower_l(character: u32, locale: libc::locale_t) -> u32;
    fn towupper_l(character: u32, locale: libc::locale_t) -> u32;
}

pub struct Locale {
    /// A `locale_t`.
    handle: usize,
    /// For each byte, the rank of its first weight; 0 where that may not decide a comparison.
    ranks: [u8; 256],
}

thread_local! {
    /// Both strings, each with a NUL after it.
    static TERMINATED: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) };
}

impl Locale {
    pub fn open(name: &str) -> Option<Self> {
        let path = CString::new(name).ok().filter(|_| !name.is_empty())?;
        // SAFETY: the name is a C string.
        let handle = unsafe {
            libc::newlocale(libc::LC_COLLATE_MASK | libc::LC_CTYPE_MASK, path.as_ptr(), std::ptr::null_mut())
        };
        let mut locale = Self { handle: Some(handle as usize).filter(|it| *it != 0)?, ranks: [0; 256] };
        // Other languages sort some pairs of ASCII letters as one, as Czech does "ch".
        if name.starts_with("en_") && cfg!(target_env = "gnu") {
            locale.ranks = locale.first_weights();
        }
        Some(locale)
    }

    #[inline]
    pub fn compare(&self, a: &[u8], b: &[u8]) -> Ordering {
        self.by_first_weights(a, b)
            .unwrap_or_else(|| if a == b { Ordering::Equal } else { self.by_libc(a, b) })
    }

    pub fn change_case(&self, case: Case, text: &str, out: &mut Vec<u8>) -> Option<()> {
        let change = if case == Case::Lower { towlower_l } else { towupper_l };
        text.chars().paced().try_for_each(|character| {
            // SAFETY: the handle is open, and a wide character is a code point.
            let changed = char::from_u32(unsafe { change(character.into(), self.handle as libc::locale_t) })?;
            out.extend(changed.encode_utf8(&mut [0; 4]).as_bytes());
            Some(())
        })
    }

    fn by_libc(&self, a: &[u8], b: &[u8]) -> Ordering {
        if a.len() + b.len() > LONG {
            interrupt::check();
        }
        TERMINATED.with_borrow_mut(|both| {
            both.clear();
            both.shrink_to(LONG);
            [a, &[0], b, &[0]].into_iter().for_each(|part| both.extend_from_slice(part));
            // SAFETY: both are C strings, and the handle is open. `strcoll_l` may be called from any thread.
            unsafe {
                strcoll_l(
                    both.as_ptr().cast(),
                    both[a.len() + 1..].as_ptr().cast(),
                    self.handle as libc::locale_t,
                )
            }
            .cmp(&0)
        })
    }

    /// Asks libc which printable ASCII characters count at the first level, and in what order. A character counts if it
    /// outweighs the one after it, and two weigh the same if the next one decides between them.
    fn first_weights(&self) -> [u8; 256] {
        let order = |a: u8, after_a: u8, b: u8, after_b: u8| self.by_libc(&[a, after_a], &[b, after_b]);
        let counts = |byte: &u8| {
            byte.is_ascii_alphanumeric() || order(*byte, b'0', b'm', b'm') == order(*byte, b'z', b'm', b'm')
        };
        let mut counted: Vec<u8> = (b' '..=b'~').filter(counts).collect();
        counted.sort_by(|a, b| order(*a, b'm', *b, b'm'));
        let mut ranks = [0; 256];
        for (same, rank) in counted.chunk_by(|a, b| order(*a, b'z', *b, b'0').is_gt()).zip(1..) {
            same.iter().for_each(|byte| ranks[usize::from(*byte)] = rank);
        }
        ranks
    }

    /// The order, if the first weights of ASCII characters decide it. One beside another script may be a part of a letter.
    #[inline]
    fn by_first_weights(&self, a: &[u8], b: &[u8]) -> Option<Ordering> {
        let rank = |byte: &u8| self.ranks[usize::from(*byte)];
        let at = a.iter().zip(b).take_while(|(a, b)| a == b || (rank(a) == rank(b) && rank(a) > 0)).count();
        let weight = |text: &[u8]| {
            let is_plain = text[at.saturating_sub(1)..text.len().min(at + 2)].iter().all(u8::is_ascii);
            text.get(at)
                .map_or(Some(0), |byte| Some(rank(byte)).filter(|rank| *rank > 0))
                .filter(|_| is_plain)
        };
        Some(weight(a)?.cmp(&weight(b)?)).filter(|order| order.is_ne())
    }
}
