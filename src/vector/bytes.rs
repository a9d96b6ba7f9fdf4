//! Compares strings without a call where they are short or differ early, as keys mostly do.

use std::cmp::Ordering;

/// For strings of one length, from `N` to twice that.
#[inline(always)]
fn same_ends<const N: usize, T: Eq>(a: &[u8], b: &[u8], word: impl Fn([u8; N]) -> T) -> bool {
    let same = |a: Option<&[u8; N]>, b: Option<&[u8; N]>| a.copied().map(&word) == b.copied().map(&word);
    same(a.first_chunk(), b.first_chunk()) & same(a.last_chunk(), b.last_chunk())
}

#[inline(always)]
pub fn same_bytes(a: &[u8], b: &[u8]) -> bool {
    a.len() == b.len()
        && match a.len() {
            8..=16 => same_ends(a, b, u64::from_ne_bytes),
            0..8 => leading_word(a) == leading_word(b),
            17..=32 => same_ends(a, b, u128::from_ne_bytes),
            _ => a == b,
        }
}

/// The first eight bytes, filled up with zeros, as a word that is ordered as they are.
#[inline(always)]
pub fn leading_word(text: &[u8]) -> u64 {
    let len = text.len();
    if let Some(bytes) = text.first_chunk() {
        return u64::from_be_bytes(*bytes);
    }
    match text.first_chunk().zip(text.last_chunk()) {
        Some((first, last)) => {
            u64::from(u32::from_be_bytes(*first)) << 32
                | u64::from(u32::from_be_bytes(*last)) << (64 - 8 * len)
        }
        None if len == 0 => 0,
        None => [0, len / 2, len - 1].iter().fold(0, |word, at| word | u64::from(text[*at]) << (56 - 8 * at)),
    }
}

#[inline(always)]
pub fn compare_bytes(a: &[u8], b: &[u8]) -> Ordering {
    let rest = || if a.len().min(b.len()) <= 8 { a.len().cmp(&b.len()) } else { a[8..].cmp(&b[8..]) };
    leading_word(a).cmp(&leading_word(b)).then_with(rest)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_difference_is_found_at_any_place() {
        for len in 0..40 {
            let text: Vec<u8> = (100..100 + len).collect();
            assert!(same_bytes(&text, &text.clone()) && compare_bytes(&text, &text).is_eq());
            for at in 0..text.len() {
                assert!(compare_bytes(&text[..at], &[&text[..at], &[0]].concat()).is_lt());
                let mut greater = text.clone();
                greater[at] = 200;
                assert!(!same_bytes(&text, &greater) && !same_bytes(&text, &text[..at]));
                assert!(compare_bytes(&text, &greater).is_lt() && compare_bytes(&text, &text[..at]).is_gt());
            }
        }
    }
}
