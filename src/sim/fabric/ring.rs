//! Rings of segments, and who decides that a segment may move.

use crate::Profile;

/// The source's view of one connection. Segments before `tail` are acknowledged, and those before `head` sent.
#[derive(Debug)]
pub(crate) struct Ring {
    pub tail: usize,
    pub head: usize,
    pub is_acknowledged: Vec<bool>,
}

impl Ring {
    pub fn new(segments: usize) -> Self {
        Self { tail: 0, head: 0, is_acknowledged: vec![false; segments] }
    }

    pub fn is_done(&self) -> bool {
        self.tail == self.is_acknowledged.len()
    }

    /// Returns the credits of acknowledged segments, and tells whether there were any.
    pub fn advance(&mut self) -> bool {
        let freed = self.is_acknowledged[self.tail..self.head].iter().take_while(|&&is_so| is_so).count();
        self.tail += freed;
        freed > 0
    }
}

/// Moves the heads of the rings that lead to one target as far as there is room.
///
/// One-sided, the target has a ring for each source, which spends its own credits. Zero-sided, it has one ring in
/// all, and the switch deals its free segments to the sources in turn, starting at `turn`.
pub(crate) fn grant(rings: &mut [&mut Ring], turn: usize, profile: &Profile) {
    let segments = profile.segments as usize;
    if !profile.is_zero_sided {
        return rings
            .iter_mut()
            .for_each(|ring| ring.head = ring.is_acknowledged.len().min(ring.tail + segments));
    }
    let mut free = segments - rings.iter().map(|ring| ring.head - ring.tail).sum::<usize>();
    let mut at = turn;
    let mut idle = 0;
    while free > 0 && idle < rings.len() {
        let ring = &mut rings[at % rings.len()];
        let granted = usize::from(ring.head < ring.is_acknowledged.len());
        ring.head += granted;
        at += 1;
        free -= granted;
        idle = (idle + 1) * (1 - granted);
    }
}

/// The share of a flow without keys that each of `nodes` takes.
///
/// One-sided, sources deal in turn. Zero-sided, the switch refills whichever ring its node has drained.
pub fn balance(nodes: usize, profile: &Profile) -> Vec<f64> {
    let drained = |node| if profile.is_zero_sided { profile.speed(node, nodes) } else { 1.0 };
    let all: f64 = (0..nodes).map(drained).sum();
    (0..nodes).map(|node| drained(node) / all).collect()
}
