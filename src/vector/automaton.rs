//! A small deterministic automaton over bytes, which a store can run on strings without decompressing them.

/// It starts in state 0.
#[derive(Debug)]
pub struct Automaton {
    /// For each state, the next one by byte.
    pub steps: Vec<[u8; 256]>,
    /// A bit for each state in which a string that passes may end.
    pub accepting: u32,
}

impl Automaton {
    pub const MAX_STATES: usize = 32;

    #[inline]
    pub fn run(&self, state: u8, text: &[u8]) -> u8 {
        text.iter().fold(state, |state, byte| self.steps[usize::from(state)][usize::from(*byte)])
    }

    pub fn accepts(&self, text: &[u8]) -> bool {
        self.accepting >> self.run(0, text) & 1 != 0
    }

    /// The one that accepts all other strings.
    pub fn negated(self) -> Self {
        Self { accepting: !self.accepting, ..self }
    }
}
