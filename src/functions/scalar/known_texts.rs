//! What a costly function has made of the short strings that it saw last. Skewed strings repeat often, even where they are
//! too many for a dictionary.

use offload_vector::{Interner, PoolBuilder};

use super::call::Answer;

const MAX_TEXTS: usize = 16 * 1024;
const MAX_TEXT_BYTES: usize = 256;
/// When it is full, it starts afresh if it has had this many rows for every four strings, and else gives up.
const ROWS_FOR_FOUR: usize = 5;

#[derive(Default)]
pub struct KnownTexts {
    texts: Interner,
    results: PoolBuilder,
    /// Nothing for a result that was too long to keep.
    answers: Vec<Option<Answer<()>>>,
    rows: usize,
    is_useless: bool,
}

/// Each thread starts with an empty one.
impl Clone for KnownTexts {
    fn clone(&self) -> Self {
        Self::default()
    }
}

impl KnownTexts {
    /// Writes to the empty `out` what `compute` does for that text.
    #[inline]
    pub fn write(
        &mut self,
        text: &[u8],
        out: &mut Vec<u8>,
        compute: impl FnOnce(&mut Vec<u8>) -> Answer<()>,
    ) -> Answer<()> {
        if self.answers.len() == MAX_TEXTS {
            *self = Self { is_useless: 4 * self.rows < ROWS_FOR_FOUR * MAX_TEXTS, ..Self::default() };
        }
        if self.is_useless || text.len() > MAX_TEXT_BYTES {
            return compute(out);
        }
        self.rows += 1;
        let number = self.texts.intern(text);
        match self.answers.get(number as usize) {
            Some(Some(answer)) => answer.inspect(|()| out.extend_from_slice(self.results.get(number))),
            Some(None) => compute(out),
            None => {
                let answer = compute(out);
                let is_short = out.len() <= MAX_TEXT_BYTES;
                self.results.push(if is_short { out } else { b"" });
                self.answers.push(is_short.then_some(answer));
                answer
            }
        }
    }
}
