//! Values that the engine holds as the bytes that PostgreSQL stores, without the header of their varlena.
//!
//! A kernel may meet an empty string in place of one, which a null has left in a pool.

pub mod array;
pub mod json_path;
pub mod jsonb;
pub mod numeric;

/// The payload of the plain varlena at the start of `bytes`, and its whole size.
#[inline]
fn varlena(bytes: &[u8]) -> (&[u8], usize) {
    let (header, size) =
        if bytes[0] & 1 == 1 { (1, usize::from(bytes[0] >> 1)) } else { (4, word(bytes, 0) as usize >> 2) };
    (&bytes[header..size], size)
}

#[inline(always)]
fn word(bytes: &[u8], at: usize) -> u32 {
    u32::from_ne_bytes(bytes[at..at + 4].try_into().expect("it has four bytes"))
}
