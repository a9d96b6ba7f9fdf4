//! Makes sure that char(n) keys could be grouped by their bytes.

use offload_plan::{Charset, Error, Result};

use crate::runtime::{Buffered, Cancellation};

/// Each of `keys` has one column. Values of one length are equal only if their bytes are.
pub fn check_padding(
    keys: impl Iterator<Item = Buffered>,
    length: usize,
    charset: Charset,
    cancel: &Cancellation,
) -> Result<()> {
    let characters = |text: &[u8]| match charset {
        Charset::Utf8 if !text.is_ascii() => text.iter().filter(|byte| *byte & 0xc0 != 0x80).count(),
        _ => text.len(),
    };
    for buffer in keys {
        cancel.check()?;
        let batch = buffer.load()?;
        let key = &batch.columns[0];
        if (0..batch.rows).any(|row| key.is_valid(row) && characters(key.texts().get(row)) != length) {
            return Err(Error::Doubt("a char(n) value does not have its declared length"));
        }
    }
    Ok(())
}
