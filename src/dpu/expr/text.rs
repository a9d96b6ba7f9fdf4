//! String functions.

use std::sync::Arc;

use offload_plan::{Charset, DataError, Result};
use offload_store::{Data, PoolBuilder, Texts};

use super::{Call, at};
use crate::scheduler::Worker;

pub fn trim_blanks(text: &[u8]) -> &[u8] {
    &text[..text.iter().rposition(|&byte| byte != b' ').map_or(0, |last| last + 1)]
}

fn starts_character(byte: u8) -> bool {
    byte & 0xc0 != 0x80
}

/// `text` without its first `count` characters, if it has that many.
#[inline]
pub(super) fn skip(charset: Charset, text: &[u8], count: usize) -> Option<&[u8]> {
    if charset == Charset::SingleByte {
        return text.get(count..);
    }
    let mut starts = (0..=text.len()).filter(|&i| text.get(i).is_none_or(|&byte| starts_character(byte)));
    starts.nth(count).map(|start| &text[start..])
}

/// Builds a string for each row that is not null.
fn build(call: &Call, mut write: impl FnMut(usize, &mut PoolBuilder) -> Result<()>) -> Result<Data> {
    let mut pool = PoolBuilder::default();
    for row in 0..call.len() {
        if call.is_valid(row) {
            write(row, &mut pool)?;
        }
        pool.push(b"");
    }
    Ok(Data::Text(Arc::new(pool.finish()?).into()))
}

pub(super) fn trim_all(call: &Call) -> Result<Data> {
    let texts = call.args[0].texts();
    build(call, |row, pool| {
        pool.extend(trim_blanks(texts.get(row)));
        Ok(())
    })
}

pub(super) fn concat(call: &Call, worker: &Worker) -> Result<Data> {
    // PostgreSQL refuses a value of 1 GB.
    const MAX_VALUE: usize = (1 << 30) - 5;
    build(call, |row, pool| {
        let [a, b] = [0, 1].map(|arg| call.args[arg].texts().get(call.at(arg, row)));
        if a.len() + b.len() > MAX_VALUE {
            return Err(offload_plan::Error::Unsupported("a string is longer than 1 GB".into()));
        }
        worker.reserve(a.len() + b.len())?;
        pool.extend(a);
        pool.extend(b);
        Ok(())
    })
}

pub(super) fn substring(charset: Charset, call: &Call) -> Result<Data> {
    let (texts, starts) = (call.args[0].texts(), &call.args[1].ints().values);
    let lengths = call.args.get(2).map(|lengths| &lengths.ints().values);
    build(call, |row, pool| {
        let start = at(starts, row);
        let rest = skip(charset, texts.get(call.at(0, row)), (start - 1).max(0) as usize).unwrap_or_default();
        // Positions before the first character count against the length.
        let dropped = match lengths.map(|lengths| at(lengths, row)) {
            Some(..0) => return Err(DataError::NegativeSubstring.into()),
            Some(length) => {
                skip(charset, rest, (length + (start - 1).min(0)).max(0) as usize).map_or(0, <[u8]>::len)
            }
            None => 0,
        };
        pool.extend(&rest[..rest.len() - dropped]);
        Ok(())
    })
}

pub(super) fn length(charset: Charset, texts: &Texts) -> Data {
    let characters = |text: &[u8]| match charset {
        Charset::SingleByte => text.len(),
        Charset::Utf8 => text.iter().filter(|&&byte| starts_character(byte)).count(),
    };
    Data::Int(
        texts.codes.iter().map(|&code| characters(texts.pool.get(code)) as i64).collect::<Vec<_>>().into(),
    )
}
